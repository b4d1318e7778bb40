"""The protocol that every filter asks of a model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Engine, Ensemble
from enkfml._types import Floats, Indices
from enkfml.data.grid import Grid, as_grid
from enkfml.data.scales import Scales, usual_interval
from enkfml.models.statement import Equation, Statement

MAX_STEPS = 10_000_000


def count_steps(t0: float, t1: float, step: float) -> int:
    """The fewest equal steps from t0 to t1 that are no longer than step, up to rounding."""
    if t1 - t0 <= step * (1 + 1e-6):
        return 1
    steps = (t1 - t0 - 4 * math.ulp(t1)) / step - 1e-6
    if steps > MAX_STEPS:
        raise ValueError(
            f"going from time {t0:g} to {t1:g} with step {step:g} takes more than {MAX_STEPS:,} "
            "steps; check that the times and the step are in the same unit"
        )
    return math.ceil(steps) if steps > 1 else 1


class Model:
    """Dynamics that advance an ensemble, each member with its own parameters.

    A filter takes any object with `n_state`, `n_parameters` and `advance`. The other attributes
    are optional.

    Attributes:
        n_state: The number of state variables.
        n_parameters: The number of parameters to learn.
        state_names: One for each state variable.
        parameter_names: One for each parameter.
        grid: Where the state variables sit, or None. Local filters need it.
        local_parameters: Maps the name of each parameter that acts at one place to the index
            of a state variable there. The others are global.
    """

    n_state: int
    n_parameters: int = 0
    grid: Grid | None = None
    local_parameters: Mapping[str, int] = {}

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(f"x{k}" for k in range(self.n_state))

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(f"p{k}" for k in range(self.n_parameters))

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        """The state at t1, from x `(members, n_state)` and p `(members, n_parameters)` at t0."""
        raise NotImplementedError

    def fix(self, values: Mapping[str, float] | ArrayLike) -> Model:
        """The same model with parameters held fixed: some by name, or all from a vector."""
        from enkfml.models.fixed import Fixed

        return Fixed(self, values)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.n_state} variables, {self.n_parameters} parameters>"

    # What follows is the package's own side of the protocol, with defaults that fit any model.

    #: Whether a filter may choose the integration step.
    _free_step = False
    #: Whether `step` stands all the same once the user gives a prior for the parameters.
    _conventional_step = False

    def _propagate(
        self, engine: Engine, source: Ensemble, target: Ensemble, t0: float, t1: float, step: float
    ) -> None:
        """`advance` in the filters' layout. step is the filter's choice, or 0."""
        n = self.n_state
        x, p = source.read(0, n), source.read(n, n + self.n_parameters)
        state = self._advance_with(x, p, t0, t1, step)
        target.copy_from(source)
        target.write(0, state)

    def _advance_with(self, x: Floats, p: Floats, t0: float, t1: float, step: float) -> Floats:
        with np.errstate(all="ignore"):  # the filter deals with members that overflow
            return returned("advance", self.advance(x, p, t0, t1), x.shape)

    def _adopt_step(self, step: float | None) -> None:
        """Takes on the step that a filter chose."""

    def _fields(self) -> Indices:
        """Numbers the kinds of variable. Those of one kind share their scales and statistics."""
        if self.grid is None:
            return np.arange(self.n_state, dtype=np.int32)
        # On a grid, the first variable at each place is one field, the second another, and so on.
        place = np.unique(self.grid.points, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(place, kind="stable")
        fields = np.empty(self.n_state, np.int32)
        fields[order] = np.arange(self.n_state) - np.searchsorted(place[order], place[order])
        return fields

    def _parameter_sites(self) -> Indices:
        """The state variable at whose place each parameter sits, or -1."""
        sites = np.full(self.n_parameters, -1, np.int32)
        if self.local_parameters:
            position = {name: k for k, name in enumerate(self.parameter_names)}
            for name, site in self.local_parameters.items():
                if name not in position:
                    raise ValueError(f"local_parameters has {name!r}, which is not a parameter")
                sites[position[name]] = _checks.integer(
                    f"local_parameters[{name!r}]", site, 0, self.n_state - 1
                )
        return sites

    def _default_parameters(self, scales: Scales, normals: Floats) -> Floats:
        """Maps `(draws, n_parameters)` standard normals to the default prior. It is affine."""
        from enkfml.models.sensitivity import prior_from_sensitivity

        return prior_from_sensitivity(self, scales, normals)

    def _rate(self, x: Floats, p: Floats, times: Floats) -> Floats:
        """The rate of change near the first of these observation times."""
        t0, t1 = float(times[0]), float(times[0] + usual_interval(times))
        return (self._advance_with(x.copy(), p, t0, t1, 0.0) - x) / (t1 - t0)

    def _settled_state(self, rng: np.random.Generator) -> Floats | None:
        """A state on the attractor, if the model knows where that is."""
        return None

    def _usually_observed(self) -> Indices | None:
        """The variables that a twin experiment observes, if not all."""
        return None

    def _equations(self) -> list[Equation]:
        return []

    def _centred(self, scales: Scales, parameters: Callable[[], Floats]) -> Statement | None:
        """The equations about the level of the data, if that makes them easier to read."""
        return None

    def _redundancy(self) -> tuple[int, Indices] | None:
        """A constant, and the local parameters whose mean has the same effect."""
        return None

    def _arguments(self) -> dict[str, Any] | None:
        """What rebuilds a built-in model from a checkpoint; None if it holds the user's code."""
        return None

    def _check_call(
        self, x: ArrayLike, p: ArrayLike | None
    ) -> tuple[Floats, Floats, tuple[int, ...]]:
        """x and p as ensembles, and the shape in which to return a state."""
        state = _checks.floats("x", x)
        if state.ndim not in (1, 2) or state.shape[-1] != self.n_state or not state.size:
            raise ValueError(f"x must have shape (members, {self.n_state}), not {state.shape}")
        members = state.reshape(-1, self.n_state)
        if p is None and self.n_parameters:
            raise ValueError(f"p is needed: the model has {self.n_parameters} parameters")
        given = np.empty(0) if p is None else _checks.floats("p", p)
        if given.shape[-1:] != (self.n_parameters,):
            raise ValueError(f"p must have shape (members, {self.n_parameters}), not {given.shape}")
        parameters = _checks.spread_to("p", given, (len(members), self.n_parameters))
        return members, np.array(parameters, order="C"), state.shape


def check_interval(t0: object, t1: object) -> tuple[float, float]:
    start, end = _checks.number("t0", t0), _checks.number("t1", t1)
    if end < start:
        raise ValueError(f"t1 = {end} is before t0 = {start}")
    return start, end


def returned(name: str, value: object, shape: tuple[int, ...]) -> Floats:
    """Checks what a user's function gave back."""
    array = _checks.floats(f"the result of {name}", value)
    if array.shape != shape:
        raise ValueError(f"{name} returned shape {array.shape}; expected {shape}")
    return array


def name_states(model: Model, states: int | Sequence[str]) -> None:
    if isinstance(states, int | np.integer):
        model.n_state = _checks.integer("states", states, 1)
    else:
        model.state_names = _checks.names("states", states)
        model.n_state = _checks.integer("the number of states", len(model.state_names), 1)


def name_variables(model: Model, states: int | Sequence[str], parameters: object) -> None:
    """Sets sizes and names, each from a count or a list of names."""
    name_states(model, states)
    if isinstance(parameters, int | np.integer):
        model.n_parameters = _checks.integer("parameters", parameters, 0)
    else:
        model.parameter_names = _checks.names("parameters", parameters)
        model.n_parameters = len(model.parameter_names)


def place_variables(model: Model, grid: object, local_parameters: Mapping[str, int] | None) -> None:
    model.grid = None if grid is None else as_grid(grid, model.n_state)
    model.local_parameters = dict(local_parameters or {})
    model._parameter_sites()


class _Foreign(Model):
    """Gives the defaults above to an object that only follows the protocol."""

    def __init__(self, model: Any) -> None:
        self._model = model
        name_variables(
            self,
            getattr(model, "state_names", model.n_state),
            getattr(model, "parameter_names", model.n_parameters),
        )
        if (self.n_state, self.n_parameters) != (model.n_state, model.n_parameters):
            raise ValueError("model has a different number of names than of variables")
        place_variables(self, getattr(model, "grid", None), getattr(model, "local_parameters", {}))

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        return returned("advance", self._model.advance(x, p, t0, t1), np.shape(x))


def as_model(model: object, name: str = "model") -> Model:
    if isinstance(model, Model):
        return model
    needed = ("n_state", "n_parameters", "advance")
    if isinstance(model, type) or not all(hasattr(model, attribute) for attribute in needed):
        raise TypeError(
            f"{name} must be a model, such as Lorenz96(40) or ODE(rhs, ...), not {model!r}"
        )
    return _Foreign(model)
