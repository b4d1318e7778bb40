"""The picture of a fit: the data, forecasts, residuals, and each coefficient on its own scale."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfml._types import Floats
from enkfml.data.scales import OUTAGE
from enkfml.errors import DivergenceError
from enkfml.fitting.export import column_names
from enkfml.models.printing import coefficient_labels, with_error
from enkfml.plot import GREY, literal, new_figure, on_axis, time_axis
from enkfml.statespace.record import interval_of
from enkfml.validation.rolling import Forecaster, seen_rows
from enkfml.validation.skill import MODEL, Skill

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from enkfml.fitting.fitted import Fit

MOST_COLUMNS, MOST_SERIES, MOST_COEFFICIENTS, IN_A_ROW, MOST_POINTS = 5, 12, 24, 4, 4000
SMALL = {"frameon": False, "fontsize": "x-small"}


class _Scene:
    def __init__(self, fit: Fit, values: Floats, fitted: Floats) -> None:
        self.fit, self.values, self.fitted, self.times = fit, values, fitted, fit.times
        self.parts = np.split(np.arange(len(values)), np.cumsum([*map(len, fit.series)])[:-1])
        self.names = column_names(fit)

    def axis(self, times: Floats) -> Any:
        return on_axis(self.fit.clock, times)

    def data(self, axes: Any, rows: Any, column: int, colour: str | None = None) -> None:
        rows = rows[:: 1 + len(rows) // MOST_POINTS]
        size, times = 2 if len(rows) > 400 else 5, self.times[rows]
        dots = {"color": colour or GREY, "markersize": size, "label": "observed"}
        axes.plot(self.axis(times), self.values[rows, column], ".", **dots)
        # Nothing is drawn across an outage of a long record.
        gaps = np.diff(times)
        cuts = 1 + np.flatnonzero(gaps > (OUTAGE * np.median(gaps) if len(rows) > 50 else np.inf))
        line = (
            self.axis(np.insert(times, cuts, times[cuts])),
            np.insert(self.fitted[rows, column], cuts, np.nan),
        )
        axes.plot(
            *line, color=colour or "C0", linewidth=0.5 if len(rows) > 1000 else 1, label="fit"
        )

    def fan(
        self, axes: Any, times: Floats, bands: Any, column: int, colour: str, label: str
    ) -> None:
        mean, low, high = (band[:, column] for band in bands)
        axes.plot(self.axis(times), mean, color=colour, linewidth=1.4, label=label)
        axes.fill_between(self.axis(times), low, high, color=colour, alpha=0.22, linewidth=0)


def _future(fit: Fit, interval: float, steps: int) -> tuple[Floats, Any] | None:
    """Returns a forecast to draw, or None if it needs unknown inputs or blows up."""
    if fit.model.traits().inputs:
        return None
    times = fit.clock.following(float(fit.times[-1]), interval, steps)
    with suppress(DivergenceError):
        members = fit.predict(times)
        return times, (members.mean(axis=1), *np.percentile(members, [5, 95], axis=1))
    return None


def _records(figure: Any, scene: _Scene, forecaster: Forecaster | None, steps: int) -> None:
    last, count = scene.parts[-1], min(MOST_COLUMNS, len(scene.names))
    past, future = None, _future(scene.fit, interval_of(scene.fit.series), steps)
    origin = max(last[-1] - steps, seen_rows(len(scene.times)) - 1, last[0])
    leads = np.arange(1, last[-1] - origin + 1, dtype=np.int32)
    if forecaster is not None and len(leads):
        found = forecaster(np.array([origin], np.int32), leads)
        past = scene.times[origin + leads], (found.mean[0], found.low[0], found.high[0])
    grid = figure.subplots(count, 2, squeeze=False, sharex="col", width_ratios=[3, 2])
    for column, (whole, end) in enumerate(grid):
        for k, rows in enumerate(scene.parts[:MOST_SERIES]):
            scene.data(whole, rows, column, f"C{k}" if len(scene.parts) > 1 else None)
        scene.data(end, last[-3 * steps :], column)
        if past:
            scene.fan(end, *past, column, "C2", "forecast of unseen values")
        if future:
            scene.fan(end, *future, column, "C1", "forecast")
        whole.set_ylabel(literal(scene.names[column]))
    several = f", {len(scene.parts)} series" * (len(scene.parts) > 1)
    grid[0, 0].set_title(f"Data and fit{several}", loc="left")
    grid[0, 1].set_title("The end, and forecasts with 90% intervals", loc="left")
    figure.legend(
        *grid[0, 1].get_legend_handles_labels(), loc="outside lower right", ncols=4, **SMALL
    )
    for axes in grid[-1]:
        time_axis(axes, scene.fit.clock, scene.times)


def _residuals(axes: Any, scene: _Scene, innovations: Floats) -> None:
    rows, columns = np.nonzero(~np.isnan(innovations))
    shown = np.random.default_rng(0).permutation(len(rows))[:MOST_POINTS]
    axes.axhspan(-2, 2, color="C2", alpha=0.12, linewidth=0)
    points = scene.axis(scene.times[rows[shown]]), innovations[rows[shown], columns[shown]]
    axes.plot(*points, ".", color="0.3", markersize=2 if len(shown) > 400 else 5)
    axes.set_title(
        "One-step errors over their expected size; 95% should be in the band", loc="left"
    )
    time_axis(axes, scene.fit.clock, scene.times)


def _skill(axes: Any, skill: Skill | None) -> None:
    axes.set_title("Error of forecasts of unseen values", loc="left")
    if skill is None:
        axes.text(0.5, 0.5, "The record is too short to tell.", ha="center", color=GREY)
        axes.set_axis_off()
        return
    for (name, errors), style in zip(
        skill.errors.items(), ["o-", ".--", ".:", ".-."], strict=False
    ):
        axes.semilogx(
            skill.leads, errors, style, color="C0" if name == MODEL else "0.4", label=name
        )
    every = np.array(list(skill.errors.values()))
    if every.max() > 30 * every.min() > 0:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.set_xticks(skill.leads, map(str, skill.leads))
    axes.xaxis.minorticks_off()
    axes.set_xlabel("steps ahead")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), **SMALL)


def _coefficients(figure: Any, fit: Fit, shown: Any) -> None:
    grid = figure.subplots(-(-len(shown) // IN_A_ROW), IN_A_ROW, squeeze=False).ravel()
    stated = fit.statement()
    labels = coefficient_labels(stated)
    for axes, k in zip(grid, shown, strict=False):
        mean, std = stated.mean[k], stated.std[k]
        axes.axvline(0, color="0.2", linewidth=0.8)
        axes.errorbar(mean, 0, xerr=2 * std, fmt="o", markersize=4, capsize=4)
        name = literal(labels.get(k, fit.parameter_names[k]), 44)
        axes.set_title(f"{name} = {with_error(mean, std)}", loc="left", fontsize="small")
        axes.spines["left"].set_visible(False)
        axes.set_yticks([])
        axes.locator_params(axis="x", nbins=3)
        axes.xaxis.set_major_formatter("{x:.3g}")
        axes.tick_params(labelsize="x-small")
        axes.margins(x=0.08)
    for axes in grid[len(shown) :]:
        axes.set_axis_off()
    kept = int(np.count_nonzero(stated.std))
    part = f"the clearest {len(shown)} of {kept}, " * (kept > len(shown))
    figure.suptitle(f"Coefficients, {part}with 95% intervals", x=0.01, ha="left", fontsize="large")


def draw(fit: Fit, values: Floats, fitted: Floats, innovations: Floats) -> Figure:
    """Returns the figure. Each array is `(rows, columns)`.

    Args:
        fitted: What the fit has the values be.
        innovations: The one-step errors over their expected size.
    """
    scene, skill, stated = _Scene(fit, values, fitted), fit.verdict().skill, fit.statement()
    kept = np.flatnonzero(stated.std)
    clearest = np.argsort(-np.abs(stated.mean[kept]) / stated.std[kept])
    shown = np.sort(kept[clearest[:MOST_COEFFICIENTS]])
    heights = [0.9 + 1.7 * min(MOST_COLUMNS, len(scene.names)), 2.3]
    heights += [0.35 + 0.7 * -(-len(shown) // IN_A_ROW)] * bool(len(shown))
    figure = new_figure(12, sum(heights))
    parts: Any = figure.subfigures(len(heights), height_ratios=heights)
    forecaster = fit.backend.forecaster(fit) if skill else None
    _records(parts[0], scene, forecaster, int(np.clip(len(scene.parts[-1]) // 8, 4, 100)))
    residuals, errors = parts[1].subplots(1, 2, width_ratios=[2, 1])
    _residuals(residuals, scene, innovations)
    _skill(errors, skill)
    if len(shown):
        _coefficients(parts[2], fit, shown)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure
