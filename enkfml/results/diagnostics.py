"""Checks on a run that need no truth: each forecast against the observations that followed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from enkfml._types import Floats
from enkfml.data.table import Table

if TYPE_CHECKING:
    from enkfml.results.result import Result

RANK_BINS = 10


@dataclass(frozen=True)
class Diagnostics:
    """Scores of the one-step forecasts. Each forecast is taken to be normal, with the variance
    of the ensemble plus that of the observation error.

    Attributes:
        count: The number of observations scored.
        innovation_mean: Of the normalised innovations. Should be near 0.
        innovation_std: Their root mean square. Should be near 1.
        innovation_autocorrelation: From one time to the next. Should be near 0.
        log_likelihood: Of all the observations scored.
        error: The root mean square forecast error of each observed quantity.
        spread: What the filter expected that error to be.
        crps: The mean continuous ranked probability score of each quantity.
        rank_histogram: The share of observations in each tenth of their forecast distribution.
        skill: 1 minus the forecast's mean square error over that of persistence, averaged over
            the quantities. Above 0 is better than repeating the last observation.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=200, seed=0)
        >>> result = ek.ETKF(ek.Lorenz96(40), seed=0).run(twin.observations)
        >>> round(result.diagnostics(burn_in=100).innovation_std, 1)
        1.0
    """

    count: int
    innovation_mean: float
    innovation_std: float
    innovation_autocorrelation: float
    log_likelihood: float
    error: Floats
    spread: Floats
    crps: Floats
    rank_histogram: Floats
    skill: float

    def __str__(self) -> str:
        return (
            f"{self.count:,} observations scored\n"
            f"normalised innovations: mean {self.innovation_mean:.2f} (ideal 0), size "
            f"{self.innovation_std:.2f} (ideal 1), autocorrelation "
            f"{self.innovation_autocorrelation:.2f} (ideal 0)\n"
            f"skill against persistence: {self.skill:.2f} (0 is none, 1 is perfect)\n"
            f"log-likelihood: {self.log_likelihood:.1f}"
        )


def _mean(values: Floats, axis: int | None = None) -> Floats:
    """Returns the mean of the values present; NaN, without a warning, if there are none."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis) / np.sum(~np.isnan(values), axis))


def diagnose(result: Result, rows: slice) -> Diagnostics:
    """Scores the forecasts in some rows of a result against the observed values."""
    from scipy.special import ndtr

    values, mean = result.observed[rows], result.predicted_mean[rows]
    std, scores = (
        np.hypot(result.predicted_std, result.observed_std)[rows],
        result.innovations[rows],
    )
    latest = Table.single(result.times, result.observed).carried(result.observed)
    persistence = np.insert(latest[:-1], 0, np.nan, axis=0)[rows]
    z = (values - mean) / std
    ranks = ndtr(scores[~np.isnan(scores)])
    if not ranks.size:
        raise ValueError("there are no forecast observations to score; lower burn_in")
    crps = std * (z * (2 * ndtr(z) - 1) + (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi))
    comparable = np.where(np.isnan(z + persistence), np.nan, values)
    with np.errstate(all="ignore"):
        ratios = _mean((comparable - mean) ** 2, 0) / _mean((comparable - persistence) ** 2, 0)
        autocorrelation = _mean(scores[1:] * scores[:-1]) / _mean(scores**2)
    return Diagnostics(
        count=ranks.size,
        innovation_mean=float(_mean(scores)),
        innovation_std=float(np.sqrt(_mean(scores**2))),
        innovation_autocorrelation=float(autocorrelation),
        log_likelihood=float(result.log_likelihood[rows].sum()),
        error=np.sqrt(_mean((values - mean) ** 2, 0)),
        spread=np.sqrt(_mean(std**2, 0)),
        crps=_mean(crps, 0),
        rank_histogram=np.histogram(ranks, RANK_BINS, (0, 1))[0] / ranks.size,
        skill=1 - float(_mean(np.where(np.isfinite(ratios), ratios, np.nan))),
    )
