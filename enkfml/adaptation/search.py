"""A multistart search for the parameters of a filter that is doing badly.

The latest batches are kept. At each review, a run whose forecasts leave room for a better one is
challenged by other starts, which run through the same batches. The likelihood of the last of them
chooses the run that carries on. A review comes before a batch is taken, and uses only earlier
ones, so nothing looks ahead.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from enkfml._native.core import Cycle, Ensemble, Inflation
from enkfml._types import Floats
from enkfml.adaptation.scoring import HEADROOM, MOST_CYCLES, Score, climate_headroom, score_of
from enkfml.data.checked_batch import CheckedBatch
from enkfml.data.scales import Scales
from enkfml.errors import DivergenceError
from enkfml.statespace.solution import DECISIVE

#: The cycle of the first review. Later ones double, until they are `MOST_CYCLES` apart.
FIRST_REVIEW = 128
#: A model is not exact if noise makes up this share of the variance that analyses remove.
NOISY = 0.25
#: The most starts in one search, and the most searches in a row that may find nothing better.
MOST_STARTS, MOST_FAILURES = 6, 3
#: A start that is constrained runs through at most so many batches before it is opened.
EXPLORED = 1024
#: A refit is refused if it is so many of the run's standard deviations away from it.
APART = 3.0
#: A run whose state is this many of the data's spreads away from them is lost. It is checked so
#: many cycles apart.
LOST, STRIDE = 100.0, 16


class Starts(Protocol):
    """What puts the cycle at a start. filters/starter.py describes the methods."""

    cold: bool

    def measure(self, batches: Sequence[CheckedBatch]) -> Scales: ...
    def begin_near(self, scales: Scales, first: int, found: Floats) -> None: ...
    def begin_varied(
        self, scales: Scales, first: int, attempt: int, rng: np.random.Generator
    ) -> None: ...
    def begin_fitted(
        self,
        scales: Scales,
        first: int,
        batches: Sequence[CheckedBatch],
        rng: np.random.Generator,
        found: Floats | None = None,
    ) -> bool: ...


@dataclass(frozen=True)
class Run:
    """Where a run stands after the kept batches."""

    score: Score
    #: Whether its model explains the data, with no noise that the filter has had to add.
    exact: bool = False
    state: dict[str, Any] | None = None
    #: Whether it comes from another start than the present run's.
    restarted: bool = True

    @property
    def members(self) -> Floats:
        assert self.state is not None
        return np.asarray(self.state["ensemble"][0])


@dataclass(frozen=True)
class Outcome:
    """What the searches so far have come to. Its fields are part of the checkpoint format."""

    #: The next cycle at which a run that has not got worse is searched or fitted again. It is 0
    #: while there is no call for either.
    due: int = 0
    #: The number of searches in a row that have found nothing better.
    failures: int = 0
    #: The mean cost of a value after the last search, or when the model was last exact.
    cost: float = 0.0
    #: Whether the run was left with a model that does not explain the data.
    poor: bool = False


def is_lost(ensemble: Ensemble, scales: Scales) -> bool:
    """Returns whether the state is far outside the range of the data."""
    away = np.abs(ensemble.mean[: len(scales.centre)] - scales.centre)
    return bool(np.median(away / (scales.spread + scales.noise)) > LOST)


class Search:
    """One search, over the batches that end at the cycle's present."""

    def __init__(
        self, cycle: Cycle, starts: Starts, batches: list[CheckedBatch], rng: np.random.Generator
    ) -> None:
        self._cycle, self._starts, self._batches, self._rng = cycle, starts, batches, rng
        self._end, self._scored = cycle.cycles, min(MOST_CYCLES, (len(batches) + 1) // 2)
        self._first = self._end - len(batches)

    @cached_property
    def scales(self) -> Scales:
        return self._starts.measure(self._batches)

    def standing(self) -> Run:
        """Returns the run that the cycle holds."""
        score, inflation = score_of(self._cycle, self._scored), self._cycle.parts["inflation"]
        assert isinstance(inflation, Inflation)
        consistent = score.surprise < 1.1 + 4 * np.sqrt(2 / max(score.count, 1))
        noisy = inflation.noise_share(self._cycle.interval) > NOISY
        skilful = score.headroom < HEADROOM or score.headroom < climate_headroom(self.scales) / 2
        return Run(score, bool(consistent and skilful and not noisy), self._cycle.state())

    def _try(self, scales: Scales, begin: Callable[[], object]) -> Run:
        cycle = self._cycle
        try:
            if begin() is False:
                return Run(Score())
            while cycle.cycles < self._end:
                cycle.run(self._batches[cycle.cycles - self._first :][:STRIDE])
                assert cycle.ensemble is not None
                if is_lost(cycle.ensemble, scales):
                    return Run(Score())
        except DivergenceError:
            return Run(Score())
        return self.standing()

    def _refitted(self, run: Run) -> Run | None:
        """Returns a run with an exact model, after a fit of all the batches from its parameters.

        It returns None if that fit cannot be made, or disagrees with the run.
        """
        given = self.scales, self._first, self._batches, self._rng, run.members
        fit = self._try(self.scales, partial(self._starts.begin_fitted, *given))
        if fit.state is None:
            return None
        moves = (fit.members.mean(axis=1) - run.members.mean(axis=1)) ** 2
        agrees = np.mean(moves / (run.members.var(axis=1) + 1e-300)) < APART**2
        # The fit has made no forecasts, so the run's own go on standing for it.
        assert run.state is not None
        parts = fit.state["parts"] | {"scores": run.state["parts"]["scores"]}
        return replace(run, state=fit.state | {"parts": parts}) if agrees else None

    def refined(self, holder: Run) -> Run | None:
        """Returns the holder after a fit of its whole record, or None if there can be none.

        A filter forgets, and a fit does not.
        """
        return None if self._first else self._refitted(replace(holder, restarted=False))

    def best(self, holder: Run) -> Run:
        """Returns the best run that it finds, which is the holder unless one is decisively better.

        The search ends at the first exact model, since no start is expected to beat that.
        """
        starts, first, rng = self._starts, self._first, self._rng
        scales, best = self.scales, holder

        def second_pass(run: Run) -> Run:
            return self._try(scales, lambda: starts.begin_near(scales, first, run.members))

        def better(run: Run) -> Run:
            margin = DECISIVE * (best is holder)
            return run if run.score.cost + margin < best.score.cost else best

        earlier = self._batches[: -self._scored]
        fitted = self._try(scales, lambda: starts.begin_fitted(scales, first, earlier, rng))
        if fitted.exact and fitted.score.cost < holder.score.cost + DECISIVE:
            # Its forecasts have vouched for it, and it does better still from all of the batches.
            return self._refitted(fitted) or fitted
        if (best := better(fitted)).exact and fitted.exact:
            return best
        if holder.score.cost < np.inf:
            best = better(second_pass(holder))
        lowest, recent = np.inf, max(first, self._end - EXPLORED)
        for attempt in range(MOST_STARTS):
            if best.exact or fitted.state is not None:  # a fit sees further than these
                break
            run = self._try(scales, partial(starts.begin_varied, scales, recent, attempt, rng))
            if run.score.cost < lowest:
                lowest, best = run.score.cost, better(second_pass(run))
        return best


def review(search: Search, holder: Run, last: Outcome, cold: bool) -> tuple[Run, Outcome]:
    """Returns the run that is to carry on, after a search if one is called for.

    An exact model that took a search to find is instead fitted again as the record grows.
    """
    assert holder.state is not None
    cycle, headroom, chance = holder.state["cycles"], holder.score.headroom, holder.score.chance
    if holder.exact and last.due:
        if cycle < last.due:
            return holder, replace(last, cost=holder.score.mean_cost, poor=False)
        if (refined := search.refined(holder)) is not None:
            return refined, Outcome(cycle + cycle // 2, 0, holder.score.mean_cost)
    if headroom < HEADROOM + chance * holder.exact or (holder.exact and not cold):
        return holder, Outcome()
    if holder.score.mean_cost > last.cost + headroom / 3 + chance + HEADROOM:
        last = Outcome()
    if cycle < last.due or last.failures >= (1 if holder.exact else MOST_FAILURES):
        return holder, replace(last, poor=last.poor and not holder.exact)
    best = search.best(holder)
    gain = holder.score.mean_cost - best.score.mean_cost
    failures = 0 if gain > HEADROOM / 2 else last.failures + 1
    poor = not best.exact and best.score.headroom > HEADROOM
    return best, Outcome(cycle + min(cycle, 4 * MOST_CYCLES), failures, best.score.mean_cost, poor)
