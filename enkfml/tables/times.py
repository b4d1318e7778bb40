"""Finds and reads a table's time column."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from enkfml.clock import SECONDS
from enkfml.errors import warn
from enkfml.tables.numbers import as_text, is_numeric, row_name, to_numbers

TIME_NAMES = ("time", "times", "t", "date", "dates", "datetime", "date time", "timestamp", "zeit")
UNIT_NAMES = ("year", "month", "week", "day", "hour", "minute", "second")
SHORT_UNITS = {
    "s": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "d": "day",
    "yr": "year",
}

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DAY_AND_MONTH = r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})(?!\d)"
DATE = re.compile(
    rf"(?:\d{{4}}[-/]\d{{1,2}}(?:[-/]\d{{1,2}})?|\d{{4}}\.\d\d\.\d\d|{_DAY_AND_MONTH})(?:[T ,].*)?"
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


def _mostly(column: pd.Series[Any], pattern: re.Pattern[str]) -> bool:
    if column.dtype.kind in "iufb":
        return False
    sample = [cell for cell in as_text(column.iloc[:200]) if cell]
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) > len(sample)


def is_dated(column: pd.Series[Any]) -> bool:
    return column.dtype.kind == "M" or _mostly(column, DATE)


def find_time(frame: pd.DataFrame, decimal: str, wanted: list[str]) -> list[str]:
    """The columns that together give the time; none if the rows are simply in order."""
    names = [name for name in frame.columns if name not in wanted]
    by_word = {plain(name): name for name in reversed(names)}
    if dated := [name for name in names if is_dated(frame[name])]:
        within = [name for name in names if _mostly(frame[name], CLOCK)][:1]
        if not within and "hour" in by_word and frame[dated[0]].duplicated().any():
            within = [by_word[unit] for unit in ("hour", "minute", "second") if unit in by_word]
        return [dated[0], *within]
    if "year" in by_word and "month" in by_word:
        return [by_word[unit] for unit in UNIT_NAMES if unit in by_word and unit != "week"]
    named = [name for name in names if names_time(name) or _mostly(frame[name], CLOCK)]
    # A capital T is more often a temperature.
    named = [name for name in named if not name.startswith("T") or plain(name) != "t"] or [
        name for name in named if name == frame.columns[0]
    ]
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


def _in_iso_order(text: pd.Series[Any], dayfirst: bool | None) -> pd.Series[Any]:
    """Rewrites dates such as 31/01/2024 with the year first."""
    parts = text.str.extract(f"^{_DAY_AND_MONTH}(.*)$").dropna()
    if parts.empty:
        return text
    first, second, year = (parts[k].astype(int) for k in (0, 2, 3))
    if dayfirst is None:
        dayfirst = bool((first > 12).any() or (parts[1] == ".").all())
        if not dayfirst and not (second > 12).any() and (first != second).any():
            unsure = text.loc[parts.index[first != second]]
            raise ValueError(
                f"{unsure.iloc[0]!r} in {row_name(unsure)} could have the day or the month first; "
                "give dayfirst=True or dayfirst=False"
            )
    if (year < 100).any():
        message = "two-digit years were read as 1969 to 2068"
        warn(message)
        year = year.where(year >= 100, year + 1900 + 100 * (year < 69))
    day, month = (parts[0], parts[2]) if dayfirst else (parts[2], parts[0])
    result = text.copy()
    result.loc[parts.index] = (
        year.astype(str) + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]
    )
    return result


def _to_dates(column: pd.Series[Any], dayfirst: bool | None) -> Any:
    if column.dtype.kind == "M":
        dates = pd.to_datetime(column, utc=True)
    else:
        text = _in_iso_order(as_text(column), dayfirst)
        dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        # The general parser would swap an impossible month with the day, without a word.
        rest = dates.isna() & ~text.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)")
        rest &= text.map(lambda cell: bool(DATE.fullmatch(cell))) if rest.any() else False
        if rest.any():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                other = pd.to_datetime(text[rest], format="mixed", utc=True, errors="coerce")
            dates = dates.dt.as_unit("us").fillna(other.dt.as_unit("us"))
    if (wrong := column[dates.isna().to_numpy()]).size:
        raise ValueError(f"{str(wrong.iloc[0])!r} in {row_name(wrong)} is not a date")
    return dates.dt.tz_localize(None).to_numpy()


def _to_durations(column: pd.Series[Any]) -> Any:
    if column.dtype.kind == "m":
        return column.to_numpy()
    text = as_text(column)
    if (wrong := column[~text.str.fullmatch(CLOCK.pattern).to_numpy()]).size:
        raise ValueError(f"{str(wrong.iloc[0])!r} in {row_name(wrong)} is not a time of day")
    return pd.to_timedelta(text.where(text.str.count(":") == 2, text + ":00")).to_numpy()


def _present(column: pd.Series[Any], decimal: str, missing: Any) -> Any:
    values = to_numbers(column, decimal, missing)
    if (blank := column[np.isnan(values)]).size:
        raise ValueError(f"the time is missing in {row_name(blank)}")
    return values


def read_time(
    frame: pd.DataFrame, names: list[str], decimal: str, dayfirst: bool | None, missing: Any
) -> tuple[Any, str | None]:
    """Numbers or datetime64, and the unit of the numbers if the table states it."""
    column = frame[names[0]]
    if is_dated(column):
        dates = _to_dates(column, dayfirst)
        for name in names[1:]:
            if unit_of(name) in SECONDS and not _mostly(frame[name], CLOCK):
                seconds = _present(frame[name], decimal, missing) * SECONDS[str(unit_of(name))]
                dates = dates + np.round(1e6 * seconds).astype("timedelta64[us]")
            else:
                dates = dates + _to_durations(frame[name])
        return dates, None
    if column.dtype.kind == "m" or _mostly(column, CLOCK):
        return _to_durations(column) / np.timedelta64(1, "s"), "second"
    parts = {plain(name): _present(frame[name], decimal, missing) for name in names}
    if len(names) > 1:
        calendar = pd.DataFrame({"day": 1, **parts}, index=frame.index)
        return _to_dates(pd.to_datetime(calendar, errors="coerce").rename(names[0]), None), None
    values = parts[plain(names[0])]
    if plain(names[0]).startswith("date") and ((values >= 1e7) & (values < 3e7)).all():
        return _to_dates(as_text(column).str.replace(r"\.0$", "", regex=True), None), None
    if plain(names[0]).startswith("date") and ((values > 10_000) & (values < 80_000)).all():
        warn(f"the numbers in {names[0]!r} were read as a spreadsheet's dates, in days since 1900")
        return np.datetime64("1899-12-30") + np.round(values * 86400).astype("timedelta64[s]"), None
    return values, unit_of(names[0])
