"""The choices for `inflation=`, and the factor that the finite-size schemes give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from enkfml import _checks
from enkfml._native.core import Observed, Part, Step, finite_size

#: The least that the finite-size and hybrid schemes may multiply the covariance by.
LEAST_FACTOR = 0.9


@dataclass(frozen=True)
class FiniteSize:
    """Inflation that makes up for the sampling error of a small ensemble (Bocquet 2011).

    It assumes a perfect model. A higher `certainty` gives less inflation.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> kf = ek.ETKF(ek.Lorenz96(40), inflation=ek.FiniteSize(), seed=0)
        >>> result = kf.run(twin.observations)
        >>> print(result.rmse(twin.truth, burn_in=100) < 0.4)
        True
    """

    certainty: float = 1.0

    def __post_init__(self) -> None:
        _checks.positive("certainty", self.certainty)


@dataclass(frozen=True)
class Hybrid:
    """`FiniteSize` times a factor for model error, which is estimated from the innovations of
    about `memory` cycles (Raanes, Bocquet and Carrassi 2019). The paper uses this scheme.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> kf = ek.ETKF(ek.Lorenz96(40), inflation=ek.Hybrid(), seed=0)
        >>> result = kf.run(twin.observations)
        >>> print(result.rmse(twin.truth, burn_in=100) < 0.4)
        True
    """

    certainty: float = 1.0
    memory: float = 1e4

    def __post_init__(self) -> None:
        _checks.positive("certainty", self.certainty)
        _checks.positive("memory", self.memory)


#: None is adaptive. Two numbers are for the state and the parameters.
InflationLike: TypeAlias = float | tuple[float, float] | FiniteSize | Hybrid | None


def check_inflation(inflation: object) -> tuple[float, float] | FiniteSize | Hybrid | None:
    if inflation is None or isinstance(inflation, FiniteSize | Hybrid):
        return inflation
    pair = inflation if isinstance(inflation, tuple | list) else (inflation, inflation)
    if len(pair) != 2 or isinstance(inflation, str):
        raise TypeError(
            "inflation must be None, a number, a (state, parameters) pair, FiniteSize() or "
            f"Hybrid(), not {inflation!r}"
        )
    state, parameters = (_checks.number("inflation", factor) for factor in pair)
    if min(state, parameters) < 1:
        raise ValueError(f"inflation must be at least 1, not {inflation}")
    return state, parameters


class FiniteSizeFactor(Part):
    """Computes the inflation of `FiniteSize` and `Hybrid`.

    `held` is the hybrid scheme's factor for model error.
    """

    def __init__(self, scheme: FiniteSize | Hybrid, observed: Observed) -> None:
        self._scheme, self._observed, self.held = scheme, observed, 1.0

    def choose(self, step: Step) -> None:
        """Sets `step.factor`. The forecast must have been observed, but not yet inflated."""
        scheme, observed = self._scheme, self._observed
        if isinstance(scheme, Hybrid):
            spread = float(np.einsum("ij,ij", observed.anomalies, observed.anomalies))
            excess = float(observed.innovations @ observed.innovations) - step.count
            if spread > 0:
                self.held += (excess / spread - self.held) / (scheme.memory + 1)
        beta = max(self.held, 1e-3)  # a noisy estimate can be negative
        alpha = finite_size(step.engine, observed, beta, scheme.certainty)
        step.factor = max(LEAST_FACTOR, alpha * beta) ** 0.5
