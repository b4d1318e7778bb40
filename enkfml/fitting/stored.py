"""A fit as plain data in a file. docs/fitting.md describes the format."""

from __future__ import annotations

import dataclasses
import zipfile
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from enkfml.data import packing
from enkfml.data.clock import Clock
from enkfml.data.fields import FieldLayout
from enkfml.data.inputs import Input
from enkfml.data.observations import Observations
from enkfml.data.wording import option
from enkfml.models import recipes
from enkfml.models.model import as_model

FORMAT = 3
HEADER = "enkfml-fit.json"
#: What a series knows beside the arguments that it was made from.
LABELS = ("clock", "numbered", "label", "units", "constants")


def _lost_operator(_: object) -> None:
    raise ValueError(
        "the observations' operator was a function, which is not saved; set it again with "
        "fit.series[k].operator = function"
    )


def _plain_series(series: Observations) -> dict[str, Any]:
    std, operator = series.std, series.operator
    return {
        "arguments": {
            "times": series.times,
            "values": series.values,
            "std": std[:1] if std is not None and std.strides[0] == 0 else std,
            "operator": None if callable(operator) else operator,
            "names": series.names,
            "locations": series.locations,
            "covariance": series.covariance,
            **(series.kinds.arguments() if series.kinds else {}),
        },
        "function": callable(operator),
        "inputs": {name: [u.times, u.values, u.between] for name, u in series.inputs.items()},
        "layout": series.layout and series.layout.to_plain(),
        "labels": {name: getattr(series, name) for name in LABELS},
    }


def _series(plain: Mapping[str, Any]) -> Observations:
    series = Observations(
        **plain["arguments"] | ({"operator": _lost_operator} if plain["function"] else {}),
        inputs={name: Input(*parts) for name, parts in plain["inputs"].items()},
        layout=plain["layout"] and FieldLayout.from_plain(plain["layout"]),
    )
    for name in LABELS:
        setattr(series, name, plain["labels"][name])
    return series


def write(fit: Any, path: str | PathLike[str]) -> None:
    recipe, probe = recipes.recipe(fit.model), None
    if recipe is None and not fit.model.traits().inputs:
        probe = [
            float(fit.times[-1]),
            np.nan_to_num(fit.state_mean[-1:]),
            fit.backend.parameters(fit, -1),
        ]
    contents = {
        "signature": None if recipe else recipes.signature(fit.model, probe),
        "probe": probe,
        "fields": packing.fields_of(fit)
        | {"model": recipe, "series": [_plain_series(series) for series in fit.series]},
    }
    packing.write(path, HEADER, FORMAT, contents)


def is_fit(path: str | PathLike[str]) -> bool:
    try:
        with zipfile.ZipFile(path) as file:
            return HEADER in file.namelist()
    except packing.FAULTS:
        return False


def _from_first_format(fields: dict[str, Any], backend: Any) -> dict[str, Any]:
    """Returns today's fields from those of format 1, which has the backend's among them."""
    own = {field.name for field in dataclasses.fields(backend)}
    common = {name: value for name, value in fields.items() if name not in {*own, "extra"}}
    return common | {"backend": backend(**{k: v for k, v in fields.items() if k in own})}


def read(path: str | PathLike[str], model: Any, records: Mapping[str, Callable[..., Any]]) -> Any:
    """Returns the fit in a file. records has `Fit`, and the classes of what a fit can hold."""

    def damaged(error: Exception) -> ValueError:
        return ValueError(f"{path} is not a fit that can be loaded: {error}")

    try:
        version, stored = packing.read(Path(path), HEADER, FORMAT, {"Clock": Clock, **records})
        if version == 1:
            stored["fields"] = _from_first_format(stored["fields"], records[stored["kind"]])
        fields, signature, probe = stored["fields"], stored["signature"], stored["probe"]
        saved = fields["model"] and recipes.build(fields["model"], fields["state_mean"].shape[1])
        fields["series"] = tuple(map(_series, fields["series"]))
        fields["unidentified"] = tuple(map(tuple, fields["unidentified"]))
        fields["notes"], fields["tried"] = tuple(fields["notes"]), tuple(fields["tried"])
    except packing.FAULTS as error:
        raise damaged(error) from None
    if model is None and saved is None:
        raise ValueError(
            f"{path} was saved with the user's own model; pass it again as {option('model')}"
        )
    if model is not None:
        recipes.check_same(signature or recipes.signature(saved, None), as_model(model), probe)
    try:
        return records["Fit"](**fields | {"model": as_model(model or saved)})
    except packing.FAULTS as error:
        raise damaged(error) from None
