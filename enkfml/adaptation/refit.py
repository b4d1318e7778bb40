"""Fits the first observations all at once, for as long as the model explains them exactly.

A filter linearises each analysis about the estimate of its time, and the first estimates are the
worst. While the record is short it is cheap to go back: Gauss-Newton finds the first state and the
parameters that best explain all of it. If the residuals are no more than observation error, that
fit replaces the ensemble, and there is no need for inflation or model noise. If they are more, the
warm-up instead repeats the run now and then, starting from the model noise that it has found.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enkfml._native.core import Ensemble, Inflation, Part, Step
from enkfml._types import Floats, Mask
from enkfml.adaptation.errors import ErrorEstimate
from enkfml.adaptation.forgetting import Forgetting
from enkfml.adaptation.free_run import Dynamics, FreeRun, FreeRunSearch, slopes
from enkfml.analysis.sampling import Purpose, centred_basis, standard_anomalies
from enkfml.data.checked_batch import CheckedBatch

#: The largest problem that is worth it: rows of the ensemble, and batches.
MOST_ROWS, MOST_BATCHES = 40, 512
#: A model in Python is slow, so its fits stop once they have run it over this many intervals.
MOST_WORK_IN_PYTHON = 4000
#: The record grows by this factor between two fits.
GROWTH = 1.2
#: It gives up after this many bad fits in a row, or this many that came after a good one.
MOST_MISSES, MOST_REVERSALS = 4, 2
#: A state that starts from its first observation has, in effect, a prior this many spreads wide.
FLAT = 10.0


class Inexact(Exception):
    """The model no longer explains the record, though an earlier fit took it to."""


@dataclass(frozen=True)
class Progress:
    """The rows of the first ensemble are mean + root w, where w has a standard normal prior."""

    mean: Floats
    root: Floats
    #: The w of the last fit, and whether the ensemble rests on it.
    best: Floats | None = None
    in_force: bool = False
    due: int = 2
    misses: int = 0
    work: int = 0
    #: The cycles that rejected values, each with what it kept.
    screened: tuple[tuple[int, CheckedBatch], ...] = ()


class Refit(Part):
    """Replaces the ensemble by a fit of the record so far.

    Args:
        rows: The number of state variables and parameters.
        start: Gives the time of the prior, if it has one.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        unknown_state: Mask,
        rows: int,
        start: Callable[[], float | None],
        parts: tuple[Inflation, Forgetting, ErrorEstimate],
        in_python: bool,
    ) -> None:
        self._dynamics, self._unknown = dynamics, unknown_state
        self._rows, self._start = rows, start
        self._inflation, self._forgetting, self._errors = parts
        self._history: list[CheckedBatch] | None = None
        self._most_work = MOST_WORK_IN_PYTHON if in_python else math.inf

    def begin(self, ensemble: Ensemble) -> None:
        mean, std = ensemble.moments[:, : self._rows].copy()
        given = np.append(~self._unknown, np.ones(self._rows - len(self._unknown), bool)) & (
            std > 0
        )
        anomalies = (ensemble.values[: self._rows] - mean[:, None])[given] / std[given, None]
        axes, widths, _ = np.linalg.svd(anomalies / math.sqrt(ensemble.members - 1), False)
        root = np.zeros((self._rows, int((widths > 1e-9).sum())))
        root[given] = std[given, None] * (axes * widths)[:, : root.shape[1]]
        own = np.diag(std)[:, np.flatnonzero(self._unknown)]
        self.held = Progress(mean, np.hstack([own, root]))

    @property
    def has_given_up(self) -> bool:
        known = self.held
        return known is not None and (known.misses >= MOST_MISSES or known.work > self._most_work)

    def has_found_noise(self) -> bool:
        return self._inflation.calls_for_noise() and not (self.held and self.held.in_force)

    def inherit(self, parts: dict[str, Any]) -> None:
        """Starts a repeat of the run from the noise and the errors that it had come to."""
        self._inflation.by_field[:] = parts["inflation"]["by_field"]
        self._errors.restore(parts["errors"])
        if (earlier := parts["refit"]["held"]) is not None:
            self.held = replace(
                self.held, due=earlier.due, misses=earlier.misses, work=earlier.work
            )

    @contextmanager
    def given(self, history: list[CheckedBatch]) -> Iterator[None]:
        """Lends it the record, up to the batch of the cycle that is about to run."""
        self._history = history
        try:
            yield
        finally:
            self._history = None

    def refine(self, step: Step) -> None:
        if step.rejected and self.held is not None and step.cycle < MOST_BATCHES:
            kept = step.cycle, step.batch.without_function()
            self.held = replace(self.held, screened=(*self.held.screened, kept))
        history, known = self._history, self.held
        if history is None or known is None or len(history) < known.due or not step.count:
            return
        if any(batch.is_function or batch.covariance is not None for batch in history):
            self.held = replace(known, misses=MOST_MISSES)
            return
        screened = dict(known.screened)
        history = [screened.get(cycle, batch) for cycle, batch in enumerate(history)]
        problem = self._problem(step, history, known)
        # Where the filter has the parameters is a second opinion, should the last fit be a trap.
        n, starts = len(self._unknown), [] if known.best is None else [known.best]
        first = np.zeros(known.root.shape[1]) if known.best is None else known.best
        gap = step.target.mean[n : self._rows] - known.mean[n:] - known.root[n:] @ first
        unit = np.linalg.norm(known.root[n:], axis=1) + 1e-300
        starts.append(first + np.linalg.lstsq(known.root[n:] / unit[:, None], gap / unit, 1e-9)[0])
        found = problem.solve(starts)
        known = replace(known, work=known.work + problem.work)

        exact = found is not None and found.is_plausible
        if known.in_force and not exact:
            raise Inexact
        due = max(len(history) + 1, math.ceil(GROWTH * len(history)))
        misses = 0 if exact else known.misses + 1
        self.held = replace(
            known, best=found and found.run.w, in_force=exact, due=due, misses=misses
        )
        if found is not None and exact:
            self._adopt(step, found)

    def _problem(self, step: Step, history: list[CheckedBatch], known: Progress) -> FreeRun:
        start, first = self._start(), history[0]
        width = np.ones(known.root.shape[1])
        if start is None and first.indices is not None:
            seen = np.isin(np.flatnonzero(self._unknown), first.indices)
            width[: len(seen)][seen] = FLAT
        return FreeRun(
            self._dynamics,
            step,
            history,
            first.first_time if start is None else start,
            (known.mean, known.root, width),
            [
                (groups := self._errors.groups(batch), self._errors.table[0, groups])
                for batch in history
            ],
        )

    def _adopt(self, step: Step, found: FreeRunSearch) -> None:
        target, rows, size = step.target, self._rows, len(found.run.w)
        rng = step.streams.at(step.cycle, Purpose.REFIT)
        draws = standard_anomalies(rng, size + target.rows - rows, centred_basis(target.members))
        offsets, states = found.root() @ draws[:size], found.run.states
        target.values[:rows] = states[-1, :rows, :1] + slopes(states[-1, :rows]) @ offsets
        target.values[rows:] = draws[size:]
        target.update_moments(step.engine)
        if (past := step.past) is not None and len(past.times):
            earlier = states[-1 - len(past.times) : -1]
            past.values[:] = earlier[..., :1] + slopes(earlier) @ offsets
            past.stacked.update_moments(step.engine)
            step.past = replace(past, settled=0 * past.settled, unbroken=len(past.times))
        self._inflation.relax()
        self._forgetting.resume_from(target)
        for group, std in found.problem.normal_errors(found.scale).items():
            self._errors.table[0, group] = std
