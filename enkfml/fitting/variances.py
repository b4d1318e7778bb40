"""The sizes of the model noise and of the observation errors, as unknowns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from enkfml._native.core import Evidence
from enkfml._types import Floats
from enkfml.fitting import steps
from enkfml.fitting.problem import COVARIANCE, Guess, Local, Problem

#: The relative change of a variance from which a derivative is taken.
NUDGE = 1e-4
#: No error is estimated to be smaller than this share of its column's spread.
FINEST = 1e-7


@dataclass(frozen=True, eq=False)
class Variances:
    """Each row is one unknown, with ones for the variables or groups of columns that share it."""

    noise: Floats
    errors: Floats
    least: Floats

    @classmethod
    def of(cls, problem: Problem, guess: Guess, noise: bool) -> Variances:
        measurement, fields = problem.measurement, np.full(problem.variables, -1)
        fields[: len(problem.fields)] = problem.fields
        kinds = np.unique(fields[(guess.noise > 0) & noise])
        groups = np.flatnonzero(measurement.scored)
        table = np.zeros((len(kinds) + len(groups), problem.variables + measurement.groups))
        table[: len(kinds), : len(fields)] = kinds[:, None] == fields
        table[len(kinds) + np.arange(len(groups)), len(fields) + groups] = 1
        return cls(table[:, : len(fields)], table[:, len(fields) :], FINEST * measurement.spreads)

    def __len__(self) -> int:
        return len(self.noise)

    def factors(self, change: Floats) -> tuple[Floats, Floats]:
        """What relative changes of the variances multiply the noise and the errors by."""
        return np.sqrt(1 + change @ self.noise), np.sqrt(1 + change @ self.errors)

    def changed(self, guess: Guess, change: Floats) -> Guess:
        noise, errors = self.factors(change)
        sizes = np.maximum(guess.errors * errors, np.minimum(self.least, guess.errors))
        return replace(guess, noise=guess.noise * noise, errors=sizes)

    def spent(self, guess: Guess) -> Floats:
        """1 for each unknown that is as small as it may be."""
        return np.asarray(self.errors @ (guess.errors <= self.least))


def unfitted_share(problem: Problem, triangle: Floats) -> float:
    """The share of the values that the parameters leave free, given the data's triangle."""
    information = np.linalg.svd(triangle, compute_uv=False) ** 2
    used = float(np.sum(information / (1 + information)))
    return max(1 - used / len(problem.measurement.values), 0.1)


def rescored(problem: Problem, local: Local, noise: bool, share: float) -> tuple[Local, float]:
    """After a step of Fisher scoring on the linearised problem, and what that gained."""
    unknowns, evidence = Variances.of(problem, local.guess, noise), local.seen.evidence
    if not len(unknowns):
        return local, 0.0
    local_shift = np.ascontiguousarray(local.shift[..., :1])

    def passed(change: Floats) -> tuple[Floats, Floats]:
        factor, errors = unknowns.factors(change)
        std = evidence.std * np.append(errors, 1)[problem.measurement.group]
        other = Evidence(evidence.span, evidence.first, evidence.weights, evidence.values, std)
        found = other.solve(
            local.transition, local_shift, local.guess.noise * factor, local.continuous, 0
        )
        return found[0][:, 0], found[1]

    def cost(innovations: Floats, spreads: Floats) -> float:
        return float(innovations @ innovations / 2 + share * np.log(spreads).sum())

    nudged = [passed(row) for row in NUDGE * np.eye(len(unknowns) + 1, len(unknowns), -1)]
    innovations, spreads = (np.column_stack(part) for part in zip(*nudged, strict=True))
    columns = steps.scores(innovations, spreads, np.full(len(unknowns), NUDGE), share)
    if not np.isfinite(columns).all():
        return local, 0.0
    columns[:, 1:] *= (unknowns.spent(local.guess) == 0) | (columns[:, 0] @ columns[:, 1:] < 0)
    quadratic = steps.Quadratic.from_residuals(np.zeros(0), columns)
    change = steps.bounded_step(quadratic.triangle, quadratic.target, 0)[0]
    for length in (1, 0.4, 0.1):
        if (gain := cost(*nudged[0]) - cost(*passed(length * change))) > 0:
            guess = unknowns.changed(local.guess, length * change)
            return problem.with_errors(local.with_noise(guess.noise), guess.errors), gain
    return local, 0.0


def profiled(problem: Problem, local: Local, root: Floats | None) -> tuple[Local, float]:
    """Likewise for the errors that are not normal. root is that of the covariance of u."""
    measurement = problem.measurement
    if not measurement.profiled.any():
        return local, 0.0
    found = local.here(COVARIANCE) if root is None else local.solve(COVARIANCE)
    weights, nodes = local.seen.evidence.weights, measurement.nodes
    variance = np.einsum("ki,kij,kj->k", weights, found.covariances[nodes], weights)
    if root is not None:
        sensitivity = np.einsum("ki,kic->kc", weights, found.means[nodes, :, 1:])
        variance += np.sum((sensitivity @ root) ** 2, axis=1)
    doubt = np.sqrt(np.maximum(variance, 0))
    errors, gain = measurement.profile(local.guess.errors, local.seen.predicted, doubt)
    return problem.with_errors(local, errors), gain
