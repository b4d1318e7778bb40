"""Zolotarev's rational approximation, for the LEnSRF's functions of a sparse matrix.

It serves when the spectrum is too wide for a series. Each function becomes a sum of shifted
inverses, whose number grows only as the logarithm of the width (Hale, Higham and Trefethen 2008).
The reverse Cuthill-McKee order puts the matrix in a band, for LAPACK's Cholesky factor.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml._native.core import poles
from enkfml._types import Floats

#: The most numbers in a band. A factor runs about this many times as fast as a series does.
MOST_NUMBERS, FASTER = 2e8, 3.0


def residuals(
    matrix: Any, columns: Floats, localised: int, upper: float, cost: float
) -> Floats | None:
    """Returns (C + C^1/2)^-1 times the first columns and C^-1 times the rest, for C = I + matrix.

    It returns None if C is not positive definite, or if another route is cheaper.

    Args:
        localised: The number of those first columns.
        upper: A bound on the matrix's eigenvalues.
        cost: Of the other route, in multiplications.
    """
    from scipy.linalg import lapack
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    entries, count, (shifts, weights) = coo_array(matrix), len(columns), poles(upper)
    orders = np.arange(count), np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    place = min(orders, key=lambda place: np.abs(place[entries.row] - place[entries.col]).max())
    below = place[entries.row] - place[entries.col]
    width, lower = int(below.max()) + 1, below >= 0
    work = len(shifts) * count * width * (width / 2 + 2 * columns.shape[1])
    if count * width > MOST_NUMBERS or work > FASTER * cost:
        return None
    ordered, found = columns[np.argsort(place)], np.zeros_like(columns)
    band = np.empty((width, count), order="F")
    for shift, weight in zip(shifts, weights, strict=True):
        band[:] = 0
        band[below[lower], place[entries.col[lower]]] = entries.data[lower]
        band[0] += shift
        band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            return None
        # The first shift is 1, and has no weight. The weights over the shifts add up to 1.
        part = slice(localised) if weight else slice(localised, None)
        found[:, part] += lapack.dpbtrs(band, ordered[:, part], lower=1)[0] * (weight / shift or 1)
    return np.asarray(found[place])
