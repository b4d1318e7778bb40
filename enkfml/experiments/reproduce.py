"""Runs the paper's figures, and writes each as a picture and a table."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from enkfml._progress import progress_bar
from enkfml.data.archive import replacing
from enkfml.experiments import paper
from enkfml.experiments.dynamics import lyapunov_spectrum
from enkfml.experiments.figures import Panel, Plan, Point
from enkfml.experiments.sweep import sweep
from enkfml.models.lorenz import Lorenz96
from enkfml.models.monomial import Monomial
from enkfml.plot import new_figure
from enkfml.results.export import write_csv

FIGURES = range(1, 8)
#: Seeds from here on choose settings; those from 0 score them.
FIRST_TUNING_SEED = 1000
#: The paper fits the taper's exponent from this state size on.
ASYMPTOTIC_SIZE = 110
POINTS_AT_ONCE = 16
#: The labels of the axes, where a setting's own name does not serve.
LABELS = {"density": "share observed", "std": "observation error", "size": "state variables"}
LABELS |= {"interval": "time between observations", "rmse": "RMSE", "taper": "best taper ζ"}


def _measure(panel: Panel, point: Point, executor: Executor, store: Path) -> dict[str, Any]:
    """Tunes the point's choices, and returns its scores with the values that were chosen."""

    def runs(choices: dict[str, Any], seeds: int | range) -> Any:
        fixed = {name: [value] for name, value in point.settings.items()}
        return sweep(paper.rmse, fixed | choices, seeds, executor=executor, store=store)

    place = dict.fromkeys(point.choices, 0)
    if any(len(values) > 1 for values in point.choices.values()):
        seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + panel.tuning_seeds)
        place = runs(point.choices, seeds)["score"].mean("seed", skipna=False).argmin(...)
    chosen = {name: values[int(place[name])] for name, values in point.choices.items()}
    scored = runs({name: [value] for name, value in chosen.items()}, panel.seeds)
    scores, lost = scored["score"].to_numpy().ravel(), int(scored["lost"].sum())
    spread = np.nan if lost else scores.std(ddof=1)
    return {"rmse": scores.mean(), "rmse_std": spread, "runs": len(scores), "lost": lost} | chosen


def _table(
    panel: Panel, executor: Executor, store: Path, advance: Callable[[int], object]
) -> pd.DataFrame:
    def row(curve: str, point: Point) -> dict[str, Any]:
        measured = _measure(panel, point, executor, store)
        advance(1)
        return {"panel": panel.name, "curve": curve, "x": point.settings[panel.x]} | measured

    # Several points at once keep the workers busy; the threads only wait for them.
    waiters = ThreadPoolExecutor(POINTS_AT_ONCE)
    try:
        rows = [waiters.submit(row, c, p) for c, points in panel.curves.items() for p in points]
        return pd.DataFrame([future.result() for future in rows])
    finally:
        waiters.shutdown(wait=False, cancel_futures=True)


def taper_exponent(table: pd.DataFrame) -> tuple[float, float]:
    """Fits taper = scale * size ** -exponent, and returns the scale and the exponent."""
    large = table[table["x"] >= ASYMPTOTIC_SIZE]
    slope, intercept = np.polyfit(np.log(large["x"]), np.log(large["taper"]), 1)
    return float(np.exp(intercept)), -float(slope)


def _caption(axes: Any, name: str, x: str, y: str) -> None:
    axes.set(xlabel=LABELS.get(x, x), ylabel=LABELS.get(y, y))
    axes.set_title(f"Figure {name}", loc="left", fontsize="medium")
    axes.legend(frameon=False, fontsize="small")


def _draw(axes: Any, panel: Panel, table: pd.DataFrame) -> None:
    scored = panel.y == "rmse"
    for k, (curve, rows) in enumerate(table.groupby("curve", sort=False)):
        y = rows["rmse"].where(rows["lost"] == 0) if scored else rows[panel.y]
        error = rows["rmse_std"].clip(upper=0.9 * y) if scored else None
        colour = f"C{k // 2 if 'model' in str(curve) else k}"
        style = {"fmt": "s--" if "known" in str(curve) else "o-", "capsize": 2, "markersize": 4}
        axes.errorbar(rows["x"], y, error, color=colour, label=curve, **style)
    if panel.x == "size":
        scale, exponent = taper_exponent(table)
        law = scale * table["x"] ** -exponent
        axes.loglog(table["x"], law, "C3--", label=f"slope −{exponent:.2f}")
    if panel.x == "size" or scored:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if f"{y:e}"[0] in "2345" else "")
    note = " (no marker where a run was lost)" if scored and table["lost"].any() else ""
    _caption(axes, panel.name + note, panel.x, panel.y)


def _coefficients(axes: Any) -> pd.DataFrame:
    """Draws figure 2, a run from a prior with an error of 1 in every coefficient.

    Returns:
        The coefficients at each cycle.
    """
    kf, twin = paper.set_up(seed=0, cycles=2000, members=40, sigma_a=1.0, inflation="hybrid")
    result = kf.run(twin.observations)
    table = pd.DataFrame(result.parameter_mean, columns=list(result.parameter_names))
    for name, true in zip(table, paper.lorenz96_coefficients(), strict=True):
        style = {"label": f"{name} (true {true:g})"} if true else {"color": "0.6", "linewidth": 0.6}
        axes.semilogx(1 + table.index, table[name], **style)
    _caption(axes, "2", "cycle", "coefficient")
    return table.reset_index(names="cycle")


def _spectra(axes: Any, cycles: int) -> pd.DataFrame:
    """Draws figure 3b, the Lyapunov spectra of Lorenz-96 and its surrogate, and returns them."""
    start, tables = paper.twin_of("L96", 40, 1, 0.05, 1.0, 1.0, 0).truth[0], []
    for curve, model in {"L96": Lorenz96(40), "surrogate": Monomial(40)}.items():
        true = paper.lorenz96_coefficients() if model.n_parameters else None
        spectrum = lyapunov_spectrum(model, true, state=start, cycles=cycles, augmented=True)
        x = 1 + np.arange(len(spectrum))
        axes.plot(x, spectrum, ".-", label=curve)
        tables.append(pd.DataFrame({"panel": "3b", "curve": curve, "x": x, "exponent": spectrum}))
    axes.axhline(0, color="0.7", linewidth=0.6)
    _caption(axes, "3b", "index", "Lyapunov exponent")
    return pd.concat(tables)


def reproduce(number: int, plan: Plan, folder: Path, executor: Executor) -> Path:
    """Writes figureN.png and figureN.csv. Finished runs are kept in runs/, and not repeated."""
    panels: list[Panel] = [] if number == 2 else getattr(plan, f"figure{number}")()
    count = len(panels) + (number in (2, 3))
    figure = new_figure(1 + 5 * count, 4.2)
    row = figure.subplots(1, count, squeeze=False)[0]
    points = sum(len(curve) for panel in panels for curve in panel.curves.values())
    with progress_bar(points, "point", label=f"figure {number}") as advance:
        tables = [_table(panel, executor, folder / "runs", advance) for panel in panels]
        if number == 2:
            tables.append(_coefficients(row[-1]))
        if number == 3:
            tables.append(_spectra(row[-1], plan.pick(3000, 20_000, 100_000)))
    for axes, panel, table in zip(row, panels, tables, strict=False):
        _draw(axes, panel, table)
    table = pd.concat(tables)
    write_csv(table.set_index(table.columns[0]), folder / f"figure{number}.csv")
    with replacing(path := folder / f"figure{number}.png") as draft:
        figure.savefig(draft)
    return path
