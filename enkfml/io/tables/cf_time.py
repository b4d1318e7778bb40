"""Finds the time among labelled arrays, and reads it as section 4.4 of the CF conventions says."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from enkfml import _checks
from enkfml.data.clock import add_months, as_dates
from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.tables import cf
from enkfml.io.tables.dates import COMPACT, to_dates
from enkfml.io.tables.names import as_list, match, names_time, plain, unit_of

SINCE = re.compile(r"\s*(\w+)\s+(?:since|after|from|ref|@)\s+(.+?)\s*", re.IGNORECASE)
OTHER_NAMES = ("timestep", "time step", "step", "valid time", "xtime", "datesec", "nsteph")
#: Spellings that cftime lacks. Leap seconds are not counted.
CALENDARS = {
    "360": "360_day",
    "365": "noleap",
    "366": "all_leap",
    "utc": "standard",
    "tai": "standard",
}


def is_timelike(name: str, variable: Any) -> bool:
    """Returns whether a variable holds times or dates, even if they are not the ones to use."""
    called_so = plain(name) in OTHER_NAMES or plain(name).startswith(("date", "time "))
    return called_so or _certainty(name, variable) >= 2 or plain(name) == "time"


def _certainty(name: str, variable: Any) -> int:
    kind = variable.attrs.get("standard_name")
    if kind == "time" or str(variable.attrs.get("axis")).upper() == "T":
        return 4
    dated = variable.dtype.kind == "M" or SINCE.fullmatch(str(cf.stated(variable, "units", "")))
    objects = variable.dtype == object and variable.dims == (name,)
    if dated or (objects and as_dates(variable[:1].values) is not None):
        return 2 if kind == "forecast_reference_time" else 3
    return int(names_time(name) or plain(name) in OTHER_NAMES or variable.dtype.kind == "m")


def find(variables: Mapping[str, Any], dims: Collection[str], time: Any) -> str:
    """Returns the name of the time variable, or of a time dimension that has no variable."""
    bounds = {b for v in variables.values() for link in cf.LINKS[1:3] for b in cf.linked(v, link)}
    usable = {n: v for n, v in variables.items() if cf.dims_of(v) and n not in bounds}
    bare = [dim for dim in dims if dim not in variables]
    if time:
        if len(as_list(time)) > 1:
            raise ValueError(f"time must name one variable or dimension, not {time}")
        name = match("time", as_list(time)[0], [*usable, *bare])
        along = [n for n, v in usable.items() if cf.dims_of(v) == (name,) and _certainty(n, v) > 2]
        return along[0] if name in bare and along else name
    ranks = {
        name: (_certainty(name, v), v.dims == (name,), names_time(name))
        for name, v in usable.items()
        if len(cf.dims_of(v)) == 1 or (len(cf.dims_of(v)) == 2 and _certainty(name, v) > 2)
    }
    ranks |= {d: (1, False, False) for d in bare if names_time(d) or plain(d) in OTHER_NAMES}
    best = max(ranks, key=lambda name: ranks[name], default=None)
    if best is None or not ranks[best][0]:
        shown = _checks.listing([*dims, *(name for name in ranks if name not in dims)])
        raise ValueError(f"none of {shown} is plainly the time; name it with {option('time')}")
    return best


def _counted(values: Any, units: str, calendar: str) -> Any:
    """Returns the dates of values in units such as "days since 2000-01-01".

    If the earliest is an ordinary date, the rest are offsets from it, with no object for each.
    """
    cftime = _checks.optional("cftime", "io")
    zero, one, first, _ = cftime.num2date([0, 1, values.min(), values.max()], units, calendar)
    start: Any = as_dates([first])
    if start.dtype == object:
        return as_dates(cftime.num2date(values, units, calendar))
    ticks = (values - values.min()) * ((one - zero) // datetime.timedelta(microseconds=1))
    ticks = start.astype(np.int64) + np.round(ticks).astype(np.int64)
    if values.dtype.kind == "f" and one - zero >= datetime.timedelta(hours=1):
        ticks = (ticks + 500) // 1000 * 1000  # an hour is no exact fraction of a day
    return ticks.astype("datetime64[us]")


def _plain_epoch(epoch: str, dayfirst: bool | None) -> str:
    """Rewrites the date after "since" so that cftime reads all of it.

    cftime stops at what it does not understand, so it would lose an hour that has no minutes.
    """
    epoch = " ".join(epoch.split())
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d{4}", epoch):
        epoch = str(to_dates(pd.Series([epoch], name="units"), dayfirst)[0])[:19]
    return re.sub(r"^(\d+-\d+-\d+[T ]\d\d?)(?=$|Z| )", r"\1:00", epoch)


def _from_units(values: Any, step: str, epoch: str, calendar: str) -> Any:
    cftime = _checks.optional("cftime", "io")
    if step.rstrip("s") in ("nanosecond", "n"):
        values, step = values / 1000, "microseconds"
    elif step.rstrip("s") == "week":
        values, step = values * 7, "days"
    months = {"month": 1, "year": 12, "yr": 12}.get(step.rstrip("s"))
    # Julian days and old reanalyses count from dates at which cftime warns.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cftime.CFWarning)
        if not months:
            return _counted(values, f"{step} since {epoch}", calendar)
        start = cftime.num2date(0, f"days since {epoch}", calendar)
    if calendar != "360_day":
        warn(f"times in {step} were read as calendar {step}, not as UDUNITS's of equal length")
    dates = []
    for whole, part in zip(*np.divmod(months * values.astype(float), 1), strict=True):
        first, last = add_months(start, int(whole)), add_months(start, int(whole) + 1)
        seconds = round(part * (last - first).total_seconds())
        dates.append(first + datetime.timedelta(seconds=seconds))
    return as_dates(dates)


def read(name: str, variable: Any, values: Any, dayfirst: bool | None) -> tuple[Any, str | None]:
    """Returns the times as dates or numbers, and the unit of the numbers if it is known.

    The values must be decoded, with none missing.
    """
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), "second"
    if (dates := as_dates(values)) is not None:
        return dates, None
    if values.dtype.kind not in "iuf":
        text = pd.Series(values, dtype=object, name=name).astype(str).str.replace("_", " ")
        return to_dates(text, dayfirst), None
    units = str(cf.stated(variable, "units", ""))
    calendar = str(cf.stated(variable, "calendar", "standard")).strip().lower()
    since = SINCE.fullmatch(units)
    if since and calendar != "none" and "month_lengths" not in variable.attrs:
        try:
            step, calendar = since[1].lower(), CALENDARS.get(calendar, calendar)
            # Sums in float32 would lose seconds.
            exact = values.astype(float) if values.dtype.kind == "f" else values.astype(np.int64)
            return _from_units(exact, step, _plain_epoch(since[2], dayfirst), calendar), None
        except (ValueError, OverflowError, TypeError) as error:
            warn(f"the times in {name!r} stay numbers, as {units!r} cannot be read ({error})")
    if spelled := re.fullmatch(r"(?i)(?:\w+ as )?(?:%Y%m|yyyymm)(%d|dd)?(?:\.%f)?", units.strip()):
        whole, part = np.divmod(values.astype(float), 1)
        days = pd.to_datetime(whole.astype(int).astype(str), format=COMPACT[8 if spelled[1] else 6])
        seconds = np.round(part * 86400) if spelled[1] else 0
        return (days + pd.to_timedelta(seconds, "s")).to_numpy(), None
    unit = since[1] if since else units
    return values.astype(float), unit_of(f"({unit})" if unit else name)
