import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek
from enkfml.analysis import banded

import cases
import oracles

METHODS = ["letkf", "lensrf"]
both = pytest.mark.parametrize("method", METHODS)


def problem(rng, members=21, size=23, count=17, n_global=3):
    ensemble = 3 + rng.standard_normal((members, size + n_global))
    predicted = np.tanh(ensemble[:, rng.integers(0, size, count)] - 3)
    return ensemble, predicted, rng.standard_normal(count), 0.7 + rng.random(count)


def filter_step(kind, ensemble, size, values, *, grid=None, options=(), **observing):
    model = ek.Map(min, size, ensemble.shape[1] - size, grid=grid or ek.Grid.regular(size))
    priors = {"state": ensemble[:, :size], "parameters": ensemble[:, size:]}
    kf = kind(model, inflation=1, **priors, **dict(options))
    kf.assimilate(0, values, **observing)
    return cases.augmented(kf)


@both
def test_without_localisation_it_is_the_etkf(kernels, rng, method):
    ensemble, *seen = problem(rng)
    where = {"grid": np.arange(23), "locations": np.arange(17), "half_width": np.inf, "n_global": 3}
    analyse, expected = getattr(ek.analysis, method), ek.analysis.etkf(ensemble, *seen)
    assert_allclose(analyse(ensemble, *seen, **where, taper=1), expected, atol=1e-10)
    staged = analyse(ensemble, *seen, **where)
    assert_allclose(staged.mean(axis=0), expected.mean(axis=0), atol=1e-10)
    assert_allclose(np.cov(staged.T), np.cov(expected.T), atol=1e-10)


@both
@pytest.mark.parametrize("taper", [None, 0.3])
@pytest.mark.parametrize(("members", "half_width"), [(13, 3.0), (21, 9.0), (67, 1.5)])
def test_equals_the_dense_formulas(kernels, rng, method, taper, members, half_width):
    """A half-width of 9 on this ring makes the weights indefinite."""
    ensemble, *seen = problem(rng, members)
    sites, places = np.arange(23.0), 23 * rng.random(17)
    rho = [oracles.weights(a, places, half_width, 23) for a in (sites, places)]
    where = {"grid": ek.Grid(sites, 23), "locations": places, "half_width": half_width}
    result = getattr(ek.analysis, method)(ensemble, *seen, **where, n_global=3, taper=taper)
    assert_allclose(result, oracles.local(method, ensemble, *seen, *rho, taper), atol=1e-10)


@pytest.mark.parametrize("kind", cases.LOCAL)
@pytest.mark.parametrize("taper", [None, 0.3])
def test_filters_on_a_network_that_changes(rng, kind, taper):
    ensemble, sites = problem(rng)[0], np.arange(23.0)
    model = ek.Map(min, 23, 3, grid=ek.Grid.regular(23))
    kf = kind(
        model,
        state=ensemble[:, :23],
        parameters=ensemble[:, 23:],
        inflation=1,
        half_width=7,
        taper=taper,
    )
    for count in (23, 3, 40, 17):
        seen, values = rng.integers(0, 23, count), 3 + rng.standard_normal(count)
        rho = [oracles.weights(a, sites[seen], 7, 23) for a in (sites, sites[seen])]
        method = kind.__name__.lower()
        ensemble = oracles.local(method, ensemble, ensemble[:, seen], values, 2.0, *rho, taper)
        kf.assimilate(0, values, 2.0, seen)
        assert_allclose(cases.augmented(kf), ensemble, atol=1e-9)


@pytest.mark.parametrize("half_width", [3.0, 10.0, np.inf])
@pytest.mark.parametrize("operator", ["dense", "sparse", "indices"])
@pytest.mark.parametrize("correlated", [False, True])
def test_lensrf_is_the_papers_left_transform(kernels, rng, half_width, operator, correlated):
    """Non-local observations, and weights that are definite, indefinite and singular."""
    ensemble, _, values, std = problem(rng)
    matrix = rng.standard_normal((17, 23)) * (rng.random((17, 23)) < 0.3) / 3
    given = scipy.sparse.coo_matrix(matrix) if operator == "sparse" else matrix
    if operator == "indices":
        matrix = np.eye(23)[given := rng.permutation(23)[:17]]
    errors = np.outer(std, std) * (0.5 * correlated) ** np.abs(
        np.subtract.outer(*2 * [np.arange(17)])
    )
    rho = oracles.weights(np.arange(23), np.arange(23), half_width, 23)
    expected = oracles.lensrf(ensemble, matrix, values, errors, rho, 0.4)
    observing = {"covariance": errors} if correlated else {"std": std}
    for form in ["state", "auto"]:
        options = {"half_width": half_width, "taper": 0.4, "form": form}
        result = filter_step(
            ek.LEnSRF, ensemble, 23, values, options=options, operator=given, **observing
        )
        assert_allclose(result, expected, atol=1e-9)


def test_regression_form_is_the_papers_pseudo_inverse(rng):
    ensemble, values = problem(rng)[0], rng.standard_normal(23)
    options = {"half_width": 4, "taper": 0.3, "form": "regression"}
    result = filter_step(ek.LETKF, ensemble, 23, values, options=options, std=1.0)
    rho = oracles.weights(np.arange(23), np.arange(23), 4, 23)
    state = oracles.local("letkf", ensemble[:, :23], ensemble[:, :23], values, 1.0, rho, rho, None)
    x = oracles.split(ensemble)[1]
    moved = 0.3 * x[23:] @ np.linalg.pinv(x[:23], 1e-10) @ (state - ensemble[:, :23]).T
    assert_allclose(result, np.hstack([state, ensemble[:, 23:] + moved.T]), atol=1e-9)


@both
@pytest.mark.parametrize(
    ("period", "half_width"),
    [([None, None], 2.0), ([8, None], [1.5, 3.0]), ([8, 8, 8], [1, 2, np.inf])],
)
def test_points_in_several_dimensions(rng, method, period, half_width):
    ensemble, *seen = problem(rng, size=24, n_global=0)
    sites = np.tile(8 * rng.random((12, len(period))), (2, 1))  # two variables at each
    places, lengths = 8 * rng.random((17, len(period))), np.array([p or np.inf for p in period])
    rho = [oracles.weights(a, places, np.array(half_width), lengths) for a in (sites, places)]
    where = {"grid": ek.Grid(sites, period), "locations": places, "half_width": half_width}
    result = getattr(ek.analysis, method)(ensemble, *seen, **where)
    assert_allclose(result, oracles.local(method, ensemble, *seen, *rho, None), atol=1e-10)


@both
def test_on_a_sphere_weights_end_at_twice_the_half_width(rng, method):
    """Across the date line and over the pole. A degree is 111.19 km."""
    grid = ek.Grid.sphere([0, 0, 0, 85, 84], [179, -171.1, -170.9, 180, 180])
    ensemble = rng.standard_normal((9, 1)).repeat(5, axis=1)
    where = {"grid": grid, "locations": [[0, 179], [85.5, 0]], "half_width": 5 * 111.195}
    result = getattr(ek.analysis, method)(ensemble, ensemble[:, :2], [5, 5], 1, **where)
    assert list(np.abs(result - ensemble).max(axis=0) > 1e-12) == [True, True, False, True, False]


@both
def test_order_origin_and_workers_do_not_matter(rng, method):
    size = 4500
    ensemble, predicted, values, std = problem(rng, size=size, count=size)
    sites, places = np.arange(size), np.sort(size * rng.random(size))

    def analyse(order=slice(None), origin=0.0, workers=1):
        where = {"grid": ek.Grid(sites + origin, size), "locations": places[order] + origin}
        seen = predicted[:, order], values[order], std[order]
        return getattr(ek.analysis, method)(
            ensemble, *seen, **where, half_width=3, n_global=3, workers=workers
        )

    expected = analyse()
    assert_allclose(analyse(order=rng.permutation(size)), expected, atol=1e-9)
    assert_allclose(analyse(origin=-1234.5), expected, atol=1e-9)
    for workers in (2, 3):
        assert_array_equal(analyse(workers=workers), expected)


@pytest.mark.parametrize("kind", cases.LOCAL)
def test_whole_runs_do_not_depend_on_workers(kind):
    seen, options = cases.lorenz96(3, 4200).observations, {"members": 28, "half_width": 4}
    a, b = (kind(ek.Monomial(4200), workers=k, seed=0, **options).run(seen) for k in (1, 2))
    cases.assert_same_results(a, b)


@pytest.mark.parametrize("kind", cases.LOCAL)
@pytest.mark.long
def test_memory_is_linear_in_the_size(kind):
    def peak(size):
        twin = cases.lorenz96(2, size)
        tracemalloc.start()
        kind(ek.Lorenz96(size), members=16, half_width=5, seed=0).run(twin.observations)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(40_000) < 11 * peak(4000)


def test_lensrf_stays_finite_where_indefinite_weights_meet_accurate_observations(rng):
    ensemble = rng.standard_normal((4, 40))
    where = {"grid": ek.Grid.regular(40), "locations": np.arange(40), "half_width": 18}
    result = ek.analysis.lensrf(ensemble, ensemble, ensemble[0], 1e-3, **where)
    assert np.std(result - ensemble[0]) < np.std(ensemble - ensemble[0]) / 2


@pytest.mark.parametrize("std", [1e-2, 1e-5])
@pytest.mark.parametrize("form", ["observation", "state"])
def test_lensrf_with_a_wide_spectrum_is_that_of_lapack(rng, monkeypatch, std, form):
    ensemble, values, solved = rng.standard_normal((16, 502)), rng.standard_normal(500), []
    options, residuals = {"half_width": 3, "form": form}, banded.residuals
    monkeypatch.setattr(
        banded, "residuals", lambda *given: solved.append(residuals(*given)) or solved[-1]
    )
    found = filter_step(ek.LEnSRF, ensemble, 500, values, std=std, options=options)
    monkeypatch.setenv("ENKFML_LAPACK_ONLY", "1")
    assert_allclose(
        found, filter_step(ek.LEnSRF, ensemble, 500, values, std=std, options=options), atol=1e-10
    )
    assert solved[0] is not None


def test_lensrf_takes_many_observations_that_are_all_but_exact(rng):
    ensemble, values = rng.standard_normal((10, 3000)), rng.standard_normal(3000)
    where = {"grid": np.arange(3000), "locations": np.arange(3000), "half_width": 3}
    found = ek.analysis.lensrf(ensemble, ensemble, values, 1e-7, **where)
    assert_allclose(found, np.tile(values, (10, 1)), atol=1e-5)


@pytest.mark.parametrize("kind", cases.LOCAL)
def test_bad_geometry_is_refused(kind):
    for half_width in (0, -1, np.nan, [1, 2]):
        with pytest.raises(ValueError, match="half_width"):
            kind(ek.Lorenz96(), half_width=half_width)
    with pytest.raises(ValueError, match="no grid"):
        kind(ek.Lorenz63())
    with pytest.raises(ValueError, match="taper"):
        kind(ek.Monomial(40), taper=1.5)
    with pytest.raises(ValueError, match="too few for 18"):
        kind(ek.Monomial(40), members=19)
    kf = cases.ring_filter(kind)
    with pytest.raises(ValueError, match="locations"):
        kf.assimilate(0, [1.0], 1, lambda x: x[:, :1])
    with pytest.raises(ValueError, match="locations"):
        kf.assimilate(0, [1.0], 1, lambda x: x[:, :1], locations=[1, 2])
