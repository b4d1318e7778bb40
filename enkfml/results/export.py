"""Results as tables and files."""

from __future__ import annotations

import json
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml import _checks
from enkfml.data.archive import replacing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from enkfml.results.result import Result

FORMAT = 1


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
        "equations": result.equations() if len(result.times) else "",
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


def write_csv(frame: pd.DataFrame, path: str | PathLike[str], append: bool = False) -> None:
    earlier = Path(path).read_bytes() if append and Path(path).exists() else b""
    with replacing(path) as draft:
        draft.write_bytes(earlier)
        frame.rename(columns=_as_text).to_csv(draft, mode="a", header=not earlier)


def save(result: Result, path: str | PathLike[str]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        write_csv(to_pandas(result), path)
    elif suffix == ".nc":
        _checks.optional("h5netcdf", "io")
        with replacing(path) as draft:
            to_xarray(result).to_netcdf(draft, engine="h5netcdf")
    else:
        raise ValueError(f"path must end in .nc or .csv, not {str(path)!r}")
