"""Runs a model that is written in Python on the filters' layout."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from enkfml import _checks
from enkfml._native.core import Engine, Ensemble, Propagator
from enkfml._types import Floats


def returned(name: str, value: object, shape: tuple[int, ...]) -> Floats:
    """Checks what a user's function gave back."""
    array = _checks.floats(f"the result of {name}", value)
    if array.shape != shape:
        raise ValueError(f"{name} returned shape {array.shape}; expected {shape}")
    return array


class Stepper(Propagator):
    def __init__(
        self,
        advance: Callable[[Floats, Floats, float, float], object],
        n_state: int,
        n_parameters: int,
        step: float | None,
    ) -> None:
        self._advance, self._ends = advance, (n_state, n_state + n_parameters)
        self.step = step or 0.0

    def advance(
        self,
        engine: Engine,
        source: Ensemble,
        target: Ensemble,
        t0: float,
        t1: float,
        spread: Ensemble | None = None,
    ) -> None:
        x, p = source.read(0, self._ends[0]), source.read(*self._ends)
        with np.errstate(all="ignore"):  # the filter deals with members that overflow
            state = x if t1 == t0 else returned("advance", self._advance(x, p, t0, t1), x.shape)
        target.copy_from(source)
        target.write(0, state)
