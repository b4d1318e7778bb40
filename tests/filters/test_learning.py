"""Short versions of benchmarks/accuracy.py, against published figures and exact solutions."""

import warnings

import numpy as np
import pytest
import systems
from accuracy import dapper_set_up
from numpy.testing import assert_allclose

import enkfml as ek
from enkfml.experiments import paper

import cases

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("case", "published", "slack"),
    [
        ("ETKF", 0.18, 0.02),
        ("EnKF", 0.22, 0.02),
        ("DEnKF", 0.18, 0.02),
        ("serial", 0.18, 0.02),
        ("finite-size 1", 0.21, 0.02),
        ("finite-size 2", 0.18, 0.02),
        ("LETKF", 0.22, 0.02),
        ("IEnKF", 0.46, 0.03),
        ("IEnKF, L63", 0.31, 0.03),
    ],
)
def test_dapper_scores(case, published, slack):
    """These settings are tuned to the edge, so a run is now and then lost: take the median."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ek.FilterWarning)
        scores = [dapper_set_up(seed, case) for seed in range(1 if "L63" in case else 3)]
    assert np.median(scores) == pytest.approx(published, abs=slack)


@pytest.mark.parametrize(("system", "members", "limit"), [("L96", 40, 0.192), ("L05III", 36, 0.26)])
def test_the_papers_set_up(system, members, limit):
    assert (
        paper.rmse(seed=0, cycles=10_000, burn_in=10_000, system=system, members=members) <= limit
    )


def test_hybrid_inflation_learns_as_in_the_paper():
    assert paper.rmse(seed=0, cycles=4000, burn_in=6000, members=40, inflation="hybrid") < 0.205


@pytest.mark.parametrize("method", ["LETKF", "LEnSRF"])
@pytest.mark.parametrize(("size", "cycles"), [(40, 3000), (200, 800)])
def test_local_filters_need_no_taper(method, size, cycles):
    settings = {"method": method, "size": size, "members": 40, "half_width": 12}
    assert paper.rmse(seed=0, cycles=cycles, burn_in=cycles, **settings) <= 0.20


def test_the_papers_tapered_filter():
    settings = {"method": "LEnSRF", "size": 80, "members": 40, "half_width": 18, "inflation": 1.005}
    assert paper.rmse(seed=0, cycles=2000, burn_in=3000, taper=0.2, **settings) <= 0.195


@pytest.mark.parametrize(("interval", "limit"), [(0.2, 0.35), (0.4, 0.47), (0.6, 0.6)])
def test_iterative_filter_learns_across_long_intervals(interval, limit):
    settings = {"method": "IEnKF", "members": 40, "sigma_a": 0.1, "interval": interval}
    assert paper.rmse(seed=0, cycles=400, burn_in=400, **settings) <= limit


@pytest.mark.parametrize("kind", [ek.EnKS, ek.IEnKS])
def test_smoothing_beats_filtering_while_learning(kind):
    twin = cases.lorenz96(600)
    result = kind(ek.Monomial(40), lag=5, seed=0).run(twin.observations)
    assert result.smoothed.rmse(twin.truth, 300) < 0.85 * result.rmse(twin.truth, 300) < 0.2


@pytest.mark.parametrize(("density", "limit"), [(1.0, 0.21), (0.5, 0.33)])
def test_cold_start(density, limit):
    runs = [systems.cold_start(seed, 2000, density=density) for seed in range(5)]
    scores = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    assert scores["rmse"].max() <= limit
    assert scores["worst"].max() < 0.15
    # Of 90 intervals. Error bars that were a third too narrow, or twice too wide, would fail.
    assert scores["covered"].mean() >= 0.88
    assert 0.6 < scores["misses"].mean() < 1.25


@pytest.mark.parametrize(("method", "limit"), [("EnKF", 0.26), ("DEnKF", 0.21)])
def test_the_other_textbook_filters_learn_from_a_cold_start(method, limit):
    scores = systems.cold_start(0, 1500, 500, method=method)
    assert scores["rmse"] <= limit
    assert scores["worst"] < 0.2


@pytest.mark.parametrize("kind", [ek.ETKF, ek.LETKF, ek.IEnKF])
@pytest.mark.parametrize(
    ("scale", "shift", "pace"), [(300, 0, 1), (0.01, 0, 86400), (1, 280, 1e-3)]
)
def test_units_and_offset_do_not_matter(kind, scale, shift, pace):
    twin = cases.lorenz96(100)
    expected = kind(ek.Monomial(40), seed=0).run(twin.observations)
    moved = ek.Observations(pace * twin.times, scale * twin.observations.values + shift, scale)
    result = kind(ek.Monomial(40), seed=0).run(moved)
    assert_allclose((result.state_mean - shift) / scale, expected.state_mean, atol=0.02)
    assert result.settings["step"] == pytest.approx(pace * expected.settings["step"])


def test_lorenz63_from_nothing():
    assert systems.lorenz63(0)["worst"] < 0.05


@pytest.mark.parametrize("std", [0.3, None])
def test_forced_oscillator_forecasts_like_the_kalman_filter(std):
    scores = systems.oscillator(0, std=std)
    assert scores["ratio"] < 1.05
    assert scores["error"] == pytest.approx(0.3, rel=0.15)


def test_a_measured_series_is_forecast_better_than_by_persistence():
    pytest.importorskip("statsmodels")
    assert systems.sea_temperature(0)["skill"] > 0.5


@pytest.mark.parametrize("method", ["LETKF", "LEnSRF"])
def test_local_forcing(method):
    runs = [systems.local_forcing(seed, method) for seed in range(3)]
    assert max(scores["rmse"] for scores in runs) <= 0.22
    assert min(scores["correlation"] for scores in runs) >= 0.95
    # The errors of one run's forcings are correlated, so its coverage varies widely.
    assert 0.85 < np.mean([scores["covered"] for scores in runs]) < 1


def test_a_forcing_is_found_at_sites_that_are_not_observed():
    model, forcing = ek.Lorenz96(40) + ek.LocalForcing(40), 2 * np.sin(np.pi * np.arange(40) / 10)
    twin = ek.simulate(model, 2000, seed=0, parameters=forcing, observed=range(0, 40, 2))
    result = ek.LETKF(model, parameters=ek.Normal(0, 2), seed=0).run(twin.observations)
    error = np.sqrt(np.mean((result.parameter_mean[-1] - forcing) ** 2))
    assert error < 0.3
    assert 0.5 < error / result.parameter_std[-1].mean() < 2


def test_the_constant_holds_the_mean_forcing():
    model = ek.Monomial(12) + ek.LocalForcing(12)
    result = ek.LETKF(model, seed=0).run(cases.lorenz96(50, 12).observations)
    assert abs(result.parameter_mean[-1, 18:].mean()) < 0.01
    assert "forcing[n]" in result.equations()


def test_network():
    assert systems.network(0)["rmse"] <= 0.25


def test_a_correction_improves_on_the_physics():
    corrected, alone = (systems.two_scales(0, m, 2500)["rmse"] for m in ("corrected", "physics"))
    assert corrected < 1.15 * 0.201 < alone


@pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
def test_two_dimensions():
    """About one start in twelve is lost, and rounding decides which, so the median counts."""

    def is_good(seed):
        try:
            scores = systems.plane(seed, side=12, cycles=500, as_many=False)
        except ek.DivergenceError:
            return False
        return scores["rmse"] < 1.3 * scores["known"]

    first, second = is_good(0), is_good(1)
    assert first if first == second else is_good(2)


def test_a_known_input_is_learned(rng):
    pump = np.arange(400.0), rng.random(400)
    model = ek.Polynomial(["level"], 1, step=0.25, inputs={"pump": pump})
    twin = ek.simulate(model, 400, 1.0, 0.05, seed=0, state=[1.0], parameters=[0.1, -0.3, 2.0])
    result = ek.ETKF(model, seed=0).run(twin.observations)
    assert_allclose(result.parameter_mean[-1], [0.1, -0.3, 2.0], atol=0.03)


def test_defaults_fill_in_around_a_partial_prior():
    twin = cases.lorenz96(500)
    model = ek.Monomial(40).fix({"x[n-1]*x[n+1]": 1.0})
    result = ek.ETKF(model, parameters={"1": ek.LogNormal(5, 0.5)}, seed=0).run(twin.observations)
    assert_allclose(
        result.parameter_mean[-1], np.delete(paper.lorenz96_coefficients(), 11), atol=0.2
    )
