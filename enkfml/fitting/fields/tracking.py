"""Runs the linear model's filter along its record, to fill the gaps and to carry on."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.adaptation.field_noise import FieldNoise
from enkfml.data.climate import Climate
from enkfml.data.observations import Observations
from enkfml.data.priors import Normal
from enkfml.errors import held_warnings
from enkfml.filters.fieldfilter import FieldFilter
from enkfml.filters.warm_start import carry_on
from enkfml.fitting.fields import covariance
from enkfml.fitting.fields.record import FieldRecord
from enkfml.models.linear_field import LinearField
from enkfml.models.recurrence import Recurrence, layered

#: The model is of what is measured, errors included, so a measurement is taken to be exact but
#: for this share of the noise.
RESIDUAL_ERROR = 1e-3
#: Members cost little on a small grid, and make its intervals steadier.
MEMBERS, MANY_MEMBERS, SMALL_GRID = 104, 200, 1200
FILLING_MEMBERS = 48
#: With this many, no one map matters to the sample covariance.
MAPS_PER_CELL = 10
#: The least share of the residuals that is model noise, whatever errors are stated.
LEAST_NOISE = 0.02


def filter_at(
    model: LinearField,
    noise: FieldNoise,
    record: Observations,
    mean: Floats,
    std: Floats,
    stated: Floats,
    **options: Any,
) -> FieldFilter:
    """Returns a filter whose state at the end of the record has this mean and std.

    `stated` has the error of each column, or 0 if the values are to be taken as they are.
    """
    floor = RESIDUAL_ERROR * noise.covariance.std
    options.setdefault("members", MANY_MEMBERS if len(floor) <= SMALL_GRID else MEMBERS)
    if fixed := options.keys() & {"state", "model_noise", "inflation", "time"}:
        raise TypeError(f"the fit decides the filter's {fixed.pop()}")
    prior = Normal(mean, np.maximum(std, np.resize(floor, len(mean))))
    options |= {"state": prior, "model_noise": noise, "inflation": 1.0}
    kf = FieldFilter(model, **options)
    assert model.grid is not None and model.grid.mask is not None  # noqa: PT018
    errors, plain = np.ones(len(model.grid.mask)), copy.copy(record)
    errors[model.grid.mask], plain.covariance, plain.kinds = floor, None, None
    carry_on(kf, plain, np.maximum(errors, stated))
    return kf


def follow(
    kf: FieldFilter, times: Floats, values: Floats, errors: Floats | None
) -> tuple[Floats, Floats]:
    """Takes in each row of values. Returns the mean and spread of the state after each."""
    mean, std = np.empty((2, len(times), kf.model.n_state))
    with held_warnings():
        for k, time in enumerate(times.tolist()):
            kf.assimilate(time, values[k], None if errors is None else errors[k])
            state = kf.state
            mean[k], std[k] = state.mean(axis=0), state.std(axis=0, ddof=1)
    return mean, std


def _states(
    record: FieldRecord, model: LinearField, noise: FieldNoise, residuals: Floats
) -> tuple[Floats, Floats]:
    """Returns the state's mean and spread at each row. A filter is run if any are uncertain."""
    count, stated, spread = len(record.cells), record.typical_errors, noise.covariance.std
    layers = layered(record.filled - model.climate.at(record.times))[list(model.recurrence.layers)]
    mean = np.hstack([record.filled, *(layer.T for layer in layers[1:])])
    std = np.zeros_like(mean)
    if record.measured.all() and not stated.any():
        return mean, std
    if len(residuals) < MAPS_PER_CELL * count:
        # Each map's own residual is among the samples, and would vouch for its own gaps.
        spatial = covariance.estimate(record.cells, residuals, sampled=False)
        noise = FieldNoise(spatial, record.interval)
    # Two times, so that the filter knows their interval.
    start, first = record.rows[1], record.observations[:2]
    std[: start + 1, :count] = spread * ~record.measured[: start + 1]
    std[: start + 1, :count] += np.minimum(stated[record.cells.columns], spread)
    state, later = (mean[start], std[start]), slice(start + 1, None)
    kf = filter_at(model, noise, first, *state, stated, members=FILLING_MEMBERS, seed=0)
    values = record.cells.spread(record.values[later])
    mean[later], std[later] = follow(kf, record.times[later], values, record.errors(later))
    # The climate follows the values that a cell has, and misses the others by that much more.
    unknowns = np.count_nonzero(model.climate.coefficients, axis=0)
    leverage = np.minimum(unknowns / record.measured.sum(axis=0), 0.5)
    std[:, :count] *= np.sqrt((1 + leverage) / (1 - leverage))
    return mean, std


def estimates(
    record: FieldRecord, climate: Climate, step: Recurrence, residuals: Floats
) -> tuple[LinearField, FieldNoise, dict[str, Any]]:
    """Returns the model, its noise, and the fields of a `Fit` that follow from those."""
    model, stated = record.model(climate, step), record.typical_errors
    # A residual has the error of the value that is forecast, and some of the last value's.
    variance = np.ma.masked_invalid(residuals**2).mean(axis=0).filled(1) + 1e-300
    error_variance = stated[record.cells.columns] ** 2 * (1 + step.matrix.diagonal() ** 2)
    residuals = residuals * np.sqrt(np.maximum(1 - error_variance / variance, LEAST_NOISE))
    noise = FieldNoise(covariance.estimate(record.cells, residuals), record.interval)
    mean, std = _states(record, model, noise, residuals)
    rates = np.sqrt(noise.covariance.variance / record.interval)
    fields = {
        "series": (record.observations,),
        "state_mean": mean[record.rows],
        "state_std": std[record.rows],
        "model_noise": np.pad(rates, (0, model.n_state - len(rates))),
        "observation_std": stated,
    }
    return model, noise, fields
