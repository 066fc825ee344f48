"""`auto_forecast`. Series of 33 to 48 steps with a period of 4 share one program a precision."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxkf
from jaxkf import Status
from jaxkf._auto import candidates, seasons

T, STEPS = 40, 8
TIMES = np.arange(T + STEPS)
PATTERN = np.array([3.0, -1.0, -4.0, 2.0])[TIMES % 4]
NOISE = np.random.default_rng(0).normal(size=T + STEPS)
GROWING = np.exp(3 + 0.05 * TIMES + 0.1 * PATTERN + 0.02 * NOISE)
ADDITIVE = TIMES - 20 + 2 * PATTERN + 0.3 * NOISE


def auto(y, dtype=np.float64, steps=STEPS):
    return jaxkf.auto_forecast(np.asarray(y, dtype), steps, period=4)


def dense_covariance(trend, point):
    """That of y in a candidate, written as sums over its noises, with a level of zero at first."""
    signal, share = 1 / (1 + np.exp(-point[:2]))
    share, damping = (share, 0.9) if trend == 2 else (0.0, 1.0)
    lags = TIMES[:, None] - TIMES[None, :]
    climbs = np.append(0, np.cumsum(damping**TIMES))  # the level, so long after a unit slope
    kicks = climbs[np.maximum(lags[:, 1:], 0)]
    echoes = ((lags % 4 == 0) * 1.0 - (lags % 4 == 1)) * (lags >= 0)
    return (
        (1 - signal) * np.eye(len(TIMES))
        + signal * (1 - share) * np.minimum.outer(TIMES, TIMES)
        + signal * share * kicks @ kicks.T
        + 1e4 * (trend > 0) * np.outer(climbs[:-1], climbs[:-1])
        + np.exp(point[2]) * echoes[:, 1:] @ echoes[:, 1:].T
        + np.exp(point[3]) * ((lags % 4 == 0) - 1 / 4)
    )


def test_candidates_are_the_dense_gaussian_and_near_its_maximum():
    z = np.where((TIMES < T) & (TIMES % 11 > 0), ADDITIVE - ADDITIVE[0] + NOISE.cumsum(), np.nan)
    seen = ~np.isnan(z)

    def one(trend):
        season = seasons.season_for(z, 4.0)
        fit = candidates.fitted(jnp.asarray(z), trend, season)
        model = candidates.model_at(jnp.asarray(z), trend, fit.point, season, True)
        return fit, candidates.ahead(model, z, T, STEPS)

    def dense(trend, point):
        C = dense_covariance(trend, point)
        C = C - C[:1] - C[:, :1] + C[0, 0]  # of the changes since the first value
        past, cross = C[seen][:, seen], C[T:][:, seen]
        line = (trend == 1) * z[T - 1] / (T - 1) * TIMES
        left = (z - line)[seen]
        scale = left @ np.linalg.solve(past, left) / seen.sum()
        height = -(seen.sum() * np.log(2 * np.pi * np.e * scale) + np.linalg.slogdet(past)[1]) / 2
        gain = np.linalg.solve(past, cross.T).T
        return height, scale, line[T:] + gain @ left, scale * np.diag(C[T:, T:] - gain @ cross.T)

    fits, (means, variances, heights) = jax.tree.map(
        np.asarray, jax.jit(jax.vmap(one))(np.arange(3))
    )
    np.testing.assert_allclose(heights, fits.log_likelihood, rtol=1e-9)
    for trend, point in enumerate(fits.point):
        found = fits.log_likelihood[trend], fits.scale[trend], means[trend], variances[trend]
        for ours, theirs in zip(found, dense(trend, point), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6)
        best = optimize.minimize(lambda p, t=trend: -dense(t, p)[0], point, bounds=[(-12, 12)] * 4)
        assert -best.fun - found[0] < 1  # the price of one parameter


@pytest.mark.parametrize("y", [GROWING, ADDITIVE], ids=["logs", "values"])
@pytest.mark.slow
def test_std_and_intervals_are_those_of_the_mixture(y, dtype):
    found = auto(y[:T] * np.exp(0.2 * NOISE[:T][::-1]), dtype)
    assert found.ok and found.mean.shape == found.std.shape == (STEPS, 1)
    assert found.mean.dtype == found.std.dtype == found.interval(0.5)[0].dtype == dtype
    weights, medians, spreads = (
        np.asarray(x, float) for x in (found.weights, found._medians[-1], found._spreads[-1])
    )
    parts = stats.lognorm(spreads, scale=medians) if found.log else stats.norm(medians, spreads)
    var = weights @ (parts.var() + (parts.mean() - weights @ parts.mean()) ** 2)
    rtol = 1000 * np.finfo(dtype).eps
    np.testing.assert_allclose(found.std[-1, 0], np.sqrt(var), rtol)
    np.testing.assert_allclose(found.mean[-1, 0], weights @ medians, rtol)
    for level in 0.5, 0.99:
        lower, upper = (float(end[-1, 0]) for end in found.interval(level))
        tails = weights @ parts.cdf(lower), weights @ parts.sf(upper)
        np.testing.assert_allclose(tails, (1 - level) / 2, rtol)


@pytest.mark.slow_except("float32")
def test_it_finds_the_season_and_the_scale(dtype):
    growing, additive = auto(GROWING[:T], dtype), auto(ADDITIVE[:T], dtype)
    assert growing.log and growing.seasonal and "with a season, on logs" in str(growing)
    assert not additive.log and additive.seasonal
    np.testing.assert_allclose(growing.mean[:, 0], GROWING[T:], rtol=0.1)
    np.testing.assert_allclose(additive.mean[:, 0], ADDITIVE[T:], atol=2)
    assert not auto(NOISE[:T].cumsum(), dtype).seasonal


@pytest.mark.slow_except("float32")
def test_a_model_that_is_plainly_wrong_gets_no_weight(dtype):
    line = auto(5.0 * TIMES[:T] - 7, dtype)
    assert line.ok and line.weights[1] > 0.99
    np.testing.assert_allclose(line.mean[:, 0], 5.0 * TIMES[T:] - 7, rtol=1e-3)


def test_a_steep_slope_is_not_taken_for_noise(dtype):
    found = auto(1000.0 * TIMES[:T] + NOISE[:T], dtype)
    assert found.ok and found.interval()[1][0] - found.interval()[0][0] < 6


@pytest.mark.slow
def test_a_long_gap_after_the_first_value_leaves_float32_its_digits():
    y = np.where((TIMES == 0) | (TIMES > 30), 0.1 * TIMES + NOISE, np.nan)
    double, single = auto(y), auto(y, np.float32)
    np.testing.assert_allclose(single.std, double.std, rtol=0.01)


def test_intervals_stay_above_zero_with_logs(dtype):
    found = auto(np.exp(1.5 * NOISE[:T]), dtype)
    assert found.ok and found.log and (found.interval(0.9999)[0] > 0).all()
    assert not auto(np.append(0, np.exp(1.5 * NOISE[1:T])), dtype).log


@pytest.mark.parametrize("unit", [1e-25, 1e-9, 1e9, 1e25])
def test_units_change_only_the_units(unit, dtype):
    for y in GROWING[:T], ADDITIVE[:T]:
        plain, scaled = auto(y), auto(y * unit, dtype)
        assert scaled.ok and scaled.log == plain.log
        # In float32 the prior of 1e4 leaves about three digits of each variance.
        margin = (0.02 if dtype is np.float32 else 1e-8) * np.asarray(plain.std)
        for a, b in zip(
            (scaled.mean, scaled.std, *scaled.interval()),
            (plain.mean, plain.std, *plain.interval()),
            strict=True,
        ):
            assert (abs(np.asarray(a, float) / unit - np.asarray(b)) < margin).all()


def test_padding_before_changes_nothing_and_padding_after_is_time_passed(compilations):
    y = np.where(TIMES % 7 == 3, np.nan, GROWING)[:T]
    plain = auto(y)
    plain.interval()
    compilations.clear()
    before, after = auto(np.append([np.nan] * 5, y)), auto(np.append(y, [np.nan] * 3), steps=5)
    ends = after.interval()
    assert not compilations
    np.testing.assert_allclose(before.mean, plain.mean, rtol=1e-12)
    np.testing.assert_allclose(after.mean, plain.mean[3:], rtol=1e-12)
    np.testing.assert_allclose(ends[1], plain.interval()[1][3:], rtol=1e-12)


@pytest.mark.parametrize(
    ("values", "status", "mean", "std"),
    [
        ([], Status.NO_DATA, np.nan, np.nan),
        ([3], Status.TOO_SHORT, 3, np.inf),
        ([3, 5], Status.TOO_SHORT, 5, np.inf),
        ([0] * 30, Status.CONSTANT, 0, 0),
        ([0.1] * 30, Status.CONSTANT, 0.1, 0),
    ],
)
def test_series_with_nothing_to_learn(values, status, mean, std, dtype):
    found = auto([np.nan] * (T - len(values)) + values, dtype)
    assert found.status == status and not found.log and status.name in str(found)
    np.testing.assert_array_equal(found.mean, dtype(mean))
    np.testing.assert_array_equal(found.std, std)
    np.testing.assert_array_equal(found.interval()[1], dtype(mean + std))


def test_a_season_needs_a_period_and_a_half():
    found = auto([np.nan] * (T - 5) + list(ADDITIVE[:5]))
    assert found.ok and not found.seasonal and np.isfinite(found.std).all()


@pytest.mark.slow
def test_a_batch_is_calibrated_and_a_bad_series_spoils_no_other():
    rng = np.random.default_rng(1)
    Y = (rng.normal(size=(400, 31)).cumsum(axis=1) + rng.normal(size=(400, 31))).astype(np.float32)
    Y[200:, :25], Y[0, 3] = np.nan, np.inf  # half of them have five values
    found = jax.jit(jax.vmap(lambda y: jaxkf.auto_forecast(y, 1, period=None)))(Y[:, :30])
    assert found.status[0] == Status.INVALID_DATA and np.isnan(found.mean[0]).all()
    assert found.ok[1:].all()
    lower, upper = (np.asarray(end)[:, 0, 0] for end in found.interval(0.8))
    inside = (lower < Y[:, 30]) & (Y[:, 30] < upper)
    assert 0.71 < inside[:200].mean() < 0.89 and 0.71 < inside[200:].mean() < 0.89  # 3 std errors


@pytest.mark.slow
def test_a_long_fractional_period_keeps_its_strongest_waves(monkeypatch):
    monkeypatch.setattr(seasons, "_MOST_WAVES", 3)  # for a smaller program
    times, period = np.arange(230), 60.5
    signal = 3 * np.sin(2 * np.pi * times / period) + 2 * np.cos(2 * np.pi * 29 * times / period)
    y = signal + 0.3 * np.random.default_rng(2).normal(size=230)
    found = jaxkf.auto_forecast(y[:190].astype(np.float32), 40, period)
    assert found.ok and np.sqrt(np.mean((np.asarray(found.mean[:, 0]) - signal[190:]) ** 2)) < 0.3


def test_a_forecast_is_pickled_under_its_public_name():
    found = auto(GROWING[:T])
    stored = pickle.dumps(found)
    assert b"_auto" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).interval(), found.interval())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], 0), "steps must be at least 1"),
        (([], 1), "y has no rows"),
        (([1, np.inf], 1), "y holds an infinite"),
        ((np.ones((3, 5)), 1), "jaxkf.batch"),
        *[(([1, 2], 1, bad), "period must be") for bad in (0, 1.5, np.nan, np.inf, "12", True)],
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxkf.auto_forecast(*arguments)


@pytest.mark.parametrize("last", [[1e4], [1e-2], [1e4, 100], [200, np.nan]])
def test_a_jump_at_the_end_is_not_taken_for_a_slope(last, dtype):
    y = np.append(100 + NOISE[: T - len(last)], last)
    found = auto(y, dtype)
    assert (
        found.ok
        and (found.mean > np.nanmin(y) / 10).all()
        and (found.mean < 10 * np.nanmax(y)).all()
    )


@pytest.mark.parametrize("values", [[1, 2, 3], [1, 2, 4], [1, 5, 20, 90, 400]])
def test_a_few_values_make_no_trend(values):
    found = auto([np.nan] * (T - len(values)) + values)
    assert found.ok and found.weights[0] == 1 and (found.std > 0.5).all()
    assert (found.mean >= min(values)).all() and (found.mean <= max(values)).all()


@pytest.mark.slow
def test_derivatives_are_those_of_finite_differences():
    @jax.jit
    def summary(y):
        found = jaxkf.auto_forecast(y, 3, period=4)
        return found.mean.sum() + found.std.sum() + found.interval(0.8)[1].sum()

    gradient, seen = jax.jit(jax.grad(summary)), TIMES[:T] % 9 > 0
    for y in GROWING[:T], 1e3 * ADDITIVE[:T]:
        y, step = np.where(seen, y, np.nan), 1e-6 * y.std() * NOISE[:T][::-1]
        slopes = np.asarray(gradient(y))
        assert not slopes[~seen].any()
        np.testing.assert_allclose(slopes @ step, (summary(y + step) - summary(y - step)) / 2, 1e-4)
