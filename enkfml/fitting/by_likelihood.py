"""The "likelihood" estimator: maximum a posteriori parameters, with the states integrated out.

This module runs the solver in `enkfml.statespace`. `likelihood` makes a `Fit` of its solution.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.errors import DivergenceError
from enkfml.fitting.fitted import Fit
from enkfml.fitting.likelihood import fit_from_solution
from enkfml.fitting.request import Request
from enkfml.models.flow import Flow
from enkfml.models.model import Model
from enkfml.statespace.guard import numerical_guard
from enkfml.statespace.initialisation import Initialisation
from enkfml.statespace.posterior import Posterior
from enkfml.statespace.pruning import select_terms
from enkfml.statespace.record import Record
from enkfml.statespace.search import search
from enkfml.statespace.solution import ROUGH, THOROUGH, Solution

#: The most derivatives of the state that a fit may hold over all nodes, at 8 bytes each.
MOST_NUMBERS = 1.5e8
#: Another optimum is a rival if its log-likelihood is this close, and it is this many standard
#: deviations away.
RIVAL, APART = 2.0, 4.0


def _noise(model_noise: Any, n_state: int) -> Floats | None:
    """Returns the given model noise for each variable, or None if it is to be estimated."""
    if model_noise is None or isinstance(model_noise, str):
        return None
    return _checks.deviations("model_noise", model_noise, n_state)


def _check_size(model: Model, record: Record) -> None:
    """Raises a `ValueError` if the linearisation would take too much memory."""
    n, nodes = model.n_state, len(record.times)
    if (numbers := nodes * n * (3 * n + model.n_parameters)) > MOST_NUMBERS:
        raise ValueError(
            f"fitting {n:,} variables and {model.n_parameters:,} parameters at {nodes:,} times "
            f"needs {numbers:.1e} derivatives, and the limit is {MOST_NUMBERS:.1e}; fit a part of "
            "the record, or run a filter"
        )


def _rival_notes(found: list[Solution]) -> list[str]:
    """Returns a note if another start did as well at a distant optimum, or else no notes."""
    best = found[0]
    prior, posterior = best.problem.prior, Posterior(best)
    std = np.linalg.norm(prior.root @ posterior.root, axis=1)
    for other in found[1:]:
        latent = other.problem.prior.latent(other.iterate.u)
        distance = np.abs(latent - prior.latent(best.iterate.u)) / np.where(std > 0, std, np.inf)
        alike = other.converged and other.noisy == best.noisy and other.score < best.score + RIVAL
        if alike and distance.max(initial=0) > APART:
            names, values = best.problem.model.parameter_names, prior.limits.physical(latent)
            listed = [f"{names[k]} = {values[k]:.3g}" for k in np.flatnonzero(distance > APART)[:4]]
            return [f"another optimum, with {', '.join(listed)}, fits as well; a prior can choose"]
    return []


def by_likelihood(request: Request) -> Fit:
    """Returns the fit at the best optimum that a search from several starts finds.

    It lays out the record, makes the starts, searches from them, and selects terms if asked to.
    """
    model, series, select = request.model, request.series, request.select
    states, noise = request.state_priors, _noise(request.model_noise, model.n_state)
    record = Record(series, request.start_times, isinstance(model, Flow))
    _check_size(model, record)
    with numerical_guard():
        starts = Initialisation(model, record, states, request.prior)
        if not (found := search(starts, noise, ROUGH if select else THOROUGH)):
            raise DivergenceError(
                "the fit failed: the model overflows, or is not defined, near every start that was "
                "tried. Give parameters= and state= priors nearer the truth, and check the unit "
                "of time"
            )
        best, notes = (select_terms(found[0]), []) if select else (found[0], _rival_notes(found))
        choices = found[0].problem.prior if select else None
        return fit_from_solution(best, starts.scales, request.periods, notes, choices=choices)
