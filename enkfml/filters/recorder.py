"""Collects a run's cycles into a Result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from enkfml._native import core
from enkfml._native.core import Step
from enkfml._types import Floats
from enkfml.data.checked_batch import CheckedBatch
from enkfml.filters.runner import Runner
from enkfml.models.statement import Statement
from enkfml.results.origin import Origin
from enkfml.results.result import Result

#: No more numbers than this are set aside on the word of a length hint.
MOST_AHEAD = 2**27
#: The fields of a `Result` that the four tables of the observations go to.
OBSERVED = "observed", "observed_std", "predicted_mean", "predicted_std"


def _report(runner: Runner) -> dict[str, Any]:
    """Returns the settings that the filter has chosen or estimated."""
    parts, scales, model = runner.parts, runner.cycle.scales, runner.parts.settings.model
    if runner.cycle.ensemble is None:
        return {}
    step = parts.settings.traits.step or parts.forecast.propagator.step
    report = {"step": step or getattr(model, "step", None)}
    report["model_noise"] = parts.forecast.noise.deviations(1.0)[: model.n_state]
    if (errors := parts.errors.report()) is not None:
        report["observation_std"] = errors
    if runner.supervisor.restarted is not None:
        report["restarted"] = runner.supervisor.restarted
    if scales is not None:
        report |= {name: getattr(scales, name) for name in ("centre", "spread", "speed")}
    return report


class Recorder(core.Recorder):
    def __init__(self, runner: Runner, every: int, expected: int) -> None:
        settings, self._runner = runner.parts.settings, runner
        super().__init__(every, runner.parts.forecast.bounds)
        self._expected = min(expected // every + 2, 1 + MOST_AHEAD // settings.rows)
        self._scalars: Floats = np.empty((0, 4))
        self._moments: Floats = np.empty((0, 2, settings.rows))
        self._seen: Floats = np.empty((4, 0, 0))
        self.wants_more = settings.variant.lag > 0
        #: By cycle, which is negative before this run: the time and its smoothed moments.
        self._smoothed: dict[int, tuple[float, Floats]] = {}
        #: By row: the columns and normal scores of values that are not normal.
        self._scores: dict[int, tuple[Any, Floats]] = {}

    def grow(self, rows: int, width: int) -> None:
        kept, held = self.kept + 1, len(self._scalars)
        rows = held if rows <= held else max(2 * held, rows, self._expected)
        old = self._scalars[:kept], self._moments[:kept], self._seen[:, :kept]
        scalars, moments = np.empty((rows, 4)), np.empty((rows, *old[1].shape[1:]))
        seen = np.empty((4, rows, max(width, old[2].shape[2])))
        kept = len(old[0])
        scalars[:kept], moments[:kept], seen[:, :kept] = old[0], old[1], np.nan
        seen[:, :kept, : old[2].shape[2]] = old[2]
        self._scalars, self._moments, self._seen = scalars, moments, seen
        self.use(scalars, moments, seen)

    def add_more(self, step: Step, row: int) -> None:
        if step.scores is not None:
            self._scores[row] = step.batch.columns, step.scores
        if step.past is not None and len(step.past.times):
            self._add_smoothed(step.past, self.cycles, 1)

    def _add_smoothed(self, past: Any, cycle: int, count: int) -> None:
        """Records the smoothed moments of the `count` oldest times in `past`, as of `cycle`."""
        first = cycle - len(past.times)
        if count > 1 or first < 0 or not first % self.every:
            bounds = self._runner.parts.forecast.bounds
            oldest = zip(past.times.tolist(), past.moments(count, bounds), strict=False)
            self._smoothed.update(enumerate(oldest, first))

    def result(self, settings: dict[str, Any], columns: CheckedBatch | None) -> Result:
        count = self.kept + bool(self.cycles and (self.cycles - 1) % self.every)
        if (past := self._runner.cycle.past) is not None and count:
            self._add_smoothed(past, self.cycles - 1, max(2, len(past.times)))
        times, cycles, likelihood, iterations = self._scalars[:count].T
        moments, seen, scores = self._moments[:count], self._seen[:, :count], None
        if self._scores:
            scores = (seen[0] - seen[2]) / np.hypot(seen[1], seen[3])
            for row, (where, values) in self._scores.items():
                scores[row : row + 1, where] = values
        result = make_result(self._runner, settings, times.copy(), moments, cycles.astype(np.int32))
        origin = replace(result.origin, scores=scores, revised=self._revised(settings))
        if columns is not None:
            origin = replace(origin, seen=columns.indices, operator=columns.operator)
        result = replace(
            result,
            **dict(zip(OBSERVED, seen, strict=True)),
            log_likelihood=likelihood.copy(),
            iterations=iterations.astype(np.int32),
            origin=origin,
        )
        if not self.wants_more:
            return result
        smoothed = moments.copy()
        # A late value has its place among the smoothed times, but its row is of the present.
        by_time = dict(self._smoothed[cycle] for cycle in sorted(self._smoothed))
        for row, cycle in enumerate(result.origin.cycles.tolist()):
            time, found = self._smoothed.get(cycle, (times[row], moments[row]))
            smoothed[row] = found if time == times[row] else by_time.get(times[row], moments[row])
        return replace(result, smoothed=replace(result, **_estimates(self._runner, smoothed)))

    def _revised(self, settings: dict[str, Any]) -> Result | None:
        """Returns a smoother's newer estimates for times from before this run, if it has any."""
        earlier = [self._smoothed[cycle] for cycle in sorted(self._smoothed) if cycle < 0]
        if not earlier:
            return None
        times, moments = map(np.array, zip(*earlier, strict=True))
        return make_result(self._runner, settings, times, moments, np.arange(len(times)))


def _estimates(runner: Runner, moments: Floats) -> dict[str, Any]:
    rows, (mean, std) = runner.parts.settings.parameter_rows, moments.swapaxes(0, 1)
    state = {"state_mean": mean[:, : rows.start], "state_std": std[:, : rows.start]}
    return state | {"parameter_mean": mean[:, rows], "parameter_std": std[:, rows]}


def make_result(
    runner: Runner, settings: dict[str, Any], times: Floats, moments: Floats, cycles: Any
) -> Result:
    """Returns a `Result` with these estimates and no observations."""
    parts, estimates, statement = runner.parts, _estimates(runner, moments), None
    model, traits, scales = parts.settings.model, parts.settings.traits, runner.cycle.scales
    if len(times):
        last = estimates["parameter_mean"][-1], estimates["parameter_std"][-1]
        centred = scales and traits.centred and traits.centred(scales, runner.parameters)
        statement = centred or Statement(traits.equations, *last)
    nothing: dict[str, Any] = dict.fromkeys(OBSERVED, np.empty((len(times), 0)))
    replaced, rejected = map(int, parts.monitor.totals[1:])
    return Result(
        times=times,
        **estimates,
        **nothing,
        log_likelihood=np.zeros(len(times)),
        iterations=np.zeros(len(times), np.int32),
        replaced=replaced,
        rejected=rejected,
        notes=tuple(parts.monitor.held.values()),
        settings=settings | _report(runner),
        origin=Origin(model, parts.monitor.clock, cycles, statement, inputs=parts.forecast.inputs),
    )
