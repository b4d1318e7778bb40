"""`fit` against closed forms, SciPy and published estimates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import enkfml as ek
from enkfml.fitting import likelihood

pytestmark = pytest.mark.filterwarnings("error::enkfml.FilterWarning")

DECAY = ek.Equations("x' = a - k*x")
TIMES = np.linspace(0, 10, 40)


def decay(t, a, k, start):
    return a / k + (start - a / k) * np.exp(-k * t)


def assert_same_fit(found, values, std, within=0.05):
    assert found.converged
    assert_allclose((found.parameter_mean - values) / std, 0, atol=within)
    assert_allclose(found.parameter_std, std, rtol=2 * within)


def most_likely(cost, start):
    """The optimum, and its errors from a Hessian by differences."""
    best = optimize.minimize(
        cost, start, method="Nelder-Mead", tol=1e-7, options={"maxfev": 9000}
    ).x
    moves = 1e-3 * np.diag(best)
    hessian = [
        [
            cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b)
            for a in moves
        ]
        for b in moves
    ]
    return best, 2e-3 * np.abs(best) * np.sqrt(np.diag(np.linalg.inv(hessian)))


@pytest.fixture
def measured(rng):
    return decay(TIMES, 0.2, 0.5, 5) + 0.1 * rng.standard_normal(len(TIMES))


MODELS = {
    "text": DECAY,
    "python": ek.ODE(lambda t, x, p: p[:, :1] - p[:, 1:] * x, ["x"], ["a", "k"]),
    "map": ek.Map(lambda x, p, t0, t1: decay(t1 - t0, p[:, :1], p[:, 1:], x), ["x"], ["a", "k"]),
}


@pytest.mark.parametrize(("kind", "seed"), [([*MODELS][k % 3], k) for k in range(9)])
def test_exact_equations_give_least_squares(kind, seed):
    measured = np.random.default_rng(seed).normal(decay(TIMES, 0.2, 0.5, 5), 0.1)
    keep = np.r_[:12, 20:40:2]
    values, seen = np.where(keep == 5, np.nan, measured[keep]), keep[keep != 5]
    best, covariance = optimize.curve_fit(
        decay, TIMES[seen], measured[seen], [0.2, 0.5, 5], np.full(len(seen), 0.1), True
    )
    found = ek.fit(MODELS[kind], ek.Observations(TIMES[keep], values, 0.1))
    std = np.sqrt(np.diag(covariance))
    assert_same_fit(found, best[:2], std[:2])
    assert_allclose(
        found.parameter_correlation[0, 1], covariance[0, 1] / std[0] / std[1], atol=0.01
    )
    assert_allclose(found.state_mean[:, 0], decay(TIMES[keep], *best), atol=0.005)
    assert_allclose(found.state_std[0], std[2], rtol=0.05)
    assert_allclose(found.simulate(TIMES)[:, 0], decay(TIMES, *best), atol=0.005)
    assert not found.model_noise.any()


@pytest.mark.parametrize("seed", range(6))
def test_a_noisy_system_gets_its_exact_likelihood(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.1, 0.4, 150))

    def covariance(k, q, r):
        return q**2 / (2 * k) * np.exp(-k * np.abs(times - times[:, None])) + r**2 * np.eye(150)

    values = np.linalg.cholesky(covariance(1, 1, 0.4)) @ rng.standard_normal(150)

    def cost(p):  # with a flat prior on the first state
        fading = np.exp(-p[0] * (times - times[0]))
        total = covariance(*p) + 1e4 * np.outer(fading, fading)
        return (values @ np.linalg.solve(total, values) + np.linalg.slogdet(total)[1]) / 2

    best, std = most_likely(cost, [1, 1, 0.4])
    found = ek.fit(ek.Equations("x' = -k*x"), ek.Observations(times, values))
    # The fit allows for the degrees of freedom that it uses up, which moves it a little.
    assert (
        cost([*found.parameter_mean, *found.model_noise, *found.observation_std])
        < cost(best) + 0.03
    )
    assert_same_fit(found, best[:1], std[:1], 0.2)


def test_chaos_gives_up_exactly_its_terms():
    twin = ek.simulate(ek.Lorenz63(), 600, 0.02, std=0.8, seed=0)
    found = ek.fit(ek.Polynomial(["x", "y", "z"], 2), twin.observations, select=True)
    true = {
        "x: x": -10,
        "x: y": 10,
        "y: x": 28,
        "y: y": -1,
        "y: x*z": -1,
        "z: z": -8 / 3,
        "z: x*y": 1,
    }
    expected = np.array([true.get(name, 0) for name in found.parameter_names])
    assert np.array_equal(found.parameter_mean != 0, expected != 0)
    assert (np.abs(found.parameter_mean - expected) <= 4 * found.parameter_std).all()
    assert found.equations().count("±") == 7
    assert np.sqrt(np.mean((found.state_mean - twin.truth) ** 2)) < 0.2


def test_series_have_their_own_first_states_and_inputs(rng):
    model, series = ek.Equations("x' = b*u - k*x", inputs=["u"]), []
    for start, level in [(5, 0), (0, 2), (1, -1)]:
        values = decay(TIMES[1:], 1.5 * level, 0.5, start) + 0.01 * rng.standard_normal(39)
        series.append(
            ek.Observations(TIMES[1:], values, inputs={"u": ek.Input([0], [level], "hold")})
        )
    found = ek.fit(model, series, state=[ek.Normal(5, 0), None, {"x": ek.LogNormal(1, 1)}], time=0)
    assert (np.abs(found.parameter_mean - [1.5, 0.5]) < 3 * found.parameter_std).all()
    assert_allclose(found.observation_std, 0.01, rtol=0.2)
    assert_allclose(found.simulate([0], series=2), 1, atol=0.02)
    pushed = found.simulate(TIMES, [0], {"u": ek.Input([0, 10], [1, 1])})
    assert_allclose(pushed[:, 0], decay(TIMES, 1.5, 0.5, 0), atol=0.01)


def test_a_parameter_with_no_natural_size_needs_no_prior(rng):
    values = 740 / (1 + 73 * np.exp(-0.8 * TIMES)) + 5 * rng.standard_normal(40)
    found = ek.fit(ek.Equations("n' = r*n*(1 - n/K)"), ek.Observations(TIMES, values))
    assert (np.abs(found.parameter_mean - [0.8, 740]) < 3 * found.parameter_std).all()
    assert found.parameter_std[1] < 5


def test_an_operator_and_correlated_errors(rng):
    covariance = np.array([[1, 0.8], [0.8, 1]]) / 100

    def seen(x):
        return np.column_stack([np.log(x[:, 0]), x[:, 0] ** 2])

    values = seen(decay(TIMES, 0.2, 0.5, 5)[:, None]) + rng.multivariate_normal(
        [0, 0], covariance, 40
    )
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    best = optimize.least_squares(
        lambda p: ((seen(decay(TIMES, *p)[:, None]) - values) @ whiten.T).ravel(), [0.2, 0.5, 5]
    )
    observations = ek.Observations(TIMES, values, operator=seen, covariance=covariance)
    found = ek.fit(DECAY, observations, parameters=ek.Uniform(0, 3), model_noise=0)
    assert_same_fit(found, best.x[:2], np.linalg.norm(np.linalg.pinv(best.jac), axis=1)[:2])


KINDS = {
    "lognormal": lambda y, x: stats.lognorm.logpdf(y, 0.1, scale=x),
    "student": lambda y, x: stats.t.logpdf(y, 4, x, 0.1),
    "censored": lambda y, x: np.where(
        y <= 0.6, stats.norm.logcdf(0.6, x, 0.1), stats.norm.logpdf(y, x, 0.1)
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_errors_give_their_own_likelihood(measured, kind):
    values, options = measured.copy(), {"errors": kind}
    if kind == "student":
        values[9] += 5
    elif kind == "censored":
        values, options = np.maximum(values, 0.6), {"limits": (0.6, None)}
    best, std = most_likely(lambda p: -KINDS[kind](values, decay(TIMES, *p)).sum(), [0.2, 0.5, 5])
    found = ek.fit(DECAY, ek.Observations(TIMES, values, 0.1, **options), model_noise=0)
    assert_same_fit(found, best[:2], std[:2], 0.12)


def test_angles_wrap_and_sums_add_up(rng):
    headings = (100 * TIMES + 2 * rng.standard_normal(40)) % 360 - 180
    turning = ek.fit(ek.Equations("h' = w"), ek.Observations(TIMES, headings, errors="degrees"))
    assert abs(turning.parameter_mean[0] - 100) < 3 * turning.parameter_std[0] < 0.5
    ends = np.arange(1.0, 9)
    totals = np.diff(0.4 * np.arange(9) - 9.2 * np.exp(-np.arange(9) / 2))
    observations = ek.Observations(ends, totals, 1e-4, window="sum")
    assert_allclose(ek.fit(DECAY, observations, time=0).parameter_mean, [0.2, 0.5], rtol=1e-3)


@pytest.mark.parametrize("prior", [None, ek.LogNormal(1, 2)])
def test_what_is_not_identified_is_named(measured, prior):
    model = ek.Equations("x' = a - (b + c)*x" if prior is None else "x' = a - b*c*x")
    with pytest.warns(ek.FilterWarning, match="'b', 'c' are not separately identified"):
        found = ek.fit(model, ek.Observations(TIMES, measured, 0.1), parameters=prior)
    assert found.unidentified == (("b", "c"),)
    assert abs(found.parameter_correlation[1, 2]) > 0.99
    assert not found.verdict().reliable


def test_failures_are_plain(measured):
    observations = ek.Observations(TIMES, measured)
    with pytest.raises(ek.DivergenceError, match="not defined"):
        ek.fit(ek.Equations("x' = k*log(-1 - x^2)"), observations)
    for options, message in [
        ({"time": 1}, "after the first observation"),
        ({"model_noise": -1}, "model_noise must not be negative"),
        ({"state": [None, None]}, "priors for 2 series"),
    ]:
        with pytest.raises(ValueError, match=message):
            ek.fit(DECAY, observations, **options)
    with pytest.raises(ValueError, match="no values"):
        ek.fit(DECAY, ek.Observations(TIMES, measured * np.nan))
    with pytest.raises(ZeroDivisionError):
        ek.fit(ek.ODE(lambda t, x, p: x + 1 // (t < 5), 1), observations)


def test_published_estimates(data):
    import record_cases as cases

    kinetics = ek.read_observations(data("pinene.csv"), std=0.7)
    options = {"parameters": ek.LogNormal(1e-4, 3), "model_noise": 0, "time": 0}
    found = ek.fit(cases.PINENE, kinetics, state=ek.Normal([100, 0, 0, 0, 0], 0), **options)
    assert np.sum((found.state_mean - kinetics.values) ** 2) < 19.9

    boys = ek.read_observations(data("influenza.csv"))
    ill = ek.Observations(boys.times, boys.values, names=["I"], errors="counts")
    found = ek.fit(cases.EPIDEMIC, ill, state=ek.Normal([762, 1], 0), time=0, model_noise=0)
    assert_allclose((found.parameter_mean - [1.727, 0.541]) / [0.042, 0.037], 0, atol=0.5)


def test_a_refit_that_fails_is_a_doubt(monkeypatch, rng):
    def fail(*arguments):
        raise likelihood.NotFiniteError

    times = np.arange(60) / 10
    record = ek.Observations(times, np.exp(-times / 2) + rng.normal(0, 0.02, 60))
    found = ek.fit(ek.Equations("x' = -k*x"), record, method="likelihood")
    monkeypatch.setattr(likelihood, "refine", fail)
    assert "blows up" in found.verdict().doubts[0]
