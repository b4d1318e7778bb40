from itertools import product

import numpy as np
import pytest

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
