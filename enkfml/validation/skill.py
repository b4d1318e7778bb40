"""Forecasts of values that a model has not seen, scored beside the simple methods."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from enkfml._types import Floats, Indices
from enkfml.data.table import Table
from enkfml.validation.baselines import simple_forecasts

MODEL = "model"
#: The share of later values that the intervals which are checked should hold.
LEVEL = 0.9
MOST_LEADS, LONGEST_LEAD = 5, 200
#: A forecast that overflowed counts as this many standard deviations of the data off.
WORST = 100.0
STRETCHES = 8


def leads_for(rows: int) -> Indices:
    """From one row ahead to a quarter of a stretch of this many."""
    longest = int(np.clip(rows // 4, 1, LONGEST_LEAD))
    return np.unique(np.geomspace(1, longest, MOST_LEADS).round()).astype(np.int32)


def origins_in(start: int, stop: int, most: int) -> Indices:
    """Rows from which to forecast those in [start, stop). Past `most` they are spread unevenly,
    so that they cannot all fall on one phase of a cycle."""
    rows = np.arange(start - 1, stop - 1, dtype=np.int32)
    if len(rows) <= most:
        return rows
    places = np.arange(most) + np.arange(most) * (np.sqrt(5) - 1) / 2 % 1
    return np.unique(rows[(places * len(rows) / most).astype(int)])


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Each array of values is `(origins, leads, columns)`."""

    #: The last row that each forecast knew of, and how many rows ahead it looks.
    origins: Indices
    leads: Indices
    mean: Floats
    #: The ends of the central interval at LEVEL, observation error included; NaN for none.
    low: Floats
    high: Floats


def _mean(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis) / np.sum(~np.isnan(values), axis))


@dataclass(frozen=True, eq=False)
class Skill:
    """Forecast errors on unseen values.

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

    @classmethod
    def joined(cls, parts: Sequence[Skill]) -> Skill | None:
        """Of several stretches together, at the leads that all of them have."""
        if not parts:
            return None
        leads = functools.reduce(np.intersect1d, (part.leads for part in parts))
        own = [(part, np.isin(part.leads, leads)) for part in parts]
        counts = np.sum([part.counts[k] for part, k in own], axis=0).astype(np.int32)
        held = np.sum([part.coverage[k] * part.counts[k] for part, k in own], axis=0)
        squares = {
            name: np.concatenate([part.squares[name][:, k] for part, k in own])
            for name in parts[0].squares
        }
        return cls(leads, held / counts, counts, squares, parts[0].unit) if len(leads) else None

    @property
    def errors(self) -> dict[str, Floats]:
        """By method, the root mean square error at each lead. With several columns it is in
        standard deviations of the data."""
        unit = 1.0 if np.isnan(self.unit) else self.unit
        return {name: unit * np.sqrt(_mean(s, (0, 2))) for name, s in self.squares.items()}

    def rival(self) -> str:
        """The simple method that does best."""
        return max(
            (name for name in self.squares if name != MODEL), key=lambda n: self.versus(n)[0]
        )

    def versus(self, other: str | Skill) -> tuple[float, float]:
        """The logarithm of the model's error over that of a simple method, or of another model
        on the same forecasts, averaged over leads and columns; and its standard error."""
        theirs = self.squares[other] if isinstance(other, str) else other.squares[MODEL]
        pair = np.stack([self.squares[MODEL], theirs]) + 1e-24
        means = _mean(pair, 1)
        ratio = float(_mean(np.log(means[0] / means[1]), (0, 1))) / 2
        # Neighbouring forecasts share their errors, so the scatter is taken between stretches.
        shares = pair / means[:, None]
        influence = _mean(shares[0] - shares[1], (1, 2)) / 2
        influence = influence[~np.isnan(influence)]
        if len(influence) < 2:
            return ratio, np.inf
        parts = [part.mean() for part in np.array_split(influence, min(STRETCHES, len(influence)))]
        return ratio, float(np.std(parts, ddof=1) / np.sqrt(len(parts)))

    def __str__(self) -> str:
        rows = {"rows ahead": [str(lead) for lead in self.leads]}
        rows |= {name: [f"{e:.3g}" for e in errors] for name, errors in self.errors.items()}
        if not np.isnan(self.coverage).all():
            rows["90% intervals hold"] = ["" if np.isnan(c) else f"{c:.0%}" for c in self.coverage]
        unit = ", in standard deviations of the data" if np.isnan(self.unit) else ""
        lines = [f"  {name:<19}" + "".join(f"{c:>10}" for c in row) for name, row in rows.items()]
        title = f"Root mean square error of forecasts of unseen values{unit}:"
        return "\n".join([title, *map(str.rstrip, lines)])


def score(table: Table, known: int, forecasts: Forecasts) -> Skill | None:
    """The simple methods learn from the first `known` rows. None if nothing can be scored."""
    truth = table.targets(forecasts.origins, forecasts.leads)[1]
    methods = simple_forecasts(table, known, forecasts.origins, forecasts.leads)
    spread = np.sqrt(_mean((table.values - _mean(table.values, 0)) ** 2, 0))
    scored = ~np.isnan(truth + methods["autoregression"]) & (spread > 0)
    counts = scored.sum(axis=(0, 2)).astype(np.int32)
    if not (used := counts > 0).any():
        return None
    squares = {}
    with np.errstate(all="ignore"):
        for name, mean in ({MODEL: forecasts.mean} | methods).items():
            miss = np.fmin(np.abs(mean - truth) / spread, WORST)
            squares[name] = np.where(scored, miss**2, np.nan)[:, used]
    inside = (forecasts.low <= truth) & (truth <= forecasts.high)
    coverage = _mean(np.where(scored & ~np.isnan(forecasts.low), inside, np.nan), (0, 2))
    unit = float(spread[0]) if len(spread) == 1 else np.nan
    return Skill(forecasts.leads[used], coverage[used], counts[used], squares, unit)
