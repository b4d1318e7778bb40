"""The iterative ensemble Kalman smoother."""

from __future__ import annotations

from typing import Any, Unpack

from enkfml.filters.ienkf import IEnKF
from enkfml.filters.settings import Options
from enkfml.filters.smoother import Smoother
from enkfml.models.model import Model


class IEnKS(Smoother, IEnKF):
    """An IEnKF that repeats the last `lag` intervals, not just one (Bocquet and Sakov 2014).

    Each observation is used once. Where there is model noise it iterates over the last interval
    and carries the update further back linearly. `result.smoothed` holds the smoothed estimates.
    `IEnKF` and `Filter` describe the other keywords.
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
        self._set_lag(lag)
        super().__init__(
            model, variant=variant, iterations=iterations, tolerance=tolerance, **options
        )
