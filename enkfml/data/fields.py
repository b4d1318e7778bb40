"""Where the columns of a record of fields came from, so that results can go back there."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats

if TYPE_CHECKING:
    import xarray as xr

#: Attributes that describe how a file stored its values, or name variables that are not kept.
_STALE = frozenset(
    {"_FillValue", "missing_value", "scale_factor", "add_offset", "valid_range", "valid_min"}
    | {"valid_max", "actual_range", "bounds", "climatology", "ancillary_variables", "coordinates"}
    | {"grid_mapping", "cell_measures", "formula_terms", "_Unsigned", "_Encoding"}
)
#: The units of section 4 of the CF conventions, and the names that files without units use.
_GEOGRAPHIC = {
    "latitude": (r"degrees?_?n(orth)?", r"(.*_|x|st|stn)?lat(itude)?s?(_.*|\d)?"),
    "longitude": (r"degrees?_?e(ast)?", r"(.*_|x|st|stn)?lon(g|gitude)?s?(_.*|\d)?"),
}
_PLANAR = r"[xyz]|easting|northing"
#: Dimensions with these names list things in no order.
_LISTS = r"station|site|stn|location|gauge|sensor|buoy|member|^n?(cell|node|point)s?$|^id$"


def _plain_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    kept = {str(k): np.asarray(v) for k, v in attributes.items() if k not in _STALE}
    return {name: value.tolist() for name, value in kept.items() if value.dtype.kind in "Uiuf"}


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Numbers or labels along some of the dimensions."""

    dims: tuple[str, ...]
    values: np.ndarray[Any, Any]
    attributes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, array: xr.DataArray) -> Coordinate:
        """Returns an array's coordinate, with any bytes or objects as text."""
        values = array.to_numpy()
        if values.dtype.kind in "SO":
            values = np.char.decode(values) if values.dtype.kind == "S" else values.astype(str)
        return cls(tuple(map(str, array.dims)), values, _plain_attributes(array.attrs))

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind in "iuf"


@dataclass(frozen=True)
class Field:
    """One variable. `dims` and `shape` leave out time, which stood at `time_axis`."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: dict[str, Any] = field(default_factory=dict)
    time_axis: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def extents(self) -> dict[str, int]:
        """The size of each dimension that is longer than 1."""
        return {dim: size for dim, size in zip(self.dims, self.shape, strict=True) if size > 1}


@dataclass(frozen=True, eq=False)
class FieldLayout:
    """A column for every cell of every field: field by field, and in C order within one."""

    fields: tuple[Field, ...]
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    time_name: str = "time"
    time_attributes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_arrays(cls, arrays: Sequence[xr.DataArray], time: str) -> FieldLayout:
        """Returns the layout of named arrays that share the dimension `time`.

        Their values are not read.
        """
        fields, coordinates = [], {}
        for array in arrays:
            dims = tuple(str(dim) for dim in array.dims if dim != time)
            shape = tuple(array.sizes[dim] for dim in dims)
            attributes = _plain_attributes(array.attrs)
            fields.append(Field(str(array.name), dims, shape, attributes, array.dims.index(time)))
            for name, along in array.coords.items():
                if time not in along.dims:
                    coordinates[str(name)] = Coordinate.of(along)
        stated = _plain_attributes(arrays[0][time].attrs)
        return cls(tuple(fields), coordinates, str(time), stated)

    @classmethod
    def of_columns(cls, count: int, locations: Floats | None = None) -> FieldLayout:
        """Returns one field of stations, for a record that did not come from labelled arrays."""
        places = np.empty((0, count)) if locations is None else locations.reshape(count, -1).T
        coordinates = {
            name: Coordinate(("station",), along)
            for name, along in zip("xyz", places, strict=False)
        }
        return cls((Field("u", ("station",), (count,)),), coordinates)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> FieldLayout:
        """Undoes `to_plain`."""
        fields = tuple(
            Field(f["name"], tuple(f["dims"]), tuple(f["shape"]), f["attributes"], f["time_axis"])
            for f in plain["fields"]
        )
        coordinates = {
            name: Coordinate(tuple(c["dims"]), np.array(c["values"], c["dtype"]), c["attributes"])
            for name, c in plain["coordinates"].items()
        }
        return cls(fields, coordinates, plain["time_name"], plain["time_attributes"])

    def to_plain(self) -> dict[str, Any]:
        """Returns the layout as dictionaries, sequences, text and numbers, which JSON can hold."""
        plain = asdict(self)
        for along in plain["coordinates"].values():
            values = along["values"]
            stored = values.astype(np.int64) if values.dtype.kind in "Mm" else values
            along.update(values=stored.tolist(), dtype=values.dtype.str)
        return plain

    def __repr__(self) -> str:
        shown = (f"{f.name}({', '.join(f.dims)})" for f in self.fields)
        return f"<FieldLayout of {_checks.listing(list(shown), 6)}, {self.size:,} cells>"

    @property
    def size(self) -> int:
        return sum(f.size for f in self.fields)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f.name for f in self.fields)

    def columns(self, name: str) -> slice:
        """Returns the columns of one field."""
        position = self.names.index(_checks.choice("the field", name, list(self.names)))
        first = sum(f.size for f in self.fields[:position])
        return slice(first, first + self.fields[position].size)

    def axis(self, of: Field, dim: str) -> np.ndarray[Any, Any]:
        """Returns the coordinate of a dimension, or its indices if it has none."""
        along = self.coordinates.get(dim)
        own = along is not None and along.dims == (dim,)
        return along.values if along and own else np.arange(of.shape[of.dims.index(dim)])

    def column_names(self) -> list[str]:
        """Returns a name for each column, such as `sst[-5.0,0.0]`.

        The stations of a lone field go by their own labels.
        """
        names = []
        for of in self.fields:
            axes = [self.axis(of, dim) for dim in of.dims]
            if len(self.fields) == len(axes) == 1 and axes[0].dtype.kind == "U":
                return [str(label) for label in axes[0]]
            cells = itertools.product(*([str(at) for at in axis.tolist()] for axis in axes))
            names += [f"{of.name}[{','.join(cell)}]" if cell else of.name for cell in cells]
        return names

    def at_cells(self, of: Field, name: str) -> Floats:
        """Returns a numeric coordinate's value at each cell of a field."""
        along = self.coordinates[name]
        ordered = along.values.transpose([along.dims.index(d) for d in of.dims if d in along.dims])
        others = [axis for axis, dim in enumerate(of.dims) if dim not in along.dims]
        return np.broadcast_to(np.expand_dims(ordered, others), of.shape).astype(float).ravel()

    def geographic(self, of: Field, kind: str) -> str | None:
        """Returns the name of a field's "latitude" or "longitude" coordinate, or None."""
        units, spelling = _GEOGRAPHIC[kind]
        stated, guessed = [], []
        for name, along in self.coordinates.items():
            if along.numeric and set(along.dims) <= set(of.dims):
                unit = str(along.attributes.get("units", "")).lower()
                if re.fullmatch(units, unit) or along.attributes.get("standard_name") == kind:
                    stated.append(name)
                elif re.fullmatch(spelling, name.lower()) and (not unit or unit.startswith("deg")):
                    guessed.append(name)
        return next(iter(stated + guessed), None)

    def planar(self, of: Field) -> list[str]:
        """Returns the names of the coordinates, such as x and y, that place stations on a plane."""
        return [
            name
            for name, along in self.coordinates.items()
            if along.numeric
            and len(along.dims) == 1
            and along.dims[0] in set(of.dims) - {name}
            and re.fullmatch(_PLANAR, name.lower())
        ]

    def lattice(self, of: Field) -> tuple[str, ...]:
        """Returns the dimensions along which cells follow each other in space, unlike stations."""
        placing = [self.geographic(of, kind) for kind in _GEOGRAPHIC] + self.planar(of)
        placed = [self.coordinates[name].dims for name in placing if name]
        return tuple(
            dim
            for dim in of.extents
            if self.axis(of, dim).dtype.kind in "iuf"
            and placed.count((dim,)) < 2
            and not re.search(_LISTS, dim.lower())
        )

    def locations(self) -> Floats | None:
        """Returns each column's coordinates, or its station's latitude and longitude.

        The result is None unless all the fields have the same numeric dimensions, three at most.
        """
        if len({of.dims for of in self.fields}) > 1:
            return None
        of = self.fields[0]
        north, east = self.geographic(of, "latitude"), self.geographic(of, "longitude")
        if north and east and self.coordinates[north].dims == self.coordinates[east].dims:
            places = np.column_stack([self.at_cells(of, north), self.at_cells(of, east)])
        else:
            axes = [self.axis(of, dim) for dim in of.dims]
            if not 1 <= len(axes) <= 3 or any(axis.dtype.kind not in "iuf" for axis in axes):
                return None
            places = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(of.size, -1)
        usable = np.isfinite(places).all()
        return np.tile(places.astype(float), (len(self.fields), 1)) if usable else None

    def to_xarray(self, values: ArrayLike, times: ArrayLike, suffix: str = "") -> xr.Dataset:
        """Returns `(times, columns)` values as a Dataset.

        Each field has its original dimensions, and its original name plus the suffix.
        """
        xarray = _checks.optional("xarray", "io")
        table, when = np.asarray(values), np.asarray(times)
        if table.shape != (len(when), self.size):
            raise ValueError(f"values must have shape {(len(when), self.size)}, not {table.shape}")
        variables = {}
        for of in self.fields:
            block = table[:, self.columns(of.name)].reshape(len(when), *of.shape)
            dims = (*of.dims[: of.time_axis], self.time_name, *of.dims[of.time_axis :])
            variables[of.name + suffix] = (dims, np.moveaxis(block, 0, of.time_axis), of.attributes)
        coordinates = {
            name: (c.dims, c.values, c.attributes) for name, c in self.coordinates.items()
        }
        # xarray chooses the units of dates when it writes them, and refuses any that are stated.
        encoded = () if when.dtype.kind in "iuf" else ("units", "calendar")
        stated = {k: v for k, v in self.time_attributes.items() if k not in encoded}
        coordinates[self.time_name] = ((self.time_name,), when, stated)
        dataset: xr.Dataset = xarray.Dataset(variables, coordinates, {"Conventions": "CF-1.8"})
        return dataset
