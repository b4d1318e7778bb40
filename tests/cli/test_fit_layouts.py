"""`enkfml fit` gets the same rate from one series, however its table is laid out and saved."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from enkfml.cli.main import main

DATES = pd.date_range("2001-01-01", periods=24, freq="MS", name="date")
YEARS = (DATES - DATES[0]).days / 365.25
X = pd.Series(8 * np.exp(-0.7 * YEARS), DATES, name="x").round(5)
PARTS = X.set_axis([DATES.year.rename("YR"), DATES.month.rename("MON")])
MONTHS = PARTS.unstack().set_axis(DATES[:12].strftime("%b"), axis=1)
FILES = {
    "dates": X.to_csv().encode("utf-16"),
    "spelled": ("Pond 3\n\n" + X.to_csv(sep=";", decimal=",", date_format="%d %b %Y")).encode(),
    "parts": gzip.compress(PARTS.to_csv(sep=" ").lower().encode(), mtime=0),
    "months": MONTHS.to_csv(sep="\t", lineterminator="\r\n\r\n").encode("utf-8-sig"),
    "logger": X.to_frame().assign(RECORD=range(24), station=433).to_csv().encode(),
    "long": X.to_frame().melt(ignore_index=False).to_csv().encode(),
}


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "matplotlib", None)  # a figure is slow

    def run(contents, *flags):
        Path("data").write_bytes(contents)
        model = ["--equations", "x' = -k*x", "--std", "0.01", "--model-noise", "0"]
        return main(["fit", "data", *model, *flags])

    return run


def rate():
    return pd.read_csv("data-fit/parameters.csv")["value"].item()


@pytest.mark.parametrize("layout", FILES)
def test_layout(fit, layout):
    assert fit(FILES[layout]) == 0
    assert rate() == pytest.approx(0.7, abs=1e-3)


def test_stacked_runs_name_the_flag_that_reads_them(fit, capsys):
    stacked = pd.concat({1: X, 2: X / 2}, names=["run"]).to_csv().encode()
    assert fit(stacked) == 2
    assert "--group 'run'" in capsys.readouterr().err
    assert fit(stacked, "--group", "run") == 0
    assert rate() == pytest.approx(0.7, abs=1e-3)
