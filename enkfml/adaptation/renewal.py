"""Adaptive inflation for local parameters.

A local parameter gets so little real information that sampling error would soon take all of its
spread. Multiplying its anomalies does not help: they then gather in the spatial patterns that the
observations see least. So the spread is topped up with fresh noise, to a level that falls slowly
and rises again if the mean keeps moving one way. The mean takes only part of each step, which
averages the sampling error away.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from enkfml._native.core import Ensemble
from enkfml._types import Floats, Indices
from enkfml.adaptation.noise import add_by_sampling

LONGEST_WAIT = 4
#: The level falls as cycles to the power of minus this, a little slower than an exact filter's.
NARROWING = 0.45
#: The mean's moves are judged over this share of the run, and this ratio to a random walk counts.
MEMORY, DRIFTING = 0.25, 1.2
#: Steps are this share of the analysis's at first, then fall as 1 / cycles down to a floor.
FIRST_STEP, STEP_CYCLES, LEAST_STEP = 0.3, 1000, 0.1
#: Sampling error takes at most about this share of the spread in a cycle, times the members.
MOST_TAKEN = 8.0


@dataclass(slots=True)
class Renewal:
    rows: Indices
    prior_std: Floats
    #: The mean and spread after the last renewal.
    last: Floats
    #: A fading sum of each mean's steps, and what its square would add up to for a random walk.
    walk: Floats
    expected: float = 0.0
    cycles: int = 0
    renewed: int = 0

    @classmethod
    def start(cls, ensemble: Ensemble, rows: Indices) -> Renewal | None:
        rows = rows[ensemble.std[rows] > 0]
        if not rows.size:
            return None
        return cls(rows, ensemble.std[rows], ensemble.moments[:, rows], np.zeros(len(rows)))

    def is_due(self) -> bool:
        """Call after each analysis."""
        self.cycles += 1
        return self.cycles - self.renewed >= min(LONGEST_WAIT, self.cycles // 16)

    def renew(self, ensemble: Ensemble, directions: Floats, rng: np.random.Generator) -> None:
        """Leaves the ensemble's moments stale."""
        wait, self.renewed = self.cycles - self.renewed, self.cycles
        (last_mean, last_std), (mean, std) = self.last, ensemble.moments[:, self.rows]
        step, fade = (mean - last_mean) / last_std, wait / (8 + self.cycles * MEMORY)
        self.walk = (1 - fade) * self.walk + step
        self.expected = (1 - fade) ** 2 * self.expected + float(step @ step)
        ratio = float(self.walk @ self.walk) / self.expected if self.expected > 0 else 1.0
        rise = fade * min(math.log(max(ratio / DRIFTING, 1)), 1) / 2
        rise -= NARROWING * wait / (self.cycles + 8)
        # Accurate observations may take more than sampling error could have.
        most = np.minimum(std * (1 + MOST_TAKEN * wait / len(directions)), self.prior_std)
        level = np.minimum(last_std * math.exp(rise), most)
        damping = min(max(STEP_CYCLES / self.cycles, LEAST_STEP), FIRST_STEP)
        self.last = np.array([last_mean + damping * (mean - last_mean), level])
        ensemble.values[self.rows] += (self.last[0] - mean)[:, None]
        add_by_sampling(
            ensemble, self.rows, np.sqrt(np.maximum(level**2 - std**2, 0)), directions, rng
        )
