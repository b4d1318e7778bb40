"""Columns that hold numbers but are no measurements: counters, labels, flags and other times."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from enkfml._types import Floats
from enkfml.data.tables.names import names_time, plain, report_left_out
from enkfml.data.tables.times import date_parts, text_columns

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
FLAG = re.compile(r"(?:.* )?(?:flags?|qc|qa|quality|qflag|qual|cd)|(?:q|qn|qc|flag) .*|qn|.* qc .*")
OTHER_TIME = re.compile(
    r"(?:decimal|frac(?:tional)?) ?(?:date|year)|(?:date|year) (?:decimal|frac)"
)


def _kind(name: str, values: Floats, leads: bool) -> str | None:
    word, present = plain(name), values[~np.isnan(values)]
    if not present.size:
        return "no numbers there"
    if len(present) > 1 and not np.ptp(present) and PLACE.fullmatch(word):
        return "the place of the station"
    if OTHER_TIME.fullmatch(word) or word == "timestamp end":
        return "another form of the time"
    if (present % 1).any():
        return None
    steps = np.diff(present)
    # A logger's counter may skip, and starts again when the logger does.
    if steps.size and COUNTER.fullmatch(word) and np.mean(np.abs(steps) == 1) > 0.5:
        return "a counter of rows"
    if leads and len(steps) >= 20 and (steps == 1).all():
        return "a counter of rows"
    if STATION.fullmatch(word) and np.count_nonzero(steps) <= len(steps) / 2:
        return "the number of a station or series"
    if FLAG.fullmatch(word) and len(np.unique(present)) <= 16:
        return "a quality flag"
    return None


def measurements(names: Sequence[str], values: Floats, clock: Sequence[str]) -> list[int]:
    """Which columns to keep, of those that nobody asked for by name. The rest are reported."""
    repeated = set()
    if len(clock) > 1 or any(plain(name).startswith(("date", "timestamp")) for name in clock):
        parts = date_parts(names).values()
        repeated = {n for n in parts if names_time(n) or plain(n) in ("doy", "day of year", "yr")}
    reasons: dict[str, list[str]] = {}
    keep: list[int] = []
    for k, name in enumerate(names):
        leads = bool(clock) and not keep and k + 1 < len(names)
        if (
            why := "another form of the time"
            if name in repeated
            else _kind(name, values[:, k], leads)
        ):
            reasons.setdefault(why, []).append(name)
        else:
            keep.append(k)
    for why, found in reasons.items():
        advice = "" if why == "no numbers there" else "; to keep it, give columns="
        report_left_out(found, why + advice)
    return keep


def stacking_column(frame: pd.DataFrame, times: Any, names: Sequence[str]) -> str | None:
    """The column that tells apart several series with the same times, if there is one."""
    when = pd.factorize(times)[0]
    if when.max() + 1 == len(when):
        return _restarting_column(frame, times, names)
    distinct = ~frame.duplicated().to_numpy()
    repeats = distinct.sum() - (when.max() + 1)
    if not repeats:
        return None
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
    return min(found, key=lambda item: item[:3])[3] if found else None


def _restarting_column(frame: pd.DataFrame, times: Any, names: Sequence[str]) -> str | None:
    """With no time in common, series still show: time goes back just where the label changes."""
    back = times[1:] < times[:-1]
    if not back.any() or 3 * back.sum() > len(times):
        return None
    for name in names[:100]:
        codes = pd.factorize(frame[name], use_na_sentinel=False)[0]
        if np.array_equal(np.diff(codes) != 0, back) and STATION.fullmatch(plain(name)):
            return name
    return None
