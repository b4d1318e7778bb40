"""The size and pace of the data, from which default priors take their units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from enkfml._native.core import OUTAGE as OUTAGE
from enkfml._native.core import measure_scales
from enkfml._types import Floats, Indices
from enkfml.data.inputs import Input


@dataclass(frozen=True)
class Scales:
    """The typical sizes of each state variable, which follow the units and offset of the data."""

    centre: Floats
    spread: Floats
    #: The typical size of the time derivative.
    speed: Floats
    #: A first guess at the observation error.
    noise: Floats
    #: The observation times so far.
    times: Floats
    #: The inputs that came with the data, for the default prior of a model that reads them.
    inputs: Mapping[str, Input] | None = None


def usual_interval(times: Floats) -> float:
    """Returns the median of the gaps that are not zero, or 1 if there are none."""
    gaps = np.diff(times)
    gaps = np.sort(gaps[gaps > 0])
    return float(gaps[len(gaps) // 2] + gaps[(len(gaps) - 1) // 2]) / 2 if gaps.size else 1.0


def time_covered(times: Floats) -> float:
    """Returns the length of the record, without its outages."""
    return float(np.minimum(np.diff(times), OUTAGE * usual_interval(times)).sum())


def measure_field(
    times: Floats, table: Floats, noise: float | None, interval: float | None = None
) -> tuple[float, ...]:
    """Returns the centre, spread, speed and noise of `(times, variables)` values.

    Missing values are NaN, and so is any result that the values cannot tell. `interval` is the
    usual one, if the caller has it.
    """
    gap = OUTAGE * (interval or usual_interval(times))
    record = np.ascontiguousarray(times), np.ascontiguousarray(table)
    return measure_scales(*record, gap, np.nan if noise is None else noise)


def members_of(fields: Indices) -> list[Indices]:
    """Returns the variables of each field."""
    order = np.argsort(fields, kind="stable").astype(np.int32)
    return np.split(order, np.cumsum(np.bincount(fields))[:-1])
