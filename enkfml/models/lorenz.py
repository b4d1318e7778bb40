"""Lorenz's chaotic test models, with nothing to learn."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.grid import Grid
from enkfml.models.flow import Flow
from enkfml.models.program import Program
from enkfml.models.statement import Equation
from enkfml.models.stepper import advanced
from enkfml.models.traits import Traits

SPIN_UP = 20.0  # tens of Lyapunov times, for all three models


class _Chaotic(Flow):
    def _traits(self, **known: Any) -> Traits:
        return super()._traits(settled_state=self._settled_state, **known)

    def _settled_state(self, rng: np.random.Generator) -> Floats:
        # A short step, so that a coarse one cannot overflow in the first transient.
        start = 0.1 * rng.standard_normal((1, self.n_state))
        propagator = self.propagator(step=min(self.step / 2, 0.025))
        return advanced(propagator, start, np.empty((1, 0)), 0.0, SPIN_UP).ravel()


class Lorenz63(_Chaotic):
    """The three-variable convection model of Lorenz (1963), with his sigma, rho and beta.

    Examples:
        >>> ek.Lorenz63().tendency(0, [1.0, 2.0, 3.0]).tolist()
        [10.0, 23.0, -6.0]
    """

    n_state = 3

    def __init__(
        self, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3, step: float = 0.01
    ) -> None:
        self.sigma = _checks.number("sigma", sigma)
        self.rho = _checks.number("rho", rho)
        self.beta = _checks.number("beta", beta)
        self.state_names = ("x", "y", "z")
        self._set_step(step)

    def _program(self) -> Program:
        return Program.known("lorenz63", [self.sigma, self.rho, self.beta])

    def traits(self) -> Traits:
        equations = [
            Equation("dx/dt", ((-self.sigma, "x"), (self.sigma, "y"))),
            Equation("dy/dt", ((self.rho, "x"), (-1.0, "y"), (-1.0, "x*z"))),
            Equation("dz/dt", ((-self.beta, "z"), (1.0, "x*y"))),
        ]
        arguments = self._described(sigma=self.sigma, rho=self.rho, beta=self.beta)
        return self._traits(equations=equations, arguments=arguments)


def _ring_terms(forcing: float) -> tuple[tuple[float, str], ...]:
    return (forcing, "1"), (-1.0, "x[n]"), (-1.0, "x[n-2]*x[n-1]"), (1.0, "x[n-1]*x[n+1]")


class Lorenz96(_Chaotic):
    """dx[n]/dt = (x[n+1] - x[n-2]) x[n-1] - x[n] + forcing, on a ring.

    Examples:
        >>> ek.Lorenz96(4).tendency(0, np.zeros((1, 4)), np.zeros((1, 0)))
        array([[8., 8., 8., 8.]])
    """

    def __init__(self, size: int = 40, forcing: float = 8.0, step: float = 0.05) -> None:
        self.n_state = _checks.integer("size", size, 4)
        self.forcing = _checks.number("forcing", forcing)
        self.grid = Grid.regular(size)
        self._set_step(step)

    def _program(self) -> Program:
        return Program.known("lorenz96", [self.forcing])

    def traits(self) -> Traits:
        return self._traits(
            fields=np.zeros(self.n_state, np.int32),
            equations=[Equation("dx[n]/dt", _ring_terms(self.forcing))],
            arguments=self._described(size=self.n_state, forcing=self.forcing),
        )


class Lorenz05III(_Chaotic):
    """The two-scale model: `size` slow variables x, then `fast` variables u for each of them.

    `coupling`, `space_ratio` and `time_ratio` are Lorenz's h, b and c. Each fast variable sits
    at the site of its slow one.

    Examples:
        >>> ek.Lorenz05III(size=36, fast=10).n_state
        396
    """

    def __init__(
        self,
        size: int = 36,
        fast: int = 10,
        forcing: float = 10.0,
        coupling: float = 1.0,
        space_ratio: float = 10.0,
        time_ratio: float = 10.0,
        step: float = 0.005,
    ) -> None:
        self.size, self.fast = _checks.integer("size", size, 4), _checks.integer("fast", fast, 1)
        self.forcing = _checks.number("forcing", forcing)
        self.coupling = _checks.number("coupling", coupling)
        self.space_ratio = _checks.positive("space_ratio", space_ratio)
        self.time_ratio = _checks.positive("time_ratio", time_ratio)
        self.n_state = _checks.integer("size * (1 + fast)", self.size * (1 + self.fast), 1)
        sites = np.arange(size)
        self.grid = Grid(np.concatenate([sites, sites.repeat(fast)]), period=size)
        self._set_step(step)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        slow = (f"x{k}" for k in range(self.size))
        return (*slow, *(f"u{k}" for k in range(self.size * self.fast)))

    def _program(self) -> Program:
        values = [self.forcing, self.coupling, self.space_ratio, self.time_ratio]
        return Program.known("lorenz05", values, self.size)

    def traits(self) -> Traits:
        names = ("size", "fast", "forcing", "coupling", "space_ratio", "time_ratio")
        return self._traits(
            fields=(np.arange(self.n_state) >= self.size).astype(np.int32),
            equations=self._equations(),
            usually_observed=np.arange(self.size, dtype=np.int32),
            arguments=self._described(**{name: getattr(self, name) for name in names}),
        )

    def _equations(self) -> list[Equation]:
        b, c = self.space_ratio, self.time_ratio
        link = self.coupling * c / b
        fast = ((-c, "u[m]"), (c * b, "u[m-1]*u[m+1]"), (-c * b, "u[m+1]*u[m+2]"), (link, "x[n]"))
        return [
            Equation("dx[n]/dt", (*_ring_terms(self.forcing), (-link, "sum(u at n)"))),
            Equation("du[m]/dt", fast),
        ]
