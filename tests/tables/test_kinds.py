"""Each kind of awkward table, in two variations or more, as written and in disguise.

In disguise the headers are nonsense and the columns and rows are shuffled, so that only the values
can tell what a column is.
"""

import csv
import io
import random
import tracemalloc
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import openpyxl
import pandas as pd
import pytest


@dataclass
class Table:
    """`times` are headers that hold data, and so keep their text. `below` follows the rows."""

    header: list
    rows: list
    expected: object = None
    note: str = ""
    times: list = field(default_factory=list)
    below: list = field(default_factory=list)
    ordered: bool = False
    workbook: bool = False

    def saved(self, seed=None):
        header, rows, below = [*self.header, *self.times], self.rows, self.below
        if seed is not None:
            rng = random.Random(seed)
            names = {name: "".join(rng.choices("bcfgjkvwxz", k=6)) for name in self.header}
            header = [names.get(name, name) for name in header]
            rows = rows if self.ordered else rng.sample(rows, len(rows))
            order = rng.sample(range(len(header)), len(header))
            header, *moved = (
                [(row + [""] * len(order))[at] for at in order] + row[len(order) :]
                for row in (header, *rows, *below)
            )
            rows, below = moved[: len(rows)], moved[len(rows) :]
        if self.workbook:
            return workbook([header, *rows, *below])
        text = io.StringIO()
        csv.writer(text, delimiter=";").writerows([header, *rows, *below])
        return text.getvalue()


def workbook(*sheets, cells=()):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    for place in cells:
        sheet[place] = "left over"
    book.save(stream)
    return stream.getvalue()


def values(count, shift=0):
    return [400 + shift + at * 37 % 61 + at for at in range(count)]


def timed(header, start, step, count, *spellings, **more):
    """One series, whose time is spread over a column for each spelling; none is a date cell."""
    times = pd.date_range(start, periods=count, freq=step)

    def cell(time, spelling):
        return time.strftime(spelling.format(q=time.quarter)) if spelling else time.to_pydatetime()

    rows = [
        [*(cell(t, s) for s in spellings), y] for t, y in zip(times, values(count), strict=True)
    ]
    first = start[:4] if step.endswith("YS") else start
    return Table(header.split(","), rows, [(first, values(count))], **more)


def changed(table, **changes):
    return Table(**vars(table) | changes)


def monthly(count=14, **more):
    spelling = "" if more.get("workbook") else "%Y-%m"
    return timed("Month,Sold", "2018-03-01", "MS", count, spelling, **more)


def with_cells(table, column, cells):
    rows = [list(row) for row in table.rows]
    for at, cell in cells.items():
        rows[at][column] = cell
    return changed(table, rows=rows)


def with_values(table, cells, meant):
    first, numbers = table.expected[0]
    numbers = [meant if at in cells else number for at, number in enumerate(numbers)]
    return changed(with_cells(table, -1, cells), expected=[(first, numbers)])


def once(table, *columns):
    rows = [
        ["" if at in columns and cell == above[at] else cell for at, cell in enumerate(row)]
        for row, above in zip(table.rows, [[None] * 9, *table.rows], strict=False)
    ]
    return changed(table, rows=rows, ordered=True, note="hold for the empty cells below")


def panel(header, *ids):
    rows = [
        [*name, month, y + 5 * at] for at, name in enumerate(ids) for month, y in monthly().rows
    ]
    expected = [("2018-03-01", values(14, 5 * at)) for at in range(len(ids))]
    return Table(header.split(","), rows, expected)


def quarters(*labels):
    rows = [[2015 + at, *values(24)[4 * at : 4 * at + 4]] for at in range(6)]
    return Table(["Exercice"], rows, [("2015-01-01", values(24))], times=list(labels))


def with_totals(times, first, label, total):
    body = [values(len(times), shift) for shift in (0, 7, 19)]
    sums = [total(column) for column in zip(*body, strict=True)]
    names = ["Nuts", "Bolts", "Pins", label]
    rows = [[name, total(row), *row] for name, row in zip(names, [*body, sums], strict=True)]
    return Table(["Part", "Total"], rows, [(first, row) for row in body], "left out", times)


def drifting(step, drift, count):
    start = datetime(2022, 5, 1)
    rows = [[start + at * step + at // 9 * drift, y] for at, y in enumerate(values(count))]
    return Table(["When", "Load"], rows, [("2022-05-01", values(count))], workbook=True)


def beside(table, *boxes):
    rows = [row + list(box) for row, box in zip(table.rows, boxes, strict=False)]
    return changed(table, rows=rows + table.rows[len(rows) :], note="beside the table")


def twice(*cells):
    rows = [[*row, *cells] for row in monthly().rows[:2]] + monthly().rows[2:]
    return changed(monthly(), header=["Month", "Sold", "Memo", "Memo"], rows=rows)


def newest_first(table):
    return changed(table, rows=table.rows[::-1])


MILLISECOND = timedelta(milliseconds=1)
READ = {
    "years, newest first": [
        newest_first(timed("Rok,Plon", "1998-01-01", "YS", 9, "%Y")),
        newest_first(timed("Census,People", "1950-01-01", "10YS", 7, "%Y")),
    ],
    "a year and a quarter or week": [
        timed("Vuosi,Neljännes,Myynti", "2016-01-01", "QS", 16, "%Y", "{q}"),
        timed("År,Kv,Salg", "2016-07-01", "QS", 9, "%Y", "{q}. kvartal"),
        timed("År,Kv,Salg", "2016-07-01", "QS", 9, "2.0%y", "{q}"),
        timed("Période,Ventes", "2016-07-01", "QS", 9, "%Y-T{q}"),
        timed("År,Uke,Salg", "2020-10-05", "W-MON", 30, "%G", "%V"),
    ],
    "a date and a time of day": [
        timed("Dag,Klokken,Effekt", "2021-06-10", "6h", 16, "%Y-%m-%d", "%H:%M"),
        timed("Date,From,Used", "2021-06-20T20:00", "30min", 20, "%d/%m/%Y", "%I:%M %p"),
        timed("Date,At,Used", "2021-06-20", "3h", 20, "%Y-%m-%d", "%I %p"),
        timed("Date,At,Used", "2021-06-20", "90min", 40, "%Y-%m-%d", "%H.%M"),
        timed("Date,Interval,Used", "2021-06-20", "h", 50, "%Y%m%d", "%H:00-%H:59"),
    ],
    "a day of the year": [
        timed("YR,JDAY,Rain", "2019-01-01", "D", 731, "%Y", "%j"),
        timed("YR,JDAY,Rain", "2020-12-20", "D", 25, "%Y", "%j"),
    ],
    "a month with a dot": [
        timed("Kuu,Myynti", "2019-01-01", "MS", 20, "%m.%Y"),
        timed("Kuu,Myynti", "2019-08-01", "MS", 9, "%Y.%m"),
    ],
    "quarters across": [
        quarters("T1", "T2", "T3", "T4"),
        quarters("I", "II", "III", "IV"),
        quarters("1. Quartal", "2. Quartal", "3. Quartal", "4. Quartal"),
    ],
    "hours in digits": [
        timed("Stamp,Hits", "2021-02-27", "h", 60, "%Y%m%d%H"),
        timed("Stamp,Hits", "2021-12-31T09:00", "3h", 12, "%Y%m%d%H"),
    ],
    "weeks in digits": [
        timed("Uke,Salg", "2020-11-16", "W-MON", 14, "%G%V"),
        timed("Uke,Salg", "2021-02-01", "W-MON", 20, "%G%V"),
    ],
    "totals round times across": [
        with_totals(["2019-07", "2019-08", "2019-09"], "2019-07-01", "Total", sum),
        with_totals([2017, 2018, 2019, 2020], "2017", "Max", max),
    ],
    "a year written once": [
        once(timed("Year,Month,Sold", "2017-01-01", "MS", 30, "%Y", "%b"), 0),
        once(timed("År,Kv,Salg", "2016-10-01", "QS", 10, "%Y", "{q}"), 0),
        once(timed("År,Md,Dg,Salg", "2016-12-05", "D", 70, "%Y", "%m", "%d"), 0, 1),
    ],
    "an id written once": [
        once(panel("Coast,Month,Sold", ["East"], ["West"]), 0),
        once(panel("Coast,Good,Month,Sold", ["E", "Oil"], ["E", "Gas"], ["W", "Oil"]), 0, 1),
    ],
    "an accountant's zero": [
        with_values(monthly(), {2: " $ -   ", 5: "$-"}, 0),
        with_values(monthly(), {0: " -   € "}, 0),
    ],
    "a total with no label": [
        monthly(below=[["", 6000]], note="follows the last time: 16"),
        timed("Rok,Plon", "1998-01-01", "YS", 9, "%Y", below=[[], ["", 4000]], note="left out"),
    ],
    "rows of statistics": [
        monthly(below=[[], ["Sum", 6000], ["Lowest", 400], ["Spread", 20.5]], workbook=True),
        timed("År,Kv,Salg", "2016-01-01", "QS", 12, "%Y", "{q}", below=[["Snitt", "", 431]]),
    ],
    "a legend below": [
        monthly(below=[[], ["Key"], ["SOLD", "Units, net of returns"]], note="left out"),
        monthly(8, below=[["Source", "Our tills"], ["1", "Estimated"], ["Since", "long ago"]]),
    ],
    "a box beside": [
        beside(monthly(workbook=True), ["", "Target", 500], ["", "Worst", 400]),
        beside(monthly(), ["", "Year", "Sum"], ["", 2018, 4300], ["", 2019, 1800]),
        beside(monthly(), ["", "", "Rate"], ["", "", 0.19], ["checked"]),
    ],
    "names that repeat, unused": [twice("", ""), twice("late", "ask")],
    "times that drift": [
        drifting(timedelta(hours=1), MILLISECOND, 60),
        drifting(timedelta(minutes=10), -2 * MILLISECOND, 40),
    ],
}


def half_converted(spelling, count):
    days = pd.date_range("2022-03-01", periods=count).to_pydatetime()
    cells = [f"{d:{spelling}}" if d.day > 12 else d.replace(month=d.day, day=d.month) for d in days]
    rows = list(map(list, zip(cells, values(count), strict=True)))
    return Table(["Date", "Sold"], rows, "date cells and text dates are mixed", workbook=True)


def uneven(seconds, advice):
    times = pd.Timestamp("2022-05-01") + pd.to_timedelta(pd.Series(seconds).cumsum(), "s")
    rows = [[time.isoformat(), 3.5 + at % 3] for at, time in enumerate(times)]
    return Table(["Seen", "Level"], rows, advice)


def mixed(*labels):
    rows = [[label, 7.5] for label in labels] + timed("a,b", "2018-01-01", "MS", 24, "%Y %b").rows
    return Table(["Period", "Index"], rows, "mix .* save the table with times of one kind")


def uncomputed(formula, **more):
    table = with_cells(monthly(workbook=True, **more), 1, dict.fromkeys(range(14), formula))
    return changed(table, expected="formulas.*were never computed")


REFUSED = {
    "dates half converted": [half_converted("%d/%m/%Y", 70), half_converted("%m-%d-%y", 20)],
    "years, quarters and months": [mixed("2018", "2019", "2018 Q1"), mixed("2018 Q1", "2018 Q2")],
    "an uneven sensor": [
        uneven([1.003, 290.01, 333.2, 251.007, 318.9, 279.4], "--every '5 minutes'"),
        uneven([7, 3307, 4012, 3555, 3861, 3499], "--every hour"),
    ],
    "a number for no value": [
        changed(with_cells(monthly(), 1, {4: -999}), expected="--missing -999"),
        changed(with_cells(monthly(), 1, {0: 9999.9, 13: 9999.9}), expected="--missing 9999.9"),
    ],
    "formulas never computed": [uncomputed("=2*3"), uncomputed("=Z1", below=[["Sum", "=Z2"]])],
}


def variations(kinds):
    cases = {f"{k} {n}": table for k, tables in kinds.items() for n, table in enumerate(tables, 1)}
    return pytest.mark.parametrize("table", cases.values(), ids=cases)


SEEDS = [None, 1, 2]


@variations(READ)
def test_it_is_read(series, notes, table):
    for seed in SEEDS:
        assert sorted(series(table.saved(seed)).values()) == table.expected, seed
    assert table.note in notes()


@variations(REFUSED)
def test_it_is_refused_with_its_cause(series, table):
    for seed in SEEDS:
        with pytest.raises(ValueError, match=table.expected):
            series(table.saved(seed))


def spaced(table, seed, above):
    """As an instrument's text file: `above` makes the lines over the data from the header."""
    header, *rows = (line.split(";") for line in table.saved(seed).splitlines())
    return "".join(f"{line}\n" for line in [*above(header), *map("  ".join, rows)])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("mark", ["%", "#"])
def test_units_in_comments(series, seed, mark):
    table = timed("an,mois,debit", "2011-01-01", "MS", 30, "%Y", "%m")
    text = spaced(table, seed, lambda names: [f"{mark} {' '.join(names)}", f"{mark} [1] [2] [3]"])
    assert list(series(text).values()) == table.expected


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("remark", ["Provisional", "gauge was moved"])
def test_a_remark_after_a_row(series, notes, seed, remark):
    table = beside(timed("an,mois,debit", "2011-01-01", "MS", 30, "%Y", "%m"), [remark])
    prose = "These flows come from the old weir below the mill"
    text = spaced(table, seed, lambda names: [prose, " ".join(names)])
    assert list(series(text).values()) == table.expected and table.note in notes()


@pytest.mark.parametrize("name", ["Part", "xqzv"])
@pytest.mark.parametrize(
    "parts", [["T1", "T2", "T3", "T4"], [1, 2, 3, 4], ["Jan", "Feb", "Mar", "Apr", "May", "Jun"]]
)
def test_years_written_once_over_their_parts(series, name, parts):
    years = ["", 2016, *[""] * (len(parts) - 1), 2017]
    rows = [[label, *values(2 * len(parts), shift)] for label, shift in (("Pins", 3), ("Nuts", 0))]
    found = series(workbook([years, [name, *parts, *parts], *rows]))
    assert {label: [y for y in ys if y] for label, (_, ys) in found.items()} == {
        label: ys for label, *ys in rows
    }
    assert found["Pins"][0] == "2016-01-01" and len(found["Pins"][1]) in (8, 18)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "contents",
    [
        [["Table", "Starts", "Rows"], *([name, datetime(2018, 3, 1), 14] for name in "ABCD")],
        [["No.", "Table", "Rows"], *([at, f"Table {at}", 14 * at % 5] for at in range(1, 8))],
    ],
)
def test_a_sheet_of_contents_is_passed_over(series, seed, contents):
    table = monthly(workbook=True)
    rows = openpyxl.load_workbook(io.BytesIO(table.saved(seed))).active.values
    assert list(series(workbook(contents, rows)).values()) == table.expected


def test_a_sheet_with_a_fault_is_not_passed_over(series):
    faulty, other = with_cells(monthly(), 1, {3: "shut"}), monthly(5)
    with pytest.raises(ValueError, match="'shut' is not a number"):
        series(workbook(*([table.header, *table.rows] for table in (faulty, other))))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("cells", [["XFD9000"], ["B1048576"], ["XFD1048576", "A700000", "XFD1"]])
def test_a_stray_cell_costs_nothing(series, seed, cells):
    table = monthly(workbook=True)
    rows = openpyxl.load_workbook(io.BytesIO(table.saved(seed))).active.values
    content = workbook(rows, cells=cells)
    tracemalloc.start()
    try:
        assert list(series(content).values()) == table.expected
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_rows_keep_their_numbers_when_a_sheet_is_drawn_together(series):
    faulty = with_cells(monthly(), 1, {3: "shut"})
    with pytest.raises(ValueError, match="row 25, column 'Sold'"):
        series(workbook([[]] * 20 + [faulty.header, *faulty.rows], cells=["XFD9000"]))


def test_cells_all_over_a_sheet_are_refused(series):
    diagonal = [f"{openpyxl.utils.get_column_letter(3 * at)}{3 * at}" for at in range(1, 900)]
    with pytest.raises(ValueError, match="scattered over 899 rows"):
        series(workbook([], cells=diagonal))
