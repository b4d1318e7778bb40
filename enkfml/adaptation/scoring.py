"""The logarithmic score of a filter's recent forecasts, by which two runs are compared."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from enkfml._native.core import Cycle, Scores, Step
from enkfml._types import Floats
from enkfml.data.scales import Scales
from enkfml.statespace.solution import DECISIVE

#: The most cycles that are scored together.
MOST_CYCLES = 256
#: The squared normalised innovation beyond which a value counts as an outlier.
WILDEST = 16.0
#: A run that perfect forecasts would beat by less than this for each value is doing well.
HEADROOM = 0.1
#: So many cycles show skill if they leave less than this share of the climate's headroom.
RECENT, SKILL = 16, 0.85
#: Neighbouring cycles share their errors, so scatter is taken between so many stretches.
BLOCKS = 8


@dataclass(frozen=True)
class Score:
    """Sums over the values of some cycles.

    Attributes:
        count: The number of values.
        squares: Their squared innovations, in units of the expected variance.
        widening: The logarithms of that variance over the observation error's.
        errors: The logarithms of the observation error's variance.
    """

    count: float = 1.0
    squares: float = np.inf
    widening: float = 0.0
    errors: float = 0.0

    @property
    def cost(self) -> float:
        """Minus the log-likelihood, but for a constant. It is infinite for a run that failed."""
        total = (self.squares + self.widening + self.errors) / 2
        return total if np.isfinite(total) else np.inf

    @property
    def mean_cost(self) -> float:
        return self.cost / max(self.count, 1)

    @property
    def headroom(self) -> float:
        """The log-likelihood that perfect forecasts would gain for each value."""
        return (self.squares + self.widening - self.count) / 2 / max(self.count, 1)

    @property
    def chance(self) -> float:
        """The headroom that chance alone could give."""
        return 3 / math.sqrt(max(self.count, 1))

    @property
    def surprise(self) -> float:
        """The mean squared normalised innovation, which is 1 if the filter's spread is right."""
        return self.squares / max(self.count, 1)


def _rows(scores: Any, end: int, count: int) -> Floats:
    """Returns what a `Scores` part holds of the `count` cycles before `end`."""
    return np.asarray(scores.table.take(np.arange(end - count, end) % MOST_CYCLES, 0))


def score_of(cycle: Cycle, count: int) -> Score:
    """Returns the score of the last `count` cycles that have been run."""
    return Score(*_rows(cycle.parts["scores"], cycle.cycles, count).sum(axis=0).tolist())


def costs_of(cycle: Cycle, count: int) -> Floats:
    """Returns the `Score.cost` of each of the last `count` cycles."""
    return np.asarray(_rows(cycle.parts["scores"], cycle.cycles, count)[:, 1:].sum(axis=1) / 2)


def climate_headroom(scales: Scales) -> float:
    """Returns the headroom of forecasts that know only the mean and spread of the data."""
    return float(np.mean(np.log1p((scales.spread / scales.noise) ** 2)) / 2)


def beats_climate(scores: Scores, step: Step) -> bool:
    """Returns whether the forecasts of the last few cycles have been better than the climate's."""
    score = Score(*_rows(scores, step.cycle, RECENT).sum(axis=0).tolist())
    excess = score.headroom - HEADROOM
    return score.count > 0 and (excess < 0 or excess < SKILL * climate_headroom(step.scales))


def is_better(costs: Floats, rival: Floats, errors: float) -> bool:
    """Returns whether the first of two runs through the same cycles is decisively the better.

    Args:
        errors: How many of its standard errors the gain must exceed too.
    """
    if not np.isfinite(costs).all() or not np.isfinite(rival).all():
        return bool(np.isfinite(costs).all())
    gains = [part.sum() for part in np.array_split(rival - costs, BLOCKS)]
    return bool(sum(gains) > max(DECISIVE, errors * np.std(gains, ddof=1) * np.sqrt(BLOCKS)))
