"""The model "auto", holidays and totals, in frames and in the command."""

import io

import jax
import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxkf
from jaxkf import tables
from jaxkf._cli import run
from jaxkf._cli.app import app
from jaxkf._tables.holidays import holidays_at
from jaxkf._tables.job import Job
from jaxkf._tables.models import forecaster_for
from jaxkf._tables.reading.grid import on_grid
from jaxkf._tables.reading.records import read_records
from jaxkf._tables.reading.source import from_frame

COLUMNS = ["series", "ds", "mean", "median", "std", "lower", "upper", "status"]


def grid_of(frame, **options):
    return on_grid(read_records(from_frame(frame, options)))


def job_of(grid, spec):
    return Job(forecaster_for(grid, spec), grid, {})


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line, text=None: CliRunner().invoke(app, line, text, catch_exceptions=False)


@pytest.fixture(scope="module")
def riders():
    """Two years of days, with a week, a year, holidays, a price and a dip that ends each year."""
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-01", "2025-01-23")
    features = jaxkf.holiday_features(days, "US")
    off = features.values[:, features.names.index("holiday")]
    price, dip = rng.normal(size=len(days)), (days.month == 12) & (days.day >= 23)
    logs = 0.2 * np.sin(2 * np.pi * days.day_of_year.to_numpy() / 365.25) - 0.1 * price
    logs += -0.9 * (days.day_of_week >= 5) - 0.6 * off - 0.5 * dip
    y = 1000 * np.exp(logs + 0.03 * rng.normal(size=len(days)))
    return pd.DataFrame({"ds": days, "y": y, "price": price})


@pytest.mark.slow
def test_a_backtest_learns_holidays_and_regressors_and_does_not_see_the_future(riders):
    # The origins are 28 November, which is Thanksgiving, and 26 December.
    options = {"origins": 2, "predict": True, "holidays": "US", "regressors": "price"}
    rows = tables.backtest("auto", riders, 28, **options)
    assert set(rows.status) == {"OK"} and rows.origin.iloc[-1] == pd.Timestamp("2024-12-26")
    errors = abs(np.log(rows["median"] / rows.observed))
    assert errors.mean() < 0.05 and errors.max() < 0.25 and (rows.lower > 0).all()
    assert ((rows.lower < rows.observed) & (rows.observed < rows.upper)).mean() > 0.85

    other = riders.copy()
    other.loc[other.ds > rows.origin[0], "y"] *= -1e9
    other.loc[other.ds > rows.ds[27], "price"] *= 1e9
    changed = tables.backtest("auto", other, 28, **options)
    np.testing.assert_array_equal(rows[COLUMNS[2:7]][:28], changed[COLUMNS[2:7]][:28])
    assert not np.allclose(rows["mean"][28:], changed["mean"][28:])


def ahead_of(Y, prices=1.0):
    """Forecasts of the last 28 days, by the program that the backtest above compiles."""
    days, ids = pd.date_range("2023-01-01", periods=Y.shape[1]), np.arange(len(Y))
    frame = pd.DataFrame({"unique_id": ids.repeat(len(days)), "ds": np.tile(days, len(Y))})
    frame["y"] = np.where(days < days[-28], Y, np.nan).ravel()
    frame["price"] = np.broadcast_to(prices, Y.shape).ravel()
    options = {"holidays": "US", "regressors": "price", "missing": "none"}
    groups = (x for _, x in frame.groupby(frame.unique_id // 8))
    rows = pd.concat([tables.forecast("auto", x, 28, **options) for x in groups])
    return {name: rows[name].to_numpy().reshape(len(Y), 28) for name in COLUMNS[2:]}


DAYS = pd.date_range("2023-01-01", "2025-01-04")
NOISE = np.random.default_rng(2).normal(size=(20, len(DAYS)))


@pytest.mark.thorough
@pytest.mark.parametrize("doubled", [DAYS.is_month_end, DAYS.day == 20], ids=["last", "20th"])
def test_days_of_the_month_are_learned(doubled):
    usual = 1000.0 * (1 + doubled)
    np.testing.assert_allclose(ahead_of(usual + 30 * NOISE)["mean"] / usual[-28:], 1, atol=0.06)


@pytest.mark.thorough
def test_a_regressor_or_a_holiday_can_say_that_a_shop_is_closed():
    flags = np.random.default_rng(3).random(NOISE.shape) > 0.1
    is_open = flags & ~((DAYS.month == 12) & (DAYS.day == 25))
    flags[:, (DAYS.month == 12) & (DAYS.day == 25)] = True
    found, is_open = ahead_of(is_open * (4000 + 200 * NOISE), flags * 1.0), is_open[:, -28:]
    assert set(found["status"].flat) == {"OK"} and not found["upper"][~flags[:, -28:]].any()
    assert np.all(found["median"][~is_open] == 0)
    np.testing.assert_allclose(found["mean"][is_open], 4000, 0.08)


@pytest.mark.thorough
def test_intervals_hold_on_holidays_whose_effect_varies():
    features = jaxkf.holiday_features(DAYS, "US")
    off = features.values[:, np.isin(features.groups, ["holiday", "beside"])].any(axis=1)
    Y = 1000 + 20 * NOISE - off * np.random.default_rng(4).normal(300, 50, NOISE.shape)
    found = ahead_of(Y)
    inside = (found["lower"] <= Y[:, -28:]) & (Y[:, -28:] <= found["upper"])
    assert inside[:, off[-28:]].mean() > 0.9 and 0.9 < inside[:, ~off[-28:]].mean() < 0.995


@pytest.mark.slow
def test_one_more_day_compiles_nothing_and_each_shop_has_its_own_days_and_status(compilations):
    usual = 1000.0 * (1 + np.stack([DAYS.is_month_end, DAYS.day == 20, DAYS.day == 0]))
    Y, prices = usual + 30 * NOISE[:3], np.outer([0, 0, 1], DAYS[-5] <= DAYS)
    ahead_of(Y[:, :-1], prices[:, :-1])
    compilations.clear()
    found = ahead_of(Y, prices)
    assert not compilations and list(found["status"][:, 0]) == ["OK", "OK", "UNKNOWN_EFFECT"]
    np.testing.assert_allclose(found["mean"], usual[:, -28:], rtol=0.06)


def test_a_holiday_that_comes_into_a_short_table_brings_no_new_column():
    grid = grid_of(pd.DataFrame({"ds": DAYS[100:160], "y": 1.0}), holidays="US")
    before, after = (holidays_at(job_of(grid, "auto"), 0, np.arange(x))[0] for x in (60, 100))
    assert before.groups == after.groups and before.values.any(0).sum() < after.values.any(0).sum()


def explained(past):
    """Check that the parts add up, and give whether each value is in its one-step interval."""
    parts = past.loc[:, "level":"closed"]
    np.testing.assert_allclose(parts.sum(axis=1), past["mean"], atol=1e-9)
    return (past.forecast_lower <= past.observed) & (past.observed <= past.forecast_upper)


@pytest.mark.slow
def test_smooth_shows_the_parts_and_the_outliers(command):
    months, rng = np.arange(64), np.random.default_rng(0)
    season, price = 20 * np.sin(2 * np.pi * months / 12), rng.normal(size=64)
    level, closed = 300.0 + 150 * (months >= 40), (months % 12 == 7) | (months < 2)
    y = (level + season - 9 * price + rng.normal(size=64) + 90 * (months == 25)) * ~closed
    y[13] = np.nan
    frame = pd.DataFrame({"ds": pd.date_range("2019-01-01", periods=64, freq="MS"), "p": price})
    frame = pd.concat([frame.assign(id="a", y=y), frame.assign(id="b", y=7.0)[10:]])
    result = command("smooth --model auto --regressors p --plot a.png", frame.to_csv(index=False))
    past, flat = (x for _, x in pd.read_csv(io.StringIO(result.stdout)).groupby("id"))
    inside = explained(past)
    assert past.outlier.dtype == bool and np.flatnonzero(past.outlier).tolist() == [25]
    assert not inside[[25, 40]].any() and inside.mean() > 0.85 and "1 outlier" in past.chosen[0]
    assert not past.loc[closed, ["mean", "upper", "forecast_upper"]].any(axis=None)
    truth = np.column_stack([level, season, -9 * (price - price[~closed].mean())])
    found = past[["level", "season_12", "p_effect"]]
    np.testing.assert_allclose(found[~closed], truth[~closed], atol=6)
    signal = (level + season - 9 * price) * ~closed
    assert np.mean((past.lower <= signal) & (signal <= past.upper)) > 0.8
    assert np.all((past.upper < past.forecast_upper + 5)[20:40])
    assert explained(flat).all() and set(flat.status) == {"CONSTANT"} and not flat.outlier.any()
    assert matplotlib.image.imread("a.png").std() > 0.05


@pytest.mark.thorough
def test_the_parts_of_counts_add_up_in_the_past_and_ahead():
    days = pd.date_range("2024-01-01", periods=200)
    rate = np.array([2, 2, 2, 2, 2, 6, 0])[days.day_of_week]
    frame = pd.DataFrame({"ds": days, "y": np.random.default_rng(0).poisson(rate)})
    past, ahead = tables.smooth("auto", frame), tables.forecast("auto", frame, 7, parts=True)
    assert explained(past).mean() > 0.93 and "as counts" in past.chosen[0]
    assert np.mean(abs(past["mean"] - rate)) < 0.4 and not np.any(past.forecast_upper[1:] % 1)
    np.testing.assert_allclose(ahead.loc[:, "level":"closed"].sum(axis=1), ahead["mean"], atol=1e-9)
    assert ahead.season_7.idxmax() == 1 and ahead["mean"][2] == 0


@pytest.mark.thorough
def test_the_command_totals_and_draws_with_a_file_of_events(command, riders):
    rng, weeks = np.random.default_rng(1), pd.date_range("2024-01-01", periods=44, freq="W-MON")
    sale = np.isin(np.arange(44), [3, 11, 20, 26, 33, 41])
    frame = pd.DataFrame({"ds": weeks, "shop": 100 + 60 * sale + rng.normal(size=44), "flat": 7.0})
    frame[:40].to_csv("shops.csv", index=False)
    pd.DataFrame({"what": "=sale", "day": weeks[sale] + pd.Timedelta(2, "D")}).to_csv(
        "events.csv", index=False
    )
    result = command(
        "forecast shops.csv --model auto:1 --horizon 4 --holidays events.csv --total --parts "
        "--plot a.png"
    )
    shop, flat = pd.read_csv(io.StringIO(result.stdout)).itertuples()
    assert result.stdout.splitlines()[0].split(",") == [
        *COLUMNS[:2],
        "origin",
        *COLUMNS[2:-1],
        *("level", "autoregression", "holidays", "closed", "status", "chosen"),
    ]
    assert (shop.origin, shop.ds) == ("2024-09-30", "2024-10-28") and "no season" in shop.chosen
    assert shop.lower < 460 < shop.upper and abs(shop.mean - 460) < 4 and 1.5 < shop.std < 5
    assert abs(shop.holidays - 60) < 3 and shop.level + shop.holidays == pytest.approx(shop.mean)
    assert (flat.level, flat.holidays) == (28, 0)
    assert (flat.mean, flat.lower, flat.upper, flat.status) == (28, 28, 28, "CONSTANT")
    assert (
        "the holidays are '=sale'" in result.stderr
        and matplotlib.image.imread("a.png").std() > 0.05
    )


@pytest.mark.slow
def test_a_table_gives_what_the_function_does(sales):
    wide = sales.wide.assign(zero=np.arange(40.0), line=1.0 + np.arange(40))
    ahead = tables.forecast("auto:1", wide, 3, level=[0.8, 0.95], from_latest=True, log=True)
    assert list(ahead)[-2:] == ["status", "chosen"]
    for name, rows in ahead.groupby("series"):
        if name == "zero":
            assert set(rows.status) == {"NOT_POSITIVE"} and rows["mean"].isna().all()
            continue
        own = jaxkf._auto.rule.forecast(wide[name].to_numpy(), 3, None, on_logs=True)[0]
        assert set(rows.status) == {own.status.name} and own.log == own.ok
        assert set(rows.chosen) == {str(own).partition("\n")[2]}
        expected = np.hstack(
            [own.mean, own.median, own.std, *own.interval(0.8), *own.interval(0.95)]
        )
        columns = ["mean", "median", "std", "lower_80", "upper_80", "lower", "upper"]
        np.testing.assert_allclose(rows[columns], expected, rtol=1e-9)


@pytest.mark.thorough
def test_a_named_model_takes_events_and_totals_its_steps(sales):
    frame = pd.DataFrame({"ds": sales.wide.index, "y": sales.wide["007"].interpolate().to_numpy()})
    frame.loc[[4, 17, 30], "y"] += 50
    events = {"fair": [*frame.ds[[4, 17, 30]], pd.Timestamp("2023-06-15")]}
    fit = tables.fit("level", frame, holidays=events).iloc[0]
    assert abs(fit.fair_weight - 50) < 3 * fit.fair_weight_std
    total = tables.forecast("level", frame, 3, holidays=events, total=True).iloc[0]
    steps = tables.forecast("level", frame, 3, holidays=events)
    np.testing.assert_allclose(np.diff(steps["mean"]), [fit.fair_weight, -fit.fair_weight])
    np.testing.assert_allclose(total["mean"], steps["mean"].sum())
    # The errors of the three steps go together, but not entirely.
    assert np.hypot.reduce(steps["std"]) < total["std"] < steps["std"].sum()
    ends = stats.norm(total["mean"], total["std"]).ppf([0.025, 0.5, 0.975])
    np.testing.assert_allclose(
        total[["lower", "median", "upper"]].tolist(), ends, atol=0.2 * total["std"]
    )
    spec = jaxkf.components.level() + jaxkf.components.regression(
        np.isin(np.arange(43), [4, 17, 30, 41]) * 1.0
    )
    y = frame.y.to_numpy()
    paths = jaxkf.fit(spec, y).forecast(y, 3).sample(jax.random.key(1), 20_000)
    np.testing.assert_allclose(total["std"], np.sum(paths, axis=1).std(), 0.05)


@pytest.mark.slow
def test_the_command_s_own_example_is_forecast_better_than_naively_by_default(command):
    result = command("backtest --horizon 6", command("example").stdout)
    scores = pd.read_csv(io.StringIO(result.stdout))
    assert scores.mase.mean() < 0.85 * scores.naive_mase.mean()


@pytest.mark.parametrize(
    ("every", "lead"),
    [("W-SUN", 6), ("W-SUN", 0), ("W-MON", 0), ("W-MON", 6), ("W-MON", 7), ("4W-SAT", 27)],
)
def test_the_values_say_which_end_dates_a_week(every, lead):
    """`lead` is how many days before its date a step begins."""
    rng, dates = np.random.default_rng(0), pd.date_range("2020-01-01", periods=60, freq=every)
    sold, days = np.array([5, 14, 22, 31, 45, 52, 62]), (dates[1] - dates[0]).days
    events = dates[0] + pd.to_timedelta(sold * days - lead + np.arange(7), "D")
    y = 700 + 400 * np.isin(np.arange(60), sold) + 30 * rng.normal(size=60)
    grid = grid_of(pd.DataFrame({"ds": dates, "y": y}), holidays={"sale": events})
    for spec in "auto", "level":
        features, rows = holidays_at(job_of(grid, spec), 0, np.arange(64))
        found = np.flatnonzero(features.values[rows, features.names.index("sale")])
        np.testing.assert_array_equal(found, sold)


@pytest.mark.parametrize(("every", "months_before"), [("QS-DEC", 2), ("QS-DEC", 0), ("QE", 2)])
def test_the_values_say_which_month_dates_a_quarter(every, months_before):
    dates, sold = pd.date_range("2015-01-01", periods=30, freq=every), [3, 8, 13, 22, 27]
    events = (dates[sold].to_period("M") - months_before + [0, 1, 2, 1, 0]).to_timestamp()
    y = 9 * np.isin(np.arange(30), sold) + np.random.default_rng(0).normal(size=30)
    grid = grid_of(pd.DataFrame({"ds": dates, "y": y}), holidays={"sale": events})
    features, rows = holidays_at(job_of(grid, "level"), 0, np.arange(30))
    np.testing.assert_array_equal(np.flatnonzero(features.values[rows, 0]), sold)


@pytest.mark.parametrize(
    ("every", "periods"),
    [
        *[("YS", ()), ("6MS", (2,)), ("QS", (4,)), ("MS", (12,)), ("W", (52.18,)), (None, ())],
        *[("D", (7, 365.25)), ("B", (5, 260.89)), ("h", (24, 168)), ("15min", (96, 672))],
    ],
)
def test_the_periods_follow_the_step(every, periods, notes):
    times = pd.date_range("2001-01-01", periods=30, freq=every) if every else range(30)
    grid = grid_of(pd.DataFrame({"ds": times, "y": 1.0}))
    assert forecaster_for(grid, " Auto").periods == periods
    assert (f"period {periods[0]} " if periods else "no season") in notes()
    assert forecaster_for(grid, "auto:168:24").periods == (24, 168)


@pytest.mark.parametrize("spec", ["auto", "level"])
def test_a_holiday_keeps_to_the_clocks_after_they_change(spec):
    hours = pd.date_range("2024-10-26", periods=200, freq="h", tz="Europe/Madrid")
    grid = grid_of(pd.DataFrame({"ds": hours, "y": 1.0}), holidays="ES")
    features, rows = holidays_at(job_of(grid, spec), 0, np.arange(200))
    off = np.flatnonzero(features.values[rows, features.names.index("holiday")])
    # A season's steps leave out the hour that is repeated.
    assert off.tolist() == list(range(144 + (spec == "level"), 168 + (spec == "level")))


@pytest.mark.parametrize(
    ("text", "events"),
    [
        ("2024-03-01\n2024-03-05\n", {"event": [1, 5]}),
        (
            "name;from;to\nfair;30.03.2024;31.03.2024\nsale;14.03.2024;\n",
            {"fair": [30, 31], "sale": [14]},
        ),
        ("holiday,ds,upper_window\nfair,2024-03-02,0\nfair,2024-03-09,0\n", {"fair": [2, 9]}),
        ("end,start\n2024-03-03,2024-03-02\n", {"event": [2, 3]}),
        ("day,note,event\n2024-03-02,checked,fair\n2024-03-09,new,fair\n", {"fair": [2, 9]}),
    ],
)
def test_files_of_events(tmp_path, text, events):
    (path := tmp_path / "events.csv").write_text(text)
    found = run._holidays(str(path), None, None, written=[]).events
    assert {name: [day.day for day in x.tolist()] for name, x in found.items()} == events


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,size\nfair,3\n", "need a column of dates"),
        ("day,name\n2024-03-01,fair\n,sale\n2024-03-04,fair\n", "row 3.*has no date"),
        ("from,to\n2024-03-05,2024-03-01\n", "row 2.*must end on or after"),
    ],
)
def test_faulty_files_of_events(tmp_path, text, message):
    (path := tmp_path / "events.csv").write_text(text)
    with pytest.raises(ValueError, match=f"events.csv: .*{message}"):
        run._holidays(str(path), None, None, written=[])


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_events_are_in_the_table_s_code_page_or_in_utf_8(tmp_path, encoding):
    (path := tmp_path / "events.csv").write_text("day,name\n2024-03-01,Ярмарка\n", encoding)
    assert list(run._holidays(str(path), None, "cp1251", written=[]).events) == ["Ярмарка"]


def test_the_command_writes_progress_to_a_log(monkeypatch, capsys):
    monkeypatch.setattr("jaxkf._batch.run._SECONDS_BETWEEN_LINES", (0, 0))
    with run.showing_notes():
        jaxkf.batch(jax.numpy.negative, 2)(np.ones(4))
    assert "progress: 2 of 4 series in 00:0" in capsys.readouterr().err


def test_what_cannot_be_done_is_refused(sales):
    for spec, options, message in (
        ("auto:0", {}, "auto:PERIOD"),
        ("auto:2:x", {}, "auto:PERIOD"),
        ("auto+level", {}, "alone"),
        ("auto", {"holidays": "UKK"}, "holidays='UKK'.* near are"),
        ("auto", {"holidays": "US", "time": "none", "value": "y"}, "needs dates"),
        ("auto", {"total": 1}, "True or False"),
    ):
        with pytest.raises(ValueError, match=message):
            tables.forecast(spec, sales.long, 3, **options)
    with pytest.raises(ValueError, match="regressors do not cover"):
        tables.forecast("auto", sales.long.assign(price=1.0), 3, regressors="price")
    with pytest.raises(ValueError, match="no parameters to show"):
        tables.fit("auto", sales.long)
    with pytest.raises(ValueError, match="parts=True needs spec='auto'"):
        tables.forecast("level", sales.long, 3, parts=True)


def test_the_picture_passes_over_a_series_that_lacks_its_regressors(command):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(list("abcd"), 41), "t": np.tile(np.arange(41), 4)})
    frame = frame.assign(price=rng.normal(size=164), y=rng.normal(50, 1, 164))
    frame.loc[frame.t == 40, "y"] = np.nan
    frame.drop(index=40).to_csv("prices.csv", index=False)
    result = command("forecast prices.csv --regressors price --horizon 1 --plot out.png")
    assert result.exit_code == 0 and "'a': NO_REGRESSORS" in result.stderr
    assert matplotlib.image.imread("out.png").size
