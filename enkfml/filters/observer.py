"""Turns observations of any kind into the normal ones that an analysis takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from enkfml._native import core
from enkfml._native.core import Bounds, Ensemble, Part, Step
from enkfml._types import Floats
from enkfml.adaptation.error_scales import ErrorScales
from enkfml.adaptation.errors import ErrorEstimate
from enkfml.analysis import expectation_propagation
from enkfml.analysis.equivalent import Posterior, Scalars, through
from enkfml.analysis.observing import observe_predicted
from enkfml.data import likelihood
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.error_kinds import COUNTS, NORMAL, Kinds
from enkfml.filters.forecast import Forecast

#: Outliers that are the majority for longer than this many cycles are believed.
MOST_REJECTIONS = 3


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
        self._posterior: Posterior | None = None
        #: The forecast's regression on indirect values of a bounded state.
        self._gain: Floats | None = None

    def observe_indirectly(self, step: Step) -> None:
        batch, forecast, engine = step.batch, self._forecast, step.engine
        step.shown = step.scores = self.link = None
        if step.sampled is None:
            predicted = forecast.predicted(step, batch, step.target)
        else:
            factors = forecast.inflation.factor[: forecast.n_state]
            factor = factors.mean() if batch.indices is None else factors[batch.indices]
            predicted = step.sampled + (factor - 1) * (step.sampled - step.sampled.mean(axis=0))
        step.predicted = predicted
        if batch.kinds is not None or forecast.bounded_state:
            self._make_normal(step, predicted)
        normal = step.gaussian
        if step.predicted is None and normal.covariance is None:
            self.observed.observe(engine, step.target, normal.indices, normal.values, normal.std)
        elif step.predicted is None:
            observe_predicted(engine, self.observed, step.target.values[normal.indices].T, normal)
        else:
            observe_predicted(engine, self.observed, step.predicted, normal)
        step.forecast = self.observed.forecast

    def _link(self, batch: CheckedBatch, predicted: Floats, direct: bool) -> Bounds | None:
        """A bounded variable has its own. For anything else that is seen of a bounded state, the
        logarithm is taken if it makes the members more symmetric."""
        bounds = self._forecast.bounds
        if bounds is None or not self._forecast.bounded_state:
            return None
        if direct:
            return Bounds(bounds.low[batch.indices], bounds.high[batch.indices])
        positive = predicted.min(axis=0) > 0
        logs = positive & (
            _skewness(np.log(np.where(positive, predicted, 1))) < _skewness(predicted)
        )
        return Bounds(np.where(logs, 0, -np.inf), np.full(len(logs), np.inf))

    def _make_normal(self, step: Step, predicted: Floats) -> None:
        batch, direct = step.batch, step.batch.indices is not None and step.sampled is None
        kinds = batch.kinds or Kinds.plain(step.count)
        if not direct:
            predicted = likelihood.nearest_turn(kinds, predicted, predicted[0])
        link = self.link = self._link(batch, predicted, direct)
        if direct:
            (mean, std), step.predicted = step.target.moments[:, batch.indices], None
            latent = step.target.values[batch.indices].T
        else:
            step.predicted = latent = through(link, predicted, False)
            mean, std = latent.mean(axis=0), latent.std(axis=0, ddof=1)
        given = np.clip(batch.values, kinds.low, kinds.high)
        values = likelihood.nearest_turn(kinds, given, predicted.mean(axis=0))
        scale = self.scales.current(
            kinds.errors, self._errors.groups(batch), batch.std, step.estimated
        )
        # On the nearest turn, an angle is like any other quantity.
        straight = replace(kinds, errors=np.where(kinds.turn > 0, NORMAL, kinds.errors))
        problem = Scalars(
            straight, values, mean, np.maximum(std, 1e-9 * np.abs(mean) + 1e-100), link
        )
        posterior = self._posterior = problem.posterior(scale)

        equivalent, error, _ = posterior.normal_equivalent()
        exact = (straight.errors == NORMAL) & (likelihood.censored_side(kinds, values) == 0)
        exact &= link is None or np.isinf(link.low)
        normal = np.where(exact, [values, scale], [equivalent, error])
        if (
            1 < step.count <= expectation_propagation.MOST_VALUES
            and batch.covariance is None
            and not exact.all()
        ):
            informed = expectation_propagation.reconciled(problem, scale, latent, normal, exact)
            if informed is not problem:
                self._posterior = informed.posterior(scale)
                normal = np.where(exact, normal, self._posterior.normal_equivalent()[:2])
        step.gaussian = replace(batch, values=normal[0], std=normal[1], kinds=None)
        if batch.covariance is not None:  # the equivalents keep the errors' correlation
            ratio = normal[1] / batch.std
            step.gaussian.covariance = batch.covariance * np.outer(ratio, ratio)
        self._gain = None
        few = 2 * step.count < len(latent) and not self._local
        if few and link is not None and not direct and step.sampled is None:
            anomalies = step.target.values - step.target.mean[:, None]
            unit = problem.std
            self._gain = np.linalg.lstsq((latent - mean) / unit, anomalies.T, 1e-6)[0].T / unit
        centre, variance = posterior.moments(posterior.prior, posterior.physical)
        size = likelihood.error_std(kinds, np.maximum(centre, 0), scale)
        step.shown = np.array([given, size, centre + given - values, np.sqrt(variance)])
        step.scores = np.where(exact, (values - mean) / np.hypot(std, scale), posterior.scores())
        step.log_likelihood = float(posterior.log_evidence.sum())

    def conclude(self, step: Step) -> None:
        """After the analysis, which gave the posterior's mean and variance: its shape."""
        posterior, batch, target = self._posterior, step.batch, step.target
        if step.shown is None or posterior is None:
            return
        kinds = batch.kinds or Kinds.plain(step.count)
        groups = self._errors.groups(batch)
        self.scales.learn(posterior.problem, kinds.errors, groups, batch.std, step.estimated)
        if step.estimated:
            sized = kinds.errors != COUNTS
            self._errors.adopt(groups[sized], posterior.scale[sized])
        if self._gain is not None:
            self._narrow(step, posterior, self._gain)
        if step.predicted is not None:
            return
        widening = posterior.normal_equivalent()[2]
        bounded = np.isfinite(self.link.low) if self.link else np.zeros(step.count, bool)
        for column in np.flatnonzero(bounded | (widening > 1.01)).tolist():
            row = batch.indices[column]
            if not target.std[row] > 1e-9 * abs(target.mean[row]):
                continue
            now = (target.values[row] - target.mean[row]) / target.std[row]
            change = (
                widening[column] * (posterior.shaped(column, now) if bounded[column] else now) - now
            )
            if self._local:
                target.values[row] += target.std[row] * change
            else:  # the other rows follow by regression
                matrix = np.eye(len(now)) + np.outer(now, change) / (len(now) - 1)
                step.transform(Ensemble.of(matrix))
        target.update_moments(step.engine)

    def _narrow(self, step: Step, posterior: Posterior, gain: Floats) -> None:
        def predict(rows: Floats) -> Floats:
            return through(
                self.link, self._forecast.predicted(step, step.batch, Ensemble.of(rows)), False
            )

        mean, variance = posterior.moments(posterior.weights, posterior.nodes)
        values = step.target.values
        values[:] = expectation_propagation.onto_posterior(
            values, gain, predict, mean, np.sqrt(variance)
        )
        step.target.update_moments(step.engine)


class QualityControl(Part):
    """Drops outliers, unless so many persist that the filter is the one in the wrong.

    held counts the cycles in a row that have had many.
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
