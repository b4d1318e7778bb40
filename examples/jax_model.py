"""A JAX network as the tendency. enkfml needs only NumPy arrays in and out, so a PyTorch module
fits the same way, through torch.func.functional_call and torch.vmap."""

import jax
import jax.numpy as jnp
import numpy as np

import enkfml as ek

jax.config.update("jax_enable_x64", True)
HIDDEN = 6


def network(x, weights):
    """One member: the unknown restoring force of an oscillator."""
    slope, bias, out = weights.reshape(3, HIDDEN)
    return jnp.array([x[1], out @ jnp.tanh(slope * x[0] + bias)])


def fit(seed=0):
    """Returns the largest error of the learned force over the range of the swing."""
    pendulum = ek.ODE(lambda t, x, p: np.column_stack([x[:, 1], -np.sin(x[:, 0])]), 2, step=0.1)
    twin = ek.simulate(pendulum, cycles=1000, interval=0.2, std=0.05, state=[2.5, 0], seed=seed)

    every_member = jax.jit(jax.vmap(network))
    model = ek.ODE(lambda t, x, p: every_member(x, p), 2, 3 * HIDDEN, step=0.2)
    # The members share one random first layer, so that their mean is a network like them.
    start = np.random.default_rng(seed).standard_normal((3, HIDDEN)) * [[1], [1], [0]]
    prior = ek.Normal(start.ravel(), np.repeat([0.2, 0.2, 1.0], HIDDEN))
    weights = ek.ETKF(model, parameters=prior, seed=seed).run(twin.observations).parameter_mean[-1]

    angles = np.linspace(-2.4, 2.4, 25)
    force = [network(np.array([angle, 0.0]), weights)[1] for angle in angles]
    return float(np.abs(np.array(force) + np.sin(angles)).max())


if __name__ == "__main__":
    print(f"The learned force is within {fit():.3f} of -sin(angle).")
