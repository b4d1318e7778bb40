"""The rows that a nonlinear regression on lags is fitted to, and runs of it from those rows."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np

from enkfml._types import Floats, Indices, Mask
from enkfml.data.table import Table
from enkfml.fitting.families.ridge import RidgeFit
from enkfml.models.recursion import Lagged
from enkfml.validation import autoregression as arx

#: Of a longer table, only so many last rows are fitted.
MOST_ROWS = 20_000


class Sample:
    """A table's anomalies from its usual values, laid out for regressions.

    Args:
        held: The rows that are kept back for a test. They may be read as lags, but are not fitted.

    Attributes:
        targets: `(rows, columns)` anomalies, and NaN where they are missing or not to be fitted.
        width: The number of values in one lag: the columns, and then the inputs.
        fits: The regressions on it so far, by their settings.
    """

    def __init__(self, table: Table, held: Mask | None = None) -> None:
        self.table, self.usual = table, arx.usual_values(table)
        self.targets = table.values - self.usual.usual(table.times)
        self.targets[:-MOST_ROWS] = np.nan
        if held is not None:
            self.targets[held] = np.nan
        self.width = table.values.shape[1] + table.inputs.shape[1]
        self.fits: dict[Hashable, RidgeFit] = {}
        self._memories: dict[int, Floats] = {}
        rows = self._every = np.arange(len(table.times), dtype=np.int32)
        gaps = np.where(np.isnan(table.values).any(axis=1), rows, -np.inf)
        self._age, self._since_gap = rows - table.first, rows - np.maximum.accumulate(gaps)

    def blank(self, lags: int) -> Lagged:
        """Returns a predictor of the usual values with so many lags, and no weights yet."""
        return Lagged(**vars(self.usual), lags=lags, weights=np.zeros(0))

    def rows(self, lags: int) -> Indices:
        """Returns the rows to fit with so many lags.

        A gap among the lags holds the last value, which would mislead the fit. So rows that read
        one are left out, unless that loses most of them.
        """
        usable = ~np.isnan(self.targets).any(axis=1) & (self._age >= lags)
        clean = usable & (self._since_gap > lags)
        return np.flatnonzero(clean if 2 * clean.sum() > usable.sum() else usable).astype(np.int32)

    def reads(self, rows: Indices, lags: int) -> Floats:
        """Returns what a `Lagged` reads in order to predict these rows."""
        if lags not in self._memories:
            self._memories[lags] = arx.memories(self.blank(lags), self.table, self._every)
        return np.hstack([self.table.inputs[rows], self._memories[lags][rows]])

    def run(
        self, predictor: Lagged, rows: Indices, shocks: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        """Yields the reads and the predicted anomalies of these rows, and of each later one.

        Args:
            shocks: For each step, the noise that is added before the next.
        """
        inputs, reads = self.table.inputs, self.reads(rows, predictor.lags)
        for step, shock in enumerate(shocks, 1):
            anomalies = predictor.anomalies(reads).clip(-1e50, 1e50)
            yield reads, anomalies
            following = inputs[np.minimum(rows + step, len(inputs) - 1)]
            reads = np.hstack([following, anomalies + shock, reads[:, : -self.width]])
