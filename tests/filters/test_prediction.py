"""Forecasts of what will be measured, inputs as data, and use from several threads."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek

import cases


def test_predictions_are_of_the_last_columns_with_their_errors():
    kf = cases.ring_filter(ek.ETKF, members=400, inflation=1)
    with pytest.raises(ValueError, match="assimilate some observations"):
        kf.predict([0])
    kf.assimilate(0, [1, np.nan], [2, 3], np.eye(12)[[3, 5]] * 2)
    state, seen = 2 * kf.forecast([0, 0.1])[..., [3, 5]], kf.predict([0, 0.1])
    assert_allclose(seen.mean(axis=1), state.mean(axis=1), atol=1e-12)
    assert_allclose((seen - state).std(axis=1), [[2, 3]] * 2, rtol=0.01)


def test_predictions_cover_with_an_estimated_error():
    seen = ek.Observations.from_pandas(cases.oscillator())
    kf, held = ek.ETKF(ek.Polynomial(["x", "v"], 1), seed=0), []
    kf.run(seen[:250])
    for batch in seen[250:]:
        low, high = np.quantile(kf.predict([batch.time])[0], [0.05, 0.95], axis=0, method="hazen")
        held += list((low < batch.values) & (batch.values < high))
        kf.assimilate(*batch)
    assert 0.83 < np.mean(held) < 0.96


def test_noise_with_a_covariance():
    matrix = np.array([[4, 1e3, 0], [1e3, 1e6, 0], [0, 0, 0]])
    for kind in (ek.ETKF, ek.IEnKF):
        kf = kind(
            cases.linear_model(np.eye(3), 3), state=ek.Normal(0, 1), model_noise=matrix, time=0
        )
        kf.assimilate(2, [0], 1e9, [0])
        assert_allclose(np.cov(kf.state.T), np.eye(3) + 2 * matrix, atol=1e-5)
    with pytest.raises(ValueError, match="positive semi-definite"):
        ek.ETKF(cases.linear_model(np.eye(2), 2), model_noise=[[1, 2], [2, 1]])


def test_inputs_come_with_a_series_a_stream_or_a_forecast(rng, tmp_path):
    model, times = ek.Equations("x' = -k*x + u", inputs=["u"]), np.arange(40.0)
    drive, exact = rng.standard_normal(40), np.zeros(40)
    for k in range(39):
        exact[k + 1] = exact[k] * np.exp(-0.5) + 2 * drive[k] * (1 - np.exp(-0.5))
    values = exact + 0.01 * rng.standard_normal(40)
    start = {"state": ek.Normal(0, 0.1), "parameters": ek.LogNormal(1, 1), "seed": 0}
    whole, stream = ek.ETKF(model, **start), ek.ETKF(model, **start)
    held = {"u": ek.Input(times[:30], drive[:30], "hold")}
    whole.run(ek.Observations(times[:30], values[:30], 0.01, inputs=held))
    for k in range(30):
        stream.assimilate(k, values[k], 0.01, inputs={"u": ek.Input([k], [drive[k]], "hold")})
    assert_allclose(stream.parameters, whole.parameters, rtol=1e-6)
    assert abs(whole.parameters.mean() - 0.5) < 3 * whole.parameters.std() < 0.01

    whole.save(tmp_path / "kf")
    later = {"u": ek.Input(times[30:], drive[30:], "hold")}
    ahead = ek.load(tmp_path / "kf").forecast(times[30:], later)
    assert_allclose(ahead.mean(axis=1)[:, 0], exact[30:], atol=0.02)
    with pytest.warns(ek.FilterWarning, match="assumed to keep its last value"):
        whole.forecast([35])
    with pytest.raises(ValueError, match="'u'"):
        ek.ETKF(model, **start).run(ek.Observations(times, values, 0.01))


@pytest.mark.parametrize("step", [1, None])
def test_noise_never_splits_a_map_between_its_steps(step, rng):
    calls = set()

    def yearly(x, p, t0, t1):
        calls.add((t0, t1))
        return x

    years = np.array([*range(30), 37, 38, 60.0])
    seen = ek.Observations(years, np.cumsum(rng.standard_normal(33)), 0.5)
    result = ek.ETKF(ek.Map(yearly, 1, step=step), seed=0).run(seen)
    ends = np.arange(61.0) if step else years
    assert result.settings["model_noise"] > 0
    assert calls == set(pairwise(ends))


@pytest.mark.parametrize("kind", [ek.ETKF, ek.LETKF, ek.IEnKS])
def test_forecasts_from_many_threads_equal_those_from_one(kind):
    kf = cases.ring_filter(kind, model_noise=0.1)
    kf.run(cases.lorenz96(5, 12).observations)
    calls = [kf.forecast, kf.predict] * 40
    expected = [call([0.3, 2]) for call in calls[:2]] * 40
    with ThreadPoolExecutor(8) as threads:
        assert_array_equal(list(threads.map(lambda call: call([0.3, 2]), calls)), expected)


def test_calls_that_change_a_filter_take_turns():
    """Each is the same observation at the same time, so their order cannot matter."""
    kf, alone = (cases.ring_filter(ek.ETKF) for _ in range(2))
    batch = cases.lorenz96(1, 12).observations[0]
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda _: (kf.assimilate(*batch), kf.forecast([0.1])), range(60)))
    alone.run([batch] * 60)
    assert_array_equal(kf.state, alone.state)


def test_a_filter_cannot_be_changed_from_inside_its_own_model():
    kf = ek.ETKF(ek.Map(lambda x, *_: kf.assimilate(5, []), 1), state=ek.Normal(0, 1), time=0)
    with pytest.raises(RuntimeError, match="inside its own model"):
        kf.assimilate(1, [])
    assert kf.time == 0


def test_stop_ends_a_run_between_two_times():
    stop, kf = threading.Event(), cases.ring_filter(ek.ETKF)

    def batches():
        for k, time in enumerate([0, 0.1, 0.1, 0.2]):
            if k == 2:
                stop.set()
            yield time, [0], 5, [0]

    assert list(kf.run(batches(), stop=stop).times) == [0, 0.1, 0.1]


class Labelled(ek.ETKF):
    def __init__(self, label):
        super().__init__(ek.Monomial(12), seed=0)
        self.label = label


def test_a_subclass_is_pickled_whole_and_saved_as_its_base(tmp_path):
    kf, seen = Labelled("mine"), cases.lorenz96(12, 12).observations
    kf.run(seen[:6])
    kf.save(tmp_path / "kf")
    copy, loaded = pickle.loads(pickle.dumps(kf)), ek.load(tmp_path / "kf")
    assert (type(copy), copy.label, type(loaded)) == (Labelled, "mine", ek.ETKF)
    expected = kf.run(seen[6:])
    for other in (copy, loaded):
        cases.assert_same_results(other.run(seen[6:]), expected)
