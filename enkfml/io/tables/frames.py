"""Reads observations from a DataFrame of any layout."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from enkfml import _checks
from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.tables import choosing, groups, zones
from enkfml.io.tables.cells import TableCells, holds_numbers
from enkfml.io.tables.dates import read_time
from enkfml.io.tables.long import LongColumns, read_long
from enkfml.io.tables.names import as_list, folded, match, match_all, names_time, plain, unit_of
from enkfml.io.tables.parsed import Parsed, ReadOptions
from enkfml.io.tables.reshaping import time_downwards
from enkfml.io.tables.times import find_time, is_dated
from enkfml.io.tables.wide import read_wide


def _header(frame: pd.DataFrame, options: ReadOptions) -> list[str]:
    """Returns the names of the columns, with repeats numbered so that `columns` can choose them."""
    names = [" ".join(str(name).split()) for name in frame.columns]
    counts, seen = Counter(names), Counter[str]()
    for k, name in enumerate(names):
        if counts[name] > 1:
            if not options.columns:
                raise ValueError(
                    f"the table's header has {name!r} twice; rename them, or choose with "
                    f"{option('columns')}, as '{name} 1' and '{name} 2'"
                )
            seen[name] += 1
            names[k] = f"{name} {seen[name]}"
    return list(_checks.names("the table's header", names))


def _flattened(data: Any, options: ReadOptions) -> pd.DataFrame:
    """Returns a DataFrame with text headers, and with any index of data moved into columns.

    The index that remains serves only to name rows in messages.
    """
    if not isinstance(data, pd.DataFrame | pd.Series):
        raise TypeError(f"frame must be a pandas DataFrame or Series, not {type(data).__name__}")
    frame = data.to_frame(data.name or "x") if isinstance(data, pd.Series) else data
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if frame.index.name != "line":
        named = frame.index.names != [None]
        if named or frame.index.dtype.kind in "Mmf" or is_dated(frame.index.to_series()):
            frame = (frame if named else frame.rename_axis("time")).reset_index()
        frame = frame.reset_index(drop=True)
    frame = frame.set_axis(_header(frame, options), axis=1)
    if frame.empty:
        raise ValueError("the table has no rows of data")
    return frame


def _clock(cells: TableCells, long: bool) -> list[str]:
    """Returns the names of the columns that give the time."""
    options, header = cells.options, list(cells.frame.columns)
    if options.time is not None:
        return [] if options.time is False else match_all("time", options.time, header)
    asked = {folded(str(name)) for name in (*as_list(options.columns), *options.input_kinds)}
    names = [name for name in cells.free if long or folded(name) not in asked or names_time(name)]
    return find_time(cells.frame, cells.decimal, names)


def _chosen_rows(cells: TableCells, times: Any, clock: list[str], where: Any) -> Any:
    """Returns a mask of the rows that `where` selects, and takes the columns that it fixes."""
    frame = cells.frame
    keep = np.ones(len(frame), bool)
    for key, wanted in where.items():
        name = key if plain(key) == "time" else match("where", key, list(frame.columns))
        if plain(key) == "time" or (name in clock and (len(clock) == 1 or is_dated(frame[name]))):
            values = times
        else:
            values = cells.column(name) if holds_numbers(frame[name]) else frame[name].to_numpy()
            if choosing.ends(key, wanted) is None:
                cells.take([name])
        keep &= choosing.within(key, values, wanted, plain(name) in ("lon", "longitude"))
    if not keep.any():
        raise ValueError("where leaves nothing, as no row meets all of its conditions")
    return keep


def _blank_doses(cells: TableCells) -> None:
    """Makes DV missing where NONMEM's flags, EVID and MDV, say that it is not a measurement."""
    names = {name.upper(): name for name in cells.free}
    flags = [names[flag] for flag in ("EVID", "MDV") if flag in names and "DV" in names]
    if not flags:
        return
    doses = np.any([np.nan_to_num(cells.column(flag)) != 0 for flag in flags], axis=0)
    if doses.any():
        warn(f"{doses.sum():,} values of DV were read as missing, as {' or '.join(flags)} says")
    cells.frame[names["DV"]] = cells.frame[names["DV"]].mask(doses)
    if not cells.options.columns:
        cells.take(flags)


def from_frame(data: Any, options: ReadOptions) -> list[Parsed]:
    """Reads a DataFrame or Series as one series, or as one for each group."""
    frame = _flattened(data, options)
    cells = TableCells(time_downwards(frame, options), options, frame.attrs)
    _blank_doses(cells)
    grouping = match_all("group", options.group or None, list(cells.frame.columns))
    header = [name for name in cells.frame.columns if name not in grouping]
    long = LongColumns.of(header, options)
    cells.take([*grouping, long.value, *long.keys] if long else grouping)
    cells.take(clock := _clock(cells, long is not None))
    if long and not clock:
        raise ValueError(f"a long table needs a time column; name it with {option('time')}")
    times, unit = np.arange(len(cells.frame), dtype=float), None
    if clock:
        times, unit = read_time(cells, clock)
        if times.dtype.kind == "M" and (zone := zones.find(cells.frame, header, clock[0])):
            times = zones.in_utc(times, cells.frame[zone])
            cells.take([zone])
        if unit is None and times.dtype.kind == "f" and clock[0] in cells.units:
            unit = unit_of(f"({cells.units[clock[0]]})")
    if options.where:
        keep = _chosen_rows(cells, times, clock, options.where)
        cells.frame, times = cells.frame[keep], times[keep]

    if grouping:
        parts = groups.read_groups(cells, times, clock, long, grouping)
    else:
        groups.check_pooling(cells, long.slots(cells.frame, times) if long else times)
        parts = [read_long(cells, times, long) if long else read_wide(cells, times, clock)]
    for part in parts:
        part.time_unit, part.numbered = options.time_unit or unit, not clock
    return [part.in_order() for part in parts]
