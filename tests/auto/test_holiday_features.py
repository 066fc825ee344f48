"""Features from a country's calendar or from one's own events. Nothing is compiled."""

import numpy as np
import pandas as pd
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
