"""A model that runs elsewhere, and hands its forecasts to a filter."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.grid import Grid
from enkfml.data.scales import Scales
from enkfml.models.corrected import Correctable
from enkfml.models.model import name_variables, place_variables
from enkfml.models.traits import LocalParameters, Traits

#: The host's forecast, while a filter in this thread is taking it in.
HANDED: ContextVar[Floats | None] = ContextVar("enkfml_forecast", default=None)


@contextmanager
def handing(forecast: Floats | None) -> Iterator[None]:
    """Makes this forecast the result of advancing any `External`."""
    token = HANDED.set(forecast)
    try:
        yield
    finally:
        HANDED.reset(token)


class External(Correctable):
    """A model that the host program runs itself, once a cycle.

    The host runs each row of `kf.state` with that of `kf.parameters`, and gives the result to
    `kf.assimilate(time, values, ..., forecast=members)`. The filter never mixes the members, so
    variables that are left out of the state stay with their own. It rejects wild observations by
    default, and replaces a member whose forecast is not finite.

    Adding a model with a tendency, as in `External(40) + Monomial(40)`, learns a correction.

    Args:
        states: The names of the state variables, or their number.
        parameters: The names of the host's parameters, or their number. They need priors.
        grid: Where the state variables sit, for local filters.
        local_parameters: As for `Map`.

    Examples:
        >>> prior = {"state": ek.Normal(10, 1), "parameters": ek.Normal(0.5, 0.2), "time": 0}
        >>> kf = ek.ETKF(ek.External(["x"], ["kept"]), seed=0, **prior)
        >>> for day in range(1, 6):
        ...     kf.assimilate(day, [10 * 0.8**day], 0.05, forecast=kf.state * kf.parameters)
        >>> kf.parameters.mean(axis=0).round(1)
        array([0.8])
    """

    def __init__(
        self,
        states: int | Sequence[str],
        parameters: int | Sequence[str] = (),
        grid: Grid | ArrayLike | None = None,
        local_parameters: LocalParameters | None = None,
    ) -> None:
        name_variables(self, states, parameters)
        place_variables(self, grid, local_parameters)
        self._states = (
            self.n_state if isinstance(states, int | np.integer) else list(self.state_names)
        )

    @classmethod
    def rebuilt(cls, grid: Mapping[str, Any] | None, **others: Any) -> External:
        """Returns the model from what `traits().arguments` holds."""
        return cls(grid=None if grid is None else Grid.from_plain(grid), **others)

    def traits(self) -> Traits:
        arguments = {
            "states": self._states,
            "parameters": list(self.parameter_names),
            "grid": None if self.grid is None else self.grid.to_plain(),
            "local_parameters": dict(self.local_parameters),
        }
        return self._traits(arguments=arguments, repeatable=False, external=True)

    def _probed_prior(self, scales: Scales, normals: Floats) -> Floats:
        raise ValueError(
            f"parameters needs a prior for {_checks.listing(self.parameter_names)}, since an "
            "External model cannot be tried out"
        )

    def advance(self, x: ArrayLike, p: ArrayLike | None, t0: float, t1: float) -> Floats:
        if (forecast := HANDED.get()) is None:
            raise ValueError(
                "an External model is run by its host: run the members of kf.state, and give them "
                "to assimilate as forecast="
            )
        return forecast
