"""The LETKF of a state too large to be analysed at once, one band of the domain after another.

Global parameters couple the bands only through a sum over the observations, which `mpi.py` adds up
among ranks. Here that sum is found first, from the observations' own places.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml._native.core import Engine, Ensemble, Observed
from enkfml._types import Floats
from enkfml.analysis.local import LocalAnalysis
from enkfml.data.grid import Grid


class BandedLETKF:
    """Analyses each band just as `analysis.letkf` would as a part of the whole state.

    Args:
        predicted: `(members, observations)`, of the values, which have errors of std.
        where: The latitude, longitude and perhaps level of each value.
        parameters: `(parameters, members)`.
        comm: A communicator whose ranks all have these same arguments, or None.

    Attributes:
        parameters: Their analysis.
    """

    def __init__(
        self,
        predicted: Floats,
        values: Floats,
        std: Floats,
        where: Floats,
        parameters: Floats,
        half_width: ArrayLike,
        workers: int,
        comm: Any = None,
    ) -> None:
        mean, members = predicted.mean(axis=0), len(predicted)
        self._anomalies = ((predicted - mean) / std).T / np.sqrt(members - 1)
        self._innovations, self._where = (values - mean) / std, where
        self._engine, self._half_width = Engine(workers), half_width
        self.parameters = self._prior = parameters.copy()
        self._total = np.zeros(1)
        if not len(parameters):
            return

        def add_up(reduction: Floats) -> None:
            self._total = reduction[...] = comm.allreduce(reduction) if comm else reduction.copy()

        every = np.arange(len(values))
        own = np.array_split(every, comm.size)[comm.rank] if comm else every
        order, nowhere = np.append(own, np.setdiff1d(every, own)), np.zeros((1, where.shape[1]))
        blank = np.zeros((1, members))
        analysed = self._update(self._analysis(nowhere), blank, order, len(own), add_up)
        self.parameters = analysed[1:]

    def _analysis(self, points: Floats) -> LocalAnalysis:
        latitude, longitude, *level = points.T
        grid = Grid.sphere(latitude, longitude, level=level[0] if level else None)
        sites = np.full(len(self._prior), -1, np.int32)
        return LocalAnalysis("residual", grid, sites, self._half_width, None)

    def _update(
        self,
        analysis: LocalAnalysis,
        rows: Floats,
        order: Any,
        own: int,
        add_up: Callable[[Floats], None],
    ) -> Floats:
        """Returns the analysis of the rows and the parameters.

        Args:
            order: The observations to use, of which the first `own` count towards the sum.
        """
        lanes = Ensemble(own + len(rows) + len(self._prior), rows.shape[1])
        lanes.values[own : own + len(rows)], lanes.values[own + len(rows) :] = rows, self._prior
        observed = Observed(rows.shape[1])
        observed.resize(len(order))
        observed.anomalies[:] = self._anomalies[order]
        observed.innovations[:] = self._innovations[order]
        analysis.update_extended(self._engine, lanes, observed, self._where[order], None, add_up)
        return lanes.values[own:]

    def analysed(self, rows: Floats, points: Floats) -> Floats:
        """Returns the analysis of `(rows, members)` values at these places."""
        analysis, north = self._analysis(points), self._where[:, 0]
        where, nearest = analysis.localisation, north.clip(points[:, 0].min(), points[:, 0].max())
        reach = np.degrees(2 * where.half_width[0] / (where.grid.radius or 1))
        near = np.flatnonzero(np.abs(north - nearest) <= reach)
        found = self._update(analysis, rows, near, 0, lambda out: np.copyto(out, self._total))
        return found[: len(rows)]
