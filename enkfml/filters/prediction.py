"""Forecasts that leave the filter as it was, and what would be measured of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml._native.core import Engine, Step
from enkfml._types import Floats
from enkfml.analysis.sampling import Purpose, Streams
from enkfml.data import likelihood
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.clock import Clock
from enkfml.data.error_kinds import Kinds
from enkfml.data.inputs import Input, warn_outside
from enkfml.errors import DivergenceError, Overflow, warn
from enkfml.filters.forecast import Forecast
from enkfml.filters.runner import Runner


class EnsembleForecast:
    """A forecast that works on a copy of the filter's state, so that several can run at once."""

    def __init__(self, runner: Runner, times: Any, inputs: Mapping[str, Input]) -> None:
        runner.cycle.refuse_if_busy()
        self._ensemble, self._settings = runner.started().copy(), runner.parts.settings
        self._clock: Clock = runner.parts.monitor.clock
        ends, time = np.atleast_1d(self._clock.numbers("times", times)), runner.cycle.time
        now = float(ends[0]) if time is None and ends.size else time or 0.0
        if ends.ndim != 1 or (np.diff(ends, prepend=now - 4 * np.spacing(abs(now))) < 0).any():
            raise ValueError(f"times must be a list in order, from {self._clock.show(now)} on")
        self._now, self._ends = now, np.maximum(ends, now).tolist()
        self._streams = Streams(self._settings.seed, runner.cycle.cycles)
        self._usual, self._forecast = runner.cycle.interval, Forecast(self._settings)
        for name, part in self._forecast.parts().items():
            part.restore(runner.cycle.parts[name].state())
        self._forecast.use(inputs)
        self._forecast.draw_noise()

    def _collect(self, batch: CheckedBatch, width: int, each: Callable[[Step], Floats]) -> Floats:
        """Advances to each time in turn, and returns what `each` makes of the steps."""
        result = np.full((len(self._ends), self._ensemble.members, width), np.nan)
        where = batch.columns if len(batch.columns) < batch.width else slice(None)
        forecast, step = self._forecast, Step(Engine(self._settings.variant.workers), self._streams)
        step.source, step.target = self._ensemble.copy(), self._ensemble
        step.end, step.usual, replaced = self._now, self._usual, 0
        if self._ends and self._ends[-1] > self._now:
            warn_outside(forecast.inputs, self._now, self._ends[-1], self._clock, forecast=True)
        for step.cycle, end in enumerate(self._ends):
            step.clear()
            step.source, step.target, step.start, step.end = step.target, step.source, step.end, end
            step.batch = replace(batch, time=end)
            try:
                forecast.look(step)
                forecast.advance(step)
            except Overflow as cause:
                raise DivergenceError(
                    f"in the forecast to time {self._clock.show(end)}, {cause}: the model is not "
                    "stable that far ahead"
                ) from None
            if step.end > step.start:
                forecast.constraints.enforce(step)
            if step.replaced and not replaced:
                warn(
                    f"members overflowed in the forecast to time {self._clock.show(end)} and were "
                    "replaced, so from there on its spread is too narrow"
                )
            replaced += step.replaced
            result[step.cycle][:, where] = each(step)
        return result

    def states(self) -> Floats:
        physical, n = self._forecast.physical, self._forecast.n_state
        nothing = CheckedBatch.layout(0, None, None, n)
        return self._collect(nothing, n, lambda step: physical(step.engine, step.target).read(0, n))

    def measurements(self, columns: CheckedBatch, scale: Floats) -> Floats:
        columns = replace(columns, values=np.zeros(columns.width))
        if columns.indices is not None:
            seen = columns.indices >= 0
            columns, scale = columns.only(seen), scale[seen]
        kinds, members = columns.kinds or Kinds.plain(len(scale)), self._ensemble.members
        # One draw from each equal part of the errors' distribution, so that their mean is exact.
        strata = np.repeat((np.arange(members)[:, None] + 0.5) / members, len(scale), axis=1)

        def measure(step: Step) -> Floats:
            if step.sampled is None:
                predicted = self._forecast.predicted(step, columns, step.target)
            else:  # what ends at the present covers a time that is past
                predicted = np.full(strata.shape, np.nan)
                predicted[:, np.isin(columns.columns, step.batch.columns)] = step.sampled
            rng = self._streams.at(step.cycle, Purpose.MEASUREMENT)
            shares = rng.permuted(strata, axis=0)
            if columns.covariance is None:
                return likelihood.measured(kinds, predicted, scale, shares)
            errors = likelihood.measured(kinds, 0 * predicted, np.ones(len(scale)), shares)
            return np.asarray(predicted + errors @ np.linalg.cholesky(columns.covariance).T)

        return self._collect(columns, columns.width, measure)


def error_scale(runner: Runner, columns: CheckedBatch) -> Floats:
    """Returns the scale of each column's error, as last given or else as estimated."""
    errors, kinds = runner.parts.errors, columns.kinds or Kinds.plain(columns.width)
    groups = errors.groups(columns)
    std = errors.table[0, groups] if columns.std is None else columns.std
    usable = np.isfinite(std) & (std > 0)  # that of a missing value may be anything
    std = np.where(usable, std, np.median(std[usable]) if usable.any() else 0)
    return runner.parts.observer.scales.current(kinds.errors, groups, std, columns.std is None)
