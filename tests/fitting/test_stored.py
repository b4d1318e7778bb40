"""The fixtures are fits of exact curves with a little noise, which say what they should give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import enkfml as ek

LATER = np.array([49.0, 51, 54])


@pytest.mark.parametrize(
    ("name", "method", "expected"),
    [
        ("likelihood", "likelihood", 5 * np.exp(-LATER / 20)),
        ("shooting", "shooting", 5 * np.exp(-LATER / 20)),
        ("time-series", "time series", 1 + (LATER % 7 == 2) * 4),
    ],
)
def test_format_2_still_loads(root, name, method, expected):
    found = ek.load(root / f"tests/fixtures/fit-2-{name}.npz")
    assert f"Method: {method}" in str(found)
    assert_allclose(found.predict(LATER).mean(axis=1)[:, 0], expected, atol=0.05)


def test_format_3_still_loads(root):
    """Kernels that were fitted to Gauss's map."""
    found = ek.load(root / "tests/fixtures/fit-3-kernels.npz")
    assert "The best equation" in str(found)
    expected = np.exp(-6.2 * found.series[0].values[-1] ** 2) - 0.5
    assert_allclose(found.predict([200]).mean(axis=1)[0], expected, atol=1e-3)
