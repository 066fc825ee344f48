"""Rounded readings, known errors, missing lags, large offsets, and draws of what is to come."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tsa.api import SARIMAX

import jaxkf
from jaxkf import components


def autoregression(coefficients, steps, seed=0):
    noise = np.random.default_rng(seed).normal(size=steps + 100)
    return signal.lfilter([1], np.r_[1, -np.array(coefficients)], noise)[100:]


@pytest.mark.parametrize("kind", ["components", "model"])
@pytest.mark.slow
@pytest.mark.thorough_for("model")
def test_heavy_tails_on_readings_that_tie(kind):
    walks = 20 + np.random.default_rng(0).normal(0, 0.2, (8, 60)).cumsum(axis=1)
    Y = np.vstack([np.repeat([20.0, 21, 22], 20), np.round(walks), np.round(walks) * 0.1])
    model = components.level().fix(observation_dof=4.0)
    if kind == "model":
        model = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, observation_dof=4.0)

    for y, unit in zip(Y, [1.0] * 9 + [0.1] * 8, strict=True):
        fit = jaxkf.fit(model, y)
        ahead = jaxkf.forecast(fit.model, y, 1)
        assert fit.ok and abs(ahead.mean[0, 0] - y[-5:].mean()) < 0.6 * unit
        assert 0.25 * unit < ahead.std[0, 0] < unit


def test_heavy_tails_need_some_noise_to_act_on():
    with pytest.raises(ValueError, match="noise=True"):
        jaxkf.fit(components.arima((1, 0, 0)).fix(observation_dof=4.0), autoregression([0.7], 50))


@pytest.mark.slow
def test_numpyro_starts_from_every_seed(lenient):
    import numpyro
    from numpyro import distributions, handlers

    def model(y):
        partials = numpyro.sample("partials", distributions.Uniform(-1, 1).expand([4]))
        params = {"arima_var": 1.0, "arima_ar": components.stationary_coefficients(partials)}
        numpyro.factor("y", jaxkf.log_likelihood(components.arima((4, 0, 0)).model(params), y))

    for seed in range(20):
        trace = handlers.trace(handlers.seed(model, seed)).get_trace(autoregression([0.5], 30))
        assert np.isfinite(trace["y"]["fn"].log_factor)


@pytest.mark.slow
def test_a_known_variance_for_each_step():
    rng = np.random.default_rng(0)
    times, errors = np.sort(rng.uniform(0, 10, 42)), rng.uniform(0.05, 0.6, 42)
    y = (np.sin(times) + errors * rng.normal(size=42))[:40]
    fit = jaxkf.fit(components.matern(times[:40], 0.5).fix(observation_var=errors[:40] ** 2), y)
    distances = abs(times[:, None] - times[None]) / fit.params["matern_length"]
    K = fit.params["matern_var"] * np.exp(-distances) + np.diag(errors**2)
    assert fit.ok and fit.params.keys() == {"matern_var", "matern_length"}
    assert_allclose(fit.log_likelihood, stats.multivariate_normal.logpdf(y, cov=K[:40, :40]))
    ahead = jaxkf.forecast(fit.model, y, 2, times=times[40:], observation_cov=errors[40:] ** 2)
    weights = np.linalg.solve(K[:40, :40], K[:40, 40:])
    cov = K[40:, 40:] - K[40:, :40] @ weights
    assert_allclose(ahead.mean[:, 0], y @ weights)
    assert_allclose(ahead.std[:, 0] ** 2, np.diag(cov))
    draws = ahead.sample(jax.random.key(0), 40_000)[..., 0]
    assert_allclose(np.cov(draws.T), cov, atol=0.03 * cov.max())


@pytest.mark.slow
def test_only_some_lags():
    y, order = autoregression([0.4, 0, 0.3, 0, 0, 0.2], 300), ([1, 3, 6], 0, [2])
    fit, theirs = jaxkf.fit(components.arima(order), y), SARIMAX(y, order=order)
    estimates = np.r_[fit.params["arima_ar"], fit.params["arima_ma"], fit.params["arima_var"]]
    assert fit.ok
    assert_allclose(fit.log_likelihood, theirs.loglike(estimates), 1e-8)
    assert_allclose(estimates, theirs.fit(disp=False).params, atol=2e-3)


def test_lists_of_lags():
    def transition(p, coefficients):
        model = components.arima((p, 0, 0)).model({"arima_var": 1.0, "arima_ar": coefficients})
        return model.transition[0].tolist()

    assert transition([3, 1], [0.1, 0.3]) == transition([1, 0, 1], [0.1, 0.3]) == [0.1, 0, 0.3]
    with pytest.raises(ValueError, match="not stationary"):
        transition([1, 3], [0.6, 0.6])
    with pytest.raises(ValueError, match="must differ"):
        transition([2, 2], [0.1, 0.1])


@pytest.mark.slow
def test_times_that_float32_has_rounded_get_a_status():
    since = np.sort(np.random.default_rng(0).uniform(0, 30, 40))
    params = {"observation_var": 0.01, "matern_var": 1.0, "matern_length": 3.0}
    times = np.stack([since, since + 2459000.5, since + 1.7e9, np.arange(40.0) + 2459000])
    Y = np.tile(np.sin(since / 3), (4, 1))

    def smooth(t, y):
        return jaxkf.smooth(components.matern(t, 0.5).model(params), y)

    with jax.enable_x64(False):
        rounded, whole = jax.jit(jax.vmap(smooth))(times, Y), jaxkf.batch(smooth)(times, Y)
    assert rounded.status.name == ["OK", "INVALID_MODEL", "INVALID_MODEL", "OK"]
    assert whole.ok.all()  # A batch sees the times before they are rounded.
    assert_allclose(whole.mean[2], whole.mean[0], atol=1e-5)


@pytest.mark.parametrize("kind", ["constant", "feature"])
@pytest.mark.slow
def test_a_large_mean_in_float32(kind):
    spec = components.arima((1, 0, 0), constant=kind == "constant")
    if kind == "feature":
        spec += components.regression(np.ones(200, np.float32))
    with jax.enable_x64(False):
        for seed, size in enumerate([10.0, 300.0, 3e4]):
            changes = np.round(size * autoregression([0.6], 200, seed)).astype(np.float32)
            near, far = jaxkf.fit(spec, changes), jaxkf.fit(spec, changes + np.float32(5e6))
            assert near.ok and far.ok
            assert_allclose(far.params["arima_ar"], near.params["arima_ar"], 1e-3)
            assert_allclose(
                far.params.get("arima_constant", 5e6) - 5e6,
                near.params.get("arima_constant", 0),
                atol=1,
            )


def test_durations_are_refused_with_the_cure():
    with pytest.raises(ValueError, match=r"Divide durations.*np.timedelta64\(1, 'h'\)"):
        jaxkf.discretize(-1.0, 1.0, np.array([1, 2], "timedelta64[s]"))


@pytest.mark.parametrize("kind", ["student", "nonlinear"])
@pytest.mark.slow_except("nonlinear")
def test_joint_draws_of_a_walk(kind):
    prior, y = jaxkf.Gaussian(0.0, 1.0), np.array([0.5, np.nan, 1.0])
    model = jaxkf.LinearModel(1.0, 0.5, 1.0, 0.8, prior, observation_dof=10.0)
    if kind == "nonlinear":
        model = jaxkf.NonlinearModel(lambda x: x + 0 * jnp.sin(x), 0.5, lambda x: x, 1.0, prior)
    ahead = jaxkf.forecast(model, y, 4)
    total = ahead.sample(jax.random.key(0), 40_000).sum(axis=1)
    states = ahead.std[:, 0] ** 2 - 1
    assert_allclose(total.mean(), ahead.mean.sum(), atol=0.1)
    assert_allclose(total.var(), np.minimum.outer(states, states).sum() + 4, 0.03)
