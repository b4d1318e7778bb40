"""Additive model noise."""

from __future__ import annotations

import numpy as np

from enkfml._native.core import Engine, Ensemble
from enkfml._types import Floats, Indices
from enkfml.analysis.sampling import centred_basis, normals_along

METHODS = ("sqrt", "stochastic")

#: With fewer free directions than this, noise is not confined to them.
LEAST_ROOM = 4
#: Noise is drawn in blocks, or a large state would need three more copies of its ensemble.
ROWS_AT_ONCE = 2048


def free_directions(engine: Engine, ensemble: Ensemble, kept: Indices, needed: int) -> Floats:
    """Orthonormal directions that leave the kept rows' correlations alone, if there is room."""
    directions = ensemble.free_directions(engine, kept)
    roomy = len(directions) >= min(needed, LEAST_ROOM)
    return directions if roomy else centred_basis(ensemble.members)


def add_by_square_root(ensemble: Ensemble, rows: Indices, std: Floats, directions: Floats) -> None:
    """SQRT-CORE (Raanes, Carrassi and Bertino 2015): adds the noise's covariance to the
    ensemble's with no random numbers, as far as the ensemble spans it."""
    root = np.sqrt(ensemble.members - 1)
    anomalies = (ensemble.values[rows] - ensemble.mean[rows, None]) @ directions.T / root
    # In units of the noise, the projection does not depend on the units of the variables.
    noisy = std > 1e-8 * ensemble.std[rows]
    unit = np.where(noisy, std, ensemble.std[rows])
    unit[unit == 0] = 1
    left, singular, right = np.linalg.svd(anomalies / unit[:, None], full_matrices=False)
    if noisy.all():
        change = left / (np.hypot(singular, 1) + singular)
    else:
        stacked = np.vstack([np.diag(singular), left[noisy]])
        _, widths, axes = np.linalg.svd(stacked, full_matrices=False)
        change = left @ ((axes.T * widths) @ axes - np.diag(singular))
    ensemble.values[rows] += (root * unit[:, None] * change) @ (right @ directions)


def add_by_sampling(
    ensemble: Ensemble, rows: Indices, std: Floats, directions: Floats, rng: np.random.Generator
) -> None:
    """Random noise with zero mean over the members."""
    size = std * np.sqrt((ensemble.members - 1) / len(directions))
    for first in range(0, len(rows), ROWS_AT_ONCE):
        part = slice(first, first + ROWS_AT_ONCE)
        draws = normals_along(rng, len(rows[part]), directions)
        draws *= size[part, None]
        ensemble.values[rows[part]] += draws @ directions
