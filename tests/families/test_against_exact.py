"""The families against an exact filter on a grid, statsmodels' GLM and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf
from jaxkf import components, families

from .grid import KINDS, exact, walk

MEANS = 0.2, 3.0, 300.0


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        *((kind, np.float64) for kind in KINDS),
        ("negative_binomial", np.float32),
        ("binomial", np.float32),
    ],
)
@pytest.mark.slow_except("poisson")
@pytest.mark.thorough_for("custom-float64", "binomial-float64")
def test_likelihood_filter_and_smoother(kind, dtype):
    for seed, mean in enumerate(MEANS):
        model, y = walk(kind, mean, seed=seed, dtype=dtype)
        truth = exact(kind, mean, model, y)
        filtered, smoothed = jaxkf.filter(model, y), jaxkf.smooth(model, y)
        assert filtered.ok and smoothed.ok and smoothed.mean.dtype == filtered.mean.dtype == dtype
        for found, (means, sds) in (filtered, truth.filtered), (smoothed, truth.smoothed):
            assert abs(float(found.log_likelihood) - truth.log_likelihood) < 0.3
            assert np.max(abs(np.asarray(found.mean[:, 0]) - means) / sds) < 0.5
            assert_allclose(found.std[:, 0], sds, rtol=0.35)
        assert_allclose(filtered.log_likelihoods.sum(), filtered.log_likelihood, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
@pytest.mark.thorough_for("poisson", "binomial", "gamma")
def test_a_forecast_has_the_moments_and_quantiles_of_the_exact_one(kind):
    for seed, mean in enumerate(MEANS):
        model, y = walk(kind, mean, seed=seed)
        truth, ahead = exact(kind, mean, model, y), jaxkf.forecast(model, y, 3)
        given = KINDS[kind].distribution(truth.places, mean)
        expected = truth.following @ given.mean()
        sd = np.sqrt(truth.following @ (given.var() + (given.mean() - expected) ** 2))
        ahead = pickle.loads(pickle.dumps(ahead))
        assert ahead.ok and abs(ahead.mean[0, 0] - expected) < 0.04 * sd
        assert_allclose(ahead.std[0, 0], sd, 0.06)
        for end, share in zip(ahead.interval(0.9), (0.05, 0.95), strict=True):
            end, step = float(end[0, 0]), float(kind != "gamma")
            assert end >= 0 and (kind == "gamma" or end % 1 == 0)
            below, within = (truth.following @ given.cdf(x) for x in (end - step, end))
            assert below - 0.01 < share < within + 0.01


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("poisson", np.float32),
        ("negative_binomial", np.float64),
        ("binomial", np.float32),
        ("gamma", np.float64),
    ],
)
@pytest.mark.slow
def test_quantiles_whichever_of_signal_and_noise_is_the_wider(kind, dtype):
    z = np.linspace(-8, 8, 8001)
    for mean, sd in [(0.05, 1.0), (2.0, 0.0), (40.0, 0.02), (40.0, 0.7), (1e5, 0.3), (1e5, 1e-4)]:
        family, distribution, link = KINDS[kind]
        prior = jaxkf.Gaussian(float(link(mean)), sd**2)
        model = jaxkf.LinearModel(1.0, 0.0, 1.0, 0.0, prior, family=family(mean))
        ahead = jaxkf.forecast(model, np.full(1, np.nan, dtype), 1)
        given = distribution(link(mean) + sd * z, mean)
        for end, share in zip(ahead.interval(0.98), (0.01, 0.99), strict=True):
            end, step = float(end[0, 0]), float(kind != "gamma")
            below, within = (
                np.average(given.cdf(x), weights=stats.norm.pdf(z)) for x in (end - step, end)
            )
            assert below - 2e-4 < share < within + 2e-4, (mean, sd)


def glm_case(kind):
    rng = np.random.default_rng(3)
    X, size = np.c_[np.ones(80), rng.normal(size=(80, 2))], rng.integers(1, 20, 80).astype(float)
    signal, glm = X @ [0.3, 0.8, -0.5], sm.families
    if kind == "binomial":
        y = rng.binomial(size.astype(int), 1 / (1 + np.exp(-signal)))
        return X, y, families.binomial(size), sm.GLM(np.c_[y, size - y], X, glm.Binomial()), 1
    if kind == "gamma":
        y = rng.gamma(0.7, np.exp(signal) / 0.7)
        return X, y, families.gamma(0.7), sm.GLM(y, X, glm.Gamma(glm.links.Log())), 1 / 0.7
    y = rng.poisson(size * np.exp(signal) * rng.gamma(2, 0.5, 80))
    ours, theirs = families.poisson(size), glm.Poisson()
    if kind == "negative_binomial":
        ours, theirs = families.negative_binomial(0.5, size), glm.NegativeBinomial(alpha=0.5)
    return X, y, ours, sm.GLM(y, X, theirs, exposure=size), 1


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "binomial", "gamma"])
@pytest.mark.slow
def test_fixed_weights_with_a_flat_prior_are_a_glm(kind):
    X, y, family, glm, scale = glm_case(kind)
    theirs = glm.fit(scale=float(scale), tol=1e-13)
    found = jaxkf.smooth(components.regression(X).observed(family).model({}), y)
    assert found.ok
    assert_allclose(found.mean[0], theirs.params, 1e-6)
    assert_allclose(found.std[-1], theirs.bse, 1e-6)
    # Laplace's formula, with the curvature that was observed.
    curvature = -glm.hessian(theirs.params, scale=scale, observed=True)
    value = glm.loglike(theirs.params, scale=scale) - np.linalg.slogdet(curvature)[1] / 2
    assert_allclose(found.log_likelihood, value, 1e-8)


def two_outputs(p):
    """It has a flat level, a stationary state, and a parameter in every part."""
    family = families.negative_binomial(p[4] * np.array([1.0, 2.0]), jnp.full(30, p[5]))
    F, H = [[1.0, 0.0], [0.0, p[0]]], [[1.0, 1.0], [p[1], 0.0]]
    prior = jaxkf.Gaussian([0.0, 0.0], [np.inf, p[3]])
    return jaxkf.LinearModel(F, [p[2], p[3]], H, 0.0, prior, family=family)


POINT, DIRECTION = np.array([0.6, 0.8, 0.05, 0.2, 0.3, 1.5]), np.array([1, -1, 0.1, 0.3, 0.5, 2])
COUNTS = np.random.default_rng(1).poisson(2.0, (30, 2)).astype(float)
COUNTS[[0, 5, 5, 9], [0, 0, 1, 1]] = np.nan


@pytest.mark.slow
def test_the_gradient_matches_finite_differences():
    run = jax.jit(jax.value_and_grad(lambda p: jaxkf.log_likelihood(two_outputs(p), COUNTS)))
    differences = [(run(POINT + h)[0] - run(POINT - h)[0]) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert_allclose(run(POINT)[1], differences, 1e-6)


@pytest.mark.parametrize("what", ["curvature", "smooth", "filter", "forecast"])
@pytest.mark.slow
def test_other_derivatives_match_finite_differences(what):
    def function(x):
        prior = jaxkf.Gaussian(0.0, np.inf)
        family = families.negative_binomial(0.3 * x)
        model, y = jaxkf.LinearModel(1.0, 0.1 * x, 1.0, 0.0, prior, family=family), COUNTS[:, 1]
        if what == "curvature":
            return jaxkf.log_likelihood(model, y)
        found = (
            jaxkf.forecast(model, y, 2) if what == "forecast" else getattr(jaxkf, what)(model, y)
        )
        return jnp.sum(found.mean[1:] + found.std[1:]) + found.log_likelihood

    run = jax.jit(jax.value_and_grad(jax.grad(function) if what == "curvature" else function))
    assert_allclose(run(1.0)[1], (run(1 + 1e-5)[0] - run(1 - 1e-5)[0]) / 2e-5, 1e-4)
