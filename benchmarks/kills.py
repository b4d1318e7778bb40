"""Kills `enkfml learn --resume` at random moments, and compares its folder with an unbroken run's.

python benchmarks/kills.py [--kills 100] [--rows 4000] [--seed 0]

Each attempt is forked from this process, so that its time goes on learning and writing rather than
on imports. Half get SIGKILL and half SIGTERM. Attempts follow one another on the same folder until
one ends by itself; then the files are compared, and the folder starts again.
"""

import argparse
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import enkfml as ek
from enkfml.cli.main import main


def learn(*arguments):
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    sys.exit(main(["learn", *arguments]))


def attempt(arguments, delay=None, blow=None):
    """Whether the signal came before the end."""
    child = multiprocessing.get_context("fork").Process(target=learn, args=arguments)
    child.start()
    child.join(delay)
    if struck := child.is_alive():
        os.kill(child.pid, blow)
        child.join()
    assert child.exitcode in ((0, 130, -blow) if struck else (0,)), child.exitcode
    return struck


def contents(folder, model=None):
    """A checkpoint is compared by what it holds, since a zip file also records when it was made."""
    found = {file.name: file.read_bytes() for file in Path(folder).iterdir()}
    kf = ek.load(Path(folder) / "checkpoint.npz", model)
    held = kf.time, kf.cycles, kf.state.tolist(), kf.parameters.tolist(), kf.source
    return found | {"checkpoint.npz": held}


def check(kills, rows, rng):
    phase = np.arange(rows) / 3
    values = np.column_stack([np.sin(phase), np.cos(phase)]) + rng.normal(0, 0.05, (rows, 2))
    table = pd.DataFrame(values, pd.Index(phase, name="time"), ["x", "v"])
    table.to_csv("all.csv")
    table[:100].to_csv("start.csv")
    assert main(["learn", "start.csv", "--out", "start"]) == 0
    began = time.perf_counter()
    attempt(["all.csv", "--resume", shutil.copytree("start", "unbroken")])
    duration, expected = time.perf_counter() - began, contents("unbroken")
    assert len(pd.read_csv("unbroken/results.csv")) == rows

    dealt = folders = wrong = 0
    while dealt < kills:
        arguments = ["all.csv", "--resume", shutil.copytree("start", f"run-{folders}")]
        blows = (signal.SIGKILL, signal.SIGTERM)
        while dealt < kills and attempt(arguments, rng.uniform(0, duration), blows[dealt % 2]):
            dealt += 1
        attempt(arguments)
        found, folders = contents(arguments[-1]), folders + 1
        if differing := [
            name for name in found | expected if found.get(name) != expected.get(name)
        ]:
            wrong += 1
            print("differs:", ", ".join(differing))
    print(f"{dealt} kills in {folders} folders; {wrong} differ from the unbroken run")
    return wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"kills": 100, "rows": 4000, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        sys.exit(bool(check(options.kills, options.rows, np.random.default_rng(options.seed))))
