"""A sheet of a workbook gives the series that its CSV would."""

import io
from datetime import date, datetime, time

import openpyxl
import pytest

from jaxkf._cli import reading

ROWS = [("shop", "date", "y"), ("007", date(2024, 1, 31), 1.234), ("007", date(2024, 2, 29), 2)]
EXPECTED = {"007": ("2024-01-31", [1.234, 2])}


def workbook(change=lambda book: None, **sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(stream)
    return stream.getvalue()


def test_titles_margins_and_totals_are_left_out(series):
    rows = [(), (None, "Sales"), (), *((None, *row) for row in ROWS), (None, "Total", None, 3.234)]
    assert series(workbook(Sales=rows)) == EXPECTED
    assert series(workbook(Sales=rows), header_row=4) == EXPECTED


def test_the_first_table_is_read_unless_a_sheet_is_named(series, notes):
    def hide(book):
        book["Old"].sheet_state = "hidden"

    other = [("t", "z"), (1, 5), (2, 6), (3, 7)]
    about = [("About these figures",), ("Year", 2024)]
    content = workbook(hide, About=about, Old=other, Sales=ROWS, Costs=other)
    assert series(content) == EXPECTED
    assert "read the sheet 'Sales'; for another of 'About', 'Costs', pass --sheet" in notes()
    assert series(content, sheet="costs") == {"z": ("1", [5, 6, 7])}


def test_dates_and_times_of_day_in_their_own_cells(series):
    rows = [(datetime(2024, 1, 1), time(hour), hour) for hour in range(3)]
    assert series(workbook(A=[("date", "time", "y"), *rows])) == {"y": ("2024-01-01", [0, 1, 2])}


def test_a_merged_year_holds_for_its_months(series):
    rows = [("Year", "Month", "y"), (2023, "Nov", 1), (None, "Dec", 2), (2024, "Jan", 3)]
    content = workbook(lambda book: book["A"].merge_cells("A2:A3"), A=rows)
    assert series(content) == {"y": ("2023-11-01", [1, 2, 3])}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (workbook(A=[(), *ROWS, ("007", date(2024, 3, 31), "shut")]), {}, "row 5, column 'y'"),
        (workbook(A=[*ROWS, ("007", date(2024, 3, 31), "2,5")]), {}, "row 4.*decimal mark"),
        (workbook(A=ROWS), {"sheet": "B"}, "must name one of the sheets: 'A'"),
        (workbook(A=[ROWS[0][1:], *ROWS[1:]]), {}, "row 2 has 3 cells, but the header has 2"),
        (workbook(A=[]), {}, "no sheet with anything in it"),
        (workbook(A=ROWS)[:-40], {}, "cannot read this as a workbook"),
        ("t,y\n1,2\n", {"sheet": "A"}, "--sheet is for a workbook"),
    ],
    ids=range(7),
)
def test_faults_are_named(series, content, options, message):
    with pytest.raises(ValueError, match=message):
        series(content, **options)


def test_the_limit_is_on_the_unpacked_size(series, monkeypatch):
    content = workbook(A=ROWS * 500)
    monkeypatch.setattr(reading, "MOST_BYTES", 2 * len(content))
    with pytest.raises(ValueError, match="unpack to at most"):
        series(content)
