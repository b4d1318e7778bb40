"""Argument checks. Every message names the argument."""

from __future__ import annotations

import importlib
import math
import numbers
from collections import Counter
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices

MAX_VARIABLES = 2**31 - 1
MAX_MEMBERS = 10_000


def integer(name: str, value: object, least: int, most: int = MAX_VARIABLES) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, not {int(value):,}")
    return int(value)


def number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive(name: str, value: object) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return result


def _plain(array: Floats) -> Floats:
    """Returns the array aligned and with the default byte-order mark, as compiled code needs."""
    if not array.flags.aligned:
        array = array.copy()
    return array if array.dtype.byteorder == "=" else array.view(np.float64)


def floats(name: str, value: Any) -> Floats:
    """Returns a C-ordered float64 array, perhaps the argument itself. Masked entries become NaN."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.flags.c_contiguous:
        return _plain(value)
    if isinstance(value, float) or (type(value) is np.ndarray and value.dtype.kind in "if"):
        return np.array(value, np.float64, order="C")
    try:
        if hasattr(value, "to_numpy") and hasattr(value, "isna"):
            kinds = {dtype.kind for dtype in np.atleast_1d(value.dtypes)}
            value = value.to_numpy(dtype=float, na_value=np.nan) if kinds <= set("iufO") else "text"
        array = np.ma.asarray(value)
        if value is not None and array.dtype.kind in "iufbO":
            filled = np.ma.filled(array.astype(float), np.nan)
            return _plain(np.asarray(filled, np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    found = "None" if value is None else "text" if array.dtype.kind in "US" else array.dtype
    raise TypeError(f"{name} must hold real numbers, not {found}")


def finite(name: str, value: object) -> Floats:
    array = floats(name, value)
    # One pass, with no temporary. Only if the squares overflow does it take a second look.
    flat = array.reshape(-1)
    with np.errstate(all="ignore"):
        plainly_finite = math.isfinite(flat @ flat)
    if not plainly_finite and not np.isfinite(flat).all():
        raise ValueError(f"{name} must be finite, but has NaN or infinite entries")
    return array


def spread_to(name: str, array: Floats, shape: tuple[int, ...]) -> Floats:
    """Returns a read-only view of the array, broadcast to `shape`."""
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}") from None


def deviations(name: str, value: object, size: int) -> Floats:
    """Returns `size` standard deviations, which may be zero, from one number or one for each."""
    array = spread_to(name, finite(name, value), (size,)).copy()
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative")
    return array


def ensemble(name: str, value: object) -> Floats:
    array = finite(name, value)
    if array.ndim != 2:
        raise ValueError(f"{name} must have shape (members, variables), not {array.shape}")
    if len(array) < 2:
        raise ValueError(f"{name} must have at least 2 members, not {len(array)}")
    return array


def choice(name: str, value: object, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def names(name: str, value: object) -> tuple[str, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of names, not {value!r}")
    result = tuple(value)
    if not all(isinstance(item, str) and item for item in result):
        raise TypeError(f"{name} must hold non-empty strings, not {result!r}")
    if len(set(result)) < len(result):
        repeated = next(item for item, count in Counter(result).items() if count > 1)
        raise ValueError(f"{name} has {repeated!r} twice")
    return tuple(map(str, result))


def positions(name: str, value: Any, known: Sequence[str] | None, count: int) -> Indices:
    """Returns distinct positions among `count`, from names, integers, a slice or a mask."""
    index = value if isinstance(value, slice) else np.atleast_1d(value)
    if not isinstance(index, slice):
        if index.dtype.kind in "UO":
            place = {item: k for k, item in enumerate(known or ())}
            if unknown := [str(item) for item in index if item not in place]:
                there = f"the names are {listing(known)}" if known else "there are no names"
                raise ValueError(f"{name} asks for {listing(unknown)}, but {there}")
            index = np.array([place[item] for item in index], int)
        elif not index.size:
            index = index.astype(int)
    try:
        found = np.arange(count, dtype=np.int32)[index]
    except IndexError as error:
        raise ValueError(f"{name} does not pick from {count} columns: {error}") from None
    if found.ndim != 1 or len(np.unique(found)) < len(found):
        raise ValueError(f"{name} must be a list with no repeats")
    return found


def listing(items: Sequence[str], most: int = 12) -> str:
    return ", ".join(map(repr, items[:most])) + (", ..." if len(items) > most else "")


def optional(module: str, extra: str) -> ModuleType:
    """Imports a package that an extra provides."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.split('.')[0]}: install it with pip install 'enkfml[{extra}]'"
        ) from error


def places(name: str, value: object) -> Floats:
    """Returns points that are finite, but for a third coordinate, where NaN means no level."""
    points = floats(name, value)
    levelled = points.shape[-1:] == (3,) and points.ndim == 2 and not np.isinf(points).any()
    finite(name, points[:, :2] if levelled else points)
    return points
