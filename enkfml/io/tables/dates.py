"""Reads a table's time columns as numbers or dates."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from enkfml.data.clock import SECONDS
from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.tables import date_columns
from enkfml.io.tables.cells import TableCells
from enkfml.io.tables.names import plain, unit_of
from enkfml.io.tables.numbers import as_text, cell_name
from enkfml.io.tables.times import (
    CLOCK,
    DATE,
    DAY_AND_MONTH,
    DIGIT_DATES,
    date_parts,
    is_dated,
    mostly,
)

#: Dates written as one run of digits, by its length.
COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
MONTH_AND_SHORT_YEAR = r"(?i)^(\d\d?[-/. ])?([a-z]{3,9})[-/. ](\d\d)((?: +\d+:.*)?)$"


def _in_iso_order(text: pd.Series[Any], dayfirst: bool | None) -> pd.Series[Any]:
    """Rewrites dates such as 31/01/2024 with the year first."""
    parts = text.str.extract(f"^{DAY_AND_MONTH}(.*)$").dropna()
    if parts.empty:
        return text
    first, second, year = (parts[k].astype(int) for k in (0, 2, 3))
    if dayfirst is None:
        dayfirst = bool((first > 12).any() or (parts[1] == ".").all())
        if not dayfirst and not (second > 12).any() and (first != second).any():
            unsure = text.loc[parts.index[first != second]]
            raise ValueError(
                f"{cell_name(unsure)} could have the day or the month first; "
                f"give {option('dayfirst', True)} or {option('dayfirst', False)}"
            )
    year = pd.Series(date_columns.full_years(year.to_numpy()), parts.index)
    day, month = (parts[0], parts[2]) if dayfirst else (parts[2], parts[0])
    result = text.copy()
    result.loc[parts.index] = (
        year.astype(str) + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]
    )
    return result


def _with_whole_years(text: pd.Series[Any]) -> pd.Series[Any]:
    """Rewrites 01/2024, Nov-23 and 31-Dec-75, whose years the general parser would guess singly."""
    text = text.str.replace(r"^(\d\d?)/(\d{4})$", r"\2-\1-01", regex=True)
    parts = text.str.extract(MONTH_AND_SHORT_YEAR).dropna(subset=1)
    if parts.empty:
        return text
    months = parts[1][parts[0].isna()]
    if ((months == months.shift()) & (text != text.shift())[months.index]).any():
        raise ValueError(
            f"{cell_name(text[months.index])} could be a day or a year of that month; "
            "write the years in full"
        )
    years = pd.Series(date_columns.full_years(parts[2].astype(int).to_numpy()), parts.index)
    whole = parts[0].fillna("1 ").str[:-1] + " " + parts[1] + " " + years.astype(str) + parts[3]
    return text.mask(text.index.isin(parts.index), whole)


def _with_plain_zones(text: pd.Series[Any]) -> pd.Series[Any]:
    """Rewrites UTC+2 as +02:00. The general parser would reverse its sign, as POSIX does."""
    zone = r"(?i) ?\(?(?:UTC|GMT) ?([-+])(\d\d?):?(\d\d)?\)?$"
    return text.str.replace(zone, lambda m: f"{m[1]}{m[2]:0>2}:{m[3] or '00'}", regex=True)


def _with_plain_periods(text: pd.Series[Any]) -> pd.Series[Any]:
    """Rewrites 2024M01, 2024 Q1 and 2024-W05 as the days on which they start."""
    parts = text.str.extract(r"(?i)^(\d{4})[- ]?([mqw])(\d\d?)$")
    if parts.isna().any(axis=None):
        return text
    year, count, kind = parts[0].astype(int), parts[2].astype(int), parts[1].str.lower()
    if (kind == "w").all():
        starts = date_columns.week_starts(year.to_numpy(), count.to_numpy())
        return pd.Series(starts.astype(str), text.index, object, text.name)
    month = count.where(kind != "q", 3 * count - 2).astype(str).str.zfill(2)
    return pd.Series(parts[0] + "-" + month + "-01", name=text.name)


def _in_other_spellings(text: pd.Series[Any]) -> Any:
    """Parses dates that are not plain ISO 8601, with NaT for text that is not a date."""
    end_of_day = r"(?<=[T ])24(?=:00(?::00)?(?![:.\d]))"
    late = text.str.contains(end_of_day)
    text = _with_whole_years(_with_plain_zones(text.str.replace(end_of_day, "00", regex=True)))
    dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    # The general parser would swap an impossible month with the day, without a word.
    rest = dates.isna() & ~text.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)")
    rest &= text.map(lambda cell: bool(DATE.fullmatch(cell)))
    # One format for all is twenty times as fast as a guess for each.
    for spelling in (None, "mixed"):
        if rest.any():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module=__name__)
                other = pd.to_datetime(text[rest], format=spelling, utc=True, errors="coerce")
            # A date with no year comes out in the year 1.
            dates = dates.fillna(other.where(other.dt.year > 1).dt.as_unit("us"))
            rest &= dates.isna()
    return dates.mask(late, dates + pd.Timedelta(days=1))


def to_dates(column: pd.Series[Any], dayfirst: bool | None) -> Any:
    if column.dtype.kind == "M":
        dates = pd.to_datetime(column, utc=True)
    else:
        text = as_text(column)
        if len(text) and re.fullmatch(r"(?i)\d{4}[- ]?[mqw]\d+", text.iloc[0]):
            text = _with_plain_periods(text)
        text = _in_iso_order(text, dayfirst)
        dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        if dates.isna().any():
            dates = _in_other_spellings(text)
    if (wrong := column[dates.isna().to_numpy()]).size:
        raise ValueError(f"{cell_name(wrong)} is not a date")
    return dates.dt.tz_localize(None).to_numpy()


def _to_durations(column: pd.Series[Any]) -> Any:
    if column.dtype.kind == "m":
        return column.to_numpy()
    text = as_text(column)
    if (wrong := column[[not CLOCK.fullmatch(cell) for cell in text]]).size:
        raise ValueError(f"{cell_name(wrong)} is not a time of day")
    fields = r"(?:(\d+) days?,? )?(\d+):(\d+):?([\d.]+)? ?([ap]m)?"
    parts = text.str.lower().str.replace(r"(?<=\d),", ".", regex=True).str.extract(fields)
    days, hours, minutes, seconds = parts[[0, 1, 2, 3]].astype(float).fillna(0).to_numpy().T
    afternoon = (parts[4] == "pm").to_numpy(bool, na_value=False)
    hours = np.where(parts[4].isna(), hours, hours % 12 + 12 * afternoon)
    return date_columns.as_duration(((24 * days + hours) * 60 + minutes) * 60 + seconds, "second")


def _past_midnight(seconds: Any, name: str) -> Any:
    """Adds a day wherever times of day that are otherwise in order fall back to the morning."""
    steps, day = np.diff(seconds), SECONDS["day"]
    wraps = steps < -day / 2
    if not wraps.any() or (steps[~wraps] < 0).any() or seconds.max() > day:
        return seconds
    warn(f"the times of day in {name!r} were taken to run on past midnight")
    return seconds + day * np.append(0, np.cumsum(wraps))


def _seasons(column: pd.Series[Any]) -> Any:
    """Returns the first years of 2000/01, 2001/02 and so on, or None for any other column."""
    if column.dtype.kind == "M" or len(str(column.iloc[0]).strip()) != len("2000/01"):
        return None
    years = as_text(column).str.extract(r"^(\d{4})[-/](\d\d)$").astype(float).to_numpy()
    follows = ((years[:, 0] + 1) % 100 == years[:, 1]).all()
    return years[:, 0] if follows and len(column) > 1 else None


def _compact_dates(values: Any, digits: int) -> Any:
    """Returns the dates that numbers such as 20240131 spell, with NaT where they spell none."""
    text = pd.Series(values.astype(np.int64).astype(str))
    return pd.to_datetime(text, format=COMPACT[digits], errors="coerce")


def _disguised_dates(values: Any, name: str) -> Any:
    """Returns the dates that numbers stand for, or None if they are just numbers.

    They may be digits such as 20240131, a spreadsheet's day counts, or seconds since 1970.
    """
    called_date = plain(name).startswith("date") or plain(name) in DIGIT_DATES
    digits = len(f"{values[0]:.0f}")
    if called_date and ((values > 10_000) & (values < 80_000)).all():
        warn(f"the numbers in {name!r} were read as a spreadsheet's dates, in days since 1900")
        return np.datetime64("1899-12-30") + np.round(values * 86400).astype("timedelta64[s]")
    # Ten digits may also spell a year, a month, a day and an hour.
    long_count = called_date and digits in (9, 10)
    if long_count and (_compact_dates(values, 10).dt.year > 1700).mean() <= 0.5:
        warn(f"the numbers in {name!r} were read as seconds since 1970")
        return np.round(values * 1e6).astype(np.int64).astype("datetime64[us]")
    if digits not in COMPACT or (values % 1).any() or unit_of(name) not in (None, "month"):
        return None
    years = values // 10 ** (digits - 4)
    if not ((years > 1700) & (years < 2200)).all() or (digits == 6 and plain(name) == "time"):
        return None
    dates = _compact_dates(values, digits)
    if (wrong := values[dates.isna()]).size:
        if called_date:
            raise ValueError(f"'{wrong[0]:.0f}' in column {name!r} is not a date")
        return None
    if not called_date:
        warn(f"the numbers in {name!r} were read as dates, starting with {dates[0]}")
    return dates.to_numpy()


def read_time(cells: TableCells, names: list[str]) -> tuple[Any, str | None]:
    """Returns the times as numbers or datetime64, and the numbers' unit if the table states it."""
    frame, column = cells.frame, cells.frame[names[0]]
    clocks = [name for name in names if frame[name].dtype.kind == "m" or mostly(frame[name], CLOCK)]
    parts = date_parts([n for n in frame.columns if n in names and n not in clocks])
    if is_dated(column):
        if (years := _seasons(column)) is not None:
            return years, "year"
        dates = to_dates(column, cells.options.dayfirst)
    elif names[0] in clocks:
        return _past_midnight(_to_durations(column) / np.timedelta64(1, "s"), names[0]), "second"
    elif len(names) > 1 and "year" in parts and len(parts) + len(clocks) == len(names):
        dates = date_columns.days(cells, parts)
    else:
        values = date_columns.complete(cells, names[0])
        dates = _disguised_dates(values, names[0])
        if dates is None and len(names) == 1:
            return values, unit_of(names[0])
        if dates is None:
            raise ValueError(
                f"{' and '.join(map(repr, names))} do not make up a date; "
                f"give one as {option('time')}"
            )
    for name in names[1:]:
        if name not in parts.values():
            dates = dates + _to_durations(frame[name])
    return dates + date_columns.within_day(cells, parts), None
