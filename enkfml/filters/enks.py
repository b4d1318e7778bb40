"""The ensemble Kalman smoother."""

from __future__ import annotations

from typing import Any, Unpack

from enkfml.filters.etkf import ETKF
from enkfml.filters.settings import Options, Variant
from enkfml.filters.smoother import Smoother, check_lag
from enkfml.models.model import Model


class EnKS(Smoother, ETKF):
    """An ETKF whose weights also update the last `lag` analyses (Evensen and van Leeuwen 2000).

    `result.smoothed` holds those estimates. `Filter` describes the other keywords.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.EnKS(ek.Lorenz96(40), lag=3, seed=0).run(twin.observations)
        >>> print(result.smoothed.rmse(twin.truth, 100) < result.rmse(twin.truth, 100))
        True
    """

    def __init__(self, model: Model | Any, *, lag: int = 10, **options: Unpack[Options]) -> None:
        self._construct(model, options, Variant(lag=check_lag(lag)), {"lag": int(lag)})
