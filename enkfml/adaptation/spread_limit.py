"""Keeps the spread of a model that is learned from nothing within the climate of the data.

Until such a model has learned its damping, whatever is not observed grows without check. The
members then overflow, or their chance correlations pass for information about the parameters. But
the variables of a field share a climate, so no analysis need be less sure of one than that is.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from enkfml._native.core import Step
from enkfml._types import Indices, Mask


def spread_limit(fields: Indices, unknown: Mask) -> Callable[[Step], None] | None:
    """Returns the stage that narrows each variable that is wider than its field, or None.

    It limits the variables whose prior is `unknown` and whose field has several variables.
    """
    sizes = np.bincount(fields)
    limited = unknown & (sizes[fields] > 1)

    def narrow(step: Step) -> None:
        target = step.target
        if step.scales is None or not target.wider_than(step.scales.spread):
            return
        mean, std = target.moments[:, : len(fields)]
        # A field may have grown since its climate was measured, and then its mean shows that.
        pattern = mean - (np.bincount(fields, mean) / sizes)[fields]
        present = np.sqrt(np.bincount(fields, pattern**2) / sizes)[fields]
        limit = np.maximum(step.scales.spread, present / 2)
        rows = np.flatnonzero((std > limit) & limited)
        centre, factor = mean[rows, None], limit[rows, None] / std[rows, None]
        target.values[rows] = centre + (target.values[rows] - centre) * factor
        target.update_moments(step.engine)

    return narrow if limited.any() else None
