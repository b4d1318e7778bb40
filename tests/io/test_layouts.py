"""Tables laid out as agencies, loggers and laboratories publish them. The numbers are made up."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek

pytestmark = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
NAN = np.nan
MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


def year_row(year, separator=" ", count=12):
    return separator.join(map(str, [year, *(year - 2000 + k / 100 for k in range(1, count + 1))]))


MONTHLY = [year + k / 100 for year in (1, 2) for k in range(1, 13)]
BUOY = """\
#YY  MM DD hh mm WDIR WSPD  VIS   PRES
#yr  mo dy hr mn degT m/s   nmi    hPa
2023 12 31 23 50 210  5.1  99.0 1012.5
2024 01 01 00 50  MM  5.6  99.0 1012.1
2024 01 01 01 50 230  4.9  99.0 9999.0
"""
LOGGER = """\
"TOA5","Mast","CR1000","40312","CR1000.Std.32","CPU:mast.CR1","5021","Hourly"
"TIMESTAMP","RECORD","AirTC_Avg","RH"
"TS","RN","Deg C","%"
"","","Avg","Smp"
"2024-03-01 01:00:00",311,4.5,81
"2024-03-01 02:00:00",312,"NAN",83
"2024-03-01 03:00:00",313,3.75,84
"""
GAUGE = """\
# Provisional data
#
agency_cd\tsite_no\tdatetime\tflow\tflow_cd
5s\t15s\t20d\t14n\t10s
AG\t01234500\t2024-01-01\t310\tA
AG\t01234500\t2024-01-02\t295\tA
AG\t01234500\t2024-01-03\t402\tP
"""
STATION = """\
Hilltop
Location: 450900E 207200N, Lat 51.761 Lon -1.262, 63 metres amsl
Estimated data is marked with a * after the value.
   yyyy  mm   tmax    rain
              degC      mm
   2023  11    9.8    71.2
   2023  12    8.4*    ---
   2024   1    7.1    60.5  Provisional
"""
# text, the first time, and the values by name
LAYOUTS = {
    "buoy": (
        BUOY,
        "2023-12-31T23:50",
        {"WDIR": [210, NAN, 230], "WSPD": [5.1, 5.6, 4.9], "PRES": [1012.5, 1012.1, NAN]},
    ),
    "buoy in capitals": (
        "YY MM DD HH MM x\n98 1 2 3 4 7\n98 1 2 3 5 8\n",
        "1998-01-02T03:04",
        {"x": [7, 8]},
    ),
    "logger": (LOGGER, "2024-03-01T01", {"AirTC_Avg": [4.5, NAN, 3.75], "RH": [81, 83, 84]}),
    "gauge": (GAUGE, "2024-01-01", {"flow": [310, 295, 402]}),
    "station": (STATION, "2023-11", {"tmax": [9.8, 8.4, 7.1], "rain": [71.2, NAN, 60.5]}),
    "names that overflow": (
        "# year month decimal mean\n#   date\n 1958 3 1958.2 315.7\n 1958 4 1958.3 317.4\n",
        "1958-03",
        {"mean": [315.7, 317.4]},
    ),
    "a long preamble": (
        "-BEGIN-\nDaily data\nFrom 01/01/2020\nAt 51.5 N\n-END-\n"
        "YEAR,DOY,x\n2020,1,4.5\n2020,2,6\n",
        "2020-01-01",
        {"x": [4.5, 6]},
    ),
    "the station first": (
        "latitude,longitude,elevation\n52.5,13.4,38\n\n"
        "time,heat,rain\n2024-01-01 00:00,3.4,0\n2024-01-01 01:00,3.1,0.2\n",
        "2024-01-01",
        {"heat": [3.4, 3.1], "rain": [0, 0.2]},
    ),
    "a column of row numbers": (
        "Plot Title: 123\n#,Date Time,Temp\n1,01/13/24 01:00 PM,3.4\n2,01/13/24 02:00 PM,3.9\n",
        "2024-01-13T13",
        {"Temp": [3.4, 3.9]},
    ),
    "YR MON": (" YR MON ANOM\n1950 12 -1.5\n1951 1 0.25\n", "1950-12", {"ANOM": [-1.5, 0.25]}),
    "seasons": ("SEAS YR ANOM\nNDJ 1950 -1.5\nDJF 1951 0.25\n", "1950-12", {"ANOM": [-1.5, 0.25]}),
    "YEAR MO DY": ("YEAR,MO,DY,T2M\n2024,2,28,3.5\n2024,2,29,4\n", "2024-02-28", {"T2M": [3.5, 4]}),
    "day first": ("dd,mm,yyyy,x\n28,2,2024,3.5\n29,2,2024,4\n", "2024-02-28", {"x": [3.5, 4]}),
    "hhmm": (
        "year,doy,hhmm,x\n2024,60,2330,1\n2024,60,2400,2\n",
        "2024-02-29T23:30",
        {"x": [1, 2]},
    ),
    "weeks": ("YEAR,WEEK,ill\n2020,52,7\n2020,53,9\n2021,1,4\n", "2020-12-21", {"ill": [7, 9, 4]}),
    "epidemic weeks": (
        "YEAR,WEEK,ill\n2014,52,7\n2014,53,9\n2015,1,4\n",
        "2014-12-21",
        {"ill": [7, 9, 4]},
    ),
    "ISO weeks": ("week,x\n2020-W53,7\n2021-W01,9\n", "2020-12-28", {"x": [7, 9]}),
    "statistical months": ("period,x\n2023M12,7\n2024M01,9\n", "2023-12", {"x": [7, 9]}),
    "afternoon": (
        "date,time,x\n1/31/2024,12:30 AM,1\n1/31/2024,1:30 PM,2\n",
        "2024-01-31T00:30",
        {"x": [1, 2]},
    ),
    "decimal date": (
        "year,month,decimal date,ppm\n1958,3,1958.2,315.7\n1958,4,1958.29,317.5\n",
        "1958-03",
        {"ppm": [315.7, 317.5]},
    ),
    "station number": (
        "STATIONS_ID;MESS_DATUM;QN_3;TMK;eor\n433;20240101;10;4.5;eor\n"
        "433;20240102;3;-999;eor\n433;20240103;3;5.5;eor",
        "2024-01-01",
        {"TMK": [4.5, NAN, 5.5]},
    ),
    "a column for each month": (
        f"Year {MONTHS}\n{year_row(2001)}\n{year_row(2002)}\n",
        "2001-01",
        {"x": MONTHLY},
    ),
    "months and their mean": (
        f"Anomalies\nYear,{MONTHS.replace(' ', ',')},J-D\n{year_row(2001, ',', 13)}\n"
        f"{year_row(2002, ',', 2)}{',***' * 11}\n",
        "2001-01",
        {"x": MONTHLY[:14]},
    ),
    "a short last year": (
        f"YEAR {MONTHS.upper()}\n{year_row(2001)}\n{year_row(2002, count=3)}",
        "2001-01",
        {"x": MONTHLY[:15]},
    ),
    "numbered months": (
        f"year,{','.join(map(str, range(1, 13)))}\n{year_row(2001, ',')}\n{year_row(2002, ',')}",
        "2001-01",
        {"x": MONTHLY},
    ),
    "months between years": (
        f" 2001 2002\n{year_row(2001)}\n{year_row(2002, count=11)} -9.9\n"
        " -9.9\n Index 3.4 from a model\n",
        "2001-01",
        {"x": MONTHLY[:23]},
    ),
    "a column for each year": (
        '"Data Source","Indicators",\n\n"Country Name","Code","1960","1961","1962",\n'
        '"North","NOR","5.5","6","",\n"South","SOU","1","2","4",\n',
        1960,
        {"North": [5.5, 6, NAN], "South": [1, 2, 4]},
    ),
    "a column for each day": (
        "Region,Lat,1/30/20,1/31/20,2/1/20\nNorth,51.5,1,3,9\nSouth,40.25,0,0,2\n",
        "2020-01-30",
        {"North": [1, 3, 9], "South": [0, 0, 2]},
    ),
}
RESAVED = {
    "as published": lambda text: text,
    "on Windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "with empty rows": lambda text: text.replace("\n", "\n\n"),
    "in lower case": str.lower,
}


@pytest.mark.parametrize("saved", RESAVED)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(read, layout, saved):
    text, first, columns = LAYOUTS[layout]
    found = read(RESAVED[saved](text))
    assert [name.lower() for name in found.names] == [name.lower() for name in columns]
    assert_allclose(found.values.T, list(columns.values()))
    assert (
        found.times[0] == first if found.dates is None else found.dates[0] == np.datetime64(first)
    )


def test_units_are_kept_beside_the_names(read):
    assert read(BUOY).units == {"WDIR": "degT", "WSPD": "m/s", "PRES": "hPa"}
    assert read(LOGGER).units == {"AirTC_Avg": "Deg C", "RH": "%"}
    for mark in ("# ", ""):
        found = read(f"{mark}time height speed\n{mark}s m m/s\n0 1.5 2\n1 2.5 3\n")
        assert (found.units, found.time_unit) == ({"height": "m", "speed": "m/s"}, "second")
    assert read("# height speed\n# m m/s\n5 2\n1 3\n4 1").names == ("height", "speed")
    assert read("# a note\n# t m s\n0 5 2\n1 1 3").names == ("m", "s")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (LOGGER, "RECORD"),
        (GAUGE, "site_no"),
        (GAUGE, "flow_cd"),
        (BUOY, "VIS"),
        (LAYOUTS["months and their mean"][0], "J-D"),
        ("t,lat,x\n0,51.5,1\n1,51.5,3", "lat"),
        ("t,x,empty\n0,1,\n1,3,", "empty"),
        (",t,x\n0,5,1\n1,6,3", "first column"),
        ("t,variable,value,depth\n0,a,1,5\n1,a,3,7", "depth"),
    ],
)
def test_a_column_that_is_left_out_is_reported(read, text, name):
    with pytest.warns(ek.FilterWarning) as caught:
        found = read(text)
    assert any("left out" in str(w.message) and name in str(w.message) for w in caught)
    assert name not in found.names


def test_columns_that_are_asked_for_are_kept(read):
    assert_array_equal(read(LOGGER, columns=["record"]).values[:, 0], [311, 312, 313])
    assert read(LAYOUTS["a column for each month"][0], time="Year").values.shape == (2, 12)
    assert read(LAYOUTS["a column for each month"][0], columns=["sst"]).names == ("sst",)
    assert read("year,mm,min\n2001,700,3\n2002,650,4").names == ("mm", "min")
    assert read("t,number,count\n0,5,1\n1,9,2\n2,4,3").names == ("number", "count")


def test_columns_of_one_name_can_be_chosen_by_number(read):
    assert read("t A ANOM B ANOM\n0 1 2 3 4\n", columns=["ANOM 2"]).values.tolist() == [[4]]


def test_a_water_year_is_not_guessed(read):
    with pytest.raises(ValueError, match="calendar order"):
        read(f"Year {MONTHS[36:]} {MONTHS[:35]}\n{year_row(2001)}\n{year_row(2002)}")


RUNS = pd.DataFrame(
    {"run": np.repeat([3, 1, 2], 4), "dose": np.repeat([5, 6, 6.5], 4), "time": [0, 1, 2, 4] * 3}
).assign(x=np.arange(12) ** 2 / 8)


@pytest.mark.parametrize("name", ["run", "tank"])
@pytest.mark.parametrize("labels", [int, "r{}".format])
@pytest.mark.parametrize("order", ["stacked", "by time"])
def test_stacked_series_are_refused_until_grouped(read, name, labels, order):
    table = RUNS.assign(run=RUNS["run"].map(labels)).rename(columns={"run": name})
    text = (table if order == "stacked" else table.sort_values("time", kind="stable")).to_csv(
        index=False
    )
    with pytest.raises(ValueError, match=f"group='{name}'"):
        read(text)
    found = read(text, group=name.upper())
    assert [series.label for series in found] == [str(labels(k)) for k in (3, 1, 2)]
    assert [series.constants for series in found] == [{"dose": dose} for dose in (5, 6, 6.5)]
    assert {series.names for series in found} == {("x",)}
    assert_array_equal(np.concatenate([series.values[:, 0] for series in found]), RUNS["x"])
    assert_array_equal(read(text, where={name: labels(1)}, columns=["x"]).values, found[1].values)
    assert len(read(text, group=False)) == 12
    with pytest.warns(ek.FilterWarning, match="pooled"):
        read(text, columns=["x"])


def test_groups_in_a_long_table_share_their_columns(read):
    text = "plot,t,species,value\nA,0,hare,5\nA,0,lynx,1\nA,1,hare,6\nB,0,hare,7\nB,1,hare,8\n"
    with pytest.raises(ValueError, match="group='plot'"):
        read(text)
    first, second = read(text, group="plot")
    assert_array_equal(first.values, [[5, 1], [6, NAN]])
    assert_array_equal(second.values, [[7, NAN], [8, NAN]])


def test_repeated_measurements_are_not_taken_for_series(read):
    assert len(read("t,x,y\n0,1,7\n0,2,8\n1,3,9\n1,5,6\n2,4,2\n2,6,3")) == 6


def test_theophylline_gives_each_subjects_dose(data):
    subjects = ek.read_observations(data("theophylline.csv"), group="Subject")
    table = pd.read_csv(data("theophylline.csv")).groupby("Subject")
    assert [series.constants["Dose"] for series in subjects] == table["Dose"].first().tolist()
    assert_array_equal(subjects[11].values[:, 0], table.get_group(12)["conc"])


def test_where_chooses_rows(read):
    text = "date,x\n2006-12-31,1\n2007-01-01,2\n2007-12-31 18:00,3\n2008-01-01,4\n"
    assert read(text, where={"time": 2007}).values.ravel().tolist() == [2, 3]
    assert read(text, where={"date": ("2007-12-31", None)}).values.ravel().tolist() == [3, 4]
    with pytest.raises(ValueError, match="leaves nothing"):
        read(text, where={"time": "1999"})


def test_columns_as_inputs(read):
    found = read("t,y,u\n2,7,1\n0,5,3\n1,6,\n", inputs={"U": "hold"})
    assert found.names == ("y",)
    for series in (found, found[1:], found.select("y")):
        assert_array_equal(series.inputs["U"]([0, 1.5, 2]), [3, 3, 1])
    long = read("t,variable,value\n0,y,5\n0,u,3\n2,u,1\n1,y,6", inputs=["u"])
    assert (long.names, long.inputs["u"](1)) == (("y",), 2)


def test_cells_beyond_a_limit(read):
    found = read("t,a,b\n0,<0.5,7\n1,2,>9\n2,< 0.5,8\n")
    assert_array_equal(found.values, [[0.5, 7], [2, 9], [0.5, 8]])
    assert_array_equal([found.kinds.low, found.kinds.high], [[0.5, -np.inf], [np.inf, 9]])
    # A later assay sees below the earlier one's limit.
    found = read("t;a\n2;<0,1\n0;<0,5\n1;0,3\n", errors={"a": "lognormal"})
    assert_array_equal(found.kinds.low[:, 0], [0.5, -np.inf, 0.1])
    long = read("t,variable,value\n0,a,<0.5\n0,b,0.2\n1,a,3\n", limits={"b": (None, 4)})
    assert_array_equal([long.kinds.low, long.kinds.high], [[0.5, -np.inf], [np.inf, 4]])


@pytest.mark.parametrize(
    "values",
    [
        np.geomspace(1e15, 1e22, 50),
        10.0 ** np.arange(15, 24),
        10.0 ** np.arange(23, 14, -1),
        [2e30, 1.9e30, 2.1e30],
        [3, 9, 30, 99],
        [20, 110, 999, 5000],
    ],
)
def test_large_measurements_are_kept(values):
    assert_array_equal(ek.Observations.from_pandas(pd.Series(values)).values[:, 0], values)


@pytest.mark.parametrize(
    ("values", "fill"),
    [(np.geomspace(1e15, 1e22, 20), 9.96921e36), (np.arange(0, 360, 15), 999), ([1, 2, 3], -1e30)],
)
def test_fill_values_among_large_or_wide_values(values, fill):
    found = ek.Observations.from_pandas(pd.Series(np.insert(np.array(values, float), 2, fill)))
    assert_array_equal(found.values[:, 0], np.insert(np.array(values, float), 2, NAN))


def zipped(contents):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.txt", contents)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_tables(read, pack):
    assert_array_equal(read(pack(BUOY.encode())).values, read(BUOY).values)
    with pytest.raises(ValueError, match="cut short"):
        read(pack(BUOY.encode())[:-20])


def test_thousands_of_columns(read, rng):
    values = rng.normal(size=(4, 7000))
    text = pd.DataFrame(values).add_prefix("c").rename_axis("time").to_csv()
    assert_array_equal(read(text).values, values)


@pytest.mark.parametrize("order", "<>")
def test_arrays_with_an_explicit_byte_order(order, tmp_path, rng):
    def ordered(array):
        return np.asarray(array, float).astype(np.dtype(float).newbyteorder(order))

    def run(observations):
        return ek.ETKF(ek.Lorenz63(), seed=0).run(observations).state_mean

    times, values = np.arange(4) / 50, rng.normal(size=(4, 3))
    expected = run(ek.Observations(times, values, 1.0))
    assert_array_equal(
        run(ek.Observations(ordered(times), ordered(values), ordered([1] * 3))), expected
    )
    np.savez(tmp_path / "a.npz", time=ordered(times), values=ordered(values))
    assert_array_equal(run(ek.read_observations(tmp_path / "a.npz", 1.0)), expected)
    members = rng.normal(size=(5, 3))
    arguments = members, members, values[0], np.ones(3)
    assert_array_equal(ek.analysis.etkf(*map(ordered, arguments)), ek.analysis.etkf(*arguments))


def test_select_keeps_what_belongs_to_each_column():
    matrix = np.arange(12.0).reshape(3, 4)
    options = {"errors": ["normal", "student", "counts"], "locations": [7, 8, 9]}
    whole = ek.Observations(
        [0, 1], [[1, 2, 3], [4, 5, 6]], [1, 2, 3], matrix, list("abc"), **options
    )
    part = whole.select(["c", "a"])
    assert_array_equal([part.values, part.std], [[[3, 1], [6, 4]], [[3, 1], [3, 1]]])
    assert_array_equal(part.operator, matrix[[2, 0]])
    assert (part[0].errors, part.locations.tolist()) == (["counts", "normal"], [9, 7])
    assert ek.Observations([0], [[1, 2, 3]]).select([False, True, True]).operator.tolist() == [1, 2]
    squares = ek.Observations([0], [[1, 2, 3]], operator=np.square).select(2)
    assert_array_equal(squares.operator(matrix[:, :3]), matrix[:, 2:3] ** 2)
    with pytest.raises(ValueError, match="'d'"):
        whole.select("d")


def test_a_row_of_totals_is_left_out(read):
    with pytest.warns(ek.FilterWarning, match="line 5.*Total"):
        assert read("t,x\n0,1\n1,5\n2,2\nTotal,8\n").values.ravel().tolist() == [1, 5, 2]


def test_one_legacy_byte_does_not_garble_the_other_names(read):
    assert read("t,Höhe,".encode() + "Bö\n0,1,2\n".encode("cp1252")).names == ("Höhe", "Bö")


def test_series_that_take_two_columns_to_tell_apart(read):
    rows = (f"{site},{plot},{t},{t * plot}.5" for site in "NS" for plot in (1, 2) for t in range(3))
    text = "\n".join(["farm,plot,t,x", *rows])
    with pytest.raises(ValueError, match=r"group=\['farm', 'plot'\]"):
        read(text)
    assert [s.label for s in read(text, group=["farm", "plot"])] == ["N,1", "N,2", "S,1", "S,2"]


def test_a_hidden_variable_keeps_its_empty_column():
    frame = pd.DataFrame({"t": range(30), "n": range(30), "hidden": NAN})
    assert ek.Observations.from_pandas(frame).names == ("n", "hidden")


def test_a_table_of_years_may_lack_some_months(tmp_path):
    (path := tmp_path / "summers.csv").write_text("Year,Jun,Jul,Sep\n2001,1,2,3\n2002,4,5,6\n")
    found = ek.read_observations(path)
    months = [f"{year}-{month:02}" for year in (2001, 2002) for month in (6, 7, 9)]
    assert_array_equal(found.dates, np.array(months, "datetime64[M]"))
    assert_array_equal(found.values[:, 0], [1, 2, 3, 4, 5, 6])
    path.write_text("Year,Dec,Jan,Feb\n2001,1,2,3\n2002,4,5,6\n")
    with pytest.raises(ValueError, match="into the next year"):
        ek.read_observations(path)


def test_a_row_of_years_alone_is_a_header(tmp_path):
    (path := tmp_path / "years.csv").write_text("2001,2002,2003,2004\n1,2,3,4\n5,6,7,8.5\n")
    found = ek.read_observations(path)
    assert_array_equal(found.times, [2001, 2002, 2003, 2004])
    assert_array_equal(found.values.T, [[1, 2, 3, 4], [5, 6, 7, 8.5]])
