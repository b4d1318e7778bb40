"""Pictures of a run. They need matplotlib, and leave pyplot's global state alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from enkfml import _checks
from enkfml._types import Floats
from enkfml.data.clock import Clock
from enkfml.data.scales import OUTAGE, usual_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from enkfml.results.result import Result

__all__ = ["plot"]

MOST_LABELS, MOST_VARIABLES, MOST_CURVES, MOST_POINTS = 8, 3, 60, 1500
#: The state panels show this many of the last times, so that single values can be told apart.
RECENT = 200
GREY = "0.55"


def new_figure(width: float, height: float) -> Figure:
    figure: Figure = _checks.optional("matplotlib.figure", "plot").Figure(
        (width, height), dpi=110, layout="constrained"
    )
    return figure


def literal(text: str, most: int | None = 28) -> str:
    """Returns a name shortened to `most` characters, and escaped so as not to be read as maths."""
    return (text[: most - 1] + "…" if most and len(text) > most else text).replace("$", r"\$")


def on_axis(clock: Clock, times: Floats) -> Any:
    """Returns the times as an axis shows them: as numbers, dates or years.

    matplotlib knows only the ordinary calendar, so the dates of any other become years.
    """
    if clock.calendar and clock.year:
        return 1970 + times / clock.year
    return clock.labels(times)


def time_axis(axes: Any, clock: Clock, times: Floats) -> None:
    if clock.dated and not clock.calendar:
        dates = _checks.optional("matplotlib.dates", "plot")
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif not clock.dated and (times % 1 == 0).all():
        axes.locator_params(axis="x", integer=True)


def _thinned(count: int) -> Any:
    return np.unique(np.linspace(0, count - 1, min(count, MOST_POINTS)).astype(int))


def _caption(axes: Any, title: str) -> None:
    """Gives the panel its title, and a legend of whatever has a label."""
    axes.set_title(title, loc="left")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


def _parameters(axes: Any, result: Result) -> None:
    rows, names = _thinned(len(result.times)), result.parameter_names
    mean, std = result.parameter_mean[rows], result.parameter_std[rows]
    time = on_axis(result.origin.clock, result.times[rows])
    lower, upper = mean - 2 * std, mean + 2 * std
    certainty = np.abs(mean[-1]) / np.maximum(std[-1], 1e-300)
    order = np.argsort(-certainty)[:MOST_CURVES]
    clear = max(4, int((certainty > 3).sum())) if len(order) > MOST_LABELS else len(order)
    named = order[: min(clear, MOST_LABELS)]
    axes.plot(time, mean[:, np.setdiff1d(order, named)], color=GREY, linewidth=0.5)
    for k in named:
        # The space keeps a name that starts with an underscore in the legend.
        label = f" {literal('constant' if names[k] == '1' else names[k])} = {mean[-1, k]:.3g}"
        colour = axes.plot(time, mean[:, k], linewidth=1.4, label=label)[0].get_color()
        axes.fill_between(time, lower[:, k], upper[:, k], color=colour, alpha=0.2, linewidth=0)
    # The first wide guesses would flatten everything after them.
    settled = slice(len(rows) // 3, None)
    low, high = lower[settled, named].min(initial=0), upper[settled, named].max(initial=0)
    if high > low:
        axes.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
    _caption(axes, "Coefficients, with 95% bands")


def _fan(axes: Any, time: Any, ensemble: Floats) -> None:
    bands = np.percentile(ensemble, [2.5, 25, 50, 75, 97.5], axis=1)
    axes.plot(time, bands[2], color="C1", label="forecast")
    for k, label in enumerate(["95%", "50%"]):
        style = {"color": "C1", "alpha": 0.2 + 0.2 * k, "linewidth": 0, "label": label}
        axes.fill_between(time, bands[k], bands[-1 - k], **style)


def plot_forecast(time: Any, ensemble: Floats, names: Sequence[str]) -> Figure:
    """Draws fan charts of the first few variables of a forecast, with no run before them."""
    shown = names[: 2 * MOST_VARIABLES]
    figure = new_figure(9, 0.5 + 1.8 * len(shown))
    for k, axes in enumerate(figure.subplots(len(shown), squeeze=False, sharex=True)[:, 0]):
        _fan(axes, time, ensemble[..., k])
        _caption(axes, literal(shown[k]))
    return figure


def _state(axes: Any, result: Result, variable: int, truth: Floats | None, forecast: Any) -> None:
    clock, seen, rows = result.origin.clock, result.origin.seen, slice(-RECENT, None)
    times, time = result.times[rows], on_axis(clock, result.times[rows])
    mean, std = result.state_mean[rows, variable], result.state_std[rows, variable]
    if seen is not None and variable in seen:
        observed = result.observed[rows, seen.tolist().index(variable)]
        axes.plot(time, observed, ".", color=GREY, markersize=4, label="observed")
    if truth is not None:
        axes.plot(time, truth[rows, variable], "k--", linewidth=0.8, label="truth", zorder=3)
    # Nothing is drawn across an outage.
    gaps = 1 + np.flatnonzero(np.diff(times) > OUTAGE * usual_interval(times))
    time = np.insert(time, gaps, time[gaps])
    mean, std = np.insert(mean, gaps, np.nan), np.insert(std, gaps, np.nan)
    axes.plot(time, mean, color="C0", label="estimate")
    axes.fill_between(time, mean - 2 * std, mean + 2 * std, color="C0", alpha=0.25, linewidth=0)
    if forecast is not None:
        ahead = on_axis(clock, np.append(times[-1], forecast[0]))
        _fan(axes, ahead, np.insert(forecast[1][..., variable], 0, mean[-1], axis=0))
    part = f", the last {RECENT} times" if len(result.times) > RECENT else ""
    _caption(axes, literal(result.state_names[variable]) + part)


def _error(axes: Any, result: Result, truth: Floats | None) -> None:
    rows = _thinned(len(result.times))
    if truth is None:
        field, title = (result.observed - result.predicted_mean)[rows], "Observation minus forecast"
    else:
        field, title = (result.state_mean - truth)[rows], "Estimate minus truth"
    time, columns = on_axis(result.origin.clock, result.times[rows]), _thinned(field.shape[1])
    size = np.abs(field[np.isfinite(field)])
    limit = float(np.percentile(size, 99.5)) if size.any() else 1.0
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    mesh = axes.pcolormesh(time, columns, field[:, columns].T, **style)
    axes.figure.colorbar(mesh, cax=axes.inset_axes([1.02, 0, 0.015, 1]))
    axes.set_title(title, loc="left")
    axes.set_ylabel("variable")


def _innovations(axes: Any, result: Result) -> None:
    time, z = on_axis(result.origin.clock, result.times), result.innovations
    rows, columns = np.nonzero(~np.isnan(z))
    shown = np.random.default_rng(0).permutation(len(rows))[: 2 * MOST_POINTS]
    axes.axhspan(-2, 2, color="C2", alpha=0.12, linewidth=0, label="95% expected")
    size = 2 if len(shown) > 500 else 6
    axes.plot(time[rows[shown]], z[rows[shown], columns[shown]], ".", color="0.3", markersize=size)
    _caption(axes, "Normalised innovations")


def _variables(result: Result, variables: Sequence[int | str] | None) -> list[int]:
    names = result.state_names
    if variables is None:
        return list(range(len(names) if len(names) <= MOST_VARIABLES else 1))
    if unknown := [v for v in variables if isinstance(v, str) and v not in names]:
        raise ValueError(
            f"variables has {unknown[0]!r}, but the names are {_checks.listing(names)}"
        )
    return [
        names.index(v) if isinstance(v, str) else _checks.integer("variables", v, 0, len(names) - 1)
        for v in variables
    ]


def plot(
    result: Result,
    *panels: str,
    truth: ArrayLike | None = None,
    variables: Sequence[int | str] | None = None,
    forecast: tuple[Any, ArrayLike] | None = None,
) -> Figure:
    """Draws a run, and returns the figure for `savefig` or a notebook.

    Args:
        panels: Any of "parameters", "state", "error" (in space and time) and "innovations". By
            default, those that suit the result.
        truth: `(times, n_state)`, if it is known.
        variables: Those to give a state panel, by name or index.
        forecast: `(times, kf.forecast(times))`, drawn as a fan after the state.
    """
    if not len(result.times):
        raise ValueError("the result is empty, so there is nothing to plot")
    suits = {
        "parameters": result.parameter_mean.size > 0,
        "state": True,
        "error": result.state_mean.shape[1] > MOST_VARIABLES and result.observed.size > 0,
        "innovations": result.observed.size > 0,
    }
    chosen = [_checks.choice("panels", name, list(suits)) for name in panels]
    if "parameters" in chosen and not suits["parameters"]:
        raise ValueError("panels asks for 'parameters', but the model has none")
    if forecast is not None:
        ahead = result.origin.clock.numbers("forecast", forecast[0])
        members = _checks.finite("forecast", forecast[1])
        if members.ndim != 3 or members.shape[::2] != (ahead.size, result.state_mean.shape[1]):
            raise ValueError("forecast must be (times, kf.forecast(times))")
        forecast = ahead, members
    true = None if truth is None else result.origin.aligned(truth)
    rows = [
        (name, variable)
        for name in chosen or filter(suits.__getitem__, suits)
        for variable in (_variables(result, variables) if name == "state" else [0])
    ]
    heights = [1.5 if name == "parameters" else 1.0 for name, _ in rows]
    figure = new_figure(9, 0.5 + 1.8 * sum(heights))
    column = figure.subplots(len(rows), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (name, variable) in zip(column, rows, strict=True):
        if name == "parameters":
            _parameters(axes, result)
        elif name == "state":
            _state(axes, result, variable, true, forecast)
        elif name == "error":
            _error(axes, result, true)
        else:
            _innovations(axes, result)
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0.005)
        time_axis(axes, result.origin.clock, result.times)
    unit = result.time_unit if result.dates is None else None
    column[-1].set_xlabel(f"time ({literal(unit)})" if unit else "time")
    return figure
