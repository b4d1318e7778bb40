"""Splits text into tokens that know where they stood."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

MOST_CHARACTERS = 100_000
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = rf"[^\W\d{SUPERSCRIPTS}][^\W{SUPERSCRIPTS}]*"
#: What word processors make of the plain characters. Each is one for one, so columns hold.
PLAIN = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5\u2032\u2019\ufeff", "--***'' ")
TOKEN = re.compile(
    rf"""(?P<space>\s+|\#.*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>{NAME})
    |(?P<quoted>`[^`]+`)
    |(?P<superscript>[{SUPERSCRIPTS}]+)
    |(?P<symbol>\*\*|[<>]=|.)""",
    re.VERBOSE,
)
#: Between backticks, a backtick or a line break is written by its number, as in \\u0060.
ESCAPED = re.compile(r"\\u([0-9a-f]{4})")
UNWRITABLE = re.compile(r"[`\n\r\v\f\x1c-\x1e\x85\u2028\u2029]|\\(?=u[0-9a-f]{4})")


def _unescaped(match: re.Match[str]) -> str:
    return chr(int(match[1], 16))


class Token(NamedTuple):
    #: "number", "name", "quoted", "superscript", "end", or the symbol itself.
    kind: str
    text: str
    line: int
    column: int
    source: str

    def fail(self, problem: str) -> NoReturn:
        start = max(0, self.column - 61)
        shown = "".join(c if c.isprintable() else " " for c in self.source[start : start + 90])
        raise ValueError(
            f"line {self.line}, column {self.column}: {problem}\n"
            f"    {shown}\n    {' ' * (self.column - 1 - start)}^"
        )

    def unexpected(self, expected: str, hint: str = "") -> NoReturn:
        found = "the end of the line" if not self.text else repr(self.text[:30])
        self.fail(f"expected {expected}, but found {found}{hint}")


def _tokens(source: str, line: int) -> Iterator[Token]:
    for match in TOKEN.finditer(source.translate(PLAIN)):
        kind, text = str(match.lastgroup), match.group()
        if kind == "quoted":
            text = ESCAPED.sub(_unescaped, source[match.start() + 1 : match.end() - 1])
        elif kind == "symbol":
            kind = {"**": "^", ";": "end", "≤": "<=", "≥": ">="}.get(text, text)
        if kind != "space":
            yield Token(kind, text, line, match.start() + 1, source)
    yield Token("end", "", line, len(source.rstrip()) + 1, source)


def tokens_of(text: str) -> list[Token]:
    """Splits text into tokens, and closes each statement with an "end".

    A line that starts with + or - continues the one above.
    """
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"the text has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}")
    tokens: list[Token] = []
    for line, source in enumerate(text.splitlines(), 1):
        more = list(_tokens(source, line))
        if tokens and more[0].kind in ("+", "-"):
            tokens.pop()
        if len(more) > 1:
            tokens += more
    return tokens


def written(name: str) -> str:
    """Returns a name as it must be typed: between backticks, unless it is a plain word."""
    stem = name.rstrip("'") or name
    plain = re.fullmatch(NAME, stem) and stem not in ("t", "π")
    quoted = UNWRITABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", stem)
    return name if plain else f"`{quoted}`{name[len(stem) :]}"


def unquoted(text: str) -> str:
    """Undoes `written`."""
    return ESCAPED.sub(_unescaped, text.replace("`", ""))
