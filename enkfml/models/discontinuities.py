"""Finds the jumps and pulses of inputs that are functions, so that steps can land on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from enkfml._native.core import Engine, Ensemble, Integrator
from enkfml.models.stepper import InPlace, Spread

#: Samples to an interval. Between these limits they are at most SPACING apart.
FEWEST, MOST, MOST_IN_A_FILTER, SPACING = 16, 4096, 256, 0.025
#: A second difference of this share of the function's range is not smooth.
ROUGH = 0.1


def _jump(function: Callable[[float], float], low: float, high: float) -> float:
    """Finds by bisection where the function changes most sharply between two times."""
    before, after = function(low), function(high)
    least = abs(after - before) / 8  # below this it is only steep, which error control can handle
    while low < (middle := (low + high) / 2) < high and abs(after - before) > least:
        value = function(middle)
        if abs(value - before) > abs(after - value):
            high, after = middle, value
        else:
            low, before = middle, value
    return high


def rough_times(function: Callable[[float], float], t0: float, t1: float, most: int) -> list[float]:
    count = int(min(most, max(FEWEST, (t1 - t0) / SPACING)))
    times = np.linspace(t0, t1, count + 1).tolist()
    values = np.array([function(time) for time in times])
    changes = np.diff(values)
    smooth = ROUGH * np.ptp(values) + 1e-12 * abs(values[0])
    rough = np.flatnonzero(np.abs(np.diff(changes)) > smooth).tolist()
    sharpest = {k + int(abs(changes[k + 1]) > abs(changes[k])) for k in rough}
    return [times[k + 1] for k in rough] + [_jump(function, *times[k : k + 2]) for k in sharpest]


class DiscontinuityFinder(InPlace):
    """An integrator that is stopped wherever a function is not smooth."""

    def __init__(
        self, integrator: Integrator, functions: Sequence[Callable[[float], float]]
    ) -> None:
        super().__init__(self._run, integrator.step)
        self._integrator, self._functions, self.given_up = integrator, functions, 0

    def _run(self, engine: Engine, lanes: Ensemble, t0: float, t1: float, spread: Spread) -> None:
        most = MOST if spread is None else MOST_IN_A_FILTER
        stops = {t for f in self._functions for t in rough_times(f, t0, t1, most) if t0 < t < t1}
        steps = self.given_up = 0
        for start, end in pairwise([t0, *sorted(stops), t1]):
            self._integrator.advance(engine, lanes, lanes, start, end, spread)
            steps += self._integrator.steps
            self.given_up += self._integrator.given_up
        self.step = (t1 - t0) / max(1, steps) or self.step
