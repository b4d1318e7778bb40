"""Error control, stiffness and inputs, against exact solutions and SciPy."""

import ctypes
import json
from concurrent.futures import ThreadPoolExecutor

import equations as benchmark
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

import enkfml as ek
from enkfml._native.core import Engine
from enkfml.experiments.paper import lorenz96_coefficients
from enkfml.models.stepper import in_lanes

import cases


def forecast(model, x, p, span, workers=1):
    """As a filter makes it: the states, and the integrator with its counts."""
    x = np.asarray(x, float)
    lanes = in_lanes(x, np.broadcast_to(p, (len(x), model.n_parameters)).astype(float))
    engine, integrator = Engine(workers), model.propagator()
    lanes.update_moments(engine)
    integrator.advance(engine, lanes, lanes, 0.0, span, lanes)
    return lanes.read(0, model.n_state), integrator


@pytest.mark.long
def test_odebench_agrees_with_scipy(data):
    pytest.importorskip("sympy")
    for system in json.loads(data("odebench/systems.json").read_text()):
        assert benchmark.odebench_error(system, end=3.0) < 1e-5, system["about"]


@pytest.mark.parametrize("name", benchmark.STIFF)
def test_stiff_systems_agree_with_scipy(name):
    text, rhs, start, times = benchmark.STIFF[name]
    true = benchmark.reference(rhs, start, times, rtol=1e-10)
    assert benchmark.error(benchmark.path(ek.Equations(text), start, times), true) < 1e-5
    at_once = ek.Equations(text).advance(start, None, 0, times[-1])
    assert (abs(at_once - true[-1]) < 1e-5 * np.ptp(true, axis=0)).all()


def exchange(t, x, p):
    flow = p[:, 0] * (x[:, 1] - x[:, 0])
    return np.column_stack([flow, -flow - p[:, 1] * x[:, 1]])


@ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.POINTER(ctypes.c_double)] * 3)
def compiled_exchange(t, x, p, dxdt):
    dxdt[0] = p[0] * (x[1] - x[0])
    dxdt[1] = -dxdt[0] - p[1] * x[1]


EXCHANGES = {
    "text": lambda: ek.Equations(benchmark.EXCHANGE),
    "python": lambda: ek.ODE(exchange, 2, 2),
    "compiled": lambda: ek.ODE(compiled_exchange, 2, 2),
    "mixed": lambda: ek.Polynomial(["a", "b"], 0).fix([0, 0]) + ek.ODE(exchange, 2, 2),
}


@pytest.mark.parametrize("kind", EXCHANGES)
def test_every_kind_of_model_has_the_stiff_method(kind, kernels):
    rates = np.geomspace(30, 1e7, 9)
    true = [expm(5 * np.array([[-r, r], [r, -r - 0.3]]))[:, 0] for r in rates]
    p = np.column_stack([rates, np.full(9, 0.3)])
    assert_allclose(EXCHANGES[kind]().advance([[1.0, 0]] * 9, p, 0, 5), true, 1e-5)


def test_a_stiff_system_may_be_forced_and_need_pivots():
    model = ek.Equations("x' = -1e6*(x - cos(t)) - sin(t)")
    assert model.advance([1.0], None, 0, 10) == pytest.approx(np.cos(10), abs=1e-5)
    matrix = np.array([[0, 1, 0, 0], [-1e8, -2e4, 1e8, 0], [0, 0, 0, 1], [1e-3, 0, -1, 0]])
    lanes = np.eye(4)
    found = ek.Polynomial(list("abcd"), 1).advance(lanes, np.insert(matrix, 0, 0, 1).ravel(), 0, 3)
    assert_allclose(found.T, expm(3 * matrix), atol=1e-5)


@pytest.mark.parametrize("rate", [30, 10_000])
@pytest.mark.long
def test_the_stiff_exchange_is_learned_with_honest_error_bars(rate):
    model = ek.Equations(benchmark.EXCHANGE, constants={"rate": rate})
    runs = [ek.ETKF(model, seed=k).run(benchmark.exchange_record(rate, k)) for k in range(10)]
    mean, std = np.array([[r.parameter_mean[-1, 0], r.parameter_std[-1, 0]] for r in runs]).T
    assert (abs(mean - 0.3) < 1.96 * std).sum() >= 8
    assert std.max() < 0.15 * 0.3


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_accuracy_does_not_depend_on_units(unit):
    model = ek.Equations("x'' = -w^2*x; y' = w*(x*1e9 - y)")
    found = model.advance([unit, 0, 0], [1 / unit], 0, 7 * unit) / [unit, 1, 1e9 * unit]
    lag = (np.cos(7) + np.sin(7) - np.exp(-7)) / 2
    assert_allclose(found, [np.cos(7), -np.sin(7), lag], 1e-5)


@pytest.mark.parametrize(
    ("text", "end", "value"),
    [
        ("x' = cos(2*π*t)", 90.25, 0.5 / np.pi),
        ("x' = t^8", 1, 1 / 9),
        ("x' = 50*(sign(t - 3) - sign(t - 3.01))", 1000, 1),
        ("x' = max(0, 1 - abs(t - 500)/0.5)", 1000, 0.5),
        ("x' = exp(-((t - 7.3)/0.05)^2)", 24, 0.05 * np.sqrt(np.pi)),
        ("x' = sign(sin(t - 1)) + 1", 5, 2 * np.pi),
        ("x' = (0.1 + y) - y - 0.1; y' = cos(y)^2 + 1", 50, 0),
    ],
)
def test_time_dependence_is_not_stepped_over(text, end, value):
    model = ek.Equations(text)
    assert model.advance(np.zeros(model.n_state), None, 0, end)[0] == pytest.approx(value, abs=1e-6)


def test_a_pulse_inside_python_code_is_seen_as_well_as_by_a_fixed_step():
    model = ek.ODE(lambda t, x, p: 0 * x + (3.3 < t < 3.4), 1)
    assert model.advance([0.0], None, 0, 6) == pytest.approx(0.1, 1e-6)


def test_members_take_the_same_steps_so_their_differences_are_smooth():
    x = np.array([1.0, 1, 20]) + 1e-9 * np.arange(3)[:, None]
    a, b, c = ek.Equations(benchmark.LORENZ63).advance(x, None, 0, 1)
    assert_allclose(b - a, c - b, atol=1e-4 * abs(b - a).max())


def test_a_given_step_is_classical_runge_kutta(kernels, rng):
    for members in 1, 9, 50:
        x = rng.normal(5, 3, (members, 3))
        found = ek.Equations(benchmark.LORENZ63, step=0.01).advance(x, None, 0, 0.333)
        assert_allclose(found, ek.Lorenz63().advance(x, None, 0, 0.333), 1e-11)


def test_a_filter_usually_takes_one_step_with_an_error_far_below_the_spread(rng):
    x, model = rng.normal([5, 5, 20], 0.3, (16, 3)), ek.Equations(benchmark.LORENZ63)
    for span, most in (0.02, 1), (0.5, 15):
        found, integrator = forecast(model, x, [], span)
        assert integrator.steps <= most
        assert (abs(found - model.advance(x, None, 0, span)) < 0.03 * found.std(axis=0)).all()


@pytest.mark.parametrize("unit", [1e-3, 0.25, 1, 1e4])
def test_monomial_keeps_the_papers_step_only_where_it_suits(unit, rng):
    x = cases.lorenz96(1).truth[0] + 0.2 * rng.standard_normal((12, 40))
    found, integrator = forecast(ek.Monomial(40), x, lorenz96_coefficients() / unit, 0.2 * unit)
    true = ek.Lorenz96(step=0.05 if unit == 1 else 0.005).advance(x, None, 0, 0.2)
    assert_allclose(found, true, atol=1e-12 if unit == 1 else 0.01)
    assert integrator.steps <= 12


def test_members_that_blow_up_do_not_hold_up_a_filter():
    x = np.append(np.linspace(-1, 0.3, 18), [2, 5])[:, None]
    found, integrator = forecast(ek.Equations("x' = x^2"), x, [], 1.0)
    assert np.isnan(found[18:]).all()
    assert_allclose(found[:18], (x / (1 - x))[:18], atol=1e-3)
    assert integrator.steps < 40


def test_a_member_that_only_grows_is_kept():
    rates = np.append(np.full(19, -1.0), 9)[:, None]
    found, _ = forecast(ek.Equations("x' = r*x"), np.linspace(1, 2, 20)[:, None], rates, 1.0)
    assert found[-1] == pytest.approx(2 * np.exp(9), 1e-2)


def test_what_cannot_be_integrated_is_reported():
    with pytest.warns(ek.FilterWarning, match="1 of 2 members could not be integrated"):
        found = ek.Equations("x' = x^2").advance([[0.5], [2.0]], None, 0, 1)
    assert_allclose(found.ravel(), [1, np.nan], 1e-7)
    with pytest.raises(ek.DivergenceError, match=r"accurately past time 1\b.*step="):
        ek.Equations("x' = -sign(x - 1)").advance([2.0], None, 0, 50)
    with pytest.raises(ek.DivergenceError, match="leaves the domain"):
        ek.simulate(ek.Equations("x' = -1 - sqrt(x)"), 5, 1, state=[1])


def test_threads_and_workers_change_nothing(rng):
    model = ek.Stencil(1500, degree=2)
    x, p = rng.standard_normal((40, 1500)), 0.2 * rng.standard_normal(model.n_parameters)
    with ThreadPoolExecutor(3) as pool:
        one, *others = pool.map(lambda workers: forecast(model, x, p, 0.7, workers)[0], [1, 2, 3])
    assert_array_equal(others, [one, one])


@pytest.mark.parametrize("span", [0.01, 0.7])
def test_a_large_system_is_advanced_alike_in_place_and_into_another_ensemble(span, rng):
    model, engine = ek.Stencil(1500, degree=2), Engine(2)
    x, p = rng.standard_normal((20, 1500)), 0.1 * rng.standard_normal((20, model.n_parameters))
    source, target = in_lanes(x, p), in_lanes(0 * x, 0 * p)
    source.update_moments(engine)
    model.propagator().advance(engine, source, target, 0, span, source)
    assert_array_equal(target.read(0, target.rows), np.hstack([forecast(model, x, p, span)[0], p]))


INFUSED = 500 * (1 - np.exp(-0.02)) * np.exp(-0.2 * (24 - 13.47))
INFUSIONS = {
    "hold": ek.Input([0, 13.37, 13.47], [0, 100, 0], "hold"),
    "jumps": ek.Input([0, 13.37, 13.37, 13.47, 13.47, 24], [0, 0, 100, 100, 0, 0]),
    "table": ([0, 13.37, 13.37 + 1e-9, 13.47, 13.47 + 1e-9, 24], [0, 0, 100, 100, 0, 0]),
    "function": lambda t: 100.0 * (13.37 <= t < 13.47),
}


@pytest.mark.parametrize("kind", INFUSIONS)
def test_a_short_infusion_is_not_stepped_over(kind):
    inputs = {"dose": INFUSIONS[kind]}
    models = [
        ek.Equations("c' = dose - 0.2*c", inputs=inputs),
        ek.ODE(lambda t, x, p, u: u[0] - 0.2 * x, 1, inputs=inputs),
        ek.Polynomial(["c"], 1, None if kind == "function" else 0.2, inputs=inputs).fix(
            [0, -0.2, 1]
        ),
    ]
    for model in models:
        assert model.advance([0.0], None, 0, 24) == pytest.approx(INFUSED, 1e-6)
        assert forecast(model, [[-0.1], [0.1]], [], 24.0)[0].mean() == pytest.approx(INFUSED, 1e-3)


@pytest.mark.parametrize("step", [None, 10])
def test_values_between_samples_are_as_declared(step, rng):
    times, values = np.cumsum(rng.uniform(0.1, 1, 9)), rng.standard_normal(9)
    areas = {
        "hold": values[:-1] @ np.diff(times),
        "linear": np.diff(times) @ (values[1:] + values[:-1]) / 2,
        "cubic": CubicSpline(times, values).integrate(times[0], times[-1]),
    }
    model, stops = ek.Equations("x' = u", inputs=["u"], step=step), np.linspace(*times[[0, -1]], 4)
    for between, area in areas.items():
        given = ek.Input(times, values, between)
        assert_allclose(benchmark.path(model, [0], stops, inputs={"u": given})[-1], area)
        assert_allclose(given(times), values, atol=1e-14)
        assert model.tendency(2, [0], inputs={"u": given})[0] == pytest.approx(given(2))


@pytest.mark.parametrize("step", [None, 0.01])
def test_each_dose_is_given_once_just_after_the_observation_at_its_time(step):
    model = ek.Equations("c' = dose/V - k*c", inputs=["dose"], step=step)
    when, amounts = np.array([0, 0.3, 0.3, 0.45, 0.7]), np.array([10, 1, 2, 5, 4.0])
    inputs = {"dose": ek.Input(when, amounts, "impulse")}
    twin = ek.simulate(model, 12, 0.1, state=[0], parameters=[2, 0.5], inputs=inputs)
    since = twin.times[:, None] - when
    assert_allclose(twin.truth[:, 0], (since > 1e-9) * np.exp(-0.5 * since) @ amounts / 2, 1e-8)


def test_the_parts_of_a_sum_read_their_own_inputs():
    first = ek.Polynomial(["x"], 1, inputs={"u": lambda t: 3.0, "v": None})
    model = first + ek.ODE(lambda t, x, p, u: x * 0 + 100 * u[0], 1, inputs=["w"])
    inputs = {"w": ek.Input(0, 5), "v": ek.Input(0, 7), "unused": ek.Input(0, 1)}
    assert model.traits().inputs == ("v", "w")
    assert model.tendency(0, [0], [0, 0, 1, 10], inputs=inputs) == 573
    with pytest.raises(ValueError, match="needs the input 'v'"):
        model.advance([0], [0, 0, 1, 10], 0, 1)


def test_going_past_an_input_says_what_is_assumed():
    model = ek.Equations("x' = u", inputs=["u"])
    with pytest.warns(ek.FilterWarning, match="'u' ends at 1; .* keep its last value, 2"):
        found = model.advance([0], None, 0, 3, inputs={"u": ek.Input([0, 1], [0, 2])})
    assert found == pytest.approx(5)


def test_an_input_skips_missing_samples_and_can_be_continued():
    given = ek.Input([0, 1, 2, 3], [0, np.nan, 4, 9]).joined(ek.Input([2, 4], [0, 1]))
    assert_allclose(given([-1, 1, 2, 3, 9]), [0, 2, 0, 0.5, 1])
    days = np.array(["2020-01-01", "2020-01-03"], "datetime64[D]")
    assert_allclose(ek.Input(days, [[0, 1], [4, 1]])(days[0] + 1), [2, 1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 1], [1]), "one value for each time"),
        (([1, 0], [1, 1]), "must not go back"),
        (([0], [np.nan]), "at least one value"),
        (([0], [np.inf]), "finite"),
        (([0], [1], "nearest"), "between"),
        (([0, 0, 1], [1, 2, 3], "cubic"), "time twice"),
    ],
)
def test_a_bad_input_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        ek.Input(*arguments)


def test_polynomial_follows_a_period_with_hidden_derivatives(rng):
    options = {"period": 12, "harmonics": 1, "seasonal_degree": 0, "input_degree": 1}
    model = ek.Polynomial(["x"], 2, inputs=["u"], order=2, trend=True, **options)
    x, v, u, t = 0.5, -2.0, 3.0, 1.0
    terms = [1, x, v, u, x * x, x * v, v * v, np.cos(np.pi / 6), np.sin(np.pi / 6), t]
    p = rng.standard_normal(10)
    assert_allclose(model.tendency(t, [x, v], p, inputs={"u": ek.Input(0, u)}), [v, p @ terms])
    assert model.parameter_names[5:8] == ("x': x*x'", "x': x'^2", "x': cos(2*π*t/12)")
    assert model.term_degrees.tolist() == [0, 1, 1, 1, 2, 2, 2, 0, 0, 0]
