"""The compiled noise, forgetting, bounds, scales and neighbours, against NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import enkfml as ek
from enkfml._native.core import Bounds, Engine, Ensemble, NoiseAdder, find_neighbours
from enkfml.analysis.localisation import gaspari_cohn
from enkfml.data.scales import measure_field

import cases


@pytest.mark.parametrize("noisy", [[1, 1, 1, 1], [0, 1, 0, 1]])
@pytest.mark.parametrize("condition", [1, 1e-6, 0])
def test_the_root_adds_the_covariance_and_spares_the_kept_rows(kernels, rng, noisy, condition):
    values = rng.standard_normal((6, 21))
    values[1] = values[0] + condition * values[1]
    ensemble, std = Ensemble.of(values), np.append(0.7 * np.array(noisy), [0, 0])
    ensemble.update_moments(Engine())
    adder = NoiseAdder(21, np.arange(4, dtype=np.int32), np.int32([4, 5]))
    assert adder.add(Engine(), ensemble, std, None, np.inf)
    assert_allclose(np.cov(ensemble.values), np.cov(values) + np.diag(std**2), atol=1e-9)
    assert_allclose(ensemble.mean, values.mean(axis=1), atol=1e-12)


def test_estimated_noise_adds_what_it_reports_and_keeps_the_past_right(kernels, rng):
    walk = np.cumsum(rng.standard_normal((60, 3)), axis=0)
    model = ek.Map(lambda x, p, t0, t1: x, 3)
    kf = ek.EnKS(model, lag=2, inflation=1, model_noise="auto", seed=0)
    noise = kf.run(ek.Observations(np.arange(60), walk, 0.5)).settings["model_noise"]
    before, mean = np.cov(kf.state.T), kf.state.mean(axis=0)
    assert (noise > 0).all()
    assert_allclose(np.cov(kf.forecast([60])[0].T), before + np.diag(noise**2), atol=1e-12)

    kf.assimilate(60, mean + 1, 0.5)
    gain = before @ np.linalg.inv(before + np.diag(noise**2 + 0.25))
    assert_allclose(kf.smoothed().state_mean[-2], mean + gain.sum(axis=1), atol=1e-10)
    assert_allclose(kf.smoothed().state_std[-2] ** 2, np.diag(before - gain @ before), atol=1e-10)


@pytest.mark.parametrize("kind", [ek.ETKF, ek.LETKF])
def test_a_cold_start_is_the_same_by_lapack(kernels, monkeypatch, kind):
    """That takes the decompositions of forgetting, and the route for few observations."""
    seen = cases.lorenz96(30, 6).observations
    fast = kind(ek.Monomial(6, 1), seed=0).run(seen)
    monkeypatch.setenv("ENKFML_LAPACK_ONLY", "1")
    plain = kind(ek.Monomial(6, 1), seed=0).run(seen)
    assert_allclose(fast.parameter_mean, plain.parameter_mean, atol=1e-6)
    assert_allclose(fast.parameter_std, plain.parameter_std, atol=1e-6)


def test_bounds():
    bounds = Bounds(np.array([0, -np.inf, 2]), np.array([np.inf, np.inf, 5]))
    latent = np.tile(np.linspace(-5, 5, 41), (3, 1))
    physical = np.array([np.exp(latent[0]), latent[1], 2 + 3 * special.ndtr(latent[2])])
    assert_allclose(bounds.physical(latent), physical, rtol=1e-14)
    assert_allclose(bounds.latent(physical), latent, atol=1e-9)
    strayed = bounds.latent(np.array([[-1, 1, np.e], [0, 0, 0], [3.5, 9, 3.5]]))
    assert_allclose(strayed, [[0, 0, 1], [0, 0, 0], [0, 0, 0]], atol=1e-12)


def test_scales_of_a_noisy_wave(rng):
    times = np.arange(4000) / 20
    values = 7 + 3 * np.sqrt(2) * np.sin(times) + 0.1 * rng.standard_normal(4000)
    values[rng.random(4000) < 0.1] = np.nan
    assert_allclose(measure_field(times, values[:, None], None), [7, 3, 3, 0.1], rtol=0.04)


@pytest.mark.parametrize("period", [[0], [3.0], [9.0, 0], [4.5, 0, 6.0]])
def test_neighbours(rng, period):
    period = np.array(period, float)
    size = np.where(period > 0, period, 20)
    sites, sources = (size * rng.random((n, len(size))) - 10 * (period == 0) for n in (150, 90))
    gaps = np.abs(sites[:, None] - sources)
    distance = np.linalg.norm(np.where(period > 0, np.minimum(gaps, period - gaps), gaps), axis=2)
    found = find_neighbours(sites, sources, period, 10**6)
    rows, columns = np.nonzero(distance < 2)
    assert list(found.index) == list(columns)
    assert list(np.diff(found.start)) == list(np.bincount(rows, minlength=150))
    assert_allclose(found.value, gaspari_cohn(distance[rows, columns]), atol=1e-13)
    assert find_neighbours(sites, sources, period, len(rows) - 1) is None
