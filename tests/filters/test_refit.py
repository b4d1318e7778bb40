"""With a right model and a short record, the default filter ends near the best fit."""

import numpy as np
import pytest
import systems
from scipy.optimize import least_squares

import enkfml as ek

DOSE = ek.Equations("gut' = -ka*gut\nc' = ka*gut - ke*c")
TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def concentration(ka, ke):
    return 10 * ka / (ka - ke) * (np.exp(-ke * TIMES) - np.exp(-ka * TIMES))


@pytest.mark.parametrize("kind", [ek.ETKF, ek.EnKS, ek.IEnKF])
@pytest.mark.parametrize("seed", range(3))
def test_a_vague_prior_does_not_lock_in_the_first_linearisation(kind, seed):
    values = concentration(1.5, 0.1) + 0.2 * np.random.default_rng(seed).standard_normal(10)
    centre = np.log([0.2, 0.03])

    def residuals(logs):
        return np.append((concentration(*np.exp(logs)) - values) / 0.2, (logs - centre) / 1.5)

    best = least_squares(residuals, np.log([1.5, 0.1]))
    std = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    priors = {"state": ek.Normal([10, 0], 0), "parameters": ek.LogNormal(np.exp(centre), 1.5)}
    kf = kind(DOSE, time=0, seed=seed, **priors)
    kf.run(ek.Observations(TIMES, values, 0.2, names=["c"]))
    assert (np.abs(np.log(kf.parameters).mean(axis=0) - best.x) < 0.5 * std).all()
    assert np.log(kf.parameters).std(axis=0, ddof=1) == pytest.approx(std, rel=0.3)


@pytest.mark.long
def test_the_iterative_smoother_escapes_its_false_modes():
    """Without the fits, a third of these runs end over three standard deviations off."""
    assert max(systems.logistic(seed, "IEnKS")["miss"] for seed in range(8)) < 3.5


@pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
@pytest.mark.long
def test_a_model_that_is_not_exact_keeps_honest_error_bars():
    model, misses = ek.Equations("x' = -k*x"), []
    for seed in range(20):
        twin = ek.simulate(
            model, 200, 0.2, 0.1, seed=seed, state=[3], parameters=[0.5], model_noise=0.3
        )
        result = ek.ETKF(model, parameters=ek.LogNormal(1, 1), seed=seed).run(twin.observations)
        misses.append((result.parameter_mean[-1, 0] - 0.5) / result.parameter_std[-1, 0])
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.5


def test_refits_of_a_model_in_python_are_rationed():
    calls = []

    def network(t, x, p):
        calls.append(t)
        return np.column_stack([x[:, 1], (p[:, 6:] * np.tanh(p[:, :6] * x[:, :1])).sum(axis=1)])

    swing = ek.Equations("x'' = -sin(x)")
    twin = ek.simulate(swing, 500, 0.2, 0.05, state=[2.5, 0], seed=0)
    prior = ek.Normal(np.append(np.linspace(0.2, 1.5, 6), np.zeros(6)), np.repeat([0.2, 1], 6))
    ek.ETKF(ek.ODE(network, 2, 12, step=0.2), parameters=prior, seed=0).run(
        ek.Observations(twin.times, twin.observations.values, 0.05)
    )
    assert len(calls) < 25 * 4 * 500  # four stages a step
