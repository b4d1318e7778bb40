"""How observations find their variables and their unit of time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek

import cases

HOURS = np.datetime64("2024-03-01T00") + np.arange(11)


def decay(**options):
    model = ek.ODE(lambda t, x, p: -0.1 * x, 1, step=0.1)
    return ek.ETKF(model, state=ek.Normal(10, 0.1), seed=0, **options)


@pytest.mark.parametrize("options", [{}, {"time": HOURS[0]}, {"time_unit": "hour"}])
@pytest.mark.parametrize("given", [lambda series: series, list])
def test_the_unit_of_a_dated_series_holds_however_it_is_given(options, given):
    result = decay(**options).run(given(ek.Observations(HOURS, np.full(11, np.nan), 1)))
    assert_allclose(result.state_mean[-1], 10 / np.e, rtol=1e-6)
    assert_array_equal(result.dates, HOURS)


@pytest.mark.parametrize(("unit", "span"), [(None, 10 / 24), ("hour", 10)])
def test_single_dates_count_in_days_unless_told(unit, span):
    kf, series = decay(time_unit=unit), ek.Observations(HOURS, np.full(11, np.nan), 1)
    kf.assimilate(HOURS[0], [])
    kf.assimilate(*series[10])
    assert_allclose(kf.state.mean(), 10 * np.exp(-0.1 * span), rtol=1e-6)


def test_numbers_in_another_unit_are_refused():
    kf = decay()
    kf.run(ek.Observations([0], [10], 1, time_unit="second"))
    with pytest.raises(ValueError, match="time_unit 'minute'"):
        kf.run(ek.Observations([1], [10], 1, time_unit="minute"))


@pytest.mark.parametrize("where", [{"names": ["b", "a"]}, {"locations": np.float32([0.3, 0.1])}])
def test_batches_of_a_series_keep_their_names_and_places(where):
    model = ek.ODE(lambda t, x, p: 0 * x, ["a", "b"], grid=[0.1, 0.3])
    series = ek.Observations([0, 1, 2], [[100, 1]] * 3, 0.1, **where)
    whole, pieces = (ek.ETKF(model, seed=0).run(given) for given in (series, list(series)))
    cases.assert_same_results(whole, pieces)
    assert_allclose(whole.state_mean[-1], [1, 100], atol=0.01)


def test_places_that_miss_the_grid_are_pointed_out():
    model = ek.ODE(lambda t, x, p: 0 * x, 2, grid=[0.1, 0.3])
    with pytest.warns(ek.FilterWarning, match="in order"):
        ek.ETKF(model).run(ek.Observations([0], [[100, 1]], 0.1, locations=[0.31, 0.1]))


def test_the_labels_of_a_series_are_names():
    kf = ek.ETKF(ek.ODE(lambda t, x, p: 0 * x, ["a", "b"]), seed=0)
    kf.assimilate(0, pd.Series({"b": 1.0, "a": -1.0}), 0.001)
    assert_allclose(kf.state.mean(axis=0), [-1, 1])
