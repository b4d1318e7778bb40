"""`enkfml fit`, and `enkfml forecast` after it."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from enkfml.cli.main import main


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.long
def test_seasons_are_found_and_the_intervals_hold_later_values(rng, capsys):
    dates = pd.date_range("2000-01-01", periods=160, freq="MS", name="date")
    values = 20 + 5 * np.sin(2 * np.pi * np.arange(160) / 12) + 0.5 * rng.standard_normal(160)
    pd.DataFrame({"heat": values, "depth": 3.0}, dates)[:120].to_csv("data.csv")
    assert main(["fit", "data.csv", "--out", "out"]) == 0
    printed = "".join(capsys.readouterr())
    assert "left out 'depth'" in printed
    assert Path("out/report.txt").read_text(encoding="utf-8") in printed
    assert Path("out/figure.png").exists()
    assert main(["forecast", "out", "--steps", "40"]) == 0
    ahead = pd.read_csv("out/forecast.csv", parse_dates=["time"])
    assert np.array_equal(ahead["time"], dates[120:])
    assert np.mean((ahead["heat_low"] < values[120:]) & (values[120:] < ahead["heat_high"])) > 0.85
    assert ahead["heat_std"].max() < 0.8
    assert main(["fit", "data.csv", "--out", "out"]) == 2


def test_groups_with_doses_and_later_inputs(rng):
    times = np.arange(12.0)
    parts = [
        pd.DataFrame({"run": k, "time": times, "dose": dose, "u": u}).assign(
            x=2 * u + (dose - 2 * u) * np.exp(-times / 2) + 0.01 * rng.standard_normal(12)
        )
        for k, (dose, u) in enumerate([(3, 0.0), (8, 1.0)])
    ]
    pd.concat(parts).to_csv("data.csv", index=False)
    model = ["--equations", "x' = b*u - k*x", "--inputs", "u=hold", "--start", "x=dose"]
    assert main(["fit", "data.csv", "--group", "run", *model]) == 0
    assert_allclose(pd.read_csv("data-fit/parameters.csv")["value"], [1, 0.5], rtol=0.02)
    assert len(pd.read_csv("data-fit/states.csv")) == 24
    pd.DataFrame({"time": [11, 60], "u": [5, 5]}).to_csv("later.csv", index=False)
    for inputs in ("u=5", "later.csv"):
        assert main(["forecast", "data-fit", "--inputs", inputs]) == 0
        assert_allclose(pd.read_csv("data-fit/forecast.csv")["x"].iloc[-1], 10, rtol=0.02)


def doses(rng):
    times = np.arange(1.0, 13)
    parts = [
        pd.DataFrame({"run": label, "time": times, "dose": dose}).assign(
            x=dose * np.exp(-0.3 * times) + 0.02 * rng.standard_normal(12)
        )
        for label, dose in {"a": 3, "=2+2": 8, "c": 5}.items()
    ]
    pd.concat(parts).to_csv("all.csv", index=False)
    pd.concat(parts[:2]).to_csv("two.csv", index=False)
    return [
        *("--group", "run", "--equations", "x' = -k*x", "--std", "0.02", "--model-noise", "0"),
        *("--start", "x=dose", "--start-time", "0", "--prior", "k=log:0.5,0.5"),
    ]


def test_fit_and_learn_take_the_same_flags(rng, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)  # a figure is slow
    flags = doses(rng)
    assert main(["fit", "all.csv", *flags]) == 0
    assert_allclose(pd.read_csv("all-fit/parameters.csv")["value"], 0.3, rtol=0.02)
    assert main(["learn", "all.csv", *flags]) == 0
    learned = pd.read_csv("all-enkfml/results.csv")
    assert learned["k"].iloc[-1] == pytest.approx(0.3, rel=0.03)
    for table in (learned, pd.read_csv("all-fit/states.csv")):
        assert table["series"].unique().tolist() == ["a", "'=2+2", "c"]

    assert main(["learn", "two.csv", *flags, "--out", "steps"]) == 0
    assert main(["learn", "all.csv", "--resume", "steps"]) == 2
    assert "give --start again" in capsys.readouterr().err
    assert main(["learn", "all.csv", *flags, "--resume", "steps"]) == 0
    assert Path("steps/results.csv").read_text() == Path("all-enkfml/results.csv").read_text()


def test_a_printed_forecast_fits_and_leads_with_what_is_measured(rng, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    days = pd.bdate_range("2024-01-01", periods=35, name="date")
    names = [f"level_of_tank_{k}" for k in range(5)]
    decay = np.exp(-0.02 * (days - days[0]).days.to_numpy())[:, None]
    pd.DataFrame(900 * decay + rng.normal(size=(35, 5)), days, names)[:30].to_csv("data.csv")
    text = "; ".join(["hidden' = -hidden", *(f"{name}' = -k*{name}" for name in names)])
    for command in ("fit", "learn"):
        flags = ["--equations", text, "--start", "hidden=1", "--std", "1", "--model-noise", "0"]
        assert main([command, "data.csv", *flags, "--out", command]) == 0
        capsys.readouterr()
        assert main(["forecast", command, "--steps", "5"]) == 0
        printed = capsys.readouterr().out
        assert max(map(len, printed.splitlines())) <= 100
        assert all(0 < printed.find(name) < printed.find("hidden") for name in names)
        assert np.array_equal(
            pd.to_datetime(pd.read_csv(f"{command}/forecast.csv").time), days[30:]
        )
