"""Intervals from the profile likelihood (Venzon and Moolgavkar 1988)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

#: The most steps along one side, and the share of the threshold that one should climb.
MOST_STEPS, CLIMB = 60, 0.15


def profile_end(
    rise: Callable[[float], float], best: float, step: float, bound: float, level: float
) -> float:
    """Returns where the profile has risen to the threshold of this level, or else the bound.

    Args:
        rise: Gives minus the log-likelihood over that of the optimum, with one coordinate held at
            a value and the others fitted. It is called at values that are near each other.
        step: The first step from the best value, towards the bound.
    """
    from scipy.optimize import brentq
    from scipy.special import ndtri

    threshold, here, height = float(ndtri(0.5 + level / 2)) ** 2 / 2, best, 0.0
    for _ in range(MOST_STEPS):
        there = min(here + step, bound) if step > 0 else max(here + step, bound)
        if (new := rise(there)) > threshold:
            ends = {here: height, there: new}
            excess = lambda x: np.sqrt(max(ends[x] if x in ends else rise(x), 0)) - threshold**0.5  # noqa: B023, E731
            return float(brentq(excess, here, there, xtol=2e-3 * abs(there - best)))
        if there == bound:
            break
        step *= 2 if new - height < CLIMB * threshold else 1
        here, height = there, new
    return bound
