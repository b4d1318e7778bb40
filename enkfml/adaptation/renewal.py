"""Adaptive inflation for local parameters.

A local parameter gets so little real information that sampling error would soon take all of its
spread. Multiplying its anomalies does not help: they then gather in the spatial patterns that the
observations see least. So the spread is topped up with fresh noise, to a level that is set by how
the mean moves, and the mean takes only part of each step, which averages sampling error away.

The steps of an optimal estimate are uncorrelated (Kailath 1968). So the gain, which is that part
times the variance, falls while steps undo each other and rises while they keep one way (Kesten
1958). The level follows the mean's distance from its own running mean, which measures its error.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from enkfml._native.core import Ensemble, NoiseAdder, Part, Step
from enkfml._types import Indices
from enkfml.analysis.sampling import LEAST_ROOM, Purpose

LONGEST_WAIT = 4
#: The mean's moves are judged over this share of the run.
MEMORY = 0.25
#: In that time, the logarithms of the gain and of the variance change by so much of their misfit.
GAIN_RATE, LEVEL_RATE = 1.0, 2.0
#: Past this ratio to a random walk, the mean's moves no longer bound its error.
FREE_WALK = 0.8
#: The part of its step that the mean takes at first, and at least.
FIRST_STEP, LEAST_STEP = 0.2, 0.05
#: Sampling error takes at most about this share of the spread in a cycle, times the members.
MOST_TAKEN = 8.0


class Renewal(Part):
    """Renews the local parameters' spread, and damps the steps of their mean.

    `held` is None, or the rows that vary and their prior spread.
    """

    def __init__(self, members: int, rows: Indices, global_rows: Indices) -> None:
        self._members, self._rows, self._global_rows = members, rows, global_rows
        self.allocate()

    def allocate(self) -> None:
        rows = self.held[0] if self.held else self._rows[:0]
        self._adder = NoiseAdder(self._members, rows, self._global_rows)
        #: The mean and spread after the last renewal.
        self._last = self.own("last", np.zeros((2, len(rows))))
        #: A fading sum of each mean's steps, in units of its spread.
        self._walk = self.own("walk", np.zeros(len(rows)))
        #: What its square would add up to for a random walk; the cycles; the last renewal's.
        self._totals = self.own("totals", np.zeros(3))
        self._damping = self.own("damping", np.array([FIRST_STEP]))

    def restore(self, state: dict[str, Any]) -> None:
        if "damping" not in state:  # formats 1 and 2 imply it by a schedule, outside the walk
            damping = min(max(1000 / (state["totals"][1] + 1), 0.1), 0.3)
            state = state | {"damping": np.array([damping]), "walk": damping * state["walk"]}
            state["totals"] = state["totals"] * [damping**2, 1, 1]
        super().restore(state)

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
        damping, fade = float(self._damping[0]), wait / (8 + cycles * MEMORY)
        moved = damping * (mean - last_mean) / last_std
        walk[:] = (1 - fade) * walk + moved
        expected = (1 - fade) ** 2 * expected + float(moved @ moved)
        ratio = float(walk @ walk) / expected if expected > 0 else 1.0
        # This is the variance of a first-order autoregression with these moves.
        error = float(np.mean(walk**2)) / (1 - min(ratio, FREE_WALK))
        gain = fade * GAIN_RATE * (min(ratio, 3) - 1)
        rise = max(fade * LEVEL_RATE * (min(error, 2) - 1), gain + math.log(damping))
        # Accurate observations may take more than sampling error could have.
        room = self._members - 1 - len(self._global_rows)
        room = room if room >= LEAST_ROOM else self._members - 1
        most = np.minimum(std * (1 + MOST_TAKEN * wait / room), prior_std)
        level = np.minimum(last_std * math.exp(rise / 2), most)
        self._last[:] = last_mean + moved * last_std, level
        self._damping[0] = max(damping * math.exp(gain - rise), LEAST_STEP)
        self._totals[:] = expected * math.exp(-rise), cycles, cycles
        walk *= math.exp(-rise / 2)

        ensemble.values[rows] += (self._last[0] - mean)[:, None]
        missing = np.zeros(ensemble.rows)
        missing[rows] = np.sqrt(np.maximum(level**2 - std**2, 0))
        rng = step.streams.at(step.cycle, Purpose.RENEWAL)
        self._adder.add(step.engine, ensemble, missing, lambda: rng, 0)
