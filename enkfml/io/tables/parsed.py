"""The options that a reader takes, and the series that it returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.clock import Clock
from enkfml.data.fields import FieldLayout
from enkfml.data.inputs import Input
from enkfml.errors import warn
from enkfml.io.tables.names import as_list, match_all
from enkfml.io.tables.zones import without_summer_time

MOST_COLUMNS = 100_000
#: The most times, cells of a field, and values in all, that a series may have.
MOST_TIMES, MOST_CELLS, MOST_VALUES = 10_000_000, 10_000_000, 500_000_000


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `read_observations` that do not depend on the kind of file."""

    std: Any = None
    time: Any = None
    columns: Any = None
    value: str | None = None
    variable: str | None = None
    location: Any = None
    time_unit: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    missing: Any = None
    group: Any = None
    inputs: Any = None
    where: Mapping[str, Any] | None = None
    errors: Any = None
    limits: Any = None
    window: Any = None

    @classmethod
    def given(cls, keywords: Mapping[str, Any]) -> ReadOptions:
        if unknown := [name for name in keywords if name not in cls.__dataclass_fields__]:
            raise TypeError(f"there is no option {_checks.listing(unknown)}")
        if not isinstance(keywords.get("where"), Mapping | None):
            raise TypeError("where must map names to a value, or to a pair (low, high)")
        return cls(**keywords)

    @property
    def input_kinds(self) -> dict[str, str]:
        """How each input goes between its samples."""
        if isinstance(self.inputs, Mapping):
            return dict(self.inputs)
        return dict.fromkeys(as_list(self.inputs), "linear")


@dataclass(kw_only=True)
class Parsed:
    """One series. Whatever has a row for each time follows the order of `times`."""

    times: Any
    values: Floats
    names: Sequence[str]
    std: Any = None
    #: Where a cell said `<0.5`, -1; where it said `>200`, 1; elsewhere 0 or NaN. Or None.
    sides: Any = None
    #: The values of each input, NaN where it has none.
    inputs: dict[str, Floats] = field(default_factory=dict)
    locations: Any = None
    time_unit: str | None = None
    numbered: bool = False
    layout: FieldLayout | None = None
    units: dict[str, str] = field(default_factory=dict)
    label: str | None = None
    constants: dict[str, float] = field(default_factory=dict)

    def rows(self, chosen: Any) -> Parsed:
        by_row = np.ndim(self.std) == 2 and len(self.std) == len(self.times)
        return replace(
            self,
            times=self.times[chosen],
            values=self.values[chosen],
            std=np.asarray(self.std)[chosen] if by_row else self.std,
            sides=None if self.sides is None else self.sides[chosen],
            inputs={name: values[chosen] for name, values in self.inputs.items()},
        )

    def in_order(self) -> Parsed:
        """Sorts the rows, and drops exact repeats, which would be counted twice."""
        if (self.times[1:] > self.times[:-1]).all():
            return self
        times = self.times = without_summer_time(self.times)
        shared = np.flatnonzero(pd.Index(times).duplicated(keep=False))
        rows = np.column_stack([part[shared] for part in (self.values, *self.inputs.values())])
        # As bytes, so that a wide table costs no more than a long one.
        keys = [row.tobytes() for row in np.nan_to_num(rows + 0.0, nan=np.inf)]
        again = pd.DataFrame({"time": times[shared], "row": keys}).duplicated().to_numpy()
        distinct = np.delete(np.arange(len(times)), shared[again])
        kept = times[distinct]
        if (back := np.flatnonzero(kept[1:] < kept[:-1])).size and (kept[1:] > kept[:-1]).any():
            warn(
                f"the time goes back {len(back):,} times, first from {kept[back[0]]} to "
                f"{kept[back[0] + 1]}, and the rows were sorted; if a clock was changed or started "
                "again, give times with their zone, or read the parts as groups"
            )
        return self.rows(distinct[np.argsort(kept, kind="stable")])

    def arguments(self, options: ReadOptions, clock: Clock) -> dict[str, Any]:
        """Returns the keyword arguments of `Observations` for this series."""
        inputs = {}
        for name, between in options.input_kinds.items():
            try:
                inputs[name] = Input(clock.numbers("times", self.times), self.inputs[name], between)
            except ValueError as error:
                raise ValueError(f"the input {name!r} cannot be used: {error}") from None
        return {
            "times": self.times,
            "values": self.values,
            "std": self._for_each_column("std", self.std),
            "names": self.names,
            "locations": self.locations,
            "time_unit": clock.unit,
            "inputs": inputs,
            "errors": self._for_each_column("errors", options.errors, "normal"),
            "limits": self._limits(options.limits),
            "window": self._for_each_column("window", options.window),
            "layout": self.layout,
        }

    def _limits(self, given: Any) -> Any:
        """Returns the user's limits, combined with those that censored cells state."""
        if isinstance(given, Mapping):
            pairs = self._for_each_column("limits", given, (None, None))
            if any(np.shape(pair) != (2,) for pair in pairs):
                raise ValueError("limits must give (low, high) for each name")
            given = tuple(np.array(pairs, float).T)
        if not np.any(self.sides):
            return given
        limits = []
        for own, side in zip(given or (None, None), (-1, 1), strict=True):
            marked = np.where(self.sides == side, self.values, np.nan)
            # A column with one limit keeps it for all its values, and so for later ones.
            limit = np.fmax.reduce(marked)
            beyond = (side * (self.values - limit) >= 0) & (self.sides != side)
            if not beyond.any() and not (marked < limit).any():
                marked = limit
            limits.append(np.where(np.isnan(marked), _checks.floats("limits", [own])[0], marked))
        return tuple(limits)

    def _for_each_column(self, argument: str, given: Any, default: Any = None) -> Any:
        """Turns a mapping by column or field name into a list with an entry for each column."""
        if not isinstance(given, Mapping):
            return given
        names: Sequence[str]
        if self.layout and not set(given) & set(self.names):
            names, sizes = self.layout.names, [one.size for one in self.layout.fields]
        else:
            names, sizes = self.names, [1] * len(self.names)
        named = dict(zip(match_all(argument, list(given), names), given.values(), strict=True))
        if argument == "std" and (unknown := [name for name in names if name not in named]):
            raise ValueError(f"std has no entry for {_checks.listing(unknown)}")
        return [named.get(n, default) for n, k in zip(names, sizes, strict=True) for _ in range(k)]


def check_size(times: int, columns: int, advice: str) -> None:
    for count, most, what in (
        (times, MOST_TIMES, "times"),
        (columns, MOST_CELLS, "cells or series"),
        (times * columns, MOST_VALUES, f"values, at {times:,} times"),
    ):
        if count > most:
            raise ValueError(f"it has {count:,} {what}, and the limit is {most:,}; {advice}")
