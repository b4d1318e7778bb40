"""Averages a filter's estimates along its run (Polyak and Juditsky 1992).

A filter forgets, so its last estimate rests on the end of the record alone. The average of all its
estimates rests on the whole record.
"""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats
from enkfml.results.result import Result

#: The share of a run that is left out, since the state's first errors bias it.
BURN_IN = 0.25
#: An estimate counts as a new one once the squares of its steps add up to so many variances.
RENEWED = 8.0


def averaged(result: Result, members: Floats) -> tuple[Floats, Floats]:
    """Returns the mean and covariance of the parameters, from a run and its last members."""
    first, mean = int(BURN_IN * len(result.times)), members.mean(axis=0)
    live, covariance = result.parameter_std.min(axis=0) > 0, np.zeros((len(mean),) * 2)
    if not live.any():
        return mean, covariance
    means, stds = result.parameter_mean[first:, live], result.parameter_std[first:, live]
    prior = result.parameter_std[0, live]  # which one analysis has hardly changed
    weights = 1 / np.mean((stds / prior) ** 2, axis=1)
    # The estimates share the filter's bias, so only the root of their effective number is credited.
    # And it is credited only to what the data have added to the prior.
    steps = np.diff(means, axis=0) / stds[1:]
    credit = np.sqrt(1 + np.sum(steps**2) / live.sum() / RENEWED)
    anomalies = (members - mean)[:, live] / prior / np.sqrt(len(members) - 1)
    _, widths, axes = np.linalg.svd(anomalies, full_matrices=False)
    kept = np.minimum(widths**2, 1)
    root = axes.T * widths / np.sqrt(kept + credit * (1 - kept)) * prior[:, None]
    mean[live], covariance[np.ix_(live, live)] = np.average(means, 0, weights), root @ root.T
    return mean, covariance
