"""The past ensembles that a smoother still updates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from enkfml._native.core import Ensemble
from enkfml._types import Floats
from enkfml.analysis.bounds import Bounds


@dataclass(frozen=True)
class Window:
    """Oldest first. Never changed in place, so a cycle that fails loses nothing."""

    times: Floats
    #: `(times, rows, members)`
    values: Floats
    #: `(times, rows)`: variance that model noise has cut off from the present. No later
    #: observation can reduce it, so it needs no members to carry it.
    settled: Floats
    #: How many of the latest ensembles lead to the present with no noise in between.
    unbroken: int = 0

    @classmethod
    def empty(cls, ensemble: Ensemble) -> Window:
        return cls(np.empty(0), np.empty((0, *ensemble.values.shape)), np.empty((0, ensemble.rows)))

    def pushed(self, time: float, ensemble: Ensemble, lag: int) -> Window:
        return Window(
            np.append(self.times, time)[-lag:],
            np.concatenate([self.values, ensemble.values[None]])[-lag:],
            np.vstack([self.settled, np.zeros(ensemble.rows)])[-lag:],
            min(self.unbroken + 1, lag),
        )

    def anomalies(self) -> tuple[Floats, Floats]:
        mean = self.values.mean(axis=2, keepdims=True)
        return mean, self.values - mean

    def moments(self, count: int, bounds: Bounds | None) -> Floats:
        """`(count, 2, rows)`: the mean and standard deviation at the oldest times."""
        values, settled = self.values[:count], self.settled[:count]
        mean, variance = values.mean(axis=2), values.var(axis=2, ddof=1)
        moments = np.stack([mean, np.sqrt(variance + settled)], axis=1)
        if bounds is not None:
            # Quadrature over each latent variable's normal distribution.
            nodes, weights = np.polynomial.hermite_e.hermegauss(15)
            weights = weights / weights.sum()
            points = bounds.physical(mean[..., None] + moments[:, 1, :, None] * nodes)
            moments[:, 0] = points @ weights
            moments[:, 1] = np.sqrt((points - moments[:, 0, :, None]) ** 2 @ weights)
        return moments

    def transformed(self, matrix: Floats) -> Window:
        mean, anomalies = self.anomalies()
        return replace(self, values=mean + anomalies @ matrix)

    def with_anomalies(self, mean: Floats, anomalies: Floats, variance: Floats) -> Window:
        """New anomalies that carry only part of the variance; the rest is settled."""
        lost = variance - (anomalies**2).sum(axis=2) / (anomalies.shape[2] - 1)
        return Window(self.times, mean + anomalies, self.settled + np.maximum(lost, 0))

    def across_noise(self, before: Ensemble, after: Ensemble) -> Window:
        """Keeps the covariance with the present, which a square-root noise step would change."""
        unit = np.where(after.std > 0, after.std, 1)[:, None]
        old, new = ((e.values - e.mean[:, None]) / unit for e in (before, after))
        link = np.linalg.lstsq(new, old, rcond=1e-9)[0]
        mean, anomalies = self.anomalies()
        return self.with_anomalies(mean, anomalies @ link.T, self.values.var(axis=2, ddof=1))

    def cut_off(self) -> Window:
        """For a present that no longer follows from the past: nothing more can be learned of it."""
        mean, anomalies = self.anomalies()
        return self.with_anomalies(mean, 0 * anomalies, self.values.var(axis=2, ddof=1))
