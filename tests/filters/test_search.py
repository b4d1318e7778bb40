"""The search from several starts, and the half-width that is learned."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek
from enkfml.adaptation import search, starts
from enkfml.adaptation.scoring import Score
from enkfml.analysis.localisation import Localisation, gaspari_cohn
from enkfml.data.clock import Clock
from enkfml.data.scales import Scales
from enkfml.validation.verdict import innovation_doubts

import cases

setups = pytest.importorskip("setups", reason="needs xarray")
quiet = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")


def sparse(seed, cycles, **network):
    return setups.lorenz96(seed, cycles=cycles, **network)


@quiet
@pytest.mark.long
@pytest.mark.parametrize("network", [{"observed": range(0, 40, 2)}, {"density": 0.2}])
def test_a_sparse_network_learns_the_true_model(network):
    for seed in range(3):
        case = sparse(seed, 1100, **network)
        result = ek.ETKF(case.surrogate, seed=seed).run(case.twin.observations)
        assert result.rmse(case.twin.truth, 800) < 0.7
        assert_allclose(result.parameter_mean[-1, 6:], case.coefficients[6:], atol=0.06)


@quiet
@pytest.mark.long
def test_a_small_system_starts_again_from_a_fit():
    for seed in range(2):
        assert setups.scores(setups.lorenz84(seed), seed)["ratio"] < 1.3


@quiet
@pytest.mark.long
def test_an_exact_model_is_fitted_again_as_its_record_grows():
    case = setups.lorenz63(1)
    seen = case.twin.observations[:257]
    result, whole = ek.ETKF(case.surrogate, seed=1).run(seen), ek.fit(case.surrogate, seen[:256])
    # A refit is no new start, and the one cycle after it changes little.
    assert result.settings["restarted"] == seen.times[127]
    assert np.median(result.parameter_std[-1] / whole.parameter_std) == pytest.approx(1, abs=0.1)
    assert (np.abs(result.parameter_mean[-1] - whole.parameter_mean) < whole.parameter_std).all()


@quiet
@pytest.mark.long
def test_a_refit_keeps_a_smoothers_window_and_resumes_bit_for_bit(tmp_path):
    case = setups.lorenz63(1)
    seen = case.twin.observations[:260]
    whole, first = (ek.EnKS(case.surrogate, lag=5, seed=1) for _ in range(2))
    result = whole.run(seen)
    assert (result.smoothed.state_std[251:255] < result.state_std[251:255]).all()
    first.run(seen[:255])
    first.save(tmp_path / "kf")
    resumed = ek.load(tmp_path / "kf")
    for batch in seen[255:]:
        resumed.assimilate(*batch)
    assert_array_equal(cases.augmented(resumed), cases.augmented(whole))


@pytest.mark.long
def test_a_false_model_is_doubted(recwarn):
    for seed in range(3):
        case = sparse(seed, 520, observed=range(0, 40, 8))
        result = ek.ETKF(case.surrogate, members=80, seed=seed).run(case.twin.observations)
        assert result.rmse(case.twin.truth, 300) > 2
        assert "do not rely" in str(result.verdict()).splitlines()[0]
    assert any("may be a false one" in str(one.message) for one in recwarn)


@quiet
def test_hidden_variables_that_were_rescaled_are_doubted():
    seen = ek.simulate(ek.Lorenz96(40), 600, observed=range(0, 40, 2), seed=0).observations
    near = ek.Normal(setups.paper.lorenz96_coefficients(), 0.01)
    result = ek.ETKF(ek.Monomial(40), parameters=near, seed=0).run(seen)
    rescaled = replace(result, state_mean=result.state_mean * np.tile([1, 1.4], 20))
    assert "never observed" not in str(result.verdict())
    assert "never observed" in str(rescaled.verdict())


@quiet
def test_a_sparse_cold_start_has_more_members_unless_they_were_counted():
    seen = ek.simulate(ek.Lorenz96(40), 4, observed=range(0, 40, 4), seed=0).observations
    whole, stepped, counted = (ek.ETKF(ek.Monomial(40), seed=0) for _ in range(3))
    copied, members = copy.deepcopy(whole), counted.members
    whole.run(seen), copied.run(iter(seen)), counted.run(seen)
    for batch in seen:
        stepped.assimilate(*batch)
    assert (whole.members, len(counted.state)) == (2 * members, members)
    assert_array_equal(stepped.state, whole.state)
    assert_array_equal(copied.state, whole.state)


@quiet
def test_what_is_not_observed_stays_within_the_climate():
    seen = ek.simulate(ek.Lorenz96(40), 60, observed=range(10), seed=0).observations
    result = ek.ETKF(ek.Monomial(40), seed=0).run(seen)
    assert result.state_std[20:].max() < 2 * seen.values.std()


@quiet
@pytest.mark.parametrize("kind", [ek.ETKF, pytest.param(ek.LETKF, marks=pytest.mark.long)])
def test_a_search_is_online_and_resumes_bit_for_bit(kind, tmp_path):
    seen = ek.simulate(ek.Lorenz96(12), 140, density=0.17, seed=0).observations
    whole, stepped = (kind(ek.Monomial(12), seed=0) for _ in range(2))
    result = whole.run(seen)
    assert "restarted" in result.settings
    for batch in seen[:120]:
        stepped.assimilate(*batch)
    assert_array_equal(stepped.state.mean(axis=0).round(9), result.state_mean[119].round(9))
    stepped.save(tmp_path / "kf")
    resumed = ek.load(tmp_path / "kf")
    resumed.run(seen[120:])
    assert_array_equal(cases.augmented(resumed), cases.augmented(whole))


def test_a_run_that_does_well_is_never_run_again():
    times = []

    def decay(x, p, t0, t1):
        times.append(t1)
        return x * 0.9 + p

    seen = ek.Observations(np.arange(600), np.random.default_rng(0).normal(10, 1, 600), 1)
    priors = {"state": ek.Normal(10, 1), "parameters": ek.Normal(1, 0.1), "model_noise": 0.01}
    ek.ETKF(ek.Map(decay, 1, 1), seed=0, **priors).run(seen)
    assert times == list(range(1, 600))


def test_a_model_that_became_exact_by_itself_is_searched_for_once_it_fails():
    def run(cycle, squares, exact):
        return search.Run(Score(1000, squares, 100), exact, {"cycles": cycle})

    better, given_up = run(768, 1000, True), search.Outcome(1024, search.MOST_FAILURES, 2.0)
    stubs = {"search": lambda holder: better, "refit": None}
    outcome = search.review(run(512, 1000, True), given_up, True, **stubs)[1]
    assert search.review(run(768, 3500, False), outcome, True, **stubs)[0] is better


def test_the_conserving_start_keeps_the_sum_of_squares(rng):
    model, ones = ek.Monomial(8), np.ones(8)
    anomalies = rng.standard_normal((18, 40))
    found = starts.conserving(
        anomalies,
        lambda x, p: model.tendency(0, x, p),
        Scales(0 * ones, ones, ones, ones, ones),
        rng,
    )
    found[:6], x = 0, rng.standard_normal((40, 8))  # the quadratic terms alone
    assert np.abs(found).max() > 0.5
    assert_allclose(np.sum(x * model.tendency(0, x, found.T), axis=1), 0, atol=0.1)


@quiet
def test_the_half_width_narrows_where_that_forecasts_better():
    case = setups.spantini(0)
    seen, truth = case.twin.observations[:400], case.twin.truth[:400]
    learned = ek.LETKF(case.known, members=32, seed=0).run(seen)
    given = ek.LETKF(case.known, half_width=15.5, members=32, seed=0).run(seen)
    assert given.settings["half_width"] == 15.5
    assert learned.settings["half_width"] < 10
    assert learned.rmse(truth, 200) < 0.75 * given.rmse(truth, 200)


@pytest.mark.parametrize("kind", [ek.LETKF, ek.LEnSRF])
@pytest.mark.parametrize("localised", [False, True])
def test_a_shared_parameter_hears_from_its_whole_region_alone(kind, localised, monkeypatch):
    """Each half of a line is moved by one parameter, so the exact update is that of a mean."""
    if localised:  # as if the members were too few to hold both as global ones
        monkeypatch.setattr("enkfml.filters.settings.ROOM_FOR_STATE", 800)
    halves, moved = {"left": range(30), "right": range(30, 60)}, np.repeat([0.3, -0.2], 30)
    grid = ek.Grid.regular(60, periodic=False)
    model = ek.Map(
        lambda x, p, t0, t1: x + p.repeat(30, 1),
        60,
        list(halves),
        grid=grid,
        local_parameters=halves,
    )
    priors = {"state": ek.Normal(0, 0.01), "parameters": ek.Normal(0, 0.2), "time": 0}
    kf = kind(model, members=400, half_width=2, inflation=1, seed=0, **priors)
    kf.assimilate(1, moved, 1.0)
    information = 30 * 0.2**2
    assert_allclose(kf.parameters.mean(axis=0), moved[::30] / (1 + 1 / information), rtol=0.15)
    assert_allclose(kf.parameters.std(axis=0), 0.2 / np.sqrt(1 + information), rtol=0.1)


@quiet
def test_a_cold_iterative_filter_iterates_once_its_forecasts_have_skill():
    twin = ek.simulate(ek.Lorenz96(40), cycles=120, interval=0.5, seed=0)
    plain, iterative = (
        kind(ek.Monomial(40), seed=0).run(twin.observations) for kind in (ek.ETKF, ek.IEnKF)
    )
    assert_allclose(iterative.state_mean[:4], plain.state_mean[:4])
    assert iterative.iterations[80:].mean() > 2
    assert iterative.rmse(twin.truth, 80) < plain.rmse(twin.truth, 80)


@quiet
def test_a_model_that_is_found_late_is_doubted():
    twin = ek.simulate(ek.Lorenz96(40), cycles=400, seed=0)
    result = ek.ETKF(ek.Monomial(40), seed=0).run(twin.observations)
    late = replace(result, settings=dict(result.settings) | {"restarted": twin.times[300]})
    assert late.verdict().reliable
    late = replace(late, predicted_mean=late.predicted_mean + 2.0 * (np.arange(400) < 300)[:, None])
    assert any("found only at time" in doubt for doubt in late.verdict().doubts)


@quiet
@pytest.mark.parametrize("seed", range(3))
def test_what_the_data_cannot_tell_stays_with_its_prior(seed):
    """The forcing is a + b, so a - b has its prior, 0 +- 1.41, for its exact posterior."""
    twin, terms = cases.lorenz96(4000, 20), {"x[n]": -1, "x[n-2]*x[n-1]": -1, "x[n-1]*x[n+1]": 1}
    whole = ek.Monomial(20)
    rest = whole.fix({name: terms.get(name, 0) for name in whole.parameter_names if name != "1"})
    model = rest + ek.Monomial(20).fix(dict.fromkeys(whole.parameter_names[1:], 0))
    result = ek.ETKF(model, members=24, parameters=ek.Normal(4, 1), seed=seed).run(
        twin.observations
    )
    a, b = result.parameter_mean[1000:].T
    assert abs(a[-1] + b[-1] - 8) < 0.1
    assert np.sqrt(np.mean((a - b) ** 2)) < 1.41


def test_a_nearly_linear_cycle_takes_two_passes_and_loses_nothing():
    twin, passes = cases.lorenz96(60, 12), []

    def advance(x, p, t0, t1):
        passes.append(t1)
        return ek.Lorenz96(12).advance(x, None, t0, t1)

    options = {"members": 20, "state": ek.Normal(twin.truth[0], 0.3), "inflation": 1.02, "seed": 0}
    usual = ek.IEnKF(ek.Map(advance, 12), **options).run(twin.observations)
    assert np.median(np.unique(passes, return_counts=True)[1]) == 2
    exact = ek.IEnKF(ek.Lorenz96(12), tolerance=1e-6, **options).run(twin.observations)
    assert np.sqrt(np.mean(((usual.state_mean - exact.state_mean) / exact.state_std) ** 2)) < 0.1


def test_weights_that_are_only_just_definite_have_no_deficit_to_speak_of():
    where = Localisation(ek.Grid.regular((32, 40), (False, True)), (16.8, 10.5))
    apart = np.abs(where.sites[:, None] - where.sites)
    apart[..., 1] = np.minimum(apart[..., 1], where.box[1] - apart[..., 1])
    lowest = np.linalg.eigvalsh(gaspari_cohn(np.minimum(np.linalg.norm(apart, axis=2), 2)))[0]
    assert -lowest <= where.site_deficit < 0.01


@pytest.mark.parametrize(
    ("sizes", "doubted"), [([9], True), ([9, 7, 6, 5, 4], False), ([20, 19, 15, 11, 8, 6, 4], True)]
)
def test_a_wild_value_is_a_mistake_only_if_it_stands_apart(rng, sizes, doubted):
    innovations = rng.standard_normal((3000, 4))
    innovations[100 * np.arange(1, len(sizes) + 1), 0] = sizes
    innovations[101, 0] = -0.8 * sizes[0]  # its echo
    assert bool(innovation_doubts(innovations, np.arange(3000.0), Clock(), "")) == doubted


@quiet
def test_a_local_filter_grows_for_a_sparse_network_as_if_it_had_been_asked_to():
    seen, model = cases.lorenz96(20, observed=range(0, 40, 4)).observations, ek.Lorenz96(40)
    grown = ek.LETKF(model, seed=0).run(seen)
    cases.assert_same_results(grown, ek.LETKF(model, members=48, seed=0).run(seen))
    assert ek.LETKF(model, seed=0).run(cases.lorenz96(5).observations).settings["members"] == 32
    given = 0.01 * np.random.default_rng(0).standard_normal((40, 18))
    assert ek.LETKF(ek.Monomial(40), parameters=given, seed=0).run(seen).settings["members"] == 40
