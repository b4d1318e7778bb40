"""Drives the cycle: through its warm-up, along a series, and back for a late observation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

from enkfml._native.core import Ensemble, Recorder
from enkfml.adaptation import refit
from enkfml.adaptation.warm_up import Needs, WarmUp
from enkfml.analysis.sampling import Purpose
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.priors import PriorTable
from enkfml.errors import DivergenceError, warn
from enkfml.filters.assembly import Parts, Stage, assemble
from enkfml.filters.rewind import Rewind
from enkfml.filters.starter import Starter
from enkfml.filters.supervisor import Supervisor

ADVICE = "Try a narrower prior, a smaller step, more members or more frequent observations"


class Runner:
    def __init__(self, parts: Parts, analysis: Stage, start_time: float | None) -> None:
        settings, self.parts = parts.settings, parts
        refitter = self._refitter()
        self.cycle = assemble(parts, analysis, {"refit": refitter} if refitter else {})
        if refitter is not None:
            self.cycle.closing.insert(0, refitter.refine)
        self.starter = Starter(parts, self.cycle, start_time)
        needs = Needs(
            state=bool(settings.state.default.any()),
            parameters=bool(settings.parameters.default.any()),
            volatile=settings.traits.probed_prior or bool(settings.traits.inputs),
            repeatable=settings.traits.repeatable,
            fields=settings.traits.fields,
            measure=self.starter.measure,
            begin=self.starter.begin,
        )
        self.warm_up = WarmUp(self.cycle, needs, parts.monitor, refitter)
        self.supervisor = Supervisor(parts, self.cycle, self.starter, self.warm_up)
        lag = settings.variant.lag
        self.rewind = Rewind(self.cycle, self.supervisor, parts.monitor, lag) if lag else None
        if not (needs.state or needs.parameters):
            self.starter.begin(None)

    def _refitter(self) -> refit.Refit | None:
        """Returns the part that refits a short record, or None if it does not suit.

        It is for a small model of the user's own, or one with priors, that may be exact.
        """
        parts, settings = self.parts, self.parts.settings
        rows = settings.model.n_state + settings.model.n_parameters
        suits = settings.traits.probed_prior or not settings.parameters.default.any()
        noisy = settings.noise.any() or settings.noise_recipe is not None
        small = rows <= refit.MOST_ROWS and settings.rows < settings.members
        small &= settings.traits.repeatable
        if parts.forgetting is None or settings.variant.local or noisy or not (suits and small):
            return None
        adapting = parts.inflation, parts.forgetting, parts.errors
        unknown = settings.state.default
        program = settings.traits.program
        in_python = program is None or any(term.function for term in program().terms)
        return refit.Refit(
            parts.forecast, unknown, rows, lambda: self.start_time, adapting, in_python
        )

    @property
    def start_time(self) -> float | None:
        """When the prior holds, or None for at the first observation."""
        return self.starter.time

    @property
    def time(self) -> float | None:
        return self.start_time if self.cycle.ensemble is None else self.cycle.time

    def started(self) -> Ensemble:
        if self.cycle.ensemble is None:
            raise ValueError(
                "there is no ensemble yet: a default prior needs observations. Assimilate some "
                "first, or give both state and parameters"
            )
        return self.cycle.ensemble

    def reset(self, prior: PriorTable, time: float | None) -> None:
        self.cycle.refuse_if_busy()
        rng = self.parts.streams.at(self.cycle.cycles + 1, Purpose.PRIOR)
        self.starter.draw_state(prior, time, rng)
        self.supervisor.forget()
        self.parts.forecast.constraints.begin(self.started())
        self.warm_up.history = None
        if self.rewind is not None:
            self.rewind.forget()

    def oldest_time_needed(self) -> float:
        """Returns the earliest time from which the model may be run again."""
        if (
            self.warm_up.history is not None
            or self.time is None
            or self.parts.settings.traits.delayed
        ):
            return -math.inf
        oldest = min(self.time, self.supervisor.oldest_time())
        return oldest if self.rewind is None else min(oldest, self.rewind.oldest_time())

    def take(self, batches: Iterable[CheckedBatch], recorder: Recorder | None = None) -> None:
        self.cycle.refuse_if_busy()
        self._aim: float | None = None
        checked = self._in_order(batches)
        try:
            if self.rewind is not None:
                for batch in checked:
                    self.rewind.take(batch, recorder)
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
            now = self.start_time if cycle.ensemble is None else cycle.time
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
        reach = None if self.rewind is None else self.rewind.reach(self.start_time)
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
        own = {"start_time": self.start_time, "rewind": self.rewind and self.rewind.state()}
        return own | self.supervisor.state()

    def restore(self, state: dict[str, Any]) -> None:
        settings, ensemble = self.parts.settings, state["cycle"]["ensemble"]
        if ensemble is not None and ensemble[0].shape != (settings.rows, settings.members):
            raise ValueError("its members or its model do not match its ensemble")
        self.starter.time = state["start_time"]
        self.supervisor.restore(state)
        if self.rewind is not None and state["rewind"] is not None:
            self.rewind.restore(state["rewind"])
