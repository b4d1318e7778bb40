"""The ensemble transform Kalman filter."""

from enkfml._native.core import TransformAnalysis
from enkfml.filters.assembly import Parts, Stage
from enkfml.filters.filter import Filter


class ETKF(Filter):
    """The ensemble transform Kalman filter, with the symmetric square root (Hunt et al. 2007).

    The first choice while the members outnumber the parameters and the unstable directions.
    `Filter` describes the keywords.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.ETKF(ek.Lorenz96(40), seed=0).run(twin.observations)
        >>> print(result.rmse(twin.truth, burn_in=100) < 0.4)
        True
    """

    def _analysis(self, parts: Parts) -> Stage:
        return TransformAnalysis(parts.observer.observed, serial=False).update
