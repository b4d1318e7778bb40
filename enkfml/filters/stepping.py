"""Chooses the integration step of a model that was given none."""

from __future__ import annotations

import numpy as np

from enkfml._native.core import Engine, Ensemble
from enkfml.models.model import Model

PROBES = 8
MOST_STEPS = 1024
#: The error allowed over an interval: as a share of the spread, and of the change in one step.
OF_SPREAD, OF_CHANGE = 0.1, 0.02


def choose_step(engine: Engine, model: Model, ensemble: Ensemble, t0: float, t1: float) -> float:
    """The longest step that divides the interval and agrees with two steps of half its length."""
    n = model.n_state
    start, coarse, fine = (Ensemble(ensemble.rows, min(PROBES, ensemble.members)) for _ in range(3))
    start.values[:] = ensemble.values[:, : start.members]
    varies = ensemble.std[:n] > 0
    unit = np.where(varies, ensemble.std[:n], np.abs(ensemble.mean[:n]) / 100)[:, None]
    unit[unit == 0] = np.inf

    def typical(a: Ensemble, b: Ensemble) -> float:
        with np.errstate(all="ignore"):
            size = np.sqrt(np.mean(((a.values[:n] - b.values[:n]) / unit) ** 2, axis=0))
        return float(np.sort(size)[len(size) // 2])

    steps = 1
    while True:
        step = (t1 - t0) / steps
        if steps >= MOST_STEPS:
            return step
        model.propagator(step=step).advance(engine, start, coarse, t0, t0 + step)
        model.propagator(step=step / 2).advance(engine, start, fine, t0, t0 + step)
        allowed = min(OF_SPREAD / np.sqrt(steps), OF_CHANGE * typical(fine, start) + 1e-9)
        if typical(coarse, fine) <= allowed:
            return step
        steps += 1 + steps // 4
