"""Finds a table's time column."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from enkfml.data.tables.numbers import as_text, is_numeric, to_numbers

TIME_NAMES = ("time", "times", "t", "date", "dates", "datetime", "date time", "timestamp", "zeit")
UNIT_NAMES = ("year", "month", "week", "day", "hour", "minute", "second")
WITHIN_DAY = ("hour", "minute", "second")
DAY_OF_YEAR = ("doy", "day of year", "yday", "julian day", "day")
SHORT_UNITS = {
    "s": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "d": "day",
    "yr": "year",
}

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(MONTHS)})"
DAY_AND_MONTH = r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})(?!\d)"
DATE = re.compile(
    rf"(?:\d{{4}}[-/]\d{{1,2}}(?:[-/]\d{{1,2}})?|\d{{4}}\.\d\d\.\d\d|{DAY_AND_MONTH})(?:[T ,].*)?"
    rf"|(?=.*\d)(?:[a-z]{{3,9}},? )?(?:\d{{1,2}}\w{{0,2}}[-/. ]+)?{_MONTH}[a-z]*[-/., ]+\d.*"
    r"|\d{4}-?q[1-4]",
    re.IGNORECASE,
)
CLOCK = re.compile(r"\d+:\d\d(?::\d\d(?:\.\d+)?)?")


def plain(name: object) -> str:
    """A header without its case, spacing or bracketed unit."""
    return " ".join(re.sub(r"[(\[].*|_", " ", str(name)).casefold().split())


def unit_of(name: object) -> str | None:
    """The unit in a header such as 'time (s)' or 'Year'."""
    bracket = re.search(r"[(\[]\s*(.*?)\s*[)\]]", str(name))
    word = bracket[1] if bracket else plain(name).removeprefix("time ")
    word = SHORT_UNITS.get(word, word)
    if word.casefold().removesuffix("s") in UNIT_NAMES:
        return word.casefold().removesuffix("s")
    return word if bracket else None


def names_time(name: object) -> bool:
    word = plain(name)
    return word in TIME_NAMES or word.removesuffix("s") in UNIT_NAMES or word.startswith("time ")


def mostly(column: pd.Series[Any], pattern: re.Pattern[str]) -> bool:
    if column.dtype.kind in "iufb":
        return False
    sample = [cell for cell in as_text(column.iloc[:200]) if cell]
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) > len(sample)


def is_dated(column: pd.Series[Any]) -> bool:
    return column.dtype.kind == "M" or mostly(column, DATE)


def find_time(frame: pd.DataFrame, decimal: str, wanted: list[str]) -> list[str]:
    """The columns that together give the time; none if the rows are simply in order."""
    names = [name for name in frame.columns if name not in wanted]
    by_word = {plain(name): name for name in reversed(names)}
    if dated := [name for name in names if is_dated(frame[name])]:
        within = [name for name in names if mostly(frame[name], CLOCK)][:1]
        if not within and "hour" in by_word and frame[dated[0]].duplicated().any():
            within = [by_word[unit] for unit in WITHIN_DAY if unit in by_word]
        return [dated[0], *within]
    if "year" in by_word and "month" in by_word:
        return [by_word[unit] for unit in UNIT_NAMES if unit in by_word and unit != "week"]
    within_year = [word for word in (*DAY_OF_YEAR, "quarter") if word in by_word][:1]
    if "year" in by_word and within_year and frame[by_word["year"]].duplicated().any():
        return [by_word[word] for word in ("year", *within_year, *WITHIN_DAY) if word in by_word]
    named = [name for name in names if names_time(name) or mostly(frame[name], CLOCK)]
    # A capital T is more often a temperature.
    named = [name for name in named if not name.startswith("T") or plain(name) != "t"]
    if len(named) > 1:
        raise ValueError(f"{named[0]!r} and {named[1]!r} could both be the time; choose with time=")
    if named or len(frame.columns) < 2 or frame.columns[0] in wanted or len(frame) < 3:
        return named
    first = frame.columns[0]
    if not is_numeric(frame[first]):
        return []
    values = to_numbers(frame[first], decimal)
    gaps = np.diff(np.unique(values))
    steps = np.diff(values)
    # Small counts are evenly spaced too, but they neither keep to an order nor avoid repeats.
    orderly = (steps >= 0).all() or (steps <= 0).all() or len(gaps) + 1 == len(values) >= 10
    if orderly and len(gaps) > 1 and np.allclose(gaps, gaps[0], rtol=1e-3, atol=0):
        return [first]
    if (steps >= 0).all() and steps.any():
        raise ValueError(
            f"column {first!r} only increases, so it may be the time or a variable; give "
            f"time={first!r}, or time=False to number the rows"
        )
    return []
