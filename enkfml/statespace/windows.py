"""Means and sums over time, as further state variables that add a quantity up."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from enkfml._native.core import Engine, Ensemble, Propagator
from enkfml._types import Floats
from enkfml.analysis.path import Pace


class Accumulating(Propagator):
    """Advances the model's state, followed by the integral of each quantity since its reset.

    Args:
        observe: From `(members, n_state)` states to the `(members, count)` quantities.
        continuous: Whether the model can be stopped at any time. If not, the sum is over the
            ends of its steps.
    """

    def __init__(
        self,
        inner: Propagator,
        n_state: int,
        count: int,
        observe: Callable[[Floats], Floats],
        resets: Floats,
        continuous: bool,
    ) -> None:
        self._inner, self._observe, self._continuous = inner, observe, continuous
        self._sums, self._resets = slice(n_state, n_state + count), set(resets.tolist())

    def advance(
        self,
        engine: Engine,
        source: Ensemble,
        target: Ensemble,
        t0: float,
        t1: float,
        spread: Ensemble | None = None,
    ) -> None:
        n, end = self._sums.start, self._sums.stop
        start = Ensemble(source.rows - end + n, source.members)
        start.values[:n], start.values[n:] = source.values[:n], source.values[end:]
        whole, scale = start.copy(), None
        if spread is not None:
            scale = Ensemble(start.rows, 1)
            scale.std[:n] = spread.std[:n]
        self._inner.advance(engine, start, whole, t0, t1, scale)
        target.copy_from(source)
        target.values[:n] = whole.values[:n]
        if t0 in self._resets:
            target.values[self._sums] = 0
        times, shares = Pace(self._inner.step or t1 - t0, not self._continuous).quadrature(t0, t1)
        with np.errstate(all="ignore"):
            for time, weight in zip(times, (t1 - t0) * shares, strict=True):
                self._inner.advance(engine, start, start, t0, time, scale)
                target.values[self._sums] += weight * self._observe(start.read(0, n)).T
                t0 = time
