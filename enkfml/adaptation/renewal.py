"""Adaptive inflation for local parameters.

A local parameter gets so little real information that sampling error would soon take all of its
spread. Multiplying its anomalies does not help: they then gather in the spatial patterns that the
observations see least. So the spread is topped up with fresh noise, to a level that falls slowly
and rises again if the mean keeps moving one way. The mean takes only part of each step, which
averages the sampling error away.
"""

from __future__ import annotations

import math

import numpy as np

from enkfml._native.core import Ensemble, NoiseAdder, Part, Step
from enkfml._types import Indices
from enkfml.analysis.sampling import LEAST_ROOM, Purpose

LONGEST_WAIT = 4
#: The level falls as cycles to the power of minus this, a little slower than an exact filter's.
NARROWING = 0.45
#: The mean's moves are judged over this share of the run, and this ratio to a random walk counts.
MEMORY, DRIFTING = 0.25, 1.2
#: Steps are this share of the analysis's at first, then fall as 1 / cycles down to a floor.
FIRST_STEP, STEP_CYCLES, LEAST_STEP = 0.3, 1000, 0.1
#: Sampling error takes at most about this share of the spread in a cycle, times the members.
MOST_TAKEN = 8.0


class Renewal(Part):
    """held is None, or the rows that vary and their prior spread."""

    def __init__(self, members: int, rows: Indices, global_rows: Indices) -> None:
        self._members, self._rows, self._global_rows = members, rows, global_rows
        self.allocate()

    def allocate(self) -> None:
        rows = self.held[0] if self.held else self._rows[:0]
        self._adder = NoiseAdder(self._members, rows, self._global_rows)
        #: The mean and spread after the last renewal.
        self._last = self.own("last", np.zeros((2, len(rows))))
        #: A fading sum of each mean's steps.
        self._walk = self.own("walk", np.zeros(len(rows)))
        #: What its square would add up to for a random walk; the cycles; the last renewal's.
        self._totals = self.own("totals", np.zeros(3))

    def begin(self, ensemble: Ensemble) -> None:
        rows = self._rows[ensemble.std[self._rows] > 0]
        if rows.size:
            self.held = rows, ensemble.std[rows]
            self.allocate()
            self._last[:] = ensemble.moments[:, rows]

    def renew(self, step: Step) -> None:
        self._totals[1] += 1
        expected, cycles, renewed = self._totals.tolist()
        wait, ensemble, walk = cycles - renewed, step.target, self._walk
        if self.held is None or wait < min(LONGEST_WAIT, cycles // 16):
            return
        rows, prior_std = self.held
        (last_mean, last_std), (mean, std) = self._last, ensemble.moments[:, rows]
        moved, fade = (mean - last_mean) / last_std, wait / (8 + cycles * MEMORY)
        walk[:] = (1 - fade) * walk + moved
        expected = (1 - fade) ** 2 * expected + float(moved @ moved)
        ratio = float(walk @ walk) / expected if expected > 0 else 1.0
        rise = fade * min(math.log(max(ratio / DRIFTING, 1)), 1) / 2
        rise -= NARROWING * wait / (cycles + 8)
        # Accurate observations may take more than sampling error could have.
        room = self._members - 1 - len(self._global_rows)
        room = room if room >= LEAST_ROOM else self._members - 1
        most = np.minimum(std * (1 + MOST_TAKEN * wait / room), prior_std)
        level = np.minimum(last_std * math.exp(rise), most)
        damping = min(max(STEP_CYCLES / cycles, LEAST_STEP), FIRST_STEP)
        self._last[:] = last_mean + damping * (mean - last_mean), level
        self._totals[:] = expected, cycles, cycles

        ensemble.values[rows] += (self._last[0] - mean)[:, None]
        missing = np.zeros(ensemble.rows)
        missing[rows] = np.sqrt(np.maximum(level**2 - std**2, 0))
        rng = step.streams.at(step.cycle, Purpose.RENEWAL)
        self._adder.add(step.engine, ensemble, missing, lambda: rng, 0)
