"""The values and the traits of a model with some of its parameters fixed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.scales import Scales
from enkfml.models.traits import Traits

MOST_TO_CONDITION = 1_000


def _held_values(names: Sequence[str], values: Mapping[str, float] | ArrayLike) -> Floats:
    if not isinstance(values, Mapping):
        held = _checks.floats("values", values).copy()
        if held.shape != (len(names),) or np.isinf(held).any():
            raise ValueError(f"values must map names to numbers, or be {len(names)} finite numbers")
        return held
    position = {name: k for k, name in enumerate(names)}
    held = np.full(len(names), np.nan)
    for name, value in values.items():
        if name not in position:
            known = _checks.listing(names)
            raise ValueError(f"values has {name!r}, but the parameters are {known}")
        held[position[name]] = _checks.number(f"values[{name!r}]", value)
    return held


class FixedParameters:
    """Which of a model's parameters are fixed, and at what values.

    Attributes:
        values: One for each of the whole model's parameters; NaN for those that stay free.
        position: Where each of them is among the free ones, or -1.
    """

    def __init__(self, names: Sequence[str], values: Mapping[str, float] | ArrayLike) -> None:
        self.values = _held_values(names, values)
        self.free = np.isnan(self.values)
        self.position = np.where(self.free, np.cumsum(self.free) - 1, -1).astype(np.int32)

    def complete(self, free: Floats) -> Floats:
        parameters = np.tile(self.values, (len(free), 1))
        parameters[:, self.free] = free
        return parameters

    def traits(self, whole: Traits, probed: Callable[[Scales, Floats], Floats]) -> Traits:
        """Returns the traits of the model with these parameters fixed.

        Args:
            probed: The prior found by trying out the model that results. The user's equations
                may be singular unless the fixed parameters have their values.
        """
        constant, forcings = whole.constant, whole.forcings
        keeps_constant = constant is not None and self.free[constant]
        keeps_forcings = forcings is not None and self.free[forcings].all()
        return replace(
            whole,
            parameter_sites=whole.parameter_sites[self.free],
            parameter_groups={
                int(self.position[k]): variables
                for k, variables in whole.parameter_groups.items()
                if self.free[k]
            },
            default_parameters=probed if whole.probed_prior else partial(self._prior, whole),
            equations=[equation.moved(self._index_or_value) for equation in whole.equations],
            centred=None,
            readout=whole.readout and whole.readout.of(self.complete),
            constant=int(self.position[constant]) if keeps_constant else None,
            forcings=self.position[forcings] if keeps_forcings else None,
        )

    def _index_or_value(self, k: int) -> int | float:
        return int(self.position[k]) if self.free[k] else float(self.values[k])

    def _prior(self, whole: Traits, scales: Scales, normals: Floats) -> Floats:
        """Draws from the whole model's prior, given the values of the fixed parameters."""
        count, held = len(self.values), ~self.free
        if count > MOST_TO_CONDITION or (whole.parameter_sites[self.free] >= 0).any():
            full = np.zeros((len(normals), count))
            full[:, self.free] = normals
        else:
            draws = whole.default_parameters(scales, np.eye(count + 1, count))
            root = (draws[:-1] - draws[-1])[:, held]
            basis, triangle = np.linalg.qr(root, mode="complete")
            rank = root.shape[1]
            given = np.linalg.solve(triangle[:rank].T, (self.values - draws[-1])[held])
            full = basis[:, :rank] @ given + normals @ basis[:, rank:].T
        return whole.default_parameters(scales, full)[:, self.free]
