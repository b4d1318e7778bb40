"""The sum of two tendencies."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.scales import Scales
from enkfml.models.flow import Flow, Program
from enkfml.models.statement import Equation


class Sum(Flow):
    """What `first + second` returns. The parameters are first's and then second's."""

    def __init__(self, first: Flow, second: Flow) -> None:
        if first.n_state != second.n_state:
            raise ValueError(
                f"cannot add models of {first.n_state} and {second.n_state} state variables"
            )
        self._parts, self._split = (first, second), first.n_parameters
        self.n_state, self.n_parameters = first.n_state, first.n_parameters + second.n_parameters
        # A bare forcing has no layout or names of its own.
        bare = first.grid is None and (second.grid is not None or first._forcings() is not None)
        self._lead = second if bare else first
        self.grid = self._lead.grid
        steps = [part.step for part in self._parts if not part._free_step]
        self._set_step(min(steps, default=None))

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return self._lead.state_names

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        names = dict.fromkeys(self._parts[0].parameter_names)
        for name in self._parts[1].parameter_names:
            while name in names:
                name += "'"
            names[name] = None
        return tuple(names)

    @cached_property
    def local_parameters(self) -> dict[str, int]:  # type: ignore[override]
        sites = zip(self.parameter_names, self._parameter_sites().tolist(), strict=True)
        return {name: site for name, site in sites if site >= 0}

    def _parameter_sites(self) -> Indices:
        return np.concatenate([part._parameter_sites() for part in self._parts])

    def _program(self) -> Program | None:
        first, second = (part._program() for part in self._parts)
        if first is None or second is None or (first.inputs and second.inputs):
            return None
        source = np.where(second.source < 0, -1, second.source + self._split)
        return Program(
            first.terms + second.terms,
            np.concatenate([first.source, source], dtype=np.int32),
            np.concatenate([first.fixed, second.fixed]),
            first.inputs or second.inputs,
        )

    def _tendency(self, t: float, x: Floats, p: Floats) -> Floats:
        first, second = self._parts
        return first._tendency(t, x, p[:, : self._split]) + second._tendency(
            t, x, p[:, self._split :]
        )

    def _fields(self) -> Indices:
        return self._lead._fields()

    def _default_parameters(self, scales: Scales, normals: Floats) -> Floats:
        shares = np.split(normals, [self._split], axis=1)
        return np.hstack(
            [
                part._default_parameters(scales, share) if part.n_parameters else share
                for part, share in zip(self._parts, shares, strict=True)
            ]
        )

    def _settled_state(self, rng: np.random.Generator) -> Floats | None:
        states = (part._settled_state(rng) for part in self._parts)
        return next((state for state in states if state is not None), None)

    def _usually_observed(self) -> Indices | None:
        return self._lead._usually_observed()

    def _constant(self) -> int | None:
        first, second = (part._constant() for part in self._parts)
        return first if first is not None or second is None else second + self._split

    def _forcings(self) -> Indices | None:
        first, second = (part._forcings() for part in self._parts)
        return first if first is not None or second is None else second + np.int32(self._split)

    def _redundancy(self) -> tuple[int, Indices] | None:
        constant, forcings = self._constant(), self._forcings()
        return None if constant is None or forcings is None else (constant, forcings)

    def _equations(self) -> list[Equation]:
        merged: dict[str, tuple[tuple[int | float | None, str], ...]] = {}
        for offset, part in zip((0, self._split), self._parts, strict=True):
            for equation in part._equations() or [Equation("", ((None, "the user's terms"),))]:
                terms = tuple(
                    (c + offset if isinstance(c, int) else c, label) for c, label in equation.terms
                )
                merged[equation.left] = merged.get(equation.left, ()) + terms
        unknown = merged.pop("", ())
        return [Equation(left, terms + unknown) for left, terms in merged.items()]

    def _arguments(self) -> dict[str, Any]:
        return {"first": self._parts[0], "second": self._parts[1]}
