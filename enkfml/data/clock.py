"""Converts between dates and model time."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from enkfml import _checks
from enkfml._types import Floats

Dates: TypeAlias = np.ndarray[Any, np.dtype[np.datetime64]]

SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0, "year": 31557600.0}


def as_dates(times: Any) -> Dates | None:
    """The times as UTC datetime64, or None if they are not dates."""
    try:
        array = np.asarray(times)
    except ValueError:
        return None
    if array.dtype == object and array.size and isinstance(array.flat[0], datetime.date):
        naive = [
            time.astimezone(datetime.UTC).replace(tzinfo=None)
            if getattr(time, "tzinfo", None)
            else time
            for time in array.flat
        ]
        array = np.array(naive, dtype="datetime64[us]").reshape(array.shape)
    return array.astype("datetime64[us]") if array.dtype.kind == "M" else None


@dataclass(frozen=True)
class Clock:
    """Dated time counts units from 1970, so that two files agree without a shared origin."""

    unit: str | None = None
    dated: bool = False

    def __post_init__(self) -> None:
        if self.dated:
            _checks.choice("time_unit", self.unit, list(SECONDS))
        elif not isinstance(self.unit, str | None):
            raise TypeError(f"time_unit must be text, not {self.unit!r}")

    @classmethod
    def suited_to(cls, times: Any, unit: str | None = None) -> Clock:
        dates = as_dates(times)
        if dates is None:
            return cls(unit)
        if unit is None:
            gaps = np.diff(cls("second", True).numbers("times", dates).ravel())
            usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else SECONDS["day"]
            # Monthly data are in years, and hourly data in hours.
            reach = {**SECONDS, "year": 27 * SECONDS["day"]}
            unit = next((u for u in reversed(SECONDS) if usual > 0.99 * reach[u]), "second")
        return cls(unit, True)

    def numbers(self, name: str, times: Any) -> Floats:
        dates = as_dates(times)
        if dates is None:
            return _checks.finite(name, times)
        if not self.dated:
            raise TypeError(f"{name} holds dates, but the times so far were numbers")
        if np.isnat(dates).any():
            raise ValueError(f"{name} has a missing date")
        return np.asarray(dates.astype(np.int64) / (1e6 * SECONDS[str(self.unit)]))

    def dates(self, times: Floats) -> Dates | None:
        if not self.dated:
            return None
        # A double holds a present-day date to under a microsecond; rounding hides that error.
        ticks = np.round(times * (1e5 * SECONDS[str(self.unit)])).astype(np.int64)
        return (10 * ticks).astype("datetime64[us]")

    def convert(self, times: Floats, other: Clock) -> Floats:
        """Times on the other clock, as times on this one."""
        if self.unit == other.unit or not (self.dated and other.dated):
            return times
        return self.numbers("times", other.dates(times))

    def show(self, time: float) -> str:
        dates = self.dates(np.array([time]))
        return f"{time:.13g}" if dates is None else str(np.datetime_as_string(dates[0], "auto"))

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
