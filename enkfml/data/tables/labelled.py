"""Observations from xarray objects."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.data.observations import Observations
from enkfml.data.tables import numbers
from enkfml.data.tables.frames import as_list, assemble, from_frame, match
from enkfml.data.tables.times import names_time, unit_of


def _time_coordinate(dataset: Any, time: Any) -> Any:
    names = [str(name) for name in (*dataset.dims, *dataset.variables)]
    names = [name for name in dict.fromkeys(names) if dataset[name].ndim == 1]
    if time:
        return dataset[match("time", time, names)]
    found = [name for name in names if names_time(name) or dataset[name].dtype.kind == "M"]
    if not found:
        raise ValueError(
            f"none of {_checks.listing(names)} is plainly the time; name it with time="
        )
    return dataset[found[0]]


def _unit(coordinate: Any) -> str | None:
    stated = str(coordinate.attrs.get("units", "")).split(" since ")[0]
    return unit_of(f"({stated})" if stated else coordinate.name)


def from_xarray(
    data: Any,
    std: Any = None,
    time: Any = None,
    columns: Sequence[str] | None = None,
    **options: Any,
) -> Observations:
    if not hasattr(data, "dims"):
        raise TypeError(f"data must be an xarray Dataset or DataArray, not {type(data).__name__}")
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "x")
    dataset = dataset.drop_vars(
        [n for n in dataset.data_vars if str(n).endswith(("_bnds", "_bounds"))]
    )
    if time is False and len(dataset.dims) == 1:
        return from_frame(
            dataset.to_dataframe().reset_index(drop=True), std, time, columns, **options
        )
    coordinate = _time_coordinate(dataset, time)
    axis, times = coordinate.dims[0], coordinate.to_numpy()
    if times.dtype.kind not in "Mm":
        options["time_unit"] = options.get("time_unit") or _unit(coordinate)
    varying = [str(name) for name, array in dataset.data_vars.items() if axis in array.dims]
    fields = (
        [match("columns", name, varying) for name in as_list(columns)]
        if (any(dataset[name].ndim > 1 for name in varying))
        else []
    )
    if all(dataset[name].ndim == 1 for name in fields or varying):
        flat = [name for name, array in dataset.variables.items() if array.dims == (axis,)]
        frame = dataset[flat].reset_coords().to_dataframe()
        frame = frame.reset_index(drop=axis != coordinate.name)
        return from_frame(frame, std, coordinate.name, columns, **options)

    error = match("std", std, varying) if isinstance(std, str) else None
    fields = fields or [name for name in varying if name not in (error, coordinate.name)]
    arrays = [dataset[name].transpose(axis, ...) for name in fields]
    names, places = [], []
    for array in arrays:
        points = list(
            itertools.product(*(array[dim].to_numpy().tolist() for dim in array.dims[1:]))
        )
        labelled = len(arrays) == 1 and array.ndim == 2 and isinstance(points[0][0], str)
        names += [p[0] if labelled else f"{array.name}[{','.join(map(str, p))}]" for p in points]
        places += points

    def flat_table(array: Any) -> Any:
        return _checks.floats(str(array.name), array.to_numpy()).reshape(len(times), -1)

    blocks = [flat_table(array).copy() for array in arrays]
    missing = options.get("missing")
    for block, name in zip(blocks, fields, strict=True):
        if missing is None:
            numbers.drop_fill_values(block, name)
        else:
            block[np.isin(block, missing)] = np.nan
    if error:
        alike = (dataset[error].broadcast_like(array).transpose(*array.dims) for array in arrays)
        std = np.hstack([flat_table(array) for array in alike])
    if times.dtype.kind == "m":
        times, options["time_unit"] = times / np.timedelta64(1, "s"), "second"
    located = len(arrays) == 1 and not any(isinstance(part, str) for part in places[0])
    rest = {"locations": places if located else None, "time_unit": options.get("time_unit")}
    return assemble(times, np.hstack(blocks), std, names, False, **rest)
