"""Prints the accuracy tables of docs/validation.md.

    python benchmarks/accuracy.py [SECTION ...] [--store DIR]

The defaults were tuned on seeds from 1000 up; these runs use seeds from 0.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import systems
from timing import row, table

import enkfml as ek
from enkfml.experiments import paper

STORE: Path | None = None


def scores(function: Callable[..., Any], seeds: int, **settings: Any) -> Any:
    store = STORE and STORE / function.__name__
    return ek.sweep(function, {k: [v] for k, v in settings.items()}, seeds, store=store).squeeze()


def report(name: str, runs: Any, limit: float | None = None) -> None:
    """Medians, with the range of the first score. A lost run counts as infinity."""
    first, *others = (key for key in runs.data_vars if key != "lost")
    values = np.atleast_1d(runs[first].to_numpy())
    notes = [
        f"{key} {float(runs[key].mean() if key == 'covered' else runs[key].median()):.3f}"
        for key in others
        if not runs["lost"].any()
    ]
    if limit is not None:
        notes.insert(0, f"{(values <= limit).sum()} at or under {limit}")
    spread = f"{values.min():.3f}–{values.max():.3f}"
    row(
        name,
        len(values),
        int(runs["lost"].sum()),
        f"{np.median(values):.3f}",
        spread,
        "; ".join(notes),
    )


def section(title: str) -> None:
    table(title, "Runs", "Lost", "Median", "Range", "Notes")


def dapper_set_up(seed: int, case: str) -> float:
    """DAPPER starts its filters very near the truth."""
    ring, three = (ek.Lorenz96(), 0.05, 1, 3000), (ek.Lorenz63(), 0.25, 2**0.5, 2000)
    wide = {"variant": "transform"}
    kind, (model, interval, std, cycles), members, inflation, options = {
        "ETKF": (ek.ETKF, ring, 24, 1.013, {}),
        "EnKF": (ek.EnKF, ring, 40, 1.06, {"rotate": False}),
        "DEnKF": (ek.DEnKF, ring, 40, 1.01, {"rotate": False}),
        "serial": (ek.EnSRF, ring, 28, 1.02, {}),
        "finite-size 1": (ek.ETKF, ring, 24, ek.FiniteSize(1), {}),
        "finite-size 2": (ek.ETKF, ring, 24, ek.FiniteSize(2), {}),
        "LETKF": (ek.LETKF, ring, 7, 1.04, {"half_width": 7.28}),
        "IEnKF": (ek.IEnKF, (ek.Lorenz96(), 0.6, 1, 600), 25, 1.2, wide),
        "ETKF, L63": (ek.ETKF, three, 10, 1.02, {}),
        "IEnKF, L63": (ek.IEnKF, three, 10, 1.02, wide),
    }[case]
    options = {"members": members, "inflation": inflation, "rotate": True, **options}
    twin = ek.simulate(model, cycles, interval, std, seed=seed)
    kf = kind(model, state=ek.Normal(twin.truth[0], 0.03), seed=seed, **options)
    return kf.run(twin.observations).rmse(twin.truth, cycles // 10)


def dapper() -> None:
    section("Known model (DAPPER's score)")
    published = {"ETKF": 0.18, "serial": 0.18, "finite-size 1": 0.21, "finite-size 2": 0.18}
    published |= {"EnKF": 0.22, "DEnKF": 0.18}
    published |= {"LETKF": 0.22, "IEnKF": 0.46, "ETKF, L63": 0.60, "IEnKF, L63": 0.31}
    for case, score in published.items():
        report(f"{case} ({score})", scores(dapper_set_up, 10, case=case), round(2 * score, 2))


def warm() -> None:
    section("The paper's set-up, default inflation")
    long = partial(scores, paper.rmse, 10, cycles=10_000, burn_in=10_000)
    report("L96, 40 members", long(members=40), 0.192)
    report("L05III, 36 members", long(members=36, system="L05III"), 0.26)


def cold() -> None:
    section("Cold start on L96")
    start = partial(scores, systems.cold_start, 50)
    report("all sites", start(), 0.21)
    for name, change in {
        "× 300": {"scale": 300},
        "× 0.01": {"scale": 0.01},
        "+ 280": {"shift": 280},
    }.items():
        report(f"data {name}", start(**change), 0.21)
    for forcing in (5, 12):
        report(f"forcing {forcing}", start(forcing=forcing), 0.21)
    report("forcing 12, model known", scores(systems.known, 10, forcing=12), 0.21)
    report("half of the sites", start(density=0.5), 0.33)
    for density in (0.3, 0.2, 0.1):
        report(f"{density:.0%} of the sites", scores(systems.cold_start, 20, density=density), 1)
    report("10,000 cycles, last 5,000", start(cycles=10_000, scored=5000), 0.182)
    report("the same, model known", scores(systems.known, 10, cycles=10_000, scored=5000))
    for method in ("EnSRF", "EnKF", "DEnKF", "LETKF", "LEnSRF", "IEnKF"):
        report(method, scores(systems.cold_start, 10, method=method), 0.21)


def small() -> None:
    section("Cold start with Polynomial")
    report("Lorenz-63, worst relative error", scores(systems.lorenz63, 50), 0.05)
    report("oscillator, error over the Kalman filter's", scores(systems.oscillator, 50), 1.05)
    report("the same, std estimated", scores(systems.oscillator, 20, std=None), 1.05)
    report("sea temperature, skill", scores(systems.sea_temperature, 10))


def local() -> None:
    section("Local filters, 40 members")
    for method in ("LETKF", "LEnSRF"):
        for size, seeds, cycles in (
            (40, 10, 3000),
            (200, 10, 1000),
            (1020, 10, 600),
            (10_000, 1, 400),
        ):
            shared = {"cycles": cycles, "burn_in": cycles, "size": size, "members": 40}
            report(
                f"{method}, no taper, {size:,} sites",
                scores(paper.rmse, seeds, method=method, half_width=12, **shared),
                0.2,
            )
    for size, taper in ((80, 0.2), (200, 0.07), (1020, 0.011)):
        shared = {
            "cycles": 2000,
            "burn_in": 3000,
            "members": 40,
            "half_width": 18,
            "inflation": 1.005,
        }
        runs = scores(paper.rmse, 4, method="LEnSRF", size=size, taper=taper, **shared)
        report(f"LEnSRF, taper {taper}, {size:,} sites", runs, 0.195)
    for form in ("residual", "regression"):
        shared = {
            "cycles": 2000,
            "burn_in": 2000,
            "members": 24,
            "half_width": 12,
            "inflation": 1.01,
        }
        report(
            f"LETKF, 24 members, taper 0.2, {form}",
            scores(paper.rmse, 10, method="LETKF", taper=0.2, form=form, **shared),
        )


def iterative() -> None:
    section("IEnKF, default settings")
    for system, members, intervals in (("L96", 40, (0.2, 0.4, 0.6)), ("L05III", 36, (0.5, 0.6))):
        for interval in intervals:
            shared = {"cycles": 700, "burn_in": 500, "method": "IEnKF", "sigma_a": 0.1}
            runs = scores(
                paper.rmse, 10, system=system, members=members, interval=interval, **shared
            )
            report(f"{system}, interval {interval}", runs)
    section("Logistic growth: the rate's error, in standard deviations")
    for method in ("ETKF", "IEnKF", "IEnKS"):
        report(method, scores(systems.logistic, 20, method=method), 3)


def smoothing(seed: int, method: str, lag: int) -> dict[str, float]:
    twin = ek.simulate(ek.Lorenz96(40), 2000, seed=seed)
    result = getattr(ek, method)(ek.Monomial(40), lag=lag, seed=seed).run(twin.observations)
    errors = result.parameter_mean[1000:] - paper.lorenz96_coefficients()
    return {
        "smoothed": result.smoothed.rmse(twin.truth, 1000),
        "filtered": result.rmse(twin.truth, 1000),
        "worst coefficient": np.abs(errors).max(axis=1).mean(),
    }


def smoothers() -> None:
    section("Smoothed RMSE, cold start")
    for method in ("EnKS", "IEnKS"):
        for lag in (1, 5, 20):
            report(f"{method}, lag {lag}", scores(smoothing, 6, method=method, lag=lag))


def surrogates() -> None:
    section("Richer surrogates")
    for method in ("LETKF", "LEnSRF"):
        for size, seeds in ((40, 10), (400, 2)):
            runs = scores(systems.local_forcing, seeds, method=method, size=size)
            report(f"local forcing, {method}, {size} sites", runs, 0.22)
    report("ConvNet", scores(systems.network, 10), 0.25)
    report(
        "L05III, physics and a correction", scores(systems.two_scales, 10, model="corrected"), 0.231
    )
    report("L05III, physics alone", scores(systems.two_scales, 4, model="physics"))
    noises = {"model": ["physics"], "inflation": [1.0, 1.05, 1.1], "model_noise": [0.3, 0.6, 0.9]}
    tuned = ek.sweep(
        systems.two_scales, noises | {"cycles": [1500]}, 4, store=STORE and STORE / "two_scales"
    )
    report(
        "the same, best fixed noise and inflation",
        ek.best(tuned, ["inflation", "model_noise"], "rmse").squeeze(),
    )
    report(
        "L05III, both scales known",
        scores(systems.two_scales, 4, model="known", members=36, inflation=1.02),
    )
    report("32 × 32 torus", scores(systems.plane, 4))
    report("12 × 12 torus", scores(systems.plane, 12, side=12, cycles=600))


SECTIONS = {
    f.__name__: f for f in (dapper, warm, cold, small, local, iterative, smoothers, surrogates)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--store", type=Path, metavar="DIR", help="keep finished runs here")
    options = parser.parse_args()
    STORE = options.store
    for name in options.sections or SECTIONS:
        SECTIONS[name]()
