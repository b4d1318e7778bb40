"""The arguments of one call of `fit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.data.error_kinds import LOGNORMAL, NORMAL
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.data.seasons import periods_of
from enkfml.models.matching import layout_of
from enkfml.models.model import Model
from enkfml.models.readout import Outputs
from enkfml.statespace.priors import state_priors
from enkfml.statespace.record import start_times


@dataclass(frozen=True, eq=False)
class Request:
    """Holds the arguments that `fit` describes. A keyword that was not given is None or False."""

    model: Model
    series: tuple[Observations, ...]
    state: Any = None
    parameters: Any = None
    model_noise: Any = None
    time: Any = None
    select: bool = False
    each: Sequence[str] | None = None
    starts: int | None = None

    @cached_property
    def prior(self) -> PriorTable:
        """The prior of the parameters."""
        model = self.model
        return PriorTable.parse(
            "parameters", self.parameters, model.n_parameters, lambda: model.parameter_names
        )

    @cached_property
    def state_priors(self) -> list[PriorTable]:
        """The prior of each series' first state."""
        return state_priors(self.state, len(self.series), self.model.state_names)

    @cached_property
    def start_times(self) -> Floats:
        """When each first state holds. First values that the equations give hold at 0."""
        given = len(self.model.traits().started) > 0
        return start_times(self.series, 0.0 if self.time is None and given else self.time)

    @property
    def periods(self) -> Sequence[float]:
        """The periods of the seasons to look for."""
        return periods_of(self.series[0].clock, [one.times for one in self.series])

    def given(self) -> list[str]:
        """Returns the names of all that an estimator must accept in order to take this request.

        They are the keywords that were given, and features of the model and the data such as
        "limits".
        """
        values = {field.name: getattr(self, field.name) for field in fields(self)[2:]}
        if isinstance(noise := self.model_noise, str):  # "auto" is the default
            values |= {"model_noise": None, 'model_noise="correlated"': noise == "correlated"}
        elif noise is not None and not np.any(noise):
            values |= {"model_noise": None, "model_noise=0": True}
        traits, names = self.model.traits(), self.model.parameter_names
        batch = layout_of(self.model, self.series[0]) if traits.readout else None
        values |= {
            "several series": len(self.series) > 1,
            "measured outputs": batch is not None and isinstance(batch.operator, Outputs),
            "first values": len(traits.started) > 0,
            "constants": any(name in names for one in self.series for name in one.constants),
            "a prior as members": self.prior.members is not None,
        }
        for one in self.series:
            values |= {k: True for k in ("std", "covariance") if getattr(one, k) is not None}
            if (kinds := one.kinds) is not None:
                stated = {
                    "log-normal errors": (kinds.errors == LOGNORMAL).any(),
                    "errors": not np.isin(kinds.errors, (NORMAL, LOGNORMAL)).all(),
                    "limits": np.isfinite(kinds.low).any() or np.isfinite(kinds.high).any(),
                    "window": kinds.window.any(),
                }
                values |= {name: True for name, found in stated.items() if found}
        return [name for name, value in values.items() if value is not None and value is not False]
