"""Forecast from a fit or a checkpoint, with intervals for what will be measured."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.cli.fit import FIT
from enkfml.cli.learn import CHECKPOINT
from enkfml.cli.user_model import import_model
from enkfml.data.fields import FieldLayout
from enkfml.data.inputs import Input
from enkfml.data.scales import usual_interval
from enkfml.filters.filter import Filter
from enkfml.fitting import Fit
from enkfml.io.checkpoint import load
from enkfml.io.folder import settle
from enkfml.io.read import read_observations
from enkfml.plot import on_axis, plot_forecast
from enkfml.results.export import write_csv, write_netcdf

MOST_VALUES = 200_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "checkpoint", type=Path, help="the folder that fit or learn wrote, or a saved fit or filter"
    )
    parser.add_argument("--steps", type=int, default=20, help="how many times (default 20)")
    parser.add_argument("--interval", type=float, help="between them (default: as in the data)")
    parser.add_argument(
        "--level", type=float, default=95, help="of the interval, in %% (default 95)"
    )
    parser.add_argument(
        "--inputs",
        metavar="FILE_OR_VALUES",
        help="a table of the inputs at later times, or constants as u=0.5,v=0",
    )
    parser.add_argument("--model", metavar="MODULE:NAME", help="if the model is your own")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help=".csv, or .nc for a field (default: beside it)"
    )
    parser.add_argument("--figure", type=Path, metavar="FILE", help="also draw the forecast")


@dataclass(frozen=True)
class _Source:
    """A filter, and what is known of the record that it has taken in."""

    kf: Filter
    names: Any
    interval: float
    layout: FieldLayout | None
    fitted: bool

    @classmethod
    def of(cls, loaded: Any) -> _Source:
        if isinstance(loaded, Fit):
            last = loaded.series[-1]
            return cls(
                loaded.filter(seed=0), last.names, usual_interval(last.times), last.layout, True
            )
        kept = loaded.source or {}
        layout = FieldLayout.from_plain(kept["layout"]) if kept.get("layout") else None
        return cls(
            loaded, kept.get("names"), kept.get("interval") or loaded.interval, layout, False
        )

    def labels(self, times: Floats) -> Any:
        return self.kf.clock.dates(times) if self.kf.clock.dated else times

    def intake(self, part: str) -> Any:
        return self.kf.__getstate__()["intake"][part]


def _saved_in(place: Path) -> Path:
    if not place.is_dir():
        return place
    settle(place)
    for name in (FIT, CHECKPOINT):
        if (place / name).exists():
            return place / name
    raise ValueError(f"{place} has no {FIT} or {CHECKPOINT}; run enkfml fit or enkfml learn first")


def _future_inputs(text: str | None, source: _Source, times: Floats) -> dict[str, Input] | None:
    """Each goes on as it was between its samples."""
    if text is None:
        return None
    clock, known, now = source.kf.clock, source.intake("inputs"), source.kf.time or 0.0
    if not (needed := list(known) or list(source.kf.model.traits().inputs)):
        raise ValueError("--inputs was given, but the model takes none")
    between = {name: known[name].between if name in known else "linear" for name in needed}
    if "=" in text and not Path(text).is_file():
        pairs = {
            name.strip(): value for name, _, value in (i.partition("=") for i in text.split(","))
        }
        if unknown := [name for name in pairs if name not in needed]:
            raise ValueError(
                f"--inputs names {unknown[0]!r}, but the model takes {_checks.listing(needed)}"
            )
        when = np.append(now, times)
        try:
            return {
                n: Input(when, np.full(len(when), float(v)), between[n]) for n, v in pairs.items()
            }
        except ValueError:
            raise ValueError(f"--inputs must be a file, or like u=0.5,v=0, not {text!r}") from None
    table = read_observations(text, columns=needed)
    if table.clock.dated != clock.dated and not table.numbered:
        kinds = "dates", "numbers"
        raise ValueError(
            f"the times of {text} are {kinds[clock.dated]}, but those of the data were "
            f"{kinds[not clock.dated]}"
        )
    # Rows with no times of their own are those that follow the data.
    when = (
        clock.following(now, times[0] - now, len(table))
        if table.numbered
        else clock.convert(table.times, table.clock)
    )
    return {n: Input(when, v, between[n]) for n, v in zip(needed, table.values.T, strict=True)}


def _members(source: _Source, times: Floats, inputs: Any) -> tuple[list[str], Floats, bool]:
    """Each variable as it would be measured if it is, and then any other measured quantity. Also
    whether any was measured."""
    kf, columns = source.kf, source.intake("columns")
    found = dict(
        zip(kf.model.state_names, np.moveaxis(kf.forecast(times, inputs), 2, 0), strict=True)
    )
    if measured := columns is not None and (
        columns.indices is not None or columns.operator is not None
    ):
        for k, values in enumerate(np.moveaxis(kf.predict(times, inputs), 2, 0)):
            if columns.indices is None:
                found[source.names[k] if source.names else f"column {k}"] = values
            elif columns.indices[k] >= 0:
                found[kf.model.state_names[columns.indices[k]]] = values
    return list(found), np.stack(list(found.values()), axis=2), measured


def _summary(members: Floats, level: float) -> dict[str, Floats]:
    low, high = np.percentile(
        members, [50 - level / 2, 50 + level / 2], axis=1, method="median_unbiased"
    )
    return {
        "": members.mean(axis=1),
        "_std": members.std(axis=1, ddof=1),
        "_low": low,
        "_high": high,
    }


def _write_table(
    source: _Source, times: Floats, names: list[str], columns: dict[str, Floats], out: Path
) -> None:
    import pandas as pd

    clock = source.kf.clock
    table = pd.DataFrame(
        np.stack(list(columns.values()), axis=2).reshape(len(times), -1),
        pd.Index(source.labels(times), name="time"),
        [name + ending for name in names for ending in columns],
    )
    write_csv(table, out)
    # Enough digits to tell the ends of each interval apart.
    width = columns["_high"] - columns["_low"]
    relative = np.nan_to_num(np.abs(columns[""]) / np.where(width > 0, width, np.inf))
    digits = min(15, 4 + int(np.log10(max(1, relative.max()))))
    shown = table.set_axis(pd.Index([clock.show(time) for time in times], name="time"))
    print(shown.to_string(max_rows=12, max_cols=12, float_format=f"{{:.{digits}g}}".format))


def run(options: argparse.Namespace) -> None:
    if not 1 < options.level < 100:
        raise ValueError(f"--level is a percentage between 1 and 100, not {options.level:g}")
    path = _saved_in(options.checkpoint)
    source = _Source.of(load(path, options.model and import_model(options.model)))
    kf, layout = source.kf, source.layout
    out = options.out or path.with_name(
        "forecast.nc" if layout and source.fitted else "forecast.csv"
    )
    if out.suffix.lower() not in (".csv", ".nc" if layout else ".csv"):
        raise ValueError(f"--out must be a .csv{' or .nc' * bool(layout)} file, not {out}")
    most = MOST_VALUES // (kf.members * max(kf.model.n_state, layout.size if layout else 0))
    steps, now = _checks.integer("--steps", options.steps, 1, max(1, most)), kf.time or 0.0
    if options.interval is None:
        times = kf.clock.following(now, _checks.positive("--interval", source.interval), steps)
    else:
        times = now + _checks.positive("--interval", options.interval) * np.arange(1.0, steps + 1)
    inputs, as_field = _future_inputs(options.inputs, source, times), out.suffix.lower() == ".nc"
    if layout and (as_field or source.fitted):
        names, members, measured = layout.column_names(), kf.predict(times, inputs), True
    else:
        names, members, measured = _members(source, times, inputs)
    columns = _summary(members, options.level)
    if layout and as_field:
        from enkfml.results.maps import as_dataset

        write_netcdf(as_dataset(layout, source.labels(times), columns), out)
    else:
        _write_table(source, times, names, columns, out)
    error = ", with the error of whatever is measured" * measured
    print(f"Wrote {out}; low and high bound {options.level:g}% of the {kf.members} members{error}.")
    if options.figure:
        shown = np.flatnonzero(~np.isnan(members[0, 0]))
        figure = plot_forecast(
            on_axis(kf.clock, times), members[..., shown], [names[k] for k in shown]
        )
        figure.savefig(options.figure)
