"""Regressions on lags: linear ones, and ridge regressions on monomials or Gaussian kernels."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from enkfml._types import Floats
from enkfml.data.table import Table
from enkfml.fitting.families.predictors import Trained, Trainer
from enkfml.models.recursion import Analogues, Lagged
from enkfml.validation import autoregression as arx

MOST_FEATURES, ROWS_PER_FEATURE, ROWS_PER_KERNEL = 300, 6, 3
#: The most things that the features depend on, and the most rows that they are fitted to.
MOST_READS, MOST_ROWS = 48, 20_000
#: Features hold their last values this share of the fitted range beyond it.
MARGIN = 0.25
#: The penalties that are tried, as shares of the features' mean sum of squares.
RIDGES = np.logspace(-11, 1, 25)


def _trained(predictor: Lagged, table: Table, known: int, terms: float) -> list[Trained]:
    """terms is the number for one column, less for those that a ridge holds back."""
    memories = arx.memories(predictor, table, np.arange(len(table.times), dtype=np.int32))
    share = min(terms / known, 0.5)
    count = round(terms * table.values.shape[1])
    return [Trained(predictor, memories, count, math.sqrt((1 + share) / (1 - share)))]


def linear(table: Table, known: int, trend: bool = False) -> list[Trained]:
    """Returns the autoregression that a verdict compares with, or one about a linear trend."""
    head = table.head(known)
    found = arx.autoregression(head, arx.usual_values(head, trend))
    count = np.count_nonzero(found.weights[:-1]) + np.count_nonzero(found.timed[1:])
    return _trained(found, table, known, count / table.values.shape[1])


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
    return _trained(whole, table, known, np.count_nonzero(found.weights) / columns)


@dataclass(frozen=True)
class Features:
    """A nonlinear regression on lags, which is trained by calling it."""

    lags: int
    #: Of the monomials, or 0 for kernels.
    degree: int = 0
    #: Of the kernels, in units of the typical distance between two rows.
    width: float = 1.0
    #: The penalty on the features' weights, over the one that forecasts best a row ahead.
    ridge: float = 1.0
    #: If there are any, so many analogues take the place of the regression.
    neighbours: int = 0
    #: Whether the features see the changes between lags, which are small in a smooth record.
    differenced: bool = False
    #: The lags of the linear part, if they are more than those of the features.
    linear_lags: int = 0

    def suits(self, table: Table, known: int) -> bool:
        """Returns whether the table has the rows for it, and it is not too large."""
        reads = self.lags * (table.values.shape[1] + table.inputs.shape[1]) + table.inputs.shape[1]
        features = math.comb(reads + self.degree, reads) if self.degree else 4 * reads
        room = min(MOST_FEATURES, known / ROWS_PER_FEATURE)
        return (
            reads <= MOST_READS
            and features <= room
            and 3 * max(self.lags, self.linear_lags) < np.bincount(table.first).max()
        )

    def _blank(self, blank: Lagged, reads: Floats, width: int) -> Lagged:
        """Returns the predictor with its features. width is the number of values in one lag."""
        count = reads.shape[1] - (blank.lags - self.lags) * width
        basis = np.eye(reads.shape[1], count)
        if self.differenced:
            older = np.arange(count - (self.lags - 1) * width, count)
            basis[older - width, older] = -1
        basis /= (reads @ basis).std(axis=0) + 1e-300
        basis *= (np.ptp(reads @ basis, axis=0) > 1e-6) / math.sqrt(count) / self.width
        z = reads @ basis
        reach = MARGIN * np.ptp(z, axis=0)
        blank = replace(blank, basis=basis, limits=np.array([z.min(0) - reach, z.max(0) + reach]))
        if self.neighbours:
            return Analogues(**vars(replace(blank, centres=z)), neighbours=self.neighbours)
        if not self.degree:
            count = min(MOST_FEATURES, len(z) // ROWS_PER_KERNEL + 1)
            return replace(blank, centres=z[np.random.default_rng(0).permutation(len(z))[:count]])
        factors = combinations_with_replacement(range(-1, count), self.degree)
        return replace(blank, factors=np.array([f for f in factors if f[-2] >= 0], np.int32))

    def __call__(self, table: Table, known: int) -> list[Trained]:
        head = table.head(known)
        lags = max(self.lags, self.linear_lags)
        blank = Lagged(**vars(arx.usual_values(head)), lags=lags, weights=np.zeros(0))
        reads, targets = (part[-MOST_ROWS:] for part in arx.regression(blank, head))
        if (whole := ~np.isnan(targets).any(axis=1)).sum() <= reads.shape[1] + 2:
            return []
        reads, targets = reads[whole], targets[whole]
        blank = self._blank(blank, reads, targets.shape[1] + table.inputs.shape[1])
        if self.neighbours:
            return _trained(replace(blank, weights=targets), table, known, 0)
        weights, terms = _ridge(reads, blank.features(reads), targets, self.ridge)
        return _trained(replace(blank, weights=weights), table, known, terms)


def _ridge(reads: Floats, features: Floats, targets: Floats, factor: float) -> tuple[Floats, float]:
    """Returns the weights of `Lagged`, and how many of them are free for a column.

    Only the features have a penalty. For each column it is the factor times the one that
    generalised cross-validation chooses (Golub, Heath and Wahba 1979).
    """
    plain = np.column_stack([reads, np.ones(len(reads))])
    unit, count = np.linalg.norm(plain, axis=0) + 1e-300, features.shape[1]
    both, rows = np.hstack([features, targets]), len(reads)
    slopes = np.linalg.pinv(plain / unit, rcond=1e-11) @ both / unit[:, None]
    design, left = np.split(both - plain @ slopes, [count], axis=1)
    sizes, axes = np.linalg.eigh(design.T @ design)
    sizes, along = sizes.clip(0)[:, None], axes.T @ (design.T @ left)
    penalties = RIDGES * rows * features.var(axis=0).mean() + 1e-300
    explained = ((sizes + 2 * penalties) / (sizes + penalties) ** 2).T @ along**2
    squares = np.maximum((left**2).sum(axis=0) - explained, 0)
    free = len(unit) + np.sum(sizes / (sizes + penalties), axis=0)
    costs = squares / np.maximum(rows - free, 1)[:, None] ** 2
    penalty = factor * penalties[costs.argmin(axis=0)]
    own = axes @ (along / (sizes + penalty))
    rest = slopes[:, count:] - slopes[:, :count] @ own
    terms = len(unit) + np.mean(np.sum(sizes / (sizes + penalty), axis=0))
    return np.vstack([rest[:-1], own, rest[-1:]]), float(terms)


def _moves(first: Features) -> Iterator[Callable[[Features], list[Features]]]:
    """Yields, for each setting in turn, what gives the alternatives to the best so far."""
    yield lambda f: [replace(f, lags=lags) for lags in (f.lags, 1, 2, 4, 8, 16)]
    yield lambda f: [replace(f, differenced=not f.differenced)] * (f.lags > 1)
    if first.neighbours:
        yield lambda f: [replace(f, neighbours=max(1, round(f.neighbours * k))) for k in (0.4, 2.5)]
    elif first.degree:
        yield lambda f: [
            replace(f, degree=5 - f.degree, lags=k) for k in range(1, min(f.lags, 3) + 1)
        ]
    else:
        yield lambda f: [replace(f, width=f.width * by) for by in (0.4, 2.5)]
    if not first.neighbours:
        yield lambda f: [replace(f, ridge=ridge) for ridge in (1, 30, 1000)]
        yield lambda f: [replace(f, linear_lags=k) for k in (0, 2, 4, 10) if k > f.lags or not k]
    yield lambda f: [replace(f, lags=round(f.lags * by)) for by in (0.65, 1.5)]


def tuned(
    first: Features, table: Table, known: int, cost: Callable[[Trainer], float]
) -> tuple[Features, float]:
    """Returns the best features by a coordinate search, and their cost, which is infinite if the
    table is too small.

    Args:
        cost: Gives the score of a trainer's forecasts.
    """
    costs: dict[Features, float] = {}
    best = first
    for change in _moves(first):
        for other in change(best):
            if other not in costs and other.suits(table, known):
                costs[other] = cost(other)
        best = min(costs, key=costs.__getitem__, default=best)
    return best, costs.get(best, np.inf)
