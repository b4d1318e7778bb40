"""The first cycles, while the defaults that depend on the data are still being measured.

Nothing may look ahead in time, and one batch says little. So the first batches are kept and, each
time their number doubles, they are measured again. If that changes the scales by much, the cycle
is taken back to its start and run through them again.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml._native.core import Recorder
from enkfml.adaptation.refit import MOST_BATCHES as MOST_REFITTED
from enkfml.adaptation.refit import MOST_REVERSALS, Inexact
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.scales import Scales, time_covered
from enkfml.errors import Overflow
from enkfml.filters.starter import Starter

MOST_BATCHES = 1024
MOST_VALUES = 4_000_000
#: The warm-up ends once it has seen this many of the data's own time scales, times variables.
ENOUGH_TURNS = 64
#: Scales that have changed by less than this factor are not worth repeating so many batches for.
#: A shorter run is cheaper to repeat, and its prior matters more, so less change is let pass.
CLOSE, LONG = 1.5, 256
#: How often a default prior is halved before an overflow counts as divergence.
MOST_NARROWINGS = 6


def _are_close(old: Scales, new: Scales, errors_unknown: bool) -> bool:
    ratios = [new.spread / old.spread, new.speed / old.speed]
    if errors_unknown:
        ratios.append(new.noise / old.noise)
    allowed = np.log(CLOSE) * min(1, len(new.times) / LONG) ** 0.5
    moved = np.abs(new.centre - old.centre) > 2 * allowed * old.spread
    return bool((np.abs(np.log(ratios)) < allowed).all() and not moved.any())


class WarmUp:
    def __init__(self, starter: Starter) -> None:
        self._starter, self._cycle, self._settings = starter, starter.cycle, starter.parts.settings
        self._monitor, self._refit = starter.parts.monitor, starter.parts.refit
        self._unknown_state = bool(self._settings.state.default.any())
        self.restore({"history": [], "measuring": True, "reversals": 0})

    def state(self) -> dict[str, Any]:
        history = copy.copy(self.history)
        return {"history": history, "measuring": self._measuring, "reversals": self._reversals}

    def restore(self, state: dict[str, Any]) -> None:
        #: The batches so far, or None once they are no longer needed.
        self.history: list[CheckedBatch] | None = copy.copy(state["history"])
        self._measuring: bool = state["measuring"]
        self._reversals: int = state["reversals"]
        self._informative, self._errors_unknown, self._after_function = 0, False, False
        for batch in self.history or ():
            self._count(batch)

    def _count(self, batch: CheckedBatch) -> None:
        if batch.values.size:
            self._informative += 1
            self._errors_unknown |= batch.has_unknown_errors
        self._after_function |= batch.is_function or not self._settings.traits.repeatable

    def run(self, batches: Iterator[CheckedBatch], recorder: Recorder | None) -> None:
        """Takes batches until they end or the warm-up does."""
        while self.history is not None and (batch := next(batches, None)) is not None:
            self._take(batch, recorder)
            while (special := self._run_routine(batches, recorder)) is not None:
                self._take(special, recorder)

    def _run_routine(
        self, batches: Iterator[CheckedBatch], recorder: Recorder | None
    ) -> CheckedBatch | None:
        """Gives the cycle, in one call, the batches that need no more than keeping. Returns the
        first that does, if it has been drawn."""
        history, cycle, special = self.history, self._cycle, []
        cold = self._settings.cold or self._errors_unknown
        if history is None or self._refit or self._after_function or not (cold and self._measuring):
            return None
        offset, due = cycle.cycles - len(history), 2 ** self._informative.bit_length()

        def routine() -> Iterator[CheckedBatch]:
            for batch in itertools.islice(batches, due - self._informative - 1):
                if self.history is not history or batch.indices is None or not len(batch.values):
                    special.append(batch)
                    return
                history.append(batch)
                yield batch

        known = len(history)
        try:
            self._monitor.quiet = self._settings.cold
            cycle.run(routine(), recorder)
        except Overflow:
            if cycle.cycles - offset == len(history):  # it came from whatever makes the batches
                raise
            special.append(history[-1])
        finally:
            self._monitor.quiet = False
            del history[cycle.cycles - offset :]
            self._informative += len(history) - known
            self._errors_unknown |= any(batch.has_unknown_errors for batch in history[known:])
        return special[0] if special else None

    def _take(self, batch: CheckedBatch, recorder: Recorder | None) -> None:
        history, cycle = self.history, self._cycle
        if history is None:
            cycle.take(batch, recorder)
            return
        before = cycle.cycles
        history.append(batch)
        try:
            self._monitor.quiet = self._settings.cold
            self._advance(history, recorder)
        finally:
            self._monitor.quiet = False
            if cycle.cycles == before:
                history.pop()
            else:
                history[-1] = batch.without_function()
                self._count(history[-1])
        refitting = self._refit is not None and len(history) < MOST_REFITTED
        refitting &= not self._after_function
        if len(history) >= 8 * MOST_BATCHES or not (self._measuring or refitting):
            self.history = None

    def _advance(self, history: list[CheckedBatch], recorder: Recorder | None) -> None:
        batch, cycle, settings = history[-1], self._cycle, self._settings
        informative = self._informative + 1 if batch.values.size else 0
        errors_unknown = self._errors_unknown or (informative > 0 and batch.has_unknown_errors)
        cold = settings.cold or errors_unknown
        if not (self._measuring and (cold or self._unknown_state)):
            self._carry_on(history, recorder)
            self._measuring &= not informative
            return
        if self._after_function:
            # The first time's analysis cannot be repeated, so only the parameters are drawn anew.
            if batch.time == cycle.time:
                cycle.take(batch, recorder)
            else:
                self._repeat(
                    self._starter.measure(history), history[-1:], recorder, keep_state=True
                )
                self._measuring = False
            return

        last_chance = (batch.is_function and informative > 0) or not settings.traits.repeatable
        due = last_chance or (informative > 0 and informative & (informative - 1) == 0)
        scales = self._starter.measure(history) if due or cycle.ensemble is None else None
        # A prior that is probed, or that reads the inputs, depends on more than the scales.
        steady = not (settings.traits.probed_prior or settings.traits.inputs)
        stands = scales is None or (
            steady and cycle.scales is not None and _are_close(cycle.scales, scales, errors_unknown)
        )
        if stands:
            try:
                self._carry_on(history, recorder)
            except Overflow:
                if not settings.cold:
                    raise
                stands = False
        if not stands:
            scales = scales or self._starter.measure(history)
            self._repeat(scales, history, recorder)
        if last_chance:  # a default prior for the parameters must still learn the interval
            self._measuring = settings.cold and batch.time == history[0].time
        elif scales is not None:
            self._measuring = not self._has_seen_enough(history, scales, cold)

    def _carry_on(self, history: list[CheckedBatch], recorder: Recorder | None) -> None:
        doubled = len(history) & (len(history) - 1) == 0
        if doubled and self._refit and self._refit.has_found_noise() and not self._after_function:
            # The first cycles ran without that noise, and left the parameters too sure.
            self._repeat(self._cycle.scales, history, recorder)
            return
        try:
            self._take_last(history, recorder)
        except Inexact:
            # What earlier fits made of the run was too sure of itself, so it is done without them.
            self._repeat(self._cycle.scales, history, recorder, refit=False)
            self._reversals += 1

    def _take_last(self, history: list[CheckedBatch], recorder: Recorder | None) -> None:
        if self._refit is None or self._refit.has_given_up or self._reversals >= MOST_REVERSALS:
            self._cycle.take(history[-1], recorder)
            return
        with self._refit.given(history):
            self._cycle.take(history[-1], recorder)

    def _repeat(
        self,
        scales: Scales,
        batches: list[CheckedBatch],
        recorder: Recorder | None,
        keep_state: bool = False,
        refit: bool = True,
    ) -> None:
        """Runs through the batches from the prior, narrowing it for as long as they overflow."""
        cycle, settings, saved = self._cycle, self._settings, self._cycle.state()
        heir = self._refit if self._refit and self._refit.has_found_noise() else None
        most = MOST_NARROWINGS if settings.cold and settings.traits.repeatable else 0
        try:
            for narrowing in range(most + 1):
                self._starter.begin(scales and replace(scales, speed=scales.speed / 2**narrowing))
                if heir is not None:
                    heir.inherit(saved["parts"])
                if keep_state:
                    self._put_back_state(saved)
                try:
                    self._monitor.quiet = True  # these have given their warnings
                    cycle.run(batches[:-1])
                    self._monitor.quiet = settings.cold  # a cold start is rough by design
                    if refit and not keep_state:
                        self._take_last(batches, recorder)
                    else:
                        cycle.take(batches[-1], recorder)
                    return
                except Overflow:
                    if narrowing == most:
                        raise
        finally:
            if cycle.cycles != saved["cycles"] + 1:
                cycle.restore(saved)

    def _put_back_state(self, saved: dict[str, Any]) -> None:
        cycle, n = self._cycle, self._settings.model.n_state
        assert cycle.ensemble is not None
        cycle.ensemble.values[:n] = saved["ensemble"][0][:n]
        cycle.ensemble.update_moments(cycle.step.engine)
        cycle.time, cycle.cycles = saved["time"], saved["cycles"]
        for name in ("errors", "error_scales", "first_state"):
            cycle.parts[name].restore(saved["parts"][name])

    def _has_seen_enough(self, history: list[CheckedBatch], scales: Scales, cold: bool) -> bool:
        """Returns whether the scales are settled. A start that is not cold asks less of them."""
        fields, sizes = self._settings.traits.fields, [batch.values.size for batch in history]
        values, batches = sum(sizes), len(sizes) - sizes.count(0)
        if not cold and values >= min(16, len(fields) * 8):
            return True
        if batches < 4:
            return False
        turns = time_covered(scales.times) * scales.speed / scales.spread
        turns *= np.sqrt(np.bincount(fields)[fields])
        settled = turns.min() >= ENOUGH_TURNS and values >= 64 * (fields.max() + 1)
        return bool(settled or batches >= MOST_BATCHES or batches * len(fields) >= MOST_VALUES)
