"""Fit equations to a whole data file, or find them."""

from __future__ import annotations

import argparse
import importlib.util
from pathlib import Path
from typing import Any

from enkfml._progress import progress_bar
from enkfml.cli import model_flags
from enkfml.cli.columns import useful_columns
from enkfml.cli.printing import flag_of, say
from enkfml.cli.reading_flags import comma_list, number_list, read_file, reading_options
from enkfml.data.observations import Observations
from enkfml.errors import held_warnings, warn
from enkfml.fitting import Fit, discover, fit
from enkfml.fitting.fit import ESTIMATORS
from enkfml.io.folder import discard, writing
from enkfml.io.run_folder import CHECKPOINT
from enkfml.models.model import Model
from enkfml.results.export import write_csv, write_netcdf

FIT = "fit.npz"
OTHERS = ("report.txt", "parameters.csv", "states.csv", "filled.nc", "figure.png", "forecast.csv")
#: The flags that are passed on to `fit` as they are.
SEARCH = ("select", "method", "each", "starts")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = model_flags.add_shared_flags(parser)
    add("--select", action="store_true", default=None, help="drop terms that the data do not need")
    add("--method", choices=ESTIMATORS, help="the estimator (default: the one that suits)")
    add("--each", type=comma_list, metavar="NAMES", help="parameters that differ between series")
    add("--starts", type=int, metavar="N", help="of the search (default: until they agree)")
    add("--period", type=number_list, help="of the seasons, with no model; dates imply their own")
    model_flags.add_folder_flags(parser, "-fit")


def _fit(options: argparse.Namespace, model: Model, series: list[Observations]) -> Fit:
    if options.period:
        raise ValueError("--period is for finding equations; in your own, write sin(2*π*t/period)")
    keywords = model_flags.keywords(options, model, series[0])
    if "state" in keywords:
        keywords["state"] = [model_flags.state_prior(options, model, one) for one in series]
    with progress_bar(1, " fit", label="Fitting"):
        return fit(model, series, **keywords, **model_flags.given_flags(options, SEARCH))


def _discover(options: argparse.Namespace, series: list[Observations]) -> Fit:
    if given := list(model_flags.given_flags(options, (*model_flags.ABOUT_A_MODEL, *SEARCH))):
        raise ValueError(f"{flag_of(given[0])} needs --equations or --model")
    return discover(series if len(series) > 1 else series[0], options.period, progress=True)


def _write(found: Any, report: str, draft: Path) -> None:
    import pandas as pd

    found.save(draft / FIT)
    (draft / "report.txt").write_text(report + "\n", encoding="utf-8")
    estimates = {"value": found.parameter_mean, "std": found.parameter_std}
    names = pd.Index(found.parameter_names, name="parameter")
    write_csv(pd.DataFrame(estimates, names), draft / "parameters.csv")
    if found.series[0].layout is not None and found.backend.is_field:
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
        if (folder / CHECKPOINT).exists():
            raise ValueError(f"{folder} holds a run of learn; give another --out")
        if (folder / FIT).exists() and not options.overwrite:
            raise ValueError(f"{folder} holds an earlier fit; give --overwrite or --out")
        series = read_file(options.file, reading := reading_options(options))
        model = model_flags.given_model(options, series[0])
        series = useful_columns(series, model, reading)
        with held_warnings() as held:
            found = _discover(options, series) if model is None else _fit(options, model, series)
        for message in dict.fromkeys(held):
            if message not in found.notes:  # those are in the report
                warn(message)
        print(f"\n{(report := str(found))}\n")
        _write(found, report, draft)
        written = [name for name in (FIT, *OTHERS) if (draft / name).exists()]
    say(f"Wrote {', '.join(written)} in {folder}")
