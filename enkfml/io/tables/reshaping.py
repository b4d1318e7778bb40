"""Turns tables whose time runs across the columns, so that it runs down the rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.tables import date_columns, numbers
from enkfml.io.tables.cells import TableCells
from enkfml.io.tables.names import as_list, names_time, plain, report_left_out
from enkfml.io.tables.parsed import ReadOptions
from enkfml.io.tables.times import DATE, date_parts, text_columns

_FULL_MONTHS = (
    "january february march april may june july august september october november december"
)
_MONTH_NUMBERS = {
    spelling: k
    for k, name in enumerate(_FULL_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4], str(k), f"{k:02}", f"m{k}", f"m{k:02}")
}
_YEAR = re.compile(r"[xy]?((?:1[5-9]|2[0-2])\d\d)(?:\.0)?(?: \[yr\d+\])?", re.IGNORECASE)


def _are_years(column: pd.Series[Any]) -> bool:
    years = pd.to_numeric(column, errors="coerce").to_numpy(float)
    return len(years) > 1 and bool((np.diff(years) == 1).all() and 1500 < years[0] < 2300)


def _month_columns(frame: pd.DataFrame) -> tuple[str, dict[str, int]] | None:
    """Returns the column of years and each other column's month, or None unless rows are years."""
    header = list(frame.columns)
    if header == [f"x{k}" for k in range(13)] and _are_years(frame["x0"]):
        warn(
            f"the 13 columns were read as a year and its months; "
            f"give {option('time', 'x0')} if they are not"
        )
        return "x0", {f"x{k}": k for k in range(1, 13)}
    words = {name: plain(name).rstrip(".") for name in header}
    months = {name: _MONTH_NUMBERS[word] for name, word in words.items() if word in _MONTH_NUMBERS}
    # Numbers may be those of anything, unless all twelve are there.
    least = 3 if all(words[name].isalpha() for name in months) else 12
    if len(set(months.values())) < max(len(months), least):
        return None
    year = date_parts(header).get("year")
    if year is None and header[0] not in months and _are_years(frame[header[0]]):
        year = header[0]
    return (year, months) if year else None


def _by_month(
    frame: pd.DataFrame, year: str, columns: dict[str, int], options: ReadOptions
) -> pd.DataFrame:
    """Turns a table with a row for each year into one with a row for each month.

    Months that run into the next year, as those of a water year do, are an error.
    """
    months, order = list(columns), np.array(list(columns.values()))
    if order[-1] < order[0] and (np.diff(order) < 0).sum() == 1:
        raise ValueError(
            f"its months run from {months[0]!r} into the next year, so it is unclear which of the "
            f"two {year!r} means; put them in calendar order, or give {option('time', year)}"
        )
    cells = frame[months].astype(object).to_numpy()
    years = date_columns.count(
        TableCells(frame, ReadOptions(decimal="."), {}), year, 9999, "a year"
    )
    starts = date_columns.month_starts(date_columns.full_years(years)[:, None], order)
    used = {plain(str(name)) for name in (*as_list(options.group), *(options.where or ()))}
    others = [name for name in frame.columns if name != year and name not in months]
    keys = [name for name in others if plain(name) in used or frame[year].duplicated().any()]
    keys = [n for n in keys if plain(n) in used or frame[n].nunique() <= len(frame) / 2]
    report_left_out([name for name in others if name not in keys], "they are not months")
    turned = frame[keys].iloc[np.repeat(np.arange(len(frame)), len(months))].copy()
    turned["date"] = starts.ravel().astype("datetime64[us]")
    name = str(as_list(options.columns)[0]) if options.columns else "x"
    turned[name] = pd.Series(cells.ravel(), turned.index, object).infer_objects()
    # The months of the last year that have yet to come are no part of the record.
    filled = np.flatnonzero(numbers.as_text(turned[name]) != "")
    return turned.iloc[: filled[-1] + 1] if filled.size else turned


def heading_time(cell: str) -> str | None:
    """Returns the year or date in a column's heading, or None."""
    if year := _YEAR.fullmatch(cell):
        return year[1]
    return cell if DATE.fullmatch(cell) else None


def _transposed(frame: pd.DataFrame, times: Sequence[str]) -> pd.DataFrame:
    """Turns a table with a row for each series into one with a row for each time.

    The series are named by the first column of text that tells them apart. The table stays as it
    is if there are columns besides the times, but none of text.
    """
    others = [name for name in frame.columns if name not in set(times)]
    texts = [name for name in text_columns(frame[others]) if not numbers.is_numeric(frame[name])]
    if others and not texts:
        return frame
    labels = frame[texts].fillna("").astype(str)
    naming = next(([name] for name in texts if labels[name].is_unique), texts)
    names = [",".join(filter(None, row)) for row in labels[naming].itertuples(index=False)]
    names = names if texts else [f"x{k}" for k in range(len(frame))]
    if len(set(names)) < len(names) or not all(names):
        raise ValueError(f"it has a column for each time, but {texts[0]!r} does not name each row")
    report_left_out([name for name in others if name not in naming], "they are not times")
    headings = [str(heading_time(name)) for name in times]
    turned = pd.DataFrame(frame[list(times)].to_numpy().T, pd.Index(times, name="under"), names)
    yearly = all(map(str.isdigit, headings))
    turned.insert(0, "year" if yearly else "date", headings)
    return turned.infer_objects()


def time_downwards(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Returns the table with a row for each time, turning it if its columns are the times."""
    if options.time is not None or options.value:
        return frame
    header = list(frame.columns)
    if found := _month_columns(frame):
        asked = {plain(str(name)) for name in as_list(options.columns)}
        if len(asked) < 2 and not asked & set(map(plain, header)):
            return _by_month(frame, *found, options)
    elif not any(map(names_time, header[1:])):
        times = [name for name in header if heading_time(name)]
        if len(times) > 2 and 2 * len(times) > len(header):
            return _transposed(frame, times)
    return frame
