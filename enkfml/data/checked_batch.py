"""The checked observations of one time, without the missing ones."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices, Mask
from enkfml.data.error_kinds import Kinds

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
    if isinstance(std, float) and 0 < std < np.inf and values.ndim == 1:
        return np.full(len(values), std)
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
class CheckedBatch:
    """The validated observations of one time.

    Either `indices` or `operator` says what is observed, never both.
    """

    time: float
    values: Floats
    #: The errors' standard deviations, or None if the filter is to estimate them.
    std: Floats | None
    #: Where the values stood among the `width` that were given, missing ones included.
    columns: Indices
    width: int
    #: Only before the missing values are dropped, -1 is a column that sees no variable.
    indices: Indices | None
    #: A matrix or a function that gives all `width` columns.
    operator: Any = None
    locations: Floats | None = None
    covariance: Floats | None = None
    #: None if every value is normal, uncensored and at an instant.
    kinds: Kinds | None = None
    #: Of each value, if some are from before `time`.
    times: Floats | None = None

    @classmethod
    def layout(
        cls, width: int, operator: Any, locations: Floats | None, n_state: int
    ) -> CheckedBatch:
        """Returns a batch without values, from a checked operator."""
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

    def only(self, keep: Mask) -> CheckedBatch:
        def part(array: Any) -> Any:
            return None if array is None else array[keep]

        covariance = None if self.covariance is None else self.covariance[np.ix_(keep, keep)]
        return CheckedBatch(
            self.time,
            self.values[keep],
            part(self.std),
            self.columns[keep],
            self.width,
            part(self.indices),
            self.operator,
            part(self.locations),
            covariance,
            self.kinds and self.kinds.columns(keep),
            part(self.times),
        )

    def with_std(self, std: Floats) -> CheckedBatch:
        where = self.columns, self.width, self.indices, self.operator, self.locations
        return CheckedBatch(self.time, self.values, std, *where, None, self.kinds, self.times)

    @property
    def has_unknown_errors(self) -> bool:
        """Whether the size of some errors must come from the data. That of a count need not."""
        return self.std is None and (self.kinds is None or not self.kinds.only_counts)

    @property
    def is_direct(self) -> bool:
        """Whether the values are of variables at the present, with independent normal errors."""
        return (
            self.indices is not None
            and self.covariance is None
            and self.kinds is None
            and self.times is None
        )

    @property
    def has_window(self) -> bool:
        return self.kinds is not None and bool(np.count_nonzero(self.kinds.window))

    @property
    def has_path(self) -> bool:
        """Whether the values depend on the state before `time`."""
        return self.times is not None or self.has_window

    @property
    def first_time(self) -> float:
        return self.time if self.times is None else float(self.times.min(initial=self.time))

    def by_time(self) -> list[CheckedBatch]:
        if self.times is None or not self.times.size:
            return [self]
        return [
            replace(self.only(self.times == time), time=time, times=None)
            for time in np.unique(self.times).tolist()
        ]

    def normal_at_first(self) -> Mask:
        """Returns a mask of the values that are of the first time and have normal errors.

        Angles count as normal. Censored values, and means or sums over a window, do not.
        """
        chosen = np.ones(len(self.values), bool)
        if self.times is not None:
            chosen &= self.times == self.first_time
        if (kinds := self.kinds) is not None:
            chosen &= ((kinds.errors == 0) | (kinds.turn > 0)) & (kinds.window == 0)
            chosen &= (kinds.low < self.values) & (self.values < kinds.high)
        return chosen

    @property
    def is_function(self) -> bool:
        """Whether the operator is a function, or was one."""
        return self.indices is None and (self.operator is None or callable(self.operator))

    def without_function(self) -> CheckedBatch:
        """Returns a batch that is safe to keep for later.

        An operator that is a function may change, so it is never called again: of such a batch only
        the time is kept.
        """
        if not callable(self.operator):
            return self
        blank = self.only(np.zeros(len(self.values), bool))
        return replace(blank, operator=None, indices=None if self.values.size else blank.columns)

    def log_correlation(self) -> float:
        """Returns the log-determinant of the errors' correlation matrix."""
        assert self.covariance is not None
        assert self.std is not None
        return float(np.linalg.slogdet(self.covariance / np.outer(self.std, self.std))[1])

    def predict(self, state: Floats, *context: Any) -> Floats:
        """Returns what each member of a `(members, n_state)` ensemble would observe.

        Args:
            context: Further arguments for an operator that is a function.
        """
        if self.indices is not None:
            return np.ascontiguousarray(state[:, self.indices])
        if not callable(self.operator):
            return np.ascontiguousarray((self.operator @ state.T)[self.columns].T)
        predicted = _checks.floats("the result of operator", self.operator(state, *context))
        if predicted.shape == (len(state),) and self.width == 1:
            predicted = predicted[:, None]
        if predicted.shape != (len(state), self.width):
            raise ValueError(
                f"operator returned shape {predicted.shape}; expected (members, values) = "
                f"{(len(state), self.width)}"
            )
        return _checks.finite("the result of operator", predicted[:, self.columns])

    def whitener(self) -> Floats:
        """Returns W such that W R W^T = I, where R is the errors' covariance.

        It uses the symmetric root, which keeps each combination near its own observation.
        """
        assert self.covariance is not None
        assert self.std is not None
        values, vectors = np.linalg.eigh(self.covariance / self.std / self.std[:, None])
        return np.asarray((vectors / np.sqrt(values)) @ vectors.T / self.std)


def checked_batch(
    time: float,
    values: object,
    std: object,
    operator: Any,
    locations: Floats | None,
    covariance: object,
    n_state: int,
    kinds: Kinds | None = None,
) -> tuple[CheckedBatch, CheckedBatch]:
    """Returns the batch with all its columns, and the batch of those that have a value.

    The operator must have passed `check_operator` already.
    """
    vector = np.atleast_1d(_checks.floats("values", values)).copy()
    if vector.ndim != 1:
        raise ValueError(f"values must be one-dimensional, not of shape {vector.shape}")
    errors = check_values(vector, std, covariance)
    whole = CheckedBatch.layout(len(vector), operator, locations, n_state)
    whole.time, whole.values, whole.kinds = time, vector, kinds
    whole.std = None if errors is None else np.ascontiguousarray(errors)
    present = ~np.isnan(vector)
    if whole.indices is not None:
        present &= whole.indices >= 0
    batch = whole if present.all() else whole.only(present)
    if covariance is not None:
        batch.covariance = check_covariance(covariance, present)
        batch.std = np.sqrt(np.diag(batch.covariance))
        whole.std = np.sqrt(np.abs(np.diag(_checks.floats("covariance", covariance))))
        if batch is not whole:
            with contextlib.suppress(ValueError):  # the entries for missing values may be anything
                whole.covariance = check_covariance(covariance, np.ones(len(vector), bool))
    return whole, batch


def stacked(batches: Sequence[CheckedBatch]) -> CheckedBatch:
    """Joins batches of the same columns into one, at the last of their times."""
    from scipy.linalg import block_diag

    def joined(name: str) -> Any:
        parts = [getattr(batch, name) for batch in batches]
        return None if parts[0] is None else np.concatenate(parts)

    last, names = batches[-1], ("values", "std", "columns", "indices", "locations")
    whole = replace(last, **{name: joined(name) for name in names})
    whole.times = np.concatenate([np.full(len(batch.values), batch.time) for batch in batches])
    if last.covariance is not None:
        whole.covariance = block_diag(*(b.covariance for b in batches if b.covariance is not None))
    if last.kinds is not None:
        whole.kinds = Kinds.joined([batch.kinds for batch in batches if batch.kinds])
    return whole
