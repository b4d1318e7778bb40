"""Monte Carlo hindcasts from a Kalman filter's states, and free runs, for a fit's verdict."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._native.core import Course
from enkfml._types import Floats, Indices
from enkfml.data import likelihood
from enkfml.fitting.logarithms import Logged, exponentiated
from enkfml.statespace.posterior import Posterior, noise_covariance, symmetric_root
from enkfml.statespace.problem import FILTER, Iterate, Problem, run_freely
from enkfml.statespace.solution import Solution
from enkfml.validation.free_run import consensus, paired_normals, stays_near
from enkfml.validation.skill import Forecasts

#: The size of each forecast's ensemble.
MEMBERS = 32
#: How many times the steps of the fitted path a run may take.
SLOWER = 5
#: A forecast needs less accuracy than the derivatives of a fit.
LOOSER = 10.0


def _course(problem: Problem, series: int, nodes: slice, pace: float) -> Course:
    """Returns the model along these nodes of a series.

    A run that takes many times `pace`, the usual steps for each node, has blown up and becomes NaN.
    """
    times = problem.record.times[nodes]
    course = Course(problem.propagators[series], problem.engine, times, problem.variables)
    course.most_steps = int(SLOWER * pace * len(times)) + 400
    return course


class Hindcaster:
    """Runs ensembles from the filter's state at any row, with the parameters of an earlier part.

    Args:
        problem: That of the whole record.
        path: The whole record's. The filter is linearised about it, and the forecasts are not.
        earlier: The fit of the earlier part, which gives the parameters, noise and errors.
        logged: The problem has the logarithms of these columns, and the forecasts do not.
    """

    def __init__(self, problem: Problem, path: Floats, earlier: Solution, logged: Logged) -> None:
        self.logged = logged
        self._problem = problem = problem.with_prior(earlier.problem.prior)
        self._iterate, self._rng = replace(earlier.iterate, path=path), np.random.default_rng(0)
        linear = problem.linearise(self._iterate, True)
        self._filtered = linear.solve(FILTER)
        self._resolution = LOOSER * problem.resolution(self._iterate, linear.seen)
        self._pace = sum(course.steps for course in problem.courses) / len(path)
        self._root = Posterior(earlier).members_root()
        self._noise = symmetric_root(noise_covariance(earlier.linear))
        self._scales = np.zeros(problem.record.values.shape)
        at = problem.measurement.rows, problem.measurement.columns
        self._scales[at] = problem.measurement.scales(self._iterate.errors)

    def members(self, origin: int, rows: Indices) -> Floats:
        """Returns a `(rows, members, columns)` forecast from a row, without observation errors.

        The members differ in their parameters, their first state and their model noise.
        """
        problem, record, n = self._problem, self._problem.record, self._problem.variables
        first, wanted = record.node_of_row[origin], record.node_of_row[rows]
        nodes = slice(first, wanted.max() + 1)
        change = self._root @ paired_normals(self._rng, (len(self._root),), MEMBERS)
        draws = paired_normals(self._rng, (nodes.stop - first, n), MEMBERS)
        path = self._noise @ draws * np.sqrt(record.span[nodes].clip(0))[:, None, None]
        mean, root = self._filtered.means[first], self._filtered.roots[first]
        path[0] = self._iterate.path[first, :, None] + mean[:, :1] + mean[:, 1:] @ change
        path[0] += root @ draws[0]
        path[0] = np.where(problem.positive[:, None], np.abs(path[0]), path[0])
        series = int(np.searchsorted(record.first_nodes, first, "right")) - 1
        course = _course(problem, series, nodes, self._pace)
        parameters = problem.prior.values(self._iterate.u + change.T)
        run_freely(course, parameters, path, self._resolution[nodes])
        states = path[wanted - first].transpose(0, 2, 1).reshape(-1, n)
        with np.errstate(all="ignore"):
            seen = problem.measurement.operator(states, np.repeat(record.windows[rows], MEMBERS))
        return seen.reshape(len(rows), MEMBERS, -1)

    def forecasts(self, origins: Indices, leads: Indices) -> Forecasts:
        """Returns the forecasts from each origin, whose intervals include observation errors."""
        record = self._problem.record
        rows, truth = record.table.targets(origins, leads)
        # A lead past the end of its series is not scored, so it need not be run.
        rows = np.where(np.isnan(truth).all(axis=2), origins[:, None], rows)
        members = np.stack([self.members(*pair) for pair in zip(origins, rows, strict=True)])
        kinds = replace(record.kinds.rows(rows), window=record.kinds.window)
        each = replace(kinds, low=kinds.low[:, :, None], high=kinds.high[:, :, None])
        members = likelihood.nearest_turn(each, members, np.nan_to_num(truth)[:, :, None])
        mean, members = consensus(np.clip(members, -1e150, 1e150), record.table.values)
        shares = self._rng.permuted(
            np.broadcast_to((np.arange(MEMBERS)[:, None] + 0.5) / MEMBERS, members.shape), axis=2
        )
        measured = likelihood.measured(each, members, self._scales[rows][:, :, None], shares)
        if logged := self.logged:
            measured = exponentiated(measured, logged)
            mean[..., logged] = measured[..., logged].mean(axis=2)
        return Forecasts.of(leads, np.clip(mean, kinds.low, kinds.high), measured)


def bounded(problem: Problem, iterate: Iterate) -> bool:
    """Returns whether runs without noise stay near the range of the fitted states.

    They begin at the start and at the middle of each series.
    """
    record, n = problem.record, problem.variables
    parameters = problem.prior.values(iterate.u)[None]
    problem.linearise(iterate, False)
    pace = sum(course.steps for course in problem.courses) / len(iterate.path)
    for series, part in enumerate(record.parts):
        for first in (part.start, (part.start + part.stop) // 2):
            path = np.zeros((part.stop - first, n, 1))
            path[0, :, 0], nodes = iterate.path[first], slice(first, part.stop)
            resolution = np.tile(1e-3 * problem.spread, (len(path), 1))
            run_freely(_course(problem, series, nodes, pace), parameters, path, resolution)
            if not stays_near(path[..., 0], iterate.path, problem.spread):
                return False
    return True
