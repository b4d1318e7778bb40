"""The observation model, linearised about a path to have independent normal errors.

Other kinds of error are replaced by working values and weights, as in iteratively reweighted least
squares.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml._native.core import LinearObservations
from enkfml._types import Floats, Indices, Mask
from enkfml.data import likelihood
from enkfml.data.error_kinds import COUNTS, MEAN, STUDENT, Kinds
from enkfml.models.matching import layout_of
from enkfml.models.model import Model
from enkfml.models.program import returned
from enkfml.statespace.error_size import likeliest
from enkfml.statespace.record import Record

#: Gauss-Hermite's rule of three points.
PLACES, WEIGHTS = np.sqrt(3) * np.array([-1.0, 0, 1]), np.array([1, 4, 1]) / 6


class ObservationOperator:
    """Maps states to columns. A state ends with an integral for each column that has a window."""

    def __init__(self, model: Model, record: Record) -> None:
        batch = layout_of(model, record.series[0])
        self.indices: Indices | None = batch.indices
        self._operator: Any = batch.operator
        self.n_state, self.columns = model.n_state, record.values.shape[1]
        self.linear = not callable(self._operator)
        self.windowed = np.flatnonzero(record.kinds.window)
        self._averaged = record.kinds.window[self.windowed] == MEAN

    def instant(self, states: Floats) -> Floats:
        """Returns `(count, columns)` for `(count, n_state)` states, ignoring any windows."""
        if self.indices is not None:
            return states[:, self.indices]
        if self.linear:
            return np.asarray(self._operator @ states.T).T
        with np.errstate(all="ignore"):
            seen = np.array(self._operator(states.copy()))
        seen = seen[:, None] if seen.ndim == 1 == self.columns else seen
        return returned("operator", seen, (len(states), self.columns))

    def __call__(self, states: Floats, windows: Floats) -> Floats:
        """Returns `(count, columns)` for states with their integrals, over windows this long."""
        seen = self.instant(states[:, : self.n_state])
        if len(self.windowed):
            lengths = np.where(self._averaged & (windows[:, None] > 0), windows[:, None], 1)
            seen[:, self.windowed] = states[:, self.n_state :] / lengths
        return seen


def slopes(function: Any, states: Floats, fd_steps: Floats) -> Floats:
    """Returns the `(count, columns, variables)` Jacobians of a function, by forward differences."""
    base, moves = function(states), np.eye(states.shape[1])[:, None] * fd_steps
    with np.errstate(all="ignore"):
        return np.stack([(function(states + m) - base) / m.sum(1)[:, None] for m in moves], axis=2)


@dataclass(frozen=True, eq=False)
class LinearisedMeasurement:
    """Holds the observations, linearised about a path."""

    #: The values as observations of the departure from the path.
    observations: LinearObservations
    #: Minus the log-likelihood at the path, less half of those observations' sum of squares there.
    excess: float
    #: The values that the path predicts.
    predicted: Floats


class Measurement:
    """Holds the values that are present, as a flat list with the row, column and node of each.

    Each column is a group, with one size of error to estimate. On a grid, the columns that see one
    field share a group.
    """

    def __init__(self, model: Model, record: Record, fields: Indices) -> None:
        self.record, self.operator = record, ObservationOperator(model, record)
        self.rows, self.columns = np.nonzero(~np.isnan(record.values))
        at, kinds = (self.rows, self.columns), record.kinds
        self.values, self.nodes = record.values[at], record.node_of_row[self.rows]
        self.first = np.searchsorted(self.nodes, np.arange(len(record.times) + 1)).astype(np.int32)
        self.kinds = Kinds(
            kinds.errors[self.columns], kinds.low[at], kinds.high[at], kinds.window[self.columns]
        )
        censored = likelihood.censored_side(self.kinds, self.values) != 0
        self.normal = not (kinds.errors.any() or censored.any())

        indices, self.group_of_column = self.operator.indices, np.arange(self.operator.columns)
        if model.grid is not None and indices is not None:
            keys = np.column_stack([fields[indices], kinds.errors, kinds.window])
            self.group_of_column = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        self.groups = int(self.group_of_column.max()) + 1
        self._given = record.std[at]
        #: The group of each value. One more group holds those whose error was given.
        self.group: Indices = np.where(
            np.isnan(self._given), self.group_of_column[self.columns], self.groups
        ).astype(np.int32)
        awkward = censored | np.isin(self.kinds.errors, (COUNTS, STUDENT))
        #: The groups whose size of error is found by `profile`, and those left to Fisher scoring.
        self.profiled: Mask = self._groups_with(awkward)
        self.scored: Mask = self._groups_with(~awkward) & ~self.profiled
        table = np.ma.masked_invalid(record.values)
        spread, level = table.std(axis=0).filled(0), np.abs(table).mean(axis=0).filled(0)
        spread = np.where(spread > 0, spread, np.where(level > 0, level, 1))
        self.spread_of_values: Floats = spread[self.columns]
        #: For each group, the size of an error that would explain all of its variation.
        self.spreads = np.ones(self.groups)
        self.spreads[self.group_of_column] = np.where(kinds.positive, 1, spread)
        self._whitening = self._whitener()
        self._weights: Floats | None = None

    def _groups_with(self, chosen: Mask) -> Mask:
        return np.bincount(self.group[chosen], minlength=self.groups + 1)[:-1] > 0

    def _whitener(self) -> Any:
        """Returns a sparse matrix that decorrelates the errors, or None if they are independent.

        It also sets the given std of each value to that of its decorrelated error.
        """
        if (covariance := self.record.series[0].covariance) is None:
            return None
        from scipy.sparse import block_diag

        patterns, which = np.unique(~np.isnan(self.record.values), axis=0, return_inverse=True)
        roots = [np.linalg.cholesky(covariance[np.ix_(seen, seen)]) for seen in patterns]
        blocks = [np.diag(root)[:, None] * np.linalg.inv(root) for root in roots]
        self._given = np.concatenate([np.diag(roots[k]) for k in which.ravel()])
        return block_diag([blocks[k] for k in which.ravel() if blocks[k].size], format="csr")

    def scales(self, errors: Floats) -> Floats:
        """Returns the size of each value's error: as given, or its group's entry in `errors`."""
        return np.where(self.group < self.groups, np.append(errors, 0)[self.group], self._given)

    def _slopes(self, states: Floats, fd_steps: Floats) -> Floats:
        """Returns the operator's `(values, variables)` Jacobian, cached if it is constant."""
        if self._weights is not None:
            return self._weights
        if self.operator.linear:
            states, fd_steps = np.zeros(states.shape), np.ones(states.shape)
        every = slopes(lambda x: self.operator(x, self.record.windows), states, fd_steps)
        weights = np.ascontiguousarray(every[self.rows, self.columns])
        if self._whitening is not None:
            weights = self._whitening @ weights
        self._weights = weights if self.operator.linear else None
        return weights

    def near(self, path: Floats, fd_steps: Floats, errors: Floats) -> LinearisedMeasurement:
        """Returns the observations linearised about a path, with these sizes of error by group."""
        rows, scales = self.record.node_of_row, self.scales(errors)
        predicted = self.operator(path[rows], self.record.windows)[self.rows, self.columns]
        if self.normal:
            miss, std = self.values - predicted, scales
            excess = np.log(std).sum() + len(std) * np.log(2 * np.pi) / 2
        else:
            given = self.kinds, self.values, predicted, scales
            working, std = likelihood.working(*given)
            miss = working - predicted
            excess = -np.sum(likelihood.log_likelihood(*given) + (miss / std) ** 2 / 2)
        if self._whitening is not None:
            miss = self._whitening @ miss
        weights = self._slopes(path[rows], fd_steps[rows])
        observations = LinearObservations(
            self.record.span, self.first, weights, miss, np.ascontiguousarray(std)
        )
        return LinearisedMeasurement(observations, float(excess), predicted)

    def profile(self, errors: Floats, predicted: Floats, doubt: Floats) -> tuple[Floats, float]:
        """Returns the errors after a step of expectation-maximisation, and the step's gain.

        Only the groups with counts, Student's t or censored values change.

        Args:
            doubt: The standard deviation of each predicted value. Allowing for it keeps the
                errors from seeming smaller than they are for having been fitted.
        """
        errors, gain = errors.copy(), 0.0
        for group in np.flatnonzero(self.profiled):
            own = self.group == group
            kinds, centre = self.kinds.columns(own), predicted[own]
            shifts = PLACES[:, None] * doubt[own]
            relative = np.clip(shifts / np.maximum(centre, 1e-12), -2, 2)
            points = centre + np.where(kinds.positive, centre * np.expm1(relative), shifts)
            errors[group], further = likeliest(
                kinds, self.values[own], points, WEIGHTS, errors[group]
            )
            gain += further
        return errors, gain
