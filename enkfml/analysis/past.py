"""The past ensembles that a smoother still updates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from enkfml._native.core import Bounds, Engine, Ensemble
from enkfml._types import Floats


@dataclass(frozen=True)
class Past:
    """A smoother's past ensembles, oldest first.

    A cycle starts by calling `pushed`, which makes a copy for the cycle to change in place.
    """

    lag: int
    times: Floats
    #: The ensembles, one under another.
    stacked: Ensemble
    #: `(times, rows)`: variance that model noise has cut off from the present. No later
    #: observation can reduce it, so it needs no members to carry it.
    settled: Floats
    #: How many of the latest ensembles lead to the present with no noise in between.
    unbroken: int = 0

    @classmethod
    def empty(cls, lag: int, ensemble: Ensemble) -> Past:
        return cls(lag, np.empty(0), Ensemble(0, ensemble.members), np.empty((0, ensemble.rows)))

    @property
    def values(self) -> Floats:
        """A `(times, rows, members)` view. Whoever writes to it must update the moments."""
        return self.stacked.values.reshape(*self.settled.shape, self.stacked.members)

    @property
    def mean(self) -> Floats:
        return self.stacked.mean.reshape(*self.settled.shape, 1)

    @property
    def variance(self) -> Floats:
        return self.stacked.std.reshape(self.settled.shape) ** 2

    def pushed(self, time: float, ensemble: Ensemble) -> Past:
        dropped = int(len(self.times) == self.lag)
        times = np.empty(len(self.times) + 1 - dropped)
        settled = np.zeros((len(times), ensemble.rows))
        times[:-1], times[-1], settled[:-1] = self.times[dropped:], time, self.settled[dropped:]
        stacked = self.stacked.joined(dropped * ensemble.rows, ensemble)
        return Past(self.lag, times, stacked, settled, min(self.unbroken + 1, self.lag))

    def moments(self, count: int, bounds: Bounds | None) -> Floats:
        """Returns the `(count, 2, rows)` mean and standard deviation at the oldest times."""
        settled = self.settled[:count]
        moments = self.stacked.moments[:, : settled.size].reshape(2, *settled.shape)
        moments = moments.swapaxes(0, 1).copy()
        moments[:, 1] = np.sqrt(moments[:, 1] ** 2 + settled)
        if bounds is not None:
            # Quadrature over each latent variable's normal distribution.
            nodes, weights = np.polynomial.hermite_e.hermegauss(15)
            weights = weights / weights.sum()
            for mean, std in moments:
                points = bounds.physical(mean[:, None] + std[:, None] * nodes)
                mean[:] = points @ weights
                std[:] = np.sqrt((points - mean[:, None]) ** 2 @ weights)
        return moments

    def transformed(self, engine: Engine, matrix: Ensemble) -> Past:
        self.stacked.multiply(engine, matrix)
        return self

    def narrowed(self, engine: Engine, matrix: Ensemble, variance: Floats) -> Past:
        """Multiplies the anomalies by a matrix, and adds the lost variance to `settled`."""
        self.stacked.multiply(engine, matrix)
        lost = np.maximum(variance - self.variance, 0)
        return Past(self.lag, self.times, self.stacked, self.settled + lost)

    def across_noise(self, engine: Engine, before: Ensemble | None, after: Ensemble) -> Past:
        """Restores the covariance with the present, which a square-root noise step changes.

        `before` is None for random noise, which leaves that covariance alone.
        """
        if before is None:
            return replace(self, unbroken=0)
        from scipy.linalg import lstsq

        unit = np.where(after.std > 0, after.std, 1)[:, None]
        old, new = ((e.values - e.mean[:, None]) / unit for e in (before, after))
        link = lstsq(new, old, 1e-9, check_finite=False, lapack_driver="gelsy")[0]
        return self.narrowed(engine, Ensemble.of(link.T), self.variance)

    def cut_off(self, engine: Engine) -> Past:
        """Returns a copy with all its variance settled, so that no later observation changes it.

        This is for a present that no longer follows from the past.
        """
        own, members = replace(self, stacked=self.stacked.copy()), self.stacked.members
        return own.narrowed(engine, Ensemble(members, members), self.variance)
