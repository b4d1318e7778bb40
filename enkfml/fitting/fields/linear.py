"""Fits the linear model of a field's anomalies."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from enkfml.adaptation.field_noise import FieldNoise
from enkfml.filters.filter import Filter
from enkfml.fitting.export import variables_of
from enkfml.fitting.fields.field_fit import OnField
from enkfml.fitting.fields.record import FEW_GAPS, FieldRecord
from enkfml.fitting.fields.regression import Recipe, StepRegression
from enkfml.fitting.fields.tracking import estimates, filter_at, follow
from enkfml.fitting.fields.validation import Validation, flat
from enkfml.fitting.fitted import Fit
from enkfml.fitting.report import Trial
from enkfml.models.linear_field import LinearField
from enkfml.models.model import Model
from enkfml.models.recurrence import Recurrence
from enkfml.models.statement import NEXT, Equation, Statement

#: A filter starts this many times before the record's end, if that has gaps or errors.
RUN_UP = 8
MEMORIES = np.linspace(0, 0.7, 15)
LISTED = 6


@dataclass(frozen=True, kw_only=True, eq=False)
class Regressed(OnField):
    """The linear fit's estimator. Its parameters are the coefficients that a field's cells share.

    Attributes:
        linear: The arguments of the `LinearField` that the filter runs.
        terms: For each field, the labels of its coefficients.
    """

    linear: Mapping[str, Any]
    noise: FieldNoise
    recipe: Recipe
    terms: Mapping[str, Sequence[str]]

    def method(self) -> str:
        return "regression"

    @cached_property
    def _linear(self) -> LinearField:
        return LinearField(**self.linear)

    def parameter_names(self, fit: Fit) -> tuple[str, ...]:
        return tuple(f"{name}: {term}" for name, terms in self.terms.items() for term in terms)

    def statement(self, fit: Fit) -> Statement:
        starts = np.cumsum([0, *map(len, self.terms.values())]).tolist()
        equations = [
            Equation(name + NEXT, tuple(enumerate(map(_at_present, terms), start)))
            for (name, terms), start in zip(self.terms.items(), starts, strict=False)
        ]
        return Statement(equations, fit.parameter_mean, fit.parameter_std)

    def learned_model(self, fit: Fit) -> Model:
        return self._linear

    def summary(self, fit: Fit) -> str:
        model, noise = self._linear, self.noise.covariance
        cycles = np.count_nonzero(np.abs(model.climate.coefficients[1::2]).max(axis=1, initial=0))
        counts = np.maximum(np.bincount(noise.field), 1)
        sizes = np.sqrt(np.bincount(noise.field, noise.variance) / counts)
        return (
            f"These are for the anomalies of {len(noise.std):,} cells from their own means"
            f"{f' and {cycles} harmonics' * bool(cycles)}, in steps of {model.step:.4g}.\n"
            f"The step: {self.recipe}.\nNoise in a step: {', '.join(f'{s:.3g}' for s in sizes)}, "
            f"correlated in space, {noise.share:.0%} of it as in the record's own residuals."
        )

    def filter(self, fit: Fit, options: dict[str, Any]) -> Filter:
        series, stated = fit.series[0], fit.observation_std
        gaps = np.isnan(series.values[-2:, variables_of(fit) >= 0]).any()
        start = max(1, len(series) - 1 - (RUN_UP if gaps or stated.any() else 0))
        state, later = (fit.state_mean[start], fit.state_std[start]), series[start + 1 :]
        kf = filter_at(self._linear, self.noise, series[: start + 1], *state, stated, **options)
        follow(kf, later.times, later.values, later.std if stated.any() else None)
        return kf

    def refitted(self, fit: Fit, count: int) -> Fit:
        record = FieldRecord.of(fit.series[0][:count], fit.periods)
        return _fitted(Validation(record.kriged(), self.recipe))


def _at_present(term: str) -> str:
    """Returns the term with "(t)" added if it is a bare name."""
    return f"{term}(t)" if term.isidentifier() else term


def _memory(step: Recurrence, noise: FieldNoise, leads: int, growth: float) -> float:
    """Returns the correlation of the noise between steps that best matches the errors' growth.

    With it, the spread grows over these leads as the errors did. Errors in the climate and the
    coefficients do not average out.
    """
    field, rng = noise.covariance.field, np.random.default_rng(0)
    state = np.zeros((len(step.layers), len(field), 48))
    state[0] = noise.covariance.colour(rng.standard_normal(state.shape[1:]))
    unit = np.sqrt(np.bincount(field, noise.covariance.variance))[field, None]
    responses = []
    for _ in range(leads):
        responses.append((state[0] / unit).ravel())
        state = step.unforced(state)
    gram, apart = np.inner(responses, responses), np.abs(np.subtract.outer(*[np.arange(leads)] * 2))
    misses = [abs(np.log(np.sum(gram * share**apart) / gram[0, 0]) - growth) for share in MEMORIES]
    return float(MEMORIES[np.argmin(misses)])


def _fitted(validation: Validation) -> Fit:
    """Returns the fit of the validation's recipe to its whole record."""
    record, recipe = validation.record, validation.recipe
    regression = StepRegression(record, np.ones(len(record.times), bool))
    step, shared = regression.fit(recipe)
    step = step.damped(step.damping())
    model, noise, fields = estimates(record, regression.climate, step, validation.residuals())
    noise = replace(noise, memory=_memory(step, noise, validation.leads, validation.growth()))
    names = record.cells.layout.names
    terms = {name: [term.name for term in part] for name, part in zip(names, shared, strict=True)}
    return Fit(
        model=model,
        parameter_mean=flat(shared),
        parameter_covariance=validation.covariance(),
        periods=tuple(record.periods),
        backend=Regressed(
            linear=model.traits().arguments or {}, noise=noise, recipe=recipe, terms=terms
        ),
        **fields,
    )


def best_linear(record: FieldRecord, tell: Callable[[], object]) -> tuple[Fit, Validation]:
    """Returns the whole-record fit of the recipe that forecasts best, and the validation.

    If the record has many gaps, a first fit fills them for a second.
    """
    record = record.kriged()
    validation = Validation(record)
    validation.search(tell)
    if record.measured.mean() < 1 - FEW_GAPS:
        filled = record.filled.copy()
        filled[record.rows] = _fitted(validation).state_mean[:, : len(record.cells)]
        record = replace(record, filled=np.where(record.measured, record.values, filled))
        validation = Validation(record)
        validation.search(tell)
    return replace(_fitted(validation), tried=_trials(validation)), validation


def _trials(validation: Validation) -> tuple[Trial, ...]:
    """Returns the best trial of each kind of recipe, scored against plain damping.

    Plain damping is damped persistence, and is always listed.
    """
    chosen, scores, trials = validation.recipe, validation.scores, []
    kinds = {str(chosen): chosen}
    for recipe in sorted(scores, key=validation.score):
        kinds.setdefault(str(recipe), recipe)
    listed = dict.fromkeys([*list(kinds.values())[:LISTED], kinds[str(Recipe())]])
    for recipe in sorted(listed, key=validation.score):
        ratio = float(np.exp((scores[recipe] - scores[Recipe()]) / 2))
        count = sum(recipe.reads(term) for terms in validation.record.terms for term in terms)
        trials.append(Trial(str(recipe), ratio, count, "chosen" if recipe == chosen else ""))
    return tuple(trials)
