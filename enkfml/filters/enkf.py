"""The ensemble Kalman filter with perturbed observations."""

import numpy as np

from enkfml._native.core import Step, Weights
from enkfml.analysis.sampling import Purpose
from enkfml.filters.assembly import Parts, Stage
from enkfml.filters.filter import Filter


class EnKF(Filter):
    """Each member takes in the observations with its own draw of their errors (Burgers, van
    Leeuwen and Evensen 1998). `Filter` describes the keywords.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.EnKF(ek.Lorenz96(40), seed=0).run(twin.observations)
        >>> print(result.rmse(twin.truth, burn_in=100) < 0.4)
        True
    """

    def _analysis(self, parts: Parts) -> Stage:
        observed, n = parts.observer.observed, parts.settings.members
        weights = Weights(n)

        def update(step: Step) -> None:
            rng = step.streams.at(step.cycle, Purpose.PERTURBATION)
            errors = rng.standard_normal(observed.anomalies.shape)
            errors -= errors.mean(axis=1, keepdims=True)
            perturbed = np.eye(n) + observed.anomalies.T @ errors / np.sqrt(n - 1)
            weights.solve(step.engine, observed)
            root = weights.transform  # of the inverse of I + Y^T Y
            root[:] = root @ root @ perturbed
            weights.apply(step)

        return update
