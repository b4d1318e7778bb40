"""Saves a filter, and loads it again. docs/files.md describes the format."""

from __future__ import annotations

import dataclasses
import json
import warnings
import zipfile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from enkfml._native.core import Ensemble
from enkfml.adaptation.forgetting import Forgetting
from enkfml.adaptation.inflation import FiniteSize, Hybrid
from enkfml.adaptation.renewal import Renewal
from enkfml.data import archive
from enkfml.data.clock import Clock
from enkfml.data.priors import PriorTable
from enkfml.data.reading import Reading
from enkfml.data.scales import Scales
from enkfml.errors import FilterWarning
from enkfml.filters.enks import EnKS
from enkfml.filters.ensrf import EnSRF
from enkfml.filters.etkf import ETKF
from enkfml.filters.filter import Filter
from enkfml.filters.ienkf import IEnKF
from enkfml.filters.ienks import IEnKS
from enkfml.filters.lensrf import LEnSRF
from enkfml.filters.letkf import LETKF
from enkfml.filters.run_state import RunState
from enkfml.filters.window import Window
from enkfml.models import recipes
from enkfml.models.model import Model, as_model

FORMAT = 1
HEADER = "enkfml.json"
MOST_HEADER_BYTES = 2**28

FILTERS: dict[str, type[Filter]] = {
    kind.__name__: kind for kind in (ETKF, EnSRF, LETKF, LEnSRF, IEnKF, EnKS, IEnKS)
}
#: The only classes that a file can name. Their fields are part of the format.
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Clock,
        FiniteSize,
        Forgetting,
        Hybrid,
        PriorTable,
        Reading,
        Renewal,
        Scales,
        Window,
    )
}


def _encode(value: Any, arrays: dict[int, tuple[str, Any]]) -> Any:
    """JSON for the header, with the arrays set aside."""
    if isinstance(value, np.ndarray):
        # By identity, since the readings of a warm-up share their operator.
        name, _ = arrays.setdefault(id(value), (f"array{len(arrays)}", value))
        return {"array": name}
    if hasattr(value, "tocsr"):
        return {"sparse": _encode([value.data, value.indices, value.indptr, value.shape], arrays)}
    if dataclasses.is_dataclass(value):
        return {"record": type(value).__name__, "fields": _encode(_fields(value), arrays)}
    if isinstance(value, dict):
        return {"dict": {name: _encode(item, arrays) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        return [item if type(item) is str else _encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "sparse" in value:
        from scipy.sparse import csr_array

        *entries, shape = _decode(value["sparse"], arrays)
        matrix: Any = csr_array(tuple(entries), shape=tuple(shape))
        matrix.check_format()
        return matrix
    if "record" in value:
        return RECORDS[value["record"]](**_decode(value["fields"], arrays))
    return {name: _decode(item, arrays) for name, item in value["dict"].items()}


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _options(kf: Filter) -> dict[str, Any]:
    settings, n = kf._settings, kf.model.n_state
    noise = np.zeros(settings.rows) if settings.noise is None else settings.noise
    shared = (
        "members",
        "state",
        "parameters",
        "inflation",
        "noise_method",
        "rotate",
        "reject",
        "time_unit",
        "seed",
    )
    return {
        **{name: getattr(settings, name) for name in shared},
        **kf._variant_options(),
        "model_noise": "auto" if settings.estimates_noise else noise[:n],
        "parameter_noise": noise[n : n + kf.model.n_parameters],
    }


def _contents(kf: Filter) -> dict[str, Any]:
    kind = next(base.__name__ for base in type(kf).__mro__ if base in FILTERS.values())
    run = kf._run
    stored, probe = None, None
    if run is not None:
        stored = _fields(run) | {"ledger": [run.ledger.by_row, run.ledger.by_field]}
        stored["ensemble"] = [run.ensemble.values, run.ensemble.moments]
        del stored["work"]
        probe = None if run.time is None else (run.time, kf.state[:2], kf.parameters[:2])
    return {
        "filter": kind,
        "options": _options(kf),
        "model": recipes.recipe(kf.model),
        "signature": recipes.signature(kf.model, probe),
        "probe": probe,
        "clock": kf.clock,
        "start_time": kf._start_time,
        "history": kf._history,
        "source": kf.source,
        "run": stored,
    }


def save(kf: Filter, path: str | PathLike[str]) -> None:
    arrays: dict[int, tuple[str, Any]] = {}
    header = json.dumps({"format": FORMAT, "contents": _encode(_contents(kf), arrays)})
    with archive.replacing(path) as draft, zipfile.ZipFile(draft, "w") as contents:
        contents.writestr(HEADER, header)
        for name, array in arrays.values():
            with contents.open(f"{name}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def _read(path: Path) -> Any:
    with zipfile.ZipFile(path) as contents:
        if HEADER not in contents.namelist():
            raise ValueError("it has no enkfml header")
        if sum(entry.file_size for entry in contents.infolist()) > path.stat().st_size:
            raise ValueError("its entries claim more bytes than the file has")
        if contents.getinfo(HEADER).file_size > MOST_HEADER_BYTES:
            raise ValueError(f"its header is over the limit of {MOST_HEADER_BYTES:,} bytes")
        header = json.loads(contents.read(HEADER))
        if header["format"] != FORMAT:
            raise ValueError(
                f"it has format {header['format']}, and this release reads format {FORMAT}; "
                "upgrade enkfml"
            )
        return _decode(header["contents"], archive.read_arrays(contents))


def _restore_run(kf: Filter, stored: dict[str, Any]) -> RunState:
    ensemble, ledger = Ensemble(kf._settings.rows, kf.members), kf._new_ledger()
    targets = (ensemble.values, ensemble.moments, ledger.by_row, ledger.by_field)
    for target, array in zip(targets, stored["ensemble"] + stored["ledger"], strict=True):
        if array.shape != target.shape or not np.isfinite(array).all():
            raise ValueError(f"an array of shape {array.shape} should be finite and {target.shape}")
    ensemble.__setstate__(stored.pop("ensemble"))
    ledger.__setstate__(stored.pop("ledger"))
    return RunState(ensemble, ensemble.copy(), ledger, **stored)


def load(path: str | PathLike[str], model: Model | Any | None = None) -> Filter:
    """The filter that `save` wrote, ready to carry on. Nothing in the file is run as code.

    Args:
        model: Needed if the filter's model was the user's own. It is checked against the file.
    """
    file = Path(path)
    file.open("rb").close()  # a missing file is not a damaged one
    faults = (*archive.DAMAGE, ValueError, TypeError, AttributeError, IndexError, OSError)

    def damaged(error: Exception) -> ValueError:
        return ValueError(f"{file} is not a checkpoint that can be loaded: {error}")

    try:
        stored = _read(file)
        options, recipe, signature = stored["options"], stored["model"], stored["signature"]
        n_state = options["state"].table.shape[1]
        if model is None and recipe is not None:
            model, signature = recipes.build(recipe, n_state), None
        if stored["run"] and stored["run"]["ensemble"][0].shape[1] != options["members"]:
            raise ValueError("its members do not match its ensemble")
    except faults as error:
        raise damaged(error) from None
    if model is None:
        raise ValueError(f"{file} was saved with the user's own model; pass it again as model=")
    if signature is not None:
        recipes.check_same(signature, as_model(model), stored["probe"])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FilterWarning)  # given when the filter was made
            kf = FILTERS[stored["filter"]](model, **options)
        kf.clock, kf._start_time = stored["clock"], stored["start_time"]
        kf._history, kf.source = stored["history"], stored.get("source")
        kf._run = stored["run"] and _restore_run(kf, stored["run"])
    except faults as error:
        raise damaged(error) from None
    return kf
