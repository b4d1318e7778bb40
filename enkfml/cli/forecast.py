"""Forecast from a checkpoint, with intervals."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from enkfml import _checks
from enkfml.cli.learn import CHECKPOINT
from enkfml.cli.user_model import import_model
from enkfml.io.checkpoint import load
from enkfml.io.export import write_csv
from enkfml.plot import plot_forecast

MOST_VALUES = 200_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "checkpoint", type=Path, help="a checkpoint, or the folder that learn wrote"
    )
    parser.add_argument("--steps", type=int, default=20, help="how many times (default 20)")
    parser.add_argument("--interval", type=float, help="between them (default: as in the data)")
    parser.add_argument(
        "--level", type=float, default=95, help="of the interval, in %% (default 95)"
    )
    parser.add_argument("--model", metavar="MODULE:NAME", help="if the model is your own")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: forecast.csv beside it")
    parser.add_argument("--figure", type=Path, metavar="FILE", help="also draw the forecast")


def run(options: argparse.Namespace) -> None:
    import pandas as pd

    path = options.checkpoint / CHECKPOINT if options.checkpoint.is_dir() else options.checkpoint
    out = options.out or path.with_name("forecast.csv")
    if out.suffix.lower() != ".csv":
        raise ValueError(f"--out must be a .csv file, not {out}")
    kf = load(path, options.model and import_model(options.model))
    if not 0 < options.level < 100:
        raise ValueError(f"--level must be between 0 and 100, not {options.level:g}")
    interval = kf._started().interval if options.interval is None else options.interval
    most = MOST_VALUES // (kf.members * kf.model.n_state)
    steps = np.arange(1, _checks.integer("--steps", options.steps, 1, max(1, most)) + 1)
    times = (kf.time or 0.0) + _checks.positive("--interval", interval) * steps

    ensemble = kf.forecast(times)
    low, high = np.percentile(ensemble, [50 - options.level / 2, 50 + options.level / 2], axis=1)
    columns = {
        "": ensemble.mean(axis=1),
        "_std": ensemble.std(axis=1, ddof=1),
        "_low": low,
        "_high": high,
    }
    dates = kf._clock.dates(times)
    table = pd.DataFrame(
        np.stack(list(columns.values()), axis=2).reshape(len(times), -1),
        pd.Index(times if dates is None else dates, name="time"),
        [name + ending for name in kf.model.state_names for ending in columns],
    )
    write_csv(table, out)
    print(table.to_string(max_rows=12, max_cols=12, float_format="{:.4g}".format))
    print(f"Wrote {out}; low and high bound {options.level:g}% of the {kf.members} members.")
    if options.figure:
        plot_forecast(table.index.to_numpy(), ensemble, kf.model.state_names).savefig(
            options.figure
        )
