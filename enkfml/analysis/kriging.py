"""Local kriging: an ensemble analysis that takes the newest model noise from its covariance."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.analysis.spatial import SpatialCovariance, nearest, squared_distances

#: A tile is updated from this many of the nearest observations, or from all if there are few.
NEAREST, FEW = 160, 320
#: The members' covariance is tapered over the distance within which there is one observation for
#: this many members.
MEMBERS_EACH = 8
#: The expected size of the misfits counts for as much as this many observations.
TRUST = 20


def _taper_length(points: Floats, members: int) -> float:
    count = max(2, members // MEMBERS_EACH)
    if len(points) <= count:
        return np.inf
    some = points[:: max(1, len(points) // 32)]
    edge = points[nearest(points, some, count)[:, -1]]
    return float(np.median(np.linalg.norm(edge - some, axis=1))) or np.inf


def increments(
    noise: SpatialCovariance,
    size: float,
    carried: Floats | None,
    seen: Indices,
    errors: Floats,
    misfits: Floats,
    wanted: Indices | None = None,
) -> tuple[Floats, Floats]:
    """Returns the Kalman gain times the misfits, and the surprise at each cell.

    The increments are `(layers, cells, columns)`, and are solved tile by tile. The surprise is how
    many times larger than expected the squares of the mean misfits around a cell are.

    The forecast's covariance is that of the members before the noise was added, tapered, plus
    `size` times that of the noise, which acts on the first layer only.

    Args:
        carried: `(layers, cells, members)` anomalies before the noise, or None if there are none.
        seen: The observed cells, of the first layer.
        errors: The variance of each observation.
        misfits: `(seen, columns)` observations less their forecasts.
        wanted: Tiles with none of these cells are left at zero.
    """
    from scipy.linalg import cho_factor, cho_solve

    points, groups = noise.points, noise.tiles
    layers, count, members = (1, len(points), 1) if carried is None else carried.shape
    change = np.zeros((layers, count, misfits.shape[1]))
    surprise = np.ones(count)
    if wanted is not None:
        marked = np.isin(np.arange(count), wanted)
        groups = [group for group in groups if marked[group].any()]
    if not groups or not len(seen):
        return change, surprise
    length = np.inf if carried is None else _taper_length(points[seen], members)

    def covariances(cells: Indices, used: Indices, depth: int) -> Floats:
        squares = squared_distances(points[cells], points[used])
        if carried is None:
            return size * noise.between(cells, used, squares)[None]
        block = carried[:depth, cells] @ carried[0, used].T
        block *= np.exp(squares * (-0.5 / length**2)) / (members - 1)
        block[0] += size * noise.between(cells, used, squares)
        return np.asarray(block)

    def weights(picked: Indices | slice) -> tuple[Floats, float]:
        matrix = covariances(seen[picked], seen[picked], 1)[0]
        matrix.flat[:: len(matrix) + 1] += errors[picked]
        factor = cho_factor(matrix, lower=True, overwrite_a=True, check_finite=False)
        solved = cho_solve(factor, misfits[picked], check_finite=False)
        squares = solved.mean(axis=1) @ misfits[picked].mean(axis=1)
        return solved, (squares + TRUST) / (len(matrix) + TRUST)

    if len(seen) <= FEW:
        shared, surprise[:] = weights(slice(None))
        for group in groups:
            change[:, group] = covariances(group, seen, layers) @ shared
        return change, surprise
    centres = np.array([points[group].mean(axis=0) for group in groups])
    for group, picked in zip(groups, nearest(points[seen], centres, NEAREST), strict=True):
        local, surprise[group] = weights(picked)
        change[:, group] = covariances(group, seen[picked], layers) @ local
    return change, surprise
