"""Learn equations from a data file."""

from __future__ import annotations

import argparse
import importlib.util
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.cli import resume
from enkfml.cli.user_model import import_model
from enkfml.filters.filter import Filter
from enkfml.io.archive import replacing
from enkfml.io.checkpoint import FILTERS, load
from enkfml.io.export import write_csv
from enkfml.io.read import read_observations
from enkfml.models.monomial import Monomial
from enkfml.models.polynomial import Polynomial
from enkfml.observations import Observations
from enkfml.reading import Reading
from enkfml.result import Result
from enkfml.verdict import verdict

CHECKPOINT = "checkpoint.npz"
#: Options that a checkpoint has settled.
SETTLED = ("degree", "stencil", "filter", "members", "seed", "reject")


def _list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _std(text: str) -> Any:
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
    add("--std", type=_std, help="the observation error: a number, one per variable, or a column")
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


def _new_filter(options: argparse.Namespace, observations: Observations) -> Filter:
    names, kind = list(observations.names or ()), options.model or "polynomial"
    for flag, owner in {"degree": "polynomial", "stencil": "monomial"}.items():
        if getattr(options, flag) is not None and kind != owner:
            raise ValueError(f"--{flag} is for --model {owner}")
    model: Any
    if kind == "polynomial":
        if len(names) > 12 and options.degree is None:
            raise ValueError(
                f"the file has {len(names)} variables, too many for a general quadratic; choose "
                "--columns, give --degree, or use --model monomial if they lie on a ring"
            )
        model = Polynomial(names, 2 if options.degree is None else options.degree)
    elif kind == "monomial":
        model = Monomial(len(names), 2 if options.stencil is None else options.stencil)
    else:
        model = import_model(kind)
    method = {name.lower(): kind for name, kind in FILTERS.items()}[options.filter or "etkf"]
    return method(model, members=options.members, seed=options.seed or 0, reject=options.reject)


def _resumed_filter(options: argparse.Namespace, checkpoint: Path) -> Filter:
    if given := [name for name in SETTLED if getattr(options, name) is not None]:
        raise ValueError(f"--{given[0]} cannot change with --resume; the checkpoint has settled it")
    own = options.model not in (None, "polynomial", "monomial")
    kf = load(checkpoint, import_model(options.model) if own else None)
    built_in = type(kf.model).__name__.lower()
    for flag, asked, saved in (
        ("--model", None if own else options.model, built_in),
        ("--time-unit", options.time_unit, kf._clock.unit or options.time_unit),
    ):
        if asked not in (None, saved):
            raise ValueError(f"{flag} cannot change with --resume; the checkpoint has {saved}")
    return kf


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """A first Ctrl-C only sets the event, so that the cycle can finish. A second stops at once."""
    stop = threading.Event()

    def handle(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    earlier = signal.signal(signal.SIGINT, handle)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, earlier)


def _write(kf: Filter, result: Result, taken: Observations, folder: Path, append: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    resume.remember(kf, taken[: int(result._cycles[-1]) + 1])
    # The checkpoint moves on only once the results are safe, so that a retry repeats both.
    with replacing(folder / CHECKPOINT) as draft:
        kf.save(draft)
        write_csv(result.to_pandas(), folder / "results.csv", append)


def _until(stop: threading.Event, readings: Iterable[Reading]) -> Iterator[Reading]:
    """Stops only between distinct times, since --resume takes in what is later."""
    last = None
    for reading in readings:
        if stop.is_set() and last is not None and reading.time != last:
            return
        last = reading.time
        yield reading


def _report(result: Result, folder: Path, written: list[str]) -> None:
    report = f"{result.equations()}\n\n{verdict(result)}"
    if (errors := result.settings.get("observation_std")) is not None:
        each = np.broadcast_to(errors, len(result.state_names))
        pairs = [f"{n} {e:.2g}" for n, e in zip(result.state_names, each, strict=True) if e > 0]
        report += (
            f"\n- Estimated observation error: {', '.join(pairs[:6])}{', ...' * (len(pairs) > 6)}."
        )
    print(f"\n{report}\n")
    (folder / "equations.txt").write_text(report + "\n", encoding="utf-8")
    written.append("equations.txt")
    if importlib.util.find_spec("matplotlib"):
        result.plot().savefig(folder / "figure.png")
        written.append("figure.png")
    else:
        print("For a figure, pip install 'enkfml[plot]'.")


def run(options: argparse.Namespace) -> None:
    from tqdm import tqdm

    resumed = options.resume if isinstance(options.resume, Path) else None
    if resumed is not None and resumed.is_dir():
        resumed /= CHECKPOINT
    folder = options.out or (resumed.parent if resumed else Path(f"{options.file.stem}-enkfml"))
    resumed = resumed or (folder / CHECKPOINT if options.resume else None)
    continues = resumed is not None and resumed.resolve() == (folder / CHECKPOINT).resolve()
    if not (continues or options.overwrite) and any(
        (folder / name).exists() for name in (CHECKPOINT, "results.csv")
    ):
        raise ValueError(f"{folder} holds an earlier run; give --resume, --overwrite or --out")
    if any(place.is_file() for place in (folder, *folder.parents)):
        raise ValueError(f"--out {folder} must be a folder")

    reading = ("std", "time", "columns", "value", "variable", "location", "time_unit", "dayfirst")
    reading += ("decimal", "missing", "delimiter", "encoding", "sheet")  # type: ignore[assignment]
    observations = read_observations(options.file, **{k: getattr(options, k) for k in reading})
    print(f"{options.file}: {repr(observations).strip('<>')}")
    if resumed is None:
        kf = _new_filter(options, observations)
        if len(observations) < 3 or np.isnan(observations.values).all():
            raise ValueError(f"{options.file} has too few observations to learn from")
    else:
        kf = _resumed_filter(options, resumed)
        if not len(observations := resume.new_rows(kf, observations)):
            return

    every, count = _checks.integer("--every", options.every, 1), len(observations)
    readings, seen = kf._readings(observations)
    with (
        _deferred_interrupt() as stop,
        tqdm(readings, total=count, unit="time", leave=False) as bar,
    ):
        try:
            result = kf._record(_until(stop, bar), seen, every, count)
        except (Exception, KeyboardInterrupt) as error:
            if (partial := getattr(error, "result", None)) is not None and len(partial.times):
                _write(kf, partial, observations, folder, continues)
                print(f"\nThe run so far is in {folder}.", file=sys.stderr)
            raise
        _write(kf, result, observations, folder, continues)
    if stop.is_set():
        print(f"\nThe run so far is in {folder}; carry on with --resume.", file=sys.stderr)
        raise KeyboardInterrupt
    written = [CHECKPOINT, "results.csv"]
    _report(result, folder, written)
    print(f"Wrote {', '.join(written)} in {folder}")
