"""A linear step of a field's anomalies: a sparse matrix, and a correction through a few modes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enkfml._types import Floats

#: The layers of a state: the anomalies, those one step before, and their running mean.
NOW, BEFORE, LEVEL = range(3)
#: How many steps the running mean remembers.
MEMORY = 12
#: The steps that a free run takes to show its growth, and the most rounds of damping it.
SETTLING, MOST_DAMPINGS = 30, 40
#: Growth of no more than this in a step may be a trend, and is let be.
TREND = 0.005


def layered(anomalies: Floats) -> Floats:
    """Returns the `(3, cells, times)` states of a `(times, cells)` record with no gaps."""
    layers = np.zeros((3, *anomalies.shape))
    layers[NOW], layers[BEFORE, 0], layers[BEFORE, 1:] = anomalies, anomalies[0], anomalies[:-1]
    level = layers[LEVEL]
    for k in range(1, len(anomalies)):
        level[k] = level[k - 1] + (anomalies[k - 1] - level[k - 1]) / MEMORY
    return np.ascontiguousarray(layers.transpose(0, 2, 1))


@dataclass(frozen=True, eq=False)
class Recurrence:
    """next = matrix @ z + patterns @ (weights @ z), where z stacks the layers and the forcings.

    Attributes:
        layers: Which of NOW, BEFORE and LEVEL the state has, in that order.
    """

    layers: tuple[int, ...]
    matrix: Any
    patterns: Floats
    weights: Floats

    def next(self, state: Floats, forcing: Floats | None = None) -> Floats:
        """Returns the next `(cells, columns)` anomalies of a `(layers, cells, columns)` state.

        The forcing has the same axes as the state.
        """
        if forcing is not None:
            state = np.concatenate(
                [state, np.broadcast_to(forcing, (len(forcing), *state.shape[1:]))]
            )
        stacked = state.reshape(-1, state.shape[-1])
        result = self.matrix @ stacked
        if len(self.weights):
            result += self.patterns @ (self.weights @ stacked)
        return np.asarray(result)

    def step(self, state: Floats, forcing: Floats | None = None) -> Floats:
        """Returns the whole state one step later."""
        later = np.empty_like(state)
        later[0] = self.next(state, forcing)
        if BEFORE in self.layers:
            later[1] = state[0]
        if LEVEL in self.layers:
            later[-1] = state[-1] + (state[0] - state[-1]) / MEMORY
        return later

    def unforced(self, state: Floats) -> Floats:
        count = len(self.patterns)
        quiet = np.zeros((self.matrix.shape[1] // count - len(self.layers), count, 1))
        return self.step(state, quiet if len(quiet) else None)

    def damped(self, keep: Floats) -> Recurrence:
        """Returns the recurrence with each cell's next value multiplied by its factor in `keep`."""
        if (keep == 1).all():
            return self
        matrix = self.matrix.copy()
        matrix.data *= np.repeat(keep, np.diff(matrix.indptr))
        return replace(self, matrix=matrix, patterns=self.patterns * keep[:, None])

    def damping(self) -> Floats:
        """Returns the factor for each cell that stops a free run from growing.

        It is 1 wherever the run does not grow. Growth is mostly at a few cells of a coast, or of an
        edge where the flow comes in.
        """
        keep = np.ones(len(self.patterns))
        state = np.random.default_rng(0).standard_normal((len(self.layers), len(keep), 2))
        for attempt in range(MOST_DAMPINGS):
            step, logs, power = self.damped(keep), [], np.zeros(len(keep))
            for k in range(2 * SETTLING):
                state = step.unforced(state)
                if not (size := np.linalg.norm(state)):
                    return keep
                state /= size
                if k >= SETTLING:
                    logs.append(np.log(size))
                    power += (state[0] ** 2).sum(axis=1)
            growth = float(np.mean(logs))
            if growth > TREND:
                keep *= np.exp(-growth * (1 + attempt / 4) * np.sqrt(power / power.max()))
            elif growth < -0.05 or (attempt and np.mean(logs[SETTLING // 2 :]) < TREND):
                break
        return keep
