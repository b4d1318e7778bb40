"""Inputs that break other libraries, for every filter."""

import copy
import itertools
import multiprocessing
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek

import cases
from cases import lorenz96, ring_filter

pytestmark = pytest.mark.parametrize("kind", cases.FILTERS)


def line_model(rhs, parameters=0, **options):
    return ek.ODE(rhs, 3, parameters, grid=[0, 50, 100], **options)


def test_irregular_times_are_hit_exactly(kind):
    times = [0.05, 0.07, 0.4, 3.0]
    kf = kind(
        line_model(lambda t, x, p: 0 * x + 2 * t, step=0.05), state=ek.Normal(0, 1), time=0, seed=0
    )
    result = kf.run((t, [t * t] * 3, 1.0) for t in times)
    assert list(result.times) == times
    assert_allclose(result.state_mean[:, 0], np.square(times), atol=1e-8)


def test_a_changing_network_and_no_observations(kind, rng):
    twin, kf = lorenz96(4), ring_filter(kind, 40)
    for k, count in enumerate([40, 3, 0, 17]):
        seen = rng.permutation(40)[:count]
        forecast = kf.forecast([twin.times[k]])[0]
        kf.assimilate(twin.times[k], twin.observations.values[k, seen], 1, seen)
        assert np.array_equal(kf.state, forecast) == (count == 0)
    assert np.std(kf.state.mean(axis=0) - twin.truth[3]) < 0.5


@pytest.mark.parametrize(
    "operator", [np.array([4, 0, 7]), np.eye(12)[[4, 0, 7]], lambda x: x[:, [4, 0, 7]]]
)
def test_missing_values_drop_their_row_and_column(kind, operator):
    errors, places = np.array([[1, 0.3, 0.2], [0.3, 2, 0.1], [0.2, 0.1, 3]]), np.array([4, 0, 7])
    expected = ring_filter(kind)
    expected.assimilate(0, [1, 3], None, [4, 7], covariance=errors[::2, ::2])
    for values in ([1, np.nan, 3], np.ma.masked_equal([1, -9, 3], -9), [1, None, 3]):
        kf = ring_filter(kind)
        kf.assimilate(0, values, None, operator, places, errors)
        assert_allclose(kf.state, expected.state, atol=1e-7)


def test_any_kind_of_array_gives_the_same_and_is_not_modified(kind, rng):
    prior, values = rng.integers(-4, 5, (20, 12)), rng.integers(-4, 5, (3, 12))

    def read_only(array):
        array = array.astype(float)
        array.flags.writeable = False
        return array

    forms = [np.asfortranarray, lambda a: a.repeat(2, axis=1)[:, ::2], read_only, np.float32]
    forms += [np.ndarray.tolist, pd.DataFrame, lambda a: a.astype(">f8"), lambda a: a.astype(float)]
    expected = ring_filter(kind, state=prior).run(ek.Observations([0, 0.05, 0.1], values, 2))
    for form in forms:
        state, table = form(prior), form(values)
        result = ring_filter(kind, state=state).run(ek.Observations([0, 0.05, 0.1], table, 2))
        cases.assert_same_results(result, expected)
        assert_array_equal(state, prior)
        assert_array_equal(table, values)


@pytest.mark.long
def test_memory_is_linear_in_the_observations(kind, rng):
    count, kf = 100_000, ring_filter(kind, **({"half_width": 0.4} if kind in cases.LOCAL else {}))
    if kind is ek.LEnSRF:  # it links every pair of neighbours, so they must be spread out
        model = ek.Map(min, count, grid=np.arange(count))
        kf = kind(model, members=20, state=ek.Normal(0, 1), half_width=2, seed=0)
    seen = np.arange(count) % kf.model.n_state
    tracemalloc.start()
    kf.assimilate(0, rng.standard_normal(count) + kf.state.mean(axis=0)[seen], 1.0, seen)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * 20 * 8 * count


@pytest.mark.parametrize("inflation", [None, 1.05])
@pytest.mark.long
def test_inflation_does_not_blow_up_what_nothing_informs(kind, rng, inflation):
    model = line_model(lambda t, x, p: 0 * x, 1, step=1.0)
    kf = kind(model, state=ek.Normal(0, 1), parameters=ek.Normal(0, 1), inflation=inflation, seed=0)
    kf.run((k, rng.standard_normal(1), 1, [0]) for k in range(150))
    spread = cases.augmented(kf).std(axis=0, ddof=1)
    assert spread.max() < 3.5
    if inflation:
        kf.run((k, [np.nan], 1, [0]) for k in range(150, 200))
        assert_allclose(cases.augmented(kf).std(axis=0, ddof=1), spread)


def test_overflowing_members_are_replaced_and_too_many_lose_the_run(kind, rng):
    model, state = line_model(lambda t, x, p: x**2, step=0.01), 0.01 * rng.standard_normal((20, 3))
    state[3] = 30
    kf = kind(model, state=state, time=0, inflation=1, seed=0)
    with pytest.warns(ek.FilterWarning, match="1 members had overflowed"):
        result = kf.run([(1, []), (2, [0, 0, 0], 1)])
    assert result.replaced == 1
    assert np.abs(kf.state).max() < 0.1

    kf = kind(model, state=ek.Normal(1, 0.01), inflation=1, seed=0)
    with pytest.raises(ek.DivergenceError, match=r"at time 5, .*overflowed.*Try") as caught:
        kf.run([(0, [1, 1, 1], 1), (0.1, [1.1] * 3, 1), (5, [1, 1, 1], 1)])
    assert (caught.value.time, kf.time, list(caught.value.result.times)) == (5, 0.1, [0, 0.1])
    assert_allclose(kf.state.mean(axis=0), caught.value.result.state_mean[-1])


def test_losing_the_truth_is_noticed(kind):
    kf = ring_filter(kind, 12, inflation=1, state=ek.Normal(lorenz96(1, 12, 5).truth[0], 1e-3))
    with pytest.warns(ek.FilterWarning, match="lost the truth"):
        result = kf.run(lorenz96(12, 12).observations)
    assert any("lost the truth" in note for note in result.notes)


def test_ensembles_that_cannot_work_are_explained(kind):
    with pytest.raises(ValueError, match="members must be at least 2"):
        ring_filter(kind, members=1)
    with pytest.raises(ValueError, match="identical members"):
        ring_filter(kind, state=np.full((20, 12), 0.1))
    with pytest.raises(ValueError, match="state gives 5 but members gives 20"):
        ring_filter(kind, state=np.eye(5, 12))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((ValueError, ek.FilterWarning), match="too few for 18"):
            kind(ek.Monomial(12), members=10)


def test_neutral_settings_equal_having_the_feature_off(kind):
    observations = lorenz96(5, 12).observations
    neutral = {"inflation": (1, 1), "model_noise": 0, "reject": 1e9, "rotate": False}
    cases.assert_same_results(
        ring_filter(kind, inflation=1).run(observations),
        ring_filter(kind, **neutral).run(observations),
    )


BAD = [
    ({"std": -1}, "std"),
    ({"std": 0}, "std"),
    ({"std": np.nan}, "std"),
    ({"std": [1, 1, 1]}, "std"),
    ({"std": "wide"}, "std"),
    ({"std": None, "covariance": [[1, 2], [2, 1]]}, "covariance"),
    ({"std": None, "covariance": [[1, 0.5], [0, 1]]}, "covariance"),
    ({"covariance": np.eye(2)}, "std or covariance"),
    ({"time": [0.2, 0.25], "values": np.ones((2, 2)), "std": np.ones((3, 2))}, "std"),
    ({"values": [1, np.inf]}, "values"),
    ({"values": [1 + 1j, 2]}, "values"),
    ({"values": [[1, 2]]}, "values"),
    ({"time": -1.0}, "time"),
    ({"time": np.nan}, "time"),
    ({"time": "noon"}, "time"),
    ({"time": 1e30}, "time"),
    ({"operator": None}, "operator"),
    ({"operator": [0, 12]}, "operator"),
    ({"operator": [0, -1]}, "operator"),
    ({"operator": [0.5, 1]}, "operator"),
    ({"operator": np.ones((2, 11))}, "operator"),
    ({"operator": lambda x: x}, "operator"),
    ({"operator": lambda x: np.nan * x[:, :2]}, "operator"),
]


def test_bad_input_is_named_and_changes_nothing(kind):
    observations = lorenz96(9, 12).observations
    kf, untouched = ring_filter(kind), ring_filter(kind)
    kf.run(observations[:4])
    untouched.run(observations[:4])
    for change, words in BAD:
        with pytest.raises((ValueError, TypeError), match=words):
            kf.assimilate(**{"time": 0.2, "values": [1, 2], "std": 1, "operator": [0, 1]} | change)
    cases.assert_same_results(kf.run(observations[4:]), untouched.run(observations[4:]))


def test_options_of_the_wrong_shape_are_named(kind):
    wrong = {"time": [1, 2], "reject": np.ones(12), "model_noise": ek.CorrelatedNoise}
    wrong |= {"noise_method": np.ones(12)}
    for name, value in wrong.items():
        with pytest.raises((ValueError, TypeError), match=f"^{name} must"):
            ring_filter(kind, **{name: value})
    with pytest.raises(ValueError, match="time must be one time"):
        ring_filter(kind).reset(time=[1, 2])
    with pytest.raises(TypeError, match="stop must be"):
        ring_filter(kind).run([], stop=True)


def test_the_errors_of_several_times_may_be_a_table(kind):
    std, kf, expected = np.array([[0.1, 0.2], [0.3, 0.4]]), ring_filter(kind), ring_filter(kind)
    kf.assimilate([0, 0.05], np.ones((2, 2)), pd.DataFrame(std, columns=[1, 2]), [1, 2])
    expected.assimilate([0, 0.05], np.ones((2, 2)), std, [1, 2])
    assert_array_equal(kf.state, expected.state)


def test_bounded_variables_stay_in_bounds(kind, rng):
    """The observations ask for a negative rate, and for a state beyond its bound."""
    model = line_model(lambda t, x, p: -p * x, ["rate"], step=0.1)
    state = [ek.Normal(1, 0.1), ek.Uniform(0, 1.2), ek.LogNormal(1, 0.1)]
    kf = kind(model, state=state, parameters=ek.LogNormal(1e-2, 1), inflation=1.1, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ek.FilterWarning)
        for k in range(30):
            kf.assimilate(k / 10, 1 + k / 50 + 0.1 * rng.standard_normal(3), 0.1)
            assert kf.parameters.min() > 0
            assert kf.state[:, 1:].min() > 0
            assert kf.state[:, 1].max() < 1.2


def test_many_short_series_share_their_parameters(kind, rng):
    model = line_model(lambda t, x, p: -p * x, ["rate"], step=0.1)
    kf, times = kind(model, parameters=ek.Normal(1.5, 1), seed=0), np.arange(5) / 5
    for series in range(25):
        values = np.outer(np.exp(-0.7 * times), rng.uniform(1, 3, 3))
        if series:
            before = kf.parameters
            kf.reset()
            assert_array_equal(kf.parameters, before)
        kf.run(ek.Observations(times, values + 0.05 * rng.standard_normal((5, 3)), 0.05))
    assert kf.parameters.mean() == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize("fault", [ZeroDivisionError, KeyboardInterrupt, "shape"])
def test_a_failing_callback_reaches_the_user_and_spoils_nothing(kind, fault):
    broken = [True]

    def rhs(t, x, p):
        if broken and t > 0.31:
            if fault == "shape":
                return x[:, 0]
            raise fault
        return -x

    observations = ek.Observations(np.arange(8) / 10, np.ones((8, 3)), 1)
    kf, clean = (kind(line_model(rhs, step=0.1), state=ek.Normal(1, 1), seed=0) for _ in range(2))
    with pytest.raises(ValueError if fault == "shape" else fault) as caught:
        kf.run(observations)
    assert len(caught.value.result.times) == 4
    broken.clear()
    kf.run(observations[4:])
    clean.run(observations)
    assert_array_equal(kf.state, clean.state)


def finish(kf):
    return kf.run(lorenz96(20, 80).observations[10:]).state_mean


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_and_forks_give_the_same_numbers(kind):
    kf = ring_filter(kind, 80, members=48, **({"workers": 2} if kind in cases.LOCAL else {}))
    kf.run(lorenz96(20, 80).observations[:10])
    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(finish, [copy.deepcopy(kf), copy.deepcopy(kf)]))
    if "fork" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("fork")
        queue = context.Queue()
        child = context.Process(target=lambda: queue.put(finish(kf)), daemon=True)
        child.start()
        results.append(queue.get(timeout=60))
        child.join()
    expected = finish(kf)
    for result in results:
        assert_array_equal(result, expected)


@pytest.mark.filterwarnings("ignore:members overflowed")
def test_run_is_a_loop_over_assimilate_and_never_looks_ahead(kind):
    observations = lorenz96(40, 12, density=0.7).observations
    whole, stepped, short = (kind(ek.Monomial(12), seed=3) for _ in range(3))
    result = whole.run(observations)
    for batch in observations:
        stepped.assimilate(*batch)
        stepped.forecast([batch.time + 0.01])
    assert_array_equal(cases.augmented(stepped), cases.augmented(whole))
    assert_array_equal(short.run(observations[:11]).parameter_mean, result.parameter_mean[:11])


@settings(max_examples=15)
@given(
    size=st.integers(5, 9),
    times=st.integers(1, 14),
    members=st.sampled_from([None, 2, 5, 17, 33]),
    missing=st.floats(0, 1),
    log_scale=st.integers(-30, 30),
    log_std=st.none() | st.integers(-8, 8),
    log_interval=st.integers(-9, 9),
    shape=st.sampled_from(["noise", "constant", "zero", "growth", "spike"]),
    seed=st.integers(0, 99),
)
def test_the_result_is_finite_or_the_error_is_clear(
    kind, size, times, members, missing, log_scale, log_std, log_interval, shape, seed
):
    rng, scale = np.random.default_rng(seed), 10.0**log_scale
    values = {
        "noise": rng.standard_normal((times, size)),
        "constant": np.ones((times, size)),
        "zero": np.zeros((times, size)),
        "growth": np.exp(np.arange(times)[:, None] * rng.random(size)),
        "spike": 1e6 * (rng.random((times, size)) < 0.05) + rng.random((times, size)),
    }[shape]
    values[rng.random(values.shape) < missing] = np.nan
    when = 10.0**log_interval * np.cumsum(rng.choice([0, 1, 1, 1, 7], times))
    observations = ek.Observations(
        when, scale * values, (log_std and scale * 10.0**log_std) or None
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ek.FilterWarning)
        try:
            result = kind(ek.Monomial(size, 1), members=members, seed=seed).run(observations)
        except (ValueError, ek.DivergenceError) as error:
            failure = str(error)
        else:
            failure = None
    if failure is not None:
        assert "too few" in failure or "Try" in failure
        return
    for estimate in (
        result.state_mean,
        result.state_std,
        result.parameter_mean,
        result.parameter_std,
    ):
        assert np.isfinite(estimate).all()


def test_a_refused_call_does_not_count_towards_believing_outliers(kind):
    def failing(x):
        if next(calls) % 2:  # the second call of a cycle comes after the screening
            raise RuntimeError("offline")
        return x

    calls, values = itertools.count(), lorenz96(1, 12).truth[0] + 30 * (np.arange(12) < 6)
    kf, fresh = ring_filter(kind, reject=4), ring_filter(kind, reject=4)
    for _ in range(4):
        calls = itertools.count()
        with pytest.raises(RuntimeError, match="offline"):
            kf.assimilate(0, values, 1, failing, np.arange(12))
    for each in (kf, fresh):
        assert each.run([(0, values, 1)]).rejected == 6
    assert_array_equal(kf.state, fresh.state)


@pytest.mark.parametrize("parameters", [0, 1])
def test_an_operator_function_is_not_called_after_its_cycle(kind, parameters):
    truth, means = np.array([1.0, 5, 9]), []
    for bind in (False, True):
        model = line_model(lambda t, x, p: 0 * x + 1e-3 * p.sum(axis=1)[:, None], parameters)
        kf = kind(model, state=ek.Normal(5, 5), seed=0)
        for time, seen in enumerate([[0], [2, 1], [1]]):
            now = (lambda x, seen=seen: x[:, seen]) if bind else (lambda x: x[:, seen])  # noqa: B023
            kf.assimilate(time, truth[seen], 0.1, now, 50 * np.array(seen))
        means.append(kf.state.mean(axis=0))
    assert_array_equal(*means)
    assert not np.isnan(means).any()
    if not parameters:
        assert_allclose(means[0], truth, atol=0.3)
