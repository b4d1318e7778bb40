"""Parses numbers as people write them: decimal commas, separators, marks and fill values."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from enkfml._types import Floats, Mask
from enkfml.data.wording import option
from enkfml.errors import warn

NOT_AVAILABLE = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "..", "...", "?", "*", "na", "n/a", "n.a.", "n.a", "n/d"}
    | {"nd", "n.d.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "<na>", "\\n", "#n/a"}
    | {"#na", "#n/a n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#null!", "#name?"}
    | {"**", "***", "****", "*****", "******", "*******", "mm", "m", ":"}
)
FILL_VALUES = np.array(
    [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 32767, 32768, 99999, 999999]
)
#: From here up, fill values come in too many spellings to list.
HUGE = 0.999e20
#: The mark of a value that is only known to lie beyond a limit.
CENSORED = r"(?:[<>]=?|[≤≥]) *"

_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
#: Whatever could be a number under some convention.
NUMBER = re.compile(rf"[-+−]?(?:\d[\d.,'’ \u00a0\u202f\u2009]*\d|\d|[.,]\d+)\.?{_EXPONENT}")
#: A number with a mark that a laboratory or an agency puts on it.
MARKED = re.compile(rf"{CENSORED}{NUMBER.pattern}|{NUMBER.pattern}[*#]")
_NOT_PLAIN = re.compile(r"[^0-9.eE+\-|]")


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|\d+)"
    return rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+){_EXPONENT}"


def as_text(column: pd.Series[Any], missing: Sequence[object] = ()) -> pd.Series[Any]:
    """Returns stripped text, with every spelling of a missing value as the empty string."""
    absent = NOT_AVAILABLE | {str(word).casefold() for word in missing}
    cells = (str(cell).strip() for cell in column.to_numpy(dtype=object, na_value=""))
    text = ["" if cell.casefold() in absent else cell for cell in cells]
    return pd.Series(text, column.index, object, column.name)


def plain_numbers(cells: Sequence[str], points: bool) -> Floats | None:
    """Converts cells in one step if all are plain numbers or missing, and otherwise returns None.

    Args:
        points: Whether a point can only be a decimal mark.
    """
    absent = None
    if _NOT_PLAIN.search(joined := "|".join(cells)) or "" in cells:
        absent = [cell.casefold() in NOT_AVAILABLE for cell in cells]
        cells = ["0" if gap else cell for cell, gap in zip(cells, absent, strict=True)]
        if all(absent) or _NOT_PLAIN.search(joined := "|".join(cells)):
            return None
    try:
        values = np.array(cells, float)
    except ValueError:
        return None
    if absent:
        values[absent] = np.nan
    # Past 2^53 it may be a label, whose digits all count.
    exact = not (np.abs(values) > 2.0**53).any() or "e" in joined.lower()
    return values if exact and (points or "." not in joined) else None


def _tidy(text: pd.Series[Any]) -> pd.Series[Any]:
    spaced = text.str.replace("[\u00a0\u202f\u2009’]", " ", regex=True)
    return spaced.str.replace("−", "-")


def is_numeric(column: pd.Series[Any]) -> bool:
    """Returns whether a column is meant to hold numbers, though some cells may be wrong."""
    if column.dtype.kind in "iufb":
        return True
    text = as_text(column)
    text = text[text != ""].iloc[:1000]
    # Anything that starts like a number counts, so that "12 kg" is an error and not a label.
    return bool(
        column.dtype.kind not in "Mm"
        and text.str.match(rf"(?:{CENSORED})?[-+−~$€£]?[.,]?\d").mean() > 0.5
    )


def find_decimal(columns: Iterable[pd.Series[Any]], semicolons: bool) -> str:
    """Returns the decimal mark that all the text columns agree on."""
    only: dict[str, str] = {}
    unsure = ""
    for column in columns:
        text = _tidy(as_text(column)).str.replace(f"^{CENSORED}", "", regex=True)
        marked = text[text.str.contains("[.,]")]
        if not semicolons and not marked.str.contains(",").any():
            text = marked = marked.iloc[:1000]
        fits = {mark: marked.str.fullmatch(_pattern(mark)) for mark in ".,"}
        for mark, other in (".,", ",."):
            if (decisive := marked[fits[mark] & ~fits[other]]).size:
                only.setdefault(mark, cell_name(decisive))
        either = marked[fits["."] & fits[","]]
        # 1.234 is suspect only beside whole numbers, in a file that was saved the European way.
        suspect = semicolons and bool(text.str.fullmatch(r"-?\d{1,3}").any())
        if either.size and (suspect or either.str.contains(",").any()):
            unsure = unsure or cell_name(either)
    if len(only) == 2:
        raise ValueError(f"the decimal mark differs: {only['.']}, but {only[',']}")
    if not only and unsure:
        raise ValueError(
            f"{unsure} could have a decimal mark or a thousands separator; "
            f"give {option('decimal', '.')} or {option('decimal', ',')}"
        )
    return next(iter(only), ".")


def row_name(cells: pd.Series[Any]) -> str:
    """Returns the column and row of the first of these cells, for a message."""
    return f"column {cells.name!r}, {cells.index.name or 'row'} {cells.index[0]}"


def cell_name(cells: pd.Series[Any]) -> str:
    """Returns the text, the column and the row of the first of these cells, for a message."""
    return f"{str(cells.iloc[0])!r} in {row_name(cells)}"


def refuse_blanks(column: pd.Series[Any], text: Any) -> None:
    """Raises a ValueError if a label is missing, or its text is empty."""
    if (blank := column[(np.asarray(text, object) == "") | column.isna()]).size:
        raise ValueError(f"{row_name(blank)} is empty")


def to_numbers(column: pd.Series[Any], decimal: str, missing: Sequence[object] = ()) -> Floats:
    if column.dtype.kind in "iufb":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    elif (quick := plain_numbers(as_text(column, missing).tolist(), decimal == ".")) is not None:
        values = quick
    else:
        text = _tidy(as_text(column, missing))
        if text.str.lower().isin(["true", "false", ""]).all():
            text = text.str.lower().replace({"true": "1", "false": "0"})
        if (starred := text.str.fullmatch(r".*\d[*#]")).any():
            warn(f"the mark on {cell_name(text[starred])} was ignored")
            text = text.str.rstrip("*#")
        wrong = text[(text != "") & ~text.str.fullmatch(_pattern(decimal))]
        if wrong.size:
            raise ValueError(
                f"{column.astype(str).loc[wrong.index].iloc[0]!r} in {row_name(wrong)} is not a "
                f"number; if it means no value, give it as {option('missing')}"
            )
        plain = text.str.replace("[' ,]" if decimal == "." else "[' .]", "", regex=True)
        plain = plain.str.replace(",", ".").str.replace("[dD]", "e", regex=True)
        values = plain.where(plain != "", "nan").to_numpy(dtype=object).astype(float)
    if (infinite := column[np.isinf(values)]).size:
        raise ValueError(f"the value in {row_name(infinite)} is infinite")
    values[np.isin(values, numeric_ones(missing))] = np.nan
    return values


def numeric_ones(missing: Sequence[Any]) -> list[float]:
    """Returns those of the user's markers of no value that are numbers, or spell one."""
    found = pd.to_numeric(pd.Series(list(missing), dtype=object), errors="coerce").dropna()
    return found.astype(float).tolist()


def split_censored(column: pd.Series[Any], missing: Sequence[object]) -> tuple[pd.Series[Any], Any]:
    """Returns the text without marks such as `<`, and the side on which each cell is censored."""
    text = as_text(column, missing)
    side = 1 * text.str.match(r"[>≥].*\d").to_numpy() - text.str.match(r"[<≤].*\d").to_numpy()
    if side.any():
        text = text.where(side == 0, text.str.replace(f"^{CENSORED}", "", regex=True))
    return text, side


def looks_like_fill(values: Floats) -> Mask:
    size = np.abs(values)
    suspect = size >= HUGE
    near = (size > 0.99 * FILL_VALUES[0]) & (size < 1.01 * FILL_VALUES[-1])
    sizes = size[near]
    # The tolerance is that of float32, in which many files store them.
    above = FILL_VALUES[np.searchsorted(FILL_VALUES[:-1], sizes * (1 - 1e-7))]
    suspect[near] = np.abs(sizes - above) <= 1e-7 * above
    return np.asarray(suspect)


def _continues_growth(size: Floats, suspect: Mask) -> Mask:
    """Returns which suspected fill values merely continue the series' growth or start its decay."""
    found = np.zeros(len(size), bool)
    for way in (slice(None), slice(None, None, -1)):
        sizes, grown, doubted = size[way], found[way], suspect[way]
        for k in np.flatnonzero(doubted[2:]) + 2:
            earlier, last, value = sizes[k - 2 : k + 1]
            trusted = grown[k - 1] or not doubted[k - 1]
            onward = k + 1 == len(sizes) or sizes[k + 1] > value
            if trusted and onward and 0 < earlier < last < value:
                grown[k] |= value / last <= 2 * last / earlier
    return found


def _far_off(values: Floats, suspect: Mask) -> Mask:
    """Returns which suspected fill values lie far outside the rest of a series with no gaps."""
    size, rest = np.abs(values), values[~suspect]
    if rest.size < 2:
        # An instrument that never reported leaves one fill value throughout.
        return suspect & (not rest.size and len(values) > 2 and np.ptp(values) == 0)
    _, kind, counts = np.unique(values[suspect], return_inverse=True, return_counts=True)
    repeated = np.zeros(len(values), bool)
    repeated[suspect] = counts[kind] > 1
    # With more evidence a smaller gap will do: 999 among bearings up to 360.
    margin = np.ptp(rest) * np.where((rest.size >= 10) & (repeated | (size > 100)), 1, 2)
    outside = (values < rest.min() - margin) | (values > rest.max() + margin)
    outside |= (values <= -99) & (rest.min() >= 0)
    if (huge := size >= HUGE).any():
        # Huge measurements are many different numbers, or lead on from the smaller ones.
        steps = np.unique(np.append(size[huge], np.abs(rest).max()))
        breaks = steps[1:][(steps[1:] / 1e4 > steps[:-1]) & (np.arange(len(steps))[:0:-1] <= 3)]
        outside &= ~huge | (size >= breaks.min(initial=np.inf))
    fills = suspect & outside
    return np.asarray(fills if repeated[fills].all() else fills & ~_continues_growth(size, suspect))


def drop_fill_values(values: Floats, name: str) -> Floats:
    """Blanks the usual fill values where they cannot be measurements, and returns the array."""
    suspect = looks_like_fill(values)
    if not suspect.any():
        return values
    present = ~np.isnan(values)
    fills = np.zeros(values.shape, bool)
    fills[present] = _far_off(values[present], suspect[present])
    if fills.any():
        warn(
            f"{values[fills][0]:g} in {name!r} was read as a fill value, meaning missing; give "
            f"{option('missing', [])} if it is a measurement"
        )
        values[fills] = np.nan
    return values
