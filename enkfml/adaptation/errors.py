"""Estimates the size of normal observation errors when the user gives none."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from enkfml._native.core import Bounds, Ensemble, ErrorTable, Step
from enkfml._types import Floats, Indices, Mask
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.scales import Scales

#: A forecast that keeps less of the last analysis's variance than this has no memory to speak of,
#: and an error that makes up more of the data's variance than this leaves no signal.
LEAST_MEMORY, MOST_SHARE = 0.05, 0.7


class ErrorEstimate(ErrorTable):
    def __init__(
        self,
        fields: Indices,
        bounds: Bounds | None,
        predicted: Callable[[Step, CheckedBatch, Ensemble], Floats],
    ) -> None:
        super().__init__(fields)
        self._fields, self._bounds, self._predicted = fields, bounds, predicted

    def groups(self, batch: CheckedBatch) -> Indices:
        """Returns the column of the table for each value."""
        if batch.indices is not None:
            return self._fields[batch.indices]
        return np.full(len(batch.columns), self.table.shape[1] - 1, np.int32)

    def guess(self, step: Step, groups: Indices) -> None:
        std, fields, n = self.table[0], self._fields, len(self._fields)
        present = self._bounds.reveal(step.engine, step.source) if self._bounds else step.source
        if not std.any():
            guess = present.std[:n] if step.scales is None else step.scales.noise
            # A guess that is too large can trap the parameters, so it errs on the small side.
            std[:-1] = np.bincount(fields, guess) / np.bincount(fields) / 2
        if (unknown := groups[std[groups] == 0]).size:
            predicted = self._predicted(step, step.batch, step.source)
            miss = np.abs(step.batch.values - predicted).mean()
            spread = predicted.std(axis=0).mean()
            # Bounded by the spread, so that one wild value cannot set it.
            std[unknown] = min(miss, 4 * spread or np.inf) / 2 or 1.0

    def adopt(self, groups: Indices, std: Floats) -> None:
        """Takes on estimates that were made elsewhere."""
        self.table[0, groups] = std
        self.table[2, groups] += 1

    def report(self) -> Floats | None:
        """Returns the estimated std of each variable, or None if nothing is estimated.

        If there were indirect observations, it returns their one std instead.
        """
        std, _, cycles = self.table
        estimated = np.where(cycles > 0, std, np.nan)
        return estimated[-1 if cycles[-1] else self._fields] if std.any() else None

    def confounded(self, scales: Scales, memory: Floats) -> Mask:
        """Returns which variables have an error that cannot be told from model noise.

        Only the forecast's memory of the last analysis separates the two.
        """
        std, _, cycles = self.table[:, self._fields]
        all_error = std**2 > MOST_SHARE * (scales.spread**2 + scales.noise**2)
        return np.asarray((cycles > 0) & (all_error | (memory[self._fields] < LEAST_MEMORY)))
