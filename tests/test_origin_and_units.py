"""A change of origin or of units changes those of the answer, and nothing else.

Each kind of model and fit gives a mean, a standard deviation and whether all is well, for data
whose noise is about one unit. Under a trace in float32 it may instead say that all is not well.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import components as c
from jaxkf import recursive

STEPS = 48
rng = np.random.default_rng(0)
NOISE, TIMES = rng.normal(size=(STEPS, 4)), np.cumsum(rng.uniform(0.5, 1.5, STEPS))
WALK = rng.normal(size=STEPS).cumsum()
SERIES = WALK + NOISE[:, 0]
SERIES[[7, 20]] = np.nan
SEASONAL = SERIES + 0.5 * np.arange(STEPS) + np.tile([4.0, -1.0, -5.0, 2.0], STEPS // 4)
SENSORS = 3 * np.sin(TIMES / 2)[:, None] + NOISE
SENSORS[::2, 1] = np.nan
TWO_LEVELS = np.repeat([3.0, -3.0, 3.0, -3.0], STEPS // 4) + NOISE[:, 0]
DESIGN = np.stack([np.ones(STEPS), TIMES / STEPS], axis=1)
LINE = DESIGN @ [1.0, 20.0] + NOISE[:, 0]


def summary(result, status=None):
    return result.mean, result.std, (result if status is None else status).ok


def level(offset, unit, **options):
    prior = jaxkf.Gaussian(offset, 100 * unit**2)
    return jaxkf.LinearModel(1.0, unit**2, 1.0, unit**2, prior, **options)


def fixed_trend(y, offset, unit):
    model = jaxkf.LinearModel([[1, 1], [0, 1]], [0.0, 0.0], [1, 0], unit**2)
    return summary(jaxkf.forecast(model, y, 20))


def stationary(y, offset, unit):
    prior = jaxkf.Gaussian(offset, 5 * unit**2)
    model = jaxkf.LinearModel(0.9, unit**2, 1.0, unit**2, prior, transition_offset=0.1 * offset)
    return summary(jaxkf.smooth(model, y))


def nonlinear(y, offset, unit):
    def bent(x):
        return x + 0.3 * unit * jnp.sin((x - offset) / (5 * unit))

    prior = jaxkf.Gaussian(offset, 4 * unit**2)
    return summary(
        jaxkf.filter(jaxkf.NonlinearModel(lambda x: x, unit**2, bent, unit**2, prior), y)
    )


def regimes(y, offset, unit):
    models = [level(offset, unit), level(offset, unit).replace(transition_cov=9 * unit**2)]
    return summary(jaxkf.smooth(jaxkf.SwitchingModel(models, [[0.9, 0.1], [0.2, 0.8]]), y))


def forecast_of(fit, y, **future):
    ahead = jaxkf.forecast(fit.model, y, 2, **future)
    return ahead.mean, ahead.std, fit.ok & ahead.ok


def fit_of(spec, **future):
    return lambda y, offset, unit: forecast_of(jaxkf.fit(spec, y), y, **future)


def fit_of_sensors(y, offset, unit):
    prior = jaxkf.Gaussian(offset, 100 * unit**2)
    model = jaxkf.LinearModel(1.0, unit**2, np.ones((4, 1)), unit**2 * np.ones(4), prior)
    return forecast_of(jaxkf.fit(model, y), y)


def fit_of_regimes(y, offset, unit):
    def build(p):
        known = jaxkf.Gaussian(0.0, 0.0)
        models = [
            jaxkf.LinearModel(0, 0, 0, p["var"], known, observation_offset=x) for x in p["means"]
        ]
        return jaxkf.SwitchingModel(models, [[0.9, 0.1], [0.1, 0.9]])

    params = {"means": offset + unit * np.array([2.0, -2.0]), "var": jaxkf.positive(unit**2)}
    return forecast_of(jaxkf.fit(build, y, params=params), y)


def shared_fit(y, offset, unit):
    return forecast_of(jaxkf.fit_shared(c.level(), y.reshape(2, -1)), y)


def least_squares(z, offset, unit):
    post = jaxkf.regress(DESIGN, z)
    return summary(post.predict(DESIGN), post)


def learned_regression(z, offset, unit):
    fit = jaxkf.fit_regression(DESIGN, z, flat=[True, False])
    return summary(fit.predict(DESIGN), fit)


def polynomial(z, offset, unit):
    """Here x moves too."""
    x = offset + unit * TIMES.copy()  # JAX would keep one array in one precision.
    fit = jaxkf.fit_polynomial(x, z, 2)
    return summary(fit.predict(x), fit)


KINDS = {
    "filter": (SERIES, lambda y, *how: summary(jaxkf.filter(level(*how), y))),
    "fixed trend": (2.5 * np.arange(STEPS) + NOISE[:, 0], fixed_trend),
    "least squares": (LINE, least_squares),
    "stationary": (SERIES, stationary),
    "student": (SERIES, lambda y, *how: summary(jaxkf.smooth(level(*how, observation_dof=4), y))),
    "nonlinear": (SERIES, nonlinear),
    "regimes": (TWO_LEVELS, regimes),
    "learned regression": (LINE, learned_regression),
    "polynomial": (LINE, polynomial),
    "fit of a level": (SERIES, fit_of(c.level())),
    "fit of a season": (SEASONAL, fit_of(c.trend() + c.seasonal(4))),
    "fit of an arima": (SERIES, fit_of(c.arima((1, 0, 0), constant=True))),
    "fit of a matern": (
        SENSORS[:, 0],
        fit_of(c.matern(TIMES) + c.regression(np.ones(STEPS)), times=[60, 61], features=[1.0, 1.0]),
    ),
    "fit under student": (SERIES, fit_of(c.level().fix(observation_dof=4.0))),
    "fit of factors": (SENSORS, fit_of(c.factors(4))),
    "fit of a vector autoregression": (SENSORS[:, 2:], fit_of(c.vector_autoregression(2))),
    "fit of sensors": (SENSORS, fit_of_sensors),
    "fit of regimes": (TWO_LEVELS, fit_of_regimes),
    "fit shared": (SERIES, shared_fit),
    # A series that was never negative is rightly treated otherwise, unless that is allowed.
    "auto": (
        SEASONAL - 5,
        lambda y, *_: summary(jaxkf.auto_forecast(y, 4, 4, allow_negative=True)),
    ),
}


def changes(kind):
    """Offsets of 1 to 1e9 times the noise, and units of 1e-6 to 1e6."""
    rng = np.random.default_rng(list(KINDS).index(kind))
    units = 10 ** rng.uniform(-6, 6, 12)
    sizes = 10 ** np.r_[0, 2, rng.uniform(3, 8, 9), 9]
    signs = -np.ones(12) if kind == "auto" else rng.choice([-1, 1], 12)
    return signs * sizes * units, units


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow_except("filter", "fixed trend", "least squares")
@pytest.mark.thorough_for(
    *("student", "regimes", "learned", "auto", "fit shared", "fit under", "fit of a season"),
    *("fit of an", "fit of a m", "fit of a v", "fit of f", "fit of r", "fit of s", "stationary"),
)
@pytest.mark.timeout(900)
def test_the_answer_is_the_same_or_under_a_trace_is_not_ok(kind, lenient):
    (y, answer), (offsets, units) = KINDS[kind], changes(kind)
    Y = np.array([offset + unit * y for offset, unit in zip(offsets, units, strict=True)])
    mean, std, ok = map(np.asarray, answer(y, 0.0, 1.0))
    assert ok

    def check(how, found, offset, unit, may_refuse=False):
        found_mean, found_std, found_ok = (np.asarray(x, float) for x in found)
        label = f"{how}, at {offset / unit:.1e} times the noise"
        assert found_ok or may_refuse, label
        if found_ok:
            # Rounding the data can tip auto to the next point of its grid, in any precision.
            most = 0.2 if kind == "auto" and may_refuse else 0.1
            assert np.max(abs((found_mean - offset) / unit - mean) / std) < most, label
            assert_allclose(found_std / unit, std, 0.05, err_msg=label)

    for x64 in True, False:
        with jax.enable_x64(x64):
            traced, batched = jax.jit(answer), jaxkf.batch(answer)(Y, offsets, units)
            for i, (offset, unit) in enumerate(zip(offsets.tolist(), units.tolist(), strict=True)):
                check(f"directly, x64 {x64}", answer(Y[i], offset, unit), offset, unit)
                check(f"in a batch, x64 {x64}", [x[i] for x in batched], offset, unit)
                may_refuse = not x64 and abs(offset) > 1e4 * unit
                check(f"under jit, x64 {x64}", traced(Y[i], offset, unit), offset, unit, may_refuse)


# The rest run with x64 off, as most users have it.


@pytest.fixture
def defaults(lenient):
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("offset", [1.7e9, 1e7, -1e5])
def test_a_slope_far_from_zero(offset, defaults):
    t = np.arange(200)
    y = offset + 3 * t + np.random.default_rng(0).normal(0, 2, 200)
    model = jaxkf.LinearModel([[1, 1], [0, 1]], [0.0, 0.0], [1, 0], 4.0)
    expected = np.polyfit(t, y - offset, 1)
    for given in y, y.tolist():
        found = jaxkf.filter(model, given)
        assert found.ok and found.mean.dtype == np.float64
        assert_allclose(found.mean[-1, 1], expected[0], 1e-7)
    lower, upper = found.interval()
    assert_allclose((upper - lower)[-1], 2 * 1.959964 * found.std[-1], 1e-5)
    assert_allclose(jaxkf.log_likelihood(model, y), jaxkf.log_likelihood(model, y - offset), 1e-4)
    if offset > 1e6:
        assert jax.jit(jaxkf.filter)(model, y).status == jaxkf.Status.IMPRECISE
        assert jaxkf.filter(model, y.astype(np.float32)).status == jaxkf.Status.IMPRECISE
        assert np.isnan(jax.jit(jaxkf.log_likelihood)(model, y))


def foreseen_changes(kind):
    """A builder, and data at the origin whose changes are far larger than their noise of 0.3."""
    rng = np.random.default_rng(1)
    if kind == "season":
        y = np.tile([900.0, -300.0, -800.0, 200.0], 50) + rng.normal(0, 0.3, 200)
        spec = c.level() + c.seasonal(4)
        return lambda r: spec.model(dict.fromkeys(spec.names, 1e-3) | {"observation_var": r}), y
    dt = np.where(rng.uniform(size=200) < 0.05, 120.0, 1.0)
    F = np.array([[[1, x], [0, 1]] for x in dt])
    y = 9 * np.r_[0, dt[:-1].cumsum()] + rng.normal(0, 0.3, 200)
    if kind == "uneven times":
        return lambda r: jaxkf.LinearModel(F, [1e-3, 0], [1, 0], r), y
    H = [[1, 0], [1e-3, 0]]
    y = np.c_[y, 9e-3 * np.r_[0, dt[:-1].cumsum()] + rng.normal(0, 3e-4, 200)]
    return lambda r: jaxkf.LinearModel(F, [1e-3, 0], H, r * np.array([1, 1e-6])), y


@pytest.mark.parametrize("kind", ["uneven times", "season", "two outputs"])
@pytest.mark.slow_except("uneven times")
def test_changes_that_the_model_foresees_do_not_hide_the_rounding(kind, defaults):
    build, y = foreseen_changes(kind)
    far = y + (5.4e6 * np.array([1, 1e-3]) if y.ndim == 2 else 5.4e6)
    likelihood = jax.jit(lambda y: jaxkf.log_likelihood(build(0.09), y))
    assert np.isfinite(likelihood(y)) and np.isnan(likelihood(far))
    filtered = jax.jit(lambda y: jaxkf.filter(build(0.09), y).status)
    assert filtered(y).ok and filtered(far) == "IMPRECISE"
    if kind != "season":
        assert_allclose(jaxkf.log_likelihood(build(0.09), far), likelihood(y), 1e-3)
        fit = jax.jit(lambda y: jaxkf.fit(build, y, params=jaxkf.positive(1.0)).status)
        assert fit(y).ok and not fit(far).ok
        assert fit(y + (far - y) / 10) == "IMPRECISE"


@pytest.mark.slow
def test_a_live_loop_far_from_zero_has_one_program_for_any_sensor(defaults, compilations):
    origin, rng = np.array([5.4e6, 4.1e5, 0.0]), np.random.default_rng(0)
    model = jaxkf.LinearModel(np.eye(3), 1.0, np.eye(1, 3), 0.01, jaxkf.Gaussian(origin, 4.0))
    state, mean, cov = model.prior, origin, 4 * np.eye(3)
    for t in range(20):
        if t == 6:
            compilations.clear()
        h = rng.permutation([1.0, 0.0, -1.0])
        y = h @ origin + rng.normal()
        state, _ = jaxkf.update(model, jaxkf.predict(model, state), y, observation=h)
        cov = cov + np.eye(3)
        gain = cov @ h / (h @ cov @ h + 0.01)
        mean, cov = mean + gain * (y - h @ mean), cov - np.outer(gain, h @ cov)
        assert_allclose(state.mean - origin, mean - origin, atol=1e-5)
    assert not compilations and isinstance(state.mean, np.ndarray)


def test_ordinary_data_stay_in_float32(defaults):
    model = jaxkf.LinearModel(0.9, 0.1, 0.3, 1.0, jaxkf.Gaussian(0.1, 1.0))
    for y in SERIES, 1000 + SERIES, np.linspace(0, 1, STEPS), np.full(STEPS, 0.7):
        mean = jaxkf.filter(model, y).mean
        assert isinstance(mean, jax.Array) and mean.dtype == np.float32


@pytest.mark.parametrize("offset", [1.7e9, 4e6])
def test_single_steps_far_from_zero(offset, defaults):
    model = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0)
    state, rls = model.prior, recursive.rls_init(jaxkf.Gaussian(0.0, np.inf))
    for value in (offset + NOISE[:5, 0]).tolist():
        state, _ = jaxkf.update(model, jaxkf.predict(model, state), value)
        rls, _ = recursive.rls_step(rls, ([1.0], value))
    assert_allclose(state.mean - offset, jaxkf.filter(model, NOISE[:5, 0]).mean[-1], atol=1e-5)
    assert_allclose(rls.mean - offset, NOISE[:5, 0].mean(), atol=1e-5)
    assert abs(np.std(state.sample(jax.random.key(0), 500)) / state.std[0] - 1) < 0.1


@pytest.mark.parametrize(("start", "step"), [(3e9, 1e7), (-4e12, 1.0)])
def test_whole_numbers_do_not_wrap_in_a_batch(start, step, defaults):
    Y = np.round(start + step * 10 * NOISE.T).astype(np.int64)
    model = jaxkf.LinearModel(1.0, 0.0, 1.0, (10 * step) ** 2)
    found = jaxkf.batch(lambda y: jaxkf.filter(model, y))(Y)
    assert found.ok.all()
    assert_allclose(found.mean[:, -1, 0] - start, np.mean(Y - start, axis=1), atol=1e-3 * step)
    assert_allclose(jaxkf.batch(lambda n: n + 1)(Y[:, 0]), Y[:, 0] + 1, 0, 0)


@pytest.mark.slow
def test_revenue_in_cents_is_forecast_in_a_batch_as_it_is_alone(defaults):
    Y = np.round(3e9 + 1e7 * SEASONAL[None] * [[1], [2]])
    Y = np.nan_to_num(Y, nan=3e9).astype(np.int64)
    ahead = jaxkf.batch(lambda y: jaxkf.auto_forecast(y, 4, 4))(Y)
    alone = jaxkf.auto_forecast(Y[0], 4, 4)
    assert_allclose(ahead.interval()[0][0], alone.interval()[0], 1e-6)
    assert ahead.mean.min() > 3e9


@pytest.mark.slow
def test_unix_times_that_a_batched_function_closes_over(defaults):
    x = 1.7e9 + 2.0 * np.arange(STEPS)
    Z = np.stack([3 * (x - x[0]), x[0] - x]) + NOISE.T[:2]
    fits = jaxkf.batch(lambda z: jaxkf.fit_polynomial(x, z, 1))(Z)
    expected = np.polyfit(x - x[0], Z.T, 1)[0]
    assert fits.ok.all()
    assert_allclose(fits.coefficients[:, 1], expected, 1e-3)
    assert_allclose(jaxkf.regress(jaxkf.basis.polynomial(x, 1), Z[0]).mean[1], expected[0], 1e-5)
    assert not jax.jit(lambda z: jaxkf.fit_polynomial(x, z, 1))(Z[0]).ok


def test_an_array_that_another_program_holds_in_float32(defaults, monkeypatch):
    weights = np.linspace(0.1, 1, STEPS)
    weighted = jax.jit(lambda y: y * weights)
    weighted(NOISE[:, 0])
    # The other tests' programs are spared.
    monkeypatch.setattr(jax, "clear_caches", weighted.clear_cache)
    Y = 1e9 + NOISE.T
    assert_allclose(jaxkf.batch(lambda y: y * weights)(Y), Y * weights, 1e-14)


@pytest.mark.slow
def test_a_fit_far_from_zero_after_its_function_has_been_jitted(defaults):
    shape = np.array([[1 / 3, 1 / 2], [1 / 2, 1]])

    def build(q):
        return jaxkf.LinearModel([[1, 1], [0, 1]], q * shape, [1, 0], 1.0)

    y = WALK.cumsum() + NOISE[:, 0]
    loss = jax.jit(lambda q: jaxkf.log_likelihood(build(q), y))
    assert np.isfinite(loss(1.0))
    fit = jaxkf.fit(build, y + 5.4e6, params=jaxkf.positive(1.0))
    assert fit.ok
    assert_allclose(fit.log_likelihood, loss(float(fit.params)), 1e-4)
