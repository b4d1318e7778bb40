"""Reads observations from xarray objects, loading only the values that are asked for."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.tables import cf, cf_stations, cf_time, choosing, numbers, regions
from enkfml.io.tables.arrays import Arrays, station_names
from enkfml.io.tables.frames import from_frame
from enkfml.io.tables.long import LongColumns
from enkfml.io.tables.names import as_list, match, match_all, report_left_out
from enkfml.io.tables.parsed import Parsed, ReadOptions, check_size


def _series(arrays: Arrays, names: list[str], times: Any, known: Any) -> list[Parsed]:
    """Reads variables that depend only on time, as the columns of a table."""
    options, variables, flat = arrays.options, arrays.variables, arrays.series()
    long = LongColumns.of(flat, options)
    keys = [long.value, *long.keys] if long else []
    keys += match_all("group", options.group or None, flat)
    columns = {name: cf.decoded(variables[name]).values[known] for name in keys}
    for name in (*names, *arrays.asked_for("inputs"), *arrays.asked_for("std")):
        if name not in flat:
            raise ValueError(f"{name!r} is a field, while the variables to read are not")
        columns.setdefault(name, arrays.measured(name)[known, 0])
    for name in names:
        if options.std is None and (error := cf.standard_error(variables, name)):
            columns[f"{name}_std"] = arrays.table(error, name)[known, 0]
    # pandas cannot hold the dates of other calendars, so their ranks stand in.
    dates, ranks = np.unique(times, return_inverse=True) if times.dtype == object else (None, times)
    frame = pd.DataFrame({arrays.time: ranks, **columns})
    frame.attrs["units"] = {n: str(variables[n].attrs.get("units", "")) for n in flat}
    parts = from_frame(frame, replace(options, time=arrays.time, where=None))
    for part in parts if dates is not None else ():
        part.times, part.time_unit = np.asarray(dates)[part.times.astype(int)], options.time_unit
    return parts


def _fields(arrays: Arrays, names: list[str], times: Any, known: Any) -> Parsed:
    options = arrays.options

    def read(name: str) -> Floats:
        values: Floats = arrays.measured(name)[known]
        if np.isinf(values).any():
            raise ValueError(f"{name!r} has an infinite value")
        if options.missing is None:
            numbers.drop_fill_values(values, name)
        else:
            markers = np.array(numbers.numeric_ones(as_list(options.missing)))
            values[np.isin(values, [*markers, *markers.astype(np.float32)])] = np.nan
        return values

    def joined(blocks: list[Floats]) -> Floats:
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    values, std = joined(list(map(read, names))), options.std
    errors = arrays.asked_for("std") * len(names)
    if std is None:
        errors = [e for name in names if (e := cf.standard_error(arrays.variables, name))]
    if len(errors) < len(names):
        report_left_out(errors, f"not every variable has errors; give {option('std')}")
    else:
        std = joined([arrays.table(e, name)[known] for name, e in zip(names, errors, strict=True)])
        if options.std is None and not (std[~np.isnan(values)] > 0).all():
            report_left_out(errors, "it does not give every value an error above 0")
            std = None
    drivers = dict(zip(options.input_kinds, arrays.asked_for("inputs"), strict=True))
    inputs = {key: read(name) for key, name in drivers.items()}
    layout = arrays.layout(names)
    own = {name: name for name in names} | drivers
    units = {key: arrays.variables[name].attrs.get("units") for key, name in own.items()}
    return Parsed(
        times=times,
        values=values,
        names=layout.column_names(),
        std=std,
        inputs={key: one[:, 0] if one.shape[1] == 1 else one for key, one in inputs.items()},
        locations=layout.locations(),
        layout=layout,
        units={name: str(unit) for name, unit in units.items() if unit},
    ).in_order()


def _read(arrays: Arrays, names: list[str]) -> list[Parsed]:
    options = arrays.options
    arrays.check_size(names)
    times, unit, known = arrays.times()
    if known.all():
        known = slice(None)  # which copies nothing
    else:
        warn(f"left out {np.count_nonzero(~known):,} records whose {arrays.time!r} is missing")
    if all(arrays.variables[name].ndim == 1 for name in names):
        parts = _series(arrays, names, times, known)
    elif options.group:
        raise ValueError(f"group must name a dimension of {_checks.listing(names)}")
    else:
        parts = [_fields(arrays, names, times, known)]
    for part in parts:
        part.time_unit = options.time_unit or unit or part.time_unit
    return parts


def _by_dimension(arrays: Arrays, names: list[str], dim: str) -> list[Parsed]:
    """Reads a series for each member, run or station along a dimension."""
    arrays.check_size(names)
    along = {n: cf.decoded(v) for n, v in arrays.variables.items() if cf.dims_of(v) == (dim,)}
    labels = along[dim] if dim in along else station_names(along, dim)
    parts, pooled = [], replace(arrays, options=replace(arrays.options, group=False))
    for k in range(arrays.sizes[dim]):
        (part,) = _read(pooled.isel({dim: k}), names)
        part.label = choosing.label(k if labels is None else labels.values[k])
        part.constants = {n: float(v[k]) for n, v in along.items() if v.dtype.kind in "iuf"}
        parts.append(part)
    return parts


def from_xarray(data: Any, options: ReadOptions) -> list[Parsed]:
    """Reads a Dataset or DataArray as one series, or as one for each group."""
    if not hasattr(data, "dims") or not hasattr(data, "coords"):
        raise TypeError(f"data must be an xarray Dataset or DataArray, not {type(data).__name__}")
    xarray = _checks.optional("xarray", "io")
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "x")
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    describing = cf.describing(variables) | set(map(str, dataset.coords))
    sizes = {str(dim): size for dim, size in dataset.sizes.items()}
    numbered = options.time is False and len(sizes) == 1
    time = "row number" if numbered else cf_time.find(variables, sizes, options.time)
    if time not in variables:
        dim = next(iter(sizes)) if numbered else time
        check_size(sizes[dim], 1, "split the file")
        variables[time] = xarray.Variable((dim,), np.arange(sizes[dim], dtype=float))
    arrays = Arrays(variables, describing, time, options)

    long = LongColumns.of(arrays.series(), options)
    if long and all(variables[name].ndim == 1 for name in arrays.varying()):
        names = [long.value]
    else:
        arrays.describing |= set(arrays.series()) & set(as_list(options.group))
        names = arrays.asked_for("columns") or arrays.data()
    needed = [*names, *arrays.asked_for("inputs"), *arrays.asked_for("std")]
    needed += [other for name in needed for other in cf.ancillaries(variables, name)]
    arrays.variables = cf_stations.on_shared_times(arrays, needed)
    if options.where:
        arrays = regions.cut(arrays, options.where)
    space = [dim for dim in arrays.variables[names[0]].dims if dim != arrays.axis]
    if options.group and space:
        if len(as_list(options.group)) > 1:
            raise ValueError(f"group must name one dimension of a field, not {options.group}")
        return _by_dimension(arrays, names, match("group", as_list(options.group)[0], space))
    parts = _read(arrays, names)
    for part in parts:
        part.numbered = numbered
    return parts
