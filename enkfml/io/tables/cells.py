"""A table as it is being read: its cells as numbers, and the columns that have no use yet."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from enkfml import _checks
from enkfml._types import Floats
from enkfml.io.tables import numbers
from enkfml.io.tables.names import as_list, report_left_out
from enkfml.io.tables.parsed import ReadOptions
from enkfml.io.tables.times import CLOCK, is_dated, mostly, text_columns


class TableCells:
    """A copy of a table, and the options with which it is read.

    Args:
        attrs: What the reader of a file noted: "units", and whether it had "semicolons".

    Attributes:
        free: The columns that have not been taken for any use.
        units: From a row of units under the names.
    """

    def __init__(self, frame: pd.DataFrame, options: ReadOptions, attrs: Mapping[Any, Any]) -> None:
        self.frame, self.options = frame.copy(deep=False), options
        # pandas copies attrs deeply at every step, which a unit for each column would make slow.
        self.frame.attrs = {}
        self.free, self.units = list(frame.columns), attrs.get("units", {})
        self._markers = as_list(options.missing)
        if options.decimal is None:
            texts = filter(holds_numbers, (self.frame[name] for name in text_columns(frame)))
            self.decimal = numbers.find_decimal(texts, bool(attrs.get("semicolons")))
        else:
            self.decimal = _checks.choice("decimal", options.decimal, [".", ","])

    def take(self, names: Collection[str | None]) -> None:
        self.free = [name for name in self.free if name not in names]

    def leave_out(self, names: Sequence[str], why: str) -> None:
        report_left_out(names, why)
        self.take(set(names))

    def without_numbers(self) -> list[str]:
        """Returns the free columns that are not meant to hold numbers."""
        texts = set(text_columns(self.frame))
        return [name for name in self.free if name in texts and not holds_numbers(self.frame[name])]

    def column(self, name: str) -> Floats:
        return self.parse(self.frame[name])

    def parse(self, column: pd.Series[Any]) -> Floats:
        return numbers.to_numbers(column, self.decimal, self._markers)

    def block(self, names: Sequence[str]) -> tuple[Floats, Any]:
        """Returns the columns' values, and the side on which each cell is censored.

        A side is -1 for `<0.5`, 1 for `>9` and otherwise 0.
        """
        texts, shape = set(text_columns(self.frame)), (len(self.frame), len(names))
        values, sides = np.zeros(shape), np.zeros(shape, np.int8)
        # Columns that are stored as numbers are converted together, as there may be thousands.
        stored = [k for k, name in enumerate(names) if name not in texts]
        values[:, stored] = self.frame[[names[k] for k in stored]].to_numpy(float, na_value=np.nan)
        values[np.isin(values, numbers.numeric_ones(self._markers))] = np.nan
        infinite: Any = np.isinf(values).any(axis=0)
        for k, name in enumerate(names):
            if name in texts:
                text, sides[:, k] = numbers.split_censored(self.frame[name], self._markers)
                values[:, k] = self.parse(text)
            elif infinite[k]:
                self.column(name)  # which names the cell in its error
        return values, sides

    def drop_fills(self, values: Floats, names: Sequence[str], sides: Any = None) -> None:
        """Blanks the fill values of each column, unless the user gave the markers of no value."""
        if self.options.missing is not None:
            return
        for k in np.flatnonzero(numbers.looks_like_fill(values).any(axis=0)).tolist():
            measured = slice(None) if sides is None else sides[:, k] == 0
            values[measured, k] = numbers.drop_fill_values(values[measured, k], names[k])


def holds_numbers(column: pd.Series[Any]) -> bool:
    return numbers.is_numeric(column) and not is_dated(column) and not mostly(column, CLOCK)
