"""Models given by a tendency, integrated by fourth-order Runge-Kutta."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Engine, Ensemble, Integrator, Propagator, System
from enkfml._types import Floats
from enkfml.data.scales import Scales
from enkfml.models.adding import added, distinct_names
from enkfml.models.model import Fixed, Model, check_interval, count_steps
from enkfml.models.program import Program
from enkfml.models.stepper import Stepper
from enkfml.models.traits import Traits

#: The step of a model that was given none, outside a filter.
STANDALONE_STEP = 0.05


class Flow(Model):
    """dx/dt = tendency(t, x, p). Flows can be added: `a + b` sums their tendencies.

    Attributes:
        step: The largest integration step.
    """

    step: float = STANDALONE_STEP

    def tendency(self, t: float, x: ArrayLike, p: ArrayLike | None = None) -> Floats:
        """dx/dt, in the shape of x."""
        state, parameters, shape = self._check_call(x, p)
        return self._tendency(_checks.number("t", t), state, parameters).reshape(shape)

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        state, parameters, shape = self._check_call(x, p)
        return self._advance_with(state, parameters, *check_interval(t0, t1), 0.0).reshape(shape)

    def fix(self, values: Mapping[str, float] | ArrayLike) -> Flow:
        return FixedFlow(self, values)

    def __add__(self, other: Flow) -> Flow:
        if not isinstance(other, Flow):
            raise TypeError(f"only models with a tendency can be added, and {other!r} has none")
        return Sum(self, other)

    def __setattr__(self, name: str, value: object) -> None:
        """The compiled system and the filters that use it would not see the change."""
        if name in vars(self) and not name.startswith("_"):
            raise AttributeError(f"{name} cannot be changed; make a new {type(self).__name__}")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the compiled system, which holds addresses."""
        return {k: v for k, v in vars(self).items() if k not in ("_system", "_inputs")}

    def _set_step(self, step: float | None) -> None:
        self._free_step = step is None
        vars(self)["step"] = STANDALONE_STEP if step is None else _checks.positive("step", step)

    def propagator(
        self, inputs: Mapping[str, Any] | None = None, step: float | None = None
    ) -> Propagator:
        step = step or self.step
        if self._system is not None and not self._inputs:
            return Integrator(self._system, step)
        advance = partial(self._advance_with, step=step)
        return Stepper(advance, self.n_state, self.n_parameters, step)

    def _traits(self, **known: Any) -> Traits:
        return super()._traits(step=self._given_step(), program=self._program, **known)

    def _given_step(self) -> float | None:
        return None if self._free_step else self.step

    def _program(self) -> Program | None:
        """None if the tendency is Python code; a subclass then overrides _tendency."""
        return None

    @cached_property
    def _system(self) -> System | None:
        program = self._program()
        if program is None:
            return None
        self._inputs = program.inputs
        return System(self.n_state, len(self._inputs), program.terms, program.source, program.fixed)

    def _half_step_inputs(self, t0: float, h: float, steps: int) -> Floats | None:
        return (
            self._inputs.at(t0 + h / 2 * np.arange(2 * steps + 1)) if self._inputs.names else None
        )

    def _integrate_arrays(self, x: Floats, p: Floats, t0: float, h: float, steps: int) -> Floats:
        lanes = Ensemble(self.n_state + self.n_parameters, len(x))
        lanes.write(0, x)
        lanes.write(self.n_state, np.ascontiguousarray(p))
        assert self._system is not None
        inputs = self._half_step_inputs(t0, h, steps)
        self._system.integrate(Engine(), lanes, lanes, t0, h, steps, inputs)
        return lanes.read(0, self.n_state)

    def _tendency(self, t: float, x: Floats, p: Floats) -> Floats:
        return self._integrate_arrays(x, p, t, 0.0, 0)

    def _rate(self, x: Floats, p: Floats, scales: Scales) -> Floats:
        return self._tendency(float(scales.times[0]), x, p)

    def _advance_with(self, x: Floats, p: Floats, t0: float, t1: float, step: float) -> Floats:
        if t1 == t0:
            return x.copy()
        steps = count_steps(t0, t1, step or self.step)
        h = (t1 - t0) / steps
        if self._system is not None:
            return self._integrate_arrays(x, p, t0, h, steps)
        with np.errstate(all="ignore"):  # the filter deals with members that overflow
            for k in range(steps):
                t = t0 + k * h
                k1 = self._tendency(t, x, p)
                k2 = self._tendency(t + h / 2, x + h / 2 * k1, p)
                k3 = self._tendency(t + h / 2, x + h / 2 * k2, p)
                k4 = self._tendency(t + h, x + h * k3, p)
                x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x


class FixedFlow(Fixed, Flow):
    """What `fix` returns for a model with a tendency."""

    _whole: Flow
    advance = Flow.advance

    def __init__(
        self, model: Flow, values: Mapping[str, float] | ArrayLike, step: float | None = None
    ) -> None:
        super().__init__(model, values)
        self._set_step(step or model.traits().step)

    def traits(self) -> Traits:
        held, step = super().traits(), self._given_step()
        arguments = {**(held.arguments or {}), "step": step}
        return replace(held, arguments=arguments, step=step, program=self._program)

    def _program(self) -> Program | None:
        program = program_of(self._whole)
        return program and program.holding(self._holding.values, self._holding.position)

    def _tendency(self, t: float, x: Floats, p: Floats) -> Floats:
        return self._whole.tendency(t, x, self._holding.complete(p))


class Sum(Flow):
    """What `first + second` returns. The parameters are first's and then second's."""

    def __init__(self, first: Flow, second: Flow) -> None:
        if first.n_state != second.n_state:
            raise ValueError(
                f"cannot add models of {first.n_state} and {second.n_state} state variables"
            )
        self._parts, traits = (first, second), (first.traits(), second.traits())
        self.n_state, self.n_parameters = first.n_state, first.n_parameters + second.n_parameters
        # A bare forcing has no layout or names of its own.
        bare = first.grid is None and (second.grid is not None or traits[0].forcings is not None)
        self._lead = int(bare)
        self.grid = self._parts[self._lead].grid
        self._set_step(min((part.step for part in traits if part.step), default=None))

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return self._parts[self._lead].state_names

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return distinct_names(*(part.parameter_names for part in self._parts))

    @cached_property
    def local_parameters(self) -> dict[str, int]:  # type: ignore[override]
        sites = zip(self.parameter_names, self.traits().parameter_sites.tolist(), strict=True)
        return {name: site for name, site in sites if site >= 0}

    def traits(self) -> Traits:
        parts = [part.traits() for part in self._parts]
        return replace(
            added(parts[0], parts[1], parts[self._lead]),
            arguments={"first": self._parts[0], "second": self._parts[1]},
            step=self._given_step(),
            program=self._program,
        )

    def _program(self) -> Program | None:
        first, second = map(program_of, self._parts)
        if first is None or second is None or (first.inputs and second.inputs):
            return None
        return first.plus(second, self._parts[0].n_parameters)

    def _tendency(self, t: float, x: Floats, p: Floats) -> Floats:
        (first, second), split = self._parts, self._parts[0].n_parameters
        return first.tendency(t, x, p[:, :split]) + second.tendency(t, x, p[:, split:])


def program_of(model: Flow) -> Program | None:
    program = model.traits().program
    return None if program is None else program()


def as_learned(model: Model, values: Floats, step: float | None) -> Model:
    """The model with all its parameters fixed. step is the typical step that a run took."""
    return FixedFlow(model, values, step) if isinstance(model, Flow) else model.fix(values)
