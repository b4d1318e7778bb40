"""Applies the CF conventions: what a variable is, and which of its values are valid.

xarray unpacks values and applies `_FillValue` and `missing_value`; the rest is here. Numbers in
brackets are sections of the conventions. A variable may be as stored, or decoded by xarray.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Mask
from enkfml.errors import warn
from enkfml.io.tables.names import plain

#: Attributes that name variables which describe others, and are not data themselves.
LINKS = (
    *("coordinates", "bounds", "climatology", "ancillary_variables"),
    *("grid_mapping", "cell_measures", "formula_terms"),
)
#: What the netCDF library leaves where nothing was written. Bytes have none that counts.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
#: The conventions leave the meanings of flags free. These words say that a value is unusable.
UNUSABLE = re.compile(
    r"(?<!not_)(?<!no_)(?<![a-z])(bad|fail(ed|ure)?|invalid|missing|rejected|erroneous|nonfunctional)(?![a-z])"
)
SPELLINGS = {
    "latitude": ("lat", "latitude", "nav lat"),
    "longitude": ("lon", "longitude", "nav lon"),
}


def stated(variable: Any, attribute: str, default: Any = None) -> Any:
    """Returns an attribute, whether xarray has put it in `attrs` or in `encoding`."""
    return variable.attrs.get(attribute, variable.encoding.get(attribute, default))


def linked(variable: Any, attribute: str) -> list[str]:
    words = str(stated(variable, attribute) or "").split()
    # In these two, a word with a colon is a role and not a variable.
    roles = attribute in ("cell_measures", "formula_terms")
    return [word.rstrip(":") for word in words if not (roles and word.endswith(":"))]


def is_characters(variable: Any) -> bool:
    joined = "char_dim_name" in variable.encoding
    return bool(variable.dtype == "S1" and variable.ndim and not joined)


def dims_of(variable: Any) -> tuple[str, ...]:
    """Returns the dimensions, without the one along which characters make up a name (2.2)."""
    return tuple(variable.dims[:-1] if is_characters(variable) else variable.dims)


def is_flag(variable: Any) -> bool:
    named = str(variable.attrs.get("standard_name", "")).endswith(("status_flag", "quality_flag"))
    return named or "flag_meanings" in variable.attrs


def geographic(name: str, variable: Any) -> str | None:
    """Returns "latitude" or "longitude" if the variable is one, or None (4.1 and 4.2)."""
    units = str(variable.attrs.get("units", "")).lower().replace("_", "")
    for kind, way in (("latitude", "n(orth)?"), ("longitude", "e(ast)?")):
        named = variable.attrs.get("standard_name") == kind or plain(name) in SPELLINGS[kind]
        if named or re.fullmatch(f"degrees?{way}", units):
            return kind
    return None


def ancillaries(variables: Mapping[str, Any], name: str) -> list[str]:
    return [other for other in linked(variables[name], "ancillary_variables") if other in variables]


def standard_error(variables: Mapping[str, Any], name: str) -> str | None:
    """Returns the ancillary variable that holds this one's error (3.4, appendix C)."""
    for other in ancillaries(variables, name):
        if linked(variables[other], "standard_name")[1:] == ["standard_error"]:
            return other
    return None


def describing(variables: Mapping[str, Any]) -> set[str]:
    """Returns the names of the variables that only describe others."""
    found = set()
    for name, variable in variables.items():
        found |= {other for link in LINKS for other in linked(variable, link)}
        roles = {"cf_role", "sample_dimension", "instance_dimension", "compress"}
        if name.endswith(("_bnds", "_bounds")) or roles & set(variable.attrs):
            found.add(name)
    return found


def _valid_range(variable: Any, stored: np.dtype[Any]) -> tuple[Any, Any]:
    ends = variable.attrs.get("valid_range")
    if np.size(ends) != 2 or np.asarray(ends).dtype.kind not in "iuf":
        ends = [variable.attrs.get("valid_min"), variable.attrs.get("valid_max")]
    unsigned = str(stated(variable, "_Unsigned")).lower() == "true"

    def number(end: Any) -> Any:
        end = np.asarray(end).reshape(-1)
        if end.size != 1 or end.dtype.kind not in "iuf":
            return None
        if unsigned and end.dtype.kind == "i" and end[0] < 0:
            return end.astype(f"u{stored.itemsize}")[0]
        # A bound given as a double must not cut off the float32 nearest to it.
        with np.errstate(over="ignore"):
            return end.astype(stored)[0] if stored.kind == "f" else end[0]

    low, high = number(ends[0]), number(ends[1])
    return (None, None) if low is not None and high is not None and low > high else (low, high)


def _invalid(variable: Any, values: Any) -> Mask:
    """Returns where values are outside the valid range, or were never written (2.5.1).

    Both are judged on the packed values.
    """
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    scale = float(np.ravel(variable.encoding.get("scale_factor", 1))[0])
    offset = float(np.ravel(variable.encoding.get("add_offset", 0))[0])
    packed = values
    if (scale, offset) != (1, 0):
        packed = (values.astype(float) - offset) / scale
        packed = np.rint(packed) if stored.kind in "iu" else packed
    outside = np.zeros(values.shape, bool)
    for end, beyond in zip(_valid_range(variable, stored), (np.less, np.greater), strict=True):
        if end is not None:
            # Some reanalyses state the range unpacked, which its type gives away.
            unpacked = stored.kind in "iu" and end.dtype.kind == "f"
            outside |= beyond(values if unpacked else packed, end)
    unwritten = np.False_
    if stated(variable, "_FillValue") is None and stored.str[1:] in DEFAULT_FILLS:
        unwritten = packed == np.array(DEFAULT_FILLS[stored.str[1:]], stored)
    if count := np.count_nonzero(outside & ~unwritten):
        warn(f"{count:,} values outside their variable's valid range were read as missing")
    return np.asarray(outside | unwritten)


def decoded(variable: Any) -> Any:
    """Loads a variable, with text as str, and numbers unpacked and NaN where missing."""
    xarray = _checks.optional("xarray", "io")
    if is_characters(variable) or variable.dtype.kind in "SUO":
        return xarray.Variable(dims_of(variable), _text(variable), variable.attrs)
    if variable.dtype.kind not in "iuf":
        return variable.to_base_variable().compute()
    variable = variable.to_base_variable().copy(deep=False)
    ends = _valid_range(variable, variable.dtype)
    if variable.dtype.kind == "i" and ends[1] is not None and ends[1].dtype.kind in "iu":
        # A range that the signed type cannot hold marks the values as unsigned (2.2).
        largest = np.iinfo(variable.dtype).max
        if largest < int(ends[1]) <= 2 * largest + 1 and (ends[0] or 0) >= 0:
            variable.attrs["_Unsigned"] = "true"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        off = dict.fromkeys(("decode_times", "decode_timedelta", "decode_coords"), False)
        result = xarray.decode_cf(xarray.Dataset({"": variable}), **off).variables[""].compute()
    if (invalid := _invalid(result, result.values)).any():
        result = result.copy(data=np.where(invalid, np.nan, result.values))
    return result


def _text(variable: Any) -> Any:
    values = np.asarray(variable.values)
    if is_characters(variable):
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    if not values.size or not isinstance(values.flat[0], str | bytes):
        return values
    code = str(stated(variable, "_Encoding", "utf-8"))
    words = [w.decode(code, "replace") if isinstance(w, bytes) else str(w) for w in values.flat]
    return np.array([word.split("\0")[0].strip() for word in words]).reshape(values.shape)


def unusable(flag: Any, values: Floats) -> Mask:
    """Returns where a flag's values have a meaning such as "bad" or "fail" (3.5)."""
    meanings = str(flag.attrs.get("flag_meanings", "")).lower().split()
    codes, masks = (np.ravel(flag.attrs.get(name, [])) for name in ("flag_values", "flag_masks"))
    found, bits = np.zeros(values.shape, bool), np.nan_to_num(values).astype(np.int64)
    if any(p.size not in (0, len(meanings)) or p.dtype.kind not in "iuf" for p in (codes, masks)):
        return found
    for k in (k for k, meaning in enumerate(meanings) if UNUSABLE.search(meaning)):
        part = bits & int(masks[k]) if masks.size else bits
        found |= part == codes[k] if codes.size else (part != 0) & bool(masks.size)
    return found & ~np.isnan(values)
