"""The CF conventions, by section. Files are written as stored, with nothing encoded on the way."""

import tracemalloc

import cftime
import h5netcdf
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek

pytestmark = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
NAN = np.nan
DAYS = {"units": "days since 2000-01-01"}


def write(path, variables):
    """variables maps names to (dims, values, attributes). Values of None are never written."""
    with h5netcdf.File(path, "w") as file:
        for name, (dims, values, attributes) in variables.items():
            values, dims = np.asarray(values), dims.split()
            file.dimensions.update(
                {d: n for d, n in zip(dims, values.shape, strict=True) if d not in file.dimensions}
            )
            made = file.create_variable(
                name, dims, data=values, fillvalue=attributes.get("_FillValue")
            )
            made.attrs.update({k: v for k, v in attributes.items() if k != "_FillValue"})


@pytest.fixture(params=["file", "decoded", "undecoded"])
def read_cf(request, tmp_path):
    def from_variables(variables, **options):
        write(path := tmp_path / "a.nc", variables)
        if request.param == "file":
            return ek.read_observations(path, **options)
        with xr.open_dataset(path, decode_cf=request.param == "decoded") as dataset:
            return ek.Observations.from_xarray(dataset, **options)

    return from_variables


def along_time(values, **attributes):
    return {"time": ("time", np.arange(len(values)), DAYS), "x": ("time", values, attributes)}


def characters(*names):
    return np.array([name.ljust(8) for name in names], "S8").view("S1").reshape(-1, 8)


PACKED = {"scale_factor": np.float32(0.5), "add_offset": np.float32(100)}


@pytest.mark.parametrize(
    ("stored", "attributes", "values"),
    [
        (np.float32([1, 50, 0.1]), {"valid_range": np.array([0, 0.1])}, [NAN, NAN, 0.1]),
        ([-1.0, 5, 2], {"valid_min": 0.0}, [NAN, 5, 2]),
        ([-1.0, 5, 2], {"valid_max": 2.0, "missing_value": -1.0}, [NAN, NAN, 2]),
        (np.int16([2, 11, 10]), {"valid_range": np.int16([0, 10]), **PACKED}, [101, NAN, 105]),
        (np.int16([2, 11, 10]), {"valid_range": np.float32([90, 105]), **PACKED}, [101, NAN, 105]),
        (np.int16([2, -32767, 4]), PACKED, [101, NAN, 102]),
        (np.int16([2, -32767, 7]), {"_FillValue": np.int16(7)}, [2, -32767, NAN]),
        (np.int32([2, -2147483647, 4]), {}, [2, NAN, 4]),
        (np.float32([2, 9.96921e36, 4]), {}, [2, NAN, 4]),
        (np.int8([2, -127, 4]), {}, [2, -127, 4]),
        (np.int8([2, -56, -1]), {"valid_range": np.int16([0, 250])}, [2, 200, NAN]),
        (np.int8([2, -56, -1]), {"_Unsigned": "true", "valid_max": np.int8(-6)}, [2, 200, NAN]),
    ],
)
def test_missing_and_packed_values(read_cf, stored, attributes, values):
    assert_allclose(
        read_cf(along_time(stored, **attributes), missing=[]).values[:, 0], values, 1e-7
    )


@pytest.mark.parametrize("dims", ["time", "time cell"])
def test_variables_that_describe_others_are_not_data(read_cf, dims):
    def shaped(values):
        return np.reshape(values, (3, 1)[: len(dims.split())])

    flags = {"flag_values": np.int8([1, 3, 4]), "flag_meanings": "good suspect bad_data"}
    bits = {"flag_masks": np.int8([1, 2]), "flag_meanings": "low_battery sensor_failed"}
    variables = {
        "time": ("time", [0, 1, 2], {**DAYS, "bounds": "edges"}),
        "edges": ("time side", [[0, 1], [1, 2], [2, 3]], {}),
        "date": ("time", [20000101, 20000102, 20000103], {}),
        "issued": ("time", [5, 6, 7], {"units": "hours since 1999-01-01"}),
        "x": (
            dims,
            shaped([5.0, 6, 7]),
            {"ancillary_variables": "grade state spread n", "units": "K"},
        ),
        "grade": (dims, shaped(np.int8([3, 4, 1])), flags),
        "state": (dims, shaped(np.int8([1, 0, 3])), bits),
        "spread": (
            dims,
            shaped([0.1, 0.2, 0.3]),
            {"standard_name": "air_temperature standard_error"},
        ),
        "n": ("time", [9, 8, 9], {"standard_name": "air_temperature number_of_observations"}),
    }
    with pytest.warns(ek.FilterWarning, match="flagged"):
        found = read_cf(variables)
    assert_array_equal([found.values, found.std], [[[5], [NAN], [NAN]], [[0.1], [0.2], [0.3]]])
    assert found.units == {"x": "K"}
    assert_array_equal(read_cf(variables, missing=[]).values[:, 0], [5, 6, 7])


STATIONS = {
    "lat": ("station", [51.5, 40.0], {"units": "degrees_north"}),
    "lon": ("station", [-0.1, 286.0], {"units": "degrees_east"}),
    "id": ("station letters", characters("Kew", "Park"), {"cf_role": "timeseries_id"}),
}
LINKED = {"coordinates": "time lat lon id"}
SAMPLES = {"time": ("obs", [0, 2, 1, 2], DAYS), "x": ("obs", [1.0, 3, 5, 6], LINKED)}
REPRESENTATIONS = {
    "orthogonal": {
        "time": ("time", [0, 1, 2], DAYS),
        "x": ("station time", [[1, NAN, 3], [NAN, 5, 6]], LINKED),
    },
    "incomplete": {
        "time": ("station obs", [[0, 2, -1.0], [1, 2, -1]], {**DAYS, "_FillValue": -1.0}),
        "x": ("station obs", [[1, 3, NAN], [5, 6, NAN]], LINKED),
    },
    "contiguous": {**SAMPLES, "size": ("station", [2, 2], {"sample_dimension": "obs"})},
    "indexed": {**SAMPLES, "of": ("obs", [0, 0, 1, 1], {"instance_dimension": "station"})},
}


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_stations(read_cf, representation):
    variables = STATIONS | REPRESENTATIONS[representation]
    found = read_cf(variables)
    assert found.names == ("Kew", "Park")
    assert_array_equal(found.values, [[1, NAN], [NAN, 5], [3, 6]])
    assert_array_equal(found.locations, [[51.5, -0.1], [40, 286]])
    assert_array_equal(found.dates, np.datetime64("2000-01-01") + np.arange(3))
    for where in ({"station": "park"}, {"lat": 41, "lon": -74}):
        assert_array_equal(read_cf(variables, where=where).values[:, 0], [NAN, 5, 6])
    kew, park = read_cf(variables, group="station")
    assert (kew.label, park.constants["lat"], kew.values[2, 0]) == ("Kew", 40, 3)


@pytest.mark.parametrize(
    ("calendar", "last"),
    [("360_day", (2, 30)), ("noleap", (3, 1)), ("all_leap", (2, 29)), ("julian", (2, 29))],
)
@pytest.mark.parametrize("dims", ["time", "time cell"])
def test_calendars(read_cf, calendar, last, dims):
    values = np.reshape([1.0, 4, 2], (3, 1)[: len(dims.split())])
    clock = ("time", [58, 57, 59], {**DAYS, "calendar": calendar})
    found = read_cf({"time": clock, "x": (dims, values, {})})
    assert found.dates[-1] == cftime.datetime(2000, *last, calendar=calendar)
    assert (np.diff(found.times).tolist(), found.values[:, 0].tolist()) == ([1, 1], [4, 1, 2])
    assert found.clock.show(found.times[-1]) == "2000-{:02}-{:02}".format(*last)


def test_a_model_calendar_lasts_through_a_run(tmp_path):
    dates = [cftime.datetime(1 + k // 12, 1 + k % 12, 30, calendar="360_day") for k in range(26)]
    series = ek.Observations(dates[:24], np.sin(np.arange(24)), 0.1, names=["x"])
    assert_allclose(np.diff(series.times), 1 / 12)
    assert (
        list(series.clock.dates(series.clock.following(series.times[-1], 1 / 12, 2))) == dates[24:]
    )
    kf = ek.ETKF(ek.Polynomial(["x"], 1), seed=0)
    result = kf.run(series)
    result.save(tmp_path / "r.nc")
    assert list(ek.read_observations(tmp_path / "r.nc", columns=["iterations"]).dates) == dates[:24]
    result.save(tmp_path / "r.csv")
    assert (tmp_path / "r.csv").read_text().splitlines()[2].startswith("0001-02-30,")
    kf.save(tmp_path / "kf.npz")
    kf = ek.load(tmp_path / "kf.npz")
    kf.assimilate(dates[24], [0.3], 0.1)
    assert kf.clock.show(kf.time) == "0003-01-30"
    with pytest.raises(ValueError, match="calendar"):
        kf.assimilate(cftime.datetime(3, 3, 1, calendar="noleap"), [0.3], 0.1)


@pytest.mark.parametrize(
    ("units", "value", "date"),
    [
        ("hours since 1-1-1 00:00:0.0", 17067072, "1948-01-01"),  # counted from the Julian calendar
        ("seconds since 1992-10-8 15:15:42.5 -6:00", 0, "1992-10-08T21:15:42.5"),
        ("Days since 2500-01-01", 1.5, "2500-01-02T12"),
        ("months since 1960-01-01", 13, "1961-02-01"),
    ],
)
def test_units_of_time(tmp_path, units, value, date):
    write(tmp_path / "a.nc", {"T": ("T", [value], {"units": units}), "x": ("T", [1.0], {})})
    assert ek.read_observations(tmp_path / "a.nc").dates[0] == np.datetime64(date)


def test_time_under_other_names(read_cf):
    field = {"p": ("timestep cell", [[1.0, 2], [3, 5]], {})}
    assert read_cf(field | {"timestep": ("timestep", [0, 6], {})}).times.tolist() == [0, 6]
    text = np.array(["2000-01-24_12:00:00", "2000-01-24_18:00:00"], "S19").view("S1").reshape(2, 19)
    assert read_cf(field | {"Times": ("timestep letters", text, {})}).time_unit == "hour"
    unnamed = {"p": ("record cell", [[1.0, 2], [3, 5]], {})}
    with pytest.raises(ValueError, match="time="):
        read_cf(unnamed)
    assert read_cf(unnamed, time=["record"]).values.tolist() == [[1, 2], [3, 5]]


GRID = np.arange(96.0).reshape(4, 3, 8)
GRID[:, 0, 1] = NAN
FIELD = {
    "time": ("time", [0, 31, 60, 91], DAYS),
    "y": ("y", np.float32([10.1, 0.1, -10.1]), {"units": "degrees_north"}),
    "x": ("x", np.arange(0, 360, 45.0), {"units": "degrees_east"}),
    "sst": ("y time x", GRID.swapaxes(0, 1), {}),
}


def test_a_field_keeps_every_cell_and_goes_back_to_its_grid(read_cf):
    found = read_cf(FIELD)
    assert_array_equal(found.values, GRID.reshape(4, -1))
    assert_array_equal(
        found[1:].layout.to_xarray(found.values, found.dates)["sst"], FIELD["sst"][1]
    )
    assert found.select([0, 2]).layout is None


def test_a_point_or_a_region(read_cf):
    assert_array_equal(read_cf(FIELD, where={"lat": 1, "lon": -80}).values[:, 0], GRID[:, 1, 6])
    where = {"y": (-10.1, 0.1), "lon": (-50, 45), "time": ("2000-02", "2000-03")}
    region = read_cf(FIELD, where=where)
    assert_array_equal(region.values, GRID[1:3, 1:][..., [7, 0, 1]].reshape(2, -1))
    assert region.locations[:3, 1].tolist() == [-45, 0, 45]
    for where, words in (
        ({"lat": 60}, "runs from"),
        ({"lat": (20, 30)}, "nothing"),
        ({"z": 1}, "'z'"),
    ):
        with pytest.raises(ValueError, match=words):
            read_cf(FIELD, where=where)


@pytest.mark.parametrize("dims", ["time", "time cell"])
def test_where_passes_over_a_missing_time(read_cf, dims):
    values = np.reshape([5.0, 6, 7, 8], (4, 1)[: len(dims.split())])
    clock = ("time", [0, 1, -1.0, 3], {**DAYS, "_FillValue": -1.0})
    variables = {"time": clock, "x": (dims, values, {})}
    assert read_cf(variables).values[:, 0].tolist() == [5, 6, 8]
    assert read_cf(variables, where={"time": ("2000-01-02", None)}).values[:, 0].tolist() == [6, 8]


def test_where_keeps_the_records_that_have_a_value(read_cf):
    variables = along_time([5.0, 6, 7, 8]) | {"mode": ("time", [1, 2, 1, 2], {})}
    found = read_cf(variables, columns=["x"], where={"mode": 2})
    assert found.values[:, 0].tolist() == [6, 8]


def test_a_second_dimension_of_groups_is_not_ignored(read_cf):
    assert len(read_cf(FIELD, group=["y"])) == 3
    with pytest.raises(ValueError, match="one dimension"):
        read_cf(FIELD, group=["y", "x"])


def test_only_what_is_asked_for_is_read(tmp_path):
    write(path := tmp_path / "a.nc", along_time([1.0, 3, 2]))
    with h5netcdf.File(path, "a") as file:
        file.dimensions.update({"far": 10**10, "row": 10**5, "column": 10**5})
        file.create_variable("far", ["far"], float, chunks=(1000,))
        file.create_variable("map", ["time", "row", "column"], float, chunks=(1, 10, 10))[
            :, 7, 9
        ] = 4
    tracemalloc.start()
    assert ek.read_observations(path, columns=["x"]).values[:, 0].tolist() == [1, 3, 2]
    point = ek.read_observations(path, columns=["map"], where={"row": 7, "column": 9})
    assert point.values[:, 0].tolist() == [4, 4, 4]
    for options in ({}, {"time": "far"}, {"where": {"far": 3}, "columns": ["x"]}):
        with pytest.raises(ValueError, match=r"limit|no variable"):
            ek.read_observations(path, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_groups_of_a_file(tmp_path):
    xr.Dataset({"x": ("time", [1.0, 3])}).to_netcdf(
        tmp_path / "a.nc", group="mast", engine="h5netcdf"
    )
    with pytest.raises(ValueError, match="'mast'; give sheet="):
        ek.read_observations(tmp_path / "a.nc")
    assert len(ek.read_observations(tmp_path / "a.nc", sheet="mast")) == 2


@pytest.mark.parametrize(
    ("file", "name"), [("ostia_monthly.nc", "surface_temperature"), ("Pstorm.cdf", "p")]
)
def test_measured_fields_need_no_options(data, file, name):
    found = ek.read_observations(data(file))
    with xr.open_dataset(data(file)) as dataset:
        assert_array_equal(found.values, dataset[name].values.reshape(len(found), -1))
        assert ek.Observations.from_xarray(dataset[name]).names == found.names
