"""The fit of a discrete time-series model, for records on which no equation forecasts as well."""

from __future__ import annotations

import copy
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml._types import Floats
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.errors import DivergenceError
from enkfml.filters.filter import Filter
from enkfml.fitting import plotting, warm_start
from enkfml.fitting.backend import Backend, Findings
from enkfml.fitting.families.predictors import Combination
from enkfml.fitting.fitted import Fit
from enkfml.models.model import Model
from enkfml.models.recursion import Recursion
from enkfml.models.statement import NEXT, Equation, Statement
from enkfml.validation.free_run import stays_near
from enkfml.validation.verdict import innovation_doubts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The model is of what is measured, errors included, so its filter takes a value to be exact but
#: for this share of the noise.
RESIDUAL_ERROR = 1e-3
FREE_STEPS = 200


def _recursion(fit: Fit) -> Recursion:
    assert isinstance(fit.model, Recursion)
    return fit.model


@dataclass(frozen=True, kw_only=True, eq=False)
class TimeSeries(Backend):
    """The model is a `Recursion`, which has no parameters left to learn."""

    #: The families whose predictions it averages, heaviest first.
    families: Sequence[str]
    #: Of the noise in one step, in logarithms for the columns that are logged.
    covariance: Floats
    #: `(rows, columns)`: each row's prediction from those before, and its error over the noise.
    predicted: Floats
    innovations: Floats
    #: In some stored fits, what `Fit.best_equation` now holds.
    equation: str = ""

    def method(self) -> str:
        return "time series"

    def statement(self, fit: Fit) -> Statement:
        model = _recursion(fit)
        term = (None, f"a function of the past{' and the inputs' * bool(model.inputs)}")
        left = ", ".join(name + NEXT for name in model.columns)
        return Statement([Equation(left if len(left) < 50 else f"each column{NEXT}", (term,))])

    def learned_model(self, fit: Fit) -> Model:
        return fit.model

    def summary(self, fit: Fit) -> str:
        model, noise = _recursion(fit), np.diag(self.covariance) ** 0.5
        sizes = (
            f"{name} {noise[k]:.1%}" if k in model.logged else f"{name} {noise[k]:.3g}"
            for k, name in enumerate(model.columns)
        )
        text = (
            "No differential equation was shown to forecast as well, so this is a time-series "
            f"model in steps of {model.step:.4g}: "
            f"{'a weighted mean of ' * (len(self.families) > 1)}"
            f"{'; '.join(self.families)}. Its error in one step: {', '.join(sizes)}."
        )
        return textwrap.fill(text, 100) + f"\n\n{self.equation}\n" * bool(self.equation)

    def findings(self, fit: Fit) -> Findings:
        columns, model = len(self.covariance), _recursion(fit)
        times = fit.times[-1] + model.step * np.arange(min(FREE_STEPS, len(fit.times)))
        try:
            run = fit.simulate(times, fit.state_mean[-1], series=len(fit.series) - 1)
            bounded = stays_near(run[:, :columns], fit.state_mean[:, :columns])
        except DivergenceError:
            bounded = False
        # A model of growth is right to leave the data's range, and claims no equations.
        doubts = innovation_doubts(self.innovations, fit.times, fit.clock, "leave it out")
        return Findings(bounded or None, remarks=tuple(doubts))

    def filter(self, fit: Fit, options: dict[str, Any]) -> Filter:
        model, columns = _recursion(fit), len(self.covariance)
        noise, last = np.zeros((model.n_state,) * 2), fit.state_mean[-1]
        noise[:columns, :columns] = self.covariance / model.step
        errors = RESIDUAL_ERROR * np.sqrt(np.diag(self.covariance))
        table = np.array([last, 0 * last, last - np.inf, last + np.inf])
        mean, std, low, _ = table
        missing = np.isnan(fit.series[-1].values[-1])
        std[:columns] = np.where(missing, errors / RESIDUAL_ERROR, errors)
        mean[model.logged], low[model.logged] = np.log(last[model.logged]), 0
        errors[model.logged] *= fit.state_mean[:, model.logged].min(axis=0)
        chosen = {"state": PriorTable(table), "model_noise": noise, "inflation": 1.0}
        chosen |= {"members": max(warm_start.MEMBERS, 8 * columns), "noise_method": "stochastic"}
        return warm_start.filter_for(fit, chosen, options, errors)

    def plot(self, fit: Fit) -> Figure:
        values = np.vstack([one.values for one in fit.series])
        return plotting.draw(fit, values, self.predicted, self.innovations)


def fitted(
    found: Combination,
    families: Sequence[str],
    series: Sequence[Observations],
    filled: Sequence[Observations],
) -> Fit:
    """Returns the fit of a combination that was trained on the whole of the filled series."""
    steps, columns, pairs = found.steps, len(found.covariance), zip(filled, series, strict=True)
    rows = np.concatenate([np.isin(whole.times, one.times) for whole, one in pairs])
    states, std = steps.physical(found.states[rows]), np.zeros_like(found.states[rows])
    noise = np.sqrt(np.diag(found.covariance))
    std[:, :columns] = noise * np.isnan(steps.table.values[rows])
    std[:, steps.logged] *= states[:, steps.logged]
    plain = [copy.copy(one) for one in series]
    for one in plain:
        one.kinds = one.covariance = None
    return Fit(
        model=found.model,
        series=tuple(plain),
        parameter_mean=np.zeros(0),
        parameter_covariance=np.zeros((0, 0)),
        state_mean=states,
        state_std=std,
        model_noise=np.pad(noise / np.sqrt(steps.interval), (0, found.model.n_state - columns)),
        observation_std=np.zeros(columns),
        periods=tuple(steps.table.periods),
        backend=TimeSeries(
            families=list(families),
            covariance=found.noise,
            predicted=steps.physical(found.predicted[rows]),
            innovations=found.errors[rows] / noise,
        ),
    )
