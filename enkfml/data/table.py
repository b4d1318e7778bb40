"""Measured values of one or more series, as one table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from enkfml._types import Floats, Indices


@dataclass(frozen=True, eq=False)
class Table:
    """Measured values, with the rows of several series one after another."""

    times: Floats
    #: `(rows, columns)`, NaN where missing.
    values: Floats
    #: For each row, the first row of its series.
    first: Indices
    periods: Sequence[float] = ()

    @classmethod
    def single(cls, times: Floats, values: Floats, periods: Sequence[float] = ()) -> Table:
        return cls(times, values, np.zeros(len(times), np.int32), periods)

    def targets(self, origins: Indices, leads: Indices) -> tuple[Indices, Floats]:
        """The rows that far after each origin, and their values: NaN past the series' end."""
        wanted = origins[:, None] + leads
        rows = np.minimum(wanted, len(self.times) - 1)
        inside = (rows == wanted) & (self.first[rows] == self.first[origins, None])
        return rows, np.where(inside[..., None], self.values[rows], np.nan)

    def carried(self, values: Floats) -> Floats:
        """Each gap filled with the latest value of its series."""
        rows = np.arange(len(values))[:, None]
        latest = np.maximum.accumulate(np.where(np.isnan(values), self.first[:, None], rows))
        return np.take_along_axis(values, latest, axis=0)
