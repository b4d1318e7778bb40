"""The distribution of a measured value, given the quantity that it measures.

Arrays broadcast, with the column as their last axis. `scale` is the error's size: its standard
deviation; that of its logarithm for log-normal errors; the scale of Student's t; and for counts
the relative spread of their rate, so that the variance is mean + (scale mean)^2 and 0 is Poisson.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml._native.core import log_likelihoods
from enkfml._types import Floats
from enkfml.data.error_kinds import COUNTS, LOGNORMAL, STUDENT, Kinds

#: Of Student's t: the usual choice for robust regression (Lange, Little and Taylor 1989).
FREEDOM = 4.0
#: Counts are Poisson until a dispersion gains this log-likelihood: a one-sided test at 5%.
OVERDISPERSED = 1.35
TINY = 1e-300
#: Counts are Poisson to rounding at this scale, which spares them a formula of their own.
POISSON = 1e-4


def nearest_turn(kinds: Kinds, values: Floats, near: Floats) -> Floats:
    """Returns the values, with angles moved by whole turns to within half a turn of `near`."""
    turn = kinds.turn
    return np.asarray(values - turn * np.round((values - near) / np.where(turn > 0, turn, np.inf)))


def _by_kind(kinds: Kinds, normal: Any, student: Any, counts: Any) -> Floats:
    """Calls only the formulas that some column needs."""
    with np.errstate(all="ignore"):
        result = normal() if ((kinds.errors != STUDENT) & (kinds.errors != COUNTS)).any() else 0.0
        for kind, formula in ((STUDENT, student), (COUNTS, counts)):
            if (chosen := kinds.errors == kind).any():
                result = np.where(chosen, formula(), result)
    return np.asarray(result)


def censored_side(kinds: Kinds, values: Floats) -> Floats:
    """Returns -1 at or under the low limit, 1 at or over the high one, and otherwise 0."""
    return np.asarray(1.0 * (values >= kinds.high) - (values <= kinds.low))


def log_likelihood(kinds: Kinds, values: Floats, predicted: Floats, scale: Floats) -> Floats:
    """Returns the log-likelihood of each value, or NaN where it is missing."""
    rows = np.broadcast_arrays(kinds.errors, values, kinds.low, kinds.high, scale, predicted)
    return log_likelihoods(np.array(rows, float).reshape(6, -1)).reshape(rows[0].shape)


def error_std(kinds: Kinds, predicted: Floats, scale: Floats) -> Floats:
    """Returns the error's size in the units of the values, as the Fisher information gives it."""
    level = np.maximum(predicted, 1e-12)
    return _by_kind(
        kinds,
        lambda: scale * np.where(kinds.errors == LOGNORMAL, level, 1),
        lambda: scale * np.sqrt((FREEDOM + 3) / (FREEDOM + 1)) + 0 * level,
        lambda: np.sqrt(level + (scale * level) ** 2),
    )


def working(
    kinds: Kinds, values: Floats, predicted: Floats, scale: Floats
) -> tuple[Floats, Floats]:
    """Returns the working observations of Fisher scoring, as values and std.

    They are normal, and have the likelihood's slope and information at `predicted`, so least
    squares on them is one scoring step.
    """
    predicted = np.where(kinds.positive, np.maximum(predicted, 1e-12), predicted)
    std = error_std(kinds, predicted, scale)
    with np.errstate(all="ignore"):
        logs = np.log(np.maximum(values, TINY)) - np.log(np.maximum(predicted, TINY))
        apart = nearest_turn(kinds, values, predicted) - predicted
        z = np.where(kinds.errors == LOGNORMAL, logs, apart) / np.maximum(scale, TINY)
        miss = _by_kind(
            kinds,
            lambda: z * std,
            lambda: scale * (FREEDOM + 3) * z / (FREEDOM + z**2),
            lambda: values - predicted,
        )
    if (censored := censored_side(kinds, values) != 0).any():
        step = 1e-2 * np.where(kinds.positive, np.minimum(std, predicted), std)
        under, at, over = (
            log_likelihood(kinds, values, predicted + k * step, scale) for k in (-1, 0, 1)
        )
        slope = (over - under) / (2 * step)
        # The second term bounds the scoring step where a heavy tail makes the curvature negative.
        information = np.maximum(
            (2 * at - over - under) / step**2, np.abs(slope) / (10 * std) + 1e-12 / std**2
        )
        miss = np.where(censored, slope / information, miss)
        std = np.where(censored, information**-0.5, std)
    return predicted + miss, std


def measured(kinds: Kinds, predicted: Floats, scale: Floats, shares: Floats) -> Floats:
    """Returns the values that would be measured, at these quantiles of their error."""
    from scipy import special

    def normal() -> Floats:
        error = scale * special.ndtri(shares)
        return np.where(kinds.errors == LOGNORMAL, predicted * np.exp(error), predicted + error)

    def counts() -> Floats:
        from scipy.stats import nbinom

        mean, size = np.maximum(predicted, 1e-6), np.maximum(scale, POISSON) ** -2
        return np.asarray(nbinom.ppf(shares, size, size / (size + mean)))

    values = _by_kind(
        kinds, normal, lambda: predicted + scale * special.stdtrit(FREEDOM, shares), counts
    )
    return np.asarray(np.clip(values, kinds.low, kinds.high))
