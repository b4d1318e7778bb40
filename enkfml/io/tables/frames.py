"""Reads observations from a DataFrame of any layout."""

from __future__ import annotations

import contextlib
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from enkfml import _checks
from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.tables import choosing, groups, numbers, zones
from enkfml.io.tables.cells import Cells, holds_numbers
from enkfml.io.tables.dates import read_time
from enkfml.io.tables.long import LongColumns, read_long
from enkfml.io.tables.names import (
    as_list,
    folded,
    match,
    match_all,
    names_time,
    plain,
    report_left_out,
    unit_of,
)
from enkfml.io.tables.parsed import Options, Parsed
from enkfml.io.tables.reshaping import time_downwards
from enkfml.io.tables.times import find_time, is_dated, text_columns
from enkfml.io.tables.wide import error_columns, read_wide


def _header(frame: pd.DataFrame, options: Options) -> list[str]:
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


def _flattened(data: Any, options: Options) -> pd.DataFrame:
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


def _decimal(frame: pd.DataFrame, given: str | None) -> str:
    if given is not None:
        return _checks.choice("decimal", given, [".", ","])
    texts = (frame[name] for name in text_columns(frame))
    return numbers.find_decimal(filter(holds_numbers, texts), bool(frame.attrs.get("semicolons")))


def _clock(cells: Cells, taken: list[str], long: bool, options: Options) -> list[str]:
    """Returns the names of the columns that give the time."""
    header = list(cells.frame.columns)
    if options.time is not None:
        return [] if options.time is False else match_all("time", options.time, header)
    asked = {folded(str(name)) for name in (*as_list(options.columns), *options.input_kinds)}
    own = [] if long else [name for name in header if folded(name) in asked]
    return find_time(cells.frame, cells.decimal, {*taken, *(n for n in own if not names_time(n))})


def _chosen_rows(cells: Cells, times: Any, clock: list[str], where: Any) -> tuple[Any, list[str]]:
    """Returns a mask of the rows that `where` selects, and the columns that it fixes to a value."""
    frame, settled = cells.frame, []
    keep = np.ones(len(frame), bool)
    for key, wanted in where.items():
        name = key if plain(key) == "time" else match("where", key, list(frame.columns))
        if plain(key) == "time" or (name in clock and (len(clock) == 1 or is_dated(frame[name]))):
            values = times
        else:
            values = cells.column(name) if holds_numbers(frame[name]) else frame[name].to_numpy()
            settled += [name] if choosing.ends(key, wanted) is None else []
        keep &= choosing.within(key, values, wanted, plain(name) in ("lon", "longitude"))
    if not keep.any():
        raise ValueError("where leaves nothing, as no row meets all of its conditions")
    return keep, settled


def _without_doses(cells: Cells) -> tuple[Cells, list[str]]:
    """Returns the cells with DV missing in NONMEM's dosing rows, and the names of the flags.

    In NONMEM's layout, the flags EVID and MDV mark the rows whose DV is not a measurement.
    """
    names = {str(name).upper(): name for name in cells.frame.columns}
    flags = [names[flag] for flag in ("EVID", "MDV") if flag in names and "DV" in names]
    if not flags:
        return cells, []
    doses = np.any([np.nan_to_num(cells.column(flag)) != 0 for flag in flags], axis=0)
    if doses.any():
        warn(f"{doses.sum():,} values of DV were read as missing, as {' or '.join(flags)} says")
    column = cells.frame[names["DV"]].mask(doses)
    return replace(cells, frame=cells.frame.assign(**{names["DV"]: column})), flags


def _wide_groups(
    cells: Cells, times: Any, clock: list[str], free: list[str], rows: Any, options: Options
) -> list[Parsed]:
    fixed: dict[str, list[float]] = {}
    for name in cells.numeric(free):
        # A bad cell matters only if its column is read, and is reported then.
        with contextlib.suppress(ValueError):
            fixed |= groups.constants(cells.column(name)[:, None], [name], rows)
    if not options.columns:
        asked = [*options.input_kinds, *([options.std] if isinstance(options.std, str) else [])]
        used = set(match_all("inputs", asked, free)) | set(error_columns(free).values())
        spare = [name for name in fixed if name not in used]
        report_left_out(spare, "constant within each series, and kept among its constants")
        free = [name for name in free if name not in spare]
    whole = replace(read_wide(cells, times, clock, free, options), numbered=not clock)
    parts = groups.split(whole, rows)
    for k, part in enumerate(parts):
        part.constants = {name: values[k] for name, values in fixed.items()}
    return parts


def from_frame(data: Any, options: Options) -> list[Parsed]:
    """Reads a DataFrame or Series as one series, or as one for each group."""
    frame = time_downwards(_flattened(data, options), options)
    # pandas copies attrs deeply at every step, which a unit for each column would make slow.
    stated, frame = frame.attrs.get("units", {}), frame.copy(deep=False)
    cells = Cells(frame, _decimal(frame, options.decimal), options.missing, stated)
    frame.attrs = {}
    cells, flags = _without_doses(cells)
    frame = cells.frame
    grouping = match_all("group", options.group or None, list(frame.columns))
    header = [name for name in frame.columns if name not in grouping]
    long = LongColumns.of(header, options)
    taken = [*grouping, *flags * (not options.columns), *([long.value, *long.keys] if long else [])]
    clock = _clock(cells, taken, long is not None, options)
    if long and not clock:
        raise ValueError(f"a long table needs a time column; name it with {option('time')}")
    times, unit = np.arange(len(frame), dtype=float), None
    if clock:
        times, unit = read_time(
            frame, clock, cells.decimal, options.dayfirst, as_list(cells.missing)
        )
        if times.dtype.kind == "M" and (zone := zones.find(frame, header, clock[0])):
            times, taken = zones.in_utc(times, frame[zone]), [*taken, zone]
        if unit is None and times.dtype.kind == "f" and clock[0] in stated:
            unit = unit_of(f"({stated[clock[0]]})")
    if options.where:
        keep, settled = _chosen_rows(cells, times, clock, options.where)
        cells, times, taken = replace(cells, frame=frame[keep]), times[keep], taken + settled
    free = [name for name in header if name not in taken and name not in clock]

    rows = groups.rows_by_group(cells.frame, grouping) if grouping else {}
    if long and rows:
        parts = groups.split_long(cells, times, long, free, rows, options)
    elif long:
        free = groups.unstacked(cells.frame, long.slots(cells.frame, times), free, options)
        parts = [read_long(cells, times, long, free, options)]
    elif rows:
        parts = _wide_groups(cells, times, clock, free, rows, options)
    else:
        free = groups.unstacked(cells.frame, times, free, options)
        parts = [read_wide(cells, times, clock, free, options)]
    for part in parts:
        part.time_unit, part.numbered = options.time_unit or unit, not clock
    return [part.in_order() for part in parts]
