"""Models given by a tendency, integrated by fourth-order Runge-Kutta."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Engine, Ensemble, System
from enkfml._types import Floats, Indices
from enkfml.models.inputs import Inputs
from enkfml.models.model import Model, check_interval, count_steps

#: The step of a model that was given none, outside a filter.
STANDALONE_STEP = 0.05


class Term(NamedTuple):
    """A compiled tendency: ek_term in csrc/models/system.h."""

    kind: str
    parameters: int
    shape: Indices
    scratch: int = 0
    address: int = 0


@dataclass(frozen=True)
class Program:
    """Compiled terms to add up, and where each of their parameters comes from."""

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
        from enkfml.models.fixed import FixedFlow

        return FixedFlow(self, values)

    def __add__(self, other: Flow) -> Flow:
        from enkfml.models.sum import Sum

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

    def _adopt_step(self, step: float | None) -> None:
        self._set_step(step)

    def _given_step(self) -> float | None:
        return None if self._free_step else self.step

    def _program(self) -> Program | None:
        """None if the tendency is Python code; a subclass then overrides _tendency."""
        return None

    def _constant(self) -> int | None:
        """The parameter that adds a constant to every tendency."""
        return None

    def _forcings(self) -> Indices | None:
        """The parameters that each add a constant to one tendency."""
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

    def _rate(self, x: Floats, p: Floats, times: Floats) -> Floats:
        return self._tendency(float(times[0]), x, p)

    def _propagate(
        self, engine: Engine, source: Ensemble, target: Ensemble, t0: float, t1: float, step: float
    ) -> None:
        system = self._system
        if system is None:
            super()._propagate(engine, source, target, t0, t1, step)
            return
        steps = count_steps(t0, t1, step or self.step)
        h = (t1 - t0) / steps
        system.integrate(engine, source, target, t0, h, steps, self._half_step_inputs(t0, h, steps))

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
