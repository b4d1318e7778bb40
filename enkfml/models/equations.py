"""Equations typed as text."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from enkfml import _checks
from enkfml.models.flow import Flow
from enkfml.models.inputs import Declared, Inputs
from enkfml.models.printing import LearnedEquations, render
from enkfml.models.program import Program
from enkfml.models.site_polynomial import check_terms
from enkfml.models.statement import Statement, named_equations
from enkfml.models.text.assemble import assemble
from enkfml.models.text.parse import parse
from enkfml.models.text.resolve import resolve
from enkfml.models.traits import Traits


class Equations(Flow):
    """Differential equations as text, one to a line. They run at compiled speed, and can be saved.

    A line is `x' = ...`, `dx/dt = ...`, or `x'' = ...`, which adds the variable `x'` after `x`.
    `t` is the time, and `^` or `**` a power. The functions are sin, cos, tan, cot, asin, acos,
    atan, sinh, cosh, tanh, exp, log, log10, sqrt, abs, sign, min and max. Every other name is a
    parameter, in order of first appearance. The text is parsed, never evaluated.

    Args:
        text: At most 100,000 characters, nested at most 50 deep.
        constants: Maps names to numbers.
        inputs: The names of known quantities whose values come with the data. Or a mapping from
            each name to a function of time, an `Input`, or `(times, values)`.
        step: The largest integration step. If it is left out the error is controlled.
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
        parsed, declared = parse(self.text), Inputs(inputs).sources
        unlisted = dict.fromkeys(name for name in parsed.inputs if name not in declared)
        self._known_inputs = Inputs(declared | unlisted)
        self._resolved = resolve(parsed, self._known_inputs.names, self._constants)
        self.state_names = self._resolved.states
        self.parameter_names = self._resolved.parameters
        self.n_state, self.n_parameters = len(self.state_names), len(self.parameter_names)
        check_terms(self.n_parameters, "the text")
        self._set_step(step)

    def traits(self) -> Traits:
        resolved, inputs = self._resolved, self._known_inputs
        terms = {k: [(None, term) for term in f.terms()] for k, f in resolved.formulas.items()}
        arguments = {
            "text": self.text,
            "constants": self._constants,
            "inputs": inputs.stored(),
            "step": self._given_step(),
        }
        return self._traits(
            equations=named_equations(self.state_names, terms, inputs.names),
            inputs=inputs.needed,
            derivatives=resolved.derivatives,
            arguments=None if arguments["inputs"] is None else arguments,
        )

    def _program(self) -> Program:
        resolved = self._resolved
        program = assemble(
            resolved.formulas, resolved.states, self.n_parameters, self._known_inputs
        )
        return replace(program, derivatives=resolved.derivatives)

    def _repr_latex_(self) -> str:
        return f"$${render(Statement(self.traits().equations), self.parameter_names).latex()}$$"
