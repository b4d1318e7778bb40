"""The models and the simulated records of records.py."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import enkfml as ek

PINENE = ek.Equations("""
    pinene' = -(a + b)*pinene
    dipentene' = a*pinene
    alloocimene' = b*pinene - (c + d)*alloocimene + e*dimer
    pyronene' = c*alloocimene
    dimer' = d*alloocimene - e*dimer""")
ORAL_DOSE = ek.Equations("gut' = -ka*gut \n conc' = ka*ke*gut/Cl - ke*conc")
LOG_PREDATION = ek.Equations("u' = alpha - beta*exp(v) \n v' = -gamma + delta*exp(u)")
EPIDEMIC = ek.Equations("S' = -beta*S*I/763 \n I' = beta*S*I/763 - gamma*I")
DUFFING = ek.Equations("y'' = b*u - c*y' - k*y - g*y^3 + offset", inputs=["u"])


def solved(model: Any, parameters: Any, start: Any, times: Any) -> Any:
    """By SciPy, so that the data owe nothing to the integrator that fits them."""

    def rate(t: float, x: Any) -> Any:
        return model.tendency(t, x, parameters)

    span = times[[0, -1]]
    return solve_ivp(rate, span, start, "DOP853", times, rtol=1e-9, atol=1e-11).y.T


def chaotic(system: dict[str, Any], rng: np.random.Generator) -> tuple[Any, ek.Observations, Any]:
    model = ek.Polynomial(system["states"], system["degree"])
    true = np.array([system["coefficients"].get(name, 0) for name in model.parameter_names])
    times = np.arange(2000) * system["period"] / 100
    path = solved(model, true, system["start"], times)
    std = path.std(axis=0) / 10
    return model, ek.Observations(times, path + std * rng.standard_normal(path.shape), std), true


class Textbook:
    """A system of ODEBench. Estimates are the logarithms of its constants, and their errors."""

    def __init__(self, system: dict[str, Any], rng: np.random.Generator) -> None:
        lines = (f"x_{k}' = {rate}" for k, rate in enumerate(system["tendencies"]))
        self.model = ek.Equations("\n".join(lines).replace("cot(", "1/tan("))
        self.true = np.array([system["constants"][int(n[2:])] for n in self.model.parameter_names])
        self.start, self.times = system["start"], np.linspace(0, 10, 150)
        path = solved(self.model, self.true, self.start, self.times)
        self.std = path.std(axis=0) / 20
        values = path + self.std * rng.standard_normal(path.shape)
        self.observations = ek.Observations(self.times, values, self.std)
        self.prior = ek.LogNormal(self.true * rng.lognormal(0, 0.7, len(self.true)), 0.7)

    def best_fit(self) -> tuple[Any, Any]:
        count = len(self.true)

        def misses(p: Any) -> Any:
            """For each row of p."""
            path, constants = [p[:, count:]], np.exp(p[:, :count])
            for span in pairwise(self.times):
                path.append(self.model.advance(path[-1], constants, *span))
            data = (np.stack(path, axis=1) - self.observations.values) / self.std
            prior = (p[:, :count] - np.log(self.prior.median)) / 0.7
            return np.hstack([data.reshape(len(p), -1), prior])

        def slopes(p: Any) -> Any:
            nudged = misses(p + 1e-8 * np.eye(len(p) + 1, len(p), -1))
            return (nudged[1:] - nudged[0]).T / 1e-8

        start = np.append(np.log(self.true), self.start)
        best = least_squares(
            lambda p: misses(p[None])[0], start, slopes, x_scale="jac", ftol=1e-6, max_nfev=25
        )
        return best.x[:count], np.linalg.norm(np.linalg.pinv(best.jac)[:count], axis=1)

    def fitted(self) -> tuple[Any, Any]:
        found = ek.fit(self.model, self.observations, parameters=self.prior)
        return np.log(found.parameter_mean), found.parameter_std / found.parameter_mean

    def filtered(self) -> tuple[Any, Any]:
        kf = ek.ETKF(self.model, parameters=self.prior, seed=0)
        kf.run(self.observations)
        return np.log(kf.parameters).mean(axis=0), np.log(kf.parameters).std(axis=0, ddof=1)


def one_step(fit: ek.Fit, later: ek.Observations) -> tuple[float, float]:
    """The error of forecasting each later value from those before, and the share of the values
    within their 90% interval."""
    kf, misses, inside = fit.filter(seed=0), [], []
    for time, values in zip(later.times, later.values, strict=True):
        members = kf.predict([time])[0]
        low, high = np.percentile(members, [5, 95], axis=0)
        misses.append(members.mean(axis=0) - values)
        inside.append((low <= values) & (values <= high))
        kf.assimilate(time, values)
    return float(np.sqrt(np.mean(np.square(misses)))), float(np.mean(inside))


#: Equations, parameters, first state, noise, interval, observed variables and their error.
NOISY = {
    "Noisy relaxation": ("x' = a - b*x", [1, 0.5], [2], [1], 0.5, [0], 0.4),
    "Noisy oscillator, position only": (
        *("x'' = -k*x - c*x'", [1, 0.3], [1, 0], [0, 0.5], 0.4, [0], 0.05),
    ),
    "Noisy Van der Pol, position only": (
        *("x'' = m*(1 - x^2)*x' - k*x", [1, 1], [2, 0], [0, 0.4], 0.2, [0], 0.1),
    ),
    "Noisy Lorenz-63": (
        "x' = s*(y - x) \n y' = r*x - y - x*z \n z' = x*y - b*z",
        *([10, 28, 8 / 3], [1, 2, 20], [2, 2, 2], 0.05, [0, 1, 2], 1),
    ),
}


def noisy(name: str, rows: int, rng: np.random.Generator) -> tuple[Any, Any, ek.Observations]:
    """The noise comes twenty times in each interval, so it is as good as continuous."""
    text, true, start, noise, interval, seen, std = NOISY[name]
    model, seed = ek.Equations(text), int(rng.integers(2**32))
    options = {"state": start, "parameters": true, "model_noise": noise}
    path = ek.simulate(model, 20 * rows, interval / 20, seed=seed, **options).truth[::20, seen]
    values = path + std * rng.standard_normal(path.shape)
    names = [model.state_names[k] for k in seen]
    return model, np.array(true), ek.Observations(interval * np.arange(rows), values, names=names)


AWKWARD = ("30% censored", "Weekly totals", "5% gross outliers")


def awkward(name: str, rng: np.random.Generator) -> tuple[Any, ...]:
    """The model, its parameters, the options of the fit, the observations as they were made, and
    the same taken as normal values at an instant."""
    if name == "Weekly totals":
        model, true = ek.Equations("S' = -beta*S*I/1e4 \n I' = beta*S*I/1e4 - gamma*I"), [0.3, 0.15]
        days = np.linspace(0, 140, 20 * 70 + 1)
        ill = model.advance
        path = [np.array([9990.0, 10])]
        for span in pairwise(days):
            path.append(ill(path[-1], true, *span))
        rate = np.array(path)[:, 1]
        totals = ((rate[1:] + rate[:-1]) / 20).reshape(20, 70).sum(axis=1)
        times, counts = days[70::70], rng.poisson(totals)
        ours = ek.Observations(times, counts, names=["I"], errors="counts", window="sum")
        options = {"state": ek.Normal([9990, 10], 0), "time": 0, "parameters": ek.LogNormal(0.2, 1)}
        return model, np.array(true), options, ours, ek.Observations(times, counts / 7, names=["I"])
    model, true, times = ek.Equations("x' = a - k*x"), np.array([0.2, 0.5]), np.linspace(0, 10, 60)
    values = 0.4 + 4.6 * np.exp(-times / 2) + 0.15 * rng.standard_normal(len(times))
    if name == "30% censored":
        values = np.maximum(values, 0.47)
        ours = ek.Observations(times, values, limits=(0.47, None))
    else:
        values += np.where(rng.random(len(times)) < 0.05, rng.uniform(2, 5, len(times)), 0)
        ours = ek.Observations(times, values, errors="student")
    return model, true, {}, ours, ek.Observations(times, values)


def tables(rows: int, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """Five variables that are chaotic, and five dated ones that are driven by noise and seasons."""
    chaos = ek.simulate(ek.Lorenz96(5), rows, 0.05, std=0.3, seed=int(rng.integers(2**32)))
    mixing, weather = 0.7 * np.eye(5) + 0.08 * rng.standard_normal((5, 5)), np.zeros((rows, 5))
    for k in range(1, rows):
        weather[k] = mixing @ weather[k - 1] + rng.standard_normal(5)
    weather += 3 * np.sin(2 * np.pi * np.arange(rows)[:, None] / 365.25 + np.arange(5))
    dates, names = pd.date_range("2000-01-01", periods=rows, name="date"), list("abcde")
    return {
        "chaos": pd.DataFrame(chaos.observations.values, pd.Index(chaos.times, name="time"), names),
        "weather": pd.DataFrame(weather, dates, names),
    }
