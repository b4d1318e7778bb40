"""Collects a run's cycles into a Result."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.filters.run_state import Outcome
from enkfml.models.model import Model
from enkfml.models.statement import Statement
from enkfml.results.origin import Origin
from enkfml.results.result import Result

#: Outcomes are packed into arrays this many at a time: one by one would slow a small filter,
#: and never would hold on to every reading.
BLOCK = 100


def _pack(outcomes: list[Outcome | None], table: Floats) -> tuple[Floats, Indices]:
    """Fills the `(4, times, width)` table with the values, errors and forecasts. Returns the
    log-likelihoods and the iterations."""
    likelihood, iterations = np.zeros(len(outcomes)), np.zeros(len(outcomes), np.int32)
    rows = [k for k, outcome in enumerate(outcomes) if outcome is not None]
    made = [outcome for outcome in outcomes if outcome is not None]
    readings = [outcome.reading for outcome in made]
    counts = [len(reading.values) for reading in readings]
    if not made:
        table[:] = np.nan
        return likelihood, iterations
    packed = np.empty((4, sum(counts)))
    np.concatenate([reading.values for reading in readings], out=packed[0])
    np.concatenate([reading.std for reading in readings], out=packed[1])
    np.concatenate([outcome.forecast for outcome in made], axis=1, out=packed[2:])
    if packed.size == table.size:
        table[:] = packed.reshape(table.shape)
    else:
        table[:] = np.nan
        table[:, np.repeat(rows, counts), np.concatenate([r.columns for r in readings])] = packed

    starts = np.cumsum(counts) - counts
    determinant = np.array([outcome.log_determinant for outcome in made])
    if np.isnan(determinant).any():
        # A local filter has no determinant; the product of the variances stands in for it.
        determinant = np.add.reduceat(np.log1p((packed[3] / packed[1]) ** 2), starts)
    determinant += 2 * np.add.reduceat(np.log(packed[1]), starts) + np.log(2 * np.pi) * np.array(
        counts
    )
    for k, reading in enumerate(readings):
        if reading.covariance is not None and reading.std is not None:
            correlation = reading.covariance / np.outer(reading.std, reading.std)
            determinant[k] += np.linalg.slogdet(correlation)[1]
    likelihood[rows] = -(determinant + [outcome.misfit for outcome in made]) / 2
    iterations[rows] = [outcome.iterations for outcome in made]
    return likelihood, iterations


class Recorder:
    def __init__(self, rows: int, expected: int) -> None:
        self._cycles: list[int] = []
        self._times: list[float] = []
        self._moments = np.empty((min(expected, 1 + 2**27 // rows), 2, rows))
        self._seen = np.empty((4, 0, 0))
        self._packed = 0
        self._outcomes: list[Outcome | None] = []
        self._scores: list[tuple[Floats, Indices]] = []
        self._block = max(1, min(BLOCK, 2**18 // rows))
        #: The most values that any reading has had.
        self.width = 0
        #: Smoothed moments by cycle.
        self.smoothed: dict[int, Floats] = {}

    def add(self, cycle: int, time: float, moments: Floats, outcome: Outcome | None) -> None:
        row = len(self._times)
        if row == len(self._moments):
            self._moments = np.concatenate([self._moments, np.empty((row + 1, *moments.shape))])
        self._moments[row] = moments
        self._cycles.append(cycle)
        self._outcomes.append(outcome)
        self._times.append(time)
        if row - self._packed >= self._block:
            self._flush()

    def _flush(self) -> None:
        done, earlier, outcomes = self._packed, self._seen, self._outcomes
        if earlier.shape[1:] != (len(self._moments), self.width):
            seen = np.empty((4, len(self._moments), self.width))
            seen[:, :done] = np.nan
            seen[:, :done, : earlier.shape[2]] = earlier[:, :done]
            self._seen = seen
        scores = _pack(outcomes, self._seen[:, done : done + len(outcomes)])
        # In one statement, so that Ctrl-C cannot come between them.
        self._packed, self._outcomes, self._scores[len(self._scores) :] = (
            done + len(outcomes),
            [],
            [scores],
        )

    def result(self, model: Model, clock: Any, seen_by: Any, centred: Any, **rest: Any) -> Result:
        n_state, end = model.n_state, model.n_state + model.n_parameters
        self._flush()
        count, seen = len(self._times), self._seen
        likelihoods, iterations = zip(*self._scores, strict=True)

        def estimates(moments: Floats) -> dict[str, Any]:
            return {
                "state_mean": moments[:, 0, :n_state],
                "state_std": moments[:, 1, :n_state],
                "parameter_mean": moments[:, 0, n_state:end],
                "parameter_std": moments[:, 1, n_state:end],
            }

        filtered = self._moments[:count]
        shown = (
            (centred or Statement(model.traits().equations, *filtered[-1, :, n_state:end]))
            if count
            else None
        )
        result = Result(
            times=np.array(self._times),
            **estimates(filtered),
            observed=seen[0, :count],
            observed_std=seen[1, :count],
            predicted_mean=seen[2, :count],
            predicted_std=seen[3, :count],
            log_likelihood=np.concatenate(likelihoods)[:count],
            iterations=np.concatenate(iterations)[:count],
            origin=Origin(model, clock, np.array(self._cycles[:count], np.int32), shown, seen_by),
            **rest,
        )
        if "lag" not in result.settings:
            return result
        smoothed = filtered.copy()
        for row, cycle in enumerate(self._cycles[:count]):
            smoothed[row] = self.smoothed.get(cycle, smoothed[row])
        return dataclasses.replace(
            result, smoothed=dataclasses.replace(result, **estimates(smoothed))
        )
