"""Some formulas of a model's text, compiled, with the shifted inputs that they read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from enkfml._native.core import System
from enkfml._types import Floats
from enkfml.data.inputs import Input
from enkfml.models.flow import slope_of
from enkfml.models.inputs import Inputs
from enkfml.models.program import Program
from enkfml.models.text.assemble import assemble, runnable, used
from enkfml.models.text.resolve import Resolved
from enkfml.models.text.tree import Node
from enkfml.models.timing import Shifts, groups, sources_for


class Formulas:
    """Formulas by the row that each is written to.

    Args:
        switches: Whether a switch in time is to be an input, on which steps land.
    """

    def __init__(
        self, resolved: Resolved, formulas: Mapping[int, Node], inputs: Inputs, switches: bool
    ) -> None:
        self._resolved, self._inputs, self.shifts = resolved, inputs, Shifts(resolved, switches)
        named = used(formulas.values(), resolved.named)
        self._named = {name: self.shifts.rewritten(formula) for name, formula in named.items()}
        self._formulas = {k: self.shifts.rewritten(formula) for k, formula in formulas.items()}
        self._rows = max(len(resolved.states), 1 + max(formulas, default=0))

    @cached_property
    def program(self) -> Program:
        inputs = Inputs(self._inputs.sources | dict.fromkeys(self.shifts.found.values()))
        states, parameters = self._resolved.states, len(self._resolved.parameters)
        return assemble(self._formulas, states, parameters, inputs, self._named)

    @cached_property
    def system(self) -> System:
        """For formulas that are the tendencies of the model's variables."""
        return System(
            self._rows, runnable(replace(self.program, derivatives=self._resolved.derivatives))
        )

    @cached_property
    def _plain(self) -> System:
        return System(self._rows, self.program)

    @cached_property
    def _shift_formulas(self) -> Formulas:
        shifts = {k: shift for k, (_, shift) in enumerate(self.shifts.found)}
        return Formulas(self._resolved, shifts, Inputs(), False)

    @cached_property
    def shifts_vary(self) -> bool:
        """Whether any shift depends on a parameter."""
        shifts = [shift for _, shift in self.shifts.found]
        formulas = [*shifts, *used(shifts, self._resolved.named).values()]
        return any(node.kind == "parameter" for formula in formulas for node in formula.walk())

    def shifts_of(self, parameters: Floats) -> Floats:
        """Returns the `(members, inputs)` shifts for these parameters."""
        blank = np.zeros((len(parameters), len(self._resolved.states)))
        return self._shift_formulas.values(0.0, blank, parameters, {})

    def inputs(self, given: Mapping[str, Input], shifts: Floats) -> dict[str, Any]:
        """Returns the given inputs, and with them the shifted ones."""
        return {
            **given,
            **sources_for(self.shifts.found, {**self._inputs.sources, **given}, shifts),
        }

    def _run(
        self, system: System, t: float, x: Floats, p: Floats, given: Mapping[str, Input]
    ) -> Floats:
        if x.shape[1] < self._rows:
            x = np.column_stack([x, np.zeros((len(x), self._rows - x.shape[1]))])
        if not self.shifts.found:
            return slope_of(system, given, t, x, p)
        found = np.empty_like(x)
        for members, shifts in groups(self.shifts_of(p)):
            found[members] = slope_of(system, self.inputs(given, shifts), t, x[members], p[members])
        return found

    def slopes(self, t: float, x: Floats, p: Floats, given: Mapping[str, Input]) -> Floats:
        """Returns the tendency of each member's variables."""
        return self._run(self.system, t, x, p, given)

    def values(self, t: float, x: Floats, p: Floats, given: Mapping[str, Input]) -> Floats:
        """Returns the value of each formula, for each member."""
        return self._run(self._plain, t, x, p, given)[:, : len(self._formulas)]
