"""The periods that a record may follow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.data.observations import Observations
from enkfml.statespace.record import interval_of

#: A period needs this many samples to be seen, and this many repeats to be told from a trend.
SAMPLES, REPEATS = 2.5, 1.9


def periods_of(series: Sequence[Observations], period: Any = None) -> tuple[float, ...]:
    """Those given, or else the day and the year, if the record has dates and can show them."""
    clock, interval = series[0].clock, interval_of(series)
    if period is not None:
        given = [_checks.positive("period", one) for one in np.atleast_1d(period).tolist()]
        if short := [one for one in given if one < 2 * interval]:
            raise ValueError(
                f"period is {short[0]:g}, but the observations are {interval:g} apart; it is in "
                f"the unit of model time{f' ({clock.unit})' * bool(clock.unit)}"
            )
        return tuple(given)
    length = sum(np.ptp(one.times) + interval for one in series)
    natural = [clock.day, clock.year] if clock.dated else []
    return tuple(one for one in natural if one and SAMPLES * interval <= one <= length / REPEATS)
