"""Runs a fitted model without noise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Course, Engine
from enkfml._types import Floats
from enkfml.data.inputs import check_inputs, warn_outside
from enkfml.errors import DivergenceError
from enkfml.statespace.problem import lanes_for

if TYPE_CHECKING:
    from enkfml.fitting.fitted import Fit


def simulate(
    fit: Fit,
    times: ArrayLike,
    state: ArrayLike | None,
    inputs: Mapping[str, Any] | None,
    which: int,
) -> Floats:
    """Does the work of `Fit.simulate`, for the series with this number."""
    model, clock, n = fit.model, fit.clock, fit.model.n_state
    when = np.atleast_1d(clock.numbers("times", times))
    if when.ndim != 1 or not when.size or (np.diff(when) < 0).any():
        raise ValueError("times must be one or more times, in order")
    given, start = check_inputs(inputs, clock), when[0]
    if state is None:
        fitted, first = fit.backend.first_state(fit, which)
        # Inputs of another experiment may not reach back to the fitted one.
        if all(u.between == "impulse" or u.times[0] <= fitted for u in given.values()):
            start = min(start, fitted)
    else:
        first = _checks.finite("state", state)
        first = _checks.spread_to("state", first, (1, n))[0] if fit.backend.is_field else first
        if first.shape != (n,):
            listed = _checks.listing(fit.state_names)
            raise ValueError(f"state must have a value for each of {listed}, not {first.shape}")
    needed = model.traits().inputs
    if unknown := [name for name in given if name not in needed]:
        raise ValueError(f"inputs has {unknown[0]!r}, which the model does not take")
    given = {k: u for k, u in {**fit.series[which].inputs, **given}.items() if k in needed}
    warn_outside(given, start, when[-1], clock, forecast=True)
    nodes = np.unique(np.append(start, when))
    path = np.zeros((len(nodes), n, 1))
    path[0, :, 0] = first
    course = Course(model.propagator(given), Engine(), nodes, n)
    course.run(lanes_for(n, fit.backend.parameters(fit, which)[None]), path)
    if (lost := ~np.isfinite(path).all(axis=(1, 2))).any():
        raise DivergenceError(f"the fitted equations blow up by time {clock.show(nodes[lost][0])}")
    return path[np.searchsorted(nodes, when), :, 0]
