"""Strong-constraint 4D-Var on a filter's batches: the run of the model that best explains them."""

from __future__ import annotations

import math
from contextlib import suppress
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
from enkfml.statespace.error_size import likeliest
from enkfml.statespace.optimiser import Subproblem, TrustRegion
from enkfml.statespace.quadratic import overflows

FD_STEP = 1e-6
#: It stops after so many steps, or at the gain of a step of 0.1 posterior standard deviations.
MOST_STEPS, TOLERANCE = 15, 0.1**2 / 2
#: No step goes further than so many of the prior's widths, where the model may be slow or wild.
REACH = 3.0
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
class Trajectories:
    """Holds the model's run from w, and then those from a small change of each coordinate."""

    w: Floats
    #: `(batches, rows, 1 + len(w))` and `(values, 1 + len(w))`.
    states: Floats
    predicted: Floats


def slopes(runs: Floats) -> Floats:
    """Returns the derivatives by w, from a last axis like that of `Trajectories`."""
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
        self._mean, self._root, self.width = prior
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
        self._values, self.first_scale, self._groups, self._columns, unknown = np.hstack(columns)
        self._kinds = Kinds.joined([b.kinds or Kinds.plain(len(b.values)) for b in self._batches])
        errors = self._kinds.errors
        self.first_scale[errors == COUNTS] = 0
        self.first_scale[(errors == LOGNORMAL) & (unknown > 0)] = 0.2
        unknown = (unknown > 0) | (errors == COUNTS)
        shared = self._groups * 8 + errors
        self._unknown = [unknown & (shared == key) for key in np.unique(shared[unknown])]

    def run(self, w: Floats) -> Trajectories:
        """Returns the run from w with its perturbed copies, or raises `DivergenceError`."""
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
        for k, (batch, nodes) in enumerate(zip(self._batches, self._plans, strict=True)):
            go = partial(move, batch)
            predicted.append(path.sample(time, nodes, go) if nodes else go(time, batch.time))
            states[k], time = lanes.values, batch.time
        if not np.abs(seen := np.hstack(predicted).T).max(initial=0) < 1e100:
            raise DivergenceError
        return Trajectories(w, states, seen)

    def cost(self, run: Trajectories, scale: Floats) -> float:
        """Returns minus the logarithm of the posterior density, with errors of these sizes."""
        fit = likelihood.log_likelihood(self._kinds, self._values, run.predicted[:, 0], scale)
        return float(np.sum((run.w / self.width) ** 2) / 2 - fit.sum())

    def estimated_scale(self, run: Trajectories, scale: Floats) -> Floats:
        """Returns the likeliest sizes of the errors, allowing for what the fit has used up."""
        scale, spare = scale.copy(), 1 - len(run.w) / max(len(scale), 1)
        for own in self._unknown:
            if spare * own.sum() >= 3:
                data = self._kinds.columns(own), self._values[own], run.predicted[None, own, 0]
                scale[own] = likeliest(*data, np.ones(1), scale[own][0])[0] / math.sqrt(spare)
        return scale

    def normal_errors(self, scale: Floats) -> dict[int, float]:
        """Returns the size of each group of normal errors that is estimated."""
        normal = [own for own in self._unknown if self._kinds.errors[own][0] == NORMAL]
        return {int(self._groups[own][0]): float(scale[own][0]) for own in normal}

    def residuals(self, run: Trajectories, scale: Floats) -> Floats:
        """Returns a column of residuals and then their Jacobian, in units of the errors."""
        values, std = likelihood.working(self._kinds, self._values, run.predicted[:, 0], scale)
        return np.column_stack([run.predicted[:, 0] - values, slopes(run.predicted)]) / std[:, None]

    def is_plausible(self, run: Trajectories, scale: Floats) -> bool:
        """Returns whether the residuals are as small and as independent as errors would be."""
        residuals = self.residuals(run, scale)[:, 0]
        count, order = len(residuals), np.argsort(self._columns, kind="stable")
        misfit = residuals @ residuals + np.sum((run.w / self.width) ** 2)
        alike = (residuals[order][1:] * residuals[order][:-1])[np.diff(self._columns[order]) == 0]
        return bool(
            misfit <= count + IMPLAUSIBLE * math.sqrt(2 * count)
            and alike.sum() <= IMPLAUSIBLE * math.sqrt(len(alike)) * np.mean(residuals**2)
        )

    def solve(self, starts: list[Floats]) -> FreeRunSearch | None:
        """Returns the first plausible fit from these starts, or the best; None if all overflow."""
        found = []
        for start in starts if len(self._values) else ():
            with np.errstate(all="ignore"), suppress(DivergenceError):
                found.append(FreeRunSearch(self, start))
                if found[-1].is_plausible:
                    return found[-1]
        return min(found, key=lambda search: search.cost, default=None)


class FreeRunSearch(TrustRegion):
    """Fits a `FreeRun` from one start. The errors that are not stated are set anew at each step.

    Raises:
        DivergenceError: If the run from the start overflows.
    """

    def __init__(self, problem: FreeRun, start: Floats) -> None:
        super().__init__(REACH, REACH)
        self.problem, self.scale = problem, problem.first_scale
        self._move_to(problem.run(start))
        self.converge(TOLERANCE, MOST_STEPS)
        self.is_plausible = problem.is_plausible(self.run, self.scale)

    def _move_to(self, run: Trajectories) -> None:
        problem, width = self.problem, self.problem.width
        self.run, self.scale = run, problem.estimated_scale(run, self.scale)
        self.cost, columns = problem.cost(run, self.scale), problem.residuals(run, self.scale)
        if overflows(columns):
            raise DivergenceError
        self._near = Subproblem.of(columns, run.w / width, width, width)

    def expand(self) -> Subproblem:
        return self._near

    def attempt(self, change: Floats, tolerance: float) -> float:
        try:
            run = self.problem.run(self.run.w + change)
        except DivergenceError:
            return -np.inf
        if (gain := self.cost - self.problem.cost(run, self.scale)) > 0:
            self._move_to(run)
        return gain

    def root(self) -> Floats:
        """Returns a root of the posterior covariance of w."""
        return np.linalg.inv(self._near.triangle).astype(float)
