"""Stepwise regression: chooses the terms of a linear least-squares problem by an extended BIC."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats, Mask

#: A column this close to the span of the others adds nothing to it.
DEPENDENT = 1e-20
#: Gains below this are rounding, and following them could go round in circles.
NEGLIGIBLE = 1e-6


def term_penalty(values: int, terms: int) -> float:
    """Returns what a term must take off the sum of squares in order to be kept.

    It is Schwarz's ln(values), and ln(terms) for having been picked from among them.
    """
    return float(np.log(max(values, 3)) + np.log(max(terms, 1)))


def _eliminate(design: Floats, target: Floats, penalty: Floats, kept: Mask) -> Mask:
    """Returns the terms that backward elimination keeps, by Wald statistics and penalties."""
    kept, columns = kept.copy(), np.flatnonzero(kept)
    basis, triangle = np.linalg.qr(design[:, columns])
    # Rows of the covariance's root. Conditioning on a zero is a projection of them.
    root, projected = np.linalg.inv(triangle), basis.T @ target
    while len(columns):
        variance = np.einsum("ij,ij->i", root, root)
        wald = (root @ projected) ** 2 / variance - penalty[columns]
        wald[penalty[columns] == 0] = np.inf
        if wald[weakest := int(wald.argmin())] >= 0:
            break
        kept[columns[weakest]] = False
        row = root[weakest] / np.sqrt(variance[weakest])
        root, columns = np.delete(root, weakest, 0), np.delete(columns, weakest)
        root -= np.outer(root @ row, row)
    return kept


def _best_move(design: Floats, target: Floats, penalty: Floats, kept: Mask) -> tuple[float, Mask]:
    """Returns the cost of this set, and the best set one addition, removal or exchange away."""
    inside, outside = np.flatnonzero(kept), np.flatnonzero(~kept)
    basis, triangle = np.linalg.qr(design[:, inside])
    residual = target - basis @ (basis.T @ target)
    others = design[:, outside] - basis @ (basis.T @ design[:, outside])
    # The direction that only each kept term reaches; the last row stands for removing none.
    own = np.linalg.inv(triangle) @ basis.T
    own = np.vstack([own / np.linalg.norm(own, axis=1)[:, None], np.zeros(len(target))])
    freed, shared = own @ target, own @ design[:, outside]
    gain = (residual @ others + freed[:, None] * shared) ** 2 / (
        np.einsum("ij,ij->j", others, others) + shared**2 + DEPENDENT
    )
    loss = np.append(np.where(penalty[inside] > 0, freed[:-1] ** 2 - penalty[inside], np.inf), 0)
    change = loss[:, None] + np.column_stack([penalty[outside] - gain, np.zeros(len(loss))])
    out, new = np.unravel_index(change.argmin(), change.shape)
    moved = kept.copy()
    if change[out, new] < -NEGLIGIBLE:
        moved[inside[out : out + 1]], moved[outside[new : new + 1]] = False, True
    return float(residual @ residual + penalty[inside].sum()), moved


def _descend(design: Floats, target: Floats, penalty: Floats, kept: Mask) -> tuple[float, Mask]:
    """Makes the best move until none helps, and returns the cost and the set of terms."""
    for _ in range(4 * len(kept) + 1):
        cost, moved = _best_move(design, target, penalty, kept)
        if (moved == kept).all():
            break
        kept = moved
    return cost, kept


def supported_terms(
    design: Floats,
    target: Floats,
    penalty: float | Floats,
    optional: Mask | None = None,
    start: Mask | None = None,
) -> Mask:
    """Returns the mask of columns that minimises |target - design c|^2 plus their penalties.

    The search is local, from all of the terms, from none and from `start`.

    Args:
        design, target: In units of the errors. A prior on c is further rows.
        optional: The columns that may be dropped; by default all.
    """
    count = design.shape[1]
    penalties = np.where(True if optional is None else optional, penalty, np.zeros(count))
    size = np.linalg.norm(design, axis=0)
    # The faint ridge gives columns that repeat each other a definite answer.
    ridge = np.sqrt(DEPENDENT) * np.eye(count, count + 1)
    stacked = np.vstack([np.column_stack([design / np.where(size > 0, size, 1), target]), ridge])
    triangle = np.asarray(np.linalg.qr(stacked, mode="r"))[:count]
    problem = triangle[:, :count], triangle[:, count], penalties
    starts = [_eliminate(*problem, np.ones(count, bool)), penalties == 0]
    if start is not None:
        starts.insert(0, start | (penalties == 0))
    return min((_descend(*problem, kept) for kept in starts), key=lambda found: found[0])[1]
