"""First ensembles of the global parameters, for the starts that a search tries.

Each function takes `(parameters, members)` anomalies of the prior and returns new ones in the same
directions of member space, so that they stay uncorrelated with the first state.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from enkfml._types import Floats
from enkfml.data.scales import Scales

#: A second pass starts with the last pass's spread times the first number, so that the data hardly
#: count twice, and with the second as a share of the prior's spread in every direction.
WIDENING, REOPENING = 3.0, 0.02
#: This many spreads from the mean, only the terms of the highest degree matter.
FAR = 1e3
#: A combination of parameters conserves energy if it makes less than this share of the most.
CONSERVING = 1e-2


def _directions(anomalies: Floats) -> Floats:
    """Returns orthonormal rows that span those of the anomalies."""
    size = np.linalg.norm(anomalies, axis=1, keepdims=True)
    _, widths, rows = np.linalg.svd(anomalies / np.where(size > 0, size, 1), full_matrices=False)
    return np.asarray(rows[widths > 1e-11 * widths.max(initial=0)])


def conserving(
    anomalies: Floats,
    tendency: Callable[[Floats, Floats], Floats],
    scales: Scales,
    rng: np.random.Generator,
) -> Floats:
    """Returns the part of the prior whose highest terms keep the sum of squares about the mean.

    Advection does so, and members that do cannot blow up. If no such part exists, the anomalies
    are returned as they are.

    Args:
        tendency: Maps states and one departure from the prior's mean to their tendencies.
    """
    directions = _directions(anomalies)
    probes = rng.standard_normal((len(directions) + 8, len(scales.centre)))
    states = scales.centre + FAR * scales.spread * probes
    production = [
        np.sum(tendency(states, departure) * probes / scales.spread, axis=1)
        for departure in directions @ anomalies.T / np.sqrt(anomalies.shape[1] - 1)
    ]
    if not np.isfinite(production).all():
        return anomalies
    axes, sizes, _ = np.linalg.svd(production, full_matrices=False)
    kept = axes[:, sizes < CONSERVING * sizes[0]].T @ directions
    return np.asarray(anomalies @ kept.T @ kept) if len(kept) else anomalies


def reopened(anomalies: Floats, found: Floats) -> Floats:
    """Returns anomalies far wider than those found, in all directions, but within the prior."""
    directions = _directions(anomalies)
    root, size = anomalies @ directions.T, np.linalg.norm(anomalies, axis=1, keepdims=True) + 1e-300
    whitened = np.linalg.lstsq(root / size, found / size, rcond=None)[0]
    variances, axes = np.linalg.eigh(whitened @ whitened.T)
    widths = np.sqrt(np.clip(WIDENING**2 * variances + REOPENING**2, REOPENING**2, 1))
    return np.asarray(root @ (axes * widths) @ axes.T @ directions)


def shuffled(anomalies: Floats, rng: np.random.Generator) -> Floats:
    """Returns other members with the same covariance."""
    directions = _directions(anomalies)
    turn = np.linalg.qr(rng.standard_normal((len(directions),) * 2))[0]
    return np.asarray(anomalies @ directions.T @ turn @ directions)
