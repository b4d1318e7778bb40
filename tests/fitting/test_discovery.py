import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from record_cases import noisy, one_step

import enkfml as ek


def kept(found):
    return {n: v for n, v in zip(found.parameter_names, found.parameter_mean, strict=True) if v}


def chosen(found):
    (name,) = (trial.name for trial in found.tried if trial.remark == "chosen")
    return name


@pytest.mark.long
def test_it_finds_a_hidden_derivative():
    found = ek.discover(noisy("Noisy oscillator, position only", 450, np.random.default_rng(0))[2])
    terms = kept(found)
    assert abs(terms.pop("x': 1", 0)) < 0.1
    assert terms == pytest.approx({"x': x": -1, "x': x'": -0.3}, abs=0.15)
    assert chosen(found) == "linear, second order"


@pytest.mark.parametrize("shape", [np.asarray, np.cumsum])
def test_it_claims_nothing_of_noise(rng, shape):
    found = ek.discover(ek.Observations(np.arange(200), shape(rng.standard_normal(200))))
    assert not found.parameter_mean.any()
    assert found.model_noise.any() == (shape is np.cumsum)


@pytest.fixture(scope="module")
def sales():
    """Growth of 2% a month, a sharp season, and relative noise of 0.03 and errors of 0.02."""
    rng, months = np.random.default_rng(0), np.arange(216)
    season = np.tile([0, -0.3, 0.1, 0, 0.2, -0.1, 0.3, 0, -0.2, 0, 0.1, 0.6], 18)
    logs = 3 + np.cumsum(rng.normal(0.02, 0.03, 216)) + season + rng.normal(0, 0.02, 216)
    record = ek.Observations(months, np.exp(logs), names=["units sold"])
    return ek.discover(record[:120], 12), record


@pytest.mark.long
def test_values_that_change_in_proportion_are_forecast_in_proportion(sales):
    found, record = sales
    assert chosen(found).endswith("in logarithms")
    error, held = one_step(found, record[120:])
    # The steady Kalman filter of the true model has a relative error of 0.040.
    assert error < 1.3 * 0.040 * np.sqrt(np.mean(record.values[120:] ** 2))
    assert 0.8 < held < 0.98
    assert_allclose(found.state_mean[:, 0], record.values[:120, 0], rtol=0.08)
    assert_allclose(found.state_std[:, 0] / found.state_mean[:, 0], 0.016, atol=0.012)


@pytest.mark.long
def test_a_fit_in_logarithms_is_whole_in_every_form(sales, tmp_path):
    found, times = sales[0], np.arange(30)
    run = found.simulate(times)
    assert_allclose(run[0], found.state_mean[0])
    typed = ek.Equations(found.equations().text)
    assert_allclose(
        typed.tendency(3.0, run, []), found.learned_model().tendency(3.0, run, []), rtol=1e-9
    )
    found.save(tmp_path / "fit.npz")
    again = ek.load(tmp_path / "fit.npz")
    assert str(again) == str(found)
    assert_array_equal(again.simulate(times), run)
    assert_array_equal(again.filter(seed=0).predict([125]), found.filter(seed=0).predict([125]))
    assert_allclose(again.plot().axes[0].lines[0].get_ydata(), sales[1].values[:120, 0])


def test_a_stored_fit_in_logarithms_still_loads(root):
    """Of a population whose logarithm follows z'' = 5 - z, from 6 at rest."""
    found, times = ek.load(root / "tests/fixtures/fit-1-logs.npz"), np.array([0, 2, 41])
    assert found.state_names == ("x", "x_rate")
    assert_allclose(np.log(found.simulate(times)[:, 0]), 5 + np.cos(times), atol=0.05)
    assert_allclose(np.log(found.filter(seed=0).predict([41]).mean()), 5 + np.cos(41), atol=0.05)


@pytest.mark.long
def test_errors_of_a_constant_size_are_not_taken_as_relative(rng):
    times = np.linspace(0, 10, 120)
    values = 10 / (1 + 9 * np.exp(-times)) + rng.normal(0, 0.1, 120)
    assert "logarithms" not in chosen(ek.discover(ek.Observations(times, values)))
