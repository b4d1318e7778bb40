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
SETTLING, MOST_DAMPINGS = 40, 60


def layered(anomalies: Floats) -> Floats:
    """`(3, cells, times)`: the state at each time of a `(times, cells)` record with no gaps."""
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
        """`(cells, columns)` from a `(layers, cells, columns)` state, and a forcing like it."""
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
        """The whole state one step later."""
        later = np.empty_like(state)
        later[0] = self.next(state, forcing)
        if BEFORE in self.layers:
            later[1] = state[0]
        if LEVEL in self.layers:
            later[-1] = state[-1] + (state[0] - state[-1]) / MEMORY
        return later

    def stabilised(self) -> Recurrence:
        """The same step, damped where a free run would grow.

        That is mostly at a few cells of a coast, or of an edge where the flow comes in.
        """
        count, result = len(self.patterns), self
        state = np.random.default_rng(0).standard_normal((len(self.layers), count, 4))
        quiet = np.zeros((self.matrix.shape[1] // count - len(self.layers), count, 1))
        for attempt in range(MOST_DAMPINGS):
            logs, power = [], np.zeros(count)
            for k in range(2 * SETTLING):
                state = result.step(state, quiet if len(quiet) else None)
                if not (size := np.linalg.norm(state)):
                    return result
                state /= size
                if k >= SETTLING:
                    logs.append(np.log(size))
                    power += (state[0] ** 2).sum(axis=1)
            growth = float(np.mean(logs))
            if growth < 0 and attempt:
                break
            if growth > 0:
                where = (power / power.max()) ** (0.5 / (1 + attempt / 4))
                keep = np.exp(-(growth + 0.005) * where)[:, None]
                matrix = result.matrix.multiply(keep).tocsr()
                result = replace(result, matrix=matrix, patterns=result.patterns * keep)
        return result
