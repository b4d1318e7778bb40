"""A time stepper with a learned correction, combined by Lie-Trotter operator splitting."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml._native.core import Engine, Ensemble, Propagator, count_steps
from enkfml._types import Floats
from enkfml.data.inputs import Input
from enkfml.data.scales import Scales
from enkfml.models.adding import Pair, added, check_addable
from enkfml.models.fixed_parameters import FixedParameters
from enkfml.models.flow import Flow
from enkfml.models.model import Model, check_interval
from enkfml.models.stepper import InPlace, Spread, advanced
from enkfml.models.traits import Traits

#: The stepper explains most of the tendency, so the default prior of a correction is this share
#: of the prior that the same terms would have on their own.
PRIOR_SHARE = 0.25


class Correctable(Model):
    """A stepper, to which a model with a tendency can be added as a correction."""

    def __add__(self, other: Flow) -> Corrected:
        """Returns the stepper followed by this correction. The stepper's parameters come first."""
        if not isinstance(other, Flow):
            raise TypeError(f"a correction must be a model with a tendency, and {other!r} has none")
        return Corrected(self, other)


class Corrected(Pair):
    """What `stepper + flow` returns. The parameters are the stepper's and then the flow's.

    Each step of the stepper is followed by the flow over the same interval.
    """

    def __init__(self, stepper: Model, correction: Model) -> None:
        super().__init__(stepper, correction)
        check_addable(stepper.traits(), correction.traits(), 2)
        self.stepper, self.correction, self._lead = stepper, correction, stepper
        self.grid = correction.grid if stepper.grid is None else stepper.grid
        self.step = stepper.traits().step

    def __add__(self, other: Any) -> Corrected:
        return Corrected(self.stepper, self.correction + other)

    def __repr__(self) -> str:
        return f"{self.stepper!r} + {self.correction!r}"

    def fix(self, values: Mapping[str, float] | ArrayLike) -> Corrected:
        held = FixedParameters(self.parameter_names, values).values
        pairs = zip(self._parts, np.split(held, [self.stepper.n_parameters]), strict=True)
        return Corrected(*(part.fix(own) if len(own) else part for part, own in pairs))

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        state, parameters, shape = self._check_call(x, p)
        interval = check_interval(t0, t1)
        return advanced(self.propagator(), state, parameters, *interval).reshape(shape)

    def propagator(
        self, inputs: Mapping[str, Input] | None = None, step: float | None = None
    ) -> Propagator:
        n, split = self.n_state, self.n_state + self.stepper.n_parameters
        # Each part sees only the rows of the state and of its own parameters.
        parts = [
            (self.stepper.propagator(inputs), np.r_[:split]),
            (self.correction.propagator(inputs), np.r_[:n, split : n + self.n_parameters]),
        ]

        def move(engine: Engine, lanes: Ensemble, t0: float, t1: float, spread: Spread) -> None:
            steps = count_steps(t0, t1, self.step) if self.step and t1 > t0 else 1
            for start, end in pairwise(np.linspace(t0, t1, steps + 1).tolist()):
                for part, rows in parts:
                    own = Ensemble.of(lanes.values[rows])
                    own.update_moments(engine)
                    part.advance(engine, own, own, start, end, spread and own)
                    lanes.values[:n] = own.values[:n]

        return InPlace(move, self.step)

    def traits(self) -> Traits:
        stepper, whole = self.stepper.traits(), self.correction.traits()

        def narrowed(scales: Scales, normals: Floats) -> Floats:
            slower = replace(scales, speed=PRIOR_SHARE * scales.speed)
            return whole.default_parameters(slower, normals)

        correction = replace(whole, default_parameters=narrowed)
        return replace(
            added(stepper, correction, stepper),
            fields=(stepper if self.grid is self.stepper.grid else whole).fields,
            arguments={"stepper": self.stepper, "correction": self.correction},
        )
