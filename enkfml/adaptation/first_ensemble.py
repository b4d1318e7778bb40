"""Draws the first ensemble from the `state=` and `parameters=` arguments."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from enkfml._native.core import OUTAGE, Engine, Ensemble, Part, Step
from enkfml._types import Floats, Indices
from enkfml.analysis.sampling import (
    Purpose,
    Streams,
    centred_basis,
    free_directions,
    standard_anomalies,
)
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.models.model import Model
from enkfml.models.traits import Traits

#: A model that overflows twice within this many cycles is past saving.
RESTART_GAP = 4


class FirstParameters:
    """Draws the rows after the state: the parameters, and perhaps a placebo.

    Args:
        global_rows: The parameters that are drawn first, and uncorrelated with the others.
    """

    def __init__(
        self, model: Model, traits: Traits, prior: PriorTable, global_rows: Indices
    ) -> None:
        self._model, self._traits, self._prior = model, traits, prior
        self._global_rows = global_rows
        self._drawn: tuple[Floats, Any] | None = None

    @cached_property
    def _rest(self) -> Traits:
        """The traits of the model with each parameter that has a prior fixed at its centre."""
        prior = self._prior
        return self._traits if prior.default.all() else self._model.fix(prior.moments()[0]).traits()

    def draw(
        self, engine: Engine, ensemble: Ensemble, scales: Scales | None, rng: np.random.Generator
    ) -> None:
        prior, n = self._prior, self._model.n_state
        end = n + self._model.n_parameters
        # A warm-up draws again and again from the same random numbers, with other scales.
        if self._drawn is None:
            self._draw_normals(engine, ensemble, rng)
            self._drawn = ensemble.values[n:].copy(), rng.bit_generator.state
        ensemble.values[n:], rng.bit_generator.state = self._drawn
        if prior.members is None and end > n:
            ensemble.write(n, self._from_normals(ensemble.read(n, end), scales))
        ensemble.update_moments(engine)

    def _draw_normals(self, engine: Engine, ensemble: Ensemble, rng: np.random.Generator) -> None:
        n, end = self._model.n_state, self._model.n_state + self._model.n_parameters
        rows, shared = np.arange(n, end, dtype=np.int32), self._global_rows
        local = ~np.isin(rows, shared)
        if self._prior.members is not None:
            ensemble.write(n, self._prior.members)
        elif end > n:
            everywhere = centred_basis(ensemble.members)
            ensemble.values[shared] = standard_anomalies(rng, len(shared), everywhere)
            if local.any():
                ensemble.update_moments(engine)
                free = free_directions(engine, ensemble, shared, int(local.sum()))
                ensemble.values[rows[local]] = standard_anomalies(rng, int(local.sum()), free)
        if ensemble.rows > end:
            ensemble.update_moments(engine)
            free = ensemble.free_directions(engine, shared)
            ensemble.values[end:] = standard_anomalies(rng, 1, free)

    def _from_normals(self, normals: Floats, scales: Scales | None) -> Floats:
        (mean, std), default = self._prior.table[:2], self._prior.default
        draws: Floats = mean + std * normals
        if default.any():
            assert scales is not None
            draws[:, default] = self._rest.default_parameters(scales, normals[:, default])
        return draws


class FirstState(Part):
    """Draws the state, uncorrelated with the global parameters.

    held is the prior of a state that waits for its first observations, or None.
    """

    def __init__(self, n_state: int, kept: Indices, restarts: bool, cold: bool) -> None:
        self._kept, self._restarts, self._cold = kept, restarts, cold
        self._blank = PriorTable.parse("state", None, n_state, tuple)
        self._restarted = self.own("restarted", np.zeros(1))

    def draw(
        self,
        engine: Engine,
        ensemble: Ensemble,
        prior: PriorTable,
        scales: Scales | None,
        rng: np.random.Generator,
        batch: CheckedBatch | None = None,
    ) -> CheckedBatch | None:
        """Draws the state into the ensemble, and returns what is left of the batch.

        A variable with no prior starts from its first normal observation, which is exact for a flat
        prior and uses that observation up.
        """
        (mean, std), default = prior.table[:2].copy(), prior.default
        if default.any():
            assert scales is not None
            mean[default], std[default] = scales.centre[default], scales.spread[default]
        if default.any() and batch is not None and batch.indices is not None:
            assert batch.std is not None
            usable = np.flatnonzero(batch.normal_at_first() & default[batch.indices])
            variables, first = np.unique(batch.indices[usable], return_index=True)
            first = usable[first]
            mean[variables], std[variables] = batch.values[first], batch.std[first]
            left = np.ones(len(batch.values), bool)
            left[first] = False
            batch = batch.only(left)
        if prior.members is not None:
            ensemble.write(0, prior.members)
        else:
            free = free_directions(engine, ensemble, self._kept, len(mean))
            draws = standard_anomalies(rng, len(mean), free)
            draws *= std[:, None]
            np.add(draws, mean[:, None], out=ensemble.values[: len(mean)])
        ensemble.update_moments(engine)
        return batch

    def start(self, step: Step) -> None:
        """Draws a new state at the batch's time if one is due, and keeps the parameters."""
        if self.held is None and not step.restarted:
            return
        prior = self._blank if step.restarted else self.held
        if step.restarted:
            self._restarted[0] = step.cycle
        if step.count:
            self.held = None
        streams: Streams = step.streams
        rng, step.start = streams.at(step.cycle + 1, Purpose.PRIOR), step.batch.first_time
        step.source = step.source.copy()
        step.batch = self.draw(step.engine, step.source, prior, step.scales, rng, step.batch)
        step.past = step.past and step.past.cut_off(step.engine)

    def can_restart(self, step: Step, batch: CheckedBatch) -> bool:
        """Returns whether a forecast that overflowed may start again from this batch.

        It may after an outage, or now and then for a model that is being learned from nothing.
        """
        outage = step.end - step.start > OUTAGE * step.usual > 0
        cold = self._cold and step.cycle > self._restarted[0] + RESTART_GAP
        known = step.scales is not None and batch.indices is not None
        return bool(self._restarts and known and (outage or cold))
