"""The local ensemble square-root filter."""

from __future__ import annotations

from typing import Any, Unpack

from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml.analysis.local import LENSRF_FORMS
from enkfml.filters.local import LocalFilter
from enkfml.filters.settings import Options
from enkfml.models.model import Model


class LEnSRF(LocalFilter):
    """A square-root filter on localised covariances: the paper's local filter.

    `half_width`, `taper` and `workers` are as for `LETKF`, and `Filter` describes the rest.

    Args:
        form: "state" localises the state's covariance, so a matrix operator may be non-local
            and needs no locations. "observation" localises at the observations' locations, so
            the operator may be nonlinear. "auto" takes "state" for a matrix without locations.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.LEnSRF(ek.Lorenz96(40), half_width=8, seed=0).run(twin.observations)
        >>> print(result.rmse(twin.truth, burn_in=100) < 0.4)
        True
    """

    def __init__(
        self,
        model: Model | Any,
        *,
        half_width: ArrayLike | None = None,
        taper: float | None = None,
        form: str = "auto",
        workers: int = 1,
        **options: Unpack[Options],
    ) -> None:
        form = _checks.choice("form", form, LENSRF_FORMS)
        keywords = {"half_width": half_width, "taper": taper, "form": form, "workers": workers}
        self._construct_local(model, options, keywords)
