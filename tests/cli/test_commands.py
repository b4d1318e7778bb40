import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import enkfml as ek
from enkfml.cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    write("wave.csv", 300)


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
    assert "%|" in done.stderr


def test_learn_then_forecast(capsys):
    assert main(["learn", "wave.csv"]) == 0
    printed = capsys.readouterr().out
    assert "Verdict: the model fits" in printed
    assert "unit of time: day" in printed
    written = {path.name for path in Path("wave-enkfml").iterdir()}
    assert written == {"checkpoint.npz", "results.csv", "equations.txt", "figure.png"}
    assert pd.read_csv("wave-enkfml/results.csv")["x: v"].iloc[-1] == pytest.approx(1 / 3, abs=0.01)

    assert main(["forecast", "wave-enkfml", "--steps", "10", "--figure", "fan.png"]) == 0
    ahead = pd.read_csv("wave-enkfml/forecast.csv")
    assert ahead["time"][0] == str(np.datetime64("2020-01-01") + np.timedelta64(300, "D"))
    assert ahead["x"].to_numpy() == pytest.approx(np.sin(np.arange(300, 310) / 3), abs=0.08)
    assert (ahead["x_low"] < ahead["x"]).all()
    assert Path("fan.png").exists()


def test_resume_takes_only_what_is_new(capsys):
    write("part.csv", 100)
    assert main(["learn", "part.csv", "--out", "a"]) == 0
    assert main(["learn", "wave.csv", "--out", "a", "--resume"]) == 0
    assert main(["learn", "wave.csv", "--out", "b"]) == 0
    assert Path("a/results.csv").read_text() == Path("b/results.csv").read_text()
    assert main(["learn", "wave.csv", "--resume", "a"]) == 0
    assert "Nothing is later" in capsys.readouterr().out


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


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_leaves_a_checkpoint_that_resumes_exactly():
    Path("stopping.py").write_text(f"""
import os, enkfml
def rhs(t, x, p):
    if 18300 < t < 18300.6 and os.path.exists("armed"):
        os.remove("armed")
        os.kill(os.getpid(), {int(signal.SIGINT)})
    return p * x[:, ::-1] * [1, -1]
model = enkfml.ODE(rhs, ["x", "v"], ["pace"])
""")
    command = ["learn", "wave.csv", "--model", "stopping:model"]
    Path("armed").touch()
    assert main([*command, "--out", "a"]) == 130
    assert len(pd.read_csv("a/results.csv")) == 40
    assert main([*command, "--resume", "a"]) == 0
    assert main([*command, "--out", "b"]) == 0
    model = sys.modules["stopping"].model
    assert_array_equal(*(ek.load(f"{out}/checkpoint.npz", model).state for out in "ab"))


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
def test_reproduce_writes_pictures_and_numbers():
    assert main(["reproduce", "--quick", "--out", "figures", "2", "6"]) == 0
    assert pd.read_csv("figures/figure2.csv")["1"].iloc[-1] == pytest.approx(8, abs=0.5)
    tapers = pd.read_csv("figures/figure6.csv").query("panel == '6b'")["taper"]
    assert tapers.iloc[0] > 3 * tapers.iloc[-1]
    assert Path("figures/figure6.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("first_new_row", [0, 20, 100])
def test_resume_without_times_takes_each_row_once(first_new_row):
    table = pd.read_csv("wave.csv")[["x", "v"]]
    table[:100].to_csv("a.csv", index=False)
    table[first_new_row:].to_csv("b.csv", index=False)
    table.to_csv("whole.csv", index=False)
    for arguments in (["a.csv"], ["b.csv", "--resume", "a-enkfml"], ["whole.csv"]):
        assert main(["learn", *arguments]) == 0
    assert Path("a-enkfml/results.csv").read_text() == Path("whole-enkfml/results.csv").read_text()


@pytest.mark.parametrize(
    ("header", "flags", "cause"),
    [
        ("time (s),rain,wind", [], "learned from"),
        ("time (min),x,v", [], "'minute'"),
        ("time (s),x,v", ["--model", "monomial"], "--model cannot change"),
        ("x,v", ["--no-time"], "has none"),
    ],
)
def test_resume_refuses_other_data(header, flags, cause, capsys):
    values = pd.read_csv("wave.csv")[["x", "v"]]
    values[:20].rename_axis("time (s)").to_csv("a.csv")
    rows = values.to_csv(header=False, index=header.count(",") == 2)
    Path("b.csv").write_text(f"{header}\n{rows}")
    assert main(["learn", "a.csv"]) == 0
    before = Path("a-enkfml/checkpoint.npz").read_bytes()
    assert main(["learn", "b.csv", "--resume", "a-enkfml", *flags]) == 2
    assert cause in capsys.readouterr().err
    assert Path("a-enkfml/checkpoint.npz").read_bytes() == before


def test_the_checkpoint_stays_if_the_results_cannot_be_written():
    write("start.csv", 20)
    assert main(["learn", "start.csv", "--out", "run"]) == 0
    Path("run/results.csv").rename("kept.csv")
    Path("run/results.csv").mkdir()
    assert main(["learn", "wave.csv", "--resume", "run"]) == 2
    Path("run/results.csv").rmdir()
    Path("kept.csv").rename("run/results.csv")
    assert main(["learn", "wave.csv", "--resume", "run"]) == 0
    assert len(pd.read_csv("run/results.csv")) == 300
