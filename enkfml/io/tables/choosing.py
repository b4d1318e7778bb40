"""Chooses a point, a region or a stretch of time: the `where` of the readers."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from enkfml import _checks
from enkfml._types import Floats, Mask
from enkfml.data.clock import SECONDS, Clock, as_dates

LATE_FEBRUARY = re.compile(r"(\d+-02-)(29|30)")


def ends(name: str, wanted: Any) -> tuple[Any, Any] | None:
    """Returns the ends of a range, either of which may be None; or None for a single value."""
    if isinstance(wanted, slice):
        return wanted.start, wanted.stop
    if not isinstance(wanted, tuple | list):
        return None
    if len(wanted) != 2:
        raise ValueError(f"where needs one value or a pair (low, high) for {name!r}, not {wanted}")
    return wanted[0], wanted[1]


def label(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else " ".join(str(value).split())


def _number(name: str, value: Any) -> float:
    try:
        return _checks.number(name, float(value))
    except (TypeError, ValueError):
        raise ValueError(f"where needs a number for {name!r}, not {value!r}") from None


def _period(name: str, value: Any, clock: Clock) -> tuple[float, float]:
    """Returns the first and last instant of a date such as 2007, 2007-03 or 2007-03-15T12."""
    if not isinstance(value, str | int | float):
        instant = float(clock.numbers("where", value))
        return instant, instant
    text, later = label(value).zfill(4), 0.0
    if clock.calendar in ("360_day", "all_leap") and (day := LATE_FEBRUARY.match(text)):
        # NumPy knows only the ordinary calendar.
        text, later = text.replace(day[0], day[1] + "28"), (int(day[2]) - 28) * SECONDS["day"]
    try:
        start = np.datetime64(text)
    except ValueError:
        raise ValueError(
            f"where needs a date like 2007-03-15 for {name!r}, not {value!r}"
        ) from None
    unit = np.datetime_data(start.dtype)[0]
    length = np.ones((), f"timedelta64[{unit}]")
    first = float(clock.numbers("where", start)) + later
    if unit in "YM":
        return first, float(clock.numbers("where", start + length)) - 1e-3
    return first, first + float(length / np.timedelta64(1, "s")) - 1e-3


def distances(name: str, values: Any, wanted: Any, wraps: bool = False) -> Floats:
    """Returns how far each number or date is from the one wanted; modulo 360 if it `wraps`."""
    if as_dates(values) is not None:
        clock = Clock.suited_to(values, "second")
        times, (first, last) = clock.numbers(name, values), _period(name, wanted, clock)
        return np.maximum(0, np.maximum(first - times, times - last))
    gap = np.asarray(values, float) - _number(name, wanted)
    return np.asarray(np.abs((gap + 180) % 360 - 180 if wraps else gap))


def _in_range(name: str, values: Any, pair: tuple[Any, Any], wraps: bool) -> Any:
    """Returns which dates or numbers are between two ends, either of which may be None."""
    low, high = pair
    if as_dates(values) is not None:
        clock = Clock.suited_to(values, "second")
        low = -np.inf if low is None else _period(name, low, clock)[0]
        high = np.inf if high is None else _period(name, high, clock)[1]
        values = clock.numbers(name, values)
    else:
        # In the precision of the file, so that 0.1 finds the 0.1 of a float32 coordinate.
        stored = values.dtype.type if values.dtype.kind == "f" else float
        low = -np.inf if low is None else float(stored(_number(name, low)))
        high = np.inf if high is None else float(stored(_number(name, high)))
        values = values.astype(float)
    if wraps and high - low < 360:
        return (values - low) % 360 <= (high - low) % 360
    return (values >= min(low, high)) & (values <= max(low, high))


def within(name: str, values: Any, wanted: Any, wraps: bool = False) -> Mask:
    """Returns which values are in the wanted range, ends included, or equal the wanted value."""
    values, there = np.asarray(values), ""
    pair = ends(name, wanted) or (wanted, wanted)
    if values.dtype.kind in "iufb" or as_dates(values) is not None:
        found = _in_range(name, values, pair, wraps)
    else:
        labels = pd.Series([label(value) for value in values.flat], dtype=object)
        found = labels.str.casefold().isin([label(one).casefold() for one in pair])
        there = f"; there are {_checks.listing(labels.unique().tolist())}"
    if not found.any():
        raise ValueError(f"where leaves nothing, as no {name!r} matches {wanted!r}{there}")
    return np.reshape(np.asarray(found), values.shape)
