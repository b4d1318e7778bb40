"""Finds the names and units of a table's columns among the rows above its data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TypeAlias

from enkfml.io.tables.names import names_time, plain
from enkfml.io.tables.times import date_parts

#: A line number and its cells.
Row: TypeAlias = tuple[int, list[str]]

_UNIT = (
    r"[kmcµμnhd]?(?:m|g|s|l|pa|v|a|w|j|n|hz|mol|bar|b)|%|°\w?|deg\w*|k|c|f|h|hrs?|min|sec|d|yr|mo|"
    r"dy|mn|ft|in|mi|nmi|kt|kts|mph|pp[mbt]v?|psu|rad|volts?|utc|1|-|(?:year|day|hour|second)s"
)
#: A unit, or what loggers and agencies write in that row: TS, RN, Avg, or a width such as 14n.
UNIT = re.compile(
    rf"[(\[].*|(?:{_UNIT})(?:\^?-?\d)?(?:[/* .]+(?:{_UNIT})(?:\^?-?\d)?)*"
    r"|ts|rn|avg|smp|tot|\d+[snd]",
    re.IGNORECASE,
)


def width(cells: Sequence[str]) -> int:
    """Returns the number of cells, not counting empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _unit_share(cells: Sequence[str]) -> float:
    sample = [cell for cell in cells[:200] if cell]
    return sum(bool(UNIT.fullmatch(cell)) for cell in sample) / max(1, len(sample))


def _has_time(cells: Sequence[str]) -> bool:
    return any(map(names_time, cells[:200])) or "year" in date_parts(cells[:200])


def _told_apart(names: list[str]) -> list[str]:
    """Renames the second MM of a header such as YY MM DD HH MM to "minute"."""
    words = [plain(name) for name in names[:8]]
    if words.count("mm") == 2 and "hh" in words[:-1] and words[words.index("hh") + 1] == "mm":
        names[words.index("hh") + 1] = "minute"
    return names


def find_header(
    above: Sequence[Row], comments: Sequence[Row], count: int, exact: bool, spacers: int
) -> tuple[list[str] | None, list[str]]:
    """Returns the names of the columns, or None if there is no header, and their units.

    The header is the row or comment that spans the data and holds names, not a title or units.

    Args:
        above: The rows above the data.
        count: The number of columns of data.
        exact: Whether the delimiter is white space, so that empty cells leave no trace.
        spacers: How many of the columns are empty throughout.
    """
    used = count - spacers

    def is_full(row: Row) -> bool:
        if exact:
            return width(row[1]) == count
        return width(row[1]) >= count and filled(row[1]) >= max(min(2, used), used - 1)

    if above and not any(map(is_full, above)):
        line, cells = above[-1]
        if exact and width(cells) > 1 and any(map(names_time, cells)):
            raise ValueError(f"line {line} has {width(cells)} names, for {count} columns of data")
        under_comment = any(map(is_full, comments)) and _unit_share(cells) > 0.5
        if not exact and filled(cells) > 1 and not under_comment:
            raise ValueError(
                f"line {line} has {width(cells)} names, for {count} columns of data; if the "
                "numbers have decimal commas, the delimiter cannot be a comma too"
            )
    # Of the comments, the header is the last, or stands just above its units or its overflow.
    timed = [k for k, row in enumerate(comments) if is_full(row) and any(map(names_time, row[1]))]
    earlier = len(comments) > 1 and _unit_share(comments[-1][1]) > 0.5
    rows = [*comments[min([*timed, len(comments) - 1 - earlier]) :], *above]
    full = [row for row in rows if is_full(row)]
    named = [row for row in full if not all(re.match(r"[(\[]|-?$", cell) for cell in row[1])]
    # Names such as m, s and v are units too, so it takes a likelier row above to settle it.
    named = [
        row
        for k, row in enumerate(named)
        if not k
        or _unit_share(row[1]) <= max(0.5, _unit_share(named[k - 1][1]) - 1e-9)
        or (any(map(names_time, row[1])) and not _has_time(named[k - 1][1]))
    ]
    chosen = next(reversed([row for row in named if _has_time(row[1])] or named), None)
    if chosen is None:
        return None, []
    below = next((row[1] for row in rows if row[0] > chosen[0]), [])
    aligned = not exact or len(below) == count
    units = [] if not aligned or any(re.fullmatch(r"\d+[snd]", c) for c in below[:3]) else below
    return _told_apart(list(chosen[1])), [re.sub(r"^[(\[](.*)[)\]]$|^-+$", r"\1", u) for u in units]
