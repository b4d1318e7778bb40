"""Prints the table of published experiments in docs/fits-measured.md.

    ENKFML_DATA=folder python benchmarks/experiments.py [NAME ...] [--starts N]

Each is fitted from a log-normal prior of width 1 on its published values, and from its bounds
alone. The cost is minus the log-likelihood, which is worked out again with SciPy's LSODA.
"""

from __future__ import annotations

import argparse
import json
import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from timing import row, table

import enkfml as ek


def problems() -> dict[str, Any]:
    listed = json.loads(Path(os.environ["ENKFML_DATA"], "petab", "problems.json").read_text())
    return {problem["name"]: problem for problem in listed}


def set_up(problem: Any) -> tuple[Any, list[Any]]:
    series = [
        ek.Observations(
            one["times"],
            np.array(one["values"], float),
            None if one["std"] is None else np.array(one["std"], float),
            names=problem["columns"],
            errors=problem["errors"],
            constants=one["constants"],
        )
        for one in problem["series"]
    ]
    return ek.Equations("\n".join(problem["equations"])), series


def independent_cost(problem: Any, values: dict[str, float]) -> float:
    """SymPy turns the equations into Python, and SciPy integrates them."""
    import sympy

    (model, series), t, misses, stated, logs = set_up(problem), sympy.Symbol("t"), [], [], 0.0
    for one in series:
        fixed = model.fix({**values, **one.constants})
        equations = ek.models.printing.render(
            ek.models.statement.Statement(fixed.traits().equations), ()
        ).sympy()
        right = {str(equation.lhs): equation.rhs for equation in equations}
        x = [sympy.Function(name)(t) for name in model.state_names]
        rates = sympy.lambdify([t, x], [right[str(v.diff(t))] for v in x])
        seen = [right.get(f"{n}(t)", sympy.Function(n)(t)) for n in problem["columns"]]
        first = [float(right[f"{name}(0)"]) for name in model.state_names]
        path = solve_ivp(
            rates, (0, one.times[-1]), first, "LSODA", one.times, rtol=1e-9, atol=1e-12
        ).y
        predicted = np.transpose(sympy.lambdify([x], seen)(path))
        if problem["errors"] == "lognormal":
            misses.append(np.log(predicted / one.values))
            logs += np.nansum(np.log(one.values))
        else:
            misses.append(predicted - one.values)
        stated.append(one.std)
    every = np.vstack(misses)
    std = np.sqrt(np.nanmean(every**2, axis=0)) if stated[0] is None else np.vstack(stated)
    return float(np.nansum((every / std) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * std)) + logs)


def cells(problem: Any, priors: dict[str, Any], starts: int | None) -> list[str]:
    began = time.perf_counter()
    try:
        fit = ek.fit(*set_up(problem), parameters=priors, starts=starts)
    except ek.DivergenceError:
        return ["failed", "", ""]
    seconds, values = (
        time.perf_counter() - began,
        zip(fit.parameter_names, fit.parameter_mean, strict=True),
    )
    cost = independent_cost(problem, dict(values))
    return [f"{cost:.2f}", "yes" if fit.converged else "no", f"{seconds:.1f}"]


def priors_of(problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    given = problem["parameters"].items()
    near = {name: ek.LogNormal(one["published"], 1) for name, one in given}
    kinds = {True: ek.LogUniform, False: ek.Uniform}
    return near, {name: kinds[one["log"]](one["low"], one["high"]) for name, one in given}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--starts", type=int, help="for the search from the bounds")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ek.FilterWarning)
    outcome = "Converged", "Seconds"
    table("Problem", "Published", "From near it", *outcome, "From the bounds", *outcome)
    for name in options.names or problems():
        problem = problems()[name]
        near, bounds = priors_of(problem)
        published = f"{problem['negative_log_likelihood']:.2f}"
        row(name, published, *cells(problem, near, None), *cells(problem, bounds, options.starts))
