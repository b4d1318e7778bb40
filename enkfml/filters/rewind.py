"""Lets a smoother take an observation that arrives late, by going back and running on again."""

from __future__ import annotations

import bisect
from typing import Any

from enkfml._native.core import Cycle, Recorder
from enkfml.data.checked_batch import CheckedBatch
from enkfml.filters.assembly import Parts
from enkfml.filters.supervisor import Supervisor

#: The fewest cycles between two marks, which spreads their cost thin.
LEAST_SPACING = 16


def copied(marks: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Returns marks that share nothing that later cycles change."""
    return [mark | {"batches": list(mark["batches"])} for mark in marks]


class Rewind:
    """Keeps up to two marks to run again from, each a saved state and the batches after it.

    The older mark is at least a lag back. Since the same cycles run again, the result is as if the
    late batch had come in order.
    """

    def __init__(self, parts: Parts, cycle: Cycle, supervisor: Supervisor) -> None:
        self._parts, self._cycle, self._supervisor = parts, cycle, supervisor
        self._lag = parts.settings.variant.lag
        self.marks: list[dict[str, Any]] = []

    def reach(self) -> float | None:
        """Returns the earliest time that a late batch may have, or None if none can be taken."""
        times = [batch.time for mark in self.marks for batch in mark["batches"]]
        if not times:
            return None
        mark = self.marks[0]["cycle"]
        first = self._parts.start_time if mark["ensemble"] is None else mark["time"]
        times = times if first is None else [first, *times]
        return float(times[-self._lag - 1 :][0])

    def take(self, batch: CheckedBatch, recorder: Recorder | None) -> None:
        if self._cycle.time is not None and batch.time < self._cycle.time:
            self._take_late(batch, recorder)
            return
        marks, before = self.marks, self._cycle.cycles
        if not marks or len(marks[-1]["batches"]) >= max(self._lag, LEAST_SPACING):
            marks = self.marks = [*marks[-1:], self._supervisor.state() | {"batches": []}]
        try:
            self._supervisor.run(iter([batch]), recorder)
        finally:
            if self._cycle.cycles != before:
                marks[-1]["batches"].append(batch.without_function())

    def _take_late(self, late: CheckedBatch, recorder: Recorder | None) -> None:
        if not self._parts.settings.traits.repeatable:
            raise ValueError(
                "a late observation needs the model to be run again, which it cannot be"
            )
        marks, present = self.marks, self._supervisor.state()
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
        self._parts.monitor.given = self._parts.monitor.held
        try:
            self._supervisor.restore(marks[newer])
            self.marks = [*marks[:newer], marks[newer] | {"batches": []}]
            for batch in batches[:-1]:
                self.take(batch, None)
            self.take(batches[-1], recorder)
        except BaseException:
            self._supervisor.restore(present)
            self.marks = marks
            raise
        finally:
            self._parts.monitor.given = ()
