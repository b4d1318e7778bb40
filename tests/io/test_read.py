import gzip
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek

pytestmark = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")

CLEAN = "time,prey,fox\n0.5,10.25,3\n1,1200.5,\n1.5,-7,4.75\n2,8,5\n"
TIMES, VALUES = [0.5, 1, 1.5, 2], np.array([[10.25, 3], [1200.5, np.nan], [-7, 4.75], [8, 5]])
HEAD, *ROWS = CLEAN.splitlines()
DAYS = np.array(["2024-01-30", "2024-01-31", "2024-02-01"], "datetime64[D]")


def check(observations):
    assert [name.lower() for name in observations.names] == ["prey", "fox"]
    assert_array_equal(observations.times, TIMES)
    assert_array_equal(observations.values, VALUES)


AS_SAVED = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    },
    "legacy": ("# Zählung\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "savetxt": "# " + CLEAN.replace(",\n", ",nan\n").replace(",", " "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "quoted commas": 'time,prey,fox\n"0,5","10,25",3\n1,"1200,5",\n"1,5",-7,"4,75"\n2,8,5',
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Counts of 2021, north field\nSite:,7,\n,,\n" + CLEAN + "\nSource: the wardens\n",
    "units row": CLEAN.replace("fox\n", "fox\n(s),(kg),(kg)\n"),
    "comments": "% a\n" + CLEAN.replace("\n1,", "\n# 9,9,9\n1,"),
    "trailing": CLEAN.replace("\n", ",,\n"),
    "header style": CLEAN.replace(HEAD, " Time , PREY,Fox "),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    **{
        word: CLEAN.replace(",\n", f",{word}\n")
        for word in ("N/A", "#N/A", "null", "-", "-999", "1e36")
    },
    "unsorted": "\n".join([HEAD, *ROWS[::-1]]),
    "repeated": CLEAN + CLEAN,
    "index column": "\n".join([f",{HEAD}", *(f"{k},{row}" for k, row in enumerate(ROWS))]),
    "text column": "\n".join([f"{HEAD},note", *(f'{row},"dry, cold"' for row in ROWS)]),
    "typography": CLEAN.replace("-7", "−7").replace("10.25", "1.025D+01"),
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_files_as_people_save_them(read, form):
    check(read(AS_SAVED[form]))


def test_other_containers(tmp_path):
    frame = pd.DataFrame(VALUES, pd.Index(TIMES, name="time"), ["prey", "fox"])
    check(ek.Observations.from_pandas(frame))
    check(ek.Observations.from_xarray(frame.to_xarray()))
    check(ek.Observations.from_xarray(xr.DataArray(frame, dims=["time", "species"]).T))
    frame.to_excel(tmp_path / "a.xlsx", startrow=2)
    frame.to_xarray().to_netcdf(tmp_path / "b.nc", engine="h5netcdf")
    frame.to_xarray().to_netcdf(
        tmp_path / "c.nc", engine="scipy", encoding={"fox": {"_FillValue": -5.0}}
    )
    np.savez(tmp_path / "d.npz", times=TIMES, values=VALUES, names=["prey", "fox"])
    np.savez_compressed(tmp_path / "e.npz", time=TIMES, prey=VALUES[:, 0], fox=VALUES[:, 1])
    for path in sorted(tmp_path.iterdir()):
        check(ek.read_observations(path))
        path.write_bytes(path.read_bytes()[:150])
        with pytest.raises(ValueError, match=path.name):
            ek.read_observations(path)


def test_long_tables_by_variable_and_by_place(read):
    text = "Time,Variable,Value,Error\n1,prey,7,0.5\n0,fox,3,0.1\n0,Prey,10,0.4\n1,prey,7,0.5\n"
    found = read(text, columns=["prey", "fox"])
    assert_array_equal(found.values, [[10, 3], [7, np.nan]])
    assert_array_equal(found.std, [[0.4, 0.1], [0.5, np.nan]])

    placed = read("time,site,value\n0,10,1.5\n0,2,2.5\n0.05,10,3.5\n", std=1e-3)
    kf = ek.LETKF(ek.Lorenz96(12), state=ek.Normal(0, 3), seed=0)
    kf.run(placed[:1])
    assert_allclose(kf.state.mean(axis=0)[[2, 10]], [2.5, 1.5], atol=1e-3)


def test_a_gridded_field(tmp_path):
    values = np.arange(24.0).reshape(3, 2, 4)
    field = xr.DataArray(values, {"time": DAYS, "y": [0, 1], "x": range(4)}, name="h")
    field.transpose("y", "x", "time").to_netcdf(tmp_path / "h.nc", engine="h5netcdf")
    found = ek.read_observations(tmp_path / "h.nc")
    assert_array_equal(found.values, values.reshape(3, 8))
    assert_array_equal(found.dates, DAYS)
    assert (found.names[5], found.locations[5].tolist()) == ("h[1,1]", [1, 1])


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d %b %Y",
        '"%B %d, %Y"',
        "%Y%m%d",
        "%Y-%m-%dT01:00+01:00",
    ],
)
def test_dates(read, spelling):
    found = read("Date,x\n" + "".join(f"{day.item():{spelling}},1\n" for day in DAYS))
    assert_array_equal(found.dates, DAYS)
    assert (found.time_unit, np.diff(found.times).tolist()) == ("day", [1, 1])


def test_other_kinds_of_time(read):
    assert_array_equal(read("year,month,day,x\n2024,1,30,1\n2024,1,31,2\n2024,2,1,3").dates, DAYS)
    assert read("date,time,x\n2024-01-30,06:30,1\n2024-01-30,07:30,2").time_unit == "hour"
    assert_array_equal(read("date,x\n45321,1\n45322,2\n45323,3").dates, DAYS)
    assert read("time (ms),x\n0,1\n5,2").time_unit == "ms"
    assert read("Year,x\n1900,1\n1901,2").time_unit == "year"
    unnumbered = read("a,T\n3,1\n1,2\n2,8")
    assert (unnumbered.times.tolist(), unnumbered.names) == ([0, 1, 2], ("a", "T"))
    assert_array_equal(read("x\n1,5\n2,25\n3,5").values.ravel(), [1.5, 2.25, 3.5])
    assert_array_equal(read("0 5.5\n2 6.5\n4 1").times, [0, 2, 4])


def test_errors_come_from_the_file_or_the_call(read):
    assert_array_equal(read("t,x,x_std\n0,1,0.1\n1,2,0.2").std, [[0.1], [0.2]])
    assert_array_equal(read(CLEAN, std={"FOX": 2, "prey": 1}).std[0], [1, 2])
    assert_array_equal(read(CLEAN, columns=["Fox", "prey"]).values, VALUES[:, ::-1])
    assert read(CLEAN).std is None


@pytest.mark.parametrize(
    ("text", "words", "option", "read_as"),
    [
        ("date,x\n01/02/2024,1\n01/03/2024,2", "dayfirst=", {"dayfirst": True}, [1, 2]),
        ("t;x\n0;1,234\n1;2,500", "decimal=", {"decimal": ","}, [1.234, 2.5]),
        ("t;x\n0;1.234\n1;980", "decimal=", {"decimal": ","}, [1234, 980]),
        ("depth,x\n1,5\n2,6\n7,4", "time=", {"time": "depth"}, [5, 6, 4]),
        ("day,week,x\n1,1,5\n8,2,6", "time=", {"time": "day", "columns": ["x"]}, [5, 6]),
        ("t,x\n0,1\n1,ERR\n2,3", "'x', line 3.*missing=", {"missing": ["err"]}, [1, np.nan, 3]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, text, words, option, read_as):
    with pytest.raises(ValueError, match=words):
        read(text)
    assert_array_equal(read(text, **option).values.ravel(), read_as)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no rows"),
        ("t,x\n", "no rows"),
        (bytes(range(256)), "not a text table"),
        ("t,x\n0,1,5\n1,2,5\n", "line 1 has 2 names"),
        ("t,x\n0,1\n1,2,7\n2,3", "line 3 has 3 cells"),
        ("t x y\n0 1 2\n1 2\n2 3 4", "line 3 has 2 cells"),
        ("t,x,x\n0,1,2\n", "'x' twice"),
        ("t,x\n0,1\n,2\n2,3", "time is missing.*line 3"),
        ("t,x\n0,1 kg\n1,2\n2,3", "'1 kg'.*line 2"),
        ("t,x\nabout 0,1\n1,2\n2,3", "'about 0'.*line 2"),
        ("t,x\n0,1\n1,inf\n2,3", "line 3"),
        ("t;x\n0;1.5\n1;2,5", "decimal mark differs"),
        ("date,x\n2024-01-30,1\n2024-02-30,2\n2024-03-01,2", "line 3 is not a date"),
        ("date,x\n13/01/2024,1\n01/14/2024,2", "line 3 is not a date"),
    ],
)
def test_broken_files_say_where(read, text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


def test_a_fill_value_is_announced_and_a_real_one_is_kept(read):
    with pytest.warns(ek.FilterWarning, match="-999"):
        read("t,x\n0,1\n1,-999\n2,3")
    assert read("t,x\n0,1\n1,-999\n2,3", missing=[]).values[1] == -999
    assert read("t,x\n0,850\n1,999\n2,1020").values[1] == 999


def test_memory_is_linear_in_the_rows(read):
    def peak(rows):
        text = "t,x\n" + "".join(f"{k},{k % 7}.5\n" for k in range(rows))
        tracemalloc.start()
        assert len(read(text)) == rows
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(10)
    assert peak(5000) < 12 * peak(500)


def test_a_date_with_a_column_of_hours(tmp_path):
    path = tmp_path / "hours.csv"
    path.write_text("date,hour,temp\n2024-01-01,0,3\n2024-01-01,12,9\n2024-01-02,0,2\n")
    read = ek.read_observations(path)
    assert read.names == ("temp",)
    assert list(read.dates) == list(np.datetime64("2024-01-01T00") + np.array([0, 12, 24]))


def test_unused_errors_and_missing_times_are_pointed_out(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("time,x,x_std,y\n0,1,0.1,5\n1,2,0.1,6\n-999,3,0.1,7\n")
    with pytest.warns(ek.FilterWarning, match="errors for 'y'"):
        ek.read_observations(path)
    with pytest.raises(ValueError, match="time is missing in column 'time', line 4"):
        ek.read_observations(path, missing=-999)


@pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
@pytest.mark.parametrize(
    ("header", "cells", "dates"),
    [
        ("time", ["20240131", "20240201"], ["2024-01-31", "2024-02-01"]),
        ("date", ["202312", "202401"], ["2023-12", "2024-01"]),
        ("TIMESTAMP", ["202401012330", "202401020000"], ["2024-01-01T23:30", "2024-01-02"]),
        ("year,doy", ["2024,59", "2024,61"], ["2024-02-28", "2024-03-01"]),
        ("year,quarter", ["2024,Q1", "2024,Q3"], ["2024-01", "2024-07"]),
        ("Year,Month", ["2023,Dec", "2024,January"], ["2023-12", "2024-01"]),
    ],
)
def test_dates_in_other_spellings(header, cells, dates, tmp_path):
    (path := tmp_path / "t.csv").write_text(f"{header},x\n{cells[0]},1\n{cells[1]},2\n")
    read = ek.read_observations(path)
    assert read.names == ("x",)
    assert list(read.dates) == list(map(np.datetime64, dates))


@pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("T,x\n20.1,1\n19.5,2\n22.3,3\n", [0, 1, 2]),
        ("time,x\n23:59:00,1\n00:00:00,2\n00:01:00,3\n", [86340, 86400, 86460]),
        ("year,x\n2000/01,1\n2001/02,2\n2002/03,3\n", [2000, 2001, 2002]),
        ('"time" "x"\n"1" 5 1\n"2" 6 2\n"3" 8 3\n', [5, 6, 8]),
    ],
)
def test_columns_that_are_not_what_they_seem(text, times, tmp_path):
    (path := tmp_path / "t.csv").write_text(text)
    read = ek.read_observations(path)
    assert (list(read.times), list(read.values[:, -1])) == (times, [1, 2, 3])


@pytest.mark.parametrize(
    ("limit", "size", "contents"),
    [
        ("enkfml.io.sheet.MOST_COLUMNS", 3, CLEAN),
        ("enkfml.io.tables.parsed.MOST_TIMES", 4, CLEAN),
        ("enkfml.io.tables.parsed.MOST_VALUES", 12, CLEAN),
        ("enkfml.io.read.MOST_TEXT", len(CLEAN), gzip.compress(CLEAN.encode(), mtime=0)),
    ],
    ids=["columns", "rows", "values", "unpacked"],
)
def test_a_limit_admits_its_own_size_and_no_more(read, monkeypatch, limit, size, contents):
    monkeypatch.setattr(limit, size)
    check(read(contents))
    monkeypatch.setattr(limit, size - 1)
    with pytest.raises(ValueError, match="limit"):
        read(contents)


def test_threads_can_read_one_file_at_once(tmp_path):
    frame = pd.DataFrame(VALUES, pd.Index(TIMES, name="time"), ["prey", "fox"])
    frame.to_xarray().to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    frame.to_csv(tmp_path / "a.csv")
    with ThreadPoolExecutor(4) as threads:
        for found in threads.map(ek.read_observations, list(tmp_path.iterdir()) * 8):
            check(found)
