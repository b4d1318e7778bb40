"""Reads a text table, whatever its encoding and delimiter."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.header import Row
from enkfml.io.sheet import is_value, to_frame
from enkfml.io.tables.parsed import MOST_COLUMNS, check_size

#: In order of preference. A space stands for any run of white space.
DELIMITERS = ("\t", ";", "|", ",", " ")
COMMENT = re.compile(r"\s*(?:#(?![A-Z]+[/!?])|%|//|!)")
#: A quotation mark at the start of a cell; elsewhere it may stand for inches.
OPENS = re.compile(r'(?:^|[,;|\t]) *"')
BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
#: How much is looked at to find the delimiter.
SAMPLE_LINES, SAMPLE_CELLS = 300, 100


def decode(raw: bytes, encoding: str | None) -> str:
    head = raw[:4096]
    chosen = encoding or next((e for m, e in BYTE_ORDER_MARKS.items() if raw.startswith(m)), None)
    if chosen is None and 4 * head.count(0) > len(head):
        chosen = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is unknown") from None
    except UnicodeError as error:
        if chosen:
            raise ValueError(
                f"it is not valid {chosen} text ({error}); give {option('encoding')}"
            ) from None
        # Numbers are the same in every legacy code page; only names can come out wrong.
        # Whatever is valid UTF-8 stays so, in case only one line was typed elsewhere.
        legacy = {0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(128, 256)}
        text = raw.decode("utf-8", "surrogateescape").translate(legacy)
        if "\0" not in text.rstrip("\0"):
            warn(
                f"the file is not UTF-8, and was read as cp1252; "
                f"if names look wrong, give {option('encoding')}"
            )
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")
    if "\0" in text:
        raise ValueError("it is not a text table, xlsx, NetCDF or npz file")
    return text


def _split(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    """Yields the number and the cells of each line."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    if not any('"' in line for line in lines):
        for number, line in enumerate(lines, 1):
            yield number, list(map(str.strip, line.split(delimiter)))
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be split ({error})") from None


def _trial(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """Returns the cells of each line, or no rows if the lines cannot be split in this way."""
    try:
        return [cells for _, cells in _split(lines, delimiter)]
    except ValueError:
        return []  # a long line, taken as one cell


def _fit(rows: list[list[str]]) -> float:
    """Returns the share of cells that hold a number or a date, if most rows have several."""
    if 2 * sum(len(cells) > 1 for cells in rows) <= len(rows):
        return 0.0
    cells = [cell for cells in rows for cell in cells[:SAMPLE_CELLS] if cell]
    # Spaces inside a number are thousands separators only in groups of three.
    good = [c for c in cells if is_value(c) and not re.search(r"\d (?!\d{3}(?!\d)|\d+:)\d", c)]
    return len(good) / max(1, len(cells))


def _is_table(rows: list[list[str]]) -> bool:
    """Returns whether there is a row of names above equally long rows with values."""
    if len(rows) < 2 or len(rows[0]) < 2 or any(map(is_value, rows[0])):
        return False
    return all(len(row) == len(rows[0]) and any(map(is_value, row)) for row in rows[1:])


def _comments(lines: Sequence[str]) -> dict[int, str]:
    """Returns the text of each comment, by the index of its line."""
    found, quoted = {}, False
    for k, line in enumerate(lines):
        mark = None if quoted else COMMENT.match(line)
        # A lone # that heads the first column stands for "number".
        if mark and not re.match(r"#[,;]\s*\"?[^\W\d]", line):
            found[k] = line[mark.end() :]
        elif '"' in line and (quoted or OPENS.search(line)):
            quoted ^= line.count('"') % 2 == 1
    # Rows may be labelled #1, #2 and so on. Rows that were commented out would leave others.
    labelled = {k for k in found if re.match(r"#\d", lines[k])}
    if labelled and not any(
        re.search(r"\d", lines[k]) for k in range(min(labelled), len(lines)) if k not in found
    ):
        return {k: text for k, text in found.items() if k not in labelled}
    return found


def find_delimiter(lines: Sequence[str]) -> str:
    sample = [line[:10_000] for line in itertools.islice(filter(str.strip, lines), SAMPLE_LINES)]
    # A long preamble must not outvote a short table.
    counted = "".join("1" if re.match(r'[\s"]*\d', line) else "0" for line in sample)
    whole, sample = sample, sample[max(0, counted.find("11") - 1) :]
    for delimiter in DELIMITERS[:-1]:
        if _is_table(_trial(whole, delimiter)) or _is_table(_trial(sample, delimiter)):
            return delimiter
    fits = [_fit(_trial(sample, delimiter)) for delimiter in DELIMITERS]
    # A comma inside a number raises its own fit, so a delimiter that is preferred need not lead.
    for delimiter, fit in zip(DELIMITERS[:3], fits, strict=False):
        if fit > 0.3 * max(fits):
            return delimiter
    head = sample[0].split() if sample else []
    one_name = len(head) == 1 and "," not in head[0] and not is_value(head[0])
    if one_name and all(map(is_value, sample[1:])):
        return ";"  # so that decimal commas stay whole
    return " " if fits[-1] > fits[-2] else ","


def _rows(text: str, delimiter: str | None) -> tuple[list[Row], list[Row], str]:
    """Returns the rows, the last comments above them (perhaps the header), and the delimiter."""
    check_size(max(text.count("\n"), text.count("\r")) - 1, 1, "read it in parts")
    lines = (re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text).split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    found = _comments(lines)
    lines = ["" if k in found else line for k, line in enumerate(lines)]
    start = next((k for k, line in enumerate(lines) if line.strip()), len(lines))
    last = [(k + 1, text) for k, text in found.items() if k < start and re.search(r"\w", text)][-3:]
    delimiter = "\t" if delimiter == "\\t" else delimiter or find_delimiter(lines)
    if len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}")
    count = 0 if delimiter == " " else max(line.count(delimiter) for line in lines)
    if count > 2 * MOST_COLUMNS:
        raise ValueError(f"it has {count + 1:,} columns; the limit is {MOST_COLUMNS:,}")
    header = [(line, cells) for line, text in last for _, cells in _split([text], delimiter)]
    return list(_split(lines, delimiter)), header, delimiter


def read_table(raw: bytes, encoding: str | None, delimiter: str | None, decimal: str | None) -> Any:
    """Returns the table in the bytes of a text file, as a DataFrame."""
    rows, comments, delimiter = _rows(decode(raw, encoding), delimiter)
    # Where decimal commas are likely, a point may be a thousands separator.
    points = decimal == "." or (decimal is None and delimiter != ";")
    frame = to_frame(rows, comments, spaced=delimiter == " ", points=points)
    frame.attrs["semicolons"] = delimiter == ";" and len(frame.columns) > 1
    return frame
