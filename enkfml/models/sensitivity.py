"""A default prior for parameters that the package knows nothing about."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.scales import Scales

PROBES = 16
FD_STEP = 1e-6
#: A local parameter is a departure from what holds elsewhere, so its default prior explains only
#: this share of the observed tendency.
LOCAL_SHARE = 0.1

#: The rate of change for `(PROBES, ...)` states and parameters.
Rate: TypeAlias = Callable[[Floats, Floats], Floats]


def _singular_at_zero(rate: Rate, states: Floats, count: int) -> list[int]:
    """Returns the parameters, such as a divisor, whose being zero makes the rate not finite."""

    def finite(zeroed: int) -> bool:
        parameters = np.tile(np.arange(count) != zeroed, (PROBES, 1)).astype(float)
        return bool(np.isfinite(rate(states, parameters)).all(axis=1).any())

    return [k for k in range(count) if not finite(k)] if finite(-1) else []


def prior_from_sensitivity(
    rate: Rate, names: Sequence[str], scales: Scales, normals: Floats
) -> Floats:
    """Scales standard normals to a prior that is centred on zero.

    Each parameter is wide enough to explain the observed rate of change.
    """
    # Evenly spaced phases make unit-variance probes with no random numbers.
    phases = np.outer(np.arange(1, PROBES + 1), np.sqrt(np.arange(2, len(scales.centre) + 2)))
    states = scales.centre + scales.spread * np.sqrt(2) * np.sin(phases)
    zero = np.zeros((PROBES, len(names)))
    width = np.empty(len(names))
    with np.errstate(all="ignore"):
        base = rate(states, zero)
        for k in range(len(names)):
            perturbed = zero.copy()
            perturbed[:, k] = FD_STEP
            change = (rate(states, perturbed) - base) / FD_STEP / scales.speed
            usable = change[np.isfinite(change).all(axis=1)]
            width[k] = 1 / np.sqrt((usable**2).sum(axis=0).max() / len(usable))
        failed = np.flatnonzero(~((width > 0) & (width < np.inf))).tolist()
        if failed:
            culprits = [names[k] for k in _singular_at_zero(rate, states, len(names)) or failed]
            raise ValueError(
                f"parameters needs a prior for {_checks.listing(culprits)}: near zero, the model "
                "is not finite or does not depend on it. Give one, such as LogNormal(median, 1)"
            )
    return normals * width
