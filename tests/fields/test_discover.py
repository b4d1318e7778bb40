import copy
import warnings

import field_baselines as baselines
import field_systems as systems
import numpy as np
import pytest
import xarray as xr

import enkfml as ek
from enkfml.cli.main import main

KNOWN = 280


@pytest.fixture(scope="module")
def ocean():
    array = systems.ocean(0, 360, (8, 12))
    obs = ek.Observations.from_xarray(array)
    return array, obs, ek.discover(obs[:KNOWN])


def test_forecasts_beat_the_simple_methods_and_their_intervals_cover(ocean):
    _, obs, fit = ocean
    kf, sea, members = fit.filter(seed=0), ~np.isnan(obs.values[0]), []
    for time, values in zip(obs.times[KNOWN:], obs.values[KNOWN:], strict=True):
        members.append(kf.predict([time])[0])
        kf.assimilate(time, values)
    assert np.isnan(np.array(members)[:, :, ~sea]).all()
    members, values = np.array(members)[:, :, sea], obs.values[:, sea]
    anomalies = values - baselines.climatology(values, KNOWN, obs.times)
    simple = baselines.forecasts(anomalies, anomalies, KNOWN, 1)
    assert baselines.rmse(members.mean(axis=1), values[KNOWN:]) < min(simple.values())
    low, high = np.quantile(members, [0.05, 0.95], axis=1)
    assert 0.85 < np.mean((low < values[KNOWN:]) & (values[KNOWN:] < high)) < 0.95


def test_the_mean_forecast_has_no_sampling_error(ocean):
    _, obs, fit = ocean
    first, second = (
        fit.filter(seed=seed).predict(obs.times[KNOWN : KNOWN + 3]).mean(axis=1) for seed in (1, 2)
    )
    np.testing.assert_allclose(first, second, atol=1e-8)


def test_the_filter_is_the_exact_kalman_filter_but_for_sampling(ocean):
    _, obs, fit = ocean
    model, kf, sea = fit.model, fit.filter(seed=0, members=1000), ~np.isnan(obs.values[0])
    count, cells = model.n_state, np.arange(sea.sum(), dtype=np.int32)
    noise, mean, spread = np.zeros((count, count)), fit.state_mean[-1], np.zeros((count, count))
    noise[: len(cells), : len(cells)] = fit.noise.covariance.between(cells, cells)
    rng = np.random.default_rng(0)
    for k in range(KNOWN, KNOWN + 4):
        moved = model.advance(
            np.vstack([mean, mean + np.eye(count)]), None, *obs.times[k - 1 : k + 1]
        )
        step, shown = (moved[1:] - moved[0]).T, rng.random(len(sea)) < 0.3
        mean, spread, seen = moved[0], step @ spread @ step.T + noise, np.flatnonzero(shown[sea])
        gain = np.linalg.solve(spread[np.ix_(seen, seen)], spread[seen]).T
        mean, spread = (
            mean + gain @ (obs.values[k, sea][seen] - mean[seen]),
            spread - gain @ spread[seen],
        )
        kf.assimilate(obs.times[k], np.where(shown, obs.values[k], np.nan))
    size = np.sqrt(np.diag(spread)[cells].mean())
    assert baselines.rmse(kf.state.mean(axis=0)[cells], mean[cells]) < 0.1 * size
    assert np.sqrt(kf.state.var(axis=0)[cells].mean()) == pytest.approx(size, rel=0.2)


def test_a_fit_and_its_filter_are_saved_whole(ocean, tmp_path):
    _, obs, fit = ocean
    fit.save(tmp_path / "fit.npz")
    loaded, kf = ek.load(tmp_path / "fit.npz"), fit.filter(seed=3)
    assert loaded.equations() == fit.equations()
    np.testing.assert_array_equal(loaded.filter(seed=3).state, kf.state)
    gappy = copy.copy(obs[KNOWN : KNOWN + 6])
    gappy.values = np.where(np.arange(96) % 3, np.nan, gappy.values)
    gappy.values[2] = np.nan
    kf.run(gappy[:3])
    kf.save(tmp_path / "filter.npz")
    resumed = ek.load(tmp_path / "filter.npz")
    np.testing.assert_array_equal(resumed.run(gappy[3:]).state_mean, kf.run(gappy[3:]).state_mean)


def test_results_are_on_the_users_grid(ocean):
    array, _, fit = ocean
    xr.testing.assert_allclose(fit.to_xarray().sst, array[:KNOWN], atol=1e-9)
    ahead = fit.to_xarray(array.time.values[KNOWN : KNOWN + 2])
    assert ahead.sst_std.attrs["units"] == "K"
    later = array[KNOWN : KNOWN + 2]
    assert (ahead.time.values == later.time.values).all()  # in whichever unit xarray keeps them
    xr.testing.assert_equal(ahead.sst.isnull().drop_vars("time"), later.isnull().drop_vars("time"))
    assert (ahead.sst_high - ahead.sst_low).min() > 0


@pytest.mark.long
def test_the_gaps_of_the_record_itself_are_filled():
    whole = systems.ocean(1, 30, (8, 12))
    gappy = systems.spoiled(whole, 0, 0.4, 0)
    filled = ek.discover(ek.Observations.from_xarray(gappy)).to_xarray()
    error = (filled.sst - whole).where(gappy.isnull())
    assert error.std() < 0.3 * (whole - whole.mean("time")).std()
    assert 0.8 < (error / filled.sst_std).std() < 1.25


def test_a_forcing_field_and_a_second_variable_are_found():
    rng = np.random.default_rng(0)
    wind, (heat, salt) = rng.normal(size=(81, 12)), rng.normal(size=(2, 81, 12)) / 10
    for k in range(1, 81):
        heat[k] += 0.5 * heat[k - 1] + 2 * wind[k]
        salt[k] += 0.3 * np.roll(heat[k - 1], 1)
    fields = {"heat": heat, "salt": salt, "wind": wind}
    data = xr.Dataset({name: (("time", "x"), v) for name, v in fields.items()}, {"time": range(81)})
    obs = ek.Observations.from_xarray(data, inputs=["wind"])
    fit = ek.discover(obs[:80])
    found = dict(zip(fit.parameter_names, fit.parameter_mean, strict=True))
    assert found["heat: wind(t+1)"] == pytest.approx(2, abs=0.02)
    assert found["salt: (heat[-1] - heat)"] == pytest.approx(0.3, abs=0.02)
    assert baselines.rmse(fit.filter().predict([80])[0].mean(axis=0), obs.values[80]) < 0.2


@pytest.mark.long
def test_a_nonlinear_field_gets_its_equations():
    truth = systems.lorenz96(0, 40, 100, 0.05)
    fit = ek.discover(ek.Observations.from_xarray(systems.spoiled(truth, 0.1, 0, 0)))
    found = {n: c for n, c in zip(fit.parameter_names, fit.parameter_mean, strict=True) if c}
    true = {"1": 8, "u[i]": -1, "u[i-2]*u[i-1]": -1, "u[i-1]*u[i+1]": 1}
    assert found == pytest.approx({f"u[i]: {term}": c for term, c in true.items()}, rel=0.05)


def test_modes_finds_an_oscillation_and_works_with_a_filter():
    rng, turn = np.random.default_rng(0), 0.9 * np.exp(0.5j)
    swing = rng.normal(size=(200, 2)) @ [1, 1j]
    for k in range(1, 200):
        swing[k] += turn * swing[k - 1]
    values = (swing[:, None] * np.exp(1j * np.arange(30) / 3)).real + 0.1 * rng.normal(
        size=(200, 30)
    )
    values[:, 4] = np.nan
    obs = ek.Observations(np.arange(200), values)
    model = ek.Modes(obs, 2)
    fit = ek.fit(model, obs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ek.FilterWarning)
        online = ek.ETKF(model, model_noise="correlated", seed=0).run(obs).parameter_mean[-1]
    for found, slack in ((fit.parameter_mean, 0.05), (online, 0.15)):
        assert np.abs(np.linalg.eigvals(found[:4].reshape(2, 2)) - turn).min() < slack
    assert np.isnan(fit.filter().predict([200])[0]).any(axis=0).tolist() == [
        k == 4 for k in range(30)
    ]


def test_the_commands_go_from_a_file_to_a_forecast(tmp_path, capsys):
    array = systems.ocean(2, 24, (4, 5))
    array.to_netcdf(tmp_path / "sst.nc")
    assert not main(["fit", str(tmp_path / "sst.nc"), "--out", str(tmp_path / "fit")])
    assert not main(
        ["forecast", str(tmp_path / "fit"), "--steps", "2", "--out", str(tmp_path / "ahead.nc")]
    )
    assert "Verdict" in capsys.readouterr().out
    ahead = xr.load_dataset(tmp_path / "ahead.nc").sst
    assert ahead.time.dt.strftime("%Y-%m-%d").values.tolist() == ["1972-01-01", "1972-02-01"]
    xr.testing.assert_equal(ahead.isnull().all("time"), array.isnull().all("time"))
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "fit/filled.nc").sst, array)


def test_stations_get_their_own_means_and_a_daily_cycle():
    hours = np.arange(200)
    cycle = np.arange(5) * (10 + np.cos(hours * np.pi / 12)[:, None])
    noisy = cycle + 0.3 * np.random.default_rng(0).normal(size=cycle.shape)
    time = np.datetime64("2020-01-01", "ns") + hours * np.timedelta64(1, "h")
    array = xr.DataArray(noisy, {"time": time, "site": list("abcde")}, name="t")
    ahead = ek.discover(ek.Observations.from_xarray(array)[:170]).to_xarray(time[170:])
    assert baselines.rmse(ahead.t.values, cycle[170:]) < 0.1


@pytest.mark.parametrize(("times", "slope", "message"), [(5, 1, "at least 8"), (20, 0, "changes")])
def test_a_record_with_nothing_to_learn_is_refused(times, slope, message):
    values = slope * np.arange(times)[:, None] + np.arange(20)
    with pytest.raises(ValueError, match=message):
        ek.discover(ek.Observations(np.arange(times), values))


def test_a_record_whose_maps_are_mostly_empty_is_refused_for_that(rng):
    times, values = np.arange(40), rng.standard_normal((40, 18))
    late, alternate = (np.where(at[:, None], values, np.nan) for at in (times > 31, times % 2))
    with pytest.raises(ValueError, match="too few times"):
        ek.discover(ek.Observations(times, late))
    with pytest.raises(ValueError, match="successive times"):
        ek.fit(ek.Modes(record := ek.Observations(times, alternate), 2), record)


def test_a_field_with_no_values_is_left_out(rng):
    values, dims = rng.standard_normal((30, 10)), ("time", "x")
    data = xr.Dataset({"a": (dims, values), "b": (dims, np.nan * values)}, {"time": np.arange(30)})
    found = ek.discover(ek.Observations.from_xarray(data))
    assert all(name.startswith("a") for name in found.state_names[:10] + found.parameter_names)
    assert np.isfinite(found.predict([30])[:, :, :10]).all()


@pytest.mark.parametrize("period", [1.5, 500])
def test_a_period_that_a_field_cannot_show_is_pointed_out(rng, period):
    record = ek.Observations(np.arange(30), rng.standard_normal((30, 20)))
    for call in ek.discover, ek.Modes:
        with pytest.warns(ek.FilterWarning, match=f"period {period} is left out"):
            call(record, period=period)


def test_errors_for_only_some_cells_are_refused_by_name(rng):
    std = [0.1] * 19 + [np.nan]
    record = ek.Observations(np.arange(30), rng.standard_normal((30, 20)), std)
    with pytest.raises(ValueError, match="std for all of the columns or for none"):
        ek.discover(record)
