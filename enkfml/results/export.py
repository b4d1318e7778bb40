"""Exports results as tables and files."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.archive import replacing
from enkfml.data.clock import as_dates

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from enkfml.results.result import Result

FORMAT = 1
ESTIMATES = ("state_mean", "state_std", "parameter_mean", "parameter_std")
MIDNIGHT = " 00:00:00.000000"


def _versions(result: Result) -> dict[str, Result]:
    """Returns the result, and any smoothed one, by the prefix of their names."""
    return {"": result} if result.smoothed is None else {"": result, "smoothed_": result.smoothed}


def to_xarray(result: Result) -> xr.Dataset:
    xarray = _checks.optional("xarray", "io")
    variables: dict[str, Any] = {}
    for prefix, version in _versions(result).items():
        for name in ESTIMATES:
            axis = "variable" if name.startswith("state") else "parameter"
            variables[prefix + name] = (("time", axis), getattr(version, name))
    for name in ("observed", "observed_std", "predicted_mean", "predicted_std", "innovations"):
        variables[name] = (("time", "observation"), getattr(result, name))
    for name in ("log_likelihood", "iterations"):
        variables[name] = ("time", getattr(result, name))
    coordinates: dict[str, Any] = {
        "time": result.origin.clock.labels(result.times),
        "variable": np.array(result.state_names, dtype=str),
        "parameter": np.array(result.parameter_names, dtype=str),
    }
    if result.origin.seen is not None and len(result.times):
        coordinates["observation"] = coordinates["variable"][result.origin.seen]
    if (grid := result.origin.model.grid) is not None:
        axes = ("latitude", "longitude") if grid.radius else ("x", "y", "z")
        coordinates |= {a: ("variable", p) for a, p in zip(axes, grid.points.T, strict=False)}

    settings = dict(result.settings)
    for name, value in result.settings.items():
        fits_the_state = np.shape(value) == (len(result.state_names),)
        if fits_the_state and name not in ("inflation", "half_width"):
            variables[name] = ("variable", settings.pop(name))
    attributes = {
        "enkfml_format": FORMAT,
        "settings": json.dumps(
            settings, default=lambda v: v.tolist() if hasattr(v, "tolist") else repr(v)
        ),
        "equations": str(result.equations()) if len(result.times) else "",
        "notes": "\n".join(result.notes),
        "replaced": result.replaced,
        "rejected": result.rejected,
        "time_unit": result.time_unit or "",
    }
    dataset: xr.Dataset = xarray.Dataset(variables, coordinates, attributes)
    return dataset


def summary(members: Floats, level: float) -> dict[str, Floats]:
    """Returns the mean, spread and central interval of `(times, members, columns)`, by ending."""
    low, high = np.quantile(
        members, [0.5 - level / 2, 0.5 + level / 2], 1, method="median_unbiased"
    )
    mean, std = members.mean(axis=1), members.std(axis=1, ddof=1)
    return {"": mean, "_std": std, "_low": low, "_high": high}


def with_errors(names: Sequence[str], endings: Sequence[str] = ("", "_std")) -> list[str]:
    """Returns each name with each ending, as the header of a table.

    If a header would be repeated, as with variables `y` and `y_std`, the underscores are doubled.
    """
    header = [name + ending for name in names for ending in endings]
    if len(set(header)) < len(set(names)) * len(endings):
        return with_errors(names, [ending and f"_{ending}" for ending in endings])
    return header


def to_pandas(result: Result) -> pd.DataFrame:
    import pandas as pd

    names = (*result.state_names, *result.parameter_names)
    blocks, header = [], []
    for prefix, version in _versions(result).items():
        mean = np.hstack([version.state_mean, version.parameter_mean])
        std = np.hstack([version.state_std, version.parameter_std])
        blocks.append(np.stack([mean, std], axis=2).reshape(len(mean), 2 * len(names)))
        header += [prefix + name for name in with_errors(names)]
    index = pd.Index(result.origin.clock.labels(result.times), name="time")
    return pd.DataFrame(np.hstack(blocks), index, header)


def _as_text(cell: Any) -> Any:
    """Puts an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and re.match(r"\s*[-=+@](?![\d.]+$)|\s*[=@]", cell)
    return f"'{cell}" if risky else cell


def _date_cells(dates: Any) -> list[str]:
    """Returns dates as text, all as short as the finest of them allows."""
    if dates.dtype == object:
        cells = [date.isoformat(" ", "microseconds") for date in dates]
    else:
        cells = [cell.replace("T", " ") for cell in np.datetime_as_string(dates, "us").tolist()]
    spare = next(k for k in (16, 7, 3, 0) if all(c.endswith(MIDNIGHT[16 - k :]) for c in cells))
    return [cell[: len(cell) - spare] for cell in cells]


def _padded(lines: list[str], width: int) -> list[str]:
    """Pads the date that starts each line to `width` characters."""
    parts = (line.partition(",") for line in lines)
    return [
        date + MIDNIGHT[len(date) - 10 : width - 10] + comma + rest for date, comma, rest in parts
    ]


def csv_row(values: Floats) -> str:
    """Returns numbers as cells that read back exactly, in under half the time that pandas takes."""
    return ",".join(map(repr, values.tolist())).replace("nan", "")


def _csv_line(cells: Iterable[Any]) -> str:
    csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(map(_as_text, cells))
    return line.getvalue().removesuffix("\r\n")


def write_table(
    path: str | PathLike[str],
    header: Sequence[str],
    index: Any,
    table: Any,
    earlier: Sequence[str] = (),
) -> None:
    """Writes a CSV file whose first column is the index. It needs no pandas.

    `earlier` are the lines of a file to continue, header included. The result is the file that all
    the rows would have given at once.
    """
    top, before = _csv_line(header) + "\n", "".join(earlier)
    if before and not before.startswith(top):
        raise ValueError(f"{Path(path).name} has other columns than this run; give --out")
    rows = list(earlier[top.count("\n") :])
    if len(index) and as_dates(index) is not None:
        labels = _date_cells(index)
        if rows:
            width = max(len(labels[0]), *(row.index(",") for row in rows))
            rows, labels = _padded(rows, width), _padded(labels, width)
    else:
        labels = [_csv_line([one]) if isinstance(one, str) else str(one) for one in index.tolist()]
    line = csv_row if table.dtype == np.float64 else _csv_line
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        stream.writelines([top, *rows])
        stream.writelines(f"{at},{line(row)}\n" for at, row in zip(labels, table, strict=True))


def write_csv(frame: pd.DataFrame, path: str | PathLike[str], earlier: Sequence[str] = ()) -> None:
    """Writes a frame as `write_table` does."""
    plain = all(dtype == np.float64 for dtype in frame.dtypes)
    table = frame if plain else frame.astype(object).where(frame.notna(), "")
    header = [str(frame.index.name or ""), *map(str, frame.columns)]
    write_table(path, header, frame.index.to_numpy(), table.to_numpy(), earlier)


def write_netcdf(dataset: xr.Dataset, path: str | PathLike[str]) -> None:
    """Writes a NetCDF file. It is made in memory, since HDF5 can crash on a full disk."""
    contents = io.BytesIO()
    # Releases of xarray differ in what they do with a stream, so the file is opened here.
    with _checks.optional("h5netcdf", "io").File(contents, "w") as file:
        dataset.dump_to_store(_checks.optional("xarray", "io").backends.H5NetCDFStore(file))
    with replacing(path) as draft:
        draft.write_bytes(contents.getbuffer())


def save(result: Result, path: str | PathLike[str]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        write_csv(to_pandas(result), path)
    elif suffix == ".nc":
        write_netcdf(to_xarray(result), path)
    else:
        raise ValueError(f"path must end in .nc or .csv, not {str(path)!r}")
