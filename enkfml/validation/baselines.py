"""The simple forecasts that a model has to beat."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.seasons import harmonics_in, waves
from enkfml.data.table import Table

MOST_LAGS, ROWS_PER_LAG = 24, 6


def _seasonal_mean(table: Table, known: int) -> Floats:
    """At every row, from the first `known` rows. With no period it is the plain mean."""
    span = np.ptp(table.times[:known])
    periods = [period for period in table.periods if period <= span]
    harmonics = harmonics_in(table.times[:known], table.values[:known], periods)
    design = np.column_stack([np.ones(len(table.times)), *waves(table.times, periods, harmonics)])
    mean = np.full(table.values.shape, np.nan)
    for column, values in enumerate(table.values[:known].T):
        if (seen := np.flatnonzero(~np.isnan(values))).size:
            mean[:, column] = design @ np.linalg.lstsq(design[seen], values[seen], rcond=1e-6)[0]
    return mean


def _lagged(filled: Floats, first: Indices, rows: Indices, lags: int) -> Floats:
    """A one, then the values at these rows and before them."""
    earlier = np.maximum(rows[:, None] - np.arange(lags), first[rows, None])
    return np.column_stack([np.ones(len(rows)), filled[earlier]])


def _autoregression(values: Floats, filled: Floats, first: Indices, known: int) -> Floats:
    """The constant and the weights of the lags, as many as Akaike's criterion picks."""
    rows = np.flatnonzero(~np.isnan(values[:known]) & (first[:known] < np.arange(known)))
    lags = min(MOST_LAGS, int((rows - first[rows]).max(initial=0)) // ROWS_PER_LAG + 1)
    rows = rows[rows - first[rows] >= lags]
    lags = min(lags, len(rows) // ROWS_PER_LAG)
    if not lags:
        return np.zeros(2)
    design = _lagged(filled, first, (rows - 1).astype(np.int32), lags)
    triangle = np.asarray(np.linalg.qr(np.column_stack([design, values[rows]]), mode="r"))
    squares = np.cumsum(triangle[::-1, -1] ** 2)[::-1][2:]
    order = 1 + int(np.argmin(len(rows) * np.log(squares + 1e-300) + 2 * np.arange(lags)))
    return np.asarray(np.linalg.lstsq(design[:, : order + 1], values[rows], rcond=None)[0], float)


def simple_forecasts(
    table: Table, known: int, origins: Indices, leads: Indices
) -> dict[str, Floats]:
    """`(origins, leads, columns)` by each method, which learns from the first `known` rows."""
    mean, rows = _seasonal_mean(table, known), table.targets(origins, leads)[0]
    latest = table.carried(table.values)[origins]
    anomalies = table.values - mean
    filled, regressed = np.nan_to_num(table.carried(anomalies)), mean[rows]
    for column in range(table.values.shape[1]):
        weights = _autoregression(anomalies[:, column], filled[:, column], table.first, known)
        recent = _lagged(filled[:, column], table.first, origins, len(weights) - 1)
        for lead in range(1, int(leads.max()) + 1):
            following = np.clip(recent @ weights, -1e100, 1e100)
            recent[:, 1:] = np.column_stack([following, recent[:, 1:-1]])
            regressed[:, leads == lead, column] += following[:, None]
    return {
        "persistence": np.where(np.isnan(latest)[:, None], mean[rows], latest[:, None]),
        "seasonal mean" if len(table.periods) else "mean": mean[rows],
        "autoregression": regressed,
    }
