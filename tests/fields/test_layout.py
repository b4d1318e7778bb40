import json

import numpy as np
import pytest

from enkfml.data.fields import FieldLayout

xr = pytest.importorskip("xarray")


def two_fields():
    rng = np.random.default_rng(0)
    coordinates = {
        "time": np.arange("2001-01", "2001-05", dtype="datetime64[M]").astype("datetime64[ns]"),
        "y": ("y", np.float32([10, 20]), {"units": "degrees_north", "bounds": "y_bnds"}),
        "lon": [0.0, 120.0, 240.0],
        "issued": np.datetime64("2000-01-01", "ns"),
    }
    variables = {
        "sst": (("y", "time", "lon"), rng.normal(size=(2, 4, 3)), {"units": "K"}),
        "wind": (("time", "y", "lon"), rng.normal(size=(4, 2, 3))),
    }
    return xr.Dataset(variables, coordinates)


def test_columns_go_back_to_the_arrays_that_they_came_from():
    data = two_fields()
    layout = FieldLayout.from_arrays([data.sst, data.wind], "time")
    layout = FieldLayout.from_plain(json.loads(json.dumps(layout.to_plain())))
    table = np.hstack([data[name].transpose("time", ...).values.reshape(4, -1) for name in data])
    back = layout.to_xarray(table, data.time.values)
    xr.testing.assert_equal(back, data)
    assert back.sst.attrs == {"units": "K"}
    assert back.y.attrs == {"units": "degrees_north"}
    assert back.y.dtype == np.float32
    assert layout.column_names()[7] == "wind[10.0,120.0]"
    assert layout.locations()[7].tolist() == [10, 120]
    assert layout.geographic(layout.fields[0], "latitude") == "y"
    assert layout.geographic(layout.fields[0], "longitude") == "lon"


def test_stations_are_placed_by_their_coordinates():
    coordinates = {"station": [b"a", b"b"], "lon": ("station", [5, 6]), "lat": ("station", [1, 2])}
    array = xr.DataArray(np.zeros((3, 2)), coordinates, ("t", "station"), "rain")
    layout = FieldLayout.from_arrays([array], "t")
    assert layout.column_names() == ["a", "b"]
    assert layout.locations().tolist() == [[1, 5], [2, 6]]
