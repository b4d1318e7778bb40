"""Checks the usual batch quickly: the full checks cost more than a small filter's cycle."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from enkfml._native.core import PlainBatches
from enkfml._types import Indices
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.observations import FullBatch
from enkfml.models.model import Model

NUMBERS = (float, int, np.float64)
MOST_PLACES = 100_000


class FastPath:
    def __init__(self, model: Model) -> None:
        self._grid, self._plain = model.grid, PlainBatches(model.n_state)
        self._everything = np.arange(model.n_state, dtype=np.int32)
        #: The variable at each place that has been observed.
        self._places: dict[Any, int] = {}

    def check(self, batch: FullBatch) -> CheckedBatch | None:
        """Returns the checked batch, or None if the batch needs the full checks.

        It accepts only arrays of values of single variables, with normal errors, at a time that is
        a number.
        """
        time, values, std, indices, locations, covariance, names, errors, limits, window, _ = batch
        others = covariance is None and names is None and errors is None and limits is None
        if not (others and window is None and type(time) in NUMBERS and math.isfinite(time)):
            return None
        if locations is not None:
            indices = self._variables_at(locations) if indices is None else None
        elif indices is None:
            indices = self._everything
        if (checked := self._plain.check(values, std, indices)) is None:
            return None
        count = len(checked[0])
        columns = np.arange(count, dtype=np.int32)
        return CheckedBatch(float(time), checked[0], checked[1], columns, count, checked[2])

    def _variables_at(self, locations: Any) -> Indices | None:
        grid = self._grid
        if type(locations) is not np.ndarray or grid is None or grid.mask is not None:
            return None
        fits = (
            locations.shape[1:] == grid.points.shape[1:]
            or locations.ndim == 1 == grid.points.shape[1]
        )
        if not fits or locations.dtype.kind not in "fi":
            return None
        points = locations.tolist() if locations.ndim == 1 else list(map(tuple, locations.tolist()))
        try:
            return np.array([self._places[point] for point in points], np.int32)
        except KeyError:
            found = grid.variables_at(grid.locate("locations", locations))
        if found is not None and len(self._places) < MOST_PLACES:
            self._places.update(zip(points, found.tolist(), strict=True))
        return found
