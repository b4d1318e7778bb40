"""Reads a table's time columns as numbers or dates."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from enkfml.data.clock import SECONDS
from enkfml.data.tables.numbers import as_text, row_name, to_numbers
from enkfml.data.tables.times import (
    CLOCK,
    DATE,
    DAY_AND_MONTH,
    DAY_OF_YEAR,
    MONTHS,
    WITHIN_DAY,
    is_dated,
    mostly,
    plain,
    unit_of,
)
from enkfml.errors import warn

#: Dates written as one run of digits, by its length.
COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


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


def _past_midnight(seconds: Any, name: str) -> Any:
    """Times of day that are in order but for falling back to the morning run on into a new day."""
    steps, day = np.diff(seconds), SECONDS["day"]
    wraps = steps < -day / 2
    if not wraps.any() or (steps[~wraps] < 0).any() or seconds.max() > day:
        return seconds
    warn(f"the times of day in {name!r} were taken to run on past midnight")
    return seconds + day * np.append(0, np.cumsum(wraps))


def _seasons(column: pd.Series[Any]) -> Any:
    """The first years of 2000/01, 2001/02 and so on; None if the column holds anything else."""
    if column.dtype.kind == "M" or len(str(column.iloc[0]).strip()) != len("2000/01"):
        return None
    years = as_text(column).str.extract(r"^(\d{4})[-/](\d\d)$").astype(float).to_numpy()
    follows = ((years[:, 0] + 1) % 100 == years[:, 1]).all()
    return years[:, 0] if follows and len(column) > 1 else None


def _from_calendar(frame: pd.DataFrame, names: list[str], decimal: str, missing: Any) -> Any:
    """Dates from a year, with a month, a quarter or a day of the year, and perhaps more."""
    parts = {}
    for name in names:
        column = frame[name]
        if plain(name) == "month" and column.dtype.kind not in "iuf":
            numbered = {month: str(k) for k, month in enumerate(MONTHS, 1)}
            column = as_text(column).str[:3].str.casefold().map(numbered).fillna(as_text(column))
        elif plain(name) == "quarter":
            column = as_text(column).str.lstrip("Qq")
        parts[plain(name)] = _present(column, decimal, missing)
    days = 0 if "month" in parts else sum(parts.pop(w) - 1 for w in DAY_OF_YEAR if w in parts)
    if "quarter" in parts:
        parts["month"] = 3 * parts.pop("quarter") - 2
    if "year" not in parts or set(parts) - {"year", "month", "day", *WITHIN_DAY}:
        raise ValueError(
            f"{' and '.join(map(repr, names))} do not make up a date; give one as time="
        )
    calendar = pd.DataFrame({"month": 1, "day": 1, **parts}, index=frame.index)
    dates = _to_dates(pd.to_datetime(calendar, errors="coerce").rename(names[0]), None)
    return dates + _as_duration(days, "day")


def _as_duration(count: Any, unit: str) -> Any:
    return np.round(1e6 * SECONDS[unit] * np.asarray(count)).astype("timedelta64[us]")


def _disguised_dates(values: Any, name: str) -> Any:
    """Numbers such as 20240131, or a spreadsheet's day counts, as dates; otherwise None."""
    called_date, digits = plain(name).startswith("date"), len(f"{values[0]:.0f}")
    if called_date and ((values > 10_000) & (values < 80_000)).all():
        warn(f"the numbers in {name!r} were read as a spreadsheet's dates, in days since 1900")
        return np.datetime64("1899-12-30") + np.round(values * 86400).astype("timedelta64[s]")
    if digits not in COMPACT or (values % 1).any() or unit_of(name) not in (None, "month"):
        return None
    years = values // 10 ** (digits - 4)
    if not ((years > 1700) & (years < 2200)).all() or (digits == 6 and plain(name) == "time"):
        return None
    text = pd.Series(values.astype(np.int64).astype(str))
    dates = pd.to_datetime(text, format=COMPACT[digits], errors="coerce")
    if dates.isna().any():
        if called_date:
            raise ValueError(f"{text[dates.isna()].iloc[0]!r} in column {name!r} is not a date")
        return None
    if not called_date:
        warn(f"the numbers in {name!r} were read as dates, starting with {dates[0]}")
    return dates.to_numpy()


def read_time(
    frame: pd.DataFrame, names: list[str], decimal: str, dayfirst: bool | None, missing: Any
) -> tuple[Any, str | None]:
    """Numbers or datetime64, and the unit of the numbers if the table states it."""
    column = frame[names[0]]
    if is_dated(column):
        if (years := _seasons(column)) is not None:
            return years, "year"
        dates = _to_dates(column, dayfirst)
        for name in names[1:]:
            if plain(name) in WITHIN_DAY and not mostly(frame[name], CLOCK):
                dates = dates + _as_duration(_present(frame[name], decimal, missing), plain(name))
            else:
                dates = dates + _to_durations(frame[name])
        return dates, None
    if column.dtype.kind == "m" or mostly(column, CLOCK):
        return _past_midnight(_to_durations(column) / np.timedelta64(1, "s"), names[0]), "second"
    if len(names) > 1:
        return _from_calendar(frame, names, decimal, missing), None
    values = _present(column, decimal, missing)
    dates = _disguised_dates(values, names[0])
    return (values, unit_of(names[0])) if dates is None else (dates, None)
