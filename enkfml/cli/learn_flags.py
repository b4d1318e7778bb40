"""The arguments of `enkfml learn`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from enkfml.data.priors import Normal
from enkfml.io.checkpoint import FILTERS


def _list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _prior(text: str) -> tuple[str, Normal]:
    name, _, numbers = text.rpartition("=")
    try:
        mean, std = map(float, numbers.split(","))
        return name.strip(), Normal(mean, std)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like rate=1,0.5") from None


def _std(text: str) -> Any:
    if "=" in text:
        pairs = (item.rpartition("=") for item in _list(text))
        return {name: _number_or_text(value) for name, _, value in pairs}
    items = list(map(_number_or_text, _list(text)))
    return items[0] if len(items) == 1 else items


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="CSV or other text table, xlsx, NetCDF or npz")
    add = parser.add_argument_group("the data (detected if left out)").add_argument
    add("--columns", type=_list, metavar="A,B", help="the variables to use")
    add("--time", type=_list, metavar="NAME", help="the time column")
    add(
        "--no-time", dest="time", action="store_false", default=None, help="number the rows instead"
    )
    add("--time-unit", metavar="UNIT", help="second, minute, hour, day or year")
    add("--std", type=_std, help="the observation error: 0.1; 0.1,2; x=0.1,y=2; or a column")
    add("--dayfirst", action="store_true", default=None, help="01/02/2024 is in February")
    add("--monthfirst", dest="dayfirst", action="store_false", help="01/02/2024 is in January")
    add(
        "--missing",
        type=lambda t: [_number_or_text(i) for i in _list(t)],
        help="what means no value",
    )
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--delimiter", metavar="CHARACTER")
    add("--encoding")
    add("--sheet", metavar="NAME")
    add("--value", metavar="NAME", help="a long table's column of values")
    add("--variable", metavar="NAME", help="a long table's column of variable names")
    add("--location", type=_list, metavar="NAME", help="a long table's columns of places")
    add = parser.add_argument_group("the fit").add_argument
    add("--model", help="polynomial (default), monomial, or your own as module:name")
    add("--degree", type=int, help="of the polynomial (default 2)")
    add("--stencil", type=int, help="of the monomial model (default 2)")
    add("--filter", type=str.lower, choices=[name.lower() for name in FILTERS], help="default etkf")
    add("--members", type=int, help="the size of the ensemble")
    add(
        "--prior",
        type=_prior,
        action="append",
        metavar="NAME=MEAN,STD",
        help="a normal prior for one parameter or variable; may be repeated",
    )
    add("--reject", type=float, metavar="SIGMAS", help="drop outliers this far from the forecast")
    add("--seed", type=int, help="default 0")
    add = parser.add_argument_group("the output").add_argument
    add("--out", type=Path, metavar="DIR", help="default: the file's name with -enkfml, here")
    add("--every", type=int, default=1, metavar="N", help="record one time in N")
    add(
        "--resume",
        nargs="?",
        const=True,
        type=Path,
        metavar="CHECKPOINT",
        help="take in what is later than a checkpoint (default: the one in DIR)",
    )
    add("--overwrite", action="store_true", help="replace an earlier run in DIR")
