"""Prints the tables of docs/performance.md for work off the usual path. Use an idle machine.

python benchmarks/cliffs.py [accurate] [kinds] [sweep] [grids] [rates] [start]
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits
from timing import fastest, row, table, timed

import enkfml as ek
from enkfml.experiments.paper import lorenz96_coefficients

Work = Callable[[], object]


def seconds(*works: Work, rounds: int = 3) -> list[float]:
    return fastest(*(partial(timed, work) for work in works), rounds=rounds)


def on_a_plane(
    method: str, share: float = 0.1, std: float = 1.0, members: int = 40, levels: int = 1,
    shape: tuple[int, int] = (50, 40), **options: Any,
) -> Work:  # fmt: skip
    """One analysis of smooth fields with a spread of 1, and a half-width of 5."""
    rng, points = np.random.default_rng(0), ek.Grid.regular(shape, False).points
    fields = gaussian_filter(
        rng.standard_normal((members * levels, *shape)), (0, 4, 4), mode="wrap"
    )
    ensemble = fields.reshape(members, -1) / fields.std()
    sites = np.sort(np.resize(rng.permutation(len(points)), int(share * len(points))))
    seen = ensemble[:, sites], rng.standard_normal(len(sites)), std
    where = {"grid": np.tile(points, (levels, 1)), "locations": points[sites], "half_width": 5}
    where = {} if method == "etkf" else where | options
    return partial(getattr(ek.analysis, method), ensemble, *seen, **where)


def accurate() -> None:
    table("Sites observed", "Error", "LETKF, s", "Over the first", "LEnSRF, s", "ETKF, ms")
    cases = (0.1, 1), (0.1, 0.3), (0.1, 0.03), (1, 0.5), (1, 0.03), (1, 1e-3)
    letkf = seconds(*(on_a_plane("letkf", *case, shape=(150, 100)) for case in cases), rounds=5)
    for (share, std), own in zip(cases, letkf, strict=True):
        lensrf, etkf = (
            timed(on_a_plane(m, share, std, shape=(75, 50))) for m in ("lensrf", "etkf")
        )
        row(
            f"{share:.0%}",
            std,
            f"{own:.2f}",
            f"{own / letkf[0]:.1f}",
            f"{lensrf:.2f}",
            f"{etkf * 1e3:.0f}",
        )


def predators(seed: int, errors: str | None, **options: Any) -> Work:
    """The default ETKF learns the four rates of Lotka and Volterra from 2,000 times."""
    model, rng = ek.Equations("x' = a*x - b*x*y; y' = d*x*y - c*y"), np.random.default_rng(seed)
    rates = np.array([0.55, 0.028, 0.024, 0.8])
    truth = ek.simulate(model.fix(rates), 2000, 0.25, state=[30, 6], seed=0).truth
    values, std = (rng.poisson(truth), None) if errors else (rng.normal(truth, 4), 4)
    seen = ek.Observations(0.25 * np.arange(2000), values, std, errors=errors)
    return lambda: ek.ETKF(
        model, parameters=ek.LogNormal(1.2 * rates, 0.4), seed=seed, **options
    ).run(seen)


def ring(run: Any, size: int = 40, stencil: int = 2, cycles: int = 600, seed: int = 0) -> Work:
    """A filter or `fit` learns Lorenz-96 from nothing."""
    seen, model = (
        ek.simulate(ek.Lorenz96(size), cycles, seed=seed).observations,
        ek.Monomial(size, stencil),
    )
    return (
        partial(ek.fit, model, seen) if run is ek.fit else lambda: run(model, seed=seed).run(seen)
    )


def kinds() -> None:
    ratios, bounded = [], {"state": ek.LogNormal([30, 6], 0.5)}
    for seed in range(3):
        normal, *others = seconds(
            predators(seed, None),
            predators(seed, "counts"),
            predators(seed, None, **bounded),
            rounds=2,
        )
        etkf, *slower = seconds(
            *(ring(run, seed=seed) for run in (ek.ETKF, ek.IEnKF, ek.fit)), rounds=2
        )
        ratios.append([*np.divide(others, normal), *np.divide(slower, etkf)])
    table("Work", "Against", "Ratio: the median of three seeds, and the range")
    names = "Counts", "A bounded state", "IEnKF", "`fit`"
    for k, (name, own) in enumerate(zip(names, np.transpose(ratios), strict=True)):
        spread = f"{np.median(own):.1f} ({own.min():.1f}–{own.max():.1f})"
        row(name, "The ETKF" if k > 1 else "Normal errors", spread)


def with_gaps(density: float) -> Work:
    seen = ek.simulate(ek.Lorenz96(40), 1000, density=density, seed=0).observations
    return lambda: ek.ETKF(ek.Lorenz96(40), seed=0).run(seen)


def peak(work: Work) -> int:
    tracemalloc.start()
    work()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found


def sweep() -> None:
    table("Work", "Varied", "From, to", "Seconds at first", "Time grows by", "Memory grows by")
    cases: list[tuple[str, str, Callable[[Any], Work], Any, Any]] = [
        ("etkf", "members", lambda n: on_a_plane("etkf", 0.5, members=n), 100, 1000)
    ]
    for method in "letkf", "lensrf":
        plane = partial(on_a_plane, method)
        cases += [
            (method, "members", lambda n, plane=plane: plane(members=n), 100, 1000),
            (method, "observations a site", plane, 0.1, 1),
            (method, "variables a column", lambda n, plane=plane: plane(levels=n), 1, 10),
            (method, "threads", lambda n, plane=plane: plane(shape=(150, 100), workers=n), 1, 2),
        ]
    cases += [
        (
            "ETKF",
            "parameters",
            lambda n: ring(ek.ETKF, stencil={18: 2, 198: 8}[n], cycles=120),
            18,
            198,
        ),
        ("ETKF", "share observed", with_gaps, 1, 0.1),
        ("fit", "sites, by likelihood", lambda n: ring(ek.fit, n, cycles=200), 6, 60),
        ("fit", "sites, by a filter", lambda n: ring(ek.fit, n, cycles=200), 100, 1000),
    ]
    for name, varied, make, usual, other in cases:
        works = make(usual), make(other)
        memory, (first, second) = [peak(work) for work in works], seconds(*works, rounds=1)
        growth = f"{second / first:.1f}", f"{memory[1] / memory[0]:.1f}"
        row(f"`{name}`", varied, f"{usual}, {other}", f"{first:.3f}", *growth)


def grids() -> None:
    """`fit` learns Lorenz-96 from 300 cycles, by each method that suits the size."""
    table("Sites", "Method", "ms a site", "Error of the coefficients", "95% intervals hold")
    sizes = {"likelihood": (20, 60), "filter": (60, 200, 1000)}
    for method, size in [(method, size) for method, own in sizes.items() for size in own]:
        scores = []
        for seed in range(3 if size > 200 else 8):
            seen = ek.simulate(ek.Lorenz96(size), 300, seed=seed).observations
            began, found = time.perf_counter(), ek.fit(ek.Monomial(size), seen, method=method)
            errors = found.parameter_mean - lorenz96_coefficients()
            held = np.mean(np.abs(errors) < 1.96 * found.parameter_std)
            scores.append([time.perf_counter() - began, np.mean(errors[1:] ** 2), held])
        taken, squares, held = np.mean(scores, axis=0)
        row(size, method, f"{1e3 * taken / size:.1f}", f"{squares**0.5:.4f}", f"{held:.0%}")


def rates() -> None:
    """The multiplications of the textbook formulas, over those that NumPy's product makes."""
    square, rng = np.ones((600, 600)), np.random.default_rng(0)
    (product,) = seconds(lambda: square @ square)
    table("Kernel", "Counted", "Share of the matrix-product rate")
    for members in 40, 400:
        ensemble = rng.standard_normal((members, 50_000))
        seen = ensemble[:, :5000].copy(), np.zeros(5000), 100.0
        (own,) = seconds(partial(ek.analysis.etkf, ensemble, *seen, out=ensemble))
        share = members**2 * 52_500 / own / (600**3 / product)
        row(f"`etkf`, {members} members", "YᵀY and XT", f"{share:.0%}")
    (own,) = seconds(on_a_plane("letkf", 1, shape=(150, 100), std=10))
    share = 15_000 * 300 * 40**2 / 2 / own / (600**3 / product)
    row("`letkf`, every site observed", "YᵀρY at each site", f"{share:.0%}")


def start() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table("Command", "Seconds")
        sunspots = str(files("enkfml") / "samples/sunspots.csv")
        for words in (
            ["--version"],
            ["fit", sunspots, "--out", "sun", "--overwrite"],
            ["forecast", "sun"],
        ):
            command = [sys.executable, "-P", "-m", "enkfml", *words]
            run = partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)
            row(f"`enkfml {words[0]}`", f"{seconds(run, rounds=2)[0]:.1f}")


if __name__ == "__main__":
    sections = {one.__name__: one for one in (accurate, kinds, sweep, grids, rates, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    warnings.simplefilter("ignore", ek.FilterWarning)
    with threadpool_limits(1):
        for section in parser.parse_args().sections or sections:
            sections[section]()
