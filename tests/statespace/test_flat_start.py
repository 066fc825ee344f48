"""Flat starts that the first observations barely determine, against generalised least squares."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jaxkf
from jaxkf._statespace.terms import likelihood_terms

from . import joint


def trend_and_waves(period, harmonics):
    angles = 2 * np.pi * np.arange(1, harmonics + 1) / period
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    F, H = linalg.block_diag([[1, 1], [0, 1]], *turns), np.array([[1.0, 0] * (harmonics + 1)])
    return F, np.array([0.1, 1e-4] + [1e-3] * 2 * harmonics), H


def least_squares(F, q, H, y):
    """The log-likelihood with unit observation noise, and the first state."""
    design = np.array([H[0] @ np.linalg.matrix_power(F, t) for t in range(len(y))])
    spreads = (linalg.toeplitz([0, *column[:-1]], 0 * y) for column in design.T)
    cov = np.eye(len(y)) + sum(var * x @ x.T for var, x in zip(q, spreads, strict=True))
    root = np.linalg.cholesky(cov)
    R = np.linalg.qr(np.linalg.solve(root, np.column_stack([design, y])), mode="r")
    log_det = np.log(np.diag(root)).sum() + np.log(abs(np.diag(R)[:-1])).sum()
    value = -len(y) * np.log(2 * np.pi) / 2 - log_det - R[-1, -1] ** 2 / 2
    return value, np.linalg.solve(R[:-1, :-1], R[:-1, -1])


Y = np.random.default_rng(0).normal(size=(2, 400))
Y = 0.3 * Y[0].cumsum() + Y[1]


def test_a_yearly_wave_in_daily_data(dtype):
    F, q, H = trend_and_waves(365.25, 3)

    def value(scale):
        return jaxkf.log_likelihood(jaxkf.LinearModel(F, scale * q.astype(dtype), H, 1), Y)

    below, at, above = (least_squares(F, scale * q, H, Y)[0] for scale in (0.999, 1, 1.001))
    found, slope = jax.value_and_grad(value)(dtype(1))
    assert_allclose(found, at, 1e-6 if dtype is np.float32 else 1e-11)
    assert_allclose(slope, (above - below) / 0.002, 1e-4)


@pytest.mark.slow
def test_the_same_when_the_prior_is_not_known_while_tracing():
    F, q, H = trend_and_waves(365.25, 2)
    model = jaxkf.LinearModel(F, q, H, 1.0)
    score = jax.jit(jax.grad(lambda model: jaxkf.log_likelihood(model, Y, form="covariance")))
    below, above = (least_squares(F, scale * q, H, Y)[0] for scale in (0.999, 1.001))
    assert_allclose(score(model).transition_cov @ q, (above - below) / 0.002, 1e-5)
    proper = model.replace(prior=jaxkf.Gaussian([0.0] * 6, 1.0))
    below, above = (
        jaxkf.log_likelihood(proper.replace(observation_cov=r), Y) for r in (0.9999, 1.0001)
    )
    assert_allclose(score(proper).observation_cov, (above - below) / 0.0002, 1e-5)


def test_the_smoother_of_a_yearly_wave_in_daily_data(dtype):
    F, q, H = trend_and_waves(365.25, 3)
    smoothed = jaxkf.smooth(jaxkf.LinearModel(F, q, H, 1), Y)
    tolerance = 1e-3 if dtype is np.float32 else 1e-7
    assert np.all(
        abs(smoothed.mean[0] - least_squares(F, q, H, Y)[1]) < tolerance * smoothed.std[0]
    )


@pytest.mark.parametrize("fault", ["none", "twin states", "too short", "no data", "no noise"])
@pytest.mark.slow
def test_the_likelihood_and_the_smoother_agree_with_the_filter(fault):
    parts, y = joint.random_problem(0, n=4, m=1, steps=12, flat=4, varying="H", singular=True)
    parts["F"] = np.diag([0.9, 0.9, 1.1, 0.5])
    if fault == "twin states":
        parts["H"][..., 1] = 3 * parts["H"][..., 0]
    parts["R"] *= fault != "no noise"
    y = joint.until(y, {"too short": 3, "no data": 0}.get(fault, 12))
    model = joint.model_of(parts)
    filtered, terms = jaxkf.filter(model, y), likelihood_terms(model, y)
    assert_allclose(terms.log_likelihood, filtered.log_likelihood, 1e-9)
    smoothed = jaxkf.smooth(model, y)
    assert_allclose(smoothed.cov[-1], filtered.cov[-1], 1e-8, 1e-12)
    known = np.isfinite(filtered.std[-1])
    assert_allclose(smoothed.mean[-1][known], filtered.mean[-1][known], 1e-8)
    assert smoothed.status == terms.status == filtered.status and filtered.ok == (
        fault in ("none", "no noise")
    )
