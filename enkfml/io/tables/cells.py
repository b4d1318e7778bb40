"""Reads a table's cells as numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from enkfml._types import Floats
from enkfml.io.tables import numbers
from enkfml.io.tables.names import as_list
from enkfml.io.tables.times import CLOCK, is_dated, mostly, text_columns


@dataclass(frozen=True)
class Cells:
    frame: pd.DataFrame
    decimal: str
    #: The user's markers of no value; None to detect fill values.
    missing: Any
    #: From a row of units under the names.
    units: Mapping[str, str]

    def numeric(self, names: Sequence[str]) -> list[str]:
        """Returns those of the named columns that are meant to hold numbers."""
        texts = set(text_columns(self.frame))
        return [name for name in names if name not in texts or holds_numbers(self.frame[name])]

    def column(self, name: str) -> Floats:
        return numbers.to_numbers(self.frame[name], self.decimal, as_list(self.missing))

    def block(self, names: Sequence[str]) -> tuple[Floats, Floats | None]:
        """Returns the columns' values, and the side on which each cell is censored.

        A side is -1 for `<0.5`, 1 for `>9` and otherwise 0. They are None if no cell is censored.
        """
        texts, markers = set(text_columns(self.frame)), as_list(self.missing)
        values, sides = np.empty((len(self.frame), len(names))), None
        stored = [k for k, name in enumerate(names) if name not in texts]
        values[:, stored] = self.frame[[names[k] for k in stored]].to_numpy(float, na_value=np.nan)
        values[np.isin(values, numbers.numeric_ones(markers))] = np.nan
        infinite = set(np.array(stored, int)[np.isinf(values[:, stored]).any(axis=0)])
        for k, name in enumerate(names):
            if name in texts or k in infinite:
                column = self.frame[name]
                if name in texts:
                    column = numbers.as_text(column, markers)
                column, side = numbers.split_censored(column)
                values[:, k] = numbers.to_numbers(column, self.decimal, markers)
                if side is not None:
                    sides = np.zeros(values.shape) if sides is None else sides
                    sides[:, k] = side
        return values, sides

    def drop_fills(self, values: Floats, names: Sequence[str], sides: Floats | None = None) -> None:
        if self.missing is not None:
            return
        for k in np.flatnonzero(numbers.looks_like_fill(values).any(axis=0)).tolist():
            measured = slice(None) if sides is None else sides[:, k] == 0
            column = values[measured, k]
            numbers.drop_fill_values(column, names[k])
            values[measured, k] = column


def holds_numbers(column: pd.Series[Any]) -> bool:
    return numbers.is_numeric(column) and not is_dated(column) and not mostly(column, CLOCK)


def limits_of(values: Floats, sides: Floats | None) -> tuple[Floats, Floats] | None:
    if sides is None or not sides.any():
        return None
    return np.where(sides < 0, values, np.nan), np.where(sides > 0, values, np.nan)
