"""Takes a guess to an optimum, and decides on the way whether the equations are exact."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from enkfml._types import Floats
from enkfml.fitting import variances
from enkfml.fitting.meter import SECOND
from enkfml.fitting.problem import SMOOTH, Guess, Local, LostError, Problem
from enkfml.fitting.scoring import Scoring
from enkfml.fitting.starts import Start, Starts
from enkfml.fitting.steps import Quadratic
from enkfml.fitting.trajectory import Descent, expanded

#: The gain in log-likelihood that is on offer half a standard deviation from the optimum.
UNCONVERGED = 0.125
#: What the noise is divided by from one stage to the next.
COOLING = 4.0
MOST_STAGES = 24
#: The share by which noise widens the forecasts, if it is slight and if it can go at once.
SLIGHT, NEGLIGIBLE = 0.03, 0.004
#: What may go on second opinions.
SPARE_WORK = 1.5 * SECOND
MOST_STARTS = 8
#: Jeffreys's word for odds of 100 to 1.
DECISIVE = float(np.log(100))


@dataclass(frozen=True)
class Effort:
    #: The gain in log-likelihood at which a search stops, and the most steps that it takes.
    tolerance: float
    steps: int
    #: How often terms are chosen, each time from the fit of those before.
    rounds: int
    #: Whether a decision for model noise is checked by fitting the exact equations too.
    thorough: bool
    #: What a term must take off the sum of squares, if not `price_of_a_term`.
    price: float | None = None

    def tolerance_for(self, guess: Guess) -> float:
        """With more parameters, the same distance in each adds up to more."""
        return max(self.tolerance, min(self.tolerance * len(guess.u) / 2, 0.05))


THOROUGH, BRISK = Effort(1e-3, 60, 4, True), Effort(5e-3, 40, 2, False)
#: For comparing models; and for a fit that only serves to choose its terms.
QUICK, ROUGH = Effort(0.1, 15, 1, False), Effort(1.0, 10, 0, True)


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    local: Local
    quadratic: Quadratic
    cost: float
    converged: bool
    #: Whether the model noise was estimated, and not given or found to be zero.
    noisy: bool
    #: A fit with model noise that is better than this exact one, but not decisively.
    alternative: Solution | None = None

    @property
    def guess(self) -> Guess:
        return self.local.guess

    @property
    def score(self) -> float:
        """Lower is better."""
        price = price_of_noise(self.problem) + benefit_of_doubt(self.problem)
        return self.cost + self.noisy * price + (not self.converged)


def price_of_noise(problem: Problem) -> float:
    """What model noise must gain in log-likelihood to be believed: Schwarz's price for one
    size, and a little for each further one, since few of them will be above zero."""
    return float(
        np.log(len(problem.measurement.values) + 20) / 2 + 0.75 * (problem.fields.max() + 1)
    )


def benefit_of_doubt(problem: Problem) -> float:
    """Equations that the user wrote are taken at their word, unless the evidence against them is
    decisive. Noise would let a fit break their laws, such as a conserved sum, to no purpose."""
    return DECISIVE * problem.model.traits().probed_prior


def _loose(problem: Problem) -> float:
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


def _scored(problem: Problem, guess: Guess, noise: bool, effort: Effort) -> Solution:
    scoring = Scoring(problem, guess, noise)
    tolerance = max(effort.tolerance_for(guess), 5e-3)
    converged = scoring.converge(tolerance, effort.steps) < max(UNCONVERGED, 2 * tolerance)
    return Solution(problem, scoring.local, scoring.quadratic, scoring.cost, converged, noise)


def polished(problem: Problem, guess: Guess, noisy: bool, effort: Effort = THOROUGH) -> Solution:
    """From a guess that is near the optimum already, and has the right kind of noise."""
    if not guess.exact:
        return _scored(problem, guess, noisy, effort)
    with suppress(LostError):
        descent = Descent(problem, guess)
        if descent.converge(_loose(problem), 8):
            return _cooled(descent, 0 * guess.noise, effort)
    # A chaotic path may have to be loosened before it can take up other parameters.
    slack = 0.02 * problem.spread / np.sqrt(problem.record.interval)
    slack[problem.model.n_state :] = 0
    return _cooled(Descent(problem, replace(guess, noise=slack)), 0 * slack, effort)


def expanded_at(problem: Problem, guess: Guess, noisy: bool) -> Solution:
    """The quadratic about a guess whose path is settled, without a step from it."""
    if not guess.exact:
        return _scored(problem, guess, noisy, replace(QUICK, steps=0))
    return _finished(Descent(problem, problem.linearise(guess, True)), replace(QUICK, steps=0))


def _stage(descent: Descent, noise: Floats, steps: int) -> bool:
    """Whether the search converged at this noise."""
    problem = descent.problem
    if descent.guess.noise is not noise:
        descent.local = descent.local.with_noise(noise)
    converged = descent.converge(_loose(problem), steps)
    # What the noise no longer explains, the errors may have to.
    errors = descent.guess.errors
    descent.rescore(noise=False)
    if (descent.guess.errors != errors).any():
        descent.local = problem.with_errors(descent.local, np.maximum(errors, descent.guess.errors))
    return converged


def _cooled(descent: Descent, target: Floats, effort: Effort, hopeless: float = np.inf) -> Solution:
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
                descent.cost() + 4 * _loose(problem) + DECISIVE,
            )
            descent.local = local.with_noise(lower)
            if (problem.dictated or descent.prospect() < limit) and _stage(descent, lower, 4):
                continue
        # A path can be too sensitive to be pinned down any further, and little is left to gain.
        descent.local, descent.stuck = local, False
        break
    if exact:
        return _finished(descent, effort)
    return _scored(problem, replace(descent.guess, noise=target), False, effort)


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
    loose, best, lowest = _loose(descent.problem), descent.local, np.inf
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
    for if the search neither converges nor gets under the cost that was hoped for."""
    found = []
    for guess in guesses:
        with suppress(LostError):
            found.append(_scored(problem, guess, True, effort))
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
        return _cooled(descent, 0 * descent.guess.noise, effort, hopeless)
    return None


def path_only(start: Start) -> Solution:
    """The first phase alone. Where there is much noise it is biased, but it is cheap."""
    problem = start.problem
    descent = Descent(problem, start.guess, np.median(start.guess.path, axis=0))
    descent.converge(10 * _loose(problem), 12)
    local, cost = _followed(descent)
    return Solution(problem, local, expanded(local)[0], cost, converged=False, noisy=True)


def solve(start: Start, noise: Floats | None, effort: Effort) -> Solution:
    """noise is None to estimate it."""
    problem, guess, meter = start.problem, start.guess, start.problem.meter
    if noise is not None:
        guess, problem.dictated = replace(guess, noise=np.maximum(guess.noise, noise)), True
    descent = Descent(problem, guess, np.median(guess.path, axis=0))
    descent.converge(10 * _loose(problem), 12)
    if noise is not None:
        return _cooled(descent, noise, effort)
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
