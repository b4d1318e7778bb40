"""The trust-region optimiser, against SciPy's solvers and exact solutions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import lsq_linear, minimize_scalar

from enkfml.data.error_kinds import check_kinds
from enkfml.statespace.error_size import likeliest
from enkfml.statespace.optimiser import Subproblem, TrustRegion


def subproblem(rng, bounds=None):
    """Its columns are far from orthogonal, so that a bound on one moves the others."""
    triangle = np.linalg.qr(rng.standard_normal((6, 6)) + 2 * rng.standard_normal((6, 1)), "r")
    return Subproblem(triangle, 3 * rng.standard_normal(6), rng.lognormal(0, 1, 6), bounds)


def test_a_step_within_bounds_is_that_of_scipy(rng):
    for _ in range(200):
        bounds = rng.choice([0.3, 2, np.inf], (2, 6)) * [[-1], [1]]
        bounds[rng.integers(2), rng.random(6) < 0.3] = 0
        near = subproblem(rng, bounds)
        best = lsq_linear(near.triangle, near.target, bounds, "bvls", tol=1e-13)
        assert_allclose(near.solve(), best.x, atol=1e-7)


def test_a_limited_step_is_the_best_of_its_length(rng):
    for _ in range(20):
        near = subproblem(rng)
        radius = near.length(near.solve()) / 3
        length = near.length(change := near.solve(radius))
        assert radius <= length < 1.05 * radius
        # At the optimum on a sphere, the gradient points along the radius.
        gradient = (near.target - near.triangle @ change) @ near.triangle * near.unit
        assert_allclose(gradient / np.linalg.norm(gradient), change / near.unit / length, atol=1e-8)


class Rosenbrock(TrustRegion):
    def __init__(self, high):
        super().__init__(1.0)
        self.x, self.bounds = np.array([-1.2, 1]), np.array([[-np.inf, -np.inf], [high, np.inf]])

    def residuals(self, x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def expand(self):
        basis, triangle = np.linalg.qr([[-20 * self.x[0], 10], [-1, 0]])
        target = -basis.T @ self.residuals(self.x)
        return Subproblem(triangle, target, np.ones(2), self.bounds - self.x)

    def attempt(self, change, tolerance):
        gain = np.sum(self.residuals(self.x) ** 2 - self.residuals(self.x + change) ** 2) / 2
        self.x = self.x + change * (gain > 0)
        return gain


@pytest.mark.parametrize(("high", "optimum"), [(np.inf, [1, 1]), (0.5, [0.5, 0.25])])
def test_it_follows_a_curved_valley(high, optimum):
    search = Rosenbrock(high)
    assert search.converge(1e-14, 50)
    assert_allclose(search.x, optimum, atol=1e-6)


def test_a_search_that_finds_no_promised_gain_has_not_converged():
    search = Rosenbrock(np.inf)
    search.attempt = lambda change, tolerance: -1.0
    assert not search.converge(1e-6, 50)
    assert search.stuck


def size_found(errors, values, predicted, guess):
    kinds = check_kinds(values, errors, None, None)
    return likeliest(kinds, values, np.full((1, len(values)), predicted), np.ones(1), guess)[0]


@pytest.mark.parametrize("guess", [0.1, 3.0])
def test_the_likeliest_size_of_errors_is_that_of_scipy(rng, guess):
    values = 0.7 * rng.standard_t(4, 500)
    best = minimize_scalar(lambda s: -stats.t.logpdf(values, 4, 0, s).sum(), bounds=(0.01, 10))
    assert size_found("student", values, 0, guess) == pytest.approx(best.x, rel=2e-3)


def test_poisson_counts_are_seldom_called_overdispersed(rng):
    alarms = [size_found("counts", 1.0 * rng.poisson(20, 200), 20, 0) > 0 for _ in range(300)]
    assert 0.02 < np.mean(alarms) < 0.08  # the test's level is 5%
    spread = 1.0 * rng.negative_binomial(4, 4 / 24, 2000)
    assert size_found("counts", spread, 20, 0) == pytest.approx(0.5, rel=0.06)
