"""Gaspari-Cohn weights between the places of a grid and those of observations."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._native.core import Sparse, find_neighbours
from enkfml._types import Floats, Indices
from enkfml.data.grid import Grid, on_unit_sphere
from enkfml.data.wording import option

MOST_PAIRS = 1_000_000_000
FEW_PLACES = 512
#: The accuracy of the least eigenvalue of the weights between more places than that.
LANCZOS = 1e-3


def gaspari_cohn(r: Floats) -> Floats:
    """Returns the Gaspari-Cohn weight at r half-widths, for r below 2."""
    near = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # Factored, so that it stays positive and accurate as it goes to zero.
    far = np.square(np.square(2 - r)) * (r * (r + 2) - 0.5) / (12 * np.maximum(r, 1))
    return np.where(r < 1, near, far)


def check_half_width(half_width: object, grid: Grid) -> Floats:
    axes = grid.points.shape[1] - bool(grid.radius)
    if grid.layered and np.size(half_width) != 2:  # type: ignore[arg-type]
        raise ValueError(
            f"{option('half_width')} must be a pair on a sphere with levels: in km sideways, and "
            "in the levels' units"
        )
    widths = _checks.spread_to("half_width", _checks.floats("half_width", half_width), (axes,))
    if not (widths > 0).all():
        raise ValueError(f"half_width must be positive, not {half_width}")
    return widths.copy()


def distinct(points: Floats) -> tuple[Floats, Indices]:
    """Returns the distinct points in sorted order, and the index of each given point among them.

    The order keeps neighbours close in memory.
    """
    order = np.lexsort(points.T[::-1])
    new = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    position = np.empty(len(points), np.int32)
    position[order] = np.cumsum(new) - 1
    return points[order[new]], position


def as_matrix(weights: Sparse) -> Any:
    """Returns the weights as a SciPy array."""
    from scipy.sparse import csr_array

    shape = len(weights.start) - 1, weights.columns
    return csr_array((weights.value, weights.index, weights.start), shape=shape)


class Localisation:
    """A grid's sites and weights, in coordinates where the half-width is 1 along every axis."""

    def __init__(self, grid: Grid, half_width: object) -> None:
        self.grid, self.half_width = grid, check_half_width(half_width, grid)
        self.box = np.zeros(3 + grid.layered)
        if not grid.radius:
            self.box = np.where(np.isfinite(grid.period), grid.period, 0) / self.half_width
        self.sites, self.site_of = distinct(self.scaled(grid.points))

    def scaled(self, points: Floats) -> Floats:
        if not self.grid.radius:
            scaled = points / self.half_width
            for axis, period in enumerate(self.box.tolist()):
                if period:  # twice, as the remainder of a tiny negative number rounds up to it
                    scaled[:, axis] = scaled[:, axis] % period % period
            return scaled
        # Straight-line distance keeps the weights positive definite. The scale makes them reach
        # zero at twice the half-width along a great circle.
        angle = float(self.half_width[0]) / self.grid.radius
        chord = np.sin(angle) if angle < np.pi / 2 else angle / (np.pi / 2)
        sideways = on_unit_sphere(points[:, 0], points[:, 1]) / chord
        return np.column_stack([sideways, points[:, 2:] / self.half_width[1:]])

    def weights(self, sites: Floats, sources: Floats) -> Sparse:
        """Returns the weights from each site to the sources within reach. Both are scaled."""
        box = self.box
        points = np.ascontiguousarray(sites), np.ascontiguousarray(sources)
        # A sample of the sites tells a hopeless case quickly.
        stride, most = max(1, len(sites) // 64), MOST_PAIRS
        crowded = len(sites) * len(sources) > most and (
            find_neighbours(points[0][::stride].copy(), points[1], box, most // stride) is None
        )
        if crowded or (found := find_neighbours(*points, box, most)) is None:
            raise ValueError(
                f"half_width {self.half_width} links more pairs of places than the limit of "
                f"{MOST_PAIRS:.0e}. Use a smaller one, or a global filter"
            )
        return found

    @cached_property
    def between_sites(self) -> Sparse:
        return self.weights(self.sites, self.sites)

    def deficit(self, scaled: Floats) -> float:
        """Returns how far below zero an eigenvalue of the weights among these places can be.

        Only weights that reach more than halfway around a periodic axis are indefinite.
        """
        if np.isnan(scaled).any():
            raise ValueError("an observation with no level needs the LETKF")
        if not any(0 < period < 4 for period in self.box.tolist()):
            return 0.0
        if scaled.shape[1] == 1 and self.box[0] > 3 and len(scaled) <= FEW_PLACES:
            # With the weights of the long way round they would be definite, and those are slight.
            apart = np.abs(scaled - scaled.T)
            longer = np.maximum(apart, self.box[0] - apart)
            return float(gaspari_cohn(np.minimum(longer, 2)).sum(axis=1).max())
        from scipy.sparse.linalg import eigsh

        near = self.weights(scaled, scaled)
        if len(scaled) <= FEW_PLACES:
            dense = np.zeros((len(scaled),) * 2)
            dense[np.arange(len(scaled)).repeat(np.diff(near.start)), near.index] = near.value
            return max(0.0, -float(np.linalg.eigvalsh(dense)[0]))
        matrix = as_matrix(near)
        start = np.sin(np.arange(len(scaled)) ** 2.0)
        # ARPACK's tolerance is relative, so it would never settle on an eigenvalue near zero.
        matrix.setdiag(2)
        lowest = eigsh(matrix, 1, which="SA", v0=start, tol=LANCZOS, return_eigenvectors=False)[0]
        return max(0.0, LANCZOS + 1.1 * float(1 - lowest))  # it approaches from above

    @cached_property
    def site_deficit(self) -> float:
        return self.deficit(self.sites)


def default_half_width(grid: Grid, directions: int) -> Any:
    """Returns a half-width that holds about as many sites as the ensemble has directions."""
    if grid.layered:  # with a third of the levels' range
        north, east = np.unique(grid.points[:, :2], axis=0).T
        columns = Grid.sphere(north, east, grid.radius or 1)
        return default_half_width(columns, directions), np.ptp(grid.points[:, 2]) / 3 or np.inf
    unit = Localisation(grid, grid.radius * np.pi / 2 if grid.radius else 1.0)
    wanted = 6 + 0.5 * directions
    if len(unit.sites) <= wanted:
        return np.inf
    from scipy.spatial import cKDTree

    sample = unit.sites[:: max(1, len(unit.sites) // 64)]
    nearest = min(len(unit.sites), int(40 * wanted))
    tree = cKDTree(unit.sites, boxsize=unit.box if unit.box.any() else None)
    distances = np.asarray(tree.query(sample, nearest)[0])
    low, high = 0.0, 10 * float(distances.max())
    for _ in range(40):
        middle = (low + high) / 2
        held = gaspari_cohn(distances[distances < 2 * middle] / middle).sum() / len(sample)
        low, high = (middle, high) if held < wanted else (low, middle)
    if not grid.radius:
        return high
    return grid.radius * (float(np.arcsin(high)) if high < 1 else high * np.pi / 2)


def half_width_limits(grid: Grid) -> Floats:
    """Returns two rows, with the least and the greatest useful half-width along each axis.

    Below the first no place reaches its neighbour, and the second spans the grid.
    """
    gaps = [np.diff(np.unique(axis)) for axis in grid.points.T[2 * bool(grid.radius) :]]
    limits = [[gap.min() / 2, gap.sum()] if len(gap) else [0, 0] for gap in gaps]
    if grid.radius:
        limits.insert(0, [2 * np.pi * grid.radius / len(grid), np.pi * grid.radius])
    return np.array(limits).T
