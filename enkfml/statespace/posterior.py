"""The Laplace approximation at a solution: the errors of the parameters and of the states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enkfml._types import Floats, Mask
from enkfml.data.observations import Observations
from enkfml.models.flow import Flow
from enkfml.models.model import Model
from enkfml.statespace.measurement import Measurement
from enkfml.statespace.priors import InitialStatePrior, WhitenedPrior
from enkfml.statespace.problem import COVARIANCE, Iterate, Linearisation, Problem
from enkfml.statespace.quadratic import factor
from enkfml.statespace.record import Record
from enkfml.statespace.solution import Solution
from enkfml.statespace.variances import unfitted_share

#: Finite differences leave about this share of information where there is none.
ROUNDING = 1e-10
#: The data must bring this much of the prior's information for a direction to count as identified.
IDENTIFIED = 0.5
#: A forecast that is this many times wider than the data is only the vague prior of a first state.
UNINFORMED = 10.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """Holds what is needed to resume a fit. Its fields are part of the format of a saved fit."""

    prior: WhitenedPrior
    first: InitialStatePrior
    start_times: Floats
    spread: Floats
    positive: Mask
    iterate: Iterate
    noisy: bool
    #: A root of the covariance of u, from `Posterior.members_root`.
    root: Floats
    #: A root of the last state's covariance: the columns of `root` first, and then its own.
    last_root: Floats
    #: The covariance that the model noise adds in a usual interval, per unit time.
    noise_covariance: Floats
    #: `(rows, columns)` one-step errors over their expected size.
    innovations: Floats

    def problem(self, model: Model, series: Sequence[Observations]) -> Problem:
        """Returns a new problem for these series, with the priors and scales of this estimate."""
        record = Record(series, self.start_times, isinstance(model, Flow))
        measurement = Measurement(model, record, model.traits().fields)
        return Problem(model, measurement, self.prior, self.first, self.spread, self.positive)


def symmetric_root(covariance: Floats) -> Floats:
    """Returns a root of a covariance that may be singular, whatever the units of its variables."""
    size = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    return np.asarray(size[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def noise_covariance(linear: Linearisation) -> Floats:
    """Returns the covariance that `ek_root_predict` adds per unit time, averaged over intervals."""
    own, moving = np.diag(linear.iterate.noise**2), linear.seen.observations.span > 0
    if not (linear.continuous and moving.any() and own.any()):
        return own
    carried = linear.transition[moving] * linear.iterate.noise
    cross = carried.mean(axis=0) * linear.iterate.noise
    whole = np.tensordot(carried, carried, ([0, 2], [0, 2])) / len(carried)
    return np.asarray((own + whole) / 3 + (cross + cross.T) / 6)


def loose_groups(names: Any, whole: Floats, blind: Floats) -> tuple[tuple[str, ...], ...]:
    """Returns the groups of unknowns whose errors come mostly from what the data leave open.

    Args:
        whole, blind: A root of their covariance, and its part that is left to the prior.
    """
    size = np.linalg.norm(blind, axis=1)
    if not (loose := np.flatnonzero(size > 0.7 * np.linalg.norm(whole, axis=1))).size:
        return ()
    from scipy.sparse.csgraph import connected_components

    directions = blind[loose] / size[loose, None]
    count, group = connected_components(np.abs(directions @ directions.T) > 0.3)
    return tuple(tuple(names[loose][group == k].tolist()) for k in range(count))


class Posterior:
    """Approximates the posterior at a solution by a normal distribution, from its information."""

    def __init__(self, solution: Solution) -> None:
        self._solution, problem = solution, solution.problem
        triangle, count = solution.quadratic.triangle, len(solution.iterate.u)
        # Directions in which the data bring nothing but rounding keep the prior's width.
        floor = 1 + ROUNDING * np.sum(triangle**2, axis=0)
        _, singular, axes = np.linalg.svd(triangle / np.sqrt(floor))
        #: An orthonormal basis of the directions in u that are not identified.
        self._blind = np.linalg.qr((axes[singular**2 < IDENTIFIED] / np.sqrt(floor)).T)[0]
        # In the directions with far less than that, the rounding is taken out, if it could matter.
        lost = np.linalg.qr((axes[singular**2 < 0.1] / np.sqrt(floor)).T)[0]
        cleaned = triangle - (triangle @ lost) @ lost.T * (floor.max(initial=0) > 2)
        whole = factor(np.vstack([cleaned, np.eye(count)]))
        #: A root of the covariance of u.
        self.root: Floats = np.linalg.inv(whole).astype(float)
        measurement = problem.measurement
        if (measurement.group < measurement.groups).any():
            # The variance of Student's t: the size of the errors is itself uncertain.
            freedom = max(unfitted_share(problem, triangle) * len(measurement.values), 4)
            self.root *= np.sqrt(freedom / (freedom - 2))
        if (other := solution.alternative) is not None and count:
            self._cover(
                np.column_stack([Posterior(other).root, other.iterate.u - solution.iterate.u])
            )

    def _cover(self, errors: Floats) -> None:
        """Widens the root wherever `errors`, the root of another covariance, is wider."""
        axes, widths, _ = np.linalg.svd(np.linalg.solve(self.root, errors), full_matrices=False)
        self.root = self.root @ axes * np.maximum(widths, 1)

    def covariance(self) -> Floats:
        """Returns the covariance of the parameters in their own units, by the delta method."""
        prior = self._solution.problem.prior
        slope = prior.limits.slope(prior.latent(self._solution.iterate.u))
        root = slope[:, None] * prior.root @ self.root
        return np.asarray(root @ root.T)

    def unidentified(self) -> tuple[tuple[str, ...], ...]:
        """Returns the groups of parameters whose errors the data mostly leave to the prior."""
        problem = self._solution.problem
        whole = problem.prior.root @ self.root
        blind = problem.prior.root @ self._blind @ (self._blind.T @ self.root)
        return loose_groups(np.array(problem.model.parameter_names), whole, blind)

    def members_root(self) -> Floats:
        """Returns the root of the covariance of u from which to draw ensemble members.

        It is narrowed in directions that are neither identified nor given a prior: the valley of
        the cost may bend, and a far member would leave it.
        """
        reach = self._solution.problem.prior.reach
        if not self._blind.size:
            return self.root
        brake = self._blind.T * np.where(reach < 1, 10 / reach, 0)
        return np.linalg.inv(factor(np.vstack([np.linalg.inv(self.root), brake]))).astype(float)

    def states(self) -> tuple[Floats, Estimate]:
        """Returns the smoothed state's standard deviations at each node, and the `Estimate`."""
        solution, problem, root = self._solution, self._solution.problem, self.members_root()
        linear, record, measurement = solution.linear, problem.record, problem.measurement
        if not linear.has_derivatives_by_u:
            linear = problem.linearise(solution.iterate, True)
        found = linear.solve(COVARIANCE)
        by_parameters = found.means[..., 1:] @ root
        variance = np.einsum("kii->ki", found.covariances) + np.sum(by_parameters**2, axis=2)
        innovations = np.full(record.values.shape, np.nan)
        informed = found.spreads < UNINFORMED * np.maximum(
            measurement.spread_of_values, linear.seen.observations.std
        )
        innovations[measurement.rows, measurement.columns] = np.where(
            informed, found.innovations[:, 0], np.nan
        )
        iterate = solution.iterate
        if iterate.exact:  # the search leaves the path a little short of solving the equations
            iterate = replace(iterate, path=problem.moved(iterate.path, found.means[..., 0]))
        return np.sqrt(np.maximum(variance, 0)), Estimate(
            problem.prior,
            problem.first,
            record.start_times,
            problem.spread,
            problem.positive,
            iterate,
            solution.noisy,
            root,
            np.hstack([by_parameters[-1], found.roots[-1]]),
            noise_covariance(linear),
            innovations,
        )
