"""Propagators that are written in Python, on the filters' layout."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from enkfml._native.core import Engine, Ensemble, Propagator
from enkfml._types import Floats
from enkfml.models.program import returned

#: If it is given, the error of integration need only be small beside its standard deviations.
Spread: TypeAlias = Ensemble | None
#: Advances the states of an ensemble from one time to another, where they are.
Move: TypeAlias = Callable[[Engine, Ensemble, float, float, Spread], None]
#: Takes `(members, ...)` states and parameters and two times, and returns the later states.
Advance: TypeAlias = Callable[[Floats, Floats, float, float], object]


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


class InPlace(Propagator):
    """Copies the source to the target, and moves it there."""

    def __init__(self, move: Move, step: float | None = None) -> None:
        self._move, self.step = move, step or 0.0

    def advance(
        self,
        engine: Engine,
        source: Ensemble,
        target: Ensemble,
        t0: float,
        t1: float,
        spread: Spread = None,
    ) -> None:
        target.copy_from(source)
        self._move(engine, target, t0, t1, spread)


def stepper(advance: Advance, n_state: int, n_parameters: int, step: float | None) -> Propagator:
    """Returns the propagator that calls a model's own `advance`."""

    def move(engine: Engine, lanes: Ensemble, t0: float, t1: float, spread: Spread) -> None:
        if t1 != t0:
            x, p = lanes.read(0, n_state), lanes.read(n_state, n_state + n_parameters)
            with np.errstate(all="ignore"):  # the filter deals with members that overflow
                lanes.write(0, returned("advance", advance(x, p, t0, t1), x.shape))

    return InPlace(move, step)
