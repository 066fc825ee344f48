"""`auto_forecast` on short series, all of which have 60 rows and so share a few programs."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxkf
from jaxkf import Status

T, STEPS = 60, 12
TIMES = np.arange(T + STEPS)
YEAR = np.array([80, 85, 95, 100, 110, 125, 130, 120, 105, 95, 85, 90.0])
NOISE = np.random.default_rng(0).normal(size=T + STEPS)
GROWING = YEAR[TIMES % 12] * np.exp(0.03 * TIMES + 0.02 * NOISE)
ADDITIVE = 3 * TIMES - 200 + YEAR[TIMES % 12] + NOISE
STEADY = np.array([100, 102, 99, 101, 98, 100, 103, 99.0])


def rows(y):
    return np.append([np.nan] * (T - len(y)), y)


def auto(y, steps=STEPS, **options):
    return jaxkf.auto_forecast(rows(y) if len(y) < T else y, steps, **options)


_BATCH = jaxkf.batch(lambda y: jaxkf.auto_forecast(y, STEPS), chunk_size=16, progress=False)


def many(series):
    """In float32, with x64 off as JAX's users have it."""
    with jax.enable_x64(False):
        return _BATCH(np.array([rows(y) for y in series], np.float32))


def awkward(seed):
    """Series; the range of a sensible last forecast; and whether that must have the season."""
    rng = np.random.default_rng(seed)
    seasonal = np.tile(YEAR, 5) * (1 + 0.02 * rng.normal(size=T))
    once, thrice = (np.tile(STEADY, k) + 0.5 * rng.normal(size=8 * k) for k in (1, 3))
    jump = 100 * np.cumprod(rng.uniform(1.5, 4, 2))
    factor, start = rng.choice([0.3, 0.5, 2, 3]), rng.integers(6, 50)
    wobble = 1 + 0.01 * rng.normal(size=12)
    s_curve = np.array([2, 5, 12, 30, 70, 150, 300, 500, 700, 850, 930, 970]) * wobble

    def times(factors, first, stop=None):
        y = seasonal.copy()
        y[first:stop] *= factors
        return y

    return {
        "two jumps, early": (np.r_[once, jump], 95, 2 * jump[1], False),
        "two jumps": (np.r_[thrice, jump], 95, 2 * jump[1], False),
        "an S-curve": (s_curve, 900, 2000, False),
        "a plateau": (np.r_[2 ** np.arange(7), [100] * 5] * wobble, 90, 200, False),
        "closed for good": (np.r_[thrice, [0] * rng.integers(3, 14)], 0, 30, False),
        "a fall": (np.r_[thrice, 1e4 / jump], 0, 105, False),
        "a part month": (times(rng.uniform(0.02, 0.6), -1), 70, 100, True),
        "a last spike": (times(rng.uniform(2, 20), -1), 70, 130, True),
        "a spike": (times(rng.uniform(2, 20), start, start + 1), 80, 100, True),
        "a shift": (times(factor, rng.integers(6, 58)), 80 * factor, 100 * factor, True),
        "half a year cut": (times(rng.uniform(0.05, 0.7, 6), start, start + 6), 80, 100, True),
        "a closure": (times(0, start, start + rng.integers(2, 8)), 80, 100, True),
        # Runs that arise by chance may pass for a level that has wandered up to the other values.
        "nearly zeros": (np.where(rng.permutation(T) < 20, 1e-3, 20 + NOISE[:T]), 8, 21, False),
    }


def is_sensible(case, found, ends):
    y, least, most, has_season = case
    mean, (lower, upper) = np.asarray(found.median)[:, 0], ends
    keeps_season = found.seasonal and 1.4 < mean[6] / mean[0] < 1.85  # It is 1.625.
    bounded = lower.min() >= 0 and mean.min() >= 0 and upper.max() < 10 * y.max()
    return found.ok and least <= mean[-1] <= most and bounded and (keeps_season or not has_season)


@pytest.mark.parametrize("name", awkward(0))
def test_awkward_series_get_sensible_forecasts(name):
    case = awkward(0)[name]
    found = auto(case[0])
    assert is_sensible(case, found, np.asarray(found.interval())), (found, found.mean)


@pytest.mark.slow
def test_awkward_series_over_twenty_seeds():
    cases = {(name, seed): x for seed in range(1, 21) for name, x in awkward(seed).items()}
    cases["as reported", 0] = np.r_[STEADY, 200, 400], 98, 800, False
    cases["as reported", 1] = np.r_[np.tile(STEADY, 3), 300, 1000], 98, 2000, False
    cases["as reported", 2] = np.r_[np.tile(STEADY, 3), [0] * 12], 0, 30, False
    found = jax.tree.map(np.asarray, many(x[0] for x in cases.values()))
    ends = np.stack(found.interval(), axis=1)
    each = [jax.tree.map(lambda x, at=at: x[at], found) for at in range(len(cases))]
    pairs = zip(cases.items(), each, ends, strict=True)
    assert not [key for (key, case), one, end in pairs if not is_sensible(case, one, end)]
    lasts = found.mean[[name == "nearly zeros" for name, _ in cases], -1, 0]
    assert abs(np.median(lasts) - 40 / 3) < 1 and np.mean(abs(lasts - 40 / 3) < 2.5) >= 0.8


def test_a_last_outlier_is_set_aside_but_the_interval_allows_that_it_lasts():
    found = auto(np.append(GROWING[: T - 1], 3 * GROWING[T - 1]))
    lower, upper = (np.asarray(end)[:, 0] / GROWING[T:] for end in found.interval())
    assert found.outliers == 1 and "1 outlier" in str(found)
    np.testing.assert_allclose(found.median[:, 0], GROWING[T:], rtol=0.1)
    assert (lower > 0.5).all() and (upper > 2.5).all()  # It is not widened downwards too.


def test_it_finds_the_season_and_the_scale():
    growing, additive = auto(GROWING[:T]), auto(ADDITIVE[:T])
    assert growing.log and growing.seasonal and "with a season, on logs" in str(growing)
    assert not additive.log and additive.seasonal
    np.testing.assert_allclose(growing.mean[:, 0], GROWING[T:], rtol=0.1)
    np.testing.assert_allclose(additive.mean[:, 0], ADDITIVE[T:], atol=5)
    assert not auto(NOISE[:T].cumsum()).seasonal
    assert not auto(ADDITIVE[:17]).seasonal  # A season needs a period and a half.


def test_a_steady_trend_goes_on_and_stops_at_zero_unless_it_may_cross():
    line = 305 - 5.0 * TIMES + 0.1 * NOISE
    free, floored = auto(line[:T], allow_negative=True), auto(line[:T])
    np.testing.assert_allclose(free.mean[:, 0], line[T:], atol=1)
    np.testing.assert_allclose(floored.mean[:, 0], np.maximum(line[T:], 0), atol=1)
    assert np.min(floored.interval(0.9999)) == 0


@pytest.mark.parametrize("scale", ["log", "root", "values"])
def test_moments_and_intervals_are_those_of_the_mixture(scale):
    rising = 3 + 0.4 * TIMES[:T] + 0.1 * (YEAR - 100)[TIMES[:T] % 12] + 0.3 * NOISE[:T]
    forth, back, y = {
        "log": (np.log, np.exp, GROWING[:T]),
        "root": (np.sqrt, np.square, (rising + 2) ** 2),
        "values": (np.array, np.array, ADDITIVE[:T]),
    }[scale]
    found = auto(y)
    assert (found.log, found.root) == (scale == "log", scale == "root") and not found.outliers
    weights = np.outer([0.85, 0.15], found.weights).ravel()  # The future is calm, or rough.
    spreads = np.append(found._spreads[0], found._rough_spreads[0])
    parts = stats.norm(forth(np.tile(found._medians[0], 2)), spreads)
    grid = np.linspace(parts.ppf(1e-14).min(), parts.isf(1e-14).max(), 20_001)
    density = parts.pdf(grid[:, None]) @ weights
    mean = integrate.trapezoid(back(grid) * density, grid)
    variance = integrate.trapezoid((back(grid) - mean) ** 2 * density, grid)
    np.testing.assert_allclose(found.std[0, 0], np.sqrt(variance), 1e-6)
    np.testing.assert_allclose(found.mean[0, 0], mean, 1e-9)
    np.testing.assert_allclose(weights @ parts.cdf(forth(float(found.median[0, 0]))), 0.5, 1e-9)
    for level in 0.5, 0.99:
        lower, upper = (forth(float(end[0, 0])) for end in found.interval(level))
        tails = weights @ parts.cdf(lower), weights @ parts.sf(upper)
        np.testing.assert_allclose(tails, (1 - level) / 2, 1e-9)


@pytest.mark.parametrize("unit", [1e-25, 1e9])
def test_units_change_only_the_units(unit):
    for y in GROWING[:T], ADDITIVE[:T], awkward(0)["half a year cut"][0]:
        plain, scaled = auto(y), auto(y * unit)
        assert str(scaled) == str(plain)
        for name in "mean", "median", "std":
            np.testing.assert_allclose(
                np.divide(getattr(scaled, name), unit), getattr(plain, name), 1e-7
            )
        np.testing.assert_allclose(np.divide(scaled.interval(), unit), plain.interval(), 1e-7)


def test_padding_before_changes_nothing_and_padding_after_is_time_passed(compilations):
    y = np.where(TIMES % 7 == 3, np.nan, GROWING)[:T]
    plain = auto(y)
    plain.interval()
    compilations.clear()
    before, after = auto(np.append([np.nan] * 4, y)), auto(np.append(y, [np.nan] * 3), steps=9)
    ends = after.interval()
    assert not compilations
    np.testing.assert_allclose(before.mean, plain.mean, rtol=1e-10)
    np.testing.assert_allclose(after.mean, plain.mean[3:], rtol=1e-10)
    np.testing.assert_allclose(ends[1], plain.interval()[1][3:], rtol=1e-10)


@pytest.mark.parametrize(
    ("values", "status", "mean", "std"),
    [
        ([np.nan], Status.NO_DATA, np.nan, np.nan),
        ([3], Status.TOO_SHORT, 3, np.inf),
        ([3, -5], Status.TOO_SHORT, -5, np.inf),
        ([0] * 30, Status.CONSTANT, 0, 0),
        ([0.1] * 30, Status.CONSTANT, 0.1, 0),
    ],
)
def test_series_with_nothing_to_learn(values, status, mean, std):
    found = auto(values)
    assert found.status == status and not found.log and status.name in str(found)
    np.testing.assert_array_equal([found.mean, found.median], mean)
    np.testing.assert_array_equal(found.std, std)
    np.testing.assert_array_equal(found.interval()[1], mean + std)


@pytest.mark.parametrize("values", [[1, 2, 3], [1, 2, 4], [1, 5, 20, 90, 400]])
def test_a_few_values_make_no_trend(values):
    found = auto(values)
    assert found.ok and found.weights[0] == 1 and (found.std > 0.5).all()
    assert (found.median >= min(values)).all() and (found.median <= max(values)).all()


@pytest.mark.slow
def test_float32_is_near_float64_in_any_units():
    for y in GROWING[:T], ADDITIVE[:T], 1000.0 * TIMES[:T] + 10 * NOISE[:T]:
        units, plain = np.array([1e-25, 1, 1e25]), auto(y)
        found = many(units[:, None] * y)
        assert found.mean.dtype == found.std.dtype == found.interval()[0].dtype == np.float32
        for single, double in (found.mean, plain.mean), (found.std, plain.std):
            errors = np.asarray(single) / units[:, None, None] - np.asarray(double)
            assert (abs(errors) < 0.1 * np.asarray(plain.std)).all()


@pytest.mark.slow
def test_float32_says_when_rounding_swamps_the_noise_under_a_strong_season():
    season = 50 * YEAR[TIMES[:T] % 12]
    found = many([1e7 + season + size * NOISE[:T] for size in (0.1, 2, 100)] + [1.05 ** TIMES[:T]])
    assert found.status.name == ["IMPRECISE", "IMPRECISE", "OK", "OK"]


@pytest.mark.slow
def test_float32_forecasts_a_season_that_repeats_exactly():
    years = np.random.default_rng(0).integers(20, 99, (8, 12))
    found = many(np.tile(years, 5))
    assert np.all(found.ok) and np.isfinite(found.interval()).all()
    np.testing.assert_allclose(found.mean[..., 0], years, 1e-3)


@pytest.mark.thorough
def test_a_batch_is_calibrated_for_steps_and_totals_and_a_bad_series_spoils_no_other():
    rng = np.random.default_rng(1)
    walks = rng.normal(size=(160, T + STEPS)).cumsum(axis=1) + rng.normal(size=(160, T + STEPS))
    rates = rng.uniform(0.3, 2, (160, 1))
    Y = np.vstack([walks - 50, rng.poisson(rates * rng.gamma(4, 1 / 4, (160, T + STEPS)))])
    Y[0, 3] = np.inf
    found, future = many(Y[:, :T]), Y[:, T:]
    assert found.status[0] == Status.INVALID_DATA and np.isnan(found.mean[0]).all()
    assert found.ok[1:].all() and not found.counts[:160].any() and found.counts[160:].sum() > 150
    paths = np.asarray(found.sample(jax.random.key(0), 100))[..., 0]
    lower, upper = (np.asarray(end)[..., 0] for end in found.interval(0.8))
    low, high = np.quantile(paths.sum(axis=2), [0.1, 0.9], axis=1)
    steps = (lower <= future) & (future <= upper)
    totals = (low <= future.sum(axis=1)) & (future.sum(axis=1) <= high)
    # The margins are three standard errors. Independent steps would cover 40% of the walks' totals.
    assert 0.7 < steps[1:160].mean() < 0.9 and 0.7 < totals[1:160].mean() < 0.9
    assert steps[160:].mean() > 0.8 and 0.7 < totals[160:].mean() < 0.95

    counts, mean = np.asarray(found.counts), np.asarray(found.mean)[..., 0]
    assert abs(mean[160:].mean() / rates.mean() - 1) < 0.1
    assert (
        not np.any(paths[counts] % 1) and not np.any(upper[counts] % 1) and np.isnan(paths[0]).all()
    )
    np.testing.assert_allclose(paths[counts].mean(), mean[counts].mean(), 0.02)
    np.testing.assert_allclose(
        np.mean(paths[1:].std(axis=1) / np.asarray(found.std)[1:, :, 0]), 1, 0.03
    )
    np.testing.assert_allclose(np.mean(paths[1:160] < lower[1:160, None]), 0.1, 0.06)


@pytest.mark.parametrize(
    "distribution",
    [
        lambda rng, shape: np.exp(rng.normal(5, 0.8, shape)),
        lambda rng, shape: np.exp(rng.normal(5, 1.3, shape)),
        lambda rng, shape: rng.binomial(1, 0.3, shape) * rng.uniform(5, 30, shape),
        lambda rng, shape: rng.normal(100, 5, shape) + 200 * (rng.permutation(shape[1]) % 8 == 0),
    ],
    ids=["lognormal", "heavy", "mostly zero", "spikes"],
)
@pytest.mark.slow
def test_the_means_of_skewed_series_add_up_to_their_totals(distribution):
    Y = distribution(np.random.default_rng(3), (96, T))
    found = many(Y)
    totals = np.asarray(found.mean).sum(axis=1)
    paths = np.asarray(found.sample(jax.random.key(0), 400))
    # The medians would give 0.73, 0.43, 0.3 and 0.8.
    assert 0.9 < totals.mean() / (STEPS * Y.mean()) < 1.15
    lower, upper = np.quantile(paths.sum(axis=2), [0.025, 0.975], axis=1)
    assert np.all((lower < totals) & (totals < upper))
    np.testing.assert_allclose(paths.sum(axis=2).mean(), totals.mean(), 0.02)
    median = np.asarray(found.median)[:, None]  # Where most values are zero, so is this.
    assert np.mean(paths < median) < 0.51 and np.mean(paths <= median) > 0.49


@pytest.mark.slow
def test_counts_keep_their_season():
    rate = np.where(TIMES % 12 < 3, 6.0, 0.3)
    found = many(np.random.default_rng(2).poisson(rate[:T], (16, T)))
    assert found.counts.all() and found.seasonal.all()
    np.testing.assert_allclose(np.mean(np.asarray(found.mean), axis=0)[:, 0], rate[T:], 0.2, 0.3)


def with_zeros(seed):
    """Series of 72 months; which of the last twelve are closed; and the mean of the others."""
    rng = np.random.default_rng(seed)
    amounts, counts = rng.normal(400, 20, T + STEPS), rng.poisson(5, T + STEPS)
    winter, never, launch = TIMES % 12 < 3, TIMES < 0, rng.integers(20, 36) > TIMES
    return {
        "winters": (amounts * ~winter, winter, 400),
        "a launch": (amounts * ~launch, never, 400),
        "winters of counts": (counts * ~winter, winter, 5),
        "a launch of counts": (counts * ~launch, never, 5),
        "winters of a balance": ((amounts - 1000) * ~winter, winter, -600),
        "a fixed fee": (400.0 * ~winter, winter, 400),
    }


@pytest.mark.thorough
def test_closed_months_are_zero_in_float32_for_amounts_counts_and_balances():
    cases = [(name, *case) for seed in range(20) for name, case in with_zeros(seed).items()]
    names, Y, closed, usual = map(np.array, zip(*cases, strict=True))
    found, closed = many(Y[:, :T]), closed[:, T:]
    mean, ends = np.asarray(found.mean)[..., 0], np.asarray(found.interval())[..., 0]
    assert np.all(found.ok) and not mean[closed].any() and not ends[:, closed].any()
    errors = abs(np.mean(mean, axis=1, where=~closed) / usual - 1)
    assert np.all(errors < np.where(usual == 5, 0.25, 0.1)), names[np.argmax(errors)]
    paths = np.asarray(many(Y[:96, :T]).sample(jax.random.key(0), 400))[..., 0]
    assert not paths.swapaxes(1, 2)[closed[:96]].any()


def test_zeros_by_chance_are_expected_as_often_again():
    y = np.where(np.random.default_rng(1).random(T) < 0.3, 0, 400 + 20 * NOISE[:T])
    y[-1] = 400
    found = auto(y)
    share = 1 - np.asarray(found.mean) / 400
    assert np.all((share > 0.15) & (share < 0.45)) and not found.outliers
    assert not np.any(found.interval(0.8)[0]) and np.all(found.interval(0.05)[0] > 350)
    np.testing.assert_allclose(found.std, 400 * np.sqrt(share * (1 - share)), 0.05)


@pytest.mark.parametrize("lumps", [[5, 5, 5, 40], [30, 20, 25, 30, 20]])
def test_a_few_lumps_of_demand_around_a_lull_are_no_shop_that_reopened(lumps):
    y = np.zeros(T)
    y[-len(lumps) - 10 : -11], y[-1] = lumps[:-1], lumps[-1]
    found = auto(y)
    assert not np.any(found.median) and np.all(np.asarray(found.mean) < lumps[-1] / 2)


def test_a_lone_last_move_is_believed_if_such_moves_have_lasted():
    changes = NOISE[:T] + 12 * np.isin(TIMES[:T], [10, 25, 40]) * (-1.0) ** TIMES[:T]
    y = 500 + np.cumsum(changes)
    moved, slip = auto(np.append(y[:-1], y[-2] - 12)), auto(np.append(y[:-1], y[-2] - 300))
    assert abs(moved.median[0, 0] - (y[-2] - 12)) < 3 and abs(slip.median[0, 0] - y[-2]) < 3


@pytest.mark.slow
def test_intervals_allow_for_trends_that_turn():
    rng = np.random.default_rng(4)
    turns = np.maximum(TIMES - rng.integers(45, T + STEPS, (160, 1)), 0)
    Y = 500 + rng.normal(size=turns.shape).cumsum(axis=1) + rng.normal(0, 0.8, (160, 1)) * turns
    found = many(Y[:, :T])
    calm = dataclasses.replace(found, _rough_spreads=found._spreads)
    ends = np.array([x.interval() for x in (found, calm)])[..., 0]
    held, if_calm = np.mean((ends[:, 0] <= Y[:, T:]) & (Y[:, T:] <= ends[:, 1]), axis=(1, 2))
    assert held > 0.85 and 1 - held < 0.7 * (1 - if_calm)


@pytest.mark.slow
@pytest.mark.parametrize("wobble", [0, 1e-4])
def test_a_feature_that_hardly_moved_and_then_does_is_held_and_flagged(wobble):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        y, x = (
            rng.normal(100, 5, T),
            10 * (wobble > 0) * (1 + wobble * rng.uniform(-1, 1, T + STEPS)),
        )
        steady = auto(y, period=None, features=x)
        x[T + 4 :] += 1
        found = auto(y, period=None, features=x)
        assert steady.ok and found.status == Status.UNKNOWN_EFFECT and "no season" in str(found)
        np.testing.assert_allclose(found.mean, 100, atol=7)
        np.testing.assert_allclose(found.mean[:4], steady.mean[:4])


def test_a_forecast_is_pickled_under_its_public_name():
    found = auto(GROWING[:T])
    stored = pickle.dumps(found)
    assert b"_auto" not in stored
    jax.tree.map(np.testing.assert_array_equal, pickle.loads(stored), found)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 2], 0), {}, "steps must be at least 1"),
        (([], 1), {}, "y has no rows"),
        (([1, np.inf], 1), {}, "y holds an infinite"),
        ((np.ones((3, 5)), 1), {}, "jaxkf.batch"),
        *[
            (([1, 2], 1, x), {}, "period must")
            for x in (0, 1.5, np.nan, np.inf, "12", True, (7, 0))
        ],
        (([1, 2], 1), {"features": [1, 2]}, "2 of y and the 1 steps ahead"),
        (([1, 2], 1), {"features": [1, 2, np.nan]}, "missing .* in the steps ahead"),
        (([1, 2], 1), {"features": [np.inf, 2, 3]}, "infinite"),
        (([1, 2], 1), {"allow_negative": "no"}, "True or False"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxkf.auto_forecast(*arguments, **options)


@pytest.mark.slow
def test_derivatives_are_those_of_finite_differences():
    @jax.jit
    @jax.value_and_grad
    def summary(y):
        found = jaxkf.auto_forecast(y, 3, period=None, allow_negative=True)
        return found.mean.sum() + found.std.sum() + found.interval(0.8)[1].sum()

    seen = TIMES[:T] % 9 > 0
    for y in np.exp(0.1 * (TIMES + NOISE))[:T], 1e3 * (NOISE.cumsum() + NOISE[::-1])[:T]:
        y, step = np.where(seen, y, np.nan), 1e-6 * abs(y) * NOISE[:T][::-1]
        slopes = np.asarray(summary(y)[1])
        assert not slopes[~seen].any()
        change = (summary(y + step)[0] - summary(y - step)[0]) / 2
        np.testing.assert_allclose(slopes @ step, change, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("power", [None, 2])
def test_a_feature_far_outside_its_range_has_an_effect_in_proportion(power):
    x = np.random.default_rng(1).uniform(0, 1, T + STEPS)
    z = 0.03 * TIMES + 0.7 * x + 0.02 * NOISE
    y = 100 * (np.exp(z) if power is None else (0.2 + z) ** power)
    near = auto(y[:T], period=None, features=x)
    x[-2:] = 100, 1000
    far = auto(y[:T], period=None, features=x)
    assert far.ok and (far.log if power is None else far.root)
    np.testing.assert_allclose(far.mean[:-2], near.mean[:-2], 1e-9)
    # A straight line through the data would have risen by about these amounts.
    slope = np.polyfit(x[:T], y[:T] * y[T - 1] / np.convolve(y, np.ones(5) / 5, "same")[:T], 1)[0]
    assert np.all(far.mean[-2:, 0] > y.max()) and np.all(
        far.interval()[1][-2:, 0] < 10 * slope * x[-2:]
    )
