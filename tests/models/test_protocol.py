import copy
import ctypes
import functools
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek
from enkfml.experiments.paper import lorenz96_coefficients

import cases


def test_monomial_contains_lorenz96_in_the_documented_order(rng):
    p = np.zeros(18)
    p[[0, 3, 7, 11]] = 8, -1, -1, 1
    assert_array_equal(p, lorenz96_coefficients())
    x = rng.standard_normal(40)
    assert_allclose(
        ek.Monomial(40).advance(x, p, 0, 1), ek.Lorenz96().advance(x, None, 0, 1), atol=1e-10
    )


@pytest.mark.parametrize("end", [0.0, 0.07, 0.4, 3.0])
def test_advance_lands_on_any_time(end):
    clock = ek.Polynomial(["t"], 0, step=0.05)
    assert clock.advance([0.0], [1.0], 0.0, end) == pytest.approx(end, abs=1e-14)


def test_rounding_in_late_times_adds_no_step():
    spans = []
    model = ek.Map(lambda x, p, t0, t1: spans.append(t1 - t0) or x, 1, step=0.05)
    for k in range(10**9, 10**9 + 50):
        model.advance([0.0], None, 0.05 * k, 0.05 * (k + 1))
    assert len(spans) == 50


def test_an_overflow_stays_in_its_member(rng):
    x = rng.standard_normal((5, 8))
    expected = ek.Lorenz96(8).advance(x, None, 0, 1)
    x[2] *= 1e200
    result = ek.Lorenz96(8).advance(x, None, 0, 1)
    assert not np.isfinite(result[2]).any()
    assert_array_equal(np.delete(result, 2, 0), np.delete(expected, 2, 0))


def test_any_object_with_the_protocol_is_a_model():
    class Drift:
        n_state, n_parameters = 1, 1

        def advance(self, x, p, t0, t1):
            return x + p * (t1 - t0)

    times = np.arange(40.0)
    result = ek.ETKF(Drift(), seed=0).run(ek.Observations(times, 2.5 * times, std=0.1))
    assert result.parameter_mean[-1, 0] == pytest.approx(2.5, abs=0.01)


def test_numba_function_matches_the_built_in_model():
    numba = pytest.importorskip("numba")
    pointer = numba.types.CPointer(numba.float64)

    @numba.cfunc(numba.void(numba.float64, pointer, pointer, pointer))
    def rhs(t, x, p, dxdt):
        for i in range(12):
            dxdt[i] = (x[(i + 1) % 12] - x[(i - 2) % 12]) * x[(i - 1) % 12] - x[i] + p[0]

    x = cases.lorenz96(1, 12).truth[0]
    assert_allclose(
        ek.ODE(rhs, 12, 1, step=0.05).advance(x, [8], 0, 1), ek.Lorenz96(12).advance(x, None, 0, 1)
    )


def test_models_pickle_after_use(rng):
    model, x = ek.Lorenz96(6) + ek.LocalForcing(6), rng.standard_normal(6)
    expected = model.advance(x, x, 0, 1)
    assert_array_equal(pickle.loads(pickle.dumps(model)).advance(x, x, 0, 1), expected)


def test_user_code_cannot_corrupt_the_integration():
    buffer = np.empty((1, 1))

    def careless(t, x, p):
        buffer[:], x[:] = -x, np.nan
        return buffer

    assert ek.ODE(careless, 1, step=0.01).advance([1.0], None, 0, 1) == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: ek.Lorenz96(3), ValueError, "size"),
        (lambda: ek.Lorenz96(40.5), TypeError, "size"),
        (lambda: ek.Lorenz96(step=0), ValueError, "step"),
        (lambda: ek.Monomial(4, 2), ValueError, "stencil"),
        (lambda: ek.Polynomial("xy"), TypeError, "states"),
        (lambda: ek.Polynomial(["x", "x"]), ValueError, "'x' twice"),
        (lambda: ek.Polynomial([f"x{k}" for k in range(50)], 9), ValueError, "limit is 5,000"),
        (lambda: ek.Stencil((50, 50, 50), stencil=9, degree=9), ValueError, "limit is 5,000"),
        (lambda: ek.Lorenz96(5) + ek.Lorenz96(6), ValueError, "5 and 6"),
        (lambda: ek.Lorenz96(5) + ek.Map(min, 5), TypeError, "tendency"),
        (lambda: ek.Polynomial(["x", "y"]) + ek.Polynomial(["y", "x"]), ValueError, "orders"),
        (lambda: ek.Monomial(5).fix({"y": 1}), ValueError, "'y'"),
        (lambda: ek.ODE(ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 0), 1), TypeError, "void"),
        (lambda: ek.ODE(min, 3, grid=[0, 1]), ValueError, "grid"),
        (lambda: ek.ODE(min, 3, ["a"], local_parameters={"a": 3}), ValueError, "local_parameters"),
        (lambda: ek.ODE(min, 3, ["a"], local_parameters=["a"]), TypeError, "local_parameters"),
        (lambda: ek.Monomial(5).advance(np.ones(5), None, 0, 1), ValueError, "p is needed"),
        (lambda: ek.Lorenz96(5).advance(np.ones(6), None, 0, 1), ValueError, "x must"),
        (lambda: ek.Lorenz96(5).advance(np.ones(5), None, 1, 0), ValueError, "t1"),
        (lambda: ek.Lorenz96(5).advance(np.ones(5), None, 0, 1e12), ValueError, "10,000,000 steps"),
        (
            lambda: ek.Polynomial(["x"], 0, inputs={"u": ([0, 1], [0, 1])}).advance([0], [0], 0, 2),
            ValueError,
            "known from time 0 to 1",
        ),
    ],
)
def test_bad_arguments_are_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_model_cannot_be_changed_under_a_filter():
    with pytest.raises(AttributeError, match="make a new Lorenz96"):
        ek.Lorenz96().forcing = 10


def test_a_subclass_that_overrides_the_tendency_is_used(rng):
    class Forced(ek.Lorenz96):
        def tendency(self, t, x, p=None):
            return super().tendency(t, x, p) + 2

    x = rng.standard_normal((3, 8))
    expected = ek.Lorenz96(8, 10).advance(x, None, 0, 1)
    assert_allclose(Forced(8).advance(x, None, 0, 1), expected, 1e-10)
    assert_allclose((Forced(8) + ek.LocalForcing(8)).advance(x, np.zeros(8), 0, 1), expected, 1e-10)


def test_a_subclass_of_flow_works_or_names_ode():
    class Decay(ek.Flow):
        n_state, n_parameters, calls = 1, 1, 0

        def tendency(self, t, x, p=None):
            self.calls += 1
            return -p * x

    class Exact(Decay):
        def advance(self, x, p, t0, t1):
            return x * np.exp(-p * (t1 - t0))

    class Empty(ek.Flow):
        n_state = 1

    for model in Decay(), Exact():
        twin = ek.simulate(model.fix([0.5]), 5, 1, state=[1])
        assert_allclose(twin.truth[:, 0], np.exp(-0.5 * twin.times), 1e-8)
        assert (model.calls == 0) == isinstance(model, Exact)
    with pytest.raises(TypeError, match="ODE"):
        ek.simulate(Empty(), state=[1])


def test_an_error_in_the_users_code_arrives_and_does_no_harm():
    model = ek.ODE(lambda t, x, p: -x * math.sqrt(1 - t), 1)
    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        model.advance([1.0], None, 0, 2)
    assert model.advance([1.0], None, 0, 0.75) == pytest.approx(math.exp(-7 / 12))


@pytest.mark.parametrize(
    ("part", "words"),
    [(ek.Monomial(9), "limit is 100"), (ek.Polynomial(list("abcd"), 8), "limit is 5,000")],
)
def test_a_sum_cannot_grow_without_limit(part, words):
    with pytest.raises(ValueError, match=words):
        functools.reduce(lambda model, _: model + model, range(60), part)


def test_a_model_with_a_ctypes_function_is_copied_but_not_pickled():
    @ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.POINTER(ctypes.c_double)] * 3)
    def rhs(t, x, p, dxdt):
        dxdt[0] = p[0]

    model = ek.ODE(rhs, 1, 1)
    assert copy.copy(model).advance([0], [2], 0, 1) == pytest.approx(2)
    assert copy.deepcopy(model.fix([3])).advance([0], None, 0, 1) == pytest.approx(3)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(model)
