"""What could mean two things stops the reading, for a file as for a frame. Good data do not."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxkf import tables
from jaxkf._cli.app import app
from jaxkf._tables.holidays import events_in
from jaxkf._tables.reading.source import from_frame

DAYS = pd.date_range("2024-01-01", periods=120)


def random():
    return np.random.default_rng(1)


def daily(values, **others):
    return pd.DataFrame({"date": DAYS[: len(values)], "y": values, **others})


def long(**columns):
    return pd.concat([daily(y, shop=name) for name, y in columns.items()], ignore_index=True)


def saved(frame):
    return frame.to_csv(index=False)


def replaced(values, places, value):
    return np.where(np.isin(np.arange(len(values)), places), value, values)


HEAT, VISITS = random().normal(20, 2, 120).round(1), random().integers(120, 190, 120)
BALANCE = random().normal(0, 900, 120).round(2)
COUNTS, SKEWED = random().poisson(1, 120), random().lognormal(5, 0.8, 120).round()


@pytest.mark.parametrize(
    ("values", "places", "placeholder"),
    [
        (HEAT, [7, 8], -200),
        (VISITS, range(40, 120), -200),
        (SKEWED, [3, 50], -200),
        (VISITS, [3, 50, 51], -1),
        (HEAT, [0, 119], 85),
        (HEAT - 90, [5, 9], -127),
        (HEAT + 990, [5, 9], 1),
        (10 * HEAT - 200, [5, 9], -200),
        (replaced(HEAT, [8], 3000), [5, 9], 777),
        (np.tile([20, 20.5, 21], 40), [5, 9], 500),
        (np.full(120, 20), [5, 9], -200),
        (5 * HEAT - 90, [5, 9], -99),
        (COUNTS, [60], 9999),
        (HEAT, [60], 9.969209968386869e36),
        (BALANCE, [5, 70], -999),
        (BALANCE.round(), range(30, 34), -999),
        (BALANCE.round() + 10_200, [3, 50, 90], 9999),
    ],
    ids=range(17),
)
def test_a_placeholder_is_never_forecast_from(series, values, places, placeholder):
    frame, text = long(a=replaced(values, places, placeholder), b=1e4 * HEAT), f"{placeholder:.15g}"
    with pytest.raises(ValueError, match=f"row {places[0] + 2}, column 'y'") as refusal:
        series(saved(frame))
    assert f"--missing {text}," in str(refusal.value) and "--missing none" in str(refusal.value)
    found = series(saved(frame), missing=[text])["a"][1]
    assert [y for y in found if y is not None] == pytest.approx(np.delete(values, places))
    assert series(saved(frame), missing=["none"])["a"][1][places[0]] == placeholder
    with pytest.raises(ValueError, match="missing='none'"):
        tables.forecast("level", frame, 1)


def test_each_placeholder_is_named_in_turn_and_a_regressor_may_have_one(series):
    content = saved(daily(replaced(HEAT, [4, 5], -999), price=replaced(VISITS, [9], 99999)))
    with pytest.raises(ValueError, match="row 11, column 'price'.*--missing 99999"):
        series(content, regressors="price", missing=["-999"])


@pytest.mark.parametrize(
    "values",
    [
        np.where(DAYS.day_of_week == 6, 0, 30 * VISITS),
        np.minimum(VISITS, 170),
        replaced(COUNTS, [3, 40], -1),
        replaced(COUNTS * (COUNTS > 1) * (1 + np.arange(120) % 3), [3, 40], 100),
        np.repeat([4.99, 5.49, 19.99], 40),
        np.tile([-1, 0, 1], 40),
        replaced(VISITS, [50], 5000),
        999 - 7 * np.arange(120),
        replaced(VISITS + 850, [3, 50, 90], 999),
        np.repeat([*range(900, 1100, 10), 999], [3] * 20 + [60]),
    ],
    ids=["closed", "sold out", "returns", "packs", "prices", "signs", "one spike", "a real 999"]
    + ["ties are usual", "values are held"],
)
def test_far_or_repeated_values_that_are_real_are_read(series, values):
    assert series(saved(daily(values)))["y"][1] == list(values)


@pytest.mark.parametrize(
    ("content", "options", "place"),
    [
        ("t,y\n1,4\n2,5%\n3,6\n", {}, "row 3, column 'y': '5%' is in one series with '4'"),
        ("id,2021,2022,2023\na,1,2,3\nb,4%,5%,6\n", {}, "row 3, column '2023': '6'"),
        ("t,y,x\n1,4,1%\n2,5,2%\n3,6,3\n", {"regressors": "x"}, "row 4, column 'x': '3'"),
    ],
)
def test_a_percentage_among_bare_numbers_is_ambiguous(series, content, options, place):
    with pytest.raises(ValueError, match=place):
        series(content, **options)


def test_one_series_may_be_in_percent_and_another_not(series):
    found = series("id,t,y\na,1,5%\na,2,0\nb,1,3\nb,2,4\n")
    assert found == {"a": ("1", [0.05, 0]), "b": ("1", [3, 4])}


@pytest.mark.parametrize("size", [1, HEAT], ids=["a flag", "a discount"])
def test_a_regressor_whose_zeros_may_be_empty_cells(series, caplog, size):
    content = saved(daily(VISITS, offer=np.where(COUNTS > 1, size, np.nan)))
    with pytest.raises(ValueError, match="column 'offer'.*write 0.*--missing ''"):
        series(content, regressors="offer")
    series(content, regressors="offer", missing=[""])
    series(saved(daily(VISITS, lag=replaced(HEAT, range(30), np.nan))), regressors="lag")
    # No level was set for the logger, so these are what a user of the library sees.
    assert [x.split()[0] for x in caplog.messages] == [str(np.sum(COUNTS <= 1)), "30"]


def test_zeros_are_not_dropped_for_lack_of_regressors(series):
    content = saved(daily(COUNTS, price=HEAT)[COUNTS > 0])
    with pytest.raises(ValueError, match="no regressors.*--no-zero-fill"):
        series(content, regressors="price", zero_fill=True)


def test_among_many_skewed_series_a_chance_tie_is_no_placeholder(grid):
    values = random().integers(1, 12, (40, 30))
    values[:, 7] = 100 + np.arange(40)
    values[0, 8], values[1, 7] = 100, 999
    assert len(grid(saved(long(**{f"s{at}": y for at, y in enumerate(values)}))).lengths) == 40


@pytest.mark.parametrize(
    "values",
    [COUNTS, 6 * COUNTS, 9.99 * COUNTS, COUNTS > 0, random().poisson(3, 120), SKEWED * (COUNTS > 0)]
    + [VISITS * (COUNTS > 1)],
    ids=["counts", "packs", "one price", "events", "few zeros", "takings", "rare orders"],
)
def test_zeros_that_have_no_rows_are_asked_about(series, values):
    values = np.trim_zeros(values.astype(float).round(2))
    frame = daily(values)[values > 0]
    with pytest.raises(ValueError, match="pass --zero-fill, .* --no-zero-fill"):
        series(saved(frame))
    with pytest.raises(ValueError, match="zero_fill=True, .* zero_fill=False"):
        tables.forecast("level", frame, 1)
    assert series(saved(frame), zero_fill=True)["y"][1] == list(values)
    assert series(saved(frame), zero_fill=False)["y"][1] == [y or None for y in values]


@pytest.mark.parametrize(("flag", "told"), [("--zero-fill", " 0 "), ("--no-zero-fill", " 2 ")])
def test_the_command_takes_both_answers(monkeypatch, flag, told):
    content = "t,y\n1,1\n2,1\n4,2\n5,1\n7,1\n"
    assert "--no-zero-fill" in CliRunner().invoke(app, "fit", input=content).stderr
    result = CliRunner().invoke(app, f"fit --model unknown {flag}", input=content)
    assert f"{told}missing" in result.stderr


def test_the_empty_cells_of_a_pivot_table_are_asked_about(series):
    counts = {"a": [1, 0, 2, 1, 0, 1, 3, 1], "b": [2, 1, 0, 0, 1, 1, 0, 0]}
    content = saved(pd.DataFrame({"date": DAYS[:8], **counts}).replace(0, np.nan))
    with pytest.raises(ValueError, match="'a' has nothing for 2 of its 8 steps"):
        series(content)
    assert {name: y for name, (_, y) in series(content, zero_fill=True).items()} == counts


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        (COUNTS, random().random(120) < 0.7),
        (VISITS, random().random(120) < 0.7),
        (SKEWED, random().random(120) < 0.9),
        (SKEWED, abs(np.arange(120) - 60) > 40),
        (HEAT + 60, random().random(120) < 0.4),
    ],
    ids=["zeros are written", "large counts", "a few gaps", "one outage", "a level"],
)
def test_other_absent_rows_are_gaps(grid, values, kept):
    np.testing.assert_array_equal(grid(saved(daily(values)[kept])).records.values, values[kept])


@pytest.mark.parametrize(
    ("times", "absent", "every", "sums"),
    [
        (DAYS[:91], slice(35, 50), "month", [310, 140, 310]),
        (pd.date_range("2024", periods=9, freq="MS"), slice(4, 5), "quarter", [30, 20, 30]),
    ],
)
def test_a_sum_over_an_outage_is_asked_about(series, times, absent, every, sums):
    content = saved(pd.DataFrame({"date": times.delete(absent), "y": 10}))
    options = {"every": every, "duplicates": "sum"}
    with pytest.raises(ValueError, match="sum may be too low.*--no-zero-fill"):
        series(content, **options)
    assert series(content, zero_fill=True, **options)["y"][1] == sums
    assert series(content, zero_fill=False, **options)["y"][1] == [sums[0], None, sums[2]]


def test_holidays_leave_a_weekly_sum_as_it_is(series):
    days = pd.bdate_range("2024-12-09", "2025-01-03").delete([12, 13])
    content = saved(pd.DataFrame({"date": days, "y": 10}))
    assert series(content, every="week", duplicates="sum")["y"][1] == [50, 50, 30, 50]


@pytest.mark.parametrize(
    ("name", "slip", "rows"),
    [
        ("North", "NORTH", [5]),
        ("North", "north", range(12, 20)),
        ("North", "North.", [0]),
        ("New York", "NewYork", [3, 9]),
        ("Zürich", "Zurich", [19]),
        ("North", "Nroth", [19]),
        ("007", "7", range(15, 20)),
    ],
)
def test_an_id_that_is_spelled_in_two_ways_is_named(series, name, slip, rows):
    frame = long(**{name: HEAT[:20], "South": HEAT[20:40]})
    frame.loc[rows, "shop"] = slip
    for alone in (False, True):
        with pytest.raises(
            ValueError, match=f"row {rows[0] + 2}, column 'shop': '{slip}'.*'{name}'"
        ):
            series(saved(frame[:20] if alone else frame))
    with pytest.raises(ValueError, match=f"'{slip}' seems to be another spelling of '{name}'"):
        tables.forecast("level", frame, 1, id="shop")


@pytest.mark.parametrize(
    "names", [("Shop A", "Shop B"), ("item12", "item13"), ("North", "South"), ("1-12", "11-2")]
)
def test_a_new_series_is_no_slip(series, names):
    frame = long(**{names[0]: HEAT[:20], "other": HEAT[20:40]})
    frame.loc[19, "shop"] = names[1]
    assert set(series(saved(frame))) == {*names, "other"}


@pytest.mark.parametrize("slip", ["SPRING FAIR", "spring  fair"])
def test_an_event_is_one_whatever_its_capitals(slip):
    frame = pd.DataFrame({"name": ["Spring Fair", slip], "date": DAYS[[3, 50]]})
    events = events_in(from_frame(frame, {})).events
    assert {name: len(days) for name, days in events.items()} == {"Spring Fair": 2}


KINDS = daily(VISITS[:42], kind=[*"WWWWWAU"] * 6)
STAGES = daily(VISITS[:42], stage=["final"] * 30 + ["provisional"] * 12)
NUMBERED = long(**{"17": HEAT[:21], "18": HEAT[21:42]}).rename(columns={"shop": "k"})


@pytest.mark.parametrize("frame", [KINDS, STAGES, NUMBERED], ids=["kinds", "stages", "numbered"])
@pytest.mark.parametrize("again", [slice(20, 23), slice(None)], ids=["a few", "all"])
def test_repeated_rows_do_not_change_the_series(series, frame, again):
    repeated = saved(pd.concat([frame, frame[again]]))
    assert series(repeated, duplicates="first") == series(saved(frame))
    with pytest.raises(ValueError, match="twice.*--duplicates first"):
        series(repeated)


def test_revised_rows_do_not_change_the_series(series):
    found = series(saved(pd.concat([KINDS, KINDS[20:23].assign(y=150)])), duplicates="last")
    assert found == {"y": ("2024-01-01", list(replaced(VISITS[:42], range(20, 23), 150)))}


@pytest.mark.parametrize("step", [1, 7])
def test_numbers_that_may_be_a_spreadsheets_dates(series, step):
    frame = pd.DataFrame({"date": 45292 + step * np.arange(9), "y": HEAT[:9]})
    with pytest.raises(ValueError, match="dates='excel'.*every=1"):
        tables.forecast("level", frame, 1)
    assert series(saved(frame), dates="excel")["y"][0] == "2024-01-01"
    assert series(saved(frame), every=step)["y"][0] == "45292"


@pytest.mark.parametrize("content", ["t;y\n1;1,012\n2;987\n", "t,y\n1,987\n2,1.012\n"])
def test_a_mark_that_looks_like_thousands_beside_hundreds(series, content):
    with pytest.raises(ValueError, match="can be read in two ways"):
        series(content)
    assert series("t,y\n1,987\n2,101.125\n")["y"][1] == [987, 101.125]


@pytest.mark.parametrize(("start", "spelling"), [("1920", "%b-%y"), ("1995", "%d.%m.%y")])
def test_two_digit_years_stay_in_one_run(grid, start, spelling):
    months = pd.date_range(start, periods=12 * 70, freq="MS")
    content = pd.DataFrame({"date": months, "y": 5}).to_csv(index=False, date_format=spelling)
    np.testing.assert_array_equal(grid(content).records.times, months)
