"""Keeps a filter's latest batches, and reviews its half-width and its parameters against them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from enkfml._native.core import OUTAGE, Cycle, Recorder
from enkfml.adaptation import search
from enkfml.adaptation.half_width import LONGEST_TRIAL
from enkfml.adaptation.scoring import MOST_CYCLES, Score
from enkfml.adaptation.search import Outcome, Run, Search
from enkfml.adaptation.warm_up import WarmUp
from enkfml.analysis.sampling import Purpose, Streams
from enkfml.data.checked_batch import CheckedBatch
from enkfml.errors import POOR_MODEL, DivergenceError, Overflow, held_warnings
from enkfml.filters.assembly import Parts
from enkfml.filters.starter import Starter

#: The most batches that are kept, and the most of them times the number of variables.
MOST_BATCHES, MOST_VALUES = 2048, 8_000_000
#: The cycle of the first stop. Later ones double, until they are so far apart.
FIRST_STOP, STOPS_APART = 16, LONGEST_TRIAL
#: An overflow with fewer batches than this behind it is left to the warm-up.
FEWEST_BATCHES = 8


def _next(cycles: int, first: int, apart: int) -> int:
    """Returns the next of first, 2 first, 4 first and so on, and then of the multiples of apart."""
    return max(first, min(2 ** cycles.bit_length(), (cycles // apart + 1) * apart))


class Supervisor:
    """Gives the batches to the warm-up and the cycle, and stops between them for reviews."""

    def __init__(self, parts: Parts, cycle: Cycle, starter: Starter, warm_up: WarmUp) -> None:
        self._parts, self._cycle, self._starter, self.warm_up = parts, cycle, starter, warm_up
        self._most = min(MOST_BATCHES, MOST_VALUES // parts.settings.model.n_state)
        self._searches = parts.settings.searches and self._most >= search.FIRST_REVIEW
        self._active = self._searches or (parts.half_width and self._most >= STOPS_APART)
        self.repeatable = parts.settings.traits.repeatable
        self._streams = Streams(parts.settings.seed, 0, 0)
        self.kept: list[CheckedBatch] = []
        self._outcome, self._stop = Outcome(), FIRST_STOP
        #: The last time at which another start took the run's place.
        self.restarted: float | None = None

    def state(self) -> dict[str, Any]:
        """Returns all that changes as it runs, sharing nothing that later cycles write to."""
        own = {"kept": list(self.kept), "outcome": self._outcome, "stop": self._stop}
        own["restarted"] = self.restarted
        own["half_width"] = self._parts.half_width and self._parts.half_width.state()
        return {"cycle": self._cycle.state(), "warm_up": self.warm_up.state(), "reviews": own}

    def restore(self, state: dict[str, Any]) -> None:
        self._cycle.restore(state["cycle"])
        self.warm_up.restore(state["warm_up"])
        if (own := state.get("reviews")) is None:  # as in checkpoint formats 1 and 2
            self.forget()
            return
        self.kept, self._outcome, self._stop = list(own["kept"]), own["outcome"], own["stop"]
        self.restarted = own["restarted"]
        if self._parts.half_width is not None:
            self._parts.half_width.restore(own["half_width"])

    def forget(self) -> None:
        """Drops the kept batches, for a run that no longer follows from them."""
        self.kept, self._stop = [], _next(self._cycle.cycles, FIRST_STOP, STOPS_APART)
        if self._parts.half_width is not None:
            self._parts.half_width.forget()

    def oldest_time(self, state: dict[str, Any] | None = None) -> float:
        """Returns the earliest time that it may run from, now or once this state is restored."""
        kept = self.kept if state is None else state.get("reviews", {}).get("kept")
        return kept[0].first_time - self._cycle.interval * OUTAGE if kept else np.inf

    def take(self, batch: CheckedBatch, recorder: Recorder | None) -> None:
        self.run(iter([batch]), recorder)

    def run(self, batches: Iterator[CheckedBatch], recorder: Recorder | None) -> None:
        """Takes all of the batches."""
        cycle = self._cycle
        if not self._active:
            self.warm_up.run(batches, recorder)
            cycle.run(batches, recorder)
            return
        for batch in batches:
            if cycle.cycles >= self._stop:
                self._review()
            stretch = itertools.islice(batches, self._stop - cycle.cycles - 1)
            if (failed := self._run_keeping(itertools.chain([batch], stretch), recorder)) is None:
                continue
            if not self._rescued():
                raise failed[1]
            if (failed := self._run_keeping(iter([failed[0]]), recorder)) is not None:
                raise failed[1]

    def _run_keeping(
        self, batches: Iterator[CheckedBatch], recorder: Recorder | None
    ) -> tuple[CheckedBatch, DivergenceError] | None:
        """Returns the batch at which the run diverged, if it did, and the error."""
        kept, cycle, known = self.kept, self._cycle, len(self.kept)
        offset, drawn = cycle.cycles - known, map(self._keep, batches)
        try:
            self.warm_up.run(drawn, recorder)
            cycle.run(drawn, recorder)
        except DivergenceError as error:
            if cycle.cycles - offset == len(kept):  # it came from whatever makes the batches
                raise
            return kept[-1], error
        finally:
            taken = kept[known : cycle.cycles - offset]
            kept[known:] = [b if b.indices is not None else b.without_function() for b in taken]
        return None

    def _keep(self, batch: CheckedBatch) -> CheckedBatch:
        self.kept.append(batch)
        return batch

    def _repeatable(self) -> list[CheckedBatch]:
        """Returns the kept batches since the last whose operator was a function."""
        plain = itertools.takewhile(lambda batch: not batch.is_function, reversed(self.kept))
        return list(plain)[::-1][-self._most :]

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """Lets other runs use the cycle in silence. If one is interrupted, nothing has changed."""
        present, monitor = self.state(), self._parts.monitor
        try:
            with held_warnings(), monitor.silenced(), np.errstate(all="ignore"):
                yield
        except BaseException:
            self.restore(present)
            raise
        self._cycle.restore(present["cycle"])

    def _search(self, batches: list[CheckedBatch]) -> Search:
        rng = self._streams.at(self._cycle.cycles, Purpose.PRIOR)
        return Search(self._cycle, self._starter, batches, rng)

    def _adopt(self, run: Run) -> None:
        """Carries on from this run, with the record of what has happened to the present one."""
        assert run.state is not None
        cycle, monitor = self._cycle, self._parts.monitor
        notes, counts, past = monitor.held, monitor.totals[1:].copy(), cycle.past
        cycle.restore(run.state)
        if past is not None and not len(cycle.past.times):  # a fit brings no smoother's window
            cycle.past = replace(past, stacked=past.stacked.copy()).cut_off(self._parts.engine)
        monitor.held, monitor.totals[1:], self.warm_up.history = notes, counts, None
        self.restarted = cycle.time if run.restarted else self.restarted
        if self._parts.half_width is not None:
            self._parts.half_width.forget()

    def _review(self) -> None:
        cycle, now, widths = self._cycle, self._cycle.cycles, self._parts.half_width
        batches, holder, best, outcome = self._repeatable(), None, None, self._outcome
        usual = now == _next(now - 1, search.FIRST_REVIEW, MOST_CYCLES)
        due = self._searches and (usual or now - STOPS_APART < outcome.due <= now)
        if widths is not None:
            with self._aside():
                widths.review(cycle, batches)
        if due and len(batches) >= search.FIRST_REVIEW and self._can_restart(batches):
            with self._aside():
                trial = self._search(batches)
                holder = trial.standing()
                best, outcome = search.review(trial, holder, outcome, self._starter.cold)
            if best is not holder:
                self._adopt(best)
            elif self._is_lost(outcome, batches):
                raise Overflow("the state has run far out of the data's range, from every start")
        doing_well = due and not outcome.due
        keep = STOPS_APART if not self._searches else MOST_CYCLES if doing_well else self._most
        self.kept, self._outcome = batches[-keep:], outcome
        self._stop = _next(now, FIRST_STOP, STOPS_APART)
        self._parts.monitor.judge(
            "poor", POOR_MODEL if self._is_doubtful(outcome, batches) else None
        )

    def _can_restart(self, batches: list[CheckedBatch]) -> bool:
        """Returns whether another run can start at the first of these batches.

        A bounded state has no default prior, so it can start only where the user's prior holds.
        """
        return len(batches) == self._cycle.cycles or not self._parts.forecast.bounded_state

    def _is_lost(self, outcome: Outcome, batches: list[CheckedBatch]) -> bool:
        ensemble, direct = self._cycle.ensemble, not self._parts.forecast.bounded_state
        assert ensemble is not None
        return outcome.poor and direct and search.is_lost(ensemble, self._starter.measure(batches))

    def _is_doubtful(self, outcome: Outcome, batches: list[CheckedBatch]) -> bool:
        """Returns whether a cold start forecasts poorly while some variables are not measured.

        Noise may be part of a system. But it also lets a false model make what it likes of the
        variables that are not measured, and nothing in the data then tells the two apart.
        """
        traits = self._parts.settings.traits
        free = len(traits.fields) - len(traits.derivatives)
        sparse = outcome.poor and max((len(b.values) for b in batches), default=free) < free
        return sparse and self._starter.cold and not traits.probed_prior

    def _rescued(self) -> bool:
        """Searches after the run has diverged. Returns whether another run has taken its place."""
        batches = self._repeatable()
        if not (self._searches and len(batches) >= FEWEST_BATCHES and self._can_restart(batches)):
            return False
        with self._aside():
            best = self._search(batches).best(Run(Score()))
        if best.state is not None:
            self._adopt(best)
        return best.state is not None
