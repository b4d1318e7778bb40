"""Reads a saved fit."""

from __future__ import annotations

from os import PathLike
from typing import Any

from enkfml.adaptation.field_noise import FieldNoise
from enkfml.analysis.spatial import SpatialCovariance
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.fitting import stored
from enkfml.fitting.fields.by_modes import ByModes
from enkfml.fitting.fields.equations import OnGrid
from enkfml.fitting.fields.linear import Regressed
from enkfml.fitting.fields.regression import Recipe
from enkfml.fitting.fitted import Fit, Trial
from enkfml.fitting.likelihood import Likelihood
from enkfml.fitting.log_fit import InLogarithms
from enkfml.fitting.shooting import Shot
from enkfml.fitting.shooting_problem import Unknowns
from enkfml.fitting.time_series import TimeSeries
from enkfml.statespace.posterior import Estimate
from enkfml.statespace.priors import BoundTransform, InitialStatePrior, WhitenedPrior
from enkfml.statespace.problem import Iterate
from enkfml.validation.skill import Skill
from enkfml.validation.verdict import Verdict

#: The only classes that a file can name. Their fields are part of the format.
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Fit, Likelihood, InLogarithms, TimeSeries, Regressed, ByModes, OnGrid),
        *(Shot, Unknowns, Estimate, WhitenedPrior, InitialStatePrior, BoundTransform, Iterate),
        *(Recipe, FieldNoise, SpatialCovariance, PriorTable),
        *(Trial, Verdict, Skill, Scales),
    )
}
#: Format 1 has other names for some of them.
RECORDS |= {
    "SeriesFit": Likelihood,
    "LogFit": InLogarithms,
    "LinearFit": Regressed,
    "ModesFit": ByModes,
    "EquationFit": OnGrid,
    "Belief": WhitenedPrior,
    "FirstStates": InitialStatePrior,
    "Limits": BoundTransform,
    "Guess": Iterate,
    "Estimate": lambda **fields: Estimate(
        **{{"belief": "prior", "guess": "iterate"}.get(k, k): v for k, v in fields.items()}
    ),
}


def load_fit(path: str | PathLike[str], model: Any = None) -> Fit:
    """Returns a saved fit. A model of the user's own must be given, and is checked."""
    fit: Fit = stored.read(path, model, RECORDS)
    return fit
