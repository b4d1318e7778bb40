"""The first cycles, while the defaults that depend on the data are still being measured.

Nothing may look ahead in time, and one batch says little. So the filter keeps its first readings
and, each time their number doubles, measures again and repeats the run so far.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from enkfml.analysis.sampling import Purpose
from enkfml.data.reading import Reading
from enkfml.data.scales import Scales
from enkfml.filters import warm_up
from enkfml.filters.cycle import Cycle
from enkfml.filters.forecaster import Overflow
from enkfml.filters.run_state import Outcome, RunState

#: How often a default prior is halved before an overflow in the warm-up counts as divergence.
MOST_NARROWINGS = 6


def _kept(reading: Reading) -> Reading:
    """A function is never called again, as it may have changed since: only its time is kept."""
    if not callable(reading.operator):
        return reading
    blank = reading.only(np.zeros(len(reading.values), bool))
    return replace(blank, operator=None, indices=None if reading.values.size else blank.columns)


def _was_function(reading: Reading) -> bool:
    return reading.indices is None and reading.operator is None


class Start(Cycle):
    _start_time: float | None
    _run: RunState | None
    #: The readings of the warm-up, or None once it is over.
    _history: list[Reading] | None

    def _warm_up(self, reading: Reading) -> Outcome | None:
        assert self._history is not None
        settings, run, history = self._settings, self._run, [*self._history, reading]
        if run is not None and any(map(_was_function, self._history)):
            return self._after_function(run, history)
        informative = [item for item in history if item.values.size]
        kept = [*self._history, _kept(reading)]
        cold = settings.parameters.default.any() or any(r.std is None for r in informative)
        if run is not None and not cold and not settings.state.default.any():
            outcome = self._cycle(run, reading)
            self._history = None if informative else kept
            return outcome
        last_chance = _was_function(kept[-1])
        due = last_chance or (reading.values.size and warm_up.is_due(len(informative)))
        if run is not None and not due:
            try:
                outcome = self._catch_up(run, [reading])
                self._history = kept if len(kept) < 8 * warm_up.MOST_READINGS else None
                return outcome
            except Overflow:
                if not settings.parameters.default.any():
                    raise
        scales, outcome = self._repeat(history)
        if last_chance:  # a default prior for the parameters must still learn the interval
            moved = reading.time > history[0].time
            over = moved or not settings.parameters.default.any()
        else:
            over = warm_up.is_over(self._model, informative, scales, bool(cold))
        self._history = None if over else kept
        return outcome

    def _after_function(self, run: RunState, history: list[Reading]) -> Outcome | None:
        """The first time's analysis cannot be repeated, so only the parameters are drawn anew."""
        if history[-1].time == run.time:
            return self._cycle(run, history[-1])
        outcome = self._repeat(history, run)[1]
        self._history = None
        return outcome

    def _repeat(
        self, history: list[Reading], since: RunState | None = None
    ) -> tuple[Scales, Outcome | None]:
        """Measures the scales, and runs through the history; or on from the state of `since`."""
        settings, n = self._settings, self._model.n_state
        rng = self._streams.at(0, Purpose.CLIMATE)
        scales = warm_up.measure(self._model, settings, history, rng)
        for narrowing in itertools.count():
            run = self._begin(self._start_time, replace(scales, speed=scales.speed / 2**narrowing))
            if since is not None:
                run.ensemble.values[:n] = since.ensemble.values[:n]
                run.ensemble.update_moments(self._engine)
                run.time, run.cycle, run.errors = since.time, since.cycle, since.errors
                run.pending = None
            try:
                outcome = self._catch_up(run, history if since is None else history[-1:])
                break
            except Overflow:
                if narrowing == MOST_NARROWINGS or not settings.parameters.default.any():
                    raise
        self._run = run
        return scales, outcome

    def _catch_up(self, run: RunState, readings: list[Reading]) -> Outcome | None:
        """A repeated cycle has given its warnings, and a cold start is rough by design."""
        self._monitor.quiet = True
        try:
            for reading in readings[:-1]:
                self._cycle(run, reading)
            self._monitor.quiet = bool(self._settings.parameters.default.any())
            return self._cycle(run, readings[-1])
        finally:
            self._monitor.quiet = False
