"""Real observations: outages, outliers, drift, and errors that nobody states."""

import contextlib
import warnings

import numpy as np
import pytest

import enkfml as ek

import cases

pytestmark = pytest.mark.long

quiet = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
MAIN = [ek.ETKF, ek.LETKF, ek.LEnSRF, ek.IEnKF]


@quiet
@pytest.mark.parametrize("kind", MAIN)
@pytest.mark.parametrize("as_rows", [False, True])
def test_recovers_from_a_long_outage(kind, as_rows):
    twin, values = cases.lorenz96(1500), cases.lorenz96(1500).observations.values.copy()
    values[500:900] = np.nan
    keep = slice(None) if as_rows else ~np.isnan(values[:, 0])
    result = kind(ek.Monomial(40), seed=0).run(ek.Observations(twin.times[keep], values[keep], 1))
    assert result.rmse(twin.truth[keep], len(result.times) - 200) < 0.25


@quiet
@pytest.mark.parametrize("kind", MAIN)
def test_finds_the_truth_again_after_it_jumps(kind):
    first, second = cases.lorenz96(500), cases.lorenz96(1000, seed=1)
    values = np.vstack([first.observations.values, second.observations.values])
    result = kind(ek.Monomial(40), seed=0).run(ek.Observations(np.arange(1500) / 20, values, 1))
    assert result.rmse(np.vstack([first.truth, second.truth]), 1300) < 0.25


def test_an_overflow_in_an_outage_restarts_the_state():
    model = ek.ODE(lambda t, x, p: x * x, 1, step=0.01)
    with pytest.warns(ek.FilterWarning, match="started again"):
        result = ek.ETKF(model, seed=0).run(ek.Observations([0, 0.01, 0.02, 9], [1, 1, 1, -3], 0.1))
    assert result.state_mean[-1, 0] == pytest.approx(-3)


@pytest.mark.parametrize("kind", cases.FILTERS)
def test_outliers_can_be_rejected(kind, rng):
    twin = cases.lorenz96(200, 12)
    wild = rng.random(twin.truth.shape) < 0.02
    spoiled = ek.Observations(twin.times, twin.observations.values + 50 * wild, 1)
    result = cases.ring_filter(kind, reject=5).run(spoiled)
    assert result.rejected == wild.sum()
    assert np.array_equal(np.isnan(result.observed), wild)
    assert result.rmse(twin.truth) < 0.3


@quiet
def test_rejection_does_not_lock_out_a_real_change(rng):
    values = np.repeat([0.0, 30.0], 100) + rng.standard_normal(200)
    level = ek.Map(lambda x, p, t0, t1: x, 1)
    result = ek.ETKF(level, reject=4, seed=0).run(ek.Observations(np.arange(200), values, 1))
    assert result.state_mean[-1, 0] == pytest.approx(30, abs=2)


def test_a_drifting_parameter_is_tracked(rng):
    times = np.arange(1000) / 10
    rate = np.sin(times / 10)
    observations = ek.Observations(
        times, np.cumsum(rate) / 10 + 0.05 * rng.standard_normal(1000), 0.05
    )
    result = ek.ETKF(ek.Polynomial(["x"], 0), parameter_noise=0.1, seed=0).run(observations)
    assert np.std(result.parameter_mean[100:, 0] - rate[100:]) < 0.08


@quiet
def test_a_constant_does_not_follow_what_the_model_lacks(rng):
    times = np.arange(2000) / 10
    rate = 1 + np.sign(np.sin(np.pi * times / 10))  # its mean is 1, and it ends at 0
    observations = ek.Observations(times, np.cumsum(rate) / 10 + rng.normal(0, 0.01, 2000), 0.01)
    result = ek.ETKF(ek.Equations("x' = a"), seed=0).run(observations)
    assert result.parameter_mean[-1, 0] == pytest.approx(1, abs=0.15)


def test_model_noise_is_estimated_only_when_it_is_asked_for(rng):
    walk = np.cumsum(0.5 * rng.standard_normal(3000))
    observations = ek.Observations(np.arange(3000), walk + rng.standard_normal(3000), 1)

    def noise(**options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ek.FilterWarning)
            kf = ek.ETKF(ek.Map(lambda x, p, t0, t1: x, 1), seed=0, **options)
            return kf.run(observations).settings["model_noise"][0]

    assert noise() == pytest.approx(0.5, rel=0.25)
    assert noise(inflation=1, model_noise="auto") == pytest.approx(0.5, rel=0.25)
    assert noise(inflation=1) == 0


@pytest.mark.parametrize("kind", MAIN)
def test_the_observation_error_is_estimated(kind):
    twin = cases.lorenz96(1200, std=0.6)
    result = kind(ek.Monomial(40), seed=0).run(
        ek.Observations(twin.times, twin.observations.values)
    )
    assert result.settings["observation_std"] == pytest.approx(0.6, rel=0.05)
    assert not any("told apart" in note for note in result.notes)


def test_it_says_when_the_two_errors_cannot_be_told_apart(rng):
    observations = ek.Observations(np.arange(300), rng.standard_normal(300))
    with pytest.warns(ek.FilterWarning, match="cannot be told apart"):
        ek.ETKF(ek.Polynomial(["x"], 1), seed=0).run(observations)


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_cold_start_does_not_silence_a_later_warning(seed):
    twin = ek.simulate(ek.Lorenz63(), 420, interval=0.15, std=0.01, seed=seed)
    kf, noise = ek.ETKF(ek.Polynomial(["x", "y", "z"]), seed=seed), np.random.default_rng(seed)
    wild = twin.truth[400:] + 10 * noise.standard_normal((20, 3))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kf.run(twin.observations[:400])
        with contextlib.suppress(ek.DivergenceError):
            kf.run(ek.Observations(twin.times[400:], wild, 0.01))
    assert any("lost the truth" in str(warning.message) for warning in caught)


def test_one_wild_value_does_not_set_the_error_of_indirect_observations(rng):
    model = ek.ODE(lambda t, x, p: 0 * x, 2)
    kf = ek.ETKF(model, state=ek.Normal(0, 1), reject=5, seed=0)
    values = np.append(1e6, rng.standard_normal(60))
    result = kf.run((t, [value], None, [[1.0, 1.0]]) for t, value in enumerate(values))
    assert 0.5 < result.observed_std[-1, 0] < 2


@pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
@pytest.mark.parametrize("first", [30, 100])
def test_an_outage_in_the_warm_up_does_not_narrow_the_prior(first):
    table = cases.oscillator()
    seen = ek.Observations.from_pandas(table.drop(table.index[first : first + 150]))
    result = ek.ETKF(ek.Polynomial(["x", "v"]), seed=0).run(seen)
    assert abs(result.parameter_mean[-1, result.parameter_names.index("x: v")] - 1) < 0.1


def test_a_rejected_outlier_does_not_size_the_prior():
    table = cases.oscillator()
    table.iloc[20, 0] = 1e4
    result = ek.ETKF(ek.Polynomial(["x", "v"]), reject=5, seed=0).run(
        ek.Observations.from_pandas(table)
    )
    assert result.rejected >= 1
    assert abs(result.parameter_mean[-1, result.parameter_names.index("x: v")] - 1) < 0.1
