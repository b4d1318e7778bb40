"""Equations typed as text."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._native.core import Propagator
from enkfml._types import Floats
from enkfml.data.inputs import Input
from enkfml.models.flow import Flow
from enkfml.models.formulas import Formulas
from enkfml.models.inputs import Declared, sources_of, stored
from enkfml.models.printing import LearnedEquations, render
from enkfml.models.program import Program
from enkfml.models.readout import Readout
from enkfml.models.site_polynomial import check_terms
from enkfml.models.statement import Equation, Statement, named_equations
from enkfml.models.text import tree
from enkfml.models.text.parse import parse
from enkfml.models.text.resolve import resolve
from enkfml.models.text.tokens import written
from enkfml.models.traits import Traits


def _as_terms(formula: tree.Node) -> tuple[tuple[None, tree.Node], ...]:
    return tuple((None, term) for term in formula.terms())


class Equations(Flow):
    """Differential equations as text, one to a line. They run at compiled speed, and can be saved.

    A line is `x' = ...`, `dx/dt = ...`, or `x'' = ...`, which adds the variable `x'` after `x`.
    `y = ...` names an expression, and a column of that name is a measurement of it. `x(0) = ...`
    gives a first value, which holds at time 0 unless `time` says otherwise.

    `t` is the time, `^` or `**` a power, `if(a < b, c, d)` a choice, and `u(t - lag)` an input with
    a dead time. The functions are sin, cos, tan, cot, asin, acos, atan, sinh, cosh, tanh, exp, log,
    log10, sqrt, abs, sign, min and max. Every other name is a parameter, in order of first
    appearance. The text is parsed, never evaluated.

    Args:
        text: At most 100,000 characters, nested at most 50 deep.
        constants: Maps names to numbers.
        inputs: The names of known quantities whose values come with the data. Or a mapping from
            each name to a function of time, an `Input`, or `(times, values)`.
        step: The largest integration step. If it is left out the error is controlled.

    Examples:
        >>> model = ek.Equations("x' = -ke*x; ke = Cl/V; x(0) = dose/V")
        >>> model.state_names, model.parameter_names
        (('x',), ('Cl', 'V', 'dose'))
    """

    def __init__(
        self,
        text: str,
        *,
        constants: Mapping[str, float] | None = None,
        inputs: Declared = None,
        step: float | None = None,
    ) -> None:
        if not isinstance(text, str):
            raise TypeError(f'text must be a string such as "x\' = -k*x", not {text!r}')
        if not isinstance(constants, Mapping | None):
            raise TypeError(f"constants must map names to numbers, not {constants!r}")
        self.text = text.text if isinstance(text, LearnedEquations) else str(text)
        given = constants or {}
        self._constants = {
            name: _checks.number(f"constants[{name!r}]", given[name])
            for name in _checks.names("constants", given)
        }
        parsed, declared = parse(self.text), sources_of(inputs)
        self._known_inputs = declared | {name: declared.get(name) for name in parsed.inputs}
        self._resolved = resolve(parsed, tuple(self._known_inputs), self._constants)
        self.state_names = self._resolved.states
        self.parameter_names = self._resolved.parameters
        self.n_state, self.n_parameters = len(self.state_names), len(self.parameter_names)
        check_terms(self.n_parameters, "the text")
        self._set_step(step)

    def traits(self) -> Traits:
        resolved = self._resolved
        terms = {k: _as_terms(formula) for k, formula in resolved.formulas.items()}
        rates = named_equations(self.state_names, terms, tuple(self._known_inputs))
        values = {written(name): formula for name, formula in resolved.named.items()}
        values |= {f"{written(self.state_names[k])}(0)": f for k, f in resolved.first.items()}
        return self._traits(
            equations=rates + [Equation(left, _as_terms(f)) for left, f in values.items()],
            derivatives=resolved.derivatives,
            arguments=self._described(
                text=self.text, constants=self._constants, inputs=stored(self._known_inputs)
            ),
            readout=self._readout if values else None,
            delayed=bool(self._tendencies[False].shifts.found),
            steps_itself=bool(self._tendencies[True].shifts.found),
        )

    @cached_property
    def _tendencies(self) -> list[Formulas]:
        """With the switches as they are written, and as shifted steps."""
        resolved = self._resolved
        given = resolved, resolved.formulas, self._known_inputs, resolved.derivatives
        return [Formulas(*given, switches) for switches in (False, True)]

    @cached_property
    def _readout(self) -> Readout:
        resolved = self._resolved
        every = [*map(tree.name, resolved.named), *resolved.first.values()]
        formulas = Formulas(resolved, dict(enumerate(every)), self._known_inputs)
        leaves = {node for formula in resolved.named.values() for node in formula.walk()}
        timed = {tree.TIME, *map(tree.name, self._known_inputs)} & leaves
        started = np.array(list(resolved.first), np.int32)
        return Readout(tuple(resolved.named), started, formulas, bool(timed))

    def _program(self) -> Program:
        return self._tendencies[False].program

    def _slope(self, t: float, x: Floats, p: Floats, inputs: Mapping[str, Input]) -> Floats:
        return self._tendencies[False](t, x, p, inputs)

    def _integrator(self, inputs: Mapping[str, Input], step: float | None) -> Propagator:
        formulas = self._tendencies[True]
        if not formulas.shifts.found:
            return super()._integrator(inputs, step)
        return formulas.propagator(inputs, partial(self._integrator_of, step=step))

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("_tendencies", "_readout")
        return {k: v for k, v in super().__getstate__().items() if k not in compiled}

    def _repr_latex_(self) -> str:
        return f"$${render(Statement(self.traits().equations), self.parameter_names).latex()}$$"
