"""Model noise that is correlated between variables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from enkfml import _checks
from enkfml._native.core import Ensemble, Noise, Step
from enkfml._types import Floats
from enkfml.adaptation.correlated_noise import CorrelatedNoise
from enkfml.adaptation.field_noise import FieldNoise
from enkfml.models.model import Model

METHODS = ("sqrt", "stochastic")


@dataclass(frozen=True)
class Covariance:
    """The covariance that the state gains in a unit of time, over intervals like the usual one."""

    matrix: Floats
    estimated: bool = False

    @classmethod
    def check(cls, given: object, n_state: int) -> Covariance:
        matrix = _checks.finite("model_noise", given).copy()
        if matrix.shape != (n_state, n_state):
            raise ValueError(f"model_noise has shape {matrix.shape}, for {n_state} variables")
        unit = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
        scaled = matrix / unit / unit[:, None]
        if np.abs(scaled - scaled.T).max() > 1e-6 or np.linalg.eigvalsh(scaled)[0] < -1e-6:
            raise ValueError("model_noise as a matrix must be symmetric and positive semi-definite")
        return cls(matrix)

    def build(self, model: Model, given: Floats, **shared: Any) -> Noise:
        return CovariedNoise(self.matrix, given, **shared)


#: A value for `model_noise=`: a frozen dataclass of plain data, listed in io/checkpoint.py. Its
#: `build` makes the part from the model and the keywords of `Noise`. If it is `estimated`, the
#: filter estimates each field's noise, for that part to read.
NoiseRecipe: TypeAlias = Covariance | CorrelatedNoise | FieldNoise


class CovariedNoise(Noise):
    """Adds noise with a given covariance, as independent noise along its principal axes."""

    def __init__(self, matrix: Floats, given: Floats, **shared: Any) -> None:
        unit = np.sqrt(np.diag(matrix))
        unit[unit == 0] = 1
        variances, axes = np.linalg.eigh(matrix / unit / unit[:, None])
        self._to_axes, self._from_axes = axes.T / unit, axes * unit[:, None]
        along = np.sqrt(np.where(variances > 1e-12, variances, 0))
        super().__init__(given=np.append(along, given[len(unit) :]), **shared)
        self.in_legs = True

    def _turn(self, step: Step, ensemble: Ensemble, matrix: Floats, mean: Floats) -> None:
        state = ensemble.values[: len(matrix)]
        state[:] = matrix @ (state - ensemble.mean[: len(matrix), None]) + mean[:, None]
        ensemble.update_moments(step.engine)

    def add(self, step: Step, ensemble: Ensemble, interval: float) -> bool:
        mean = ensemble.mean[: len(self._to_axes)].copy()
        self._turn(step, ensemble, self._to_axes, 0 * mean)
        by_root = super().add(step, ensemble, interval)
        self._turn(step, ensemble, self._from_axes, mean)
        return by_root

    def root(self, interval: float) -> Floats:
        root, n = super().root(interval), len(self._to_axes)
        root[:n] = self._from_axes @ root[:n]
        return root

    def deviations(self, interval: float) -> Floats:
        return np.asarray(np.linalg.norm(self.root(interval), axis=1))
