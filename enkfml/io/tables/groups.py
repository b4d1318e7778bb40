"""Splits a table that holds several series."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.tables import bookkeeping, numbers
from enkfml.io.tables.cells import TableCells
from enkfml.io.tables.choosing import label
from enkfml.io.tables.long import LongColumns, read_long
from enkfml.io.tables.names import match_all
from enkfml.io.tables.parsed import Parsed
from enkfml.io.tables.wide import error_columns, read_wide


def check_pooling(cells: TableCells, times: Any) -> None:
    """Refuses a table in which some columns tell several series apart, unless they may be pooled.

    They may if `group` is False; or, with a warning, if `columns` is given.
    """
    if not (names := bookkeeping.stacking_columns(cells.frame, times, cells.free)):
        return
    shown = names[0] if len(names) == 1 else names
    message = (
        f"column {shown!r} tells apart {len(cells.frame[names].drop_duplicates()):,} series whose "
        f"times overlap; give {option('group', shown)} to read each, {option('where')} to choose "
        f"one, or {option('group', False)} to pool them"
    )
    if cells.options.group is not False:
        if not cells.options.columns:
            raise ValueError(message)
        warn(f"the rows were pooled, but {message}")
    elif not cells.options.columns:
        cells.leave_out(names, "it only tells apart the series that were pooled")


def _rows_of_each(series: Any) -> list[Any]:
    """Returns the rows of each series, from the number of each row's series."""
    return np.split(np.argsort(series, kind="stable"), np.cumsum(np.bincount(series))[:-1])


def _constants(cells: TableCells, rows: list[Any]) -> dict[str, list[float]]:
    """Returns, for each column that never changes within a series, its value in each series.

    Such columns are not read as variables, unless they were asked for.
    """
    options, found, words = cells.options, {}, set(cells.without_numbers())
    for name in (name for name in cells.free if name not in words):
        # A bad cell matters only if its column is read, and is reported then.
        with contextlib.suppress(ValueError):
            values = cells.column(name)
            low = np.array([np.fmin.reduce(values[own]) for own in rows])
            high = np.array([np.fmax.reduce(values[own]) for own in rows])
            if len(rows) < len(values) and not (low < high).any() and not np.isnan(low).all():
                found[name] = low.tolist()
    if not options.columns:
        asked = [*options.input_kinds, *([options.std] if isinstance(options.std, str) else [])]
        used = {*match_all("inputs", asked, cells.free), *error_columns(cells.free).values()}
        spare = [name for name in found if name not in used]
        cells.leave_out(spare, "constant within each series, and kept among its constants")
    return found


def read_groups(
    cells: TableCells, times: Any, clock: list[str], long: LongColumns | None, grouping: list[str]
) -> list[Parsed]:
    """Reads a series for each label in the grouping columns, in order of first appearance.

    The table is read whole and then split, so that one model serves all the series.
    """
    keys = [[label(cell) for cell in cells.frame[name]] for name in grouping]
    for name, text in zip(grouping, keys, strict=True):
        numbers.refuse_blanks(cells.frame[name], text)
    labels = [",".join(row) for row in zip(*keys, strict=True)]
    series = pd.factorize(np.array([text.casefold() for text in labels], object))[0]
    rows, constants = _rows_of_each(series), {}
    labels = [labels[own[0]] for own in rows]
    if long:
        # Each series is given a stretch of time of its own, so that their rows stay apart.
        instants, when = np.unique(times, return_inverse=True)
        whole = read_long(cells, series * len(instants) + when, long)
        series, when = np.divmod(whole.times, len(instants))
        whole.times, rows = instants[when], _rows_of_each(series)
    else:
        constants = _constants(cells, rows)
        whole = read_wide(cells, times, clock)
    parts = [whole.rows(own) for own in rows]
    for k, part in enumerate(parts):
        part.label, part.constants = labels[k], {name: each[k] for name, each in constants.items()}
        if not clock:
            part.times = np.arange(len(part.times), dtype=float)
    return parts
