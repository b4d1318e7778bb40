"""Equations that were fitted in logarithms, as files of format 1 can have them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from enkfml._types import Floats
from enkfml.filters.filter import Filter
from enkfml.fitting import warm_start
from enkfml.fitting.fitted import Fit
from enkfml.fitting.likelihood import Likelihood
from enkfml.fitting.logarithms import exponentiated, logs_of
from enkfml.models import recipes
from enkfml.models.statement import Equation
from enkfml.statespace.problem import Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class InLogarithms(Likelihood):
    """The estimate is in logarithms, and the noise and errors of those variables are relative."""

    #: Of the model in logarithms, which has the same parameters.
    recipe: Mapping[str, Any]
    #: The variables that the logged columns see.
    variables: Sequence[int]
    #: For each variable, its tendency if that has no parameter, as x*x_rate has none.
    definitions: Sequence[str]

    def terms(self, fit: Fit) -> Sequence[Equation]:
        return [
            Equation(equation.left, ((None, label),), None, equation.inputs) if label else equation
            for equation, label in zip(super().terms(fit), self.definitions, strict=True)
        ]

    def problem(self, fit: Fit) -> Problem:
        model = recipes.build(dict(self.recipe), fit.model.n_state)
        return self.estimate.problem(model, logs_of(fit.series, self.logged))

    def first_state(self, fit: Fit, series: int) -> tuple[float, Floats]:
        time, state = super().first_state(fit, series)
        return time, exponentiated(state, tuple(self.variables))

    def filter(self, fit: Fit, options: dict[str, Any]) -> Filter:
        return warm_start.filter_after(fit, self.estimate, options, self.variables)
