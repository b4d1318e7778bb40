"""Gauss-Newton on the path and the parameters together, at a given noise.

With much noise the path follows the data and the problem is nearly linear, so it has few false
minima. With none the path solves the equations, and the minimum is that of least squares.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.statespace import variances
from enkfml.statespace.problem import COST, SMOOTH, Iterate, Linearisation, NotFiniteError, Problem
from enkfml.statespace.steps import Quadratic

MOST_SWEEPS, MOST_RETREATS, MOST_TRIALS = 8, 5, 10
#: For each value, a misfit from which more sweeps will not bring a trial back.
HOPELESS = 10.0


def linearised(problem: Problem, iterate: Iterate, safe: Floats, parameters: bool) -> Linearisation:
    """Where the model or the operator is not finite, the path retreats towards a safe one."""
    for _ in range(MOST_RETREATS):
        linear = problem.linearise(iterate, parameters)
        seen = linear.seen.observations
        with np.errstate(all="ignore"):
            lost = ~np.isfinite(
                np.einsum("kic->k", linear.shift) + np.einsum("kij->k", linear.transition)
            )
            unseen = ~np.isfinite(seen.values + seen.std + np.einsum("ki->k", seen.weights))
        if not (lost.any() or unseen.any()):
            return linear
        bad = np.roll(lost, -1)
        bad[problem.measurement.nodes[unseen]] = True
        if bad.mean() > 0.7:
            break
        path = np.where(bad[:, None], (iterate.path + 3 * safe) / 4, iterate.path)
        iterate = replace(iterate, path=path)
    raise NotFiniteError


def optimise_path(
    problem: Problem,
    iterate: Iterate,
    safe: Floats,
    tolerance: float,
    parameters: bool = True,
    ceiling: float = np.inf,
) -> tuple[Linearisation, float]:
    """The best path for these parameters, and its misfit. Gives up on one above the ceiling."""
    linear, before, length = linearised(problem, iterate, safe, False), np.nan, 1.0
    swing, complete = np.inf, not parameters
    for sweep in range(MOST_SWEEPS + 1):
        found = linear.here(SMOOTH)
        misfit = linear.misfit(found.innovations)
        if misfit == np.inf:
            raise NotFiniteError
        if sweep and abs(misfit - before) > swing:
            length /= 2
        swing = abs(misfit - before) if sweep else np.inf
        if misfit - min(2 * swing, HOPELESS * (len(found.spreads) + abs(ceiling))) > ceiling:
            return linear, misfit
        if swing < max(tolerance, (ceiling - misfit) / 4 if ceiling < np.inf else 0):
            break
        if problem.budget.spent > 2 * problem.budget.limit:
            raise NotFiniteError
        if sweep < MOST_SWEEPS:
            path, before = linear.iterate.path, misfit
            iterate = replace(iterate, path=problem.moved(path, length * found.means[..., 0]))
            # One sweep is usually enough, so the first already takes the costly derivatives.
            complete = not parameters or (sweep == 0 and misfit < ceiling)
            linear = linearised(problem, iterate, path, parameters and complete)
    if not complete:
        linear = linearised(problem, linear.iterate, linear.iterate.path, True)
    return linear, misfit + (swing if sweep == MOST_SWEEPS else 0)


def expanded(linear: Linearisation) -> tuple[Quadratic, float]:
    """The quadratic in the parameters, and the misfit that it starts from."""
    columns = linear.solve(COST).innovations
    if not np.vdot(columns, columns) < 1e200:
        raise NotFiniteError
    return Quadratic.from_residuals(linear.iterate.u, columns), linear.misfit(columns[:, 0])


def _rough(iterate: Iterate) -> float:
    return max(1.0, len(iterate.path) / 100)


class Descent:
    """A search that can be carried on after the noise has been changed."""

    def __init__(
        self, problem: Problem, start: Iterate | Linearisation, safe: Floats | None = None
    ) -> None:
        if isinstance(start, Iterate):
            start = optimise_path(
                problem, start, start.path if safe is None else safe, _rough(start)
            )[0]
        self.problem, self.linear, self.radius = (
            problem,
            start,
            2 * np.sqrt(len(start.iterate.u) + 1),
        )
        self._expanded: tuple[Linearisation, Quadratic, float] | None = None
        self.refresh()
        #: Whether the last step was promised a gain and found none.
        self.stuck = False

    @property
    def iterate(self) -> Iterate:
        return self.linear.iterate

    def _quadratic(self) -> tuple[Quadratic, float]:
        if self._expanded is None or self._expanded[0] is not self.linear:
            self._expanded = self.linear, *expanded(self.linear)
        return self._expanded[1:]

    def refresh(self) -> None:
        self.quadratic = self._quadratic()[0]

    def cost(self) -> float:
        return self.linear.cost(*self.linear.here()[:2])

    def prospect(self) -> float:
        """The cost that the linearisation expects at its optimum."""
        target = self._quadratic()[0].with_prior()[1]
        return self.cost() - float(target @ target) / 2

    def step(self, tolerance: float) -> float:
        """Moves if that helps. Returns the gain that was on offer before the move."""
        problem, u, self.stuck = self.problem, self.iterate.u, False
        self.quadratic, misfit = self._quadratic()
        unit = problem.prior.sizes(u)[0] if len(u) else u
        for trial in range(MOST_TRIALS):
            change, promised, offered = self.quadratic.step(unit, self.radius)
            path = self.iterate.path
            departure = self.linear.solve(SMOOTH, change).means[..., 0]
            if offered < tolerance and self._slight(departure):
                return offered
            iterate = replace(self.iterate, u=u + change, path=problem.moved(path, departure))
            slack, length = tolerance / 2, float(np.linalg.norm(change / unit))
            try:
                linear, found = optimise_path(problem, iterate, path, slack, ceiling=misfit + slack)
            except NotFiniteError:
                found = np.inf
            if found < misfit + slack:
                ratio = (misfit + slack - found) / (promised + slack)
                self.radius = length / 2 if ratio < 0.25 else max(self.radius, 3 * ratio * length)
                self.linear, self.radius = linear, max(self.radius, 1e-9)
                return max(offered, abs(misfit - found))
            if trial == 0:
                # The misfit to beat may itself have come from a path that was not settled.
                self.linear, fresh = optimise_path(problem, self.iterate, path, slack)
                self.quadratic, stale = self._quadratic()[0], fresh - misfit
                misfit = fresh
                if stale > promised:
                    continue
            if promised < tolerance or problem.budget.exhausted:
                break
            self.radius = length / 4
        self.stuck, self.radius = offered >= tolerance, max(self.radius, 1e-3)
        return offered

    def _slight(self, departure: Floats) -> bool:
        """Whether a change of the path is small beside the errors of the observations."""
        observations, nodes = self.linear.seen.observations, self.problem.measurement.nodes
        seen = np.einsum("ki,ki->k", observations.weights, departure[nodes]) / observations.std
        return bool(np.mean(seen**2) < 0.01)

    def converge(self, tolerance: float, most: int) -> bool:
        for _ in range(most):
            if self.step(tolerance) < tolerance:
                return True
            if self.stuck or self.problem.budget.exhausted:
                break
        return False

    def rescore(self, noise: bool) -> float:
        """Improves the sizes of the errors, and perhaps of the noise. Returns the gain."""
        problem, root = self.problem, None
        share = variances.unfitted_share(problem, self.quadratic.triangle)
        self.linear, gain = variances.rescored(problem, self.linear, noise, share)
        if problem.measurement.profiled.any():
            root = np.linalg.inv(self.quadratic.with_prior()[0]).astype(float)
        self.linear, further = variances.profiled(problem, self.linear, root)
        return gain + further
