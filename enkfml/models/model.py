"""The protocol that every filter asks of a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Propagator
from enkfml._types import Floats
from enkfml.data.grid import Grid, as_grid
from enkfml.data.inputs import Input
from enkfml.data.scales import Scales
from enkfml.models.fixed_parameters import FixedParameters
from enkfml.models.program import returned
from enkfml.models.sensitivity import LOCAL_SHARE, Rate, prior_from_sensitivity
from enkfml.models.stepper import advanced, stepper
from enkfml.models.traits import LocalParameters, Traits, fields_on, places_of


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
            of a state variable there, or to a list of the variables that share it: a level, a
            column or a region. The others are global.

    Examples:
        >>> class Halving(ek.Model):
        ...     n_state = 1
        ...
        ...     def advance(self, x, p, t0, t1):
        ...         return x * 0.5 ** (t1 - t0)
        >>> ek.simulate(Halving(), 3, interval=1, state=[8.0], seed=0).truth.ravel()
        array([8., 4., 2.])
    """

    n_state: int
    n_parameters: int = 0
    grid: Grid | None = None
    local_parameters: LocalParameters = MappingProxyType({})

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(f"x{k}" for k in range(self.n_state))

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(f"p{k}" for k in range(self.n_parameters))

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        """Advances x `(members, n_state)` from t0 to t1, with p `(members, n_parameters)`."""
        raise NotImplementedError

    def fix(self, values: Mapping[str, float] | ArrayLike) -> Model:
        """Returns the same model with parameters fixed: some by name, or all from a vector."""
        return Fixed(self, values)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.n_state} variables, {self.n_parameters} parameters>"

    def traits(self) -> Traits:
        """Returns what filters and fits need to know about the model.

        The defaults suit any model.
        """
        return self._traits()

    def propagator(
        self, inputs: Mapping[str, Input] | None = None, step: float | None = None
    ) -> Propagator:
        """Returns an object that advances ensembles in the filters' layout.

        Each filter or thread needs its own.

        Args:
            inputs: An `Input` in model time for each name in `traits().inputs`.
            step: Makes a model with a tendency take fixed steps no longer than this.
        """
        own = getattr(self, "step", None)  # in a user's class this name may mean anything
        own = own if isinstance(own, float | int) else None
        return stepper(self.advance, self.n_state, self.n_parameters, own)

    def _traits(self, **known: Any) -> Traits:
        """Returns the traits that are known, with defaults for the rest."""
        if "fields" not in known:
            known["fields"] = fields_on(self.grid, self.n_state)
        if "parameter_sites" not in known:
            local, names = self.local_parameters, self.parameter_names
            known |= places_of(local, names, self.n_state)
        if "default_parameters" not in known:
            known |= {"default_parameters": self._probed_prior, "probed_prior": True}
        return Traits(**known)

    def _probed_prior(self, scales: Scales, normals: Floats) -> Floats:
        names = self.parameter_names
        shares = np.array([LOCAL_SHARE if name in self.local_parameters else 1 for name in names])
        return prior_from_sensitivity(self._rate(scales), names, scales, shares * normals)

    def _rate(self, scales: Scales) -> Rate:
        # One of the record's own intervals, since a map may be defined for no others.
        gaps = np.diff(scales.times)
        gaps = np.sort(gaps[gaps > 0])
        t0, span = float(scales.times[0]), float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 1.0
        propagator = self.propagator(scales.inputs)
        return lambda x, p: (advanced(propagator, x, p, t0, t0 + span) - x) / span

    def _check_call(
        self, x: ArrayLike, p: ArrayLike | None
    ) -> tuple[Floats, Floats, tuple[int, ...]]:
        """Returns x and p as checked ensembles, and the shape in which to return a state."""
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


class Fixed(Model):
    """A model with some parameters fixed, as `model.fix(values)` returns it."""

    def __init__(self, model: Model, values: Mapping[str, float] | ArrayLike) -> None:
        self._whole, self._fixed = model, FixedParameters(model.parameter_names, values)
        free = np.flatnonzero(self._fixed.free)
        self.n_state, self.n_parameters = model.n_state, len(free)
        self.grid, self.state_names = model.grid, model.state_names
        self.parameter_names = tuple(model.parameter_names[k] for k in free)
        local = model.local_parameters
        self.local_parameters = {n: local[n] for n in self.parameter_names if n in local}

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        state, free, shape = self._check_call(x, p)
        return self._whole.advance(state, self._fixed.complete(free), t0, t1).reshape(shape)

    def propagator(
        self, inputs: Mapping[str, Input] | None = None, step: float | None = None
    ) -> Propagator:
        whole = self._whole.propagator(inputs, step)

        def advance(x: Floats, p: Floats, t0: float, t1: float) -> Floats:
            return advanced(whole, x, self._fixed.complete(p), t0, t1)

        return stepper(advance, self.n_state, self.n_parameters, whole.step)

    def traits(self) -> Traits:
        return replace(
            self._fixed.traits(self._whole.traits(), self._probed_prior),
            arguments={"model": self._whole, "values": self._fixed.values},
        )


def check_interval(t0: object, t1: object) -> tuple[float, float]:
    start, end = _checks.number("t0", t0), _checks.number("t1", t1)
    if end < start:
        raise ValueError(f"t1 = {end} is before t0 = {start}")
    return start, end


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


def place_variables(model: Model, grid: object, local_parameters: LocalParameters | None) -> None:
    model.grid = None if grid is None else as_grid(grid, model.n_state)
    try:
        model.local_parameters = dict(local_parameters or {})
    except (TypeError, ValueError):
        raise TypeError(
            f"local_parameters must map names to state variables, not {local_parameters!r}"
        ) from None
    if model.local_parameters:
        places_of(model.local_parameters, model.parameter_names, model.n_state)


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
