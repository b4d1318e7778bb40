"""Splits a table that holds several series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.tables import bookkeeping, numbers
from enkfml.io.tables.cells import Cells
from enkfml.io.tables.choosing import label
from enkfml.io.tables.long import LongColumns, read_long
from enkfml.io.tables.names import report_left_out
from enkfml.io.tables.parsed import Options, Parsed


def unstacked(frame: pd.DataFrame, times: Any, free: list[str], options: Options) -> list[str]:
    """Returns the free columns, without any that only tell several series apart.

    Such series are pooled only on request: it is an error unless `group` is False, or `columns` is
    given, which gives a warning and leaves the free columns as they are.
    """
    if not (names := bookkeeping.stacking_columns(frame, times, free)):
        return free
    shown = repr(names[0]) if len(names) == 1 else repr(names)
    message = (
        f"column {shown} tells apart {len(frame[names].drop_duplicates()):,} series whose times "
        f"overlap; give {option('group', names[0] if len(names) == 1 else names)} to read each, "
        f"{option('where')} to choose one, or {option('group', False)} to "
        "pool them"
    )
    if options.group is not False:
        if not options.columns:
            raise ValueError(message)
        warn(f"the rows were pooled, but {message}")
    if options.columns:
        return free
    report_left_out(names, "it only tells apart the series that were pooled")
    return [name for name in free if name not in names]


def rows_by_group(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, Any]:
    """Returns the rows of each series by its label, in order of first appearance."""
    parts = []
    for name in names:
        cells = pd.Series([label(cell) for cell in frame[name]], frame.index, name=name)
        if (blank := cells[(cells == "") | frame[name].isna()]).size:
            raise ValueError(f"{numbers.row_name(blank)} is empty")
        parts.append(cells.tolist())
    labels = [",".join(row) for row in zip(*parts, strict=True)]
    codes = pd.factorize(np.array([text.casefold() for text in labels], object))[0]
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return {labels[own[0]]: own for own in rows}


def split(whole: Parsed, groups: dict[str, Any]) -> list[Parsed]:
    """Splits a table that was read as one series, its rows not yet sorted, into its groups."""

    def part(name: str, rows: Any) -> Parsed:
        return replace(
            whole,
            times=np.arange(len(rows), dtype=float) if whole.numbered else whole.times[rows],
            values=whole.values[rows],
            std=np.asarray(whole.std)[rows] if np.ndim(whole.std) == 2 else whole.std,
            censored=whole.censored and (whole.censored[0][rows], whole.censored[1][rows]),
            inputs={key: values[rows] for key, values in whole.inputs.items()},
            label=name,
        )

    return [part(name, rows) for name, rows in groups.items()]


def split_long(
    cells: Cells,
    times: Any,
    columns: LongColumns,
    free: list[str],
    groups: dict[str, Any],
    options: Options,
) -> list[Parsed]:
    """Reads a long table as one series for each group.

    Every series gets every column, so that one model serves them all.
    """
    ranks = np.empty(len(times), int)
    for rank, rows in enumerate(groups.values()):
        ranks[rows] = rank
    instants, when = np.unique(times, return_inverse=True)
    whole = read_long(cells, ranks * len(instants) + when, columns, free, options)
    ranks, when = np.divmod(whole.times, len(instants))
    whole.times = instants[when]
    return split(whole, {name: np.flatnonzero(ranks == k) for k, name in enumerate(groups)})


def constants(values: Any, names: Sequence[str], groups: dict[str, Any]) -> dict[str, list[float]]:
    """Returns, for each column that never changes within a series, its value in each series."""
    if max(map(len, groups.values())) < 2:
        return {}
    low = np.array([np.fmin.reduce(values[rows]) for rows in groups.values()])
    high = np.array([np.fmax.reduce(values[rows]) for rows in groups.values()])
    fixed = ~(low < high).any(axis=0) & ~np.isnan(low).all(axis=0)
    return {names[k]: low[:, k].tolist() for k in np.flatnonzero(fixed).tolist()}
