"""Polynomial equations for a few named variables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Indices
from enkfml.models.inputs import InputLike, Inputs
from enkfml.models.model import name_states
from enkfml.models.site_polynomial import SitePolynomial, check_terms
from enkfml.models.traits import Traits


class Polynomial(SitePolynomial):
    """Every monomial up to a degree, in the equation of every variable.

    The parameters go equation by equation, and within one by degree: for x and y they are
    1, x, y, x^2, x*y, y^2. The coefficient of x*y in dy/dt is named "y: x*y".

    Args:
        states: The names of the variables.
        degree: The highest degree.
        step: The largest integration step. If it is left out a filter chooses it, and
            elsewhere it is 0.05.
        inputs: Known quantities that enter the monomials like further variables, by name: each
            a function of time, or `(times, values)` to interpolate linearly.
    """

    def __init__(
        self,
        states: Sequence[str],
        degree: int = 2,
        step: float | None = None,
        *,
        inputs: Mapping[str, InputLike] | None = None,
    ) -> None:
        name_states(self, states)
        self.degree = _checks.integer("degree", degree, 0, 20)
        self._known_inputs = Inputs(inputs)
        reads = self.n_state + len(self._known_inputs)
        self.n_parameters = self.n_state * math.comb(reads + self.degree, self.degree)
        check_terms(self.n_parameters, f"degree {degree} in {reads} variables")
        self._output_labels = self.state_names
        self._read_labels = _checks.names("inputs", self.state_names + self._known_inputs.names)
        self._monomials = [
            monomial
            for order in range(self.degree + 1)
            for monomial in combinations_with_replacement(range(reads), order)
        ]
        self._set_step(step)

    def _tables(self) -> tuple[Indices, Indices]:
        reads = np.arange(len(self._read_labels), dtype=np.int32)[None]
        return reads, reads[:, : self.n_state]

    def traits(self) -> Traits:
        return self._traits(arguments=self._arguments())

    def _arguments(self) -> dict[str, Any] | None:
        sources = self._known_inputs.sources
        if any(map(callable, sources.values())):
            return None
        return {
            "states": list(self.state_names),
            "degree": self.degree,
            "step": self._given_step(),
            "inputs": sources,
        }
