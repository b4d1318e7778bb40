import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek

import cases
import oracles


@pytest.mark.parametrize(("members", "count"), [(30, 4), (6, 50), (13, 13)])
@pytest.mark.parametrize("correlated", [False, True])
def test_etkf_equals_the_kalman_filter_in_mixed_units(kernels, rng, members, count, correlated):
    units, seen_units = 10.0 ** rng.uniform(-6, 6, 9), 10.0 ** rng.uniform(-6, 6, count)
    ensemble, operator = 5 + rng.standard_normal((members, 9)), rng.standard_normal((count, 9))
    root = np.diag(0.5 + rng.random(count)) + correlated * 0.3 * np.tri(count, k=-1) / count
    values = operator @ ensemble[0] + rng.standard_normal(count)
    mean, covariance, _ = oracles.kalman(
        ensemble.mean(axis=0), np.cov(ensemble.T), operator, values, root @ root.T
    )
    root = seen_units[:, None] * root
    errors = {"covariance": root @ root.T} if correlated else {"std": np.diag(root)}
    predicted = ensemble @ operator.T * seen_units
    result = ek.analysis.etkf(ensemble * units, predicted, values * seen_units, **errors) / units
    assert_allclose(result.mean(axis=0), mean, atol=1e-9)
    assert_allclose(np.cov(result.T), covariance, atol=1e-9)


def test_serial_members_are_whitaker_and_hamills(kernels, rng):
    ensemble, values, std = (
        rng.standard_normal((11, 7)),
        rng.standard_normal(7),
        0.5 + rng.random(7),
    )
    kf = ek.EnSRF(cases.linear_model(np.eye(7), 7), state=ensemble, inflation=1)
    kf.assimilate(0, values, std)
    assert_allclose(kf.state, oracles.serial(ensemble, ensemble, values, std), atol=1e-12)


def test_in_place_needs_little_memory_and_gives_the_same(rng):
    ensemble = rng.standard_normal((20, 200_003))
    predicted, values = ensemble[:, ::20].copy(), rng.standard_normal(10_001)
    expected = ek.analysis.etkf(ensemble, predicted, values, 9.0)
    assert_allclose(expected, oracles.etkf(ensemble, predicted, values, 9.0), atol=1e-10)
    tracemalloc.start()
    result = ek.analysis.etkf(ensemble, predicted, values, 9.0, out=ensemble)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result is ensemble
    assert_array_equal(ensemble, expected)
    assert peak < ensemble.nbytes / 4


def test_missing_values_are_dropped(rng):
    ensemble = rng.standard_normal((8, 3))
    predicted = np.where([True, False, True], ensemble, np.nan)
    result = ek.analysis.etkf(ensemble, predicted, [1, np.nan, 3], [1, np.nan, 2])
    assert_array_equal(result, ek.analysis.etkf(ensemble, ensemble[:, ::2], [1, 3], [1, 2]))
    assert_array_equal(ek.analysis.etkf(ensemble, ensemble, [np.nan] * 3, 1), ensemble)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ensemble": np.ones((1, 3))}, "ensemble must have at least 2"),
        ({"ensemble": np.full((4, 3), np.nan)}, "ensemble must be finite"),
        ({"predicted": np.ones((3, 4))}, "predicted"),
        ({"values": [1, np.inf, 2]}, "values"),
        ({"std": 0}, "std"),
        ({"std": [1, 1]}, "std"),
        ({"out": np.ones((4, 3), np.float32)}, "out"),
    ],
)
def test_bad_input_is_named(rng, change, words):
    ensemble = rng.standard_normal((4, 3))
    good = {"ensemble": ensemble, "predicted": ensemble, "values": [1, 2, 3], "std": 1}
    with pytest.raises(ValueError, match=words):
        ek.analysis.etkf(**good | change)
