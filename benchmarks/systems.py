"""Twin experiments beyond the paper's. Each takes a seed and returns its scores."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import expm

import enkfml as ek
from enkfml.experiments import paper


def cold_start(
    seed: int,
    cycles: int = 3000,
    scored: int = 1000,
    forcing: float = 8.0,
    density: float = 1.0,
    scale: float = 1.0,
    shift: float = 0.0,
    method: str = "ETKF",
) -> dict[str, float]:
    """Lorenz-96 with nothing set. Scores the last cycles, in the units of the truth."""
    twin = ek.simulate(ek.Lorenz96(40, forcing), cycles, density=density, seed=seed)
    seen = ek.Observations(twin.times, scale * twin.observations.values + shift, std=scale)
    result = getattr(ek, method)(ek.Monomial(40), seed=seed).run(seen)
    scores = {"rmse": result.rmse(scale * twin.truth + shift, cycles - scored) / scale}
    if (scale, shift) == (1, 0):
        errors = np.abs(result.parameter_mean[-1] - paper.lorenz96_coefficients(forcing))
        scores |= {
            "worst": errors.max(),
            "covered": np.mean(errors < 1.96 * result.parameter_std[-1]),
            "misses": np.sqrt(np.mean((errors / result.parameter_std[-1]) ** 2)),
        }
    return scores


def known(
    seed: int, forcing: float = 8.0, cycles: int = 3000, scored: int = 1000
) -> dict[str, float]:
    """The true model, with as many members as the cold start takes."""
    model = ek.Lorenz96(40, forcing)
    twin = ek.simulate(model, cycles, seed=seed)
    result = ek.ETKF(model, members=80, seed=seed).run(twin.observations)
    return {"rmse": result.rmse(twin.truth, cycles - scored)}


def lorenz63(seed: int, cycles: int = 10_000, std: float = 0.1) -> dict[str, float]:
    twin = ek.simulate(ek.Lorenz63(), cycles, interval=0.01, std=std, seed=seed)
    result = ek.ETKF(ek.Polynomial(["x", "y", "z"]), seed=seed).run(twin.observations)
    learned = dict(zip(result.parameter_names, result.parameter_mean[-1], strict=True))
    true = {
        "x: x": -10,
        "x: y": 10,
        "y: x": 28,
        "y: y": -1,
        "y: x*z": -1,
        "z: z": -8 / 3,
        "z: x*y": 1,
    }
    return {"worst": max(abs(learned[name] / value - 1) for name, value in true.items())}


def oscillator(seed: int, cycles: int = 4000, std: float | None = 0.3) -> dict[str, float]:
    """x'' = -x - 0.3 x' + noise, against the exact Kalman filter. The true error is 0.3."""
    interval, drift, rng = 0.25, np.array([[0, 1], [-1, -0.3]]), np.random.default_rng(seed)
    # Van Loan's block exponential gives the exact transition and its noise.
    blocks = expm(interval * np.block([[-drift, np.diag([0, 0.25])], [0 * drift, drift.T]]))
    step = blocks[2:, 2:].T
    noise = step @ blocks[:2, 2:]
    truth = rng.multivariate_normal([0, 0], noise, cycles)
    for k in range(1, cycles):
        truth[k] += step @ truth[k - 1]
    values = truth + 0.3 * rng.standard_normal(truth.shape)

    mean, covariance, exact = np.zeros(2), np.eye(2), np.empty_like(truth)
    for k, value in enumerate(values):
        exact[k], covariance = step @ mean, step @ covariance @ step.T + noise
        gain = covariance @ np.linalg.inv(covariance + 0.09 * np.eye(2))
        mean, covariance = exact[k] + gain @ (value - exact[k]), covariance - gain @ covariance
    seen = ek.Observations(interval * np.arange(cycles), values, std)
    result = ek.ETKF(ek.Polynomial(["x", "v"]), seed=seed).run(seen)
    ours, best = (
        np.linalg.norm((f - truth)[cycles // 2 :]) for f in (result.predicted_mean, exact)
    )
    return {"ratio": ours / best, "error": result.observed_std[-1].mean()}


def logistic(seed: int, method: str) -> dict[str, float]:
    """A wide prior on a capacity that the first observations say nothing about."""
    model = ek.Equations("x' = rate*x*(1 - x/capacity)")
    twin = ek.simulate(model, 60, 0.25, std=0.2, state=[0.5], parameters=[0.8, 10], seed=seed)
    kf = getattr(ek, method)(model, parameters=ek.LogNormal([1, 5], [0.5, 1]), seed=seed)
    result = kf.run(twin.observations)
    return {"miss": abs(result.parameter_mean[-1, 0] - 0.8) / result.parameter_std[-1, 0]}


def sea_temperature(seed: int) -> dict[str, float]:
    """Monthly El Niño temperatures, 1950-2010, with the season as a known input. The model is
    frozen after two thirds of the record, and forecasts the rest one month ahead."""
    from statsmodels.datasets import elnino

    values = elnino.load_pandas().data.drop(columns="YEAR").to_numpy().ravel()
    seen, split = ek.Observations(np.arange(len(values)) / 12, values), 2 * len(values) // 3
    season = {"sin": lambda t: np.sin(2 * np.pi * t), "cos": lambda t: np.cos(2 * np.pi * t)}
    learned = ek.ETKF(ek.Polynomial(["T"], inputs=season), seed=seed).run(seen[:split])
    tested = ek.ETKF(learned.learned_model(), seed=seed).run(seen[split:])
    return {"skill": tested.diagnostics().skill}


def local_forcing(
    seed: int, method: str, size: int = 40, cycles: int = 5000, every: int = 1
) -> dict[str, float]:
    rng = np.random.default_rng([seed, 3])
    forcing = 2 * np.sin(np.pi * np.arange(size) / 10) + 0.5 * rng.standard_normal(size)
    truth, seen = ek.Lorenz96(size) + ek.LocalForcing(size), range(0, size, every)
    twin = ek.simulate(truth, cycles, seed=seed, parameters=forcing, observed=seen)
    kf = getattr(ek, method)(ek.Monomial(size) + ek.LocalForcing(size), members=48, seed=seed)
    result = kf.run(twin.observations)
    # The constant holds the mean of the forcing.
    rows = np.linspace(cycles // 2, cycles - 1, 5).astype(int)
    errors = result.parameter_mean[rows, 18:] - (forcing - forcing.mean())
    return {
        "rmse": result.rmse(twin.truth, cycles * 4 // 5),
        "correlation": np.corrcoef(result.parameter_mean[-1, 18:], forcing)[0, 1],
        "covered": np.mean(np.abs(errors) < 1.96 * result.parameter_std[rows, 18:]),
    }


def network(seed: int, cycles: int = 7000) -> dict[str, float]:
    twin = ek.simulate(ek.Lorenz96(40), cycles, seed=seed)
    result = ek.ETKF(ek.ConvNet(40), seed=seed).run(twin.observations)
    return {"rmse": result.rmse(twin.truth, cycles - 1000)}


def two_scales(seed: int, model: str, cycles: int = 5000, **options: Any) -> dict[str, float]:
    """The slow variables of Lorenz05III."""
    twin = ek.simulate(ek.Lorenz05III(), cycles, seed=seed)
    physics = ek.Lorenz96(36, forcing=10.0)
    models = {
        "known": ek.Lorenz05III(),
        "physics": physics,
        "corrected": physics + ek.Monomial(36, 1),
    }
    result = ek.ETKF(models[model], seed=seed, **options).run(twin.observations)
    return {"rmse": result.rmse(twin.truth, cycles * 2 // 5, slice(36))}


def plane(
    seed: int, side: int = 32, cycles: int = 1000, density: float = 0.3, as_many: bool = True
) -> dict[str, float]:
    """Lorenz-96 advection along both axes of a torus, which is chaotic."""
    model = ek.Stencil((side, side), stencil=2, products="all")
    terms = {"1": 8.0, "x[i,j]": -1.0}
    for near, far, ahead in (("i-1,j", "i-2,j", "i+1,j"), ("i,j-1", "i,j-2", "i,j+1")):
        terms |= {f"x[{far}]*x[{near}]": -0.7, f"x[{near}]*x[{ahead}]": 0.7}
    true_model = ek.Stencil((side, side), stencil=2, step=0.05).fix(
        [terms.get(name.split(": ")[1], 0.0) for name in model.parameter_names]
    )
    start = true_model.advance(
        np.random.default_rng([seed, 3]).standard_normal(side**2), None, 0, 20
    )
    twin = ek.simulate(true_model, cycles, std=0.5, density=density, seed=seed, state=start)
    learned = ek.LETKF(model, seed=seed).run(twin.observations)
    reference = ek.LETKF(true_model, seed=seed).run(twin.observations)
    runs = {"rmse": learned, "known": reference}
    if as_many:
        larger = ek.LETKF(true_model, members=learned.settings["members"], seed=seed)
        runs["known with as many members"] = larger.run(twin.observations)
    return {name: result.rmse(twin.truth, cycles // 2) for name, result in runs.items()}
