"""The families where a posterior is far from Gaussian, or a signal is finer than its digits."""

import time
import timeit

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxkf
from jaxkf import components, families

FLAT = jaxkf.Gaussian(0.0, np.inf)
STEPS = 200

# Each is a family, and its log density of y at the signals x.
POISSON = families.poisson(), lambda y, x: y * x - np.exp(x) - special.gammaln(y + 1)
OTHERS = {
    "negative_binomial": (
        families.negative_binomial(0.1),
        lambda y, x: stats.nbinom.logpmf(y, 10, 1 / (1 + np.exp(x) / 10)),
    ),
    "binomial": (families.binomial(8), lambda y, x: stats.binom.logpmf(y, 8, special.expit(x))),
    "gamma": (families.gamma(2.0), lambda y, x: stats.gamma.logpdf(y, 2, scale=np.exp(x) / 2)),
}


def level(family, variance, prior=FLAT):
    return jaxkf.LinearModel(1.0, variance, 1.0, 0.0, prior, family=family)


def on_a_grid(log_density, y, variance, x):
    """The exact log-likelihood, filtered means and sds, and next state, from a flat start."""
    width = x[1] - x[0]
    move = stats.norm.pdf(x[None] - x[:, None], scale=variance**0.5) * width if variance else None
    p, total, moments = np.full_like(x, width / np.sqrt(2 * np.pi)), 0.0, []
    for value in y:
        p = p * np.exp(log_density(float(value), x))
        total, p = total + np.log(p.sum()), p / p.sum()
        moments.append((p @ x, np.sqrt(p @ (x - p @ x) ** 2)))
        p = p if move is None else p @ move
    return total, *np.transpose(moments), p


def check_filter(kind, y, variance, first):
    family, log_density = kind
    value, means, sds, _ = on_a_grid(log_density, y, variance, np.linspace(-12, 5, 2000))
    found = jaxkf.filter(level(family, variance), y)
    assert found.ok and found.mean.dtype == y.dtype
    assert_allclose([found.log_likelihood, found.log_likelihoods.sum()], value, atol=0.1)
    assert np.max(abs(np.asarray(found.mean[first:, 0]) - means[first:]) / sds[first:]) < 0.1
    assert_allclose(found.std[first:, 0], sds[first:], 0.1)
    assert_allclose(found.predicted.mean[first + 1 :], found.mean[first:-1], atol=1e-5)
    assert_allclose(found.last.mean, found.mean[-1], atol=1e-5)


@pytest.mark.slow_except("float32")
@pytest.mark.thorough_for("float64")
def test_a_filter_follows_counts_that_contradict_their_past(dtype):
    check_filter(POISSON, np.repeat([0, 5], [175, 25]).astype(dtype), 0.0, first=175)
    check_filter(POISSON, np.repeat([20, 0], [50, 150]).astype(dtype), 1e-4, first=0)


@pytest.mark.parametrize("kind", OTHERS)
@pytest.mark.slow
@pytest.mark.thorough_for("negative_binomial", "gamma")
def test_so_does_that_of_any_family(kind):
    check_filter(OTHERS[kind], np.repeat([0.1 * (kind == "gamma"), 5.0], [175, 25]), 0.0, 175)


@pytest.mark.slow
def test_a_long_filter_that_searches_does_not_look_ahead():
    y = np.r_[1, np.random.default_rng(0).poisson(0.02, 999), np.full(100, 5)].astype(np.float32)
    found = jaxkf.filter(level(POISSON[0], 0.0), y)
    # The rate's posterior is a gamma.
    events, steps = np.cumsum(y, dtype=float), np.arange(1, len(y) + 1)
    means, sds = special.digamma(events) - np.log(steps), special.polygamma(1, events) ** 0.5
    assert np.max(abs(np.asarray(found.mean[:, 0]) - means) / sds) < 0.15
    assert np.max(abs(np.asarray(found.predicted.mean[1:, 0]) - means[:-1]) / sds[:-1]) < 0.15
    exact = stats.nbinom.logpmf(y[1:], events[:-1], steps[:-1] / steps[1:])
    assert_allclose(found.log_likelihoods[1:], exact, atol=0.3)


@pytest.mark.thorough
def test_a_long_regression_that_changes_ends_at_its_mode_in_a_batch():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(1500), rng.normal(size=1500)]
    changing = np.where(np.arange(1500) < 1200, X @ [-3.0, 1.0], X @ [2.0, -1.0])
    Y = rng.poisson(np.exp([changing, X @ [1.0, 0.3]])).astype(float)
    model = components.regression(X).observed(families.poisson()).model({})
    found = jax.vmap(lambda y: jaxkf.filter(model, y))(Y)
    for i, y in enumerate(Y):
        weights = np.zeros(2)
        for _ in range(30):
            information = X.T * np.exp(X @ weights) @ X
            weights += np.linalg.solve(information, X.T @ (y - np.exp(X @ weights)))
        sds = np.diag(np.linalg.inv(information)) ** 0.5
        assert np.all(abs(found.mean[i, -1] - weights) < 0.2 * sds)
        assert_allclose(found.std[i, -1], sds, 0.02)


@pytest.mark.thorough
def test_derivatives_where_the_filter_searches_and_where_a_forecast_does():
    def total(variance):
        found = jaxkf.filter(level(POISSON[0], variance / 1e4), np.repeat([0.0, 9.0], [25, 5]))
        ahead = jaxkf.forecast(level(POISSON[0], variance), np.repeat([5.0, 0.0], [5, 25]), 1)
        return jax.numpy.stack([found.mean[-3, 0], found.log_likelihood, ahead.mean[0, 0]])

    run = jax.jit(lambda x: (total(x), jax.jacrev(total)(x)))
    assert_allclose(run(1.0)[1], (run(1 + 1e-4)[0] - run(1 - 1e-4)[0]) / 2e-4, 1e-3)


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "binomial"])
@pytest.mark.slow_except("float32-poisson")
@pytest.mark.thorough_for("float64-negative", "float32-binomial")
def test_a_forecast_after_a_run_of_zeros(dtype, kind):
    (family, log_density), x = OTHERS.get(kind, POISSON), np.arange(-150, 25, 0.2)
    rates = 8 * special.expit(x) if kind == "binomial" else np.exp(x)
    excess = {"poisson": 1.0, "negative_binomial": 1.1, "binomial": 7 / 8}[kind]
    for variance, zeros in (1.0, 170), (4.0, 170), (0.1, 190), (1.0, 20):
        y = np.repeat([5, 0], [STEPS - zeros, zeros]).astype(dtype)
        following = on_a_grid(log_density, y, variance, x)[-1]
        exact, square = following @ rates, following @ (rates**2 * excess)
        ahead = jaxkf.forecast(level(family, variance), y, 1)
        assert ahead.ok and 0.5 < float(ahead.mean[0, 0]) / exact < 2
        assert 0.5 < float(ahead.std[0, 0]) / np.sqrt(exact + square - exact**2) < 2

        # The last three steps are now a gap, across which the state spreads.
        move = stats.norm.pdf(x[None] - x[:, None], scale=variance**0.5) * 0.2
        first = on_a_grid(log_density, y[:-3], variance, x)[-1]
        exact = np.array([first, first @ move, first @ move @ move]) @ rates
        y[-3:] = np.nan
        ratios = np.asarray(jaxkf.filter(level(family, variance), y).expected.mean[-3:, 0]) / exact
        assert np.all((ratios > 0.3) & (ratios < 2.5))


@pytest.mark.slow_except("float32")
def test_zeros_under_a_wide_prior_have_a_mode(dtype):
    for variance, y in (25.0, [5, 0, 5]), (25.0, [0, 5, 0]), (100.0, [5, 0, 0]):
        y = np.repeat(y, [10, 180, 10]).astype(dtype)
        assert jaxkf.forecast(level(POISSON[0], variance), y, 1).ok
    for count, steps in (5000, 170), (1e6, 30):
        y = np.repeat([count, 0], [steps, STEPS - steps]).astype(dtype)
        # A forecast's mean overflows float32 here, but the likelihood needs no forecast.
        assert jaxkf.forecast(level(POISSON[0], 400.0), y, 1).status != jaxkf.Status.UNBOUNDED
    nothing = jaxkf.forecast(level(POISSON[0], 25.0), np.zeros(STEPS, dtype), 1)
    assert nothing.status == jaxkf.Status.UNBOUNDED


@pytest.mark.slow
@pytest.mark.thorough_for("float64")
def test_a_first_zero_at_a_tiny_exposure(dtype):
    y = np.r_[0, np.random.default_rng(0).poisson(5.0, 15)].astype(dtype)
    for exposure in 1e-6, 1e-3, 1.0:
        sizes = np.r_[exposure, np.ones(15)]
        total = special.gammaln(y.sum(dtype=float)) - y.sum() * np.log(sizes.sum())
        exact = total - special.gammaln(y + 1.0).sum() - np.log(2 * np.pi) / 2
        found = jaxkf.filter(level(families.poisson(sizes), 0.0), y)
        assert found.ok and abs(float(found.log_likelihood) - exact) < 0.01


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "binomial"])
@pytest.mark.slow_except("float32-poisson")
@pytest.mark.thorough_for("float64", "float32-negative")
def test_huge_counts_are_a_gaussian_walk_in_their_logarithms(dtype, kind):
    walk = np.random.default_rng(0).normal(0, 0.1, STEPS).cumsum()
    for size in 1e12, 1e15:
        y = np.round(size * np.exp(walk)).astype(dtype).astype(float)
        family, signal, noise, jacobian = POISSON[0], np.log(y), 0.0, 1 / y
        if kind == "binomial":
            trials = float(dtype(100 * size))
            family, signal = families.binomial(trials), special.logit(y / trials)
            jacobian = 1 / y + 1 / (trials - y)
        elif kind == "negative_binomial":
            family, noise = families.negative_binomial(1e-5), 1e-5
        cov = 0.01 * np.eye(STEPS - 1) + noise * (np.diff(np.eye(STEPS)).T @ np.diff(np.eye(STEPS)))
        exact = stats.multivariate_normal.logpdf(np.diff(signal), cov=cov) + np.log(jacobian).sum()
        model, y = level(family, 0.01), y.astype(dtype)
        for found in jaxkf.filter(model, y), jaxkf.forecast(model, y, 1):
            assert found.ok
            assert_allclose(found.log_likelihood, exact - np.log(2 * np.pi) / 2, atol=0.05)


@pytest.mark.optimised
@pytest.mark.slow
def test_ten_times_the_steps_take_about_ten_times_as_long():
    run, seconds = jax.jit(lambda y: jaxkf.log_likelihood(level(POISSON[0], 0.0), y)), []
    for steps in 5_000, 50_000:
        y = np.random.default_rng(0).poisson(3.0, steps).astype(float)
        exact = special.gammaln(y.sum()) - y.sum() * np.log(steps) - special.gammaln(y + 1).sum()
        assert_allclose(run(y), exact - np.log(2 * np.pi) / 2, atol=1e-4, rtol=0)
        work = timeit.Timer(lambda y=y: run(y).block_until_ready(), timer=time.process_time)
        seconds.append(min(work.repeat(7, 1)))
    assert seconds[1] < 30 * seconds[0]
