"""A model's equations as terms, for printing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from enkfml._types import Floats


@dataclass(frozen=True)
class Equation:
    """left = the sum of the terms."""

    left: str
    #: Each term's coefficient and label. An int is a parameter's index, a float a known value.
    terms: tuple[tuple[int | float | None, str], ...]


@dataclass(frozen=True)
class Statement:
    """Equations, with the estimates of the parameters that their terms refer to."""

    equations: Sequence[Equation]
    mean: Floats
    std: Floats
