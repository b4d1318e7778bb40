"""What a fit does afterwards: its filter, its verdict, and its file."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from record_cases import noisy, one_step

import enkfml as ek
from enkfml.data.table import Table
from enkfml.validation.baselines import simple_forecasts


@pytest.fixture(scope="module")
def oscillator():
    model, _, observations = noisy("Noisy oscillator, position only", 450, np.random.default_rng(0))
    return ek.fit(model, observations[:300]), observations


@pytest.mark.long
def test_the_filter_carries_on_as_a_longer_fit_would(oscillator):
    found, observations = oscillator
    kf = found.filter(seed=0)
    assert kf.time == observations.times[299]
    assert_allclose(kf.state.mean(axis=0), found.state_mean[-1])
    assert_allclose(np.cov(kf.parameters.T), found.parameter_covariance, rtol=1e-6)
    assert 0.83 < one_step(found, observations[300:])[1] < 0.96
    kf.run(observations[300:])
    longer = ek.fit(found.model, observations)
    assert (np.abs(kf.parameters.mean(axis=0) - longer.parameter_mean) < longer.parameter_std).all()


def test_the_verdict_tells_a_right_model_from_a_wrong_one(oscillator):
    right, observations = oscillator
    assert right.verdict().reliable
    assert right.verdict().bounded
    assert (np.abs(right.verdict().skill.coverage - 0.9) < 0.12).all()
    wrong = ek.fit(ek.Equations("x' = -k*x"), observations).verdict()
    assert not wrong.reliable
    assert "A simple method is better" in str(wrong)
    assert "autoregression" in str(wrong)


def test_a_run_has_a_verdict_too():
    observations = ek.simulate(ek.Lorenz63(), 400, 0.05, seed=0).observations
    right = ek.ETKF(ek.Lorenz63(), seed=0).run(observations).verdict()
    assert right.reliable
    assert (right.skill.errors["model"][:3] < right.skill.errors["autoregression"][:3]).all()
    growing = ek.Equations("x' = 3*x; y' = 3*y; z' = 3*z")
    wrong = ek.ETKF(growing, model_noise=20, inflation=1, seed=0).run(observations).verdict()
    assert wrong.bounded is False


def test_the_simple_methods_are_exact_where_they_should_be():
    times, leads, origins = np.arange(200.0), np.array([1, 7], np.int32), np.array([150], np.int32)
    values = np.column_stack([3 + np.sin(2 * np.pi * times / 12), np.sin(times / 3)])
    found = simple_forecasts(Table.single(times, values, [12]), 120, origins, leads)
    assert_array_equal(found["persistence"][0], values[[150, 150]])
    assert_allclose(found["seasonal mean"][0, :, 0], values[[151, 157], 0])
    assert_allclose(found["autoregression"][0], values[[151, 157]], atol=1e-6)


def test_a_saved_fit_is_whole(oscillator, tmp_path):
    found, path = oscillator[0], tmp_path / "fit.npz"
    found.save(path)
    again = ek.load(path)
    assert str(again) == str(found)
    assert_array_equal(again.filter(seed=0).predict([200]), found.filter(seed=0).predict([200]))
    path.write_bytes(path.read_bytes().replace(b"Likelihood", b"Likelihoox"))
    with pytest.raises(ValueError, match="can be loaded"):
        ek.load(path)


def test_the_first_format_still_loads():
    found = ek.load(Path(__file__).parents[1] / "fixtures/fit-1.npz")
    assert_allclose(found.simulate([0, 2])[:, 0], [5, 5 / np.e], rtol=0.01)
    assert_allclose(found.filter(seed=0).predict([10]).mean(), 5 * np.exp(-5), atol=0.01)


def test_a_model_in_python_is_given_again(tmp_path):
    model, path = ek.ODE(lambda t, x, p: -p * x, 1, 1), tmp_path / "fit.npz"
    ek.fit(model, ek.Observations(np.arange(5), 0.5 ** np.arange(5), 0.01)).save(path)
    with pytest.raises(ValueError, match="pass it again"):
        ek.load(path)
    with pytest.raises(ValueError, match="differs"):
        ek.load(path, ek.ODE(lambda t, x, p: p * x, 1, 1))
    assert_allclose(ek.load(path, model).parameter_mean, np.log(2), rtol=1e-3)


def test_the_seasonal_mean_follows_a_sharp_season(rng):
    pattern, times = rng.normal(0, 5, 12), np.arange(240.0)
    table = Table.single(times, (np.tile(pattern, 20) + rng.normal(0, 0.1, 240))[:, None], [12])
    leads = np.arange(1, 13, dtype=np.int32)
    found = simple_forecasts(table, 200, np.array([203], np.int32), leads)
    assert_allclose(found["seasonal mean"][0, :, 0], pattern, atol=0.1)


def test_noise_leaves_the_members_of_a_long_forecast_normal(oscillator):
    found = oscillator[0]
    members = found.filter(seed=0).forecast(found.times[-1] + 0.3 * np.arange(1, 41))[-1, :, 0]
    low, high = np.percentile(members, [5, 95])
    assert 0.85 < (high - low) / (2 * 1.645 * members.std()) < 1.15
    assert np.abs(members - members.mean()).max() < 5 * members.std()


def test_a_sharp_season_is_not_taken_for_noise(rng):
    months, model = np.arange(120), ek.Polynomial(["x"], 0, period=12, harmonics=6)
    values = 100 + months / 4 - 25 * (months % 12 == 7)
    found = ek.fit(model, ek.Observations(months, values + rng.normal(0, 1, 120)))
    assert_allclose(found.state_mean[:, 0], values, atol=1.5)
    assert_allclose(found.observation_std, 1, atol=0.2)
    # One term cannot be seen at whole months, and the printed equation must say so too.
    assert_allclose(found.statement().std, found.parameter_std, rtol=1e-6)
