"""Starts a filter from the whole-record fit of some batches, where such a fit is affordable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.inputs import Input
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.errors import DivergenceError
from enkfml.models.flow import Flow
from enkfml.models.model import Model
from enkfml.statespace.budget import SECOND, Budget
from enkfml.statespace.guard import numerical_guard
from enkfml.statespace.initialisation import Initialisation
from enkfml.statespace.posterior import Estimate, Posterior
from enkfml.statespace.problem import NotFiniteError
from enkfml.statespace.record import Record
from enkfml.statespace.search import solve
from enkfml.statespace.solution import BRISK

#: The work that one fit may take, and about how many passes over the record it needs.
MOST_WORK, PASSES = 2 * SECOND, 60


def suits(model: Model, batches: Sequence[CheckedBatch]) -> bool:
    """Returns whether they are plain values of variables, few enough to fit in `MOST_WORK`."""
    budget, rows = Budget.of(model), len(batches)
    budget.count(rows, rows, 1 + model.n_state + model.n_parameters, model.n_state)
    return PASSES * budget.spent < MOST_WORK and all(batch.is_direct for batch in batches)


def _as_series(batches: Sequence[CheckedBatch], inputs: Mapping[str, Input]) -> Observations | None:
    """Returns the batches as one series, or None if only some of their errors are stated."""
    variables = np.unique(np.concatenate([np.asarray(batch.indices) for batch in batches]))
    values, std = np.full((2, len(batches), len(variables)), np.nan)
    for row, batch in enumerate(batches):
        columns = np.searchsorted(variables, np.asarray(batch.indices))
        values[row, columns], std[row, columns] = batch.values, batch.std
    stated = np.isfinite(std) == np.isfinite(values)
    if not values.size or not (stated.all() or np.isnan(std).all()):
        return None
    times = [batch.time for batch in batches]
    return Observations(times, values, std if stated.all() else None, variables, inputs=inputs)


def fitted(
    model: Model,
    batches: Sequence[CheckedBatch],
    inputs: Mapping[str, Input],
    priors: tuple[PriorTable, PriorTable],
    time: float | None,
    near: Floats | None = None,
) -> Estimate | None:
    """Returns the fit from one start, or None if it cannot be made.

    Args:
        priors: Of the first state and of the parameters.
        time: When the first state holds, if not at the first batch.
        near: The latent parameters of exact equations, which the fit is to refine. By default the
            start is the first one of `fit`, and there may be noise.
    """
    if (series := _as_series(batches, inputs)) is None:
        return None
    start = np.array([series.times[0] if time is None else time])
    record = Record([series], start, isinstance(model, Flow))
    try:
        with numerical_guard():
            first = next(iter(Initialisation(model, record, [priors[0]], priors[1])))
            first.problem.budget.limit = MOST_WORK
            if near is None:
                return Posterior(solve(first, None, BRISK)).states()[1]
            iterate = replace(first.iterate, u=first.problem.prior.coordinates(near))
            found = solve(replace(first, iterate=iterate), 0 * iterate.noise, BRISK)
            return Posterior(found).states()[1] if found.converged else None
    except (NotFiniteError, DivergenceError):
        return None
