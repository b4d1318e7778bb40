"""Fisher scoring with Levenberg-Marquardt damping, for a system that is driven by noise.

There the spreads of the innovations depend on the parameters, and leaving that out, as a fit of the
path does, biases them. So the derivatives of the whole cost are taken, by finite differences
between copies of an extended Kalman filter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.statespace import steps, variances
from enkfml.statespace.problem import (
    FILTER,
    Iterate,
    Linearisation,
    NotFiniteError,
    Problem,
    lanes_for,
)
from enkfml.statespace.steps import Quadratic
from enkfml.statespace.trajectory import optimise_path

#: Differences of differences need longer steps than plain ones.
STATE_FD_STEP, PARAMETER_FD_STEP = 1e-4, 1e-5
#: A filter that is unsure of a variable by this many spreads is no guide to where to linearise.
UNSURE = 1.5
MOST_TRIALS = 8


class Scoring:
    """Searches over the parameters and the errors, and over the model noise too if `noise`."""

    def __init__(self, problem: Problem, iterate: Iterate, noise: bool) -> None:
        self.problem, self.iterate, self.damping = problem, iterate, 0.0
        self.unknowns = variances.Variances.of(problem, iterate, noise)
        self._smooth()
        roots = self.linear.here(FILTER).roots
        self._anchored = (np.linalg.norm(roots, axis=2) > UNSURE * problem.spread).any(axis=1)
        self.cost, self.share = np.inf, 1.0

    def _smooth(self) -> None:
        """Linearises again about the smoothed path.

        The operator and errors that are not normal are always linearised there. The model is so
        only at the anchored nodes, where the filter is too unsure of its own state.
        """
        tolerance = 1e-3 * len(self.iterate.path)
        self.linear: Linearisation = optimise_path(
            self.problem, self.iterate, self.iterate.path, tolerance, False
        )[0]
        self.iterate = self.linear.iterate

    def filtered(self, changes: Floats) -> tuple[Floats, Floats]:
        """Returns the `(values, copies)` innovations and spreads of perturbed copies of the filter.

        Each row of `changes` is for one copy: a change of u, and then relative ones of the
        variances.
        """
        problem, iterate, observations = self.problem, self.iterate, self.linear.seen.observations
        n, path, count = problem.variables, iterate.path, len(iterate.u)
        parameters = problem.prior.values(iterate.u + changes[:, :count])
        lanes = lanes_for(n, np.repeat(parameters, n + 1, axis=0))
        noise, errors = self.unknowns.factors(changes[:, count:])
        errors = np.column_stack([errors, np.ones(len(changes))])
        measurement, first = problem.measurement, observations.first
        values = observations.values + np.einsum(
            "ki,ki->k", observations.weights, path[measurement.nodes]
        )
        fd_steps = problem.fd_steps(path, STATE_FD_STEP)
        resolution = problem.resolution(iterate, self.linear.seen)
        anchors = np.where(self._anchored[:, None], path, np.nan)
        found = []
        for series, (course, k) in enumerate(
            zip(problem.courses, problem.record.parts, strict=True)
        ):
            with problem.paced(course, k, lanes.members):
                passed = course.filter_copies(
                    lanes,
                    problem.observations_of(series, observations, values),
                    fd_steps[k],
                    resolution[k],
                    anchors[k],
                    path[k.start] + self.linear.shift[k.start, :, 0],
                    self.linear.transition[k.start],
                    iterate.noise * noise,
                    self.linear.continuous,
                    measurement.group[first[k.start] : first[k.stop]],
                    errors,
                )
            found.append(passed)
        innovations, spreads = zip(*found, strict=True)
        return np.concatenate(innovations), np.concatenate(spreads)

    def _merit(self, change: Floats, innovations: Floats, spreads: Floats) -> float:
        """Returns the merit that a step must lower: the cost, up to a constant and one weight.

        The weight on the spreads' term allows for the degrees of freedom that the parameters use
        up.
        """
        u = self.iterate.u + change[: len(self.iterate.u)]
        with np.errstate(all="ignore"):
            total = (innovations @ innovations + u @ u) / 2 + self.share * np.log(spreads).sum()
        return float(total) if np.isfinite(total) else np.inf

    def _trial(self, change: Floats) -> float:
        """Returns the merit after a change, or infinity if the filter fails there."""
        try:
            innovations, spreads = self.filtered(change[None])
        except NotFiniteError:
            return np.inf
        return self._merit(change, innovations[:, 0], spreads[:, 0])

    def expand(self) -> tuple[Floats, float]:
        """Sets the cost and the quadratic, and returns the least-squares problem and the merit.

        The problem is a triangle over u and the variances, with the target as its last column.
        """
        u, count = self.iterate.u, len(self.iterate.u)
        sizes = self.problem.prior.sizes(u)[1] if count else u
        fd_steps = np.append(
            PARAMETER_FD_STEP * sizes, np.full(len(self.unknowns), variances.FD_STEP)
        )
        innovations, spreads = self.filtered(np.vstack([0 * fd_steps, np.diag(fd_steps)]))
        columns = steps.scores(innovations, spreads, fd_steps, self.share)
        if not np.vdot(columns, columns) < 1e200:
            raise NotFiniteError
        of_variances = columns[:, 1 + count :]
        of_variances *= self.unknowns.movable(self.iterate, columns[:, 0] @ of_variances)
        here = innovations[:, 0], spreads[:, 0]
        self.cost = self.linear.cost(*here)
        data = Quadratic.from_residuals(np.zeros(0), columns)
        rows = np.column_stack([data.triangle, data.target])
        self.quadratic = self._marginal(rows)
        prior_rows = np.column_stack([np.eye(count, len(fd_steps)), -u])
        whole = steps.factor(np.vstack([rows, prior_rows]))[: len(fd_steps)]
        return whole, self._merit(0 * fd_steps, *here)

    def _marginal(self, rows: Floats) -> Quadratic:
        """Returns the quadratic in u, with the variances marginalised out.

        No variance can fall by more than all of itself, which a unit prior on its relative change
        says.
        """
        count, others = len(self.iterate.u), len(self.unknowns)
        order = np.r_[count : count + others, :count, -1]
        stacked = np.vstack([rows[:, order], np.eye(others, len(order))])
        triangle = steps.factor(stacked)[others : others + count]
        return Quadratic(self.iterate.u, triangle[:, others:-1], triangle[:, -1])

    def step(self, tolerance: float) -> tuple[float, bool]:
        """Tries one step, and returns the gain that was predicted and whether it moved."""
        count, (whole, merit) = len(self.iterate.u), self.expand()
        offered = steps.bounded_step(whole[:, :-1], whole[:, -1], count)[1]
        if offered < tolerance:
            return offered, False
        size = np.linalg.norm(whole[:, :-1], axis=0)
        for _ in range(MOST_TRIALS):
            brake = np.sqrt(self.damping) * np.eye(len(size), len(size) + 1) * size[:, None]
            damped = steps.factor(np.vstack([whole, brake]))[: len(size)]
            change = steps.bounded_step(damped[:, :-1], damped[:, -1], count)[0]
            slope, found = float(whole[:, -1] @ whole[:, :-1] @ change), self._trial(change)
            # Where the model is wrong the information is too, and a parabola mends the length.
            length = slope / (2 * (found - merit + slope)) if found > merit - slope else 1.0
            if length < 0.7 and (shorter := self._trial(max(length, 0.1) * change)) < found:
                change, found = max(length, 0.1) * change, shorter
            if found < merit:
                self.damping = self.damping / 10 if length > 0.3 else max(4 * self.damping, 1e-4)
                moved = self.unknowns.changed(self.iterate, change[count:])
                self.iterate = replace(moved, u=self.iterate.u + change[:count])
                return min(offered, 10 * (merit - found) + 1e3 * self.damping * offered), True
            self.damping = max(10 * self.damping, 1e-3)
        return offered, False

    def converge(self, tolerance: float, most: int) -> float:
        """Takes up to `most` steps, and returns the gain that the last one predicted."""
        problem, offered = self.problem, np.inf
        for _ in range(most):
            if problem.budget.exhausted:
                break
            before = self.iterate, self.linear
            offered, moved = self.step(tolerance)
            self.share = variances.unfitted_share(problem, self.quadratic.triangle)
            if not moved and not problem.measurement.profiled.any():
                return offered
            try:
                self._smooth()
            except NotFiniteError:
                self.iterate, self.linear = before
                return offered
            self.linear, gain = variances.profiled(problem, self.linear, None)
            self.iterate = self.linear.iterate
            if gain < 10 * tolerance and (offered < tolerance or not moved):
                break
        self.expand()
        return offered
