"""Finds numeric columns that are not measurements: counters, labels, flags and other times."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from enkfml._types import Floats
from enkfml.data.wording import option
from enkfml.io.tables.names import names_time, plain, report_reasons
from enkfml.io.tables.times import date_parts, text_columns

_NUMBER_OF = r"(?: ?(?:id|no|nr|num|number|nbr|code|#)\.?)?"
COUNTER = re.compile(
    rf"(?:rec(?:ord)?|row|line|scan|seq(?:uence)?|sample|reading|obs|entry|frame|lfd\.?){_NUMBER_OF}"
    r"|index|idx|id|no\.?|nr\.?|n°|#|num|number|counter|rownames|unnamed: 0"
)
STATION = re.compile(
    r"(?:stations?|stn|sta|site|wmo|usaf|wban|gauge|buoy|logger|sensor|device|serial|sou|array)"
    rf"{_NUMBER_OF}|id|.* id|subject|run|plot|trial|replicate|rep|batch|patient|experiment|member"
)
PLACE = re.compile(r"lat(?:itude)?|lon(?:g|gitude)?|elev(?:ation)?|alt(?:itude)?")
FLAG = re.compile(r"(?:.* )?(?:flags?|qc|qa|qflag|cd)|(?:qn|qc|flag|quality)(?: .*)?|.* qc .*")
OTHER_TIME = re.compile(
    r"(?:decimal|frac(?:tional)?) ?(?:date|year)|(?:date|year) (?:decimal|frac)|decimal"
)


def _kind(name: str, values: Floats, words: Collection[str]) -> str | None:
    word, present = plain(name), values[~np.isnan(values)]
    if OTHER_TIME.fullmatch(word) or word == "timestamp end":
        return "another form of the time"
    if PLACE.fullmatch(word) and len(present) > 1 and not np.ptp(present):
        return "the place of the station"
    flag = FLAG.fullmatch(word) or (word.startswith("q ") and word[2:] in words)
    if not (flag or COUNTER.fullmatch(word) or STATION.fullmatch(word)):
        return None
    if len(present) < 2 or (present % 1).any():
        return None
    steps, kinds = np.diff(present), len(np.unique(present))
    # A logger's counter may skip, and starts again when the logger does.
    if COUNTER.fullmatch(word) and np.mean(np.abs(steps) == 1) > 0.5:
        return "a counter of rows"
    if STATION.fullmatch(word) and np.count_nonzero(steps) == kinds - 1 < len(present) / 2:
        return "the number of a station or series"
    return "a quality flag" if flag and kinds <= 16 else None


def measurements(names: Sequence[str], values: Floats, clock: Sequence[str]) -> list[int]:
    """Returns the positions of the columns that are measurements, and warns of the rest.

    It is for columns that the user did not ask for by name.
    """
    reasons = {}
    if len(clock) > 1 or any(plain(name).startswith(("date", "timestamp")) for name in clock):
        for name in date_parts(names).values():
            if names_time(name) or plain(name) in ("doy", "day of year", "yr"):
                reasons[name] = "another form of the time"
    words = set(map(plain, names))
    for k, name in enumerate(names):
        if why := _kind(name, values[:, k], words):
            reasons[name] = why
    advice = f"to keep it, give {option('columns')}"
    report_reasons({name: f"{why}; {advice}" for name, why in reasons.items()})
    return [k for k, name in enumerate(names) if name not in reasons]


def stacking_columns(frame: pd.DataFrame, times: Any, names: Sequence[str]) -> list[str]:
    """Returns the columns that tell apart series with overlapping times; none for one series."""
    when = pd.factorize(times)[0]
    if when.max() + 1 == len(when):
        return _restarting_column(frame, times, names)
    distinct = ~frame.duplicated().to_numpy()
    repeats = distinct.sum() - (when.max() + 1)
    if not repeats:
        return []
    texts, found = set(text_columns(frame)), []
    for name in names[:100]:
        codes, kinds = pd.factorize(frame[name][distinct], use_na_sentinel=False)
        pairs = len(np.unique(when[distinct] * len(kinds) + codes))
        # Each series has several rows and hardly a time twice, while together they have many.
        if len(kinds) > 1 and distinct.sum() - pairs <= 0.05 * repeats:
            called_so = bool(STATION.fullmatch(plain(name)))
            in_blocks = np.count_nonzero(np.diff(codes)) == len(kinds) - 1
            regular = in_blocks or len(kinds) <= np.bincount(when[distinct]).max()
            if 2 * len(kinds) <= len(codes) and (
                called_so or (regular and 4 * repeats >= len(codes) and len(names) > 1)
            ):
                found.append((not called_so, name not in texts, len(kinds), name))
    if found:
        return [min(found, key=lambda item: item[:3])[3]]
    # It may take two, such as a site and a plot within it.
    labels = [n for n in names[:100] if n in texts or STATION.fullmatch(plain(n))]
    labels = [name for name in labels if 1 < frame[name].nunique() <= len(frame) / 2]
    left = frame[labels][distinct].assign(**{" time": when[distinct]}).duplicated().sum()
    return labels if len(labels) > 1 and left <= 0.05 * repeats else []


def _restarting_column(frame: pd.DataFrame, times: Any, names: Sequence[str]) -> list[str]:
    """Returns, in a list, the column of labels that changes exactly where the time goes back.

    This finds several series that have no time in common. The list is empty if there is none.
    """
    back = times[1:] < times[:-1]
    if not back.any() or 3 * back.sum() > len(times):
        return []
    for name in names[:100]:
        codes = pd.factorize(frame[name], use_na_sentinel=False)[0]
        if np.array_equal(np.diff(codes) != 0, back) and STATION.fullmatch(plain(name)):
            return [name]
    return []
