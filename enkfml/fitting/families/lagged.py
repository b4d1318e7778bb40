"""Linear regressions on lags: ARX, about a mean or a trend, and of the changes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml.data.table import Table
from enkfml.fitting.families.predictors import Trained, optimism
from enkfml.models.recursion import Lagged
from enkfml.validation import autoregression as arx


def trained(predictor: Lagged, table: Table, known: int, terms: float) -> list[Trained]:
    """Returns a predictor that was fitted to so many first rows, with its memories of the table.

    Args:
        terms: The number for one column, less for those that a ridge holds back.
    """
    memories = arx.memories(predictor, table, np.arange(len(table.times), dtype=np.int32))
    count = round(terms * table.values.shape[1])
    return [Trained(predictor, memories, count, optimism(terms, known))]


def linear(table: Table, known: int, trend: bool = False) -> list[Trained]:
    """Returns the autoregression that a verdict compares with, or one about a linear trend."""
    head = table.head(known)
    found = arx.autoregression(head, arx.usual_values(head, trend))
    count = np.count_nonzero(found.weights[:-1]) + np.count_nonzero(found.timed[1:])
    return trained(found, table, known, count / table.values.shape[1])


def integrated(table: Table, known: int) -> list[Trained]:
    """Returns an autoregression of the changes from row to row, which has no level to return to."""
    head, columns, inputs = table.head(known), table.values.shape[1], table.inputs.shape[1]
    usual, before = arx.usual_values(head, trend=True), np.maximum(np.arange(known) - 1, head.first)
    anomalies = head.values - usual.usual(head.times)
    changes = np.where((before < np.arange(known))[:, None], anomalies - anomalies[before], np.nan)
    found = arx.autoregression(replace(head, values=changes), replace(usual, timed=0 * usual.timed))
    # A weight on a change is one on a row, and its opposite on the row before.
    lags = np.zeros((found.lags + 1, columns + inputs, columns))
    lags[:-1] = found.weights[inputs:-1].reshape(lags[:-1].shape)
    lags[1:, :columns] -= lags[:-1, :columns].copy()
    lags[0, :columns] += np.eye(columns)
    weights = np.vstack([found.weights[:inputs], *lags, found.weights[-1:]])
    whole = replace(found, timed=usual.timed, lags=found.lags + 1, weights=weights)
    return trained(whole, table, known, np.count_nonzero(found.weights) / columns)
