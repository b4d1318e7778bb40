"""Learn equations from a data file, in one pass."""

from __future__ import annotations

import argparse
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Mask
from enkfml.cli import learn_filter, resume
from enkfml.cli.learn_flags import add_arguments
from enkfml.cli.reading_flags import read_file, reading_options
from enkfml.data.observations import Observations
from enkfml.errors import warn
from enkfml.filters.filter import Filter
from enkfml.io import folder as folders
from enkfml.io.run_folder import CHECKPOINT, TABLE, UNFINISHED, Recorded
from enkfml.models.matching import layout_of
from enkfml.results.export import write_netcdf
from enkfml.results.maps import as_dataset
from enkfml.results.result import Result

__all__ = ["CHECKPOINT", "add_arguments", "run"]

REPORT, FIGURE, MAPS = "equations.txt", "figure.png", "results.nc"


def _read_new(options: argparse.Namespace, reading: dict[str, Any]) -> Observations:
    """Constant columns would only duplicate each equation's constant, so reading loses them."""
    observations: Observations = read_file(options.file, reading)
    values = observations.values
    if len(observations) < 3 or np.isnan(values).all():
        raise ValueError(f"{options.file} has too few observations to learn from")
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    general = options.model in (None, "polynomial") and not options.equations
    if options.columns or not general or observations.layout or varies.all():
        return observations
    if not varies.any():
        raise ValueError(f"nothing in {options.file} ever changes")
    return _only(varies, observations, reading, "which never change")


def _named_in(kf: Filter, observations: Observations, reading: dict[str, Any]) -> Observations:
    """The columns that the equations name, if they name any."""
    states = {name.casefold() for name in kf.model.state_names}
    named = np.array([name.casefold() in states for name in observations.names or ()])
    if named.all() or not named.any() or len(named) == len(states):
        return observations
    return _only(named, observations, reading, "which the equations do not name")


def _only(
    keep: Mask, observations: Observations, reading: dict[str, Any], why: str
) -> Observations:
    """Drops the other columns, and changes reading so that later files lose them too."""
    names, part = np.array(observations.names), observations.select(keep)
    warn(f"left out {_checks.listing(names[~keep].tolist())}, {why}")
    reading["columns"] = names[keep].tolist()
    stated = {"std": None if part.std is None else part.std[0].tolist()}
    if part.kinds is not None:
        kinds = part.kinds.rows(0).arguments()
        limits = [np.where(np.isinf(side), np.nan, side).tolist() for side in kinds["limits"]]
        stated |= kinds | {"limits": limits}
    for name in ("std", "errors", "limits", "window"):
        if isinstance(reading[name], list | dict):
            reading[name] = stated.get(name)
    return part


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """A first Ctrl-C only sets the event, so that the cycle can finish. A second stops at once."""
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return

    def handle(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    earlier = signal.signal(signal.SIGINT, handle)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, earlier)


def _maps(result: Result, observations: Observations) -> Any:
    """The estimates on the field's own grid. Cells that the model lacks stay missing."""
    assert observations.layout is not None
    seen, tables = layout_of(result.origin.model, observations).indices, {}
    assert seen is not None
    for suffix, estimate in {"": result.state_mean, "_std": result.state_std}.items():
        tables[suffix] = np.where(seen >= 0, estimate[:, seen], np.nan)
    return as_dataset(
        observations.layout, result.times if result.dates is None else result.dates, tables
    )


def _report(result: Result, observations: Observations, draft: Path) -> str:
    report = f"{result.equations()}\n\n{result.verdict()}"
    if (errors := result.settings.get("observation_std")) is not None:
        each = np.broadcast_to(errors, len(result.state_names))
        # The cells of one field share its error.
        named = zip((name.partition("[")[0] for name in result.state_names), each, strict=True)
        pairs = list(dict.fromkeys(f"{name} {error:.3g}" for name, error in named if error > 0))
        shown = ", ".join(pairs[:6]) + (", ..." if len(pairs) > 6 else ".")
        report += f"\n\nEstimated observation error: {shown}"
    (draft / REPORT).write_text(report + "\n", encoding="utf-8")
    if observations.layout is not None:
        write_netcdf(_maps(result, observations), draft / MAPS)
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


def _checkpoint_to_resume(
    options: argparse.Namespace, folder: Path, given: Path | None
) -> Path | None:
    own, holds = folder / CHECKPOINT, any((folder / name).exists() for name in (CHECKPOINT, TABLE))
    if given is not None and given.resolve() == own.resolve():
        return own
    if holds and not options.overwrite:
        # The command that was interrupted, given again, carries on.
        if (folder / UNFINISHED).exists() and learn_filter.was_given(options, own):
            return own
        raise ValueError(f"{folder} holds an earlier run; give --resume, --overwrite or --out")
    return given


def _learn(
    options: argparse.Namespace, resumed: Path | None, draft: Path
) -> tuple[str, BaseException | None]:
    """Writes the new files in the draft folder. Returns what to print, and what to raise."""
    folder, reading, source = draft.parent, reading_options(options), dict[str, Any]()
    if resumed is None:
        new = whole = _read_new(options, reading)
        kf = learn_filter.new_filter(options, whole)
        if options.equations and not options.columns:
            new = whole = _named_in(kf, whole, reading)
    else:
        kf = learn_filter.resumed_filter(options, resumed)
        source = kf.source or {}
        kept, again = (
            source.get("reading", {}),
            source.get("command") == learn_filter.command(options),
        )
        reading |= {name: kept[name] for name in kept if again or reading[name] is None}
        whole = read_file(options.file, reading)
        if not options.resume and source.get("file") != resume.fingerprint(whole):
            raise ValueError(f"{folder} holds an earlier run; give --resume, --overwrite or --out")
        if not len(new := resume.new_rows(kf, whole)):
            return "", None
    unfinished = bool(source.get("unfinished"))
    every = options.every if options.every is not None else source["every"] if unfinished else 1
    every = _checks.integer("--every", every, 1)
    recorded = Recorded(every, kf.cycles, in_step=source.get("every", 1) == every)
    if resumed == folder / CHECKPOINT:
        recorded.open(folder, kf.time, kf.clock, unfinished)

    with _deferred_interrupt() as stop:
        first, skipped = recorded.cycles, len(whole) - len(new)
        ended = _assimilate(kf, new, recorded, stop)
        resume.remember(kf, whole, slice(skipped, skipped + recorded.cycles - first), reading)
        kf.source = {
            "settled": learn_filter.settled(options),
            "model": options.model,
            **(kf.source or {}),
            "every": every,
            "unfinished": ended is not None,
            "command": source["command"] if unfinished else learn_filter.command(options),
        }
        kf.save(draft / CHECKPOINT)
        recorded.write(draft, finished=ended is None)
        report = "" if ended else _report(recorded.result(), whole, draft)
    written = ", ".join(
        n for n in (CHECKPOINT, TABLE, MAPS, REPORT, FIGURE) if (draft / n).exists()
    )
    folders.discard(draft, UNFINISHED, REPORT, FIGURE, MAPS)
    if ended:
        advice = "; carry on with --resume" if isinstance(ended, KeyboardInterrupt) else ""
        return f"\nThe run so far is in {folder}{advice}.", ended
    return f"\n{report}\n\nWrote {written} in {folder}", None


def run(options: argparse.Namespace) -> None:
    if options.group:
        raise ValueError("learn follows one series; choose it with --where, or use enkfml fit")
    given = options.resume if isinstance(options.resume, Path) else None
    if given is not None and given.is_dir():
        given /= CHECKPOINT
    folder = options.out or (given.parent if given else Path(f"{options.file.stem}-enkfml"))
    if given is not None:
        folders.settle(given.parent)
    if folders.settle(folder) and not (options.resume or options.overwrite):
        print(f"Finished writing the run in {folder}, which had been cut short.")
        if not (folder / UNFINISHED).exists() and learn_filter.was_given(
            options, folder / CHECKPOINT
        ):
            return
    # A run that was killed before it wrote anything has left only its folder.
    bare = folder.is_dir() and not any((folder / name).exists() for name in (CHECKPOINT, TABLE))
    if options.resume and bare and given in (None, folder / CHECKPOINT):
        print(f"{folder} holds no checkpoint, so this starts from the first row.")
        given = None
    elif options.resume:
        given = given or folder / CHECKPOINT
    with folders.writing(folder) as draft:
        message, ended = _learn(options, _checkpoint_to_resume(options, folder, given), draft)
    if message:
        print(message, file=sys.stderr if ended else sys.stdout)
    if ended:
        raise ended
