"""Observations from a wide or long table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.observations import Observations
from enkfml.data.tables import numbers
from enkfml.data.tables.dates import read_time
from enkfml.data.tables.times import find_time, is_dated, names_time, plain
from enkfml.errors import warn

VALUE_NAMES = ("value", "values", "obs", "observation", "measurement")
VARIABLE_NAMES = ("variable", "var", "name", "quantity", "species", "field", "series", "sensor")
LOCATION_NAMES = (("lat", "lon"), ("latitude", "longitude"), ("location",), ("site",), ("station",))
ERROR_NAMES = ("std", "sd", "se", "stdev", "stderr", "error", "err", "sigma", "uncertainty")
#: The most cells that a long table may have once it is spread out by time and variable.
MOST_CELLS = 500_000_000


def _key(name: object) -> str:
    return " ".join(str(name).casefold().split())


def match(argument: str, wanted: object, names: Sequence[str]) -> str:
    """The name that is meant, whatever its case, spacing or bracketed unit."""
    for same in (str, _key, plain):
        found = [name for name in names if same(name) == same(wanted)]
        if len(found) == 1:
            return found[0]
    raise ValueError(
        f"{argument} asks for {wanted!r}, which is not exactly one of {_checks.listing(names, 20)}"
    )


def as_list(names: Any) -> list[Any]:
    single = isinstance(names, str) or not isinstance(names, Iterable)
    return [] if names is None else [names] if single else list(names)


def _flattened(data: Any) -> pd.DataFrame:
    """Text headers, and an index that is only for messages."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        raise TypeError(f"frame must be a pandas DataFrame or Series, not {type(data).__name__}")
    frame = data.to_frame(data.name or "x") if isinstance(data, pd.Series) else data
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if frame.index.name != "line":
        named = frame.index.names != [None]
        if named or frame.index.dtype.kind in "Mmf":
            frame = (frame if named else frame.rename_axis("time")).reset_index()
        frame = frame.reset_index(drop=True)
    frame = frame.set_axis([" ".join(str(name).split()) for name in frame.columns], axis=1)
    _checks.names("the table's header", list(frame.columns))
    if frame.empty:
        raise ValueError("the table has no rows of data")
    return frame


def _first_of(frame: pd.DataFrame, words: Sequence[str]) -> str | None:
    return next((name for name in frame.columns if plain(name) in words), None)


def _error_columns(names: Sequence[str]) -> dict[str, str]:
    """Pairs such as x and x_std."""
    by_word = {plain(name): name for name in names}
    ending = re.compile(rf"(.+) (?:{'|'.join(ERROR_NAMES)})")
    stems = ((ending.fullmatch(plain(name)), name) for name in names)
    return {by_word[stem[1]]: name for stem, name in stems if stem and stem[1] in by_word}


class _Reader:
    def __init__(self, frame: pd.DataFrame, decimal: str, missing: Any) -> None:
        self.frame, self.decimal, self.guess_fills = frame, decimal, missing is None
        self.missing = as_list(missing)

    def column(self, name: str) -> Floats:
        return numbers.to_numbers(self.frame[name], self.decimal, self.missing)

    def wide(
        self, free: list[str], wanted: list[str], has_std: bool
    ) -> tuple[list[str], Floats, Floats | None]:
        pairs = _error_columns(free)
        chosen = [match("columns", name, free) for name in wanted]
        if not wanted:
            others = [name for name in free if name not in pairs.values()]
            chosen = [
                n
                for n in others
                if numbers.is_numeric(self.frame[n]) and not is_dated(self.frame[n])
            ]
            if left_out := [name for name in others if name not in chosen]:
                message = f"left out {_checks.listing(left_out)}, which hold no numbers"
                warn(message)
        if not chosen:
            raise ValueError("the table has no column of numbers besides the time")
        values = np.column_stack([self.column(name) for name in chosen])
        if bare := [name for name in chosen if name not in pairs]:
            if not has_std and len(bare) < len(chosen):
                warn(
                    f"there is no column of errors for {_checks.listing(bare)}, so the others are "
                    "not used either; give std to set them all"
                )
            return wanted or chosen, values, None
        return wanted or chosen, values, np.column_stack([self.column(pairs[n]) for n in chosen])

    def series(self, keys: list[str], places: list[str]) -> tuple[list[str], Any, Floats | None]:
        """The names of a long table's series, each row's series, and where they are."""
        parts = pd.DataFrame(index=self.frame.index)
        spellings: dict[str, str] = {}
        for name in keys:
            text = self.frame[name].astype(str).str.strip()
            if (blank := self.frame[name][(text == "") | self.frame[name].isna()]).size:
                raise ValueError(f"{numbers.row_name(blank)} is empty")
            folded = text.str.normalize("NFKC").str.casefold()
            spellings |= dict(zip(folded[::-1], text[::-1], strict=True))
            parts[name] = self.column(name) if numbers.is_numeric(self.frame[name]) else folded
        # By place and name, so that the order of the rows does not matter.
        groups = parts.groupby(keys, sort=True, dropna=False)
        distinct = groups.size().index.to_frame(index=False)
        labels = [
            ",".join(f"{part:.10g}" if isinstance(part, float) else spellings[part] for part in row)
            for row in distinct.itertuples(index=False)
        ]
        located = places and all(parts[name].dtype.kind == "f" for name in places)
        return labels, groups.ngroup().to_numpy(), distinct[places].to_numpy() if located else None


def _spread_out(times: Any, series: Any, count: int, cells: Floats) -> tuple[Any, Floats]:
    """One row per time, and a further row wherever a series is measured again at that time."""
    kinds = ["value", "error"][: len(cells)]
    rows = pd.DataFrame({"time": times, "series": series, **dict(zip(kinds, cells, strict=True))})
    rows = rows.drop_duplicates().sort_values("value", kind="stable")
    rows["again"] = rows.groupby(["time", "series"]).cumcount()
    groups = rows.groupby(["time", "again"], sort=True)
    if groups.ngroups * count > MOST_CELLS:
        raise ValueError(
            f"the table has {groups.ngroups:,} times and {count:,} series; the limit is "
            f"{MOST_CELLS:,} for their product. Give run() one batch per time instead"
        )
    table = np.full((len(cells), groups.ngroups, count), np.nan)
    table[:, groups.ngroup(), rows["series"]] = rows[kinds].to_numpy().T
    return groups.size().index.get_level_values(0).to_numpy(), table


def assemble(
    times: Any,
    values: Floats,
    std: Any,
    names: Sequence[str],
    guess_fills: bool,
    **rest: Any,
) -> Observations:
    """Puts the rows in order, and drops exact repeats, which would be counted twice."""
    if guess_fills:
        for column, name in zip(values.T, names, strict=True):
            numbers.drop_fill_values(column, name)
    if isinstance(std, Mapping):
        given = {match("std", name, names): error for name, error in std.items()}
        if unknown := [name for name in names if name not in given]:
            raise ValueError(f"std has no entry for {_checks.listing(unknown)}")
        std = [given[name] for name in names]
    order = np.argsort(times, kind="stable")
    if (times[order][1:] == times[order][:-1]).any():
        rows = pd.DataFrame(values).assign(time=times)
        order = order[~rows.duplicated().to_numpy()[order]]
    std = np.asarray(std)[order] if np.ndim(std) == 2 else std
    return Observations(times[order], values[order], std, names=names, **rest)


def from_frame(
    data: Any,
    std: Any = None,
    time: Any = None,
    columns: Sequence[str] | None = None,
    *,
    value: str | None = None,
    variable: str | None = None,
    location: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: Any = None,
) -> Observations:
    frame = _flattened(data)
    header, wanted = list(frame.columns), as_list(columns)
    if decimal is None:
        cells = (
            frame[n] for n in header if numbers.is_numeric(frame[n]) and not is_dated(frame[n])
        )
        decimal = numbers.find_decimal(cells, bool(data.attrs.get("semicolons")))
    reader = _Reader(frame, _checks.choice("decimal", decimal, [".", ","]), missing)

    label = match("variable", variable, header) if variable else _first_of(frame, VARIABLE_NAMES)
    places = [match("location", name, header) for name in as_list(location)]
    for words in () if places else LOCATION_NAMES:
        found = [_first_of(frame, [word]) for word in words]
        places = places or (list(map(str, found)) if all(found) else [])
    measured = match("value", value, header) if value else _first_of(frame, VALUE_NAMES)
    keys = [*([label] if label else []), *places]
    if (value or variable or location) and not (measured and keys):
        raise ValueError("a long table needs value=, and variable= or location=")

    long = bool(measured and keys)
    taken = [str(measured), *keys] if long else [n for n in header if _key(n) in map(_key, wanted)]
    if time is None:
        clock = find_time(frame, decimal, [n for n in taken if long or not names_time(n)])
    else:
        clock = [] if time is False else [match("time", name, header) for name in as_list(time)]
    if long and not clock:
        raise ValueError("a long table needs a time column; name it with time=")
    times, unit = np.arange(len(frame), dtype=float), None
    if clock:
        times, unit = read_time(frame, clock, decimal, dayfirst, reader.missing)
    error = match("std", std, header) if isinstance(std, str) else None

    points = None
    if not long:
        free = [name for name in header if name not in (*clock, error)]
        names, values, errors = reader.wide(free, wanted, std is not None)
        if error:
            errors = np.broadcast_to(reader.column(error)[:, None], values.shape)
    else:
        error = error or _first_of(frame, ERROR_NAMES)
        names, series, points = reader.series(keys, places)
        long_cells = np.array([reader.column(name) for name in filter(None, [measured, error])])
        times, table = _spread_out(times, series, len(names), long_cells)
        if wanted:
            picked = [names.index(match("columns", name, names)) for name in wanted]
            names, table = wanted, table[..., picked]
            points = None if points is None else points[picked]
        values, errors = table[0], table[1] if error else None
    errors = errors if std is None or isinstance(std, str) else std
    rest = {"locations": points, "time_unit": time_unit or unit}
    observations = assemble(times, values, errors, names, reader.guess_fills, **rest)
    observations.numbered = not clock
    return observations
