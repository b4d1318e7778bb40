"""Finds the table among rows of cells: below the titles, above the footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from enkfml.errors import warn
from enkfml.io.header import Row, filled, find_header, width
from enkfml.io.tables.names import names_time, report_left_out
from enkfml.io.tables.numbers import MARKED, NOT_AVAILABLE, NUMBER, plain_numbers
from enkfml.io.tables.parsed import MOST_COLUMNS, check_size
from enkfml.io.tables.reshaping import heading_time
from enkfml.io.tables.times import CLOCK, DATE

#: How much of a table is looked at to find where its data start.
SAMPLE_ROWS, SAMPLE_COLUMNS = 300, 200
#: Words with which agencies end a row that may yet be revised.
REMARK = re.compile(r"provisional|preliminary|estimated", re.IGNORECASE)
PADDED = re.compile(r"0\d\d+")
DECIMAL_COMMA = re.compile(r"^[-+−<>]?[\d.]+,\d+$", re.MULTILINE)
SUMMARY = re.compile(r"(?:grand )?totals?:?|sum|summe|mean|average|min|max|std", re.IGNORECASE)


def is_value(cell: str) -> bool:
    return len(cell) < 200 and any(kind.fullmatch(cell) for kind in (NUMBER, DATE, CLOCK, MARKED))


def _is_word(cell: str) -> bool:
    return not is_value(cell) and cell.casefold() not in NOT_AVAILABLE


def _counts_from(first: int, rows: Sequence[Row]) -> bool:
    """Returns whether the first column numbers the rows, starting at `first`."""
    return all(cells[0] == str(k) for k, (_, cells) in enumerate(rows[:50], first))


def _heads_times(cells: Sequence[str]) -> bool:
    """Returns whether a row that looks like data is a header of months, years or dates.

    It is a word followed by the months' numbers or by times, or nothing but consecutive years.
    """
    if all(map(is_value, filter(None, cells))):
        years = [int(cell) for cell in cells if cell.isdecimal() and heading_time(cell)]
        return len(years) == width(cells) > 3 and bool((np.diff(years) == 1).all())
    if [cell.lstrip("0") for cell in cells[1:13]] == [str(k) for k in range(1, 13)]:
        return True
    times = [time for cell in cells if cell and (time := heading_time(cell))]
    if len(times) < 3 or len(times) < sum(map(is_value, cells)) or len(set(times)) < len(times):
        return False
    steps = np.diff([int(time) for time in times]) if all(map(str.isdigit, times)) else [1]
    return len(set(steps)) == 1


def _first_data_row(rows: Sequence[Row]) -> int:
    """Returns the index of the first row with values in the columns that usually have them."""
    sample = [cells[:SAMPLE_COLUMNS] for _, cells in rows[:SAMPLE_ROWS]]
    counts = Counter(k for cells in sample for k, cell in enumerate(cells) if is_value(cell))
    if not counts:
        raise ValueError("it has no rows of numbers")
    numeric = [k for k, count in sorted(counts.items()) if 2 * count >= max(counts.values())]
    for index, cells in enumerate(sample):
        own = [cells[k] for k in numeric if k < len(cells)]
        words = list(filter(_is_word, own))
        # One bad cell in a row of data must be reported, not taken for a header.
        starts_right = len(own) > 1 and is_value(own[0]) and len(words) < len(own)
        above = sample[index - 1] if index else []
        spanned = min(filled(above), width(cells)) > numeric[-1]
        under_names = spanned and not any(map(is_value, above))
        if _heads_times(cells) and not under_names and index + 1 < len(sample):
            with_units = index + 2 < len(sample) and not any(map(is_value, sample[index + 1]))
            return index + 1 + with_units
        # Such as "Latitude: 51.5", or a logger's serial number, above the names.
        ragged = len(numeric) > 1 and (words or len(own) < len(numeric) or not all(own))
        later = sample[index + 1 : index + 12]
        if ragged and not under_names and any(_names_all(row, numeric) for row in later):
            continue
        if any(map(is_value, own)) and (not words or starts_right or under_names):
            # A row that describes the station may have names of its own, and no time.
            if under_names and _starts_anew(above, later):
                warn(f"left out line {rows[index][0]}: it is a table of its own, with no time")
                return index + 1 + _first_data_row(rows[index + 1 :])
            return index
    raise ValueError("it has no rows of numbers")


def _starts_anew(names: Sequence[str], later: Sequence[Sequence[str]]) -> bool:
    if len(later) < 2 or any(map(names_time, names)) or any(map(is_value, later[0])):
        return False
    return any(map(names_time, later[0]))


def _names_all(cells: Sequence[str], numeric: Sequence[int]) -> bool:
    """Returns whether the row has no values, and a word for all but at most one numeric column."""
    words = sum(_is_word(cells[k]) for k in numeric if k < len(cells))
    return words >= max(2, len(numeric) - 1) and not any(map(is_value, cells))


def _is_prose(cells: Sequence[str]) -> bool:
    return not is_value(cells[0]) and 2 * sum(map(is_value, cells)) < len(cells) - 1


def _between_years(rows: Sequence[Row]) -> tuple[list[Row], str] | None:
    """Returns the rows and the fill value of a climate index file, or None for any other layout.

    Such a file has the first and last year, then a row for each year, then the fill value.
    """
    first = rows[0][1] if rows else []
    if len(first) != 2 or not all(re.fullmatch(r"\d{4}", cell) for cell in first):
        return None
    count = int(first[1]) - int(first[0]) + 1
    years = list(rows[1 : count + 1])
    if count < 2 or len(years) < count or any(len(cells) != 13 for _, cells in years):
        return None
    return years, rows[count + 1][1][0] if len(rows) > count + 1 else ""


def _data_rows(
    rows: Sequence[Row], header: list[str] | None, count: int, spaced: bool
) -> list[Row]:
    data = list(rows)
    # Footnotes have no values, or too few cells for a row.
    while data and (not any(map(is_value, data[-1][1])) or (spaced and _is_prose(data[-1][1]))):
        data.pop()
    # A long table may have a series of that name, but then not in one row alone.
    firsts = Counter(cells[0] for _, cells in data)
    while len(data) > 1 and SUMMARY.fullmatch(word := data[-1][1][0]) and firsts[word] == 1:
        warn(f"left out line {data.pop()[0]}: {word!r} sums up the rows above it")
    if not data:
        raise ValueError("it has no rows of numbers")
    for _, cells in data if spaced else ():
        if len(cells) == count + 1 and REMARK.fullmatch(cells[-1]):
            warn(f"rows that are marked {cells.pop()!r} were read like the others")
    return [row for row in data if row[1] != header]


def _typed(cells: Any, points: bool) -> list[Any]:
    """Returns the columns: as floats if they hold only plain numbers, and otherwise as text."""
    columns = []
    for column in cells.T:
        text = column.tolist()
        # Long numbers with leading zeros are labels, and stay as they are written.
        values = None if PADDED.fullmatch(text[0]) else plain_numbers(text, points)
        if values is None and points and DECIMAL_COMMA.search("\n".join(text)):
            return _typed(cells, points=False)
        columns.append(column if values is None else values)
    return columns


def to_frame(
    rows: Sequence[Row], comments: Sequence[Row], spaced: bool, points: bool
) -> pd.DataFrame:
    """Returns the table as a DataFrame indexed by line, with its columns' units in `attrs`.

    Args:
        spaced: Whether the delimiter is white space, so that empty cells leave no trace.
        points: Whether a point is a decimal mark, unless the cells show otherwise.
    """
    rows = [row for row in rows if any(row[1])]
    if spaced and (found := _between_years(rows)):
        rows = [(line, ["" if c == found[1] else c for c in cells]) for line, cells in found[0]]
        rows, spaced = [(0, ["year", *map(str, range(1, 13))]), *rows], False
    if (count := max((width(cells) for _, cells in rows), default=0)) > MOST_COLUMNS:
        raise ValueError(f"it has {count:,} columns; the limit is {MOST_COLUMNS:,}")
    start = _first_data_row(rows)
    data = rows[start:]
    count = Counter(width(cells) for _, cells in data).most_common(1)[0][0]
    if start and spaced and _counts_from(1, data):
        line, cells = rows[start - 1]
        if len(cells) == count - 1:  # R gives its row numbers no name
            rows[start - 1] = line, ["", *cells]
    heading = [row for row in rows[max(0, start - 2) : start] if _heads_times(row[1])]
    spacers = count - len({k for _, row in data[:SAMPLE_ROWS] for k in compress(range(count), row)})
    header, units = find_header(heading or rows[:start], comments, count, spaced, spacers)
    data = _data_rows(data, header, count, spaced)
    count = max(count, width(header)) if header else max(width(cells) for _, cells in data)
    # The last year of a table of months may stop short.
    short = data[-1][0] if header and "dec" in map(str.casefold, header[:14]) else None
    for line, cells in data:
        if len(cells) != count and (width(cells) > count or (spaced and line != short)):
            raise ValueError(f"line {line} has {width(cells)} cells, but the table has {count}")

    check_size(len(data), count, "read it in parts")
    table = np.empty((len(data), count), object)
    table[:] = [c if len(c) == count else c[:count] + [""] * (count - len(c)) for _, c in data]
    names = (header or [])[:count]
    names += [""] * (count - len(names))
    # An unnamed count in the first column is the index that R and pandas write.
    is_index = bool(header) and not names[0] and (_counts_from(0, data) or _counts_from(1, data))
    report_left_out(["the first column"] * is_index, "a counter of rows, with no name")
    keep = [k for k in range(is_index, count) if names[k] or table[:, k].any()]
    lines = pd.Index([line for line, _ in data], name="line")
    columns = [
        pd.Series(column, lines, object) if column.dtype == object else column
        for column in _typed(table[:, keep], points)
    ]
    frame = pd.DataFrame(dict(enumerate(columns)), lines)
    frame = frame.set_axis([" ".join(names[k].split()) or f"x{k}" for k in keep], axis=1)
    stated = zip(frame.columns, keep, strict=True)
    frame.attrs["units"] = {name: units[k] for name, k in stated if k < len(units) and units[k]}
    return frame
