"""Learning from nothing, away from the paper's set-up. Prints a table of docs/validation.md.

    python benchmarks/setups.py [NAME ...] [--seeds 20] [--first 0]

The ratio is the RMSE over the last third of a run, over that of the same kind of filter with the
model known and 80 members. Set-ups with an author's name are DAPPER's. The names "known" and
"wrong" print two other tables, the second from the records under $ENKFML_DATA.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import field_systems
import forecast_cases
import numpy as np
from scipy.sparse import csr_array
from timing import row, table

import enkfml as ek
from enkfml.analysis.localisation import gaspari_cohn
from enkfml.experiments import paper


@dataclass(frozen=True)
class Case:
    """A twin, the model that made it, and the surrogate with its true coefficients."""

    twin: Any
    known: Any
    surrogate: Any
    terms: Mapping[str, float]
    kind: Any = ek.ETKF
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def coefficients(self) -> np.ndarray:
        return np.array([self.terms.get(name, 0.0) for name in self.surrogate.parameter_names])


def _twin(surrogate: Any, terms: Mapping[str, float], seed: int, **settings: Any) -> Case:
    """The truth is the surrogate with these terms, after a spin-up."""
    known = surrogate.fix([terms.get(name, 0.0) for name in surrogate.parameter_names])
    start = 1 + np.random.default_rng([seed, 3]).standard_normal(surrogate.n_state)
    twin = ek.simulate(known, state=known.advance(start, None, 0, 20), seed=seed, **settings)
    return Case(twin, known, surrogate, terms)


def lorenz63(seed: int) -> Case:
    terms = {"x: x": -10, "x: y": 10, "y: x": 28, "y: y": -1, "y: x*z": -1}
    terms |= {"z: z": -8 / 3, "z: x*y": 1}
    return _twin(ek.Polynomial([*"xyz"]), terms, seed, cycles=600, interval=0.25, std=2**0.5)


def lorenz84(seed: int) -> Case:
    terms = {"x: 1": 2, "x: x": -0.25, "x: y^2": -1, "x: z^2": -1, "y: 1": 1.23, "y: y": -1}
    terms |= {"y: x*y": 1, "y: x*z": -4, "z: z": -1, "z: x*y": 4, "z: x*z": 1}
    return _twin(ek.Polynomial([*"xyz"]), terms, seed, cycles=600, interval=0.5, std=0.1**0.5)


def lorenz96(seed: int, kind: Any = ek.ETKF, cycles: int = 3000, **settings: Any) -> Case:
    known, surrogate = ek.Lorenz96(40), ek.Monomial(40)
    terms = dict(zip(surrogate.parameter_names, paper.lorenz96_coefficients(), strict=True))
    return Case(ek.simulate(known, cycles, seed=seed, **settings), known, surrogate, terms, kind)


def spantini(seed: int, kind: Any = ek.IEnKF) -> Case:
    return lorenz96(seed, kind, 600, interval=0.4, std=0.5**0.5, observed=range(0, 40, 2))


def leaky_ring(seed: int) -> Case:
    """Lorenz-96 with advection that does not conserve energy, a fifth of it observed."""
    terms = {"1": 8, "x[n]": -1, "x[n-2]*x[n-1]": -1, "x[n-1]*x[n+1]": 0.8}
    return _twin(ek.Monomial(40), terms, seed, cycles=3000, density=0.2)


def coupled_rings(seed: int) -> Case:
    """Vissio and Lucarini (2020), with a kinetic and a thermal variable at each of 18 sites."""
    terms = {"1": 10, "x[i]": -1, "y[i]": -1, "x[i-2]*x[i-1]": -1, "x[i-1]*x[i+1]": 1}
    thermal = {"y[i]": -1, "x[i]": 1, "x[i+1]*y[i+2]": 1, "x[i-1]*y[i-2]": -1}
    terms = {f"x[i]: {k}": v for k, v in terms.items()}
    terms |= {f"y[i]: {k}": v for k, v in thermal.items()}
    return _twin(ek.Stencil(18, ["x", "y"], 2), terms, seed, cycles=3000)


def kuramoto_sivashinsky(seed: int, cycles: int = 600) -> Case:
    """Bocquet and Raanes's bocquet2019: 128 sites on 32 pi, seen every 1 with an error of 1."""
    rng, x = np.random.default_rng([seed, 3]), np.pi * np.arange(128) / 4
    ik = 1j * np.fft.fftfreq(128, 1 / 8)
    start = np.cos(x / 16) * (1 + np.sin(x / 16)) + 0.1 * rng.standard_normal(128)
    rates = -(ik**2) - ik**4, lambda u: -ik / 2 * np.fft.fft(u**2)
    truth = field_systems.spectral_solution(start[None], *rates, 1, 150 + cycles, 16)[150:, 0]
    seen = truth + rng.standard_normal(truth.shape)
    twin = ek.Twin(truth, ek.Observations(np.arange(cycles), seen, 1, locations=x))
    terms = {"u: u*u_x": -1, "u: u_xx": -1, "u: u_xxxx": -1}
    surrogate = ek.PDE(twin.observations, 4, periodic=True)
    known = surrogate.fix([terms.get(name, 0.0) for name in surrogate.parameter_names])
    return Case(twin, known, surrogate, terms, ek.LETKF)


def multilayer(seed: int, cycles: int = 1000) -> Case:
    """After Malartic, Farchi and Bocquet (2022): 32 rings of 40, seen through 8 broad kernels."""
    index = np.arange(32 * 40).reshape(32, 40)
    places = {f"layer[{k}]": row for k, row in enumerate(index)}
    places |= {f"column[{k}]": column for k, column in enumerate(index.T)}

    def rest(t: float, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The forcing, and the exchange between layers, which is known."""
        layers = x.reshape(-1, 32, 40)
        exchange = np.diff(layers, 2, 1, layers[:, :1], layers[:, -1:])
        return (exchange + p[:, :32, None] + p[:, None, 32:]).reshape(x.shape)

    offsets = [(0, k) for k in range(-2, 3)]
    model = ek.Stencil((32, 40), stencil=offsets, periodic=(False, True), step=0.05)
    model += ek.ODE(rest, index.size, list(places), local_parameters=places)
    terms = {"1": 6, "x[i,j]": -1, "x[i,j-2]*x[i,j-1]": -1, "x[i,j-1]*x[i,j+1]": 1}
    terms = {f"x[i,j]: {name}": value for name, value in terms.items()}
    terms |= {f"layer[{k}]": value for k, value in enumerate(np.linspace(2, -2, 32))}
    case = _twin(model, terms, seed, cycles=cycles)
    kernels = gaspari_cohn(np.minimum(np.abs(np.arange(32) - np.arange(2, 32, 4)[:, None]) / 10, 2))
    operator = np.kron(kernels, np.eye(40))
    operator *= (
        3.6 / (case.twin.truth @ operator.T).reshape(-1, 8, 40).std((0, 2)).repeat(40)[:, None]
    )
    seen = case.twin.truth @ operator.T + np.random.default_rng(seed).standard_normal((cycles, 320))
    observations = ek.Observations(case.twin.times, seen, 1, csr_array(operator))
    return replace(case, twin=ek.Twin(case.twin.truth, observations), kind=ek.LEnSRF)


SETUPS: dict[str, Callable[[int], Case]] = {
    "lorenz63": lorenz63,
    "lorenz84": lorenz84,
    "all": lorenz96,
    "second": lambda seed: lorenz96(seed, observed=range(0, 40, 2)),
    "20%": lambda seed: lorenz96(seed, density=0.2),
    "10%": lambda seed: lorenz96(seed, density=0.1),
    "leaky": leaky_ring,
    "fourth": lambda seed: lorenz96(seed, observed=range(0, 40, 4)),
    "spantini": spantini,
    "rings": coupled_rings,
    "ks": kuramoto_sivashinsky,
    "multilayer": multilayer,
}


def scores(case: Case, seed: int) -> dict[str, float]:
    truth, seen = case.twin.truth, case.twin.observations
    start = 2 * len(truth) // 3
    known = case.kind(case.known, members=80, seed=seed).run(seen).rmse(truth, start)
    began = time.process_time()
    try:
        result = case.kind(case.surrogate, seed=seed, **case.options).run(seen)
    except ek.DivergenceError:
        return {"known": known, "ratio": np.inf, "trusted": False, "covered": 0, "seconds": np.nan}
    seconds = time.process_time() - began
    errors = np.abs(result.parameter_mean[-1] - case.coefficients)
    return {
        "known": known,
        "ratio": result.rmse(truth, start) / known,
        "trusted": result.verdict().reliable,
        "covered": np.mean(errors < 1.96 * result.parameter_std[-1]),
        "seconds": seconds,
    }


def report(name: str, seeds: range) -> None:
    runs = [scores(SETUPS[name](seed), seed) for seed in seeds]
    known, ratio, trusted, covered, seconds = np.array([list(run.values()) for run in runs]).T
    row(
        name,
        f"{np.median(known):.3f}",
        f"{np.sum(ratio <= 1.2)} of {len(runs)}",
        f"{np.median(ratio):.2f} ({ratio.min():.2f}–{ratio.max():.2f})",
        f"{trusted[ratio <= 2].sum():.0f} of {np.sum(ratio <= 2)}",
        f"{trusted[ratio > 2].sum():.0f} of {np.sum(ratio > 2)}",
        f"{covered[ratio <= 2].mean():.0%}" if (ratio <= 2).any() else "",
        f"{np.median(seconds):.1f}",
    )


def known(seeds: range) -> None:
    table("spantini2019, with the model known", "RMSE: mean (range)", "Half-width: median")
    cases = {seed: spantini(seed) for seed in seeds}
    runs = [(ek.LETKF(c.known, seed=s).run(c.twin.observations), c) for s, c in cases.items()]
    errors = np.array([result.rmse(case.twin.truth, 400) for result, case in runs])
    width = np.median([result.settings["half_width"] for result, _ in runs])
    row("LETKF", f"{errors.mean():.2f} ({errors.min():.2f}–{errors.max():.2f})", f"{width:.1f}")


def wrong(seeds: range) -> None:
    """Equations that are not those of the measured record, by `fit` and by one pass."""
    table("Equation", "Free run, `fit`", "One pass of the ETKF: median (range)")
    for name, text in (
        ("emps", "q_meas'' = a*u_in - b*q_meas' - c*tanh(q_meas'/0.004) + d"),
        ("emps", "q_meas'' = a*u_in - b*q_meas' + d"),
        ("heat_exchanger", "th' = a - b*th - c*q"),
        ("heat_exchanger", "th' = a - b*th - c*q + d*q^2"),
    ):
        record, rows = forecast_cases.CASES[name]()[:2]
        model = ek.Equations(text, inputs=list(record.inputs))
        fit, errors = ek.fit(model, record[:rows]), []
        results = (ek.ETKF(model, seed=seed).run(record[:rows]) for seed in seeds)
        ends = [(one.state_mean[-1], one.parameter_mean[-1]) for one in results]
        for state, parameters in (fit.state_mean[-1], fit.parameter_mean), *ends:
            path = [state]
            for span in pairwise(record.times[rows - 1 :]):
                path.append(model.advance(path[-1], parameters, *span, inputs=record.inputs))
            errors.append(np.sqrt(np.mean((np.array(path)[1:, 0] - record.values[rows:, 0]) ** 2)))
        spread = f"{np.median(errors[1:]):.3g} ({min(errors[1:]):.3g}–{max(errors[1:]):.3g})"
        row(f"`{text}`", f"{errors[0]:.3g}", spread)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    others = {"known": known, "wrong": wrong}
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SETUPS | others))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ek.FilterWarning)
    names, seeds = options.names or SETUPS, range(options.first, options.first + options.seeds)
    trust = "Trusted, ratio to 2", "Trusted, over 2"
    if {*names} - {*others}:
        table("Set-up", "RMSE, known", "Ratio to 1.2", "Ratio", *trust, "Covered", "Seconds")
    for name in names:
        others.get(name, partial(report, name))(seeds)
