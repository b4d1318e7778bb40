"""Models given by a tendency, their sums, and their versions with fixed parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Engine, Integrator, Propagator, System
from enkfml._types import Floats
from enkfml.data.clock import Clock
from enkfml.data.inputs import Input, check_inputs, warn_outside
from enkfml.data.scales import Scales
from enkfml.errors import warn
from enkfml.models.adding import Pair, added, check_addable
from enkfml.models.discontinuities import DiscontinuityFinder
from enkfml.models.inputs import Drive, Source, stored, typical_inputs
from enkfml.models.model import Fixed, Model, check_interval
from enkfml.models.program import Program, python_term
from enkfml.models.sensitivity import Rate
from enkfml.models.stepper import advanced, in_lanes, stepper
from enkfml.models.text.assemble import runnable
from enkfml.models.traits import Traits

NOMINAL_STEP = 0.05


def slope_of(system: System, drive: Drive, t: float, x: Floats, p: Floats) -> Floats:
    """Returns the tendency of a compiled system, for `(members, ...)` states and parameters."""
    lanes = in_lanes(x, p)
    Integrator(system, drive, 0.0).slope(Engine(), lanes, t)
    return lanes.read(0, x.shape[1])


class Flow(Model):
    """dx/dt = tendency(t, x, p). Flows can be added: `a + b` sums their tendencies.

    A subclass sets `n_state`, and `n_parameters` if it has any, and overrides `tendency`.

    Attributes:
        step: The largest integration step. If none was given the error is controlled instead,
            and this is only nominal: 0.05, or for a learned model the last step of its run.

    Examples:
        >>> class Decay(ek.Flow):
        ...     n_state = 1
        ...
        ...     def tendency(self, t, x, p=None):
        ...         return -np.asarray(x)
        >>> Decay().advance([1.0], None, 0, 1).round(3)
        array([0.368])
    """

    step: float = NOMINAL_STEP
    _known_inputs: Mapping[str, Source] = MappingProxyType({})

    def tendency(
        self,
        t: float,
        x: ArrayLike,
        p: ArrayLike | None = None,
        *,
        inputs: Mapping[str, Input] | None = None,
    ) -> Floats:
        """Returns dx/dt, in the shape of x."""
        state, parameters, shape = self._check_call(x, p)
        slope = self._slope(_checks.number("t", t), state, parameters, check_inputs(inputs))
        return slope.reshape(shape)

    def _slope(self, t: float, x: Floats, p: Floats, inputs: Mapping[str, Input]) -> Floats:
        return slope_of(self._own_system, Drive(self._own_system.program.inputs, inputs), t, x, p)

    def advance(
        self,
        x: ArrayLike,
        p: ArrayLike | None,
        t0: float,
        t1: float,
        *,
        inputs: Mapping[str, Input] | None = None,
    ) -> Floats:
        state, parameters, shape = self._check_call(x, p)
        (t0, t1), given = check_interval(t0, t1), check_inputs(inputs)
        integrator = self._integrator(given, None)
        warn_outside(given, t0, t1, Clock(), forecast=False)
        result = advanced(integrator, state, parameters, t0, t1)
        if lost := getattr(integrator, "given_up", 0):
            warn(
                f"{lost} of {len(state)} members could not be integrated to time {t1:g}, and are "
                "NaN: they blow up, leave the domain of the equations, or stick at a jump in them"
            )
        return result.reshape(shape)

    def propagator(
        self, inputs: Mapping[str, Input] | None = None, step: float | None = None
    ) -> Propagator:
        if self._overrides("advance"):
            return stepper(self.advance, self.n_state, self.n_parameters, self._given_step())
        return self._integrator(inputs or {}, step)

    def fix(self, values: Mapping[str, float] | ArrayLike) -> Flow:
        return FixedFlow(self, values)

    def __add__(self, other: Flow) -> Flow:
        if not isinstance(other, Flow):
            raise TypeError(f"only models with a tendency can be added, and {other!r} has none")
        return Sum(self, other)

    def __setattr__(self, name: str, value: object) -> None:
        """Refuses to change a built-in model's settings once it is made.

        The compiled system and the filters that use it would not see the change.
        """
        if name in vars(self).get("_settled", ()):
            raise AttributeError(f"{name} cannot be changed; make a new {type(self).__name__}")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the compiled systems, which hold addresses."""
        return {k: v for k, v in vars(self).items() if not isinstance(v, System)}

    def _set_step(self, step: float | None, nominal: float | None = None) -> None:
        """Sets the step and freezes the public attributes. A built-in model calls it last."""
        self._step = None if step is None else _checks.positive("step", step)
        vars(self)["step"] = self._step or nominal or NOMINAL_STEP
        self._settled = {name for name in vars(self) if not name.startswith("_")}

    def _given_step(self) -> float | None:
        if "_step" in vars(self):
            return self._step
        # A user's subclass gives one by setting the attribute.
        unset = self.step is None or self.step is NOMINAL_STEP
        return None if unset else _checks.positive("step", self.step)

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Flow, method)

    def _program(self) -> Program:
        raise TypeError(
            f"{type(self).__name__} must override tendency(t, x, p). It is simpler to pass a "
            "function to ODE, or text to Equations"
        )

    def _whole_program(self) -> Program:
        if not self._overrides("tendency"):
            return self._program()
        term = python_term(lambda t, x, p, _: self.tendency(t, x, p), self.n_parameters, "tendency")
        return Program.learned(term)

    @cached_property
    def _own_system(self) -> System:
        """The compiled tendency without a subclass's override, which `super().tendency` runs."""
        return System(self.n_state, runnable(self._program()))

    @cached_property
    def _system(self) -> System:
        return System(self.n_state, runnable(self._whole_program()))

    def _integrator(self, inputs: Mapping[str, Input], step: float | None) -> Propagator:
        program = self._system.program
        drive = Drive(program.inputs, inputs, program.corners)
        return self._integrator_of(self._system, drive, step)

    def _integrator_of(self, system: System, drive: Drive, step: float | None) -> Propagator:
        step = step or self._given_step() or 0.0
        integrator = Integrator(system, drive, step)
        integrator.step = step or self.step
        if drive.functions and not step:
            return DiscontinuityFinder(integrator, [function for _, function in drive.functions])
        return integrator

    def _traits(self, **known: Any) -> Traits:
        if self._overrides("tendency") and self._overrides("_program"):
            known |= {"equations": (), "centred": None}  # they are no longer the whole story
        if self._overrides("advance") or self._overrides("propagator"):
            known["steps_itself"] = True
        known["inputs"] = tuple(name for name, own in self._known_inputs.items() if own is None)
        return super()._traits(step=self._given_step(), program=self._whole_program, **known)

    def _described(self, **arguments: Any) -> dict[str, Any] | None:
        """Returns the trait `arguments`: these and the step, unless an input is the user's code."""
        plain = stored(self._known_inputs) is not None
        return arguments | {"step": self._given_step()} if plain else None

    def _rate(self, scales: Scales) -> Rate:
        inputs = typical_inputs(self.traits().inputs, scales)
        tendency = partial(self.tendency, inputs=inputs) if inputs else self.tendency
        span = np.ptp(scales.times)
        if not span and all(source is None for _, source in self._system.program.inputs):
            span = np.min(scales.spread / scales.speed)  # nothing forbids a look ahead
        # Times with no common period, since a forcing may be zero at the first or at every one.
        times = scales.times[0] + span * (np.sqrt([2, 3, 5, 7]) % 1)

        def rate(x: Floats, p: Floats) -> Floats:
            shares = times.tolist(), np.split(x, len(times)), np.split(p, len(times))
            return np.vstack(list(map(tendency, *shares)))

        return rate


class FixedFlow(Fixed, Flow):
    """A model with a tendency and some parameters fixed, as `fix` returns it."""

    _whole: Flow
    advance = Flow.advance
    propagator = Flow.propagator

    def __init__(
        self,
        model: Flow,
        values: Mapping[str, float] | ArrayLike,
        step: float | None = None,
        nominal: float | None = None,
    ) -> None:
        super().__init__(model, values)
        whole = model.traits()
        self._steps_itself, self._delayed = whole.steps_itself, whole.delayed
        self._set_step(step or whole.step, nominal or model.step)

    def traits(self) -> Traits:
        held, step = super().traits(), self._given_step()
        arguments = {**(held.arguments or {}), "step": step}
        return replace(held, arguments=arguments, step=step, program=self._program)

    def _program(self) -> Program:
        return program_of(self._whole).with_fixed(self._fixed.values, self._fixed.position)

    def _slope(self, t: float, x: Floats, p: Floats, inputs: Mapping[str, Input]) -> Floats:
        if self._delayed:
            return self._whole.tendency(t, x, self._fixed.complete(p), inputs=inputs)
        return super()._slope(t, x, p, inputs)

    def _integrator(self, inputs: Mapping[str, Input], step: float | None) -> Propagator:
        if self._steps_itself:
            return Fixed.propagator(self, inputs, step or self._given_step())
        return super()._integrator(inputs, step)


class Sum(Pair, Flow):
    """The model `first + second`. The parameters are first's and then second's."""

    def __init__(self, first: Flow, second: Flow) -> None:
        super().__init__(first, second)
        self.n_parts: int = sum(one.n_parts if isinstance(one, Sum) else 1 for one in self._parts)
        traits = first.traits(), second.traits()
        check_addable(*traits, self.n_parts)
        named = first.grid is None and second.grid is None
        names = (first.state_names, second.state_names) if named else ((), ())
        if names[0] != names[1] and set(names[0]) == set(names[1]):
            raise ValueError(
                "cannot add models whose variables are in different orders: "
                + " and ".join(map(_checks.listing, names))
            )
        # A bare forcing has no layout or names of its own.
        bare = first.grid is None and (second.grid is not None or traits[0].forcings is not None)
        self._lead = second if bare else first
        self.grid = self._lead.grid
        self._set_step(min((part.step for part in traits if part.step), default=None))

    def traits(self) -> Traits:
        first, second = (part.traits() for part in self._parts)
        return replace(
            added(first, second, first if self._lead is self._parts[0] else second),
            arguments={"first": self._parts[0], "second": self._parts[1]},
            step=self._given_step(),
            program=self._program,
        )

    def _program(self) -> Program:
        first, second = self._parts
        return program_of(first).plus(program_of(second), first.n_parameters)


def program_of(model: Model) -> Program:
    program = model.traits().program
    assert program is not None
    return program()


def as_learned(model: Model, values: Floats, step: float | None) -> Model:
    """Returns the model with all its parameters fixed.

    `step` is the typical step that a run took.
    """
    return FixedFlow(model, values, nominal=step) if isinstance(model, Flow) else model.fix(values)
