"""Measures the scales of the first observations, for the defaults that depend on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from enkfml._types import Floats
from enkfml.data import likelihood
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.error_kinds import COUNTS, SUM
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales, completed, measure_field, members_of, usual_interval
from enkfml.models.model import Model
from enkfml.models.traits import Traits, with_derivatives

#: With `reject`, values this many median deviations out do not size the priors.
WILD = 30.0


def _as_direct(batch: CheckedBatch) -> CheckedBatch | None:
    """Returns the batch as values of single variables, or None if its operator is no matrix.

    Each row of a matrix counts as a weighted mean, at the variable that it weights most.
    """
    if batch.indices is not None:
        return batch
    if batch.operator is None or callable(batch.operator):
        return None
    matrix = batch.operator[batch.columns]
    total, size = np.ravel(matrix.sum(axis=1)), np.ravel(abs(matrix).sum(axis=1))
    usable = np.abs(total) > size / 2  # differences say nothing of the level
    peaks = np.ravel(abs(matrix).argmax(axis=1)).astype(np.int32)
    part = replace(batch, indices=peaks, operator=None).only(usable)
    std = None if part.std is None else part.std / np.abs(total[usable])
    return replace(part, values=part.values / total[usable], std=std)


def _as_normal(batch: CheckedBatch, interval: float) -> CheckedBatch:
    """Returns the batch with rough normal values at an instant in place of other kinds."""
    kinds = batch.kinds
    if kinds is None:
        return batch
    counts, length = kinds.errors == COUNTS, np.where(kinds.window == SUM, interval, 1)
    scale = np.where(counts, 0, np.nan if batch.std is None else batch.std)
    std = likelihood.error_std(kinds, np.where(counts, batch.values + 1, batch.values), scale)
    return replace(batch, values=batch.values / length, std=std / length, kinds=None)


def _without_outliers(table: Floats) -> Floats:
    seen = table[~np.isnan(table)]
    if seen.size < 3:
        return table
    centre = np.median(seen)
    limit = WILD * np.median(np.abs(seen - centre))
    return np.where(np.abs(table - centre) > (limit or np.inf), np.nan, table)


def _tabulate(history: Sequence[CheckedBatch], n_state: int, interval: float) -> Floats:
    """Returns the `(2, times, n_state)` values and their errors, NaN where there are none."""
    values, errors = table = np.full((2, len(history), n_state), np.nan)
    first = history[0]
    if first.is_direct and all(b.indices is first.indices and b.std is first.std for b in history):
        values[:, first.indices] = [batch.values for batch in history]
        errors[:1, first.indices] = np.nan if first.std is None else first.std
        return table
    turns = np.zeros(n_state)
    for k, batch in enumerate(history):
        if (direct := _as_direct(_as_normal(batch, interval))) is not None:
            values[k, direct.indices] = direct.values
            errors[k, direct.indices] = np.nan if direct.std is None else direct.std
        if batch.kinds is not None and batch.indices is not None:
            turns[batch.indices] = batch.kinds.turn
    for variable in np.flatnonzero(turns):
        seen = ~np.isnan(values[:, variable])
        values[seen, variable] = np.unwrap(values[seen, variable], period=turns[variable])
    return table


def _climate(model: Model, traits: Traits, rng: Callable[[], np.random.Generator]) -> Floats | None:
    if model.n_parameters or traits.settled_state is None:
        return None
    samples = [traits.settled_state(rng())]
    for k in range(1 + 200 // model.n_state):
        samples.append(model.advance(samples[-1], None, k, k + 1))
    return np.array(samples)


class ScaleEstimator:
    """Estimates the centre, spread, speed and noise of each variable from a filter's batches."""

    def __init__(self, model: Model, traits: Traits, state: PriorTable, rejects: bool) -> None:
        self._model, self._traits, self._state, self._rejects = model, traits, state, rejects
        self._groups = members_of(traits.fields)

    @cached_property
    def _prior(self) -> tuple[Floats, Floats]:
        """The moments of the state's prior. A filter that never measures has no need of them."""
        return self._state.moments()

    def measure(
        self, batches: Sequence[CheckedBatch], rng: Callable[[], np.random.Generator]
    ) -> Scales:
        history = batches
        if any(batch.times is not None for batch in batches):
            history = [part for batch in batches for part in batch.by_time()]
        times = np.array([batch.time for batch in history])
        measured = self._from_data(history, times, usual_interval(times))
        hidden = np.isnan(measured[0]) & self._state.default

        def climate() -> Floats | None:
            states = _climate(self._model, self._traits, rng)
            functions = any(callable(batch.operator) and batch.values.size for batch in history)
            unknown = np.isnan(measured[0]).all() and all(hidden[own].any() for own in self._groups)
            if states is None and functions and unknown:
                raise ValueError(
                    "state needs a prior: the size of the variables cannot be read from "
                    "observations whose operator is a function"
                )
            return states

        scales = completed(measured, times, self._groups, self._prior, climate)
        rates_unseen = [pair for pair in self._traits.derivatives if hidden[pair[1]]]
        return with_derivatives(scales, rates_unseen) if rates_unseen else scales

    def _from_data(self, history: Sequence[CheckedBatch], times: Floats, interval: float) -> Floats:
        """Returns rows of centre, spread, speed and noise, NaN where the data do not tell."""
        values, errors = _tabulate(history, self._model.n_state, interval)
        measured = np.empty((self._model.n_state, 4))
        for group in self._groups:
            known, table = errors.take(group, 1), values.take(group, 1)
            known = np.sort(known[~np.isnan(known)])
            noise = known[len(known) // 2] if known.size else None
            table = _without_outliers(table) if self._rejects else table
            measured[group] = measure_field(times, table, noise, interval)
        return measured.T
