"""Prints how `fit` compares with SciPy on the problem of Boehm et al., and how its intervals cover.

ENKFML_DATA=folder python benchmarks/searches.py [speed] [profiles] [coverage]
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import sympy
from experiments import priors_of, problems, set_up
from scipy.integrate import odeint
from scipy.optimize import least_squares
from timing import row, table, timed

import enkfml as ek

#: An optimum this close to the published cost has reached it, and a profile ends at this rise.
REACHED, RISE = 0.1, 1.96**2 / 2
#: SciPy's search is given up after so many seconds.
GIVE_UP = 60


@cache
def boehm() -> tuple[Any, Callable[[Any], Any], Any]:
    """Returns the problem, its misses as a function of the logarithms, and their bounds."""
    problem, t = problems()["Boehm"], sympy.Symbol("t")
    (model, (series,)), p = set_up(problem), sympy.symbols(list(problem["parameters"]))
    names = {name: sympy.Symbol(name) for name in (*model.state_names, *problem["parameters"])}
    sides = (line.replace("^", "**").split(" = ") for line in problem["equations"])
    right = {left: sympy.sympify(text, names) for left, text in sides}
    x = [names[name] for name in model.state_names]
    rates = sympy.lambdify([x, t, p], [right[f"{v}'"] for v in x], "math")
    seen = sympy.lambdify([x], [right[name] for name in problem["columns"]])
    first = [float(right[f"{v}(0)"]) for v in x]

    def misses(z: Any) -> Any:
        path = odeint(
            rates, first, series.times, (np.exp(z).tolist(),), rtol=1e-8, atol=1e-10, mxstep=5000
        )
        return np.nan_to_num(np.transpose(seen(path.T)) - series.values, nan=1e3).clip(-1e3, 1e3)

    return (
        problem,
        misses,
        np.log([[v["low"], v["high"]] for v in problem["parameters"].values()]).T,
    )


def scipy_optimum(z: Any, free: Any) -> tuple[float, Any]:
    """Least squares around LSODA, with each column's error set anew until the cost settles."""
    (_, misses, bounds), z, cost = boehm(), z.copy(), np.inf

    def residuals(x: Any, errors: Any) -> Any:
        z[free] = x
        return (misses(z) / errors).ravel()

    errors = np.ones(3)
    for _ in range(10):
        found = least_squares(
            residuals, z[free], bounds=bounds[:, free], args=(errors,), diff_step=1e-5, ftol=1e-6
        )
        z[free] = found.x
        errors, before = np.sqrt(np.mean((left := misses(z)) ** 2, axis=0)), cost
        if before - (cost := len(left) * np.sum(np.log(2 * np.pi * errors**2) + 1) / 2) < 1e-3:
            break
    return cost, z


def our_fit(starts: int | None = None) -> Any:
    problem = boehm()[0]
    return ek.fit(*set_up(problem), parameters=priors_of(problem)[1], starts=starts)


def speed() -> None:
    problem, _, bounds = boehm()
    target, seconds = problem["negative_log_likelihood"] + REACHED, []
    for seed in range(10):
        rng, began = np.random.default_rng(seed), time.perf_counter()
        while scipy_optimum(rng.uniform(*bounds), np.ones(6, bool))[0] > target:
            if time.perf_counter() > began + GIVE_UP:
                break
        seconds.append(time.perf_counter() - began)
    fewest = next(starts for starts in range(4, 100, 4) if -our_fit(starts).log_likelihood < target)
    table("Search", "Seconds")
    row(
        "SciPy, until a start reaches the optimum: the median of ten seeds",
        f"{np.median(seconds):.1f}" if np.median(seconds) < GIVE_UP else f"over {GIVE_UP}",
    )
    row(f"enkfml, likewise: {fewest} starts", f"{timed(lambda: our_fit(fewest)):.1f}")
    row("enkfml by default, until the search has settled", f"{timed(our_fit):.1f}")


def profiles() -> None:
    (problem, _, bounds), fit = boehm(), our_fit()
    order = [fit.parameter_names.index(name) for name in problem["parameters"]]
    start = np.log(fit.parameter_mean[order]).clip(*(bounds + np.array([[1e-9], [-1e-9]])))
    lowest, best = scipy_optimum(start, np.ones(6, bool))
    table("Parameter", "enkfml", "SciPy")
    for k, name in enumerate(problem["parameters"]):
        held, ends = np.arange(6) == k, []
        for bound in bounds[:, k]:
            z, step, heights = best.copy(), np.copysign(0.05, bound - best[k]), {0.0: best[k]}
            while max(heights) < RISE and z[k] != bound:
                cost, z = scipy_optimum(np.where(held, np.clip(z + step, *bounds[:, k]), z), ~held)
                step *= 1.6 if cost - lowest < max(heights) + RISE / 6 else 1
                heights[max(cost - lowest, max(heights) + 1e-9)] = z[k]
            ends.append(
                np.exp(np.interp(RISE**0.5, np.sqrt(list(heights)), list(heights.values())))
            )
        row(name, *(f"{low:.3g} to {high:.3g}" for low, high in (fit.profile(name), ends)))


def coverage() -> None:
    sir = ek.Equations("S' = -b*S*I; I' = b*S*I - g*I")
    loop = ek.Equations("x' = a/(1 + z^n) - b*x; y' = x - b*y; z' = y - b*z")
    cases = {
        "SIR, with I measured and no priors": (sir, [1.5, 0.4], [0.99, 0.01], (30, 0.5, 0.005), 1),
        "Goodwin's oscillator, with x measured": (
            loop,
            [1, 12.5, 0.4],
            [0.1, 0.01, 0.001],
            (40, 1, 0.03),
            0,
        ),
    }
    table("100 records of", "95% intervals that hold the truth", "Not converged")
    for name, (model, truth, first, sampling, seen) in cases.items():
        priors = {"state": ek.Normal(first, 0), "parameters": ek.LogNormal(truth, 1)}
        priors = priors if model is loop else {}
        held, failed = np.zeros(len(truth), int), 0
        for seed in range(100):
            given = {"seed": seed, "state": first, "parameters": truth, "observed": [seen]}
            fit = ek.fit(model, ek.simulate(model, *sampling, **given).observations, **priors)
            held += np.abs(fit.parameter_mean - truth) < 1.96 * fit.parameter_std
            failed += not fit.converged
        row(
            name,
            ", ".join(f"{n} {k}" for n, k in zip(model.parameter_names, held, strict=True)),
            failed,
        )


if __name__ == "__main__":
    sections = {"speed": speed, "profiles": profiles, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    warnings.simplefilter("ignore")  # LSODA warns at wild starts
    for section in parser.parse_args().sections or sections:
        sections[section]()
