"""Every estimator honours each argument of `fit`, or refuses it by name."""

import inspect

import field_systems
import numpy as np
import pytest
from numpy.testing import assert_allclose

import enkfml as ek
from enkfml.fitting.fit import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
FIELD = field_systems.spoiled(field_systems.on_a_line("burgers", 32, 30)[0], 0.02, 0, 0)


def case(method, **errors):
    """Returns a model that suits the method, its record, and a parameter that it learns."""
    if method in ("likelihood", "shooting"):
        times = 1 + np.arange(30) / 3
        values = 5 * np.exp(-0.3 * times) + np.random.default_rng(0).normal(0, 0.02, 30)
        return ek.Equations("x' = -k*x + c"), ek.Observations(times, values, **errors), "k"
    record = ek.Observations.from_xarray(FIELD.assign_coords(time=FIELD.time + 1), **errors)
    if method == "regression":
        return (model := ek.Modes(record, 2)), record, model.parameter_names[0]
    if method == "filter":
        return (model := ek.Stencil(32, ["u"], 1, 1)), record, model.parameter_names[1]
    return ek.PDE(record, 2, periodic=True, degree=2), record, "u: u_xx"


def outcome(found):
    return np.concatenate(
        [found.parameter_mean, found.parameter_std, found.model_noise, found.state_mean[0]]
    )


#: For each keyword, a value that must change the fit, given the name of a parameter.
VALUES = {
    "state": lambda name: ek.Normal(3, 0.01),
    "parameters": lambda name: {name: ek.Normal(0.5, 0.001)},
    "model_noise": lambda name: 0.5,
    "time": lambda name: 0,
    "select": lambda name: True,
    "each": lambda name: [name],
    "starts": lambda name: 1,
}


def test_the_matrix_has_every_keyword():
    assert {*inspect.signature(ek.fit).parameters} == {"model", "observations", "method", *VALUES}


@pytest.mark.parametrize("method", ESTIMATORS)
def test_each_argument_is_honoured_or_refused(method):
    model, record, name = case(method)
    plain = ek.fit(model, record, method=method)
    assert (type(plain), plain.method) == (ek.Fit, method)
    for keyword, value in VALUES.items():
        given = {keyword: value(name), "method": method}
        if keyword not in ESTIMATORS[method].takes:
            with pytest.raises(ValueError, match=f"takes no {keyword}"):
                ek.fit(model, record, **given)
            continue
        found = ek.fit(model, record, **given)
        told = (found.parameter_names, found.converged) != (plain.parameter_names, plain.converged)
        moved = keyword == "time" and found.simulate([0])[0, 0] != plain.simulate([0])[0, 0]
        assert told or moved or not np.array_equal(outcome(found), outcome(plain)), keyword
    with pytest.raises(ValueError, match="model_noise"):
        ek.fit(model, record, model_noise="nonsense", method=method)


@pytest.mark.parametrize("method", ESTIMATORS)
def test_bounds_and_stated_errors_hold(method):
    model, record, name = case(method, std=0.03)
    found = ek.fit(model, record, parameters={name: ek.Uniform(2, 3)}, method=method)
    assert 2 <= found.parameter_mean[found.parameter_names.index(name)] <= 3
    assert_allclose(found.observation_std, 0.03)
    assert found.predict(found.times[-1] + [0.1]).shape[::2] == (1, record.values.shape[1])
    assert f"Method: {method}" in str(found)


def test_discover_uses_the_errors_of_a_field():
    exact, rough = (ek.discover(ek.Observations.from_xarray(FIELD, std=std)) for std in (1e-3, 0.1))
    assert_allclose(rough.observation_std, 0.1)
    assert rough.state_std[-1, :32].mean() > 2 * exact.state_std[-1, :32].mean()


def test_a_field_that_steps_is_printed_so():
    model, record, _ = case("regression")
    assert "(t+1) = " in ek.fit(model, record).equations()


def test_a_series_is_a_dataset_too():
    found = ek.fit(*case("likelihood")[:2])
    assert_allclose(found.to_xarray().x_std, found.state_std[:, 0])
    assert_allclose(found.to_xarray([12, 13]).x, found.predict([12, 13]).mean(axis=1)[:, 0])


@pytest.mark.parametrize(
    "given", [{}, {"method": "shooting"}, {"method": "filter"}, {"parameters": ek.Uniform(0, 9)}]
)
def test_one_unnamed_column_is_enough_for_an_equation_of_second_order(given):
    times = 0.3 * np.arange(60)
    values = np.cos(1.5 * times) + np.random.default_rng(0).normal(0, 0.02, 60)
    found = ek.fit(ek.Equations("x'' = -k*x"), ek.Observations(times, values), **given)
    assert_allclose(found.parameter_mean, 1.5**2, rtol=0.02)


@pytest.mark.parametrize("method", ["likelihood", "shooting", "filter"])
def test_an_input_that_ends_too_early_is_pointed_out(method):
    times = 0.3 * np.arange(30)
    inputs = {"u": ek.Input(times[:10], np.zeros(10))}
    record = ek.Observations(times, np.exp(-times), 0.01, inputs=inputs)
    with pytest.warns(ek.FilterWarning, match="'u'"):
        ek.fit(ek.Equations("x' = u - k*x", inputs=["u"]), record, method=method)


def test_a_log_uniform_prior_with_model_noise_goes_to_the_likelihood():
    model, record, name = case("likelihood")
    prior = {name: ek.LogUniform(1e-3, 100)}
    assert ek.fit(model, record, parameters=prior).method == "shooting"
    found = ek.fit(model, record, parameters=prior, model_noise=0.01)
    assert found.method == "likelihood"
    assert_allclose(found.parameter_mean[found.parameter_names.index(name)], 0.3, atol=0.01)
    with pytest.raises(ValueError, match="give method='likelihood'"):
        ek.fit(model, record, model_noise=0.01, method="shooting")


def test_correlated_noise_goes_to_a_filter_and_is_refused_by_the_others():
    model, record, _ = case("filter")
    assert ek.fit(model, record, model_noise="correlated").method == "filter"
    with pytest.raises(ValueError, match=r"takes no model_noise=.correlated.*method='filter'"):
        ek.fit(model, record, model_noise="correlated", method="likelihood")
