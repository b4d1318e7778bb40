import field_systems as systems
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import enkfml as ek
from enkfml.adaptation.correlated_noise import CorrelatedNoise
from enkfml.analysis.kriging import increments
from enkfml.analysis.spatial import SpatialCovariance


@pytest.fixture(scope="module")
def plane():
    """More cells than one block or one solve takes, and their whole matrix."""
    rng = np.random.default_rng(0)
    points, std = rng.uniform(0, 10, (900, 2)), rng.uniform(1, 2, 900)
    apart = cdist(points, points)
    covariance = SpatialCovariance(
        points=points, field=np.zeros(900, np.int32), std=std, smoothness=np.eye(3)[1]
    )
    return covariance, (1 + apart) * np.exp(-apart) * std * std[:, None]


def test_draws_have_the_covariance_although_it_is_never_formed(plane):
    covariance, matrix = plane
    root = covariance.colour(np.eye(900))
    assert np.abs(root @ root.T - matrix).max() < 0.03 * matrix.max()


def test_kriging_by_tiles_is_as_good_as_kriging_at_once(plane):
    covariance, matrix = plane
    field = np.linalg.cholesky(matrix) @ np.random.default_rng(1).standard_normal(900)
    seen, errors = np.arange(450, dtype=np.int32), np.full(450, 1e-3)
    exact = matrix[:, seen] @ np.linalg.solve(matrix[:450, :450] + np.diag(errors), field[seen])
    found, surprise = increments(covariance, 1.0, None, seen, errors, field[seen, None])
    assert np.std(found.ravel() - exact) < 0.1 * np.std(field - exact)
    assert 0.7 < surprise.mean() < 1.3


def test_given_noise_has_its_size_and_length():
    still = ek.Stencil(60, degree=0).fix([0])
    kf = ek.ETKF(
        still,
        members=400,
        state=ek.Normal(0, 0),
        time=0,
        seed=0,
        model_noise=CorrelatedNoise(3, 0.5),
    )
    members = kf.forecast([4])[0]
    found = [np.mean(members * np.roll(members, lag, axis=1)) for lag in (0, 3, 6)]
    assert found == pytest.approx([1, 2 / np.e, 3 / np.e**2], abs=0.06)


@pytest.mark.filterwarnings("ignore:.*far larger")  # the noise starts from nothing
@pytest.mark.parametrize(("kind", "members"), [(ek.LETKF, 32), (ek.ETKF, 64)])
def test_estimated_noise_gives_long_forecasts_the_spread_of_their_errors(kind, members, tmp_path):
    coefficients, truth, values = systems.diffusing(0, 60, 400)
    model = ek.Stencil(60, degree=1).fix(coefficients)
    kf = kind(model, members=members, model_noise="correlated", seed=0)
    kf.run(ek.Observations(np.arange(150), values[:150], 0.3))
    ahead = kf.forecast([200])
    assert ahead.std(axis=1).mean() == pytest.approx(np.sqrt(np.mean(truth**2)), rel=0.2)
    kf.save(tmp_path / "filter.npz")
    np.testing.assert_array_equal(ek.load(tmp_path / "filter.npz").forecast([200]), ahead)


def test_it_needs_a_grid():
    with pytest.raises(ValueError, match="needs a model with a grid"):
        ek.ETKF(ek.Polynomial(["x"]), model_noise="correlated")
