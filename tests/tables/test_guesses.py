"""What only looks like a time, a total or a label stays what it is, and advice loses nothing."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from jaxkf._tables.reading.records import read_records
from jaxkf._tables.reading.source import from_frame

DAYS = [str(day.date()) for day in pd.date_range("2023-11-20", periods=30)]
YEARS = range(2010, 2018)


def lines(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [[header], *rows])


def noise(*at):
    return 50 + hash(at) % 9 + 0.5


def numbered(header, numbers, level=0):
    rows = ((year, n, level * (n * 3 % 7) + noise(year, n)) for year in YEARS for n in numbers)
    return lines(header, rows)


@pytest.mark.parametrize(
    ("content", "count"),
    [
        (numbered("year,k,sold", range(1, 11)), 10),
        (numbered("year,k,sold", [1, 2]), 2),
        (numbered("year,age,sold", range(100)), 100),
        (numbered("year,region,sold", range(1, 5)), 4),
        (numbered("year,product_code,sold", range(1, 13)), 12),
        (numbered("year,StoreNo,sold", range(1, 5)), 4),
        (
            lines(
                "a,b", zip([1931, 2088, 1902, 2040, 1977, 1950], [5, 9, 2, 7, 3, 8], strict=True)
            ),
            2,
        ),
        (
            lines(
                "k,year,sold", ((n, y, 99 * n + noise(y, n)) for n in range(1, 5) for y in YEARS)
            ),
            4,
        ),
        (
            lines(
                "store,week,sold", ((n, w, noise(n, w)) for n in (2001, 2002) for w in range(1, 9))
            ),
            2,
        ),
        (lines("date,due,price", ((d, m, 5) for d in DAYS for m in ("Mar", "Jun"))), 2),
        (lines("year,S1,S2,S3,S4", ((year, 5, 6, 7, 8) for year in YEARS)), 4),
        (lines("date,T1,T2,T3,T4", ((day, 5, 6, 7, 8) for day in DAYS)), 4),
        (lines("date,a,b,Total", ((day, 5, 6, 11) for day in DAYS)), 3),
        (lines("date,eur,b", ((day, f"1.{2000 + at}", 6) for at, day in enumerate(DAYS))), 2),
        (lines("date,a,,b", ((day, 5, "", "7" * (at > 20)) for at, day in enumerate(DAYS))), 2),
        (lines("a,b", ((10 * at, noise(at)) for at in range(20))), 2),
        (lines("firm,2020,2021,2022", [("Eni", 1, 2, 3), ("BP", 2, 2, 2), ("Total", 9, 1, 1)]), 3),
        (lines("firm,2020,2021,2022,2023", [("Eni", 1, 2, 3, 4), ("BP", 2, 2, 2, 2)]), 2),
    ],
    ids=range(18),
)
def test_series_that_look_like_something_else_stay_series(series, content, count):
    assert len(series(content)) == count


@pytest.mark.parametrize(
    ("content", "counts"),
    [
        (numbered("year,k,sold", range(1, 5), level=200), {"id": 4, "time": 1}),
        (
            lines("date,k,sold", ((d, h, 5.5) for d in DAYS for h in range(8, 18))),
            {"id": 10, "time": 1},
        ),
        (lines("a,b,sold", ((2021, n, noise(n)) for n in range(1, 10))), {"every": 1}),
        (
            lines("a,b,sold", ((a, b, 5.5) for a, b in zip(DAYS, DAYS[1:], strict=False))),
            {"time": 1},
        ),
        (lines("k,2020,2021,2022", ((n, 5, 6, 7) for n in (31, 32, 33))), {"id": 3, "time": 3}),
        (lines("k,sold", ((n, noise(n)) for n in (45292, 45323, 45352, 45383))), {"dates": 1}),
    ],
    ids=range(6),
)
def test_where_two_readings_remain_each_option_that_is_named_works(series, content, counts):
    with pytest.raises(ValueError) as refusal:
        series(content)
    for option, count in counts.items():
        advised = re.findall(rf"--{option} (?!none)([\w,]*\w)", str(refusal.value))
        assert advised and all(len(series(content, **{option: x})) == count for x in advised)


@pytest.mark.parametrize(
    "content",
    [
        lines("k,sold", ((year, 5.5) for year in (2011, 1950, 1987, 2003, 1962))),
        lines("k,sold", ((month, 5.5) for month in ["Jan", "Feb", "Mar"] * 2)),
        lines("month,day,sold", ((day[5:7], day[8:], 5.5) for day in DAYS)),
        numbered("a,b,sold", range(53)),
        lines("k,sold", ((f"{m} {y}", 5.5) for y in (2022, 2021) for m in ("luty", "styczeń"))),
        lines("a,b,sold", ((2020 + at // 12, at % 12 + 1, 5.5) for at in (8, 9, 10, 12, 13))),
    ],
    ids=range(6),
)
def test_what_looks_like_a_time_is_never_passed_over(series, content):
    with pytest.raises(ValueError, match="looks like.*--time"):
        series(content)


def test_columns_that_are_named_as_the_time_may_come_in_any_order(grid):
    for time in ("a,b", "b,a"):
        assert str(grid(numbered("a,b,sold", range(1, 5), level=200), time=time).step) == "quarter"


def test_a_header_that_says_month_is_believed(series):
    assert series(numbered("year,month,sold", range(1, 5)))["sold"][1][4:12] == [None] * 8


def test_a_financial_year_runs_on_down_the_rows(series, notes):
    months = [*range(4, 13), 1, 2, 3]
    rows = ((2020 + at // 12, month, at) for at, month in enumerate(months * 2))
    assert series(lines("year,month,y", rows)) == {"y": ("2020-04-01", list(range(24)))}
    assert "start in month 4" in notes()


def test_columns_that_give_the_date_again_are_no_series(series):
    rows = ((day, day[:4], day[5:7], 5) for day in DAYS)
    assert list(series(lines("date,a,b,sold", rows))) == ["sold"]


def test_remarks_and_rare_figures_are_not_carried_down(series):
    rows = [(d, 5, 7 + at if at % 3 == 0 else "", "new" * (at == 0)) for at, d in enumerate(DAYS)]
    found = series(lines("date,sold,target,remark", rows))
    assert list(found) == ["sold", "target"] and found["target"][1][:4] == [7, None, None, 10]


def test_subtotals_between_the_series_are_left_out(series):
    rows = [("North", DAYS[0], 1), ("", DAYS[1], 2), ("", DAYS[2], 3), ("North Total", "", 6)]
    rows += [("South", DAYS[0], 4), ("", DAYS[1], 5), ("", DAYS[2], 6), ("Grand Total", "", 21)]
    found = series(lines("area,date,sold", rows))
    assert found == {"North": (DAYS[0], [1, 2, 3]), "South": (DAYS[0], [4, 5, 6])}


@pytest.mark.parametrize(
    "last", ["2023-12-32", "20.12.2O23", "2023-12-20*", "20 Dec 2023 at 10 or 11"]
)
def test_a_mistyped_last_time_is_no_footer(series, last):
    with pytest.raises(ValueError, match="row 32.*is not a date"):
        series(lines("date,sold", ((day, 5) for day in [*DAYS, last])))


def test_a_split_number_is_no_remark(series):
    rows = [(day, "1,250" if day == DAYS[9] else 900, "fine") for day in DAYS]
    with pytest.raises(ValueError, match="row 11 has 4 cells"):
        series(lines("date,sold,remark", rows))


@pytest.mark.parametrize(
    "rows",
    [
        [(day if at % 5 else "", 5) for at, day in enumerate(DAYS)],
        [(day if at % 5 else "ditto", 5) for at, day in enumerate(DAYS)],
        [(day, 5 if at % 5 else "<0.5") for at, day in enumerate(DAYS)],
        [(day, 5.5 if at != 9 else "4.5 k") for at, day in enumerate(DAYS)],
    ],
    ids=range(4),
)
def test_figures_are_never_to_be_called_missing(series, rows):
    with pytest.raises(ValueError, match="correct it") as refusal:
        series(lines("date,sold", rows))
    assert "--missing" not in str(refusal.value)


def test_copies_of_rows_are_not_to_be_added_up(series):
    with pytest.raises(ValueError, match="copies, keep one with --duplicates first"):
        series(lines("date,sold", ((day, 5) for day in DAYS * 2)))


def test_zeros_that_only_stand_in_for_the_results_of_formulas(series):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream) as book:
        sheet = book.add_worksheet()
        for at, row in enumerate([("date", "sold"), *((day, "=2+3") for day in DAYS)]):
            sheet.write_row(at, 0, row)
    with pytest.raises(ValueError, match="30 formulas, such as that in B2, were never computed"):
        series(stream.getvalue())


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_frames_are_read_by_the_same_rules(read):
    rows = [(year if q == 1 else "", q, noise(year, q)) for year in YEARS for q in range(1, 5)]
    frame = read(io.BytesIO(lines("a,b,sold", [*rows, ("", "", 9)]).encode()))
    records = read_records(from_frame(frame, {}))
    np.testing.assert_array_equal(records.times, pd.date_range("2010", periods=32, freq="QS"))
    assert records.values.tolist() == [row[2] for row in rows]

    months = pd.date_range("2019-09", periods=9, freq="MS")
    frame = read(io.BytesIO(lines("a,sold", ((f"{m:%m.%Y}", 5.5) for m in months)).encode()))
    np.testing.assert_array_equal(read_records(from_frame(frame, {})).times, months)


@pytest.mark.parametrize("library", [pd, pl])
def test_durations_beyond_a_day_are_no_footers(library):
    frame = library.DataFrame({"k": np.arange(60).astype("m8[h]").astype("m8[us]"), "sold": 5.5})
    assert len(read_records(from_frame(frame, {})).times) == 60


def test_an_index_of_years_is_the_time():
    records = read_records(from_frame(pd.Series([3, 4, 8], index=[2023, 2022, 2021]), {}))
    assert records.times.tolist() == [2021, 2022, 2023] and records.values.tolist() == [8, 4, 3]


def test_a_regression_on_columns_is_not_stopped_by_doubts_about_the_time():
    frame = pd.DataFrame({"built": [1987, 1950, 2011, 1962], "rooms": [3, 2, 5, 4], "y": 1.5})
    records = read_records(from_frame(frame, {"regressors": "rooms"}), timed=False)
    assert records.roles.values == ["y"] and records.roles.times == []


def test_numbers_that_were_declared_to_be_dates_are_not_compared_with_unix_times():
    crops = [460, 422, 410, 455, 431, 447, 402, 438]
    frame = pd.DataFrame({"Rok": range(2006, 1998, -1), "Plon": crops})
    assert read_records(from_frame(frame, {"dates": "excel"})).values.tolist() == crops[::-1]
