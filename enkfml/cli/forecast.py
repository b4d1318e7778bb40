"""Forecast from a checkpoint, with intervals."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.cli.learn import CHECKPOINT
from enkfml.cli.user_model import import_model
from enkfml.data.clock import SECONDS
from enkfml.filters.filter import Filter
from enkfml.io.checkpoint import load
from enkfml.plot import plot_forecast
from enkfml.results.export import write_csv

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


def _times(kf: Filter, steps: Any, interval: float | None) -> Floats:
    """Monthly, quarterly and yearly dates stay on the calendar."""
    import pandas as pd

    clock = kf.clock
    now = kf.time or 0.0
    if interval is None:
        interval = (kf.source or {}).get("interval") or kf.interval
        months = 12 * interval * SECONDS[str(clock.unit)] / SECONDS["year"] if clock.dated else 0
        if round(months) and abs(months - round(months)) < 0.03 * months:
            last = pd.Timestamp(np.asarray(clock.dates(np.array([now])))[0])
            ahead = pd.offsets.MonthEnd if last.is_month_end else lambda n: pd.DateOffset(months=n)
            return clock.numbers("--steps", [last + ahead(round(months) * int(k)) for k in steps])
    return np.asarray(now + _checks.positive("--interval", interval) * steps)


def run(options: argparse.Namespace) -> None:
    import pandas as pd

    path = options.checkpoint / CHECKPOINT if options.checkpoint.is_dir() else options.checkpoint
    out = options.out or path.with_name("forecast.csv")
    if out.suffix.lower() != ".csv":
        raise ValueError(f"--out must be a .csv file, not {out}")
    kf = load(path, options.model and import_model(options.model))
    if not 1 < options.level < 100:
        raise ValueError(f"--level is a percentage between 1 and 100, not {options.level:g}")
    most = MOST_VALUES // (kf.members * kf.model.n_state)
    steps = np.arange(1, _checks.integer("--steps", options.steps, 1, max(1, most)) + 1)
    times = _times(kf, steps, options.interval)

    ensemble = kf.forecast(times)
    low, high = np.percentile(ensemble, [50 - options.level / 2, 50 + options.level / 2], axis=1)
    columns = {
        "": ensemble.mean(axis=1),
        "_std": ensemble.std(axis=1, ddof=1),
        "_low": low,
        "_high": high,
    }
    dates = kf.clock.dates(times)
    table = pd.DataFrame(
        np.stack(list(columns.values()), axis=2).reshape(len(times), -1),
        pd.Index(times if dates is None else dates, name="time"),
        [name + ending for name in kf.model.state_names for ending in columns],
    )
    write_csv(table, out)
    # Enough digits to tell the ends of each interval apart.
    relative = np.abs(columns[""]) / np.where(high > low, high - low, np.inf)
    digits = min(15, 4 + int(np.log10(max(1, relative.max()))))
    shown = table.set_axis(pd.Index([kf.clock.show(time) for time in times], name="time"))
    print(shown.to_string(max_rows=12, max_cols=12, float_format=f"{{:.{digits}g}}".format))
    print(f"Wrote {out}; low and high bound {options.level:g}% of the {kf.members} members.")
    if options.figure:
        plot_forecast(table.index.to_numpy(), ensemble, kf.model.state_names).savefig(
            options.figure
        )
