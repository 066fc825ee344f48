"""Steps, gaps and future times, against the calendar of pandas."""

import numpy as np
import pandas as pd
import pytest


def table(times, values=None):
    values = range(len(times)) if values is None else values
    return "ds,y\n" + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True))


def times_of(grid, count, series=0):
    return grid.times(np.full(count, series), np.arange(count))


@pytest.mark.parametrize(
    ("frequency", "step"),
    [("D", "day"), ("B", "weekday"), ("W-WED", "week"), ("28D", "4 weeks"), ("h", "hour")]
    + [("15min", "15 minutes"), ("250ms", "250 milliseconds"), ("MS", "month"), ("ME", "month")]
    + [("QS", "quarter"), ("QE", "quarter"), ("6ME", "2 quarters"), ("YS", "year"), ("YE", "year")],
)
@pytest.mark.parametrize("start", ["1959-11-02", "2023-12-29"])
def test_the_step_is_found_and_carried_into_the_future(grid, frequency, step, start):
    dates = pd.date_range(start, periods=60, freq=frequency)
    kept = np.setdiff1d(np.arange(30), [1, 7, 8, 20])
    found = grid(table(dates[kept]))
    assert str(found.step) == step
    np.testing.assert_array_equal(found.positions, kept)
    np.testing.assert_array_equal(times_of(found, 60), dates.to_numpy())


def test_each_series_keeps_its_day_of_the_month(grid):
    found = grid(
        "id,ds,y\nA,2024-01-30,1\nA,2024-02-29,1\nB,2024-03-15,1\nB,2024-04-15,1\n"
        "C,2024-04-30,1\nC,2024-05-31,1\n"
    )
    third = found.times(np.arange(3), np.full(3, 2)).astype("M8[D]").astype(str)
    assert third.tolist() == ["2024-03-30", "2024-05-15", "2024-06-30"]


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (["2023-11", "2023-12"], "2024-01-01"),
        (["11/2023", "12/2023"], "2024-01-01"),
        (["11.2023", "12.2023"], "2024-01-01"),
        (["202311", "202312"], "2024-01-01"),
        (["2023M11", "2023M12"], "2024-01-01"),
        (["Nov-99", "Dec-99"], "2000-01-01"),
        (["November 2023", "Dez 2023"], "2024-01-01"),
        (["2023Q3", "2023-Q4"], "2024-01-01"),
        (["Q3 2023", "Q4 2023"], "2024-01-01"),
        (["2020-W52", "2020-W53"], "2021-01-04"),
        (["01.03.2024", "01.04.2024"], "2024-05-01"),
        (["1/13/2024 11:00 PM", "1/13/2024 11:30 PM"], "2024-01-14"),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], "2024-03-31T02:00"),
        (["2024-03-31T00:00+01:00", "2024-04-01T00:00+02:00"], "2024-04-02"),
    ],
)
def test_periods_and_zones(grid, times, following):
    assert times_of(grid(table(times)), 3)[-1] == np.datetime64(following)


@pytest.mark.parametrize(
    ("times", "positions", "following"),
    [
        ([1990, 1995, 2005], [0, 1, 3], 2010),
        ([-2, -1, 1], [0, 1, 3], 2),
        ([0.1, 0.2, 0.4, 0.5, 0.6], [0, 1, 3, 4, 5], 0.7),
        ([1990.0, 1990.083, 1990.167, 1990.25, 1990.5], [0, 1, 2, 3, 6], 1990 + 7 / 12),
        ([1700000000000000001, 1700000000000000003], [0, 1], 1700000000000000005),
    ],
)
def test_plain_numbers_as_times(grid, times, positions, following):
    found = grid(table(times))
    assert found.positions.tolist() == positions
    assert times_of(found, positions[-1] + 2)[-1] - following == pytest.approx(0, abs=1e-9)


def test_numbers_that_stand_for_dates(grid):
    serials = table([45292, 45323, 45352, 45383])
    with pytest.raises(ValueError, match="--dates excel"):
        grid(serials)
    assert times_of(grid(serials, dates="excel"), 5)[-1] == np.datetime64("2024-05-01")
    assert times_of(grid(table([0, 86400]), dates="unix"), 3)[-1] == np.datetime64("1970-01-03")


def test_a_series_runs_from_its_first_value_to_its_last(series):
    found = series("t,a,b,c\n1,,1,\n2,5,2,\n3,6,,\n")
    assert found == {"a": ("2", [5, 6]), "b": ("1", [1, 2]), "c": ("3", [None])}


@pytest.mark.parametrize(("how", "value"), [("sum", 5), ("mean", 2.5), ("first", 1), ("last", 4)])
def test_repeated_times_are_combined_as_asked(series, how, value):
    content = table([1, 2, 2, 3, 2, 3, 2, 4], [0, "", 1, "", 4, "", "", 9])
    assert series(content, duplicates=how) == {"y": ("1", [0, value, None, 9])}


@pytest.mark.parametrize(
    ("every", "step"),
    [("MS", "month"), ("ME", "month"), ("M", "month"), ("2MS", "2 months"), ("QS-OCT", "quarter")]
    + [("YS", "year"), ("W-MON", "week"), ("15min", "15 minutes"), ("5ms", "5 milliseconds")]
    + [(pd.offsets.MonthBegin(), "month"), (pd.Timedelta(6, "h"), "6 hours")],
)
def test_steps_as_pandas_spells_them(grid, every, step):
    times = pd.date_range("2024-01-01", periods=4, freq="MS" if step == "month" else every)
    found = grid(table(times), every=every)
    assert (str(found.step), found.positions.tolist()) == (step, [0, 1, 2, 3])


def test_days_are_not_gathered_into_other_weeks_than_were_asked_for(grid):
    with pytest.raises(ValueError, match="do not lie on --every W-WED.*pass --every week"):
        grid(table(pd.date_range("2024-01-01", periods=30)), every="W-WED", duplicates="sum")


def test_days_add_up_to_months_and_weeks(series):
    days = table(pd.date_range("2024-01-01", "2024-03-31").date, [1] * 91)
    assert series(days, every="month", duplicates="sum")["y"] == ("2024-01-01", [31, 29, 31])
    assert series(days, every="weekly", duplicates="sum")["y"] == ("2024-01-01", [7] * 13)


@pytest.mark.parametrize(
    ("times", "row", "every"),
    [
        ([f"2024-01-{day:02}" for day in (1, 8, 16, 22, 29)], 4, "week"),
        ([f"2024-{month:02}-{1 + (month == 5):02}" for month in range(1, 13)], 6, "month"),
        (pd.date_range("2024-01", periods=12, freq="BME").date, r"\d+", "month"),
        ([f"2024-01-01 {t}" for t in ("00:00", "01:00", "01:59:58", "03:00", "04:00")], 4, "hour"),
        ([0, 0.5, 1.0, 1.3, 2.0, 2.5], 5, "0.5"),
    ],
)
def test_uneven_times_are_refused_until_the_step_is_given(grid, times, row, every):
    with pytest.raises(ValueError, match=f"row {row}, column 'ds'.*not evenly.*--every {every}"):
        grid(table(times))
    assert grid(table(times), every=every).positions.tolist() == list(range(len(times)))


@pytest.mark.parametrize("year", ["2204", "2042", "1024"])
def test_a_mistyped_year_is_pointed_at(grid, year):
    dates = [str(day) for day in pd.date_range("2023-01", periods=24, freq="MS").date]
    dates[15] = year + dates[15][4:]
    with pytest.raises(ValueError, match=f"row 17, column 'ds': {year}-04-01 lies.*--max-gap"):
        grid(table(dates))
    assert grid(table(dates), max_gap=20_000).lengths[0] > 200


def test_a_long_pause_between_two_runs_is_only_a_gap(grid):
    assert grid(table([*range(30), *range(5000, 5030)])).lengths.tolist() == [5030]


def test_a_grid_beyond_the_limit_is_refused_before_it_is_made(grid):
    seconds = [f"2024-01-01 00:00:{s:02}" for s in range(9)] + ["9024-01-01 00:00:09"]
    with pytest.raises(ValueError, match="row 11.*at most 10,000,000 steps"):
        grid(table(seconds), max_gap=10**15)
    rows = "".join(f"{name},{t},1\n" for name in range(20) for t in (0, 1, 9_000_000))
    with pytest.raises(ValueError, match="at most 100,000,000 steps"):
        grid("id,t,y\n" + rows, max_gap=10**15)


@pytest.mark.parametrize(("times", "every"), [([1, 2], "day"), (["2024-01", "2024-02"], "5")])
def test_a_step_of_the_wrong_kind_is_refused(grid, times, every):
    with pytest.raises(ValueError, match=f"--every {every} must be"):
        grid(table(times), every=every)
