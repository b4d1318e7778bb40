"""The checked observations of one time, without the missing ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices, Mask

#: Indices, a dense or sparse matrix, or a function of the `(members, n_state)` ensemble.
OperatorLike: TypeAlias = ArrayLike | Callable[[Floats], ArrayLike] | Any


def check_values(values: Floats, std: object, covariance: object) -> Floats | None:
    """Returns std shaped like values. Its entries for missing values may be anything."""
    if np.isinf(values).any():
        raise ValueError("values has infinite entries; mark missing ones with NaN")
    if std is None:
        return None
    if covariance is not None:
        raise ValueError("give std or covariance, not both")
    given = _checks.floats("std", std).copy()
    full = _checks.spread_to("std", given, values.shape)
    bad = ~((given > 0) & (given < np.inf))
    if bad.any() and (given.ndim == 0 or (bad & ~np.isnan(values)).any()):
        raise ValueError(f"std must be positive and finite, not {given[bad].flat[0]}")
    return full


def check_covariance(covariance: object, present: Mask) -> Floats:
    """Returns a copy of the rows and columns of the observations that are present."""
    matrix = _checks.floats("covariance", covariance)
    if matrix.shape != (len(present),) * 2:
        raise ValueError(f"covariance has shape {matrix.shape}, for {len(present)} values")
    matrix = _checks.finite("covariance", matrix[np.ix_(present, present)])
    if (np.diag(matrix) > 0).all():
        scale = np.sqrt(np.diag(matrix))
        correlation = matrix / scale / scale[:, None]
        if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
            raise ValueError("covariance must be symmetric")
        if np.linalg.eigvalsh(correlation).min(initial=1) > 1e-13:
            return matrix
    raise ValueError("covariance must be positive definite")


def check_operator(operator: Any, count: int) -> Any:
    """Returns None, a function, or a private copy of the indices or the matrix."""
    if operator is None or callable(operator):
        return operator
    if hasattr(operator, "tocsr"):
        from scipy.sparse import csr_array

        checked: Any = csr_array(operator, dtype=np.float64, copy=True)
        _checks.finite("operator", checked.data)
    else:
        try:
            checked = np.atleast_1d(np.asarray(operator))
        except ValueError:
            raise TypeError("operator must be indices, a matrix or a function") from None
        if checked.ndim > 1:
            checked = _checks.finite("operator", checked).copy()
        elif checked.dtype.kind not in "iu" and checked.size:
            raise TypeError(
                f"operator must be integer indices, a 2-D matrix or a function, not {checked.dtype}"
            )
        elif checked.size and not 0 <= checked.min() <= checked.max() <= _checks.MAX_VARIABLES:
            raise ValueError("operator has an index that is negative or out of range")
        else:
            checked = checked.astype(np.int32)
    if checked.ndim > 2 or checked.shape[0] != count:
        raise ValueError(f"operator has shape {checked.shape}, but there are {count} values")
    return checked


@dataclass(slots=True)
class Reading:
    """Exactly one of indices and operator says what is observed."""

    time: float
    values: Floats
    #: The errors' standard deviations, or None if the filter is to estimate them.
    std: Floats | None
    #: Where the values stood among the `width` that were given, missing ones included.
    columns: Indices
    width: int
    indices: Indices | None
    #: A matrix or a function that gives all `width` columns.
    operator: Any = None
    locations: Floats | None = None
    covariance: Floats | None = None

    @classmethod
    def layout(cls, width: int, operator: Any, locations: Floats | None, n_state: int) -> Reading:
        """A reading without values, from a checked operator."""
        columns = np.arange(width, dtype=np.int32)
        if locations is not None and len(locations) != width:
            raise ValueError(f"locations has {len(locations)} points for {width} values")
        indices = None
        if operator is None:
            if width not in (0, n_state):
                raise ValueError(
                    f"values has {width} entries but the model has {n_state} state variables; "
                    "say what is observed with operator="
                )
            indices = columns
        elif not callable(operator) and operator.ndim == 1:
            if operator.max(initial=0) >= n_state:
                raise ValueError(
                    f"operator has index {operator.max()}, for {n_state} state variables"
                )
            indices, operator = operator, None
        elif not callable(operator) and operator.shape[1] != n_state:
            raise ValueError(f"operator has shape {operator.shape}, for {n_state} state variables")
        return cls(0.0, np.empty(0), None, columns, width, indices, operator, locations)

    def only(self, keep: Mask) -> Reading:
        def part(array: Any) -> Any:
            return None if array is None else array[keep]

        covariance = None if self.covariance is None else self.covariance[np.ix_(keep, keep)]
        return Reading(
            self.time,
            self.values[keep],
            part(self.std),
            self.columns[keep],
            self.width,
            part(self.indices),
            self.operator,
            part(self.locations),
            covariance,
        )

    def predict(self, state: Floats) -> Floats:
        """What each member of a `(members, n_state)` ensemble would observe."""
        if self.indices is not None:
            return np.ascontiguousarray(state[:, self.indices])
        if not callable(self.operator):
            return np.ascontiguousarray((self.operator @ state.T)[self.columns].T)
        predicted = _checks.floats("the result of operator", self.operator(state))
        if predicted.shape == (len(state),) and self.width == 1:
            predicted = predicted[:, None]
        if predicted.shape != (len(state), self.width):
            raise ValueError(
                f"operator returned shape {predicted.shape}; expected (members, values) = "
                f"{(len(state), self.width)}"
            )
        return _checks.finite("the result of operator", predicted[:, self.columns])

    def whitener(self) -> Floats:
        """W with W R W^T = I. The symmetric root keeps each combination near its observation."""
        assert self.covariance is not None
        assert self.std is not None
        values, vectors = np.linalg.eigh(self.covariance / self.std / self.std[:, None])
        return np.asarray((vectors / np.sqrt(values)) @ vectors.T / self.std)


def checked_reading(
    time: float,
    values: object,
    std: object,
    operator: object,
    locations: Floats | None,
    covariance: object,
    n_state: int,
) -> Reading:
    vector = np.atleast_1d(_checks.floats("values", values)).copy()
    if vector.ndim != 1:
        raise ValueError(f"values must be one-dimensional, not of shape {vector.shape}")
    errors = check_values(vector, std, covariance)
    reading = Reading.layout(len(vector), check_operator(operator, len(vector)), locations, n_state)
    reading.time, reading.values = time, vector
    reading.std = None if errors is None else np.ascontiguousarray(errors)
    present = ~np.isnan(vector)
    if not present.all():
        reading = reading.only(present)
    if covariance is not None:
        matrix = check_covariance(covariance, present)
        reading = replace(reading, covariance=matrix, std=np.sqrt(np.diag(matrix)))
    return reading
