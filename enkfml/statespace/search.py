"""Multistart search for the optimum, with a choice between exact equations and model noise.

`search` calls `solve` on each start. The choice is by penalised likelihood: `Solution.score`.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.statespace import variances
from enkfml.statespace.budget import SECOND
from enkfml.statespace.initialisation import Initialisation, Start
from enkfml.statespace.problem import SMOOTH, Iterate, Linearisation, NotFiniteError, Problem
from enkfml.statespace.refinement import MOST_STAGES, anneal, by_scoring, loose_tolerance
from enkfml.statespace.solution import DECISIVE, Solution, SolverOptions, noise_penalty
from enkfml.statespace.trajectory import PathSearch, quadratic_of

#: The work that may be spent on further starts and checks, once there is a solution.
SPARE_WORK = 1.5 * SECOND
MOST_STARTS = 8
#: Two starts agree if their scores are this close.
SAME = 0.5


def _cost_if_exact(problem: Problem, linear: Linearisation) -> float:
    """Returns the cost that the linearisation predicts with no noise, or infinity if it cannot.

    The parameters and the errors are fitted anew for it.
    """
    iterate = linear.iterate
    try:
        if not linear.has_derivatives_by_u:
            linear = problem.linearise(iterate, True)
        linear = linear.with_noise(0 * iterate.noise)
        triangle, target = quadratic_of(linear)[0].with_prior()
    except NotFiniteError:
        return np.inf
    change = np.linalg.solve(triangle, target)
    shift = (linear.shift @ np.append(1, change))[..., None]
    linear = replace(linear, iterate=replace(linear.iterate, u=iterate.u + change), shift=shift)
    # A linear model can follow anything if it is unstable enough, by leaving where it holds.
    if not np.mean((linear.here(SMOOTH).means[..., 0] / problem.spread) ** 2) < 1:
        return np.inf
    for _ in range(6):
        linear, gain = variances.rescored(problem, linear, False, 1.0)
        if gain < 0.1:
            break
    return linear.cost_here()


def _first_descent(problem: Problem, iterate: Iterate) -> PathSearch:
    """Returns the Gauss-Newton search, roughly converged at the large noise of a start."""
    descent = PathSearch(problem, iterate, np.median(iterate.path, axis=0))
    descent.converge(10 * loose_tolerance(problem), 12)
    return descent


def _estimate_noise(descent: PathSearch) -> tuple[Linearisation, float]:
    """Updates the noise and the path in turn, and returns the best linearisation and its cost."""
    loose, best, lowest = loose_tolerance(descent.problem), descent.linear, np.inf
    for _ in range(MOST_STAGES):
        descent.rescore(estimate_noise=True)
        descent.converge(10 * loose, 3)
        gain = lowest - (cost := descent.cost())
        if gain > 0:
            best, lowest = descent.linear, cost
        if gain < loose or descent.problem.budget.exhausted:
            break
    return best, lowest


def _with_noise(
    problem: Problem, iterates: Sequence[Iterate], options: SolverOptions, good_enough: float
) -> Solution | None:
    """Returns the best fit with model noise from these iterates, or None if all fail.

    A fit of the path may overreach where there is much noise, so the next iterate is tried unless
    the search converges or its cost is under `good_enough`. A fit of the path also tends to take
    the noise off hidden variables, so with those the second is tried anyway, if that is cheap.
    """
    found, seen = [], problem.measurement.operator.columns
    for iterate in iterates:
        with suppress(NotFiniteError):
            found.append(by_scoring(problem, iterate, True, options))
            again = len(found) == 1 and seen < problem.model.n_state
            if again and problem.budget.spent < SPARE_WORK / 2:
                continue
            if found[-1].converged or found[-1].cost < good_enough or problem.budget.exhausted:
                break
    return min(found, key=lambda solution: solution.score, default=None)


def _without_noise(
    problem: Problem, start: Iterate | Linearisation, options: SolverOptions, rival: float
) -> Solution | None:
    """Returns the fit of exact equations, or None if it fails or costs far more than `rival`."""
    with suppress(NotFiniteError):
        descent = PathSearch(problem, start)
        hopeless = rival + 4 * DECISIVE + len(problem.measurement.values) / 4
        return anneal(descent, 0 * descent.iterate.noise, options, hopeless)
    return None


def path_only(start: Start) -> Solution:
    """Returns the fit with a rough estimate of the noise: cheap, but biased if there is much."""
    linear, cost = _estimate_noise(_first_descent(start.problem, start.iterate))
    return Solution(
        start.problem, linear, quadratic_of(linear)[0], cost, converged=False, noisy=True
    )


def solve(start: Start, noise: Floats | None, options: SolverOptions) -> Solution:
    """Returns the optimum from one start, with this model noise, or estimating it if that is None.

    The noise is first estimated roughly. Then the likelier kind of fit is made, exact or with
    noise, and the other too if it might score better. The lower score wins.

    Raises:
        NotFiniteError: If neither kind of fit succeeds.
    """
    problem, iterate, budget = start.problem, start.iterate, start.problem.budget
    if noise is not None:
        iterate = replace(iterate, noise=np.maximum(iterate.noise, noise))
        problem.noise_given = True
    descent = _first_descent(problem, iterate)
    if noise is not None:
        return anneal(descent, noise, options)
    loose, penalty, exact = descent.linear, noise_penalty(problem), None
    linear, cost = _estimate_noise(descent)
    if _cost_if_exact(problem, linear) < cost + penalty:
        exact = _without_noise(problem, linear, options, cost)
        # The rough cost may yet fall, so the exact fit must beat it with half the penalty to spare.
        if exact and exact.converged and exact.cost < cost + penalty / 2:
            return exact
    iterates = [linear.iterate, loose.iterate, iterate]
    noisy = _with_noise(problem, iterates, options, good_enough=cost + 4 * penalty)
    # An exact fit is still tried if that one failed, if it looks promising, or if it is cheap.
    if noisy is None:
        exact = exact or _without_noise(problem, loose, options, np.inf)
    elif not exact and _cost_if_exact(problem, noisy.linear) < noisy.score + 2 * penalty:
        exact = _without_noise(problem, noisy.iterate, options, noisy.cost)
    if noisy and not exact and options.thorough and budget.spent < SPARE_WORK / 4:
        limit, budget.limit = budget.limit, SPARE_WORK / 2
        exact, budget.limit = _without_noise(problem, loose, options, noisy.cost), limit
    if exact and noisy and exact.score <= noisy.score:
        hinted = noisy.converged and noisy.cost + penalty < exact.cost
        return replace(exact, alternative=noisy if hinted else None)
    if (best := noisy or exact) is None:
        raise NotFiniteError
    return best


def reconsidered(solution: Solution, options: SolverOptions) -> Solution:
    """Returns a fit of exact equations if that now scores better, or else the solution.

    Terms that were added since the noise was estimated may have left no need for it.
    """
    problem = solution.problem
    if solution.noisy and _cost_if_exact(problem, solution.linear) < solution.score:
        exact = _without_noise(problem, solution.iterate, options, solution.cost) or solution
        return min(exact, solution, key=lambda one: one.score)
    return solution


def _passes_chi_square(solution: Solution) -> bool:
    """Returns whether exact equations leave only the stated errors, so no start can do better."""
    measurement = solution.problem.measurement
    stated = (measurement.group == measurement.groups).all() and measurement.normal
    if not (stated and solution.converged) or not solution.iterate.exact:
        return False
    count = len(measurement.values)
    return bool(np.sum(solution.linear.here().innovations ** 2) < count + 2 * np.sqrt(2 * count))


def search(starts: Initialisation, noise: Floats | None, options: SolverOptions) -> list[Solution]:
    """Returns the optimum from each start that was tried, best first, or none if all failed.

    It stops once the best passes a chi-square test, several starts agree, or the work is spent.
    """
    found: list[Solution] = []
    # Without a prior's centre every start is a lucky draw, so more of them are made and must agree.
    work, (needed, most) = 0.0, (3, MOST_STARTS) if starts.centred else (4, 2 * MOST_STARTS)
    for tried, start in enumerate(starts, 1):
        budget, size = start.problem.budget, len(start.iterate.noise)
        extended = None if noise is None else np.pad(noise, (0, size - len(noise)))
        if found:  # a further start must not take much longer than the first
            budget.limit = max(SPARE_WORK, 2 * work / tried) * (1 if found[0].converged else 4)
        with suppress(NotFiniteError):
            found.append(solve(start, extended, options))
        work, budget.limit = work + budget.spent, np.inf
        if not found:
            continue
        found.sort(key=lambda solution: solution.score)
        agreed = sum(other.score < found[0].score + SAME for other in found)
        if _passes_chi_square(found[0]) or (agreed >= needed and found[0].converged):
            break
        allowed = SPARE_WORK * (1 if found[0].converged and starts.centred else 8)
        if tried >= most or work + work / tried > allowed:
            break
    return found
