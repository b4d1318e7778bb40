"""Forecasts at several leads, from the estimates that a filter had at the time."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from enkfml._native.core import Course, Engine
from enkfml._types import Floats, Indices
from enkfml.data.seasons import periods_of
from enkfml.data.table import Table
from enkfml.models.readout import Outputs
from enkfml.statespace.problem import run_freely
from enkfml.validation.free_run import consensus, paired_normals, stays_near
from enkfml.validation.rolling import Stretch
from enkfml.validation.skill import HALF_WIDTH, Forecasts, Skill

MEMBERS, MOST_ORIGINS, MOST_COLUMNS, LONGEST_LEAD = 16, 100, 32, 32
#: Variables times rows, for all of the forecasts and for the free run.
MOST_WORK = 300_000


class Replay:
    """Makes forecasts and a free run from a `Result`, which is untyped since it imports this."""

    def __init__(self, result: Any) -> None:
        self._result, origin = result, result.origin
        self._n, self._engine = origin.model.n_state, Engine()
        self._propagator = origin.model.propagator(origin.inputs)
        present = np.flatnonzero(~np.isnan(result.observed).all(axis=0))
        self._columns = (
            present[:: 1 + (len(present) - 1) // MOST_COLUMNS] if len(present) else present
        )

    def _run(self, rows: slice, path: Floats, parameters: Floats) -> Floats:
        """Returns a run over these rows, as `(rows, n_state, members)`, or NaN if it blows up.

        `path` has the first states, and then the noise to add at each row. It is overwritten.
        """
        course = Course(self._propagator, self._engine, np.array(self._result.times[rows]), self._n)
        course.most_steps = 1000 * len(path)
        resolution = np.tile(self._result.state_std[rows.start], (len(path), 1))
        return run_freely(course, np.tile(parameters, (path.shape[2], 1)), path, resolution)

    def _observed(self, states: Floats) -> Floats:
        """Returns the scored columns for `(count, n_state)` states."""
        origin = self._result.origin
        if origin.seen is not None:
            return np.asarray(states[:, origin.seen[self._columns]])
        seen = (
            origin.operator(states) if callable(origin.operator) else (origin.operator @ states.T).T
        )
        return np.reshape(seen, (len(states), -1))[:, self._columns]

    def _members(self, row: int, leads: Indices, rng: np.random.Generator) -> Floats:
        """Returns a `(leads, members, columns)` forecast from a row.

        The run kept no correlations, so the first states have none.
        """
        result = self._result
        rows = slice(row, min(row + leads[-1] + 1, len(result.times)))
        path = paired_normals(rng, (rows.stop - row, self._n), MEMBERS)
        noise = np.asarray(result.settings["model_noise"])
        path[1:] *= (np.sqrt(np.diff(result.times[rows]))[:, None] * noise)[..., None]
        path[0] = result.state_mean[row, :, None] + result.state_std[row, :, None] * path[0]
        states = self._run(rows, path, result.parameter_mean[row])[np.minimum(leads, len(path) - 1)]
        with np.errstate(all="ignore"):
            seen = self._observed(states.transpose(0, 2, 1).reshape(-1, self._n))
        return seen.reshape(len(leads), MEMBERS, -1)

    def skill(self, known: int) -> Skill | None:
        """Returns the skill on the rows from `known` on, or None if nothing can be scored.

        If every time was recorded, the first lead is the filter's own forecast. Only that has
        intervals.
        """
        result, origin, columns = self._result, self._result.origin, self._columns
        rows = len(result.times)
        if known < 1 or rows - known < 2 or not len(columns):
            return None
        known_operator = origin.operator is not None and not isinstance(origin.operator, Outputs)
        direct = (origin.seen is not None or known_operator) and origin.scores is None
        longest = min((rows - known) / 4, LONGEST_LEAD) if direct else 1
        most = (
            int(np.clip(MOST_WORK / (self._n * max(longest, 1)), 8, MOST_ORIGINS))
            if direct
            else rows
        )
        periods = periods_of(origin.clock, [result.times[:known]])
        table = Table.single(result.times, result.observed[:, columns], periods, origin.inputs)
        if not (direct or (np.diff(origin.cycles) == 1).all()):
            return None
        return Stretch.of(table, known, longest, most).skill(
            partial(self._forecasts, table, direct)
        )

    def _forecasts(self, table: Table, direct: bool, origins: Indices, leads: Indices) -> Forecasts:
        """Returns the forecasts. The model is run only if `direct`: its operator can be applied."""
        result, origin, columns = self._result, self._result.origin, self._columns
        rng = np.random.default_rng(0)
        mean, low, high = np.full((3, len(origins), len(leads), len(columns)), np.nan)
        if direct:
            members = np.stack([self._members(row, leads, rng) for row in origins.tolist()])
            mean = consensus(members, table.values)[0]
            # Members with no correlations can leave the attractor. So a forecast that blows up
            # counts only as the worst one within the data's range.
            least, most = np.fmin.reduce(table.values), np.fmax.reduce(table.values)
            worst = np.where(2 * table.targets(origins, leads)[1] > least + most, least, most)
            mean = np.where(np.isnan(mean), worst, mean)
        if (np.diff(origin.cycles) == 1).all():
            at = np.ix_(origins + 1, columns)
            mean[:, 0], spread = (
                result.predicted_mean[at],
                np.hypot(result.predicted_std, result.observed_std)[at],
            )
            # Placed by the innovation, the interval is right for errors that are not normal too.
            centre = result.observed[at] - result.innovations[at] * spread
            low[:, 0], high[:, 0] = centre - HALF_WIDTH * spread, centre + HALF_WIDTH * spread
        return Forecasts(leads, mean, low, high)

    def bounded(self, known: int) -> bool:
        """Returns whether a free run from row `known`, with the last parameters, stays bounded."""
        result = self._result
        rows = slice(known, min(len(result.times), known + max(LONGEST_LEAD, MOST_WORK // self._n)))
        path = np.zeros((rows.stop - known, self._n, 1))
        path[0, :, 0] = result.state_mean[known]
        run = self._run(rows, path, result.parameter_mean[-1])[..., 0]
        return stays_near(run, result.state_mean, result.state_std[known:].max(axis=0))
