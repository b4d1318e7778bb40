"""Whatever stops `learn`, its folder ends up as that of an unbroken run."""

import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from kills import contents

from enkfml.cli.main import main

STOPPING = """
import os, enkfml
def rhs(t, x, p):
    for armed in [name for name in os.listdir() if name.startswith("armed")]:
        _, when, blow = armed.split()
        if t > int(when):
            os.remove(armed)
            os.kill(os.getpid(), int(blow))
    return p * x[:, ::-1] * [1, -1]
model = enkfml.ODE(rhs, ["x", "v"], ["pace"], step=1.0)
"""
OWN = "--model stopping:model --prior pace=0.3,0.1 --std 0.05"
posix = pytest.mark.skipif(os.name != "posix", reason="sends signals, or limits a file's size")


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch, rng):
    """x = sin(t / 3) and v = cos(t / 3), daily. Figures are slow, and drawn only where asked."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("enkfml.cli.learn.find_spec", lambda _: None)
    days = np.arange(60)
    values = np.column_stack([np.sin(days / 3), np.cos(days / 3)]) + rng.normal(0, 0.05, (60, 2))
    frame = pd.DataFrame(
        values, pd.Index(np.datetime64("2020-01-01") + days, name="date"), ["x", "v"]
    )
    frame.to_csv("all.csv")
    frame[:23].to_csv("start.csv")
    Path("stopping.py").write_text(STOPPING)
    return frame


def learn(*arguments):
    return main(["learn", *(word for text in arguments for word in text.split())])


def same_table(*folders):
    return len({Path(folder, "results.csv").read_text() for folder in folders}) == 1


@pytest.mark.parametrize("flags", ["", "--every 7", "--filter enks", "--filter enks --every 2"])
def test_a_resumed_table_is_the_unbroken_one(table, flags, capsys):
    # A row off midnight, after which every date needs its time of day; and a time given twice.
    table.index += pd.to_timedelta(np.select([np.arange(60) == k for k in (28, 40)], [-24, 6]), "h")
    for rows in (23, 24, 40, 60):
        table[:rows].to_csv("grown.csv")
        assert learn("grown.csv --degree 1 --out a", flags, "--resume" * (rows > 23)) == 0
    assert learn("grown.csv --degree 1 --out b", flags) == 0
    assert same_table("a", "b")
    assert learn("grown.csv --resume a") == 0
    assert "Nothing is later" in capsys.readouterr().out


@posix
@pytest.mark.parametrize(("flags", "again"), [("", ""), ("--every 4 --filter enks", "--resume")])
def test_signals_save_the_run_and_the_same_command_finishes_it(flags, again):
    command = f"start.csv {OWN} {flags}"
    for day, blow, more in ((18268, signal.SIGTERM, ""), (18277, signal.SIGINT, again)):
        Path(f"armed {day} {int(blow)}").touch()
        assert learn(command, "--out a", more) == 130
        assert pd.read_csv("a/results.csv")["time"].iloc[-1] == str(np.datetime64(day + 1, "D"))
    assert learn(command, "--out a", again) == learn(command, "--out b") == 0
    model = sys.modules["stopping"].model
    assert contents("a", model) == contents("b", model)


@posix
def test_a_table_with_no_times_is_not_taken_twice_after_a_signal(table):
    table[:23].to_csv("start.csv", index=False)
    table[23:].to_csv("rest.csv", index=False)
    table.to_csv("all.csv", index=False)
    assert learn("start.csv --out a", OWN) == learn("all.csv --out b", OWN) == 0
    Path(f"armed 30 {int(signal.SIGTERM)}").touch()
    assert [learn("rest.csv --resume a", OWN) for _ in range(2)] == [130, 0]
    assert same_table("a", "b")


@pytest.mark.parametrize("command", ["all.csv --resume --out", "all.csv --overwrite --out"])
def test_a_kill_at_any_step_of_writing_loses_and_doubles_nothing(monkeypatch, command):
    """A copy of the folder before each renaming is what a kill at that moment would leave."""
    assert learn("start.csv --out run") == 0
    copies = []

    def copying(change):
        def changed(*arguments):
            copies.append(shutil.copytree("run", f"killed-{len(copies)}"))
            return change(*arguments)

        return changed

    with monkeypatch.context() as patch:
        for name in ("rename", "replace"):
            patch.setattr(Path, name, copying(getattr(Path, name)))
        assert learn(command, "run") == 0
    assert len(copies) > 4
    for copy in copies:
        assert learn(command, copy) == 0
        assert contents(copy) == contents("run")


@posix
def test_a_full_disk_spares_the_earlier_run(capsys):
    import resource

    assert learn("start.csv --out run") == 0
    before, limits = contents("run"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))
    try:
        assert learn("all.csv --resume run") == 2
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "the disk is full" in capsys.readouterr().err
    assert contents("run") == before


@pytest.mark.parametrize("killed", [False, True])
def test_a_folder_of_the_first_release_resumes(root, killed):
    old = Path(shutil.copytree(root / "tests/fixtures/learn-1", "old"), "results.csv")
    earlier = old.read_text()
    if killed:  # after it had written the table, and before the checkpoint
        old.write_text(earlier + earlier.splitlines()[-1].replace("02-09", "02-10") + "\n")
    assert learn("all.csv --resume old") == 0
    assert old.read_text().startswith(earlier)
    rows = pd.read_csv(old)
    assert rows["time"].tolist() == pd.read_csv("all.csv")["date"].tolist()
    assert rows["x: v"].iloc[-1] == pytest.approx(1 / 3, abs=0.02)


@pytest.mark.parametrize("first_new_row", [0, 5, 83])
def test_resume_without_times_takes_each_row_once(table, first_new_row):
    long = pd.concat([table, table + 0.01])
    for name, rows in {"a": long[:83], "b": long[first_new_row:], "whole": long}.items():
        rows.to_csv(f"{name}.csv", index=False)
    for arguments in ("a.csv", "b.csv --resume a-enkfml", "whole.csv"):
        assert learn(arguments, "--inputs v=hold --equations x'=gain*v --prior gain=0,1") == 0
    assert same_table("a-enkfml", "whole-enkfml")


@pytest.mark.parametrize(
    ("header", "flags", "cause"),
    [
        ("time (s),rain,wind", "", "learned from"),
        ("time (min),x,v", "", "'minute'"),
        ("time (s),x,v", "--model monomial", "--model cannot change"),
        ("time (s),x,v", "--degree 3", "--degree cannot change"),
        ("x,v", "--no-time", "has none"),
    ],
)
def test_resume_refuses_other_data(table, header, flags, cause, capsys):
    values = table.reset_index(drop=True)
    values[:20].rename_axis("time (s)").to_csv("a.csv")
    Path("b.csv").write_text(
        f"{header}\n{values.to_csv(header=False, index=header.count(',') == 2)}"
    )
    assert learn("a.csv") == 0
    before = contents("a-enkfml")
    assert learn("b.csv --resume a-enkfml", flags) == 2
    assert cause in capsys.readouterr().err
    assert contents("a-enkfml") == before


def test_the_checkpoint_stays_if_the_results_cannot_be_written():
    assert learn("start.csv --out run") == 0
    Path("run/results.csv").rename("kept.csv")
    Path("run/results.csv").mkdir()
    assert learn("all.csv --resume run") == 2
    Path("run/results.csv").rmdir()
    Path("kept.csv").rename("run/results.csv")
    assert learn("all.csv --resume run") == 0
    assert len(pd.read_csv("run/results.csv")) == 60
