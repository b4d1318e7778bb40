"""Trust-region Gauss-Newton on the parameters, with an iterated Kalman smoother for the path.

The model noise is fixed during a step. With much noise the path follows the data and the problem is
nearly linear, so it has few false minima. With none the path solves the equations, and the minimum
is that of least squares. These are weak-constraint and strong-constraint 4D-Var.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.statespace import variances
from enkfml.statespace.problem import COST, SMOOTH, Iterate, Linearisation, NotFiniteError, Problem
from enkfml.statespace.steps import Quadratic

#: The most passes of the smoother for a path, retreats from an overflow, and trials of a step.
MOST_SWEEPS, MOST_RETREATS, MOST_TRIALS = 8, 5, 10
#: For each value, a misfit from which more sweeps will not bring a trial back.
HOPELESS = 10.0


def _linearised(
    problem: Problem, iterate: Iterate, safe: Floats, parameters: bool
) -> Linearisation:
    """Returns a finite linearisation, moving the path towards `safe` wherever it is not finite."""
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
    """Returns the linearisation about the best path for these parameters, and its misfit.

    Args:
        safe: A path or a state at which the model is finite.
        tolerance: The change of the misfit at which to stop.
        parameters: Whether the linearisation needs the derivatives by u.
        ceiling: It returns early, perhaps without those, if the misfit will stay above this.
    """
    linear, before, length = _linearised(problem, iterate, safe, False), np.nan, 1.0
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
            linear = _linearised(problem, iterate, path, parameters and complete)
    if not complete:
        linear = _linearised(problem, linear.iterate, linear.iterate.path, True)
    return linear, misfit + (swing if sweep == MOST_SWEEPS else 0)


def quadratic_of(linear: Linearisation) -> tuple[Quadratic, float]:
    """Returns the quadratic in u, and the misfit at the iterate."""
    columns = linear.solve(COST).innovations
    if not np.vdot(columns, columns) < 1e200:
        raise NotFiniteError
    return Quadratic.from_residuals(linear.iterate.u, columns), linear.misfit(columns[:, 0])


class Descent:
    """Holds a Gauss-Newton search, which can be carried on after the noise has been changed."""

    def __init__(
        self, problem: Problem, start: Iterate | Linearisation, safe: Floats | None = None
    ) -> None:
        if isinstance(start, Iterate):
            tolerance = max(1.0, len(start.path) / 100)
            safe = start.path if safe is None else safe
            start = optimise_path(problem, start, safe, tolerance)[0]
        self.problem, self.linear = problem, start
        self.radius = 2 * np.sqrt(len(start.iterate.u) + 1)
        self._expanded: tuple[Linearisation, Quadratic, float] | None = None
        self.refresh()
        #: Whether the last step was promised a gain and found none.
        self.stuck = False

    @property
    def iterate(self) -> Iterate:
        return self.linear.iterate

    def _quadratic(self) -> tuple[Quadratic, float]:
        """Returns `quadratic_of` the present linearisation, which is worked out only once."""
        if self._expanded is None or self._expanded[0] is not self.linear:
            self._expanded = self.linear, *quadratic_of(self.linear)
        return self._expanded[1:]

    def refresh(self) -> None:
        """Brings `quadratic` up to date with the linearisation."""
        self.quadratic = self._quadratic()[0]

    def cost(self) -> float:
        return self.linear.cost_here()

    def predicted_cost(self) -> float:
        """Returns the cost that the linearisation predicts at its optimum."""
        target = self._quadratic()[0].with_prior()[1]
        return self.cost() - float(target @ target) / 2

    def step(self, tolerance: float) -> float:
        """Takes a step if one lowers the misfit, and returns the gain predicted before it."""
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
        """Returns whether a change of the path is small beside the errors of the observations."""
        observations, nodes = self.linear.seen.observations, self.problem.measurement.nodes
        seen = np.einsum("ki,ki->k", observations.weights, departure[nodes]) / observations.std
        return bool(np.mean(seen**2) < 0.01)

    def converge(self, tolerance: float, most: int) -> bool:
        """Takes up to `most` steps, and returns whether the predicted gain fell below tolerance."""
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
