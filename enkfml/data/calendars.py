"""Continues a record's times on the record's own calendar, such as weekdays or month ends."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from enkfml._types import Floats
from enkfml.data.clock import SECONDS, Clock, add_months
from enkfml.data.scales import usual_interval

#: How many of the last times are searched for a pattern.
RECENT = 400
#: The share of a pattern's slots that must hold a time. Holidays and gaps leave some empty.
LEAST_FILLED = 0.8


def _cycles(clock: Clock, times: Floats, steps: int) -> Iterator[tuple[Floats, int]]:
    """Yields the times at which each kind of cycle turns, through the record and beyond it.

    With them comes 0 if dates count on from a turn, or 1 if they count back from the next one.
    """
    assert clock.day is not None
    dates = clock.labels(times).tolist()
    months = np.array([12 * date.year + date.month for date in dates])
    if months[-1] > months[0] and dates[-1].year < 9000:
        first = dates[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        stride, span = int(np.gcd.reduce(np.diff(months))), months[-1] - months[0]
        ahead = min(stride * (steps + 1), 12 * 900)
        for back in (0, 1):
            counts = range(back * (1 - stride), span + ahead + 2, stride)
            yield clock.numbers("times", [add_months(first, k) for k in counts]), back
        firsts = clock.numbers("times", [add_months(first, k) for k in range(span + ahead + 2)])
        yield (firsts[:, None] + [0, 15 * clock.day]).ravel(), 1  # the 15th and the month's end
    for length in (usual_interval(times), clock.day, 7 * clock.day):
        if (count := (times[-1] - times[0]) / length) < 100 * RECENT:
            yield times[0] + length * np.arange(-1, count + steps + 2), 0


def next_times(clock: Clock, times: Floats, steps: int) -> Floats:
    """Returns the times that would follow these.

    Each kind of cycle gives a pattern: the places within the cycle at which there are times. The
    pattern that the record fills best is continued. With none, the usual interval is.
    """
    times = np.unique(times)[-RECENT:]
    best, most = None, LEAST_FILLED
    if clock.dated and clock.day and len(times) > 2:
        tick = 1e-3 * clock.day / SECONDS["day"]
        for turns, back in _cycles(clock, times, steps):
            cycle = np.searchsorted(turns, times + tick) - 1
            offsets = np.sort(times - turns[cycle + back])
            offsets = offsets[np.append(True, np.diff(offsets) > tick)]
            if 2 * len(offsets) > len(times):
                continue  # the pattern has not yet been seen to repeat
            slots = turns[back : len(turns) - 1 + back, None] + offsets
            slots = slots[(slots > turns[:-1, None] - tick) & (slots < turns[1:, None] - tick)]
            later = slots[slots > times[-1] + tick]
            filled = len(times) / (np.count_nonzero(slots > times[0] - tick) - len(later))
            if filled > most and len(later) >= steps:
                best, most = later[:steps], filled
    return clock.following(times[-1], usual_interval(times), steps) if best is None else best
