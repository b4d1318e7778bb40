"""A forcing that differs from site to site."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.scales import Scales
from enkfml.models.flow import Flow
from enkfml.models.program import Program, Term
from enkfml.models.sensitivity import LOCAL_SHARE
from enkfml.models.statement import Equation
from enkfml.models.traits import Traits


def _prior(scales: Scales, normals: Floats) -> Floats:
    return LOCAL_SHARE * scales.speed * normals


class LocalForcing(Flow):
    """Adds its own constant to the tendency of each of `size` variables.

    The parameters are local, so a local filter needs no more members as the domain grows. It
    takes its grid and names from the model that it is added to. If that model learns a constant,
    the constant holds the mean forcing, and these parameters the departures from it.

    Examples:
        >>> (ek.Monomial(40) + ek.LocalForcing(40)).n_parameters
        58
    """

    def __init__(self, size: int) -> None:
        self.n_state = self.n_parameters = _checks.integer("size", size, 1)
        self._set_step(None)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(f"forcing[{k}]" for k in range(self.n_state))

    @cached_property
    def local_parameters(self) -> dict[str, int]:  # type: ignore[override]
        return {name: k for k, name in enumerate(self.parameter_names)}

    def _program(self) -> Program:
        return Program.learned(Term("forcing", self.n_state))

    def traits(self) -> Traits:
        sites = np.arange(self.n_state, dtype=np.int32)
        return self._traits(
            parameter_sites=sites,
            default_parameters=_prior,
            equations=[Equation("dx[n]/dt", ((None, "forcing[n]"),))],
            forcings=sites,
            arguments={"size": self.n_state},
        )
