"""Watches a run, and warns of what deserves a look."""

from __future__ import annotations

from enkfml.data.clock import Clock
from enkfml.errors import warn
from enkfml.filters.run_state import Outcome, RunState

#: Innovations whose variance stays this many times too large mean that the truth is lost.
LOST = 3.0
#: One wild observation counts for no more than this, so that it cannot raise the alarm.
WILDEST = 16.0


class Monitor:
    def __init__(self) -> None:
        #: While set, only what outlasts a warm-up is noted.
        self.quiet = False
        self.clock = Clock()

    def watch(self, run: RunState, outcome: Outcome) -> None:
        count, before = len(outcome.reading.values), run.surprise
        surprise = outcome.misfit / count if outcome.misfit < WILDEST * count else WILDEST
        run.surprise += (0.02 * count if count < 5 else 0.1) * (surprise - before)
        # The second case is a run that has been lost since its quiet warm-up.
        if run.surprise > LOST and not self.quiet and (before <= LOST or not run.cycle % 100):
            message = (
                f"by {self._now(run)} the innovations are far larger than the filter expects, so "
                "it may have lost the truth: check std, and try more members, more inflation or "
                "model_noise"
            )
            self._note(run, "lost", message, "lost" not in run.notes)

    def replaced(self, run: RunState, count: int) -> None:
        before = run.replaced
        run.replaced += count
        message = f"by {self._now(run)}, {run.replaced} members had overflowed and been replaced"
        more_digits = len(str(run.replaced)) > len(str(before))  # again at 10, 100, ...
        if not self.quiet:
            self._note(run, "replaced", message, more_digits or "replaced" not in run.notes)

    def restarted(self, run: RunState) -> None:
        message = (
            f"the forecast to {self._now(run)} overflowed, so the state was started again from "
            "the observations"
        )
        if not self.quiet:
            self._note(run, "restart", message, "restart" not in run.notes)

    def confounded(self, run: RunState, name: str) -> None:
        message = (
            f"observation error and model noise cannot be told apart for {name!r}: too little "
            "carries over from one observation to the next; give std"
        )
        self._note(run, "confounded", message, "confounded" not in run.notes)

    def _now(self, run: RunState) -> str:
        return f"time {self.clock.show(run.time or 0)}"

    def _note(self, run: RunState, kind: str, message: str, aloud: bool) -> None:
        run.notes[kind] = message
        if aloud:
            warn(message)
