"""A fit shares its program wherever it can, and never answers for another model."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxkf
from benchmarks.backtest import backtest
from jaxkf import components as c

rng = np.random.default_rng(0)
X, OTHER = rng.normal(size=(2, 320))
Y = 5 * X + rng.normal(size=320)
WALK = rng.normal(size=320).cumsum() + Y


def fits(compilations):
    return sum("_fit" in name for name in compilations)


def noise(**parts):
    """Unit white noise about an offset, so that least squares gives the estimates."""
    return jaxkf.LinearModel(0.0, 0.0, 0.0, 1.0, jaxkf.Gaussian(0.0, 1.0), **parts)


def slope(offset, n, **options):
    fit = jaxkf.fit(
        lambda b: noise(observation_offset=offset(b)[:, None]), Y[:n], params=1.0, **options
    )
    assert fit.status.name == "OK" and fit.model.observation_offset.shape == (n, 1)
    return fit.params


def padded(y, n):
    return np.where(np.arange(len(y)) < n, y, np.nan)


def test_large_closed_over_arrays_that_change_share_one_program(compilations):
    for x, n in (X, 300), (OTHER, 300), (OTHER, 301), (X, 320):
        fit = jaxkf.fit(
            lambda b, x=x: noise(observation_offset=(b * x)[:, None]), padded(Y, n), params=1.0
        )
        assert_allclose(fit.params, x[:n] @ Y[:n] / (x[:n] @ x[:n]), 1e-6)
        assert len(compilations) <= 2  # These are the fit, and the model at given parameters.


def test_a_growing_window_of_components_with_features_shares_one_program(compilations):
    for n in 257, 270, 285, 300:
        fit = jaxkf.fit(c.regression(X[: n + 1, None]), Y[:n])
        ahead = jaxkf.forecast(fit.model, Y[:n], 1)
        assert_allclose(ahead.mean[0, 0], X[n] * (X[:n] @ Y[:n]) / (X[:n] @ X[:n]))
        if n == 257:
            compilations.clear()
    assert not compilations


@pytest.mark.slow
def test_a_log_prior_and_a_shared_fit_see_their_arrays_change(compilations):
    for x, n in (X, 300), (OTHER, 310):
        fit = jaxkf.fit_shared(
            lambda b, x=x: noise(observation_offset=(b * x)[:, None]),
            [padded(Y, n), padded(2 * Y, n)],
            params=1.0,
            log_prior=lambda b, x=x: -jnp.sum((b - x) ** 2) / 2,
        )
        assert_allclose(fit.params, (3 * x[:n] @ Y[:n] + x.sum()) / (2 * x[:n] @ x[:n] + 320), 1e-6)
    assert fits(compilations) == 1


@pytest.mark.thorough
def test_builds_that_differ_only_by_a_stopped_gradient_or_a_callback():
    def scaled(factor):
        shape = jax.ShapeDtypeStruct((), float)
        return lambda b: b * jax.pure_callback(lambda: np.float64(factor), shape) * X[:20]

    best = X[:20] @ Y[:20] / (X[:20] @ X[:20])
    assert_allclose([slope(scaled(1), 20), slope(scaled(2), 20)], [best, best / 2], 1e-6)
    assert_allclose(slope(lambda b: b * X[:20], 20), best, 1e-6)
    stopped = jaxkf.fit(
        lambda b: noise(observation_offset=jax.lax.stop_gradient(b) * X[:20, None]),
        Y[:20],
        params=1.0,
    )
    assert not stopped.ok  # it has no gradient to climb by


def test_a_new_prior_step_and_optimiser_compile_nothing(compilations):
    def fit(n, dt, rate):
        def build(q):
            prior = jaxkf.Gaussian([WALK[n], 0.0], [WALK[:n].var(), 4.0])
            return jaxkf.LinearModel([[1, dt], [0, 1]], [q, 0.0], [1, 0], 20.0, prior)

        found = jaxkf.fit(build, WALK[:n], params=jaxkf.positive(), optimizer=optax.adam(rate))
        return found, build(found.params)

    fit(50, 0.5, 0.05)
    compilations.clear()
    found, model = fit(60, 0.25, 0.1)
    assert found.status.name == "OK" and not compilations
    jax.tree.map(assert_allclose, found.model, model)
    assert_allclose(found.log_likelihood, jaxkf.log_likelihood(model, WALK[:60]), 1e-10)


def drifting(n):
    return c.level() + c.regression(X[: n + 5, None], drifting=True)


def varying(n):
    decay = (0.9 ** np.abs(OTHER[: n - 1]))[:, None, None]
    return jaxkf.LinearModel(decay, 1.0, 1.0, 1.0, control=[1.0], inputs=X[: n - 1])


@pytest.mark.optimised
@pytest.mark.parametrize(("model", "dtype"), [(drifting, np.float64), (varying, np.float32)])
@pytest.mark.slow
def test_padding_changes_nothing(model, dtype, compilations):
    with jax.enable_x64(dtype is np.float64):
        jaxkf.fit(model(65), WALK[:65])
        compilations.clear()
        padded = jaxkf.fit(model(70), WALK[:70])
        assert padded.status.name == "OK" and not compilations
        plain = jax.jit(lambda y: jaxkf.fit(model(70), y))(WALK[:70])
    assert padded.aic.dtype == dtype
    tolerance = 1e-6 if dtype is np.float64 else 5e-3
    for a, b in zip(
        *(jax.tree.leaves({**vars(x), "steps": 0, "_states": 0}) for x in (padded, plain)),
        strict=True,
    ):
        assert_allclose(a, b, tolerance, 1e-12, strict=True)


def test_a_start_that_is_no_model_is_refused():
    with pytest.raises(ValueError, match="observation_cov holds a negative variance"):
        jaxkf.fit(lambda r: jaxkf.LinearModel(1.0, 1.0, 1.0, r), Y, params=-1.0)


@pytest.mark.slow
def test_a_line_search_in_float32_while_x64_is_on(nile, compilations):
    for _ in range(2):
        fit = jaxkf.fit(c.level(), nile.astype(np.float32), optimizer=optax.lbfgs())
    assert fit.ok and fit.aic.dtype == np.float32 and fits(compilations) == 1
    assert_allclose([fit.params["observation_var"], fit.params["level_var"]], [15099, 1469.1], 1e-2)


def test_lookahead_is_refused_by_name():
    with pytest.raises(ValueError, match=r"optimizer must .*lookahead"):
        jaxkf.fit(c.level(), Y, optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))


@pytest.mark.slow
def test_a_backtest_compiles_its_fit_once_and_then_holds_no_more_programs(compilations):
    held = []
    for _, fit in backtest(range(100, 120), forecasts=False):
        assert abs(float(fit.params["b"]) - 3) < 5 * float(fit.std_errors["b"]) < 2
        held.append(len(compilations))
    assert fits(compilations) == 1 and held[0] == held[-1]
