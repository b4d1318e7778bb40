"""The least-squares objective: the parameters, with an iterated Kalman smoother for the path.

The model noise is fixed during a step. With much noise the path follows the data and the problem is
nearly linear, so it has few false minima. With none the path solves the equations, and the minimum
is that of least squares. These are weak-constraint and strong-constraint 4D-Var.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.statespace import variances
from enkfml.statespace.optimiser import Subproblem, TrustRegion
from enkfml.statespace.problem import COST, SMOOTH, Iterate, Linearisation, NotFiniteError, Problem
from enkfml.statespace.quadratic import Quadratic, overflows

#: The most passes of the smoother for a path, and retreats from an overflow.
MOST_SWEEPS, MOST_RETREATS = 8, 5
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
    if overflows(columns):
        raise NotFiniteError
    return Quadratic.from_residuals(linear.iterate.u, columns), linear.misfit(columns[:, 0])


class PathSearch(TrustRegion):
    """Searches over u at the best path for each. It can go on after the noise has been changed."""

    def __init__(
        self, problem: Problem, start: Iterate | Linearisation, safe: Floats | None = None
    ) -> None:
        if isinstance(start, Iterate):
            tolerance = max(1.0, len(start.path) / 100)
            safe = start.path if safe is None else safe
            start = optimise_path(problem, start, safe, tolerance)[0]
        super().__init__(2 * np.sqrt(len(start.iterate.u) + 1))
        self.problem, self.linear = problem, start
        #: The linearisation that `quadratic` is of, and one whose path is known to be the best.
        self._expanded: Linearisation | None = None
        self._settled: Linearisation | None = None
        self.expand()

    @property
    def iterate(self) -> Iterate:
        return self.linear.iterate

    def cost(self) -> float:
        return self.linear.cost_here()

    def predicted_cost(self) -> float:
        """Returns the cost that the linearisation predicts at its optimum."""
        target = self.expand().target
        return self.cost() - float(target @ target) / 2

    def expand(self) -> Subproblem:
        if self._expanded is not self.linear:
            self.quadratic, self._misfit = quadratic_of(self.linear)
            unit = self.problem.prior.sizes(self.iterate.u)[0]
            self._expanded, self._near = self.linear, Subproblem(*self.quadratic.with_prior(), unit)
        return self._near

    def attempt(self, change: Floats, tolerance: float) -> float:
        problem, path, slack = self.problem, self.iterate.path, tolerance / 2
        moved = problem.moved(path, self._departure(change))
        iterate = replace(self.iterate, u=self.iterate.u + change, path=moved)
        ceiling = self._misfit + slack
        with suppress(NotFiniteError):
            linear, found = optimise_path(problem, iterate, path, slack, ceiling=ceiling)
            if found < ceiling:
                self.linear = linear
                return ceiling - found
        if self._settled is not self.linear:
            # The misfit to beat may itself have come from a path that was not settled.
            self._settled, fresh = optimise_path(problem, self.iterate, path, slack)
            self.linear = self._settled
            self.expand()
            self._misfit = fresh
        return 0.0

    def _departure(self, change: Floats) -> Floats:
        """Returns the change of the path that the linearisation expects for a change of u."""
        return self.linear.solve(SMOOTH, change).means[..., 0]

    def is_negligible(self, change: Floats) -> bool:
        """Returns whether the path would move little beside the errors of the observations."""
        observations, nodes = self.linear.seen.observations, self.problem.measurement.nodes
        seen = np.einsum("ki,ki->k", observations.weights, self._departure(change)[nodes])
        return bool(np.mean((seen / observations.std) ** 2) < 0.01)

    def is_exhausted(self) -> bool:
        return self.problem.budget.exhausted

    def rescore(self, estimate_noise: bool) -> float:
        """Improves the sizes of the errors, and perhaps of the noise. Returns the gain."""
        problem, root = self.problem, None
        share = variances.unfitted_share(problem, self.quadratic.triangle)
        self.linear, gain = variances.rescored(problem, self.linear, estimate_noise, share)
        if problem.measurement.profiled.any():
            root = np.linalg.inv(self.quadratic.with_prior()[0]).astype(float)
        self.linear, further = variances.profiled(problem, self.linear, root)
        return gain + further
