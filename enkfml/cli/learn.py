"""Learn equations from a data file."""

from __future__ import annotations

import argparse
import importlib.util
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml.cli import resume
from enkfml.cli.learn_flags import add_arguments
from enkfml.cli.reading_flags import read_file, reading_options
from enkfml.cli.user_model import import_model
from enkfml.data.archive import replacing
from enkfml.data.observations import Observations
from enkfml.data.priors import Normal
from enkfml.errors import warn
from enkfml.filters.filter import FILTERS, Filter
from enkfml.io.checkpoint import load
from enkfml.models.model import as_model
from enkfml.models.monomial import Monomial
from enkfml.models.polynomial import Polynomial
from enkfml.results.export import write_csv
from enkfml.results.result import Result
from enkfml.results.verdict import verdict

__all__ = ["CHECKPOINT", "add_arguments", "run"]

CHECKPOINT = "checkpoint.npz"
#: Options that a checkpoint has settled.
SETTLED = ("degree", "stencil", "filter", "members", "seed", "reject", "prior")


def _read_new(options: argparse.Namespace, reading: dict[str, Any]) -> Observations:
    """Constant columns would only duplicate each equation's constant, so reading loses them."""
    observations: Observations = read_file(options.file, reading)
    values = np.ma.masked_invalid(observations.values)
    if len(observations) < 3 or not values.count():
        raise ValueError(f"{options.file} has too few observations to learn from")
    varies, names = values.ptp(axis=0).filled(0) > 0, np.array(observations.names)
    if options.columns or options.model not in (None, "polynomial") or varies.all():
        return observations
    if not varies.any():
        raise ValueError(f"nothing in {options.file} ever changes")
    warn(f"left out {_checks.listing(names[~varies].tolist())}, which never change")
    reading["columns"] = names[varies].tolist()
    if isinstance(reading["std"], list | dict) and observations.std is not None:
        reading["std"] = observations.std[0, varies].tolist()
    return observations.select(varies)


def _priors(model: Any, given: list[tuple[str, Normal]]) -> dict[str, Any]:
    names = {"state": model.state_names, "parameters": model.parameter_names}
    known = [*model.parameter_names, *model.state_names]
    if unknown := [name for name, _ in given if name not in known]:
        raise ValueError(
            f"--prior names {unknown[0]!r}, but the model has {_checks.listing(known)}"
        )
    return {kind: {n: p for n, p in given if n in own} or None for kind, own in names.items()}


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
        model = as_model(import_model(kind))
    method = {name.lower(): kind for name, kind in FILTERS.items()}[options.filter or "etkf"]
    return method(
        model,
        members=options.members,
        seed=options.seed or 0,
        reject=options.reject,
        **_priors(model, options.prior or []),
    )


def _resumed_filter(options: argparse.Namespace, checkpoint: Path) -> Filter:
    if given := [name for name in SETTLED if getattr(options, name) is not None]:
        raise ValueError(f"--{given[0]} cannot change with --resume; the checkpoint has settled it")
    own = options.model not in (None, "polynomial", "monomial")
    kf = load(checkpoint, import_model(options.model) if own else None)
    built_in = type(kf.model).__name__.lower()
    for flag, asked, saved in (
        ("--model", None if own else options.model, built_in),
        ("--time-unit", options.time_unit, kf.clock.unit or options.time_unit),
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


def _write(kf: Filter, result: Result, folder: Path, append: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    # The checkpoint moves on only once the results are safe, so that a retry repeats both.
    with replacing(folder / CHECKPOINT) as draft:
        kf.save(draft)
        table = folder / "results.csv"
        earlier = table.read_text("utf-8").splitlines(True) if append and table.exists() else []
        write_csv(result.to_pandas(), table, earlier)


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

    reading = reading_options(options)
    if resumed is None:
        observations = _read_new(options, reading)
        kf = _new_filter(options, observations)
    else:
        kf = _resumed_filter(options, resumed)
        kept = (kf.source or {}).get("reading", {})
        reading = {
            name: kept.get(name) if given is None else given for name, given in reading.items()
        }
        if not len(observations := resume.new_rows(kf, read_file(options.file, reading))):
            return

    def keep(result: Result) -> None:
        resume.remember(kf, observations[: int(result.origin.cycles[-1]) + 1], reading)
        _write(kf, result, folder, continues)

    every = _checks.integer("--every", options.every, 1)
    with _deferred_interrupt() as stop:
        try:
            result = kf.run(observations, every=every, progress=True, stop=stop)
        except (Exception, KeyboardInterrupt) as error:
            if (partial := getattr(error, "result", None)) is not None and len(partial.times):
                keep(partial)
                print(f"\nThe run so far is in {folder}.", file=sys.stderr)
            raise
        keep(result)
    if stop.is_set():
        print(f"\nThe run so far is in {folder}; carry on with --resume.", file=sys.stderr)
        raise KeyboardInterrupt
    written = [CHECKPOINT, "results.csv"]
    _report(result, folder, written)
    print(f"Wrote {', '.join(written)} in {folder}")
