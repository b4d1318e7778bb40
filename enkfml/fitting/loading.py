"""Reads a saved fit."""

from __future__ import annotations

from os import PathLike
from typing import Any

from enkfml.adaptation.field_noise import FieldNoise
from enkfml.analysis.spatial import SpatialCovariance
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.fitting import stored
from enkfml.fitting.beliefs import Belief, FirstStates, Limits
from enkfml.fitting.fields.by_modes import ModesFit
from enkfml.fitting.fields.equations import EquationFit
from enkfml.fitting.fields.linear import LinearFit
from enkfml.fitting.fields.regression import Recipe
from enkfml.fitting.fitted import Fit, Trial
from enkfml.fitting.log_fit import LogFit
from enkfml.fitting.posterior import Estimate
from enkfml.fitting.problem import Guess
from enkfml.fitting.series_fit import SeriesFit
from enkfml.results.judgement import Verdict
from enkfml.results.skill import Skill

#: The only classes that a file can name. Their fields are part of the format.
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(SeriesFit, LogFit, Estimate, Belief, FirstStates, Limits, Guess),
        *(LinearFit, ModesFit, EquationFit, Recipe, FieldNoise, SpatialCovariance, PriorTable),
        *(Trial, Verdict, Skill, Scales),
    )
}


def load_fit(path: str | PathLike[str], model: Any = None) -> Fit:
    """model is needed if the fit's was the user's own. It is checked against the file."""
    fit: Fit = stored.read(path, model, RECORDS)
    return fit
