"""The local ensemble transform Kalman filter."""

from __future__ import annotations

from typing import Any, Unpack

from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml.analysis.local import LETKF_FORMS
from enkfml.filters.local import LocalFilter
from enkfml.filters.settings import Options
from enkfml.models.model import Model


class LETKF(LocalFilter):
    """An ETKF at each site, with distant observations weighted down (Hunt et al. 2007).

    `Filter` describes the other keywords.

    Args:
        half_width: Of the Gaspari-Cohn weights, which reach zero at twice that: one number, or
            one per axis of the model's grid. By default it is learned from the innovations.
        taper: The paper's zeta, which damps the update of the global parameters. Leave it out
            for the two-stage update, which needs none.
        form: How a tapered update reaches the parameters: "residual", or "regression", the
            paper's pseudo-inverse, which does worse.
        workers: The number of threads. The result does not depend on it.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.LETKF(ek.Lorenz96(40), half_width=8, seed=0).run(twin.observations)
        >>> print(result.rmse(twin.truth, burn_in=100) < 0.4)
        True
    """

    def __init__(
        self,
        model: Model | Any,
        *,
        half_width: ArrayLike | None = None,
        taper: float | None = None,
        form: str = "residual",
        workers: int = 1,
        **options: Unpack[Options],
    ) -> None:
        form = _checks.choice("form", form, LETKF_FORMS)
        keywords = {"half_width": half_width, "taper": taper, "form": form, "workers": workers}
        self._construct_local(model, options, keywords)
