"""The arguments of `enkfml learn`."""

from __future__ import annotations

import argparse
from pathlib import Path

from enkfml.cli.model_flags import add_folder_flags, add_model_flags
from enkfml.cli.reading_flags import add_reading_flags
from enkfml.filters.filter import FILTERS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading_flags(parser)
    add = add_model_flags(parser, "polynomial (default), stencil (for a field), monomial, or ")
    add("--degree", type=int, help="of the polynomial (default 2) or the stencil (default 1)")
    add("--stencil", type=int, help="how many sites away a monomial or stencil model reaches")
    add = parser.add_argument_group("the filter").add_argument
    add(
        "--filter",
        type=str.lower,
        choices=[name.lower() for name in FILTERS if name not in ("FieldFilter", "CalibratedETKF")],
        help="default etkf, or one that suits a field",
    )
    add("--members", type=int, help="the size of the ensemble")
    add("--reject", type=float, metavar="SIGMAS", help="drop outliers this far from the forecast")
    add("--seed", type=int, help="default 0")
    add = add_folder_flags(parser, "-enkfml")
    add("--every", type=int, metavar="N", help="record one time in N")
    add(
        "--resume",
        nargs="?",
        const=True,
        type=Path,
        metavar="CHECKPOINT",
        help="take in what is later than a checkpoint (default: the one in DIR)",
    )
