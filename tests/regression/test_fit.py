"""Learned variances and orders, against brute force and against scikit-learn."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from sklearn.linear_model import BayesianRidge

import jaxkf
from jaxkf import Status, fit_polynomial, fit_regression

from . import dense

SERIES, ROWS, SIZE = 100, 30, 6
fit_all = jax.jit(jax.vmap(fit_regression))
YEARS = np.arange(1990.0, 2020.0)
CURVE = 50 + (YEARS - 2001) ** 3 / 200 + np.random.default_rng(0).normal(size=30)


@pytest.fixture(scope="module")
def awkward():
    """Designs that are graded, collinear, polynomial or wider than long, padded with NaN."""
    rng = np.random.default_rng(0)
    A, z = rng.normal(size=(SERIES, ROWS, SIZE)), np.full((SERIES, ROWS), np.nan)
    A[0::4] *= 10 ** rng.uniform(-2, 2, (SERIES // 4, 1, SIZE))
    A[1::4, :, 3:] = A[1::4, :, :3] @ rng.normal(size=(3, 3))
    A[2::4] = rng.uniform(size=(SERIES // 4, ROWS, 1)) ** np.arange(SIZE)
    A[3::4, :, 0] *= 100
    peaks = []
    for a, row, count in zip(A, z, rng.integers(3, ROWS, SERIES), strict=True):
        weights = rng.normal(size=SIZE) * (rng.uniform(size=SIZE) < 0.5) / a.std(0).clip(0.3)
        row[:count] = (a @ weights + 10 ** rng.uniform(-2, 0.5) * rng.normal(size=ROWS))[:count]
        peaks.append(dense.peaks(a[:count], row[:count]))
    return A, z, peaks


@pytest.mark.optimised
@pytest.mark.slow_except("float64")
def test_the_highest_peak_is_found(awkward, dtype):
    A, z, peaks = awkward
    # The cases that matter are there: a peak at zero that wins, and one that loses.
    several = [[peak[2] == 0 for peak in found] for found in peaks if len(found) > 1]
    assert any(zero[0] for zero in several) and any(zero[1] for zero in several)
    fits, (value, noise_var, prior_var) = fit_all(A, z), np.array([p[0] for p in peaks]).T
    assert fits.ok.all() and fits.noise_var.dtype == dtype
    single, inner = dtype == np.float32, noise_var > 1e-9 * prior_var
    assert_allclose(fits.log_likelihood, value, atol=2e-3 if single else 1e-8)
    assert_allclose(fits.noise_var[inner], noise_var[inner], rtol=5e-3 if single else 1e-4)
    assert_allclose(fits.prior_var[inner], prior_var[inner], rtol=5e-3 if single else 1e-4)


@pytest.mark.parametrize(("a_unit", "z_unit"), [(1e-4, 1e5), (1e5, 1e-5)])
def test_units_do_not_matter(awkward, dtype, a_unit, z_unit):
    A, z, peaks = awkward
    shift = np.sum(~np.isnan(z), axis=1) * np.log(z_unit)
    ours = np.asarray(fit_all(A * a_unit, z * z_unit).log_likelihood) + shift
    assert_allclose(ours, [p[0][0] for p in peaks], atol=2e-3 if dtype == np.float32 else 1e-8)


def test_scikit_learn_agrees_and_degenerate_series_disturb_nothing(dtype, compilations):
    A, z = map(np.array, zip(*(dense.problem(k, ROWS, SIZE) for k in range(SERIES)), strict=True))
    fit_all(A, z)
    compilations.clear()
    A[:, :, 0] = 1
    z[1], z[2], z[3], z[4, 1:], z[5, 3], A[6] = 7, 0, np.nan, np.nan, np.inf, 0
    fits = fit_all(A, z)
    assert compilations == []
    expected = ["OK", "CONSTANT", "CONSTANT", "NO_DATA", "TOO_SHORT", "INVALID_DATA", "OK"]
    assert fits.status.name[:7] == expected
    mean, noise_var, prior_var = map(np.asarray, (fits.posterior.mean, *fits.params.values()))
    assert_allclose(mean[1:3] @ A[0, 0], [7, 0], atol=1e-5)
    assert np.isnan(noise_var[3:6]).all()
    assert_allclose([noise_var[6], prior_var[6]], [np.mean(z[6] ** 2), 0], rtol=1e-5)
    flat = dict.fromkeys(["alpha_1", "alpha_2", "lambda_1", "lambda_2"], 0.0)
    peer = BayesianRidge(fit_intercept=False, tol=1e-12, **flat).fit(A[0], z[0])
    assert_allclose([noise_var[0], prior_var[0]], [1 / peer.alpha_, 1 / peer.lambda_], rtol=1e-4)
    assert_allclose(mean[0], peer.coef_, atol=1e-5)


def best_of(function):
    options = {"xatol": 1e-10}
    return np.exp(
        minimize_scalar(lambda t: -function(np.exp(t)), bounds=(-8, 8), options=options).x
    )


@pytest.mark.slow
def test_known_noise_with_the_users_optimiser_on_a_stream():
    A, z = dense.problem(2)
    chunks = [(A[:9], z[:9]), (A[9:], z[9:])]
    fit = fit_regression(chunks, noise_var=0.5, optimizer=optax.adam(0.05))
    assert fit.ok and fit.noise_var == 0.5
    assert_allclose(fit.prior_var, best_of(lambda v: dense.evidence(A, z, 0.5, v)), rtol=1e-6)


def test_known_prior_and_ordinary_least_squares():
    A, z = dense.problem(3)
    var = np.array([np.inf, 2.0, 0.01, 0.0])
    wide = np.diag(np.fmin(var, 1e4))
    best = best_of(lambda v: dense.posterior(A, z, v, np.zeros(4), wide)[2])
    assert_allclose(fit_regression(A, z, prior_var=var).noise_var, best, rtol=1e-4)

    fit, (mean, rss, *_) = fit_regression(A, z, prior_var=np.full(4, np.inf)), np.linalg.lstsq(A, z)
    assert_allclose(fit.noise_var, rss[0] / 20, rtol=1e-9)
    assert_allclose(fit.posterior.mean, mean, rtol=1e-12)
    assert_allclose(fit.posterior.cov, rss / 20 * np.linalg.inv(A.T @ A), rtol=1e-9)

    twice = fit_regression(A[:, [0, 1, 2, 2]], z, prior_var=np.full(4, np.inf))
    assert twice.status == Status.UNIDENTIFIED
    assert_allclose(twice.noise_var, np.linalg.lstsq(A[:, :3], z)[1][0] / 21, rtol=1e-9)
    short = fit_regression(A[:4], z[:4], prior_var=np.full(4, np.inf))
    assert short.status == Status.TOO_SHORT and np.isnan(short.predict(A).std).all()
    assert_allclose(short.posterior.mean, np.linalg.solve(A[:4], z[:4]))


@pytest.mark.slow
def test_each_order_has_its_own_best_evidence():
    fit = fit_polynomial(YEARS, CURVE)
    # A flat intercept leaves the evidence of the contrasts, less a constant.
    contrasts = np.linalg.svd(np.ones((1, 30)))[2][1:]
    A = contrasts @ np.polynomial.legendre.legvander(np.linspace(-1, 1, 30), 9)
    peaks = [dense.peaks(A[:, 1 : order + 1], contrasts @ CURVE)[0] for order in range(1, 10)]
    values = [dense.profile(A, contrasts @ CURVE, 0.0)[0], *(peak[0] for peak in peaks)]
    assert_allclose(fit.log_likelihoods, np.array(values) - np.log(2 * np.pi * 30) / 2, atol=1e-8)
    assert fit.order == np.argmax(values) == 3 and fit.ok
    assert_allclose(fit.log_likelihood, fit.log_likelihoods[3], rtol=1e-12)
    assert_allclose([fit.noise_var, fit.prior_var], peaks[2][1:], rtol=1e-5)
    assert_allclose(np.polyval(fit.coefficients[::-1], YEARS), fit.predict(YEARS).mean, rtol=1e-7)


@pytest.mark.slow
def test_origin_and_units_do_not_matter_to_a_polynomial(dtype):
    new, tolerance = np.array([1990.0, 2003.5, 2021.0]), 1e-3 if dtype == np.float32 else 1e-9
    plain = fit_polynomial(YEARS, CURVE)
    moved = fit_polynomial((2000 - YEARS) * 1e9, (CURVE + 1000) * 1e-6)
    assert plain.order == moved.order == 3
    ours, theirs = moved.predict((2000 - new) * 1e9), plain.predict(new)
    assert_allclose(ours.mean * 1e6 - 1000, theirs.mean, rtol=tolerance)
    assert_allclose(ours.std * 1e6, theirs.std, rtol=tolerance)
    assert_allclose(
        moved.log_likelihoods, plain.log_likelihoods + 29 * np.log(1e6).item(), tolerance
    )


@pytest.mark.parametrize(
    ("x", "z", "status", "order", "forecast"),
    [
        (YEARS, np.full(30, 7.0), Status.CONSTANT, 0, 7),
        (YEARS, np.zeros(30), Status.CONSTANT, 0, 0),
        (YEARS, (YEARS - 2000) ** 2, Status.CONSTANT, 2, 400),
        (np.full(30, 2020.0), CURVE, Status.OK, 0, CURVE.mean()),
        (YEARS[:1], CURVE[:1], Status.TOO_SHORT, 0, CURVE[0]),
        (YEARS, np.full(30, np.nan), Status.NO_DATA, 0, 0),
    ],
)
def test_degenerate_polynomials(dtype, x, z, status, order, forecast):
    fit = fit_polynomial(x, z)
    assert (fit.status.name, fit.order) == (status.name, order)
    assert_allclose(fit.predict(2020).mean, forecast, rtol=1e-5)


def test_a_fit_goes_on_with_its_variances():
    fit, row = fit_polynomial(YEARS, CURVE), 2020.0
    before = fit.predict(row, noise_var=0)
    after = fit.posterior.update(fit.design(row), 90.0).predict(fit.design(row))
    gain = before.std**2 / (before.std**2 + fit.noise_var)
    assert_allclose(after.mean, before.mean + gain * (90 - before.mean))
    assert isinstance(fit, jaxkf.RegressionFit)
