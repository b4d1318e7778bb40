"""A model's equations as terms, for printing."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from enkfml._types import Floats
from enkfml.models.text.tokens import written
from enkfml.models.text.tree import Node

#: An int is a parameter's index, a float a known value, and None no coefficient at all.
Coefficient: TypeAlias = int | float | None
#: Ends the left side of an equation that gives the next value, and not a derivative.
NEXT = "(t+1)"


@dataclass(frozen=True)
class Equation:
    """An equation whose right side is a sum of terms."""

    left: str
    #: Each term's coefficient and label. A label that holds parameters is a formula.
    terms: tuple[tuple[Coefficient, str | Node], ...]
    #: The variable that is by definition this derivative, which comes on top of the terms.
    follows: str | None = None
    #: Which of the names in the terms are inputs.
    inputs: tuple[str, ...] = ()

    def variable(self) -> str:
        """Returns the variable on the left side, as it is written."""
        return self.left[1:-3] if self.is_rate else self.left

    @property
    def is_rate(self) -> bool:
        """Whether the left side is a derivative, and not a value."""
        return self.left.startswith("d") and self.left.endswith("/dt")

    def renumbered(
        self, coefficient: Callable[[Coefficient], Coefficient], parameter: Callable[[int], Node]
    ) -> Equation:
        terms = (
            (coefficient(c), label if isinstance(label, str) else label.substituted(parameter))
            for c, label in self.terms
        )
        return replace(self, terms=tuple(terms))

    def plus(self, other: Equation) -> Equation:
        inputs = tuple(dict.fromkeys(self.inputs + other.inputs))
        return Equation(self.left, self.terms + other.terms, self.follows or other.follows, inputs)


@dataclass(frozen=True)
class Statement:
    """Equations, with the estimates of the parameters that their terms refer to."""

    equations: Sequence[Equation]
    mean: Floats = field(default_factory=lambda: np.empty(0))
    std: Floats = field(default_factory=lambda: np.empty(0))


def named_equations(
    states: Sequence[str],
    terms: Mapping[int, Sequence[tuple[Coefficient, str | Node]]],
    inputs: tuple[str, ...],
) -> list[Equation]:
    """Returns an equation for each variable.

    The derivative of a variable with no terms is the next variable.
    """
    return [
        Equation(
            f"d{written(name)}/dt",
            tuple(terms.get(k, ())),
            None if k in terms else states[k + 1],
            inputs,
        )
        for k, name in enumerate(states)
    ]
