import argparse
import re
import signal
import subprocess
import sys
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from enkfml.cli.main import main
from enkfml.cli.reading_flags import add_reading_flags, reading_options
from enkfml.experiments.figures import Plan


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    # Figures are slow, so they are drawn only where a test looks at them.
    monkeypatch.setattr("enkfml.cli.learn.find_spec", lambda _: None)
    write("wave.csv", 120)


def write(name, rows):
    """x = sin(t / 3) and v = cos(t / 3), daily."""
    days = np.arange(rows)
    noise = 0.05 * np.random.default_rng(0).standard_normal((rows, 2))
    values = np.column_stack([np.sin(days / 3), np.cos(days / 3)]) + noise
    pd.DataFrame(
        values, pd.Index(np.datetime64("2020-01-01") + days, name="date"), ["x", "v"]
    ).to_csv(name)


@pytest.mark.long
def test_demo_through_python_m():
    done = subprocess.run(
        [sys.executable, "-m", "enkfml", "demo"],
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    assert done.returncode == 0
    assert "dx[n]/dt = 8 - x[n] - x[n-2]*x[n-1] + x[n-1]*x[n+1]" in done.stdout
    learned, known = map(float, re.findall(r"model +([\d.]+)", done.stdout))
    assert learned < 1.05 * known < 0.2
    assert "%|" not in done.stderr


def test_learn_then_forecast(capsys, monkeypatch):
    monkeypatch.setattr("enkfml.cli.learn.find_spec", find_spec)
    assert main(["learn", "wave.csv"]) == 0
    printed = capsys.readouterr().out
    assert "Verdict: the model fits" in printed
    assert "unit of time: day" in printed
    written = {path.name for path in Path("wave-enkfml").iterdir()}
    assert written == {"checkpoint.npz", "results.csv", "equations.txt", "figure.png"}
    assert pd.read_csv("wave-enkfml/results.csv")["x: v"].iloc[-1] == pytest.approx(1 / 3, abs=0.01)

    assert main(["forecast", "wave-enkfml", "--steps", "10", "--figure", "fan.png"]) == 0
    ahead = pd.read_csv("wave-enkfml/forecast.csv")
    assert ahead["time"][0] == str(np.datetime64("2020-01-01") + np.timedelta64(120, "D"))
    assert ahead["x"].to_numpy() == pytest.approx(np.sin(np.arange(120, 130) / 3), abs=0.08)
    assert (ahead["x_low"] < ahead["x"]).all()
    assert Path("fan.png").exists()


def test_the_users_own_model(capsys):
    rhs = "lambda t, x, p: p * x[:, ::-1] * [1, -1]"
    Path("mine.py").write_text(f"import enkfml\nmodel = enkfml.ODE({rhs}, ['x', 'v'], ['pace'])")
    assert (
        main(["learn", "wave.csv", "--model", "mine:model", "--filter", "IEnKF", "--std", "0.05"])
        == 0
    )
    assert "pace = 0.333" in capsys.readouterr().out
    assert main(["forecast", "wave-enkfml"]) == 2
    assert "--model" in capsys.readouterr().err
    assert main(["forecast", "wave-enkfml", "--model", "mine:model"]) == 0


def test_equations_with_an_input_as_text_or_in_a_file(capsys):
    table = pd.read_csv("wave.csv").assign(spare=np.arange(120) % 5)
    table.rename(columns={"v": "pump"}).to_csv("driven.csv", index=False)
    Path("tank.txt").write_text("# filled by a pump\nx' = gain*pump\n", encoding="utf-16")
    for out, equations in {"a": "x' = gain*pump", "b": "tank.txt"}.items():
        flags = ["--equations", equations, "--inputs", "pump=cubic", "--out", out]
        assert main(["learn", "driven.csv", *flags]) == 0
        assert "left out 'spare'" in capsys.readouterr().err
        assert pd.read_csv(f"{out}/results.csv")["gain"].iloc[-1] == pytest.approx(1 / 3, abs=0.03)


def test_flags_become_the_options_of_the_reader():
    add_reading_flags(parser := argparse.ArgumentParser())
    flags = (
        "f --errors a=counts --limits 0.5:,:9 --window mean,none --inputs u,v=hold --group plot "
        "--where lat=0,lon=160:270,time=2007-01-01T06:00.."
    )
    found = reading_options(parser.parse_args(flags.split()))
    assert {name: value for name, value in found.items() if value} == {
        "errors": {"a": "counts"},
        "limits": [[0.5, None], [None, 9]],
        "window": ["mean", None],
        "inputs": {"u": "linear", "v": "hold"},
        "group": ["plot"],
        "where": {"lat": "0", "lon": ["160", "270"], "time": ["2007-01-01T06:00", None]},
    }


def test_kinds_of_error_last_through_a_resume():
    counts = np.random.default_rng(0).poisson(40 * 0.9 ** np.arange(30))
    table = pd.DataFrame({"n": counts}).rename_axis("day")
    table.to_csv("all.csv")
    table[:15].to_csv("start.csv")
    flags = ["--equations", "n' = -k*n", "--errors", "counts", "--limits", ":30"]
    assert main(["learn", "start.csv", *flags, "--out", "a"]) == 0
    assert main(["learn", "all.csv", "--resume", "a"]) == 0
    assert main(["learn", "all.csv", *flags, "--out", "b"]) == 0
    assert Path("a/results.csv").read_text() == Path("b/results.csv").read_text()
    assert pd.read_csv("a/results.csv")["k"].iloc[-1] == pytest.approx(-np.log(0.9), abs=0.04)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_bar_is_drawn_only_on_a_terminal(terminal, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert main(["learn", "wave.csv", "--degree", "1"]) == 0
    assert ("%|" in capsys.readouterr().err) == terminal


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("learn nothing.csv", "nothing.csv"),
        ("learn .", "directory|denied"),
        ("learn wave.csv --columns y", "'y'"),
        ("learn wave.csv --std -1", "std"),
        ("learn wave.csv --members 1", "members"),
        ("learn wave.csv --degree 99", "degree"),
        ("learn wave.csv --stencil 1", "--model monomial"),
        ("learn wave.csv --model nowhere:model", "nowhere"),
        ("learn wave.csv --filter letkf", "grid"),
        ("learn wave.csv --resume", "checkpoint.npz"),
        ("learn wave.csv --out wave.csv", "folder"),
        ("learn wave.csv --equations x'=(", "--equations.*column"),
        ("learn wave.csv --equations nothing.txt", "nothing.txt"),
        ("learn wave.csv --inputs v=smooth", "between"),
        ("learn wave.csv --model stencil", "field"),
        ("learn wave.csv --errors counts", "whole numbers"),
        ("learn unsure.csv", "--dayfirst or --monthfirst"),
        ("forecast wave.csv", "not a checkpoint"),
        ("reproduce --out figures 9", "FIGURE"),
    ],
)
def test_a_mistake_gets_one_line(capsys, arguments, words):
    Path("unsure.csv").write_text("date,x\n01/02/2024,1\n01/03/2024,2\n")
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(words, line)


def test_an_earlier_run_is_not_overwritten(capsys):
    assert main(["learn", "wave.csv"]) == 0
    assert main(["learn", "wave.csv"]) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_it_is_honest_about_lynx_and_hare(data, capsys):
    assert main(["learn", str(data("hudson-bay-lynx-hare.csv"))]) == 0
    printed = capsys.readouterr().out
    assert "dLynx/dt" in printed
    assert "too few to pin the equations down" in printed


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.long
def test_reproduce_writes_pictures_and_numbers(monkeypatch):
    # One point, with a choice between a sound taper and one that learns next to nothing.
    panel = Plan("quick").figure6()[0]
    point = panel.curves["L96"][-1]
    point.choices["taper"], panel.curves["L96"] = [1e-4, 0.3], [point]
    monkeypatch.setattr(Plan, "figure6", lambda _: [panel])
    assert main(["reproduce", "--quick", "--out", "figures", "2", "6"]) == 0
    assert pd.read_csv("figures/figure6.csv")["taper"].tolist() == [0.3]
    assert pd.read_csv("figures/figure2.csv")["1"].iloc[-1] == pytest.approx(8, abs=0.5)
    assert Path("figures/figure2.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("flags", [[], ["--model", "stencil", "--filter", "letkf"]])
def test_a_field_with_land_comes_back_on_its_grid(flags, rng):
    days, x = np.arange(24), np.arange(8)
    truth = np.sin(x / 2 - days[:, None, None] / 5) + np.arange(3)[:, None] / 10
    truth[:, 0, :2] = np.nan
    where = {"time": np.datetime64("2020-01-01") + days, "y": [0, 1, 2], "x": x}
    field = xr.DataArray(truth + rng.normal(0, 0.05, truth.shape), where, name="h")
    field.to_netcdf("all.nc", engine="h5netcdf")
    field[:15].to_netcdf("start.nc", engine="h5netcdf")
    assert main(["learn", "start.nc", "--out", "a", *flags]) == 0
    assert main(["learn", "all.nc", "--resume", "a"]) == 0
    assert main(["learn", "all.nc", "--out", "b", *flags]) == 0
    assert Path("a/results.csv").read_text() == Path("b/results.csv").read_text()
    found = xr.load_dataset("b/results.nc")["h"]
    assert found.dims == field.dims
    np.testing.assert_allclose(found[-5:], truth[-5:], atol=0.25)


def test_stations_that_measure_expressions_are_learned_from_without_maps():
    where = {"time": np.arange(120.0), "station": ["a", "b"]}
    values = pd.read_csv("wave.csv", index_col=0).to_numpy()
    xr.DataArray(values, where, name="h").to_netcdf("stations.nc", engine="h5netcdf")
    flags = "--equations x'=k*v;v'=-k*x;a=x/2;b=v/2 --prior x=0,2 --prior v=0,2 --prior k=0.3,0.1"
    assert main(["learn", "stations.nc", *flags.split(), "--std", "0.05", "--out", "a"]) == 0
    assert pd.read_csv("a/results.csv")["k"].iloc[-1] == pytest.approx(1 / 3, abs=0.01)
    assert not Path("a/results.nc").exists()


def test_a_point_of_a_measured_field(data, capsys):
    file = str(data("ostia_monthly.nc"))
    assert main(["learn", file, "--where", "lat=0,lon=-120", "--degree", "1"]) == 0
    assert "dsurface_temperature/dt" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_ctrl_c_stops_a_fit_with_a_message(tmp_path):
    sunspots = str(files("enkfml") / "samples/sunspots.csv")
    with subprocess.Popen(
        [sys.executable, "-u", "-m", "enkfml", "fit", sunspots],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.communicate()[1]
    assert (process.returncode, [p.name for p in tmp_path.iterdir()]) == (130, ["wave.csv"])
