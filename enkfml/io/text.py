"""Splits a text file into cells, whatever its encoding and delimiter."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from enkfml.data.wording import option
from enkfml.errors import warn
from enkfml.io.header import Row
from enkfml.io.sheet import is_value
from enkfml.io.tables.parsed import MOST_COLUMNS, check_size

#: In order of preference. A space stands for any run of white space.
DELIMITERS = ("\t", ";", "|", ",", " ")
COMMENT = re.compile(r"\s*(?:#(?![A-Z]+[/!?])|%|//|!)")
#: A quotation mark at the start of a cell; elsewhere it may stand for inches.
OPENS = re.compile(r'(?:^|[,;|\t]) *"')
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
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


def _fit(lines: Sequence[str], delimiter: str) -> float:
    """Returns the share of cells that hold a number or a date, if this is the delimiter."""
    try:
        rows = [cells for _, cells in _split(lines, delimiter)]
    except ValueError:
        return 0.0  # a long line, taken as one cell
    if 2 * sum(len(cells) > 1 for cells in rows) <= len(rows):
        return 0.0
    cells = [cell for cells in rows for cell in cells[:SAMPLE_CELLS] if cell]
    # Spaces inside a number are thousands separators only in groups of three.
    good = [c for c in cells if is_value(c) and not re.search(r"\d (?!\d{3}(?!\d)|\d+:)\d", c)]
    return len(good) / max(1, len(cells))


def _is_table(lines: Sequence[str], delimiter: str) -> bool:
    """Returns whether the delimiter gives a row of names above equally long rows with values."""
    try:
        names, *rows = (cells for _, cells in _split(lines, delimiter))
    except ValueError:
        return False
    same = all(len(row) == len(names) and any(map(is_value, row)) for row in rows)
    return len(names) > 1 and bool(rows) and same and not any(map(is_value, names))


def _comments(lines: Sequence[str]) -> dict[int, str]:
    """Returns the text of each comment, by the index of its line."""
    found, quoted = {}, False
    for k, line in enumerate(lines):
        # A lone # that heads the first column stands for "number".
        if (
            not quoted
            and (mark := COMMENT.match(line))
            and not re.match(r"#[,;]\s*\"?[^\W\d]", line)
        ):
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
        if _is_table(whole, delimiter) or _is_table(sample, delimiter):
            return delimiter
    fits = [_fit(sample, delimiter) for delimiter in DELIMITERS]
    # A comma inside a number raises its own fit, so a delimiter that is preferred need not lead.
    for delimiter, fit in zip(DELIMITERS[:3], fits, strict=False):
        if fit > 0.3 * max(fits):
            return delimiter
    head = sample[0] if sample else ""
    if "," not in head and not any(map(is_value, head.split())) and len(head.split()) == 1:
        one_column = all(map(is_value, sample[1:]))
        if one_column:
            return ";"  # so that decimal commas stay whole
    return " " if fits[-1] > fits[-2] else ","


def rows_of(text: str, delimiter: str | None) -> tuple[list[Row], list[Row], str]:
    """Returns the rows, the last comments above them (perhaps the header), and the delimiter."""
    check_size(max(text.count("\n"), text.count("\r")) - 1, 1, "read it in parts")
    lines = (re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text).split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    found = _comments(lines)
    lines = ["" if k in found else line for k, line in enumerate(lines)]
    start = next((k for k, line in enumerate(lines) if line.strip()), len(lines))
    comments = [(k + 1, comment) for k, comment in found.items() if k < start]
    delimiter = "\t" if delimiter == "\\t" else delimiter or find_delimiter(lines)
    if len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}")
    if (
        delimiter != " "
        and (count := max(line.count(delimiter) for line in lines)) > 2 * MOST_COLUMNS
    ):
        raise ValueError(f"it has {count + 1:,} columns; the limit is {MOST_COLUMNS:,}")
    last = [(line, text) for line, text in comments if re.search(r"\w", text)][-3:]
    header = [(line, cells) for line, text in last for _, cells in _split([text], delimiter)]
    return list(_split(lines, delimiter)), header, delimiter
