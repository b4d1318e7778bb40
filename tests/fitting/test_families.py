import numpy as np
import pytest
from numpy.testing import assert_allclose

from enkfml.data.table import Table
from enkfml.fitting.families.multistep import kernel_slopes
from enkfml.fitting.families.nonlinear import Kernels, Monomials, Neighbours
from enkfml.fitting.families.predictors import Combination, Steps
from enkfml.fitting.families.sample import Sample
from enkfml.fitting.families.smoothing import smoothing
from enkfml.fitting.families.tuning import tuned


def table(values, inputs=None, periods=()):
    rows = len(values)
    inputs = np.zeros((rows, 0)) if inputs is None else inputs
    values = np.reshape(values, (rows, -1))
    return Table(np.arange(float(rows)), values, np.zeros(rows, np.int32), inputs, periods)


def errors(trainer, whole, known, lead=1):
    """Of forecasts without noise, from each row after the known ones."""
    steps = Steps(whole, ["x"], ["u", "v", "w"][: whole.inputs.shape[1]], 1.0, 0.0)
    found = Combination(steps, [trainer(whole, known)], known)
    origins, leads = np.arange(known, len(whole.times) - lead), np.array([lead])
    return (found.forecasts(origins, leads, 1).mean - whole.targets(origins, leads)[1]).ravel()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture
def henon():
    x = [0.1, 0.2]
    for _ in range(700):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    return np.array(x[100:])


@pytest.mark.parametrize("linear", [True, False])
def test_the_weights_are_those_of_a_ridge_on_the_kernels_alone(henon, rng, linear):
    sample = Sample(table(henon + rng.normal(0, 0.05, len(henon))))
    found, rows = Kernels(2, linear=linear).fit(sample), sample.rows(2)
    reads, predictor = sample.reads(rows, 2), found.predictor
    apart = (reads @ predictor.basis)[:, None] - predictor.centres
    kernels = 1 / (1 + np.sum(apart**2, axis=2) / 2)
    design = np.column_stack([kernels, np.ones(len(rows)), reads][: 2 + linear])
    penalty = np.sqrt(found.penalties) * np.eye(kernels.shape[1], design.shape[1])
    aim = np.append(sample.targets[rows], np.zeros(len(penalty)))
    weights = np.linalg.lstsq(np.vstack([design, penalty]), aim, rcond=None)[0]
    assert_allclose(predictor.anomalies(reads)[:, 0], design @ weights, atol=1e-4)


def test_the_slopes_of_the_kernels_are_their_derivatives(henon):
    sample = Sample(table(henon))
    predictor = Kernels(2, linear=False, penalty=1e6).fit(sample).predictor
    reads = sample.reads(sample.rows(2)[:20], 2)
    slopes = kernel_slopes(predictor, reads, predictor.features(reads))[0] @ predictor.basis.T
    for k, step in enumerate(1e-5 * np.eye(2)):
        change = predictor.anomalies(reads + step) - predictor.anomalies(reads - step)
        assert_allclose(slopes[:, k], change[:, 0] / 2e-5, atol=1e-5)


def test_tuning_finds_the_order_of_a_map(henon):
    settings = tuned(Monomials(), table(henon[:450]))
    assert (settings.lags, settings.degree) == (2, 2)
    assert rms(errors(settings, table(henon), 450, 5)) < 1e-6


def test_analogues_repeat_a_cycle_exactly():
    cycle = np.tile([0.0, 3, 1, 1, -2, 5, 1], 40)
    assert_allclose(errors(Neighbours(2), table(cycle), 200, 10), 0, atol=1e-12)


def test_passes_find_the_one_lag_that_matters(rng):
    inputs = rng.standard_normal((1200, 3))
    whole = table(np.cos(2 * np.roll(inputs[:, 1], 3)) + rng.normal(0, 0.05, 1200), inputs)
    assert rms(errors(Kernels(4, passes=4), whole, 900)) < 0.1
    assert rms(errors(Kernels(4), whole, 900)) > 0.3


def test_a_fit_to_the_leads_undoes_the_bias_from_noisy_lags(rng):
    """Errors in the lags shrink a regression's memory, which a long forecast then lacks."""
    drive, state = rng.standard_normal((2000, 1)), np.zeros(2000)
    for k in range(1, 2000):
        state[k] = 0.95 * state[k - 1] + drive[k, 0]
    whole = table(state + rng.standard_normal(2000), drive)
    plain, fitted = (rms(errors(Kernels(1, lead=k), whole, 1500, 16)) for k in (1, 16))
    assert fitted < 1.15 < 1.3 < plain  # the error of measurement alone is 1


def test_rare_large_errors_do_not_set_the_noise(rng):
    values = rng.standard_normal(2000) * np.where(np.arange(2000) % 50, 1, 30)
    steps = Steps(table(values), ["x"], [], 1.0, 0.0)
    found = Combination(steps, [smoothing(steps.table, 2000, dynamics=False)], 2000)
    assert found.covariance.item() ** 0.5 == pytest.approx(values.std(), rel=0.05)
    assert found.noise.item() ** 0.5 == pytest.approx(1, abs=0.35)


def test_a_season_that_changes_its_shape_is_followed(rng):
    shapes = 5 * rng.standard_normal(12) + np.cumsum(rng.standard_normal((20, 12)), axis=0)
    values = shapes.ravel() + rng.normal(0, 0.3, 240)
    missed = errors(smoothing, table(values, periods=[12]), 180, 6)
    assert rms(missed) < 1.3 * rms(values[180:] - values[168:-12])


@pytest.mark.parametrize("first", [Monomials(), Kernels(), Neighbours()])
def test_gaps_and_an_input_that_never_changes_do_no_harm(henon, rng, first):
    gaps = np.where((rng.random(len(henon)) < 0.01) & (np.arange(len(henon)) < 450), np.nan, henon)
    whole = table(gaps, np.ones((len(henon), 1)))
    assert rms(errors(tuned(first, whole.head(450)), whole, 450)) < 0.2 * henon.std()
