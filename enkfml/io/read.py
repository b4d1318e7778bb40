"""Reads observations from a file."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml.data import archive
from enkfml.data.observations import Observations

NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
#: The most that a compressed file may hold.
MOST_BYTES = 8 * 2**30


def read_observations(
    path: str | PathLike[str],
    std: ArrayLike | str | Mapping[str, float] | None = None,
    time: str | Sequence[str] | bool | None = None,
    columns: Sequence[str] | None = None,
    *,
    value: str | None = None,
    variable: str | None = None,
    location: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: Sequence[float | str] | float | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Observations:
    """Reads a text table, or an xlsx, NetCDF or npz file. The contents tell which it is.

    A table is wide, with a column per variable, or long, with a row per value. Whatever is left
    out is detected; where the file is ambiguous, the error names the option that settles it.

    Args:
        std: The observation error: one number, one per variable as a list or dict, or the name
            of a column. By default a column such as "std" or "x_std", or else unknown.
        time: The time column, or several that make up a date, or False to number the rows.
        columns: The variables to read, in this order.
        value, variable, location: The columns of a long table.
        time_unit: As for `Observations`.
        dayfirst: Whether 01/02/2024 is in February.
        decimal: "." or ",".
        missing: Further values or words that mean no value. Giving it turns off the detection
            of fill values such as -999.
        delimiter: Of a text table. " " stands for any white space.
        encoding: Of a text table.
        sheet: Of a workbook, by name or position.
    """
    from enkfml.data import tables

    file = Path(path)
    with file.open("rb") as stream:
        head = stream.read(8)
    options: dict[str, Any] = {
        "value": value, "variable": variable, "location": location, "time_unit": time_unit,
        "dayfirst": dayfirst, "decimal": decimal, "missing": missing,
    }  # fmt: skip
    try:
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is in Excel's old format; save it as xlsx or CSV")
        if head.startswith(NETCDF_MARKS):
            return tables.from_xarray(_netcdf(file), std, time, columns, **options)
        frame = _zipped(file, sheet) if head.startswith(b"PK") else _text(file, delimiter, encoding)
        return tables.from_frame(frame, std, time, columns, **options)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{file}: {error}") from None


def _text(file: Path, delimiter: str | None, encoding: str | None) -> Any:
    from enkfml.io import sheet, text

    rows, comment, delimiter = text.rows_of(text.decode(file.read_bytes(), encoding), delimiter)
    frame = sheet.to_frame(rows, comment, spaced=delimiter == " ")
    frame.attrs["semicolons"] = delimiter == ";" and len(frame.columns) > 1
    return frame


def _netcdf(file: Path) -> Any:
    xarray = _checks.optional("xarray", "io")
    try:
        raw = xarray.open_dataset(file, decode_times=False, decode_timedelta=False)
    except (OSError, IndexError, KeyError) as error:
        raise ValueError(f"it is not a readable NetCDF file ({error})") from None
    with raw:
        if raw.nbytes > MOST_BYTES:
            raise ValueError(f"it holds {raw.nbytes:,} bytes; the limit is {MOST_BYTES:,}")
        raw.load()
    dates = xarray.coders.CFDatetimeCoder(use_cftime=False)
    try:
        return xarray.decode_cf(raw, decode_times=dates, decode_timedelta=False)
    except (ValueError, OverflowError):
        return raw  # a model calendar: its times stay numbers in their stated unit


def _zipped(file: Path, sheet: str | int | None) -> Any:
    try:
        with zipfile.ZipFile(file) as contents:
            if (size := sum(item.file_size for item in contents.infolist())) > MOST_BYTES:
                raise ValueError(f"it unpacks to {size:,} bytes; the limit is {MOST_BYTES:,}")
            if all(name.endswith(".npy") for name in contents.namelist()):
                return _from_arrays(archive.read_arrays(contents))
            if "xl/workbook.xml" not in contents.namelist():
                raise ValueError("it is a zip file, but neither xlsx nor npz")
        return _workbook(file, sheet)
    except archive.DAMAGE as error:
        raise ValueError(f"it is damaged or cut short ({error})") from None


def _workbook(file: Path, sheet: str | int | None) -> Any:
    import pandas as pd

    from enkfml.io.sheet import to_frame
    from enkfml.io.text import COMMENT

    _checks.optional("openpyxl", "io")
    with file.open("rb") as stream:
        options: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
        found: Any = pd.read_excel(stream, sheet, engine="openpyxl", **options)
    if sheet is None:
        filled = [
            name
            for name, cells in found.items()
            if len(cells) > 1
            and cells.map(
                lambda cell: isinstance(cell, int | float) or str(cell)[:1].isdigit()
            ).any(axis=None)
        ]
        if len(filled) > 1:
            raise ValueError(f"it has the sheets {_checks.listing(filled)}; choose with sheet=")
        found = found[(filled or list(found))[0]]

    def text(cell: object) -> str:
        # An exponent keeps a stored number from being mistaken for one with separators.
        return f"{cell:.17e}" if isinstance(cell, float) else str(cell).strip()

    rows = [(line, list(map(text, cells))) for line, cells in enumerate(found.to_numpy(), 1)]
    return to_frame([row for row in rows if not COMMENT.match(row[1][0])], [], spaced=False)


def _from_arrays(arrays: dict[str, Any]) -> Any:
    """times and a 2-D values, perhaps with names and std; or one 1-D array per column."""
    import pandas as pd

    tables = [name for name, array in arrays.items() if array.ndim > 1 and name != "std"]
    if len(tables) > 1 or any(array.ndim > 2 for array in arrays.values()):
        raise ValueError("it must hold 1-D arrays and at most one 2-D array of values")
    columns = dict(arrays)
    if tables:
        values, std = columns.pop(tables[0]), columns.pop("std", None)
        names = columns.pop("names", [f"x{k}" for k in range(values.shape[1])])
        names = _checks.names("names", np.asarray(names).astype(str).tolist())
        if len(names) != values.shape[1]:
            raise ValueError(f"names has {len(names)} entries for {values.shape[1]} columns")
        columns |= dict(zip(names, values.T, strict=True))
        if std is not None:
            errors = _checks.spread_to("std", std, values.shape).T
            columns |= {f"{name}_std": error for name, error in zip(names, errors, strict=True)}
    lengths = {name: len(array) for name, array in columns.items() if array.ndim}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"its arrays must be equally long, not {lengths}")
    return pd.DataFrame({name: columns[name] for name in lengths})
