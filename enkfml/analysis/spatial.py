"""Matern covariances in space, and random fields drawn by Vecchia's (1988) approximation.

The covariance matrix is never formed whole.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from enkfml._blas import one_thread
from enkfml._types import Floats, Indices

#: Cells in a tile, and how many that are already drawn a tile's draw is conditioned on.
TILE, CONDITIONS = 96, 160
#: Up to this many cells are drawn together and exactly.
FIRST_BLOCK = 384
#: A share of every variance that is white, so that smooth covariances can be factorised.
JITTER = 1e-7


def squared_distances(first: Floats, second: Floats) -> Floats:
    """Returns the squared distances between the rows of two sets of points.

    The sets may be stacked along earlier axes.
    """
    origin = first[..., :1, :]
    first, second = first - origin, second - origin
    squares = first @ (-2 * np.swapaxes(second, -1, -2))
    squares += (first**2).sum(axis=-1)[..., :, None]
    squares += (second**2).sum(axis=-1)[..., None, :]
    return np.asarray(np.maximum(squares, 0, out=squares))


def matern(squares: Floats, smoothness: Any) -> Floats:
    """Returns a mixture of the Matern correlations of orders 1/2, 3/2 and 5/2.

    `squares` are squared distances, and `smoothness` has three weights that sum to 1.
    """
    distance = np.sqrt(squares)
    polynomial = 1 + (1 - smoothness[0]) * distance + smoothness[2] / 3 * squares
    return np.asarray(polynomial * np.exp(-distance))


def tiles(points: Floats) -> list[Indices]:
    """Splits the points into compact groups of at most `TILE`, by halving the longest side."""
    done, waiting = [], [np.arange(len(points), dtype=np.int32)]
    while waiting:
        group = waiting.pop()
        if len(group) <= TILE:
            done.append(group)
            continue
        along = points[group, np.ptp(points[group], axis=0).argmax()]
        count = -(-len(group) // TILE)
        waiting += np.split(
            group[np.argsort(along, kind="stable")], [len(group) * (count // 2) // count]
        )
    return done


def nearest(points: Floats, centres: Floats, count: int) -> Indices:
    """Returns the `(centres, count)` indices of the points nearest each centre, nearest first.

    If there are fewer than `count` points, it returns all of them.
    """
    from scipy.spatial import cKDTree

    found = cKDTree(points).query(centres, min(count, len(points)))[1]
    return np.reshape(found, (len(centres), -1)).astype(np.int32)


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialCovariance:
    """A blend of a Matern function, white noise, and a sample covariance tapered with distance.

    Attributes:
        points: `(cells, k)`, in units of the Matern function's length.
        field: Cells of different fields are correlated only through the samples.
        std: Of each cell.
        smoothness: The weights of `matern`.
        white: The share of white noise in the part that is not from the samples.
        samples: `(cells, rank)`, whose product with its transpose is the samples' part of the
            correlation, `share` included.
        reach: The length of the samples' Gaussian taper.
    """

    points: Floats
    field: Indices
    std: Floats
    smoothness: Floats
    white: float = 0.0
    share: float = 0.0
    samples: Floats | None = None
    reach: float = np.inf

    def between(self, rows: Indices, columns: Indices, squares: Floats | None = None) -> Floats:
        """Returns one block of the matrix. `squares` are its squared distances, if known."""
        if squares is None:
            squares = squared_distances(self.points[rows], self.points[columns])
        block = matern(squares, self.smoothness)
        block *= (1 - self.share) * (1 - self.white)
        if self.field[0] != self.field[-1]:
            block *= self.field[rows, None] == self.field[columns]
        if self.samples is not None:
            taper = np.exp(squares * (-0.5 / self.reach**2))
            block += taper * (self.samples[rows] @ self.samples[columns].T)
        block[rows[:, None] == columns] += (1 - self.share) * self.white + JITTER
        block *= self.std[rows, None]
        block *= self.std[columns]
        return block

    @cached_property
    def variance(self) -> Floats:
        sampled = 0 if self.samples is None else (self.samples**2).sum(axis=1)
        return np.asarray(self.std**2 * (1 - self.share + JITTER + sampled))

    @cached_property
    def tiles(self) -> list[Indices]:
        return tiles(self.points)

    @cached_property
    def _recipe(self) -> list[tuple[Indices, Indices, Floats, Floats]]:
        """The blocks in which `colour` draws a field, in order (Vecchia 1988).

        Each has its cells, the earlier cells that it depends on, the regression on those, and a
        root of what is left. Coarse sets of cells come before fine ones, so that blocks interpolate
        and large scales are kept.
        """
        count = len(self.points)
        order = np.random.default_rng(0).permutation(count).astype(np.int32)
        blocks = [(order[:FIRST_BLOCK], order[:0])]
        drawn = np.zeros(count, bool)
        drawn[order[:FIRST_BLOCK]] = True
        done = FIRST_BLOCK
        while done < count:
            level, known = order[done : 4 * done], order[: 4 * done]
            groups = [level[tile] for tile in tiles(self.points[level])]
            centres = np.array([self.points[group].mean(axis=0) for group in groups])
            around = known[nearest(self.points[known], centres, 4 * CONDITIONS)]
            for group, near in zip(groups, around, strict=True):
                blocks.append((group, near[drawn[near]][:CONDITIONS]))
                drawn[group] = True
            done *= 4
        with one_thread():
            return [(cells, given, *self._conditional(cells, given)) for cells, given in blocks]

    def _conditional(self, cells: Indices, given: Indices) -> tuple[Floats, Floats]:
        both, split = np.concatenate([given, cells]), len(given)
        root = np.linalg.cholesky(self.between(both, both))
        regression = np.linalg.solve(root[:split, :split].T, root[split:, :split].T).T
        return np.ascontiguousarray(regression), np.ascontiguousarray(root[split:, split:])

    def colour(self, normals: Floats) -> Floats:
        """Turns `(cells, draws)` independent standard normals into fields, in place."""
        for cells, given, regression, root in self._recipe:
            normals[cells] = root @ normals[cells] + regression @ normals[given]
        return normals
