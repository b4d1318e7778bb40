"""Cuts labelled arrays down to the point or region that `where` asks for, without reading them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml.io.tables import cf, choosing
from enkfml.io.tables.arrays import Arrays
from enkfml.io.tables.names import match, plain
from enkfml.io.tables.parsed import check_size


def _meant(key: str, arrays: Arrays) -> str:
    if key in arrays.variables:
        return key
    if plain(key) == "time":
        return arrays.time
    for name, variable in arrays.variables.items():
        if plain(key) in cf.SPELLINGS.get(cf.geographic(name, variable) or "", ()):
            return name
        if cf.dims_of(variable) == (key,) and "cf_role" in variable.attrs:
            return name
    return match("where", key, list(dict.fromkeys([*arrays.sizes, *arrays.variables])))


def _nearest(name: str, values: Any, wanted: Any, wraps: bool, is_axis: bool) -> Any:
    if values.dtype.kind == "U":
        return np.where(choosing.within(name, values, wanted), 0, np.inf)
    distance = choosing.distances(name, values, wanted, wraps)
    if is_axis and len(values) > 1 and distance.min() > np.abs(np.diff(values)).max():
        raise ValueError(
            f"where asks for {name!r} at {wanted}, but it runs from {values[0]:g} to {values[-1]:g}"
        )
    return np.nan_to_num(distance, nan=np.inf)


def _as_slice(indices: Any) -> Any:
    contiguous = (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if contiguous else indices


def cut(arrays: Arrays, where: Mapping[str, Any]) -> Arrays:
    """Returns the arrays, cut down to what `where` asks for.

    A value picks the nearest cell and drops its dimensions. A pair keeps the cells between.
    Along the time, a value keeps the records that have it, as in a table.
    """
    variables, sizes = dict(arrays.variables), arrays.sizes
    # For the dimensions of each coordinate: the squared distance to the point, infinite outside.
    costs: dict[tuple[str, ...], Any] = {}
    points: set[tuple[str, ...]] = set()
    eastings: dict[str, Any] = {}
    for key, wanted in where.items():
        name = _meant(key, arrays)
        own = variables.get(name)
        dims = (name,) if own is None else cf.dims_of(own)
        if not dims:
            raise ValueError(f"where cannot choose by {name!r}, which has only one value")
        check_size(1, int(np.prod([sizes[dim] for dim in dims], dtype=float)), "split the file")
        if name == arrays.time:
            times, _, inside = arrays.times()
            inside[inside.nonzero()] = choosing.within(key, times, wanted)
            costs[dims] = costs.get(dims, 0) + np.where(inside, 0, np.inf)
            continue
        values = np.arange(sizes[name]) if own is None else cf.decoded(own).values
        wraps = own is not None and cf.geographic(name, own) == "longitude"
        if (pair := choosing.ends(key, wanted)) or arrays.axis in dims:
            cost = np.where(choosing.within(key, values, wanted, wraps), 0, np.inf)
            if wraps and dims == (name,) and pair and None not in pair:
                eastings[name] = (values - float(pair[0])) % 360 + float(pair[0])
        else:
            cost = _nearest(key, values, wanted, wraps, dims == (name,)) ** 2
            if wraps:  # meridians draw together
                northings = (v for k, v in where.items() if plain(k) in cf.SPELLINGS["latitude"])
                if not choosing.ends(key, north := next(northings, 0)):
                    cost *= np.cos(np.radians(float(north))) ** 2
            points.add(dims)
        costs[dims] = costs.get(dims, 0) + cost

    indexers: dict[str, Any] = {}
    for dims, cost in costs.items():
        if np.isinf(cost).all():
            raise ValueError("where leaves nothing, as no cell meets all of its conditions")
        if dims in points:
            nearest = np.unravel_index(cost.argmin(), cost.shape)
            indexers |= zip(dims, map(int, nearest), strict=True)
            continue
        for dim, found in zip(dims, np.nonzero(np.isfinite(cost)), strict=True):
            found = found if len(dims) == 1 else np.arange(found.min(), found.max() + 1)
            if dim in eastings and (np.diff(found) > 1).any():
                # A region across the seam of the longitudes is joined up, from west to east.
                found = found[np.argsort(eastings[dim][found])]
                axis = variables[dim]
                variables[dim] = type(axis)(axis.dims, eastings[dim], {"units": "degrees_east"})
            indexers[dim] = _as_slice(found)
    return replace(arrays, variables=variables).isel(indexers)
