"""Learns the half-width of localisation by a compass search on the likelihood of the innovations.

Now and then the latest cycles are run again with a wider and a narrower half-width along each
axis. One that forecasts decisively better is used from then on.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml._native.core import Cycle
from enkfml._types import Floats
from enkfml.adaptation.scoring import HEADROOM, costs_of, is_better, score_of
from enkfml.data.checked_batch import CheckedBatch
from enkfml.errors import DivergenceError

#: The factor by which a trial changes the half-width.
FACTOR = 1.6
#: The most steps that one trial takes along an axis.
MOST_STEPS = 3
#: The most cycles in a trial, and between two.
LONGEST_TRIAL, LONGEST_WAIT = 64, 2048
#: A trial needs the headroom to have kept this share of what it was at the last review.
STEADY = 0.7


class HalfWidth:
    """The half-width that a local analysis is to use.

    Args:
        widths: The first guess, for each axis.
        limits: Two rows: the widths below and above which there is no difference to be made.
        first: The cycle before which there is no trial.
    """

    def __init__(self, widths: Floats, limits: Floats, first: int) -> None:
        self.widths, self._limits, self._first = widths, limits, first
        #: The cycle's state at the start of the next trial, once that has come.
        self._mark: dict[str, Any] | None = None
        self._due, self._wait = 0, 0
        #: The headroom at the last review, and at the last trial.
        self._headroom = self._tried = np.inf

    def state(self) -> dict[str, Any]:
        timing = self._due, self._wait, self._headroom, self._tried
        return {"widths": self.widths, "mark": self._mark, "timing": timing}

    def restore(self, state: dict[str, Any]) -> None:
        if state["widths"].shape != self.widths.shape or not (state["widths"] > 0).all():
            raise ValueError("its half-width does not suit its grid")
        self.widths, self._mark = state["widths"], state["mark"]
        self._due, self._wait, self._headroom = state["timing"][:3]
        self._tried = state["timing"][-1]  # format 3 has one headroom for both

    def forget(self) -> None:
        """Drops the start of the next trial, for a run that no longer follows from it."""
        self._mark = None

    def _cost(
        self, cycle: Cycle, batches: list[CheckedBatch], widths: Floats, rival: Floats | None = None
    ) -> Floats:
        """Returns each cycle's cost. It is infinite if the run fails, or trails a rival halfway."""
        assert self._mark is not None
        self.widths, half = widths, len(batches) // 2
        cycle.restore(self._mark)
        try:
            cycle.run(batches[:half])
            if rival is not None and costs_of(cycle, half).sum() > rival[:half].sum():
                return np.full(len(batches), np.inf)
            cycle.run(batches[half:])
        except DivergenceError:
            return np.full(len(batches), np.inf)
        return costs_of(cycle, len(batches))

    def _trial(self, cycle: Cycle, batches: list[CheckedBatch], lowest: Floats) -> Floats:
        best, (narrowest, widest) = self.widths, self._limits
        for axis in np.flatnonzero(widest > narrowest).tolist():
            # Too wide a half-width does its harm slowly, so it needs the stronger evidence.
            for factor, errors in (1 / FACTOR, 0), (FACTOR, 2):
                before = best
                for _ in range(MOST_STEPS):
                    widths = best.copy()
                    widths[axis] = min(best[axis], widest[axis]) * factor
                    if not narrowest[axis] < widths[axis] < FACTOR * widest[axis]:
                        break
                    cost = self._cost(cycle, batches, widths, lowest if errors else None)
                    if not is_better(cost, lowest, errors):
                        break
                    best, lowest = widths, cost
                if best is not before:
                    break
        return best

    def review(self, cycle: Cycle, kept: list[CheckedBatch]) -> None:
        """Ends the trial that is under way, and starts the next if it is due.

        The caller puts the cycle back as it was.

        Args:
            kept: The batches that end at the present.
        """
        present, widths, mark = cycle.state(), self.widths, self._mark
        score = score_of(cycle, min(len(kept), LONGEST_TRIAL))
        headroom = max(score.headroom, score.chance)
        count = 0 if mark is None else present["cycles"] - mark["cycles"]
        # While the forecasts are improving fast, any answer would soon be out of date.
        if mark is not None and 0 < count <= len(kept) and headroom > STEADY * self._headroom:
            # After the warm-up has gone back, the present run no longer follows from the mark.
            same = _same(mark["scales"], present["scales"])
            cost = costs_of(cycle, count) if same else self._cost(cycle, kept[-count:], widths)
            self.widths = self._trial(cycle, kept[-count:], cost)
            # Trials that change nothing grow rarer, and quickly so if there is little to gain.
            longer = (self._wait + count) * (1 if headroom > HEADROOM else 16)
            self._wait = min(longer, LONGEST_WAIT) if self.widths is widths else 0
            self._due, self._tried = present["cycles"] + self._wait, headroom
        changed = not self._tried / 2 < headroom < 1.5 * self._tried + HEADROOM
        due = present["cycles"] >= (self._first if changed else self._due)
        self._mark = present if due else None
        self._headroom = headroom


def _same(first: Any, second: Any) -> bool:
    return first is second or (first and second and np.array_equal(first.times, second.times))
