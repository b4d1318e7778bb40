"""What forecasts and free runs that judge a model have in common."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats

#: A run that is this many ranges of the data away from them has blown up.
FAR = 5.0
#: With more than this share of its members lost, a forecast has failed.
MOST_LOST = 0.25


def paired_normals(rng: np.random.Generator, shape: tuple[int, ...], members: int) -> Floats:
    """`(*shape, members)`, in opposite pairs, so that the mean has no error where the model is
    linear."""
    half = rng.standard_normal((*shape, members // 2))
    return np.concatenate([half, -half], axis=-1)


def _near(values: Floats, data: Floats, least: Floats | float = 0.0) -> np.ndarray:
    low, high = np.fmin.reduce(data), np.fmax.reduce(data)
    reach = FAR * np.maximum(np.where(high > low, high - low, np.abs(high) + 1), least)
    return np.asarray(np.isnan(low) | ((low - reach <= values) & (values <= high + reach)))


def stays_near(run: Floats, states: Floats, least: Floats | float = 0.0) -> bool:
    """Both are `(times, variables)`. least is the smallest range to go by."""
    return bool(_near(run, states, least).all())


def consensus(members: Floats, data: Floats) -> tuple[Floats, Floats]:
    """The mean of `(..., members, columns)` forecasts of the data, and the members with that in
    place of any that blew up. If too many did, both are NaN."""
    kept = _near(members, data)
    with np.errstate(all="ignore"):
        mean = np.where(kept, members, 0).sum(axis=-2) / kept.sum(axis=-2)
    mean[kept.mean(axis=-2) < 1 - MOST_LOST] = np.nan
    return mean, np.where(kept, members, mean[..., None, :])
