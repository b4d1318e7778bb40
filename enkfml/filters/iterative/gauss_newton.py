"""Minimises the iterative filters' cost (Sakov, Haussaire and Bocquet 2018)."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from enkfml._native.core import Engine, Observed, Weights
from enkfml._types import Floats
from enkfml.data.checked_batch import CheckedBatch
from enkfml.errors import Overflow
from enkfml.filters.iterative.problem import WindowProblem, WindowRun, identity

#: A misfit this many standard deviations above its expectation suggests a false minimum.
IMPLAUSIBLE = 6.0
#: A cost that is minimised in this many iterations is too near quadratic to have another minimum.
NEARLY_LINEAR = 3
RESTARTS = 4
#: Below this trace of the Hessian, the transform can be inverted by multiplying.
WELL_CONDITIONED = 1e4
#: Weights on the observations that lead from the prior's single minimum to the full cost's.
TEMPERING = (0.1, 0.3)


@dataclass(slots=True)
class WindowSolution:
    control: Floats
    #: The inverse square root of the cost's Hessian.
    transform: Floats
    last: WindowRun
    misfit: float
    log_determinant: float
    iterations: int
    #: Whether the problem's ensemble holds the analysis already.
    propagated: bool = False

    def looks_false(self, batch: CheckedBatch) -> bool:
        """Returns whether it fits badly, where the cost may well have another minimum."""
        return self.iterations > NEARLY_LINEAR and not self.misfit <= plausible_misfit(batch)


def plausible_misfit(batch: CheckedBatch) -> float:
    count = len(batch.values)
    return count + IMPLAUSIBLE * math.sqrt(2 * count)


class GaussNewton:
    def __init__(self, engine: Engine, bundle: bool, most: int, tolerance: float) -> None:
        self._engine, self._bundle, self._most, self._tolerance = engine, bundle, most, tolerance
        self._controls = 0

    def first_pass(self, problem: WindowProblem) -> WindowRun:
        origin = np.zeros(problem.controls)
        same = None if self._bundle else identity(problem.members)
        first = None if same is None else problem.linearise(origin, same, same)
        first = first or problem.linearise(origin, None)
        first = first or next(problem.member_passes(), None)
        if first is None:
            raise Overflow("the forecast overflowed from the ensemble's mean and from every member")
        return first

    def search(self, problem: WindowProblem, first: WindowRun) -> WindowSolution:
        """Minimises from first, and from other starts if the minimum looks false."""
        best = self.minimise(problem, first)
        if not best.looks_false(problem.batch) or problem.is_spent:
            return best
        iterations = best.iterations
        others = itertools.islice(problem.member_passes(), RESTARTS)
        for start in itertools.chain([first], others):
            for weight in (*TEMPERING, 1.0):
                found = self.minimise(problem, start, weight)
                start, iterations = found.last, iterations + found.iterations
            best = found if found.misfit < best.misfit else best
            if best.misfit < 2 * plausible_misfit(problem.batch) or problem.is_spent:
                break
        best.iterations, best.propagated = iterations, False  # later passes have overwritten it
        return best

    def minimise(
        self, problem: WindowProblem, first: WindowRun, weight: float = 1.0
    ) -> WindowSolution:
        """Returns the minimum by Gauss-Newton steps, each halved until it lowers the cost."""
        if problem.controls != self._controls:
            self._observed, self._weights = Observed(problem.controls), Weights(problem.controls)
            self._controls = problem.controls
        observed, weights, batch = self._observed, self._weights, problem.batch
        assert batch.std is not None
        whitener = None if batch.covariance is None else weight * batch.whitener()
        precision = weight / batch.std if whitener is None else np.ones(len(whitener))

        trial: WindowRun | None = first
        best, least_cost = first, math.inf
        shape, inverse = None if self._bundle else identity(problem.controls), None
        step, length, comparable, again = first.control, math.inf, True, False
        for iteration in itertools.count(1):
            cost = math.nan
            if trial is not None:
                predicted, slopes = problem.observe(trial, shape)
                miss = batch.values - predicted
                if whitener is not None:
                    miss, slopes = whitener @ miss, whitener @ slopes
                cost = observed.linearised(miss, slopes, precision, trial.control)
            if trial is not None and (again or cost <= least_cost):
                best, least_cost = trial, cost
                weights.solve(self._engine, observed)
                step = weights.shift - best.control
                seen = precision * slopes.dot(step)
                length = math.sqrt(step.dot(step) + seen.dot(seen))
                comparable, again = self._bundle or again, False
                # The pass that makes the analysis can also show that one step was enough.
                hopeful = iteration == 1 and self._bundle and weight == 1 and whitener is None
                if hopeful and self._most > 1 and length >= self._tolerance:
                    control, transform = weights.shift.copy(), weights.transform.copy()
                    if problem.next_step(control, transform) < self._tolerance:
                        scores = weights.misfit, weights.log_determinant, 2
                        return WindowSolution(control, transform, best, *scores, propagated=True)
                if not comparable:
                    shape, inverse = weights.transform.copy(), None
                    slopes = slopes * precision[:, None]
                    if problem.noise is None and np.vdot(slopes, slopes) < WELL_CONDITIONED:
                        inverse = shape + slopes.T.dot(slopes.dot(shape))  # the Hessian times it
            elif not comparable and iteration < self._most:
                # The transform variant's cost changes with its spread, so before blaming the step
                # it measures the best point again, at the new spread.
                trial = problem.linearise(best.control, shape, inverse)
                comparable = again = True
                continue
            else:
                again = False
                step, length = step / 2, length / 2
            if length < self._tolerance or iteration == self._most or problem.is_spent:
                break
            trial = problem.linearise(best.control + step, shape, inverse)
        scores = weights.misfit, weights.log_determinant, iteration
        return WindowSolution(best.control + step, weights.transform.copy(), best, *scores)
