"""Warnings are held for one thread, and the process's own filters are left alone."""

import copy
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import enkfml as ek
from enkfml.errors import held_warnings, warn


def test_held_warnings_are_listed_and_other_threads_still_warn():
    with held_warnings() as outer:
        warn("first")
        with held_warnings() as inner:
            warn("second")
        with ThreadPoolExecutor(1) as pool, pytest.warns(ek.FilterWarning, match="elsewhere"):
            pool.submit(warn, "elsewhere").result()
    assert (outer, inner) == (["first"], ["second"])
    with pytest.warns(ek.FilterWarning, match="afterwards"):
        warn("afterwards")


def test_copying_filters_in_threads_leaves_the_warning_filters_alone():
    kf = ek.ETKF(ek.Lorenz96(), state=ek.Normal(0, 1), seed=0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(copy.deepcopy, [kf] * 100))
    assert warnings.filters == before
