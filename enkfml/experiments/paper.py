"""The twin experiment of Bocquet, Farchi and Malartic, as one function of its settings."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.adaptation.inflation import Hybrid
from enkfml.data.priors import Normal
from enkfml.errors import DivergenceError, FilterWarning
from enkfml.experiments.twin import Twin, simulate
from enkfml.filters.filter import FILTERS, Filter
from enkfml.models.lorenz import Lorenz05III, Lorenz96
from enkfml.models.monomial import Monomial

SLOW, STRETCH = 36, 20
#: The paper does not state the hybrid scheme's certainty; this one comes closest to its figures.
HYBRID = Hybrid(certainty=2)


def lorenz96_coefficients(forcing: float = 8.0) -> Floats:
    """Returns the parameters with which `Monomial` is Lorenz-96."""
    terms = {"1": forcing, "x[n]": -1.0, "x[n-2]*x[n-1]": -1.0, "x[n-1]*x[n+1]": 1.0}
    return np.array([terms.get(name, 0.0) for name in Monomial(5).parameter_names])


def perturbed(truth: Floats, std: float | Floats, rng: np.random.Generator) -> Normal:
    """Returns a prior whose mean is drawn around the truth with the prior's own spread."""
    return Normal(truth + std * rng.standard_normal(len(truth)), std)


def system_of(system: str, size: int) -> Lorenz96 | Lorenz05III:
    return Lorenz96(size) if system == "L96" else Lorenz05III()


@functools.lru_cache(maxsize=4)
def twin_of(system: str, size: int, *settings: Any) -> Twin:
    return simulate(system_of(system, size), *settings)


def set_up(
    *,
    seed: int,
    cycles: int,
    system: str = "L96",
    size: int = 40,
    interval: float = 0.05,
    std: float = 1.0,
    density: float = 1.0,
    method: str = "ETKF",
    sigma_a: float = 0.2,
    **options: Any,
) -> tuple[Filter, Twin]:
    """Returns the filter and the twin experiment for these settings.

    Args:
        sigma_a: The error of the coefficients' prior. With 0, the filter has the true model.
    """
    true_model, rng = system_of(system, size), np.random.default_rng([seed, 2])
    twin = twin_of(system, size, cycles, interval, std, density, seed)
    spread = np.full(true_model.n_state, min(std, 1.0))
    if system != "L96":
        size, spread[SLOW:] = SLOW, spread[SLOW:] / 10
    if options.get("inflation") == "hybrid":
        options["inflation"] = HYBRID
    if sigma_a:
        options["parameters"] = perturbed(lorenz96_coefficients(true_model.forcing), sigma_a, rng)
    model = Monomial(size) if sigma_a else true_model
    state = perturbed(twin.truth[0, : model.n_state], spread[: model.n_state], rng)
    return FILTERS[method](model, state=state, seed=seed, **options), twin


def rmse(*, cycles: int, burn_in: int, lost_above: float | None = None, **settings: Any) -> float:
    """Returns the analysis error of the observed scale over `cycles`, after `burn_in` more.

    The run counts as lost, and stops, once a stretch of it has an error over `lost_above`.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FilterWarning)  # many settings are meant to be poor
        kf, twin = set_up(cycles=burn_in + cycles, **settings)
        scored, done, total = slice(twin.observations.values.shape[1]), 0, 0.0
        for part in kf.stream(twin.observations, STRETCH if lost_above else len(twin.truth)):
            truth, skipped = twin.truth[done : done + len(part.times)], max(0, burn_in - done)
            done += len(truth)
            if lost_above and part.rmse(truth, 0, scored) > lost_above:
                raise DivergenceError(f"the error is over {lost_above} by cycle {done}")
            if skipped < len(truth):
                total += (len(truth) - skipped) * part.rmse(truth, skipped, scored)
    return total / cycles
