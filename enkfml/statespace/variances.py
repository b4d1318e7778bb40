"""Estimates the variances of the model noise and of the errors, at a fixed linearisation.

Normal ones take steps of Fisher scoring, and the others steps of expectation-maximisation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from enkfml._native.core import LinearObservations
from enkfml._types import Floats
from enkfml.statespace.optimiser import Subproblem
from enkfml.statespace.problem import (
    COST,
    COVARIANCE,
    Iterate,
    Linearisation,
    NotFiniteError,
    Problem,
)
from enkfml.statespace.quadratic import factor, overflows, triangle_of

#: The relative change of a variance from which a derivative is taken.
FD_STEP = 1e-4
#: No error is estimated to be smaller than this share of its column's spread.
FINEST = 1e-7
#: In one step a variance falls to no less than this share, and grows by no more than this factor.
SHRINK, GROW = 0.1, 10.0
#: A variance about which there is less information than this has no effect that is left to lose.
NO_INFORMATION = 1e-7


@dataclass(frozen=True, eq=False)
class Variances:
    """Lists the unknown variances: a row for each, with ones for the variables or groups in it."""

    noise: Floats
    errors: Floats
    least: Floats

    @classmethod
    def of(cls, problem: Problem, iterate: Iterate, estimate_noise: bool) -> Variances:
        """Returns the unknowns: the normal errors not given, and perhaps each field's noise."""
        measurement, fields = problem.measurement, np.full(problem.variables, -1)
        fields[: len(problem.fields)] = problem.fields
        kinds = np.unique(fields[(iterate.noise > 0) & estimate_noise])
        groups = np.flatnonzero(measurement.scored)
        table = np.zeros((len(kinds) + len(groups), problem.variables + measurement.groups))
        table[: len(kinds), : len(fields)] = kinds[:, None] == fields
        table[len(kinds) + np.arange(len(groups)), len(fields) + groups] = 1
        return cls(table[:, : len(fields)], table[:, len(fields) :], FINEST * measurement.spreads)

    def __len__(self) -> int:
        return len(self.noise)

    def factors(self, change: Floats) -> tuple[Floats, Floats]:
        """Returns the factors on the noise and on the errors, for relative changes of variance."""
        return np.sqrt(1 + change @ self.noise), np.sqrt(1 + change @ self.errors)

    def changed(self, iterate: Iterate, change: Floats) -> Iterate:
        """Returns the iterate after these relative changes, with no error taken below its floor."""
        noise, errors = self.factors(change)
        sizes = np.maximum(iterate.errors * errors, np.minimum(self.least, iterate.errors))
        return replace(iterate, noise=iterate.noise * noise, errors=sizes)

    def scores(
        self, iterate: Iterate, innovations: Floats, spreads: Floats, steps: Floats, share: float
    ) -> Floats:
        """Returns a triangle, and then a target, whose least squares is a step of Fisher scoring.

        Args:
            innovations, spreads: `(values, 1 + unknowns)`: at the iterate, and then after each
                finite-difference step. These variances are the last of the unknowns.
            share: The weight of the spreads' logarithms. Under 1, it allows for the degrees of
                freedom that the parameters use up.

        Raises:
            NotFiniteError: If they overflow.
        """
        here = innovations[:, :1]
        with np.errstate(all="ignore"):
            widening = np.log(spreads[:, 1:] / spreads[:, :1]) / steps
            rows = np.block(
                [
                    [(innovations[:, 1:] - here) / steps + here * widening, -here],
                    [np.sqrt(2) * widening, (here**2 - share) / np.sqrt(2)],
                ]
            )
        if overflows(rows):
            raise NotFiniteError
        # An error at its floor is left out, unless the data would raise it.
        own = rows[:, len(steps) - len(self) : -1]
        own *= (self.errors @ (iterate.errors <= self.least) == 0) | (rows[:, -1] @ own > 0)
        return triangle_of(rows)[:-1]


def subproblem(scores: Floats, u: Floats) -> Subproblem:
    """Returns the subproblem over u and then the variances, from `Variances.scores`."""
    count, unknowns = len(u), len(scores)
    # The faint prior keeps a variance that has no effect where it is.
    weights = np.where(np.arange(unknowns) < count, 1, 1e-9)
    prior = np.column_stack([np.diag(weights), np.pad(-u, (0, unknowns - count))])
    whole = factor(np.vstack([scores, prior]))[:unknowns]
    information = np.sum(whole[count:, count:-1] ** 2, axis=0)
    bounds = np.outer([-np.inf, np.inf], weights)
    bounds[0, count:], bounds[1, count:] = (SHRINK - 1) * (information > NO_INFORMATION), GROW - 1
    unit = 1 / np.linalg.norm(whole[:, :-1], axis=0)  # Marquardt's scaling
    return Subproblem(whole[:, :-1], whole[:, -1], unit, bounds)


def unfitted_share(problem: Problem, triangle: Floats) -> float:
    """Returns the residual degrees of freedom per value, from the data's triangle."""
    information = np.linalg.svd(triangle, compute_uv=False) ** 2
    used = float(np.sum(information / (1 + information)))
    return max(1 - used / len(problem.measurement.values), 0.1)


def rescored(
    problem: Problem, linear: Linearisation, estimate_noise: bool, share: float
) -> tuple[Linearisation, float]:
    """Returns the linearisation after a step of Fisher scoring on the variances, and its gain.

    `share` is from `unfitted_share`.
    """
    unknowns, observations = (
        Variances.of(problem, linear.iterate, estimate_noise),
        linear.seen.observations,
    )
    if not len(unknowns):
        return linear, 0.0
    local_shift = np.ascontiguousarray(linear.shift[..., :1])

    def filtered(change: Floats) -> tuple[Floats, Floats]:
        louder, errors = unknowns.factors(change)
        std = observations.std * np.append(errors, 1)[problem.measurement.group]
        other = LinearObservations(
            observations.span, observations.first, observations.weights, observations.values, std
        )
        found = other.solve(
            linear.transition, local_shift, linear.iterate.noise * louder, linear.continuous, COST
        )
        return found[0][:, 0], found[1]

    def cost(innovations: Floats, spreads: Floats) -> float:
        return float(innovations @ innovations / 2 + share * np.log(spreads).sum())

    here = linear.here()
    perturbed = [
        (here.innovations[:, 0], here.spreads),
        *map(filtered, FD_STEP * np.eye(len(unknowns))),
    ]
    innovations, spreads = (np.column_stack(part) for part in zip(*perturbed, strict=True))
    try:
        steps = np.full(len(unknowns), FD_STEP)
        scores = unknowns.scores(linear.iterate, innovations, spreads, steps, share)
    except NotFiniteError:
        return linear, 0.0
    change = subproblem(scores, np.zeros(0)).solve()
    for length in (1, 0.4, 0.1):
        if (gain := cost(*perturbed[0]) - cost(*filtered(length * change))) > 0:
            iterate = unknowns.changed(linear.iterate, length * change)
            return problem.with_errors(linear.with_noise(iterate.noise), iterate.errors), gain
    return linear, 0.0


def profiled(
    problem: Problem, linear: Linearisation, root: Floats | None
) -> tuple[Linearisation, float]:
    """Returns the linearisation after `Measurement.profile` has updated the errors, and its gain.

    `root` is that of the covariance of u, or None to take u as known.
    """
    measurement = problem.measurement
    if not measurement.profiled.any():
        return linear, 0.0
    found = linear.here(COVARIANCE) if root is None else linear.solve(COVARIANCE)
    weights, nodes = linear.seen.observations.weights, measurement.nodes
    variance = np.einsum("ki,kij,kj->k", weights, found.covariances[nodes], weights)
    if root is not None:
        sensitivity = np.einsum("ki,kic->kc", weights, found.means[nodes, :, 1:])
        variance += np.sum((sensitivity @ root) ** 2, axis=1)
    doubt = np.sqrt(np.maximum(variance, 0))
    errors, gain = measurement.profile(linear.iterate.errors, linear.seen.predicted, doubt)
    return problem.with_errors(linear, errors), gain
