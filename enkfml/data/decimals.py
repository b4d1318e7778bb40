"""Writes whole arrays of doubles as text that reads back exactly, much faster than `repr` can."""

from __future__ import annotations

import functools
from fractions import Fraction
from typing import Any

import numpy as np

from enkfml._types import Floats

DIGITS = 17
#: Beyond this power of ten the products below could overflow, and `repr` takes over.
REACH = 250
#: A cell is a sign, the zeros before the digits, the digits and their point, and the exponent.
LEAD, BODY, TAIL, WIDTH = 1, 6, 7 + DIGITS, 13 + DIGITS


@functools.cache
def _tables() -> tuple[Any, ...]:
    """For each exponent: its scale in two doubles, and the text before and after the digits."""
    exponents = range(-REACH - 1, REACH + 2)
    scales = [Fraction(10) ** (DIGITS - 1 - e) for e in exponents]
    high = [float(scale) for scale in scales]
    low = [float(scale - Fraction(part)) for scale, part in zip(scales, high, strict=True)]
    leads = ["0." + "0" * (-e - 1) if -4 <= e < 0 else "" for e in exponents]
    tails = ["" if -4 <= e < 16 else f"e{e:+03}" for e in exponents]
    texts = (np.array(text, "S5").view(np.uint8).reshape(-1, 5) for text in (leads, tails))
    return np.array(high), np.array(low), *texts


def _halves(values: Floats) -> tuple[Floats, Floats]:
    spread = (2**27 + 1) * values
    high = spread - (spread - values)
    return high, values - high


def _shortest(size: Floats, row: Any) -> Any:
    """The 17 digits of each, ending in zeros wherever fewer digits give the same double."""
    high, low = (table[row] for table in _tables()[:2])
    # Dekker's product: scaled + rest is size times the power of ten, to about 30 digits.
    scaled, (a, b), (c, d) = size * high, _halves(size), _halves(high)
    rest = ((a * c - scaled) + a * d + b * c) + b * d + size * low
    whole = scaled.astype(np.int64)
    digits = whole + np.rint(rest).astype(np.int64)
    slack = 0.499999 * (size - np.nextafter(size, 0)) * high
    for unit in (10, 100):
        base = whole // unit * unit
        rounded = base + unit * np.rint((whole - base + rest) / unit).astype(np.int64)
        digits = np.where(np.abs((rounded - whole) - rest) < slack, rounded, digits)
    return digits


def csv_rows(table: Floats) -> list[str]:
    """Each row of a 2-D array, with commas between the cells, and NaN as an empty cell."""
    values = table.ravel()
    usual = (np.abs(values) > 10.0**-REACH) & (np.abs(values) < 10.0**REACH)
    size = np.where(usual, np.abs(values), 1.0)
    exponent = np.floor(np.log10(size)).astype(np.int16)
    digits = _shortest(size, row := exponent + REACH + 1)
    # Next to a power of ten the logarithm may be one off.
    usual = (usual & (digits >= 10 ** (DIGITS - 1)) & (digits < 10**DIGITS)) | (values == 0)
    digits[values == 0] = 0

    # A row for each place in a cell, in which 0 stands for no character.
    text = np.zeros((WIDTH, len(values)), np.uint8)
    text[0] = np.signbit(values) * np.uint8(ord("-"))
    text[LEAD:BODY], text[TAIL:-1] = (part[row].T for part in _tables()[2:])
    fixed = (exponent >= -4) & (exponent < 16)
    point = np.where(fixed, np.where(exponent < 0, DIGITS, exponent), 0).astype(np.int8)
    needed = np.where(fixed, exponent + 1, 0).astype(np.int8)
    started = np.zeros(len(values), bool)
    for place in reversed(range(DIGITS)):
        digits, last = (shorter := digits // 10), digits - 10 * shorter
        text[BODY + place + 1] += (started & (place == point)) * np.uint8(ord("."))
        started |= (last > 0) | (place <= needed)
        character, after = (last.astype(np.uint8) + ord("0")) * started, place > point
        text[BODY + place + 1] += character * after
        text[BODY + place] = character * ~after
    text[:, ~usual] = 0
    for k in np.flatnonzero(~usual & ~np.isnan(values)):
        text[:-1, k] = list(repr(float(values[k])).encode().ljust(WIDTH - 1, b"\0"))
    text[-1] = ord(",")
    text[-1, table.shape[1] - 1 :: table.shape[1]] = ord("\n")
    return text.T.tobytes().translate(None, b"\0").decode().splitlines()
