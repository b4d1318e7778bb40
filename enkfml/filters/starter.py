"""Initialises a filter's cycle from its prior, a variation of it, or a whole-record fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from enkfml._native.core import Cycle, Ensemble
from enkfml._types import Floats
from enkfml.adaptation import fitted_start, starts
from enkfml.adaptation.first_ensemble import FirstParameters
from enkfml.adaptation.scale_estimation import ScaleEstimator
from enkfml.analysis.past import Past
from enkfml.analysis.sampling import Purpose, centred_basis, standard_anomalies
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.inputs import Input
from enkfml.data.priors import PriorTable
from enkfml.data.scales import Scales
from enkfml.filters.assembly import Parts
from enkfml.filters.settings import FROM_MODEL
from enkfml.models.flow import Flow


class Starter:
    """Initialises the cycle. Each `begin` method leaves it ready for its first batch.

    Attributes:
        time: When the prior holds, or None for at the first observation.
    """

    def __init__(self, parts: Parts, cycle: Cycle, time: float | None) -> None:
        settings, self._parts, self._cycle, self.time = parts.settings, parts, cycle, time
        model, self._blank = settings.model, cycle.state()
        self._rows = settings.global_rows[: settings.n_global]
        self._parameters = FirstParameters(model, settings.traits, settings.parameters, self._rows)
        self._estimator = ScaleEstimator(
            model, settings.traits, settings.state, bool(settings.reject)
        )
        #: Whether the parameters have default priors, so that nothing is known of them.
        self.cold = bool(settings.parameters.default.any())

    def measure(self, batches: Sequence[CheckedBatch]) -> Scales:
        """Returns the scales of these batches, from which default priors take their units."""
        return self._estimator.measure(batches, lambda: self._parts.streams.at(0, Purpose.CLIMATE))

    def draw_state(self, prior: PriorTable, time: float | None, rng: np.random.Generator) -> None:
        """Draws a new state from the prior.

        If `time` is None, a default prior waits for the first observations.
        """
        cycle, first, ensemble = self._cycle, self._parts.first_state, self._cycle.ensemble
        assert ensemble is not None
        first.draw(self._parts.engine, ensemble, prior, cycle.scales, rng)
        self._give_first_values(ensemble, prior)
        cycle.time, first.held = time, prior if time is None and prior.default.any() else None
        lag = self._parts.settings.variant.lag
        cycle.past = Past.empty(lag, ensemble) if lag else None

    def _give_first_values(self, ensemble: Ensemble, prior: PriorTable) -> None:
        """Sets the first values that the model computes from each member's parameters."""
        parts, model = self._parts, self._parts.settings.model
        readout, n = parts.settings.traits.readout, model.n_state
        if readout is not None and (own := prior.table[0, readout.started] == FROM_MODEL).any():
            parameters = parts.forecast.physical(parts.engine, ensemble).read(
                n, n + model.n_parameters
            )
            blank = dict.fromkeys(parts.settings.traits.inputs, Input(0.0, 0.0))
            ensemble.values[readout.started[own]] = readout.first_values(n, parameters, blank).T[
                own
            ]
            ensemble.update_moments(parts.engine)

    def _first_state(self, first: int) -> tuple[PriorTable, float | None]:
        """Returns the prior of the state at this cycle, and its time. The user's is for cycle 0."""
        settings = self._parts.settings
        blank = PriorTable.parse("state", None, settings.model.n_state, tuple)
        return (blank, None) if first else (settings.state, self.time)

    def begin(
        self,
        scales: Scales | None,
        first: int = 0,
        vary: Callable[[Floats, Floats], Floats] | None = None,
    ) -> Ensemble:
        """Starts from the prior at cycle `first`, and returns the ensemble.

        Args:
            vary: Maps the mean and anomalies of the global parameters to other members.
        """
        cycle, parts, settings = self._cycle, self._parts, self._parts.settings
        cycle.restore(self._blank)
        ensemble = Ensemble(settings.rows, settings.members)
        rng = parts.streams.at(0, Purpose.PRIOR)
        with_inputs = scales and replace(scales, inputs=parts.forecast.inputs)
        self._parameters.draw(parts.engine, ensemble, with_inputs, rng)
        if vary is not None:
            ensemble.values[self._rows] = vary(*self._moments(ensemble))
            ensemble.update_moments(parts.engine)
        cycle.ensemble, cycle.scales, cycle.cycles = ensemble, scales, first
        self.draw_state(*self._first_state(first), rng)
        for part in cycle.parts.values():
            part.begin(ensemble)
        return ensemble

    def _moments(self, ensemble: Ensemble) -> tuple[Floats, Floats]:
        mean = ensemble.mean[self._rows, None]
        return mean, ensemble.values[self._rows] - mean

    def _take_over(self, ensemble: Ensemble, age: int = 0) -> None:
        ensemble.update_moments(self._parts.engine)
        if self._parts.forgetting is not None:
            self._parts.forgetting.resume_from(ensemble, age)

    def begin_varied(
        self, scales: Scales, first: int, attempt: int, rng: np.random.Generator
    ) -> None:
        """Starts from a part of the prior. What this finds must be passed to `begin_near`.

        With default priors, two attempts in three conserve energy. Some are centred on a draw,
        since hidden variables get no signal from a centre with no dynamics.
        """
        model, inputs = self._parts.settings.model, self._parts.forecast.inputs
        settings, time = self._parts.settings, float(scales.times[0])
        unknown = settings.parameters.default[self._rows - model.n_state].all()

        def tendency(states: Floats, departure: Floats) -> Floats:
            assert isinstance(model, Flow)
            parameters = np.zeros(model.n_parameters)
            parameters[self._rows - model.n_state] = departure
            given = {"inputs": inputs} if inputs else {}
            whole, base = (model.tendency(time, states, k * parameters, **given) for k in (1, 0))
            return whole - base

        def vary(mean: Floats, anomalies: Floats) -> Floats:
            if unknown and isinstance(model, Flow) and attempt % 3 < 2:
                anomalies = starts.conserving(anomalies, tendency, scales, rng)
            else:
                anomalies = anomalies / 2
            anomalies = starts.shuffled(anomalies, rng)
            return mean + anomalies + anomalies[:, :1] * (attempt % 3 == 1 or not unknown)

        self.begin(scales, first, vary)

    def begin_near(self, scales: Scales, first: int, found: Floats) -> None:
        """Starts about the parameters of the `(rows, members)` ensemble that a pass ended with."""
        ensemble, members = self.begin(scales, first), found[self._rows]
        mean = members.mean(axis=1, keepdims=True)
        anomalies = starts.reopened(self._moments(ensemble)[1], members - mean)
        ensemble.values[self._rows] = mean + anomalies
        self._give_first_values(ensemble, self._first_state(first)[0])
        self._take_over(ensemble)

    def begin_fitted(
        self,
        scales: Scales,
        first: int,
        batches: Sequence[CheckedBatch],
        rng: np.random.Generator,
        found: Floats | None = None,
    ) -> bool:
        """Starts after these batches, from their fit. Returns False if none can be made.

        Args:
            found: The ensemble that a pass ended with, if the fit is to refine its exact model.
        """
        cycle, parts, settings = self._cycle, self._parts, self._parts.settings
        model, (state, time) = settings.model, self._first_state(first)
        rows = model.n_state + model.n_parameters
        free = settings.estimates_noise and not settings.noise.any() and not settings.noise_recipe
        if not free or len(settings.traits.started) or not fitted_start.suits(model, batches):
            return False
        near = None if found is None else found[model.n_state : rows].mean(axis=1)
        priors = state, settings.parameters
        known = fitted_start.fitted(model, batches, parts.forecast.inputs, priors, time, near)
        if known is None:
            return False
        ensemble, count = self.begin(scales, first + len(batches)), known.last_root.shape[1]
        basis = centred_basis(ensemble.members)
        normals = standard_anomalies(rng, count + ensemble.rows - rows, basis)
        u = known.iterate.u + normals[: len(known.root)].T @ known.root.T
        last = known.iterate.path[-1, :, None] + known.last_root @ normals[:count]
        ensemble.values[:] = np.vstack([last, known.prior.latent(u).T, normals[count:]])
        cycle.time, parts.first_state.held = batches[-1].time, None
        self._take_over(ensemble, len(batches))
        fields = settings.traits.fields
        noise = np.bincount(fields, np.diag(known.noise_covariance)) / np.bincount(fields)
        if known.iterate.exact:
            parts.inflation.relax(cycles=len(batches))
        else:
            parts.inflation.relax(noise)
        return True
