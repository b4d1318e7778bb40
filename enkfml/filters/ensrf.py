"""The serial ensemble square-root filter."""

from enkfml._native.core import TransformAnalysis
from enkfml.filters.assembly import Parts, Stage
from enkfml.filters.etkf import ETKF


class EnSRF(ETKF):
    """Takes in one observation at a time (Whitaker and Hamill 2002).

    Its mean and covariance are the ETKF's; its members differ by a rotation. `Filter` describes
    the keywords.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.EnSRF(ek.Lorenz96(40), seed=0).run(twin.observations)
        >>> print(result.rmse(twin.truth, burn_in=100) < 0.4)
        True
    """

    def _analysis(self, parts: Parts) -> Stage:
        return TransformAnalysis(parts.observer.observed, serial=True).update
