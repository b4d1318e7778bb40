"""Prints messages and tables that fit a terminal."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Sequence

WIDTH = 100


def flag_of(name: str) -> str:
    """Returns the flag that sets an option."""
    return f"--{name.replace('_', '-')}"


def wrapped(text: str) -> str:
    """Breaks a sentence into lines. File names and flags stay whole."""
    return textwrap.fill(
        text, WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def say(text: str) -> None:
    """Prints a sentence."""
    print(wrapped(text))


def complain(kind: str, message: object) -> None:
    """Prints a warning or an error. In a log it is one line, so that a search finds all of it."""
    text = f"enkfml: {kind}: {' '.join(str(message).split())}"
    print(wrapped(text) if sys.stderr.isatty() else text, file=sys.stderr)


def table(labels: Sequence[str], columns: Sequence[Sequence[str]]) -> str:
    """Lays columns side by side, in as many blocks as they need. Each block has the labels."""
    margin = max(map(len, labels))
    blocks: list[list[str]] = []
    for column in columns:
        width = max(map(len, column)) + 3
        if not blocks or len(blocks[-1][0]) + width > WIDTH:
            blocks.append([label.ljust(margin) for label in labels])
        blocks[-1] = [row + cell.rjust(width) for row, cell in zip(blocks[-1], column, strict=True)]
    return "\n\n".join("\n".join(row.rstrip() for row in block) for block in blocks)
