"""Converts between dates and model time."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from enkfml import _checks
from enkfml._types import Floats

#: datetime64, or in a climate model's calendar, cftime objects.
Dates: TypeAlias = np.ndarray[Any, np.dtype[Any]]

SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0, "year": 31557600.0}
#: The days in a year of each CF calendar that datetime64 cannot hold, under cftime's names.
CALENDARS = {"noleap": 365, "all_leap": 366, "360_day": 360, "julian": 365.25, "standard": 365.25}
_TICKS = "microseconds since 1970-01-01"


def usual_gap(gaps: Floats, default: float = 1.0) -> float:
    """Returns the median of the gaps that are positive, or the default if there are none."""
    gaps = np.sort(gaps[gaps > 0])
    return float(gaps[len(gaps) // 2] + gaps[(len(gaps) - 1) // 2]) / 2 if gaps.size else default


def _calendar_of(dates: Dates) -> str | None:
    """Returns the calendar of cftime dates, and None for anything else."""
    are_objects = dates.dtype == object and dates.size > 0
    return getattr(dates.flat[0], "calendar", None) if are_objects else None


def _ticks(dates: Dates, calendar: str | None) -> np.ndarray[Any, np.dtype[np.int64]]:
    """Returns microseconds since 1970.

    An ordinary date stands for the same date in the calendar.
    """
    if calendar is None:
        return dates.astype(np.int64)
    cftime = _checks.optional("cftime", "io")
    listed = dates.ravel().tolist()
    if _calendar_of(dates) is None:
        listed = [
            cftime.datetime(*date.timetuple()[:6], date.microsecond, calendar=calendar)
            for date in listed
        ]
    ticks = cftime.date2num(listed, _TICKS, calendar) if listed else []
    return np.array(ticks, np.int64).reshape(dates.shape)


def as_dates(times: Any) -> Dates | None:
    """Returns the times as UTC datetime64, or None if they are not dates.

    Dates in a calendar that datetime64 cannot hold stay cftime objects.
    """
    try:
        array = np.asarray(times)
    except ValueError:
        return None
    if (calendar := _calendar_of(array)) is not None:
        if any(getattr(date, "calendar", None) != calendar for date in array.flat):
            raise ValueError(f"the dates are not all in the {calendar} calendar")
        reformed = calendar == "standard" and min(date.year for date in array.flat) > 1582
        if reformed or calendar not in CALENDARS:
            return _ticks(array, calendar).astype("datetime64[us]")
        return array
    if array.dtype == object and array.size and isinstance(array.flat[0], datetime.date):
        naive = [
            time.astimezone(datetime.UTC).replace(tzinfo=None)
            if getattr(time, "tzinfo", None)
            else time
            for time in array.flat
        ]
        array = np.array(naive, dtype="datetime64[us]").reshape(array.shape)
    return array.astype("datetime64[us]") if array.dtype.kind == "M" else None


def add_months(date: Any, months: int) -> Any:
    """Adds months to a datetime or cftime date. The last day of a month stays the last."""

    def first_of(count: int) -> Any:
        year, month = divmod(12 * date.year + date.month - 1 + count, 12)
        return date.replace(year=year, month=month + 1, day=1)

    length = (first_of(months + 1) - first_of(months)).days
    at_end = (date + datetime.timedelta(days=1)).day == 1
    return first_of(months).replace(day=length if at_end else min(date.day, length))


@dataclass(frozen=True)
class Clock:
    """The unit and the calendar of model time.

    Dated time counts units from 1970, so that two files agree without a shared origin.
    """

    unit: str | None = None
    dated: bool = False
    #: One of CALENDARS, or None for the ordinary one.
    calendar: str | None = None

    def __post_init__(self) -> None:
        if self.dated:
            _checks.choice("time_unit", self.unit, list(SECONDS))
        elif not isinstance(self.unit, str | None):
            raise TypeError(f"time_unit must be text, not {self.unit!r}")
        if self.calendar is not None:
            _checks.choice("calendar", self.calendar, list(CALENDARS))

    @classmethod
    def suited_to(cls, times: Any, unit: str | None = None) -> Clock:
        dates = as_dates(times)
        if dates is None:
            return cls(unit)
        calendar = _calendar_of(dates)
        if unit is None:
            gaps = np.diff(cls("second", True, calendar).numbers("times", dates).ravel())
            usual = usual_gap(gaps, SECONDS["day"])
            # Monthly data are in years, and hourly data in hours.
            reach = {**SECONDS, "year": 27 * SECONDS["day"]}
            unit = next((u for u in reversed(SECONDS) if usual > 0.99 * reach[u]), "second")
        return cls(unit, True, calendar)

    def _seconds(self, unit: str | None) -> float:
        if unit == "year" and self.calendar:
            return CALENDARS[self.calendar] * SECONDS["day"]
        return SECONDS[str(unit)]

    @property
    def year(self) -> float | None:
        """The length of a year in model time, if the unit tells."""
        if self.unit in SECONDS:
            return self._seconds("year") / self._seconds(self.unit)
        return {"month": 12.0, "week": 365.25 / 7}.get(str(self.unit))

    @property
    def day(self) -> float | None:
        """The length of a day in model time, if the unit tells."""
        return self.year and self.year * SECONDS["day"] / self._seconds("year")

    def check_calendar(self, name: str, calendar: str | None) -> None:
        # The standard calendar is the ordinary one, from 1583 on.
        if (calendar or "standard") != (self.calendar or "standard"):
            raise ValueError(
                f"{name} is in the {calendar or 'ordinary'} calendar, but the times so far were "
                f"in the {self.calendar or 'ordinary'} one"
            )

    def numbers(self, name: str, times: Any) -> Floats:
        dates = as_dates(times)
        if dates is None:
            return _checks.finite(name, times)
        if not self.dated:
            raise TypeError(f"{name} holds dates, but the times so far were numbers")
        if calendar := _calendar_of(dates):
            self.check_calendar(name, calendar)
        elif np.isnat(dates).any():
            raise ValueError(f"{name} has a missing date")
        return np.asarray(
            _ticks(dates, calendar or self.calendar) / (1e6 * self._seconds(self.unit))
        )

    def dates(self, times: Floats) -> Dates | None:
        if not self.dated:
            return None
        # A double holds a date near 1970 to under a microsecond; rounding hides that error.
        seconds = np.asarray(times) * self._seconds(self.unit)
        tick = np.where(np.abs(seconds) < 8e9, 10, 1000)
        ticks = tick * np.round(seconds * (1e6 / tick)).astype(np.int64)
        if self.calendar is None:
            return np.asarray(ticks).astype("datetime64[us]")
        cftime = _checks.optional("cftime", "io")
        return np.asarray(cftime.num2date(ticks, _TICKS, self.calendar) if ticks.size else ticks)

    def labels(self, times: Floats) -> Any:
        """Returns the times as the user gave them: as dates, or else as they are."""
        return self.dates(times) if self.dated else times

    def convert(self, times: Floats, other: Clock) -> Floats:
        """Converts times on the other clock to times on this one."""
        if not (self.dated and other.dated):
            return times
        self.check_calendar("observations", other.calendar)
        return times if self.unit == other.unit else self.numbers("times", other.dates(times))

    def following(self, time: float, interval: float, steps: int) -> Floats:
        """Returns the next `steps` times, an interval apart.

        Monthly, quarterly and yearly dates stay on the calendar.
        """
        months = 12 * interval / self.year if self.dated and self.year else 0
        if round(months) and abs(months - round(months)) < 0.03 * months:
            (last,) = self.labels(np.array([time])).tolist()
            ahead = [add_months(last, round(months) * k) for k in range(1, steps + 1)]
            return self.numbers("times", ahead)
        return time + interval * np.arange(1.0, steps + 1)

    def show(self, time: float) -> str:
        dates = self.dates(np.array([time]))
        if dates is None:
            return f"{time:.13g}"
        if self.calendar:
            return str(dates[0].isoformat()).removesuffix("T00:00:00")
        return str(np.datetime_as_string(dates[0], "auto"))

    def span(self, times: Floats) -> str:
        return f"from {self.show(times[0])} to {self.show(times[-1])}"


class Instant(float):
    """A model time that remembers its clock, so that a batch taken from a series keeps its date."""

    clock: Clock

    @classmethod
    def on(cls, clock: Clock, time: float) -> float:
        if clock.unit is None:
            return float(time)
        instant = cls(time)
        instant.clock = clock
        return instant
