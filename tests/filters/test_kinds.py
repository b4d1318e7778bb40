"""Errors that are not normal, limits, windows, late values, and what the state must keep to."""

import kinds
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import enkfml as ek

import cases

quiet = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
MAIN = [ek.ETKF, ek.LETKF, ek.LEnSRF, ek.IEnKF]


@pytest.mark.parametrize("name", kinds.SCALARS)
@quiet
def test_one_analysis_agrees_with_quadrature(name):
    miss, spread = kinds.against_quadrature(name)
    assert abs(miss) < 0.2
    assert spread == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("kind", [k for k in cases.FILTERS if k is not ek.DEnKF])
@pytest.mark.parametrize("name", ["positive state, far below", "a count of 40", "under a limit"])
@quiet
def test_every_filter_does(kind, name):
    miss, spread = kinds.against_quadrature(name, kind, 120)
    assert abs(miss) < 0.2
    assert spread == pytest.approx(1, abs=0.2)


def test_the_likelihood_and_scores_are_those_of_the_kind():
    kf = ek.ETKF(kinds.STILL, state=ek.LogNormal(5, 0.5), inflation=1, seed=0)
    result = kf.run(ek.Observations([0], [11], errors="counts"))
    rates = stats.lognorm(0.5, scale=5)
    chance = rates.expect(lambda rate: stats.poisson.pmf(11, rate))
    below = rates.expect(lambda rate: stats.poisson.cdf(10, rate)) + chance / 2
    assert result.log_likelihood[0] == pytest.approx(np.log(chance), abs=0.01)
    assert result.innovations[0, 0] == pytest.approx(stats.norm.ppf(below), abs=0.01)
    assert result.observed[0, 0] == 11


@pytest.mark.parametrize("kind", MAIN)
def test_a_heading_passes_the_cut(kind):
    def turning(x, p, t0, t1):
        return (x + 2 * (t1 - t0) + 180) % 360 - 180

    headings = (171 + 2 * np.arange(10) + 180) % 360 - 180
    kf = kind(ek.Map(turning, 1, grid=[0]), seed=0)
    result = kf.run(ek.Observations(np.arange(10), headings, 1.0, errors="degrees"))
    assert np.abs((result.state_mean[:, 0] - headings + 180) % 360 - 180).max() < 0.01
    assert result.state_std.max() < 1.01


@pytest.mark.parametrize("kind", MAIN)
def test_small_counts_leave_the_state_positive(kind):
    kf = kind(kinds.STILL, seed=0)
    for time, count in enumerate([0, 0, 1, 0, 3]):
        kf.assimilate(time, [count], errors="counts")
        assert kf.state.min() >= 0
    assert 0.3 < kf.state.mean() < 2
    drawn = kf.predict([5])
    assert_array_equal(drawn, np.abs(np.round(drawn)))


@pytest.mark.parametrize("dispersion", [0, 0.5])
@pytest.mark.long
def test_counts_are_poisson_until_they_show_otherwise(rng, dispersion):
    rates = 50 * rng.gamma(dispersion**-2, dispersion**2, 80) if dispersion else np.full(80, 50)
    kf = ek.ETKF(kinds.STILL, state=ek.LogNormal(40, 0.5), inflation=1, members=64, seed=0)
    kf.run(ek.Observations(np.arange(80), rng.poisson(rates), errors="counts"))
    expected = np.sqrt(50 + (50 * dispersion) ** 2)
    assert kf.predict([80]).std() == pytest.approx(expected, rel=0.25)


def test_the_size_of_log_normal_errors_is_estimated(rng):
    values = 5 * np.exp(0.6 * rng.standard_normal(120))
    kf = ek.ETKF(kinds.STILL, state=ek.LogNormal(4, 1), inflation=1, members=64, seed=0)
    result = kf.run(ek.Observations(np.arange(120), values, errors="lognormal"))
    assert result.settings["observation_std"] == pytest.approx(0.6, rel=0.2)
    assert np.log(kf.predict([120])).std() == pytest.approx(0.6, rel=0.2)


@pytest.mark.parametrize("kind", cases.GLOBAL + cases.LOCAL)
@pytest.mark.parametrize(("window", "length"), [("mean", 1), ("sum", 2)])
def test_a_window_equals_its_linear_operator(kind, window, length):
    """For x' = -x, the mean over an interval of 2 is the first value times (1 - e^-2) / 2."""
    gain = length * (1 - np.exp(-2)) / 2
    model = ek.ODE(lambda t, x, p: -x, 1, step=0.05, grid=[0])
    kf = kind(model, state=ek.Normal(3, 1), time=0, inflation=1, seed=0)
    kf.assimilate(2, [1.0], 0.2, window=window)
    variance = 1 / (1 + (gain / 0.2) ** 2)
    mean = variance * (3 + gain / 0.2**2)
    assert_allclose(kf.state.mean(), mean * np.exp(-2), rtol=1e-4)
    assert_allclose(kf.state.std(ddof=1), np.sqrt(variance) * np.exp(-2), rtol=1e-4)
    assert_allclose(kf.predict([4]).mean(), gain * mean * np.exp(-2), rtol=1e-4)


def test_a_sum_over_a_map_adds_its_steps():
    doubling = ek.Map(lambda x, p, t0, t1: 2 * x, 1, step=1)
    kf = ek.ETKF(doubling, state=ek.Normal(1, 1), time=0, inflation=1, seed=0)
    kf.assimilate(3, [28.0], 1e-3, window="sum")
    assert kf.state.mean() == pytest.approx(16)
    with pytest.raises(ValueError, match="give it a step"):
        ek.ETKF(kinds.STILL, state=ek.Normal(1, 1), time=0).assimilate(3, [1], 1, window="sum")


@pytest.mark.parametrize("kind", cases.GLOBAL)
def test_several_times_at_once_equal_one_at_a_time_for_a_linear_model(kind, rng):
    model = ek.ODE(lambda t, x, p: x @ np.array([[0, -1], [1, -0.2]]), 2, step=0.1)
    times, values = np.array([0.3, 0.5, 1.0]), rng.standard_normal((3, 2))
    values[1, 0] = np.nan
    together, apart = (
        kind(model, state=ek.Normal(0, 1), time=0, inflation=1, seed=0) for _ in range(2)
    )
    together.assimilate(times, values, 0.5)
    apart.run(ek.Observations(times, values, 0.5))
    assert_allclose(together.state.mean(axis=0), apart.state.mean(axis=0), atol=1e-7)
    assert_allclose(np.cov(together.state.T), np.cov(apart.state.T), atol=1e-7)


@pytest.mark.parametrize("kind", [ek.ETKF, ek.LETKF])
def test_earlier_times_improve_a_rare_analysis(kind):
    all_four, last = kinds.every_fourth(0, kind, 400)
    assert all_four < 0.75 * last


@pytest.mark.parametrize("kind", [ek.EnKS, ek.IEnKS])
@pytest.mark.parametrize(("late", "arrives"), [(2, 3), (30, 33)])
def test_a_late_observation_gives_the_result_of_having_had_it(kind, late, arrives, tmp_path):
    batches = list(cases.lorenz96(36, 12).observations)
    in_order, kf = (kind(ek.Monomial(12, 1), lag=4, seed=0) for _ in range(2))
    in_order.run(batches)
    kf.run(batches[:late] + batches[late + 1 : arrives + 1])
    kf.save(tmp_path / "kf")
    kf = ek.load(tmp_path / "kf")
    kf.assimilate(*batches[late])
    kf.run(batches[arrives + 1 :])
    assert_array_equal(cases.augmented(kf), cases.augmented(in_order))
    cases.assert_same_results(kf.smoothed(), in_order.smoothed())
    with pytest.raises(ValueError, match=r"its lag reaches back to 1\.55"):
        kf.assimilate(*batches[30])


def test_a_filter_refuses_a_late_observation():
    kf = cases.ring_filter(ek.ETKF)
    kf.assimilate(1, [])
    with pytest.raises(ValueError, match="a smoother takes late observations"):
        kf.assimilate(0.5, [1], 1, [0])


@pytest.mark.parametrize("kind", MAIN)
@pytest.mark.parametrize("options", [{}, {"inflation": 1.1, "model_noise": 3.0}])
@quiet
def test_a_shared_sum_that_the_model_keeps_stays(kind, options, rng):
    def epidemic(t, x, p):
        falling, healing = p[:, 0] * x[:, 0] * x[:, 1] / 1000, 0.3 * x[:, 1]
        return np.column_stack([-falling, falling - healing, healing])

    ill = rng.uniform(5, 15, 40)
    start = np.column_stack([1000 - ill, ill, 0 * ill])
    model = ek.ODE(epidemic, 3, 1, step=0.5, grid=[0, 1, 2])
    kf = kind(model, state=start, parameters=ek.LogNormal(1, 0.3), seed=0, **options)
    for day, seen in enumerate([10, 25, 30, 90, 120, 250, 260, 330]):
        kf.assimilate(day, [seen], 10, [1])
        assert_allclose(kf.state.sum(axis=1), 1000, rtol=1e-10)
    assert_allclose(kf.forecast([12])[0].sum(axis=1), 1000, rtol=1e-10)


def test_identical_members_do_not_pass_for_a_conserved_sum():
    decay = ek.ODE(lambda t, x, p: -x, 2, step=0.1)
    kf = ek.ETKF(decay, state=ek.Normal(1, 0), model_noise=1, time=0, seed=0)
    kf.assimilate(1, [])
    assert_allclose(np.cov(kf.state.T), np.eye(2), atol=1e-9)


def test_influenza(data):
    kf = ek.ETKF(kinds.epidemic(763), seed=0, **kinds.SCHOOL_START)
    for batch in kinds.school(data("influenza.csv")):
        kf.assimilate(*batch)
        assert_allclose(kf.state.sum(axis=1), 763, rtol=1e-10)
        assert kf.state.min() >= 0
    assert (
        np.abs(kf.parameters.mean(axis=0) - kinds.SCHOOL_RATES) < 1.5 * kinds.SCHOOL_ERRORS
    ).all()


@pytest.mark.parametrize("case", [kinds.censored, kinds.weekly, kinds.outliers])
def test_a_resumed_run_is_the_same_bit_for_bit(case, rng, tmp_path):
    model, truth, start, seen, _ = case(rng)
    kf = ek.ETKF(model, parameters=ek.LogNormal(truth, 0.3), seed=0, **start)
    kf.run(seen[:5])
    kf.save(tmp_path / "kf")
    loaded = ek.load(tmp_path / "kf")
    assert_array_equal(loaded.predict([kf.time + 1]), kf.predict([kf.time + 1]))
    cases.assert_same_results(loaded.run(list(seen[5:12])), kf.run(seen[5:12]))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"values": [1.5], "errors": "counts"}, "whole numbers"),
        ({"values": [0], "errors": "lognormal"}, "detection limit"),
        ({"errors": "poisson"}, "errors must be one of"),
        ({"errors": ["counts"] * 2}, "2 entries"),
        ({"limits": (2, 1)}, "low below high"),
        ({"limits": 0.5}, "limits must be"),
        ({"errors": "degrees", "limits": (0, None)}, "angles"),
        ({"window": "total"}, "window must be one of"),
        ({"std": None, "covariance": [[1]], "errors": "student"}, "covariance"),
    ],
)
def test_bad_kinds_are_named(keywords, words):
    kf = ek.ETKF(kinds.STILL, state=ek.Normal(1, 1))
    with pytest.raises((ValueError, TypeError), match=words):
        kf.assimilate(**{"time": 0, "values": [1], "std": 1} | keywords)


def wandering(kind):
    return kind(kinds.STILL, state=ek.Normal(0, 0.1), model_noise=1.0, time=0, inflation=1, seed=0)


def posterior_of_the_end(prior, values, std):
    """The last row of the prior covariance is the state's, and the others are the values'."""
    gain = np.linalg.solve(prior[:-1, :-1] + std**2 * np.eye(len(values)), prior[:-1, -1])
    return gain @ values, np.sqrt(prior[-1, -1] - gain @ prior[:-1, -1])


@pytest.mark.parametrize("kind", [ek.ETKF, ek.EnKS, ek.IEnKF])
def test_model_noise_comes_between_the_times_of_one_analysis(kind):
    kf = wandering(kind)
    kf.assimilate([1, 2, 3], [[1], [3], [-2]], std=0.1)
    exact = posterior_of_the_end(0.01 + np.minimum.outer(*[[1, 2, 3, 3]] * 2), [1, 3, -2], 0.1)
    assert_allclose([kf.state.mean(), kf.state.std(ddof=1)], exact, rtol=1e-3)


@pytest.mark.parametrize("kind", [ek.ETKF, ek.IEnKF])
def test_a_mean_of_a_random_walk_leaves_its_end_uncertain(kind):
    still = ek.ODE(lambda t, x, p: 0 * x, 1, step=0.05)
    kf = kind(still, state=ek.Normal(0, 0.1), model_noise=1.0, time=0, inflation=1, seed=0)
    kf.assimilate(1, [1], std=0.1, window="mean")
    exact = posterior_of_the_end(0.01 + np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), [1], 0.1)
    assert_allclose([kf.state.mean(), kf.state.std(ddof=1)], exact, rtol=0.06)


@pytest.mark.parametrize("kind", [ek.ETKF, ek.EnKF, ek.IEnKF])
@quiet
def test_a_bounded_state_meets_correlated_values_and_sums_far_from_its_prior(kind):
    pair = ek.Map(lambda x, p, t0, t1: x, 2)
    options = {"state": ek.LogNormal(1, 1), "inflation": 1, "members": 60, "seed": 0}
    kf = kind(pair, **options)
    kf.assimilate(0, [20, 20], covariance=[[0.25, 0.1], [0.1, 0.25]])
    assert_allclose(kf.state.mean(axis=0), 20, atol=0.3)
    assert_allclose(kf.state.std(axis=0), 0.5, rtol=0.3)
    kf = kind(pair, **options)
    kf.assimilate(0, [20], 0.5, operator=[[1, 1]])
    assert kf.state.sum(axis=1).mean() == pytest.approx(20, abs=0.3)
    assert kf.state.sum(axis=1).std() == pytest.approx(0.5, rel=0.3)


@pytest.mark.parametrize("values", [[1, 1.1, 0.9, 1, 25], [25, 1, 1.1, 0.9, 1]])
@pytest.mark.parametrize("kind", MAIN)
def test_an_outlier_among_values_of_one_variable_is_outvoted(kind, values):
    kf = kind(kinds.STILL, state=ek.Normal(0, 10), inflation=1, seed=0)
    kf.assimilate(0, values, 0.1, operator=[0] * 5, errors="student")
    grid = np.linspace(0, 2, 2001)
    weights = stats.t.pdf(np.c_[values], 4, grid, 0.1).prod(axis=0)
    assert kf.state.mean() == pytest.approx(np.average(grid, weights=weights), abs=0.02)
    assert kf.state.std(ddof=1) == pytest.approx(np.cov(grid, aweights=weights) ** 0.5, rel=0.25)


@pytest.mark.parametrize("kind", [ek.ETKF, ek.IEnKF])
@quiet
def test_members_in_single_precision_keep_their_sum(kind):
    members = np.random.default_rng(0).dirichlet([90, 8, 2], 30).astype(np.float32) * 1000
    rates = ek.Normal([0.5, 0.2], 0.05)
    kf = kind(kinds.epidemic(1000), state=members, parameters=rates, model_noise=1.0, time=0)
    kf.run(ek.Observations([1, 2, 3], [100, 400, 140], 5.0, names=["I"]))
    assert_allclose(kf.state.sum(axis=1), 1000, rtol=1e-5)


def test_a_late_value_keeps_the_inputs_that_came_after_it():
    def after(order):
        kf = ek.EnKS(ek.Equations("x' = u", inputs=["u"]), state=ek.Normal(0, 1), time=0, seed=0)
        for time in order:
            span = [time - 1, time]
            kf.assimilate(time, [time**2 / 2], 1e3, inputs={"u": ek.Input(span, span)})
        return kf.state.mean()

    assert after([1, 3, 4, 2]) == pytest.approx(8, abs=1e-3)


def test_a_window_is_never_cut_short_or_dropped_in_silence():
    kf = ek.EnKS(ek.Equations("x' = 0"), state=ek.Normal(0, 10), time=0, seed=0)
    kf.assimilate(7, [14], 0.01, window="sum")
    with pytest.raises(ValueError, match="inside a window"):
        kf.assimilate(6, [2], 1.0)
    with pytest.warns(ek.FilterWarning, match="left out"):
        kf.assimilate(7, [21], 0.01, window="sum")
    assert kf.state.mean() == pytest.approx(2, abs=0.01)


def test_smoothed_rows_are_of_their_own_times_around_a_late_value():
    kf = ek.EnKS(ek.Equations("x' = 1"), time=0, seed=0)
    result = kf.run([(time, [time], 0.1) for time in (2, 1, 4, 3, 5)])
    assert_array_equal(result.times, [2, 2, 4, 4, 5])
    assert_allclose(result.smoothed.state_mean[:, 0], result.times, atol=0.1)


def test_an_angle_cannot_be_walled_in_by_its_prior():
    kf = ek.ETKF(kinds.STILL, state=ek.Uniform(-180, 180))
    with pytest.raises(ValueError, match="Normal"):
        kf.assimilate(0, [170], 1.0, errors="degrees")


def test_several_times_may_all_be_missing():
    kf = ek.ETKF(kinds.STILL, seed=0)
    kf.assimilate([1, 2], [[np.nan], [np.nan]], std=1)
    kf.assimilate(3, [5.0], std=0.1)
    assert kf.state.mean() == pytest.approx(5, abs=0.1)


@quiet
def test_a_rejected_value_stays_out_of_the_refit():
    times = np.arange(40) / 4
    values = 10 * np.exp(-times / 2) + np.random.default_rng(0).normal(0, 0.05, 40)
    values[25] = 50
    result = ek.ETKF(ek.Equations("x' = -k*x"), reject=5, seed=0).run(
        ek.Observations(times, values)
    )
    assert result.rejected >= 1
    assert result.parameter_mean[-1, 0] == pytest.approx(0.5, abs=0.015)
    assert result.settings["observation_std"] == pytest.approx(0.05, rel=0.4)


@quiet
def test_the_estimated_error_of_a_bounded_state_is_reported():
    values = np.random.default_rng(0).normal(5, 0.3, 80)
    kf = ek.ETKF(kinds.STILL, state=ek.LogNormal(4, 0.5), seed=0)
    result = kf.run(ek.Observations(np.arange(80), values))
    assert result.settings["observation_std"] == pytest.approx(0.3, rel=0.3)
