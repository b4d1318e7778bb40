"""Loads a filter or a fit that was saved. docs/files.md describes the format."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

from enkfml.adaptation.constraints import Known
from enkfml.adaptation.correlated_noise import CorrelatedNoise
from enkfml.adaptation.field_noise import FieldNoise
from enkfml.adaptation.inflation import FiniteSize, Hybrid
from enkfml.adaptation.noise import Covariance
from enkfml.adaptation.refit import Progress
from enkfml.adaptation.search import Outcome
from enkfml.analysis.past import Past
from enkfml.analysis.spatial import SpatialCovariance
from enkfml.data import packing
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.clock import Clock
from enkfml.data.error_kinds import Kinds
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.data.wording import option
from enkfml.filters import (
    calibratedetkf,  # noqa: F401 (it lists itself in FILTERS)
    fieldfilter,  # noqa: F401
    saving,
)
from enkfml.filters.filter import FILTERS, Filter
from enkfml.fitting.loading import load_fit
from enkfml.fitting.stored import is_fit
from enkfml.io import first_format
from enkfml.models import recipes
from enkfml.models.model import Model, as_model

#: The only classes that a file can name. Their names and fields are part of the format.
RECORDS: dict[str, Any] = first_format.RECORDS | {
    kind.__name__: kind
    for kind in (
        *(Clock, Kinds, PriorTable, CheckedBatch, Scales),
        *(Covariance, FiniteSize, Hybrid),
        *(CorrelatedNoise, FieldNoise, SpatialCovariance),
        *(Known, Outcome, Past, Progress),
    )
}


def load(path: str | PathLike[str], model: Model | Any | None = None) -> Any:
    """Reads what a `save` method wrote. Nothing in the file is run as code.

    Args:
        model: Needed if the model was the user's own. It is checked against the file.

    Returns:
        A filter that is ready to carry on, or a `Fit`.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ek.LETKF(ek.Lorenz96(40), members=24, seed=0).save(f"{folder}/kf.npz")
        ...     ek.load(f"{folder}/kf.npz").members
        24
    """
    file = Path(path)
    return load_fit(file, model) if file.is_file() and is_fit(file) else load_filter(file, model)


def load_filter(file: Path, model: Model | Any | None) -> Filter:
    file.open("rb").close()  # a missing file is not a damaged one

    def damaged(error: Exception) -> ValueError:
        return ValueError(f"{file} is not a checkpoint that can be loaded: {error}")

    try:
        version, stored = packing.read(file, saving.HEADER, saving.FORMAT, RECORDS)
        if version == 1:
            stored = first_format.migrated(stored)
        options, recipe, signature = stored["options"], stored["model"], stored["signature"]
        if model is None and recipe is not None:
            model, signature = recipes.build(recipe, options["state"].table.shape[1]), None
        ensemble = stored["runner"]["cycle"]["ensemble"]
        if ensemble is not None and ensemble[0].shape[1] != options["members"]:
            raise ValueError("its members do not match its ensemble")
    except packing.FAULTS as error:
        raise damaged(error) from None
    if model is None:
        raise ValueError(
            f"{file} was saved with the user's own model; pass it again as {option('model')}"
        )
    if signature is not None:
        recipes.check_same(signature, as_model(model), stored["probe"])
    try:
        kf = object.__new__(FILTERS[stored["filter"]])
        kf.__setstate__(stored | {"model": model, "attributes": {"source": stored["source"]}})
    except packing.FAULTS as error:
        raise damaged(error) from None
    return kf
