"""A model with some of its parameters held fixed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.scales import Scales
from enkfml.models.flow import Flow, Program
from enkfml.models.model import Model
from enkfml.models.statement import Equation

MOST_TO_CONDITION = 1_000


def _held_values(model: Model, values: Mapping[str, float] | ArrayLike) -> Floats:
    """One value per parameter, NaN for those that stay free."""
    if not isinstance(values, Mapping):
        held = _checks.floats("values", values).copy()
        if held.shape != (model.n_parameters,) or np.isinf(held).any():
            raise ValueError(
                f"values must map names to numbers, or be {model.n_parameters} finite numbers"
            )
        return held
    position = {name: k for k, name in enumerate(model.parameter_names)}
    held = np.full(model.n_parameters, np.nan)
    for name, value in values.items():
        if name not in position:
            known = _checks.listing(model.parameter_names)
            raise ValueError(f"values has {name!r}, but the parameters are {known}")
        held[position[name]] = _checks.number(f"values[{name!r}]", value)
    return held


class Fixed(Model):
    """What `model.fix(values)` returns."""

    def __init__(self, model: Model, values: Mapping[str, float] | ArrayLike) -> None:
        self._whole, self._held = model, _held_values(model, values)
        self._free = np.isnan(self._held)
        # Where each of the whole model's parameters went, or -1.
        self._position = np.where(self._free, np.cumsum(self._free) - 1, -1).astype(np.int32)
        self.n_state, self.n_parameters = model.n_state, int(self._free.sum())
        self.grid, self.state_names = model.grid, model.state_names
        self.parameter_names = tuple(model.parameter_names[k] for k in np.flatnonzero(self._free))
        local = model.local_parameters
        self.local_parameters = {n: local[n] for n in self.parameter_names if n in local}

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        state, free, shape = self._check_call(x, p)
        return self._whole.advance(state, self._complete(free), t0, t1).reshape(shape)

    def _complete(self, free: Floats) -> Floats:
        parameters = np.tile(self._held, (len(free), 1))
        parameters[:, self._free] = free
        return parameters

    def _fields(self) -> Indices:
        return self._whole._fields()

    def _settled_state(self, rng: np.random.Generator) -> Floats | None:
        return self._whole._settled_state(rng)

    def _usually_observed(self) -> Indices | None:
        return self._whole._usually_observed()

    def _equations(self) -> list[Equation]:
        def moved(k: int | float | None) -> int | float | None:
            if not isinstance(k, int):
                return k
            return int(self._position[k]) if self._free[k] else float(self._held[k])

        return [
            Equation(equation.left, tuple((moved(k), label) for k, label in equation.terms))
            for equation in self._whole._equations()
        ]

    def _arguments(self) -> dict[str, Any]:
        return {"model": self._whole, "values": self._held}


class FixedFlow(Fixed, Flow):
    """What `fix` returns for a model with a tendency."""

    _whole: Flow
    advance = Flow.advance

    def __init__(
        self, model: Flow, values: Mapping[str, float] | ArrayLike, step: float | None = None
    ) -> None:
        super().__init__(model, values)
        self._set_step(step or model._given_step())

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"step": self._given_step()}

    def _program(self) -> Program | None:
        program = self._whole._program()
        if program is None or not self._held.size:
            return program
        learned = program.source >= 0
        return replace(
            program,
            source=np.where(learned, self._position[program.source], -1).astype(np.int32),
            fixed=np.where(learned, self._held[program.source], program.fixed),
        )

    def _tendency(self, t: float, x: Floats, p: Floats) -> Floats:
        return self._whole._tendency(t, x, self._complete(p))

    def _constant(self) -> int | None:
        constant = self._whole._constant()
        return (
            int(self._position[constant]) if constant is not None and self._free[constant] else None
        )

    def _forcings(self) -> Indices | None:
        forcings = self._whole._forcings()
        return (
            self._position[forcings]
            if forcings is not None and self._free[forcings].all()
            else None
        )

    def _default_parameters(self, scales: Scales, normals: Floats) -> Floats:
        """The whole model's prior, given the values that are held."""
        if self._program() is None or type(self._whole)._default_parameters is (
            Model._default_parameters
        ):
            # The user's equations may be singular unless the held parameters have their values.
            return super()._default_parameters(scales, normals)
        count, held = len(self._held), ~self._free
        if count > MOST_TO_CONDITION or self.local_parameters:
            full = np.zeros((len(normals), count))
            full[:, self._free] = normals
        else:
            draws = self._whole._default_parameters(scales, np.eye(count + 1, count))
            root = (draws[:-1] - draws[-1])[:, held]
            basis, triangle = np.linalg.qr(root, mode="complete")
            rank = root.shape[1]
            given = np.linalg.solve(triangle[:rank].T, (self._held - draws[-1])[held])
            full = basis[:, :rank] @ given + normals @ basis[:, rank:].T
        return self._whole._default_parameters(scales, full)[:, self._free]
