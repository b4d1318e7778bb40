"""Takes a guess to the optimum near it, once the kind of its noise has been decided."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.fitting.problem import Guess, LostError, Problem
from enkfml.fitting.scoring import Scoring
from enkfml.fitting.solution import DECISIVE, QUICK, THOROUGH, Effort, Solution
from enkfml.fitting.trajectory import Descent

#: The gain in log-likelihood that is on offer half a standard deviation from the optimum.
UNCONVERGED = 0.125
#: What the noise is divided by from one stage to the next.
COOLING = 4.0
MOST_STAGES = 24
#: The share by which noise widens the forecasts, if it is slight and if it can go at once.
SLIGHT, NEGLIGIBLE = 0.03, 0.004


def loose_tolerance(problem: Problem) -> float:
    return max(0.5, 1e-3 * len(problem.measurement.values))


def _finished(descent: Descent, effort: Effort) -> Solution:
    """For exact equations."""
    remaining, tolerance = np.inf, effort.tolerance_for(descent.guess)
    for _ in range(effort.steps):
        remaining = descent.step(tolerance)
        remaining += descent.rescore(noise=False) if remaining < 100 or descent.stuck else 0
        if remaining < 2 * tolerance or descent.stuck or descent.problem.meter.exhausted:
            break
    descent.refresh()
    return Solution(
        descent.problem,
        descent.local,
        descent.quadratic,
        descent.cost(),
        remaining < max(UNCONVERGED, 2 * tolerance),
        False,
    )


def scored(problem: Problem, guess: Guess, noise: bool, effort: Effort) -> Solution:
    scoring = Scoring(problem, guess, noise)
    tolerance = max(effort.tolerance_for(guess), 5e-3)
    converged = scoring.converge(tolerance, effort.steps) < max(UNCONVERGED, 2 * tolerance)
    return Solution(problem, scoring.local, scoring.quadratic, scoring.cost, converged, noise)


def polished(problem: Problem, guess: Guess, noisy: bool, effort: Effort = THOROUGH) -> Solution:
    """From a guess that is near the optimum already, and has the right kind of noise."""
    if not guess.exact:
        return scored(problem, guess, noisy, effort)
    with suppress(LostError):
        descent = Descent(problem, guess)
        if descent.converge(loose_tolerance(problem), 8):
            return cooled(descent, 0 * guess.noise, effort)
    # A chaotic path may have to be loosened before it can take up other parameters.
    slack = 0.02 * problem.spread / np.sqrt(problem.record.interval)
    slack[problem.model.n_state :] = 0
    return cooled(Descent(problem, replace(guess, noise=slack)), 0 * slack, effort)


def expanded_at(problem: Problem, guess: Guess, noisy: bool) -> Solution:
    """The quadratic about a guess whose path is settled, without a step from it."""
    if not guess.exact:
        return scored(problem, guess, noisy, replace(QUICK, steps=0))
    return _finished(Descent(problem, problem.linearise(guess, True)), replace(QUICK, steps=0))


def _stage(descent: Descent, noise: Floats, steps: int) -> bool:
    """Whether the search converged at this noise."""
    problem = descent.problem
    if descent.guess.noise is not noise:
        descent.local = descent.local.with_noise(noise)
    converged = descent.converge(loose_tolerance(problem), steps)
    # What the noise no longer explains, the errors may have to.
    errors = descent.guess.errors
    descent.rescore(noise=False)
    if (descent.guess.errors != errors).any():
        descent.local = problem.with_errors(descent.local, np.maximum(errors, descent.guess.errors))
    return converged


def cooled(descent: Descent, target: Floats, effort: Effort, hopeless: float = np.inf) -> Solution:
    """Lowers the noise to the target in stages, each of which starts near its own minimum."""
    problem, exact = descent.problem, not target.any()
    descent.local = replace(descent.local, guess=replace(descent.guess, slack=exact))
    for _ in range(MOST_STAGES):
        local, noise = descent.local, descent.guess.noise
        effect = np.abs(
            np.log(local.here().spreads / local.with_noise(target).here().spreads)
        ).mean()
        enough = effect < SLIGHT and (not exact or not effort.rounds)
        if enough or (noise == target).all():
            break
        if problem.meter.exhausted:
            return replace(_finished(descent, effort), converged=False)
        if not effect < SLIGHT:
            _stage(descent, np.maximum(noise / COOLING, target), 8)
            if hopeless < np.inf and descent.cost() > hopeless:
                raise LostError
            continue
        with suppress(LostError):
            lower, limit = (
                noise / COOLING**2 * (effect > NEGLIGIBLE),
                descent.cost() + 4 * loose_tolerance(problem) + DECISIVE,
            )
            descent.local = local.with_noise(lower)
            if (problem.dictated or descent.prospect() < limit) and _stage(descent, lower, 4):
                continue
        # A path can be too sensitive to be pinned down any further, and little is left to gain.
        descent.local, descent.stuck = local, False
        break
    if exact:
        return _finished(descent, effort)
    return scored(problem, replace(descent.guess, noise=target), False, effort)
