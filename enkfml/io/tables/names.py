"""Interprets and matches the names of columns."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from enkfml import _checks
from enkfml.errors import warn

TIME_NAMES = ("time", "times", "t", "date", "dates", "datetime", "date time", "timestamp", "zeit")
UNIT_NAMES = ("year", "month", "week", "day", "hour", "minute", "second")
SHORT_UNITS = {
    "s": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "hr": "hour",
    "d": "day",
    "yr": "year",
}


@functools.lru_cache(maxsize=2**17)
def plain(name: str) -> str:
    """Returns a header in lower case, with single spaces and without its bracketed unit."""
    return " ".join(re.sub(r"[(\[].*|_", " ", name).casefold().split())


def folded(name: str) -> str:
    return " ".join(name.casefold().split())


def bracketed(name: str) -> str | None:
    found = re.search(r"[(\[]\s*(.*?)\s*[)\]]", name)
    return found[1] if found else None


def unit_of(name: str) -> str | None:
    """Returns the unit of time in a header such as 'time (s)' or 'Year', or None."""
    stated = bracketed(name)
    word = plain(name).removeprefix("time ") if stated is None else stated
    word = SHORT_UNITS.get(word, word)
    if word.casefold().removesuffix("s") in UNIT_NAMES:
        return word.casefold().removesuffix("s")
    return None if stated is None else word


def names_time(name: str) -> bool:
    word = plain(name)
    return word in TIME_NAMES or word.removesuffix("s") in UNIT_NAMES or word.startswith("time ")


def match(argument: str, wanted: object, names: Sequence[str]) -> str:
    """Returns the one name that matches `wanted`, if need be ignoring case, spacing and unit."""
    for same in (str, folded, plain):
        key = same(str(wanted))
        if len(found := [name for name in names if same(name) == key]) == 1:
            return found[0]
    raise ValueError(
        f"{argument} asks for {wanted!r}, which is not exactly one of {_checks.listing(names, 20)}"
    )


def match_all(argument: str, wanted: Any, names: Sequence[str]) -> list[str]:
    exact = set(names)
    return [name if name in exact else match(argument, name, names) for name in as_list(wanted)]


def as_list(names: Any) -> list[Any]:
    single = isinstance(names, str) or not isinstance(names, Iterable)
    return [] if names is None else [names] if single else list(names)


def first_of(names: Iterable[str], words: Sequence[str]) -> str | None:
    return next((name for name in names if plain(name) in words), None)


def report_left_out(names: Sequence[str], why: str) -> None:
    if names:
        warn(f"left out {_checks.listing(names)}: {why}")


def report_reasons(reasons: Mapping[str, str]) -> None:
    """Warns of the names that were left out, once for each reason."""
    for why in dict.fromkeys(reasons.values()):
        report_left_out([name for name in reasons if reasons[name] == why], why)
