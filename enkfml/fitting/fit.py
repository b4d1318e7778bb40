"""`fit`: a model's parameters, states and noise from a whole record, and its estimators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorLike
from enkfml.errors import warn
from enkfml.fitting.by_likelihood import by_likelihood
from enkfml.fitting.fields.by_modes import fit_modes
from enkfml.fitting.fields.equations import fit_by_filter, fit_pde
from enkfml.fitting.fitted import Fit
from enkfml.fitting.request import Request
from enkfml.models.model import Model, as_model
from enkfml.models.modes import Modes
from enkfml.models.pde import PDE
from enkfml.statespace.record import as_series

#: A model on a grid with more variables than this is fitted by a filter, if it can be.
MOST_DENSE = 60


class Estimator(NamedTuple):
    """One way to fit a model."""

    run: Callable[[Request], Fit]
    #: The arguments that it honours, and the properties of the observations.
    takes: str
    #: The kind of model that it is for, and of those, the ones that it fits by default.
    kind: type[Model] = Model
    suits: Callable[[Model], bool] = lambda model: True


def _by_regression(r: Request) -> Fit:
    assert isinstance(r.model, Modes)
    return fit_modes(r.model, r.series[0], r.prior, r.select)


def _by_weak_form(r: Request) -> Fit:
    return fit_pde(r.model, r.series[0], r.prior, r.select, r.model_noise)


def _by_filter(r: Request) -> Fit:
    state = r.state[0] if isinstance(r.state, list) and len(r.state) == 1 else r.state
    given = r.prior, r.select, r.model_noise
    return fit_by_filter(r.model, r.series[0], *given, state=state, time=r.time)


_GENERAL = "state,parameters,model_noise,time,select,std,covariance,errors,limits,window"
#: In the order in which they are preferred.
ESTIMATORS = {
    "weak form": Estimator(_by_weak_form, "parameters,model_noise,select,std", PDE),
    "regression": Estimator(_by_regression, "parameters,select,std", Modes),
    "filter": Estimator(
        _by_filter, _GENERAL, suits=lambda m: m.grid is not None and m.n_state > MOST_DENSE
    ),
    "likelihood": Estimator(by_likelihood, f"{_GENERAL},several series"),
}


def _estimator(request: Request, method: str | None) -> Estimator:
    """Returns the one that is named, or else the first that suits. It must take every argument."""
    model, given = request.model, request.given()
    if method is None:
        # Only the likelihood takes the arguments that are not general.
        general = set(given) - set(_GENERAL.split(","))
        suited = (k for k, e in ESTIMATORS.items() if isinstance(model, e.kind) and e.suits(model))
        method = "likelihood" if general else next(suited)
    estimator = ESTIMATORS[_checks.choice("method", method, list(ESTIMATORS))]
    if not isinstance(model, estimator.kind):
        raise ValueError(f"method={method!r} is only for {estimator.kind.__name__}")
    if refused := [name for name in given if name not in estimator.takes.split(",")]:
        able = next(
            k
            for k, e in ESTIMATORS.items()
            if {*given} <= {*e.takes.split(",")} and isinstance(model, e.kind)
        )
        raise ValueError(
            f"the method {method!r} takes no {_checks.listing(refused)}; leave that out, or give "
            f"method={able!r}"
        )
    return estimator


def fit(
    model: Model | Any,
    observations: Observations | Sequence[Observations],
    *,
    state: PriorLike | Sequence[PriorLike | None] | None = None,
    parameters: PriorLike | None = None,
    model_noise: ArrayLike | str | None = None,
    time: Any = None,
    select: bool = False,
    method: str | None = None,
) -> Fit:
    """Estimates the parameters, the states and the noise from all of the observations at once.

    Args:
        model: The dynamics.
        observations: One series, or a list of series that share the parameters. Errors that they
            do not state are estimated.
        state: The prior of the first state, as for a filter, or a list with one for each series.
            By default it is flat.
        parameters: Their prior, as for a filter. By default it is wide enough not to matter.
        model_noise: Per square root of time: one number, or one for each variable. 0 means that
            the equations are exact. By default it is estimated, and is 0 unless the data need it.
        time: When the first state holds, for all series or for each; by default at the first
            observation.
        select: Keep only the terms that the data support. Parameters with bounds are all kept.
        method: The estimator. "likelihood" is the general one. By default a `PDE` is fitted by its
            "weak form", `Modes` by "regression", and other models on a grid of more than 60
            variables by two passes of a "filter". One that cannot honour an argument refuses it.

    Returns:
        The estimates, with their errors. Print them for a report.

    Raises:
        DivergenceError: If the model is not finite near any start that was tried.

    Examples:
        >>> times = np.arange(20.0)
        >>> decay = ek.Observations(times, 5 * np.exp(-0.2 * times), std=0.01)
        >>> print(ek.fit(ek.Equations("x' = -k*x"), decay).equations())
        dx/dt = - k*x
        k = 0.20000 ± 0.00037
    """
    if not isinstance(select, bool | np.bool_):
        raise TypeError(f"select must be True or False, not {select!r}")
    if isinstance(model_noise, str):
        _checks.choice("model_noise", model_noise, ["auto", "correlated"])
    listed = state if isinstance(state, list) and len(state) == 1 else [state]
    state = (
        None if all(one is None or (isinstance(one, dict) and not one) for one in listed) else state
    )
    given = state, parameters, model_noise, time, bool(select)
    request = Request(as_model(model), as_series(observations), *given)
    found = _estimator(request, method).run(request)
    for note in found.notes:
        warn(note)
    return found
