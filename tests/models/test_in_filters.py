"""What the filters make of inputs, maps and units of time."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek
from enkfml.experiments.paper import lorenz96_coefficients

import cases


def controlled_record(rng, count=120):
    """x' = -0.5 x + u exactly, with u held between samples."""
    times, u, x = 0.5 * np.arange(count), rng.standard_normal(count), np.zeros(count)
    for k in range(count - 1):
        x[k + 1] = 2 * u[k] + (x[k] - 2 * u[k]) * np.exp(-0.25)
    inputs = {"u": ek.Input(times, u, "hold")}
    return ek.Observations(times, x + 0.01 * rng.standard_normal(count), 0.01, inputs=inputs)


@pytest.mark.parametrize(
    ("model", "true"),
    [
        (ek.Equations("x' = a*x + b*u", inputs=["u"]), [-0.5, 1]),
        (ek.Polynomial(["x"], 1, inputs=["u"]), [0, -0.5, 1]),
        (ek.ODE(lambda t, x, p, u: p * x + u[0], 1, 1, inputs=["u"]), [-0.5]),
    ],
    ids=["text", "polynomial", "python"],
)
def test_a_held_input_gives_the_true_rate(model, true, rng):
    result = ek.ETKF(model, seed=0).run(controlled_record(rng))
    assert (abs(result.parameter_mean[-1] - true) < 4 * result.parameter_std[-1]).all()
    assert_allclose(result.parameter_mean[-1], true, atol=0.005)


def test_inputs_may_arrive_with_each_observation(rng):
    record, model = controlled_record(rng, 30), ek.Equations("x' = a*x + u", inputs=["u"])
    options = {"state": ek.Normal(0, 1), "parameters": ek.Normal(-0.3, 0.3), "seed": 0}
    whole, live = ek.ETKF(model, **options), ek.ETKF(model, **options)
    whole.run(record)
    for time, value, u in zip(record.times, record.values, record.inputs["u"].values, strict=True):
        live.assimilate(time, value, 0.01, inputs={"u": ek.Input(time, u, "hold")})
    assert_array_equal(live.parameters, whole.parameters)
    with pytest.warns(ek.FilterWarning, match="'u' ends at 14.5.*keep its last value"):
        live.forecast([20.0])
    planned = live.forecast([60.0], inputs={"u": ek.Input([14.5, 60], [3, 3], "hold")})
    assert planned.mean() == pytest.approx(6, rel=0.03)


@pytest.mark.parametrize("variant", [ek.ETKF, ek.IEnKF])
@pytest.mark.parametrize("step", [1, None])
def test_a_map_is_only_called_for_whole_steps_or_intervals(variant, step, rng):
    times, calls = np.array([*range(30), 37, 38, 60.0]), set()

    def yearly(x, p, t0, t1):
        calls.add((t0, t1))
        return 0.5 * x + p

    variant(ek.Map(yearly, 1, 1, step), seed=0).run(
        ek.Observations(times, rng.normal(4, 1, 33), 0.1)
    )
    ends = np.arange(61.0) if step else times
    assert calls == set(pairwise(ends))


@pytest.mark.parametrize("unit", [0.01, 120])
def test_monomial_with_a_prior_works_in_any_unit_of_time(unit):
    twin = cases.lorenz96(300, 12)
    prior = ek.Normal(lorenz96_coefficients() / unit, 0.02 / unit)
    record = ek.Observations(unit * twin.times, twin.observations.values, 1.0)[::3]
    result = ek.ETKF(ek.Monomial(12), parameters=prior, seed=0).run(record)
    assert result.rmse(twin.truth[::3], 20) < 0.45  # 0.34 ± 0.04 in the usual unit
    assert 0.03 < result.settings["step"] / unit < 0.16


def test_the_default_prior_sees_a_forcing_that_starts_at_zero():
    model = ek.Equations("x' = -k*x + a*sin(t)")
    twin = ek.simulate(model, 100, 0.2, 0.02, state=[1], parameters=[0.5, 2], seed=0)
    result = ek.ETKF(model, seed=0).run(twin.observations)
    assert_allclose(result.parameter_mean[-1], [0.5, 2], 0.02)


def test_the_parameter_that_needs_a_prior_is_the_one_named():
    record = ek.Observations(np.arange(9.0), np.arange(1.0, 10), 0.1)
    with pytest.raises(ValueError, match="needs a prior for 'K':"):
        ek.ETKF(ek.Equations("x' = r*x*(1 - x/K)")).run(record)
