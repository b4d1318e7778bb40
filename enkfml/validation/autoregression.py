"""Autoregression with inputs (ARX), by least squares, with its lags by Akaike's criterion."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.seasons import frequencies_in, waves
from enkfml.data.table import Table
from enkfml.models.recursion import Lagged, Predictor

MOST_LAGS, ROWS_PER_TERM = 30, 4
#: With more columns than this, each is regressed on its own past and the inputs alone.
MOST_COUPLED = 16


def usual_values(table: Table, trend: bool = False) -> Predictor:
    """Returns the least-squares mean, the seasons that the values support, and perhaps a trend."""
    periods = [period for period in table.periods if period <= np.ptp(table.times)]
    frequencies, middle = frequencies_in(table.times, table.values, periods), table.times.mean()
    span = np.ptp(table.times) or 1.0
    design = np.column_stack(
        [waves(table.times, frequencies), trend * (table.times - middle) / span]
    )
    timed = np.zeros((design.shape[1], table.values.shape[1]))
    for column, values in enumerate(table.values.T):
        if (seen := ~np.isnan(values)).any():
            timed[:, column] = np.linalg.lstsq(design[seen], values[seen], rcond=1e-2)[0]
    timed[-1] /= span
    timed[0] -= middle * timed[-1]
    return Predictor(frequencies=frequencies, timed=timed)


def memories(predictor: Lagged, table: Table, rows: Indices) -> Floats:
    """Returns the predictor's memory before each of these rows. A gap holds the last anomaly."""
    anomalies = np.nan_to_num(table.carried(table.values - predictor.usual(table.times)))
    series, lags = np.hstack([anomalies, table.inputs]), predictor.lags
    earlier = np.maximum(rows[:, None] - np.arange(1, lags + 1), table.first[rows, None])
    return np.reshape(series[earlier], (len(rows), lags * series.shape[1]))


def regression(predictor: Lagged, table: Table) -> tuple[Floats, Floats]:
    """Returns what the predictor reads at each row that has all its lags, and their anomalies."""
    every = np.arange(len(table.times), dtype=np.int32)
    rows = every[every - table.first >= predictor.lags]
    reads = np.hstack([table.inputs[rows], memories(predictor, table, rows)])
    return reads, (table.values - predictor.usual(table.times))[rows]


def most_lags(table: Table, width: int) -> int:
    """Returns how many lags of so many series the table has the rows for."""
    rows = np.count_nonzero(~np.isnan(table.values).all(axis=1))
    longest = np.bincount(table.first).max()
    return int(np.clip(min(rows // (ROWS_PER_TERM * width + 1), longest // 3), 1, MOST_LAGS))


def _nested(design: Floats, target: Floats, sizes: Indices) -> tuple[float, Floats]:
    """Returns the least corrected AIC, and its weights, among fits to the first `sizes` columns."""
    design, target = design[~np.isnan(target)], target[~np.isnan(target)]
    weights, rows = np.zeros(design.shape[1]), len(target)
    if not len(sizes := sizes[sizes < rows - 2]):
        return np.inf, weights
    unit = np.linalg.norm(design, axis=0) + 1e-300
    triangle = np.asarray(np.linalg.qr(np.column_stack([design / unit, target]), mode="r"))
    squares = np.cumsum(triangle[::-1, -1] ** 2)[::-1][sizes] + 1e-26 * target @ target + 1e-300
    criteria = rows * np.log(squares) + 2 * (sizes + 1) * rows / (rows - sizes - 2)
    size = sizes[criteria.argmin()]
    weights[:size] = np.linalg.lstsq(triangle[:size, :size], triangle[:size, -1], rcond=1e-11)[0]
    return float(criteria.min()), weights / unit


def autoregression(table: Table, usual: Predictor) -> Lagged:
    """Returns the regression of the anomalies from `usual` on the inputs and on past anomalies.

    Each column reads its own past or that of every column, whichever has the lower criterion.
    """
    columns, inputs = table.values.shape[1], table.inputs.shape[1]
    lags, width = most_lags(table, 1 + inputs), columns + inputs
    blank = Lagged(**vars(usual), lags=lags, weights=np.zeros(0))
    reads, targets = regression(blank, table)
    design = np.column_stack([np.ones(len(reads)), reads])
    source = np.append(np.full(1 + inputs, columns), np.tile(np.arange(width), lags))
    weights = np.zeros((len(source), columns))
    for column, target in enumerate(targets.T):
        choices = [(np.flatnonzero((source == column) | (source >= columns)), 1 + inputs, lags)]
        if 1 < columns <= MOST_COUPLED:
            most = min(lags, most_lags(table, width))
            choices.append((np.arange(1 + inputs + most * width), width, most))
        fits = [
            (*_nested(design[:, own], target, 1 + inputs + each * np.arange(1, most + 1)), own)
            for own, each, most in choices
        ]
        _, found, own = min(fits, key=lambda fit: fit[0])
        weights[own, column] = found
    used = np.flatnonzero(weights[1 + inputs :].any(axis=1)).max(initial=0) // width + 1
    kept = np.roll(weights[: 1 + inputs + used * width], -1, axis=0)
    return replace(blank, lags=int(used), weights=kept)
