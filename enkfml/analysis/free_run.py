"""The run of the model alone that best explains a short record, by Gauss-Newton."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from enkfml._native.core import Engine, Ensemble, Step
from enkfml._types import Floats, Indices
from enkfml.analysis import path
from enkfml.data import likelihood
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.error_kinds import COUNTS, LOGNORMAL, NORMAL, Kinds
from enkfml.errors import DivergenceError

FD_STEP = 1e-6
MOST_ITERATIONS, MOST_HALVINGS = 15, 6
#: It stops at a step of this many posterior standard deviations.
TOLERANCE = 0.1
#: Residuals this many standard deviations too large, or too alike in time, are not noise.
IMPLAUSIBLE = 3.0
#: Errors of integration add up along a run, so they are held to this share of a filter's.
ACCURACY = 0.1


class Dynamics(Protocol):
    @property
    def n_state(self) -> int: ...
    def integrate(
        self,
        engine: Engine,
        source: Ensemble,
        target: Ensemble,
        t0: float,
        t1: float,
        spread: Ensemble,
    ) -> bool: ...
    def physical(self, engine: Engine, ensemble: Ensemble) -> Ensemble: ...
    def pace(self) -> path.Pace: ...


@dataclass(frozen=True)
class Run:
    w: Floats
    #: `(batches, rows, 1 + len(w))` and `(values, 1 + len(w))`: the run, and then perturbed ones.
    states: Floats
    predicted: Floats


@dataclass(frozen=True)
class Solution:
    w: Floats
    #: A square root of the posterior covariance of w.
    root: Floats
    #: The ensemble's rows at each batch, and their derivative by w.
    path: Floats
    slopes: Floats
    cost: float
    is_plausible: bool
    #: The estimated error of each group of normal values.
    errors: dict[int, float]


def _slopes(runs: Floats) -> Floats:
    return (runs[..., 1:] - runs[..., :1]) / FD_STEP


class FreeRun:
    """The least-squares problem, in the coordinates w of the first state and the parameters.

    Args:
        prior: The first rows are mean + root w, and each w has a normal prior of the width.
        guesses: For each batch, the groups of values that share an error, and a guess at its size.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        step: Step,
        batches: list[CheckedBatch],
        start: float,
        prior: tuple[Floats, Floats, Floats],
        guesses: list[tuple[Indices, Floats]],
    ) -> None:
        self._dynamics, self._engine, self._start = dynamics, step.engine, start
        self._mean, self._root, self._width = prior
        self._spread = dynamics.physical(step.engine, step.target).copy()
        self._spread.std[:] *= ACCURACY
        #: How many intervals the model has been run over.
        self.work = 0
        self._batches, self._plans, columns = [], [], []
        for batch, (groups, guess) in zip(batches, guesses, strict=True):
            usable = path.within_reach(batch, start)
            std = guess if batch.std is None else batch.std
            table = [batch.values, std, groups, batch.columns, [batch.std is None] * len(std)]
            columns.append(np.array(table)[:, path.is_within_reach(batch, start)])
            self._batches.append(usable)
            self._plans.append(usable.has_path and path.plan(usable, start, dynamics.pace()))
            start = batch.time
        self._values, self._scale, self._groups, self._columns, unknown = np.hstack(columns)
        self._kinds = Kinds.joined([b.kinds or Kinds.plain(len(b.values)) for b in self._batches])
        errors = self._kinds.errors
        self._scale[errors == COUNTS] = 0
        self._scale[(errors == LOGNORMAL) & (unknown > 0)] = 0.2
        unknown = (unknown > 0) | (errors == COUNTS)
        shared = self._groups * 8 + errors
        self._unknown = [unknown & (shared == key) for key in np.unique(shared[unknown])]

    def _run(self, w: Floats) -> Run | None:
        """Returns the run from w with its perturbed copies, or None if it overflows."""
        dynamics, engine, time = self._dynamics, self._engine, self._start
        self.work += len(self._batches)
        lanes = Ensemble(self._spread.rows, len(w) + 1)
        perturbed = w[:, None] + FD_STEP * np.eye(len(w), len(w) + 1, 1)
        lanes.values[: len(self._mean)] = self._mean[:, None] + self._root @ perturbed

        def move(batch: CheckedBatch, t0: float, t1: float) -> Floats:
            if not dynamics.integrate(engine, lanes, lanes, t0, t1, self._spread):
                raise DivergenceError
            return batch.predict(dynamics.physical(engine, lanes).values[: dynamics.n_state].T)

        states, predicted = np.empty((len(self._batches), *lanes.values.shape)), []
        try:
            for k, (batch, nodes) in enumerate(zip(self._batches, self._plans, strict=True)):
                go = partial(move, batch)
                predicted.append(path.sample(time, nodes, go) if nodes else go(time, batch.time))
                states[k], time = lanes.values, batch.time
        except DivergenceError:
            return None
        seen = np.hstack(predicted).T
        return Run(w, states, seen) if np.abs(seen).max(initial=0) < 1e100 else None

    def _cost(self, run: Run | None, scale: Floats) -> float:
        if run is None:
            return math.inf
        fit = likelihood.log_likelihood(self._kinds, self._values, run.predicted[:, 0], scale)
        return float(np.sum((run.w / self._width) ** 2) - 2 * fit.sum())

    def _estimated_scale(self, run: Run, scale: Floats) -> Floats:
        """Returns the likeliest sizes of the errors, allowing for what the fit has used up."""
        scale, spare = scale.copy(), 1 - len(run.w) / max(len(scale), 1)
        for chosen in self._unknown:
            if spare * chosen.sum() < 3:
                continue
            kinds = self._kinds.columns(chosen)
            data = kinds, self._values[chosen], run.predicted[chosen, 0]
            best = float(scale[chosen][0]) or 0.1
            poisson = -math.inf
            if kinds.errors[0] == COUNTS:
                poisson = likelihood.log_likelihood(*data, np.zeros(1)).sum()
            for reach in (3.0, 0.5, 0.1):
                ladder = best * np.exp(np.linspace(-reach, reach, 7))
                scores = likelihood.log_likelihood(*data, ladder[:, None]).sum(axis=1)
                best = ladder[scores.argmax()]
                if scores.max() < poisson + likelihood.OVERDISPERSED / 4:  # no finer rung will do
                    break
            plain = scores.max() < poisson + likelihood.OVERDISPERSED
            scale[chosen] = 0 if plain else best / math.sqrt(spare)
        return scale

    def _residuals(self, run: Run, scale: Floats) -> tuple[Floats, Floats]:
        """Returns the residuals and the predictions' derivative, in units of the errors."""
        values, std = likelihood.working(self._kinds, self._values, run.predicted[:, 0], scale)
        return (values - run.predicted[:, 0]) / std, _slopes(run.predicted) / std[:, None]

    def _is_plausible(self, run: Run, scale: Floats) -> bool:
        residuals = self._residuals(run, scale)[0]
        count, order = len(residuals), np.argsort(self._columns, kind="stable")
        misfit = residuals @ residuals + np.sum((run.w / self._width) ** 2)
        alike = (residuals[order][1:] * residuals[order][:-1])[np.diff(self._columns[order]) == 0]
        return bool(
            misfit <= count + IMPLAUSIBLE * math.sqrt(2 * count)
            and alike.sum() <= IMPLAUSIBLE * math.sqrt(len(alike)) * np.mean(residuals**2)
        )

    def _minimise(self, w: Floats) -> Solution | None:
        run, scale = self._run(w), self._scale
        if run is None:
            return None
        for iteration in range(MOST_ITERATIONS + 1):
            scale = self._estimated_scale(run, scale)
            residuals, slopes = self._residuals(run, scale)
            stacked = np.vstack([slopes, np.diag(1 / self._width)])
            if not np.isfinite(stacked).all():
                return None
            left, sizes, axes = np.linalg.svd(stacked, False)
            pull = left.T @ np.append(residuals, -run.w / self._width)
            root, cost = axes.T / sizes, self._cost(run, scale)
            if np.linalg.norm(pull) < TOLERANCE or iteration == MOST_ITERATIONS:
                break
            step = root @ pull
            # No step goes further than the prior reaches, where the model may be slow or wild.
            step /= max(1, np.abs(step / self._width).max() / 2)
            trials = (self._run(run.w + step / 2**k) for k in range(MOST_HALVINGS))
            better = next((trial for trial in trials if self._cost(trial, scale) < cost), None)
            if better is None:
                break
            run = better
        normal = [chosen for chosen in self._unknown if self._kinds.errors[chosen][0] == NORMAL]
        errors = {int(self._groups[chosen][0]): float(scale[chosen][0]) for chosen in normal}
        plausible = self._is_plausible(run, scale)
        return Solution(
            run.w, root, run.states[..., 0], _slopes(run.states), cost, plausible, errors
        )

    def solve(self, starts: list[Floats]) -> Solution | None:
        """Returns the first plausible fit from these starts, or the best; None if all overflow."""
        best = None
        for start in starts if len(self._values) else ():
            with np.errstate(all="ignore"):
                found = self._minimise(start)
            if found is not None and found.is_plausible:
                return found
            if found is not None and (best is None or found.cost < best.cost):
                best = found
        return best
