"""The flags that say how to read a file, for every command that reads one."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from enkfml.cli.printing import say
from enkfml.data.observations import Observations
from enkfml.io.read import read_observations

#: The options that say what the data mean, and so hold for later files too.
MEANING = (
    *("std", "columns", "time", "value", "variable", "location", "dayfirst", "missing"),
    *("group", "inputs", "where", "errors", "limits", "window"),
)
#: Those that belong to one file.
FORMAT = ("time_unit", "decimal", "delimiter", "encoding", "sheet")


def comma_list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def number_list(text: str) -> list[float]:
    return list(map(float, comma_list(text)))


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _marks(text: str) -> list[float | str]:
    return list(map(number_or_text, comma_list(text)))


def _for_columns(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Reads one value for all columns, a list with one for each, or name=value pairs."""

    def read(text: str) -> Any:
        if "=" in text:
            pairs = (item.rpartition("=") for item in comma_list(text))
            return {name.strip(): parse(value.strip()) for name, _, value in pairs}
        items = list(map(parse, comma_list(text)))
        return items[0] if len(items) == 1 else items

    return read


def _range(text: str) -> list[float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0.5:200, 0.5: or :200") from None
    return [low, high]


def _limits(text: str) -> Any:
    found = _for_columns(_range)(text)
    one_each = isinstance(found, list) and isinstance(found[0], list)
    return [list(side) for side in zip(*found, strict=True)] if one_each else found


def _inputs(text: str) -> dict[str, str]:
    pairs = (item.replace(":", "=").partition("=") for item in comma_list(text))
    return {name.strip(): between.strip() or "linear" for name, _, between in pairs}


def _where(text: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, sign, value in (item.partition("=") for item in comma_list(text)):
        if not sign or not value:
            raise argparse.ArgumentTypeError(f"{text!r} is not like lat=0,lon=160:270")
        # A time of day has colons of its own, so a range of such times has two dots.
        ends = value.split(".." if ".." in value or "T" in value else ":")
        found[name.strip()] = [end.strip() or None for end in ends] if len(ends) > 1 else value
    return found


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Adds the file, and the flags that say how to read it."""
    parser.add_argument("file", type=Path, help="CSV or other text table, xlsx, NetCDF or npz")
    add = parser.add_argument_group("the data (detected if left out)").add_argument
    add("--columns", type=comma_list, metavar="A,B", help="the variables to use")
    add(
        "--inputs",
        type=_inputs,
        metavar="COLUMNS",
        help="what drives the system: u,v; or u=hold, u=cubic or u=impulse if it is not linear",
    )
    add("--where", type=_where, metavar="NAME=VALUE", help="read a part: lat=0,lon=160:270")
    add("--group", type=comma_list, metavar="NAME", help="the column that tells series apart")
    add("--pool", dest="group", action="store_false", help="merge stacked series")
    add("--time", type=comma_list, metavar="NAME", help="the time column")
    add("--no-time", dest="time", action="store_false", help="number the rows instead")
    add("--time-unit", metavar="UNIT", help="second, minute, hour, day or year")
    add("--dayfirst", action="store_true", default=None, help="01/02/2024 is in February")
    add("--monthfirst", dest="dayfirst", action="store_false", help="01/02/2024 is in January")
    add("--missing", type=_marks, help="what means no value")
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--delimiter", metavar="CHARACTER")
    add("--encoding")
    add("--sheet", metavar="NAME", help="of a workbook, or a group of a NetCDF file")
    add("--value", metavar="NAME", help="a long table's column of values")
    add("--variable", metavar="NAME", help="a long table's column of variable names")
    add("--location", type=comma_list, metavar="NAME", help="a long table's columns of places")

    title = "how it was measured (one for all columns, one for each, or as x=...,y=...)"
    add = parser.add_argument_group(title).add_argument
    add("--std", type=_for_columns(number_or_text), help="the error, or the column that holds it")
    add(
        "--errors",
        type=_for_columns(str),
        metavar="KIND",
        help="normal (default), lognormal, counts, student, radians or degrees",
    )
    add("--limits", type=_limits, metavar="LOW:HIGH", help="a value at a limit may be beyond it")
    add(
        "--window",
        type=_for_columns(lambda word: None if word in ("", "none") else word),
        metavar="KIND",
        help="mean or sum, over the time since the last observation",
    )


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    """Returns the keywords of `read_observations`, as plain data, or None for no flag."""
    return {name: getattr(options, name) for name in (*MEANING, *FORMAT)}


def read_file(file: Path, reading: Mapping[str, Any]) -> list[Observations]:
    """Returns the file's series, of which --group gives several, and prints what was found."""
    found: Any = read_observations(file, **reading)
    series = found if isinstance(found, list) else [found]
    several = f"{len(series):,} series, the first of them " * isinstance(found, list)
    say(f"{file}: {several}{repr(series[0]).strip('<>')}")
    return series
