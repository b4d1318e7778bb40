import lynx_hare
import numpy as np
import pendulum
import pytest


def test_lynx_and_hare_match_the_published_posterior(data):
    """The reference posterior of stan-dev/posteriordb for this model and data."""
    result = lynx_hare.fit(data("hudson-bay-lynx-hare.csv"))
    mean, std = [0.5469, 0.02775, 0.8001, 0.02409], np.array([0.063, 0.0042, 0.089, 0.0035])
    assert (np.abs(result.parameter_mean[-1] - mean) < 2 * std).all()
    assert result.parameter_std[-1] == pytest.approx(std, rel=0.3)


def test_the_pendulum_matches_its_builders_fit(data):
    gravity, damping = pendulum.fit(
        data("SinglePendulumDataForParameterEstimation.mat")
    ).parameter_mean[-1]
    assert gravity == pytest.approx(64.2, rel=0.01)
    assert 0.03 < damping < 0.1


def test_a_jax_network_is_learned():
    pytest.importorskip("jax")
    import jax_model

    assert jax_model.fit() < 0.5  # the prior is off by 1; seeds and rounding give 0.14 to 0.45
