"""Features from a country's calendar or from one's own events. Nothing is compiled."""

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxkf

DAYS = pd.date_range("2023-01-01", "2024-12-31")


def days_of(features, name, times=DAYS):
    column = np.asarray(features)[:, features.names.index(name)]
    return [str(day.date()) for day in times[column != 0]]


def test_a_country_and_its_region():
    us, spain, madrid = (jaxkf.holiday_features(DAYS, x) for x in ("US", "ES", " es_md"))
    assert days_of(us, "Independence Day") == ["2023-07-04", "2024-07-04"]
    assert days_of(us, "New Year's Day") == ["2023-01-01", "2023-01-02", "2024-01-01"]
    assert days_of(us, "day before New Year's Day") == ["2023-12-31", "2024-12-31"]
    assert {"2023-07-03", "2024-07-05", "2024-11-29"} <= set(days_of(us, "bridge day"))
    assert days_of(us, "Easter +0") == ["2023-04-09", "2024-03-31"]
    assert "2024-05-02" in set(days_of(madrid, "holiday")) - set(days_of(spain, "holiday"))
    assert np.asarray(us).any(axis=0).all() and len(us.groups) == us.values.shape[1]


def test_the_weekend_is_the_country_s_own():
    found = jaxkf.holiday_features(DAYS, "SA")
    assert not {4, 5} & set(pd.to_datetime(days_of(found, "holiday")).day_of_week)
    assert "christmas" not in found.groups


def test_hours_keep_to_the_local_clocks():
    hours = pd.date_range("2024-07-03", periods=72, freq="h", tz="America/New_York")
    found = jaxkf.holiday_features(hours, "US")
    assert days_of(found, "holiday", hours) == ["2024-07-04"] * 24 and "hours" in found.groups


@pytest.mark.parametrize(
    ("every", "expected"),
    [
        *[("W-MON", "2024-03-25"), ("28D", "2024-03-25"), ("MS", "2024-03-01")],
        *[("ME", "2024-03-31"), ("QS", "2024-01-01"), ("QE", "2024-03-31"), ("B", "2024-03-29")],
    ],
)
def test_a_long_step_holds_the_events_within_it(every, expected):
    times = pd.date_range("2024-01-01", "2024-12-31", freq=every)
    assert days_of(jaxkf.holiday_features(times, ["2024-03-29"]), "event", times) == [expected]


@pytest.mark.parametrize(
    ("times", "holidays", "message"),
    [
        (DAYS, "USS", r"near are .*US \(United States\)"),
        (DAYS, "Spain", r"near are ES \(Spain\)"),
        (DAYS, "ES-XX", "no region 'XX'.* MD"),
        (DAYS, {"sale": ["soon"]}, "days of 'sale' must be dates"),
        (DAYS, {"sale": ["20241225"]}, "days of 'sale' must be dates"),
        (DAYS, {DAYS[0]: "sale"}, "map the name of each event"),
        (DAYS, [20241225], "must be dates"),
        (np.arange(5), "US", "times must be dates"),
        (["2024-01-01", "NaT"], "US", "missing date"),
        ([], "US", "one date or more"),
    ],
)
def test_bad_input(times, holidays, message):
    with pytest.raises(ValueError, match=message):
        jaxkf.holiday_features(times, holidays)


@pytest.mark.parametrize("zone", ["Europe/Madrid", "America/Los_Angeles"])
def test_times_in_a_zone_are_those_of_its_clocks_from_any_library(zone):
    hours = pd.date_range("2024-12-23", periods=96, freq="h", tz=zone)
    own = pl.Series(list(hours.to_pydatetime())).dt.convert_time_zone(zone)
    for times in hours, own, [x.isoformat() for x in hours]:
        found = jaxkf.holiday_features(times, "FR")
        assert days_of(found, "Christmas Day", hours) == ["2024-12-25"] * 24
        found = jaxkf.holiday_features(hours, {"sale": times[48:72]})
        assert days_of(found, "sale", hours) == ["2024-12-25"] * 24


def test_a_weekend_that_is_worked_is_a_working_day():
    found = jaxkf.holiday_features(DAYS, "CN")
    calendar = holidays.country_holidays("CN", years=[2023, 2024])
    worked = [str(x.date()) for x in DAYS[DAYS.day_of_week > 4] if calendar.is_working_day(x)]
    assert days_of(found, "working weekend") == worked and "2024-09-29" in worked
    assert not set(worked) & set(days_of(found, "long weekend"))


@pytest.mark.parametrize(
    ("code", "year", "weekend"),
    [("MY-03", 2024, {4, 5}), ("AE", 2019, {4, 5}), ("AE", 2023, {5, 6})],
)
def test_the_weekend_is_that_of_the_region_and_the_year(code, year, weekend):
    days = pd.date_range(f"{year}-01-01", f"{year}-12-31")
    found = jaxkf.holiday_features(days, code)
    assert set(pd.to_datetime(days_of(found, "long weekend", days)).day_of_week) == weekend
    assert not weekend & set(pd.to_datetime(days_of(found, "holiday", days)).day_of_week)


@pytest.mark.parametrize("code", ["GR", "RO", "RS"])
def test_an_orthodox_country_has_its_own_easter(code):
    found = jaxkf.holiday_features(DAYS, code)
    assert days_of(found, "Easter +0") == ["2023-04-16", "2024-05-05"]
    assert {"2024-04-29", "2024-04-30"} <= set(days_of(found, "Holy Week"))


@pytest.mark.parametrize(
    ("code", "shared", "local"),
    [
        ("GB", ["2024-04-01", "2024-08-26"], "2024-08-05"),
        ("CA", ["2024-05-20", "2024-10-14"], "2024-06-24"),
        ("CH", ["2024-03-29", "2024-04-01", "2024-12-26"], "2024-03-19"),
    ],
)
def test_a_country_has_the_holidays_that_most_of_its_regions_share(code, shared, local):
    found = days_of(jaxkf.holiday_features(DAYS, code), "holiday")
    assert set(shared) <= set(found) and local not in found


@pytest.mark.parametrize("code", ["LK", "ES"])
def test_years_that_a_calendar_lacks_are_refused(code):
    calendar = holidays.country_holidays(code)
    for year, outside in (calendar.start_year, -1), (calendar.end_year, 1):
        assert jaxkf.holiday_features(pd.date_range(str(year), periods=365), code).names
        with pytest.raises(ValueError, match=f"known from {calendar.start_year} to"):
            jaxkf.holiday_features(pd.date_range(str(year + outside), periods=365), code)


def test_a_week_also_holds_the_events_up_to_its_date():
    weeks = pd.date_range("2024-01-01", "2024-12-31", freq="W")
    found = jaxkf.holiday_features(weeks, ["2024-03-29"])
    assert days_of(found, "event", weeks) == ["2024-03-24"]
    assert days_of(found, "event, ending", weeks) == ["2024-03-31"]
