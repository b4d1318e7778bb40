"""Measured values of one or more series, as one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.inputs import Input


def sampled(inputs: Mapping[str, Input] | None, times: Floats) -> Floats:
    """Returns a column for each input that has one value at a time, in the order of the names."""
    columns: list[Any] = [np.zeros((len(times), 0))]
    for _, drive in sorted((inputs or {}).items()):
        if drive.values.ndim > 1:
            continue
        if drive.between == "impulse":  # each goes to the first row at or after it
            rows = np.searchsorted(times, drive.times)
            columns.append(np.bincount(rows, drive.values, len(times) + 1)[:-1, None])
        else:
            columns.append(drive(times)[:, None])
    return np.hstack(columns)


@dataclass(frozen=True, eq=False)
class Table:
    """Measured values, with the rows of several series one after another."""

    times: Floats
    #: `(rows, columns)`, NaN where missing.
    values: Floats
    #: For each row, the first row of its series.
    first: Indices
    #: `(rows, inputs)`: what is known to drive the values.
    inputs: Floats
    periods: Sequence[float] = ()

    @classmethod
    def single(
        cls,
        times: Floats,
        values: Floats,
        periods: Sequence[float] = (),
        inputs: Mapping[str, Input] | None = None,
    ) -> Table:
        """Returns the table of one series."""
        return cls(times, values, np.zeros(len(times), np.int32), sampled(inputs, times), periods)

    def head(self, rows: int, start: int = 0) -> Table:
        """Returns the first so many rows, less any before `start`."""
        own = slice(start, rows)
        first = np.maximum(self.first[own] - start, 0)
        return Table(self.times[own], self.values[own], first, self.inputs[own], self.periods)

    def targets(self, origins: Indices, leads: Indices) -> tuple[Indices, Floats]:
        """Returns the rows that are `leads` after each origin, and their values.

        Values past the end of the origin's series are NaN.
        """
        wanted = origins[:, None] + leads
        rows = np.minimum(wanted, len(self.times) - 1)
        inside = (rows == wanted) & (self.first[rows] == self.first[origins, None])
        return rows, np.where(inside[..., None], self.values[rows], np.nan)

    def carried(self, values: Floats) -> Floats:
        """Fills each gap with the latest value of its series."""
        rows = np.arange(len(values))[:, None]
        latest = np.maximum.accumulate(np.where(np.isnan(values), self.first[:, None], rows))
        return np.take_along_axis(values, latest, axis=0)
