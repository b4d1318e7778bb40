import datetime

import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek


@pytest.fixture
def read_book(tmp_path):
    def from_rows(rows, shown=None, cells=(), **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell in book.active["A"][1:] if shown else ():
            cell.number_format = shown
        for place, value in dict(cells).items():
            book.active[place] = value
        book.save(tmp_path / "book.xlsx")
        return ek.read_observations(tmp_path / "book.xlsx", **options)

    return from_rows


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "h:mm", "mm:ss.0", None])
def test_durations_run_on_past_a_day(read_book, shown):
    hours = [0, 0.5, 23, 24, 25.25, 24 * 70]
    cells = [h / 24 if shown else datetime.timedelta(hours=h) for h in hours]
    found = read_book([["elapsed", "x"], *zip(cells, [3, 1, 4, 1, 5, 9], strict=True)], shown)
    assert_allclose(found.times, [3600 * h for h in hours])
    assert found.time_unit == "second"


def test_a_formula_with_no_stored_value_is_named(read_book):
    with pytest.raises(ValueError, match="cell B3 has a formula"):
        read_book([["t", "x"], [0, 1], [1, "=B2*2"], [2, 3]])


@pytest.mark.parametrize("place", ["XFD1048576", "XFD2", "A1048576"])
@pytest.mark.filterwarnings("ignore::enkfml.FilterWarning")
def test_a_far_note_is_no_part_of_the_table(read_book, place):
    found = read_book([["t", "x"], [0, 1.5], [1, 2], [2, 3]], cells={place: "checked"})
    assert_array_equal(found.values, [[1.5], [2], [3]])


def test_sheets(read_book):
    rows = [["t", "x"], [0, 1.5], [1, 2]]
    assert len(read_book(rows, sheet="sheet")) == len(read_book(rows, sheet=0)) == 2
    for sheet in ("other", 3):
        with pytest.raises(ValueError, match="sheet"):
            read_book(rows, sheet=sheet)


def test_a_table_need_not_start_in_the_corner(read_book):
    rows = [["Survey"], [None, None, "t", None, None, "x"]]
    found = read_book(rows + [[None, None, t, None, None, x] for t, x in enumerate([4, 1, 7])])
    assert (found.names, found.values[:, 0].tolist()) == (("x",), [4, 1, 7])
