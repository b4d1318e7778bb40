"""Fits a kernel regression to its own forecasts of several rows, by Levenberg-Marquardt.

A regression for one row ahead has never read its own errors, which a forecast feeds back to it. So
it may drift, or blow up. The cost here is the logarithmic score of forecasts at several leads.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from enkfml._types import Floats
from enkfml.fitting.families.ridge import RidgeFit
from enkfml.fitting.families.sample import Sample
from enkfml.models.recursion import Lagged
from enkfml.validation.rolling import leads_up_to, spread_out

#: The most forecasts, times the columns.
MOST_RUNS = 800
STEPS, TRIALS = 4, 4


def kernel_slopes(predictor: Lagged, reads: Floats, kernels: Floats) -> Floats:
    """Returns the `(columns, rows, coordinates)` gradients of the kernels' part of a prediction."""
    assert predictor.centres is not None
    kernels = kernels**2  # Cauchy's kernel falls as its own square
    weights, z = predictor.weights[reads.shape[1] : -1].T, predictor.coordinates(reads)
    pulls = kernels @ (weights[:, :, None] * predictor.centres)
    return np.asarray(pulls - (weights @ kernels.T)[:, :, None] * z)


def _variances(errors: Floats) -> Floats:
    """Returns the mean square of each column, in which a missing error is 0."""
    return np.asarray(np.sum(errors**2, axis=0) / np.count_nonzero(errors, axis=0).clip(1) + 1e-300)


class _Objective:
    """The errors of forecasts, as a function of the weights."""

    def __init__(self, start: RidgeFit, sample: Sample, lead: int) -> None:
        self._start, self._sample, self._leads = start, sample, leads_up_to(lead)[1:]
        predictor, table, columns = start.predictor, sample.table, sample.targets.shape[1]
        rows = sample.rows(predictor.lags)
        reads = sample.reads(rows, predictor.lags)
        self._design, self._targets = self._terms(reads), sample.targets[rows]
        self._origins = spread_out(rows, MOST_RUNS // columns)
        fitted = replace(table, values=sample.targets)
        self._truth = fitted.targets(self._origins - 1, self._leads)[1]
        self._reach = 3 * np.ptp(self._targets, axis=0)
        self._penalties = np.zeros(predictor.weights.shape)
        self._penalties[reads.shape[1] : -1] = start.penalties / start.variances
        self.products = self._design.T @ self._design

    def _terms(self, reads: Floats) -> Floats:
        """Returns what each weight multiplies."""
        kernels = self._start.predictor.features(reads)
        return np.column_stack([reads * self._start.linear, kernels, np.ones(len(reads))])

    def errors(self, weights: Floats) -> tuple[list[Floats], list[Floats], float]:
        """Returns the errors at each lead, the reads at each step, and the cost."""
        predictor = replace(self._start.predictor, weights=weights)
        run = self._sample.run(predictor, self._origins, np.zeros(self._leads[-1]))
        reads, found = zip(*run, strict=True)
        errors = [self._targets - self._design @ weights]
        for k, lead in enumerate(self._leads):
            missed = np.nan_to_num(self._truth[:, k] - found[lead - 1])
            errors.append(missed.clip(-self._reach, self._reach))
        cost = sum(np.count_nonzero(own, axis=0) @ np.log(_variances(own)) for own in errors)
        return errors, list(reads), float(cost + np.sum(self._penalties * weights**2))

    def normal_equations(
        self, weights: Floats, errors: list[Floats], path: list[Floats]
    ) -> tuple[Floats, Floats]:
        """Returns Gauss-Newton's matrix and right-hand side for each column.

        The derivatives follow a column's effect on its own later values, and not on the others'.
        """
        predictor, sample = replace(self._start.predictor, weights=weights), self._sample
        assert predictor.basis is not None
        count, columns = path[0].shape[1], np.arange(weights.shape[1])
        own = columns[:, None] + np.arange(sample.table.inputs.shape[1], count, sample.width)
        linear = weights[own, columns[:, None]][:, None]
        precisions = [1 / _variances(error) for error in errors]
        matrix = precisions[0][:, None, None] * self.products
        matrix += self._penalties.T[:, None] * np.eye(len(weights))
        pull = ((self._design.T @ errors[0]) * precisions[0] - self._penalties * weights).T
        # From the last step backwards, so that the latest derivatives come first, as lags do.
        past = np.empty((len(columns), len(self._origins), len(path), len(weights)))
        for step, reads in enumerate(path):
            terms, at = self._terms(reads), len(path) - 1 - step
            slopes = kernel_slopes(predictor, reads, terms[:, count:-1])
            feedback = slopes @ predictor.basis[own].swapaxes(1, 2) + linear
            earlier = past[:, :, at + 1 : at + 1 + predictor.lags]
            past[:, :, at] = terms + (feedback[:, :, None, : earlier.shape[2]] @ earlier)[:, :, 0]
        for lead, error, precision in zip(self._leads, errors[1:], precisions[1:], strict=True):
            usable = (error != 0) & (np.abs(error) < self._reach)
            for column in columns:
                rows = usable[:, column]
                slopes = past[column, rows, -lead]
                matrix[column] += precision[column] * (slopes.T @ slopes)
                pull[column] += precision[column] * error[rows, column] @ slopes
        return matrix, pull


def fitted_to_leads(start: RidgeFit, sample: Sample, lead: int) -> RidgeFit:
    """Returns the regression with weights that forecast better, up to so many rows ahead."""
    objective, weights, damping = _Objective(start, sample, lead), start.predictor.weights, 0.0
    errors, path, cost = objective.errors(weights)
    for _ in range(STEPS):
        matrix, pull = objective.normal_equations(weights, errors, path)
        unit = np.sqrt(np.einsum("cii->ci", matrix))[:, :, None] + 1e-150
        for _ in range(TRIALS):
            # The damping limits the change of the predictions one row ahead.
            damped = matrix + damping * objective.products / start.variances[:, None, None]
            damped = damped / unit / unit.swapaxes(1, 2) + 1e-14 * np.eye(len(weights))
            try:
                change = (np.linalg.solve(damped, pull[:, :, None] / unit) / unit)[:, :, 0].T
            except np.linalg.LinAlgError:  # some columns repeat each other
                return start
            if (found := objective.errors(weights + change))[2] < cost:
                weights, (errors, path, cost), damping = weights + change, found, damping / 4
                break
            damping = max(10 * damping, 3)
        else:
            break
    return start.with_weights(weights)
