"""Finds a table's time column."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from enkfml.data.wording import option
from enkfml.io.tables.names import first_of, names_time, plain
from enkfml.io.tables.numbers import as_text, is_numeric, to_numbers

DIGIT_DATES = ("date", "datum", "mess datum", "yyyymmdd", "yyyymm", "timestamp start")
WITHIN_YEAR: tuple[str, ...] = ("doy", "week", "day", "season", "quarter")
WITHIN_DAY = ("hour", "minute", "second")
#: How agencies head each part of a date, from the largest part down.
PARTS = {
    "year": ("year", "yr", "yy", "yyyy", "jahr", "année", "año"),
    "quarter": ("quarter", "qtr"),
    "season": ("season", "seas"),
    "month": ("month", "mon", "mo", "mm", "mth", "mn", "monat", "mois", "mes"),
    "week": ("week", "wk", "epiweek"),
    "doy": ("doy", "day of year", "yday", "julian day", "jday", "dayofyear"),
    "day": ("day", "dd", "dy", "da", "tag", "jour"),
    "hour": ("hour", "hr", "hh", "hhmm", "stunde"),
    "minute": ("minute", "mm", "mn", "mi", "min"),
    "second": ("second", "ss", "sec"),
}
#: Abbreviations that mean a part only just after the part above: mm is also rain, min a minimum.
FOLLOWS = {"month": "year", "minute": "hour", "second": "minute"}

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(MONTHS)})"
DAY_AND_MONTH = r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})(?!\d)"
DATE = re.compile(
    rf"(?:\d{{4}}[-/]\d{{1,2}}(?:[-/]\d{{1,2}})?|\d{{4}}\.\d\d\.\d\d|{DAY_AND_MONTH})(?:[T ,].*)?"
    rf"|(?=.*\d)(?:[a-z]{{3,9}},? )?(?:\d{{1,2}}\w{{0,2}}[-/. ]+)?{_MONTH}[a-z]*[-/., ]+\d.*"
    r"|(?:0?[1-9]|1[0-2])/[12]\d{3}|\d{4}[- ]?(?:q[1-4]|m\d\d?|w\d\d)",
    re.IGNORECASE,
)
#: A time of day, or a duration as spreadsheets, Python and pandas write it.
CLOCK = re.compile(r"(?:\d+ days?,? )?\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?", re.IGNORECASE)
#: Three months by their initials, as climate indices have them, and the middle one.
SEASONS = {("djfmamjjasondj")[k : k + 3]: k + 1 for k in range(12)}


def date_parts(names: Sequence[str]) -> dict[str, str]:
    """Returns the column that holds each part of a date, going by the names and their order."""
    found: dict[str, str] = {}
    previous = None
    for name in names:
        word = plain(name).lstrip("#")
        kinds = [kind for kind in PARTS if word in PARTS[kind] and kind not in found]
        if word in ("mm", "mn", "min", "ss", "sec"):
            day_first = word == "mm" and not {"year", "hour"} & set(found) and "month" in kinds
            kinds = ["month"] if day_first else [k for k in kinds if FOLLOWS[k] == previous]
        previous = kinds[0] if kinds else None
        if previous:
            found[previous] = name
    return {kind: found[kind] for kind in PARTS if kind in found}


def mostly(column: pd.Series[Any], pattern: re.Pattern[str]) -> bool:
    if column.dtype.kind in "iufb":
        return False
    sample = [cell for cell in as_text(column.iloc[:200]) if cell]
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) > len(sample)


def is_dated(column: pd.Series[Any]) -> bool:
    return column.dtype.kind == "M" or mostly(column, DATE)


def text_columns(frame: pd.DataFrame) -> list[str]:
    """Returns the names of the columns that are not stored as numbers."""
    return [str(name) for name, dtype in frame.dtypes.items() if dtype.kind not in "iufb"]


def _calendar_columns(frame: pd.DataFrame, parts: dict[str, str]) -> list[str]:
    """Returns the column of years and those that say when in the year, if there are both."""
    if "year" not in parts:
        return []
    if "season" in parts and not as_text(frame[parts["season"]]).str.lower().isin(SEASONS).all():
        del parts["season"]
    if "month" in parts and "doy" in parts and "day" not in parts:
        del parts["month"]
    if "month" in parts and plain(parts["month"]) in ("mm", "mn"):
        months = pd.to_numeric(frame[parts["month"]], errors="coerce")
        if months.isin(range(1, 13)).mean() < 0.9:
            del parts["month"]
    if "month" in parts:
        kinds: list[str] = ["month", "day", *WITHIN_DAY]
    elif frame[parts["year"]].duplicated().any():
        kinds = [kind for kind in WITHIN_YEAR if kind in parts][:1]
        kinds += WITHIN_DAY if kinds else ()
    else:
        kinds = [kind for kind in ("season",) if kind in parts]
    return [parts[kind] for kind in ("year", *kinds) if kind in parts] if kinds else []


def find_time(frame: pd.DataFrame, decimal: str, names: Sequence[str]) -> list[str]:
    """Returns those of the columns that together give the time; none if rows are just in order."""
    texts = set(text_columns(frame))
    clocks = [name for name in names if name in texts and mostly(frame[name], CLOCK)]
    parts = date_parts(names)
    time_of_day = clocks[:1] or [parts[unit] for unit in WITHIN_DAY if unit in parts]
    if dated := [name for name in names if name in texts and is_dated(frame[name])]:
        if clocks or ("hour" in parts and frame[dated[0]].duplicated().any()):
            return [dated[0], *time_of_day]
        return dated[:1]
    if calendar := _calendar_columns(frame, parts):
        return calendar if "hour" in parts else [*calendar, *clocks[:1]]
    named = [name for name in names if names_time(name) or name in clocks]
    if not named and "year" in parts and plain(parts["year"]) in ("yr", "yyyy"):
        named = [parts["year"]]
    # Dates as runs of digits, with the time of day beside them.
    dates = first_of(names, DIGIT_DATES)
    if dates and set(named) <= {dates, *time_of_day}:
        return [dates, *time_of_day]
    # A capital T is more often a temperature.
    named = [name for name in named if not name.startswith("T") or plain(name) != "t"]
    if len(named) > 1:
        raise ValueError(
            f"{named[0]!r} and {named[1]!r} could both be the time; choose with {option('time')}"
        )
    first = frame.columns[0]
    if named or len(frame.columns) < 2 or first not in names or len(frame) < 3:
        return named
    if not is_numeric(frame[first]):
        return []
    try:
        values = to_numbers(frame[first], decimal)
    except ValueError:
        return []  # if it is read as a variable, the cell is reported then
    gaps = np.diff(np.unique(values))
    steps = np.diff(values)
    # Small counts are evenly spaced too, but they neither keep to an order nor avoid repeats.
    orderly = (steps >= 0).all() or (steps <= 0).all() or len(gaps) + 1 == len(values) >= 10
    if orderly and len(gaps) > 1 and np.allclose(gaps, gaps[0], rtol=1e-3, atol=0):
        return [first]
    if (steps >= 0).all() and steps.any():
        raise ValueError(
            f"column {first!r} only increases, so it may be the time or a variable; give "
            f"{option('time', first)}, or {option('time', False)} to number the rows"
            + ("" if steps.all() else f", or {option('group', first)} if it tells series apart")
        )
    return []
