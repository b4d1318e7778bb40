"""The compiled filter and smoother, against the same Gaussian problem solved as a whole."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from enkfml._native.core import LinearObservations


@pytest.mark.parametrize("n", [1, 3, 7, 13])
@pytest.mark.parametrize("noise", ["none", "some", "all"])
@pytest.mark.parametrize("continuous", [False, True])
def test_the_smoother_is_exact(rng, n, noise, continuous):
    nodes, columns = 6, 3
    span = np.array([-1, 0.5, 1, 0.2, -1, 2])
    transition = np.eye(n) + 0.4 * rng.standard_normal((nodes, n, n))
    transition[4, 0] = 0  # the second series starts with one variable known
    shift = rng.standard_normal((nodes, n, columns))
    size = rng.uniform(0.5, 1, n) * {"none": 0, "some": np.arange(n) % 2, "all": 1}[noise]
    first = np.array([0, 2, 2, 5, 6, 6, 8], np.int32)
    weights, values, std = (
        rng.standard_normal((8, n)),
        rng.standard_normal(8),
        rng.uniform(0.1, 1, 8),
    )

    mean, cov = np.zeros((nodes, n, columns)), np.zeros((nodes, n, nodes, n))
    for k, (f, q) in enumerate(
        zip(transition, np.diag(size**2) * span[:, None, None], strict=True)
    ):
        if span[k] < 0:
            mean[k], cov[k, :, k] = shift[k], f @ f.T
            continue
        mean[k] = f @ mean[k - 1] + shift[k]
        cov[k] = np.tensordot(f, cov[k - 1], 1)
        cov[:, :, k] = cov[k].transpose(1, 2, 0)
        added = (q + f @ q @ f.T) / 3 + (f @ q + q @ f.T) / 6 if continuous else q
        cov[k, :, k] = f @ cov[k - 1, :, k - 1] @ f.T + added
    h = np.zeros((8, nodes, n))
    h[np.arange(8), np.repeat(np.arange(nodes), np.diff(first))] = weights
    h, cov, u = h.reshape(8, -1), cov.reshape(nodes * n, -1), np.array([1, 0.3, -2])
    prior, total = (mean @ u).ravel(), h @ cov @ h.T + np.diag(std**2)
    gain = np.linalg.solve(total, h @ cov).T
    blocks = (cov - gain @ h @ cov).reshape(nodes, n, nodes, n)

    observations = LinearObservations(span, first, weights, values, std)
    for given, by in [(shift, u), ((shift @ u)[..., None], [1])]:
        innovations, spreads, means, _, covariances = observations.solve(
            transition, given, size, continuous, 3
        )
        assert_allclose((means @ by).ravel(), prior + gain @ (values - h @ prior), atol=1e-9)
        assert_allclose(covariances, np.einsum("kikj->kij", blocks), atol=1e-9)
        cost = np.sum((innovations @ by) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * spreads))
        assert_allclose(-cost, multivariate_normal(h @ prior, total).logpdf(values))
