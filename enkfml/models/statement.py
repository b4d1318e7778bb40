"""A model's equations as terms, for printing."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import TypeAlias

import numpy as np

from enkfml._types import Floats
from enkfml.models.text import tree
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

    def moved(self, new: Callable[[int], int | float]) -> Equation:
        """Returns the equation with a new index, or a known value, for each parameter."""

        def parameter(k: int) -> Node:
            return tree.parameter(to) if isinstance(to := new(k), int) else tree.number(to)

        return self.renumbered(lambda c: new(c) if isinstance(c, int) else c, parameter)

    def plus(self, other: Equation) -> Equation:
        inputs = tuple(dict.fromkeys(self.inputs + other.inputs))
        return Equation(self.left, self.terms + other.terms, self.follows or other.follows, inputs)


@dataclass(frozen=True)
class Statement:
    """Equations, with the estimates of the parameters that their terms refer to."""

    equations: Sequence[Equation]
    mean: Floats = field(default_factory=lambda: np.empty(0))
    std: Floats = field(default_factory=lambda: np.empty(0))


def monomial_label(factors: Sequence[int], names: Sequence[str]) -> str:
    """Returns the product of the names at these positions, with a run of one as a power."""
    powers = ((names[k], len(list(run))) for k, run in groupby(factors))
    return "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers) or "1"


def linear_equations(lefts: Sequence[str], labels: Sequence[str]) -> list[Equation]:
    """Returns equations that each have all these terms, with their parameters one after another."""
    count = len(labels)
    return [Equation(left, tuple(enumerate(labels, k * count))) for k, left in enumerate(lefts)]


def coefficient_names(outputs: Sequence[str], labels: Sequence[str]) -> tuple[str, ...]:
    """Returns the names of the parameters of `linear_equations`."""
    return tuple(f"{output}: {label}" for output in outputs for label in labels)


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
