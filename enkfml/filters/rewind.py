"""Lets a smoother take an observation that arrives late, by going back and running on again."""

from __future__ import annotations

import bisect
import math
from typing import Any

from enkfml._native.core import Cycle, Recorder
from enkfml.data.checked_batch import CheckedBatch
from enkfml.filters.monitor import Monitor
from enkfml.filters.supervisor import Supervisor

#: The fewest cycles between two marks, which spreads their cost thin.
LEAST_SPACING = 16


class Rewind:
    """Keeps up to two marks to run again from, each a saved state and the batches after it.

    The older mark is at least a lag back. Since the same cycles run again, the result is as if the
    late batch had come in order.
    """

    def __init__(self, cycle: Cycle, supervisor: Supervisor, monitor: Monitor, lag: int) -> None:
        self._cycle, self._supervisor, self._monitor, self._lag = cycle, supervisor, monitor, lag
        self._marks: list[dict[str, Any]] = []

    def state(self) -> list[dict[str, Any]]:
        return [mark | {"batches": list(mark["batches"])} for mark in self._marks]

    def restore(self, state: list[dict[str, Any]]) -> None:
        self._marks = state
        self._marks = self.state()

    def forget(self) -> None:
        self._marks = []

    def _mark(self) -> dict[str, Any]:
        return self._supervisor.state() | {"batches": []}

    def oldest_time(self) -> float:
        if not self._marks:
            return math.inf
        first = self._marks[0]
        kept = first["cycle"]["time"] is not None and first["warm_up"]["history"] is None
        oldest = self._supervisor.oldest_time(first)
        return min(float(first["cycle"]["time"]), oldest) if kept else -math.inf

    def reach(self, start: float | None) -> float | None:
        """Returns the earliest time that a late batch may have. `start` is the prior's time."""
        times = [batch.time for mark in self._marks for batch in mark["batches"]]
        if times:
            mark = self._marks[0]["cycle"]
            first = start if mark["ensemble"] is None else mark["time"]
            times = times if first is None else [first, *times]
        return times[-self._lag - 1 :][0] if times else None

    def take(self, batch: CheckedBatch, recorder: Recorder | None) -> None:
        if self._cycle.time is not None and batch.time < self._cycle.time:
            self._take_late(batch, recorder)
            return
        marks, before = self._marks, self._cycle.cycles
        if not marks or len(marks[-1]["batches"]) >= max(self._lag, LEAST_SPACING):
            marks = self._marks = [*marks[-1:], self._mark()]
        try:
            self._supervisor.take(batch, recorder)
        finally:
            if self._cycle.cycles != before:
                marks[-1]["batches"].append(batch.without_function())

    def _take_late(self, late: CheckedBatch, recorder: Recorder | None) -> None:
        if not self._supervisor.repeatable:
            raise ValueError(
                "a late observation needs the model to be run again, which it cannot be"
            )
        marks, present = self._marks, self._mark()
        newer = len(marks) > 1 and marks[1]["cycle"]["time"] <= late.time
        batches = [batch for mark in marks[newer:] for batch in mark["batches"]]
        if any(batch.is_function for batch in batches):
            raise ValueError(
                "a late observation needs the recent cycles to be run again, but an operator that "
                "is a function is never called after its cycle; give it as indices or a matrix"
            )
        place = bisect.bisect(batches, late.time, key=lambda batch: batch.time)
        following, splits = batches[place], not place or batches[place - 1].time < late.time
        if following.first_time < late.time or (
            splits and following.has_window and not late.has_window
        ):
            raise ValueError(
                "a late observation cannot fall inside a window, or among the times of one "
                "analysis, that has been assimilated"
            )
        batches.insert(place, late)
        try:
            self._supervisor.restore(marks[newer])
            self._marks = [*marks[:newer], marks[newer] | {"batches": []}]
            with self._monitor.repeating(present["cycle"]["parts"]["monitor"]["held"]):
                for batch in batches[:-1]:
                    self.take(batch, None)
                self.take(batches[-1], recorder)
        except BaseException:
            self._supervisor.restore(present)
            self._marks = marks
            raise
