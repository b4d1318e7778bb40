"""Means and sums over time, as further state variables that add a quantity up."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from enkfml._native.core import Engine, Ensemble, Propagator, count_steps
from enkfml._types import Floats

#: The points of the Gauss-Legendre rule, and the most pieces of an interval that it is used on.
POINTS, MOST_PIECES = 5, 16
_PLACES, _WEIGHTS = np.polynomial.legendre.leggauss(POINTS)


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

    def _rule(self, t0: float, t1: float) -> tuple[Floats, Floats]:
        """Returns the quadrature's times and weights, given the model's last step size."""
        step = self._inner.step or t1 - t0
        if not self._continuous:
            steps = count_steps(t0, t1, step)
            return np.linspace(t0, t1, steps + 1)[1:], np.full(steps, (t1 - t0) / steps)
        pieces = int(min(np.ceil((t1 - t0) / (POINTS * step)), MOST_PIECES))
        places = (np.arange(pieces)[:, None] + (1 + _PLACES) / 2).ravel() / pieces
        return t0 + (t1 - t0) * places, np.tile(_WEIGHTS, pieces) * (t1 - t0) / (2 * pieces)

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
        with np.errstate(all="ignore"):
            for time, weight in zip(*self._rule(t0, t1), strict=True):
                self._inner.advance(engine, start, start, t0, time, scale)
                target.values[self._sums] += weight * self._observe(start.read(0, n)).T
                t0 = time
