"""`enkfml fit`, and `enkfml forecast` after it."""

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
