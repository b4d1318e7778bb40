"""Draws a filter's first ensemble from the `state=` and `parameters=` arguments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from enkfml._native.core import Cycle, Ensemble
from enkfml._types import Floats
from enkfml.adaptation.scale_estimation import ScaleEstimator
from enkfml.analysis.past import Past
from enkfml.analysis.sampling import Purpose, centred_basis, free_directions, standard_anomalies
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.inputs import Input
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.filters.assembly import Parts
from enkfml.filters.settings import FROM_MODEL
from enkfml.models.traits import Traits


class Starter:
    """Puts the cycle at its prior, ready for its first batch."""

    def __init__(self, parts: Parts, cycle: Cycle) -> None:
        self.parts, self.cycle, self._blank = parts, cycle, cycle.state()
        self._settings = settings = parts.settings
        self._estimator = ScaleEstimator(
            settings.model, settings.traits, settings.state, bool(settings.reject)
        )
        #: The normals behind the rows after the state, and the generator's state after them.
        self._drawn: tuple[Floats, Any] | None = None

    def measure(self, batches: Sequence[CheckedBatch]) -> Scales:
        """Returns the scales of these batches, from which default priors take their units."""
        return self._estimator.measure(batches, lambda: self.parts.streams.at(0, Purpose.CLIMATE))

    def state_prior(self, first: int) -> tuple[PriorTable, float | None]:
        """Returns the prior of the state at this cycle, and its time. The user's is for cycle 0."""
        if first:
            return self.parts.first_state.blank, None
        return self._settings.state, self.parts.start_time

    def begin(
        self, scales: Scales | None, first: int = 0, vary: Callable[[Ensemble], None] | None = None
    ) -> Ensemble:
        """Starts from the prior at cycle `first`, and returns the ensemble.

        Args:
            vary: Changes the parameters, before the state is drawn.
        """
        cycle, rng = self.cycle, self.parts.streams.at(0, Purpose.PRIOR)
        cycle.restore(self._blank)
        ensemble = Ensemble(self._settings.rows, self._settings.members)
        self._draw_parameters(ensemble, scales, rng)
        if vary is not None:
            vary(ensemble)
        cycle.ensemble, cycle.scales, cycle.cycles = ensemble, scales, first
        self.draw_state(ensemble, *self.state_prior(first), rng)
        for part in cycle.parts.values():
            part.begin(ensemble)
        return ensemble

    def draw_state(
        self, ensemble: Ensemble, prior: PriorTable, time: float | None, rng: np.random.Generator
    ) -> None:
        """Draws a new state into the cycle's ensemble.

        If `time` is None, a default prior waits for the first observations.
        """
        cycle, first, lag = self.cycle, self.parts.first_state, self._settings.variant.lag
        first.draw(self.parts.engine, ensemble, prior, cycle.scales, rng)
        self.give_first_values(ensemble, prior)
        cycle.time, first.held = time, prior if time is None and prior.default.any() else None
        cycle.past = Past.empty(lag, ensemble) if lag else None

    def give_first_values(self, ensemble: Ensemble, prior: PriorTable) -> None:
        """Sets the first values that the model computes from each member's parameters."""
        parts, traits, rows = self.parts, self._settings.traits, self._settings.parameter_rows
        if traits.readout and (own := prior.table[0, traits.started] == FROM_MODEL).any():
            parameters = parts.forecast.physical(parts.engine, ensemble).read(rows.start, rows.stop)
            blank = dict.fromkeys(traits.inputs, Input(0.0, 0.0))
            values = traits.readout.first_values(rows.start, parameters, blank)
            ensemble.values[traits.started[own]] = values.T[own]
            ensemble.update_moments(parts.engine)

    @cached_property
    def _rest(self) -> Traits:
        """The traits of the model with each parameter that has a prior fixed at its centre."""
        settings, prior = self._settings, self._settings.parameters
        if prior.default.all():
            return settings.traits
        return settings.model.fix(prior.moments()[0]).traits()

    def _draw_parameters(
        self, ensemble: Ensemble, scales: Scales | None, rng: np.random.Generator
    ) -> None:
        """Draws the rows after the state: the parameters, and perhaps a placebo."""
        prior, rows = self._settings.parameters, self._settings.parameter_rows
        # A warm-up draws again and again from the same random numbers, with other scales.
        if self._drawn is None:
            self._draw_normals(ensemble, rng)
            self._drawn = ensemble.values[rows.start :].copy(), rng.bit_generator.state
        ensemble.values[rows.start :], rng.bit_generator.state = self._drawn
        if prior.members is None:
            normals, default = ensemble.read(rows.start, rows.stop), prior.default
            draws = prior.latent_mean + prior.latent_std * normals
            if self._settings.cold:
                assert scales is not None
                scales = replace(scales, inputs=self.parts.forecast.inputs)
                draws[:, default] = self._rest.default_parameters(scales, normals[:, default])
            ensemble.values[rows] = draws.T
        ensemble.update_moments(self.parts.engine)

    def _draw_normals(self, ensemble: Ensemble, rng: np.random.Generator) -> None:
        """Draws the global parameters first, and the other rows uncorrelated with them."""
        settings, engine = self._settings, self.parts.engine
        rows, shared = settings.parameter_rows, settings.learned_rows
        if settings.parameters.members is not None:
            ensemble.write(rows.start, settings.parameters.members)
        elif settings.model.n_parameters:
            everywhere = centred_basis(ensemble.members)
            ensemble.values[shared] = standard_anomalies(rng, len(shared), everywhere)
            if len(local := np.setdiff1d(np.arange(rows.start, rows.stop), shared)):
                ensemble.update_moments(engine)
                free = free_directions(engine, ensemble, shared, len(local))
                ensemble.values[local] = standard_anomalies(rng, len(local), free)
        if ensemble.rows > rows.stop:
            ensemble.update_moments(engine)
            free = ensemble.free_directions(engine, shared)
            ensemble.values[rows.stop :] = standard_anomalies(rng, 1, free)
