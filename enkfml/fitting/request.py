"""The arguments of one call of `fit`."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.models.model import Model


@dataclass(frozen=True, eq=False)
class Request:
    """`fit` describes the fields. Each keyword is None or False if it was not given."""

    model: Model
    series: tuple[Observations, ...]
    state: Any = None
    parameters: Any = None
    model_noise: Any = None
    time: Any = None
    select: bool = False

    @cached_property
    def prior(self) -> PriorTable:
        """The prior of the parameters."""
        model = self.model
        return PriorTable.parse(
            "parameters", self.parameters, model.n_parameters, lambda: model.parameter_names
        )

    def given(self) -> list[str]:
        """Returns the names of all that the user has asked for, which an estimator must take."""
        values = {field.name: getattr(self, field.name) for field in fields(self)[2:]}
        if isinstance(self.model_noise, str) and self.model_noise == "auto":  # the default
            del values["model_noise"]
        values["several series"] = len(self.series) > 1
        for one in self.series:
            values |= {k: True for k in ("std", "covariance") if getattr(one, k) is not None}
            if (kinds := one.kinds) is not None:
                limited = np.isfinite(kinds.low).any() or np.isfinite(kinds.high).any()
                stated = {
                    "errors": kinds.errors.any(),
                    "limits": limited,
                    "window": kinds.window.any(),
                }
                values |= {name: True for name, found in stated.items() if found}
        return [name for name, value in values.items() if value is not None and value is not False]
