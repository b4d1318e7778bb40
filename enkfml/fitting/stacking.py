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
from enkfml.fitting.families.equations import LIBRARIES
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


def _one_step_cost(steps: Steps, trainer: Trainer) -> tuple[float, int]:
    """Returns minus the mean log-likelihood of a family's own rows, and its terms."""
    rows = len(steps.table.times)
    try:
        found = Combination(steps, [trainer(steps.table, rows)], rows)
    except DivergenceError:
        return np.inf, 0
    jacobian = np.nansum(np.nanmean(steps.table.values[:, steps.logged], axis=0))
    return float(np.log(np.diag(found.covariance)).sum() / 2 + jacobian), found.parts[-1].terms


def transformed(steps: Steps, positive: list[int], seen: int) -> tuple[Steps, bool]:
    """Takes the logarithms of the positive columns if that is likelier (Box and Cox 1964).

    It also returns whether the likelihood of the seen rows shows any dynamics at all.
    """
    versions = [steps, steps.in_logarithms(positive)] if positive else [steps]
    trainers: list[Trainer] = [partial(smoothing, dynamics=False), smoothing, lagged.linear]
    # A skewed column may be the square of something, which logarithms would only hide.
    trainers += [nonlinear.Monomials(lags=2, degree=2)]
    costs = np.array([[_one_step_cost(s.head(seen), t) for t in trainers] for s in versions])
    count = int(np.count_nonzero(~np.isnan(steps.table.values[:seen]).all(axis=1)))
    best = int(np.argmin(count * costs[:, :, 0].min(axis=1) + np.arange(len(versions))))
    cost, terms = costs[best].T
    penalty = np.log(count) * np.maximum(terms[1:], 1) + np.log(len(LIBRARIES))
    penalty += np.log(count)  # the level alone is learned row by row, which costs it this much
    return versions[best], bool((2 * count * (cost[0] - cost[1:]) + 2 * terms[1:] > penalty).any())


def _ready(trainer: Trainer, table: Table) -> Trainer:
    """Returns the trainer with any settings that it has chosen on this table."""
    return tuned(trainer, table) if isinstance(trainer, nonlinear.Regression) else trainer


def trainers_for(table: Table) -> dict[str, Trainer]:
    """Returns the families that the table has the rows for, with their settings chosen on it."""
    return {
        name: _ready(trainer, table)
        for name, (trainer, _) in FAMILIES.items()
        if len(table.times) >= FEWEST_TUNED or not isinstance(trainer, nonlinear.Regression)
    }


class Stack:
    """Scores the families on one stretch of a record after another.

    Attributes:
        scores: Of the families that could be scored each time: the mean over the stretches of the
            logarithm of their error over an autoregression's.
    """

    def __init__(self, steps: Steps, trainers: dict[str, Trainer]) -> None:
        self.steps, self._trainers = steps, trainers
        self._trained = cache(lambda name, known: trainers[name](steps.table, known))
        self.scores = dict.fromkeys(trainers, 0.0)
        self._rows = self._shares = 0

    def combined(self, weights: Mapping[str, float], known: int) -> Combination:
        """Returns the mean of these families, each fitted to so many first rows."""
        families = [self._trained(name, known) for name in weights]
        return Combination(self.steps, families, known, weights.values())

    def validate(self, known: int, stop: int) -> None:
        """Fits each family to so many first rows, and scores its forecasts of those up to stop."""
        stretch = Stretch.of(self.steps.table.head(stop), known, (stop - known) / 3, MOST_ORIGINS)
        # Logarithms are scored as they are, or the few largest values would decide.
        steps, scores = replace(self.steps, logged=()), {}
        share = known**2 / (self._shares + known**2)  # a fit to more rows is more like the last one
        for name, earlier in self.scores.items():
            with suppress(DivergenceError):
                found = Combination(steps, [self._trained(name, known)], known)
                if skill := stretch.skill(partial(found.forecasts, members=8)):
                    score = skill.versus("autoregression", NEGLIGIBLE_ERROR)[0]
                    scores[name] = earlier + share * (score - earlier)
        self._rows += stop - known
        if scores or not self._shares:  # a later stretch that scores nothing rules nothing out
            self.scores, self._shares = scores, self._shares + known**2

    def weights(self) -> dict[str, float]:
        """Returns the weights of the families that count, heaviest first."""
        steepness, best = min(self._rows, MOST_ORIGINS) ** 0.5, min(self.scores.values(), default=0)
        odds = {
            name: FAMILIES[name][1] * float(np.exp(-steepness * (score - best)))
            for name, score in self.scores.items()
        }
        total, ranked = sum(odds.values()), sorted(odds, key=lambda name: -odds[name])
        return {name: odds[name] / total for name in ranked if odds[name] > LEAST_WEIGHT * total}

    def whole(self, steps: Steps) -> tuple[Combination, list[str]]:
        """Returns the mean of the families that count, fitted to all these rows, and their names.

        One that blows up when it is run on from the end is left out.
        """
        weights, rows, kept = self.weights(), len(steps.table.times), {}
        retuned = {n: _ready(FAMILIES[n][0], steps.table) for n in weights if weights[n] > RETUNED}
        whole = Stack(steps, self._trainers | retuned)
        last, lead = np.array([[rows - 1], [min(rows // 2, 2 * LONGEST_LEAD)]], np.int32)
        for name, weight in weights.items():
            with suppress(DivergenceError):
                if np.isfinite(whole.combined({name: 1}, rows).forecasts(last, lead, 1).mean).all():
                    kept[name] = weight
        kept = kept or {SAFEST: 1.0}
        return whole.combined(kept, rows), list(kept)
