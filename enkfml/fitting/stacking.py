"""The time-series model of a record: a weighted mean of the discrete families.

A mean of forecasts is seldom much worse than the best of them, and the best is hard to pick from a
few (Bates and Granger 1969). A family's weight falls with its score in rolling forecasts, the more
steeply the more origins have been scored.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from enkfml.data.table import Table
from enkfml.errors import DivergenceError
from enkfml.fitting.families import lagged, nonlinear
from enkfml.fitting.families.predictors import Combination, Steps, Trainer
from enkfml.fitting.families.smoothing import smoothing
from enkfml.fitting.families.tuning import NEGLIGIBLE_ERROR, tuned
from enkfml.validation.rolling import LONGEST_LEAD, Stretch

SAFEST = "exponential smoothing"
#: Each family's trainer, and its weight before any forecast, which is the larger the safer it is
#: on a short record.
FAMILIES: dict[str, tuple[Trainer, float]] = {
    SAFEST: (smoothing, 4.0),
    "autoregression of the changes": (lagged.integrated, 2.0),
    "autoregression": (lagged.linear, 1.0),
    "autoregression about a trend": (partial(lagged.linear, trend=True), 0.5),
    "polynomial regression on lags": (nonlinear.Monomials(), 0.5),
    "kernel regression on lags": (nonlinear.Kernels(), 0.5),
    "analogues": (nonlinear.Neighbours(), 0.5),
}
#: With fewer rows, a nonlinear regression would be tuned to chance.
FEWEST_TUNED = 150
MOST_ORIGINS = 100
#: A family with less weight is left out; and one with more is tuned again on the whole record.
LEAST_WEIGHT, RETUNED = 0.05, 0.4


def _ready(name: str, table: Table) -> Trainer | None:
    """Returns a family's trainer, with settings chosen on this table, or None if it is short."""
    trainer = FAMILIES[name][0]
    if not isinstance(trainer, nonlinear.Regression):
        return trainer
    return tuned(trainer, table) if len(table.times) >= FEWEST_TUNED else None


class Stack:
    """Scores the families on one stretch of a record after another.

    Args:
        seen: Their settings are chosen on so many first rows.
    """

    def __init__(self, steps: Steps, seen: int) -> None:
        self.steps, self._rows, self._known = steps, 0, list[int]()
        own = {name: one for name in FAMILIES if (one := _ready(name, steps.table.head(seen)))}
        self._trainers = own
        self._trained = cache(lambda name, known: own[name](steps.table, known))
        self._scores: dict[str, list[float]] = {name: [] for name in own}

    def combined(self, weights: Mapping[str, float], known: int) -> Combination:
        """Returns the mean of these families, each fitted to so many first rows."""
        trained = [(self._trained(name, known), weight) for name, weight in weights.items()]
        return Combination(self.steps, trained, known)

    def validate(self, known: int, stop: int) -> None:
        """Fits each family to so many first rows, and scores its forecasts of those up to stop."""
        stretch = Stretch.of(self.steps.table.head(stop), known, (stop - known) / 3, MOST_ORIGINS)
        # Logarithms are scored as they are, or the few largest values would decide.
        steps, usable = replace(self.steps, logged=()), self.scored()
        for name, scores in self._scores.items():
            scores.append(np.inf)
            if name not in usable:
                continue
            with suppress(DivergenceError):
                found = Combination(steps, [(self._trained(name, known), 1.0)], known)
                if skill := stretch.skill(partial(found.forecasts, members=8)):
                    scores[-1] = skill.versus("autoregression", NEGLIGIBLE_ERROR)[0]
        self._rows += stop - known
        self._known.append(known)

    def whole(self, steps: Steps) -> tuple[Combination, list[str]]:
        """Returns the mean of the families that count, fitted to all of these rows, and
        their names. One that blows up when it is run on from the end is left out."""
        table, rows, kept = steps.table, len(steps.table.times), {}
        last, lead = np.array([[rows - 1], [min(rows // 2, 2 * LONGEST_LEAD)]], np.int32)
        for name, weight in self.weights().items():
            trainer = _ready(name, table) if weight > RETUNED else self._trainers[name]
            part = trainer(table, rows) if trainer else [], weight
            with suppress(DivergenceError):
                if np.isfinite(
                    Combination(steps, [part], rows).forecasts(last, lead, 1).mean
                ).all():
                    kept[name] = part
        kept = kept or {SAFEST: (smoothing(table, rows), 1.0)}
        return Combination(steps, list(kept.values()), rows), list(kept)

    def scored(self) -> list[str]:
        """Returns the families that could be fitted to the first stretch."""
        return [name for name, scores in self._scores.items() if np.isfinite(scores[:1]).all()]

    def weights(self) -> dict[str, float]:
        """Returns the weights of the families that count, heaviest first."""
        scores = np.array(list(self._scores.values()))
        # A fit to more rows is more like the last one.
        shares = np.array(self._known) ** 2.0 * np.isfinite(scores).any(axis=0)
        if not shares.any():
            return {}
        scores = np.average(scores[:, shares > 0], 1, shares[shares > 0])
        if not np.isfinite(scores).any():
            return {}
        weights = np.exp(-np.sqrt(min(self._rows, MOST_ORIGINS)) * (scores - scores.min()))
        weights *= [FAMILIES[name][1] for name in self._scores]
        named = sorted(zip(self._scores, weights / weights.sum(), strict=True), key=lambda p: -p[1])
        return {name: float(weight) for name, weight in named if weight > LEAST_WEIGHT}
