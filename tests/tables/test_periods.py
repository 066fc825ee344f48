"""Sums over periods, steps with no row, and series that end early."""

import numpy as np
import pandas as pd
import pytest

from jaxkf._tables.reading.grid import on_grid
from jaxkf._tables.reading.records import read_records
from jaxkf._tables.reading.source import from_frame


def ones(**times):
    return "id,ds,y\n" + "".join(f"{name},{t},1\n" for name, own in times.items() for t in own)


def span(first, last, frequency="D"):
    return pd.date_range(first, last, freq=frequency)


SHOP_HOURS = span("2023-05-01", "2023-05-04 12:00", "h")


@pytest.mark.parametrize(
    ("times", "every", "expected"),
    [
        (span("2023-01-20", "2023-04-02"), "month", ("2023-02-01", [28, 31])),
        (span("2023-01-02", "2023-03-30"), "month", ("2023-02-01", [28])),
        (span("2023-05-03", "2023-05-23"), "week", ("2023-05-08", [7, 7])),
        (span("2023-02", "2023-11", "MS"), "quarter", ("2023-04-01", [3, 3])),
        (span("2023-01", "2023-09", "ME"), "quarter", ("2023-01-01", [3, 3])),
        (span("2023-05-01", "2023-08-29", "B"), "month", ("2023-05-01", [23, 22, 21])),
        (span("2023-05-01", "2023-05-03", "12h"), "day", ("2023-05-01", [2, 2])),
        (
            SHOP_HOURS[(SHOP_HOURS.hour > 8) & (SHOP_HOURS.hour < 18)],
            "day",
            ("2023-05-01", [9] * 3),
        ),
        (range(3, 32), "10", ("10", [10, 10])),
    ],
)
def test_part_periods_are_left_out_of_sums(series, notes, times, every, expected):
    assert series(ones(a=times), every=every, duplicates="sum") == {"a": expected}
    assert "only in part" in notes()


@pytest.mark.parametrize(
    ("times", "every"),
    [
        (span("2023-04-03", "2023-09-29", "B"), "month"),  # from a Monday to a Friday
        (span("2023-01-07", "2023-03-25", "W-SAT"), "month"),
        (span("2022-01", "2023-12", "MS"), "year"),
        (span("2023-01", "2023-12-31", "ME"), "quarter"),
        ([day for day in span("2023-05-01", "2023-05-20") if day.weekday() < 6], "week"),
    ],
)
def test_whole_periods_are_kept(series, notes, times, every):
    assert sum(series(ones(a=times), every=every, duplicates="sum")["a"][1]) == len(times)
    assert "only in part" not in notes()


def test_each_series_has_its_own_ends_and_a_mean_needs_no_whole_period(series):
    content = ones(a=span("2023-01-01", "2023-03-31"), b=span("2023-01-15", "2023-03-31"))
    found = series(content, every="month", duplicates="sum")
    assert found == {"a": ("2023-01-01", [31, 28, 31]), "b": ("2023-02-01", [28, 31])}
    assert series(content, every="month", duplicates="mean")["b"] == ("2023-01-01", [1, 1, 1])


def test_a_rare_series_loses_the_period_that_the_table_stops_in(series):
    rare = ["2023-01-10", "2023-02-20", "2023-03-02"]
    content = ones(a=span("2023-01-01", "2023-03-04"), b=rare)
    assert series(content, every="month", duplicates="sum")["b"] == ("2023-01-01", [1, 1])


def test_a_rare_series_may_pause_without_losing_its_last_period(series):
    rare = [f"2023-{day}" for day in ("01-02", "01-05", "01-20", "01-30", "02-02")]
    content = ones(a=span("2023-01-01", "2023-02-28"), b=rare)
    assert series(content, every="month", duplicates="sum")["b"] == ("2023-01-01", [4, 1])


def test_days_start_at_local_midnight(series):
    hours = pd.date_range("2023-03-25", "2023-03-27 23:00", freq="h", tz="Europe/Lisbon")
    assert series(ones(a=hours), every="day", duplicates="sum")["a"] == ("2023-03-25", [24, 23, 24])
    options = {"every": "day", "duplicates": "sum"}
    grid = on_grid(read_records(from_frame(pd.DataFrame({"ds": hours, "y": 1}), options)))
    assert grid.records.values.tolist() == [24, 23, 24]


def test_times_that_are_even_on_the_clocks_keep_their_step():
    times = span("2023-03-24", "2023-03-28", "6h").tz_localize("Europe/Lisbon")
    grid = on_grid(read_records(from_frame(pd.DataFrame({"ds": times, "y": 1}), {})))
    assert str(grid.step) == "6 hours"
    np.testing.assert_array_equal(grid.positions, range(len(times)))


def test_no_row_can_mean_zero_up_to_the_end_of_the_table(series):
    content = "id,ds,y\na,2023-05-01,3\na,2023-05-05,\na,2023-05-09,4\nb,2023-05-07,2\n"
    assert series(content, every="day")["a"][1] == [3, *[None] * 7, 4]
    assert series(content, every="day", zero_fill=True) == {
        "a": ("2023-05-01", [3, 0, 0, 0, None, 0, 0, 0, 4]),
        "b": ("2023-05-07", [2, 0, 0]),
    }


def test_zeros_do_not_fill_a_part_period(series):
    content = ones(a=span("2023-01-01", "2023-04-04"), b=["2023-01-30", "2023-04-02"])
    found = series(content, every="month", duplicates="sum", zero_fill=True)
    assert found == {"a": ("2023-01-01", [31, 28, 31]), "b": ("2023-01-01", [1, 0, 0])}


def test_a_series_is_not_run_on_beyond_the_limit(grid):
    with pytest.raises(ValueError, match="'a' ends 15,000,000 steps before the table does"):
        grid(ones(a=[0, 1], b=[15_000_000, 15_000_001]), zero_fill=True)
