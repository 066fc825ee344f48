"""The tables in ../shared/tables, which are not part of the repository."""

import pytest

# The number of series, the step, the length of each, and part of a note.
READ = {
    "accounting_zero.csv": (1, "month", 8, ""),
    "clock_as_id.csv": (1, "6 hours", 12, ""),
    "contents_sheet_first.xlsx": (3, "month", 12, "read the sheet 'Data'"),
    "day_of_year.csv": (1, "day", 730, ""),
    "filled_hours.xlsx": (1, "hour", 300, ""),
    "hour_in_digits.csv": (1, "hour", 72, ""),
    "id_written_once.csv": (2, "month", 12, ""),
    "legend_below.csv": (2, "month", 8, "left out"),
    "merged_years.xlsx": (3, "month", 36, ""),
    "month_dot_year.csv": (1, "month", 24, ""),
    "quarter_as_month.csv": (1, "quarter", 12, ""),
    "quarters_across.csv": (1, "quarter", 20, ""),
    "remark_after_row.txt": (2, "month", 12, "beside the table"),
    "repeated_unused_names.csv": (1, "month", 6, ""),
    "side_box.xlsx": (1, "month", 36, "beside the table"),
    "start_time_as_id.csv": (1, "6 hours", 12, ""),
    "stats_rows.xlsx": (1, "month", 36, "left out"),
    "stray_far_cell.xlsx": (1, "month", 36, ""),
    "stray_last_row.xlsx": (1, "month", 36, ""),
    "total_in_id.csv": (2, "month", 4, "left out"),
    "units_comment.txt": (1, "month", 36, ""),
    "unlabelled_total.csv": (1, "day", 6, "left out"),
    "week_in_digits.csv": (1, "week", 12, ""),
    "year_written_once.csv": (1, "month", 36, ""),
    "years_newest_first.csv": (1, "1", 10, ""),
}
REFUSED = {
    "formulas_uncached.xlsx": "never computed",
    "half_converted.xlsx": "date cells and text dates are mixed",
    "kind_of_day.csv": "'riders' has the time 2023-01-22 twice",
    "minus_200.csv": "--missing -200",
    "minus_999.csv": "--missing -999",
    "no_rows_for_zeros.csv": "--zero-fill.*--no-zero-fill",
    "stray_far_cell.ods": "a cell far away",
    "uneven_sensor.csv": "--every '10 minutes'",
    "years_quarters_months.csv": "save the table with times of one kind",
}


@pytest.mark.parametrize("name", READ)
def test_it_is_read_without_a_gap(grid, notes, reference_data, name):
    count, step, length, note = READ[name]
    found = grid((reference_data.parent / "tables" / name).read_bytes())
    assert (str(found.step), found.lengths.tolist()) == (step, [length] * count)
    assert (found.records.values == found.records.values).sum() == count * length
    assert note in notes()


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_with_its_cause(grid, reference_data, name):
    with pytest.raises(ValueError, match=REFUSED[name]):
        grid((reference_data.parent / "tables" / name).read_bytes())
