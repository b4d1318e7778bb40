"""Locates the cells of a restart file's variable, and interpolates them to observations."""

from __future__ import annotations

import re
from collections.abc import Sequence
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


def _coordinate(kind: str, array: Any, others: Sequence[Any]) -> Floats | None:
    """Returns the array's own coordinate of this kind, or else one on its dimensions, or None.

    It is shaped to broadcast against the array.
    """

    def is_stated(one: Any) -> bool:
        patterns = ATTRIBUTES[kind].items()
        return any(re.fullmatch(v, str(one.attrs.get(k, "")).lower()) for k, v in patterns)

    candidates = [*array.coords.values(), *others]
    fits = [one for one in candidates if one.ndim and one.sizes.items() <= array.sizes.items()]
    named = [one for one in fits if re.fullmatch(NAMES[kind], str(one.name).lower())]
    if (found := next(iter([*filter(is_stated, fits), *named]), None)) is None:
        return None
    sizes = {dim: found.sizes.get(dim, 1) for dim in array.dims}
    return np.asarray(found.variable.to_base_variable().set_dims(sizes), float)


def _with_named_dimensions(array: Any, others: Sequence[Any]) -> Any:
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
    def of(cls, array: Any, others: Sequence[Any], label: str) -> Places:
        """Returns the places of a DataArray, from its own coordinates or from these others."""
        array = _with_named_dimensions(array, others)
        found: dict[str, Any] = {kind: _coordinate(kind, array, others) for kind in ATTRIBUTES}
        advice = "give a file with its coordinates as the grid"
        for kind, most in (("latitude", 90), ("longitude", MOST_LONGITUDE)):
            if found[kind] is None:
                raise ValueError(
                    f"{label}: {array.name!r} has no {kind} on its dimensions {array.dims}; "
                    + advice
                )
            if (largest := np.abs(found[kind]).max()) > most:
                raise ValueError(
                    f"{label}: the {kind} of {array.name!r} reaches {largest:g}, so it is not in "
                    f"degrees; {advice}"
                )
        if np.squeeze(found["level"]).ndim > 1:
            raise ValueError(f"{label}: the levels of {array.name!r} must lie along one dimension")
        return cls(array.shape, **found)

    @property
    def sideways(self) -> list[int]:
        """The axes along which the latitude or the longitude changes."""
        return np.flatnonzero(np.maximum(self.latitude.shape, self.longitude.shape) > 1).tolist()

    def _on_axes(self, latitude: Floats, longitude: Floats) -> dict[int, Floats]:
        north, east = self.latitude.ravel(), np.unwrap(self.longitude.ravel(), period=360)
        if np.ptp(east) + 1.5 * np.abs(np.diff(east)).max() > 360 > np.ptp(east):  # it closes
            east = np.append(east, east[0] + np.copysign(360, east[-1] - east[0]))
        middle = (east.min() + east.max()) / 2
        longitude = (longitude - middle + 180) % 360 - 180 + middle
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

        axes, spread = self.sideways, np.broadcast_arrays(self.latitude, self.longitude)
        shape = np.take(self.shape, axes)
        mesh = on_unit_sphere(spread[0].ravel(), spread[1].ravel())
        tree, points = cKDTree(mesh), on_unit_sphere(latitude, longitude)
        distance, nearest = tree.query(points)
        if len(axes) < 2:
            near = distance <= np.asarray(tree.query(mesh[nearest], [2])[0])[:, 0]
            return {axis: np.where(near, nearest, np.nan) for axis in axes}
        gradients: Any = np.gradient(mesh.reshape(*shape, 3), axis=(0, 1))
        slopes = np.stack(gradients, -1).reshape(-1, 3, 2)[nearest]
        offsets = (np.linalg.pinv(slopes) @ (points - mesh[nearest])[..., None])[..., 0]
        found = np.transpose(np.unravel_index(nearest, shape)) + offsets
        clipped = found.clip(0, shape - 1)
        inside = (np.abs(found - clipped) <= 0.5).all(axis=1)
        inside &= distance <= 1.5 * np.linalg.norm(slopes, axis=(1, 2))
        return dict(zip(axes, np.where(inside, clipped.T, np.nan), strict=True))

    def stencils(
        self, latitude: Floats, longitude: Floats, level: Floats
    ) -> tuple[Indices, Floats]:
        """Returns the cells and weights of multilinear interpolation, each `(points, corners)`.

        The weights of a point outside the grid are NaN. A point with no level is at the one
        nearest zero. Along any other dimension it is at the last index.
        """
        surface = np.broadcast(self.latitude, self.longitude).size
        separate = len(self.sideways) == 2 and self.latitude.size * self.longitude.size == surface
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
