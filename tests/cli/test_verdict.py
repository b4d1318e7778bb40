"""What `learn` makes of awkward data, and how `forecast` continues it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enkfml.cli.main import main

import cases


@pytest.fixture
def learn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(table, *flags):
        table.to_csv("data.csv")
        assert main(["learn", "data.csv", *flags]) == 0
        return "".join(capsys.readouterr())

    return run


def test_noise_is_not_called_a_fit(learn, rng):
    printed = learn(pd.DataFrame({"a": rng.standard_normal(300)}).rename_axis("time"))
    assert "do not rely" in printed
    assert "no better than the average" in printed


@pytest.mark.long
def test_an_outlier_is_named(learn):
    table = cases.oscillator()
    table.loc[50.0, "x"] = 50
    assert "A value at time 50 is" in learn(table, "--degree", "1")
    printed = learn(table, "--degree", "1", "--reject", "5", "--overwrite")
    assert "do not rely" not in printed
    assert "rejected as outliers: 1." in printed


def test_a_constant_column_is_left_out_for_good(learn):
    table = cases.oscillator().assign(depth=5.0)
    assert "left out 'depth'" in learn(table.iloc[:50], "--std", "x=0.05,v=0.05,depth=1")
    assert "Estimated observation error" not in learn(table, "--resume")
    assert "depth" not in Path("data-enkfml/results.csv").read_text()


def test_a_prior_is_used(learn):
    assert "(7.0000 ± 0.00" in learn(
        cases.oscillator().iloc[:9], "--prior", "x: v=7,0.001", "--std", "9"
    )


@pytest.mark.parametrize("spacing", ["MS", "ME", "QS", "YS", "D"])
def test_a_forecast_stays_on_the_calendar(learn, spacing):
    dates = pd.date_range("1950-01-01", periods=43, freq=spacing, name="date")
    learn(cases.oscillator().iloc[:40].set_axis(dates[:40]).drop(dates[30:33]), "--degree", "1")
    assert main(["forecast", "data-enkfml", "--steps", "3"]) == 0
    ahead = pd.read_csv("data-enkfml/forecast.csv", parse_dates=["time"])["time"]
    assert np.array_equal(ahead, dates[40:])
