"""Antithetic draws for ensemble forecasts, and the test of whether a run has blown up."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats

#: A run that is this many ranges of the data away from them has blown up.
FAR = 5.0
#: With more than this share of its members lost, a forecast has failed.
MOST_LOST = 0.25


def paired_normals(rng: np.random.Generator, shape: tuple[int, ...], members: int) -> Floats:
    """Returns `(*shape, members)` standard normals in antithetic pairs.

    The mean of a forecast then has no sampling error where the model is linear.
    """
    half = rng.standard_normal((*shape, members // 2))
    return np.concatenate([half, -half], axis=-1)


def _near(values: Floats, data: Floats, least: Floats | float = 0.0) -> np.ndarray:
    """Returns which values are within `FAR` ranges of their column of the data."""
    low, high = np.fmin.reduce(data), np.fmax.reduce(data)
    reach = FAR * np.maximum(np.where(high > low, high - low, np.abs(high) + 1), least)
    return np.asarray(np.isnan(low) | ((low - reach <= values) & (values <= high + reach)))


def stays_near(run: Floats, states: Floats, least: Floats | float = 0.0) -> bool:
    """Returns whether a run stays within `FAR` ranges of the states.

    Both are `(times, variables)`. A range counts as no smaller than `least`.
    """
    return bool(_near(run, states, least).all())


def consensus(members: Floats, data: Floats) -> tuple[Floats, Floats]:
    """Returns the mean of `(..., members, columns)` forecasts, and the members.

    Members that blew up are left out of the mean, and replaced by it. If too many did, it is NaN.
    """
    kept = _near(members, data)
    with np.errstate(all="ignore"):
        mean = np.where(kept, members, 0).sum(axis=-2) / kept.sum(axis=-2)
    mean[kept.mean(axis=-2) < 1 - MOST_LOST] = np.nan
    return mean, np.where(kept, members, mean[..., None, :])
