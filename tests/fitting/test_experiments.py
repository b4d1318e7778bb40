"""Real experiments: what their text can say, and the search for their optimum."""

import copy
import os
from functools import partial

import experiments
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares

import enkfml as ek

quiet = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
TIMES = np.arange(1.0, 13)
DOSED = "c' = -ke*c\nke = Cl/V\nc(0) = dose/V\nsignal = 2*c + offset"


def values(found):
    return dict(zip(found.parameter_names, found.parameter_mean, strict=True))


def dosed(dose, clearance, rng):
    signal = 2 * dose / 4 * np.exp(-clearance / 4 * TIMES) + 1 + rng.normal(0, 0.01, 12)
    return ek.Observations(TIMES, signal, 0.01, names=["signal"], constants={"dose": dose})


def test_outputs_first_values_constants_and_each(rng, tmp_path):
    series = [dosed(8, 1, rng), dosed(20, 2, rng)]
    found = ek.fit(ek.Equations(DOSED), series, each=["Cl"])
    assert (found.method, found.converged) == ("shooting", True)
    assert values(found) == pytest.approx({"Cl[0]": 1, "Cl[1]": 2, "V": 4, "offset": 1}, rel=0.02)
    assert_allclose(found.simulate([0, 2], series=1)[:, 0], [5, 5 / np.e], rtol=0.02)
    assert found.predict([14]).mean() == pytest.approx(1 + 10 * np.exp(-7), abs=0.01)
    found.save(tmp_path / "fit")
    assert str(ek.load(tmp_path / "fit")) == str(found)
    assert "c(0) = dose/V" in found.equations()
    assert len(found.plot().axes) > 4


@pytest.mark.parametrize("window", [None, "mean"])
@pytest.mark.parametrize(
    "kind",
    [ek.ETKF, ek.IEnKF, partial(ek.IEnKF, variant="transform"), partial(ek.IEnKS, lag=2)],
)
def test_a_linear_output_gives_the_exact_posterior(kind, window, rng):
    model = ek.Equations("c' = -0.3*c; signal = 2*c + offset + slope*t")
    decay = np.exp(-0.3 * TIMES) * (np.expm1(0.3) / 0.3 if window else 1)
    design = np.column_stack([2 * decay, np.ones(12), TIMES - 0.5 * bool(window)])
    signal = design @ [1, 0.5, -0.2] + rng.normal(0, 0.1, 12)
    priors = {"state": ek.Normal(0, 1), "parameters": ek.Normal(0, 1), "time": 0}
    kf = kind(model, inflation=1, seed=0, **priors)
    result = kf.run(ek.Observations(TIMES, signal, 0.1, names=["signal"], window=window))
    covariance = np.linalg.inv(np.eye(3) + design.T @ design / 0.01)
    assert_allclose(result.parameter_mean[-1], (covariance @ design.T @ signal)[1:] / 0.01, 1e-3)
    assert_allclose(result.parameter_std[-1], np.sqrt(np.diag(covariance))[1:], 1e-3)


@quiet
def test_a_filter_takes_outputs_and_first_values(rng):
    priors = {"Cl": ek.LogNormal(1.2, 0.3), "offset": ek.Normal(0.8, 0.3)}
    model = ek.Equations(DOSED, constants={"dose": 8, "V": 4})
    result = ek.ETKF(model, parameters=priors, seed=0).run(dosed(8, 1, rng))
    assert_allclose(result.parameter_mean[-1], [1, 1], atol=0.1)
    assert result.state_mean[0, 0] == pytest.approx(2 * np.exp(-0.25), abs=0.15)


def test_the_text_reads_back_in_every_form():
    text = "x' = if(t <= stop, a, 0) - r*x + u(t - 2*lag)\nr = if(x > 1, a, 2)\nx(0) = a/2"
    model, drive = ek.Equations(text, inputs=["u"]), {"u": ek.Input([0, 9], [0, 9])}
    p = dict(zip(model.parameter_names, [3, 0.5, 0.25], strict=True))
    fixed = copy.deepcopy(model.fix(p))
    printed = ek.models.printing.render(ek.models.statement.Statement(fixed.traits().equations), ())
    again = ek.Equations(printed.text)
    for one in fixed, again:
        assert_allclose(one.tendency(2, [[2], [1]], inputs=drive)[:, 0], [1, 0])
    exact = solve_ivp(lambda t, x: fixed.tendency(t, x, inputs=drive), (1, 5), [0.2], rtol=1e-10)
    assert_allclose(again.advance([0.2], None, 1, 5, inputs=drive), exact.y[:, -1], rtol=1e-4)
    assert "Piecewise((0.5, t <= 3), (0, True))" in str(printed.sympy()[0])
    assert "cases" in printed.latex()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x' = a; a = b; b = 2*a", "depends on itself"),
        ("x' = -x(t - 1)", "only an input"),
        ("x' = 1; x(0) = x", "numbers and parameters alone"),
        ("x' = 1; y(0) = 1", "expected a variable"),
        ("x' = if(x, 1, 2)", "<, <=, > or >="),
    ],
)
def test_bad_text_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        ek.Equations(text)


def test_the_time_of_a_switch_is_estimated(rng):
    times = np.linspace(0, 10, 41)
    x = (1 - np.exp(-np.minimum(times, 5.11))) * np.exp(-np.maximum(times - 5.11, 0))
    record = ek.Observations(times, x + rng.normal(0, 0.01, 41), 0.01)
    found = ek.fit(
        ek.Equations("x' = if(t < stop, 1, 0) - k*x"), record, parameters={"stop": ek.Normal(5, 1)}
    )
    assert found.parameter_mean[0] == pytest.approx(5.11, abs=0.04)
    assert 0.003 < found.parameter_std[0] < 0.03


def test_a_dead_time_is_estimated(rng):
    times, drive = np.arange(0.0, 300, 10), {"u": ek.Input([0, 20], [0, 1], "hold")}
    heat = 1 - np.exp(-np.maximum(times - 38, 0) / 60) + rng.normal(0, 0.003, 30)
    model = ek.Equations("T' = (u(t - lag) - T)/tau; T(0) = 0", inputs=["u"])
    priors = {"lag": ek.Uniform(0, 60), "tau": ek.LogNormal(100, 1)}
    found = ek.fit(model, ek.Observations(times, heat, inputs=drive), parameters=priors)
    assert values(found) == pytest.approx({"lag": 18, "tau": 60}, abs=1)


def test_a_column_that_the_model_lacks_is_not_guessed():
    record = ek.Observations(TIMES, np.ones((12, 2)), names=["A", "total"])
    with pytest.raises(ValueError, match="'total'"):
        ek.fit(ek.Equations("A' = -k1*A; B' = k1*A - k2*B"), record)


@quiet
@pytest.mark.parametrize(("high", "expected"), [(1e5, 0.3), (0.2, 0.2)])
def test_wide_bounds_and_a_bound_that_holds(high, expected, rng):
    record = ek.Observations(TIMES, 5 * np.exp(-0.3 * TIMES) + rng.normal(0, 0.02, 12), 0.02)
    found = ek.fit(ek.Equations("x' = -k*x"), record, parameters=ek.Uniform(1e-5, high))
    assert found.parameter_mean[0] == pytest.approx(expected, abs=0.01)
    assert not found.unidentified
    assert ("'k' is at its bound" in found.notes) == (high < 1)


@quiet
def test_a_gain_and_a_first_state_are_not_told_apart(rng):
    record = ek.Observations(TIMES, 5 * np.exp(-0.3 * TIMES) + rng.normal(0, 0.02, 12), names=["y"])
    assert ek.fit(ek.Equations("x' = -k*x; y = gain*x"), record).unidentified == (("gain", "x(0)"),)


@quiet
@pytest.mark.long
def test_hidden_variables_do_not_trap_the_search(rng):
    model, truth = (
        ek.Equations("x' = a/(1 + z^n) - b*x; y' = x - b*y; z' = y - b*z"),
        [1, 12.5, 0.4],
    )
    twin = ek.simulate(
        model, 40, 1, 0.03, seed=0, state=[0.1, 0.01, 0.001], parameters=truth, observed=[0]
    )
    first = ek.Normal([0.1, 0.01, 0.001], 0)
    found = ek.fit(model, twin.observations, state=first, parameters=ek.LogNormal(truth, 1))
    assert (
        np.sum((found.simulate(twin.times)[:, :1] - twin.observations.values) ** 2) < 70 * 0.03**2
    )


@quiet
@pytest.mark.long
@pytest.mark.parametrize(
    ("text", "state", "truth"),
    [
        ("S' = -b*S*I; I' = b*S*I - g*I", [0.99, 0.01], [1.5, 0.4]),
        ("r' = -a*r; y' = r*y", [0.8, 1], [0.3]),
    ],
)
def test_no_priors_give_what_least_squares_gives(text, state, truth):
    model = ek.Equations(text)
    twin = ek.simulate(model, 30, 0.5, 0.005, seed=0, state=state, parameters=truth, observed=[1])

    def misses(z):
        path = solve_ivp(
            lambda t, x: model.tendency(t, x, z[2:]), (0, 14.5), z[:2], t_eval=twin.times, rtol=1e-8
        )
        return path.y[1] - twin.observations.values[:, 0]

    best, found = least_squares(misses, [*state, *truth]).x[2:], ek.fit(model, twin.observations)
    assert_allclose(found.parameter_mean, best, rtol=0.01)


@pytest.mark.parametrize("method", ["shooting", "likelihood"])
def test_a_profile_is_that_of_the_exact_solution(method, rng):
    seen = 2 * np.exp(-0.6 * (TIMES - 1)) + rng.normal(0, 0.2, 12)

    def cost(k):
        shape = np.exp(-k * (TIMES - 1))
        return np.sum((seen - shape * (shape @ seen) / (shape @ shape)) ** 2) / 0.08

    found = ek.fit(
        ek.Equations("x' = -k*x"), ek.Observations(TIMES, seen, 0.2), model_noise=0, method=method
    )
    k = found.parameter_mean[0]
    ends = [brentq(lambda v: cost(v) - cost(k) - 1.92, k, end) for end in (0.01, 5)]
    assert_allclose(found.profile("k"), ends, rtol=0.05)


def test_errors_may_be_stated_for_some_columns(rng):
    seen = np.exp(-np.outer(np.arange(200) / 50, [1, 2])) + rng.normal(0, [0.01, 0.05], (200, 2))
    record = ek.Observations(np.arange(200) / 50, seen, [0.01, None])
    for method in "shooting", "likelihood":
        found = ek.fit(ek.Equations("a' = -k*a; b' = -2*k*b"), record, method=method)
        assert_allclose(found.observation_std, [0.01, 0.05], rtol=0.15)
    with pytest.raises(ValueError, match="all of the columns or for none"):
        ek.ETKF(found.model).run(record)


@quiet
@pytest.mark.skipif("ENKFML_DATA" not in os.environ, reason="needs ENKFML_DATA")
@pytest.mark.long
@pytest.mark.parametrize("name", ["Perelson", "Crauste"])
def test_published_optima_are_reached(name):
    problem = experiments.problems()[name]
    found = ek.fit(*experiments.set_up(problem), parameters=experiments.priors_of(problem)[0])
    cost = experiments.independent_cost(problem, values(found))
    assert cost < problem["negative_log_likelihood"] + 1
    assert found.log_likelihood == pytest.approx(-cost, abs=0.05)


@quiet
def test_a_forecast_keeps_positive_what_was_measured_so(rng):
    walk = 3 + 2 * np.sin(np.arange(60)) * rng.random(60)
    record = ek.Observations(np.arange(60), walk, 0.05, errors="lognormal")
    found = ek.fit(ek.Equations("x' = a - b*x"), record, model_noise=5)
    assert found.filter(seed=0).forecast([61, 62]).min() > 0


@pytest.mark.parametrize("interval", [2.4, 3])
def test_a_window_of_a_map_covers_the_steps_that_it_takes(interval, rng):
    """The map takes three steps in either interval, for a fit and for a filter."""
    means = (5 * 0.95 ** np.arange(1, 61)).reshape(20, 3).mean(axis=1) + rng.normal(0, 0.005, 20)
    model = ek.Map(lambda x, p, t0, t1: x * p, ["x"], ["a"], step=1)
    record = ek.Observations(interval * np.arange(1, 21), means, 0.005, window="mean")
    given = {"time": 0, "state": ek.Normal(5, 0), "parameters": ek.Normal(0.9, 0.1)}
    fitted = ek.fit(model, record, model_noise=0, **given).parameter_mean
    filtered = ek.ETKF(model, seed=0, **given).run(record).parameter_mean[-1]
    assert_allclose([fitted, filtered], 0.95, atol=5e-4)


@pytest.mark.long
def test_counts_that_scatter_wildly_about_a_constant_need_no_model_noise():
    """Their dispersion is past the greatest that is estimated."""
    for rng in map(np.random.default_rng, range(3)):
        counts = rng.poisson(20 * rng.gamma(0.08, 12, 80))
        found = ek.fit(
            ek.Equations("x' = -k*x"), ek.Observations(range(80), counts, errors="counts")
        )
        assert found.converged
        assert not found.model_noise.any()
        assert abs(found.parameter_mean[0]) < 3 * found.parameter_std[0]
