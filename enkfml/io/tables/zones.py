"""Finds the true times of local dates: from a column of zones, or from the order of the rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from enkfml.errors import warn
from enkfml.io.tables.names import first_of
from enkfml.io.tables.numbers import as_text, row_name

HEADERS = ("zone", "tz", "tz cd", "timezone", "time zone", "utc offset", "gmt offset")
OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+]?)(\d\d??):?(\d\d)?(?:\.0)?")
AREA = re.compile(r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific)/")
#: Hours ahead of UTC, in winter and in summer. CST and BST are those of America and Britain.
ABBREVIATIONS = {
    "UTC": 0, "Z": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1,
    "MESZ": 2, "EET": 2, "EEST": 3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6,
    "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
    "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip
#: These abbreviations are also names of regions, so they are no sign of a time zone.
REGIONS = ("WEST", "WET", "Z")
HOUR = np.timedelta64(1, "h")


def _hours_ahead(zone: str) -> float:
    if found := OFFSET.fullmatch(zone.upper()):
        return (int(found[2]) + int(found[3] or 0) / 60) * (-1 if found[1] == "-" else 1)
    return ABBREVIATIONS.get(zone.upper(), np.nan)


def find(frame: pd.DataFrame, names: Sequence[str], dates: str) -> str | None:
    """Returns the column of time zones, unless the dates state their own."""
    name, first = first_of(names, HEADERS), frame[dates].iloc[0]
    if name is None or re.search(r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d|UTC|GMT)", str(first)):
        return None
    # A bare "zone" is as often a region, with a name or a number.
    cells = [cell for cell in as_text(frame[name]).unique() if cell.upper() not in REGIONS]
    is_zone = any(
        (np.isfinite(_hours_ahead(cell)) and not cell.isdigit()) or AREA.match(cell)
        for cell in cells
    )
    return name if is_zone or name.strip().lower() != "zone" else None


def in_utc(dates: Any, zones: pd.Series[Any]) -> Any:
    """Returns the dates in UTC. A zone is an offset, an abbreviation, or a name as Europe/Oslo."""
    text, dates = as_text(zones), dates.astype("datetime64[us]")
    for zone in text.unique():
        rows = (text == zone).to_numpy()
        if abs(hours := _hours_ahead(zone)) <= 14:
            dates[rows] -= np.timedelta64(round(60 * hours), "m")
            continue
        try:
            local = pd.DatetimeIndex(dates[rows]).tz_localize(zone, ambiguous="infer")
        except Exception as error:  # the kinds differ between releases of pandas
            raise ValueError(
                f"the zone {zone!r} in {row_name(zones[rows])} does not give the true times "
                f"({error}); write it as an offset, such as +02:00"
            ) from None
        dates[rows] = local.tz_convert(None).to_numpy()
    return dates


def without_summer_time(times: Any) -> Any:
    """Returns local times on the clock of the first row, if their order shows a change of clocks.

    Clocks go back an hour on a night of spring or autumn, at the weekend. Only if they have done
    so is an hour that is missing on such a night taken for the other change.
    """
    if times.dtype.kind != "M" or len(times) < 4:
        return times
    steps, after = np.diff(times), pd.DatetimeIndex(times[1:])
    usual = np.sort(steps)[len(steps) // 2]
    night = (after.hour <= 4) & (after.day_of_week >= 5) & after.month.isin([3, 4, 9, 10, 11])
    shifts = np.where(night & (np.abs(np.abs(usual - steps) - HOUR) < usual / 2), 1, 0)
    shifts *= np.sign((usual - steps) / HOUR).astype(int)
    changes = shifts[shifts != 0]
    true = times + HOUR * np.append(0, np.cumsum(shifts))
    alternate = (changes[1:] != changes[:-1]).all()
    if not (usual <= HOUR and (changes > 0).any() and alternate and (true[1:] > true[:-1]).all()):
        return times
    warn(
        f"the clocks were changed, first at {after[shifts != 0][0]}; all times were put on the "
        "clock of the first row"
    )
    return true
