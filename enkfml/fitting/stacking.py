"""The time-series model of a record: a weighted mean of the discrete families.

A mean of forecasts is seldom much worse than the best of them, and the best is hard to pick from a
few (Bates and Granger 1969). A family's weight falls with its score in rolling forecasts, the more
steeply the more rows have been forecast.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from enkfml.errors import DivergenceError
from enkfml.fitting.families import lagged
from enkfml.fitting.families.predictors import Combination, Steps, Trainer
from enkfml.fitting.families.smoothing import smoothing
from enkfml.validation.rolling import LONGEST_LEAD, Stretch

#: Each family's trainer, or the first guess of one that is tuned; and its weight before any
#: forecast, which is the larger the safer it is on a short record. Tuning flatters a score.
FAMILIES: dict[str, tuple[Trainer, float]] = {
    "exponential smoothing": (smoothing, 4.0),
    "autoregression of the changes": (lagged.integrated, 2.0),
    "autoregression": (lagged.linear, 1.0),
    "autoregression about a trend": (partial(lagged.linear, trend=True), 0.5),
    "polynomial regression on lags": (lagged.Features(2, degree=2), 0.1),
    "kernel regression on lags": (lagged.Features(4, width=2.0), 0.1),
    "analogues": (lagged.Features(4, neighbours=5), 0.1),
}
NONLINEAR = {name for name, (first, _) in FAMILIES.items() if isinstance(first, lagged.Features)}
#: With fewer rows, a nonlinear regression would be tuned to chance.
FEWEST_TUNED = 100
MOST_ORIGINS = 100
#: Errors below this share of the data's spread are all as good. A lighter family is left out.
NEGLIGIBLE_ERROR, LEAST_WEIGHT = 2e-3, 0.05


class Stack:
    """Scores the families on one stretch of a record after another.

    Attributes:
        trainers: By family, as they have been tuned.
    """

    def __init__(self, steps: Steps) -> None:
        self.steps, self._rows, self._known = steps, 0, list[int]()
        self.trainers = {name: trainer for name, (trainer, _) in FAMILIES.items()}
        self._scores: dict[str, list[float]] = {name: [] for name in FAMILIES}

    def combined(self, weights: Mapping[str, float], steps: Steps, known: int) -> Combination:
        """Returns the mean of these families, each fitted to so many first rows."""
        return Combination(steps, [(self.trainers[n], w) for n, w in weights.items()], known)

    def validate(self, known: int, stop: int) -> None:
        """Fits each family to so many first rows, and scores its forecasts of those up to stop."""
        # Logarithms are scored as they are, or the few largest values would decide.
        head = replace(self.steps.head(stop), logged=())
        stretch = Stretch.of(head.table, known, (stop - known) / 3, MOST_ORIGINS)

        def score(trainer: Trainer) -> float:
            with suppress(DivergenceError):
                found = Combination(head, [(trainer, 1.0)], known)
                if skill := stretch.skill(partial(found.forecasts, members=1)):
                    return skill.versus("autoregression", NEGLIGIBLE_ERROR)[0]
            return np.inf

        usable = set(self.scored()) - (NONLINEAR if known < FEWEST_TUNED else set())
        promising = self.weights() if self._rows else usable
        for name, trainer in self.trainers.items():
            if name in promising and isinstance(trainer, lagged.Features):
                self.trainers[name], found = lagged.tuned(trainer, head.table, known, score)
            else:
                found = score(trainer) if name in usable else np.inf
            self._scores[name].append(found)
        self._rows += stop - known
        self._known.append(known)

    def stable_weights(self, steps: Steps) -> dict[str, float]:
        """Returns the weights of the families that stay near the record, if they are fitted to all
        of it and run on from its end."""
        rows = len(steps.table.times)
        last, lead = np.array([[rows - 1], [min(rows // 2, 2 * LONGEST_LEAD)]], np.int32)
        return {
            name: weight
            for name, weight in self.weights().items()
            if np.isfinite(
                self.combined({name: 1.0}, steps, rows).forecasts(last, lead, 1).mean
            ).all()
        }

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
        weights = np.exp(-np.sqrt(self._rows) * (scores - scores.min()))
        weights *= [weight for _, weight in FAMILIES.values()]
        named = sorted(zip(FAMILIES, weights / weights.sum(), strict=True), key=lambda p: -p[1])
        return {name: float(weight) for name, weight in named if weight > LEAST_WEIGHT}
