"""Data frames in and out, against statsmodels at the parameters that were learned."""

import functools
import re
from datetime import date

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.stats import lognorm, norm

from jaxkf import components, tables
from jaxkf._tables import padding

LEVEL = components.level()


def peer(y, row, **options):
    y = y.loc[y.first_valid_index() : y.last_valid_index()]
    model = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True, **options)
    return model.smooth([row.observation_var, row.level_var])


@pytest.fixture(scope="module")
def fits(sales):
    return tables.fit(LEVEL, sales.long).set_index("unique_id")


@pytest.mark.parametrize("name", ["007", "=B1"])
def test_fits_components_and_forecasts_are_those_of_statsmodels(sales, fits, name):
    expected = peer(sales.wide[name], fits.loc[name])
    assert fits.log_likelihood[name] == pytest.approx(expected.llf, abs=1e-8)
    assert fits.log_likelihood[name] >= expected.model.fit(disp=0).llf - 1e-6
    assert fits["count"][name] == sales.wide[name].count()

    parts = tables.smooth(LEVEL, sales.long).query("unique_id == @name")
    np.testing.assert_array_equal(parts.ds, expected.fittedvalues.index)
    np.testing.assert_array_equal(parts.observed, expected.model.endog[:, 0])
    np.testing.assert_allclose(parts[["mean", "level"]].T, [expected.level.smoothed] * 2)
    np.testing.assert_allclose(parts.level_std**2, expected.level.smoothed_cov)

    ahead = tables.forecast(LEVEL, sales.long, 3, level=0.8).query("unique_id == @name")
    future = expected.get_forecast(3).summary_frame(alpha=0.2)
    np.testing.assert_array_equal(ahead.ds, future.index)
    np.testing.assert_allclose(ahead[["mean", "median"]].T, [future["mean"]] * 2)
    # The intervals also allow for the errors of the two variances, which are about 40% each.
    assert (ahead["std"] / future.mean_se.to_numpy()).between(1.02, 1.3).all()
    np.testing.assert_allclose(ahead.upper - ahead.lower, 2 * norm.ppf(0.9) * ahead["std"])


def test_a_series_that_fails_has_its_reason_and_no_numbers(sales, fits):
    assert fits.status.to_dict() == {
        "007": "OK",
        "=B1": "OK",
        "flat": "CONSTANT",
        "none": "NO_DATA",
    }
    assert "every observation is missing" in fits.reason["none"]
    assert np.isnan(fits.level_var["none"])
    wide = sales.wide.assign(short=[1.0] + [np.nan] * 39, wild=[1.0, np.inf] * 20, zero=0.0)
    ahead = tables.forecast(LEVEL, wide, 3).groupby("series").first()
    assert ahead.status[["short", "wild"]].tolist() == ["TOO_SHORT", "INVALID_DATA"]
    assert ahead["mean"][["none", "short", "wild"]].isna().all()
    np.testing.assert_allclose(ahead["mean"][["flat", "zero"]], [7, 0])


@pytest.mark.parametrize(
    "form",
    [
        lambda sales: sales.wide,
        lambda sales: sales.wide.to_period("M"),
        lambda sales: sales.long.set_index(["unique_id", "ds"]),
        lambda sales: sales.long.set_index(["unique_id", "ds"]).y,
        lambda sales: sales.long.astype({"unique_id": "category", "y": "Float64"}),
        lambda sales: sales.long.astype(str),
        lambda sales: sales.long.assign(ds=sales.long.ds.dt.date),
        lambda sales: sales.long.assign(ds=sales.long.ds.dt.year * 12 + sales.long.ds.dt.month),
        lambda sales: sales.wide.T.rename_axis("product"),
    ],
)
def test_every_layout_of_pandas_gives_the_same_forecasts(sales, form):
    frame = form(sales)
    before = frame.copy()
    found, expected = (tables.forecast(LEVEL, x, 3) for x in (frame, sales.long))
    assert found.iloc[:, 0].tolist() == expected.unique_id.tolist()
    pd.testing.assert_frame_equal(found.iloc[:, 2:], expected.iloc[:, 2:])
    assert frame.equals(before)


@pytest.mark.parametrize("lazy", [False, True])
def test_polars_comes_back_as_polars_with_its_types(sales, lazy):
    frame = pl.DataFrame(sales.long.to_dict("list")).cast(
        {"ds": pl.Date, "unique_id": pl.Categorical}
    )
    ahead = tables.forecast(LEVEL, frame.lazy() if lazy else frame, 3)
    assert ahead.select("unique_id", "ds").schema == frame.select("unique_id", "ds").schema
    assert ahead["ds"][0] == date(2023, 5, 31)
    assert ahead["mean"].null_count() == 3
    np.testing.assert_array_equal(ahead["mean"], tables.forecast(LEVEL, sales.long, 3)["mean"])


def as_polars(frame):
    utc = pl.Series(frame.ds.dt.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
    return pl.DataFrame(
        {"ds": utc.dt.convert_time_zone("Europe/Paris"), "a": frame.a.values, "b": 1}
    )


@pytest.mark.parametrize("frequency", ["D", "h"])
@pytest.mark.parametrize("convert", [pd.DataFrame, as_polars])
def test_zoned_times_go_on_across_a_change_of_the_clocks(sales, frequency, convert):
    times = pd.date_range(end="2024-03-31 04:00", periods=43, freq=frequency, tz="Europe/Paris")
    frame = convert(pd.DataFrame({"ds": times[:40], "a": sales.wide["007"].values, "b": 1.0}))
    ahead = tables.forecast(LEVEL, frame, 3)
    assert ahead["ds"].dtype == frame["ds"].dtype
    assert list(ahead["ds"])[:3] == list(times[40:])


def test_it_computes_in_float64_and_leaves_the_setting_alone(sales, fits):
    with jax.enable_x64(False):
        found = tables.fit(LEVEL, sales.long)
        assert not jax.config.jax_enable_x64
    np.testing.assert_array_equal(found.level_var, fits.level_var)


def test_another_table_of_like_shape_takes_no_compilation(sales, fits, compilations):
    tables.fit(LEVEL, sales.wide.iloc[:35, :3] * 2)
    assert not compilations


@pytest.mark.slow
def test_regressors_reach_into_the_future(sales):
    rng, steps = np.random.default_rng(1), np.arange(43)
    price = rng.normal(size=43)
    y = pd.Series(rng.normal(size=43).cumsum() - 4 * price + rng.normal(size=43)).where(steps < 40)
    one = pd.DataFrame({"id": "a", "t": steps, "y": y, "price": price})
    frame = pd.concat([one, one.assign(id="b")[:-1]])

    fit = tables.fit(LEVEL, frame, regressors="price").iloc[0]
    expected = peer(y, fit, exog=price[:40], mle_regression=False)
    assert fit.price_weight == pytest.approx(expected.smoothed_state[1, -1])
    assert fit.price_weight_std**2 == pytest.approx(expected.smoothed_state_cov[1, 1, -1])

    ahead = tables.forecast(LEVEL, frame, 3, regressors="price")
    np.testing.assert_allclose(ahead["mean"][:3], expected.forecast(3, exog=price[40:, None]))
    assert ahead.status[3:].eq("NO_REGRESSORS").all() and ahead["mean"][3:].isna().all()
    with pytest.raises(ValueError, match="regressors do not cover the 4 steps"):
        tables.forecast(LEVEL, frame, 4, regressors="price")


@pytest.mark.slow
def test_a_linear_regression_with_strong_data_is_least_squares():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.normal(size=(80, 2)), columns=["a", "b"]).assign(id=[1, 2] * 40)
    frame["y"] = 50 + 2 * frame.a - frame.id * frame.b + 0.001 * rng.normal(size=80)
    frame.loc[0, "a"] = frame.loc[1, "y"] = np.nan
    fits = tables.regress(frame, regressors=["a", "b"])
    predictions = tables.regress(frame, regressors=["a", "b"], predict=True)
    for (_, fit), (_, rows) in zip(fits.iterrows(), frame.groupby("id"), strict=True):
        ols = sm.OLS(rows.y, sm.add_constant(rows[["a", "b"]]), missing="drop").fit()
        names = ["intercept", "a_weight", "b_weight"]
        np.testing.assert_allclose(fit[names].astype(float), ols.params, rtol=1e-6)
        errors = fit[[f"{name}_std" for name in names]].astype(float)
        np.testing.assert_allclose(errors, ols.bse, rtol=1e-3)
        expected = sm.add_constant(rows[["a", "b"]]).to_numpy() @ ols.params.to_numpy()
        np.testing.assert_allclose(predictions["mean"][predictions.id == fit.id], expected, 1e-6)


@pytest.mark.slow
def test_polynomials_are_found_at_uneven_and_repeated_x():
    rng = np.random.default_rng(3)
    x = rng.uniform(-2, 5, 40).round(1)
    curves = {"line": 1 + 2 * x, "parabola": 3 - x**2}
    frame = pl.DataFrame({"x": x, **{k: z + 1e-4 * rng.normal(size=40) for k, z in curves.items()}})
    fits = tables.regress(frame, max_order=3)
    assert fits["order"].to_list() == [1, 2] and fits["order"].dtype == pl.Int64
    np.testing.assert_allclose(fits["x0", "x1", "x2"], [[1, 2, 0], [3, 0, -1]], atol=1e-3)


@pytest.mark.slow
def test_one_long_series_does_not_make_the_others_long():
    lengths = np.array([100] * 5000 + [1_000_000, 130])
    groups = list(padding.by_length(lengths))
    assert sorted(np.concatenate([members for members, _ in groups])) == list(range(5002))
    assert all(lengths[members].max() <= size for members, size in groups)
    assert sum(len(members) * size for members, size in groups) < 2 * lengths.sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: tables.fit(LEVEL, f.to_numpy()), "frame must be a pandas or polars"),
        (lambda f: tables.fit(components.level, f), "spec must be a sum"),
        (lambda f: tables.fit("levle", f), "spec='levle': 'levle' is no component"),
        (lambda f: tables.fit(LEVEL, f, log="no"), "log='no' must be True or False"),
        (lambda f: tables.fit(components.regression([1.0]), f), "in regressors instead"),
        (lambda f: tables.fit(LEVEL, f[:0]), "no rows"),
        (lambda f: tables.fit(LEVEL, pd.concat([f, f[:1]])), r"row \d+.*duplicates='sum'"),
        (lambda f: tables.fit(LEVEL, f, value="sales"), "value='sales' must name"),
        (lambda f: tables.fit(LEVEL, f, max_gap="long"), "max_gap='long' must be"),
        (lambda f: tables.forecast(LEVEL, f, 0), "steps must be at least 1"),
        (lambda f: tables.forecast(LEVEL, f, 10**9), "may reach 100,000 steps"),
        (lambda f: tables.smooth(LEVEL, f, level=95), "level=95 must lie"),
        (lambda f: tables.regress(f, max_order=99), "at most 30"),
    ],
)
def test_bad_arguments_are_named(sales, call, message):
    with pytest.raises(ValueError, match=message):
        call(sales.long)


def test_a_model_may_be_text_and_times_may_be_durations(sales):
    lapses = pd.to_timedelta(np.arange(43) * 28, "D")
    expected = tables.forecast(LEVEL, sales.wide, 3)
    ahead = tables.forecast("Level", sales.wide.set_axis(lapses[:40]), 3)
    assert ahead["time"][:3].tolist() == list(lapses[40:])
    pd.testing.assert_series_equal(ahead["mean"], expected["mean"])
    frame = pl.DataFrame({"age": lapses[:40].to_numpy(), "a": sales.wide["007"].values, "b": 1})
    ahead = tables.forecast("level", frame, 3, every="4 weeks")
    assert ahead["age"].dtype == frame["age"].dtype and ahead["age"][0] == lapses[40]
    with pytest.raises(ValueError, match="must be a fixed length"):
        tables.forecast("level", frame, 3, every="MS")


def test_each_of_several_levels_gets_its_columns(sales):
    both = tables.forecast(LEVEL, sales.long, 3, level=[0.8, 0.975])
    for level, suffixes in ((0.8, ["_80"]), (0.975, ["_97.5", ""])):
        one = tables.forecast(LEVEL, sales.long, 3, level=level)[["lower", "upper"]]
        for suffix in suffixes:
            np.testing.assert_array_equal(both[["lower" + suffix, "upper" + suffix]], one)


def test_results_on_logs_are_those_of_the_lognormal(sales, fits):
    wide = np.exp(sales.wide / 10)
    for compute in (functools.partial(tables.forecast, steps=3), tables.smooth):
        found, logs = (
            x.query("series == '007'")
            for x in (compute(LEVEL, wide, log=True), compute(LEVEL, np.log(wide)))
        )
        value = lognorm(logs["std"], scale=np.exp(logs["mean"]))
        expected = value.mean(), value.std(), *value.interval(0.95)
        np.testing.assert_allclose(found[["mean", "std", "lower", "upper"]].T, expected)
    np.testing.assert_array_equal(found.observed, wide["007"])
    np.testing.assert_allclose(found.level, found["mean"])


def test_the_likelihood_on_logs_can_be_compared_with_that_on_values(sales):
    wide = sales.wide + 1e5  # so far from zero, the logarithm is a straight line
    plain, logged = (tables.fit(LEVEL, wide, log=log)[:2] for log in (False, True))
    figures = ["log_likelihood", "aic", "bic"]
    np.testing.assert_allclose(logged[figures], plain[figures], atol=0.01)


def test_a_series_with_no_logarithm_fails_alone(sales):
    wide = sales.wide.assign(nil=[5.0, 0.0] + [6.0] * 38)
    found = tables.fit(LEVEL, wide, log=True).set_index("series")
    assert found.status[["007", "flat", "nil"]].tolist() == ["OK", "CONSTANT", "NOT_POSITIVE"]
    assert "'nil' has 0 at 2020-02-29" in found.reason["nil"]
    ahead = tables.forecast(LEVEL, wide, 3, log=True).groupby("series")["mean"].first()
    assert ahead["flat"] == pytest.approx(7) and np.isnan(ahead["nil"])


def test_autocorrelated_errors_are_noted_with_what_to_try(sales, notes):
    tables.forecast(LEVEL, sales.wide, 3)
    assert "autocorrelated" not in notes()
    wide = sales.wide.assign(wavy=sales.wide["007"] + 30 * (np.arange(40) % 4))
    tables.fit(LEVEL, wide), tables.smooth(LEVEL, wide), tables.forecast(LEVEL, wide, 3)
    said = re.findall("errors of 'wavy' are autocorrelated.*seasonal:12.*log=True", notes())
    assert len(said) == 3


def test_a_series_that_ends_early_is_noted_and_can_be_run_on(sales, notes):
    further = tables.forecast(LEVEL, sales.long, 3).query("unique_id == '=B1'")
    assert re.search("runs to 2023-04-30.*'=B1' end earlier.*2023-02-28.*from_latest", notes())
    ahead = tables.forecast(LEVEL, sales.long, 3, from_latest=True).query("status != 'NO_DATA'")
    assert ahead.groupby("unique_id").ds.first().eq("2023-05-31").all()
    first = ahead.query("unique_id == '=B1'").iloc[0]
    assert first[["mean", "std"]].tolist() == pytest.approx(further.iloc[2][["mean", "std"]])


@pytest.mark.parametrize("change", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("hours_after", [0, 3, 20], ids=["ahead", "just now", "past"])
@pytest.mark.parametrize("convert", [pd.DataFrame, as_polars])
@pytest.mark.slow
def test_a_season_keeps_to_the_clocks(change, hours_after, convert):
    end = pd.Timestamp(change, tz="Europe/Paris") + pd.Timedelta(hours_after + 9, "h")
    times = pd.date_range(end=end, periods=46, freq="h")
    pattern = 50.0 * (times.hour % 3 == 2)
    y = pattern + np.random.default_rng(4).normal(0, 0.1, 46)
    frame = convert(pd.DataFrame({"ds": times[:37], "a": y[:37], "b": 1.0}))
    ahead = tables.forecast("level+seasonal:3", frame, 9)
    assert list(ahead["ds"])[:9] == list(times[37:])
    np.testing.assert_allclose(ahead["mean"][:9], pattern[37:], atol=0.5)
    parts = tables.smooth("level+seasonal:3", frame)
    np.testing.assert_array_equal(parts["observed"][:37], y[:37])
    np.testing.assert_allclose(parts["mean"][:37], pattern[:37], atol=0.5)


@pytest.mark.slow
def test_a_season_keeps_to_the_offsets_that_text_shows():
    times = pd.date_range(end="2024-04-01 03:00", periods=46, freq="h", tz="Europe/Paris")
    pattern = 50.0 * (times.hour % 3 == 2)
    y = pattern + np.random.default_rng(4).normal(0, 0.1, 46)
    frame = pd.DataFrame({"ds": times[:37].astype(str), "a": y[:37], "b": 1.0})
    ahead = tables.forecast("level+seasonal:3", frame, 9)
    np.testing.assert_allclose(ahead["mean"][:9], pattern[37:], atol=0.5)


@pytest.mark.slow
def test_a_curve_far_from_zero_is_given_in_a_scaled_x(notes):
    x = 1e6 + np.arange(40.0)
    noise = np.random.default_rng(5).normal(size=40)
    frame = pd.DataFrame({"x": x, "a": (x - x[9]) ** 3 + noise, "b": np.where(x > x[4], x, np.nan)})
    curves = tables.regress(frame, max_order=3, predict=True).groupby("series")["mean"]
    for _, fit in tables.regress(frame, max_order=3).iterrows():
        powers = fit[["u0", "u1", "u2", "u3"]].astype(float)
        curve = np.polynomial.polynomial.polyval((x - fit.x_shift) / fit.x_scale, powers)
        np.testing.assert_allclose(curve, curves.get_group(fit.series), atol=1e-8)
    assert "the curve of 'a'; use u0" in notes()


def test_a_regression_does_not_depend_on_the_units_or_the_origins_of_its_columns():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"visits": rng.normal(1e5, 2e4, 40), "promo": rng.integers(0, 2, 40)})
    frame = frame.assign(y=0.01 * frame.visits + 30 * frame.promo + rng.normal(0, 20, 40), tax=0.1)
    other = frame.assign(visits=1e-9 * frame.visits, promo=1e9 + 1e3 * frame.promo)
    both = pd.concat([frame.assign(id="a"), other.assign(id="b")])
    fits = tables.regress(both, regressors=["visits", "promo", "tax"])
    ols = sm.OLS(frame.y, sm.add_constant(frame[["visits", "promo"]])).fit()
    weights, errors = (
        fits[[f"visits_weight{end}", f"promo_weight{end}"]].to_numpy() * [[1, 1], [1e-9, 1e3]]
        for end in ("", "_std")
    )
    # The prior shrinks each weight by the square of its error over the prior's, which is 0.1%.
    np.testing.assert_allclose(weights, [ols.params[1:]] * 2, 0.01)
    np.testing.assert_allclose(errors, [ols.bse[1:]] * 2, 0.01)
    assert fits.intercept[0] == pytest.approx(ols.params.const, abs=0.1 * ols.bse.const)
    assert fits.intercept_std[0] == pytest.approx(ols.bse.const, 0.01)
    assert fits.tax_weight.isna().all() and set(fits.status) == {"OK"}
