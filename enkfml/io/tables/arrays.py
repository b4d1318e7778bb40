"""The variables of a dataset, sorted by their roles and read one at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.fields import FieldLayout
from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.tables import cf, cf_time, choosing
from enkfml.io.tables.names import match_all, report_reasons
from enkfml.io.tables.parsed import ReadOptions, check_size


@dataclass
class Arrays:
    """A dataset's variables, not yet read."""

    variables: dict[str, Any]
    #: The variables that are coordinates, or describe others.
    describing: set[str]
    time: str
    options: ReadOptions

    @property
    def axis(self) -> str:
        return cf.dims_of(self.variables[self.time])[0]

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: size for v in self.variables.values() for dim, size in v.sizes.items()}

    def isel(self, indexers: Mapping[str, Any]) -> Arrays:
        cut = {name: v.isel(indexers, missing_dims="ignore") for name, v in self.variables.items()}
        return replace(self, variables=cut)

    def times(self) -> tuple[Any, str | None, Any]:
        """Returns the times that are not missing, their unit, and a mask of their records."""
        clock = cf.decoded(variable := self.variables[self.time])
        if not (known := ~clock.isnull().values).any():
            raise ValueError(f"every time in {self.time!r} is missing")
        return *cf_time.read(self.time, variable, clock.values[known], self.options.dayfirst), known

    def varying(self) -> list[str]:
        dims = set(cf.dims_of(self.variables[self.time]))
        along = [name for name, v in self.variables.items() if dims <= set(cf.dims_of(v))]
        return [name for name in along if name != self.time]

    def series(self) -> list[str]:
        """Returns the variables that depend on time alone."""
        return [name for name in self.varying() if len(cf.dims_of(self.variables[name])) == 1]

    def asked_for(self, argument: str) -> list[str]:
        given = getattr(self.options, argument)
        given = None if argument == "std" and not isinstance(given, str) else given
        return match_all(argument, given, self.varying())

    def data(self) -> list[str]:
        """Returns the variables that hold measurements, and warns of others that vary in time."""
        taken = {*self.describing, *self.asked_for("std"), *self.asked_for("inputs")}
        measured, reasons = [], {}
        for name in (name for name in self.varying() if name not in taken):
            variable = self.variables[name]
            if cf_time.is_timelike(name, variable):
                reasons[name] = "another form of the time"
            elif cf.is_flag(variable):
                reasons[name] = f"a flag; to keep it, give {option('columns')}"
            elif variable.dtype.kind not in "iufb":
                reasons[name] = "no numbers there"
            else:
                measured.append(name)
        report_reasons(reasons)
        if not measured:
            raise ValueError(f"it has no variable of numbers along {self.axis!r}")
        return measured

    def check_size(self, names: Sequence[str]) -> None:
        count = self.sizes[self.axis]
        values = sum(self.variables[name].size for name in (*names, *self.asked_for("inputs")))
        if not values:
            raise ValueError(f"it has no values of {_checks.listing(names)}")
        check_size(count, values // count, f"choose with {option('columns')} or {option('where')}")

    def table(self, name: str, like: str | None = None) -> Floats:
        """Returns a variable as `(times, cells)`, broadcast to the cells of `like` if given."""
        shape = self.variables[like or name]
        dims = [self.axis, *(dim for dim in shape.dims if dim != self.axis)]
        variable = cf.decoded(self.variables[name])
        if not set(variable.dims) <= set(dims):
            raise ValueError(f"{name!r} has dimensions that {like!r} lacks")
        values = variable.set_dims({dim: shape.sizes[dim] for dim in dims}).values
        if values.dtype.kind not in "iufb":
            raise ValueError(f"{name!r} holds no numbers")
        return np.array(values, float, order="C").reshape(len(values), math.prod(values.shape[1:]))

    def measured(self, name: str) -> Floats:
        """Returns `table(name)` with NaN where a value is flagged or its place is missing."""
        values, variable = self.table(name), self.variables[name]
        for other in cf.ancillaries(self.variables, name):
            if cf.is_flag(flag := self.variables[other]) and self.options.missing is None:
                bad = cf.unusable(flag, self.table(other, name)) & ~np.isnan(values)
                if bad.any():
                    warn(
                        f"{bad.sum():,} values of {name!r} are flagged as unusable by {other!r}, "
                        f"and were read as missing; give {option('missing', [])} to keep them"
                    )
                    values[bad] = np.nan
        for other in cf.linked(variable, "coordinates"):
            place = self.variables.get(other)
            if place is None or not cf.geographic(other, place):
                continue
            if set(place.dims) <= set(variable.dims) and cf.decoded(place).isnull().any():
                values[np.isnan(self.table(other, name))] = np.nan
        return values

    def layout(self, names: Sequence[str]) -> FieldLayout:
        xarray, arrays = _checks.optional("xarray", "io"), []
        for name in names:
            variable = self.variables[name]
            space = set(variable.dims) - {self.axis}
            places = {}
            for other, along in self.variables.items():
                dims = cf.dims_of(along)
                is_place = other in self.describing or cf.geographic(other, along)
                is_label = len(dims) == 1 and along.dtype.kind in "SUO"
                if dims and set(dims) <= space and (is_place or is_label):
                    places[other] = cf.decoded(along)
            for dim in space - set(places):
                if (labels := station_names(places, dim)) is not None:
                    places[dim] = labels
            clock = self.variables[self.time]
            places[self.axis] = (self.axis, np.arange(self.sizes[self.axis]), clock.attrs)
            blank = np.broadcast_to(np.nan, variable.shape)
            arrays.append(xarray.DataArray(blank, places, variable.dims, name, variable.attrs))
        return replace(FieldLayout.from_arrays(arrays, self.axis), time_name=self.time)


def station_names(places: dict[str, Any], dim: str) -> Any:
    """Returns the names of the stations along a dimension, or None unless they are distinct."""
    along = [v for v in places.values() if v.dims == (dim,)]
    ranked = [v for v in along if "cf_role" in v.attrs] + [v for v in along if v.dtype.kind == "U"]
    for variable in ranked:
        names = [choosing.label(name) for name in variable.values.tolist()]
        if all(names) and len(set(names)) == len(names):
            return type(variable)((dim,), np.array(names))
    return None
