"""Some formulas of a model's text, compiled, with the shifted inputs that they read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from enkfml._native.core import Engine, Ensemble, Propagator, System
from enkfml._types import Floats, Mask
from enkfml.data.inputs import Input
from enkfml.models.flow import slope_of
from enkfml.models.inputs import Drive, Source
from enkfml.models.program import Program
from enkfml.models.stepper import InPlace, Spread
from enkfml.models.text.assemble import assemble, runnable, used
from enkfml.models.text.resolve import Resolved
from enkfml.models.text.tree import Node, leaves
from enkfml.models.timing import Shifts


class Formulas:
    """Formulas by the row that each is written to.

    Args:
        derivatives: Pairs of a further row and the variable that is copied to it.
        switches: Whether a switch in time is to be an input, on which steps land.
    """

    def __init__(
        self,
        resolved: Resolved,
        formulas: Mapping[int, Node],
        inputs: Mapping[str, Source],
        derivatives: tuple[tuple[int, int], ...] = (),
        switches: bool = False,
    ) -> None:
        self._resolved, self._inputs, self._derivatives = resolved, inputs, derivatives
        self.shifts, named = Shifts(resolved, switches), used(formulas.values(), resolved.named)
        self._named = {name: self.shifts.rewritten(formula) for name, formula in named.items()}
        self._formulas = {k: self.shifts.rewritten(formula) for k, formula in formulas.items()}
        self._count = len(formulas) + len(derivatives)

    @cached_property
    def program(self) -> Program:
        inputs = {**self._inputs, **dict.fromkeys(self.shifts.found.values())}
        states, parameters = self._resolved.states, len(self._resolved.parameters)
        program = assemble(self._formulas, states, parameters, inputs, self._named)
        return replace(program, derivatives=self._derivatives)

    @cached_property
    def _system(self) -> System:
        return System(max(len(self._resolved.states), self._count), runnable(self.program))

    @cached_property
    def _shift_formulas(self) -> Formulas:
        return Formulas(self._resolved, dict(enumerate(s for _, s in self.shifts.found)), {})

    @cached_property
    def _shifts_vary(self) -> bool:
        shifts = [shift for _, shift in self.shifts.found]
        return bool(leaves([*shifts, *used(shifts, self._resolved.named).values()], "parameter"))

    def _drive(self, given: Mapping[str, Input], shifts: Floats) -> Drive:
        sources = {**self._inputs, **self.shifts.sources({**self._inputs, **given}, shifts)}
        return Drive(sources.items(), given, self.program.corners)

    def _shifts_of(self, p: Floats) -> Floats:
        return self._shift_formulas(0.0, np.zeros((len(p), len(self._resolved.states))), p, {})

    def _groups(self, p: Floats, given: Mapping[str, Input]) -> Iterator[tuple[Mask, Drive]]:
        """Yields the members whose shifts are the same, and the inputs that they read."""
        shifts = np.nan_to_num(self._shifts_of(p)).clip(-1e100, 1e100)
        rows, which = np.unique(shifts, axis=0, return_inverse=True)
        return ((which.ravel() == k, self._drive(given, row)) for k, row in enumerate(rows))

    def __call__(self, t: float, x: Floats, p: Floats, given: Mapping[str, Input]) -> Floats:
        """Returns the value of each row, for each member."""
        if x.shape[1] < self._count:
            x = np.column_stack([x, np.zeros((len(x), self._count - x.shape[1]))])
        if not self.shifts.found:
            drive = Drive(self.program.inputs, given)
            return slope_of(self._system, drive, t, x, p)[:, : self._count]
        found = np.empty_like(x)
        for members, drive in self._groups(p, given):
            found[members] = slope_of(self._system, drive, t, x[members], p[members])
        return found[:, : self._count]

    def propagator(
        self, given: Mapping[str, Input], integrator: Callable[[System, Drive], Propagator]
    ) -> Propagator:
        """Returns a propagator for formulas that are a tendency, and that have shifts."""
        n, count = self._count, len(self._resolved.parameters)
        if not self._shifts_vary:
            shifts = self._shifts_of(np.zeros((1, count)))[0]
            return integrator(self._system, self._drive(given, shifts))
        last = np.empty(0)
        groups: list[tuple[Mask, Propagator]] = []

        def move(engine: Engine, lanes: Ensemble, t0: float, t1: float, spread: Spread) -> None:
            nonlocal last, groups
            if not np.array_equal(last, p := lanes.read(n, n + count)):
                drives = self._groups(p, given)
                last, groups = p, [(members, integrator(self._system, d)) for members, d in drives]
            for members, propagator in groups:
                own = Ensemble.of(lanes.values[: n + count, members])
                propagator.advance(engine, own, own, t0, t1, spread)
                lanes.values[:n, members] = own.values[:n]

        return InPlace(move)
