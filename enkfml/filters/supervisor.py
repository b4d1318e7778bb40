"""Keeps a filter's latest batches, and reviews its half-width and its parameters against them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from enkfml._native.core import Recorder
from enkfml.adaptation import search
from enkfml.adaptation.half_width import LONGEST_TRIAL
from enkfml.adaptation.scoring import MOST_CYCLES
from enkfml.adaptation.search import Outcome, Run
from enkfml.data.checked_batch import CheckedBatch
from enkfml.errors import POOR_MODEL, DivergenceError, Overflow, held_warnings
from enkfml.filters.multistart import FAILED, Search
from enkfml.filters.starter import Starter
from enkfml.filters.warm_up import WarmUp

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

    def __init__(self, starter: Starter) -> None:
        self._starter, self._parts, self._cycle = starter, starter.parts, starter.cycle
        self._settings, self._widths = starter.parts.settings, starter.parts.half_width
        self.warm_up = WarmUp(starter)
        self._most = min(MOST_BATCHES, MOST_VALUES // self._settings.model.n_state)
        self._searches = self._settings.searches and self._most >= search.FIRST_REVIEW
        self._active = self._searches or (self._widths and self._most >= STOPS_APART)
        self.kept: list[CheckedBatch] = []
        self._outcome, self._stop = Outcome(), FIRST_STOP
        #: The last time at which another start took the run's place.
        self.restarted: float | None = None

    def state(self) -> dict[str, Any]:
        """Returns all that changes as it runs, sharing nothing that later cycles write to."""
        own = {"kept": list(self.kept), "outcome": self._outcome, "stop": self._stop}
        own |= {"restarted": self.restarted, "half_width": self._widths and self._widths.state()}
        return {"cycle": self._cycle.state(), "warm_up": self.warm_up.state(), "reviews": own}

    def restore(self, state: dict[str, Any]) -> None:
        self._cycle.restore(state["cycle"])
        self.warm_up.restore(state["warm_up"])
        if (own := state.get("reviews")) is None:  # as in checkpoint formats 1 and 2
            self.forget()
            return
        self.kept, self._outcome, self._stop = list(own["kept"]), own["outcome"], own["stop"]
        self.restarted = own["restarted"]
        if self._widths is not None:
            self._widths.restore(own["half_width"])

    def forget(self) -> None:
        """Drops the kept batches, for a run that no longer follows from them."""
        self.kept, self._stop = [], _next(self._cycle.cycles, FIRST_STOP, STOPS_APART)
        if self._widths is not None:
            self._widths.forget()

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
        present, self._parts.monitor.quiet = self.state(), True
        try:
            with held_warnings(), np.errstate(all="ignore"):
                yield
        except BaseException:
            self.restore(present)
            raise
        finally:
            self._parts.monitor.quiet = False
        self._cycle.restore(present["cycle"])

    def _adopt(self, run: Run) -> None:
        """Carries on from this run, with the record of what has happened to the present one."""
        assert run.state is not None
        cycle, monitor = self._cycle, self._parts.monitor
        notes, counts = monitor.held, monitor.totals[1:].copy()
        cycle.restore(run.state)
        monitor.held, monitor.totals[1:], self.warm_up.history = notes, counts, None
        self.restarted = cycle.time if run.restarted else self.restarted
        if self._widths is not None:
            self._widths.forget()

    def _review(self) -> None:
        now, batches, outcome = self._cycle.cycles, self._repeatable(), self._outcome
        usual = now == _next(now - 1, search.FIRST_REVIEW, MOST_CYCLES)
        due = self._searches and (usual or now - STOPS_APART < outcome.due <= now)
        if self._widths is not None:
            with self._aside():
                self._widths.review(self._cycle, batches)
        if due and (trial := self._search(batches, search.FIRST_REVIEW)):
            with self._aside():
                holder, cold = trial.standing(), self._settings.cold
                best, outcome = search.review(holder, outcome, cold, trial.best, trial.refined)
            if best is not holder:
                self._adopt(best)
            elif outcome.poor and not self._parts.forecast.bounded_state and trial.is_lost():
                raise Overflow("the state has run far out of the data's range, from every start")
        doing_well = due and not outcome.due
        keep = STOPS_APART if not self._searches else MOST_CYCLES if doing_well else self._most
        self.kept, self._outcome = batches[-keep:], outcome
        self._stop = _next(now, FIRST_STOP, STOPS_APART)
        self._parts.monitor.judge("poor", POOR_MODEL if self._is_doubtful(batches) else None)

    def _search(self, batches: list[CheckedBatch], fewest: int) -> Search | None:
        """Returns a search, or None if no other run can be tried on these batches.

        A bounded state has no default prior, so it can start only where the user's prior holds.
        """
        can_start = len(batches) == self._cycle.cycles or not self._parts.forecast.bounded_state
        possible = self._searches and len(batches) >= fewest and can_start
        return Search(self._starter, batches) if possible else None

    def _is_doubtful(self, batches: list[CheckedBatch]) -> bool:
        """Returns whether a cold start forecasts poorly while some variables are not measured.

        Noise may be part of a system. But it also lets a false model make what it likes of the
        variables that are not measured, and nothing in the data then tells the two apart.
        """
        traits = self._settings.traits
        free = len(traits.fields) - len(traits.derivatives)
        sparse = self._outcome.poor and max((len(b.values) for b in batches), default=free) < free
        return sparse and self._settings.cold and not traits.probed_prior

    def _rescued(self) -> bool:
        """Searches after the run has diverged. Returns whether another run has taken its place."""
        if (trial := self._search(self._repeatable(), FEWEST_BATCHES)) is None:
            return False
        with self._aside():
            best = trial.best(FAILED)
        if best is not FAILED:
            self._adopt(best)
        return best is not FAILED
