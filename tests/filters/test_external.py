"""A model that its host runs, a learned correction, and levels on the sphere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek
from enkfml.analysis.localisation import gaspari_cohn

import cases

quiet = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")


def stepped(x, forcing=8.0, damping=1.0, h=0.05):
    def rate(x):
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - damping * x + forcing

    a = rate(x)
    b = rate(x + h / 2 * a)
    c = rate(x + h / 2 * b)
    return x + h / 6 * (a + 2 * (b + c) + rate(x + h * c))


def hosted(kf, twin, advance, rows=slice(1, None)):
    """Returns the RMSE of each analysis."""
    errors = []
    for batch, truth in zip(twin.observations[rows], twin.truth[rows], strict=True):
        kf.assimilate(*batch, forecast=advance(kf.state, kf.parameters))
        errors.append(np.sqrt(np.mean((kf.state.mean(axis=0) - truth) ** 2)))
    return np.array(errors)


@quiet
@pytest.mark.parametrize("kind", [ek.ETKF, ek.LETKF, ek.LEnSRF, ek.DEnKF, ek.EnKS])
def test_it_gives_what_the_same_model_gives_as_a_map(kind, tmp_path):
    twin, grid, calls = cases.lorenz96(60, 12), ek.Grid.regular(12), []
    prior = {"state": ek.Normal(twin.truth[0], 1), "parameters": ek.Normal(7, 1), "time": 0}

    def advance(x, p, t0, t1):
        calls.append(t1)
        return stepped(x, p)

    same = kind(ek.Map(advance, 12, 1, grid=grid, repeatable=False), reject=5, seed=0, **prior)
    same.run(twin.observations[1:])
    assert_allclose(calls, twin.times[1:])
    kf = kind(ek.External(12, 1, grid), seed=0, **prior)
    hosted(kf, twin, stepped, slice(1, 30))
    kf.save(tmp_path / "kf")
    hosted(kf := ek.load(tmp_path / "kf"), twin, stepped, slice(30, None))
    assert_array_equal(cases.augmented(kf), cases.augmented(same))
    assert kf.parameters.mean() == pytest.approx(8, abs=0.5)


@quiet
@pytest.mark.long
def test_a_correction_finds_what_the_host_lacks():
    twin, model = cases.lorenz96(1500), ek.External(40) + ek.Monomial(40, 1)
    kf = ek.ETKF(model, state=ek.Normal(twin.truth[0], 1), seed=0)
    kf.assimilate(*twin.observations[0])
    errors = hosted(kf, twin, lambda x, p: stepped(x, 6, 0.4))
    assert errors[1000:].mean() < 0.21
    found = dict(zip(model.parameter_names, kf.parameters.mean(axis=0), strict=True))
    assert (found["1"], found["x[n]"]) == pytest.approx((2, -0.6), abs=0.15)


def test_a_crashed_member_is_named_and_a_wild_value_rejected(rng):
    kf = ek.ETKF(ek.External(8), state=ek.Normal(0, 1), time=0, seed=0)
    forecast = kf.state
    forecast[5] = np.nan
    with pytest.warns(ek.FilterWarning) as caught:
        result = kf.assimilate(1, np.append(-999, np.zeros(7)), 1, forecast=forecast)
    assert str(caught[0].message).endswith("from the others: 5")
    assert result is None
    assert np.abs(kf.state.mean(axis=0)).max() < 0.3
    assert kf.run([]).rejected == 1


def test_the_first_forecast_is_the_first_state(rng):
    members, kf = rng.normal(5, 1, (32, 3)), ek.ETKF(ek.External(3), inflation=1, seed=0)
    kf.assimilate(0, [6.0, 5.0, 4.0], 1, forecast=members)
    assert_allclose(kf.state, ek.analysis.etkf(members, members, [6.0, 5.0, 4.0], 1))


def test_what_needs_a_second_forecast_is_refused():
    prior = {"state": ek.Normal(0, 1), "time": 0}
    with pytest.raises(ValueError, match="runs the model again"):
        ek.IEnKF(ek.External(2), **prior)
    kf = ek.ETKF(ek.External(2), **prior)
    for call in (lambda: kf.assimilate(1, [0, 0], 1), lambda: kf.forecast([1])):
        with pytest.raises(ValueError, match="run by its host"):
            call()
    with pytest.raises(ValueError, match="must have shape"):
        kf.assimilate(1, [0, 0], 1, forecast=np.zeros((3, 2)))
    with pytest.raises(ValueError, match="for an External model"):
        ek.ETKF(ek.Lorenz63()).assimilate(0, [0, 0, 0], 1, forecast=np.zeros((32, 3)))


@pytest.mark.parametrize("level", [0.0, np.nan])
def test_levels_weigh_an_observation_by_their_own_half_width(level, rng):
    depths = np.array([0.0, 50, 150, 250])
    grid = ek.Grid.sphere(0 * depths, 0 * depths, level=depths)
    members = rng.standard_normal((20, 1)).repeat(4, axis=1)
    where = {"grid": grid, "locations": [[0, 0, level]], "half_width": (100, 100)}
    found = ek.analysis.letkf(members, members[:, :1], [3.0], 1, **where).mean(axis=0)
    weights = np.ones(4) if np.isnan(level) else gaspari_cohn(np.minimum(depths / 100, 2))
    gain = weights * members.var(ddof=1, axis=0) / (1 + weights * members.var(ddof=1, axis=0))
    assert_allclose(found, members.mean() + gain * (3 - members.mean()))


def test_a_checkpoint_keeps_the_mask_of_its_grid(tmp_path):
    grid = ek.Stencil(6, mask=np.arange(6) > 1).grid
    ek.ETKF(ek.External(4, grid=grid), state=ek.Normal(0, 1), seed=0).save(tmp_path / "kf")
    assert ek.load(tmp_path / "kf").model.grid.mask.tolist() == [False] * 2 + [True] * 4
