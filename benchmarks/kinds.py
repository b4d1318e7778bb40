"""Prints the tables of docs/observations.md: errors that are not normal, limits and windows.

    python benchmarks/kinds.py [scalar] [influenza] [coverage] [several] [--seeds N]

The influenza counts are looked for under $ENKFML_DATA.
"""

from __future__ import annotations

import argparse
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from timing import row, table

import enkfml as ek

STILL = ek.Map(lambda x, p, t0, t1: x, 1, grid=[0])
#: name: prior, value, keywords, and the log-likelihood from SciPy's own distributions.
SCALARS: dict[str, tuple[Any, float, dict[str, Any], Callable[[Any], Any]]] = {
    "positive state, far below": (
        ek.LogNormal(1, 1), 20, {"std": 0.5}, lambda x: stats.norm.logpdf(20, x, 0.5)),
    "positive state, far above": (
        ek.LogNormal(20, 1), 1, {"std": 0.5}, lambda x: stats.norm.logpdf(1, x, 0.5)),
    "positive state, seen as negative": (
        ek.LogNormal(1, 1), -0.2, {"std": 0.5}, lambda x: stats.norm.logpdf(-0.2, x, 0.5)),
    "state between bounds": (
        ek.Uniform(0, 1), 0.98, {"std": 0.1}, lambda x: stats.norm.logpdf(0.98, x, 0.1)),
    "log-normal": (
        ek.LogNormal(2, 0.5), 9, {"std": 0.3, "errors": "lognormal"},
        lambda x: stats.norm.logpdf(np.log(9), np.log(x), 0.3)),
    "log-normal, of a normal state": (
        ek.Normal(10, 2), 4, {"std": 0.2, "errors": "lognormal"},
        lambda x: stats.norm.logpdf(np.log(4), np.log(np.maximum(x, 1e-9)), 0.2)),
    "a count of 0": (
        ek.LogNormal(3, 0.7), 0, {"errors": "counts"}, lambda x: stats.poisson.logpmf(0, x)),
    "a count of 40": (
        ek.LogNormal(5, 0.7), 40, {"errors": "counts"}, lambda x: stats.poisson.logpmf(40, x)),
    "a count, of a normal state": (
        ek.Normal(30, 6), 12, {"errors": "counts"},
        lambda x: stats.poisson.logpmf(12, np.maximum(x, 1e-9))),
    "Student's t, near": (
        ek.Normal(0, 1), 0.5, {"std": 0.5, "errors": "student"},
        lambda x: stats.t.logpdf(0.5, 4, x, 0.5)),
    "Student's t, far": (
        ek.Normal(0, 1), 3, {"std": 0.2, "errors": "student"},
        lambda x: stats.t.logpdf(3, 4, x, 0.2)),
    "degrees, across the cut": (
        ek.Normal(170, 5), -175, {"std": 4, "errors": "degrees"},
        lambda x: stats.norm.logpdf(185, x, 4)),
    "radians": (
        ek.Normal(-3, 0.1), 2.98, {"std": 0.1, "errors": "radians"},
        lambda x: stats.vonmises.logpdf(2.98, 100, x)),
    "under a limit": (
        ek.Normal(3.5, 1), 0.5, {"std": 0.2, "limits": (0.5, None)},
        lambda x: stats.norm.logcdf(0.5, x, 0.2)),
    "over a limit": (
        ek.Normal(0, 1), 0.5, {"std": 0.2, "limits": (None, 0.5)},
        lambda x: stats.norm.logsf(0.5, x, 0.2)),
    "log-normal, under a limit": (
        ek.LogNormal(2, 1), 0.5, {"std": 0.2, "errors": "lognormal", "limits": (0.5, None)},
        lambda x: stats.norm.logcdf(np.log(0.5), np.log(x), 0.2)),
    "counts, over a limit": (
        ek.LogNormal(5, 0.5), 20, {"errors": "counts", "limits": (None, 20)},
        lambda x: stats.poisson.logsf(19, x)),
}  # fmt: skip


def against_quadrature(name: str, kind: Any = ek.ETKF, members: int = 1000) -> tuple[float, float]:
    """The error of one analysis's mean in standard deviations, and its spread over the true one."""
    prior, value, keywords, log_likelihood = SCALARS[name]
    z = np.linspace(-9, 9, 36001)
    if isinstance(prior, ek.Uniform):
        x = prior.low + (prior.high - prior.low) * stats.norm.cdf(z)
    elif isinstance(prior, ek.LogNormal):
        x = prior.median * np.exp(prior.log_std * z)
    else:
        x = prior.mean + prior.std * z
    weights = np.exp(log_likelihood(x) - z**2 / 2)
    mean = np.average(x, weights=weights)
    std = np.sqrt(np.average((x - mean) ** 2, weights=weights))
    kf = kind(STILL, state=prior, members=members, inflation=1, seed=0)
    kf.assimilate(0, [value], **keywords)
    return (kf.state.mean() - mean) / std, kf.state.std(ddof=1) / std


def scalar(_: int) -> None:
    table("One analysis", "Mean off by, s.d.", "Spread over quadrature's")
    for name in SCALARS:
        row(name, *(f"{score:.2f}" for score in against_quadrature(name)))


def epidemic(population: float) -> ek.Equations:
    text = "S' = -beta*S*I/N\nI' = beta*S*I/N - gamma*I\nR' = gamma*I"
    return ek.Equations(text, constants={"N": population})


#: Maximum likelihood with negative binomial errors, by SciPy.
SCHOOL_RATES, SCHOOL_ERRORS = np.array([1.727, 0.541]), np.array([0.042, 0.037])
SCHOOL_START = {
    "state": ek.Normal([762, 1, 0], 0),
    "parameters": ek.LogNormal([1, 0.3], 1),
    "time": 0,
}


def school(path: Path) -> ek.Observations:
    days, boys = np.loadtxt(path, delimiter=",", skiprows=1).T
    return ek.Observations(days, boys, names=["I"], errors="counts")


def influenza(seeds: int) -> None:
    table("Influenza", "beta", "gamma", "Worst miss, s.d.", "Worst S + I + R - 763", "Least member")
    seen = school(next(Path(os.environ["ENKFML_DATA"]).rglob("influenza.csv")))
    row("Reference", *(f"{m} ± {s}" for m, s in zip(SCHOOL_RATES, SCHOOL_ERRORS, strict=True)))
    runs, drift, least = [], 0.0, np.inf
    for seed in range(min(seeds, 20)):
        kf = ek.ETKF(epidemic(763), seed=seed, **SCHOOL_START)
        for batch in seen:
            kf.assimilate(*batch)
            drift = max(drift, np.abs(kf.state.sum(axis=1) - 763).max())
            least = min(least, kf.state.min())
        runs.append([kf.parameters.mean(axis=0), kf.parameters.std(axis=0, ddof=1)])
    found = ek.fit(epidemic(763), seen, model_noise=0, **SCHOOL_START)
    fitted = [[found.parameter_mean, found.parameter_std]]
    for name, results, rest in (
        ("`fit`", fitted, ()),
        ("ETKF", runs, (f"{drift:.0e}", f"{least:.2g}")),
    ):
        mean, std = np.median(results, axis=0)
        miss = (np.abs(np.array(results)[:, 0] - SCHOOL_RATES) / SCHOOL_ERRORS).max()
        row(
            name,
            *(f"{m:.3f} ± {s:.3f}" for m, s in zip(mean, std, strict=True)),
            f"{miss:.2f}",
            *rest,
        )


Case = tuple[Any, Any, dict[str, Any], ek.Observations, ek.Observations]


def censored(rng: np.random.Generator) -> Case:
    """A drug's concentration, whose last 30% of values are under the assay's limit. The usual
    treatment takes them to be half of it."""
    model, truth = ek.Equations("gut' = -ka*gut\nc' = ka*gut - ke*c"), np.array([1.2, 0.25])
    times = np.linspace(0.25, 12, 40)
    exact = 10 * 1.2 / 0.95 * (np.exp(-0.25 * times) - np.exp(-1.2 * times))
    values, limit = exact + 0.3 * rng.standard_normal(40), np.quantile(exact, 0.3)
    start = {"state": ek.Normal([10, 0], 0), "time": 0}
    right = ek.Observations(times, np.maximum(values, limit), 0.3, [1], limits=(limit, None))
    usual = ek.Observations(times, np.where(values < limit, limit / 2, values), 0.3, [1])
    return model, truth, start, right, usual


def weekly(rng: np.random.Generator) -> Case:
    """Weekly totals of the number ill each day. The usual treatment takes a seventh of each as
    the value on its last day."""
    model, truth, first = epidemic(1e4), np.array([0.3, 0.12]), [9980, 20, 0]
    daily = ek.simulate(model, 14 * 28 + 1, 0.25, state=first, parameters=truth, seed=0).truth[:, 1]
    totals = (daily[1:] + daily[:-1]).reshape(14, 28).sum(axis=1) / 8 + 200 * rng.standard_normal(
        14
    )
    times, start = 7.0 * np.arange(1, 15), {"state": ek.Normal(first, 0), "time": 0}
    right = ek.Observations(times, totals, 200, [1], window="sum")
    return model, truth, start, right, ek.Observations(times, totals / 7, 200 / 7, [1])


def outliers(rng: np.random.Generator) -> Case:
    """Logistic growth, with 5% of the values 10 to 30 standard deviations out."""
    model, truth = ek.Equations("x' = rate*x*(1 - x/capacity)"), np.array([0.8, 10])
    times = np.linspace(0, 12, 80)
    values = 10 / (1 + 19 * np.exp(-0.8 * times)) + 0.2 * rng.standard_normal(80)
    values += (rng.random(80) < 0.05) * rng.choice([-0.2, 0.2], 80) * rng.uniform(10, 30, 80)
    right = ek.Observations(times, values, 0.2, errors="student")
    return model, truth, {"state": ek.Normal(0.5, 0.3)}, right, ek.Observations(times, values, 0.2)


def covers(case: Callable[..., Case], seed: int, right: bool, whole: bool = False) -> Any:
    """Whether each 95% interval holds the truth. A lost run holds nothing."""
    rng = np.random.default_rng([seed, 17])
    model, truth, start, *series = case(rng)
    start["parameters"] = ek.LogNormal(truth * np.exp(0.4 * rng.standard_normal(2)), 0.4)
    try:
        if whole:
            found = ek.fit(model, series[not right], **start)
            mean, std = found.parameter_mean, found.parameter_std
        else:
            result = ek.ETKF(model, seed=seed, **start).run(series[not right])
            mean, std = result.parameter_mean[-1], result.parameter_std[-1]
    except ek.DivergenceError:
        return np.full(2, np.nan)
    return np.abs(mean - truth) < 1.96 * std


def coverage(seeds: int) -> None:
    table(f"95% intervals, {seeds} seeds", "ETKF", "as normal", "`fit`", "as normal", "Lost")
    for case in (censored, weekly, outliers):
        runs = [
            np.array([covers(case, seed, right, whole) for seed in range(seeds)], float)
            for whole in (False, True)
            for right in (True, False)
        ]
        lost = int(np.isnan(runs)[..., 0].sum())
        row(case.__name__, *(f"{np.nan_to_num(held).mean():.0%}" for held in runs), lost)


def every_fourth(seed: int, kind: Any = ek.ETKF, cycles: int = 2000) -> tuple[float, float]:
    """The RMSE with all four times in each analysis, and with the last alone."""
    twin = ek.simulate(ek.Lorenz96(40), cycles + 1, seed=seed)
    times, values = twin.times[1:].reshape(-1, 4), twin.observations.values[1:].reshape(-1, 4, 40)
    together = [(when, rows, 1.0) for when, rows in zip(times, values, strict=True)]
    start = {"state": ek.Normal(twin.truth[0], 1), "time": 0, "seed": seed}
    all_four, last = (
        kind(ek.Lorenz96(40), **start).run(batches).rmse(twin.truth[4::4], cycles // 16)
        for batches in (together, twin.observations[4::4])
    )
    return all_four, last


def several(seeds: int) -> None:
    table("Lorenz-96, analysed at every fourth step", "All four times", "The last alone")
    for kind in (ek.ETKF, ek.LETKF):
        scores = np.median([every_fourth(seed, kind) for seed in range(min(seeds, 5))], axis=0)
        row(kind.__name__, *(f"{score:.3f}" for score in scores))


SECTIONS = {"scalar": scalar, "influenza": influenza, "coverage": coverage, "several": several}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ek.FilterWarning)  # the normal treatment earns them
    for section in options.sections or SECTIONS:
        SECTIONS[section](options.seeds)
