"""Single shooting: the misfit of exact equations, as a function of all that is unknown in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from enkfml._native.core import Course, Engine
from enkfml._types import Floats, Indices, Mask
from enkfml.data.error_kinds import LOGNORMAL
from enkfml.data.observations import Observations
from enkfml.data.priors import PriorTable
from enkfml.models.matching import layout_of
from enkfml.models.model import Model
from enkfml.models.readout import Outputs
from enkfml.statespace.problem import run_freely

#: The step of a finite difference, and the most steps of one run: in all, and for each time.
FD_STEP, MOST_STEPS, STEPS_PER_TIME = 1e-5, 3000, 100
RESOLUTION = 1e-3
#: A residual that is not finite counts as this.
LARGEST = 1e50


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The parameters, and then the first states that the model leaves open.

    A search works in coordinates: the logarithm of a quantity whose prior is log-normal or
    log-uniform, and otherwise the quantity itself. The fields are part of the format of a file.
    """

    names: Sequence[str]
    prior: PriorTable
    #: How many of them are parameters.
    parameters: int
    #: `(series, n_state + n_parameters)`: the unknown that each is, or -1 for its value in `known`.
    source: Indices
    known: Floats
    #: When the first state of each series holds.
    starts: Floats

    @cached_property
    def logged(self) -> Mask:
        low, high = self.prior.bounds
        return np.asarray((np.isfinite(low) & np.isinf(high)) | self.prior.log_uniform)

    @cached_property
    def bounds(self) -> Floats:
        """Two rows, in coordinates."""
        with np.errstate(all="ignore"):
            return np.where(self.logged, np.log(self.prior.bounds), self.prior.bounds)

    @cached_property
    def widths(self) -> Floats:
        """Of the normal priors, in coordinates. It is infinite for the others."""
        _, std, _, high = self.prior.table
        return np.where(np.isinf(high) & ~self.prior.default, std, np.inf)

    def values(self, z: Floats) -> Floats:
        """Returns the quantities at these coordinates, which are the last axis."""
        return np.where(self.logged, np.exp(z.clip(-300, 300)), z)

    def at_bounds(self, z: Floats, root: Floats) -> Mask:
        """Returns which are at a bound, at an optimum whose covariance has this root."""
        low, high = self.bounds
        reach = np.minimum(np.nan_to_num(high - low, posinf=0), np.linalg.norm(root, axis=1) * 100)
        return np.asarray(np.minimum(z - low, high - z) < 1e-4 * reach)

    def of_series(self, values: Floats, series: int) -> Floats:
        """Returns the first state and the model's parameters, for each row of values."""
        padded = np.column_stack([values, np.zeros(len(values))])
        return np.where(self.source[series] < 0, self.known[series], padded[:, self.source[series]])


def unknowns_of(
    model: Model,
    series: Sequence[Observations],
    priors: tuple[Sequence[PriorTable], PriorTable],
    each: Sequence[str],
    starts: Floats,
) -> Unknowns:
    """Returns the unknowns, from the priors of each first state and of the parameters."""
    n, readout, columns = model.n_state, model.traits().readout, []
    names: list[str] = []
    source = np.full((len(series), n + model.n_parameters), -1, np.int32)
    known, every = np.zeros(source.shape), range(len(series))

    def add(name: str, column: Floats, rows: Sequence[int], at: int) -> None:
        source[rows, at] = len(names)
        names.append(name)
        columns.append(column)

    for k, name in enumerate(model.parameter_names):
        known[:, n + k] = [one.constants.get(name, 0) for one in series]
        rows = [s for s in every if name not in series[s].constants]
        for own in [[s] for s in rows] if name in each else [rows] * bool(rows):
            add(f"{name}[{own[0]}]" if name in each else name, priors[1].table[:, k], own, n + k)
    count = len(names)
    for s, prior in enumerate(priors[0]):
        for k, name in enumerate(model.state_names):
            if readout is None or k not in readout.started:
                add(f"{name}(0){f'[{s}]' * (len(series) > 1)}", prior.table[:, k], [s], k)
            elif not prior.default[k]:
                raise ValueError(f"state has {name}, whose first value is given by the equations")
    return Unknowns(names, PriorTable(np.reshape(columns, (-1, 4)).T), count, source, known, starts)


class ShootingProblem:
    """Runs the model from given unknowns, and scores it. It is not for two threads at once.

    Attributes:
        steps, runs: How many the integrator has taken, and has made.
        resolution: The share of each variable's size beside which its error is to be small.
    """

    def __init__(self, model: Model, series: Sequence[Observations], unknowns: Unknowns) -> None:
        self.model, self.series, self.steps, self.runs = model, series, 0, 0
        self.resolution = RESOLUTION
        self.unknowns = replace(unknowns, starts=unknowns.starts[: len(series)])
        self.layout, self._readout = layout_of(model, series[0]), model.traits().readout
        #: The size of each variable at each time of each series, in the last run that was finite.
        self._magnitudes: dict[int, Floats] = {}
        self._courses = []
        for one, start in zip(series, unknowns.starts, strict=False):
            nodes = np.unique(np.append(start, one.times))
            course = Course(model.propagator(one.inputs), Engine(), nodes, model.n_state)
            course.most_steps = MOST_STEPS + STEPS_PER_TIME * len(nodes)
            self._courses.append((course, len(nodes), np.searchsorted(nodes, one.times)))
        values = np.vstack([one.values for one in series])
        std = np.vstack(
            [np.full(one.values.shape, np.nan) if one.std is None else one.std for one in series]
        )
        self.seen = ~np.isnan(values)
        self.column = np.nonzero(self.seen)[1]
        kinds = series[0].kinds
        self.logged = (
            np.zeros(values.shape[1], bool) if kinds is None else kinds.errors == LOGNORMAL
        )
        #: The values that are present, as logarithms where their errors are log-normal.
        self.values = self.transformed(values)[self.seen]
        self.stated = std[self.seen]
        self._jacobian = float(self.values[self.logged[self.column]].sum())

    def measured_first_states(self) -> dict[int, Floats]:
        """Returns the measured values of each variable whose first state is an unknown."""
        if (indices := self.layout.indices) is None:
            return {}
        return {
            unknown: values[~np.isnan(values)]
            for source, one in zip(self.unknowns.source, self.series, strict=False)
            for unknown, values in zip(source[indices].tolist(), one.values.T, strict=True)
            if unknown >= 0 and not np.isnan(values).all()
        }

    @cached_property
    def sizes(self) -> Floats:
        """A size for each unknown: its prior's, or the data's for a first state, or else 1."""
        level = np.nanmean(np.abs(np.vstack([one.values for one in self.series]))) or 1
        sizes = np.where(np.arange(len(self.unknowns.names)) < self.unknowns.parameters, 1.0, level)
        for unknown, values in self.measured_first_states().items():
            sizes[unknown] = np.abs(values).max() or level
        given = np.fmin(np.hypot(*self.unknowns.prior.moments()), sizes)
        return np.where(given > 0, given, sizes)

    def transformed(self, values: Floats) -> Floats:
        """Returns the values with the log-normal columns, on the last axis, as logarithms."""
        values = values.copy()
        values[..., self.logged] = np.log(np.maximum(values[..., self.logged], 1e-100))
        return values

    def first(self, z: Floats, series: int) -> tuple[Floats, Floats]:
        """Returns the first states and the parameters of a series, for each row of coordinates."""
        n, unknowns = self.model.n_state, self.unknowns
        states, parameters = np.split(unknowns.of_series(unknowns.values(z), series), [n], axis=1)
        if (readout := self._readout) is not None:
            inputs = self.series[series].inputs
            states[:, readout.started] = readout.first_values(n, parameters, inputs)
        return states, parameters

    def run(self, z: Floats) -> tuple[Floats, Floats]:
        """Returns the states and what is measured, each as `(rows, lanes, ...)`."""
        states, measured = [], []
        for k, (course, nodes, rows) in enumerate(self._courses):
            first, parameters = self.first(z, k)
            path = np.zeros((nodes, *first.T.shape))
            path[0] = first.T
            if (sizes := self._magnitudes.get(k)) is None:
                sizes = np.full(path.shape[:2], 1e-3 * np.abs(first[0]).max() or 1e-6)
            run_freely(course, parameters, path, self.resolution * sizes)
            if np.isfinite(sizes := np.abs(path[..., 0])).all():
                self._magnitudes[k] = sizes + 1e-3 * sizes.max(axis=0) + 1e-9 * sizes.max() + 1e-200
            self.steps, self.runs = self.steps + course.steps, self.runs + 1
            states.append(path[rows].swapaxes(1, 2))
            measured.append(self._measured(self.series[k], states[-1], parameters))
        return np.concatenate(states), np.concatenate(measured)

    def _measured(self, series: Observations, states: Floats, parameters: Floats) -> Floats:
        operator, flat = self.layout.operator, states.reshape(-1, states.shape[2])
        if self.layout.indices is not None:
            return states[..., self.layout.indices]
        if not isinstance(operator, Outputs):
            seen = operator(flat) if callable(operator) else (operator @ flat.T).T
        elif operator.readout.timed:
            pairs = zip(states, series.times.tolist(), strict=True)
            seen = [operator(state, parameters, time, series.inputs) for state, time in pairs]
        else:
            seen = operator(flat, np.tile(parameters, (len(states), 1)), 0.0, series.inputs)
        return np.reshape(seen, (*states.shape[:2], -1))

    def misses(self, z: Floats) -> Floats:
        """Returns `(values, lanes)` differences of the predicted values from the measured ones."""
        predicted = self.transformed(self.run(z)[1]).swapaxes(1, 2)[self.seen]
        return np.nan_to_num(predicted - self.values[:, None], nan=LARGEST).clip(-LARGEST, LARGEST)

    def fd_lanes(self, z: Floats) -> tuple[Floats, Floats]:
        """Returns z and a copy that is moved along each coordinate, and the steps."""
        steps = FD_STEP * np.where(self.unknowns.logged, 1, np.abs(z) + 1e-3 * self.sizes)
        steps = np.where(z + steps > self.unknowns.bounds[1], -steps, steps)
        return np.vstack([z, z + np.diag(steps)]), steps

    def errors(self, misses: Floats) -> Floats:
        """Returns the size of each value's error: as stated, or else its column's likeliest."""
        free, count = np.isnan(self.stated), self.seen.shape[1]
        squares, values, counts = (
            np.bincount(self.column[free], own[free], count)
            for own in (misses**2, self.values**2, free)
        )
        sizes = np.sqrt((squares + 1e-20 * values + 1e-200) / np.maximum(counts, 1))
        return np.where(free, sizes[self.column], self.stated)

    def by_column(self, errors: Floats) -> Floats:
        """Returns the mean of each column's errors, or NaN if it has no values."""
        counts = np.where(self.seen.any(axis=0), self.seen.sum(axis=0), np.nan)
        return np.asarray(np.bincount(self.column, errors, len(counts)) / counts)

    def likelihood_cost(self, misses: Floats) -> float:
        """Returns minus the log-likelihood."""
        errors = self.errors(misses)
        terms = (misses / errors) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * errors)
        return float(terms.sum()) + self._jacobian

    def departures(self, z: Floats) -> Floats:
        """Returns how many standard deviations each coordinate is from its normal prior's mean."""
        widths, mean = self.unknowns.widths, np.nan_to_num(self.unknowns.prior.latent_mean)
        return np.asarray((z - mean) / np.where(widths > 0, widths, np.inf))

    def cost(self, z: Floats) -> float:
        """Returns minus the logarithm of the posterior density, but for a constant."""
        prior = float(np.sum(self.departures(z) ** 2)) / 2
        return self.likelihood_cost(self.misses(z[None])[:, 0]) + prior
