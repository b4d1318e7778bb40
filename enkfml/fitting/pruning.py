"""Drops the terms of a fit that its data do not support."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from enkfml._types import Floats, Mask
from enkfml.fitting.beliefs import Belief
from enkfml.fitting.polishing import expanded_at, polished
from enkfml.fitting.problem import SMOOTH, Guess, LostError
from enkfml.fitting.search import path_only
from enkfml.fitting.selection import price_of_a_term, supported_terms
from enkfml.fitting.solution import THOROUGH, Effort, Solution
from enkfml.fitting.starts import Start


def _under(belief: Belief, solution: Solution) -> Guess:
    latent = solution.problem.belief.latent(solution.guess.u)
    return replace(solution.guess, u=belief.coordinates(latent))


def _proposal(whole: Solution, price: Floats, kept: Mask) -> tuple[Belief, Guess, Mask]:
    """The best terms by the quadratic about a fit, and where it puts their optimum."""
    belief, guess = whole.problem.belief, whole.guess
    varies = belief.varies
    triangle, target = whole.quadratic.with_prior()
    size = np.linalg.norm(belief.root[varies], axis=1)
    design = np.linalg.solve((belief.root[varies] / size[:, None]).T, triangle.T).T / size
    aim = target + design @ belief.latent(guess.u)[varies]
    chosen = np.ones_like(varies)
    chosen[varies] = supported_terms(
        design, aim, price[varies], belief.limits.free[varies], kept[varies]
    )
    narrower, own = belief.without(~chosen), design[:, chosen[varies]]
    latent, length = narrower.mean.copy(), np.linalg.norm(own, axis=0)
    latent[chosen & varies] = np.linalg.lstsq(own / length, aim, rcond=1e-14)[0] / length
    return narrower, replace(guess, u=narrower.coordinates(latent)), chosen


def shortlisted(start: Start) -> Start:
    """Without the terms that a fit of the path alone finds not worth even half their price."""
    rough, belief = path_only(start), start.problem.belief
    price = price_of_a_term(len(start.problem.measurement.values), int(belief.varies.sum())) / 2
    narrower, guess, _ = _proposal(rough, np.full(len(belief.varies), price), belief.varies)
    noise = np.minimum(start.guess.noise, np.maximum(3 * guess.noise, start.guess.noise / 30))
    return Start(start.problem.believing(narrower), replace(guess, noise=noise))


def _fitted(whole: Solution, belief: Belief, guess: Guess, effort: Effort) -> Solution | None:
    """Starts from the path that the linearisation expects for these parameters."""
    problem = whole.problem
    with suppress(LostError):
        if guess.exact:
            change = problem.belief.coordinates(belief.latent(guess.u)) - whole.guess.u
            departure = whole.local.solve(SMOOTH, change).means[..., 0]
            guess = replace(guess, path=problem.moved(guess.path, departure))
        return polished(problem.believing(belief), guess, whole.noisy, effort)
    return None


def pruned(full: Solution, effort: Effort = THOROUGH) -> Solution:
    """Each choice is checked by fitting it. The better path that it gives then makes the next
    choice, for which every term is a candidate again. The full fit may be a rough one."""
    problem, belief = full.problem, full.problem.belief
    optional = belief.varies & belief.limits.free
    usual = effort.price or price_of_a_term(len(problem.measurement.values), int(optional.sum()))
    price = np.minimum(np.full(len(optional), usual), effort.ceilings if full.noisy else np.inf)
    best, kept, whole = full, np.ones(len(optional), bool), full

    def charged(solution: Solution, terms: Mask) -> float:
        return solution.cost + _prior_offset(belief, solution) + float(price[terms].sum()) / 2

    for remaining in reversed(range(effort.rounds if optional.any() else 0)):
        narrower, guess, chosen = _proposal(whole, price, kept)
        found = None if (chosen == kept).all() else _fitted(whole, narrower, guess, effort)
        if found is None or charged(found, chosen) > charged(best, kept):
            break
        best, kept = found, chosen
        try:
            if remaining:
                whole = expanded_at(problem, _under(belief, best), full.noisy)
        except LostError:
            break
    if best is full:
        with suppress(LostError):
            best = replace(
                polished(problem, full.guess, full.noisy, effort), alternative=full.alternative
            )
    return best


def _prior_offset(belief: Belief, solution: Solution) -> float:
    """What the whole prior charges for the solution, beyond what its own does."""
    whole, own = _under(belief, solution).u, solution.guess.u
    return float(whole @ whole - own @ own) / 2
