"""Prints the speed tables of docs/performance.md. Run it on an idle machine.

python benchmarks/speed.py [cycles] [large] [cliffs] [--dapper PYTHON]

With no arguments it prints the first three.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tracemalloc
import warnings
from collections.abc import Callable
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
        ("ETKF", {"members": 40, "inflation": 1.01}, 20),
        ("ETKF", {"members": 24, "inflation": 1.02}, 20),
        ("LETKF", {"members": 24, "inflation": 1.02, "half_width": 7.28}, 60),
        ("IEnKF", iterative, 20),
    ):
        ours, theirs, *errors = against_dapper(python, method, settings)
        times = f"{ours * 1e6:.0f}", f"{theirs * 1e6:,.0f}"
        name, ratio = f"{method}, {settings['members']} members", f"{theirs / ours:.1f}"
        row(name, *times, *(f"{error:.3f}" for error in errors), ratio, f"≥ {target}")


SECTIONS: dict[str, Callable[[], None]] = {"cycles": cycles, "large": large, "cliffs": cliffs}
DEFAULT_THREADS = threadpool_limits(None).get_original_num_threads().get("blas")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--dapper", metavar="PYTHON", help="an interpreter that has DAPPER")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ek.FilterWarning)  # 7 members lose the truth
    print(f"Kernels: {KERNELS[0]}")
    with threadpool_limits(1):
        for section in options.sections or ([] if options.dapper else SECTIONS):
            SECTIONS[section]()
        if options.dapper:
            dapper(options.dapper)
