"""Numbers as people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from enkfml._types import Floats
from enkfml.errors import warn

NOT_AVAILABLE = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "..", "...", "?", "*", "na", "n/a", "n.a.", "n.a", "n/d"}
    | {"nd", "n.d.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "<na>", "\\n", "#n/a"}
    | {"#na", "#n/a n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#null!", "#name?"}
)
FILL_VALUES = (
    99,
    99.9,
    99.99,
    999,
    999.9,
    999.99,
    9999,
    9999.9,
    9999.99,
    99999,
    999999,
    32767,
    32768,
)

_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
#: Whatever could be a number under some convention.
NUMBER = re.compile(rf"[-+−]?(?:\d[\d.,'’ \u00a0\u202f\u2009]*\d|\d|[.,]\d+)\.?{_EXPONENT}")


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|\d+)"
    return rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+){_EXPONENT}"


def as_text(column: pd.Series[Any], missing: Sequence[object] = ()) -> pd.Series[Any]:
    """Stripped text, with every spelling of a missing value as the empty string."""
    text = column.astype(object).where(column.notna(), "").astype(str).str.strip()
    absent = NOT_AVAILABLE | {str(word).casefold() for word in missing}
    return text.where(~text.str.casefold().isin(absent), "")


def _tidy(text: pd.Series[Any]) -> pd.Series[Any]:
    spaced = text.str.replace("[\u00a0\u202f\u2009’]", " ", regex=True)
    return spaced.str.replace("−", "-")


def is_numeric(column: pd.Series[Any]) -> bool:
    """Whether it is meant to hold numbers, though some cells may be wrong."""
    if column.dtype.kind in "iufb":
        return True
    text = as_text(column)
    text = text[text != ""].iloc[:1000]
    # Anything that starts like a number counts, so that "12 kg" is an error and not a label.
    return bool(
        column.dtype.kind not in "Mm" and text.str.match(r"[-+−<>~$€£]?[.,]?\d").mean() > 0.5
    )


def find_decimal(columns: Iterable[pd.Series[Any]], semicolons: bool = False) -> str:
    """The decimal mark that all the text columns agree on."""
    only: dict[str, str] = {}
    unsure = ""
    for column in columns:
        if column.dtype.kind in "iufbMm":
            continue
        text = _tidy(as_text(column))
        marked = text[text.str.contains("[.,]")]
        if not semicolons and not marked.str.contains(",").any():
            text = marked = marked.iloc[:1000]
        fits = {mark: marked.str.fullmatch(_pattern(mark)) for mark in ".,"}
        for mark, other in (".,", ",."):
            if (decisive := marked[fits[mark] & ~fits[other]]).size:
                only.setdefault(mark, f"{decisive.iloc[0]!r} in {row_name(decisive)}")
        either = marked[fits["."] & fits[","]]
        # 1.234 is suspect only beside whole numbers, in a file that was saved the European way.
        suspect = semicolons and bool(text.str.fullmatch(r"-?\d{1,3}").any())
        if either.size and (suspect or either.str.contains(",").any()):
            unsure = unsure or f"{either.iloc[0]!r} in {row_name(either)}"
    if len(only) == 2:
        raise ValueError(f"the decimal mark differs: {only['.']}, but {only[',']}")
    if not only and unsure:
        raise ValueError(
            f"{unsure} could have a decimal mark or a thousands separator; "
            "give decimal='.' or decimal=','"
        )
    return next(iter(only), ".")


def row_name(cells: pd.Series[Any]) -> str:
    """Where the first of these cells is."""
    return f"column {cells.name!r}, {cells.index.name or 'row'} {cells.index[0]}"


def to_numbers(column: pd.Series[Any], decimal: str, missing: Sequence[object] = ()) -> Floats:
    if column.dtype.kind in "iufb":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        text = _tidy(as_text(column, missing))
        wrong = text[(text != "") & ~text.str.fullmatch(_pattern(decimal))]
        if wrong.size:
            raise ValueError(
                f"{column.astype(str).loc[wrong.index].iloc[0]!r} in {row_name(wrong)} is not a "
                "number; if it means no value, give it as missing="
            )
        plain = text.str.replace("[' ,]" if decimal == "." else "[' .]", "", regex=True)
        plain = plain.str.replace(",", ".").str.replace("[dD]", "e", regex=True)
        values = plain.where(plain != "", "nan").to_numpy(dtype=object).astype(float)
    if (infinite := column[np.isinf(values)]).size:
        raise ValueError(f"the value in {row_name(infinite)} is infinite")
    values[np.isin(values, [m for m in missing if isinstance(m, int | float)])] = np.nan
    return values


def drop_fill_values(values: Floats, name: str) -> None:
    """Blanks the usual fill values, where they lie far outside all the others."""
    size = np.abs(values)
    suspect = np.isclose(size[..., None], FILL_VALUES, rtol=1e-7, atol=0).any(axis=-1)
    suspect |= size >= 0.999e20
    rest = values[~suspect & ~np.isnan(values)]
    if not suspect.any() or rest.size < 2:
        return
    margin = 2 * np.ptp(rest)
    wrong_sign = (values <= -99) & (rest.min() >= 0) & (np.abs(values) != 0)
    fills = suspect & ((values < rest.min() - margin) | (values > rest.max() + margin) | wrong_sign)
    if fills.any():
        message = (
            f"{values[fills][0]:g} in {name!r} was read as a fill value, meaning missing; give "
            "missing=[] if it is a measurement"
        )
        warn(message)
        values[fills] = np.nan
