"""Finds the table among rows of cells: below the titles, above the footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import pandas as pd

from enkfml.data.tables.numbers import NOT_AVAILABLE, NUMBER
from enkfml.data.tables.times import CLOCK, DATE, names_time

#: A line number and its cells.
Row: TypeAlias = tuple[int, list[str]]

MOST_COLUMNS = 100_000


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or DATE.fullmatch(cell) or CLOCK.fullmatch(cell))


def _width(cells: Sequence[str]) -> int:
    """Without trailing separators."""
    return next((k + 1 for k in reversed(range(len(cells))) if cells[k]), 0)


def _filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _counts_from(first: int, rows: Sequence[Row]) -> bool:
    """Whether the first column numbers the rows."""
    return all(cells[0] == str(k) for k, (_, cells) in enumerate(rows[:50], first))


def _first_data_row(rows: Sequence[Row]) -> int:
    """The first row that has values where the rows at the bottom of the sample have them."""
    sample = [cells for _, cells in rows[:300]]
    counts = Counter(k for cells in sample for k, cell in enumerate(cells) if is_value(cell))
    if not counts:
        raise ValueError("it has no rows of numbers")
    numeric = [k for k, count in sorted(counts.items()) if 2 * count >= max(counts.values())]
    for index, cells in enumerate(sample):
        own = [cells[k] for k in numeric if k < len(cells)]
        words = [c for c in own if not is_value(c) and c.casefold() not in NOT_AVAILABLE]
        # One bad cell in a row of data must be reported, not taken for a header.
        starts_right = len(own) > 1 and is_value(own[0]) and len(words) < len(own)
        above = sample[index - 1] if index else []
        under_names = min(_filled(above), _width(cells)) > numeric[-1] and not any(
            map(is_value, above)
        )
        if any(map(is_value, own)) and (not words or starts_right or under_names):
            return index
    raise ValueError("it has no rows of numbers")


def _header(above: Sequence[Row], comment: list[str], width: int, exact: bool) -> list[str] | None:
    """Of the full rows above the data, the one with names rather than a title or units."""

    def is_full(cells: list[str]) -> bool:
        if exact:
            return _width(cells) == width
        return _width(cells) >= width and _filled(cells) >= max(min(2, width), width - 1)

    full = list(filter(is_full, [comment, *(cells for _, cells in above)]))
    if above and (not full or full == [comment]):
        line, cells = above[-1]
        if exact and _width(cells) > 1 and any(map(names_time, cells)):
            raise ValueError(f"line {line} has {_width(cells)} names, for {width} columns of data")
        if not exact and _filled(cells) > 1:
            raise ValueError(
                f"line {line} has {_width(cells)} names, for {width} columns of data; if the "
                "numbers have decimal commas, the delimiter cannot be a comma too"
            )
    with_time = [cells for cells in full if any(map(names_time, cells))]
    plain = [cells for cells in full if not all(re.match(r"[(\[]|-?$", cell) for cell in cells)]
    return next(reversed(with_time or plain), None)


def to_frame(rows: Sequence[Row], comment: list[str], spaced: bool) -> pd.DataFrame:
    """A table of text indexed by line. spaced says that empty cells leave no trace."""
    rows = [row for row in rows if any(row[1])]
    start = _first_data_row(rows)
    data = rows[start:]
    width = Counter(_width(cells) for _, cells in data).most_common(1)[0][0]
    if width > MOST_COLUMNS:
        raise ValueError(f"it has {width:,} columns; the limit is {MOST_COLUMNS:,}")
    if start and spaced and _counts_from(1, data):
        line, cells = rows[start - 1]
        if len(cells) == width - 1:  # R gives its row numbers no name
            rows[start - 1] = line, ["", *cells]
    header = _header(rows[:start], comment, width, spaced)
    # Footnotes have no values, or too few cells for a row.
    while not any(map(is_value, data[-1][1])) or (spaced and _is_prose(data[-1][1])):
        data.pop()
    data = [row for row in data if row[1] != header]
    width = max(width, _width(header)) if header else max(_width(cells) for _, cells in data)
    for line, cells in data:
        if _width(cells) > width or (spaced and len(cells) < width):
            raise ValueError(f"line {line} has {_width(cells)} cells, but the table has {width}")

    names = (header or [])[:width]
    frame = pd.DataFrame(
        [cells[:width] + [""] * (width - len(cells)) for _, cells in data],
        index=pd.Index([line for line, _ in data], name="line"),
        columns=range(width),
        dtype=object,
    )
    names += [""] * (width - len(names))
    counted = _counts_from(0, data) or _counts_from(1, data)
    # An unnamed count in the first column is the index that R and pandas write.
    is_index = bool(header) and not names[0] and counted
    keep = [k for k in range(is_index, width) if names[k] or (frame[k] != "").any()]
    return frame[keep].set_axis([names[k] or f"x{k}" for k in keep], axis=1)


def _is_prose(cells: Sequence[str]) -> bool:
    return not is_value(cells[0]) and 2 * sum(map(is_value, cells)) < len(cells) - 1
