"""Results as tables and files."""

from __future__ import annotations

import io
import json
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml.data.archive import replacing
from enkfml.data.clock import as_dates
from enkfml.data.decimals import csv_rows

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from enkfml.results.result import Result

FORMAT = 1
#: So many values are turned into text at once, which keeps the work in the cache.
BLOCK = 10_000
MIDNIGHT = " 00:00:00.000000"


def _time(result: Result) -> Any:
    return result.times if result.dates is None else result.dates


def _versions(result: Result) -> Iterable[tuple[str, Result]]:
    yield "", result
    if result.smoothed is not None:
        yield "smoothed_", result.smoothed


def to_xarray(result: Result) -> xr.Dataset:
    xarray = _checks.optional("xarray", "io")
    variables: dict[str, Any] = {}
    for prefix, version in _versions(result):
        for kind, axis in {"state": "variable", "parameter": "parameter"}.items():
            for moment in ("mean", "std"):
                name = f"{kind}_{moment}"
                variables[prefix + name] = (("time", axis), getattr(version, name))
    for name in ("observed", "observed_std", "predicted_mean", "predicted_std", "innovations"):
        variables[name] = (("time", "observation"), getattr(result, name))
    for name in ("log_likelihood", "iterations"):
        variables[name] = ("time", getattr(result, name))
    coordinates: dict[str, Any] = {
        "time": _time(result),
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
        if np.shape(value) == (len(result.state_names),) and name not in (
            "inflation",
            "half_width",
        ):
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


def to_pandas(result: Result) -> pd.DataFrame:
    import pandas as pd

    names = (*result.state_names, *result.parameter_names)
    blocks, header = [], []
    for prefix, version in _versions(result):
        mean = np.hstack([version.state_mean, version.parameter_mean])
        std = np.hstack([version.state_std, version.parameter_std])
        blocks.append(np.stack([mean, std], axis=2).reshape(len(mean), 2 * len(names)))
        header += [f"{prefix}{name}{ending}" for name in names for ending in ("", "_std")]
    return pd.DataFrame(np.hstack(blocks), pd.Index(_time(result), name="time"), header)


def _as_text(name: object) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text."""
    text = str(name)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _date_cells(dates: Any) -> list[str]:
    """All as short as the finest of them allows."""
    if dates.dtype == object:
        cells = [date.isoformat(" ", "microseconds") for date in dates]
    else:
        cells = [cell.replace("T", " ") for cell in np.datetime_as_string(dates, "us").tolist()]
    spare = next(k for k in (16, 7, 3, 0) if all(c.endswith(MIDNIGHT[16 - k :]) for c in cells))
    return [cell[: len(cell) - spare] for cell in cells]


def _padded(lines: list[str], width: int) -> list[str]:
    """With the date that starts each line written out to so many characters."""
    parts = (line.partition(",") for line in lines)
    return [
        date + MIDNIGHT[len(date) - 10 : width - 10] + comma + rest for date, comma, rest in parts
    ]


def _lines(frame: pd.DataFrame, labels: list[str]) -> Iterator[str]:
    table, step = frame.to_numpy(), 1 + BLOCK // frame.shape[1]
    for start in range(0, len(table), step):
        rows = zip(labels[start : start + step], csv_rows(table[start : start + step]), strict=True)
        yield "".join(f"{label},{row}\n" for label, row in rows)


def write_csv(frame: pd.DataFrame, path: str | PathLike[str], earlier: Sequence[str] = ()) -> None:
    """earlier are the lines of a file to continue, header included.

    The result is the file that all the rows would have given at once.
    """
    frame, index = frame.rename(columns=_as_text), frame.index.to_numpy()
    dated = len(index) and as_dates(index) is not None
    plain = frame.shape[1] and all(dtype == np.float64 for dtype in frame.dtypes)
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        header, rows = frame.iloc[:0].to_csv(lineterminator="\n"), list(earlier[1:])
        if earlier and earlier[0].rstrip() != header.rstrip():
            raise ValueError(f"{Path(path).name} has other columns than this run; give --out")
        labels = _date_cells(index) if dated else list(map(str, index.tolist()))
        if dated and rows:
            width = max(len(labels[0]), *(row.index(",") for row in rows))
            rows, labels = _padded(rows, width), _padded(labels, width)
        stream.writelines([header, *rows])
        if plain and (dated or index.dtype.kind in "iuf"):
            stream.writelines(_lines(frame, labels))
        else:
            frame = frame.set_axis(labels) if dated else frame
            frame.to_csv(stream, header=False, lineterminator="\n")


def write_netcdf(dataset: xr.Dataset, path: str | PathLike[str]) -> None:
    """Made in memory, since HDF5 can crash when the disk fills up under it."""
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
