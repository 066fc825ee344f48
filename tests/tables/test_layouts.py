"""Headers, ids and times as offices, instruments and spreadsheets lay them out."""

import calendar

import pandas as pd
import pytest

from jaxkf._tables.reading.records import read_records
from jaxkf._tables.reading.source import from_frame

MONTHS = list(calendar.month_abbr)[1:]


def lines(*rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def stages(header, labels, months=range(1, 9)):
    rows = ((f"2022-{month:02}", month, label) for month, label in zip(months, labels, strict=True))
    return lines(("date", "y", header), *rows)


@pytest.mark.parametrize(
    ("header", "labels"), [("state", "AAAAAPPP"), ("source", "aaabbbcc"), ("code", "AAAEAAAA")]
)
def test_a_column_whose_parts_join_is_no_id(series, notes, header, labels):
    assert series(stages(header, labels)) == {"y": ("2022-01-01", [1, 2, 3, 4, 5, 6, 7, 8])}
    assert f"pass --id {header}" in notes()
    assert len(series(stages(header, labels), id=header)) == len(set(labels))


@pytest.mark.parametrize(
    "content",
    [
        stages("shop", "AAAABBBB", [1, 2, 3, 4, 7, 8, 9, 10]),
        stages("shop", "ABABABAB"),
        stages("shop_id", "AAAABBBB"),
    ],
    ids=["a pause between", "in turns", "called an id"],
)
def test_other_ids_stay_until_there_is_said_to_be_none(series, content):
    assert list(series(content)) == ["A", "B"]
    assert list(series(content, id="none")) == ["y"]


def test_a_flag_does_not_split_the_series_of_a_real_id(series):
    rows = [(t, "old" if t < 4 else "new", land, t) for land in "NS" for t in range(1, 6)]
    found = series(lines(("t", "basis", "land", "y"), *rows))
    assert found == dict.fromkeys("NS", ("1", [1, 2, 3, 4, 5]))


def test_the_named_value_is_still_preferred_beside_a_flag(series):
    rows = ((t, t, 10 * t, "old" if t < 3 else "new") for t in range(1, 6))
    assert list(series(lines(("t", "value", "sample size", "basis"), *rows))) == ["value"]


def test_groups_at_scattered_x_stay_apart():
    frame = pd.DataFrame({"kind": list("aaabbb"), "x": [0.1, 0.9, 1.0, 1.4, 2.5, 3.3], "y": 1.0})
    assert read_records(from_frame(frame, {}), timed=False).roles.ids == ["kind"]


def test_a_declined_id_or_time_is_no_series(series):
    assert list(series("store,t,y\n7,1,5\n8,2,6\n", id="none")) == ["y"]
    assert series("week,sold\n51,5\n52,6\n1,7\n", time="none") == {"sold": ("0", [5, 6, 7])}
    assert list(series("none,t,y\na,1,5\nb,1,6\n", id="none")) == ["a", "b"]


def test_times_in_no_known_form_can_be_declined(series):
    content = "Period,Visits\nP1/a,4\nP1/b,9\nP2/a,7\n"
    with pytest.raises(ValueError, match="row 2, column 'Period'.*--time none"):
        series(content)
    assert series(content, time="none") == {"Visits": ("0", [4, 9, 7])}


YEARS = [(2019 + year, *range(12 * year, 12 * year + 12)) for year in range(3)]
GERMAN = ["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]
CROSSED = {
    "plain": lines(("Year", *MONTHS), *YEARS),
    "summaries": lines(
        ("Year", *MONTHS, "Annual", "DJF"), *((*row, 99, 5) for row in YEARS), ("Mean", *[1] * 14)
    ),
    "German, latest first": lines(("", *GERMAN), *YEARS[::-1], delimiter=";"),
    "numbered": lines(("year", *range(1, 13)), *YEARS),
    "alphabetical": pd.DataFrame(YEARS, columns=["yr", *MONTHS]).sort_index(axis=1).to_csv(),
    "flagged years": lines(("Year", *MONTHS, "state"), *((*r, "ffp"[r[0] - 2019]) for r in YEARS)),
    "months down": lines(*zip(("Month", *MONTHS), *YEARS, strict=True), ("Total", 9, 9, 9)),
    "numbered months down": lines(*zip(("month", *range(1, 13)), *YEARS, strict=True)),
}


@pytest.mark.parametrize("form", CROSSED)
def test_years_by_months_are_one_series(series, form):
    assert series(CROSSED[form]) == {"value": ("2019-01-01", list(range(36)))}


def test_years_by_quarters_may_have_ids(series):
    rows = [(land, year, 1, 2, 3, 4, 10) for land in "AB" for year in (2020, 2021)]
    found = series(lines(("land", "year", "Q1", "Q2", "Q3", "Q4", "Total"), *rows))
    assert found == dict.fromkeys("AB", ("2020-01-01", [1, 2, 3, 4] * 2))


def test_a_financial_year_runs_on_into_the_next(series, notes):
    rows = ((f"{year}/{year - 1999}", *values) for year, *values in YEARS)
    found = series(lines(("Year", *MONTHS[3:], *MONTHS[:3]), *rows))
    assert found == {"value": ("2019-04-01", list(range(36)))}
    assert "start in 'Apr'" in notes()


def test_columns_that_only_look_like_months_are_series(series):
    assert list(series("year,Jan,Juli,Mari\n2020,1,2,3\n2021,2,3,4\n")) == ["Jan", "Juli", "Mari"]
    assert list(series(CROSSED["plain"], value="Jan,Feb")) == ["Jan", "Feb"]


def test_a_row_that_is_no_year_is_pointed_at(series):
    rows = [(year, *range(12)) for year in (*range(2010, 2018), "20l8", 2019)]
    with pytest.raises(ValueError, match="row 10, column 'Year': '20l8' is not a year"):
        series(lines(("Year", *MONTHS), *rows))


SPACED = "1999  11  7.5\n1999  12  8.5\n2000   1  9.5\n"
DATED = "1999-11,7.5\n1999-12,8.5\n2000-01,9.5\n"
HEADED = {
    "commented header": ("# year month flow\n" + SPACED, "flow"),
    "comments after per cent signs": ("% Gauge 12\n%\n% year month flow\n" + SPACED, "flow"),
    "comments after slashes": ("// Gauge 12\n// date,flow\n" + DATED, "flow"),
    "comments round it": ("# Gauge 12, weir\n#yr mo flow\n#- - m3/s\n" + SPACED, "flow"),
    "prose as wide as the table": ("# flow by month\n" + SPACED, "column_3"),
    "prose with commas": ('# a 5" pipe, "as found\n# Gauge 12, at the weir\n' + DATED, "column_2"),
    "many comments": ("#no; header; here\n" * 300 + "date,flow\n" + DATED, "flow"),
    "commented header with commas": ("# Gauge 12\n# date,flow\n" + DATED, "flow"),
    "commented header like prose": ("#date,in use\n" + DATED, "in use"),
    "decimal year": ("1999 11 1999.87 7.5\n1999 12 1999.96 8.5\n2000 1 2000.04 9.5\n", "column_4"),
    "units": ("date,flow\n,m3/s\n" + DATED, "flow"),
    "units throughout": ("date,flow\nUTC,litres\n" + DATED, "flow"),
    "units in brackets": ("Monat,flow\n[-],[l]\n" + DATED, "flow"),
    "codes": ("Label,flow\nSeries code,4711\nUpdated,2024-03-01\nPeriod,\n" + DATED, "flow"),
    "a code last": ("Label,flow\nSeries code,00047110\n" + DATED, "flow"),
    "field and ticker": ("Field,flow\nTicker,XY\nDate,\n" + DATED, "flow"),
    "unnamed year and month": (
        "River\n;;flow\n;;1990=100\n1999;November;7,5\n1999;Dezember;8,5\n2000;Januar;9,5\n",
        "flow",
    ),
    "a date last": ("Label,flow\nUpdated,2024-03-01\n" + DATED, "flow"),
    "a title like a header": ("Date,Monday\nMonat,flow\n" + DATED, "flow"),
    "a line above the footnotes": (
        "date,Index\n" + DATED + "_____\nAll rights reserved\n",
        "Index",
    ),
    "numbered periods": ("Year,Period,flow\n1999,M11,7.5\n1999,M12,8.5\n2000,M01,9.5\n", "flow"),
}


@pytest.mark.parametrize("form", HEADED)
def test_the_header_is_told_from_comments_units_and_codes(series, form):
    content, name = HEADED[form]
    assert series(content) == {name: ("1999-11-01", [7.5, 8.5, 9.5])}


@pytest.mark.parametrize(
    "header",
    ["Field,in,in,out,out\nGate,A,B,A,B\nDate,,,,\n", ",in,,out,\ndate,A,B,A,B\n"],
    ids=["repeated", "over groups"],
)
def test_names_that_repeat_are_joined_with_those_above(series, header):
    found = series(header + "2024-01,1,2,3,4\n2024-02,1,2,3,4\n")
    assert {name: values[0] for name, (_, values) in found.items()} == {
        "in/A": 1,
        "in/B": 2,
        "out/A": 3,
        "out/B": 4,
    }


def test_a_commented_header_outranks_a_row_with_a_gap(series):
    found = series("#y,kind\n7,A\n,B\n2,A\n3,B\n")
    assert found == {"A": ("0", [7, 2]), "B": ("1", [3])}


@pytest.mark.parametrize("header", ["land,2020,2015,2010", "#land,2020,2015,2010"])
def test_years_across_may_fall_in_long_steps(series, header):
    assert series(f"{header}\nA,1,2,3\nB,4,5,6\n")["A"] == ("2010", [3, 2, 1])


def test_a_faulty_row_under_a_short_header_is_no_header(series):
    rows = "".join(f"2023;{month};1.5\n" for month in MONTHS[1:])
    with pytest.raises(ValueError, match="row 3.*'20z3' is not a year"):
        series(";;flow\n-;;\n20z3;Jan;1.5\n" + rows)


def test_an_index_of_prices_is_no_saved_index(series):
    assert list(series("t,Index,Change\n1,100,0\n2,104,4\n")) == ["Index", "Change"]
    assert list(series("index,t,Change\n7,1,0\n9,2,4\n")) == ["Change"]


def test_a_first_row_of_data_is_not_lost_as_a_header(series):
    assert series("t,v\ns,m/s\n1,5\n2,6\n") == {"v": ("1", [5, 6])}
    assert list(series("tag,t,y\n#a,1,5\n#a,2,6\n")) == ["#a"]
    for first in ("soon,6.5\n", "1999-10,shut\n"):
        with pytest.raises(ValueError, match="row 2.*--missing"):
            series("date,flow\n" + first + DATED)


HOURS = pd.date_range("2021-12-31 21:00", periods=6, freq="h")


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("Year,Month,Day,Hour,", "{0:%Y,%m,%d},{0.hour},"),
        ("Jahr,Monat,Tag,Stunde,Minute,", "{0:%Y,%m,%d,%H,%M},"),
        ("year,month,day,time,", "{0:%Y,%m,%d,%H:%M},"),
        ("hr,date,", "{0.hour},{0:%d.%m.%Y},"),
        ("YYYYMMDD,HH,", "{0:%Y%m%d,%H},"),
        ("Date,Hour Ending,", "{1:%Y-%m-%d},{2},"),
    ],
)
def test_the_hour_is_part_of_the_time(series, header, spelling):
    before = HOURS - pd.Timedelta(1, "h")
    rows = (spelling.format(t, b, b.hour + 1) + "1\n" for t, b in zip(HOURS, before, strict=True))
    assert series(f"{header}load\n" + "".join(rows)) == {"load": ("2021-12-31T21:00", [1] * 6)}


def test_hours_worked_and_numbered_shops_are_no_times(series):
    found = series("name,date,hour\nA,2024-01-01,8\nB,2024-01-01,6\nA,2024-01-02,7\n")
    assert found["A"] == ("2024-01-01", [8, 7])
    assert list(series("date,hour,pay\n2024-01-01,8,80\n2024-01-02,6,60\n")) == ["hour", "pay"]
    rows = ((year, branch, 100 * branch + year) for year in (2020, 2021) for branch in range(1, 13))
    assert len(series(lines(("year", "branch", "y"), *rows))) == 12


@pytest.mark.parametrize(
    ("spelling", "frequency", "step"),
    [("%m/%d/%Y", "MS", "month"), ("%d/%m/%Y", "MS", "month"), ("%m/%d/%y", "QS", "quarter")]
    + [("%d-%m-%Y %H:%M", "6h", "6 hours")],
)
def test_of_two_readings_the_evenly_spaced_one_is_taken(grid, notes, spelling, frequency, step):
    dates = pd.date_range("2022-10-01", periods=9, freq=frequency).delete(5)
    found = grid(lines(("date", "y"), *((date.strftime(spelling), 1) for date in dates)))
    assert str(found.step) == step and list(found.records.times) == list(dates.to_numpy())
    assert "if that is wrong, pass --dates" in notes()


def test_two_even_readings_are_still_refused(grid):
    with pytest.raises(ValueError, match="ambiguous"):
        grid(lines(("date", "y"), *((f"{month}/1/2023", 1) for month in range(1, 13))))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.5 p", "2.5 bep", ": c", "4.5"], [1.5, 2.5, None, 4.5]),
        (["1,5 (r)", "2,5*", "3,5e", "4,5 [x]"], [1.5, 2.5, 3.5, 4.5]),
        (["1 200 e", "2 e", "3 P", "4"], [1200, 2, 3, 4]),
    ],
)
def test_flags_are_left_off_their_values(series, notes, cells, values):
    found = series(lines(("t", "rate"), *enumerate(cells), delimiter="\t"))
    assert found == {"rate": ("0", values)} and f"as {cells[0]!r}" in notes()


@pytest.mark.parametrize("cell", ["4.5 k", "4.5M", "4.5 bn", "4.5b", "$4.5 b", "4.5 kg"])
def test_a_letter_that_may_scale_a_value_is_no_flag(series, cell):
    with pytest.raises(ValueError, match="row 4, column 'y'.*is not a number"):
        series(f"t,y\n1,1.5\n2,2.5\n3,{cell}\n")


def test_rows_of_data_that_start_with_a_per_cent_sign_are_no_comments(series):
    found = series("% of all,2020,2021,2022\n% urban,1,2,3\n% rural,4,5,6\nother,7,8,9\n")
    assert {name: values for name, (_, values) in found.items()} == {
        "% urban": [1, 2, 3],
        "% rural": [4, 5, 6],
        "other": [7, 8, 9],
    }


def test_a_value_in_a_row_without_its_year_is_pointed_at(series):
    rows = [(year, *range(12)) for year in (*range(2010, 2014), "", *range(2015, 2020))]
    with pytest.raises(ValueError, match="row 6, column 'Year': a value has no time"):
        series(lines(("Year", *MONTHS), *rows))


@pytest.mark.parametrize("form", ["excel", "unix"])
def test_dates_across_are_not_taken_for_counts_of_days_or_seconds(series, form):
    with pytest.raises(ValueError, match=f"column '2024-01-01': .* under --dates {form}"):
        series("shop,2024-01-01,2024-01-02,2024-01-03\nA,1,2,3\n", dates=form)
