"""Takes a guess to an optimum, and decides on the way whether the equations are exact."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.fitting import variances
from enkfml.fitting.meter import SECOND
from enkfml.fitting.polishing import MOST_STAGES, cooled, loose_tolerance, scored
from enkfml.fitting.problem import SMOOTH, Guess, Local, LostError, Problem
from enkfml.fitting.solution import DECISIVE, Effort, Solution, price_of_noise
from enkfml.fitting.starts import Start, Starts
from enkfml.fitting.trajectory import Descent, expanded

#: What may go on second opinions.
SPARE_WORK = 1.5 * SECOND
MOST_STARTS = 8


def _cost_if_exact(problem: Problem, local: Local) -> float:
    """What the linearised problem expects, with the parameters and errors fitted anew."""
    guess = local.guess
    try:
        local = local if local.shift.shape[2] > len(guess.u) else problem.linearise(guess, True)
        local = local.with_noise(0 * guess.noise)
        triangle, target = expanded(local)[0].with_prior()
    except LostError:
        return np.inf
    change = np.linalg.solve(triangle, target)
    shift = (local.shift @ np.append(1, change))[..., None]
    local = replace(local, guess=replace(local.guess, u=guess.u + change), shift=shift)
    # A linear model can follow anything if it is unstable enough, by leaving where it holds.
    if not np.mean((local.here(SMOOTH).means[..., 0] / problem.spread) ** 2) < 1:
        return np.inf
    for _ in range(6):
        local, gain = variances.rescored(problem, local, False, 1.0)
        if gain < 0.1:
            break
    return local.cost(*local.here()[:2])


def _followed(descent: Descent) -> tuple[Local, float]:
    """Lets the likelihood lead the noise down, for as long as that pays."""
    loose, best, lowest = loose_tolerance(descent.problem), descent.local, np.inf
    for _ in range(MOST_STAGES):
        descent.rescore(noise=True)
        descent.converge(10 * loose, 3)
        gain = lowest - (cost := descent.cost())
        if gain > 0:
            best, lowest = descent.local, cost
        if gain < loose or descent.problem.meter.exhausted:
            break
    return best, lowest


def _with_noise(
    problem: Problem, guesses: Sequence[Guess], effort: Effort, hope: float
) -> Solution | None:
    """A fit of the path may overreach where there is much noise, so there are tamer guesses,
    for if the search neither converges nor gets under the cost that was hoped for. It also tends
    to take the noise off hidden variables, so with those a second opinion is asked if cheap."""
    found, seen = [], problem.measurement.sensor.columns
    for guess in guesses:
        with suppress(LostError):
            found.append(scored(problem, guess, True, effort))
            again = len(found) == 1 and seen < problem.model.n_state
            if again and problem.meter.spent < SPARE_WORK / 2:
                continue
            if found[-1].converged or found[-1].cost < hope or problem.meter.exhausted:
                break
    return min(found, key=lambda solution: solution.score, default=None)


def _without_noise(
    problem: Problem, start: Guess | Local, effort: Effort, rival: float
) -> Solution | None:
    """Gives up once it is far behind the cost of its rival."""
    with suppress(LostError):
        descent = Descent(problem, start)
        hopeless = rival + 4 * DECISIVE + len(problem.measurement.values) / 4
        return cooled(descent, 0 * descent.guess.noise, effort, hopeless)
    return None


def path_only(start: Start) -> Solution:
    """The first phase alone. Where there is much noise it is biased, but it is cheap."""
    problem = start.problem
    descent = Descent(problem, start.guess, np.median(start.guess.path, axis=0))
    descent.converge(10 * loose_tolerance(problem), 12)
    local, cost = _followed(descent)
    return Solution(problem, local, expanded(local)[0], cost, converged=False, noisy=True)


def solve(start: Start, noise: Floats | None, effort: Effort) -> Solution:
    """noise is None to estimate it."""
    problem, guess, meter = start.problem, start.guess, start.problem.meter
    if noise is not None:
        guess, problem.dictated = replace(guess, noise=np.maximum(guess.noise, noise)), True
    descent = Descent(problem, guess, np.median(guess.path, axis=0))
    descent.converge(10 * loose_tolerance(problem), 12)
    if noise is not None:
        return cooled(descent, noise, effort)
    warm, price, exact = descent.local, price_of_noise(problem), None
    local, cost = _followed(descent)
    if _cost_if_exact(problem, local) < cost + price:
        exact = _without_noise(problem, local, effort, cost)
        if exact and exact.converged and exact.cost < cost + price / 2:
            return exact
    noisy = _with_noise(problem, [local.guess, warm.guess, guess], effort, cost + 4 * price)
    if noisy is None:
        exact = exact or _without_noise(problem, warm, effort, np.inf)
    elif not exact and _cost_if_exact(problem, noisy.local) < noisy.score + 2 * price:
        exact = _without_noise(problem, noisy.guess, effort, noisy.cost)
    if noisy and not exact and effort.thorough and meter.spent < SPARE_WORK / 4:
        limit, meter.limit = meter.limit, SPARE_WORK / 2
        exact, meter.limit = _without_noise(problem, warm, effort, noisy.cost), limit
    if exact and noisy and exact.score <= noisy.score:
        hinted = noisy.converged and noisy.cost + price < exact.cost
        return replace(exact, alternative=noisy if hinted else None)
    if (best := noisy or exact) is None:
        raise LostError
    return best


def reconsidered(solution: Solution, effort: Effort) -> Solution:
    """Terms that were added since the noise was estimated may have left no need for it."""
    problem = solution.problem
    if solution.noisy and _cost_if_exact(problem, solution.local) < solution.score:
        exact = _without_noise(problem, solution.guess, effort, solution.cost) or solution
        return min(exact, solution, key=lambda one: one.score)
    return solution


def _beyond_doubt(solution: Solution) -> bool:
    """Exact equations that leave nothing but the errors that were stated cannot be bettered."""
    measurement = solution.problem.measurement
    stated = (measurement.group == measurement.groups).all() and measurement.normal
    if not (stated and solution.converged) or not solution.guess.exact:
        return False
    count = len(measurement.values)
    return bool(np.sum(solution.local.here().innovations ** 2) < count + 2 * np.sqrt(2 * count))


def search(starts: Starts, noise: Floats | None, effort: Effort) -> list[Solution]:
    """The optimum from each start that was worth trying, best first."""
    found: list[Solution] = []
    work, needed = 0.0, 3 if starts.centred else 4
    for tried, start in enumerate(starts, 1):
        extended = (
            None if noise is None else np.pad(noise, (0, len(start.guess.noise) - len(noise)))
        )
        if found:  # a second opinion must not take much longer than the first
            start.problem.meter.limit = max(SPARE_WORK, 2 * work / tried) * (
                1 if found[0].converged else 4
            )
        with suppress(LostError):
            found.append(solve(start, extended, effort))
        work, start.problem.meter.limit = work + start.problem.meter.spent, np.inf
        if not found:
            continue
        found.sort(key=lambda solution: solution.score)
        agreed = sum(other.score < found[0].score + 0.5 for other in found)
        if _beyond_doubt(found[0]) or (agreed >= needed and found[0].converged):
            break
        allowed = SPARE_WORK * (1 if found[0].converged and starts.centred else 8)
        if tried >= MOST_STARTS * (2 - starts.centred) or work * (1 + 1 / tried) > allowed:
            break
    return found
