"""Intervals from the profile likelihood (Venzon and Moolgavkar 1988)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

#: The most steps along one side, and the share of the threshold that one should climb.
MOST_STEPS, CLIMB = 60, 0.15

Point = TypeVar("Point")


class Profile(Generic[Point]):
    """Traces the lowest cost with one coordinate held at a value, and the others fitted.

    Args:
        refit: From a value and the point to start at, to the lowest cost and its point.
        best, lowest, optimum: The value, the cost and the point of the fit itself.
    """

    def __init__(
        self,
        refit: Callable[[float, Point], tuple[float, Point]],
        best: float,
        lowest: float,
        optimum: Point,
    ) -> None:
        self._refit, self._best, self._lowest = refit, best, lowest
        self._traced = {best: (lowest, optimum)}

    def rise(self, value: float) -> float:
        """Returns the cost at a value over the lowest, by a fit from the nearest value so far."""
        if value not in self._traced:
            nearest = min(self._traced, key=lambda other: abs(other - value))
            self._traced[value] = self._refit(value, self._traced[nearest][1])
        return max(self._traced[value][0] - self._lowest, 0)

    def _end(self, step: float, bound: float, threshold: float) -> float:
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            return float(np.sqrt(self.rise(value)) - np.sqrt(threshold))

        here = self._best
        for _ in range(MOST_STEPS):
            there = min(here + step, bound) if step > 0 else max(here + step, bound)
            if self.rise(there) > threshold:
                return float(brentq(excess, here, there, xtol=2e-3 * abs(there - self._best)))
            if there == bound:
                break
            step *= 2 if self.rise(there) - self.rise(here) < CLIMB * threshold else 1
            here = there
        return bound

    def interval(
        self, std: float, level: float, bounds: Sequence[float] = (-np.inf, np.inf)
    ) -> tuple[float, float]:
        """Returns where the cost has risen to this level's threshold, or else the bound.

        The first step to each side is half of `std`.
        """
        from scipy.special import ndtri

        if not std:
            return self._best, self._best
        threshold = float(ndtri(0.5 + level / 2)) ** 2 / 2
        return self._end(-std / 2, bounds[0], threshold), self._end(std / 2, bounds[1], threshold)
