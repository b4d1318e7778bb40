"""Rolling-origin evaluation (Tashman 2000): forecasts from many rows, each of the rows after it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.table import Table
from enkfml.validation.baselines import simple_forecasts
from enkfml.validation.skill import Forecasts, Skill, scored

#: The share of a record that is held out to judge a fit on, which must exceed so many rows.
UNSEEN_SHARE, FEWEST_UNSEEN = 0.25, 3
#: The most leads that are scored, and the longest in rows.
MOST_LEADS, LONGEST_LEAD = 5, 64
#: Origins times the longest lead, and the range of the number of origins.
STEPS, FEWEST_ORIGINS, MOST_ORIGINS = 4000, 30, 300

#: Makes a model's forecasts from origins, at leads.
Forecaster: TypeAlias = Callable[[Indices, Indices], Forecasts]


def seen_rows(rows: int) -> int:
    """Returns how many rows of a record a fit may see before it is judged on the rest."""
    return rows - round(UNSEEN_SHARE * rows)


def can_hold_out(values: Floats) -> bool:
    """Returns whether `(rows, columns)` values are enough to fit a part and forecast the rest."""
    seen = seen_rows(len(values))
    return len(values) - seen > FEWEST_UNSEEN and not np.isnan(values[:seen]).all()


def leads_up_to(longest: float) -> Indices:
    """Returns a few leads, evenly spread in their logarithms, from one row to this many."""
    longest = int(np.clip(longest, 1, LONGEST_LEAD))
    return np.unique(np.geomspace(1, longest, MOST_LEADS).round()).astype(np.int32)


def spread_out(rows: Indices, most: int) -> Indices:
    """Returns up to `most` rows, spaced unevenly so as not to share one phase of a cycle."""
    if len(rows) <= most:
        return rows
    places = np.arange(most) + np.arange(most) * (np.sqrt(5) - 1) / 2 % 1
    return np.unique(rows[(places * len(rows) / most).astype(int)])


@dataclass(frozen=True, eq=False)
class Stretch:
    """Holds the test set: a table's rows from `known` on, and the forecasts to be made of them."""

    table: Table
    known: int
    #: The last row that each forecast knows of, and how many rows ahead it looks.
    origins: Indices
    leads: Indices

    @classmethod
    def of(
        cls, table: Table, known: int, longest: float | None = None, most: int | None = None
    ) -> Stretch:
        """Returns the stretch after the first `known` rows.

        Args:
            longest: The longest lead. By default it is a quarter of the stretch.
            most: The most origins. By default there are fewer for longer leads.
        """
        rows = len(table.times)
        longest = (rows - known) / 4 if longest is None else longest
        leads = leads_up_to(min(longest, np.bincount(table.first).max() / 2))
        origins = np.arange(max(known, 1) - 1, rows - 1, dtype=np.int32)
        most = most or int(np.clip(STEPS / leads[-1], FEWEST_ORIGINS, MOST_ORIGINS))
        origins = spread_out(origins, most)
        # Before its first value, a series has only the prior to forecast from.
        begun = ~np.isnan(table.carried(table.values)[origins]).all(axis=1)
        begun &= ~np.isnan(table.targets(origins, leads)[1]).all(axis=(1, 2))
        return cls(table, known, origins[begun], leads)

    @cached_property
    def truth(self) -> Floats:
        """The values to forecast, as `(origins, leads, columns)`, with NaN where there is none."""
        return self.table.targets(self.origins, self.leads)[1]

    @cached_property
    def _simple(self) -> dict[str, Floats]:
        return simple_forecasts(self.table, self.known, self.origins, self.leads)

    def shortfalls(self, forecasts: Forecasts) -> Floats:
        """Returns `Forecasts.shortfalls`, but NaN for a column of which nothing was known."""
        unseen = np.isnan(self.table.values[: self.known]).all(axis=0)
        return forecasts.shortfalls(np.where(unseen, np.nan, self.truth))

    def skill(self, forecaster: Forecaster) -> Skill | None:
        """Scores a model beside the simple methods, or returns None if nothing can be scored."""
        if not len(self.origins):
            return None
        return scored(self.table, self.truth, forecaster(self.origins, self.leads), self._simple)
