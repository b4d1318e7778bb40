"""Finds and replaces members that have overflowed."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats, Mask

#: A member is on its way to overflow once it is this many typical deviations from the others,
#: or once one forecast has made it this many times larger than anything before it.
FAR, HUGE = 100.0, 1e6


def ceiling(largest: float) -> float:
    """Returns the size at which a member has overflowed.

    `largest` is the largest size of any mean or spread before the forecast.
    """
    return min(HUGE * largest or np.inf, 1e150)


def _middle(values: Floats) -> Floats:
    """Returns the upper median of each row, at a fraction of the cost of `np.median`."""
    return np.sort(values)[:, values.shape[1] // 2, None]


def lost_members(values: Floats, earlier: Floats) -> Mask:
    """Returns which members have overflowed, or are on their way to it.

    `values` is `(rows, members)`, and `earlier` has each row's mean and spread before the forecast.
    """
    lost = np.asarray(~(np.abs(values) < ceiling(np.abs(earlier).max())).all(axis=0))
    if 2 * lost.sum() <= len(lost):
        rest = values[:, ~lost]
        distance = np.abs(rest - _middle(rest))
        typical = np.maximum(_middle(distance), earlier[1, :, None])
        lost[~lost] = ((distance > FAR * typical) & (typical > 0)).any(axis=0)
    return lost


def replacement(rng: np.random.Generator, lost: Mask) -> Floats:
    """Returns `(survivors, lost)` weights that draw new members from the survivors.

    The new members are drawn with the survivors' mean and covariance.
    """
    survivors = int((~lost).sum())
    draws = rng.standard_normal((survivors, int(lost.sum())))
    return np.asarray((draws - draws.mean(axis=0)) / np.sqrt(survivors - 1) + 1 / survivors)
