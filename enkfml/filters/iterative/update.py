"""One cycle of the IEnKF-Q (Sakov, Haussaire and Bocquet 2018), from forecast to analysis."""

from __future__ import annotations

import math

import numpy as np

from enkfml._native.core import Ensemble, Step
from enkfml._types import Floats
from enkfml.analysis.sampling import centred_basis
from enkfml.filters.assembly import Parts
from enkfml.filters.iterative.gauss_newton import GaussNewton, WindowSolution, plausible_misfit
from enkfml.filters.iterative.problem import WindowProblem, WindowRun, fewer_columns

#: The model error tried for a cycle that fits badly, in multiples of the analysis spread.
ERROR_LADDER = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
#: Once the innovations have been this much too large for a while, restarts only cost time.
HOPELESS = 10.0


class IterativeUpdate:
    def __init__(self, parts: Parts, solver: GaussNewton) -> None:
        self._parts, self._solver, self._members = parts, solver, parts.settings.members

    def __call__(self, step: Step) -> None:
        parts = self._parts
        nodes = parts.forecast.nodes(step) if step.batch.has_path else None
        if step.count:
            problem, reach = self._problem(step, nodes)
            first = self._solver.first_pass(problem)
            self._expect(step, first)
            self._observe(step, problem, first)
            if parts.screen is not None:
                parts.screen.apply(step, lambda step: self._observe(step, problem, first))
        if not step.count:
            parts.forecast.move(step, step.source, step.start, step.end)
            return

        solve = self._solver.search if parts.monitor.surprise < HOPELESS else self._solver.minimise
        solution = solve(problem, first)
        step.misfit, step.log_determinant = solution.misfit, solution.log_determinant
        step.iterations = solution.iterations
        if parts.settings.estimates_noise and solution.looks_false(step.gaussian):
            problem, solution = self._admit_model_error(problem, solution)
        self._conclude(step, problem, solution, reach)

    def _problem(
        self, step: Step, nodes: list[tuple[float, Floats]] | None
    ) -> tuple[WindowProblem, int]:
        """Returns the problem, and how far back its window reaches: up to any noise."""
        parts, past, noise = self._parts, step.past, None
        if step.end > step.start and parts.forecast.noise.is_on():
            noise = parts.forecast.noise.root(step.end - step.start)
        reach = 0 if past is None else past.unbroken if noise is None else min(1, past.unbroken)
        start, times = step.source.copy(), [step.start, step.end]
        if reach > 1:
            start.values[:], times = past.values[-reach], [*past.times[-reach:], step.end]
            start.update_moments(step.engine)
        self._inflate(step, start)
        if noise is not None:
            noise = noise * parts.inflation.factor[:, None]
        return WindowProblem(parts.forecast, step, start, times, noise, nodes), reach

    def _inflate(self, step: Step, start: Ensemble) -> None:
        constraints = self._parts.forecast.constraints
        if constraints.held is None:
            self._parts.inflation.inflate(step.engine, start, 1.0)
            return
        step.target.copy_from(start)  # which is where constraints act
        constraints.note(step)
        self._parts.inflation.inflate(step.engine, step.target, 1.0)
        constraints.enforce(step)
        start.copy_from(step.target)

    def _expect(self, step: Step, first: WindowRun) -> None:
        """Leaves the linearised forecast in the target, for the inflation to learn from."""
        work, n, rows = step.target, self._members, step.target.rows
        slopes = Ensemble.of(first.slopes[:rows, :n])
        slopes.spread_about(step.engine, first.centre[:rows], math.sqrt(n - 1), work)
        work.update_moments(step.engine)
        if first.slopes.shape[1] > n:  # the members leave out the noise
            work.std[:] = np.linalg.norm(first.slopes[:rows], axis=1)
        self._parts.inflation.expect(step.engine, step.source, work)

    def _observe(self, step: Step, problem: WindowProblem, first: WindowRun) -> None:
        """Sets what the step has of the observations' forecast, and their normal equivalents."""
        batch, observer = step.batch, self._parts.observer
        problem.aim(batch, None)
        step.gaussian = batch
        if batch.kinds or self._parts.forecast.bounded_state:
            if problem.has_path:
                mean, slopes = problem.observe(first, None)
                # The members carry the noise's share of the spread too.
                own = slopes[:, : self._members]
                varies = np.ptp(own, axis=1, keepdims=True) > 0
                own = np.where(varies, own, centred_basis(self._members)[0])
                widen = np.linalg.norm(slopes, axis=1) / np.linalg.norm(own, axis=1)
                step.sampled = mean + math.sqrt(self._members - 1) * widen * own.T
            observer.observe(step)
            problem.aim(step.gaussian, observer.link, step.predicted is None)
        mean, slopes = problem.observe(first, None)
        step.forecast = np.array([mean, np.sqrt(np.einsum("ij,ij->i", slopes, slopes))])

    def _admit_model_error(
        self, problem: WindowProblem, solution: WindowSolution
    ) -> tuple[WindowProblem, WindowSolution]:
        """Lets model error explain a bad fit, which would otherwise be forced on the parameters."""
        fields, rows = self._parts.settings.traits.fields, problem.start.rows
        variance = np.bincount(fields, problem.start.std[: len(fields)] ** 2) / np.bincount(fields)
        spread = np.append(np.sqrt(variance)[fields], np.zeros(rows - len(fields)))
        known = 0 if problem.noise is None else np.linalg.norm(problem.noise, axis=1)
        for size in ERROR_LADDER:
            if solution.misfit <= plausible_misfit(problem.batch) or problem.is_spent:
                break
            std = np.hypot(size * spread, known)
            wider = problem.with_noise(np.diag(std)[:, std > 0])
            control = np.zeros(wider.controls)
            control[: self._members] = solution.last.control[: self._members]
            if (start := wider.linearise(control, None)) is None:
                break
            problem, solution = wider, self._solver.minimise(wider, start)
        return problem, solution

    def _conclude(
        self, step: Step, problem: WindowProblem, solution: WindowSolution, reach: int
    ) -> None:
        """Leaves the analysis in the target, from a last pass at the analysis spread if safe."""
        n, root, work = self._members, math.sqrt(self._members - 1), step.target
        control, transform = solution.control, solution.transform
        path: list[Floats] | None = [] if reach > 1 else None
        plain = problem.noise is None
        if solution.propagated or (plain and problem.propagate(control, transform, path)):
            mixing = transform
        else:
            worth_a_pass = not plain and solution.iterations > 2
            final = (worth_a_pass and problem.linearise(control, transform)) or solution.last
            slopes = final.slopes[: work.rows]
            anomalies, kept = slopes @ transform, self._parts.settings.global_rows
            keep = np.eye(n) if plain else fewer_columns(step.engine, anomalies, kept, n)
            centre = final.centre[: work.rows] + slopes @ (control - final.control)
            Ensemble.of(anomalies @ keep).spread_about(step.engine, centre, root, work)
            work.update_moments(step.engine)
            mixing, path = transform[:n] @ keep, None
        if (past := step.past) is None:
            return
        matrix = Ensemble.of(mixing + control[:n, None] / root)
        if not plain:
            variance = (((past.values - past.mean) @ transform[:n]) ** 2).sum(axis=2) / (n - 1)
            step.past = past.narrowed(step.engine, matrix, variance)
            return
        past.transformed(step.engine, matrix)
        if path is not None:
            past.values[-reach:] = path
            past.stacked.update_moments(step.engine)
