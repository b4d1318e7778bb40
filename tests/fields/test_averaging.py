from types import SimpleNamespace

import numpy as np
import pytest

import enkfml as ek
from enkfml.errors import held_warnings
from enkfml.experiments.paper import lorenz96_coefficients
from enkfml.fitting.fields.averaging import averaged


def test_a_long_record_gives_closer_coefficients_than_a_filter_has_at_its_end():
    seen, true = ek.simulate(ek.Lorenz96(90), 900, seed=0).observations, lorenz96_coefficients()
    found, last = ek.fit(ek.Monomial(90), seen), ek.LETKF(ek.Monomial(90), seed=0).run(seen)
    assert found.method == "filter"
    errors = found.parameter_mean - true
    # The constant has another unit, and would outweigh all the rest.
    assert np.mean(errors[1:] ** 2) < 0.6 * np.mean((last.parameter_mean[-300:] - true)[:, 1:] ** 2)
    assert np.mean(np.abs(errors) < 1.96 * found.parameter_std) > 0.85


def test_what_the_data_leave_to_the_prior_is_not_narrowed(rng):
    """Both estimates jump about, but only the first is narrower than its prior."""
    stds = np.tile([0.01, 1.0], (400, 1))
    means, stds[0] = stds * rng.standard_normal((400, 2)), 1
    members = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * stds[-1] * np.sqrt(3 / 4)
    run = SimpleNamespace(times=np.arange(400), parameter_mean=means, parameter_std=stds)
    mean, covariance = averaged(run, members)
    assert mean == pytest.approx(means[100:].mean(axis=0))
    assert covariance[1, 1] == pytest.approx(1)
    assert 0.01**2 / 300 < covariance[0, 0] < 0.01**2 / 4


def test_a_fixed_parameter_leaves_the_errors_of_the_others_alone():
    model, prior = ek.Equations("x' = b - a*x"), ek.Normal([0.1, 1], [0, 0.2])
    seen = ek.simulate(model, 60, 0.1, 0.05, state=[3], parameters=[0.1, 1], seed=0).observations
    found, exact = (ek.fit(model, seen, parameters=prior, method=m) for m in ("filter", None))
    assert found.parameter_std == pytest.approx(exact.parameter_std, rel=0.4)


def test_a_large_model_with_no_grid_is_carried_on_by_a_global_filter(rng):
    model = ek.Equations("\n".join(f"x{k}' = -a*x{k}" for k in range(82)))
    record = ek.Observations(np.arange(12), rng.standard_normal((12, 82)), std=1.0)
    with held_warnings():
        found = ek.fit(model, record, parameters=ek.Normal(1, 0.1), method="filter", model_noise=1)
        assert np.isfinite(found.predict([12])).all()
