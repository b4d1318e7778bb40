import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek

import cases

OBSERVATIONS = cases.lorenz96(100, 12, density=0.8).observations
CHOICES = {
    "cold": lambda: (ek.Monomial(12), {}),
    "noisy": lambda: (
        ek.Lorenz96(12) + ek.Monomial(12, 1).fix({"x[n]": 0}),
        {
            "parameters": ek.Uniform(-0.3, 0.3),
            "model_noise": 0.1,
            "inflation": (1.02, 1.01),
            "rotate": True,
        },
    ),
    "local": lambda: (ek.Lorenz96(12) + ek.LocalForcing(12), {"reject": 3.0, "time": 0.0}),
}


def resumes(make, observations, split, path, model=None):
    whole, first = make(), make()
    whole.run(observations[:split])
    expected = whole.run(observations[split:])
    first.run(observations[:split])
    first.save(path)
    resumed = ek.load(path, model)
    result = resumed.run(observations[split:])
    cases.assert_same_results(result, expected)
    assert_array_equal(cases.augmented(resumed), cases.augmented(whole))
    if expected.smoothed:
        cases.assert_same_results(resumed.smoothed(), whole.smoothed())
    return result


@pytest.mark.parametrize("kind", cases.FILTERS)
@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("split", [0, 3, pytest.param(50, marks=pytest.mark.long)])
def test_a_resumed_run_is_the_same_bit_for_bit(tmp_path, kind, choice, split):
    model, options = CHOICES[choice]()
    resumes(lambda: kind(model, seed=5, **options), OBSERVATIONS, split, tmp_path / "kf")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (ek.Monomial(12), {"inflation": ek.Hybrid(2, 100)}),
        (ek.ConvNet(12, 1, 2), {}),
        (ek.Stencil(12, stencil=[-2, -1, 0, 1]), {}),
        (ek.Polynomial([f"v{k}" for k in range(12)], 0, inputs={"u": ([0, 9], [0, 1])}), {}),
    ],
)
@pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
def test_other_models_dates_and_estimated_errors(tmp_path, model, options):
    series = ek.Observations(OBSERVATIONS.times[:40], OBSERVATIONS.values[:40])
    if not isinstance(model, ek.Polynomial):
        series = ek.Observations(np.datetime64("2020-01-01T00") + np.arange(40), series.values)
    result = resumes(lambda: ek.ETKF(model, seed=1, **options), series, 9, tmp_path / "kf")
    assert result.time_unit == series.time_unit


def test_a_warm_up_with_a_sparse_operator(tmp_path):
    series = ek.Observations(OBSERVATIONS.times, OBSERVATIONS.values, 1, scipy.sparse.identity(12))
    resumes(lambda: ek.ETKF(ek.Monomial(12), seed=1), series[:20], 3, tmp_path / "kf")


def test_the_users_model_is_passed_again_and_checked(tmp_path):
    def model(power=1, name="rate"):
        return ek.ODE(lambda t, x, p: -p * x**power, ["x"], [name], step=0.1)

    series, path = (
        ek.Observations(np.arange(9) / 4, np.exp(-np.arange(9) / 4), 0.02),
        tmp_path / "kf",
    )
    resumes(
        lambda: ek.ETKF(model(), parameters=ek.Normal(1, 0.3), seed=0), series, 4, path, model()
    )
    for other, words in [
        (None, "pass it again"),
        (model(2), "equations"),
        (model(name="k"), "parameters"),
        (ek.Lorenz63(), "3 state"),
    ]:
        with pytest.raises(ValueError, match=words):
            ek.load(path, other)


@pytest.mark.parametrize("name", ["checkpoint-1-enks.npz", "checkpoint-1-letkf.npz"])
def test_format_1_still_loads(root, name):
    """Saved after 6 of these observations, with the estimate that the 7th then gave."""
    kf = ek.load(root / "tests/fixtures" / name)
    expected = json.loads((root / "tests/fixtures/checkpoint-1.json").read_text())[name]
    assert_array_equal(cases.augmented(kf).mean(axis=0), expected["saved"])
    kf.assimilate(0.3, expected["values"])
    assert_allclose(cases.augmented(kf).mean(axis=0), expected["next"], atol=1e-6)


@pytest.mark.parametrize("name", ["checkpoint-2-counts.npz", "checkpoint-2-letkf.npz"])
@pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
def test_format_2_still_loads(root, name):
    """With the estimate when it was saved, the next call, and the estimate after that."""
    kf = ek.load(root / "tests/fixtures" / name)
    expected = json.loads((root / "tests/fixtures/checkpoint-2.json").read_text())[name]
    assert_allclose(cases.augmented(kf).mean(axis=0), expected["saved"], rtol=1e-12, atol=1e-14)
    kf.assimilate(*expected["call"])
    assert_allclose(cases.augmented(kf).mean(axis=0), expected["next"], rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
@pytest.mark.parametrize("version", [3, 4])
def test_later_formats_still_load(root, version):
    """An LETKF that keeps its batches and learns its half-width; an ETKF with its prior's mean."""
    kf = ek.load(root / f"tests/fixtures/checkpoint-{version}.npz")
    expected = json.loads((root / f"tests/fixtures/checkpoint-{version}.json").read_text())
    assert_allclose(cases.augmented(kf).mean(axis=0), expected["saved"], rtol=1e-12, atol=1e-14)
    kf.assimilate(*expected["call"])
    assert_allclose(cases.augmented(kf).mean(axis=0), expected["next"], rtol=1e-4, atol=1e-6)


@pytest.fixture
def saved(tmp_path):
    kf = cases.ring_filter(ek.ETKF)
    kf.run(OBSERVATIONS[:5])
    kf.save(tmp_path / "kf")
    return tmp_path / "kf"


def test_being_killed_while_saving_leaves_the_earlier_file(saved):
    script = f"""
import os, numpy, enkfml
kf = enkfml.load({str(saved)!r})
kf.assimilate(1.0, [])
numpy.lib.format.write_array = lambda *_, **__: os._exit(9)
kf.save({str(saved)!r})
"""
    before = saved.read_bytes()
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert saved.read_bytes() == before


def test_a_damaged_file_is_refused_or_unaffected(saved, rng):
    whole, state = saved.read_bytes(), ek.load(saved).state
    for size in (0, 10, len(whole) // 2, len(whole) - 5):
        saved.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="not a checkpoint"):
            ek.load(saved)
    for place in rng.integers(0, len(whole), 150):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = ek.load(saved)
        except ValueError:
            continue
        assert_array_equal(loaded.state, state)


def pickled(_):
    stream = io.BytesIO()
    np.save(stream, np.array([print], object))
    return stream.getvalue()


@pytest.mark.parametrize(
    ("entry", "change", "words"),
    [
        ("enkfml.json", lambda b: b.replace(b'"format": 4', b'"format": 99'), "format 99"),
        ("enkfml.json", lambda b: b.replace(b'"size": 12', b'"size": 2000000000'), "larger"),
        ("enkfml.json", lambda b: b.replace(b'"members": 20', b'"members": 9000'), "members"),
        ("enkfml.json", lambda b: b.replace(b'"Clock"', b'"Popen"'), "Popen"),
        ("array0.npy", lambda b: b.replace(b"(4, 12), }        ", b"(4, 99999999999)} "), "shape"),
        ("array0.npy", pickled, "never loaded"),
    ],
)
def test_a_file_cannot_ask_for_code_or_for_huge_arrays(saved, entry, change, words):
    with zipfile.ZipFile(saved) as contents:
        entries = {name: contents.read(name) for name in contents.namelist()}
    with zipfile.ZipFile(saved, "w") as contents:
        for name, data in entries.items():
            contents.writestr(name, change(data) if name == entry else data)
    with pytest.raises(ValueError, match=words):
        ek.load(saved)


def resumes_exactly(kf, first, second, path):
    kf.run(first)
    kf.save(path)
    cases.assert_same_results(ek.load(path).run(second), kf.run(second))


@pytest.mark.parametrize("kind", cases.LOCAL)
def test_a_shuffled_network_resumes_bit_for_bit(kind, rng, tmp_path):
    twin = cases.lorenz96(10)
    seen = [rng.permutation(40)[:30] for _ in twin.times]
    batches = [(twin.times[k], twin.observations.values[k, s], 1, s) for k, s in enumerate(seen)]
    resumes_exactly(cases.ring_filter(kind, 40), batches[:5], batches[5:], tmp_path / "f")


@pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
def test_a_learned_model_keeps_its_step(tmp_path):
    seen = ek.simulate(ek.Lorenz63(), 120, interval=0.1, std=0.1, seed=0).observations
    model = ek.ETKF(ek.Polynomial(["x", "y", "z"]), seed=0).run(seen[:60]).learned_model()
    resumes_exactly(ek.ETKF(model, seed=0), seen[60:80], seen[80:], tmp_path / "f")


def test_saving_straight_after_an_operator_function(tmp_path):
    twin, path = cases.lorenz96(5, 12), tmp_path / "f"
    batches = [(t, v, 1, lambda x: x) for t, v in zip(twin.times, twin.truth, strict=True)]
    kf = ek.ETKF(ek.Monomial(12), state=ek.Normal(twin.truth[0], 1), seed=0)
    resumes_exactly(kf, batches[:1], batches[1:], path)


def test_a_shared_operator_is_stored_once_and_permissions_stay(rng, tmp_path):
    matrix, path = 1 + rng.random((100, 40)), tmp_path / "f"
    kf = ek.ETKF(ek.Monomial(40), seed=0)
    kf.run(ek.Observations(np.arange(12), 100 + rng.random((12, 100)), 1, matrix))
    path.touch(0o600)
    mode = path.stat().st_mode
    kf.save(path)
    with np.load(path) as stored:
        assert sum(np.shape(stored[name]) == matrix.shape for name in stored) == 1
    assert path.stat().st_mode == mode
