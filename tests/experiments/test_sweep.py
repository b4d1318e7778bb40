import itertools
import shutil
import subprocess
import sys
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import runs

import enkfml as ek

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
SETTINGS = {"inflation": [1.05, 1.5, None]}


@pytest.fixture(scope="module")
def expected():
    return ek.sweep(runs.short, SETTINGS, 4, workers=2)


def test_runs_are_labelled_and_a_lost_one_is_never_averaged_away(expected):
    assert float(expected["rmse"].sel(inflation=1.5, seed=3)) == runs.short(3, 1.5)["rmse"]
    assert expected["lost"].sum("seed").values.tolist() == [0, 0, 4]
    assert float(expected["rmse"].mean()) == np.inf


def test_any_executor_gives_the_same(expected):
    with ThreadPoolExecutor(2) as threads:
        assert ek.sweep(runs.short, SETTINGS, 4, executor=threads).identical(expected)


def test_a_dask_cluster_gives_the_same_and_survives_losing_a_worker(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": 60}
    options |= {"dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with distributed.LocalCluster(**options) as cluster:
        address = cluster.scheduler_address
        assert ek.sweep(runs.short, SETTINGS, 4, executor=address).identical(expected)
        found = ek.sweep(runs.dies_once, {"folder": [str(tmp_path)]}, 8, executor=address)
    assert found["score"].values.ravel().tolist() == [k * k for k in range(8)]
    assert len(list(tmp_path.glob("call-4-*"))) == 2


def test_a_killed_sweep_resumes_without_repeating_runs(tmp_path):
    def attempt():
        return ek.sweep(
            runs.dies_once, {"folder": [str(tmp_path)]}, 7, workers=1, store=tmp_path / "s"
        )

    with pytest.raises(BrokenExecutor):
        attempt()
    assert attempt()["score"].values.ravel().tolist() == [k * k for k in range(7)]
    assert [len(list(tmp_path.glob(f"call-{k}-*"))) for k in range(7)] == [1, 1, 1, 1, 2, 1, 1]
    with pytest.raises(ValueError, match="another sweep"):
        ek.sweep(runs.short, SETTINGS, store=tmp_path / "s")


def test_a_store_of_format_1_still_opens(root, tmp_path):
    def recorded(seed, inflation):
        raise AssertionError("every run is in the store")

    recorded.__qualname__ = "short"
    store = shutil.copytree(root / "tests/fixtures/sweep-1", tmp_path / "store")
    with ThreadPoolExecutor(1) as thread:
        found = ek.sweep(recorded, {"inflation": [1.05, None]}, 1, executor=thread, store=store)
    assert found["lost"].values.ravel().tolist() == [False, True]
    assert 0.2 < found["rmse"].values[0, 0] < 1


def test_settings_are_chosen_and_scored_on_different_seeds():
    def flattering(seed, knob):
        return {0: [5, 5, 1, 1], 1: [2, 2, 9, 7], 2: [0, np.nan, 0, 0]}[knob][seed]

    with ThreadPoolExecutor(1) as thread:
        chosen = ek.best(ek.sweep(flattering, {"knob": [0, 1, 2]}, 4, executor=thread), "knob")
    assert (int(chosen["knob"]), chosen["score"].values.tolist()) == (1, [9, 7])


def test_a_mistake_in_a_run_is_raised_with_its_settings():
    with pytest.raises(ValueError, match="inflation") as caught:
        ek.sweep(runs.short, {"inflation": [0.5]}, 1)
    assert "0.5" in caught.value.__notes__[0]


def test_a_store_tells_bound_arguments_apart(tmp_path):
    def forcing(seed, model):
        return model.forcing

    def run(model):
        with ThreadPoolExecutor(1) as thread:
            return ek.sweep(partial(forcing, model=model), seeds=1, executor=thread, store=tmp_path)

    assert run(ek.Lorenz96(8, 8))["score"] == run(ek.Lorenz96(8, 8))["score"] == 8
    with pytest.raises(ValueError, match="another sweep"):
        run(ek.Lorenz96(8, 16))
    with pytest.raises(ValueError, match="cannot tell"):
        run(object())


@pytest.mark.parametrize(
    "options",
    [{"seeds": 10**9}, {"seeds": 10**30}, {"settings": {"a": range(4000), "b": range(4000)}}],
)
def test_too_many_runs_are_refused_before_they_are_listed(options):
    with pytest.raises(ValueError, match="10,000,000"):
        ek.sweep(runs.short, **options)


def test_runs_are_handed_out_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr("enkfml.experiments.sweep.MOST_PENDING", 3)
    monkeypatch.setattr("enkfml.experiments.sweep.MOST_RUNS", 20)
    with ThreadPoolExecutor(2) as threads:
        found = ek.sweep(lambda seed: seed**2, seeds=20, executor=threads)
        assert found["score"].values.tolist() == [k * k for k in range(20)]
        with pytest.raises(ValueError, match="at most 20"):
            ek.sweep(lambda seed: 0, seeds=itertools.count(), executor=threads)


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and sends SIGKILL")
def test_a_sweep_that_is_killed_leaves_no_worker_and_ends_with_the_same_files(tmp_path):
    script = """
import os, sys, enkfml
def square(seed):
    if seed == 3 and sys.argv[2:]:
        os.kill(os.getppid(), 9)
    return seed**2
enkfml.sweep(square, seeds=6, workers=2, store=sys.argv[1])
"""

    def attempt(*arguments):
        # The pipe closes only once every worker has gone.
        command = [sys.executable, "-c", script, *arguments]
        return subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, timeout=60).returncode

    assert attempt("broken", "kill") == -9
    (tmp_path / "broken/.sweep-0123abcd.json").write_text("{")
    assert attempt("broken") == attempt("whole") == 0
    broken, whole = (
        {f.name: f.read_text() for f in (tmp_path / d).iterdir()} for d in ("broken", "whole")
    )
    assert broken == whole
