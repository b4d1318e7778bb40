"""How sharp a record's seasons are, by a regression of each value on those before it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from enkfml._types import Floats

MOST_HARMONICS, LAGS, ROWS_PER_TERM = 12, 3, 3
#: Of a field, only so many columns are looked at.
MOST_COLUMNS = 16
#: What a harmonic must take off the sum of squares, for each of its terms.
PRICE = 3.0
#: The gain in log-likelihood beyond which there surely are seasons.
EVIDENT = 10.0


def waves(times: Floats, periods: Sequence[float], harmonics: int) -> list[Floats]:
    return [
        wave(2 * np.pi * k * times / period)
        for k in range(1, harmonics + 1)
        for period in periods
        for wave in (np.cos, np.sin)
    ]


def regression_costs(times: Floats, values: Floats, periods: Sequence[float]) -> Floats:
    """Minus the log-likelihood of one column, with a price for the terms, for 0, 1, 2, ...
    harmonics. The regression has a trend and the last values too, or these would pass for seasons.
    """
    seen = ~np.isnan(values)
    times, values = times[seen], values[seen]
    rows, gaps = len(values) - LAGS, np.diff(times)
    room = rows // ROWS_PER_TERM - LAGS - 2
    if room < 0 or not (gaps > 0).any() or not np.ptp(values):
        return np.zeros(1)
    # Months differ in length, so twelve of them may fall a little short of six harmonics.
    resolved = int(min(periods, default=0) / np.median(gaps[gaps > 0]) / 2 + 0.25)
    each = 2 * len(periods)
    most = min(MOST_HARMONICS, resolved, room // max(each, 1))
    times, values = times - times.mean(), values - values.mean()
    earlier = [values[LAGS - lag : -lag] for lag in range(1, LAGS + 1)]
    columns = [np.ones(rows), times[LAGS:], *earlier, *waves(times[LAGS:], periods, most)]
    triangle = np.asarray(np.linalg.qr(np.column_stack([*columns, values[LAGS:]]), mode="r"))
    terms = LAGS + 2 + each * np.arange(most + 1)
    squares = np.cumsum(triangle[::-1, -1] ** 2)[::-1][terms] + 1e-20 * rows * values.var()
    return np.asarray((rows * np.log(squares) + PRICE * terms) / 2)


def _total_costs(times: Floats, values: Floats, periods: Sequence[float]) -> Floats:
    if not periods:
        return np.zeros(1)
    columns = values.T[:: -(-values.shape[1] // MOST_COLUMNS)]
    costs = [regression_costs(times, column, periods) for column in columns]
    longest = max(map(len, costs))
    return np.asarray(sum(np.pad(cost, (0, longest - len(cost)), "edge") for cost in costs))


def harmonics_in(times: Floats, values: Floats, periods: Sequence[float]) -> int:
    """How many the `(rows, columns)` values support, all columns together; at least 2."""
    return max(2, int(_total_costs(times, values, periods).argmin()))


def has_seasons(times: Floats, values: Floats, periods: Sequence[float]) -> bool:
    costs = _total_costs(times, values, periods)
    return bool(costs[0] - costs.min() > EVIDENT)
