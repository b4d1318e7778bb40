"""Runs a model that is written in Python on the filters' layout."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from enkfml._native.core import Engine, Ensemble, Propagator
from enkfml._types import Floats
from enkfml.models.program import returned


def in_lanes(x: Floats, p: Floats) -> Ensemble:
    lanes = Ensemble(x.shape[1] + p.shape[1], len(x))
    lanes.write(0, np.ascontiguousarray(x))
    lanes.write(x.shape[1], np.ascontiguousarray(p))
    return lanes


def advanced(propagator: Propagator, x: Floats, p: Floats, t0: float, t1: float) -> Floats:
    """Advances `(members, ...)` states and parameters with a propagator, and returns the states."""
    lanes = in_lanes(x, p)
    propagator.advance(Engine(), lanes, lanes, t0, t1)
    return lanes.read(0, x.shape[1])


class Stepper(Propagator):
    """Calls advance(x, p, t0, t1), with `(members, ...)` arrays."""

    def __init__(
        self,
        advance: Callable[[Floats, Floats, float, float], object],
        n_state: int,
        n_parameters: int,
        step: object,
    ) -> None:
        self._advance, self._ends = advance, (n_state, n_state + n_parameters)
        self.step = step if isinstance(step, float | int) else 0.0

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
