"""A tendency as a sum of terms that the integrator can run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.models.inputs import Inputs


class Term(NamedTuple):
    """A compiled tendency: ek_term in csrc/models/system.h."""

    kind: str
    parameters: int
    shape: Indices
    scratch: int = 0
    address: int = 0


@dataclass(frozen=True)
class Program:
    """Terms to add up, and where each of their parameters comes from."""

    terms: tuple[Term, ...]
    #: The model's parameter, or -1 for the constant in `fixed`.
    source: Indices
    fixed: Floats
    inputs: Inputs = field(default_factory=Inputs)

    @classmethod
    def learned(cls, term: Term, inputs: Inputs | None = None) -> Program:
        count = term.parameters
        return cls((term,), np.arange(count, dtype=np.int32), np.zeros(count), inputs or Inputs())

    @classmethod
    def known(cls, kind: str, values: Sequence[float], *shape: int) -> Program:
        term = Term(kind, len(values), np.array(shape, np.int32))
        return cls((term,), np.full(len(values), -1, np.int32), np.array(values, float))

    def holding(self, values: Floats, position: Indices) -> Program:
        """With parameter k moved to position[k], or held at values[k] if that is -1."""
        if not values.size:
            return self
        learned = self.source >= 0
        return replace(
            self,
            source=np.where(learned, position[self.source], -1).astype(np.int32),
            fixed=np.where(learned, values[self.source], self.fixed),
        )

    def plus(self, other: Program, offset: int) -> Program:
        """The sum, in which the other's parameters start at offset."""
        source = np.where(other.source < 0, -1, other.source + offset)
        return Program(
            self.terms + other.terms,
            np.concatenate([self.source, source], dtype=np.int32),
            np.concatenate([self.fixed, other.fixed]),
            self.inputs or other.inputs,
        )
