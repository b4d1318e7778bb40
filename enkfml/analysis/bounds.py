"""The change of variable that keeps bounded quantities inside their bounds."""

from __future__ import annotations

import numpy as np

from enkfml._types import Floats

#: Latent values are clipped here, so that no member rounds onto a bound or overflows.
LARGEST_LOG, LARGEST_PROBIT = 300.0, 7.0


class Bounds:
    """Works on arrays whose last two axes are rows and members. A positive row is held as its
    logarithm, and one between two bounds as its probit."""

    def __init__(self, low: Floats, high: Floats) -> None:
        self.low, self.high = low, high
        self.rows = np.flatnonzero(np.isfinite(low))
        self._positive = np.flatnonzero(np.isfinite(low) & np.isinf(high))
        self._between = np.flatnonzero(np.isfinite(high))
        self._origin = low[self._between, None]
        self._range = high[self._between, None] - self._origin

    def physical(self, latent: Floats) -> Floats:
        from scipy.special import ndtr

        values, logs, probits = latent.copy(), self._positive, self._between
        values[..., logs, :] = np.exp(latent[..., logs, :].clip(-LARGEST_LOG, LARGEST_LOG))
        share = ndtr(latent[..., probits, :].clip(-LARGEST_PROBIT, LARGEST_PROBIT))
        values[..., probits, :] = self._origin + self._range * share
        return values

    def latent(self, values: Floats) -> Floats:
        """A member that the model took out of bounds comes back as the most extreme one inside."""
        from scipy.special import ndtri

        latent = values.copy()
        with np.errstate(all="ignore"):
            latent[self._positive] = np.log(values[self._positive])
            latent[self._between] = ndtri((values[self._between] - self._origin) / self._range)
        rows = self.rows
        for row in rows[~np.isfinite(latent[rows]).all(axis=1)]:
            inside = latent[row, np.isfinite(latent[row])]
            if inside.size:
                finite = np.isfinite(values[row])
                latent[row, finite & (values[row] <= self.low[row])] = inside.min()
                latent[row, finite & (values[row] >= self.high[row])] = inside.max()
        return latent
