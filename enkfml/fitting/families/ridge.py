"""Ridge regression, with its penalty by generalised cross-validation (Golub et al. 1979)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from enkfml._types import Floats
from enkfml.models.recursion import Lagged

#: The penalties that are tried, as shares of the features' mean sum of squares.
RIDGES = np.logspace(-11, 1, 25)


@dataclass(frozen=True, eq=False)
class RidgeFit:
    """A predictor, with what its regression found."""

    predictor: Lagged
    #: How many weights are free for a column, counting less those that the penalty holds back.
    terms: float = 0.0
    #: Whether the reads have weights of their own.
    linear: bool = False
    #: For each column: the penalty on the features' weights, and the variance of new errors.
    penalties: Floats = field(default_factory=lambda: np.zeros(0))
    variances: Floats = field(default_factory=lambda: np.zeros(0))
    #: The weights that the reads would have if there were no features.
    plain: Floats = field(default_factory=lambda: np.zeros(0))

    def with_weights(self, weights: Floats) -> RidgeFit:
        """Returns it with these weights.

        The linear part may be unstable, and be held in check by the features. They stop at their
        limits, so beyond those the slopes are made the ones of the plain regression.
        """
        assert self.predictor.basis is not None
        beyond = np.linalg.pinv(self.predictor.basis) @ (self.plain - weights[: len(self.plain)])
        return replace(self, predictor=replace(self.predictor, weights=weights, beyond=beyond))


def ridge(
    blank: Lagged, reads: Floats, targets: Floats, factor: float, linear: bool = True
) -> RidgeFit:
    """Returns the predictor with the weights that fit the targets. Only features have a penalty.

    Args:
        factor: Multiplies the penalty that cross-validation chooses for each column.
        linear: If False, the reads themselves have no weight.
    """
    rows, features = len(reads), blank.features(reads)
    plain, count = np.column_stack([reads * linear, np.ones(rows)]), features.shape[1]
    unit = np.where(plain.any(axis=0), np.linalg.norm(plain, axis=0), np.inf)
    span, widths, turn = np.linalg.svd(plain / unit, full_matrices=False)
    rank = int(np.sum(widths > 1e-11 * widths[0]))
    span, inverse = span[:, :rank], turn[:rank].T / widths[:rank] / unit[:, None]
    left = np.hstack([features, targets])
    left -= span @ (shares := span.T @ left)
    products = left.T @ left
    sizes, axes = np.linalg.eigh(products[:count, :count])
    sizes, along = sizes.clip(0)[:, None], axes.T @ products[:count, count:]
    penalties = RIDGES * rows * features[:: 1 + rows // 256].var(axis=0).mean() + 1e-300
    explained = ((sizes + 2 * penalties) / (sizes + penalties) ** 2).T @ along**2
    total = np.diag(products)[count:]
    squares = np.maximum(total - explained, 1e-14 * total) + 1e-300
    free = rank + np.sum(sizes / (sizes + penalties), axis=0)
    costs = rows * squares / np.maximum(rows - free, 1)[:, None] ** 2
    penalty = factor * penalties[costs.argmin(axis=0)]
    own = axes @ (along / (sizes + penalty))
    rest = inverse @ (shares[:, count:] - shares[:, :count] @ own)
    terms = rank + np.mean(np.sum(sizes / (sizes + penalty), axis=0))
    slopes = (inverse @ shares[:, count:])[:-1]
    found = RidgeFit(blank, float(terms), linear, penalty, costs.min(axis=0), slopes)
    return found.with_weights(np.vstack([rest[:-1], own, rest[-1:]]))
