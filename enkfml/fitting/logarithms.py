"""Columns that change in proportion to their size, and so are better fitted as logarithms."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from enkfml._types import Floats
from enkfml.data.observations import Observations
from enkfml.data.seasons import LAGS, regression_costs
from enkfml.statespace.record import table_of
from enkfml.statespace.solution import DECISIVE

#: The positions of the columns whose logarithms are taken.
Logged: TypeAlias = tuple[int, ...]

#: Over a smaller ratio of the largest value to the least, a logarithm is nearly a straight line.
LEAST_RATIO = 1.5
#: A column that comes within this many of its own finest steps of zero may yet reach it.
CLEARANCE = 5


def _gain(times: Floats, values: Floats, periods: Sequence[float]) -> float:
    """In the log-likelihood of a regression, as Box and Cox (1964) compare them."""
    seen = values[~np.isnan(values)]
    if len(levels := np.unique(seen)) < 2 or levels[-1] < LEAST_RATIO * levels[0]:
        return 0.0
    if levels[0] < CLEARANCE * np.diff(levels).min():
        return 0.0
    plain, logs = (regression_costs(times, v, periods).min() for v in (values, np.log(values)))
    return float(plain - logs - np.log(seen[LAGS:]).sum()) if plain else 0.0


def worth_logging(series: Sequence[Observations], periods: Sequence[float]) -> Logged:
    """None are, if the user has said what the errors are."""
    if any(one.kinds or one.std is not None or one.covariance is not None for one in series):
        return ()
    table = table_of(series)
    gains = np.array([_gain(table.times, column, periods) for column in table.values.T])
    return tuple(np.flatnonzero(gains > 0).tolist()) if gains.max() > DECISIVE else ()


def logs_of(series: Sequence[Observations], logged: Logged) -> list[Observations]:
    """With normal errors, and under the same names."""
    copies = [copy.copy(one) for one in series]
    for one in copies if logged else ():
        one.values, one.kinds = one.values.copy(), None
        one.values[:, logged] = np.log(one.values[:, logged])
    return copies


def exponentiated(values: Floats, logged: Logged) -> Floats:
    """The last axis is the column."""
    values = values.copy()
    values[..., logged] = np.exp(np.minimum(values[..., logged], 300))
    return values
