"""The iterative ensemble Kalman filter."""

from __future__ import annotations

from typing import Any, Unpack

from enkfml import _checks
from enkfml.filters.assembly import Parts, Stage
from enkfml.filters.filter import Filter
from enkfml.filters.iterative.gauss_newton import GaussNewton
from enkfml.filters.iterative.update import IterativeUpdate
from enkfml.filters.settings import Options, Variant
from enkfml.models.model import Model


def check_keywords(variant: object, iterations: object, tolerance: object) -> dict[str, Any]:
    return {
        "variant": _checks.choice("variant", variant, ["bundle", "transform"]),
        "iterations": _checks.integer("iterations", iterations, 1, 10_000),
        "tolerance": _checks.positive("tolerance", tolerance),
    }


class IEnKF(Filter):
    """Repeats the forecast while it minimises the analysis cost, for strong nonlinearity.

    This is the IEnKF-Q of Sakov, Haussaire and Bocquet (2018): `model_noise` and
    `parameter_noise` are control variables. `Filter` describes the other keywords.

    Args:
        variant: How the model is linearised: "bundle" runs members very close to the mean, and
            "transform" runs them at the analysis spread.
        iterations: The most for one analysis. A step that raises the cost is halved.
        tolerance: Stop once a step is this small, in analysis standard deviations.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.IEnKF(ek.Lorenz96(40), seed=0).run(twin.observations)
        >>> print(result.rmse(twin.truth, burn_in=100) < 0.4)
        True
    """

    def __init__(
        self,
        model: Model | Any,
        *,
        variant: str = "bundle",
        iterations: int = 20,
        tolerance: float = 0.05,
        **options: Unpack[Options],
    ) -> None:
        keywords = check_keywords(variant, iterations, tolerance)
        self._construct(model, options, Variant(iterative=True), keywords)

    def _analysis(self, parts: Parts) -> Stage:
        if parts.settings.noise_method != "sqrt":
            raise ValueError("noise_method must be 'sqrt': here the noise is a control variable")
        own = self._keywords
        bundle = own["variant"] == "bundle"
        solver = GaussNewton(parts.engine, bundle, own["iterations"], own["tolerance"])
        return IterativeUpdate(parts, solver)
