"""Prints the speed tables of docs/performance.md. Run it on an idle machine.

python benchmarks/speed.py [defaults] [moving] [cycles] [large] [cliffs]
python benchmarks/speed.py --dapper PYTHON --release PYTHON

With no arguments it prints the first five. --dapper names an interpreter that has DAPPER, and
--release one that has another release of enkfml, to run `enkfml learn` beside this one on the
pendulum under $ENKFML_DATA.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from subprocess import PIPE
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from timing import Timer, eigh, environment, fastest, row, table, timed

import enkfml as ek
from enkfml._native.core import KERNELS
from enkfml.experiments import paper

ROUNDS = 5


def cycle(cycles: int, burn_in: int = 1000, **settings: Any) -> Timer:
    """Whole cycles through the public `run`, once the filter has settled."""
    kf, twin = paper.set_up(seed=0, cycles=burn_in + ROUNDS * cycles, **settings)
    kf.run(twin.observations[:burn_in])
    parts = (twin.observations[burn_in + k * cycles :][:cycles] for k in range(ROUNDS))

    def timer() -> float:
        part = next(parts)
        return timed(lambda: kf.run(part), cycles)

    return timer


def local(method: str, size: int, members: int, width: float, **rest: Any) -> dict[str, Any]:
    sizes = {"size": size, "members": members, "half_width": width}
    return {"cycles": 40, "burn_in": 300, "method": method, **sizes, **rest}


def cold_runs(make: Callable[[int], ek.Filter], twins: list[ek.Twin]) -> tuple[float, float, float]:
    """Medians over the twins of seconds a cycle and of that in eigh(40); and the mean RMSE."""
    scores = []
    for seed, twin in enumerate(twins):
        seen, results = ek.Observations(twin.times, twin.observations.values, 1.0), []

        def whole_run(seed: int = seed, seen: Any = seen, results: Any = results) -> float:
            return timed(lambda: results.append(make(seed).run(seen)), len(seen))

        ours, yardstick = fastest(whole_run, eigh(40), rounds=3)
        error = results[0].rmse(twin.truth[:, : seen.values.shape[1]], len(seen) // 2)
        scores.append((ours, ours / yardstick, error))
    seconds, ratios, errors = np.transpose(scores)
    return np.median(seconds), np.median(ratios), errors.mean()


def defaults() -> None:
    """Whole runs of 1,000 cycles with nothing set, from making the filter to its result."""
    table("Cold run", "µs a cycle", "eigh(40)", "Target", "RMSE, second half", "Target")
    systems = (ek.Lorenz96(40), 0.05), (ek.Lorenz63(), 0.02), (ek.Lorenz05III(), 0.05)
    ring, three, slow = (
        [ek.simulate(model, 1000, interval, seed=seed) for seed in range(8)]
        for model, interval in systems
    )
    surrogate = ek.Monomial(40)
    for name, kind, model, twins, speed, accuracy in (
        ("ETKF, Monomial(40)", ek.ETKF, surrogate, ring, 0.7, 0.18),
        ("ETKF, Lorenz96(40)", ek.ETKF, ek.Lorenz96(40), ring, 0.3, 0.175),
        ("LETKF, Monomial(40)", ek.LETKF, surrogate, ring, 1.1, 0.19),
        ("ETKF, Polynomial, Lorenz-63", ek.ETKF, ek.Polynomial(["x", "y", "z"]), three, 0.2, 0.2),
        ("ETKF, Monomial(36), Lorenz05III", ek.ETKF, ek.Monomial(36), slow, 1.0, 0.235),
        ("EnKS, lag 5", partial(ek.EnKS, lag=5), surrogate, ring, 1.5, 0.18),
        ("IEnKF", ek.IEnKF, surrogate, ring, 2.5, 0.18),
    ):
        seconds, ratio, error = cold_runs(lambda seed, k=kind, m=model: k(m, seed=seed), twins)
        row(
            name,
            f"{seconds * 1e6:.0f}",
            f"{ratio:.2f}",
            f"≤ {speed}",
            f"{error:.3f}",
            f"≤ {accuracy}",
        )


def network(twin: ek.Twin, given_by: str, moves: bool) -> list[tuple[Any, ...]]:
    """Three quarters of the sites, or points between them, as batches."""
    rng, size, batches = np.random.default_rng(0), twin.truth.shape[1], []
    for time, truth in zip(twin.times.tolist(), twin.truth, strict=True):
        if moves or not batches:
            sites, shares = (
                np.sort(rng.permutation(size)[: 3 * size // 4]),
                rng.random(3 * size // 4),
            )
        errors = rng.standard_normal(len(sites))
        if given_by == "indices":
            batches.append((time, truth[sites] + errors, 1.0, sites))
        elif given_by == "locations":
            batches.append((time, truth[sites] + errors, 1.0, None, sites.astype(float)))
        else:
            matrix = np.eye(size)[sites] * (1 - shares[:, None])
            matrix += np.eye(size)[(sites + 1) % size] * shares[:, None]
            batches.append((time, matrix @ truth + errors, 1.0, matrix, sites + shares))
    return batches


def moving() -> None:
    """Cold runs of Monomial(40), against the same batches at fixed places, and as one series."""
    table("Places that move", "Given by", "µs", "× fixed batches", "× a fixed series", "Target")
    twin = ek.simulate(ek.Lorenz96(40), 600, seed=0)
    for kind in (ek.ETKF, ek.LETKF, ek.LEnSRF):
        for given_by in ("indices", "locations", "a matrix and locations"):
            fixed, moved = (network(twin, given_by, moves) for moves in (False, True))
            times, values, _, operators, *places = zip(*fixed, strict=True)
            where = {"locations": places[0][0]} if places else {}
            series = ek.Observations(times, values, 1.0, operators[0], **where)

            def timer(seen: Any, kind: Any = kind) -> Timer:
                return lambda: timed(lambda: kind(ek.Monomial(40), seed=0).run(seen), len(seen))

            ours, *others = fastest(timer(moved), timer(fixed), timer(series), rounds=3)
            ratios = (f"{ours / other:.2f}" for other in others)
            row(kind.__name__, given_by, f"{ours * 1e6:.0f}", *ratios, "≤ 1.3")


def learn(release: str) -> None:
    from scipy.io import loadmat

    record = loadmat(next(Path(os.environ["ENKFML_DATA"]).rglob("SinglePendulumData*.mat")))
    angle, rate = np.hstack([*record["Y_id"].ravel(), *record["Y_vad"].ravel()])
    rows = np.column_stack([np.arange(len(angle)) / 1000, angle - np.pi, rate])
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/p.csv", rows, "%.10g", ",", header="time,angle,rate", comments="")

        def command(python: str) -> float:
            words = [python, "-m", "enkfml", "learn", "p.csv", "--degree", "3", "--overwrite"]
            return timed(lambda: subprocess.run(words, cwd=folder, check=True, capture_output=True))

        ours, theirs = command(sys.executable), command(release)
    table(f"`enkfml learn --degree 3`, {len(rows):,} rows", "The other release", "Ratio", "Target")
    row(f"{ours:.1f} s", f"{theirs:.0f} s", f"{theirs / ours:.1f}", "≥ 8")


def cycles() -> None:
    table("Case", "µs", "eigh, µs", "Ratio", "Target")
    known = {"sigma_a": 0, "inflation": 1.02}
    cases: dict[str, tuple[dict[str, Any], float]] = {
        "ETKF, Monomial(40), fixed inflation": ({"cycles": 2000, "inflation": 1.01}, 0.40),
        "the same, adaptive inflation": ({"cycles": 2000}, 0.55),
        "LETKF, Lorenz96(400), per site": (local("LETKF", 400, 24, 7, **known), 0.06),
        "LETKF, Monomial(1020), per site": (local("LETKF", 1020, 40, 12), 0.06),
        "LEnSRF, Monomial(1020), per site": (local("LEnSRF", 1020, 40, 12), 0.06),
    }
    for name, (settings, target) in cases.items():
        members = settings.setdefault("members", 40)
        ours, yardstick = fastest(cycle(**settings), eigh(members))
        ours /= settings.get("size", 1)
        ratio = f"{ours / yardstick:.3f} eigh({members})"
        row(name, f"{ours * 1e6:.1f}", f"{yardstick * 1e6:.0f}", ratio, f"≤ {target}")
    shared = {"cycles": 2000, "members": 40, "inflation": 1.01}
    learned, true = fastest(cycle(**shared), cycle(**shared, sigma_a=0))
    row("Learning against knowing", f"{learned * 1e6:.1f}", "", f"{learned / true:.2f}", "≤ 1.3")


def large() -> None:
    table("Case", "Measured", "Target")
    rng, members = np.random.default_rng(0), 50
    ensemble = rng.standard_normal((members, 1_000_000))
    predicted, values = ensemble[:, ::10].copy(), rng.standard_normal(100_000)
    matrix, out = rng.standard_normal((members, members)), np.zeros_like(ensemble)

    def in_place() -> None:
        ek.analysis.etkf(ensemble, predicted, values, 30.0, out=ensemble)

    def products() -> None:
        predicted @ predicted.T, predicted @ values, np.matmul(matrix, ensemble, out=out)

    ours, bare = fastest(lambda: timed(in_place), lambda: timed(products))
    row("ETKF analysis, 10⁶ variables", f"{ours:.2f} s, {ours / bare:.2f} × its products", "≤ 1.5")
    tracemalloc.start()
    in_place()
    extra = tracemalloc.get_traced_memory()[1] / ensemble.nbytes
    tracemalloc.stop()
    row("its extra memory, in place", f"{extra:.0%} of the ensemble", "< 25%")

    for method in ("LETKF", "LEnSRF"):
        settings = local(method, 20_000, 40, 12) | {"cycles": 12, "burn_in": 40}
        one, two = fastest(cycle(**settings), cycle(**settings, workers=2))
        row(f"{method}, 20,000 sites, two workers", f"{one / two:.2f} × one", "≥ 1.7")

    def importing(module: str) -> Timer:
        return lambda: timed(
            lambda: subprocess.run([sys.executable, "-P", "-c", f"import {module}"], check=True)
        )

    ours, theirs = fastest(importing("enkfml"), importing("scipy.linalg"))
    row("import enkfml", f"{ours - theirs:.2f} s more than scipy.linalg", "≤ 0.15 s")


def cliffs() -> None:
    """Each case against the same code with its polynomial routes turned off."""
    table("Lorenz-96, known model", "ETKF, µs", "LAPACK route", "LETKF, µs a site", "LAPACK route",
          "LEnSRF, µs a site", "LAPACK route")  # fmt: skip
    cases: dict[str, dict[str, Any]] = {
        f"{n} members": {"members": n} for n in (7, 25, 41, 100, 200)
    }
    cases["observation error 0.01"] = {"std": 0.01}
    cases["a new network each cycle"] = {"density": 0.7}
    cases |= {f"{name} kernels": {"kernels": name} for name in KERNELS if name != "wide"}
    cases["default BLAS threads"] = {"threads": True}
    for name, changes in cases.items():
        settings = {"members": 40, "sigma_a": 0, "inflation": 1.04} | changes
        kernels, threads = settings.pop("kernels", KERNELS[0]), settings.pop("threads", False)
        cells = []
        for method in ("ETKF", "LETKF", "LEnSRF"):
            size = 40 if method == "ETKF" else 120
            case = {"cycles": 100, "burn_in": 100}
            if method != "ETKF":
                case = local(method, size, 0, 7) | {"cycles": 3, "burn_in": 30}
            with (
                threadpool_limits(DEFAULT_THREADS if threads else 1),
                environment(ENKFML_KERNELS=kernels),
            ):
                fast = cycle(**case | settings)
                with environment(ENKFML_LAPACK_ONLY="1"):
                    plain = cycle(**case | settings)
                times = fastest(fast, plain)
            cells += [f"{t * 1e6 / (1 if method == 'ETKF' else size):.1f}" for t in times]
        row(name, *cells)


def against_dapper(python: str, method: str, settings: dict[str, Any]) -> tuple[float, ...]:
    """Our seconds a cycle and DAPPER's, then our RMSE and DAPPER's."""
    script = Path(__file__).with_name("dapper_cycle.py")
    command = [python, str(script), method, json.dumps(settings)]
    settings = settings | {"method": method, "sigma_a": 0}
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True, bufsize=1) as child:
        their_rmse = next(float(line[4:]) for line in child.stdout if line.startswith("RMSE"))

        def theirs() -> float:
            child.stdin.write("\n")
            return float(child.stdout.readline())

        times = fastest(cycle(2000 if method == "ETKF" else 400, 200, **settings), theirs)
    return *times, paper.rmse(cycles=2000, burn_in=200, seed=0, **settings), their_rmse


def dapper(python: str) -> None:
    table("Lorenz-96, known model", "µs", "DAPPER, µs", "RMSE", "DAPPER's", "Ratio", "Target")
    # DAPPER's variant, and its recommended tolerance in standard deviations.
    iterative = {"members": 25, "inflation": 1.2, "interval": 0.6}
    iterative |= {"variant": "transform", "tolerance": (1e-5 * 25 * 24) ** 0.5}
    for method, settings, target in (
        ("ETKF", {"members": 40, "inflation": 1.01}, 22),
        ("ETKF", {"members": 24, "inflation": 1.02}, 20),
        ("LETKF", {"members": 24, "inflation": 1.02, "half_width": 7.28}, 60),
        ("IEnKF", iterative, 20),
    ):
        ours, theirs, *errors = against_dapper(python, method, settings)
        times = f"{ours * 1e6:.0f}", f"{theirs * 1e6:,.0f}"
        name, ratio = f"{method}, {settings['members']} members", f"{theirs / ours:.1f}"
        row(name, *times, *(f"{error:.3f}" for error in errors), ratio, f"≥ {target}")


SECTIONS: dict[str, Callable[[], None]] = {
    "defaults": defaults,
    "moving": moving,
    "cycles": cycles,
    "large": large,
    "cliffs": cliffs,
}
DEFAULT_THREADS = threadpool_limits(None).get_original_num_threads().get("blas")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--dapper", metavar="PYTHON", help="an interpreter that has DAPPER")
    parser.add_argument("--release", metavar="PYTHON", help="one that has another enkfml")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ek.FilterWarning)  # 7 members lose the truth
    print(f"Kernels: {KERNELS[0]}")
    with threadpool_limits(1):
        for section in options.sections or ([] if options.dapper or options.release else SECTIONS):
            SECTIONS[section]()
        if options.dapper:
            dapper(options.dapper)
        if options.release:
            learn(options.release)
