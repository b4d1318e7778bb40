"""Forecast from a fit or a checkpoint, with intervals for what will be measured."""

from __future__ import annotations

import argparse
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from enkfml import _checks
from enkfml._types import Floats
from enkfml.cli.fit import FIT
from enkfml.cli.model_flags import import_model
from enkfml.cli.printing import say, table
from enkfml.data.calendars import next_times
from enkfml.data.clock import Clock
from enkfml.data.fields import FieldLayout
from enkfml.data.inputs import Input
from enkfml.data.scales import usual_interval
from enkfml.filters.filter import Filter
from enkfml.fitting import Fit
from enkfml.io.checkpoint import load
from enkfml.io.folder import settle
from enkfml.io.read import read_observations
from enkfml.io.run_folder import CHECKPOINT
from enkfml.models.recursion import Recursion
from enkfml.plot import on_axis, plot_forecast
from enkfml.results.export import summary, with_errors, write_netcdf, write_table
from enkfml.results.maps import as_dataset

MOST_VALUES = 200_000_000
#: The most times and quantities that are printed. The file has them all.
MOST_ROWS, MOST_SHOWN = 24, 12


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


class _Source:
    """A filter, and what is known of the record that it has taken in."""

    def __init__(self, loaded: Fit | Filter) -> None:
        self.fitted = isinstance(loaded, Fit)
        if isinstance(loaded, Fit):
            self.kf, last = loaded.filter(seed=0), loaded.series[-1]
            self.names, self.layout = last.names, last.layout
            self.interval, self.recent = usual_interval(last.times), last.times
        else:
            self.kf, kept = loaded, loaded.source or {}
            self.names = kept.get("names")
            self.layout = FieldLayout.from_plain(kept["layout"]) if kept.get("layout") else None
            self.interval = kept.get("interval") or loaded.interval
            self.recent = kept.get("recent", ())

    def ahead(self, steps: int, interval: float | None) -> Floats:
        """Returns the next times, at the interval, or else on the record's own calendar."""
        now, clock = self.kf.time or 0.0, self.kf.clock
        if interval is not None:
            return now + _checks.positive("--interval", interval) * np.arange(1.0, steps + 1)
        if len(self.recent) > 2 and self.recent[0] < self.recent[-1] == now:
            return next_times(clock, self.recent, steps)
        return clock.following(now, _checks.positive("--interval", self.interval), steps)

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


def _future_inputs(
    text: str | None, source: _Source, times: Floats, interval: float | None
) -> dict[str, Input] | None:
    """Reads --inputs. Each input goes between its samples as it did in the record."""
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
    given = read_observations(text, columns=needed)
    if given.clock.dated != clock.dated and not given.numbered:
        kinds = "dates", "numbers"
        raise ValueError(
            f"the times of {text} are {kinds[clock.dated]}, but those of the data were "
            f"{kinds[not clock.dated]}"
        )
    if given.numbered:  # rows with no times of their own are those that follow the data
        when = source.ahead(len(given), interval)
    else:
        when = clock.convert(given.times, given.clock)
    return {n: Input(when, v, between[n]) for n, v in zip(needed, given.values.T, strict=True)}


def _members(source: _Source, times: Floats, inputs: Any) -> tuple[list[str], Floats, list[str]]:
    """Returns the names, the `(times, members, names)` forecast, and the names that are measured.

    A measured variable has the error of measuring it. Other measured quantities come last.
    """
    kf, columns, measured = source.kf, source.intake("columns"), {}
    found = {}
    if not isinstance(kf.model, Recursion):  # whose other variables are only its memory
        members = np.moveaxis(kf.forecast(times, inputs), 2, 0)
        found = dict(zip(kf.model.state_names, members, strict=True))
    if columns is not None and (columns.indices is not None or columns.operator is not None):
        for k, values in enumerate(np.moveaxis(kf.predict(times, inputs), 2, 0)):
            if columns.indices is None:
                measured[source.names[k] if source.names else f"column {k}"] = values
            elif columns.indices[k] >= 0:
                measured[kf.model.state_names[columns.indices[k]]] = values
    found |= measured
    return list(found), np.stack(list(found.values()), axis=2), list(measured)


def _cells(mean: Floats, low: Floats, high: Floats) -> list[str]:
    """Writes each mean and its interval, with enough digits to tell the ends apart."""
    widths = (high - low)[high > low]
    size = np.nanmax(np.abs([low, high]), initial=1e-300)
    width = max(widths.min() if widths.size else 1e-3 * size, 1e-12 * size)
    places = 2 - int(np.floor(np.log10(width)))
    form = f".{max(0, places)}f"
    if places > 7 or size > 1e9:
        form = f".{max(1, int(np.floor(np.log10(size))) + places)}e"
    parts = [[format(value, f"z{form}") for value in part] for part in (mean, low, high)]
    room = max(len(cell) for cell in (*parts[1], *parts[2]))
    return [f"{m} ({a:>{room}} to {b:>{room}})" for m, a, b in zip(*parts, strict=True)]


def _print(
    clock: Clock, times: Floats, names: list[str], shown: list[str], columns: dict[str, Floats]
) -> None:
    rows = np.unique(np.linspace(0, len(times) - 1, min(len(times), MOST_ROWS)).round()).astype(int)
    cells = []
    for name in shown[:MOST_SHOWN]:
        parts = (columns[ending][rows, names.index(name)] for ending in ("", "_low", "_high"))
        cells.append([textwrap.shorten(name, 60) if len(name) > 60 else name, *_cells(*parts)])
    print(table(["time", *map(clock.show, times[rows])], cells), end="\n\n")
    more = [f"all {len(times):,} times"] if len(rows) < len(times) else []
    if others := [name for name in names if name not in shown[:MOST_SHOWN]]:
        rest = f" and {len(others) - 3:,} more variables" if len(others) > 3 else ""
        more.append(_checks.listing(others[:3]) + rest)
    if more:
        say(f"The file also has {', and '.join(more)}.")


def run(options: argparse.Namespace) -> None:
    if not 1 < options.level < 100:
        raise ValueError(f"--level is a percentage between 1 and 100, not {options.level:g}")
    path = _saved_in(options.checkpoint)
    source = _Source(load(path, options.model and import_model(options.model)))
    kf, layout = source.kf, source.layout
    out = options.out or path.with_name(f"forecast.{'nc' if layout and source.fitted else 'csv'}")
    if out.suffix.lower() not in (".csv", ".nc" if layout else ".csv"):
        raise ValueError(f"--out must be a .csv{' or .nc' * bool(layout)} file, not {out}")
    most = MOST_VALUES // (kf.members * max(kf.model.n_state, layout.size if layout else 0))
    steps = _checks.integer("--steps", options.steps, 1, max(1, most))
    times, as_field = source.ahead(steps, options.interval), out.suffix.lower() == ".nc"
    inputs = _future_inputs(options.inputs, source, times, options.interval)
    if layout and (as_field or source.fitted):
        names = measured = layout.column_names()
        members = kf.predict(times, inputs)
    else:
        names, members, measured = _members(source, times, inputs)
    columns = summary(members, options.level / 100)
    if layout and as_field:
        write_netcdf(as_dataset(layout, kf.clock.labels(times), columns), out)
    else:
        values = np.stack(list(columns.values()), axis=2).reshape(steps, -1)
        header = ["time", *with_errors(names, list(columns))]
        write_table(out, header, kf.clock.labels(times), values)
        _print(kf.clock, times, names, measured or names, columns)
    error = ", with the error of whatever is measured" * bool(measured)
    say(f"Wrote {out}: means and {options.level:g}% intervals{error}.")
    if options.figure:
        order = sorted(range(len(names)), key=lambda k: names[k] not in measured[:MOST_SHOWN])
        shown = [k for k in order if not np.isnan(members[0, 0, k])]
        axis, labels = on_axis(kf.clock, times), [names[k] for k in shown]
        plot_forecast(axis, members[..., shown], labels).savefig(options.figure)
