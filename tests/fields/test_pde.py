import field_systems as systems
import numpy as np
import pytest
import setups
import xarray as xr

import enkfml as ek
from enkfml.models.pde import PDE


def coefficients(model, truth):
    return np.array([truth.get(name, 0.0) for name in model.parameter_names])


@pytest.mark.parametrize("name", ["burgers", "kdv", "ks"])
def test_it_integrates_as_an_independent_spectral_solver_does(name):
    data, truth = systems.on_a_line(name, snapshots=5)
    model, u = PDE(ek.Observations.from_xarray(data), 4, periodic=True), data.u.values
    later = model.advance(u[0], coefficients(model, truth), 0, float(data.time[-1]))
    assert np.abs(later - u[-1]).max() < 1e-4 * np.ptp(u)


def test_it_integrates_two_fields_in_two_dimensions():
    data, truth = systems.spiral(snapshots=4)
    obs = ek.Observations.from_xarray(data)
    model = PDE(obs, 2, periodic=True)
    later = model.advance(obs.values[0], coefficients(model, truth), 0, 0.3)
    assert np.abs(later - obs.values[-1]).max() < 2e-3


@pytest.mark.parametrize("count", [32, 80])
def test_coefficients_are_in_physical_units_whatever_the_spacing_or_direction(count):
    y, x = np.linspace(3, 0, count, endpoint=False), np.arange(24) * 2 * np.pi / 24
    wave, k = np.sin(2 * np.pi * y / 3)[:, None] * np.cos(x), 2 * np.pi / 3
    array = xr.DataArray([wave, wave], {"time": [0, 1], "y": y, "x": x}, name="c")
    model = PDE(ek.Observations.from_xarray(array), 2, periodic=True)
    rate = model.tendency(0, wave.ravel(), coefficients(model, {"c: c_xx": 2, "c: c*c_y": 5}))
    slope = k * np.cos(k * y)[:, None] * np.cos(x)
    np.testing.assert_allclose(rate, (-2 * wave + 5 * wave * slope).ravel(), atol=1e-9)


def test_a_bounded_edge_lets_nothing_through():
    x = (np.arange(40) + 0.5) / 40
    start = 1 + np.cos(3 * np.pi * x)
    model = PDE(ek.Observations([0, 1], [start, start], locations=x), 2)
    later = model.advance(start, coefficients(model, {"u: u_xx": 0.01}), 0, 1)
    np.testing.assert_allclose(later, 1 + (start - 1) * np.exp(-0.09 * np.pi**2), atol=1e-9)


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        ({"x": np.arange(10) ** 2}, "evenly spaced"),
        ({"station": np.arange(10)}, "list of stations"),
        ({"x": np.arange(8), "y": np.arange(8), "z": np.arange(8)}, "one or two dimensions"),
    ],
)
def test_it_refuses_what_has_no_derivatives(coordinates, message):
    coordinates = {"time": np.arange(3)} | coordinates
    array = xr.DataArray(np.ones([len(c) for c in coordinates.values()]), coordinates, name="u")
    with pytest.raises(ValueError, match=message):
        PDE(ek.Observations.from_xarray(array))


def chosen(data, periodic=True, **options):
    obs = ek.Observations.from_xarray(data)
    fit = ek.fit(PDE(obs, 4, periodic), obs, select=True, **options)
    return fit, {n: c for n, c in zip(fit.parameter_names, fit.parameter_mean, strict=True) if c}


@pytest.mark.parametrize(
    ("name", "missing", "periodic"), [("burgers", 0.5, True), ("ks", 0, False)]
)
def test_fit_finds_exactly_the_true_terms(name, missing, periodic):
    data, truth = systems.on_a_line(name, 256, 100)
    data = data if periodic else data.isel(x=slice(40, 220))
    fit, found = chosen(systems.spoiled(data, 0.01, missing, 0), periodic)
    assert found == pytest.approx(truth, rel=0.01)
    assert (
        np.abs(fit.parameter_mean - coefficients(fit.model, truth)) <= 4 * fit.parameter_std
    ).all()


def test_a_fit_is_saved_takes_priors_and_carries_on(tmp_path):
    data, _ = systems.on_a_line("burgers", 128, 60)
    known = {"u: u_xx": ek.Normal(0.1, 0)}
    fit, found = chosen(systems.spoiled(data, 0.01, 0, 0).isel(time=slice(50)), parameters=known)
    assert found["u: u_xx"] == 0.1
    fit.save(tmp_path / "fit.npz")
    ahead = ek.load(tmp_path / "fit.npz").filter(seed=0).predict([5.9])[0].mean(axis=0)
    assert np.abs(ahead - data.u.values[-1]).max() < 0.005


def test_a_fit_with_errors_stated_for_some_cells_forecasts_them_all():
    data, _ = systems.on_a_line("burgers", 64, 60)
    obs = ek.Observations.from_xarray(systems.spoiled(data, 0.01, 0, 0))
    obs = ek.Observations(obs.times, obs.values, std=[0.003, None] * 32, layout=obs.layout)
    fit = ek.fit(PDE(obs, 2, periodic=True), obs[:55], select=True)
    assert np.abs(fit.predict([5.9])[0].mean(axis=0) - data.u.values[-1]).max() < 0.02


def test_a_filter_learns_it_from_the_default_prior():
    data, truth = systems.on_a_line("burgers", 128, 40)
    obs = ek.Observations.from_xarray(systems.spoiled(data, 0.01, 0, 0))
    model = PDE(obs, 2, periodic=True, degree=2)
    result = ek.ETKF(model, members=48, seed=0).run(obs)
    np.testing.assert_allclose(result.parameter_mean[-1], coefficients(model, truth), atol=0.05)


@pytest.mark.long
def test_a_very_noisy_field_is_fitted_with_all_of_its_terms():
    case = setups.kuramoto_sivashinsky(0)
    found = ek.fit(case.surrogate, case.twin.observations)
    assert found.parameter_mean == pytest.approx(case.coefficients, abs=0.05)
