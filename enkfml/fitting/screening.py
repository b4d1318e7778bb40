"""Prepares a record for `discover`: its columns as variables, even steps, and no dropouts."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices, Mask
from enkfml.data.observations import Observations
from enkfml.fitting.families.predictors import Steps
from enkfml.statespace.record import interval_of, table_of

#: Values are outliers if they are at most this share of a column, and this many times further from
#: their neighbours than any other value is.
MOST_OUTLIERS, APART = 0.05, 5.0
#: A record is at even steps if its rows are within this share of a step of them, and fill this
#: share of the steps.
JITTER, FILLED = 0.2, 0.5
#: A change of this share of the spread from row to row leaves some 25 rows to a cycle.
SMALL_CHANGE = 0.25


def as_variables(series: Observations) -> Observations:
    """Returns the series with each column as a variable of its own."""
    operator = series.operator
    if operator is not None and (callable(operator) or operator.ndim > 1):
        raise ValueError(
            "discover takes each column as a variable, so observations must have no operator; "
            "to observe a model through one, use fit"
        )
    plain, count = copy.copy(series), series.values.shape[1]
    plain.names = series.names or (("x",) if count == 1 else tuple(f"x{k}" for k in range(count)))
    plain.operator = plain.locations = None
    return plain


def _outliers(values: Floats) -> Mask:
    """Applies Hampel's filter to values without gaps, with its limit at a gap in the deviations."""
    from scipy.ndimage import median_filter

    if MOST_OUTLIERS * len(values) < 1:
        return np.zeros(len(values), bool)
    deviations = np.abs(values - median_filter(values, 5, mode="nearest"))
    ranked = np.sort(deviations)[::-1][: int(MOST_OUTLIERS * len(values)) + 1]
    # Where the record only rises or falls each value is its own median, so its steps set a floor.
    floor = np.median(np.abs(np.diff(values)))
    gaps = np.flatnonzero(ranked[:-1] > APART * np.maximum(ranked[1:], 2 * floor))
    if not floor or not len(gaps):
        return np.zeros(len(values), bool)
    wild = deviations >= ranked[gaps[-1]]
    return np.asarray(wild & ((values < values[~wild].min()) | (values > values[~wild].max())))


def without_outliers(series: Observations) -> tuple[Observations, list[str]]:
    """Returns the series with its isolated wild values missing, and notes that name them."""
    if series.kinds is not None:  # the user has said what the errors are like
        return series, []
    clean, notes = copy.copy(series), []
    clean.values = series.values.copy()
    for name, column in zip(series.names or (), clean.values.T, strict=True):
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows := rows[_outliers(column[rows])]):
            times = _checks.listing([series.clock.show(time) for time in series.times[rows]], 6)
            notes.append(
                f"{len(rows)} values of {name} stand far from their neighbours and from all the "
                f"rest, and were left out: at {times}"
            )
            column[rows] = np.nan
    return clean, notes


def shortened(series: Sequence[Observations], most: int) -> tuple[Sequence[Observations], int]:
    """Returns at most about so many rows of the series, and the stride between them.

    A record is thinned as far as that loses little of its motion, and then its end is kept.
    """
    if (share := most / sum(map(len, series))) >= 1:
        return series, 1
    values, stride = max(series, key=len).values, math.ceil(1 / share)
    stride = min(stride, len(values) // 8 + 1) if all(one.kinds is None for one in series) else 1
    known = np.ma.masked_invalid(values)
    while stride > 1:
        changes = (known[stride:] - known[:-stride]).std(axis=0)
        if (changes <= SMALL_CHANGE * known.std(axis=0)).filled(False).all():
            break
        stride = 2 * stride // 3
    dropped = max(0, 1 - share * stride)
    return [one[int(len(one) * dropped) :: stride] for one in series], stride


def _filled(series: Observations, steps: Indices) -> Observations:
    """Returns the series with a row of NaN at each step that it has none for."""
    if len(series) == steps[-1] + 1:
        return series
    every, filled = np.arange(steps[-1] + 1), copy.copy(series)
    latest = np.searchsorted(steps, every, "right") - 1
    filled.times = np.interp(every, steps, series.times)
    filled.values = np.where((steps[latest] == every)[:, None], series.values[latest], np.nan)
    filled.std = None if series.std is None else series.std[latest]
    filled.kinds = series.kinds and series.kinds.rows(latest)
    return filled


def at_even_steps(
    series: Sequence[Observations], periods: Sequence[float]
) -> tuple[Sequence[Observations], Steps | None]:
    """Returns the series with a row at every step, and their table.

    If the times are too uneven, or the values or inputs are not plain ones, it returns the series
    as they are, and None.
    """
    kinds, inputs, interval = series[0].kinds, series[0].inputs, interval_of(series)
    gaps = [np.diff(one.times) / interval for one in series]
    every = np.concatenate(gaps)
    even = len(every) and every.min() > 0.5 and np.abs(every - every.round()).max() <= JITTER
    plain = all(u.between != "impulse" and u.values.ndim == 1 for u in inputs.values())
    for own in filter(None, (one.kinds for one in series)):
        plain &= not (own.turn.any() or np.isfinite(own.low).any() or np.isfinite(own.high).any())
    fill = 1 if kinds is not None and kinds.window.any() else FILLED
    if not (even and plain and len(every) >= fill * every.round().sum()):
        return series, None
    interval = sum(np.ptp(one.times) for one in series) / every.round().sum()
    # A period is taken to be a whole number of steps if it nearly is, as a year is of months.
    for rows in np.array(periods) / interval:
        if abs(rows / round(rows) - 1) * every.sum() < JITTER:
            interval *= rows / round(rows)
            break
    steps = [np.append(0, np.cumsum(gap.round())).astype(np.int32) for gap in gaps]
    filled, origin = list(map(_filled, series, steps)), float(series[-1].times[-1])
    ends = [round((one.times[-1] - origin) / interval) for one in filled]
    times = [end + np.arange(1 - len(one), 1) for one, end in zip(filled, ends, strict=True)]
    table = replace(table_of(filled, periods), times=interval * np.concatenate(times))
    names = sorted(name for name in inputs if all(name in one.inputs for one in series))
    return filled, Steps(table, series[0].names or (), names, float(interval), origin)
