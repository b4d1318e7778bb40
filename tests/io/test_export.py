import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import enkfml as ek

import cases

NAMES = ["=HYPERLINK(1)", r"$\nosuch{$ _x"]
DAYS = np.datetime64("2024-01-01") + np.arange(60)


@pytest.fixture(scope="module")
def run():
    phase = np.arange(60) / 3
    values = np.column_stack([np.sin(phase), np.cos(phase)])
    kf = ek.EnKS(ek.Polynomial(NAMES, 1), lag=3, seed=0)
    return kf, kf.run(ek.Observations(DAYS, values, 0.05, names=NAMES))


def test_netcdf_has_names_dates_and_settings(run, tmp_path):
    result = run[1]
    result.save(tmp_path / "r.nc")
    with xr.open_dataset(tmp_path / "r.nc") as saved:
        xr.testing.assert_equal(saved.drop_vars("time"), result.to_xarray().drop_vars("time"))
        assert_array_equal(saved["time"], DAYS)
        assert_array_equal(
            saved["smoothed_state_mean"].sel(variable=NAMES[1]), result.smoothed.state_mean[:, 1]
        )
        assert json.loads(saved.attrs["settings"])["lag"] == 3


def test_csv_keeps_every_digit_and_no_formula(run, tmp_path):
    run[1].save(tmp_path / "r.csv")
    saved = pd.read_csv(tmp_path / "r.csv", dtype=str)
    assert_array_equal(list(map(float, saved["'" + NAMES[0]])), run[1].state_mean[:, 0])
    assert saved["time"][0] == "2024-01-01"
    assert not [name for name in saved.columns if name[0] in "=+-@"]
    with pytest.raises(ValueError, match=r"\.nc or \.csv"):
        run[1].save(tmp_path / "r.txt")


def test_plots_show_the_run_and_take_names_literally(run, tmp_path):
    kf, result = run
    ahead = DAYS[-1] + np.arange(1, 9)
    figure = result.plot(forecast=(ahead, kf.forecast(ahead)))
    figure.savefig(tmp_path / "p.png")
    lines = {line.get_label(): line for line in figure.axes[1].lines}
    assert_array_equal(lines["estimate"].get_ydata(), result.state_mean[:, 0])
    assert len(lines["forecast"].get_xdata()) == 9
    assert figure.axes[2].get_title("left").count(r"\$") == 2


def test_a_field_gets_a_space_time_panel(tmp_path):
    twin = cases.lorenz96(30, 12, density=0.5)
    result = cases.ring_filter(ek.LETKF).run(twin.observations, every=2)
    for truth, title in (
        (None, "Observation minus forecast"),
        (twin.truth, "Estimate minus truth"),
    ):
        figure = result.plot(truth=truth)
        figure.savefig(tmp_path / "p.png")
        assert figure.axes[1].get_title("left") == title
    with pytest.raises(ValueError, match="panels"):
        result.plot("parameters")


def test_a_variable_named_like_an_error_reads_back(tmp_path, rng):
    observations = ek.Observations(range(20), rng.normal(size=(20, 2)), 1, names=["y", "y_std"])
    model = ek.Equations("y' = -y; y_std' = -y_std")
    (result := ek.ETKF(model, seed=0).run(observations)).save(tmp_path / "r.csv")
    saved = ek.read_observations(tmp_path / "r.csv")
    assert saved.names == ("y", "y_std")
    assert_array_equal([saved.values, saved.std], [result.state_mean, result.state_std])
