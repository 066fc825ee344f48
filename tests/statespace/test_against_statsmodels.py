"""Diffuse and stationary starts against statsmodels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxkf


def seasonal(period):
    """A trend with dummy seasons."""
    F, H = np.eye(period + 1, k=-1), np.zeros((1, period + 1))
    F[:3] = 0
    F[:2, :2], F[2, 2:], H[0, [0, 2]] = [[1, 1], [0, 1]], -1, 1
    return F, np.diag([0.3, 0.01, 0.1] + [0.0] * (period - 2)), H, np.eye(1)


def reference(F, Q, H, R, y, flat):
    model = KalmanSmoother(len(H), len(F), design=H, obs_cov=R, transition=F, state_cov=Q)
    model["selection"], start = np.eye(len(F)), Initialization(len(F))
    start.set((0, flat), "diffuse")
    if flat < len(F):
        start.set((flat, len(F)), "stationary")
    model.initialize(start)
    model.bind(np.array(y, order="C"))
    return model.smooth()


def series(steps, outputs, missing):
    y = np.random.default_rng(steps).normal(size=(steps, outputs)).cumsum(axis=0)
    y.flat[missing] = np.nan
    return y


@pytest.mark.thorough
def test_seasons_with_gaps_during_the_start():
    parts, y = seasonal(4), series(40, 1, [1, 3, 7, 20, 39])
    model, expected = jaxkf.LinearModel(*parts), reference(*parts, y, flat=5)
    smoothed, filtered = jaxkf.smooth(model, y), jaxkf.filter(model, y)
    assert_allclose([smoothed.log_likelihood, filtered.log_likelihood], expected.llf, 1e-11)
    assert_allclose(smoothed.mean, expected.smoothed_state.T, atol=1e-9)
    assert_allclose(smoothed.cov, expected.smoothed_state_cov.T, atol=1e-9)
    assert_allclose(filtered.log_likelihoods, expected.llf_obs, atol=1e-10)
    known = np.isfinite(filtered.predicted.std).all(axis=1)
    assert known.argmax() == expected.nobs_diffuse
    assert_allclose(filtered.cov[known], expected.filtered_state_cov.T[known], atol=1e-9)
    assert_allclose(filtered.expected.cov[known], expected.forecasts_error_cov.T[known])


@pytest.mark.parametrize(
    "missing", [[[30], [31], []], [[30], [2], [0, 1]]], ids=["alike", "unlike"]
)
def test_a_batch_whether_or_not_its_series_begin_alike(missing):
    parts, Y = seasonal(4), np.stack([series(40, 1, gaps) * len(gaps) for gaps in missing])
    model = jaxkf.LinearModel(*parts)
    found = jax.vmap(lambda y: jaxkf.log_likelihood(model, y, form="covariance"))(Y)
    assert_allclose(found, [reference(*parts, y, flat=5).llf for y in Y], 1e-11)


def test_a_flat_level_beside_a_stationary_autoregression():
    F, Q = np.array([[1, 0, 0], [0, 0.6, -0.3], [0, 1, 0]]), np.diag([0.2, 1, 0])
    H, R, y = np.array([[1.0, 1, 0], [2, 0, 1]]), np.diag([0.0, 0.5]), series(30, 2, [0, 9, 10, 11])
    cov = np.diag([np.inf, 0, 0])
    cov[1:, 1:] = jaxkf.stationary_prior(F[1:, 1:], Q[1:, 1:]).cov
    found = jaxkf.smooth(jaxkf.LinearModel(F, Q, H, R, jaxkf.Gaussian(0, cov)), y)
    expected = reference(F, Q, H, R, y, flat=1)
    assert_allclose(found.log_likelihood, expected.llf, 1e-11)
    assert_allclose(found.mean, expected.smoothed_state.T, atol=1e-9)
    assert_allclose(found.cov, expected.smoothed_state_cov.T, atol=1e-9)


@pytest.mark.parametrize("form", ["factored", "covariance"])
def test_a_settled_covariance_is_disturbed_by_gaps(form):
    rng = np.random.default_rng(0)
    F, H = rng.normal(size=(12, 12)) / 6, rng.normal(size=(3, 12))
    parts, y = (F, np.eye(12), H, np.eye(3)), series(300, 3, [400, 401, 402, 700])
    found = jaxkf.log_likelihood(jaxkf.LinearModel(*parts), y, form=form)
    assert_allclose(found, reference(*parts, y, flat=12).llf, 1e-9)


@pytest.mark.slow
def test_states_that_the_data_never_reach_are_shown_as_unknown():
    model = jaxkf.LinearModel(1.0, 1.0, [1, 0], 1.0)
    smoothed, ahead = jaxkf.smooth(model, [1, 3, 2, 5]), jaxkf.forecast(model, [1, 3, 2, 5], 2)
    assert smoothed.status == jaxkf.Status.UNIDENTIFIED and ahead.ok
    assert np.isfinite(smoothed.std[:, 0]).all() and np.isinf(smoothed.std[:, 1]).all()
