from itertools import product

import numpy as np
import pytest

import enkfml as ek
from enkfml.statespace.selection import supported_terms


@pytest.mark.parametrize("seed", range(5))
def test_the_choice_is_that_of_trying_every_subset(seed):
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((40, 7)) + rng.standard_normal((40, 1))
    target = design @ (rng.standard_normal(7) * (rng.random(7) < 0.5)) + rng.standard_normal(40)

    def cost(kept):
        own = design[:, np.array(kept)]
        return np.sum((target - own @ np.linalg.lstsq(own, target, None)[0]) ** 2) + 6 * sum(kept)

    best = min(product([False, True], repeat=7), key=cost)
    assert tuple(supported_terms(design * np.logspace(-6, 6, 7), target, 6.0)) == best


def test_a_repeated_column_is_kept_once_and_a_required_one_always(rng):
    column, useless = rng.standard_normal((2, 50))
    design = np.column_stack([column, column, useless])
    kept = supported_terms(design, 5 * column, 4.0, np.array([True, True, False]))
    assert kept[:2].sum() == 1
    assert kept[2]


def test_the_verdict_does_not_use_terms_that_only_the_unseen_rows_support(rng):
    """The input is all but still until the last quarter, so its term cannot be known before."""
    times = np.arange(200.0)
    drive = rng.standard_normal(200) * np.where(times < 150, 1e-3, 1)
    model = ek.Equations("x' = a*u - k*x + b*x^2 + c", inputs=["u"])
    given = {"state": [0], "parameters": [1, 0.5, 0, 1], "inputs": {"u": ek.Input(times, drive)}}
    seen = ek.simulate(model, 200, 1, 0.05, seed=0, **given).observations
    found = ek.fit(model, seen, select=True)
    assert found.parameter_mean[0] == pytest.approx(1, abs=0.05)
    assert found.verdict().skill.errors["model"][0] == pytest.approx(
        np.sqrt(np.mean((seen.values[150:] - 2) ** 2)), rel=0.1
    )
