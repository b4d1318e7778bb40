"""The cost of a fit, by a Kalman filter and smoother that are linearised about an iterate.

The cost is minus the log-likelihood of the filter's innovations, plus the priors. Its sum of
squares, the "misfit", is the least over all paths of the errors of the observations and of the
model together. The rest is the logarithm of the innovations' spreads, which lets it estimate the
noise. One pass also gives the derivatives by the parameters (de Jong 1991).
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from enkfml._native.core import Course, Engine, Ensemble, LinearObservations, Propagator
from enkfml._types import Floats, Mask
from enkfml.errors import NumericalError
from enkfml.models.model import Model
from enkfml.statespace.budget import Budget
from enkfml.statespace.measurement import LinearisedMeasurement, Measurement, ObservationOperator
from enkfml.statespace.priors import InitialStatePrior, WhitenedPrior
from enkfml.statespace.record import Record
from enkfml.statespace.windows import Accumulating

#: The step of a finite difference, as a share of the size of what it changes.
FD_STEP = 1e-6
#: How far a pass goes: to the innovations, the filter's states, the smoother's means, or their
#: covariances.
COST, FILTER, SMOOTH, COVARIANCE = range(4)
#: How many times more steps a pass may take than the first did.
SLOWER = 16


class NotFiniteError(Exception):
    """Abandons an attempt: the model is not finite near the iterate, or the work is wasted."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """Holds the present values of all the unknowns. Its fields are part of a saved fit."""

    #: The parameters, in the coordinates of their `WhitenedPrior`.
    u: Floats
    #: The state at each node, as `(nodes, variables)`.
    path: Floats
    #: The std of the model noise for each variable, per square root of time.
    noise: Floats
    #: The size of the observation errors for each group of columns.
    errors: Floats
    #: Whether the noise is only there to keep the search stable, the equations being exact.
    slack: bool = False

    @property
    def exact(self) -> bool:
        """Whether the equations are taken to have no model noise."""
        return self.slack or not self.noise.any()


class Pass(NamedTuple):
    """Holds the results of one pass of the Kalman filter and smoother, as far as it went."""

    #: The one-step errors over their standard deviations, which are the spreads.
    innovations: Floats
    spreads: Floats
    #: At each node: the departure from the path, the filter's root and the smoother's covariance.
    means: Floats
    roots: Floats
    covariances: Floats


def _after(columns: Floats, change: Floats | None) -> Floats:
    """Returns the one column that values and their derivatives give after a change of u, if any."""
    if change is None:
        return columns
    moved = columns @ np.append(1, change) if change.any() else columns[..., 0]
    return np.ascontiguousarray(moved[..., None])


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Holds the problem linearised about an iterate.

    The departure from the path at a node is its `transition` times that at the node before, plus
    its `shift` times (1, the change of u), plus noise. At the first node of a series they are
    instead a root of the prior's covariance, and the departure of its mean.
    """

    iterate: Iterate
    #: `(nodes, variables, variables)`, and `(nodes, variables, 1)` or `(..., 1 + len(u))`.
    transition: Floats
    shift: Floats
    seen: LinearisedMeasurement
    continuous: bool
    #: The innovations and their spreads at the iterate itself, once any pass has found them.
    _known: list[Pass] = field(default_factory=list, init=False)

    @property
    def has_derivatives_by_u(self) -> bool:
        return bool(self.shift.shape[2] > len(self.iterate.u))

    def solve(self, depth: int, change: Floats | None = None) -> Pass:
        """Runs the Kalman filter, and the smoother if `depth` asks for it, and returns the pass.

        With a change of u, the innovations and the means have one column, for that change. Without,
        they have a column for the iterate, and then their derivatives by u if the linearisation has
        those.
        """
        # Most of a pass goes to the covariances if the variables outnumber the columns. Then one
        # pass with all the columns serves for every change of u, since it is linear in them.
        _, variables, columns = self.shift.shape
        if 1 < columns <= variables and (depth == SMOOTH or (depth == COST and change is None)):
            whole = self._smoothed
            innovations, means = (_after(own, change) for own in (whole.innovations, whole.means))
            return whole._replace(innovations=innovations, means=means)
        return self._pass(depth, change)

    @cached_property
    def _smoothed(self) -> Pass:
        return self._pass(SMOOTH, None)._replace(roots=np.zeros(0))

    def _pass(self, depth: int, change: Floats | None) -> Pass:
        shift = _after(self.shift, change)
        found = self.seen.observations.solve(
            self.transition, shift, self.iterate.noise, self.continuous, depth
        )
        if change is None or not change.any():
            none = np.zeros(0)
            self._known[:] = [Pass(found[0][:, :1].copy(), found[1], none, none, none)]
        return Pass(*found)

    def here(self, depth: int = COST) -> Pass:
        """Returns the pass at the iterate itself. Its innovations are worked out only once."""
        if depth == COST and self._known:
            return self._known[0]
        return self.solve(depth, np.zeros(0))

    def misfit(self, innovations: Floats) -> float:
        """Returns the part of the cost that the path minimises: all but the spreads' term."""
        with np.errstate(all="ignore"):
            total = (
                np.sum(innovations**2) + self.iterate.u @ self.iterate.u
            ) / 2 + self.seen.excess
        return float(total) if np.isfinite(total) else np.inf

    def cost(self, innovations: Floats, spreads: Floats) -> float:
        """Returns the whole cost for these innovations, or infinity if it is not finite."""
        with np.errstate(all="ignore"):
            total = self.misfit(innovations) + np.log(spreads / self.seen.observations.std).sum()
        return float(total) if np.isfinite(total) else np.inf

    def cost_here(self) -> float:
        """Returns the cost at the iterate itself."""
        return self.cost(*self.here()[:2])

    def with_noise(self, noise: Floats) -> Linearisation:
        return replace(self, iterate=replace(self.iterate, noise=noise))


def lanes_for(variables: int, parameters: Floats) -> Ensemble:
    """Returns an ensemble with room for the state, and these `(members, n_parameters)` values."""
    lanes = Ensemble(variables + parameters.shape[1], len(parameters))
    lanes.values[variables:] = parameters.T
    return lanes


def run_freely(
    course: Course, parameters: Floats, path: Floats, resolution: Floats | None
) -> Floats:
    """Returns a run of the model as `(nodes, variables, members)`, with NaN if it fails.

    Args:
        parameters: `(members, n_parameters)`.
        path: The first states, and then the noise to add at each node. It is overwritten.
        resolution: What the integrator's error should be small beside, or None for tight.
    """
    try:
        with np.errstate(all="ignore"):
            course.run(lanes_for(path.shape[1], parameters), path, resolution)
    except NumericalError:
        path[1:] = np.nan
    return path


def propagators(model: Model, record: Record, operator: ObservationOperator) -> list[Propagator]:
    """Returns a propagator for each series, which also integrates any columns with windows."""
    shared = None if model.traits().inputs else model.propagator()
    found = [shared or model.propagator(series.inputs) for series in record.series]
    if not len(columns := operator.windowed):
        return found
    return [
        Accumulating(
            inner,
            model.n_state,
            len(columns),
            lambda states: operator.instant(states)[:, columns],
            np.append(start, series.times),
            record.continuous,
        )
        for inner, series, start in zip(found, record.series, record.start_times, strict=True)
    ]


class Problem:
    """Joins a model, its observations and the priors. It is not for two threads at once.

    Args:
        spread: How much each variable varies, the integrals of windows included.
        positive: The variables that the observations need to stay above zero.
    """

    def __init__(
        self,
        model: Model,
        measurement: Measurement,
        prior: WhitenedPrior,
        first: InitialStatePrior,
        spread: Floats,
        positive: Mask,
    ) -> None:
        self.model, self.measurement, self.record = model, measurement, measurement.record
        self.prior, self.first, self.spread, self.positive = prior, first, spread, positive
        self.variables, self.fields, self.engine = len(spread), model.traits().fields, Engine()
        self.propagators = propagators(model, self.record, measurement.operator)
        self.courses = [
            Course(propagator, self.engine, self.record.times[part], self.variables)
            for propagator, part in zip(self.propagators, self.record.parts, strict=True)
        ]
        self.budget = Budget.of(model)
        #: Whether the user has said what the noise is, so that the data have no say.
        self.noise_given = False
        #: Whether the equations are a mere approximation, so that noise needs little evidence.
        self.approximate = False

    def with_prior(self, prior: WhitenedPrior) -> Problem:
        """Returns a copy with another prior of the parameters. The two share their budget."""
        other = copy.copy(self)
        other.prior = prior
        return other

    def head(self, rows: int) -> Problem:
        """Returns the same problem for the first rows of the record. The two share their budget."""
        record = self.record.head(rows)
        measurement = Measurement(self.model, record, self.fields)
        first = self.first.head(len(record.series))
        head = Problem(self.model, measurement, self.prior, first, self.spread, self.positive)
        head.budget, head.noise_given = self.budget, self.noise_given
        head.approximate = self.approximate
        return head

    def sizes(self, path: Floats) -> Floats:
        """Returns the scale on which the model is smooth, for each node and variable.

        It follows the value of a variable that keeps its sign, which may span many orders of
        magnitude.
        """
        signed = np.array([column.min() < 0 < column.max() for column in path.T])
        return np.minimum(self.spread, np.abs(path) + np.where(signed, 1, 1e-4) * self.spread)

    def fd_steps(self, path: Floats, share: float = FD_STEP) -> Floats:
        """Returns the state's finite-difference steps, rounded so that adding them is exact."""
        return (path + (share * self.sizes(path) + 1e-4 * share * np.abs(path))) - path

    def resolution(self, iterate: Iterate, seen: LinearisedMeasurement) -> Floats:
        """Returns what the integrator's error should be small beside, for each node and variable.

        That is the model noise, or if there is none the observations' errors, shared among the
        intervals over which the integrator's error adds up.
        """
        errors = np.exp(np.mean(np.log(seen.observations.std / self.measurement.spread_of_values)))
        share = np.clip(300 / len(iterate.path) ** 1.5, 1e-3, 0.03)
        noise = np.max(iterate.noise / self.spread) * np.sqrt(self.record.interval)
        return float(np.clip(np.fmax(share * errors, 3e-3 * noise), 1e-9, 1e-2)) * self.sizes(
            iterate.path
        )

    @contextmanager
    def paced(self, course: Course, nodes: slice, lanes: int) -> Iterator[None]:
        """Charges the enclosed pass to the budget, and limits the integrator's steps in later ones.

        Parameters that take far more steps than any before are not worth the wait. A pass that
        fails or reaches the limit raises `NotFiniteError`.
        """
        try:
            yield
        except NumericalError:
            raise NotFiniteError from None
        self.budget.count(nodes.stop - nodes.start, course.steps, lanes, self.variables)
        if not 0 < course.most_steps < course.steps:
            factor = 2 if course.most_steps else SLOWER
            course.most_steps = max(course.most_steps, factor * course.steps + 1000)

    def linearise(self, iterate: Iterate, parameters: bool) -> Linearisation:
        """Returns the linearisation about an iterate, with derivatives by u if `parameters`."""
        n, path, nodes = self.variables, iterate.path, len(iterate.path)
        steps = FD_STEP * self.prior.sizes(iterate.u)[1] if parameters else np.ones(0)
        moves = np.zeros((1 + n + len(steps), len(iterate.u)))
        moves[1 + n :, : len(steps)] = np.diag(steps)
        lanes = lanes_for(n, self.prior.values(iterate.u + moves))
        transition, shift = np.empty((nodes, n, n)), np.zeros((nodes, n, 1 + len(steps)))
        fd_steps = self.fd_steps(path)
        seen = self.measurement.near(path, fd_steps, iterate.errors)
        resolution = self.resolution(iterate, seen)
        for course, k in zip(self.courses, self.record.parts, strict=True):
            with self.paced(course, k, lanes.members):
                course.linearise(
                    lanes, path[k], fd_steps[k], resolution[k], steps, transition[k], shift[k]
                )
        starts = self.record.first_nodes
        shift[starts, :, 0], transition[starts] = self.first.linearised(path[starts])
        return Linearisation(iterate, transition, shift, seen, self.record.continuous)

    def with_errors(self, linear: Linearisation, errors: Floats) -> Linearisation:
        """Returns the linearisation with other sizes of error, without running the model again."""
        path = linear.iterate.path
        seen = self.measurement.near(path, self.fd_steps(path), errors)
        return replace(linear, iterate=replace(linear.iterate, errors=errors), seen=seen)

    def moved(self, path: Floats, change: Floats) -> Floats:
        """Returns the path plus a change, limited to twice its range and kept within its bounds."""
        most = 2 * np.maximum(self.spread, [np.ptp(column) for column in path.T])
        result = path + np.clip(np.nan_to_num(change), -most, most)
        if self.positive.any():
            result = np.where(self.positive, np.maximum(result, path / 10), result)
        starts = self.record.first_nodes
        result[starts] = self.first.moved(path[starts], result[starts] - path[starts])
        return result

    def observations_of(
        self, series: int, observations: LinearObservations, values: Floats
    ) -> LinearObservations:
        """Returns one series' part of the linearised observations, with these values instead."""
        nodes = self.record.parts[series]
        first = observations.first[nodes.start : nodes.stop + 1]
        own = slice(first[0], first[-1])
        given = observations.weights[own], values[own], observations.std[own]
        return LinearObservations(observations.span[nodes], first - first[0], *given)
