"""The simple forecasts that forecasts.py sets beside `discover`, in NumPy and SciPy alone.

Each is a regression on lags of the columns and inputs, which is run forward on its own output.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement, product
from math import comb
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

LAGS, RIDGES = (1, 2, 4, 6, 8, 12, 16), (1e-8, 1e-5, 1e-3, 1e-1)
#: Maps the reads and their targets to the function that predicts.
Method = Callable[[Any, Any], Callable[[Any], Any]]


def ridge(features: Callable[[Any], Any], penalty: float, x: Any, y: Any) -> Callable[[Any], Any]:
    def design(x: Any) -> Any:
        return np.column_stack([np.ones(len(x)), x, features(x)])

    known = design(x)
    penalties = np.where(np.arange(known.shape[1]) > x.shape[1], penalty, 1e-12) * len(x)
    weights = np.linalg.solve(known.T @ known + np.diag(penalties), known.T @ y)
    return lambda x: design(x) @ weights


def linear(x: Any, y: Any) -> Callable[[Any], Any]:
    return ridge(lambda x: x[:, :0], 0, x, y)


def polynomial(degree: int, penalty: float, x: Any, y: Any) -> Callable[[Any], Any]:
    factors = [[*combinations_with_replacement(range(x.shape[1]), k)] for k in range(2, degree + 1)]
    return ridge(lambda x: np.hstack([x[:, f].prod(axis=2) for f in factors]), penalty, x, y)


def kernel(width: float, penalty: float, x: Any, y: Any) -> Callable[[Any], Any]:
    centres, unit = np.random.default_rng(0).permutation(x)[:300], 2 * width**2 * x.shape[1]
    return ridge(lambda x: np.exp(-cdist(x, centres, "sqeuclidean") / unit), penalty, x, y)


def neighbours(count: int, x: Any, y: Any) -> Callable[[Any], Any]:
    tree = KDTree(x)
    return lambda x: y[tree.query(x, range(1, count + 1))[1]].mean(axis=1)


def simple_errors(values: Any, inputs: Any, known: int, origins: Any, lead: int) -> Any:
    """Returns the RMSE one row ahead and at the lead: of ARX, and of the best method at each.

    Each method has the settings that forecast the last quarter of the known rows best at the lead,
    and positive values are also tried in logarithms. The best is then picked with hindsight.

    Args:
        origins: The first row of each forecast.
    """
    columns, unit = values.shape[1], values[:known].std(axis=0) if values.shape[1] > 1 else 1

    def errors(method: Method, lags: int, logged: bool, known: int, origins: Any) -> Any:
        table = np.hstack([np.log(values) if logged else values, inputs])
        mean, std = table[:known].mean(axis=0), table[:known].std(axis=0)
        table, rows, found = (table - mean) / std, np.arange(lags, known), []
        past = [
            table[at[:, None] - np.arange(1, lags + 1)].reshape(len(at), -1)
            for at in (rows, origins)
        ]
        predict = method(np.hstack([table[rows, columns:], past[0]]), table[rows, :columns])
        memory = past[1]
        for step in range(lead):
            drive = table[origins + step, columns:]
            found.append(predict(np.hstack([drive, memory])).clip(-30, 30))
            memory = np.hstack([found[-1], drive, memory])[:, : memory.shape[1]]
        ends = np.array(found)[[0, -1]] * std[:columns] + mean[:columns]
        misses = (np.exp(ends) if logged else ends) - values[np.add.outer([0, lead - 1], origins)]
        return np.sqrt(np.mean((misses / unit) ** 2, axis=(1, 2)))

    width, seen = columns + inputs.shape[1], 3 * known // 4
    inner = np.unique(np.linspace(seen, known - lead, 100).astype(int))
    families: list[list[tuple[Method, int]]] = [
        [(linear, lags) for lags in range(1, 31) if 4 * lags * width < seen],
        [
            (partial(polynomial, degree, penalty), lags)
            for degree, penalty, lags in product((2, 3), RIDGES, LAGS)
            if comb((lags + 1) * width + degree, degree) < min(600, seen)
        ],
        [(partial(kernel, w, p), k) for w, p, k in product((0.5, 1, 2), RIDGES, LAGS)],
        [(partial(neighbours, count), lags) for count, lags in product((2, 4, 8, 16), LAGS)],
    ]
    scores = []
    for logged, family in product((False, True)[: 1 + (values > 0).all()], families):
        best = min(family, key=lambda one, log=logged: errors(*one, log, seen, inner)[1])
        scores.append(errors(*best, logged, known, origins))
    return scores[0], np.min(scores, axis=0)
