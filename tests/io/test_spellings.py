"""Ordinary files that a guess would misread."""

import bz2
import datetime
import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import enkfml as ek

pytestmark = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
SPELLINGS = ["%Y-%m-%d %H:%M:%S", "%b %d %Y", "%d-%b-%y", "%d %B %Y %H:%M", "%d.%m.%Y", "%Y%m%d"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("Nov-23 | Dec-23 | Jan-24", "2023-11 2023-12 2024-01"),
        ("31-Dec-75 | 01-Jan-76", "1975-12-31 1976-01-01"),
        ("31-Dec-68 | 01-Jan-69", "1968-12-31 1969-01-01"),
        ("01/2024 | 02/2024", "2024-01 2024-02"),
        ("2024-01-01 10:00 UTC+02:00 | 2024-01-01 11:00 GMT+0200", "2024-01-01T08 2024-01-01T09"),
        ("1 Jan 2024 10:00 UTC-5 | 2 Jan 2024 10:00 UTC", "2024-01-01T15 2024-01-02T10"),
        ("2024-01-01 23:00 | 2024-01-01 24:00", "2024-01-01T23 2024-01-02"),
        ("1704067200 | 1704070800", "2024-01-01T00 2024-01-01T01"),
    ],
)
def test_dates(read, cells, expected):
    found = read("date,x\n" + "".join(f"{c},{k}\n" for k, c in enumerate(cells.split(" | "))))
    assert_array_equal(found.dates, np.array(expected.split(), "M8[s]"))
    assert_array_equal(found.values[:, 0], np.arange(len(found)))


def test_days_without_a_year_are_refused(read):
    with pytest.raises(ValueError, match="a day or a year"):
        read("date,x\nNov-23,1\nNov-24,2\n")


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("delimiter", ",;\t|")
def test_a_known_table_comes_back(read, spelling, delimiter, rng):
    dates = pd.date_range(f"{rng.integers(1970, 2020)}-12-20", periods=30)
    frame = pd.DataFrame(rng.integers(0, 99, (30, rng.integers(1, 4))), dates).add_prefix("count\n")
    found = read(frame.to_csv(sep=delimiter, date_format=spelling, index_label="date"))
    assert_array_equal(found.dates, dates)
    assert_array_equal(found.values, frame)


@pytest.mark.parametrize(
    "text",
    [
        'year,"count\n(all)"\n1990,20\n1991,30\n1992,35\n',
        "id,year,x\n#1,1990,20\n#2,1991,30\n#3,1992,35\n",
        "year,x\n1990,20\n#1990,21\n1991,30\n1992,35\n",
        'year,x,note\n1990,20,"a\n# b"\n1991,30,c\n1992,35,d\n',
    ],
)
def test_quotes_and_comments(read, text):
    found = read(text)
    assert (found.times.tolist(), found.values.tolist()) == ([1990, 1991, 1992], [[20], [30], [35]])


def test_a_workbook_keeps_a_header_that_looks_like_a_comment(tmp_path):
    pd.DataFrame({"% cover": [20, 30], "year": [1990, 1991]}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    assert ek.read_observations(tmp_path / "a.xlsx").names == ("% cover",)


def test_a_clock_that_goes_back_is_reported(read):
    with pytest.warns(ek.FilterWarning, match="goes back 1 times, first from 3.0 to 0.0"):
        read("t,x\n0,1\n1,2\n2,3\n3,4\n0,5\n1,6\n")


def test_doses_are_not_measurements(read):
    found = read("TIME,DV,EVID,MDV\n0,0,1,1\n1,5,0,0\n2,4,0,0\n")
    assert_array_equal(found.values, [[np.nan], [5], [4]])


def test_an_input_may_be_true_or_false(read):
    found = read("t,x,u\n0,1,TRUE\n1,2,FALSE\n2,3,TRUE\n", inputs=["u"])
    assert_array_equal(found.inputs["u"].values, [1, 0, 1])


@pytest.mark.parametrize("kind", [str, datetime.date.fromisoformat])
def test_an_index_of_dates_needs_no_name(kind):
    days = ["2024-01-01", "2024-01-05"]
    found = ek.Observations.from_pandas(pd.DataFrame({"x": [1, 2]}, list(map(kind, days))))
    assert_array_equal(found.dates, np.array(days, "M8[D]"))


@pytest.mark.parametrize(
    ("units", "values", "first"),
    [
        ("hours since 2000-01-01 12", [0, 1], "2000-01-01T12"),
        ("hours since 2000-01-01T06Z", [0, 1], "2000-01-01T06"),
        ("hours since 2000-01-01  06:00", [0, 1], "2000-01-01T06"),
        ("days since 01-01-2000", [0, 1], "2000-01-01"),
        ("day as %Y%m%d.%f", [20000131.5, 20000201.5], "2000-01-31T12"),
        ("YYYYMM", [200012, 200101], "2000-12"),
    ],
)
def test_netcdf_times(units, values, first):
    data = xr.Dataset({"x": ("time", [1.0, 2])}, {"time": ("time", values, {"units": units})})
    assert ek.Observations.from_xarray(data).dates[0] == np.datetime64(first)


def test_netcdf_attributes_erase_nothing_in_silence():
    def found(**attributes):
        data = {"x": ("time", [1.0, 9], attributes), "area": ("time", [3.0, 4])}
        return ek.Observations.from_xarray(xr.Dataset(data, {"time": [0, 1]})).values

    assert_array_equal(found(valid_min=5, valid_max=2, cell_measures="area: a"), [[1, 3], [9, 4]])
    with pytest.warns(ek.FilterWarning, match="1 values outside"):
        assert_array_equal(found(valid_range=[0, 5]), [[1, 3], [np.nan, 4]])


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("zone", [None, "%Z", "%z", "Europe/Berlin"])
def test_local_times_through_both_changes_of_the_clocks(read, step, zone):
    true = pd.date_range("2023-10-28", "2024-04-01", freq=step, tz="UTC")
    local = true.tz_convert("Europe/Berlin")
    frame = pd.DataFrame({"time": local.tz_localize(None), "x": np.arange(len(true))})
    found = read((frame.assign(tz=local.strftime(zone)) if zone else frame).to_csv(index=False))
    ahead = pd.Timedelta(hours=0 if zone else 2)
    assert_array_equal(found.dates, true.tz_localize(None) + ahead)
    assert_array_equal(found.values, frame[["x"]])


def test_a_zone_that_is_unknown_is_named(read):
    with pytest.raises(ValueError, match="the zone 'Narnia' in column 'tz', line 3"):
        read("time,tz,x\n2024-01-01 10:00,CET,1\n2024-01-01 11:00,Narnia,2\n")


def test_a_column_called_zone_is_judged_by_all_its_cells(read):
    text = "time,zone,x\n2024-01-01 10:00,{},1\n2024-01-01 11:00,{},2\n".format
    assert read(text("Europe/Oslo", "Europe/Oslo")).dates[0] == np.datetime64("2024-01-01T09")
    assert read(text("north", "north")).dates[0] == np.datetime64("2024-01-01T10")
    for regions in ("north", "west"), ("west", "west"), ("dry", "wet"):
        assert read(text(*regions)).dates[0] == np.datetime64("2024-01-01T10")
    with pytest.raises(ValueError, match="the zone 'Narnia' in column 'zone', line 2"):
        read(text("Narnia", "CET"))


def test_the_thirtieth_of_february():
    attributes = {"units": "days since 2001-01-01", "calendar": "360_day"}
    data = xr.Dataset({"x": ("time", np.arange(90.0))}, {"time": ("time", range(90), attributes)})
    found = ek.Observations.from_xarray(data, where={"time": ("2001-02-29", "2001-02-30")})
    assert_array_equal(found.values[:, 0], [58, 59])


def test_too_many_rows_are_refused_before_they_are_split(read):
    with pytest.raises(ValueError, match="10,000,001 times"):
        read("x\n" + "1\n" * 10_000_001)


@pytest.mark.parametrize("seed", range(24))
def test_a_known_series_comes_back_from_netcdf(tmp_path, seed):
    rng = np.random.default_rng(seed)
    dates = pd.date_range(f"{rng.integers(1950, 2030)}-02-20 06:00", periods=20, freq="6h")
    values = np.where(rng.random((20, 2)) < 0.2, np.nan, rng.integers(-300, 300, (20, 2)) / 4)
    data = xr.Dataset({"a": ("time", values[:, 0]), "b": ("time", values[:, 1])}, {"time": dates})
    packing = [
        {"dtype": "f4"},
        {"_FillValue": -999.0},
        {"dtype": "i2", "scale_factor": 0.25, "add_offset": 10.0, "_FillValue": -32768},
    ][rng.integers(3)]
    epoch = rng.choice(["1900-01-01", "1970-01-01T00:00:00Z", "2000-1-1 12:00"])
    clock = {"units": f"{rng.choice(['seconds', 'hours', 'days'])} since {epoch}", "dtype": "f8"}
    data.to_netcdf(
        path := tmp_path / "a.nc",
        format=rng.choice(["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"]).item(),
        encoding={"a": packing, "b": packing, "time": clock},
    )
    path.write_bytes([bytes, gzip.compress, bz2.compress][rng.integers(3)](path.read_bytes()))
    found = ek.read_observations(path)
    assert_array_equal(found.dates, dates)
    assert_array_equal(found.values, values)


@pytest.mark.parametrize("seed", range(12))
def test_a_known_series_comes_back_from_npz(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, 99, (20, 2)).astype(rng.choice(["<f8", ">f4", "<i2", "u1"]), order="F")
    dates = np.datetime64("2024-02-20") + np.cumsum(rng.integers(1, 4, 20))
    times = dates.astype(rng.choice(["M8[D]", ">M8[s]", "M8[ns]", "U10", "S10"]))
    table = [{"values": values, "names": ["a", "b"]}, dict(zip("ab", values.T, strict=True))]
    [np.savez, np.savez_compressed][seed % 2](tmp_path / "a.npz", times=times, **table[seed // 6])
    found = ek.read_observations(tmp_path / "a.npz")
    assert found.names == ("a", "b")
    assert_array_equal(found.dates, dates)
    assert_array_equal(found.values, values)
