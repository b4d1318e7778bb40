"""Keeps the spread of a model that is learned from nothing within the climate of the data.

Until such a model has learned its damping, whatever is not observed grows without check. The
members then overflow, or their chance correlations pass for information about the parameters. But
the variables of a field share a climate, so no analysis need be less sure of one than that is.
"""

from __future__ import annotations

import numpy as np

from enkfml._native.core import Step
from enkfml._types import Indices, Mask


class SpreadLimit:
    """Narrows the analysis of each variable that is wider than its field.

    Args:
        limited: The variables whose climate comes from the data.
    """

    def __init__(self, fields: Indices, limited: Mask) -> None:
        self._fields, self._sizes, self._free = fields, np.bincount(fields), ~limited

    def apply(self, step: Step) -> None:
        target, fields = step.target, self._fields
        if step.scales is None or not target.wider_than(step.scales.spread):
            return
        mean, std = target.moments[:, : len(fields)]
        # A field may have grown since its climate was measured, and then its mean shows that.
        pattern = mean - (np.bincount(fields, mean) / self._sizes)[fields]
        present = np.sqrt(np.bincount(fields, pattern**2) / self._sizes)[fields]
        limit = np.maximum(step.scales.spread, present / 2)
        rows = np.flatnonzero((std > limit) & ~self._free)
        centre = mean[rows, None]
        target.values[rows] = (
            centre + (target.values[rows] - centre) * (limit[rows] / std[rows])[:, None]
        )
        target.update_moments(step.engine)
