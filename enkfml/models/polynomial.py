"""Polynomial equations for a few named variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.scales import Scales
from enkfml.models.inputs import Declared, size_of, sources_of, stored
from enkfml.models.model import name_states
from enkfml.models.program import Program
from enkfml.models.site_polynomial import PRIOR_SHARE, SitePolynomial, check_terms
from enkfml.models.statement import Equation, named_equations
from enkfml.models.text import tree
from enkfml.models.text.assemble import assemble
from enkfml.models.text.parse import MOST_ORDER, parse_formula
from enkfml.models.text.tokens import written
from enkfml.models.text.write import as_text
from enkfml.models.traits import Traits, with_derivatives

#: Checkpoints and sweeps name these only where they differ, so that older ones still match.
DEFAULTS: dict[str, Any] = {
    "order": 1,
    "period": (),
    "harmonics": 2,
    "seasonal_degree": 1,
    "input_degree": None,
    "trend": False,
}


def _waves(periods: Sequence[float], harmonics: int) -> dict[str, float]:
    """Maps the label of a cosine and a sine of each distinct harmonic to its angular frequency."""
    phases: dict[str, str] = {}
    for period in periods:
        for k in range(1, harmonics + 1):
            phases.setdefault(f"{k / period:.12g}", f"{2 * k}*π*t/{as_text(tree.number(period))}")
    return {
        f"{wave}({phase})": 2 * math.pi * float(frequency)
        for frequency, phase in phases.items()
        for wave in ("cos", "sin")
    }


class Polynomial(SitePolynomial):
    """Every monomial up to a degree, in the equation of every variable.

    The parameters go equation by equation, and within one by degree: for x and y they are
    1, x, y, x^2, x*y, y^2. The coefficient of x*y in dy/dt is named "y: x*y". The terms that
    follow a period come after these, and then the trend.

    Args:
        states: The names of the variables.
        degree: The highest degree.
        step: The largest integration step. If it is left out the error is controlled.
        inputs: The names of known quantities that enter the monomials like further variables,
            and whose values come with the data. Or a mapping from each name to a function of
            time, an `Input`, or `(times, values)`.
        order: Of the equations. With 2 the state is x, x', y, y', and the polynomials in these
            give x'' and y''.
        period: One or several, for the coefficients to follow.
        harmonics: How many multiples of each period's frequency to use.
        seasonal_degree: Only coefficients up to this degree follow the period; 0 is the constant.
        input_degree: The highest degree of a term that has an input; with 1 they simply add.
        trend: Adds a term in the time itself.

    Attributes:
        term_degrees: The degree in the variables and inputs of each parameter's term.

    Examples:
        >>> ek.Polynomial(["x", "y", "z"], degree=2).n_parameters
        30
    """

    def __init__(
        self,
        states: Sequence[str],
        degree: int = 2,
        step: float | None = None,
        *,
        inputs: Declared = None,
        order: int = 1,
        period: float | Sequence[float] | None = None,
        harmonics: int = 2,
        seasonal_degree: int = 1,
        input_degree: int | None = None,
        trend: bool = False,
    ) -> None:
        name_states(self, states)
        self.degree = _checks.integer("degree", degree, 0, 20)
        self.order = _checks.integer("order", order, 1, MOST_ORDER)
        periods = [] if period is None else np.ravel(period).tolist()
        self.period = tuple(_checks.positive("period", each) for each in periods)
        self.harmonics = _checks.integer("harmonics", harmonics, 1, 100)
        self.seasonal_degree = _checks.integer("seasonal_degree", seasonal_degree, 0, 20)
        self.input_degree = (
            None if input_degree is None else _checks.integer("input_degree", input_degree, 1, 20)
        )
        self.trend = bool(trend)
        self._known_inputs = sources_of(inputs)

        self._variables = self.state_names
        name_states(self, [name + "'" * k for name in self._variables for k in range(order)])
        self._output_labels = self.state_names[order - 1 :: order]
        self._names = _checks.names("inputs", [*self.state_names, *self._known_inputs])
        self._timed = [*_waves(self.period, self.harmonics), *["t"] * self.trend]
        self._read_labels = [*self._names, *self._timed]
        self._monomials = self._list_monomials()
        self.n_parameters = len(self._variables) * len(self._monomials)
        degrees = [sum(read < len(self._names) for read in m) for m in self._monomials]
        self.term_degrees = np.tile(degrees, len(self._variables))
        self._set_step(step)

    def _list_monomials(self) -> list[tuple[int, ...]]:
        named, waves = len(self._names), len(self._timed) - self.trend
        degrees = range(self.degree + 1)
        with_inputs = self.input_degree or self.degree
        reads = [named if k <= with_inputs else self.n_state for k in degrees]
        counts = [math.comb(reads[k] + k - 1, k) for k in degrees]
        seasonal = sum(counts[: self.seasonal_degree + 1])
        check_terms(
            len(self._variables) * (sum(counts) + waves * seasonal + self.trend),
            f"degree {self.degree} in {named} variables",
        )
        plain = [m for k in degrees for m in combinations_with_replacement(range(reads[k]), k)]
        timed = [(*m, named + wave) for m in plain[:seasonal] for wave in range(waves)]
        return plain + timed + [(named + waves,)] * self.trend

    def _derivatives(self) -> tuple[tuple[int, int], ...]:
        return tuple((k - 1, k) for k in range(self.n_state) if k % self.order)

    def _tables(self) -> tuple[Indices, Indices]:
        reads = np.arange(len(self._read_labels), dtype=np.int32)[None]
        return reads, reads[:, self.order - 1 : self.n_state : self.order]

    def _program(self) -> Program:
        if self.order == 1 and not self._timed:
            return super()._program()
        reads = [*map(tree.name, self._names), *map(parse_formula, self._timed)]
        features = [tree.product(reads[read] for read in m) for m in self._monomials]
        formulas = {
            variable: tree.total(
                tree.product([tree.parameter(k), feature])
                for k, feature in enumerate(features, row * len(features))
            )
            for row, variable in enumerate(self._first_site()[1].tolist())
        }
        program = assemble(formulas, self.state_names, self.n_parameters, self._known_inputs)
        return replace(program, derivatives=self._derivatives())

    def _written_reads(self) -> Sequence[str]:
        return [*map(written, self._names), *self._timed]

    def _equations(self, reads: Sequence[str]) -> list[Equation]:
        outputs = zip(self._first_site()[1].tolist(), super()._equations(reads), strict=True)
        terms = {variable: equation.terms for variable, equation in outputs}
        return named_equations(self.state_names, terms, tuple(self._known_inputs))

    def _default_parameters(self, scales: Scales, normals: Floats) -> Floats:
        if self.period:
            # A sharp season passes for noise in the data's speed, so its own frequency sizes it.
            waves = _waves(self.period, self.harmonics)
            fast = [waves.get(label, 0) for label in self._labels(self._written_reads())]
            pace = (scales.speed / scales.spread)[:: self.order, None]
            normals = normals * np.maximum(fast / pace, 1).ravel() ** self.order
        return super()._default_parameters(with_derivatives(scales, self._derivatives()), normals)

    def _other_scales(self, scales: Scales) -> list[tuple[float, float]]:
        inputs = [size_of(name, source, scales) for name, source in self._known_inputs.items()]
        waves = [(0.0, math.sqrt(0.5))] * (len(self._timed) - self.trend)
        return inputs + waves + [(scales.times.mean(), scales.times.std() or 1.0)] * self.trend

    def _prior_widths(self) -> Floats:
        """Returns the prior's width for each standardised monomial.

        The terms of one degree that depend on time have a share of the variance of their own.
        """
        degrees = self.term_degrees[: len(self._monomials)]
        groups = degrees + [len(monomial) for monomial in self._monomials]
        return np.asarray(PRIOR_SHARE / np.sqrt(np.bincount(groups)[groups]))

    def traits(self) -> Traits:
        arguments = self._described(
            states=list(self._variables),
            degree=self.degree,
            inputs=stored(self._known_inputs),
            **{k: getattr(self, k) for k, usual in DEFAULTS.items() if getattr(self, k) != usual},
        )
        constant = 0 if self.n_state == 1 else None
        return self._traits(arguments=arguments, derivatives=self._derivatives(), constant=constant)
