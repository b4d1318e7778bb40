"""The size and pace of the data, from which default priors take their units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.inputs import Input

#: A gap of this many usual intervals is an outage.
OUTAGE = 4.0


@dataclass(frozen=True)
class Scales:
    """One value per state variable. All of them follow the units and offset of the data."""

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
    gaps = np.diff(times)
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0


def time_covered(times: Floats) -> float:
    """The length of the record, without its outages."""
    return float(np.minimum(np.diff(times), OUTAGE * usual_interval(times)).sum())


def measure_field(times: Floats, table: Floats, noise: float | None) -> tuple[float, ...]:
    """Centre, spread, speed and noise of `(times, variables)` values, NaN where missing.

    Whatever the values cannot tell is NaN.
    """
    seen = table[~np.isnan(table)]
    if seen.size == 0:
        return (np.nan,) * 4
    centre, variance = float(seen.mean()), float(seen.var())
    if noise is None:
        noise = _noise(table, variance)
    # Noise may hide the signal so far, but the signal cannot be assumed to be much smaller.
    spread = np.sqrt(max(variance - noise**2, noise**2))
    if not spread > 0:
        return centre, np.nan, np.nan, np.nan
    return centre, spread, _speed(times, table, noise), noise


def _noise(table: Floats, variance: float) -> float:
    """Second differences cancel a smooth signal, and leave six times the noise's variance."""
    bends = np.diff(table, 2, axis=0)
    bends = bends[~np.isnan(bends)]
    guess = float(np.mean(bends**2)) / 6 if bends.size else variance / 10
    return float(np.sqrt(np.clip(guess, 1e-12 * variance, variance / 2)))


def _speed(times: Floats, table: Floats, noise: float) -> float:
    """The change over the shortest lag at which it stands out from the noise, per unit time."""
    speed, lag, usual = np.nan, 1, usual_interval(times)
    while lag < len(times):
        change = table[lag:] - table[:-lag]
        span = np.broadcast_to((times[lag:] - times[:-lag])[:, None], change.shape)
        # Across an outage the change has long since stopped growing with the span.
        usable = ~np.isnan(change) & (span > 0) & (span <= OUTAGE * lag * usual)
        if usable.any():
            signal = float(np.mean(change[usable] ** 2)) - 2 * noise**2
            speed = np.sqrt(max(signal, noise**2 / 2) / np.mean(span[usable] ** 2))
            if signal > 2 * noise**2:
                break
        lag *= 2
    return float(speed)


def members_of(fields: Indices) -> list[Indices]:
    """The variables of each field."""
    order = np.argsort(fields, kind="stable").astype(np.int32)
    return np.split(order, np.cumsum(np.bincount(fields))[:-1])
