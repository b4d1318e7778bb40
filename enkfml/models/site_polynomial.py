"""The base class of the polynomial surrogates, which have the same polynomials at every site."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.scales import Scales
from enkfml.models.flow import Flow
from enkfml.models.program import MAX_TERMS, Program, Term
from enkfml.models.statement import (
    Equation,
    Statement,
    coefficient_names,
    linear_equations,
    monomial_label,
)
from enkfml.models.traits import Traits

#: The prior's width for the terms of one degree together, as a share of the observed tendency.
PRIOR_SHARE = 0.5
#: The powers of a variable this many spreads from zero are nearly proportional to each other, so
#: their coefficients are huge and uncertain however well the equation is known.
FAR_FROM_ZERO = 5.0


def check_terms(count: int, cause: str) -> None:
    if count > MAX_TERMS:
        raise ValueError(f"{cause} gives {count:,} terms to learn; the limit is {MAX_TERMS:,}")


class SitePolynomial(Flow):
    """Each site reads some variables, and each of its outputs is a polynomial in them."""

    #: Each monomial as the sorted reads that it multiplies, after all of its factors.
    _monomials: Sequence[tuple[int, ...]]
    _read_labels: Sequence[str]
    _output_labels: Sequence[str]

    def _tables(self) -> tuple[Indices, Indices]:
        """Returns the `(sites, reads)` and `(sites, outputs)` indices of variables.

        Among the reads, the inputs are numbered after the state.
        """
        raise NotImplementedError

    def _first_site(self) -> tuple[Indices, Indices]:
        reads, writes = self._tables()
        return reads[0], writes[0]

    def _labels(self, reads: Sequence[str]) -> list[str]:
        return [monomial_label(monomial, reads) for monomial in self._monomials]

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return coefficient_names(self._output_labels, self._labels(self._read_labels))

    def _written_reads(self) -> Sequence[str]:
        """Returns the labels of the reads as equations show them."""
        return self._read_labels

    def _equations(self, reads: Sequence[str]) -> list[Equation]:
        return linear_equations([f"d{out}/dt" for out in self._output_labels], self._labels(reads))

    def _traits(self, **known: Any) -> Traits:
        usual = {
            "default_parameters": self._default_parameters,
            "equations": self._equations(self._written_reads()),
            "centred": self._centred,
            "constant": 0 if len(self._output_labels) == 1 else None,
        }
        return super()._traits(**usual | known)

    def _program(self) -> Program:
        position = {monomial: k for k, monomial in enumerate(self._monomials)}
        recipe = [(position[m[:-1]], m[-1]) if m else (0, 0) for m in self._monomials]
        reads, writes = self._tables()
        sizes = [*reads.shape, len(recipe), writes.shape[1]]
        shape = np.concatenate(
            [np.ravel(t) for t in (sizes, recipe, reads, writes)], dtype=np.int32
        )
        term = Term("polynomial", self.n_parameters, shape, len(recipe))
        return Program.learned(term, self._known_inputs)

    def _default_parameters(self, scales: Scales, normals: Floats) -> Floats:
        """Maps standard normals to the default prior.

        The coefficients are independent for the standardised variables, and sized so that the
        tendency is about as large as the one observed. They are then expanded in the variables as
        given.
        """
        reads, writes = self._first_site()
        own = np.column_stack([scales.centre, scales.spread])
        centre, spread = np.vstack([own, *self._other_scales(scales)])[reads].T
        standard = normals.reshape(len(normals), len(writes), -1) * self._prior_widths()
        expanded = standard @ self._expansion(centre, spread) * scales.speed[writes, None]
        return expanded.reshape(len(normals), -1)

    def _other_scales(self, scales: Scales) -> list[tuple[float, float]]:
        """Returns the centre and spread of each thing that is read beside the state."""
        return []

    def _expansion(self, centre: Floats, spread: Floats) -> Floats:
        """Expands each monomial of (x - centre) / spread into a row of coefficients for x's own."""
        position = {monomial: k for k, monomial in enumerate(self._monomials)}
        expansion = np.zeros((len(position), len(position)))
        expansion[0, 0] = 1
        for row, monomial in enumerate(self._monomials[1:], 1):
            parent, read = expansion[position[monomial[:-1]]], monomial[-1]
            expansion[row] = -centre[read] / spread[read] * parent
            for k in np.flatnonzero(parent).tolist():
                product = tuple(sorted((*self._monomials[k], read)))
                expansion[row, position[product]] += parent[k] / spread[read]
        return expansion

    def _centred(self, scales: Scales, parameters: Callable[[], Floats]) -> Statement | None:
        far = np.abs(scales.centre) > FAR_FROM_ZERO * scales.spread
        if not far.any():
            return None
        grain = 10 ** np.floor(np.log10(scales.spread))
        levels = np.where(far, grain * np.round(scales.centre / grain), 0)
        levels = np.append(levels, np.zeros(len(self._read_labels)))[self._first_site()[0]]
        reads = [
            f"({name} {'-' if level > 0 else '+'} {abs(level):.14g})" if level else name
            for name, level in zip(self._written_reads(), levels.tolist(), strict=True)
        ]
        members = parameters()
        by_output = members.reshape(len(members), len(self._output_labels), -1)
        shifted = (by_output @ self._expansion(-levels, np.ones(len(reads)))).reshape(members.shape)
        return Statement(self._equations(reads), shifted.mean(axis=0), shifted.std(axis=0, ddof=1))

    def _prior_widths(self) -> Floats:
        """Returns the prior's width for each standardised monomial.

        Every degree has the same share of the tendency's variance.
        """
        degrees = np.array([len(monomial) for monomial in self._monomials])
        return np.asarray(PRIOR_SHARE / np.sqrt(np.bincount(degrees)[degrees]))
