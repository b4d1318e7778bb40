"""A series of observations."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats, Indices
from enkfml.data.checked_batch import OperatorLike, check_covariance, check_operator, check_values
from enkfml.data.clock import Clock, Dates, Instant
from enkfml.data.error_kinds import Kinds, check_kinds
from enkfml.data.fields import FieldLayout
from enkfml.data.inputs import Input, check_inputs

if TYPE_CHECKING:
    from enkfml.io.tables import Parsed, ReadOptions


class Batch(NamedTuple):
    """The observations at one time. The fields are the arguments of `assimilate`, in order.

    Examples:
        >>> kf = ek.ETKF(ek.Lorenz63(), seed=0)
        >>> kf.assimilate(*ek.Batch(0.5, [1.0, 2.0, 20.0], std=1.0))
        >>> kf.time
        0.5
    """

    time: float
    values: ArrayLike
    std: ArrayLike | None = None
    operator: OperatorLike | None = None
    locations: ArrayLike | None = None
    covariance: ArrayLike | None = None
    names: Sequence[str] | None = None


class FullBatch(NamedTuple):
    """A `Batch` from a series that has inputs, or errors that are not plainly normal."""

    time: float
    values: ArrayLike
    std: ArrayLike | None = None
    operator: OperatorLike | None = None
    locations: ArrayLike | None = None
    covariance: ArrayLike | None = None
    names: Sequence[str] | None = None
    errors: Any = None
    limits: Any = None
    window: Any = None
    inputs: Mapping[str, Input] | None = None


@dataclass(frozen=True)
class _Columns:
    """Some of the columns that a function gives."""

    function: Callable[[Floats], ArrayLike]
    keep: Indices

    def __call__(self, state: Floats) -> Floats:
        return _checks.floats("the result of operator", self.function(state))[:, self.keep]


def _stated_errors(values: Floats, std: Any, covariance: Any) -> Floats | None:
    """Returns std shaped like the values, with NaN in each column that has none."""
    if isinstance(std, list | tuple):
        std = [np.nan if one is None else one for one in std]
    given = None if std is None else _checks.floats("std", std)
    if given is None or not given.ndim or not np.isnan(given).any():
        return check_values(values, std, covariance)
    unstated = np.isnan(np.atleast_2d(given)).all(axis=0)
    check_values(values, np.where(unstated & ~unstated.all(), 1, given), covariance)
    return _checks.spread_to("std", given.copy(), values.shape)


class Observations:
    """Observations of the same quantities at a series of times.

    Indexing gives a `Batch`, and slicing gives a shorter series. For a network that changes,
    mark the gaps with NaN, or give `run` any iterable of batches.

    Args:
        times: Numbers or dates, in order.
        values: `(times, quantities)`, or `(times,)` for one quantity. NaN means missing.
        std: The error's standard deviation: one number, one per quantity, or one per value.
            If it and `covariance` are left out, the filter estimates it. NaN for a whole quantity,
            or None in a list, leaves only that one's error for `fit` to estimate.
        operator: What is observed: indices of state variables, a dense or sparse matrix, or a
            function of the `(members, n_state)` ensemble. By default, the state variables at
            `locations`, or those that `names` lists, or else all of them in order.
        names: Of the quantities.
        locations: Where each quantity is observed, for local filters.
        covariance: Of the errors at one time, in place of `std`.
        time_unit: The unit of model time. For dates it is "second", "minute", "hour", "day" or
            "year", by default the largest that fits their spacing. For numbers it is a label.
        inputs: Known quantities that drive the model, as `Input` by name. Slices keep them whole.
        errors: "normal", "lognormal", "counts", "student", "radians" or "degrees". Like `limits`
            and `window`, it is one for all quantities or one for each.
        limits: `(low, high)`, either of them None. A value at a limit means "at or beyond".
        window: "mean" or "sum", over the time since the last observation.
        layout: For a field, how the columns lie on its grid. `from_xarray` gives it.
        constants: The value that some parameters of the model have in this series, for `fit`.

    Attributes:
        times: Model time as numbers. Dates count from 1970.
        dates: The times as `datetime64`, or as cftime objects in a model's calendar, or None if
            they were numbers.
        inputs: In model time.
        label: For one of a group of series, its value of the column that tells them apart.
        units: The unit of each quantity or input for which a file stated one, by name.
        constants: For one of a group of series, the columns that do not change within it.

    Examples:
        >>> record = ek.Observations([0, 1, 3], [[1, 5], [2, np.nan], [4, 7]], names=["a", "b"])
        >>> len(record), record[1:].times
        (3, array([1., 3.]))
    """

    #: Whether the times are only the row numbers of a table that had none.
    numbered = False
    label: str | None = None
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
        inputs: Mapping[str, Input] | None = None,
        errors: str | Sequence[str] | None = None,
        limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        window: str | Sequence[str | None] | None = None,
        layout: FieldLayout | None = None,
        constants: Mapping[str, float] | None = None,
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
        self.std: Floats | None = _stated_errors(self.values, std, covariance)
        self.covariance: Floats | None = (
            None if covariance is None else check_covariance(covariance, np.ones(count, bool))
        )
        self.operator = check_operator(operator, count)
        self.names = None if names is None else _checks.names("names", names)
        if self.names is not None and len(self.names) != count:
            raise ValueError(f"names has {len(self.names)} entries for {count} columns of values")
        self.locations = (
            None if locations is None else _checks.places("locations", locations).copy()
        )
        self.inputs: dict[str, Input] = check_inputs(inputs, self.clock)
        self.kinds: Kinds | None = check_kinds(self.values, errors, limits, window)
        if self.kinds is not None and covariance is not None:
            raise ValueError("covariance is for normal errors at an instant, with no limits")
        if layout is not None and layout.size != count:
            raise ValueError(f"layout has {layout.size:,} cells for {count:,} columns of values")
        self.layout = layout
        if not isinstance(constants, Mapping | None):
            raise TypeError(f"constants must map names to numbers, not {constants!r}")
        if constants:
            named = _checks.names("constants", constants)
            self.constants = {n: _checks.number(f"constants[{n!r}]", constants[n]) for n in named}
        # A run trusts what was checked here.
        self.times.flags.writeable = self.values.flags.writeable = False

    @classmethod
    def from_pandas(cls, frame: Any, **options: Any) -> Any:
        """Reads a DataFrame or Series, wide or long. Takes the options of `read_observations`."""
        from enkfml.io import tables

        asked = tables.ReadOptions.given(options)
        return cls._from_parsed(tables.from_frame(frame, asked), asked)

    @classmethod
    def from_xarray(cls, data: Any, **options: Any) -> Any:
        """Reads a Dataset or DataArray. Takes the options of `read_observations`.

        A field keeps a column for every cell, masked ones too, in the array's order.
        """
        from enkfml.io import tables

        asked = tables.ReadOptions.given(options)
        return cls._from_parsed(tables.from_xarray(data, asked), asked)

    @classmethod
    def _from_parsed(cls, parts: list[Parsed], options: ReadOptions) -> Any:
        """Returns the series, or with `group` a list of series that share one unit of time."""
        dated = not options.time_unit and len(parts) > 1 and parts[0].times.dtype.kind in "MO"
        longest = max(parts, key=lambda part: len(part.times))
        unit = Clock.suited_to(longest.times).unit if dated else longest.time_unit
        found = []
        for part in parts:
            series = cls(**part.arguments(options, Clock.suited_to(part.times, unit)))
            series.numbered, series.units = part.numbered, part.units
            series.label, series.constants = part.label, part.constants
            found.append(series)
        return found if options.group else found[0]

    @property
    def time_unit(self) -> str | None:
        return self.clock.unit

    @property
    def dates(self) -> Dates | None:
        return self.clock.dates(self.times)

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, index: int) -> Batch | FullBatch: ...
    @overload
    def __getitem__(self, index: slice) -> Observations: ...
    def __getitem__(self, index: int | slice) -> Batch | FullBatch | Observations:
        std = None if self.std is None else self.std[index]
        kinds = self.kinds and self.kinds.rows(index)
        if not isinstance(index, slice):
            time, values = Instant.on(self.clock, self.times[index]), self.values[index]
            where = self.operator, self.locations
            batch = Batch(time, values, std, *where, self.covariance, self.names)
            if kinds is None and not self.inputs:
                return batch
            return FullBatch(
                *batch, **(kinds.arguments() if kinds else {}), inputs=self.inputs or None
            )
        if (index.step or 1) < 0:
            raise ValueError("a slice of observations must keep the times in order")
        part = copy.copy(self)
        part.times, part.values, part.std = self.times[index], self.values[index], std
        part.kinds = kinds
        return part

    def select(self, columns: str | int | slice | Sequence[str] | ArrayLike) -> Observations:
        """Returns only these columns, in this order: names, positions, a slice or a mask.

        A field keeps its layout only if every column stays in place.
        """
        count = self.values.shape[1]
        keep = _checks.positions("columns", columns, self.names, count)
        part = copy.copy(self)
        if np.array_equal(keep, np.arange(count)):
            return part
        part.values, part.layout = np.ascontiguousarray(self.values[:, keep]), None
        part.values.flags.writeable = False
        part.kinds = self.kinds and self.kinds.columns(keep)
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

    def __iter__(self) -> Iterator[Batch | FullBatch]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        span = f" {self.clock.span(self.times)}" if len(self) else ""
        what = (
            _checks.listing(self.names, 6) if self.names else f"{self.values.shape[1]} quantities"
        )
        if self.layout is not None:
            what = f"{_checks.listing(self.layout.names, 6)} in {self.layout.size:,} cells"
        if self.inputs:
            what += f" driven by {_checks.listing(list(self.inputs), 6)}"
        if self.label is not None:
            what += f" for {self.label!r}"
        missing = int(np.isnan(self.values).sum())
        return f"<Observations of {what} at {len(self):,} times{span}, {missing:,} values missing>"
