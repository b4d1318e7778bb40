"""Forecasts stay on the calendar of the record. pandas writes each calendar."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from enkfml.data.calendars import next_times
from enkfml.data.clock import Clock


def continued(dates, steps):
    clock = Clock.suited_to(dates)
    return clock.dates(next_times(clock, clock.numbers("times", dates), steps))


@pytest.mark.parametrize(
    "rule",
    [
        *("D", "B", "bh", "10min", "30D", "28D", "W", "13W", "365D", "SMS", "SME", "MS", "ME"),
        *("QS", "QE", "YS", "YE", "5YS", pd.DateOffset(months=1)),
    ],
    ids=str,
)
@pytest.mark.parametrize("count", [14, 26, 150])
def test_the_next_dates_follow_the_rule(rule, count):
    count = {"bh": 100 + count, "5YS": min(count, 26)}.get(rule, count)
    dates = pd.date_range("1951-01-28", periods=count + 20, freq=rule).to_numpy()
    assert_array_equal(continued(dates[:count], 20), dates[count:])


@pytest.mark.parametrize("rule", ["B", "D", "MS"])
def test_gaps_are_not_taken_for_a_pattern(rule, rng):
    dates = pd.date_range("2001-01-01", periods=130, freq=rule).to_numpy()
    kept = np.append(rng.random(119) > 0.1, True)
    assert_array_equal(continued(dates[:120][kept], 10), dates[120:])


def test_a_model_calendar():
    dates = xr.date_range("2001", periods=40, freq="ME", calendar="noleap").to_numpy()
    assert_array_equal(continued(dates[:26], 14), dates[26:])
