"""`fit` estimates a model's parameters, states and noise from a whole record.

It puts its arguments in a `Request`, picks one of `ESTIMATORS`, runs it, and warns of the fit's
notes. The verdict is worked out later, when the `Fit` is first asked for it or printed.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml.data.inputs import warn_outside
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorLike
from enkfml.errors import warn
from enkfml.fitting.by_likelihood import by_likelihood
from enkfml.fitting.by_shooting import by_shooting
from enkfml.fitting.cross_check import by_likelihood_or_shooting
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
    """Describes one way to fit a model, and the requests that it is for."""

    run: Callable[[Request], Fit]
    #: The names that it accepts, of those that `Request.given` can return.
    takes: frozenset[str]
    #: The kind of model that it is for, and of those, the ones that it fits by default.
    kind: type[Model] = Model
    suits: Callable[[Request], bool] = lambda request: True


def _by_regression(r: Request) -> Fit:
    assert isinstance(r.model, Modes)
    return fit_modes(r.model, r.series[0], r.prior, r.select)


def _by_weak_form(r: Request) -> Fit:
    return fit_pde(r.model, r.series[0], r.prior, r.select, r.model_noise)


def _by_filter(r: Request) -> Fit:
    state = r.state[0] if isinstance(r.state, list) and len(r.state) == 1 else r.state
    given = r.prior, r.select, r.model_noise
    return fit_by_filter(r.model, r.series[0], *given, state=state, time=r.time)


#: Sets of names for `Estimator.takes`.
_PRIORS = frozenset({"parameters", "std", "model_noise=0"})
_STATES = _PRIORS | {"state", "time", "log-normal errors"}
_GENERAL = _STATES | {"model_noise", "select", "covariance", "errors", "limits", "window"}
_GENERAL |= {"a prior as members"}
_EXPERIMENT = {"each", "starts", "constants", "measured outputs", "first values", "several series"}
_CORRELATED = {'model_noise="correlated"'}
#: The estimators by the name that `method` takes, in the order in which they are preferred.
ESTIMATORS = {
    "weak form": Estimator(
        _by_weak_form, _PRIORS | _CORRELATED | {"model_noise", "select", "a prior as members"}, PDE
    ),
    "regression": Estimator(
        _by_regression, frozenset({"parameters", "std", "select", "a prior as members"}), Modes
    ),
    "filter": Estimator(
        _by_filter,
        _GENERAL | _CORRELATED,
        suits=lambda r: r.model.grid is not None and r.model.n_state > MOST_DENSE,
    ),
    "shooting": Estimator(
        by_shooting, _STATES | _EXPERIMENT, suits=lambda r: bool(r.prior.log_uniform.any())
    ),
    "likelihood": Estimator(by_likelihood, _GENERAL | {"several series"}),
}


def _chosen(request: Request, method: str | None) -> Callable[[Request], Fit]:
    """Returns the estimator that is named, or else the first that takes every argument.

    Those that suit the request come before the others.
    `PDE` and `Modes` keep their own estimator, and its refusals, unless the request has something
    outside `_GENERAL`, such as several series.
    """
    given = set(request.given())
    usable = [name for name, one in ESTIMATORS.items() if isinstance(request.model, one.kind)]
    able = [name for name in usable if given <= ESTIMATORS[name].takes]
    able.sort(key=lambda name: not ESTIMATORS[name].suits(request))
    if method is None:
        special = ESTIMATORS[usable[0]].kind is not Model and given <= _GENERAL | _CORRELATED
        name = usable[0] if special else able[0] if able else "shooting"
    elif (name := _checks.choice("method", method, list(ESTIMATORS))) not in usable:
        raise ValueError(f"method={name!r} is only for {ESTIMATORS[name].kind.__name__}")
    if refused := sorted(given - ESTIMATORS[name].takes):
        other = f", or give method={able[0]!r}" if able else ""
        raise ValueError(
            f"the method {name!r} takes no {', '.join(refused)}; leave that out{other}"
        )
    small = request.model.n_state <= MOST_DENSE
    checked = method is None and name == "likelihood" and "shooting" in able and small
    return by_likelihood_or_shooting if checked else ESTIMATORS[name].run


def _without_derivatives(model: Model, series: Observations) -> Observations:
    """Returns the series, with an operator if its unnamed columns omit just the derivatives.

    So one column is enough for an equation of second order.
    """
    plain = np.setdiff1d(range(model.n_state), [rate for _, rate in model.traits().derivatives])
    count = series.values.shape[1]
    if series.names is None and series.operator is None and len(plain) == count < model.n_state:
        series = copy.copy(series)
        series.operator = plain.astype(np.int32)
    return series


def _warn_of_inputs(request: Request) -> None:
    """Warns of each input that the model reads, and that does not cover its series."""
    needed = request.model.traits().inputs
    for one, start in zip(request.series, request.start_times, strict=True):
        used = {name: u for name, u in one.inputs.items() if name in needed}
        warn_outside(used, start, one.times[-1], one.clock, forecast=False)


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
    each: Sequence[str] | None = None,
    starts: int | None = None,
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
            "correlated" has a filter estimate noise that is smooth in space.
        time: When the first state holds, for all series or for each; by default at the first
            observation.
        select: Keep only the terms that the data support. Parameters with bounds are all kept.
        method: The estimator. "likelihood" is the general one. By default a `PDE` is fitted by its
            "weak form", `Modes` by "regression", and other models on a grid of more than 60
            variables by two passes of a "filter". "shooting" searches for the optimum of exact
            equations from many starts. It is the default for `each`, `starts`, `LogUniform`,
            constants, measured outputs and first values. A method refuses what it cannot honour.
        each: The names of the parameters that have a value of their own in each series.
        starts: How many starts the search makes. By default it goes on until several agree, or
            for some tens of seconds at most. With under three, it cannot report `converged`.

    Returns:
        The estimates, with their errors. Print them for a report.

    Raises:
        DivergenceError: If the model is not finite near any start that was tried.

    Examples:
        >>> times = np.arange(20.0)
        >>> decay = ek.Observations(times, 5 * np.exp(-0.2 * times), std=0.01)
        >>> print(ek.fit(ek.Equations("x' = -k*x"), decay).equations())
        dx/dt = - k*x
        k = 0.20000 ± 0.00047
    """
    if not isinstance(select, bool | np.bool_):
        raise TypeError(f"select must be True or False, not {select!r}")
    if isinstance(model_noise, str):
        _checks.choice("model_noise", model_noise, ["auto", "correlated"])
    listed = state if isinstance(state, list) and len(state) == 1 else [state]
    state = (
        None if all(one is None or (isinstance(one, dict) and not one) for one in listed) else state
    )
    checked, each = as_model(model), None if each is None else _checks.names("each", each) or None
    for name in each or ():
        _checks.choice("each", name, checked.parameter_names)
    starts = None if starts is None else _checks.integer("starts", starts, 1)
    given = state, parameters, model_noise, time, bool(select), each, starts
    series = tuple(_without_derivatives(checked, one) for one in as_series(observations))
    request = Request(checked, series, *given)
    estimator = _chosen(request, method)
    _warn_of_inputs(request)
    found = estimator(request)
    for note in found.notes:
        warn(note)
    return found
