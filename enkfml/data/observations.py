"""A series of observations."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.clock import Clock, Instant
from enkfml.data.reading import OperatorLike, check_covariance, check_operator, check_values


class Batch(NamedTuple):
    """The observations at one time. The fields are the arguments of `assimilate`, in order."""

    time: float
    values: ArrayLike
    std: ArrayLike | None = None
    operator: OperatorLike | None = None
    locations: ArrayLike | None = None
    covariance: ArrayLike | None = None
    names: Sequence[str] | None = None


@dataclass(frozen=True)
class _Columns:
    """Some of the columns that a function gives."""

    function: Callable[[Floats], ArrayLike]
    keep: Indices

    def __call__(self, state: Floats) -> Floats:
        return _checks.floats("the result of operator", self.function(state))[:, self.keep]


class Observations:
    """Observations of the same quantities at a series of times.

    Indexing gives a `Batch`, and slicing gives a shorter series. For a network that changes,
    mark the gaps with NaN, or give `run` any iterable of batches.

    Args:
        times: Numbers or dates, in order.
        values: `(times, quantities)`, or `(times,)` for one quantity. NaN means missing.
        std: The error's standard deviation: one number, one per quantity, or one per value.
            If it and `covariance` are left out, the filter estimates it.
        operator: What is observed: indices of state variables, a dense or sparse matrix, or a
            function of the `(members, n_state)` ensemble. By default, the state variables at
            `locations`, or those that `names` lists, or else all of them in order.
        names: Of the quantities.
        locations: Where each quantity is observed, for local filters.
        covariance: Of the errors at one time, in place of `std`.
        time_unit: The unit of model time. For dates it is "second", "minute", "hour", "day" or
            "year", by default the largest that fits their spacing. For numbers it is a label.

    Attributes:
        times: Model time as numbers. Dates count from 1970.
        dates: The times as `datetime64`, or None if they were numbers.
        layout: For a field, how the columns lie on its grid; otherwise None.
        units: The unit of each quantity or input for which a file stated one, by name.
        constants: For one of a group of series, the columns that do not change within it.
    """

    #: Whether the times are only the row numbers of a table that had none.
    numbered = False
    layout: Any = None
    units: Mapping[str, str] = {}
    constants: Mapping[str, float] = {}

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        std: ArrayLike | None = None,
        operator: OperatorLike | None = None,
        names: Sequence[str] | None = None,
        *,
        locations: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        time_unit: str | None = None,
    ) -> None:
        self.clock = Clock.suited_to(times, time_unit)
        self.times: Floats = self.clock.numbers("times", times).copy()
        if self.times.ndim != 1:
            raise ValueError(f"times must be one-dimensional, not of shape {self.times.shape}")
        if (backwards := np.flatnonzero(np.diff(self.times) < 0)).size:
            raise ValueError(f"times must be in order, but go back at index {backwards[0] + 1}")

        table = _checks.floats("values", values)
        one_quantity = table.ndim == 1
        self.values: Floats = (table[:, None] if one_quantity else table).copy()
        if self.values.ndim != 2 or len(self.values) != len(self.times):
            raise ValueError(
                f"values must have one row for each of the {len(self.times)} times, "
                f"but has shape {table.shape}"
            )
        count = self.values.shape[1]
        if one_quantity and np.ndim(std) == 1:  # type: ignore[arg-type]
            std = _checks.floats("std", std)[:, None]
        self.std: Floats | None = check_values(self.values, std, covariance)
        self.covariance: Floats | None = (
            None if covariance is None else check_covariance(covariance, np.ones(count, bool))
        )
        self.operator = check_operator(operator, count)
        self.names = None if names is None else _checks.names("names", names)
        if self.names is not None and len(self.names) != count:
            raise ValueError(f"names has {len(self.names)} entries for {count} columns of values")
        self.locations = (
            None if locations is None else _checks.finite("locations", locations).copy()
        )
        # A run trusts what was checked here.
        self.times.flags.writeable = self.values.flags.writeable = False

    @classmethod
    def from_pandas(cls, frame: Any, **options: Any) -> Observations:
        """From a DataFrame or Series, wide or long. Takes the options of `read_observations`."""
        from enkfml.data.tables import from_frame

        return from_frame(frame, **options)

    @classmethod
    def from_xarray(cls, data: Any, **options: Any) -> Observations:
        """From a Dataset or DataArray. Takes the options of `read_observations`."""
        from enkfml.data.tables import from_xarray

        return from_xarray(data, **options)

    @property
    def time_unit(self) -> str | None:
        return self.clock.unit

    @property
    def dates(self) -> np.ndarray[Any, np.dtype[np.datetime64]] | None:
        return self.clock.dates(self.times)

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, index: int) -> Batch: ...
    @overload
    def __getitem__(self, index: slice) -> Observations: ...
    def __getitem__(self, index: int | slice) -> Batch | Observations:
        std = None if self.std is None else self.std[index]
        if not isinstance(index, slice):
            time, values = Instant.on(self.clock, self.times[index]), self.values[index]
            where = self.operator, self.locations
            return Batch(time, values, std, *where, self.covariance, self.names)
        if (index.step or 1) < 0:
            raise ValueError("a slice of observations must keep the times in order")
        part = copy.copy(self)
        part.times, part.values, part.std = self.times[index], self.values[index], std
        return part

    def select(self, columns: str | int | slice | Sequence[str] | ArrayLike) -> Observations:
        """Only these columns, in this order: names, positions, a slice or a mask.

        A field keeps its layout only if every column stays in place.
        """
        count = self.values.shape[1]
        keep = _checks.positions("columns", columns, self.names, count)
        part = copy.copy(self)
        if np.array_equal(keep, np.arange(count)):
            return part
        part.values, part.layout = np.ascontiguousarray(self.values[:, keep]), None
        part.values.flags.writeable = False
        if self.std is not None:
            # One error for all times stays one row in memory.
            rows = self.std[:1] if self.std.strides[0] == 0 else self.std
            part.std = np.broadcast_to(rows[:, keep], part.values.shape)
        if self.covariance is not None:
            part.covariance = self.covariance[np.ix_(keep, keep)]
        if self.names is not None:
            part.names = tuple(self.names[k] for k in keep)
        if self.locations is not None:
            part.locations = self.locations[keep]
        if callable(self.operator):
            part.operator = _Columns(self.operator, keep)
        elif self.operator is not None:
            part.operator = self.operator[keep]
        elif self.names is None and self.locations is None:
            part.operator = keep  # they were the state variables in order
        return part

    def __iter__(self) -> Iterator[Batch]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        span = f" {self.clock.span(self.times)}" if len(self) else ""
        what = (
            _checks.listing(self.names, 6) if self.names else f"{self.values.shape[1]} quantities"
        )
        missing = int(np.isnan(self.values).sum())
        return f"<Observations of {what} at {len(self):,} times{span}, {missing:,} values missing>"
