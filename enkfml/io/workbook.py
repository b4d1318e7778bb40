"""Reads the cells of an xlsx workbook as text, one row at a time."""

from __future__ import annotations

import datetime
import re
import warnings
from contextlib import closing
from typing import IO, Any

from enkfml import _checks
from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.header import Row
from enkfml.io.sheet import to_frame
from enkfml.io.tables.names import match
from enkfml.io.text import COMMENT

#: Cells beyond so many empty columns are notes, and no part of the table.
WIDEST_GAP = 50
#: Empty cells take no room in the file, so their number needs a limit of its own.
MOST_EMPTY = 10_000_000


def _text(cell: Any, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, float):
        # An exponent keeps a stored number from being mistaken for one with separators.
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else f"{value:.17e}"
    if isinstance(value, datetime.datetime) and value.year <= epoch.year + 1:
        # A time past 24 hours that is shown as hours and minutes comes as a date in 1900.
        shown = re.sub(r'\[.*?\]|".*?"', "", cell.number_format).lower()
        if not re.search("[dy]", shown):
            days = _checks.optional("openpyxl.utils.datetime", "io").to_excel(value, epoch)
            value = datetime.timedelta(milliseconds=round(days * 86_400_000))
    return str(value).strip()


def _rows(sheet: Any) -> tuple[list[Row], set[str], list[str]]:
    """Returns the rows, and the addresses of cells with no value and of notes far off the table."""
    rows: list[Row] = []
    blank, apart, count = set(), [], 0
    empty = _checks.optional("openpyxl.cell.read_only", "io").EMPTY_CELL
    sheet.reset_dimensions()  # else every row is padded to the last cell of the whole sheet
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells: list[str] = []
        for cell in [cell for cell in row if cell is not empty]:
            if cell.value is None:
                blank |= {cell.coordinate} if cell.data_type == "n" else set()
            elif cell.column > len(cells) + WIDEST_GAP and isinstance(cell.value, str) and rows:
                apart.append(cell.coordinate)
            else:
                cells += [""] * (cell.column - 1 - len(cells)) + [_text(cell, sheet.parent.epoch)]
        if (count := count + cells.count("")) > MOST_EMPTY:
            raise ValueError(f"it has over {MOST_EMPTY:,} empty cells inside its rows, the limit")
        if cells:
            rows.append((line, cells))
    return rows, blank, apart


def _has_table(rows: list[Row]) -> bool:
    return len(rows) > 1 and any(re.match(r"[-+]?\d", cell) for _, row in rows for cell in row)


def _open(stream: IO[bytes], values: bool) -> Any:
    openpyxl = _checks.optional("openpyxl", "io")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it lacks
        return closing(openpyxl.load_workbook(stream, True, data_only=values, keep_links=False))


def _refuse_bare_formulas(stream: IO[bytes], title: str, blank: set[str]) -> None:
    with _open(stream, values=False) as book:
        book[title].reset_dimensions()
        for row in book[title].iter_rows():
            for cell in row:
                if cell.data_type == "f" and cell.coordinate in blank:
                    raise ValueError(
                        f"cell {cell.coordinate} has a formula with no stored value; open the "
                        "workbook in a spreadsheet program and save it again"
                    )


def read_table(stream: IO[bytes], sheet: str | int | None) -> Any:
    """Returns the table on the chosen sheet, or on the only one that has any, as a DataFrame."""
    with _open(stream, values=True) as book:
        titles = [one.title for one in book.worksheets]
        if isinstance(sheet, int):
            titles = [titles[_checks.integer("sheet", sheet, -len(titles), len(titles) - 1)]]
        elif sheet is not None:
            titles = [match("sheet", sheet, titles)]
        found = {title: _rows(book[title]) for title in titles}
    filled = [title for title in titles if _has_table(found[title][0])]
    if len(filled) > 1:
        raise ValueError(
            f"it has the sheets {_checks.listing(filled)}; choose with {option('sheet')}"
        )
    if not titles:
        raise ValueError("it has no sheet of cells")
    rows, blank, apart = found[title := (filled or titles)[0]]
    if blank:
        _refuse_bare_formulas(stream, title, blank)
    if apart:
        warn(f"left out the cells {_checks.listing(apart)}: far from the table")
    # A comment is one cell, whereas a row may well start with "% cover" or "#1".
    rows = [row for row in rows if not COMMENT.match(row[1][0]) or any(row[1][1:])]
    return to_frame(rows, [], spaced=False, points=True)
