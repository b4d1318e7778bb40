"""A tendency as a sum of terms that the integrator can run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.models.inputs import Source

#: The most parameters that a model may share among all its variables.
MAX_TERMS = 5_000
NO_INDICES = np.zeros(0, np.int32)

#: Takes the time, and the members' states and parameters, and the inputs' values.
Tendency: TypeAlias = Callable[[float, Floats, Floats, list[float]], object]


class Term(NamedTuple):
    """One term of a tendency. It mirrors ek_term in csrc/models/system.h."""

    kind: str
    parameters: int
    shape: Indices = NO_INDICES
    scratch: int = 0
    address: int = 0
    #: Which of the program's inputs it reads.
    inputs: Indices = NO_INDICES
    function: Tendency | None = None


def returned(name: str, value: object, shape: tuple[int, ...]) -> Floats:
    """Checks what a user's function gave back."""
    array = _checks.floats(f"the result of {name}", value)
    if array.shape != shape:
        raise ValueError(f"{name} returned shape {array.shape}; expected {shape}")
    return array


def python_term(function: Tendency, parameters: int, name: str = "rhs") -> Term:
    def checked(t: float, x: Floats, p: Floats, u: list[float]) -> Floats:
        shape = x.shape
        with np.errstate(all="ignore"):  # members that overflow are dealt with later
            return returned(name, function(t, x, p, u), shape)

    return Term("python", parameters, function=checked)


@dataclass(frozen=True)
class Program:
    """Terms to add up, and where each of their parameters comes from."""

    terms: tuple[Term, ...]
    #: The model's parameter, or -1 for the constant in `fixed`.
    source: Indices
    fixed: Floats
    inputs: tuple[tuple[str, Source], ...] = ()
    #: Pairs of a variable and the one that is its derivative. In a sum each counts once.
    derivatives: tuple[tuple[int, int], ...] = ()
    #: Times at which the tendency itself jumps or bends.
    corners: tuple[float, ...] = ()
    #: No controlled step is longer, so that none falls in with a period of the tendency.
    longest: float = math.inf
    #: Whether the tendency could have a short pulse at some time that is not known.
    may_pulse: bool = False
    #: A fixed step that the model is known by, and keeps for as long as that suits it; or 0.
    usual_step: float = 0.0

    @classmethod
    def learned(cls, term: Term, inputs: Mapping[str, Source] | None = None) -> Program:
        sources = tuple((inputs or {}).items())
        term, count = term._replace(inputs=np.arange(len(sources), dtype=np.int32)), term.parameters
        return cls((term,), np.arange(count, dtype=np.int32), np.zeros(count), sources)

    @classmethod
    def known(cls, kind: str, values: Sequence[float], *shape: int) -> Program:
        term = Term(kind, len(values), np.array(shape, np.int32))
        return cls((term,), np.full(len(values), -1, np.int32), np.array(values, float))

    def with_fixed(self, values: Floats, position: Indices) -> Program:
        """Returns the program with some parameters fixed.

        Parameter k moves to position[k], or is fixed at values[k] if that is -1.
        """
        if not values.size:
            return self
        learned = self.source >= 0
        return replace(
            self,
            source=np.where(learned, position[self.source], -1).astype(np.int32),
            fixed=np.where(learned, values[self.source], self.fixed),
        )

    def plus(self, other: Program, offset: int) -> Program:
        """Returns the sum of two programs, in which the other's parameters start at `offset`."""
        source = np.where(other.source < 0, -1, other.source + offset)
        skipped = np.int32(len(self.inputs))
        return Program(
            self.terms + tuple(term._replace(inputs=term.inputs + skipped) for term in other.terms),
            np.concatenate([self.source, source], dtype=np.int32),
            np.concatenate([self.fixed, other.fixed]),
            self.inputs + other.inputs,
            tuple(dict.fromkeys(self.derivatives + other.derivatives)),
            self.corners + other.corners,
            min(self.longest, other.longest),
            self.may_pulse or other.may_pulse,
            self.usual_step or other.usual_step,
        )
