"""Backtests: their origins, their scores, and that they cannot see the future."""

import io

import matplotlib.image
import numpy as np
import pandas as pd
import polars as pl
import pytest
from typer.testing import CliRunner

from jaxkf import components, tables
from jaxkf._cli.app import app
from jaxkf._tables.backtest import seasonal_naive

RESULTS = ["mean", "std", "lower", "upper"]


def test_each_origin_gives_the_forecast_of_the_table_up_to_there(sales):
    rows = tables.backtest("level", sales.wide, 3, origins=2, stride=2, predict=True)
    own = rows[rows.series == "007"]
    assert list(own.origin) == list(sales.wide.index[[34] * 3 + [36] * 3])
    for origin, found in own.groupby("origin"):
        ahead = tables.forecast("level", sales.wide[:origin], 3)[:3]
        assert list(found.time) == list(ahead.time)
        np.testing.assert_allclose(found[RESULTS], ahead[RESULTS], rtol=1e-6)
        np.testing.assert_array_equal(found.observed, sales.wide["007"][found.time])


def test_scores_follow_their_definitions(sales, notes):
    wide = sales.wide.copy()
    wide.iloc[35, 0] = np.nan
    options = {"origins": 2, "level": [0.95, 0.5]}
    rows = tables.backtest("level", wide, 3, predict=True, **options)
    scores = tables.backtest("level", wide, 3, **options).set_index("series")
    assert list(scores.status) == ["OK", "OK", "CONSTANT", "TOO_SHORT"]
    assert list(scores["count"]) == [5, 6, 6, 0] and list(scores.origins) == [2, 2, 2, 0]
    y, rows = wide["007"], rows[rows.series == "007"].dropna()
    np.testing.assert_array_equal(rows.naive, y.shift(12)[rows.time])
    changes = [y[:origin].diff(12) for origin in rows.origin]
    reach = 1.959963984540054 * np.sqrt([(x**2).mean() for x in changes])
    for prefix, mean in ("", rows["mean"]), ("naive_", rows.naive):
        error = abs(rows.observed - mean)
        expected = {"mae": error, "mase": error / [x.abs().mean() for x in changes]}
        expected["smape"] = 200 * error / (rows.observed + mean)
        inside = rows.observed.between(rows.lower_95, rows.upper_95)
        expected["coverage_95"] = error < reach if prefix else inside
        for name, values in expected.items():
            assert scores.loc["007", prefix + name] == pytest.approx(values.mean())
    assert scores.coverage["007"] == rows.observed.between(rows.lower, rows.upper).mean()
    assert np.isnan(scores.mase["flat"]) and scores.smape["flat"] == 0
    assert "of period 12, has MASE" in notes()


def test_the_naive_forecast_reaches_over_gaps():
    mean, std, scale = seasonal_naive(np.array([1, 5, 3, 9, np.nan]), 3, 2)
    assert list(mean) == [9, 3, 9] and scale == 3
    np.testing.assert_allclose(std**2, [10, 20, 20])
    assert list(seasonal_naive(np.array([1.0, 5, 3]), 2, 12)[0]) == [3, 3]
    assert list(seasonal_naive(np.array([1.0, 5, 3]), 2, 3)[0]) == [1, 5]


@pytest.mark.slow
def test_the_naive_forecast_keeps_to_the_clocks():
    hours = pd.date_range("2024-10-26", periods=40, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"ds": hours, "y": 1.0 + hours.hour})
    rows = tables.backtest("level", frame, 3, origins=2, predict=True)
    assert list(rows.naive) == list(rows.observed) and rows.origin.dtype == frame.ds.dtype


@pytest.mark.parametrize(
    ("spec", "options"),
    [("auto:1", {}), ("level", {"log": True}), ("level", {"regressors": "price"})],
)
@pytest.mark.slow
def test_the_future_changes_nothing(sales, spec, options):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ds": sales.wide.index, "y": np.exp(rng.normal(size=40))})
    frame["price"] = rng.normal(size=40)
    other = frame.copy()
    other.loc[34:, "y"] *= -1e9  # after the first origin
    other.loc[37:, "price"] *= 1e9  # after its forecast
    options = {"origins": 2, "predict": True, "level": [0.8, 0.95], "value": "y", **options}
    a, b = (tables.backtest(spec, x, 3, **options)[[*RESULTS, "naive"]] for x in (frame, other))
    assert a.notna().all(axis=None) and not a[3:].equals(b[3:])
    np.testing.assert_array_equal(a[:3], b[:3])


def test_the_command_writes_the_scores_of_the_frame_and_draws(sales, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales.long.to_csv("sales.csv", index=False)
    line = "backtest sales.csv --model level --horizon 3 --origins 2 --period 1 --plot a.png"
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == 0 and "the last value has MASE" in result.stderr
    frame = pl.read_csv("sales.csv", schema_overrides={"unique_id": pl.String})
    expected = tables.backtest("level", frame, 3, origins=2, period=1)
    found = pd.read_csv(io.StringIO(result.stdout))
    assert list(found) == expected.columns
    np.testing.assert_allclose(found.mase, expected["mase"].to_numpy())
    assert matplotlib.image.imread("a.png").std() > 0.05


@pytest.mark.slow
def test_several_models_are_compared_on_the_same_origins(sales, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales.wide.to_csv("sales.csv")
    line = "backtest sales.csv --model level --model auto:1 --horizon 3 --origins 2"
    line += " --level 0.8 --level 0.95"
    options = {"origins": 2, "level": [0.8, 0.95]}
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    found = pd.read_csv(io.StringIO(result.stdout))
    assert list(found)[:3] == ["series", "model", "origins"]
    assert list(found.model) == ["level", "auto:1"] * 4
    for model, rows in found.groupby("model"):
        alone = tables.backtest(model, sales.wide, 3, **options)
        np.testing.assert_allclose(rows[["mase", "naive_mase"]], alone[["mase", "naive_mase"]])
    best = found.groupby("model").mase.mean().idxmin()
    assert f"{best} has the lowest MASE" in result.stderr

    models = [components.level(), "auto:1"]
    rows = tables.backtest(models, sales.wide, 3, predict=True, **options)
    assert list(rows.model[:12]) == ["level"] * 6 + ["auto:1"] * 6


def test_a_model_that_loses_to_the_naive_forecast_is_told_so(sales, notes):
    tables.backtest("level", sales.wide[["007", "flat"]], 3, origins=2, period=30)
    assert "worse" not in notes()
    wavy = sales.wide[["007", "flat"]].add(90.0 * (np.arange(40) % 12), axis=0)
    tables.backtest("level", wavy, 3, origins=2)
    assert "worse than the naive forecast on average, and for '007', 'flat'" in notes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 38}, "no series can be backtested"),
        *[({"steps": 3, name: 0}, f"{name} must be") for name in ("origins", "stride", "period")],
    ],
)
def test_bad_options(sales, options, message):
    with pytest.raises(ValueError, match=message):
        tables.backtest("level", sales.long, **options)
