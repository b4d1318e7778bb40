"""Local optimisation, once it has been decided whether there is model noise.

With noise it is Fisher scoring. Without, it is Gauss-Newton with annealing: the noise is lowered in
stages, which turns an easy weak-constraint problem into the strong-constraint one.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.statespace.problem import Iterate, NotFiniteError, Problem
from enkfml.statespace.scoring import Scoring
from enkfml.statespace.solution import DECISIVE, QUICK, THOROUGH, Solution, SolverOptions
from enkfml.statespace.trajectory import PathSearch

#: The gain that the quadratic predicts half a standard deviation from the optimum.
UNCONVERGED = 0.125
#: What the noise is divided by from one stage to the next.
ANNEALING_FACTOR = 4.0
MOST_STAGES = 24
#: The share by which noise widens the forecasts, if it is slight and if it can go at once.
SLIGHT, NEGLIGIBLE = 0.03, 0.004


def loose_tolerance(problem: Problem) -> float:
    """Returns the gain at which a stage that is not the last may stop."""
    return max(0.5, 1e-3 * len(problem.measurement.values))


def _converge_exact(descent: PathSearch, options: SolverOptions) -> Solution:
    """Returns the solution for exact equations, by steps in u and in the errors in turn."""
    remaining, tolerance = np.inf, options.tolerance_for(descent.iterate)
    for _ in range(options.steps):
        remaining = descent.step(tolerance)
        remaining += (
            descent.rescore(estimate_noise=False) if remaining < 100 or descent.stuck else 0
        )
        if remaining < 2 * tolerance or descent.stuck or descent.problem.budget.exhausted:
            break
    descent.expand()
    return Solution(
        descent.problem,
        descent.linear,
        descent.quadratic,
        descent.cost(),
        remaining < max(UNCONVERGED, 2 * tolerance),
        False,
    )


def by_scoring(
    problem: Problem, iterate: Iterate, estimate_noise: bool, options: SolverOptions
) -> Solution:
    """Returns the solution by Fisher scoring, of the errors and perhaps of the model noise too."""
    scoring = Scoring(problem, iterate, estimate_noise)
    tolerance = max(options.tolerance_for(iterate), 5e-3)
    converged = scoring.run(tolerance, options.steps) < max(UNCONVERGED, 2 * tolerance)
    return Solution(
        problem, scoring.linear, scoring.quadratic, scoring.cost, converged, estimate_noise
    )


def refine(
    problem: Problem, iterate: Iterate, noisy: bool, options: SolverOptions = THOROUGH
) -> Solution:
    """Returns the optimum near an iterate that already has the right kind of noise.

    `noisy` says whether to estimate the noise, if the iterate has any.
    """
    if not iterate.exact:
        return by_scoring(problem, iterate, noisy, options)
    with suppress(NotFiniteError):
        descent = PathSearch(problem, iterate)
        if descent.converge(loose_tolerance(problem), 8):
            return anneal(descent, 0 * iterate.noise, options)
    # A chaotic path may have to be loosened before it can take up other parameters.
    slack = 0.02 * problem.spread / np.sqrt(problem.record.interval)
    slack[problem.model.n_state :] = 0
    return anneal(PathSearch(problem, replace(iterate, noise=slack)), 0 * slack, options)


def expanded_at(problem: Problem, iterate: Iterate, noisy: bool) -> Solution:
    """Returns a solution with the cost and the quadratic at this iterate, taking no step in u."""
    if not iterate.exact:
        return by_scoring(problem, iterate, noisy, replace(QUICK, steps=0))
    return _converge_exact(
        PathSearch(problem, problem.linearise(iterate, True)), replace(QUICK, steps=0)
    )


def _stage(descent: PathSearch, noise: Floats, steps: int) -> bool:
    """Runs one stage of annealing at this noise, and returns whether it converged."""
    problem = descent.problem
    if descent.iterate.noise is not noise:
        descent.linear = descent.linear.with_noise(noise)
    converged = descent.converge(loose_tolerance(problem), steps)
    # What the noise no longer explains, the errors may have to.
    errors = descent.iterate.errors
    descent.rescore(estimate_noise=False)
    if (descent.iterate.errors != errors).any():
        descent.linear = problem.with_errors(
            descent.linear, np.maximum(errors, descent.iterate.errors)
        )
    return converged


def anneal(
    descent: PathSearch, target: Floats, options: SolverOptions, hopeless: float = np.inf
) -> Solution:
    """Lowers the noise to the target in stages, and returns the solution there.

    Each stage starts near its own minimum. If a path is too sensitive to do without it, a slight
    noise remains, which `Iterate.slack` marks.

    Raises:
        NotFiniteError: If the model is not finite, or a stage finds no cost under `hopeless`.
    """
    problem, exact = descent.problem, not target.any()
    descent.linear = replace(descent.linear, iterate=replace(descent.iterate, slack=exact))
    for _ in range(MOST_STAGES):
        linear, noise = descent.linear, descent.iterate.noise
        effect = np.abs(
            np.log(linear.here().spreads / linear.with_noise(target).here().spreads)
        ).mean()
        enough = effect < SLIGHT and (not exact or not options.rounds)
        if enough or (noise == target).all():
            break
        if problem.budget.exhausted:
            return replace(_converge_exact(descent, options), converged=False)
        if not effect < SLIGHT:
            _stage(descent, np.maximum(noise / ANNEALING_FACTOR, target), 8)
            # The cost may rise on the way, and still be lower at the target than at the start.
            stages = descent.linear, descent.linear.with_noise(target)
            if hopeless < np.inf and all(one.cost_here() > hopeless for one in stages):
                raise NotFiniteError
            continue
        with suppress(NotFiniteError):
            lower, limit = (
                noise / ANNEALING_FACTOR**2 * (effect > NEGLIGIBLE),
                descent.cost() + 4 * loose_tolerance(problem) + DECISIVE,
            )
            descent.linear = linear.with_noise(lower)
            if (problem.noise_given or descent.predicted_cost() < limit) and _stage(
                descent, lower, 4
            ):
                continue
        # A path can be too sensitive to be pinned down any further, and little is left to gain.
        descent.linear, descent.stuck = linear, False
        break
    if exact:
        return _converge_exact(descent, options)
    return by_scoring(problem, replace(descent.iterate, noise=target), False, options)
