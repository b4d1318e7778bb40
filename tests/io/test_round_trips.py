"""Random series, written in each layout by pandas or xarray, must come back as they were."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

import enkfml as ek
from enkfml.results.export import csv_row

pytestmark = pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
NAMES = ["Höhe", "flow rate", "hare", "x2"]


@st.composite
def series(draw, step=None):
    """A frame with gaps, uneven times, and values of any size. Its first row is whole."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows, columns = draw(st.integers(3, 30)), draw(st.integers(1, len(NAMES)))
    values = rng.normal(size=(rows, columns)) * 10.0 ** rng.integers(-8, 25, columns)
    values[1:][rng.random((rows - 1, columns)) < 0.2] = np.nan
    ticks = np.cumsum(rng.integers(1, 20, rows))
    step = step or draw(st.sampled_from(["", "D", "h", "s"]))
    times = np.datetime64("1987-12-30", step) + ticks if step else ticks / 8
    return pd.DataFrame(values, pd.Index(times, name="time"), NAMES[:columns])


def check(found, frame):
    assert found.names == tuple(frame.columns)
    assert_array_equal(found.values, frame.to_numpy())
    assert_array_equal(found.times if found.dates is None else found.dates, frame.index)


def as_text(draw, table, path, **options):
    separator, decimal = draw(st.sampled_from([",.", ";,", "\t.", "\t,", "|."]))
    text = table.to_csv(
        sep=separator,
        decimal=decimal,
        na_rep=draw(st.sampled_from(["", "NA", "NaN", "#N/A"])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\n\n"])),
        **options,
    )
    title = draw(st.sampled_from(["", "Survey of 2021\n", "# made by hand\n\n"]))
    path.write_bytes((title + text).encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"]))))


def wide(draw, frame, path):
    as_text(draw, frame, path)


def long(draw, frame, path):
    rows = frame.reset_index().melt("time")
    as_text(draw, rows.sample(frac=1, random_state=0), path, index=False)
    return {"columns": list(frame.columns)}


def workbook(draw, frame, path):
    frame[:] = frame.map(lambda value: float(f"{value:.15g}"))  # all that a spreadsheet keeps
    with path.open("wb") as stream:
        frame.to_excel(stream, startrow=draw(st.integers(0, 3)), engine="openpyxl")


def netcdf(draw, frame, path):
    frame.columns = [f"v{k}" for k in range(frame.shape[1])]
    frame.to_xarray().to_netcdf(path, engine=draw(st.sampled_from(["scipy", "h5netcdf"])))


def npz(draw, frame, path):
    with path.open("wb") as stream:
        np.savez(stream, time=frame.index, values=frame, names=list(frame.columns))


@pytest.mark.parametrize("write", [wide, long, workbook, netcdf, npz])
@settings(max_examples=15)
@given(st.data(), series())
def test_layout(tmp_path, write, choices, frame):
    options = write(choices.draw, frame, tmp_path / "data") or {}
    check(ek.read_observations(tmp_path / "data", **options), frame)


@settings(max_examples=15)
@given(st.data(), series("m"), st.sampled_from(["YY MM DD hh mm", "Year Month Day Hour Minute"]))
def test_dates_in_columns(tmp_path, choices, frame, header):
    parts = [getattr(frame.index, part) for part in ("year", "month", "day", "hour", "minute")]
    table = frame.set_axis(pd.MultiIndex.from_arrays(parts, names=header.split()))
    as_text(choices.draw, table, tmp_path / "data")
    check(ek.read_observations(tmp_path / "data"), frame)


@settings(max_examples=15)
@given(st.data(), series("M"))
def test_a_column_for_each_month(tmp_path, choices, frame):
    column = frame.iloc[:, 0].dropna()
    table = column.set_axis([column.index.year.rename("Year"), column.index.month]).unstack()
    table = table.reindex(columns=range(1, 13))
    table.columns = pd.date_range("2000", periods=12, freq="MS").strftime("%b")
    as_text(choices.draw, table, tmp_path / "data")
    found = ek.read_observations(tmp_path / "data")
    present = ~np.isnan(found.values[:, 0])
    assert_array_equal(found.values[present, 0], column)
    assert_array_equal(found.dates[present], column.index)


@settings(max_examples=15)
@given(st.data(), st.lists(series("h"), min_size=1, max_size=3))
def test_stacked_series(tmp_path, choices, frames):
    frames = [frame.iloc[:, :1] for frame in frames]
    as_text(choices.draw, pd.concat(dict(enumerate(frames)), names=["plot"]), tmp_path / "data")
    found = ek.read_observations(tmp_path / "data", group="plot", columns=NAMES[:1], missing=[])
    for one, frame in zip(found, frames, strict=True):
        check(one, frame)


@given(arrays(float, (5, 3)))
def test_written_numbers_read_back_exactly(table):
    rows = [[float(cell or "nan") for cell in row.split(",")] for row in map(csv_row, table)]
    assert_array_equal(rows, table)
