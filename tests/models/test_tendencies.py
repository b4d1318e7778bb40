"""Each compiled model against its formula, on every instruction set."""

import ctypes
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import LowLevelCallable

import enkfml as ek

import oracles

pytestmark = pytest.mark.usefixtures("kernels")
POINTER = ctypes.POINTER(ctypes.c_double)


def check(model, formula, rng, members=11, scale=1.0):
    x = scale * rng.standard_normal((members, model.n_state))
    p = 0.2 * rng.standard_normal((members, model.n_parameters))
    assert_allclose(model.tendency(0.3, x, p), formula(0.3, x, p), atol=1e-11)
    # 2.4 steps' worth of time takes 3 equal steps.
    end = 0.3 + 2.4 * model.step
    expected = oracles.runge_kutta(lambda t, x: formula(t, x, p), x, 0.3, end, 3)
    assert_allclose(model.advance(x, p, 0.3, end), expected, atol=1e-11)


@pytest.mark.parametrize(("size", "members"), [(4, 1), (5, 3), (37, 13)])
def test_lorenz96(rng, size, members):
    check(ek.Lorenz96(size, 6.5), lambda t, x, p: oracles.lorenz96(x, 6.5), rng, members)


def test_lorenz63(rng):
    def formula(t, state, p):
        x, y, z = state.T
        return np.column_stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    check(ek.Lorenz63(), formula, rng)


def test_lorenz05(rng):
    def formula(t, state, p):
        x, u = state[:, :7], state[:, 7:]
        slow = oracles.lorenz96(x, 9.0) - 0.5 * 6 / 8 * u.reshape(-1, 7, 3).sum(axis=2)
        fast = 6 / 8 * oracles.lorenz96(8 * u, 0, -1) + 0.5 * 6 / 8 * x.repeat(3, axis=1)
        return np.hstack([slow, fast])

    check(
        ek.Lorenz05III(7, 3, 9.0, coupling=0.5, space_ratio=8, time_ratio=6),
        formula,
        rng,
        scale=0.3,
    )


@pytest.mark.parametrize(("size", "stencil"), [(1, 0), (3, 1), (5, 2), (23, 2), (7, 3), (19, 4)])
def test_monomial(rng, size, stencil):
    check(ek.Monomial(size, stencil), lambda t, x, p: oracles.monomial(x, p, stencil), rng)


def test_polynomial_with_inputs(rng):
    inputs = {"u": np.sin, "w": ([0.0, 1.0], [2.0, 5.0])}
    model = ek.Polynomial(["a", "b"], 3, 0.002, inputs=inputs)

    def formula(t, x, p):
        reads = [*x.T, np.sin(t) + 0 * x[:, 0], 2 + 3 * t + 0 * x[:, 0]]
        groups = (itertools.combinations_with_replacement(reads, k) for k in (1, 2, 3))
        terms = [np.ones(len(x)), *(np.prod(g, axis=0) for g in itertools.chain(*groups))]
        return np.einsum("km,mok->mo", terms, p.reshape(len(x), 2, -1))

    check(model, formula, rng)
    assert model.parameter_names[:7] == ("a: 1", "a: a", "a: b", "a: u", "a: w", "a: a^2", "a: a*b")


@pytest.mark.parametrize("products", ["all", "centre", "site"])
def test_stencil_does_what_its_names_say(rng, products):
    model = ek.Stencil((4, 5), ["u", "v"], products=products, periodic=[True, False], step=0.01)

    def formula(t, state, p):
        fields = dict(zip("uv", state.reshape(-1, 2, 4, 5).swapaxes(0, 1), strict=True))
        total = {"u": 0.0, "v": 0.0}
        for name, coefficient in zip(model.parameter_names, p.T, strict=True):
            term = coefficient[:, None, None] * np.ones((4, 5))
            for factor in name.split(": ")[1].split("*"):
                read, _, power = factor.partition("^")
                if read != "1":
                    i, j = (int(part[1:] or 0) for part in read[2:-1].split(","))
                    moved = np.roll(fields[read[0]], -i, axis=1)[
                        ..., np.clip(np.arange(5) + j, 0, 4)
                    ]
                    term = term * moved ** int(power or 1)
            total[name[0]] = total[name[0]] + term
        return np.stack([total["u"], total["v"]], axis=1).reshape(len(state), -1)

    check(model, formula, rng)
    assert model.n_parameters == 2 * (11 + {"all": 55, "centre": 19, "site": 3}[products])


def test_convnet(rng):
    def formula(t, x, p):
        window = np.array([np.ones_like(x), *(oracles.shifted(x, k) for k in (-1, 0, 1))])
        hidden = p[:, 4:].reshape(len(x), 3, 5)
        z = np.einsum("mck,kmn->mcn", hidden[..., :4], window)
        network = np.einsum("mc,mcn->mn", hidden[..., 4], np.sqrt(1 + z * z) - 1)
        return np.einsum("mk,kmn->mn", p[:, :4], window) + network

    check(ek.ConvNet(9, stencil=1, channels=3), formula, rng)


def test_sum_with_fixed_parameters(rng):
    def formula(t, x, p):
        full = np.insert(p[:, :8], 2, -0.5, axis=1)
        return oracles.lorenz96(x, 8) + oracles.monomial(x, full, 1) + p[:, 8:]

    model = ek.Lorenz96(7) + ek.Monomial(7, 1).fix({"x[n]": -0.5}) + ek.LocalForcing(7)
    check(model, formula, rng)
    assert model.parameter_names[-1] == "forcing[6]"
    assert model.local_parameters == {f"forcing[{k}]": k for k in range(7)}


def test_sum_with_python_code(rng):
    model = ek.ODE(lambda t, x, p: p * np.cos(t) * x, 7, 1) + ek.LocalForcing(7)
    check(model, lambda t, x, p: p[:, :1] * np.cos(t) * x + p[:, 1:], rng)


@pytest.mark.parametrize("wrap", [lambda function: function, LowLevelCallable])
def test_compiled_tendency(rng, wrap):
    @ctypes.CFUNCTYPE(None, ctypes.c_double, POINTER, POINTER, POINTER)
    def rhs(t, x, p, dxdt):
        dxdt[0], dxdt[1] = x[1] + t, p[0] * x[0] + x[2]

    def formula(t, x, p):
        return np.column_stack([x[:, 1] + t, p[:, 0] * x[:, 0] + np.cos(t)])

    check(ek.ODE(wrap(rhs), 2, 1, inputs={"u": np.cos}), formula, rng)
    python = ek.ODE(
        lambda t, x, p, u: formula(t, x, p) + (u - np.cos(t)), 2, 1, inputs={"u": np.cos}
    )
    check(python, formula, rng)
