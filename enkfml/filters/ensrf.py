"""The serial ensemble square-root filter."""

from enkfml._native.core import TransformAnalysis
from enkfml.filters.assembly import Parts, Stage
from enkfml.filters.etkf import ETKF


class EnSRF(ETKF):
    """Takes in one observation at a time (Whitaker and Hamill 2002).

    Its mean and covariance are the ETKF's; its members differ by a rotation. `Filter` describes
    the keywords.
    """

    def _analysis(self, parts: Parts) -> Stage:
        return TransformAnalysis(parts.observer.observed, serial=True).update
