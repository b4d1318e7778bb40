"""Joins the results of a run that was made in several pieces."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from enkfml.results.export import ESTIMATES
from enkfml.results.result import Result

#: Arrays by name, each with a row for every recorded time.
Rows = dict[str, Any]


def _rows_of(result: Result, first: int) -> Rows:
    """Returns a result's arrays by name. `first` numbers its first cycle within the whole run."""
    rows = {name: value for name, value in vars(result).items() if isinstance(value, np.ndarray)}
    if result.smoothed is not None:
        rows |= {f"smoothed {name}": getattr(result.smoothed, name) for name in ESTIMATES}
    return rows | {"cycles": first + result.origin.cycles, "scores": result.innovations}


def part(rows: Mapping[str, Any], keep: Any) -> Rows:
    return {name: array[keep] for name, array in rows.items()}


def joined(earlier: Mapping[str, Any] | None, result: Result, first: int) -> Rows:
    """Returns the earlier rows followed by the result's, with any that a smoother has revised."""
    rows = _rows_of(result, first)
    if earlier is None:
        return rows
    rows = {name: np.concatenate([earlier[name], array]) for name, array in rows.items()}
    if (revised := result.origin.revised) is not None:
        places = rows["cycles"] - (first - len(revised.times))
        found = (places >= 0) & (places < len(revised.times))
        for name in ESTIMATES:
            rows[f"smoothed {name}"][found] = getattr(revised, name)[places[found]]
    return rows


def as_result(rows: Mapping[str, Any], last: Result) -> Result:
    """Returns the rows as a Result, with the equations and settings of the last piece."""
    cycles = (rows["cycles"] - rows["cycles"][0]).astype(np.int32)
    origin = dataclasses.replace(last.origin, cycles=cycles, scores=rows["scores"], revised=None)
    own = {name: rows[name] for name in vars(last) if name in rows}
    result = dataclasses.replace(last, **own, origin=origin, smoothed=None)
    if last.smoothed is None:
        return result
    smoothed = {name: rows[f"smoothed {name}"] for name in ESTIMATES}
    return dataclasses.replace(result, smoothed=dataclasses.replace(result, **smoothed))
