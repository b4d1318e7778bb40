"""Turns observations of any kind into the normal ones that an analysis takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from enkfml._native import core
from enkfml._native.core import Bounds, Ensemble, Part, Step
from enkfml._types import Floats, Indices
from enkfml.adaptation.error_scales import ErrorScales, is_due
from enkfml.adaptation.errors import ErrorEstimate
from enkfml.analysis import expectation_propagation
from enkfml.analysis.equivalent import ScalarPosterior, Scalars, in_latent
from enkfml.analysis.observing import observe_predicted
from enkfml.data import likelihood
from enkfml.data.error_kinds import COUNTS, Kinds
from enkfml.filters.forecast import Forecast

#: Outliers that are the majority for longer than this many cycles are believed.
MOST_REJECTIONS = 3
_plain = lru_cache(8)(Kinds.plain)


def _skewness(members: Floats) -> Floats:
    anomalies = members - members.mean(axis=0)
    return np.asarray(np.abs((anomalies**3).mean(axis=0)) / (anomalies.std(axis=0) ** 3 + 1e-300))


class Observer(core.Observer):
    def __init__(
        self, members: int, forecast: Forecast, errors: ErrorEstimate, local: bool
    ) -> None:
        super().__init__(members, forecast.bounded_state)
        self._forecast, self._errors, self._local = forecast, errors, local
        self.scales = ErrorScales()
        #: From the latent variables that the last normal equivalents are of, to what was observed.
        self.link: Bounds | None = None
        self._linked: tuple[Indices | None, Bounds | None] = None, None
        #: The last values' problem, its posterior, and the groups that share their errors.
        self._solved: tuple[Scalars, ScalarPosterior, Indices] | None = None
        #: The forecast's regression on indirect values of a bounded state.
        self._gain: Floats | None = None

    def observe_indirectly(self, step: Step) -> None:
        batch, forecast, engine = step.batch, self._forecast, step.engine
        step.shown = step.scores = step.predicted = self.link = None
        if step.sampled is not None:
            factors = forecast.inflation.factor[: forecast.n_state]
            factor = factors.mean() if batch.indices is None else factors[batch.indices]
            step.predicted = step.sampled + (factor - 1) * (step.sampled - step.sampled.mean(0))
        elif batch.indices is None or (batch.kinds is None and not forecast.bounded_state):
            step.predicted = forecast.predicted(step, batch, step.target)
        if batch.kinds is not None or forecast.bounded_state:
            self._make_normal(step)
        normal, direct = step.gaussian, step.predicted is None
        if direct and normal.covariance is None:
            self.observed.observe(engine, step.target, normal.indices, normal.values, normal.std)
        else:
            seen = step.target.values[normal.indices].T if direct else step.predicted
            observe_predicted(engine, self.observed, seen, normal)
        step.forecast = self.observed.forecast

    def _link(self, step: Step) -> Bounds | None:
        """Returns the bounds that define each value's latent variable, or None if there are none.

        A bounded variable uses its own bounds. Any other observation of a bounded state uses the
        logarithm, if that makes the members more symmetric.
        """
        bounds, predicted = self._forecast.bounds, step.predicted
        if bounds is None or not self._forecast.bounded_state:
            return None
        if predicted is None:
            if self._linked[0] is not (rows := step.batch.indices):
                self._linked = rows, Bounds(bounds.low[rows], bounds.high[rows])
            return self._linked[1]
        positive = predicted.min(axis=0) > 0
        logs = positive & (
            _skewness(np.log(np.where(positive, predicted, 1))) < _skewness(predicted)
        )
        return Bounds(np.where(logs, 0, -np.inf), np.full(len(logs), np.inf))

    def _make_normal(self, step: Step) -> None:
        """Sets `step.gaussian` to the normal equivalents of the step's observations.

        `step.predicted` is None if the observed quantities are rows of the ensemble.
        """
        batch, plain = step.batch, _plain(step.count)
        kinds, direct = batch.kinds or plain, step.predicted is None
        if not direct:
            step.predicted = likelihood.nearest_turn(kinds, step.predicted, step.predicted[0])
        link = self.link = self._link(step)
        if direct:
            mean, std = step.target.moments.take(batch.indices, 1)
            latent = step.target.values.take(batch.indices, 0).T
        else:
            step.predicted = latent = in_latent(link, step.predicted)
            mean, std = latent.mean(axis=0), latent.std(axis=0, ddof=1)
        groups, bounds = self._errors.groups(batch), link or plain
        scale = self.scales.current(kinds.errors, groups, batch.std, step.estimated)
        prior = bounds.low, bounds.high, mean, np.maximum(std, 1e-9 * np.abs(mean) + 1e-100)
        problem = Scalars(kinds.errors, batch.values, kinds.low, kinds.high, scale, *prior)
        alone, informed = problem.posterior(), problem
        if 1 < step.count <= expectation_propagation.MOST_VALUES and batch.covariance is None:
            informed = expectation_propagation.reconciled(problem, latent, alone)
        normal = alone if informed is problem else informed.posterior()
        self._solved = informed, normal, groups
        step.gaussian = batch.with_std(normal.error)
        step.gaussian.values, step.gaussian.kinds = normal.value, None
        if batch.covariance is not None:  # the equivalents keep the errors' correlation
            ratio = normal.error / batch.std
            step.gaussian.covariance = batch.covariance * np.outer(ratio, ratio)
        self._gain = None
        few = 2 * step.count < len(latent) and not self._local
        if few and link is not None and not direct and step.sampled is None:
            anomalies, unit = step.target.values - step.target.mean[:, None], problem.std
            self._gain = np.linalg.lstsq((latent - mean) / unit, anomalies.T, 1e-6)[0].T / unit
        step.shown = np.array([alone.given, alone.size, alone.centre, alone.spread])
        step.scores, step.log_likelihood = alone.score, math.fsum(alone.log_evidence)

    def conclude(self, step: Step) -> None:
        """Learns the error scales, and gives the members the shape of the posterior.

        It runs after the analysis, which gives them only the posterior's mean and variance.
        """
        if step.shown is None or self._solved is None:
            return
        problem, posterior, groups = self._solved
        if is_due(step.cycle):
            given = problem.errors, groups, step.batch.std, step.estimated
            self.scales.learn(np.array(problem), *given)
        if step.estimated and np.count_nonzero(sized := problem.errors != COUNTS):
            self._errors.adopt(groups[sized], problem.scale[sized])
        if self._gain is not None:
            self._narrow(step, posterior, self._gain)
        if step.predicted is None and (self.link or max(posterior.widening.tolist()) > 1):
            core.give_shapes(step, np.array(problem), posterior.widening, self._local)

    def _narrow(self, step: Step, posterior: ScalarPosterior, gain: Floats) -> None:
        def predict(rows: Floats) -> Floats:
            seen = self._forecast.predicted(step, step.batch, Ensemble.of(rows))
            return in_latent(self.link, seen)

        values = step.target.values
        values[:] = expectation_propagation.onto_posterior(
            values, gain, predict, posterior.mean, posterior.std
        )
        step.target.update_moments(step.engine)


class QualityControl(Part):
    """Drops outliers, unless so many persist that the filter is the one in the wrong.

    `held` counts the cycles in a row in which over a quarter of the values were outliers.
    """

    def __init__(self, limit: float) -> None:
        self._limit, self.held = limit, 0

    def apply(self, step: Step, observe: Callable[[Step], None]) -> None:
        batch, size = step.batch, step.scores
        if size is None:
            size = (batch.values - step.forecast[0]) / np.hypot(step.forecast[1], batch.std)
        outliers = np.abs(size) > self._limit
        count = int(outliers.sum())
        self.held = self.held + 1 if 4 * count > len(size) else 0
        if count and self.held <= MOST_REJECTIONS:
            step.rejected, step.batch = count, batch.only(~outliers)
            step.sampled = None if step.sampled is None else step.sampled[:, ~outliers]
            step.shown = step.scores = None
            if step.count:
                observe(step)
