import numpy as np
import pytest
import xarray as xr

import enkfml as ek
from enkfml.models.matching import layout_of


def record(names, shape=(3, 4)):
    values = np.zeros((2, *shape))
    coordinates = {"time": [0, 1], "y": 2.5 * np.arange(shape[0]), "x": 2.5 * np.arange(shape[1])}
    fields = {name: (tuple(coordinates), values) for name in names}
    return ek.Observations.from_xarray(xr.Dataset(fields, coordinates))


def test_fields_are_matched_by_name():
    model = ek.Stencil((3, 4), ["u", "v"])
    assert layout_of(model, record("vu")).indices.tolist() == [*range(12, 24), *range(12)]
    assert layout_of(model, record("v")).indices.tolist() == list(range(12, 24))
    with pytest.raises(ValueError, match=r"fields 'w'.* 'u', 'v'"):
        layout_of(model, record("vw"))


def test_a_masked_site_is_no_variable():
    mask = np.arange(12).reshape(3, 4) != 1
    model = ek.Stencil((3, 4), ["u", "v"], mask=mask)
    expected = [11, -1, *range(12, 22), 0, -1, *range(1, 11)]
    assert layout_of(model, record("vu")).indices.tolist() == expected


def test_a_site_reads_itself_in_place_of_a_masked_neighbour():
    model = ek.Stencil(5, degree=1, mask=[True, True, False, True, True])
    right = [name == "x[i]: x[i+1]" for name in model.parameter_names]
    assert model.state_names == ("x[0]", "x[1]", "x[3]", "x[4]")
    assert model.tendency(0, [10, 11, 13, 14], right).tolist() == [11, 11, 14, 10]


@pytest.mark.parametrize("first", [0, -180])
def test_longitudes_are_found_under_either_convention(first):
    east = first + 30.0 * np.arange(12)
    stations = np.array([[10, -30], [10, 330], [10, 180], [10, -180], [10, -1e-9]])
    for grid, points in [
        (ek.Grid.sphere(np.full(12, 10), east), stations),
        (ek.Grid(east, 360), stations[:, 1:]),
    ]:
        assert (east[grid.variables_at(points)] % 360).tolist() == [330, 330, 180, 180, 0]


def test_places_are_found_among_the_levels_of_a_sphere():
    model = ek.External(4, grid=ek.Grid.sphere([0, 0, 1, 1], [-3, -3, 4, 4], level=[1, 361] * 2))
    seen = ek.Observations([0], [[1, 2]], locations=[[1, 4, 361], [0, 357, 1]])
    assert layout_of(model, seen).indices.tolist() == [3, 0]


def test_a_ring_of_sites_does_not_wrap_degrees_onto_itself():
    assert ek.Grid.regular(36).variables_at(10.0 * np.arange(36)[:, None]) is None
