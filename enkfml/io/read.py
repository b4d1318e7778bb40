"""Reads observations from a file."""

from __future__ import annotations

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml.data import archive
from enkfml.data.observations import Observations
from enkfml.io import netcdf

#: The most that an xlsx, npz or NetCDF file may unpack to, and a compressed table.
MOST_BYTES, MOST_TEXT = 4 * 2**30, 2**28
COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma}
COMPRESSED |= {b"BZh%d" % level: bz2 for level in range(1, 10)}
ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
OTHER_FORMATS: dict[Any, str] = {
    b"\xd0\xcf\x11\xe0": "it is in Excel's old format; save it as xlsx or CSV",
    (b"MATLAB 5", b"MATLAB 7"): "it is a MATLAB file; give the arrays in it to Observations",
    b"PAR1\x15": "it is a Parquet file; give pandas.read_parquet to Observations.from_pandas",
}


@overload
def read_observations(
    path: str | PathLike[str], *arguments: Any, group: Literal[False] | None = None, **options: Any
) -> Observations: ...
@overload
def read_observations(
    path: str | PathLike[str], *arguments: Any, group: str | Sequence[str], **options: Any
) -> list[Observations]: ...
def read_observations(  # type: ignore[misc]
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
    group: str | Sequence[str] | bool | None = None,
    inputs: str | Sequence[str] | Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    errors: str | Sequence[str] | Mapping[str, str] | None = None,
    limits: Any = None,
    window: str | Sequence[str | None] | Mapping[str, str] | None = None,
) -> Any:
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
        sheet: Of a workbook, by name or position; or a group of a NetCDF file.
        group: The column or dimension that tells several series apart. The result is then a
            list, with a series for each of its values. False pools them.
        inputs: The columns that drive the system, and are not observations of it. A dict also
            says how each goes between its samples, as `between` does for `Input`.
        where: Reads only a part, as in `{"lat": 0, "lon": (160, 270), "time": ("2007", None)}`.
            A pair is a range with its ends. A value picks a field's nearest cell, or a table's
            rows that have it.
        errors, limits, window: As for `Observations`, or dicts by name. Cells such as `<0.5` give
            their own limits.

    Examples:
        >>> from importlib.resources import files
        >>> record = ek.read_observations(files("enkfml") / "samples/sunspots.csv")
        >>> record.names, len(record)
        (('spots',), 309)
    """
    file = Path(path)
    options: dict[str, Any] = {
        "std": std, "time": time, "columns": columns, "value": value, "variable": variable,
        "location": location, "time_unit": time_unit, "dayfirst": dayfirst, "decimal": decimal,
        "missing": missing, "group": group, "inputs": inputs, "where": where, "errors": errors,
        "limits": limits, "window": window,
    }  # fmt: skip
    try:
        with _uncompressed(file) as (plain, head):
            if head.startswith(netcdf.MARKS):
                with netcdf.opened(plain, head, sheet) as dataset:
                    return Observations.from_xarray(dataset, **options)
            table = _table(plain, head, sheet)
        if isinstance(table, bytes):
            from enkfml.io import text

            table = text.read_table(table, encoding, delimiter, decimal)
        return Observations.from_pandas(table, **options)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{file}: {error}") from None
    except MemoryError:
        raise ValueError(f"{file}: it does not fit in memory; read a part of it") from None


def _table(file: Path, head: bytes, sheet: str | int | None) -> Any:
    """Returns a DataFrame of an npz file or a workbook, or else the bytes of a text table."""
    for mark, advice in OTHER_FORMATS.items():
        if head.startswith(mark):
            raise ValueError(advice)
    if not head.startswith(ZIP_MARKS):
        return file.read_bytes()
    from enkfml.io import workbook

    with _reporting_damage(), zipfile.ZipFile(file) as contents:
        _check_size(size := sum(item.file_size for item in contents.infolist()), MOST_BYTES)
        names = [n for n in contents.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if all(name.endswith(".npy") for name in names):
            return _from_arrays(archive.read_arrays(contents))
        if len(names) == 1:
            _check_size(size, MOST_TEXT)
            return contents.read(names[0])
        if "xl/workbook.xml" not in names:
            raise ValueError("it is a zip file, but not xlsx, npz or a single table; unpack it")
        with file.open("rb") as stream:
            return workbook.read_table(stream, sheet)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (*archive.DAMAGE, OSError, lzma.LZMAError) as error:
        raise ValueError(f"it is damaged or cut short ({error})") from None


def _check_size(size: int, most: int) -> None:
    if size > most:
        raise ValueError(f"it unpacks to over {most:,} bytes, the limit; unpack it first")


@contextmanager
def _uncompressed(file: Path) -> Iterator[tuple[Path, bytes]]:
    """Yields the file, or a temporary copy if it is compressed, and its first bytes."""
    with file.open("rb") as stream:
        head = stream.read(8)
    module = next((module for mark, module in COMPRESSED.items() if head.startswith(mark)), None)
    if module is None:
        yield file, head
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, file.stem)
        with _reporting_damage(), module.open(file) as stream, plain.open("wb") as copy:
            copy.write(head := stream.read(8))
            most = MOST_BYTES if head.startswith(netcdf.MARKS) else MOST_TEXT
            while copy.write(stream.read(2**22)):
                _check_size(copy.tell(), most)
        yield plain, head


def _from_arrays(arrays: dict[str, Any]) -> Any:
    """Returns the arrays of an npz file as a DataFrame.

    They are either times and a 2-D array of values, perhaps with names and std, or one 1-D array
    per column.
    """
    import pandas as pd

    tables = [name for name, array in arrays.items() if array.ndim > 1 and name != "std"]
    if len(tables) > 1 or any(array.ndim > 2 for array in arrays.values()):
        raise ValueError("it must hold 1-D arrays and at most one 2-D array of values")
    # pandas takes only the machine's own byte order.
    columns = {name: a.astype(a.dtype.newbyteorder("="), copy=False) for name, a in arrays.items()}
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
