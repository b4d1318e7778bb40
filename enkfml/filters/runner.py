"""Drives the cycle: through its warm-up, along a series, and back for a late observation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

from enkfml._native.core import OUTAGE, Ensemble, Recorder
from enkfml._types import Floats
from enkfml.analysis.sampling import Purpose
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.priors import PriorTable
from enkfml.errors import DivergenceError, warn
from enkfml.filters.assembly import Parts, Stage, assemble
from enkfml.filters.rewind import Rewind, copied
from enkfml.filters.starter import Starter
from enkfml.filters.supervisor import Supervisor

ADVICE = "Try a narrower prior, a smaller step, more members or more frequent observations"


class Runner:
    def __init__(self, parts: Parts, analysis: Stage) -> None:
        self.parts, self.cycle = parts, assemble(parts, analysis)
        self._starter, self._smooths = Starter(parts, self.cycle), parts.settings.variant.lag > 0
        self.supervisor = Supervisor(self._starter)
        self._rewind = Rewind(parts, self.cycle, self.supervisor)
        if not (parts.settings.cold or parts.settings.state.default.any()):
            self._starter.begin(None)

    @property
    def time(self) -> float | None:
        return self.parts.start_time if self.cycle.ensemble is None else self.cycle.time

    def started(self) -> Ensemble:
        if self.cycle.ensemble is None:
            raise ValueError(
                "there is no ensemble yet: a default prior needs observations. Assimilate some "
                "first, or give both state and parameters"
            )
        return self.cycle.ensemble

    def present(self) -> Ensemble:
        """Returns the ensemble of the variables themselves, not of their latent ones."""
        return self.parts.forecast.physical(self.parts.engine, self.started())

    def parameters(self) -> Floats:
        """Returns a copy of the `(members, n_parameters)` ensemble."""
        rows = self.parts.settings.parameter_rows
        return self.present().read(rows.start, rows.stop)

    def reset(self, prior: PriorTable, time: float | None) -> None:
        self.cycle.refuse_if_busy()
        rng = self.parts.streams.at(self.cycle.cycles + 1, Purpose.PRIOR)
        self._starter.draw_state(self.started(), prior, time, rng)
        self.parts.forecast.constraints.begin(self.started())
        self.forget()

    def forget(self) -> None:
        """Drops all the batches that were kept, for a run that no longer follows from them."""
        self.supervisor.forget()
        self.supervisor.warm_up.history, self._rewind.marks = None, []

    def oldest_time_needed(self) -> float:
        """Returns the earliest time from which the model may be run again."""
        points = [(self.time, self.supervisor.warm_up.history, self.supervisor.kept)]
        for mark in self._rewind.marks[:1]:
            kept = mark.get("reviews", {}).get("kept")
            points.append((mark["cycle"]["time"], mark["warm_up"]["history"], kept))
        oldest = math.inf
        for time, history, kept in points:
            if time is None or history is not None or self.parts.settings.traits.delayed:
                return -math.inf
            reviewed = kept[0].first_time - self.cycle.interval * OUTAGE if kept else time
            oldest = min(oldest, time, reviewed)
        return oldest

    def take(self, batches: Iterable[CheckedBatch], recorder: Recorder | None = None) -> None:
        self.cycle.refuse_if_busy()
        self._aim: float | None = None
        checked = self._in_order(batches)
        try:
            if self._smooths:
                for batch in checked:
                    self._rewind.take(batch, recorder)
            self.supervisor.run(checked, recorder)
        except DivergenceError as cause:
            if self._aim is None:  # it came from whatever makes the batches
                raise
            when = self.parts.monitor.clock.show(self._aim)
            error = DivergenceError(f"at time {when}, {cause}. {ADVICE}")
            error.time = self._aim
            raise error from None

    def _in_order(self, batches: Iterable[CheckedBatch]) -> Iterator[CheckedBatch]:
        cycle = self.cycle
        for batch in batches:
            now = self.parts.start_time if cycle.ensemble is None else cycle.time
            first = batch.time if batch.times is None else batch.first_time
            if now is not None and first < now:
                self._check_early(batch, first, now)
            if batch.kinds is not None and first == now and cycle.cycles and batch.has_window:
                warn(
                    f"a mean or sum at time {self.parts.monitor.clock.show(first)} is left out: "
                    "its window starts at the row before, which has the same time"
                )
            self._aim = batch.time
            yield batch
            self._aim = None

    def _check_early(self, batch: CheckedBatch, first: float, now: float) -> None:
        if now - first <= 4 * math.ulp(now):
            batch.time = max(batch.time, now)
            batch.times = None if batch.times is None else batch.times.clip(now)
            return
        reach = self._rewind.reach()
        if reach is not None and batch.times is None and first >= reach - 4 * math.ulp(reach):
            batch.time = max(first, reach)
            return
        show = self.parts.monitor.clock.show
        late = "a smoother takes late observations within its lag"
        if reach is not None:
            late = f"its lag reaches back to {show(reach)}, for one time at once"
        raise ValueError(
            f"time {show(first)} is before the filter's time {show(now)}; {late}, and reset() "
            "starts a new series"
        )

    def state(self) -> dict[str, Any]:
        marks = copied(self._rewind.marks) if self._smooths else None
        return {"start_time": self.parts.start_time, "rewind": marks} | self.supervisor.state()

    def restore(self, state: dict[str, Any]) -> None:
        settings, ensemble = self.parts.settings, state["cycle"]["ensemble"]
        if ensemble is not None and ensemble[0].shape != (settings.rows, settings.members):
            raise ValueError("its members or its model do not match its ensemble")
        self.parts.start_time = state["start_time"]
        self.supervisor.restore(state)
        self._rewind.marks = copied(state["rewind"] or [])
