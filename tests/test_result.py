import re
import tracemalloc

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek
from enkfml.models.printing import with_error

import cases


@pytest.fixture(scope="module")
def learned():
    return ek.ETKF(ek.Monomial(40), seed=0).run(cases.lorenz96(1000).observations)


def test_equations_can_leave_out_what_is_indistinguishable_from_zero(learned):
    assert learned.equations().count("±") == 18
    short = learned.equations(sigmas=5)
    assert short.count("±") == 4
    assert short.startswith("dx[n]/dt = (")
    assert ") x[n-2]*x[n-1]" in short


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (7.9876, 0.0234, "7.988 ± 0.023"),
        (1234.5, 56.0, "1234 ± 56"),
        (3.21e-9, 4e-11, "3.210e-09 ± 4.0e-11"),
        (2.5, 0, "2.5"),
    ],
)
def test_values_are_shown_to_their_precision(value, std, text):
    assert with_error(value, std) == text


def test_rmse_is_the_time_mean_of_the_spatial_error(learned):
    truth = cases.lorenz96(1000).truth
    errors = np.sqrt(((learned.state_mean - truth) ** 2).mean(axis=1))
    assert learned.rmse(truth, burn_in=300) == pytest.approx(errors[300:].mean())
    with pytest.raises(ValueError, match="truth has shape"):
        learned.rmse(truth[:, :36])
    with pytest.raises(ValueError, match="burn_in"):
        learned.rmse(truth, 1000)


def test_diagnostics_of_a_consistent_filter(learned):
    scores = learned.diagnostics(burn_in=300)
    assert scores.count == 700 * 40
    assert scores.innovation_std == pytest.approx(1, abs=0.02)
    assert abs(scores.innovation_mean) < 0.02
    assert abs(scores.innovation_autocorrelation) < 0.02
    assert_allclose(scores.rank_histogram, 0.1, atol=0.01)
    assert_allclose(scores.error, scores.spread, rtol=0.12)
    values = learned.observed
    ratio = ((values - learned.predicted_mean)[300:] ** 2).mean(0) / (
        np.diff(values, axis=0)[299:] ** 2
    ).mean(0)
    assert scores.skill == pytest.approx(1 - ratio.mean())


def test_crps_is_its_integral():
    kf = ek.ETKF(ek.Map(min, 1), state=ek.Normal(1, 3), inflation=1, seed=0)
    forecast = scipy.stats.norm(1, 5)
    below = scipy.integrate.quad(lambda x: forecast.cdf(x) ** 2, -np.inf, 4)[0]
    above = scipy.integrate.quad(lambda x: forecast.sf(x) ** 2, 4, np.inf)[0]
    scores = kf.run([(0, [4], 4)]).diagnostics()
    assert scores.crps[0] == pytest.approx(below + above)
    assert scores.log_likelihood == pytest.approx(forecast.logpdf(4))


def test_the_result_reports_what_was_chosen():
    observations = cases.lorenz96(20).observations
    first = ek.LETKF(ek.Monomial(40)).run(observations)
    assert {"members", "half_width", "step", "model_noise", "spread"} <= set(first.settings)
    again = ek.LETKF(ek.Monomial(40), seed=first.settings["seed"]).run(observations)
    cases.assert_same_results(first, again)


@pytest.mark.parametrize("kind", [ek.ETKF, ek.EnKS])
def test_thinned_and_streamed_runs_are_parts_of_the_whole(kind):
    twin = cases.lorenz96(250, 12, density=0.8)
    whole = cases.ring_filter(kind).run(twin.observations)
    thinned, rows = (
        cases.ring_filter(kind).run(twin.observations, every=7),
        [*range(0, 250, 7), 249],
    )
    assert_array_equal(thinned.state_mean, whole.state_mean[rows])
    assert_array_equal(thinned.innovations, whole.innovations[rows])
    assert thinned.rmse(twin.truth) == thinned.rmse(twin.truth[rows])
    if whole.smoothed:
        assert_array_equal(thinned.smoothed.state_mean, whole.smoothed.state_mean[rows])
    parts = list(cases.ring_filter(kind).stream(iter(twin.observations), cycles=110))
    assert [len(part.times) for part in parts] == [110, 110, 30]
    for name in ("state_std", "observed", "log_likelihood"):
        assert_array_equal(np.concatenate([getattr(p, name) for p in parts]), getattr(whole, name))


@pytest.mark.parametrize("kind", [ek.ETKF, ek.EnKS])
def test_streaming_keeps_memory_flat(kind):
    observations, sizes = cases.lorenz96(3000, 12).observations, []
    tracemalloc.start()
    for _ in cases.ring_filter(kind).stream(observations, cycles=300):
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-2] < 1.1 * sizes[2]


def test_priors_have_the_stated_distributions():
    priors = [ek.Normal(2, 3), ek.LogNormal(5, 0.5), ek.Uniform(-1, 3)]
    state = ek.ETKF(ek.Lorenz63(), state=priors, members=2000, inflation=1, seed=0).state
    laws = [scipy.stats.norm(2, 3), scipy.stats.lognorm(0.5, scale=5), scipy.stats.uniform(-1, 4)]
    for column, law in zip(state.T, laws, strict=True):
        assert scipy.stats.kstest(column, law.cdf).statistic < 0.03


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ek.Normal(0, -1), "std"),
        (lambda: ek.Normal([0, 1], [1, 1, 1]), "equally long"),
        (lambda: ek.LogNormal(0, 1), "median"),
        (lambda: ek.Uniform(1, 1), "low"),
        (lambda: ek.ETKF(ek.Lorenz63(), state=ek.Normal([0, 1], 1)), "state"),
        (lambda: ek.ETKF(ek.Lorenz63(), state={"w": ek.Normal(0, 1)}), "'w'"),
        (lambda: ek.ETKF(ek.Lorenz63(), parameters=ek.Normal(0, 1)), "none to learn"),
        (lambda: ek.ETKF(ek.Lorenz63(), inflation=0.9), "inflation"),
        (lambda: ek.ETKF(ek.Lorenz63(), model_noise=-1), "model_noise"),
        (lambda: ek.ETKF(ek.Lorenz63(), member=3), "member"),
        (lambda: ek.ETKF(ek.Lorenz63), "model"),
        (lambda: ek.ETKF(ek.Lorenz63()).state, "no ensemble yet"),
        (lambda: ek.ETKF(ek.Lorenz63()).run(np.ones((4, 3))), "observations"),
        (lambda: ek.ETKF(ek.Lorenz63()).run(ek.Observations([0], [1], names=["w"])), "'w'"),
        (lambda: ek.Observations([1, 0], [1, 2]), "index 1"),
        (lambda: ek.Observations([0, 1], [1, 2, 3]), "one row for each"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


def test_dates_go_in_and_come_out():
    days = np.datetime64("2024-02-27") + np.arange(40)
    kf = ek.ETKF(ek.Polynomial(["x"], 0), seed=0)
    result = kf.run(ek.Observations(days[:30], 3.0 * np.arange(30), 0.1))
    assert_array_equal(result.dates, days[:30])
    assert result.equations().endswith("(unit of time: day)")
    # A later file with another spacing keeps the filter's unit.
    hours = days[30] + np.arange(3) * np.timedelta64(1, "h")
    later = kf.run(ek.Observations(hours, 90 + np.arange(3) / 8, 0.1))
    assert later.parameter_mean[-1, 0] == pytest.approx(3, abs=0.02)
    assert kf.forecast([days[35]]).mean() == pytest.approx(105, abs=0.3)
    with pytest.raises(ValueError, match="numbers as times"):
        kf.run(ek.Observations([1e6], [1.0], 1))


def test_equations_are_stated_about_a_level_that_is_far_from_zero():
    def equations(table):
        seen = ek.Observations.from_pandas(table, std=0.05)
        return ek.ETKF(ek.Polynomial(["x", "v"]), seed=0).run(seen).equations(sigmas=4)

    table = cases.oscillator()
    plain, warm = equations(table), equations(table.assign(x=table.x + 288))
    level = re.search(r"\(x - (28\d(\.\d+)?)\)", warm)
    assert abs(float(level[1]) - 288) < 0.3
    slopes = [float(re.search(r"\(([\d.]+) ± [\d.]+\) \(?x\b", t)[1]) for t in (plain, warm)]
    assert slopes == pytest.approx([1, 1], abs=0.25)
    assert slopes[0] == pytest.approx(slopes[1], abs=0.05)
