"""Set-ups that several test files share."""

import functools

import numpy as np

import enkfml as ek

GLOBAL = [ek.ETKF, ek.EnSRF, ek.IEnKF, ek.EnKS, ek.IEnKS]
LOCAL = [ek.LETKF, ek.LEnSRF]
#: Those that are not the Kalman filter, even on a linear problem.
APPROXIMATE = [ek.EnKF, ek.DEnKF]
FILTERS = GLOBAL + LOCAL + APPROXIMATE


@functools.cache
def lorenz96(cycles, size=40, seed=0, **options):
    return ek.simulate(ek.Lorenz96(size), cycles, seed=seed, **options)


def ring_filter(kind, size=12, **options):
    """A small filter for the known model, started near the truth of lorenz96(..., size)."""
    prior = ek.Normal(lorenz96(1, size).truth[0], 0.5)
    return kind(ek.Lorenz96(size), **{"members": 20, "state": prior, "seed": 1} | options)


def linear_model(matrix, n_state):
    """z -> matrix z at each call, where the rows after the state are parameters."""

    def advance(x, p, t0, t1):
        return np.hstack([x, p]) @ matrix[:n_state].T

    return ek.Map(advance, n_state, len(matrix) - n_state, grid=np.arange(n_state))


def augmented(kf):
    return np.hstack([kf.state, kf.parameters])


def assert_same_results(a, b):
    for name in ("times", "state_mean", "state_std", "parameter_mean", "parameter_std"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), name)


def oscillator():
    """A table of x'' = -x - 0.3 x' + noise, with errors of 0.05."""
    import pandas as pd

    model = ek.Polynomial(["x", "v"], 1).fix([0, 0, 1, 0, -1, -0.3])
    twin = ek.simulate(model, 400, 0.25, std=0.05, state=[1, 0], model_noise=[0, 0.4], seed=0)
    return pd.DataFrame(
        twin.observations.values.copy(), pd.Index(twin.times, name="time"), ["x", "v"]
    )
