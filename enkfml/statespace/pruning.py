"""Selects the terms of a fit by penalised likelihood.

Stepwise regression on the quadratic approximation proposes a set of terms, and a fit checks it.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from enkfml._types import Floats, Mask
from enkfml.statespace.initialisation import Start
from enkfml.statespace.priors import WhitenedPrior
from enkfml.statespace.problem import SMOOTH, Iterate, NotFiniteError
from enkfml.statespace.refinement import expanded_at, refine
from enkfml.statespace.search import path_only
from enkfml.statespace.selection import supported_terms, term_penalty
from enkfml.statespace.solution import THOROUGH, Solution, SolverOptions


def _iterate_under(prior: WhitenedPrior, solution: Solution) -> Iterate:
    """Returns the solution's iterate, with u in the coordinates of another prior."""
    latent = solution.problem.prior.latent(solution.iterate.u)
    return replace(solution.iterate, u=prior.coordinates(latent))


def _proposal(whole: Solution, penalty: Floats, kept: Mask) -> tuple[WhitenedPrior, Iterate, Mask]:
    """Returns the best terms by a fit's quadratic: their prior, their optimum and their mask."""
    prior, iterate = whole.problem.prior, whole.iterate
    varies = prior.varies
    triangle, target = whole.quadratic.with_prior()
    size = np.linalg.norm(prior.root[varies], axis=1)
    design = np.linalg.solve((prior.root[varies] / size[:, None]).T, triangle.T).T / size
    aim = target + design @ prior.latent(iterate.u)[varies]
    chosen = np.ones_like(varies)
    chosen[varies] = supported_terms(
        design, aim, penalty[varies], prior.limits.free[varies], kept[varies]
    )
    narrower, own = prior.without(~chosen), design[:, chosen[varies]]
    latent, length = narrower.mean.copy(), np.linalg.norm(own, axis=0)
    latent[chosen & varies] = np.linalg.lstsq(own / length, aim, rcond=1e-14)[0] / length
    return narrower, replace(iterate, u=narrower.coordinates(latent)), chosen


def shortlisted(start: Start) -> Start:
    """Returns the start without the terms that gain under half their penalty in `path_only`."""
    rough, prior = path_only(start), start.problem.prior
    penalty = term_penalty(len(start.problem.measurement.values), int(prior.varies.sum())) / 2
    narrower, iterate, _ = _proposal(rough, np.full(len(prior.varies), penalty), prior.varies)
    noise = np.minimum(start.iterate.noise, np.maximum(3 * iterate.noise, start.iterate.noise / 30))
    return Start(start.problem.with_prior(narrower), replace(iterate, noise=noise))


def _refitted(
    whole: Solution, prior: WhitenedPrior, iterate: Iterate, options: SolverOptions
) -> Solution | None:
    """Returns the fit with this narrower prior, or None if it fails.

    For exact equations it starts from the path that the linearisation expects for the new
    parameters.
    """
    problem = whole.problem
    with suppress(NotFiniteError):
        if iterate.exact:
            change = problem.prior.coordinates(prior.latent(iterate.u)) - whole.iterate.u
            departure = whole.linear.solve(SMOOTH, change).means[..., 0]
            iterate = replace(iterate, path=problem.moved(iterate.path, departure))
        return refine(problem.with_prior(prior), iterate, whole.noisy, options)
    return None


def select_terms(full: Solution, options: SolverOptions = THOROUGH) -> Solution:
    """Returns the fit with only the terms that the data support. `full` may be a rough fit.

    Each choice is checked by fitting it. The better path that it gives then makes the next choice,
    for which every term is a candidate again.
    """
    problem, prior = full.problem, full.problem.prior
    optional = prior.varies & prior.limits.free
    usual = options.penalty or term_penalty(len(problem.measurement.values), int(optional.sum()))
    penalty = np.minimum(np.full(len(optional), usual), options.ceilings if full.noisy else np.inf)
    best, kept, whole = full, np.ones(len(optional), bool), full

    def penalised_cost(solution: Solution, terms: Mask) -> float:
        return solution.cost + _prior_offset(prior, solution) + float(penalty[terms].sum()) / 2

    for remaining in reversed(range(options.rounds if optional.any() else 0)):
        narrower, iterate, chosen = _proposal(whole, penalty, kept)
        found = None if (chosen == kept).all() else _refitted(whole, narrower, iterate, options)
        if found is None or penalised_cost(found, chosen) > penalised_cost(best, kept):
            break
        best, kept = found, chosen
        try:
            if remaining:
                whole = expanded_at(problem, _iterate_under(prior, best), full.noisy)
        except NotFiniteError:
            break
    if best is full:
        with suppress(NotFiniteError):
            best = replace(
                refine(problem, full.iterate, full.noisy, options), alternative=full.alternative
            )
    return best


def reselected(found: Solution, prior: WhitenedPrior, options: SolverOptions) -> Solution:
    """Returns the fit with its terms chosen anew, from all those that this wider prior allows."""
    problem = found.problem.with_prior(prior)
    chosen = select_terms(expanded_at(problem, _iterate_under(prior, found), found.noisy), options)
    # A choice that fails leaves every term in, and the last one is the better guess.
    if chosen.problem is problem and not found.problem.prior.varies.all():
        return refine(found.problem, found.iterate, found.noisy, options)
    return chosen


def _prior_offset(prior: WhitenedPrior, solution: Solution) -> float:
    """Returns the cost of the solution under the full prior, less that under its own."""
    whole, own = _iterate_under(prior, solution).u, solution.iterate.u
    return float(whole @ whole - own @ own) / 2
