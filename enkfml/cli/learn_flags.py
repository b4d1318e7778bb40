"""The arguments of `enkfml learn`."""

from __future__ import annotations

import argparse
from pathlib import Path

from enkfml.cli.reading_flags import add_reading_flags
from enkfml.data.priors import Normal
from enkfml.filters.filter import FILTERS


def _prior(text: str) -> tuple[str, Normal]:
    name, _, numbers = text.rpartition("=")
    try:
        mean, std = map(float, numbers.split(","))
        return name.strip(), Normal(mean, std)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like rate=1,0.5") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading_flags(parser)
    add = parser.add_argument_group("the fit").add_argument
    add(
        "--equations", metavar="FILE_OR_TEXT", help="such as \"x' = a*x - b*x*y; y' = c*x*y - d*y\""
    )
    add(
        "--model",
        help="polynomial (default), stencil (for a field), monomial, or your own as module:name",
    )
    add("--degree", type=int, help="of the polynomial (default 2) or the stencil (default 1)")
    add("--stencil", type=int, help="how many sites away a monomial or stencil model reaches")
    add(
        "--filter",
        type=str.lower,
        choices=[name.lower() for name in FILTERS if name != "FieldFilter"],
        help="default etkf, or one that suits a field",
    )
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
    add("--every", type=int, metavar="N", help="record one time in N")
    add(
        "--resume",
        nargs="?",
        const=True,
        type=Path,
        metavar="CHECKPOINT",
        help="take in what is later than a checkpoint (default: the one in DIR)",
    )
    add("--overwrite", action="store_true", help="replace an earlier run in DIR")
