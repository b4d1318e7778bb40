"""The deterministic ensemble Kalman filter."""

import numpy as np

from enkfml._native.core import Step, Weights
from enkfml.filters.assembly import Parts, Stage
from enkfml.filters.filter import Filter


class DEnKF(Filter):
    """Updates the anomalies with half the Kalman gain, which leaves them a little too wide
    (Sakov and Oke 2008). `Filter` describes the keywords.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.DEnKF(ek.Lorenz96(40), seed=0).run(twin.observations)
        >>> print(result.rmse(twin.truth, burn_in=100) < 0.4)
        True
    """

    def _analysis(self, parts: Parts) -> Stage:
        weights, identity = Weights(parts.settings.members), np.eye(parts.settings.members)

        def update(step: Step) -> None:
            weights.solve(step.engine, parts.observer.observed)
            root = weights.transform  # of the inverse of I + Y^T Y
            root[:] = (identity + root @ root) / 2
            weights.apply(step)

        return update
