"""The size and pace of the data, from which default priors take their units."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from enkfml._native.core import OUTAGE as OUTAGE
from enkfml._native.core import measure_scales
from enkfml._types import Floats, Indices
from enkfml.data.clock import usual_gap
from enkfml.data.inputs import Input

#: Data that give no rate of change are taken to move this share of their spread per interval.
USUAL_CHANGE = 0.25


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
    return usual_gap(np.diff(times))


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


def completed(
    measured: Floats,
    times: Floats,
    groups: Sequence[Indices],
    prior: tuple[Floats, Floats],
    climate: Callable[[], Floats | None] = lambda: None,
) -> Scales:
    """Returns the scales, with a guess for each that the data do not tell.

    A guess comes from the state's prior, then from the model's climate, and then from the
    variables that were observed.

    Args:
        measured: Rows of centre, spread, speed and noise, with NaN for what is not known.
        groups: The variables that share their scales.
        prior: The mean and the std of each variable, on the last axis, with NaN for none.
        climate: Gives `(samples, n_state)` states of the model, if it can.
    """
    centre, spread, speed, noise = measured.copy()

    def fill(group: Indices, level: float, width: float) -> None:
        if np.isnan(centre[group[0]]):
            centre[group] = level
        if np.isnan(spread[group[0]]) and width > 0:
            spread[group] = width

    lacking = [group for group in groups if np.isnan(spread[group[0]])]
    for group in lacking:
        mean, std = (moment[..., group] for moment in prior)
        fill(group, mean.mean(), np.sqrt(mean.var() + np.mean(std**2)))
    if np.isnan(spread).any() and (states := climate()) is not None:
        for group in lacking:
            fill(group, states[:, group].mean(), states[:, group].std())
    usual = _median(spread, 1.0) if lacking else 1.0
    for group in lacking:
        fill(group, 0.0, abs(float(np.nan_to_num(centre[group[0]]))) / 10 or usual)
    if (unknown := np.isnan(speed)).any():
        rate = _median(speed / spread, USUAL_CHANGE / usual_interval(times))
        speed[unknown] = rate * spread[unknown]
    return Scales(centre, spread, speed, np.where(np.isnan(noise), spread / 3, noise), times)


def _median(values: Floats, otherwise: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else otherwise
