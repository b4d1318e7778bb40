"""The fixtures are of three waves that drift and diffuse, from time 0 to 2.3."""

import numpy as np
import pytest

import enkfml as ek


@pytest.mark.parametrize("name", ["fit-1-field", "fit-1-pde", "checkpoint-2-field"])
def test_stored_files_still_forecast(name, root):
    loaded = ek.load(root / f"tests/fixtures/{name}.npz")
    kf = loaded.filter(seed=0) if isinstance(loaded, ek.Fit) else loaded
    x = np.arange(16) * np.pi / 8
    true = sum(np.exp(-0.24 * k**2) * np.sin(k * (x - 2.4)) for k in (1, 2, 3))
    np.testing.assert_allclose(kf.predict([2.4])[0].mean(axis=0), true, atol=0.03)
