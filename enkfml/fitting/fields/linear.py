"""Fits the linear model of a field's anomalies."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.adaptation.field_noise import FieldNoise
from enkfml.data.climate import Climate
from enkfml.filters.filter import Filter
from enkfml.fitting.export import variables_of
from enkfml.fitting.fields import covariance
from enkfml.fitting.fields.field_fit import OnField
from enkfml.fitting.fields.record import Record
from enkfml.fitting.fields.regression import Recipe
from enkfml.fitting.fields.tracking import filter_at, follow
from enkfml.fitting.fields.validation import Validation, flat
from enkfml.fitting.fitted import Fit
from enkfml.fitting.report import Trial
from enkfml.models.linear_field import LinearField
from enkfml.models.model import Model
from enkfml.models.recurrence import Recurrence, layered
from enkfml.models.statement import NEXT, Equation, Statement

#: A filter starts this many times before the record's end, if there are gaps in those.
RUN_UP = 8
#: With a smaller share of the values missing, one fit does. With more, it fills them for a second.
FEW_GAPS = 0.02
MEMORIES = np.linspace(0, 0.7, 15)
#: With this many, a cell's own values settle its climate.
TIMES_PER_UNKNOWN = 40
#: With this many, no one map matters to the sample covariance.
MAPS_PER_CELL = 10
#: The least share of the residuals that is model noise, whatever errors are stated.
LEAST_NOISE = 0.02
FILLING_MEMBERS, LISTED = 48, 6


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
        sizes = np.sqrt(
            np.bincount(noise.field, noise.variance) / np.maximum(np.bincount(noise.field), 1)
        )
        return (
            f"These are for the anomalies of {len(noise.std):,} cells from their own means"
            f"{f' and {cycles} harmonics' * bool(cycles)}, in steps of {model.step:.4g}.\n"
            f"The step: {self.recipe}.\nNoise in a step: {', '.join(f'{s:.3g}' for s in sizes)}, "
            f"correlated in space, {noise.share:.0%} of it as in the record's own residuals."
        )

    def filter(self, fit: Fit, options: dict[str, Any]) -> Filter:
        series, seen = fit.series[0], variables_of(fit) >= 0
        errors = series.std if fit.observation_std.any() else None
        whole = np.isnan(series.values[-RUN_UP - 1 :, seen]).sum(axis=1) == 0
        exact = whole[-2:].all() and errors is None
        start = len(series) - 1 if exact else max(1, len(series) - len(whole))
        state, later = (fit.state_mean[start], fit.state_std[start]), slice(start + 1, None)
        head, stated = series[: start + 1], fit.observation_std
        kf = filter_at(self._linear, self.noise, head, *state, stated, **options)
        follow(
            kf, series.times[later], series.values[later], None if errors is None else errors[later]
        )
        return kf

    def refitted(self, fit: Fit, count: int) -> Fit:
        record = kriged(Record.of(fit.series[0][:count], fit.periods))
        return fitted(record, Validation(record), self.recipe, fit.periods)


def _at_present(term: str) -> str:
    """Returns the term with "(t)" added if it is a bare name."""
    return f"{term}(t)" if term.isidentifier() else term


def kriged(record: Record) -> Record:
    """Returns the record with each map's gaps filled from its own values.

    A climate from a cell's own few times is rough, and the filling would copy that. So on a short
    record the two are worked out in turn, at first with the cycles left to the kriging.
    """
    if record.measured.all():
        return record
    every, cycles = np.ones(len(record.times), bool), record.frequencies
    few = np.median(record.measured.sum(axis=0)) < TIMES_PER_UNKNOWN * (1 + 2 * len(cycles))
    rounds = (
        [cycles[:0]] * 3 + [cycles] if few and record.measured.mean() < 1 - FEW_GAPS else [cycles]
    )
    for frequencies in rounds:
        usual = replace(record, frequencies=frequencies).climate(every).at(record.times)
        anomalies = record.values - usual
        spatial = covariance.estimate(record.cells, anomalies, sampled=False)
        record = replace(record, guesses=usual + covariance.filled(anomalies, spatial))
    return record


def estimates(
    record: Record, climate: Climate, step: Recurrence, residuals: Floats
) -> tuple[LinearField, FieldNoise, Floats, Floats]:
    """Returns the model, its noise, and its state's mean and spread at each row of the record."""
    model, usual = record.model(climate, step), climate.at(record.times)
    stated = record.typical_errors
    # A residual has the error of the value that is forecast, and some of the last value's.
    variance = np.ma.masked_invalid(residuals**2).mean(axis=0).filled(1) + 1e-300
    error_variance = stated[record.cells.columns] ** 2 * (1 + step.matrix.diagonal() ** 2)
    residuals = residuals * np.sqrt(np.maximum(1 - error_variance / variance, LEAST_NOISE))
    noise = FieldNoise(covariance.estimate(record.cells, residuals), record.interval)
    whole = record.values if record.guesses is None else record.guesses
    mean = layered(whole - usual)[list(step.layers)].transpose(2, 0, 1).copy()
    mean[:, 0] = whole
    mean = mean.reshape(len(mean), -1)
    std = np.zeros_like(mean)
    if stated.any() or not record.measured.all():
        filling = noise
        if len(residuals) < MAPS_PER_CELL * len(record.cells):
            # Each map's own residual is among the samples, and would vouch for its own gaps.
            spatial = covariance.estimate(record.cells, residuals, sampled=False)
            filling = replace(noise, covariance=spatial)
        # Two times, so that the filter knows their interval.
        start, first = record.rows[1], record.observations[:2]
        std[: start + 1, : len(record.cells)] = noise.covariance.std * ~record.measured[: start + 1]
        std[: start + 1, : len(record.cells)] += np.minimum(
            stated[record.cells.columns], noise.covariance.std
        )
        kf = filter_at(
            model, filling, first, mean[start], std[start], stated, members=FILLING_MEMBERS, seed=0
        )
        later, errors = slice(start + 1, None), record.errors()
        values = record.cells.spread(record.values[later])
        mean[later], std[later] = follow(
            kf, record.times[later], values, None if errors is None else errors[later]
        )
        # The climate follows the values that a cell has, and misses the others by that much more.
        unknowns = np.count_nonzero(climate.coefficients, axis=0)
        leverage = np.minimum(unknowns / record.measured.sum(axis=0), 0.5)
        std[:, : len(leverage)] *= np.sqrt((1 + leverage) / (1 - leverage))
    return model, noise, mean, std


def common_fields(record: Record, model: LinearField, noise: FieldNoise) -> dict[str, Any]:
    return {
        "series": (record.observations,),
        "model_noise": np.append(
            np.sqrt(noise.covariance.variance / record.interval),
            np.zeros(model.n_state - len(record.cells)),
        ),
        "observation_std": record.typical_errors,
    }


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


def fitted(record: Record, validation: Validation, recipe: Recipe, periods: Sequence[float]) -> Fit:
    climate, regression = record.fitted_on(np.ones(len(record.times), bool))
    step, shared = regression.fit(recipe)
    step = step.damped(step.damping())
    model, noise, mean, std = estimates(record, climate, step, validation.residuals(recipe))
    noise = replace(noise, memory=_memory(step, noise, validation.leads, validation.growth(recipe)))
    names = record.cells.layout.names
    terms = {name: [t.name for t in part.terms] for name, part in zip(names, shared, strict=True)}
    return Fit(
        model=model,
        parameter_mean=flat(shared),
        parameter_covariance=validation.covariance(recipe),
        state_mean=mean[record.rows],
        state_std=std[record.rows],
        periods=tuple(periods),
        backend=Regressed(
            linear=model.traits().arguments or {}, noise=noise, recipe=recipe, terms=terms
        ),
        **common_fields(record, model, noise),
    )


def best_linear(
    record: Record, periods: Sequence[float], tell: Callable[[], object]
) -> tuple[Fit, Validation]:
    """Returns the whole-record fit of the recipe that forecasts best, and the validation."""
    record = kriged(record)
    validation = Validation(record)
    recipe = validation.best(tell)
    result = fitted(record, validation, recipe, periods)
    if record.guesses is not None and record.measured.mean() < 1 - FEW_GAPS:
        guesses = record.guesses.copy()
        guesses[record.rows] = result.state_mean[:, : len(record.cells)]
        record = replace(record, guesses=np.where(record.measured, record.values, guesses))
        validation = Validation(record)
        recipe = validation.best(tell)
        result = fitted(record, validation, recipe, periods)
    return replace(result, tried=_trials(validation, recipe)), validation


def _trials(validation: Validation, chosen: Recipe) -> tuple[Trial, ...]:
    """Returns the best trial of each kind of recipe, scored against plain damping.

    Plain damping is damped persistence, and is always listed.
    """
    kinds: dict[str, Recipe] = {str(chosen): chosen}
    for recipe in sorted(validation.scores, key=validation.score):
        kinds.setdefault(str(recipe), recipe)
    listed = dict.fromkeys([*list(kinds.values())[:LISTED], kinds[str(Recipe())]])
    return tuple(
        Trial(
            str(recipe),
            float(np.exp((validation.score(recipe) - validation.score(Recipe())) / 2)),
            sum(
                t.ring <= recipe.reach and recipe.reads(t.layer)
                for terms in validation.record.terms
                for t in terms
            ),
            "chosen" if recipe == chosen else "",
        )
        for recipe in sorted(listed, key=validation.score)
    )
