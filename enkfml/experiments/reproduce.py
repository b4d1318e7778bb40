"""Runs the paper's figures, and writes each as a picture and a table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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


def _measure(panel: Panel, point: Point, executor: Executor, store: Path) -> dict[str, Any]:
    fixed = {name: [value] for name, value in point.settings.items()}
    chosen = {name: values[0] for name, values in point.choices.items()}
    if any(len(values) > 1 for values in point.choices.values()):
        seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + panel.tuning_seeds)
        tuning = sweep(
            paper.rmse, {**fixed, **point.choices}, seeds, executor=executor, store=store
        )
        mean = tuning["score"].mean("seed", skipna=False)
        place: Any = mean.argmin(...)
        chosen = {name: values[int(place[name])] for name, values in point.choices.items()}
    fixed |= {name: [value] for name, value in chosen.items()}
    runs = sweep(paper.rmse, fixed, panel.seeds, executor=executor, store=store)
    scores, lost = runs["score"].to_numpy().ravel(), int(runs["lost"].sum())
    spread = np.nan if lost else scores.std(ddof=1)
    return {
        "x": point.x,
        "rmse": scores.mean(),
        "rmse_std": spread,
        "runs": len(scores),
        "lost": lost,
    } | chosen


def _table(panel: Panel, executor: Executor, store: Path, tick: Callable[[], Any]) -> pd.DataFrame:
    def row(job: tuple[str, Point]) -> dict[str, Any]:
        measured = {"panel": panel.name, "curve": job[0]} | _measure(panel, job[1], executor, store)
        tick()
        return measured

    # Several points at once keep the workers busy; the threads only wait for them.
    jobs = [(curve, point) for curve, points in panel.curves.items() for point in points]
    waiters = ThreadPoolExecutor(POINTS_AT_ONCE)
    try:
        return pd.DataFrame(list(waiters.map(row, jobs)))
    finally:
        waiters.shutdown(wait=False, cancel_futures=True)


def taper_exponent(table: pd.DataFrame) -> tuple[float, float]:
    """Fits taper = scale * size ** -exponent, and returns the scale and the exponent."""
    large = table[table["x"] >= ASYMPTOTIC_SIZE]
    slope, intercept = np.polyfit(np.log(large["x"]), np.log(large["taper"]), 1)
    return float(np.exp(intercept)), -float(slope)


def _draw(axes: Any, panel: Panel, table: pd.DataFrame) -> None:
    for k, (curve, rows) in enumerate(table.groupby("curve", sort=False)):
        y = rows[panel.y].where(rows["lost"] == 0) if panel.y == "rmse" else rows[panel.y]
        error = rows["rmse_std"].clip(upper=0.9 * y) if panel.y == "rmse" else None
        known = "known" in str(curve)
        style = {
            "color": f"C{k // 2 if 'model' in str(curve) else k}",
            "capsize": 2,
            "markersize": 4,
        }
        axes.errorbar(rows["x"], y, error, fmt="s--" if known else "o-", label=curve, **style)
    if panel.log_x:
        scale, exponent = taper_exponent(table)
        axes.plot(
            table["x"], scale * table["x"] ** -exponent, "C3--", label=f"slope −{exponent:.2f}"
        )
        axes.set_xscale("log")
    if panel.log_x or panel.y == "rmse":
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if f"{y:e}"[0] in "2345" else "")
    note = " (no marker where a run was lost)" if panel.y == "rmse" and table["lost"].any() else ""
    axes.set(xlabel=panel.x_label, ylabel="RMSE" if panel.y == "rmse" else "best taper ζ")
    axes.set_title(f"Figure {panel.name}{note}", loc="left", fontsize="medium")
    axes.legend(frameon=False, fontsize="small")


def _coefficients(axes: Any) -> pd.DataFrame:
    """Draws figure 2, a run from a prior with an error of 1 in every coefficient.

    Returns:
        The coefficients at each cycle.
    """
    kf, twin = paper.set_up(seed=0, cycles=2000, members=40, sigma_a=1.0, inflation="hybrid")
    result = kf.run(twin.observations)
    for name, mean, true in zip(
        result.parameter_names, result.parameter_mean.T, paper.lorenz96_coefficients(), strict=True
    ):
        style = {"label": f"{name} (true {true:g})"} if true else {"color": "0.6", "linewidth": 0.6}
        axes.plot(1 + np.arange(len(mean)), mean, **style)
    axes.set(xscale="log", xlabel="cycle", ylabel="coefficient")
    axes.set_title("Figure 2", loc="left", fontsize="medium")
    axes.legend(frameon=False, fontsize="small")
    return pd.DataFrame(result.parameter_mean, columns=list(result.parameter_names)).reset_index(
        names="cycle"
    )


def _spectra(axes: Any, cycles: int) -> pd.DataFrame:
    """Draws figure 3b, the Lyapunov spectra of Lorenz-96 and its surrogate, and returns them."""
    start = paper.twin_of("L96", 40, 1, 0.05, 1.0, 1.0, 0).truth[0]
    true = paper.lorenz96_coefficients()
    spectra = {
        "L96": lyapunov_spectrum(Lorenz96(40), state=start, cycles=cycles),
        "surrogate": lyapunov_spectrum(
            Monomial(40), true, state=start, cycles=cycles, augmented=True
        ),
    }
    rows = []
    for curve, spectrum in spectra.items():
        axes.plot(1 + np.arange(len(spectrum)), spectrum, ".-", label=curve)
        rows += [
            {"panel": "3b", "curve": curve, "x": k, "exponent": e}
            for k, e in enumerate(spectrum, 1)
        ]
    axes.axhline(0, color="0.7", linewidth=0.6)
    axes.set(xlabel="index", ylabel="Lyapunov exponent")
    axes.set_title("Figure 3b", loc="left", fontsize="medium")
    axes.legend(frameon=False, fontsize="small")
    return pd.DataFrame(rows)


def panels_of(number: int, plan: Plan) -> Sequence[Panel]:
    return [] if number == 2 else getattr(plan, f"figure{number}")()


def reproduce(
    number: int, plan: Plan, folder: Path, executor: Executor, tick: Callable[[], Any]
) -> Path:
    """Writes figureN.png and figureN.csv. Finished runs are kept in runs/, and not repeated."""
    panels = panels_of(number, plan)
    count = len(panels) + (number in (2, 3))
    figure = new_figure(1 + 5 * count, 4.2)
    row = figure.subplots(1, count, squeeze=False)[0]
    tables = [_table(panel, executor, folder / "runs", tick) for panel in panels]
    for axes, panel, table in zip(row, panels, tables, strict=False):
        _draw(axes, panel, table)
    if number == 2:
        tables.append(_coefficients(row[-1]))
    if number == 3:
        tables.append(_spectra(row[-1], plan.pick(3000, 20_000, 100_000)))
    table = pd.concat(tables)
    write_csv(table.set_index(table.columns[0]), folder / f"figure{number}.csv")
    with replacing(path := folder / f"figure{number}.png") as draft:
        figure.savefig(draft)
    return path
