"""The cells of a record that hold data: how far apart they are, and which are neighbours."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.fields import Field, FieldLayout
from enkfml.data.grid import on_unit_sphere
from enkfml.data.observations import Observations

#: An axis wraps if its two ends differ by less than this many times what neighbours do.
SEAM = 1.5


def layout_for(observations: Observations) -> FieldLayout:
    """Returns the record's layout.

    Plain columns are one field of stations, at their locations if they have any.
    """
    if observations.layout is not None:
        return observations.layout
    return FieldLayout.of_columns(observations.values.shape[1], observations.locations)


def wraps(values: Floats, axis: int) -> bool:
    """Returns whether `(times, *shape)` values join up across the ends of one of their axes."""
    ring = np.moveaxis(values[:: max(1, len(values) // 200)], axis, 0)
    if len(ring) < 6:
        return False
    jumps = np.ma.masked_invalid((ring - np.roll(ring, 1, axis=0)).reshape(len(ring), -1) ** 2)
    sizes = jumps.mean(axis=1).filled(np.nan)
    beside = sizes[[1, 2, -2, -1]]
    return bool(np.isfinite(beside).any() and sizes[0] < SEAM * np.nanmax(beside))


def _circles_the_globe(longitudes: Any) -> bool:
    steps = np.abs(np.diff(np.unwrap(np.asarray(longitudes, float), period=360)))
    return len(steps) > 3 and abs(steps.sum() + steps.mean() - 360) < 0.5 * steps.mean()


@dataclass(frozen=True, eq=False)
class Cells:
    """The columns that were ever observed.

    Attributes:
        columns: Their places among all the layout's columns.
        periodic: The dimensions that wrap.
        points: `(cells, k)`, such that straight lines measure distance, across seams and on the
            sphere too. Neighbours are about 1 apart.
        axes: Numbers the direction that each of the k coordinates belongs to.
    """

    layout: FieldLayout
    columns: Indices
    periodic: tuple[str, ...]
    points: Floats
    axes: Indices

    @classmethod
    def of(cls, observations: Observations) -> Cells:
        layout, values = layout_for(observations), observations.values
        columns = np.flatnonzero(~np.isnan(values).all(axis=0)).astype(np.int32)
        if not len(columns):
            raise ValueError("observations has no values: every cell is missing at every time")
        periodic = {}
        for of in layout.fields:
            block = values[:, layout.columns(of.name)].reshape(len(values), *of.shape)
            north, east = (layout.geographic(of, kind) for kind in ("latitude", "longitude"))
            for axis, dim in enumerate(of.dims, 1):
                if dim == east:
                    periodic[dim] = _circles_the_globe(layout.axis(of, dim))
                elif dim != north and dim in layout.lattice(of):
                    periodic[dim] = wraps(block, axis)
        wrapping = tuple(dim for dim, flag in periodic.items() if flag)
        directions = [d[columns] for d in _directions(layout, wrapping)]
        directions = [d for d in directions if np.ptp(d, axis=0).any()]
        directions = directions or [_likeness(values[:, columns])]
        axes = np.repeat(np.arange(len(directions)), [d.shape[1] for d in directions])
        points = np.hstack(directions)
        return cls(layout, columns, wrapping, points / spacing(points), axes.astype(np.int32))

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def field(self) -> Indices:
        """The position in the layout of each cell's field."""
        sizes = [of.size for of in self.layout.fields]
        return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)[self.columns]

    @cached_property
    def beside(self) -> Indices:
        """For each cell one of the four nearest in its field, at random; or itself if alone."""
        from scipy.spatial import cKDTree

        found, rng = np.arange(len(self), dtype=np.int32), np.random.default_rng(0)
        for number in np.unique(self.field):
            own = np.flatnonzero(self.field == number)
            if (count := min(5, len(own))) > 1:
                near = np.asarray(cKDTree(self.points[own]).query(self.points[own], count)[1])
                found[own] = own[near[np.arange(len(own)), rng.integers(1, count, len(own))]]
        return found

    def spread(self, values: Floats) -> Floats:
        """Expands the last axis from the cells to all the columns, with NaN in the others."""
        full = np.full((*values.shape[:-1], self.layout.size), np.nan)
        full[..., self.columns] = values
        return full

    def neighbours(self, of: Field, offset: tuple[int, ...]) -> Indices:
        """Returns the cell at an offset from each place of a field, masked or not, or -1.

        The offset is along the field's lattice; among stations it is north and east, in steps of
        their usual spacing. An offset past a bounded edge gives the cell at the edge.
        """
        cell = np.full(self.layout.size, -1, np.int32)
        cell[self.columns] = np.arange(len(self))
        cell = cell[self.layout.columns(of.name)]
        if not any(offset):
            return cell
        if lattice := self.layout.lattice(of):
            cell = cell.reshape(of.shape)
            for dim, step in zip(lattice, offset, strict=True):
                axis = of.dims.index(dim)
                moved = np.arange(of.shape[axis]) + step
                cell = cell.take(moved, axis, mode="wrap" if dim in self.periodic else "clip")
            return cell.ravel()
        from scipy.spatial import cKDTree

        present = np.flatnonzero(cell >= 0)
        places = self.flat_map(of)[present]
        found = cKDTree(places).query(places + spacing(places) * np.array(offset))[1]
        near = np.full(of.size, -1, np.int32)
        near[present] = cell[present[found]]
        return near

    def flat_map(self, of: Field) -> Floats:
        """Returns the stations' distances north and east, in degrees of latitude.

        The result has no columns if their places are unknown.
        """
        north, east = (self.layout.geographic(of, kind) for kind in ("latitude", "longitude"))
        if not (north and east):
            return np.empty((of.size, 0))
        latitude, longitude = (np.nan_to_num(self.layout.at_cells(of, c)) for c in (north, east))
        middle = np.degrees(np.angle(np.exp(1j * np.radians(longitude)).mean()))
        across = ((longitude - middle + 180) % 360 - 180) * np.cos(np.radians(latitude))
        return np.column_stack([latitude, across])


def spacing(points: Floats) -> float:
    """Returns the median distance from a place to the nearest other one."""
    from scipy.spatial import cKDTree

    places = np.unique(points, axis=0)
    if len(places) < 2:
        return 1.0
    some = places[:: max(1, len(places) // 2000)]
    return float(np.median(np.asarray(cKDTree(places).query(some, 2)[0])[:, 1]))


def _directions(layout: FieldLayout, periodic: tuple[str, ...]) -> list[Floats]:
    """Returns `(columns, 1 or 2)` coordinates for each direction in which the columns lie apart."""
    found: dict[str, Floats] = {}
    for of in layout.fields:
        here: dict[str, Floats] = {}
        north, east = (layout.geographic(of, kind) for kind in ("latitude", "longitude"))
        degree = 1.0
        if north or east:
            latitude = layout.at_cells(of, north) if north else np.zeros(of.size)
            longitude = layout.at_cells(of, east) if east else np.zeros(of.size)
            here["east"] = on_unit_sphere(latitude, longitude)[:, :2]
            here["north"] = np.radians(latitude)[:, None]
            degree = spacing(np.nan_to_num(np.hstack(list(here.values()))))
        placed = {dim for name in (north, east) if name for dim in layout.coordinates[name].dims}
        indices = dict(zip(of.dims, np.indices(of.shape).reshape(-1, of.size), strict=True))
        for dim, size in zip(of.dims, of.shape, strict=True):
            if dim in periodic and dim not in placed:
                angle = 2 * math.pi * indices[dim] / size
                ring = np.column_stack([np.cos(angle), np.sin(angle)])
                here[dim] = np.asarray(ring * degree * size / (2 * math.pi))
            elif dim in layout.lattice(of) and dim not in placed:
                here[dim] = degree * indices[dim][:, None].astype(float)
            elif dim not in placed:
                here |= {name: layout.at_cells(of, name)[:, None] for name in layout.planar(of)}
        for name, part in here.items():
            whole = found.setdefault(name, np.zeros((layout.size, part.shape[1])))
            whole[layout.columns(of.name)] = np.nan_to_num(part)
    return list(found.values())


def _likeness(values: Floats) -> Floats:
    """Returns coordinates for stations that have none.

    Stations whose changes are alike lie close together.
    """
    changes = np.nan_to_num(np.diff(values[-500:], axis=0, append=values[-1:]))
    changes /= np.linalg.norm(changes, axis=0) + 1e-300
    _, sizes, patterns = np.linalg.svd(changes, full_matrices=False)
    return np.asarray(patterns[:4].T * sizes[:4])
