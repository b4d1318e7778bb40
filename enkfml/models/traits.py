"""What filters, fits and checkpoints need to know about a model, beside how to advance it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.grid import Grid
from enkfml.data.scales import Scales
from enkfml.models.program import Program
from enkfml.models.readout import Readout
from enkfml.models.statement import Equation, Statement

#: For each local parameter, the state variable at whose place it acts, or several that share it.
LocalParameters: TypeAlias = Mapping[str, int | Sequence[int] | Indices]


@dataclass(frozen=True, eq=False, kw_only=True)
class Traits:
    """The facts that `Model.traits()` returns. They are worked out on each call, so keep them."""

    #: Numbers the kinds of variable. Those of one kind share their scales and statistics.
    fields: Indices
    #: The state variable at whose place each parameter sits, or -1.
    parameter_sites: Indices
    #: For each parameter that several variables share, those variables. It sits at the first.
    parameter_groups: Mapping[int, Indices] = field(default_factory=dict)
    #: Maps scales and `(draws, n_parameters)` standard normals to the default prior. It is affine.
    default_parameters: Callable[[Scales, Floats], Floats]
    #: Whether the user wrote the model, so that this prior has to come from trying it out.
    probed_prior: bool = False
    equations: Sequence[Equation] = ()
    #: Given scales and a source of the members' parameters: the equations about the level of the
    #: data, or None if that would not make them easier to read.
    centred: Callable[[Scales, Callable[[], Floats]], Statement | None] | None = None
    #: Draws a state on the attractor, if the model knows where that is.
    settled_state: Callable[[np.random.Generator], Floats] | None = None
    #: The variables that a twin experiment observes, if not all.
    usually_observed: Indices | None = None
    #: The parameter that adds a constant to every tendency.
    constant: int | None = None
    #: The parameters that each add a constant to one tendency.
    forcings: Indices | None = None
    #: The inputs whose values must come with the data.
    inputs: tuple[str, ...] = ()
    #: Pairs of a variable and its derivative, for equations of a higher order.
    derivatives: tuple[tuple[int, int], ...] = ()
    #: What rebuilds a built-in model from a checkpoint; None if it holds the user's code.
    arguments: Mapping[str, Any] | None = None
    #: The step that the user fixed, if any.
    step: float | None = None
    #: Makes the terms of the tendency, if there is one.
    program: Callable[[], Program] | None = None
    #: Whether it has a way of its own to advance, which is used in place of integrating that.
    steps_itself: bool = False
    #: Whether it may be run again over the past. If not, a filter runs it once a cycle.
    repeatable: bool = True
    #: Whether its host runs it, and hands the forecast over.
    external: bool = False
    #: Its measured outputs and first values, if it has any.
    readout: Readout | None = None
    #: Whether it reads an input at an earlier time.
    delayed: bool = False

    def is_compiled(self) -> bool:
        """Returns whether the model has a tendency that runs without calling Python."""
        return self.program is not None and not any(term.function for term in self.program().terms)

    @property
    def started(self) -> Indices:
        """The variables whose first values the model gives."""
        return np.zeros(0, np.int32) if self.readout is None else self.readout.started

    @property
    def redundancy(self) -> tuple[int, Indices] | None:
        """A constant, and the local parameters whose mean has the same effect."""
        if self.constant is None or self.forcings is None:
            return None
        return self.constant, self.forcings


def with_derivatives(scales: Scales, derivatives: Sequence[tuple[int, int]]) -> Scales:
    """Returns the scales with those of each derivative worked out from its variable's."""
    centre, spread, speed = scales.centre.copy(), scales.spread.copy(), scales.speed.copy()
    for variable, rate in derivatives:
        centre[rate], spread[rate] = 0.0, speed[variable]
        speed[rate] = speed[variable] ** 2 / spread[variable]
    return replace(scales, centre=centre, spread=spread, speed=speed)


def fields_on(grid: Grid | None, n_state: int) -> Indices:
    """Returns the number of each variable's field.

    On a grid, the first variable at each place is one field, the second another, and so on. Without
    one, each variable is a field of its own.
    """
    if grid is None:
        return np.arange(n_state, dtype=np.int32)
    place = np.unique(grid.points, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(place, kind="stable")
    fields = np.empty(n_state, np.int32)
    fields[order] = np.arange(n_state) - np.searchsorted(place[order], place[order])
    return fields


def in_blocks(fields: int, n_state: int) -> Indices:
    """Returns the number of each variable's field, where fields of one size follow each other."""
    return np.arange(fields, dtype=np.int32).repeat(n_state // fields)


def places_of(local: LocalParameters, names: Sequence[str], n_state: int) -> dict[str, Any]:
    """Returns the traits `parameter_sites` and `parameter_groups`, from `local_parameters`."""
    sites, groups = np.full(len(names), -1, np.int32), {}
    position = {name: k for k, name in enumerate(names)}
    for name, place in local.items():
        if name not in position:
            raise ValueError(f"local_parameters has {name!r}, which is not a parameter")
        label = f"local_parameters[{name!r}]"
        listed = np.ravel(place).tolist() if isinstance(place, Sequence | np.ndarray) else [place]
        variables = sorted({_checks.integer(label, one, 0, n_state - 1) for one in listed})
        if not variables:
            raise ValueError(f"{label} lists no variable")
        sites[position[name]] = variables[0]
        if len(variables) > 1:
            groups[position[name]] = np.array(variables, np.int32)
    return {"parameter_sites": sites, "parameter_groups": groups}
