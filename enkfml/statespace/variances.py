"""Estimates the variances of the model noise and of the errors, at a fixed linearisation.

Normal ones take steps of Fisher scoring, and the others steps of expectation-maximisation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from enkfml._native.core import LinearObservations
from enkfml._types import Floats, Mask
from enkfml.statespace import steps
from enkfml.statespace.problem import COST, COVARIANCE, Iterate, Linearisation, Problem

#: The relative change of a variance from which a derivative is taken.
FD_STEP = 1e-4
#: No error is estimated to be smaller than this share of its column's spread.
FINEST = 1e-7


@dataclass(frozen=True, eq=False)
class Variances:
    """Lists the unknown variances: a row for each, with ones for the variables or groups in it."""

    noise: Floats
    errors: Floats
    least: Floats

    @classmethod
    def of(cls, problem: Problem, iterate: Iterate, noise: bool) -> Variances:
        """Returns the unknowns: the normal errors not given, and if `noise` each field's noise."""
        measurement, fields = problem.measurement, np.full(problem.variables, -1)
        fields[: len(problem.fields)] = problem.fields
        kinds = np.unique(fields[(iterate.noise > 0) & noise])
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

    def movable(self, iterate: Iterate, gradient: Floats) -> Mask:
        """Returns the unknowns that are above their floor, or that the cost's gradient raises."""
        return np.asarray((self.errors @ (iterate.errors <= self.least) == 0) | (gradient < 0))


def unfitted_share(problem: Problem, triangle: Floats) -> float:
    """Returns the residual degrees of freedom per value, from the data's triangle."""
    information = np.linalg.svd(triangle, compute_uv=False) ** 2
    used = float(np.sum(information / (1 + information)))
    return max(1 - used / len(problem.measurement.values), 0.1)


def rescored(
    problem: Problem, linear: Linearisation, noise: bool, share: float
) -> tuple[Linearisation, float]:
    """Returns the linearisation after a step of Fisher scoring on the variances, and its gain.

    `noise` says whether the model noise is among them, and `share` is from `unfitted_share`.
    """
    unknowns, observations = Variances.of(problem, linear.iterate, noise), linear.seen.observations
    if not len(unknowns):
        return linear, 0.0
    local_shift = np.ascontiguousarray(linear.shift[..., :1])

    def filtered(change: Floats) -> tuple[Floats, Floats]:
        factor, errors = unknowns.factors(change)
        std = observations.std * np.append(errors, 1)[problem.measurement.group]
        other = LinearObservations(
            observations.span, observations.first, observations.weights, observations.values, std
        )
        found = other.solve(
            linear.transition, local_shift, linear.iterate.noise * factor, linear.continuous, COST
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
    columns = steps.scores(innovations, spreads, np.full(len(unknowns), FD_STEP), share)
    if not np.isfinite(columns).all():
        return linear, 0.0
    columns[:, 1:] *= unknowns.movable(linear.iterate, columns[:, 0] @ columns[:, 1:])
    quadratic = steps.Quadratic.from_residuals(np.zeros(0), columns)
    change = steps.bounded_step(quadratic.triangle, quadratic.target, 0)[0]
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
