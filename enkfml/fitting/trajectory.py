"""Gauss-Newton on the path and the parameters together, at a given noise.

With much noise the path follows the data and the problem is nearly linear, so it has few false
minima. With none the path solves the equations, and the minimum is that of least squares.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.fitting import variances
from enkfml.fitting.problem import COST, SMOOTH, Guess, Local, LostError, Problem
from enkfml.fitting.steps import Quadratic

MOST_SWEEPS, MOST_RETREATS, MOST_TRIALS = 8, 5, 10
#: For each value, a misfit from which more sweeps will not bring a trial back.
HOPELESS = 10.0


def linearised(problem: Problem, guess: Guess, safe: Floats, parameters: bool) -> Local:
    """Where the model or the operator is not finite, the path retreats towards a safe one."""
    for _ in range(MOST_RETREATS):
        local = problem.linearise(guess, parameters)
        seen = local.seen.evidence
        with np.errstate(all="ignore"):
            lost = ~np.isfinite(
                np.einsum("kic->k", local.shift) + np.einsum("kij->k", local.transition)
            )
            unseen = ~np.isfinite(seen.values + seen.std + np.einsum("ki->k", seen.weights))
        if not (lost.any() or unseen.any()):
            return local
        bad = np.roll(lost, -1)
        bad[problem.measurement.nodes[unseen]] = True
        if bad.mean() > 0.7:
            break
        path = np.where(bad[:, None], (guess.path + 3 * safe) / 4, guess.path)
        guess = replace(guess, path=path)
    raise LostError


def settled(
    problem: Problem,
    guess: Guess,
    safe: Floats,
    tolerance: float,
    parameters: bool = True,
    ceiling: float = np.inf,
) -> tuple[Local, float]:
    """The best path for these parameters, and its misfit. Gives up on one above the ceiling."""
    local, before, length = linearised(problem, guess, safe, False), np.nan, 1.0
    swing, complete = np.inf, not parameters
    for sweep in range(MOST_SWEEPS + 1):
        found = local.here(SMOOTH)
        misfit = local.misfit(found.innovations)
        if misfit == np.inf:
            raise LostError
        if sweep and abs(misfit - before) > swing:
            length /= 2
        swing = abs(misfit - before) if sweep else np.inf
        if misfit - min(2 * swing, HOPELESS * (len(found.spreads) + abs(ceiling))) > ceiling:
            return local, misfit
        if swing < max(tolerance, (ceiling - misfit) / 4 if ceiling < np.inf else 0):
            break
        if problem.meter.spent > 2 * problem.meter.limit:
            raise LostError
        if sweep < MOST_SWEEPS:
            path, before = local.guess.path, misfit
            guess = replace(guess, path=problem.moved(path, length * found.means[..., 0]))
            # One sweep is usually enough, so the first already takes the costly derivatives.
            complete = not parameters or (sweep == 0 and misfit < ceiling)
            local = linearised(problem, guess, path, parameters and complete)
    if not complete:
        local = linearised(problem, local.guess, local.guess.path, True)
    return local, misfit + (swing if sweep == MOST_SWEEPS else 0)


def expanded(local: Local) -> tuple[Quadratic, float]:
    """The quadratic in the parameters, and the misfit that it starts from."""
    columns = local.solve(COST).innovations
    if not np.vdot(columns, columns) < 1e200:
        raise LostError
    return Quadratic.from_residuals(local.guess.u, columns), local.misfit(columns[:, 0])


def _rough(guess: Guess) -> float:
    return max(1.0, len(guess.path) / 100)


class Descent:
    """A search that can be carried on after the noise has been changed."""

    def __init__(self, problem: Problem, start: Guess | Local, safe: Floats | None = None) -> None:
        if isinstance(start, Guess):
            start = settled(problem, start, start.path if safe is None else safe, _rough(start))[0]
        self.problem, self.local, self.radius = problem, start, 2 * np.sqrt(len(start.guess.u) + 1)
        self._expanded: tuple[Local, Quadratic, float] | None = None
        self.refresh()
        #: Whether the last step was promised a gain and found none.
        self.stuck = False

    @property
    def guess(self) -> Guess:
        return self.local.guess

    def _quadratic(self) -> tuple[Quadratic, float]:
        if self._expanded is None or self._expanded[0] is not self.local:
            self._expanded = self.local, *expanded(self.local)
        return self._expanded[1:]

    def refresh(self) -> None:
        self.quadratic = self._quadratic()[0]

    def cost(self) -> float:
        return self.local.cost(*self.local.here()[:2])

    def prospect(self) -> float:
        """The cost that the linearisation expects at its optimum."""
        target = self._quadratic()[0].with_prior()[1]
        return self.cost() - float(target @ target) / 2

    def step(self, tolerance: float) -> float:
        """Moves if that helps. Returns the gain that was on offer before the move."""
        problem, u, self.stuck = self.problem, self.guess.u, False
        self.quadratic, misfit = self._quadratic()
        unit = problem.belief.sizes(u)[0] if len(u) else u
        for trial in range(MOST_TRIALS):
            change, promised, offered = self.quadratic.step(unit, self.radius)
            path = self.guess.path
            departure = self.local.solve(SMOOTH, change).means[..., 0]
            if offered < tolerance and self._slight(departure):
                return offered
            guess = replace(self.guess, u=u + change, path=problem.moved(path, departure))
            slack, length = tolerance / 2, float(np.linalg.norm(change / unit))
            try:
                local, found = settled(problem, guess, path, slack, ceiling=misfit + slack)
            except LostError:
                found = np.inf
            if found < misfit + slack:
                ratio = (misfit + slack - found) / (promised + slack)
                self.radius = length / 2 if ratio < 0.25 else max(self.radius, 3 * ratio * length)
                self.local, self.radius = local, max(self.radius, 1e-9)
                return max(offered, abs(misfit - found))
            if trial == 0:
                # The misfit to beat may itself have come from a path that was not settled.
                self.local, fresh = settled(problem, self.guess, path, slack)
                self.quadratic, stale = self._quadratic()[0], fresh - misfit
                misfit = fresh
                if stale > promised:
                    continue
            if promised < tolerance or problem.meter.exhausted:
                break
            self.radius = length / 4
        self.stuck, self.radius = offered >= tolerance, max(self.radius, 1e-3)
        return offered

    def _slight(self, departure: Floats) -> bool:
        """Whether a change of the path is small beside the errors of the observations."""
        evidence, nodes = self.local.seen.evidence, self.problem.measurement.nodes
        seen = np.einsum("ki,ki->k", evidence.weights, departure[nodes]) / evidence.std
        return bool(np.mean(seen**2) < 0.01)

    def converge(self, tolerance: float, most: int) -> bool:
        for _ in range(most):
            if self.step(tolerance) < tolerance:
                return True
            if self.stuck or self.problem.meter.exhausted:
                break
        return False

    def rescore(self, noise: bool) -> float:
        """Improves the sizes of the errors, and perhaps of the noise. Returns the gain."""
        problem, root = self.problem, None
        share = variances.unfitted_share(problem, self.quadratic.triangle)
        self.local, gain = variances.rescored(problem, self.local, noise, share)
        if problem.measurement.profiled.any():
            root = np.linalg.inv(self.quadratic.with_prior()[0]).astype(float)
        self.local, further = variances.profiled(problem, self.local, root)
        return gain + further
