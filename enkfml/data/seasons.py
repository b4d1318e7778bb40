"""Seasons: the periods that a record may follow, and the harmonics that it supports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.clock import Clock, usual_gap
from enkfml.data.scales import usual_interval
from enkfml.errors import warn

#: A period needs this many samples to be seen, and this many repeats to be told from a trend.
SAMPLES, REPEATS = 2.5, 1.9
#: The most harmonics of a period, for a series and for each cell of a field.
MOST_HARMONICS, FIELD_HARMONICS = 12, 4
LAGS, ROWS_PER_TERM = 3, 1.5
#: Of a field, only so many columns are looked at.
MOST_COLUMNS = 16
#: What a harmonic must take off the sum of squares, for each of its terms.
PENALTY = 3.0


def _checked(period: Any) -> tuple[float, ...]:
    return tuple(_checks.positive("period", one) for one in np.ravel(period).tolist())


def periods_of(clock: Clock, times: Sequence[Floats], period: Any = None) -> tuple[float, ...]:
    """Returns the periods given, or else those of the calendar that the record can show.

    Args:
        times: Those of each series.
    """
    interval = usual_gap(np.concatenate([np.diff(own) for own in times]))
    if period is not None:
        given = _checked(period)
        if short := [one for one in given if one < 2 * interval]:
            raise ValueError(
                f"period is {short[0]:g}, but the observations are {interval:g} apart; it is in "
                f"the unit of model time{f' ({clock.unit})' * bool(clock.unit)}"
            )
        return given
    length = sum(np.ptp(own) + interval for own in times)
    natural = [clock.day, clock.day and 7 * clock.day, clock.year] if clock.dated else []
    return tuple(one for one in natural if one and SAMPLES * interval <= one <= length / REPEATS)


def field_periods(clock: Clock, times: Floats, period: Any) -> tuple[float, ...]:
    """Returns the periods given for a field, or else the year and the day if it has dates."""
    if period is None:
        return tuple(length for length in (clock.year, clock.day) if length and clock.dated)
    given, interval = _checked(period), usual_interval(times)
    for one in given:
        if not len(field_frequencies([one], span := np.ptp(times) + interval, interval)):
            warn(
                f"the period {one:g} is left out, since observations {interval:g} apart over a "
                f"time of {span:g} cannot show it; it is in the unit of model time"
            )
    return given


def field_frequencies(periods: Sequence[float], span: float, interval: float) -> Floats:
    """Returns the harmonics of these periods that a field is long and dense enough to show.

    One repeat is enough, since `Climate` shrinks each harmonic by the evidence of all the cells.
    """
    found: list[float] = []
    for period in periods:
        count = min(FIELD_HARMONICS, int(2.1 * span / period)) if span > 0.95 * period else 0
        found += [k / period for k in range(1, count + 1)]
    if len(periods) == 2 and span > REPEATS * max(periods):  # the short cycle changes with the long
        found += [1 / min(periods) + sign / max(periods) for sign in (-1, 1)]
    return np.array([frequency for frequency in found if frequency * interval < 0.501])


def waves(times: Floats, frequencies: Floats) -> Floats:
    """Returns `(times, 1 + 2 frequencies)`: a constant, then a cosine and a sine for each."""
    angles = 2 * np.pi * (np.multiply.outer(times, frequencies) % 1)
    pairs = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(times), -1)
    return np.column_stack([np.ones(len(times)), pairs])


def _cost(times: Floats, values: Floats, frequencies: Floats, fixed: int) -> Floats:
    """Returns minus the log-likelihood of one column, with a penalty for the terms.

    There is a cost for the first `fixed` frequencies, and then one for each frequency more.
    """
    seen = ~np.isnan(values)
    times, values = times[seen], values[seen]
    rows = len(values) - LAGS
    most = min(len(frequencies), int(rows / ROWS_PER_TERM - LAGS) // 2)
    if most <= fixed or not np.ptp(values):
        return np.zeros(len(frequencies) + 1 - fixed)
    values = values - values.mean()
    earlier = np.array([values[LAGS - lag : -lag] for lag in range(1, LAGS + 1)])
    # The faint noise keeps the lags of an exact wave from explaining it by themselves.
    earlier += 1e-6 * values.std() * np.random.default_rng(0).standard_normal((LAGS, rows))
    columns = [times[LAGS:] - times.mean(), *earlier, waves(times[LAGS:], frequencies[:most])]
    triangle = np.asarray(np.linalg.qr(np.column_stack([*columns, values[LAGS:]]), mode="r"))
    terms = LAGS + 2 + 2 * np.arange(fixed, most + 1)
    squares = np.cumsum(triangle[::-1, -1] ** 2)[::-1][terms] + 1e-20 * rows * values.var()
    costs = rows * (np.log(squares) + PENALTY * terms / np.maximum(rows - terms / 2, 1)) / 2
    return np.pad(costs, (0, len(frequencies) - most), "edge")


def frequencies_in(times: Floats, values: Floats, periods: Sequence[float]) -> Floats:
    """Returns the harmonics of these periods that the `(rows, columns)` values support.

    The regression also has a trend and the last values, which would otherwise pass for seasons.
    """
    found, interval = np.zeros(0), usual_interval(times)
    columns = values.T[:: -(-values.shape[1] // MOST_COLUMNS)]
    for period in sorted(periods):
        # Months differ in length, so twelve of them may fall a little short of six harmonics.
        own = np.arange(1, 1 + min(MOST_HARMONICS, int(period / interval / 2 + 0.25))) / period
        own = np.append(found, own[~np.isclose(own[:, None], found).any(axis=1)])
        costs = sum(_cost(times, column, own, len(found)) for column in columns)
        found = own[: len(found) + int(np.argmin(costs))]
    return found
