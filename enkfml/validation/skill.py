"""Forecasts of values that a model has not seen, scored beside the simple methods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.table import Table

MODEL = "model"
#: The share of later values that the intervals which are checked should hold.
LEVEL = 0.9
#: Such an interval of a normal distribution, in standard deviations.
HALF_WIDTH = 1.6449
#: A forecast that overflowed counts as this many standard deviations of the data off.
WORST = 100.0
#: The standard error of a comparison comes from the means of so many batches of origins.
BATCHES = 8


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Holds forecasts and their intervals. Each array of values is `(origins, leads, columns)`."""

    #: How many rows ahead each looks.
    leads: Indices
    mean: Floats
    #: The ends of the central interval at LEVEL, observation error included; NaN for none.
    low: Floats
    high: Floats

    @classmethod
    def of(cls, leads: Indices, mean: Floats, members: Floats) -> Forecasts:
        """Returns the forecasts with the intervals of `(origins, leads, members, columns)`."""
        if members.shape[2] == 1:
            return cls(leads, mean, np.nan * mean, np.nan * mean)
        ends = np.quantile(members, [0.5 - LEVEL / 2, 0.5 + LEVEL / 2], 2, method="median_unbiased")
        return cls(leads, mean, *ends)

    def shortfalls(self, truth: Floats) -> Floats:
        """Returns the factor by which each interval would have to widen to reach the truth."""
        with np.errstate(all="ignore"):
            reach = np.where(truth > self.mean, self.high, self.low) - self.mean
            return np.asarray(np.minimum(np.abs((truth - self.mean) / reach), WORST))

    def widened(self, factors: Floats) -> Forecasts:
        """Returns the forecasts with their intervals widened by a factor for each lead."""
        low, high = (self.mean + factors[:, None] * (e - self.mean) for e in (self.low, self.high))
        return Forecasts(self.leads, self.mean, low, high)


def _mean(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    """Returns the mean of what is not NaN, and NaN with no warning if there is nothing."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis) / np.sum(~np.isnan(values), axis))


@dataclass(frozen=True, eq=False)
class Skill:
    """Holds the errors of forecasts of unseen values, for a model and for the simple methods.

    Attributes:
        leads: How many rows ahead.
        coverage: For each lead, the share of values within their 90% interval, or NaN.
        counts: For each lead, the number of values scored.
    """

    leads: Indices
    coverage: Floats
    counts: Indices
    #: By method, `(origins, leads, columns)` squared errors over the variance of each column.
    squares: Mapping[str, Floats]
    #: The standard deviation of the only column, or NaN if there are several.
    unit: float

    @property
    def errors(self) -> dict[str, Floats]:
        """By method, the root mean square error at each lead. With several columns it is their
        geometric mean, in standard deviations of the data."""
        unit = 1.0 if np.isnan(self.unit) else self.unit
        logs = {name: np.log(_mean(s, 0) + 1e-24) for name, s in self.squares.items()}
        return {name: unit * np.exp(_mean(own, 1) / 2) for name, own in logs.items()}

    @property
    def score(self) -> float:
        """The logarithm of the model's error over that of the best simple method."""
        return self.versus(self.rival())[0]

    def rival(self) -> str:
        """Returns the name of the simple method that does best."""
        return max(
            (name for name in self.squares if name != MODEL), key=lambda n: self.versus(n)[0]
        )

    def versus(self, other: str | Skill, floor: float = 1e-12) -> tuple[float, float]:
        """Returns the logarithm of the model's error over another's, and its standard error.

        It is averaged over leads and columns, and is negative if the model is better.

        Args:
            other: The name of a simple method, or another model's skill on the same forecasts.
            floor: Errors well below this, in standard deviations of the data, count as equal.
        """
        theirs = self.squares[other] if isinstance(other, str) else other.squares[MODEL]
        pair = np.stack([self.squares[MODEL], theirs]) + floor**2
        ratio = log_score(pair[0], 0) - log_score(pair[1], 0)
        # Neighbouring forecasts share their errors, so the standard error is by batch means.
        shares = pair / _mean(pair, 1)[:, None]
        influence = _mean(shares[0] - shares[1], (1, 2)) / 2
        influence = influence[~np.isnan(influence)]
        if len(influence) < 2:
            return ratio, np.inf
        parts = [part.mean() for part in np.array_split(influence, min(BATCHES, len(influence)))]
        return ratio, float(np.std(parts, ddof=1) / np.sqrt(len(parts)))

    def __str__(self) -> str:
        rows = {"steps ahead": [str(lead) for lead in self.leads]}
        rows |= {name: [f"{e:.3g}" for e in errors] for name, errors in self.errors.items()}
        if not np.isnan(self.coverage).all():
            rows["90% intervals hold"] = ["" if np.isnan(c) else f"{c:.0%}" for c in self.coverage]
        unit = ", in standard deviations, over all columns" if np.isnan(self.unit) else ""
        lines = [f"  {name:<19}" + "".join(f"{c:>10}" for c in row) for name, row in rows.items()]
        title = f"Root mean square error of forecasts of unseen values{unit}:"
        return "\n".join([title, *map(str.rstrip, lines)])


def spread_of(table: Table) -> Floats:
    """Returns the standard deviation of each column, or NaN for one that has no values."""
    return np.sqrt(_mean((table.values - _mean(table.values, 0)) ** 2, 0))


def squared_errors(mean: Floats, truth: Floats, spread: Floats) -> Floats:
    """Returns them in units of the spread, and NaN where there is no truth."""
    return np.asarray(np.fmin(np.abs(mean - truth) / spread, WORST) ** 2 + 0 * truth)


def log_score(squares: Floats, floor: float) -> float:
    """Returns the mean over leads and columns of the logarithm of the root mean square error.

    Up to a constant it is the logarithmic score of normal forecasts with the right spread.

    Args:
        squares: `(origins, leads, columns)`.
        floor: Errors well below this count as equal.
    """
    return float(_mean(np.log(_mean(squares, 0) + floor**2), (0, 1))) / 2


def scored(
    table: Table, truth: Floats, forecasts: Forecasts, methods: Mapping[str, Floats]
) -> Skill | None:
    """Returns the skill of a model and of the simple methods, or None if nothing can be scored."""
    spread = spread_of(table)
    known = ~np.isnan(truth + methods["autoregression"]) & (spread > 0)
    counts = known.sum(axis=(0, 2)).astype(np.int32)
    if not (used := counts > 0).any():
        return None
    squares = {}
    with np.errstate(all="ignore"):
        for name, mean in {MODEL: forecasts.mean, **methods}.items():
            squares[name] = np.where(known, squared_errors(mean, truth, spread), np.nan)[:, used]
    inside = (forecasts.low <= truth) & (truth <= forecasts.high)
    coverage = _mean(np.where(known & ~np.isnan(forecasts.low), inside, np.nan), (0, 2))
    unit = float(spread[0]) if len(spread) == 1 else np.nan
    return Skill(forecasts.leads[used], coverage[used], counts[used], squares, unit)
