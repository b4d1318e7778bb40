import numpy as np
import pytest
from numpy.testing import assert_allclose

import enkfml as ek
from enkfml.experiments.paper import lorenz96_coefficients

import cases

pytestmark = pytest.mark.long


def test_a_linear_system_has_its_eigenvalues():
    matrix = np.array([[-0.5, 3, 0], [0, -1, 2], [0, 0, -4]])
    model = ek.ODE(lambda t, x, p: x @ matrix.T, 3, step=0.1)
    assert_allclose(
        ek.lyapunov_spectrum(model, state=[1, 1, 1], cycles=200, interval=0.4),
        [-0.5, -1, -4],
        atol=0.01,
    )


def test_lorenz63_has_the_published_spectrum():
    spectrum = ek.lyapunov_spectrum(ek.Lorenz63(), cycles=2500, interval=0.2)
    assert_allclose(spectrum, [0.906, 0, -14.572], atol=0.03)


def test_lorenz96_has_13_growing_directions_and_one_neutral():
    spectrum = ek.lyapunov_spectrum(ek.Lorenz96(), cycles=2000, interval=1)
    assert spectrum[12] > 0.015 > abs(spectrum[13]) > -0.015 > spectrum[14]
    assert spectrum.sum() == pytest.approx(-40, abs=0.1)


def test_the_augmented_surrogate_adds_18_neutral_directions():
    options = {"state": cases.lorenz96(1).truth[0], "cycles": 1600, "interval": 1}
    spectrum = ek.lyapunov_spectrum(
        ek.Monomial(40), lorenz96_coefficients(), augmented=True, **options
    )
    assert [(spectrum > 0.012).sum(), (np.abs(spectrum) < 0.012).sum()] == [13, 19]
    assert ek.minimum_members(ek.Monomial(40), lorenz96_coefficients(), count=20, **options) == 33


def test_comparison_tells_a_learned_model_from_a_wrong_one():
    result = ek.ETKF(ek.Monomial(12), seed=0).run(cases.lorenz96(2000, 12).observations)
    good, poor = (
        ek.compare(m, ek.Lorenz96(12), cycles=1000, interval=0.2)
        for m in (result.learned_model(), ek.Lorenz96(12, 6))
    )
    assert good.forecast_error[0] == 0
    assert good.forecast_error[3] < poor.forecast_error[3] / 10
    assert_allclose(*good.spectra, atol=0.25)
    assert good.variances[0].mean() == pytest.approx(good.variances[1].mean(), rel=0.08)
    assert poor.variances[0].mean() < 0.75 * poor.variances[1].mean()
    assert "largest exponent" in str(good)


def test_a_twin_has_the_stated_errors_and_density():
    twin = ek.simulate(ek.Lorenz05III(), 400, std=0.5, density=0.25, seed=0)
    errors = twin.observations.values - twin.truth[:, :36]
    assert ((~np.isnan(errors)).sum(axis=1) == 9).all()
    assert np.nanstd(errors) == pytest.approx(0.5, rel=0.05)
    assert_allclose(
        ek.Lorenz05III().advance(twin.truth[7], None, 0, 0.05), twin.truth[8], atol=1e-9
    )
