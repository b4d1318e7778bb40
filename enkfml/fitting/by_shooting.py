"""The "shooting" estimator: least squares on exact equations, from many starts.

`multistart` finds the optimum. This module checks it and makes the `Fit`, whose backend is `Shot`.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.errors import DivergenceError
from enkfml.fitting import multistart
from enkfml.fitting.fitted import Fit
from enkfml.fitting.report import bound_note, unidentified_note
from enkfml.fitting.request import Request
from enkfml.fitting.shooting import Shot
from enkfml.fitting.shooting_posterior import ShootingPosterior
from enkfml.fitting.shooting_problem import LARGEST, ShootingProblem, unknowns_of
from enkfml.statespace.posterior import loose_groups

#: Residuals this many times their stated errors, or their own scatter from row to row, are absurd.
ABSURD = 3.0
#: The normal approximation is poor if the cost is off by this factor, two deviations out.
SKEWED = 3.0


def _is_absurd(problem: ShootingProblem, misses: Floats) -> bool:
    """Returns whether some column's residuals are far more than errors of measurement."""
    for column in np.unique(problem.column):
        own, stated = misses[problem.column == column], problem.stated[problem.column == column]
        if np.isfinite(stated).all() and np.mean((own / stated) ** 2) > ABSURD**2:
            return True
        smooth = np.mean(own**2) > ABSURD**2 * np.mean(np.diff(own, prepend=0) ** 2) / 2
        if smooth and np.mean(own**2) > 1e-6 * problem.values[problem.column == column].var():
            return True
    return False


def _is_skewed(problem: ShootingProblem, z: Floats, root: Floats, unknown: int) -> bool:
    """Returns whether the cost along an unknown is far from its quadratic."""
    move, lowest = 2 * root @ root[unknown] / np.linalg.norm(root[unknown]), problem.cost(z)
    ends = np.clip([z - move, z + move], *problem.unknowns.bounds)
    return not all(2 / SKEWED < problem.cost(end) - lowest < 2 * SKEWED for end in ends)


def _unsettled(
    problem: ShootingProblem, found: list[multistart.Optimum], misses: Floats
) -> list[str]:
    """Returns a note if there is reason to think that the optimum has not been found."""
    longer = f"search longer with starts={max(100, 10 * len(found))}"
    if not multistart.is_settled(found):
        return [
            f"the search has not converged: {len(multistart.agreeing(found))} of {len(found)} "
            f"starts reached the best value, which is too few or too late; {longer}"
        ]
    if _is_absurd(problem, misses):
        return [
            "the search has not converged: the misfit is far more than errors of measurement "
            f"explain; {longer}, or check the equations"
        ]
    return []


def by_shooting(request: Request, work: float = multistart.MOST_WORK) -> Fit:
    """Searches for the optimum, and returns the fit there."""
    model, series, priors = request.model, request.series, (request.state_priors, request.prior)
    unknowns = unknowns_of(model, series, priors, request.each or (), request.start_times)
    found = multistart.search(
        partial(ShootingProblem, model, series, unknowns), request.starts, work
    )
    problem, z, count = ShootingProblem(model, series, unknowns), found[0].z, unknowns.parameters
    with np.errstate(all="ignore"):
        if np.abs(problem.misses(z[None])).max() >= LARGEST:
            raise DivergenceError(
                f"the fit failed: the model overflows, or is not defined, at all {len(found)} "
                "starts. Give priors nearer the truth, and check the unit of time"
            )
        near, names = ShootingPosterior(problem, z), np.array(unknowns.names)
        at_bound, root = unknowns.at_bounds(z, near.root), near.root
        groups = loose_groups(names, root, near.blind * ~at_bound[:, None])
        loose = at_bound | np.isin(names, sum(groups, ())) | ~root.any(axis=1)
        skewed = [
            unknowns.names[k]
            for k in range(count)
            if not loose[k] and _is_skewed(problem, z, root, k)
        ]
        unsettled = _unsettled(problem, found, near.misses)
    listed = _checks.listing(skewed, 8)
    remark = f"the normal approximation is poor for {listed}; profile() gives intervals"
    values, residuals = unknowns.values(z), np.full(problem.seen.shape, np.nan)
    spread = (np.where(unknowns.logged, values, 1)[:, None] * root)[:count]
    residuals[problem.seen] = -near.misses / near.errors
    return Fit(
        model=model,
        series=series,
        parameter_mean=values[:count],
        parameter_covariance=spread @ spread.T,
        state_mean=near.states,
        state_std=np.linalg.norm(near.state_slopes @ root, axis=2),
        model_noise=np.zeros(model.n_state),
        observation_std=problem.by_column(problem.errors(near.misses)),
        log_likelihood=-problem.likelihood_cost(near.misses),
        converged=not unsettled,
        unidentified=groups,
        notes=(
            *unsettled,
            *map(bound_note, names[at_bound].tolist()),
            *map(unidentified_note, groups),
        ),
        remarks=(remark,) if skewed else (),
        periods=request.periods,
        backend=Shot(unknowns=unknowns, z=z, root=root, residuals=residuals),
    )
