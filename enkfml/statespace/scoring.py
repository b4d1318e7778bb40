"""The likelihood objective, by Fisher scoring, for a system that is driven by noise.

There the spreads of the innovations depend on the parameters, and leaving that out, as a fit of the
path does, biases them. So the derivatives of the whole cost are taken, by finite differences
between copies of an extended Kalman filter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.statespace import variances
from enkfml.statespace.optimiser import Subproblem, TrustRegion
from enkfml.statespace.problem import (
    FILTER,
    Iterate,
    Linearisation,
    NotFiniteError,
    Problem,
    lanes_for,
)
from enkfml.statespace.quadratic import Quadratic, factor
from enkfml.statespace.trajectory import optimise_path

#: Differences of differences need longer steps than plain ones.
STATE_FD_STEP, PARAMETER_FD_STEP = 1e-4, 1e-5
#: A filter that is unsure of a variable by this many spreads is no guide to where to linearise.
UNSURE = 1.5


class Scoring(TrustRegion):
    """Searches over the parameters and the errors, and perhaps over the model noise too."""

    def __init__(self, problem: Problem, iterate: Iterate, estimate_noise: bool) -> None:
        super().__init__(np.inf)
        self.problem, self.iterate = problem, iterate
        self.unknowns = variances.Variances.of(problem, iterate, estimate_noise)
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
        self._near: Subproblem | None = None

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

    def _gain(self, change: Floats) -> float:
        """Returns the fall in the merit after a change, or -inf if the filter fails there."""
        try:
            innovations, spreads = self.filtered(change[None])
        except NotFiniteError:
            return -np.inf
        return self._merit_here - self._merit(change, innovations[:, 0], spreads[:, 0])

    def expand(self) -> Subproblem:
        """Returns the subproblem over u and the variances, and sets the cost and the quadratic."""
        if self._near is None:
            u = self.iterate.u
            steps = PARAMETER_FD_STEP * self.problem.prior.sizes(u)[1]
            steps = np.append(steps, np.full(len(self.unknowns), variances.FD_STEP))
            innovations, spreads = self.filtered(np.vstack([0 * steps, np.diag(steps)]))
            scores = self.unknowns.scores(self.iterate, innovations, spreads, steps, self.share)
            here = innovations[:, 0], spreads[:, 0]
            self.cost, self._merit_here = self.linear.cost(*here), self._merit(0 * steps, *here)
            self.quadratic, self._near = self._marginal(scores), variances.subproblem(scores, u)
        return self._near

    def _marginal(self, rows: Floats) -> Quadratic:
        """Returns the quadratic in u, with the variances marginalised out.

        No variance can fall by more than all of itself, which a unit prior on its relative change
        says.
        """
        count, others = len(self.iterate.u), len(self.unknowns)
        order = np.r_[count : count + others, :count, -1]
        stacked = np.vstack([rows[:, order], np.eye(others, len(order))])
        triangle = factor(stacked)[others : others + count]
        return Quadratic(self.iterate.u, triangle[:, others:-1], triangle[:, -1])

    def attempt(self, change: Floats, tolerance: float) -> float:
        near, count = self.expand(), len(self.iterate.u)
        slope, gain = float(near.target @ near.triangle @ change), self._gain(change)
        # Where the model is wrong the information is too, and a parabola mends the length.
        length = max(slope / (2 * (slope - gain)), 0.1) if gain < slope else 1.0
        if length < 0.7 and (more := self._gain(length * change)) > gain:
            change, gain = length * change, more
        if gain > 0:
            moved = self.unknowns.changed(self.iterate, change[count:])
            self.iterate = replace(moved, u=self.iterate.u + change[:count])
        return gain

    def is_exhausted(self) -> bool:
        return self.problem.budget.exhausted

    def run(self, tolerance: float, most: int) -> float:
        """Takes up to `most` steps, with a new path after each. Returns the gain that is left."""
        problem, left = self.problem, np.inf
        for _ in range(most):
            if self.is_exhausted():
                break
            before, near = (self.iterate, self.linear), self.expand()
            self.step(tolerance)
            left, moved = near.gain(near.solve()), self.gain > 0
            if moved and not self.limited:
                left = min(left, 10 * self.gain)  # wrong information promises more than there is
            self.share = variances.unfitted_share(problem, self.quadratic.triangle)
            if not moved and not problem.measurement.profiled.any():
                return left
            try:
                self._smooth()
            except NotFiniteError:
                self.iterate, self.linear = before
                return left
            self.linear, gain = variances.profiled(problem, self.linear, None)
            self.iterate = self.linear.iterate
            if gain < 10 * tolerance and (left < tolerance or not moved):
                break
        self.expand()
        return left
