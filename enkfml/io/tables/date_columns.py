"""Reads dates whose year, month, day and hour stand in columns of their own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from enkfml._types import Floats
from enkfml.data.clock import SECONDS
from enkfml.errors import warn
from enkfml.io.tables.cells import TableCells
from enkfml.io.tables.names import plain
from enkfml.io.tables.numbers import as_text, row_name
from enkfml.io.tables.times import MONTHS, SEASONS, WITHIN_DAY


def complete(cells: TableCells, name: str, words: Mapping[str, int] | None = None) -> Floats:
    """Reads a column in which no cell may be empty. Some words may stand for numbers."""
    column = cells.frame[name]
    if words and column.dtype.kind not in "iuf":
        column = as_text(column).map(lambda cell: words.get(cell[:3].casefold(), cell))
    values = cells.parse(column)
    if (blank := column[np.isnan(values)]).size:
        raise ValueError(f"the time is missing in {row_name(blank)}")
    return values


def _require(cells: TableCells, name: str, right: Any, what: str) -> None:
    if (wrong := cells.frame[name][~right]).size:
        shown = str(wrong.iloc[0]).removesuffix(".0")
        raise ValueError(f"{shown!r} in {row_name(wrong)} is not {what}")


def count(cells: TableCells, name: str, most: int, what: str, words: Any = None) -> Any:
    """Reads a column of whole numbers from 1 to `most`."""
    values = complete(cells, name, words)
    _require(cells, name, (values % 1 == 0) & (values >= 1) & (values <= most), what)
    return values.astype(np.int64)


def as_duration(count: Any, unit: str) -> Any:
    return np.round(1e6 * SECONDS[unit] * np.asarray(count)).astype("timedelta64[us]")


def full_years(years: Any) -> Any:
    if not (years < 100).any():
        return years
    full = np.where(years >= 100, years, years + 1900 + 100 * (years < 69))
    # A record may run on from 1968 into 1969.
    if (steps := np.diff(full)).min(initial=0) < 0 and (steps % 100 < 50).all():
        full = full[-1] - np.append(np.cumsum(steps[::-1] % 100)[::-1], 0)
        warn(f"two-digit years were read as {full[0]:.0f} to {full[-1]:.0f}")
    else:
        warn("two-digit years were read as 1969 to 2068")
    return full


def month_starts(years: Any, months: Any) -> Any:
    since_1970 = (12 * (np.asarray(years) - 1970) + months - 1).astype(np.int64)
    return since_1970.astype("datetime64[M]").astype("datetime64[D]")


def week_starts(years: Any, weeks: Any) -> Any:
    """Returns the first day of each numbered week.

    They are ISO weeks, from Monday, unless a week 53 fits only epidemiological ones, from Sunday.
    """

    def first(year: Any, weekday: str) -> Any:
        fourth_of_january = month_starts(year, 1) + np.timedelta64(3, "D")
        return np.busday_offset(fourth_of_january, 0, "backward", weekday)

    for weekday in ("Mon", "Sun"):
        starts = first(years, weekday) + (7 * (weeks - 1)).astype("timedelta64[D]")
        if (starts < first(years + 1, weekday)).all():
            return starts
    wrong = np.flatnonzero(starts >= first(years + 1, weekday))[0]
    raise ValueError(f"{years[wrong]} has no week {weeks[wrong]}")


def days(cells: TableCells, parts: Mapping[str, str]) -> Any:
    """Returns the dates that a column of years and the columns for the time of year give.

    Those are a month and perhaps a day; or a quarter, a season, a week or a day of the year.
    """
    years = complete(cells, parts["year"])
    _require(cells, parts["year"], (years % 1 == 0) & (years >= 0) & (years < 10_000), "a year")
    # A model's run counts its years from 0 or 1, and may go on past 99.
    if years.max() < 100 and (plain(parts["year"]).lstrip("#") == "yy" or years.min() > 1):
        years = full_years(years)
    years, months = years.astype(np.int64), np.int64(1)
    if "week" in parts and "month" not in parts:
        return week_starts(years, count(cells, parts["week"], 53, "a week")).astype("M8[us]")
    if "month" in parts:
        named = {month: k for k, month in enumerate(MONTHS, 1)}
        months = count(cells, parts["month"], 12, "a month", named)
    elif "season" in parts:
        months = count(cells, parts["season"], 12, "a season", SEASONS)
    elif "quarter" in parts:
        named = {f"q{k}": k for k in range(1, 5)}
        months = 3 * count(cells, parts["quarter"], 4, "a quarter", named) - 2
    starts = month_starts(years, months)
    if name := parts.get("day") or parts.get("doy"):
        day, span = complete(cells, name), 1 if "month" in parts else 12
        length = (month_starts(years, months + span) - starts).astype(int)
        _require(cells, name, (day >= (span == 1)) & (day < length + 1), "a date")
        return starts + as_duration(day - 1, "day")
    return starts.astype("datetime64[us]")


def within_day(cells: TableCells, parts: Mapping[str, str]) -> Any:
    """Returns the time of day from columns of hours, minutes and seconds.

    An hour may be written as loggers do, with 1430 for 14:30.
    """
    total = as_duration(0, "second")
    for unit in (unit for unit in WITHIN_DAY if unit in parts):
        values, most = complete(cells, parts[unit]), 24 if unit == "hour" else 60
        if unit == "hour" and (plain(parts[unit]) == "hhmm" or np.median(values) > most):
            _require(cells, parts[unit], values % 100 < 60, "a time of day")
            values = values // 100 + values % 100 / 60
        _require(cells, parts[unit], (values >= 0) & (values <= most), "a time of day")
        total = total + as_duration(values, unit)
    return total
