"""Locates the cells of a restart file's variable, and interpolates them to observations."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.grid import on_unit_sphere

#: By what each kind of coordinate is known: its CF attributes, or else its name.
ATTRIBUTES = {
    "latitude": {"standard_name": "latitude", "units": "degrees?_?n(orth)?", "axis": "y"},
    "longitude": {"standard_name": "longitude", "units": "degrees?_?e(ast)?", "axis": "x"},
    "level": {"standard_name": "depth|height|altitude", "positive": "up|down", "axis": "z"},
}
NAMES = {
    "latitude": r"(nav_|geo|[tuvx])?lat(itude)?(_?[a-z]+)?|y[tuvhq]",
    "longitude": r"(nav_|geo|[tuvx])?long?(itude)?(_?[a-z]+)?|x[tuvhq]",
    "level": r"depth.?|lev(el)?|z[twl_]?|nav_lev|height|[ps]lev|altitude|st_ocean",
}
MOST_LONGITUDE = 720
ANONYMOUS = re.compile(r"phony_dim_\d+$")


def _coordinate(kind: str, array: Any, others: Iterable[Any]) -> Any:
    """Returns the array's own coordinate of this kind, or else one on its dimensions, or None."""
    candidates = [*array.coords.values(), *others]
    fits = [
        c for c in candidates if c.ndim and all(array.sizes.get(d) == n for d, n in c.sizes.items())
    ]
    for one in fits:
        if any(
            re.fullmatch(v, str(one.attrs.get(k, "")).lower()) for k, v in ATTRIBUTES[kind].items()
        ):
            return one
    return next((one for one in fits if re.fullmatch(NAMES[kind], str(one.name).lower())), None)


def _with_named_dimensions(array: Any, others: Iterable[Any]) -> Any:
    """Names each dimension of a plain HDF5 array after the only known one of its size."""
    sizes = {d: n for one in others for d, n in one.sizes.items() if not ANONYMOUS.match(str(d))}
    names = {}
    for own, size in array.sizes.items():
        same = [name for name, other in sizes.items() if other == size]
        if ANONYMOUS.match(str(own)) and len(same) == 1 == array.shape.count(size):
            names[own] = same[0]
    return array.rename(names)


def _positions(axis: Floats, points: Floats, margin: float) -> Floats:
    """Returns the fractional index of each point, or NaN if it is over `margin` cells outside."""
    order = np.argsort(axis)
    low, high = axis[order[[0, -1]]]
    cells = np.diff(axis[order])[[0, -1]] if len(axis) > 1 else np.full(2, np.inf)
    inside = (low - margin * cells[0] <= points) & (points <= high + margin * cells[1])
    return np.where(inside, np.interp(points, axis[order], order), np.nan)


@dataclass(frozen=True, eq=False)
class Places:
    """The coordinates of one variable. Each array broadcasts against it.

    Dimensions that none of them lies along, such as levels of time, hold copies at the same place.
    """

    shape: tuple[int, ...]
    latitude: Floats
    longitude: Floats
    level: Floats | None

    @classmethod
    def of(cls, array: Any, others: Iterable[Any], label: str) -> Places:
        """Returns the places of a DataArray, from its own coordinates or from these others."""
        others = list(others)
        array = _with_named_dimensions(array, others)
        found: list[Any] = []
        for kind in ATTRIBUTES:
            if (one := _coordinate(kind, array, others)) is None:
                if kind != "level":
                    raise ValueError(
                        f"{label}: {array.name!r} has no {kind} on its dimensions {array.dims}; "
                        "give a file with its coordinates as the grid"
                    )
                found.append(None)
                continue
            values = np.asarray(one.transpose(*(d for d in array.dims if d in one.dims)), float)
            found.append(values.reshape([one.sizes.get(d, 1) for d in array.dims]))
        for kind, values, most in zip(ATTRIBUTES, found, (90, MOST_LONGITUDE), strict=False):
            if (largest := np.abs(values).max()) > most:
                raise ValueError(
                    f"{label}: the {kind} of {array.name!r} reaches {largest:g}, so it is not in "
                    "degrees; give a file with its coordinates as the grid"
                )
        if found[2] is not None and np.count_nonzero(np.array(found[2].shape) > 1) > 1:
            raise ValueError(f"{label}: the levels of {array.name!r} must lie along one dimension")
        return cls(array.shape, *found)

    @property
    def sideways(self) -> list[int]:
        """The axes along which the latitude or the longitude changes."""
        return np.flatnonzero(np.maximum(self.latitude.shape, self.longitude.shape) > 1).tolist()

    def _on_axes(self, latitude: Floats, longitude: Floats) -> dict[int, Floats]:
        north, east = self.latitude.ravel(), np.unwrap(self.longitude.ravel(), period=360)
        if np.ptp(east) + 1.5 * np.abs(np.diff(east)).max() > 360 > np.ptp(east):  # it closes
            east = np.append(east, east[0] + np.copysign(360, east[-1] - east[0]))
        longitude = (
            (longitude - (middle := (east.min() + east.max()) / 2) + 180) % 360 - 180 + middle
        )
        return {
            int(np.argmax(self.latitude.shape)): _positions(north, latitude, 0.5),
            int(np.argmax(self.longitude.shape)): _positions(east, longitude, 0.5),
        }

    def _on_mesh(self, latitude: Floats, longitude: Floats) -> dict[int, Floats]:
        """Returns the points' fractional indices, by axis, on a curvilinear grid or a cell list.

        A curvilinear grid is linearised about the nearest cell. A list gives the nearest cell
        itself.
        """
        from scipy.spatial import cKDTree

        shape, axes = [self.shape[k] for k in self.sideways], self.sideways
        mesh = on_unit_sphere(
            *(a.ravel() for a in np.broadcast_arrays(self.latitude, self.longitude))
        )
        tree, points = cKDTree(mesh), on_unit_sphere(latitude, longitude)
        distance, nearest = tree.query(points)
        if len(axes) < 2:
            near = distance <= np.asarray(tree.query(mesh[nearest], [2])[0])[:, 0]
            return {axis: np.where(near, nearest, np.nan) for axis in axes}
        slopes = np.stack(
            [np.gradient(mesh.reshape(*shape, 3), axis=k) for k in (0, 1)], -1
        ).reshape(-1, 3, 2)
        offsets = (np.linalg.pinv(slopes[nearest]) @ (points - mesh[nearest])[..., None])[..., 0]
        found = np.transpose(np.unravel_index(nearest, shape)) + offsets
        inside = (np.abs(found - found.clip(0, np.array(shape) - 1)) <= 0.5).all(axis=1)
        inside &= distance <= 1.5 * np.linalg.norm(slopes[nearest], axis=(1, 2))
        found = np.where(inside[:, None], found.clip(0, np.array(shape) - 1), np.nan)
        return dict(zip(axes, found.T, strict=True))

    def stencils(
        self, latitude: Floats, longitude: Floats, level: Floats
    ) -> tuple[Indices, Floats]:
        """Returns the cells and weights of multilinear interpolation, each `(points, corners)`.

        The weights of a point outside the grid are NaN. A point with no level is at the one
        nearest zero. Along any other dimension it is at the last index.
        """
        separate = len(self.sideways) == 2 and self.latitude.size * self.longitude.size == np.prod(
            [self.shape[k] for k in self.sideways]
        )
        positions = (self._on_axes if separate else self._on_mesh)(latitude, longitude)
        if self.level is not None and self.level.size > 1:
            levels = self.level.ravel()
            level = np.where(np.isnan(level), levels[np.abs(levels).argmin()], level)
            positions[int(np.argmax(self.level.shape))] = _positions(levels, level, 1.0)
        cells, weights = np.zeros((len(latitude), 1), np.int64), np.ones((len(latitude), 1))
        for axis, size in enumerate(self.shape):
            if axis not in positions:
                cells = cells * size + size - 1
                continue
            below = np.nan_to_num(positions[axis]).astype(np.int64)[:, None]
            share = positions[axis][:, None] - below
            cells = np.hstack([cells * size + below % size, cells * size + (below + 1) % size])
            weights = np.hstack([weights * (1 - share), weights * share])
        return cells, weights  # type: ignore[return-value]
