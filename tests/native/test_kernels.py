"""Every kernel against NumPy, on every instruction set, at sizes off the vector width."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import enkfml as ek
from enkfml._native.core import Engine, Ensemble, Inflation, Observed, Weights, finite_size

import oracles

SIZES = [2, 3, 7, 9, 17, 25, 41, 67, 101]


def lanes(array):
    ensemble = Ensemble(array.shape[1], len(array))
    ensemble.write(0, array)
    assert ensemble.update_moments(Engine())
    return ensemble


def observed_from(y, d):
    observed = Observed(y.shape[1])
    observed.resize(len(d))
    observed.anomalies[:], observed.innovations[:] = y, d
    return observed


@pytest.mark.parametrize("members", SIZES)
def test_moments_products_and_inflation(kernels, rng, members):
    array = 1e3 + rng.standard_normal((members, 131))
    ensemble, matrix = lanes(array), rng.standard_normal((members, members))
    assert_allclose(ensemble.mean, array.mean(axis=0), rtol=1e-14)
    assert_allclose(ensemble.std, array.std(axis=0, ddof=1), rtol=1e-10)

    factors, anomalies = 1 + rng.random(131), array - array.mean(axis=0)
    inflation = Inflation(
        131, np.zeros(131, np.int32), np.empty(0, np.int32), factors, 0.1, True, False
    )
    inflation.inflate(Engine(), ensemble, 1.0)
    ensemble.multiply(Engine(), Ensemble.of(matrix))
    result = ensemble.read(0, 131)
    assert_allclose(result, array.mean(axis=0) + matrix.T @ (anomalies * factors), atol=1e-10)

    inflation.expect(Engine(), lanes(array), ensemble)
    correlation = np.diag(np.corrcoef(array.T, result.T)[:131, 131:])
    assert_allclose(inflation.by_row[3], correlation, atol=1e-8)


@pytest.mark.parametrize("members", SIZES)
@pytest.mark.parametrize("count", [1, 5, 43, 301])
@pytest.mark.parametrize("size", [1e-4, 0.3, 2.0, 30.0])
def test_weights(kernels, rng, members, count, size):
    y, d = (
        size * rng.standard_normal((count, members)) / np.sqrt(count + members),
        rng.standard_normal(count),
    )
    a, c = np.eye(members) + y.T @ y, np.eye(count) + y @ y.T
    for serial in (False, True):
        weights = Weights(members)
        weights.solve(Engine(), observed_from(y, d), serial)
        assert_allclose(weights.transform @ weights.transform.T, np.linalg.inv(a), atol=1e-11)
        assert_allclose(weights.shift, np.linalg.solve(a, y.T @ d), atol=1e-10)
        assert_allclose(weights.misfit, d @ np.linalg.solve(c, d), rtol=1e-8)
        assert_allclose(weights.log_determinant, np.linalg.slogdet(c)[1], atol=1e-9)
        if not serial:
            assert_allclose(weights.transform, weights.transform.T, atol=1e-13)


@pytest.mark.parametrize("members", [5, 23])
@pytest.mark.parametrize(("beta", "certainty"), [(1.0, 1.0), (1.3, 2.0)])
def test_finite_size_minimises_its_cost(kernels, rng, members, beta, certainty):
    y, d = 0.1 * rng.standard_normal((19, members)), 1.5 * rng.standard_normal(19)
    values, vectors = np.linalg.eigh(y.T @ y)
    g = vectors.T @ y.T @ d
    e, c = (members + 1) / members, members / (members - 1)
    correction = (e / c) ** (np.mean(1 / (1 + values)) / 2)
    alpha = np.linspace(0.5, 4, 70_001)
    s = beta * alpha[:, None]
    cost = -(s * g**2 / (1 + s * values)).sum(axis=1) / (members - 1)
    cost += certainty * (e / correction / alpha + c * correction * np.log(alpha))
    found = finite_size(Engine(), observed_from(y, d), beta, certainty)
    assert found == pytest.approx(alpha[cost.argmin()], abs=1e-4)


@settings(max_examples=150)
@given(
    members=st.integers(2, 70),
    count=st.integers(1, 90),
    log_std=st.floats(-7, 3),
    log_range=st.floats(0, 4),
    rank=st.integers(1, 90),
    seed=st.integers(0, 2**16),
)
def test_fast_routes_agree_with_lapack(members, count, log_std, log_range, rank, seed):
    """Well or badly conditioned, and of full or low rank."""
    rng = np.random.default_rng(seed)
    ensemble = rng.standard_normal((members, count + 1))
    predicted = ensemble[:, rng.integers(0, min(rank, count), count)]
    std = 10 ** (log_std + log_range * rng.random(count))
    values = predicted[0] + std * rng.standard_normal(count)
    where = {"grid": np.arange(count), "locations": count * rng.random(count), "half_width": 4.0}
    where |= {"n_global": 1, "taper": 0.5}
    calls = [(ek.analysis.etkf, std, {}), (ek.analysis.letkf, std, where)]
    # The LEnSRF solves in observation space, where LAPACK's own error grows with the condition.
    calls.append((ek.analysis.lensrf, np.maximum(std, 0.03), where))
    for analyse, errors, options in calls:
        fast = analyse(ensemble, predicted, values, errors, **options)
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("ENKFML_LAPACK_ONLY", "1")
            plain = analyse(ensemble, predicted, values, errors, **options)
        assert_allclose(fast, plain, rtol=0, atol=1e-10 * np.abs(plain).max())
    expected = oracles.etkf(ensemble, predicted, values, std)
    assert_allclose(ek.analysis.etkf(ensemble, predicted, values, std), expected, atol=1e-6)


def test_unknown_kernels_are_refused(monkeypatch):
    monkeypatch.setenv("ENKFML_KERNELS", "mmx")
    with pytest.raises(ValueError, match="ENKFML_KERNELS"):
        Engine()
