"""The iterative ensemble Kalman smoother."""

from __future__ import annotations

from typing import Any, Unpack

from enkfml.filters.ienkf import IEnKF, check_keywords
from enkfml.filters.settings import Options, Variant
from enkfml.filters.smoother import Smoother, check_lag
from enkfml.models.model import Model


class IEnKS(Smoother, IEnKF):
    """An IEnKF that repeats the last `lag` intervals, not just one (Bocquet and Sakov 2014).

    Each observation is used once. Where there is model noise it iterates over the last interval
    and carries the update further back linearly. `result.smoothed` holds the smoothed estimates.
    `IEnKF` and `Filter` describe the other keywords.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.IEnKS(ek.Lorenz96(40), lag=3, seed=0).run(twin.observations)
        >>> print(result.smoothed.rmse(twin.truth, 100) < result.rmse(twin.truth, 100))
        True
    """

    def __init__(
        self,
        model: Model | Any,
        *,
        lag: int = 5,
        variant: str = "bundle",
        iterations: int = 20,
        tolerance: float = 0.05,
        **options: Unpack[Options],
    ) -> None:
        keywords = check_keywords(variant, iterations, tolerance) | {"lag": check_lag(lag)}
        self._construct(model, options, Variant(iterative=True, lag=keywords["lag"]), keywords)
