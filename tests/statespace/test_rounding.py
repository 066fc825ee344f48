"""Covariances that rounding has left indefinite, and values that are NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxkf

TIMES = np.cumsum([0, 0.5, 0, 1e-6, 1, 1e-9, 0, 3e-7, 2, 1e-5, 1e-8, 0.7])
Y = np.sin(TIMES) + 0.1 * np.cos(7.0 * np.arange(len(TIMES)))


def matern(rate, unit=1.0, xp=np):
    """Smoothness 3/2 as a textbook has it, with the slope in any unit."""
    dt, P = np.diff(TIMES)[:, None, None], xp.diag(xp.array([1.3, 1.3 * (rate * unit) ** 2]))
    turn = xp.array([[rate, 1 / unit], [-unit * rate**2, -rate]])
    F = xp.exp(-rate * dt) * (np.eye(2)[None] + dt * turn[None])
    Q = P[None] - F @ P[None] @ F.mT
    return jaxkf.LinearModel(F, Q, [1, 0], 0.05, jaxkf.Gaussian(0.0, P))


def dense(rate):
    apart = rate * abs(TIMES[:, None] - TIMES[None, :])
    cov = 1.3 * (1 + apart) * np.exp(-apart) + 0.05 * np.eye(len(Y))
    return multivariate_normal(cov=cov).logpdf(Y)


@pytest.mark.parametrize("unit", [1.0, 1e9])
@pytest.mark.slow
def test_a_process_over_tiny_steps(unit):
    traced = jax.jit(jax.value_and_grad(lambda x: jaxkf.log_likelihood(matern(x, unit, jnp), Y)))
    for rate in np.geomspace(0.05, 20, 9):
        value, slope = traced(rate)
        assert_allclose([value, jaxkf.log_likelihood(matern(rate, unit), Y)], dense(rate), 1e-10)
        assert_allclose(slope, (dense(rate + 1e-6) - dense(rate - 1e-6)) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("Q", [[[1, 2], [2, 1]], [[1, 0], [0, -1e-9]], [[0, 1e-9], [1e-9, 0]]])
@pytest.mark.parametrize("units", [(1, 1), (1e9, 1e-9)])
def test_more_than_rounding_is_refused_in_any_units(Q, units):
    scale = np.outer(units, units)
    with pytest.raises(ValueError, match="transition_cov"):
        jaxkf.LinearModel(1.0, Q * scale, [1, 1], 1.0, jaxkf.Gaussian(0.0, np.eye(2) * scale))


def test_a_nan_has_no_finite_gradient_and_spoils_nothing_once_masked():
    def value(q):
        return jaxkf.log_likelihood(jaxkf.LinearModel(1.0, q, 1.0, 1.0), Y, form="covariance")

    def masked(scale):
        return jnp.nansum(jax.vmap(value)(scale * np.array([-1e-3, 1.0])))

    assert np.isnan(jax.jit(jax.value_and_grad(value))(-1e-3)).all()
    assert np.isnan(jax.jvp(value, (-1e-3,), (1.0,))).all()
    assert_allclose(jax.grad(masked)(1.0), jax.grad(value)(1.0))


@pytest.mark.parametrize("seasonal", [None, (0, 1, 1, 4)])
@pytest.mark.slow
@pytest.mark.thorough_for("float64")
def test_sums_that_were_observed_without_noise_have_no_variance(seasonal, dtype):
    spec = jaxkf.components.arima((1, 1, 1), seasonal=seasonal)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        y = np.where(rng.random(40) < 0.1 * (seed % 2), np.nan, rng.normal(size=40).cumsum())
        params = {name: rng.uniform(-0.8, 0.8, 1).astype(dtype) for name in spec.names}
        model, y = spec.model(params | {"arima_var": dtype(10.0**seed)}), y.astype(dtype)
        margin = 1e3 * np.finfo(dtype).eps * 10.0**seed
        smoothed, filtered = (f(model, y, form="covariance") for f in (jaxkf.smooth, jaxkf.filter))
        assert smoothed.ok and filtered.ok and not np.isnan(filtered.predicted.std).any()
        # States from before the data have variances a hundred times the noise's, and round so.
        expected = jaxkf.smooth(model, y).cov
        assert_allclose(smoothed.cov, expected, rtol=100 * np.finfo(dtype).eps, atol=margin)
        assert np.isfinite(jaxkf.predict(model, filtered.last).cov).all()
        model.replace(prior=filtered.last)
