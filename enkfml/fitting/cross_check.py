"""The default for small models: the "likelihood" estimator, checked by shooting."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml.errors import DivergenceError
from enkfml.fitting.by_likelihood import by_likelihood
from enkfml.fitting.by_shooting import by_shooting
from enkfml.fitting.fitted import Fit
from enkfml.fitting.report import bound_note, unidentified_note
from enkfml.fitting.request import Request
from enkfml.fitting.shooting import Shot

#: The most rows and work for a check.
CHECKED_ROWS, CHECK_WORK = 500, 4e6
#: The most log-likelihood that the vague prior of a first state costs.
FIRST_STATE_COST = 12.0


def _with_bound_notes(found: Fit, held: list[str], settled: bool) -> Fit:
    """Returns the fit with notes on the parameters that shooting found `held` at a bound.

    Noise can make up for such a parameter, which then seems merely not to be identified. Others
    are noted only if shooting has `settled`.
    """
    mistaken = [group for group in found.unidentified if len(group) == 1 and group[0] in held]
    notes = [note for note in found.notes if note not in map(unidentified_note, mistaken)]
    notes += map(bound_note, held if mistaken or settled else ())
    groups = tuple(group for group in found.unidentified if group not in mistaken)
    return replace(found, notes=tuple(notes), unidentified=groups)


def by_likelihood_or_shooting(request: Request) -> Fit:
    """Returns the fit by likelihood, or that by shooting if a check prefers it.

    The likelihood's search starts from a path through the data, which says little of hidden
    variables or of wide bounds. So the user's own equations are checked on a short record if they
    have either, or if the fit fails or warns. Naming `method="likelihood"` skips the check.
    """
    model = request.model
    if sum(map(len, request.series)) > CHECKED_ROWS or not model.traits().probed_prior:
        return by_likelihood(request)
    try:
        found = by_likelihood(request)
    except DivergenceError as error:
        try:
            return by_shooting(request, CHECK_WORK)
        except DivergenceError:
            raise error from None
    observed = np.sum(~np.isnan(found.observation_std))
    hidden = observed < model.n_state - len(model.traits().derivatives)
    bounded_above = np.isfinite(request.prior.bounds).all(axis=0).any()
    if not (hidden or found.notes or bounded_above):
        return found
    try:
        other = by_shooting(request, CHECK_WORK)
    except DivergenceError:
        return found
    # The likelihood is integrated over the first states, where shooting takes the best of them. A
    # fit that is in no doubt is forgiven what that costs.
    shot = other.backend
    assert isinstance(shot, Shot)
    free_first_states = np.count_nonzero(shot.unknowns.widths[shot.unknowns.parameters :])
    in_doubt = found.notes or (other.unidentified and not found.model_noise.any())
    forgiven = 0 if in_doubt else FIRST_STATE_COST * free_first_states
    if other.log_likelihood > found.log_likelihood + forgiven:
        return other
    return _with_bound_notes(found, shot.at_bounds(), other.converged)
