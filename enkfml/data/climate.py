"""Harmonic regression for the mean and the cycles of each cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data import seasons


@dataclass(frozen=True, eq=False)
class Climate:
    """The mean and the cycles of each cell.

    `coefficients` has a column for each cell: its mean, then a cosine and a sine for each
    frequency.
    """

    frequencies: Floats
    coefficients: Floats

    def at(self, times: Floats) -> Floats:
        """Returns the `(times, cells)` values of the climate."""
        return seasons.waves(times, self.frequencies) @ self.coefficients

    @classmethod
    def fitted(cls, times: Floats, values: Floats, frequencies: Floats, field: Indices) -> Climate:
        """Fits the climate by least squares to the values that are not NaN.

        Each harmonic is shrunk by the share of it that chance would give, as judged from the
        frequencies on either side.
        """
        present = ~np.isnan(values)
        counts = np.maximum(present.sum(axis=0), 1)
        mean = np.nansum(values, axis=0) / counts
        anomalies = np.where(present, values - mean, 0.0)
        waves = seasons.waves(times, frequencies)
        size = waves.shape[1]
        if size == 1:
            return cls(frequencies, mean[None])
        products = (waves[:, :, None] * waves[:, None]).reshape(len(times), -1)
        # The small ridge keeps a cell that was seen in one season only from swinging in the others.
        normal = (present.T @ products).reshape(-1, size, size) + np.diag(
            [1e-9] + [0.1] * (size - 1)
        )
        coefficients = np.linalg.solve(normal, (anomalies.T @ waves)[:, :, None])[:, :, 0].T
        left = np.where(present, anomalies - waves @ coefficients, 0.0)
        span = np.ptp(times) * len(times) / (len(times) - 1)
        for k, frequency in enumerate(frequencies):
            aside = np.array([-1, 1] if span * frequencies.min() < 5 else [-2, -1, 1, 2]) / span
            probes = 2 * (seasons.waves(times, frequency + aside)[:, 1:].T @ left) / counts
            pair = coefficients[1 + 2 * k : 3 + 2 * k]
            # One factor for a whole field, since factors that varied would roughen the maps.
            power, chance = (np.bincount(field, (part**2).mean(axis=0)) for part in (pair, probes))
            pair *= np.maximum(1 - chance / (power + 1e-300), 0)[field]
        offset = np.where(present, anomalies - waves[:, 1:] @ coefficients[1:], 0.0).sum(axis=0)
        coefficients[0] = mean + offset / counts
        return cls(frequencies, np.asarray(coefficients, float))
