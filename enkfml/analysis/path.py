"""Values that depend on the state along a forecast: those of earlier times, means and sums."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from enkfml._native.core import count_steps
from enkfml._types import Floats, Mask
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.error_kinds import MEAN

FEWEST_NODES, MOST_NODES = 8, 512


@dataclass(frozen=True)
class Pace:
    """How finely to sample a window: the model's step, and whether it only takes whole ones."""

    step: float
    discrete: bool

    def quadrature(self, start: float, end: float) -> tuple[Floats, Floats]:
        """Returns the times and weights that give the mean over an interval.

        It is Simpson's rule on each of the model's steps, since an input may jump between two.
        """
        if self.discrete and not self.step:
            raise ValueError("window needs to know when the model's values change; give it a step")
        if self.discrete:
            count = max(1, count_steps(start, end, self.step))
            return np.linspace(start, end, count + 1)[1:], np.full(count, 1 / count)
        halves = math.ceil((end - start) / self.step) if self.step else 0
        count = min(max(2 * halves, FEWEST_NODES), MOST_NODES)
        simpson = np.append(np.resize([2.0, 4.0], count), 1)
        simpson[0] = 1
        return np.linspace(start, end, count + 1), simpson / (3 * count)


def is_within_reach(batch: CheckedBatch, start: float) -> Mask:
    """Returns which values a forecast from `start` can predict.

    It cannot predict the means and sums that end at the start, since what they cover is unknown.
    """
    if batch.kinds is None:
        return np.ones(len(batch.values), bool)
    ends = batch.time if batch.times is None else batch.times
    return np.asarray((batch.kinds.window == 0) | (ends > start))


def within_reach(batch: CheckedBatch, start: float) -> CheckedBatch:
    known = is_within_reach(batch, start)
    return batch if known.all() else batch.only(known)


def plan(batch: CheckedBatch, start: float, pace: Pace) -> list[tuple[float, Floats]]:
    """Returns the times to sample the state at, in order, each with its weight in every value.

    A window reaches back to the time before its own.
    """
    count = len(batch.values)
    times = np.full(count, batch.time) if batch.times is None else batch.times
    window = np.zeros(count, np.int32) if batch.kinds is None else batch.kinds.window
    weights: dict[float, Floats] = defaultdict(lambda: np.zeros(count))
    for end in np.union1d(times, [batch.time]).tolist():
        weights[end] += (times == end) & (window == 0)
        if (spanning := (times == end) & (window != 0)).any():
            size = spanning * np.where(window == MEAN, 1, end - start)
            for time, weight in zip(*pace.quadrature(start, end), strict=True):
                weights[float(time)] += weight * size
        start = end
    return sorted(weights.items(), key=lambda node: node[0])


def sample(
    start: float,
    nodes: list[tuple[float, Floats]],
    move: Callable[[float, float], Floats],
    total: Floats | float = 0.0,
) -> Floats:
    """Returns the `(members, values)` weighted sums of the predictions at the nodes.

    Args:
        move: Takes the ensemble between two times, and returns what it would observe then.
        total: If it is an array, it is added to at each node.
    """
    for time, weight in nodes:
        seen = move(start, time)
        with np.errstate(all="ignore"):  # whoever moved the members deals with overflow
            total += weight * seen
        start = time
    return np.asarray(total)


def noise_shares(start: float, nodes: list[tuple[float, Floats]]) -> Floats:
    """Returns a `(1 + values, patterns)` root of the covariance that a random walk causes.

    The walk has unit variance at the last node. The first row is for its own end, and the others
    are for the values.
    """
    times = np.array([start, *(time for time, _ in nodes)])
    later = np.cumsum([weight for _, weight in nodes[::-1]], axis=0)[::-1]
    steps = np.vstack([np.ones(len(nodes)), later.T]) * np.sqrt(np.diff(times) / np.ptp(times))
    size = np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300
    axes, widths, _ = np.linalg.svd(steps / size, full_matrices=False)
    return np.asarray(size * (axes * widths)[:, widths > 1e-6])
