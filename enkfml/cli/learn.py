"""Learn equations from a data file, in one pass."""

from __future__ import annotations

import argparse
import sys
import threading
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.cli import learn_filter, learn_groups, model_flags, resume
from enkfml.cli.columns import useful_columns
from enkfml.cli.printing import say, wrapped
from enkfml.cli.reading_flags import MEANING, read_file, reading_options
from enkfml.cli.signals import deferred_interrupt
from enkfml.data.observations import Observations
from enkfml.filters.filter import Filter
from enkfml.io import folder as folders
from enkfml.io.run_folder import CHECKPOINT, TABLE, UNFINISHED, Recorded, table_lines
from enkfml.models.matching import layout_of
from enkfml.results.export import write_netcdf
from enkfml.results.maps import as_dataset
from enkfml.results.result import Result

REPORT, FIGURE, MAPS = "equations.txt", "figure.png", "results.nc"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    families = "polynomial (default), stencil (for a field), monomial, or "
    add = model_flags.add_shared_flags(parser, families)
    add("--degree", type=int, help="of the polynomial (default 2) or the stencil (default 1)")
    add("--stencil", type=int, help="how many sites away a monomial or stencil model reaches")
    add = parser.add_argument_group("the filter").add_argument
    methods = list(learn_filter.METHODS)
    add("--filter", type=str.lower, choices=methods, help="default etkf, or one that suits a field")
    add("--members", type=int, help="the size of the ensemble")
    add("--reject", type=float, metavar="SIGMAS", help="drop outliers this far from the forecast")
    add("--seed", type=int, help="default 0")
    add = model_flags.add_folder_flags(parser, "-enkfml")
    add("--every", type=int, metavar="N", help="record one time in N")
    add(
        "--resume",
        nargs="?",
        const=True,
        type=Path,
        metavar="CHECKPOINT",
        help="take in what is later than a checkpoint (default: the one in DIR)",
    )


def _write_maps(result: Result, observations: Observations, path: Path) -> None:
    """Writes the estimates on the field's own grid. Cells that the model lacks stay missing."""
    if observations.layout is None:
        return
    seen = layout_of(result.origin.model, observations).indices
    if seen is None:  # the cells measure expressions, and so have no estimates of their own
        return
    estimates = {"": result.state_mean, "_std": result.state_std}
    tables = {key: np.where(seen >= 0, table[:, seen], np.nan) for key, table in estimates.items()}
    times = result.origin.clock.labels(result.times)
    write_netcdf(as_dataset(observations.layout, times, tables), path)


def _report(result: Result, observations: Observations, draft: Path) -> str:
    report = f"{result.equations()}\n\n{result.verdict()}"
    if (errors := result.settings.get("observation_std")) is not None:
        each = np.broadcast_to(errors, len(result.state_names))
        # The cells of one field share its error.
        named = zip((name.partition("[")[0] for name in result.state_names), each, strict=True)
        pairs = list(dict.fromkeys(f"{name} {error:.3g}" for name, error in named if error > 0))
        shown = ", ".join(pairs[:6]) + (", ..." if len(pairs) > 6 else ".")
        report += "\n\n" + wrapped(f"Estimated observation error: {shown}")
    if observations.label is not None:
        last = f"The verdict and the figure are of the last series, {observations.label!r}."
        report += "\n\n" + wrapped(last)
    (draft / REPORT).write_text(report + "\n", encoding="utf-8")
    _write_maps(result, observations, draft / MAPS)
    if not find_spec("matplotlib"):
        return f"{report}\n\nFor a figure, pip install 'enkfml[plot]'."
    result.plot().savefig(draft / FIGURE)
    return report


def _assimilate(
    kf: Filter, new: Observations, recorded: Recorded, stop: threading.Event
) -> BaseException | None:
    """Returns whatever ended the run early, if there is anything to keep."""
    # A first stretch brings the run into step with the cycles that are recorded.
    head, first = -recorded.cycles % recorded.every, recorded.cycles
    try:
        for stretch, done in ((new[:head], 0), (new[head:], head)):
            if len(stretch) and recorded.cycles - first == done:
                recorded.add(kf.run(stretch, every=recorded.every, progress=True, stop=stop))
    except (Exception, KeyboardInterrupt) as error:
        if (partial := getattr(error, "result", None)) is not None:
            recorded.add(partial)
        if recorded.cycles == first or recorded.cycles != kf.cycles:
            raise
        return error
    return KeyboardInterrupt() if recorded.cycles - first < len(new) else None


def _occupied(folder: Path) -> str:
    return f"{folder} holds an earlier run; give --resume, --overwrite or --out"


def _checkpoint_to_resume(
    options: argparse.Namespace, folder: Path, given: Path | None, existed: bool
) -> Path | None:
    own, holds = folder / CHECKPOINT, any((folder / name).exists() for name in (CHECKPOINT, TABLE))
    if options.resume:
        given = given or own
        # A run that was killed before it wrote anything has left only its folder.
        if existed and not holds and given == own:
            say(f"{folder} holds no checkpoint, so this starts from the first row.")
            return None
        if given.resolve() == own.resolve():
            return own
    if not holds or options.overwrite:
        return given
    # The command that was interrupted, given again, carries on.
    if (options.group or (folder / UNFINISHED).exists()) and learn_filter.was_given(options, own):
        return own
    raise ValueError(_occupied(folder))


def _start(
    options: argparse.Namespace, reading: dict[str, Any]
) -> tuple[Filter, list[Observations]]:
    """Reads the file, and makes a new filter for it."""
    series = read_file(options.file, reading)
    if sum(map(len, series)) < 3 or all(np.isnan(one.values).all() for one in series):
        raise ValueError(f"{options.file} has too few observations to learn from")
    model = model_flags.given_model(options, series[0], learn_filter.FAMILIES)
    if options.model != "monomial":  # a ring needs all of its sites
        series = useful_columns(series, model, reading)
    return learn_filter.new_filter(options, model, series[0]), series


def _carry_on(
    options: argparse.Namespace, reading: dict[str, Any], checkpoint: Path
) -> tuple[Filter, list[Observations]]:
    """Loads the filter, and reads the file as the checkpoint's file was read."""
    kf = learn_filter.resumed_filter(options, checkpoint)
    source = kf.source or {}
    kept, again = source.get("reading", {}), source.get("command") == learn_filter.command(options)
    reading |= {name: kept[name] for name in kept if again or reading[name] is None}
    if bool(reading["group"]) != ("groups" in source):
        raise ValueError("--group cannot change with --resume; the checkpoint has settled it")
    series = read_file(options.file, reading)
    if not options.resume and source.get("file") not in [*map(resume.fingerprint, series)]:
        raise ValueError(_occupied(checkpoint.parent))
    return kf, series


def _learn(options: argparse.Namespace, resumed: Path | None, draft: Path) -> str | BaseException:
    """Writes the new files in the draft. Returns what to print, or what ended the run early."""
    folder, reading, command = draft.parent, reading_options(options), learn_filter.command(options)
    kf, series = _carry_on(options, reading, resumed) if resumed else _start(options, reading)
    source, grouped, whole = kf.source or {}, bool(reading["group"]), series[-1]
    new: Any = learn_groups.new_series(kf, series) if grouped else resume.new_rows(kf, whole)
    if not len(new):
        return ""
    unfinished, in_place = bool(source.get("unfinished")), resumed == folder / CHECKPOINT
    every = options.every if options.every is not None else source["every"] if unfinished else 1
    kf.source = {
        "settled": learn_filter.settled(options),
        "model": options.model,
        **source,
        "every": _checks.integer("--every", every, 1),
        "command": source["command"] if unfinished else command,
        "reading": {name: reading[name] for name in MEANING if reading[name] is not None},
    }
    outcome: Result | BaseException
    with deferred_interrupt(stop := threading.Event()):
        if grouped:
            earlier, whole = table_lines(folder) if in_place else [], new[-1]
            outcome = learn_groups.assimilate(kf, new, options, draft, earlier, stop)
        else:
            recorded = Recorded(every, kf.cycles, in_step=source.get("every", 1) == every)
            if in_place:
                recorded.open(folder, kf.time, kf.clock, unfinished)
            first, skipped = recorded.cycles, len(whole) - len(new)
            ended = _assimilate(kf, new, recorded, stop)
            resume.remember(kf, whole, slice(skipped, skipped + recorded.cycles - first))
            kf.source["unfinished"] = ended is not None
            kf.save(draft / CHECKPOINT)
            recorded.write(draft, finished=ended is None)
            outcome = ended or recorded.result()
        report = _report(outcome, whole, draft) if isinstance(outcome, Result) else ""
    written = [n for n in (CHECKPOINT, TABLE, MAPS, REPORT, FIGURE) if (draft / n).exists()]
    folders.discard(draft, UNFINISHED, REPORT, FIGURE, MAPS)
    wrote = wrapped(f"Wrote {', '.join(written)} in {folder}")
    return outcome if isinstance(outcome, BaseException) else f"\n{report}\n\n{wrote}\n"


def run(options: argparse.Namespace) -> None:
    given = options.resume if isinstance(options.resume, Path) else None
    if given is not None:
        given = given / CHECKPOINT if given.is_dir() else given
        folders.settle(given.parent)
    folder = options.out or (given.parent if given else Path(f"{options.file.stem}-enkfml"))
    if folders.settle(folder) and not (options.resume or options.overwrite):
        say(f"Finished writing the run in {folder}, which had been cut short.")
        finished = not (folder / UNFINISHED).exists()
        if finished and learn_filter.was_given(options, folder / CHECKPOINT):
            return
    existed = folder.is_dir()
    with folders.writing(folder) as draft:
        outcome = _learn(options, _checkpoint_to_resume(options, folder, given, existed), draft)
    if isinstance(outcome, BaseException):
        advice = "; carry on with --resume" if isinstance(outcome, KeyboardInterrupt) else ""
        print(f"\nThe run so far is in {folder}{advice}.", file=sys.stderr)
        raise outcome
    print(outcome, end="")
