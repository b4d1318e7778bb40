"""Analyse a model's restart files, one for each member, with a table of observations."""

from __future__ import annotations

import argparse
import importlib.util
import json
import os
import shutil
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

from enkfml import _checks
from enkfml.cli.printing import complain, say
from enkfml.cli.reading_flags import comma_list, number_list
from enkfml.errors import held_warnings
from enkfml.filters.settings import REJECT
from enkfml.io.folder import discard, settle, writing
from enkfml.offline import files
from enkfml.offline.analysis import Cycle, checked_options
from enkfml.offline.state import State
from enkfml.offline.table import diagnostics, plot_diagnostics
from enkfml.results.export import write_csv

CYCLE, PARAMETERS = "cycle.json", "parameters.csv"
TABLE, FIGURE = "diagnostics.csv", "diagnostics.png"
FORMAT = 1
#: The launchers of MPI say in one of these how many ranks there are.
RANKS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


def _bounds(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, ends = text.partition("=")
    low, high = (float(end) if end else None for end in ends.split(":"))
    return name, (low, high)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", type=Path, nargs="+", metavar="FILE", help="NetCDF 3 or 4, one for each member")
    add(
        "--observations",
        type=Path,
        required=True,
        metavar="CSV",
        help="with variable, lat, lon, value, std, and perhaps depth or level",
    )
    add("--variables", type=comma_list, required=True, metavar="NAMES", help="to be analysed")
    add(
        "--half-width",
        type=number_list,
        required=True,
        metavar="KM[,LEVELS]",
        help="of the localisation",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="gets a file for each member")
    add("--grid", type=Path, metavar="FILE", help="with the coordinates, if the members lack them")
    add("--group", help="the group of the members' files that holds the variables")
    add("--parameters", type=Path, metavar="CSV", help="to be learned, with a row for each member")
    add(
        "--bounds",
        type=_bounds,
        action="append",
        metavar="NAME=LOW:HIGH",
        help="such as salt=0:; may be repeated",
    )
    add("--reject", type=float, default=REJECT, metavar="SIGMAS", help="default: %(default)g")
    add("--inflation", type=float, metavar="FACTOR", help="default: adaptive")
    add(
        "--resume",
        type=Path,
        metavar="DIR",
        help="the last call's folder, whose inflation and parameters carry on",
    )
    add("--workers", type=int, default=1, metavar="N", help="threads (default: 1)")
    add("--overwrite", action="store_true", help="replace an earlier analysis in DIR")


def _table(path: Path) -> Any:
    import pandas as pd

    try:
        return pd.read_csv(
            path, skipinitialspace=True, float_precision="round_trip", index_col=False
        )
    except ValueError as error:
        raise ValueError(f"{path} cannot be read as a CSV table: {error}") from None


def _last_cycle(folder: Path | None) -> tuple[int, float]:
    """Returns how many cycles have been run, and the inflation that they left."""
    if folder is None:
        return 0, 1.0
    settle(folder)
    try:
        last = json.loads((folder / CYCLE).read_text())
        _checks.integer("its format", last["format"], 1, FORMAT)
        cycles = _checks.integer("cycles", last["cycles"], 1)
        return cycles, _checks.positive("inflation", last["inflation"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{folder / CYCLE} cannot be resumed from: {error}") from None


def _check_places(options: argparse.Namespace) -> None:
    names, out = [file.name for file in options.files], options.out
    for file in options.files:
        if not file.exists():
            raise FileNotFoundError(f"{file} does not exist")
    if len(names) < 2 or len({*names, CYCLE, PARAMETERS, TABLE, FIGURE}) < len(names) + 4:
        raise ValueError("give two or more files, each with a name of its own")
    written = {(out / name).resolve() for name in (*names, PARAMETERS, TABLE)}
    for source in (*options.files, options.observations, options.grid, options.parameters):
        if source and source.resolve() in written:
            raise ValueError(f"--out would overwrite the input {source}; give another folder")
    allowed = options.overwrite or (options.resume and options.resume.resolve() == out.resolve())
    if not allowed and any((out / name).exists() for name in (CYCLE, *names)):
        raise ValueError(
            f"{out} holds an earlier analysis; give --overwrite, --resume or another --out"
        )


def _analyse(options: argparse.Namespace, comm: Any) -> None:
    rank, ranks = (comm.rank, comm.size) if comm else (0, 1)
    _check_places(options)
    (cycles, adapted), given = _last_cycle(options.resume), options.parameters
    if given is None and options.resume and (options.resume / PARAMETERS).exists():
        given = options.resume / PARAMETERS
    chosen = options.half_width, options.bounds, options.reject, options.inflation, options.workers
    with ExitStack() as stack:
        members = {
            str(f): stack.enter_context(files.opened(f, options.group)) for f in options.files
        }
        grid = options.grid and stack.enter_context(files.opened(options.grid))
        state = State(members, _checks.names("--variables", options.variables), grid, (rank, ranks))
        tables = _table(options.observations), given and _table(given)
        cycle = Cycle(
            state, *tables, checked_options(*chosen, adapted), str(options.observations), comm
        )
    with writing(options.out) if rank == 0 else nullcontext(None) as own:
        if own is not None:
            for file in options.files:
                shutil.copyfile(file, own / file.name)
        draft: Any = comm.bcast(own) if comm else own
        # No two ranks have one file open at once, and each is at another.
        for turn in range(rounds := max(len(members), ranks)):
            if (k := (turn + rank) % rounds) < len(members):
                files.write(
                    draft / options.files[k].name, options.group, state.analysed(cycle.values, k)
                )
            if comm:
                comm.barrier()
        if rank == 0:
            _report(cycle, cycles + 1, draft)
    if rank == 0:
        say(f"Wrote {len(members)} members and {TABLE} in {options.out}")


def _report(cycle: Cycle, cycles: int, draft: Path) -> None:
    found = diagnostics(cycle.table)
    write_csv(found.set_index("variable"), draft / TABLE)
    if cycle.parameters is not None:
        cycle.parameters.to_csv(draft / PARAMETERS, index=False)
    if importlib.util.find_spec("matplotlib"):
        plot_diagnostics(found).savefig(draft / FIGURE)
    last = {"format": FORMAT, "cycles": cycles, "inflation": cycle.inflation}
    (draft / CYCLE).write_text(json.dumps(last) + "\n")
    discard(draft, PARAMETERS, FIGURE)
    shown = found.loc[:, (found != 0).any()].rename(columns=lambda c: c.removeprefix("error "))
    formats = {"level": "{:g}".format}
    print(shown.to_string(index=False, na_rep="", formatters=formats, float_format="{:.3g}".format))


def run(options: argparse.Namespace) -> None:
    if max(int(os.environ.get(name, 1)) for name in RANKS) == 1:
        _analyse(options, None)
        return
    comm = _checks.optional("mpi4py.MPI", "mpi").COMM_WORLD
    try:
        with held_warnings() if comm.rank else nullcontext():
            _analyse(options, comm)
    except Exception as error:  # the other ranks would wait for this one for ever
        complain("error", error)
        comm.Abort(2)
