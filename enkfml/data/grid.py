"""Where a model's variables sit in space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices, Mask

#: Points this close, as a share of the largest coordinate, are the same place.
SAME_PLACE = 2e-7


class Grid:
    """The place of each variable. Several variables may share a place.

    Args:
        points: Coordinates, `(variables,)` or `(variables, dimensions)`, in 1 to 3 dimensions.
        period: The length after which an axis repeats: one number, or one per axis with None
            for an axis that does not.

    Attributes:
        points: `(variables, dimensions)`.
        period: One length per axis, infinite where it does not repeat.
        radius: Of the sphere, or None.
        mask: If the variables are only some of a record's columns, which ones; or None.

    Examples:
        >>> channel = ek.Grid([[0, 0], [1, 3], [4, 1]], period=[5, None])
        >>> len(channel), channel.period.tolist()
        (3, [5.0, inf])
    """

    mask: Mask | None = None

    def __init__(
        self, points: ArrayLike, period: float | Sequence[float | None] | None = None
    ) -> None:
        array = _checks.finite("points", points)
        self.points: Floats = (array[:, None] if array.ndim == 1 else array).copy()
        if self.points.ndim != 2 or not 1 <= self.points.shape[1] <= 3 or not len(array):
            raise ValueError(f"points must be (variables, 1 to 3 dimensions), not {array.shape}")
        lengths = [np.inf if item is None else item for item in np.ravel(np.array(period, object))]
        self.period: Floats = _checks.spread_to(
            "period", _checks.floats("period", lengths), self.points.shape[1:]
        )
        if not (self.period > 0).all():
            raise ValueError(f"period must be positive or None, not {period}")
        self.radius: float | None = None
        self.points.flags.writeable = False

    @classmethod
    def regular(
        cls, shape: int | Sequence[int], periodic: bool | Sequence[bool] = True, fields: int = 1
    ) -> Grid:
        """Returns unit-spaced sites, ordered like a C array of shape `(fields, *shape)`."""
        sizes = [_checks.integer("shape", size, 1) for size in np.ravel(shape)]
        if not sizes:
            raise ValueError("shape must have at least one size")
        if np.size(periodic) not in (1, len(sizes)):
            raise ValueError(f"periodic must be one flag or {len(sizes)}, not {periodic}")
        sites = np.indices(sizes).reshape(len(sizes), -1).T
        points = np.tile(sites, (_checks.integer("fields", fields, 1), 1))
        return cls(points, np.where(periodic, sizes, np.inf).tolist())

    @classmethod
    def sphere(
        cls,
        latitude: ArrayLike,
        longitude: ArrayLike,
        radius: float = 6371.0,
        *,
        level: ArrayLike | None = None,
    ) -> Grid:
        """Returns places on a sphere. A half-width is a great-circle distance in radius's unit.

        Args:
            latitude: Of each variable, in degrees.
            longitude: Likewise.
            radius: By default the Earth's, in kilometres.
            level: Each variable's depth or height. A half-width is then a pair, the second in the
                units of these. An observation whose level is NaN is localised only sideways.
        """
        axes = [_checks.finite("latitude", latitude), _checks.finite("longitude", longitude)]
        if level is not None:
            axes.append(_checks.finite("level", level))
        for name, along in zip(("longitude", "level"), axes[1:], strict=False):
            if along.shape != axes[0].shape:
                raise ValueError(f"latitude has shape {axes[0].shape} but {name} has {along.shape}")
        grid = cls(np.column_stack([along.ravel() for along in axes]))
        grid.radius = _checks.positive("radius", radius)
        grid.locate("latitude", grid.points)
        return grid

    @property
    def layered(self) -> bool:
        """Whether it is a sphere with levels."""
        return bool(self.radius) and self.points.shape[1] == 3

    def to_plain(self) -> dict[str, Any]:
        """Returns the grid as data for a file."""
        return {name: getattr(self, name) for name in ("points", "period", "radius", "mask")}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Grid:
        """Returns the grid that `to_plain` described."""
        grid = cls(plain["points"], plain["period"].tolist())
        grid.radius, grid.mask = plain["radius"], plain.get("mask")
        return grid

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        kind = "on a sphere" if self.radius else f"in {self.points.shape[1]}-D"
        return f"<Grid of {len(self):,} variables {kind}>"

    def locate(self, name: str, locations: object) -> Floats:
        """Checks other points against this grid, and shapes them like its own."""
        check = _checks.places if self.layered else _checks.finite
        points, dimensions = check(name, locations), self.points.shape[1]
        if points.ndim < 2 and (dimensions == 1 or points.size in (0, dimensions)):
            points = points.reshape(-1, dimensions)
        if points.ndim != 2 or points.shape[1] != dimensions:
            raise ValueError(f"{name} must be (observations, {dimensions}), not {points.shape}")
        if self.radius and (np.abs(points[:, 0]) > 90).any():
            raise ValueError(f"{name} has a latitude beyond 90 degrees; latitude comes first")
        return points

    @cached_property
    def _finder(self) -> tuple[Any, Floats, Floats] | None:
        """A tree of the points, its scale and its periods, unless several share a place."""
        from scipy.spatial import cKDTree

        # Only degrees wrap: a ring of sites must not take coordinates in other units as its own.
        wraps = np.arange(len(self.period)) == 1 if self.radius else self.period == 360
        period = np.where(wraps, 360.0, 0)
        # An axis that lists both of its ends has one place twice, so it is taken as it is written.
        period[np.ptp(self.points, axis=0) >= period] = 0
        largest = np.maximum(np.abs(self.points).max(axis=0), period)
        scale = np.where(largest > 0, largest, 1.0)
        box = period / scale
        tree = cKDTree(_wrapped(self.points / scale, box), boxsize=box)
        shared = len(self) > 1 and not np.asarray(tree.query(tree.data, 2)[0])[:, 1].all()
        return None if shared else (tree, scale, box)

    def variables_at(self, points: Floats) -> Indices | None:
        """Returns the variable at each point, or None unless every point picks out one.

        It allows for coordinates that were stored as float32, and for longitudes under either
        convention.
        """
        if not len(points):
            return np.empty(0, np.int32)
        complete = points.size == len(points) * self.points.shape[1] and not np.isnan(points).any()
        if not complete or self._finder is None:
            return None
        tree, scale, box = self._finder
        distance, found = tree.query(_wrapped(points.reshape(len(points), -1) / scale, box))
        return found.astype(np.int32) if distance.max() < SAME_PLACE else None


def on_unit_sphere(latitude: Floats, longitude: Floats) -> Floats:
    """Returns the `(places, 3)` Cartesian coordinates of places in degrees."""
    north, east = np.radians(latitude), np.radians(longitude)
    ring = np.cos(north)
    return np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])


def _wrapped(points: Floats, box: Floats) -> Floats:
    """Wraps the points into the box, along each axis where its length is not zero.

    The remainder is taken twice, since that of a tiny negative number rounds to the divisor.
    """
    length = np.where(box > 0, box, 1)
    return np.where(box > 0, points % length % length, points)


def part_of(grid: Grid, variables: Indices | Mask) -> Grid:
    """Returns the grid of some of the variables."""
    part = Grid(grid.points[variables], grid.period.tolist())
    part.radius = grid.radius
    return part


def as_grid(grid: Any, size: int | None = None) -> Grid:
    result = grid if isinstance(grid, Grid) else Grid(_checks.finite("grid", grid))
    if size is not None and len(result) != size:
        raise ValueError(f"grid has {len(result)} points, but there are {size} state variables")
    return result
