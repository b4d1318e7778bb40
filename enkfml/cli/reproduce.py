"""Reproduce the figures of Bocquet, Farchi and Malartic."""

from __future__ import annotations

import argparse
from pathlib import Path

from enkfml import _checks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "figures", nargs="*", type=int, metavar="FIGURE", help="1 to 7 (default all)"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="run again to resume"
    )
    effort = parser.add_mutually_exclusive_group().add_argument
    effort("--quick", dest="effort", action="store_const", const="quick", help="a few minutes")
    effort(
        "--full", dest="effort", action="store_const", const="full", help="the paper's run lengths"
    )
    parser.add_argument("--workers", type=int, help="local processes (default one per core)")
    parser.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler instead")


def run(options: argparse.Namespace) -> None:
    from enkfml.experiments.figures import Plan
    from enkfml.experiments.reproduce import FIGURES, reproduce
    from enkfml.experiments.sweep import running_on

    numbers = [_checks.integer("FIGURE", k, FIGURES[0], FIGURES[-1]) for k in options.figures]
    _checks.optional("matplotlib", "plot")
    _checks.optional("xarray", "io")
    plan = Plan(options.effort or "default")
    options.out.mkdir(parents=True, exist_ok=True)
    with running_on(options.dask, options.workers) as executor:
        for number in numbers or FIGURES:
            path = reproduce(number, plan, options.out, executor)
            print(f"Wrote {path} and {path.with_suffix('.csv').name}", flush=True)
