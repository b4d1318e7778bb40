"""Decides when to search for the parameters of a filter that is doing badly.

The latest batches are kept. At each review, a run whose forecasts leave room for a better one is
challenged by other starts, which run through the same batches. The likelihood of the last of them
chooses the run that carries on. A review comes before a batch is taken, and uses only earlier
ones, so nothing looks ahead. filters/multistart.py makes the search.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.adaptation.scoring import HEADROOM, MOST_CYCLES, Score

#: The cycle of the first review. Later ones double, until they are `MOST_CYCLES` apart.
FIRST_REVIEW = 128
#: A model is not exact if noise makes up this share of the variance that analyses remove.
NOISY = 0.25
#: The most searches in a row that may find nothing better.
MOST_FAILURES = 3
#: A start that is constrained runs through at most so many batches before it is opened.
EXPLORED = 1024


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


def review(
    holder: Run,
    last: Outcome,
    cold: bool,
    search: Callable[[Run], Run],
    refit: Callable[[Run], Run | None],
) -> tuple[Run, Outcome]:
    """Returns the run that is to carry on, after a search if one is called for.

    An exact model that took a search to find is instead fitted again as the record grows.
    """
    assert holder.state is not None
    cycle, headroom, chance = holder.state["cycles"], holder.score.headroom, holder.score.chance
    if holder.exact and last.due:
        if cycle < last.due:
            return holder, replace(last, cost=holder.score.mean_cost, poor=False)
        if (refined := refit(holder)) is not None:
            return refined, Outcome(cycle + cycle // 2, 0, holder.score.mean_cost)
    if headroom < HEADROOM + chance * holder.exact or (holder.exact and not cold):
        return holder, Outcome()
    if holder.score.mean_cost > last.cost + headroom / 3 + chance + HEADROOM:
        last = Outcome()
    if cycle < last.due or last.failures >= (1 if holder.exact else MOST_FAILURES):
        return holder, replace(last, poor=last.poor and not holder.exact)
    best = search(holder)
    gain = holder.score.mean_cost - best.score.mean_cost
    failures = 0 if gain > HEADROOM / 2 else last.failures + 1
    poor = not best.exact and best.score.headroom > HEADROOM
    return best, Outcome(cycle + min(cycle, 4 * MOST_CYCLES), failures, best.score.mean_cost, poor)
