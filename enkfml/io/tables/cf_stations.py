"""Reads stations that each have times of their own (chapter 9 of the CF conventions)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.data.wording import option
from enkfml.io.tables import cf
from enkfml.io.tables.arrays import Arrays
from enkfml.io.tables.long import spread_out
from enkfml.io.tables.parsed import check_size


def _owners(variables: Mapping[str, Any], time: Any) -> tuple[str, Any] | None:
    """Returns the stations' dimension and each sample's station, which is NaN for unused space.

    It returns None if the samples are neither ragged nor padded.
    """
    dims = cf.dims_of(time)
    for name, variable in variables.items():
        if dims == (variable.attrs.get("sample_dimension"),):
            counts = np.nan_to_num(cf.decoded(variable).values).astype(np.int64)
            if counts.min(initial=0) < 0 or counts.sum() > time.size:
                raise ValueError(f"the counts in {name!r} do not fit its {time.size:,} samples")
            owners = np.full(time.size, np.nan)
            owners[: counts.sum()] = np.repeat(np.arange(len(counts)), counts)
            return variable.dims[0], owners
        if "instance_dimension" in variable.attrs and variable.dims == dims:
            return variable.attrs["instance_dimension"], cf.decoded(variable).values.astype(float)
    if len(dims) != 2:
        return None
    alone = {cf.dims_of(v) for name, v in variables.items() if v.dims != (name,)}
    station = next((dim for dim in dims if (dim,) in alone), dims[0])
    return station, np.indices(time.shape)[dims.index(station)].ravel().astype(float)


def on_shared_times(arrays: Arrays, names: Sequence[str]) -> dict[str, Any]:
    """Returns the variables, with the samples of the named ones as `(time, station)` arrays.

    They stay as they are if the samples are neither ragged nor padded.
    """
    variables, sizes, time = arrays.variables, arrays.sizes, arrays.time
    clock = variables[time]
    check_size(clock.size, 1, "split the file")
    if (found := _owners(variables, clock)) is None:
        return variables
    xarray, (station, owners) = _checks.optional("xarray", "io"), found
    if station not in sizes or np.nanmax(owners, initial=0) >= sizes[station]:
        raise ValueError(f"its samples belong to stations that the dimension {station!r} lacks")
    check_size(clock.size, len(names), f"choose with {option('columns')}")
    along = [name for name in names if set(variables[name].dims) == set(clock.dims)]
    loaded = {name: cf.decoded(variables[name]).transpose(*clock.dims) for name in (time, *along)}
    when = loaded.pop(time)
    used = ~when.isnull().values.ravel() & (owners >= 0)
    if not loaded or not used.any():
        raise ValueError(f"it has no values at the times in {time!r}")
    cells = {name: variable.values.ravel()[used] for name, variable in loaded.items()}
    owners = owners[used].astype(int)
    times, tables = spread_out(when.values.ravel()[used], owners, sizes[station], cells)
    sample_dims = set(clock.dims) - {station}
    result = {name: v for name, v in variables.items() if not sample_dims & set(v.dims)}
    result[time] = xarray.Variable((time,), times, when.attrs)
    for name, table in tables.items():
        kept = {k: v for k, v in loaded[name].attrs.items() if not k.startswith("valid_")}
        result[name] = xarray.Variable((time, station), table, kept)
    return result
