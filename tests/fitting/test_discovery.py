import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from record_cases import noisy, one_step

import enkfml as ek
from enkfml.data.table import Table
from enkfml.fitting.families import lagged
from enkfml.fitting.screening import shortened


def kept(found):
    return {n: v for n, v in zip(found.parameter_names, found.parameter_mean, strict=True) if v}


def chosen(found):
    return "; ".join(trial.name for trial in found.tried if trial.remark == "chosen")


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


@pytest.mark.long
def test_a_fit_in_logarithms_is_whole_in_every_form(sales, tmp_path):
    found, times = sales[0], np.arange(30)
    run = found.simulate(times)
    assert_allclose(run[0], found.state_mean[0])
    with pytest.raises(ValueError, match="steps"):
        ek.Equations(found.equations())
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


def test_a_sharp_season_is_forecast_by_its_means(rng):
    months = np.datetime64("2020-01") + np.arange(48)
    usual = np.where(np.arange(48) % 12 == 11, 200.0, 100.0)
    record = ek.Observations(months[:36], usual[:36] + rng.normal(0, 3, 36))
    forecast = ek.discover(record).predict(months[36:]).mean(axis=1)[:, 0]
    assert np.sqrt(np.mean((forecast - usual[36:]) ** 2)) < 2.5


def test_dates_imply_the_week(rng):
    days, usual = (
        np.datetime64("2024-01-01") + np.arange(134),
        np.resize([50, 40, 42, 45, 70, 95, 30], 134),
    )
    found = ek.discover(ek.Observations(days[:120], usual[:120] + rng.normal(0, 3, 120)))
    assert_allclose(found.predict(days[120:]).mean(axis=1)[:, 0], usual[120:], atol=3)


def test_a_late_shift_of_level_is_followed(rng):
    values = np.where(np.arange(100) < 92, 10, 20) + rng.normal(0, 0.5, 100)
    assert ek.discover(ek.Observations(np.arange(100), values)).predict(
        [102]
    ).mean() == pytest.approx(20, abs=1.5)


def test_dropouts_are_named_and_left_out(rng):
    times = np.arange(120.0)
    values = 80 - 60 * np.exp(-times / 40) + rng.normal(0, 0.2, 120)
    values[[17, 60, 61, 99]] = 0
    with pytest.warns(ek.FilterWarning, match="4 values of x.*17.*99"):
        found = ek.discover(ek.Observations(times, values))
    assert found.predict([150]).mean() == pytest.approx(80 - 60 * np.exp(-150 / 40), abs=0.7)


@pytest.fixture(scope="module")
def delayed():
    """A positive response to the square of an input, two rows later."""
    rng, times = np.random.default_rng(0), np.arange(500.0)
    drive = rng.standard_normal(500)
    values = np.roll(drive, 2) ** 2 + 0.1 * rng.random(500)
    record = ek.Observations(times, values, inputs={"u": ek.Input(times, drive)})
    return ek.discover(record[:400]), record


@pytest.mark.long
def test_a_nonlinear_memory_is_a_whole_fit(delayed, tmp_path):
    (found, record), ahead = delayed, np.arange(400.0, 500)
    assert found.method == "time series"
    assert "No differential equation" in str(found)
    members = found.predict(ahead, record.inputs)
    assert members.min() >= 0
    assert np.std(members.mean(axis=1) - record.values[400:]) < 0.1
    assert np.std(found.simulate(np.arange(400))[5:, :1] - record.values[5:400]) < 0.1
    found.filter(seed=0).save(tmp_path / "kf")
    assert_array_equal(ek.load(tmp_path / "kf").predict(ahead, record.inputs), members)


def test_the_verdict_gives_its_autoregression_the_inputs(rng):
    times, drive = np.arange(300.0), rng.standard_normal(300)
    model, inputs = (
        ek.Equations("x' = u - k*x", inputs=["u"]),
        {"u": ek.Input(times, drive, "hold")},
    )
    twin = ek.simulate(
        model, 300, 1, 0.01, seed=0, state=[0], parameters=[0.5], model_noise=0.05, inputs=inputs
    )
    verdict = ek.fit(model, twin.observations).verdict()
    assert_allclose(verdict.skill.errors["autoregression"], verdict.skill.errors["model"], rtol=0.2)
    assert "not shown to be better than an autoregression" in str(verdict).splitlines()[0]


def test_a_record_that_is_sampled_finely_is_thinned_and_a_rough_one_is_cut(rng):
    times = np.arange(20_000.0)
    (smooth,), stride = shortened([ek.Observations(times, np.sin(times / 200))], 1000)
    (rough,), same = shortened([ek.Observations(times, rng.standard_normal(20_000))], 1000)
    assert (stride, same) == (20, 1)
    assert_array_equal(smooth.times, times[::20])
    assert_array_equal(rough.times, times[-1000:])


def test_an_autoregression_of_the_changes_continues_a_parabola():
    table = Table.single(np.arange(60.0), np.arange(60.0)[:, None] ** 2, (), {})
    (found,) = lagged.integrated(table, 40)
    predicted = found.predictor.predict(found.memories, table.inputs, table.times)
    assert_allclose(predicted[20:], table.values[20:], rtol=1e-6)


def gauss_map(rng, rows=260):
    values = [0.3]
    for noise in rng.normal(0, 0.01, rows - 1):
        values.append(np.exp(-6.2 * values[-1] ** 2) - 0.5 + noise)
    return np.array(values)


@pytest.mark.long
def test_columns_that_repeat_each_other_are_both_forecast(rng):
    values = gauss_map(rng)
    found = ek.discover(ek.Observations(np.arange(260), np.column_stack([values, values])))
    expected = np.exp(-6.2 * values[-1] ** 2) - 0.5
    assert_allclose(found.predict([260]).mean(axis=1), expected, atol=0.02)


@pytest.mark.long
def test_a_column_that_starts_late_does_not_widen_the_intervals(rng):
    values, times = gauss_map(rng), np.arange(260)
    both = np.column_stack([values, np.where(times > 200, values, np.nan)])
    assert ek.discover(ek.Observations(times, both)).predict([260]).std() < 2 * values.std()


def test_a_record_that_never_changes_is_refused_for_that():
    with pytest.raises(ek.DivergenceError, match="ever changes"):
        ek.discover(ek.Observations(np.arange(300), np.ones(300)))


def test_a_record_whose_first_half_is_empty_is_refused_for_that(rng):
    values = np.where(np.arange(60) < 34, np.nan, rng.standard_normal(60))
    with pytest.raises(ValueError, match="first half"):
        ek.discover(ek.Observations(np.arange(60), values))
