"""The monomial surrogate model of Bocquet, Farchi and Malartic (2020)."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from enkfml import _checks
from enkfml._types import Indices
from enkfml.data.grid import Grid
from enkfml.models.program import Program, Term
from enkfml.models.site_polynomial import SitePolynomial, check_terms
from enkfml.models.traits import Traits

PAPER_STEP = 0.05


def check_ring(size: int, stencil: int) -> tuple[int, int]:
    size, stencil = _checks.integer("size", size, 1), _checks.integer("stencil", stencil, 0)
    if size < 2 * stencil + 1:
        raise ValueError(f"size {size} is too small: stencil {stencil} spans {2 * stencil + 1}")
    return size, stencil


def ring_labels(stencil: int) -> list[str]:
    return [f"x[n{offset:+d}]" if offset else "x[n]" for offset in range(-stencil, stencil + 1)]


class Monomial(SitePolynomial):
    """The same quadratic in its neighbours at every site of a ring.

    With L the stencil, the parameters are the constant, the linear terms at offsets -L to L,
    and the products at offsets (a, b) with a <= b <= a + L, sorted by a and then b.

    Args:
        size: The number of sites.
        stencil: How many neighbours on each side a site depends on.
        step: The largest integration step. If it is left out it is the paper's 0.05 for as long
            as that suits the equations, and otherwise the error is controlled.

    Examples:
        >>> ek.Monomial(40).n_parameters
        18
    """

    def __init__(self, size: int, stencil: int = 2, step: float | None = None) -> None:
        self.n_state, self.stencil = check_ring(size, stencil)
        self.n_parameters = 3 * (self.stencil + 1) * (self.stencil + 2) // 2
        check_terms(self.n_parameters, f"stencil {stencil}")
        reads = range(2 * self.stencil + 1)
        products = [(a, b) for a in reads for b in reads[a : a + self.stencil + 1]]
        self._monomials = [(), *((a,) for a in reads), *products]
        self._read_labels, self._output_labels = ring_labels(self.stencil), ["x[n]"]
        self.grid = Grid.regular(size)
        self._set_step(step)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self._labels(self._read_labels))

    def _first_site(self) -> tuple[Indices, Indices]:
        return np.arange(2 * self.stencil + 1, dtype=np.int32), np.zeros(1, np.int32)

    def _program(self) -> Program:
        shape = np.array([self.stencil], np.int32)
        term = Term("monomial", self.n_parameters, shape, 2 * self.stencil + 1)
        return replace(Program.learned(term), usual_step=PAPER_STEP)

    def traits(self) -> Traits:
        return self._traits(
            fields=np.zeros(self.n_state, np.int32),
            arguments=self._described(size=self.n_state, stencil=self.stencil),
        )
