"""Model noise whose covariance in space was fitted to a record, and whose size follows the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml._native.core import Ensemble, Noise, Step
from enkfml._types import Floats
from enkfml.analysis.spatial import SpatialCovariance
from enkfml.models.model import Model

#: The cycles that the size remembers, and the most that one cycle's misfits count for.
MEMORY, MOST_SURPRISE = 15, 6.0

MOST_MEMORY = 0.7


@dataclass(frozen=True, eq=False)
class FieldNoise:
    """A recipe for model noise with a known covariance in space.

    The first rows of the state gain `covariance` in each step of length `interval`. Between
    analyses, each step's noise has the correlation `memory` with the last one's, or more if the
    innovations show more.
    """

    covariance: SpatialCovariance
    interval: float
    memory: float = 0.0
    estimated: bool = False

    def build(self, model: Model, given: Floats, **shared: Any) -> Noise:
        return KnownNoise(self, given=given, **shared)


class KnownNoise(Noise):
    """Adds the noise of a `FieldNoise`. `held` is the last draw since an analysis, or None."""

    def __init__(self, recipe: FieldNoise, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.in_legs, self.covariance, self._interval = True, recipe.covariance, recipe.interval
        self._memory = recipe.memory
        self._size = self.own("size", np.ones(1))
        #: The last innovations, and running sums of their products with the next, and of squares.
        self._last = self.own("last", np.zeros(len(self.covariance.std)))
        self._serial = self.own("serial", np.array([0.0, 1.0]))
        # Cells that hardly varied in the record would otherwise decide, once they do.
        variance, field = self.covariance.variance, self.covariance.field
        usual = np.bincount(field, variance) / np.maximum(np.bincount(field), 1)
        self._unit = np.sqrt(variance + usual[field])
        #: The last noise's time, and for its new part the factor on the covariance and the draws.
        self.latest: tuple[float, float, Floats] | None = None

    def is_on(self) -> bool:
        return True

    def _factor(self, interval: float) -> float:
        steps = interval / self._interval
        return float(self._size[0] * (round(steps) if steps > 0.75 else steps))

    def deviations(self, interval: float) -> Floats:
        std = super().deviations(interval)
        std[: len(self.covariance.std)] = np.sqrt(self._factor(interval) * self.covariance.variance)
        return std

    def add(self, step: Step, ensemble: Ensemble, interval: float) -> bool:
        count, factor = len(self.covariance.std), self._factor(interval)
        draws = step.forecast_generator().standard_normal((count, ensemble.members))
        self.covariance.colour(draws)
        draws -= draws.mean(axis=1, keepdims=True)  # so that the members' mean is exact
        memory = np.clip(self._serial[0] / self._serial[1], self._memory, MOST_MEMORY)
        kept = 0.0 if self.held is None else float(memory)
        factor *= 1 - kept**2
        draws *= np.sqrt(factor)
        self.held = draws + kept * self.held if kept else draws
        ensemble.values[:count] += self.held
        ensemble.update_moments(step.engine)
        self.latest = step.end, factor, draws
        return False

    def learn(self, step: Step) -> None:
        latest, self.latest, batch = self.latest, None, step.gaussian
        self.held = None
        if latest is None or step.end == step.start or step.predicted is not None:
            return
        cells = batch.indices % len(self._unit)
        misses = (batch.values - step.forecast[0]) / self._unit[cells]
        expected = np.mean((step.forecast[1] ** 2 + batch.std**2) / self._unit[cells] ** 2)
        surprise = min(np.mean(misses**2) / expected, MOST_SURPRISE)
        self._size[0] = max(1e-6, self._size[0] * (1 + (surprise - 1) / MEMORY))
        misses = np.clip(misses / np.sqrt(expected), -MOST_SURPRISE, MOST_SURPRISE)
        if (twice := self._last[cells] != 0).any():
            now, before = misses[twice], self._last[cells[twice]]
            sums = np.array([np.mean(now * before), np.mean(now**2 + before**2) / 2])
            self._serial += (sums - self._serial) / MEMORY
        self._last[:] = 0
        self._last[cells] = misses
