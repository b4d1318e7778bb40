"""Reads long tables, which have a row for each value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from enkfml._types import Floats
from enkfml.data.wording import option
from enkfml.io.tables import numbers
from enkfml.io.tables.cells import TableCells
from enkfml.io.tables.names import as_list, first_of, match, match_all, report_left_out
from enkfml.io.tables.parsed import Parsed, ReadOptions, check_size

VALUE_NAMES = ("value", "values", "obs", "observation", "measurement", "obs value")
VARIABLE_NAMES = ("variable", "var", "name", "quantity", "species", "field", "series", "sensor")
LOCATION_NAMES = (("lat", "lon"), ("latitude", "longitude"), ("location",), ("site",), ("station",))
ERROR_NAMES = ("std", "sd", "se", "stdev", "stderr", "error", "err", "sigma", "uncertainty")


@dataclass(frozen=True)
class LongColumns:
    value: str
    #: Together these name a series. The last of them are its place.
    keys: list[str]
    places: list[str]

    @classmethod
    def of(cls, header: Sequence[str], options: ReadOptions) -> LongColumns | None:
        def named(argument: str, given: str | None, words: Sequence[str]) -> str | None:
            return match(argument, given, header) if given else first_of(header, words)

        label = named("variable", options.variable, VARIABLE_NAMES)
        value = named("value", options.value, VALUE_NAMES)
        usual: Any = ([first_of(header, [word]) for word in words] for words in LOCATION_NAMES)
        places = match_all("location", options.location, header) or next(filter(all, usual), [])
        keys = [*([label] if label else []), *places]
        if value and keys:
            return cls(value, keys, places)
        if options.value or options.variable or options.location:
            raise ValueError(
                f"a long table needs {option('value')}, "
                f"and {option('variable')} or {option('location')}"
            )
        return None

    def slots(self, frame: pd.DataFrame, times: Any) -> Any:
        """Returns a number for each row, which is the same for rows of one series at one time."""
        by = [times, *(frame[name].to_numpy() for name in self.keys)]
        return frame.groupby(by, dropna=False, sort=False).ngroup().to_numpy()


def _series(cells: TableCells, columns: LongColumns) -> tuple[list[str], Any, Floats | None]:
    """Returns the names of the series, each row's series, and their places if those are numbers."""
    frame, keys, places = cells.frame, columns.keys, columns.places
    parts = pd.DataFrame(index=frame.index)
    spellings: dict[str, str] = {}
    for name in keys:
        text = frame[name].astype(str).str.strip()
        numbers.refuse_blanks(frame[name], text)
        if numbers.is_numeric(frame[name]):
            parts[name] = cells.column(name)
        else:
            parts[name] = folded = text.str.normalize("NFKC").str.casefold()
            spellings |= dict(zip(folded[::-1], text[::-1], strict=True))
    # By place and name, so that the order of the rows does not matter.
    groups = parts.groupby(keys, sort=True, dropna=False)
    distinct = groups.size().index.to_frame(index=False)
    labels = [
        ",".join(f"{part:.10g}" if isinstance(part, float) else spellings[part] for part in row)
        for row in distinct.itertuples(index=False)
    ]
    located = places and all(parts[name].dtype.kind == "f" for name in places)
    return labels, groups.ngroup().to_numpy(), distinct[places].to_numpy() if located else None


def spread_out(
    times: Any, series: Any, count: int, cells: dict[str, Any]
) -> tuple[Any, dict[str, Floats]]:
    """Pivots named columns of cells, and returns the times and a `(times, series)` table of each.

    A time is repeated wherever a series is measured again at that time.
    """
    rows = pd.DataFrame(np.array(list(cells.values()), float).T).assign(time=times, series=series)
    rows = rows.drop_duplicates().sort_values(rows.columns[0], kind="stable")
    rows["again"] = rows.groupby(["time", "series"]).cumcount()
    slots = rows.groupby(["time", "again"], sort=True)
    when = slots.size().index.get_level_values("time").to_numpy()
    check_size(len(when), count, f"choose with {option('where')}, or give run() one batch per time")
    table = np.full((len(cells), len(when), count), np.nan)
    table[:, slots.ngroup(), rows["series"]] = rows[list(range(len(cells)))].to_numpy().T
    return when, dict(zip(cells, table, strict=True))


def read_long(cells: TableCells, times: Any, columns: LongColumns) -> Parsed:
    """Reads a long table as one series."""
    std, wanted, free = cells.options.std, as_list(cells.options.columns), cells.free
    error = match("std", std, free) if isinstance(std, str) else first_of(free, ERROR_NAMES)
    names, series, points = _series(cells, columns)
    # An input is a column of its own, or else one of the series.
    beside = [name for name in cells.options.input_kinds if name in free]
    cells.take({error, *beside})
    report_left_out(cells.free, "a long table has no use for it")

    values, sides = cells.block([columns.value])
    kinds = {"value": values[:, 0]} | ({"side": sides[:, 0]} if sides.any() else {})
    kinds |= {"error": cells.column(error)} if error else {}
    kinds |= {f"input {name}": cells.column(name) for name in beside}
    times, tables = spread_out(times, series, len(names), kinds)
    cells.drop_fills(tables["value"], names, tables.get("side"))

    inputs = {name: np.fmax.reduce(tables.pop(f"input {name}"), axis=1) for name in beside}
    among = {n: match("inputs", n, names) for n in cells.options.input_kinds if n not in beside}
    inputs |= {name: tables["value"][:, names.index(own)] for name, own in among.items()}
    if wanted or among:
        others = [name for name in names if name not in among.values()]
        chosen = match_all("columns", wanted, names) or others
        place = {name: k for k, name in enumerate(names)}
        picked = [place[name] for name in chosen]
        names, tables = wanted or chosen, {kind: part[:, picked] for kind, part in tables.items()}
        points = None if points is None else points[picked]
    return Parsed(
        times=times,
        values=tables["value"],
        names=names,
        std=tables.get("error") if std is None or isinstance(std, str) else std,
        sides=tables.get("side"),
        inputs=inputs,
        locations=points,
    )
