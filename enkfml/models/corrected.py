"""A time stepper with a learned correction, combined by Lie-Trotter operator splitting."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml._native.core import Engine, Ensemble, Propagator, count_steps
from enkfml._types import Floats
from enkfml.data.inputs import Input
from enkfml.data.scales import Scales
from enkfml.models.adding import added, check_addable, distinct_names
from enkfml.models.fixed_parameters import FixedParameters
from enkfml.models.flow import Flow
from enkfml.models.model import Model, check_interval
from enkfml.models.stepper import advanced
from enkfml.models.traits import Traits

#: The stepper explains most of the tendency, so the default prior of a correction is this share
#: of the prior that the same terms would have on their own.
PRIOR_SHARE = 0.25


class _OnRows(Propagator):
    """A propagator for a part of a model, whose parameters are only some of the ensemble's rows."""

    def __init__(self, part: Propagator, n_state: int, first: int, count: int) -> None:
        self._part, self._n_state, self.step = part, n_state, part.step
        self._rows = np.r_[:n_state, n_state + first : n_state + first + count]

    def advance(
        self,
        engine: Engine,
        source: Ensemble,
        target: Ensemble,
        t0: float,
        t1: float,
        spread: Ensemble | None = None,
    ) -> None:
        own = Ensemble.of(source.values[self._rows])
        own.update_moments(engine)
        self._part.advance(engine, own, own, t0, t1, spread and own)
        target.copy_from(source)
        target.values[: self._n_state] = own.values[: self._n_state]


class _InTurn(Propagator):
    """Runs each of its parts over the same interval, in steps no longer than step if it has one."""

    def __init__(self, parts: list[Propagator], step: float | None) -> None:
        self._parts, self.step = parts, step or 0.0

    def advance(
        self,
        engine: Engine,
        source: Ensemble,
        target: Ensemble,
        t0: float,
        t1: float,
        spread: Ensemble | None = None,
    ) -> None:
        target.copy_from(source)
        steps = count_steps(t0, t1, self.step) if self.step and t1 > t0 else 1
        for start, end in pairwise(np.linspace(t0, t1, steps + 1).tolist()):
            for part in self._parts:
                part.advance(engine, target, target, start, end, spread)


class Correctable(Model):
    """A stepper, to which a model with a tendency can be added as a correction."""

    def __add__(self, other: Flow) -> Corrected:
        """Returns the stepper followed by this correction. The stepper's parameters come first."""
        if not isinstance(other, Flow):
            raise TypeError(f"a correction must be a model with a tendency, and {other!r} has none")
        return Corrected(self, other)


class Corrected(Model):
    """What `stepper + flow` returns. The parameters are the stepper's and then the flow's.

    Each step of the stepper is followed by the flow over the same interval.
    """

    def __init__(self, stepper: Model, correction: Model) -> None:
        if stepper.n_state != correction.n_state:
            raise ValueError(
                f"cannot add models of {stepper.n_state} and {correction.n_state} state variables"
            )
        check_addable(stepper.traits(), correction.traits(), 2)
        self.stepper, self.correction = stepper, correction
        self.n_state = stepper.n_state
        self.n_parameters = stepper.n_parameters + correction.n_parameters
        self._lead = correction if stepper.grid is None and correction.grid is not None else stepper
        self.grid, self.step = self._lead.grid, stepper.traits().step

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return self.stepper.state_names

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return distinct_names(self.stepper.parameter_names, self.correction.parameter_names)

    @cached_property
    def local_parameters(self) -> dict[str, Any]:  # type: ignore[override]
        return self.traits().local_parameters(self.parameter_names)

    def __add__(self, other: Any) -> Corrected:
        return Corrected(self.stepper, self.correction + other)

    def __repr__(self) -> str:
        return f"{self.stepper!r} + {self.correction!r}"

    def fix(self, values: Mapping[str, float] | ArrayLike) -> Corrected:
        held = FixedParameters(self.parameter_names, values).values
        pairs = zip(
            (self.stepper, self.correction),
            np.split(held, [self.stepper.n_parameters]),
            strict=True,
        )
        return Corrected(*(part.fix(own) if len(own) else part for part, own in pairs))

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        state, parameters, shape = self._check_call(x, p)
        interval = check_interval(t0, t1)
        return advanced(self.propagator(), state, parameters, *interval).reshape(shape)

    def propagator(
        self, inputs: Mapping[str, Input] | None = None, step: float | None = None
    ) -> Propagator:
        stepper = self.stepper.propagator(inputs)
        first = _OnRows(stepper, self.n_state, 0, self.stepper.n_parameters)
        return _InTurn([first, self.correcting(inputs)], self.step)

    def correcting(self, inputs: Mapping[str, Input] | None) -> Propagator:
        """Returns the propagator of the correction alone, for states that the stepper has made."""
        counts = self.stepper.n_parameters, self.correction.n_parameters
        return _OnRows(self.correction.propagator(inputs), self.n_state, *counts)

    def traits(self) -> Traits:
        stepper, whole = self.stepper.traits(), self.correction.traits()

        def narrowed(scales: Scales, normals: Floats) -> Floats:
            slower = replace(scales, speed=PRIOR_SHARE * scales.speed)
            return whole.default_parameters(slower, normals)

        correction = replace(whole, default_parameters=narrowed)
        return replace(
            added(stepper, correction, stepper),
            fields=(stepper if self._lead is self.stepper else whole).fields,
            arguments={"stepper": self.stepper, "correction": self.correction},
        )
