"""A default prior for parameters that the package knows nothing about."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from enkfml._types import Floats
from enkfml.data.scales import Scales

PROBES = 16
NUDGE = 1e-6


def prior_from_sensitivity(
    rate: Callable[[Floats, Floats], Floats], names: Sequence[str], scales: Scales, normals: Floats
) -> Floats:
    """Centred on zero, and each parameter wide enough to explain the observed rate of change."""
    # Evenly spaced phases make unit-variance probes with no random numbers.
    phases = np.outer(np.arange(1, PROBES + 1), np.sqrt(np.arange(2, len(scales.centre) + 2)))
    states = scales.centre + scales.spread * np.sqrt(2) * np.sin(phases)
    zero = np.zeros((PROBES, len(names)))
    width = np.empty(len(names))
    with np.errstate(all="ignore"):
        base = rate(states, zero)
        for k, name in enumerate(names):
            nudged = zero.copy()
            nudged[:, k] = NUDGE
            change = (rate(states, nudged) - base) / NUDGE / scales.speed
            usable = change[np.isfinite(change).all(axis=1)]
            width[k] = 1 / np.sqrt((usable**2).sum(axis=0).max() / len(usable))
            if not 0 < width[k] < np.inf:
                raise ValueError(
                    f"parameters needs a prior for {name!r}: near zero, the model is not finite "
                    "or does not depend on it. Give one, such as LogNormal(median, 1)"
                )
    return normals * width
