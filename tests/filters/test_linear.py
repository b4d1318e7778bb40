"""On linear Gaussian problems every filter is the Kalman filter, and both smoothers are exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import enkfml as ek

import cases
import oracles

TIMES = 6


class Problem:
    """Three state variables in very different units, and two parameters."""

    def __init__(self, rng, count, noise=(0, 0, 0, 0, 0), inflation=1.0):
        self.units = np.array([1e-3, 1.0, 1e4, 1e-2, 10.0])
        self.step = np.eye(5)
        self.step[:3] = 0.9 * np.eye(3, 5) + 0.15 * rng.standard_normal((3, 5))
        self.ensemble, self.noise = rng.standard_normal((9, 5)), np.diag(np.square(noise))
        mean, covariance = self.ensemble.mean(axis=0), np.cov(self.ensemble.T)
        self.batches, self.means, self.covariances, self.likelihoods = [], [], [], []
        for k in range(TIMES):
            if k:
                mean, covariance = (
                    self.step @ mean,
                    self.step @ covariance @ self.step.T + self.noise,
                )
            operator = np.pad(rng.standard_normal((count, 3)), [(0, 0), (0, 2)])
            values, std = rng.standard_normal(count), 0.5 + 2 * rng.random(count)
            mean, covariance, likelihood = oracles.kalman(
                mean, inflation**2 * covariance, operator, values, np.diag(std**2)
            )
            self.batches.append((k, values, std, operator[:, :3] / self.units[:3], np.zeros(count)))
            self.means.append(mean)
            self.covariances.append(covariance)
            self.likelihoods.append(likelihood)
        noise = np.array(noise) * self.units
        scaled = self.ensemble * self.units
        self.model = cases.linear_model(self.step * self.units[:, None] / self.units, 3)
        self.options = {"state": scaled[:, :3], "parameters": scaled[:, 3:], "inflation": inflation}
        self.options |= {"model_noise": noise[:3], "parameter_noise": noise[3:], "seed": 0}

    def check(self, result, means, covariances):
        mean = np.hstack([result.state_mean, result.parameter_mean]) / self.units
        std = np.hstack([result.state_std, result.parameter_std]) / self.units
        assert_allclose(mean, means, atol=1e-7)
        assert_allclose(std, np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)), atol=1e-7)


NOISES = [(0, 0, 0, 0, 0), (0.3, 0.5, 0.2, 0, 0), (0, 0.5, 0, 0.1, 0)]
UNLOCALISED = {"half_width": np.inf, "taper": 1, "noise_method": "sqrt"}
VARIANTS = [
    *((kind, {}) for kind in cases.GLOBAL),
    *((kind, UNLOCALISED) for kind in cases.LOCAL),
    (ek.ETKF, {"rotate": True}),
    (ek.IEnKF, {"variant": "transform"}),
]


@pytest.mark.parametrize(("kind", "options"), VARIANTS)
@pytest.mark.parametrize("count", [2, 15])
@pytest.mark.parametrize("noise", NOISES)
def test_equals_the_kalman_filter(rng, kind, options, count, noise):
    problem = Problem(rng, count, noise)
    kf = kind(problem.model, **problem.options, **options)
    result = kf.run(problem.batches)
    problem.check(result, problem.means, problem.covariances)
    final = np.cov((cases.augmented(kf) / problem.units).T)
    assert_allclose(final, problem.covariances[-1], atol=1e-7)
    if kind in cases.GLOBAL:
        assert_allclose(result.log_likelihood, problem.likelihoods, atol=1e-6)


@pytest.mark.parametrize(("kind", "options"), VARIANTS)
def test_fixed_inflation_multiplies_the_forecast_anomalies(rng, kind, options):
    problem = Problem(rng, 2, NOISES[1], inflation=1.1)
    result = kind(problem.model, **problem.options, **options).run(problem.batches)
    problem.check(result, problem.means, problem.covariances)


def test_state_and_parameters_can_be_inflated_apart(rng):
    problem = Problem(rng, 2)
    kf = ek.ETKF(problem.model, **problem.options | {"inflation": (1.5, 1.2)})
    before = cases.augmented(kf).std(axis=0)
    kf.assimilate(0, [0.0], 1e30, [0])
    assert_allclose(cases.augmented(kf).std(axis=0) / before, [1.5, 1.5, 1.5, 1.2, 1.2])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ek.EnKS, {}),
        (ek.EnKS, {"rotate": True}),
        (ek.IEnKS, {}),
        (ek.IEnKS, {"variant": "transform"}),
    ],
)
@pytest.mark.parametrize("lag", [1, 3, 10])
@pytest.mark.parametrize("noise", NOISES)
def test_smoothers_equal_rauch_tung_striebel(rng, kind, options, lag, noise):
    problem = Problem(rng, 2, noise)
    smoother = kind(problem.model, lag=lag, **problem.options, **options)
    result = smoother.run(problem.batches)

    def up_to(stop):
        moments = problem.means[:stop], problem.covariances[:stop]
        return oracles.rauch_tung_striebel(problem.step, problem.noise, *moments)

    exact = [[moment[k] for moment in up_to(k + lag + 1)] for k in range(TIMES)]
    problem.check(result.smoothed, *zip(*exact, strict=True))
    problem.check(smoother.smoothed(), *(moment[-lag - 1 :] for moment in up_to(TIMES)))


def test_square_root_noise_is_projected_on_a_small_ensemble(rng):
    ensemble = rng.standard_normal((5, 12))
    kf = ek.ETKF(cases.linear_model(np.eye(12), 12), state=ensemble, model_noise=0.5, time=0)
    kf.assimilate(4, [])
    x = oracles.split(ensemble)[1]
    assert_allclose(
        np.cov(kf.state.T), x @ x.T + 4 * 0.25 * x @ np.linalg.pinv(x, 1e-10), atol=1e-12
    )


def test_stochastic_noise_has_the_stated_variance():
    still = ek.Map(lambda x, p, t0, t1: x, 2000)
    options = {
        "model_noise": 0.5,
        "noise_method": "stochastic",
        "time": 0,
        "members": 20,
        "seed": 0,
    }
    kf = ek.ETKF(still, state=ek.Normal(1, 0), **options)
    kf.assimilate(4, [])
    assert_allclose(kf.state.mean(axis=0), 1)
    assert kf.state.var(axis=0, ddof=1).mean() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("variant", ["bundle", "transform"])
def test_iterations_find_the_mode_for_a_nonlinear_operator(variant):
    """Undamped Gauss-Newton steps overshoot on an arctangent, ever further."""
    from scipy.optimize import minimize_scalar

    prior, model = ek.Normal(3, 4), cases.linear_model(np.eye(1), 1)
    kf = ek.IEnKF(
        model, state=prior, inflation=1, variant=variant, tolerance=1e-4, iterations=60, seed=0
    )
    result = kf.run([(0, [0.2], 0.01, np.arctan)])
    mode = minimize_scalar(lambda x: ((x - 3) / 4) ** 2 + ((np.arctan(x) - 0.2) / 0.01) ** 2).x
    assert kf.state.mean() == pytest.approx(mode, abs=1e-3)
    assert result.iterations[0] > 2


@pytest.mark.parametrize("kind", cases.APPROXIMATE)
def test_the_approximate_filters_have_the_kalman_mean_and_their_own_covariance(kind, rng):
    """The DEnKF has a quarter of K H B H^T K^T too much; the EnKF is right on average."""
    members = 600 if kind is ek.EnKF else 9
    ensemble, operator = rng.standard_normal((members, 3)), rng.standard_normal((2, 3))
    prior = np.cov(ensemble.T)
    mean, covariance, _ = oracles.kalman(ensemble.mean(axis=0), prior, operator, [1, -1], np.eye(2))
    kf = kind(cases.linear_model(np.eye(3), 3), state=ensemble, inflation=1, seed=0)
    kf.assimilate(0, [1, -1], 1, operator)
    removed = prior - covariance
    excess = 0 if kind is ek.EnKF else removed @ np.linalg.solve(prior, removed) / 4
    assert_allclose(kf.state.mean(axis=0), mean, atol=1e-10)
    assert_allclose(
        np.cov(kf.state.T), covariance + excess, atol=0.06 if kind is ek.EnKF else 1e-10
    )
