"""Runs other starts through a filter's kept batches, when adaptation/search.py calls for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from enkfml._native.core import Ensemble
from enkfml._types import Floats
from enkfml.adaptation import fitted_start, starts
from enkfml.adaptation.scoring import HEADROOM, MOST_CYCLES, Score, climate_headroom, score_of
from enkfml.adaptation.search import EXPLORED, NOISY, Run
from enkfml.analysis.sampling import Purpose, Streams, centred_basis, standard_anomalies
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.scales import Scales
from enkfml.errors import DivergenceError
from enkfml.filters.starter import Starter
from enkfml.models.flow import Flow
from enkfml.statespace.solution import DECISIVE

#: The most starts in one search.
MOST_STARTS = 6
#: A refit is refused if it is so many of the run's standard deviations away from it.
APART = 3.0
#: A run whose state is this many of the data's spreads away from them is lost. It is checked so
#: many cycles apart.
LOST, STRIDE = 100.0, 16
FAILED = Run(Score())


class Search:
    """One search, over the batches that end at the cycle's present."""

    def __init__(self, starter: Starter, batches: list[CheckedBatch]) -> None:
        self._starter, self._parts, self._cycle = starter, starter.parts, starter.cycle
        self._settings, self._batches = starter.parts.settings, batches
        self._end, self._scored = self._cycle.cycles, min(MOST_CYCLES, (len(batches) + 1) // 2)
        self._first, self._past = self._end - len(batches), self._cycle.past
        self._rng = Streams(self._settings.seed, 0, 0).at(self._end, Purpose.PRIOR)

    @cached_property
    def scales(self) -> Scales:
        return self._starter.measure(self._batches)

    def standing(self) -> Run:
        """Returns the run that the cycle holds."""
        score = score_of(self._cycle, self._scored)
        consistent = score.surprise < 1.1 + 4 * np.sqrt(2 / max(score.count, 1))
        noisy = self._parts.inflation.noise_share(self._cycle.interval) > NOISY
        skilful = score.headroom < HEADROOM or score.headroom < climate_headroom(self.scales) / 2
        return Run(score, bool(consistent and skilful and not noisy), self._cycle.state())

    def is_lost(self) -> bool:
        """Returns whether the cycle's state is far outside the range of the data."""
        ensemble, scales = self._cycle.ensemble, self.scales
        assert ensemble is not None
        away = np.abs(ensemble.mean[: len(scales.centre)] - scales.centre)
        return bool(np.median(away / (scales.spread + scales.noise)) > LOST)

    def best(self, holder: Run) -> Run:
        """Returns the best run that it finds, which is the holder unless one is decisively better.

        The search ends at the first exact model, since no start is expected to beat that.
        """
        best, lowest = holder, np.inf

        def better(run: Run) -> Run:
            margin = DECISIVE * (best is holder)
            return run if run.score.cost + margin < best.score.cost else best

        fitted = self._try(partial(self._begin_fitted, self._batches[: -self._scored], None))
        if fitted.exact and fitted.score.cost < holder.score.cost + DECISIVE:
            # Its forecasts have vouched for it, and it does better still from all of the batches.
            return self._refitted(fitted) or fitted
        if (best := better(fitted)).exact and fitted.exact:
            return best
        if holder.score.cost < np.inf:
            best = better(self._try(partial(self._begin_near, holder)))
        for attempt in range(MOST_STARTS):
            if best.exact or fitted is not FAILED:  # a fit sees further than these
                break
            run = self._try(partial(self._begin_varied, attempt))
            if run.score.cost < lowest:
                lowest, best = run.score.cost, better(self._try(partial(self._begin_near, run)))
        return best

    def refined(self, holder: Run) -> Run | None:
        """Returns the holder after a fit of its whole record, or None if there can be none.

        A filter forgets, and a fit does not.
        """
        return None if self._first else self._refitted(replace(holder, restarted=False))

    def _refitted(self, run: Run) -> Run | None:
        """Returns a run with an exact model, after a fit of all the batches from its parameters.

        It returns None if that fit cannot be made, or disagrees with the run.
        """
        near = run.members[self._settings.parameter_rows].mean(axis=1)
        fit = self._try(partial(self._begin_fitted, self._batches, near))
        if fit.state is None or run.state is None:
            return None
        moves = (fit.members.mean(axis=1) - run.members.mean(axis=1)) ** 2
        agrees = np.mean(moves / (run.members.var(axis=1) + 1e-300)) < APART**2
        # A fit runs no cycles, so it has no forecasts to score, and no window for a smoother.
        fit.state["parts"]["scores"] = run.state["parts"]["scores"]
        fit.state["past"] = self._past and self._past.cut_off(self._parts.engine)
        return replace(run, state=fit.state) if agrees else None

    def _try(self, begin: Callable[[Scales], bool | None]) -> Run:
        """Runs to the present from where `begin` puts the cycle, unless that returns False."""
        cycle, scales = self._cycle, self.scales
        try:
            if begin(scales) is False:
                return FAILED
            while cycle.cycles < self._end:
                cycle.run(self._batches[cycle.cycles - self._first :][:STRIDE])
                if self.is_lost():
                    return FAILED
        except DivergenceError:
            return FAILED
        return self.standing()

    def _begin_varied(self, attempt: int, scales: Scales) -> None:
        """Starts from a part of the prior. What this finds must be passed to `_begin_near`.

        With default priors, two attempts in three conserve energy. Some are centred on a draw,
        since hidden variables get no signal from a centre with no dynamics.
        """
        model, rows, rng = self._settings.model, self._settings.learned_rows, self._rng
        time, inputs = float(scales.times[0]), self._parts.forecast.inputs
        unknown = self._settings.parameters.default[rows - model.n_state].all()

        def tendency(states: Floats, departure: Floats) -> Floats:
            assert isinstance(model, Flow)
            parameters = np.zeros(model.n_parameters)
            parameters[rows - model.n_state] = departure
            given = {"inputs": inputs} if inputs else {}
            whole, base = (model.tendency(time, states, k * parameters, **given) for k in (1, 0))
            return whole - base

        def vary(ensemble: Ensemble) -> None:
            mean = ensemble.mean[rows, None]
            anomalies = ensemble.values[rows] - mean
            if unknown and isinstance(model, Flow) and attempt % 3 < 2:
                anomalies = starts.conserving(anomalies, tendency, scales, rng)
            else:
                anomalies = anomalies / 2
            anomalies = starts.shuffled(anomalies, rng)
            offset = anomalies[:, :1] * (attempt % 3 == 1 or not unknown)
            ensemble.values[rows] = mean + anomalies + offset
            ensemble.update_moments(self._parts.engine)

        self._starter.begin(scales, max(self._first, self._end - EXPLORED), vary)

    def _begin_near(self, run: Run, scales: Scales) -> None:
        """Starts a second pass, about the parameters that the run ended with."""
        ensemble, rows = self._starter.begin(scales, self._first), self._settings.learned_rows
        prior, found = ensemble.values[rows] - ensemble.mean[rows, None], run.members[rows]
        mean = found.mean(axis=1, keepdims=True)
        ensemble.values[rows] = mean + starts.reopened(prior, found - mean)
        self._starter.give_first_values(ensemble, self._starter.state_prior(self._first)[0])
        self._take_over(ensemble, 0)

    def _begin_fitted(
        self, batches: list[CheckedBatch], near: Floats | None, scales: Scales
    ) -> bool:
        """Starts after these batches, from their fit. Returns False if none can be made.

        Args:
            near: The parameters that a pass ended with, if the fit is to refine its exact model.
        """
        parts, settings, model = self._parts, self._settings, self._settings.model
        free = settings.estimates_noise and not settings.has_given_noise
        if not free or len(settings.traits.started) or not fitted_start.suits(model, batches):
            return False
        state, time = self._starter.state_prior(self._first)
        priors = state, settings.parameters
        known = fitted_start.fitted(model, batches, parts.forecast.inputs, priors, time, near)
        if known is None:
            return False
        ensemble = self._starter.begin(scales, self._first + len(batches))
        count, placebo = known.last_root.shape[1], settings.rows - settings.parameter_rows.stop
        normals = standard_anomalies(self._rng, count + placebo, centred_basis(ensemble.members))
        u = known.iterate.u + normals[: len(known.root)].T @ known.root.T
        last = known.iterate.path[-1, :, None] + known.last_root @ normals[:count]
        ensemble.values[:] = np.vstack([last, known.prior.latent(u).T, normals[count:]])
        self._cycle.time, parts.first_state.held = batches[-1].time, None
        self._take_over(ensemble, len(batches))
        fields = settings.traits.fields
        noise = np.bincount(fields, np.diag(known.noise_covariance)) / np.bincount(fields)
        if known.iterate.exact:
            parts.inflation.relax(cycles=len(batches))
        else:
            parts.inflation.relax(noise)
        return True

    def _take_over(self, ensemble: Ensemble, age: int) -> None:
        ensemble.update_moments(self._parts.engine)
        if self._parts.forgetting is not None:
            self._parts.forgetting.resume_from(ensemble, age)
