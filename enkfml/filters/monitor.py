"""Watches a run, and warns of overflows, divergence and errors that cannot be told apart."""

from __future__ import annotations

from collections.abc import Container

from enkfml._native.core import Inflation, Step, Watch
from enkfml.adaptation.errors import ErrorEstimate
from enkfml.adaptation.scoring import WILDEST
from enkfml.data.clock import Clock
from enkfml.errors import warn
from enkfml.filters.settings import Settings

#: Innovations whose variance stays this many times too large mean that the truth is lost.
LOST = 3.0
#: After these numbers of cycles it asks whether the two kinds of error can be told apart.
REVIEWS = (64, 256, 1024)


class Monitor(Watch):
    """Keeps a run's counts and warnings. `held` maps each kind of warning to its latest message."""

    def __init__(self, settings: Settings, errors: ErrorEstimate, inflation: Inflation) -> None:
        super().__init__(LOST, WILDEST)
        self._settings, self._errors, self._inflation = settings, errors, inflation
        self.held, self.clock = {}, Clock()
        #: While set, only what outlasts a warm-up is noted.
        self.quiet = False
        #: The kinds of warning that are not given aloud, while their cycles run again.
        self.given: Container[str] = ()

    @property
    def surprise(self) -> float:
        return float(self.totals[0])

    def judge(self, kind: str, message: str | None) -> None:
        """Notes a warning of this kind, or withdraws it if the message is None."""
        if message is not None:
            self._note(kind, message)
        elif kind in self.held:
            self.held = {other: note for other, note in self.held.items() if other != kind}

    def report(self, step: Step, surprise_before: float) -> None:
        if not self.quiet:
            self._report_trouble(step, surprise_before)
        due = step.estimated and step.cycle + 1 in REVIEWS and self._settings.estimates_noise
        if not due or step.scales is None:
            return
        if (confounded := self._errors.confounded(step.scales, self._inflation.memory())).any():
            name = self._settings.model.state_names[confounded.argmax()]
            self._note(
                "confounded",
                f"observation error and model noise cannot be told apart for {name!r}: too little "
                "carries over from one observation to the next; give std",
            )

    def _report_trouble(self, step: Step, surprise_before: float) -> None:
        if step.replaced:
            total = int(self.totals[1])
            self._note(
                "replaced",
                f"by {self._now(step)}, {total} members had overflowed and been replaced",
                again=len(str(total)) > len(str(total - step.replaced)),  # at 10, 100, ...
            )
        if step.restarted:
            self._note(
                "restart",
                f"the forecast to {self._now(step)} overflowed, so the state was started again "
                "from the observations",
            )
        # The second case is a run that has been lost since its quiet warm-up.
        newly = surprise_before <= LOST or not (step.cycle + 1) % 100
        if step.count and self.surprise > LOST and newly:
            self._note(
                "lost",
                f"by {self._now(step)} the innovations are far larger than the filter expects, so "
                "it may have lost the truth: check std, and try more members, more inflation or "
                "model_noise",
            )

    def _now(self, step: Step) -> str:
        return f"time {self.clock.show(step.end)}"

    def _note(self, kind: str, message: str, again: bool = False) -> None:
        aloud, self.held = again or kind not in self.held, {**self.held, kind: message}
        if aloud and kind not in self.given:
            warn(message)
