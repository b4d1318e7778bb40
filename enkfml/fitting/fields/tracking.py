"""Runs the linear model's filter along its record, to fill the gaps and to carry on."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.adaptation.field_noise import FieldNoise
from enkfml.data.observations import Observations
from enkfml.data.priors import Normal
from enkfml.errors import held_warnings
from enkfml.filters.fieldfilter import FieldFilter
from enkfml.filters.warm_start import carry_on
from enkfml.models.linear_field import LinearField

#: The model is of what is measured, errors included, so a measurement is taken to be exact but
#: for this share of the noise.
RESIDUAL_ERROR = 1e-3
#: Members cost little on a small grid, and make its intervals steadier.
MEMBERS, MANY_MEMBERS, SMALL_GRID = 104, 200, 1200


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
