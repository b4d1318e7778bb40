"""Draws the state from its prior and its first observations, at the start or after an overflow."""

from __future__ import annotations

import numpy as np

from enkfml._native.core import OUTAGE, Engine, Ensemble, Part, Step
from enkfml._types import Indices
from enkfml.analysis.sampling import Purpose, free_directions, standard_anomalies
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales

#: A model that overflows twice within this many cycles is past saving.
RESTART_GAP = 4


class FirstState(Part):
    """Draws the state, uncorrelated with the global parameters.

    held is the prior of a state that waits for its first observations, or None.
    """

    def __init__(self, n_state: int, kept: Indices, restarts: bool, cold: bool) -> None:
        self._kept, self._restarts, self._cold = kept, restarts, cold
        #: The prior that says nothing of any variable.
        self.blank = PriorTable.parse("state", None, n_state, tuple)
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
        prior = self.blank if step.restarted else self.held
        if step.restarted:
            self._restarted[0] = step.cycle
        if step.count:
            self.held = None
        rng, step.start = step.streams.at(step.cycle + 1, Purpose.PRIOR), step.batch.first_time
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
