"""Collects a run's cycles into a Result."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.filters.run_state import Outcome
from enkfml.models.model import Model
from enkfml.result import Result

#: Outcomes are packed into arrays this many at a time: one by one would slow a small filter,
#: and never would hold on to every reading.
BLOCK = 256


def _pack(outcomes: list[Outcome | None], width: int) -> tuple[Floats, Floats, Indices]:
    """Values, errors and forecasts as `(4, times, width)`; log-likelihoods; iterations."""
    table = np.full((4, len(outcomes), width), np.nan)
    likelihood, iterations = np.zeros(len(outcomes)), np.zeros(len(outcomes), np.int32)
    rows = [k for k, outcome in enumerate(outcomes) if outcome is not None]
    if not rows:
        return table, likelihood, iterations
    readings, forecasts, misfits, determinants, iterations[rows] = zip(
        *filter(None, outcomes), strict=True
    )
    packed = np.vstack(
        [
            np.concatenate([reading.values for reading in readings]),
            np.concatenate([reading.std for reading in readings]),
            np.concatenate(forecasts, axis=1),
        ]
    )
    counts = [len(reading.values) for reading in readings]
    if packed.shape[1] == table[0].size:
        table = packed.reshape(table.shape)
    else:
        table[:, np.repeat(rows, counts), np.concatenate([r.columns for r in readings])] = packed

    starts = np.cumsum(counts) - counts
    determinant = np.array(determinants)
    if np.isnan(determinant).any():
        # A local filter has no determinant; the product of the variances stands in for it.
        determinant = np.add.reduceat(np.log1p((packed[3] / packed[1]) ** 2), starts)
    determinant += np.add.reduceat(np.log(2 * np.pi * packed[1] ** 2), starts)
    for k, reading in enumerate(readings):
        if reading.covariance is not None:
            correlation = reading.covariance / np.outer(reading.std, reading.std)
            determinant[k] += np.linalg.slogdet(correlation)[1]
    likelihood[rows] = -(np.array(misfits) + determinant) / 2
    return table, likelihood, iterations


class Recorder:
    def __init__(self, rows: int, expected: int) -> None:
        self.cycles: list[int] = []
        self._times: list[float] = []
        self._moments = np.empty((min(expected, 1 + 2**27 // rows), 2, rows))
        self._outcomes: list[Outcome | None] = []
        self._blocks: list[tuple[Floats, Floats, Indices]] = []
        self._block = max(1, min(BLOCK, 2**18 // rows))
        self.width = 0
        #: Smoothed moments by cycle.
        self.smoothed: dict[int, Floats] = {}

    def add(self, cycle: int, time: float, moments: Floats, outcome: Outcome | None) -> None:
        row = len(self._times)
        if row == len(self._moments):
            self._moments = np.concatenate([self._moments, np.empty((row + 1, *moments.shape))])
        self._moments[row] = moments
        self.cycles.append(cycle)
        self._outcomes.append(outcome)
        self._times.append(time)
        if len(self._outcomes) >= self._block:
            self._flush()

    def _flush(self) -> None:
        self._blocks.append(_pack(self._outcomes, self.width))
        self._outcomes = []

    def result(self, model: Model, **rest: Any) -> Result:
        n_state, end = model.n_state, model.n_state + model.n_parameters
        self._flush()
        count = len(self._times)
        tables, likelihoods, iterations = zip(*self._blocks, strict=True)
        seen, row = np.full((4, sum(map(len, likelihoods)), self.width), np.nan), 0
        for table in tables:
            seen[:, row : row + table.shape[1], : table.shape[2]] = table
            row += table.shape[1]

        def estimates(moments: Floats) -> dict[str, Any]:
            return {
                "state_mean": moments[:, 0, :n_state],
                "state_std": moments[:, 1, :n_state],
                "parameter_mean": moments[:, 0, n_state:end],
                "parameter_std": moments[:, 1, n_state:end],
            }

        filtered = self._moments[:count]
        result = Result(
            times=np.array(self._times),
            **estimates(filtered),
            observed=seen[0, :count],
            observed_std=seen[1, :count],
            predicted_mean=seen[2, :count],
            predicted_std=seen[3, :count],
            log_likelihood=np.concatenate(likelihoods)[:count],
            iterations=np.concatenate(iterations)[:count],
            _cycles=np.array(self.cycles[:count], np.int32),
            _model=model,
            **rest,
        )
        if "lag" not in result.settings:
            return result
        smoothed = filtered.copy()
        for row, cycle in enumerate(self.cycles[:count]):
            smoothed[row] = self.smoothed.get(cycle, smoothed[row])
        return dataclasses.replace(
            result, smoothed=dataclasses.replace(result, **estimates(smoothed))
        )
