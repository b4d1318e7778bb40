"""Prints a table of docs/fits-measured.md: `fit` and `discover` on published records, with
default settings, each beside a simple method.

    ENKFML_DATA=FOLDER python benchmarks/records.py [SECTION ...]

The folder holds the records that the page lists, each in a folder of its own name. The
sections whose names end in _time need an idle machine. The constants of `fit` were tuned on seeds
from 1000 up; these runs use seeds from 0.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import record_cases as cases
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.io import loadmat
from scipy.optimize import least_squares
from scipy.signal import savgol_filter
from timing import row, table, timed

import enkfml as ek
from enkfml.cli.main import main

SEED = 0


def file(folder: str, name: str) -> Path:
    return Path(os.environ["ENKFML_DATA"], folder, name)


def rmse(a: Any, b: Any) -> float:
    return float(np.sqrt(np.nanmean((np.asarray(a) - b) ** 2)))


def chaotic_cases() -> Iterator[tuple[str, Any, ek.Observations, Any]]:
    for k, system in enumerate(json.loads(file("chaotic_systems", "systems.json").read_text())):
        yield system["name"], *cases.chaotic(system, np.random.default_rng([SEED, k]))


def thresholded(model: Any, observations: ek.Observations, true: Any) -> Any:
    """Sparse regression on smoothed derivatives, with the best of ten thresholds in hindsight."""
    smooth, rates = (
        savgol_filter(observations.values, 21, 4, deriv, observations.times[1], axis=0)
        for deriv in (0, 1)
    )
    units = np.eye(model.n_parameters)[: model.n_parameters // model.n_state]
    terms = np.column_stack([model.tendency(0, smooth, unit)[:, 0] for unit in units])
    size, fits = np.sqrt(np.mean(terms**2, axis=0)), []
    for threshold in np.geomspace(0.005, 0.5, 10):
        found = np.ones((model.n_state, len(units))) * np.inf
        for rate, own in zip(rates.T, found, strict=True):
            for _ in range(8):
                kept = np.abs(own) * size > threshold * rate.std()
                own[:] = 0
                own[kept] = np.linalg.lstsq(terms[:, kept], rate, rcond=None)[0]
        fits.append(found.ravel())
    return min(fits, key=lambda found: np.linalg.norm(found - true))


def chaotic() -> None:
    scores = []
    for _, model, observations, true in chaotic_cases():
        both = ek.fit(model, observations, select=True).parameter_mean
        both = both, thresholded(model, observations, true)
        errors = [np.linalg.norm(found - true) / np.linalg.norm(true) for found in both]
        scores.append([errors, [np.array_equal(found != 0, true != 0) for found in both]])
    errors, exact = np.median(scores, axis=0)[0], np.sum(scores, axis=0)[1]
    simple = "sparse regression"
    row(
        "39 chaotic systems: exactly the true terms", f"{exact[0]:.0f}", f"{simple}: {exact[1]:.0f}"
    )
    row("the same: median error", f"{errors[0]:.4f}", f"{errors[1]:.3f}")


def chaotic_time() -> None:
    seconds = [timed(lambda c=c: ek.fit(c[1], c[2], select=True)) for c in chaotic_cases()]
    found = f"{np.mean(seconds):.2f}; the slowest {max(seconds):.2f}"
    row("39 chaotic systems: mean seconds", found, "")


def odebench() -> None:
    near: dict[str, list[bool]] = {"fit": [], "ETKF": []}
    ratios: dict[str, list[float]] = {"fit": [], "ETKF": []}
    for system in json.loads(file("odebench", "systems.json").read_text()):
        if min(system["constants"]) <= 0:
            continue
        case = cases.Textbook(system, np.random.default_rng([SEED, system["id"]]))
        best, std = case.best_fit()
        for name, estimate in {"fit": case.fitted, "ETKF": case.filtered}.items():
            try:
                logs, spread = estimate()
            except ek.DivergenceError:
                near[name].append(False)
                continue
            near[name].append(bool((np.abs(logs - best) <= std).all()))
            ratios[name] += (spread / std).tolist()
    for name, hits in near.items():
        low, middle, high = np.percentile(ratios[name], [5, 50, 95])
        what = f"ODEBench, {name}: every constant within 1 s.d. of the best fit"
        row(what, f"{sum(hits)} of {len(hits)}", "least squares, started at the truth")
        row("the same: error bars over its", f"{middle:.2f} (90% from {low:.2f} to {high:.2f})", 1)


def pinene() -> None:
    observations = ek.read_observations(file("pinene", "pinene.csv"), std=0.7)
    start = ek.Normal([100, 0, 0, 0, 0], 0)
    prior = ek.LogNormal(1e-4, 3)
    found = ek.fit(cases.PINENE, observations, state=start, parameters=prior, model_noise=0, time=0)
    squares = np.sum((found.simulate(observations.times) - observations.values) ** 2)
    row("Pinene: sum of squares", f"{squares:.3f}", "the least: 19.872")


def distance(name: str, found: Any, reference: Any, std: Any, source: str) -> None:
    row(
        f"{name}: farthest parameter, in s.d.",
        f"{np.max(np.abs(found - reference) / std):.2f}",
        source,
    )


def theophylline() -> None:
    people = ek.read_observations(
        file("theophylline", "theophylline.csv"), group="Subject", time="Time", columns=["conc"]
    )
    doses = pd.read_csv(file("theophylline", "theophylline.csv")).groupby("Subject", sort=False)
    state = [ek.Normal([dose, 0], 0) for dose in doses["Dose"].first()]
    prior = ek.LogNormal([1, 0.1, 0.1], 2)
    for label, noise in {"exact equations": 0, "noise estimated": None}.items():
        found = ek.fit(cases.ORAL_DOSE, people, state=state, parameters=prior, model_noise=noise)
        reference = [0.399, -2.524, -3.248], [0.118, 0.110, 0.074], "pooled least squares"
        distance(f"Theophylline, {label}", np.log(found.parameter_mean), *reference)


def lynx_hare() -> None:
    pelts = ek.read_observations(file("lynx_hare", "hudson-bay-lynx-hare.csv"))
    pelts = pelts.select(["Hare", "Lynx"])
    logs = ek.Observations(pelts.times, np.log(pelts.values))
    reference = (
        [0.5469, 0.02775, 0.8001, 0.02409],
        [0.063, 0.0042, 0.089, 0.0035],
        "Stan's posterior",
    )
    for label, noise in {"exact equations": 0, "noise estimated": None}.items():
        found = ek.fit(cases.LOG_PREDATION, logs, model_noise=noise)
        distance(f"Lynx and hare, {label}", found.parameter_mean, *reference)


def influenza() -> None:
    boys = pd.read_csv(file("influenza", "influenza.csv"))
    observations = ek.Observations(boys["day"], boys["in_bed"], names=["I"], errors="counts")
    reference = [1.727, 0.541], [0.042, 0.037], "negative binomial likelihood"
    for label, noise in {"exact equations": 0, "noise estimated": None}.items():
        found = ek.fit(
            cases.EPIDEMIC, observations, state=ek.Normal([762, 1], 0), time=0, model_noise=noise
        )
        distance(f"Influenza, {label}", found.parameter_mean, *reference)


class Silverbox:
    FITTED, TESTED = slice(41_000, 44_000), slice(100, 40_100)

    def __init__(self) -> None:
        self.u, self.y = pd.read_csv(file("silverbox", "SNLS80mV.csv"))[["V1", "V2"]].to_numpy().T
        self.times = np.arange(len(self.u)) / 610.35
        rows = self.FITTED
        self.observations = ek.Observations(
            self.times[rows], self.y[rows], names=["y"], inputs=self.inputs(rows)
        )

    def inputs(self, rows: slice) -> dict[str, ek.Input]:
        return {"u": ek.Input(self.times[rows], self.u[rows], "cubic")}

    def error(self, found: ek.Fit) -> str:
        """In mV. The run starts from the measured value, at rest."""
        rows, state = self.TESTED, np.zeros(found.model.n_state)
        state[0] = self.y[rows.start]
        run = found.simulate(self.times[rows], state, self.inputs(rows))
        return f"{1e3 * rmse(run[:, 0], self.y[rows]):.3f}"

    def least_squares(self) -> None:
        """Given a head start: it begins within a tenth of the answer."""
        times, y = self.times[self.FITTED], self.y[self.FITTED]
        u, unit = CubicSpline(times, self.u[self.FITTED]), [2e5, 40, 2e5, 7e5, 100, 0.1, 40]

        def misses(p: Any) -> Any:
            b, c, k, g, offset, *start = p * unit

            def rate(t: float, x: Any) -> Any:
                return x[1], b * u(t) - c * x[1] - k * x[0] - g * x[0] ** 3 + offset

            return solve_ivp(rate, times[[0, -1]], start, t_eval=times, rtol=1e-5).y[0] - y

        least_squares(misses, [1, 1, 0.9, 1, 0, y[0] / 0.1, 0], diff_step=1e-4, max_nfev=4)


def silverbox() -> None:
    box = Silverbox()
    error = box.error(ek.fit(cases.DUFFING, box.observations))
    row("Silverbox, the Duffing equation: free run, mV", error, "SciPy: 0.44")
    error = box.error(ek.discover(box.observations))
    row("Silverbox, `discover`: free run, mV", error, "polynomial NARX: 1.10")


def silverbox_time() -> None:
    box = Silverbox()
    ours = timed(lambda: ek.fit(cases.DUFFING, box.observations))
    theirs = f"four steps of least_squares around solve_ivp: {timed(box.least_squares):.1f}"
    row("Silverbox, the Duffing equation: seconds", f"{ours:.2f}", theirs)


def sunspots() -> None:
    spots = ek.read_observations(file("sunspots", "sunspots.csv"))
    known, values = int(np.sum(spots.times <= 1920)), spots.values[:, 0]
    error, covered = cases.one_step(ek.discover(spots[:known]), spots[known:])
    lagged = np.column_stack([np.ones(len(values)), *(np.roll(values, k) for k in range(1, 10))])
    weights = np.linalg.lstsq(lagged[9:known], values[9:known], rcond=None)[0]
    misses = lagged @ weights - values
    held = np.mean(np.abs(misses[known:]) < 1.645 * misses[9:known].std(ddof=10))
    row(
        "Sunspots, `discover`: a year ahead",
        f"{error:.2f}",
        f"AR(9): {rmse(misses[known:], 0):.2f}",
    )
    row("the same: 90% intervals hold", f"{covered:.0%}", f"{held:.0%}")


def co2() -> None:
    record = ek.read_observations(file("co2", "co2.csv"))
    known = int(np.sum(record.dates < np.datetime64("1992")))
    values, years = record.values[:, 0], record.times / record.clock.year
    ahead = ek.discover(record[:known]).filter(seed=SEED).predict(record.times[known:])
    waves = [f(2 * np.pi * k * years) for k in (1, 2) for f in (np.sin, np.cos)]
    design = np.column_stack([np.ones(len(years)), years, *waves])
    seen = np.flatnonzero(~np.isnan(values[:known]))
    trend = design[known:] @ np.linalg.lstsq(design[seen], values[seen], rcond=None)[0]
    ours, theirs = rmse(ahead.mean(axis=1)[:, 0], values[known:]), rmse(trend, values[known:])
    row(
        "CO2, `discover`: ten years ahead, ppm", f"{ours:.2f}", f"trend and harmonics: {theirs:.2f}"
    )


def pendulum() -> None:
    record = loadmat(file("pendulum", "SinglePendulumDataForParameterEstimation.mat"))
    angle = np.concatenate(
        [part[0] for part in [*record["Y_id"].ravel(), *record["Y_vad"].ravel()]]
    )
    for hertz in (50, 1000):
        values = angle[:: 1000 // hertz]
        found = ek.discover(
            ek.Observations(np.arange(len(values)) / hertz, values, names=["angle"])
        )
        rest = np.zeros((2, found.model.n_state))
        rest[:, 0] = np.pi + np.array([-1e-4, 1e-4])
        restoring = -np.diff(found.model.tendency(0, rest, found.parameter_mean)[:, -1])[0] / 2e-4
        what = f"Pendulum at {hertz} Hz, `discover`: restoring coefficient"
        row(what, f"{restoring:.2f}, order {found.model.n_state}", "its makers: 64.22")


def coverage() -> None:
    for name in cases.NOISY:
        held, inside = [], []
        for seed in range(SEED, SEED + 20):
            model, true, observations = cases.noisy(name, 700, np.random.default_rng(seed))
            found = ek.fit(model, observations[:500])
            held.append(cases.one_step(found, observations[500:])[1])
            inside += (np.abs(found.parameter_mean - true) < 1.96 * found.parameter_std).tolist()
        row(f"{name}: 90% intervals hold", f"{np.mean(held):.1%}", "")
        row("the same: 95% intervals on the parameters hold", f"{np.mean(inside):.0%}", "")


def nothing() -> None:
    for name, shape in {"White noise": np.asarray, "Random walk": np.cumsum}.items():
        draws = (np.random.default_rng(SEED + k).standard_normal(400) for k in range(20))
        fits = [ek.discover(ek.Observations(np.arange(400), shape(draw))) for draw in draws]
        empty = sum(not found.parameter_mean.any() for found in fits)
        row(f"{name}, `discover`: no term claimed", f"{empty} of {len(fits)}", "")


def kinds() -> None:
    for name in cases.AWKWARD:
        inside: list[list[bool]] = [[], []]
        for seed in range(SEED, SEED + 100):
            model, true, options, *both = cases.awkward(name, np.random.default_rng(seed))
            for hits, observations in zip(inside, both, strict=True):
                found = ek.fit(model, observations, **options)
                hits += (np.abs(found.parameter_mean - true) < 1.96 * found.parameter_std).tolist()
        ours, plain = np.mean(inside, axis=1)
        row(
            f"{name}: 95% intervals on the parameters hold",
            f"{ours:.0%}",
            f"as normal: {plain:.0%}",
        )


def command_time() -> None:
    for name, values in cases.tables(3000, np.random.default_rng(SEED)).items():
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            values.to_csv(path := Path(folder, "data.csv"))
            start = time.perf_counter()
            main(["fit", str(path), "--out", str(Path(folder, "out"))])
        row(
            f"`enkfml fit`, 3,000 rows of {name}: seconds", f"{time.perf_counter() - start:.1f}", ""
        )


ACCURACY = (chaotic, odebench, pinene, theophylline, lynx_hare, influenza, silverbox, sunspots)
ACCURACY += (co2, pendulum, coverage, nothing, kinds)
SECTIONS = {f.__name__: f for f in (*ACCURACY, chaotic_time, silverbox_time, command_time)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--seed", type=int, default=SEED, help="the first one")
    options = parser.parse_args()
    SEED = options.seed
    warnings.simplefilter("ignore", ek.FilterWarning)
    table("Record", "enkfml", "Baseline")
    for section in options.sections or SECTIONS:
        SECTIONS[section]()
