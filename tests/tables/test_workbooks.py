"""A sheet of a workbook gives the series that its CSV would."""

import io
import struct
import sys
import zipfile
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


YEARS = [(2000 + at, 10 + at) for at in range(12)]


def open_document(far_row=None):
    """An .ods file of `YEARS`, which ends in a million empty rows as LibreOffice's often do."""
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    row = '<table:table-row table:number-rows-repeated="{}">{}</table:table-row>'.format
    blank = '<table:table-cell table:number-columns-repeated="255"/>'
    rows = [row(1, cell(year) + cell(y)) for year, y in YEARS] + [row(far_row or 10**6, blank)]
    rows += [row(1, blank + cell(1))] if far_row else []
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml", f'<table:table table:name="S">{"".join(rows)}</table:table>'
        )
    return stream.getvalue()


def old_excel(far_row=None):
    """An .xls file of `YEARS`: BIFF8 records, in a compound file with one stream of 8 sectors."""

    def record(kind, layout="", *fields):
        return struct.pack(f"<HH{layout}", kind, struct.calcsize(f"<{layout}"), *fields)

    def entry(name, kind, child, first, size):
        name = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBBiii36xiQ", name, len(name), kind, 1, -1, -1, child, first, size)

    cells = [(row, at, y) for row, own in enumerate(YEARS) for at, y in enumerate(own)]
    cells += [(far_row, 255, 1)] if far_row else []
    book = record(0x809, "HH12x", 0x600, 5) + record(0x85, "I2xBxc", 37, 1, b"S") + record(0xA)
    book += record(0x809, "HH12x", 0x600, 16)
    book += b"".join(record(0x203, "HH2xd", *cell) for cell in cells) + record(0xA)
    header = struct.pack("<16x5H10xii4xIiiiii", 62, 3, 0xFFFE, 9, 6, 1, 1, 4096, -2, 0, -2, 0, 0)
    chain = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    folder = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    sectors = (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + header, chain)
    start = b"".join(sector.ljust(512, b"\xff") for sector in sectors)
    return start + folder.ljust(512, b"\0") + book.ljust(4096, b"\0")


@pytest.mark.parametrize("saved", [open_document, old_excel])
def test_other_kinds_of_workbook_are_read(series, saved):
    assert list(series(saved()).values()) == [("2000", [y for _, y in YEARS])]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds a process to its memory")
@pytest.mark.parametrize("saved", [open_document, old_excel])
def test_a_stray_cell_in_them_is_refused_before_it_takes_the_memory(series, saved):
    with pytest.raises(ValueError, match="a cell far away from its table"):
        series(saved(far_row=65_000))
