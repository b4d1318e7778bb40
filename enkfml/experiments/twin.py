"""Twin experiments: a known truth, and noisy observations of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._native.core import Engine, Ensemble
from enkfml._types import Floats
from enkfml.data.checked_batch import CheckedBatch, check_operator
from enkfml.data.clock import Clock
from enkfml.data.inputs import Input, check_inputs, warn_outside
from enkfml.data.observations import Observations
from enkfml.errors import DivergenceError
from enkfml.models.model import Model, as_model


@dataclass(frozen=True, eq=False)
class Twin:
    """A twin experiment: a run of a model, and noisy observations of it.

    Attributes:
        truth: The `(cycles, n_state)` states, at the times of the observations.
        observations: What a filter is given.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz63(), cycles=10, observed=[0], seed=0)
        >>> twin.truth.shape, twin.observations.values.shape
        ((10, 3), (10, 1))
    """

    truth: Floats
    observations: Observations

    @property
    def times(self) -> Floats:
        return self.observations.times

    def __repr__(self) -> str:
        return f"<Twin of {self.truth.shape[1]:,} variables with {self.observations!r}>"


def start_of(model: Model, state: ArrayLike | None, rng: np.random.Generator) -> Floats:
    if state is not None:
        start = _checks.finite("state", state)
    elif settled := model.traits().settled_state:
        start = settled(rng)
    else:
        raise ValueError("state is needed: this model does not know where its attractor is")
    if start.shape != (model.n_state,):
        raise ValueError(f"state must have shape ({model.n_state},), not {start.shape}")
    return start


def parameters_of(model: Model, parameters: ArrayLike | None) -> Floats:
    values = _checks.finite("parameters", [] if parameters is None else parameters)
    if values.shape != (model.n_parameters,):
        raise ValueError(f"parameters must be the model's {model.n_parameters} values")
    return values


def trajectory(
    model: Model,
    start: Floats,
    parameters: Floats,
    times: Floats,
    kicks: Floats | None = None,
    inputs: Mapping[str, Input] | None = None,
) -> Floats:
    """Returns the `(times, n_state)` states of a run that is at `start` at the first time.

    `kicks[k]` is added to the state after the interval that ends at `times[k]`.
    """
    n, engine, propagator = model.n_state, Engine(), model.propagator(inputs)
    lanes = Ensemble(n + len(parameters), 1)
    lanes.values[:, 0] = np.append(start, parameters)
    state, path, ends = lanes.values[:n, 0], np.empty((len(times), n)), times.tolist()
    path[0] = start
    for k in range(1, len(ends)):
        propagator.advance(engine, lanes, lanes, ends[k - 1], ends[k])
        if kicks is not None:
            state += kicks[k]
        path[k] = state
    if (lost := ~np.isfinite(path).all(axis=1)).any():
        advice = "; try a smaller step"
        if model.traits().program and not model.traits().step:
            advice = (
                ": it blows up, leaves the domain of its equations, or sticks at a jump in them"
            )
        raise DivergenceError(f"the model overflowed by time {times[lost][0]:g}{advice}")
    return path


def simulate(
    model: Model | Any,
    cycles: int = 1000,
    interval: float = 0.05,
    std: ArrayLike = 1.0,
    density: float = 1.0,
    seed: int | None = None,
    *,
    state: ArrayLike | None = None,
    parameters: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    model_noise: ArrayLike = 0.0,
    inputs: Mapping[str, Input] | None = None,
) -> Twin:
    """Runs a model and observes it, at times 0, `interval`, and so on.

    Args:
        cycles: The number of observation times.
        std: Of the observation errors: one number, or one per observed variable.
        density: The share of those variables that is observed, drawn anew at each time. The
            others are NaN.
        state: Where the truth starts. The Lorenz models default to a point on their attractor.
        parameters: The true values, if the model has parameters.
        observed: Indices of the variables to observe: by default all, or for `Lorenz05III` the
            slow ones.
        model_noise: Random forcing of the truth, per square root of time.
        inputs: The values of the model's inputs. The observations carry them too.

    Examples:
        >>> twin = ek.simulate(ek.Lorenz96(40), cycles=100, interval=0.05, std=1.0, seed=0)
        >>> twin.truth.shape, len(twin.observations)
        ((100, 40), 100)
    """
    model = as_model(model)
    interval, density = _checks.positive("interval", interval), _checks.positive("density", density)
    times = interval * np.arange(_checks.integer("cycles", cycles, 1), dtype=np.float64)
    if density > 1:
        raise ValueError(f"density must be at most 1, not {density}")
    traits = model.traits()
    indices = traits.usually_observed
    if observed is not None:
        indices = check_operator(np.ravel(observed), np.size(observed))
        CheckedBatch.layout(np.size(observed), indices, None, model.n_state)
    count = model.n_state if indices is None else len(indices)
    errors = _checks.deviations("std", std, count)
    noise = _checks.deviations("model_noise", model_noise, model.n_state) * np.sqrt(interval)
    entropy = None if seed is None else _checks.integer("seed", seed, 0, 2**128)
    for_start, for_noise, for_errors, for_gaps = np.random.default_rng(entropy).spawn(4)

    kicks = noise * for_noise.standard_normal((cycles, model.n_state)) if noise.any() else None
    true, given = parameters_of(model, parameters), check_inputs(inputs)
    if state is None and len(traits.started) == model.n_state and traits.readout:
        first = traits.readout.first_values(model.n_state, true[None], given)
        state = first[0, np.argsort(traits.started)]
    start = start_of(model, state, for_start)
    warn_outside(given, 0.0, times[-1], Clock(), forecast=False)
    truth = trajectory(model, start, true, times, kicks, given)
    values = errors * for_errors.standard_normal((cycles, count))
    values += truth if indices is None else truth[:, indices]
    if density < 1:
        missing = np.arange(count) >= max(1, round(density * count))
        values[for_gaps.permuted(np.tile(missing, (cycles, 1)), axis=1)] = np.nan
    return Twin(truth, Observations(times, values, errors, indices, inputs=given or None))
