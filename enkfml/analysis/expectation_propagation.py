"""Expectation propagation (Minka 2001), for the normal equivalents of correlated values.

The equivalents are first found one value at a time. This module corrects them, and the ensemble
that they lead to.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from enkfml._native.core import correlations
from enkfml._types import Floats
from enkfml.analysis.equivalent import ScalarPosterior, Scalars

#: Values whose forecasts correlate more than this are converted together, if they are this few.
ALIKE, MOST_VALUES = 0.8, 100
SWEEPS, MOST_STEPS = 2, 12


def _given_others(prior: Floats, misses: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Returns the mean and variance of each quantity, given all the values but its own."""
    inverse = np.linalg.inv(prior + np.diag(errors**2 + 1e-10))
    total = 1 / np.diag(inverse)
    return misses - inverse @ misses * total, np.maximum(total - errors**2, 1e-12)


def reconciled(problem: Scalars, members: Floats, alone: ScalarPosterior) -> Scalars:
    """Returns the problem with each prior informed by the other values.

    `members` has the latent forecasts, and `alone` is the problem's own posterior.
    """
    correlation, closest = correlations(members, problem.mean, problem.std)
    if not closest > ALIKE:
        return problem
    pairs = np.abs(correlation) > ALIKE
    alike = np.flatnonzero((pairs.sum(axis=0) > 1) & (alone.exact == 0))
    misses, errors = (alone.value - problem.mean) / problem.std, alone.error / problem.std
    # An outlier that came first would be believed, so the most usual values start.
    oddness = np.abs(misses - _given_others(correlation, misses, errors)[0])
    known, mean, std = np.ones(len(misses), bool), problem.mean.copy(), problem.std.copy()
    known[alike] = False
    for column in np.tile(alike[np.argsort(oddness[alike])], SWEEPS):
        known[column], errors[column] = True, 0
        shift, variance = _given_others(
            correlation[np.ix_(known, known)], misses[known], errors[known]
        )
        own, centre, unit = known[:column].sum(), problem.mean[column], problem.std[column]
        mean[column], std[column] = centre + unit * shift[own], unit * np.sqrt(variance[own])
        value, error = problem._replace(mean=mean, std=std).posterior([column])[:2]
        misses[column], errors[column] = (value[0] - centre) / unit, error[0] / unit
    return problem._replace(mean=mean, std=std)


def onto_posterior(
    rows: Floats, gain: Floats, predict: Callable[[Floats], Floats], mean: Floats, std: Floats
) -> Floats:
    """Returns the rows, moved so that what they predict is not far wider than its posterior.

    An update is linear in the latent rows, and can leave a function of them far too wide. The
    members then move along the `(rows, values)` gain.
    """
    seen = predict(rows)
    width = seen.std(axis=0, ddof=1)
    wide = width > 1.5 * std
    if not wide.any():
        return rows
    aim = np.where(wide, mean + (seen - seen.mean(axis=0)) * std / (width + 1e-300), seen)
    for _ in range(MOST_STEPS):
        moved = rows + gain @ (aim - seen).T
        now = predict(moved)
        better = np.abs((aim - now) / std).sum(axis=1) < np.abs((aim - seen) / std).sum(axis=1)
        rows, seen = np.where(better, moved, rows), np.where(better[:, None], now, seen)
    return rows
