"""Fit equations to a whole data file, or find them."""

from __future__ import annotations

import argparse
import importlib.util
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._progress import progress_bar
from enkfml.cli.reading_flags import add_reading_flags, read_file, reading_options
from enkfml.cli.user_model import import_model, read_equations
from enkfml.data.observations import Observations
from enkfml.data.priors import LogNormal, Normal, Prior
from enkfml.errors import FilterWarning, warn
from enkfml.fitting import Fit, discover, fit
from enkfml.io.folder import discard, writing
from enkfml.models.model import Model, as_model
from enkfml.results.export import write_csv, write_netcdf

FIT = "fit.npz"
OTHERS = ("report.txt", "parameters.csv", "states.csv", "filled.nc", "figure.png", "forecast.csv")
#: The flags that describe a given model.
FOR_A_MODEL = ("prior", "start", "start_time", "model_noise", "select")


def _prior(text: str) -> tuple[str, Prior]:
    name, _, numbers = text.rpartition("=")
    kind = LogNormal if numbers.startswith("log:") else Normal
    try:
        return name.strip(), kind(*map(float, numbers.removeprefix("log:").split(",")))
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError(f"{text!r} is not like k=1,0.5 or k=log:0.1,2") from None


def _start(text: str) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in text.split(",")]
    if not all(name and value for name, _, value in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not like gut=Dose,conc=0")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _numbers(text: str) -> list[float]:
    return [float(item) for item in text.split(",")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading_flags(parser, groups=True)
    add = parser.add_argument_group("the model (found if left out)").add_argument
    add(
        "--period", type=_numbers, help="of the seasons, in the unit of time; dates imply their own"
    )
    add(
        "--equations", metavar="FILE_OR_TEXT", help="such as \"x' = a*x - b*x*y; y' = c*x*y - d*y\""
    )
    add("--model", metavar="MODULE:NAME", help="your own, in Python")
    add = parser.add_argument_group("with a model").add_argument
    add(
        "--prior",
        type=_prior,
        action="append",
        metavar="NAME=MEAN,STD",
        help="for a parameter or first state; NAME=log:MEDIAN,STD keeps it positive; repeatable",
    )
    add(
        "--start",
        type=_start,
        metavar="NAME=VALUE",
        help="first states that are known: x=100,y=0; with --group, a value may be a column",
    )
    add("--start-time", metavar="TIME", help="when they hold (default: at the first row)")
    add("--model-noise", type=_numbers, metavar="STD", help="0 if exact (default: estimated)")
    add("--select", action="store_true", default=None, help="drop terms that the data do not need")
    add = parser.add_argument_group("the output").add_argument
    add("--out", type=Path, metavar="DIR", help="default: the file's name with -fit, here")
    add("--overwrite", action="store_true", help="replace an earlier fit in DIR")


def _known_start(series: Observations, name: str, value: str) -> Normal:
    try:
        return Normal(series.constants[value] if value in series.constants else float(value), 0)
    except ValueError:
        constants = _checks.listing(list(series.constants)) or "none"
        raise ValueError(
            f"--start gives {name} as {value!r}, which is neither a number nor a column that is "
            f"constant within each series of --group (those are: {constants})"
        ) from None


def _start_time(text: str | None, series: Observations) -> Any:
    try:
        return text and (np.datetime64(text) if series.clock.dated else float(text))
    except ValueError:
        kind = "a date like 2024-01-31" if series.clock.dated else "a number"
        raise ValueError(f"--start-time must be {kind}, not {text!r}") from None


def _measured(model: Model, series: list[Observations], chosen: bool) -> list[Observations]:
    """Unless the user chose the columns, those that the model does not name are left out."""
    known = {name.casefold() for name in model.state_names}
    names = series[0].names or ()
    named = [name for name in names if name.casefold() in known]
    if chosen or not 0 < len(named) < len(names):
        return series
    others = _checks.listing([name for name in names if name not in named])
    print(f"Left out, since the model has no such variable: {others}")
    return [one.select(named) for one in series]


def _given_model(options: argparse.Namespace, series: list[Observations]) -> Fit:
    if options.period:
        raise ValueError("--period is for finding equations; in your own, write sin(2*π*t/period)")
    if options.equations and options.model:
        raise ValueError("give --equations or --model, not both")
    model = as_model(
        read_equations(options.equations, series[0].inputs)
        if options.equations
        else import_model(options.model)
    )
    priors, starts = dict(options.prior or ()), options.start or {}
    known = [*model.parameter_names, *model.state_names]
    if unknown := [name for name in priors if name not in known]:
        raise ValueError(
            f"--prior names {unknown[0]!r}, but the model has {_checks.listing(known)}"
        )
    state = {name: prior for name, prior in priors.items() if name in model.state_names}
    with progress_bar(1, " fit", label="Fitting"):
        return fit(
            model,
            _measured(model, series, bool(options.columns)),
            state=[
                state | {name: _known_start(one, name, value) for name, value in starts.items()}
                for one in series
            ],
            parameters={name: prior for name, prior in priors.items() if name not in state} or None,
            model_noise=options.model_noise,
            time=_start_time(options.start_time, series[0]),
            select=bool(options.select),
        )


def _no_model(options: argparse.Namespace, series: list[Observations]) -> Fit:
    if given := [name for name in FOR_A_MODEL if getattr(options, name) is not None]:
        raise ValueError(f"--{given[0].replace('_', '-')} needs --equations or --model")
    if series[0].layout is None:
        values = np.ma.masked_invalid(np.concatenate([one.values for one in series]))
        if not (varies := values.ptp(axis=0).filled(0) > 0).any():
            raise ValueError(f"nothing in {options.file} ever changes")
        if not varies.all():
            constant = np.array(series[0].names)[~varies].tolist()
            warn(f"left out {_checks.listing(constant)}, which never change")
            series = [one.select(varies) for one in series]
    return discover(series if len(series) > 1 else series[0], options.period, progress=True)


def _write(found: Any, report: str, draft: Path) -> None:
    import pandas as pd

    found.save(draft / FIT)
    (draft / "report.txt").write_text(report + "\n", encoding="utf-8")
    estimates = {"value": found.parameter_mean, "std": found.parameter_std}
    names = pd.Index(found.parameter_names, name="parameter")
    write_csv(pd.DataFrame(estimates, names), draft / "parameters.csv")
    if found.series[0].layout is not None and hasattr(found, "to_xarray"):
        write_netcdf(found.to_xarray(), draft / "filled.nc")
    else:
        write_csv(found.to_pandas(), draft / "states.csv")
    if importlib.util.find_spec("matplotlib"):
        found.plot().savefig(draft / "figure.png")
    else:
        print("For a figure, pip install 'enkfml[plot]'.")
    discard(draft, *OTHERS)


def run(options: argparse.Namespace) -> None:
    folder = options.out or Path(f"{options.file.stem}-fit")
    with writing(folder) as draft:
        if (folder / "checkpoint.npz").exists():
            raise ValueError(f"{folder} holds a run of learn; give another --out")
        if (folder / FIT).exists() and not options.overwrite:
            raise ValueError(f"{folder} holds an earlier fit; give --overwrite or --out")
        read = read_file(options.file, reading_options(options))
        series = read if isinstance(read, list) else [read]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FilterWarning)
            found = (_given_model if options.equations or options.model else _no_model)(
                options, series
            )
        # The fit's own notes are in its report.
        for message in dict.fromkeys(str(one.message) for one in caught):
            if message not in found.notes:
                warn(message)
        print(f"\n{(report := str(found))}\n")
        _write(found, report, draft)
        written = [name for name in (FIT, *OTHERS) if (draft / name).exists()]
    print(f"Wrote {', '.join(written)} in {folder}")
