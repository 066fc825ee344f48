"""Factors, vector autoregressions and components across outputs, against statsmodels and SciPy."""

import pickle
import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.api import VARMAX, DynamicFactor

import jaxkf
from jaxkf import components


def growth():
    data = sm.datasets.macrodata.load_pandas().data
    y = 100 * np.diff(
        np.log(data[["realgdp", "realcons", "realinv", "realdpi"]].to_numpy()), axis=0
    )
    y[-1, :2], y[-2, 0], y[50], y[:3, 3] = np.nan, np.nan, np.nan, np.nan
    return y


Y = growth()
A = np.array([[[0.4, 0.1], [-0.2, 0.3]], [[0.1, 0.0], [0.2, -0.1]]])


def exactly(model, params):
    model.ssm.tolerance = 0
    return model.loglike(params)


@pytest.mark.parametrize("traced", [False, True], ids=["concrete", "traced"])
@pytest.mark.slow
def test_the_likelihoods_are_statsmodels(traced):
    def ours(spec, params, y):
        def value(params):
            return jaxkf.log_likelihood(spec.model(params), y)

        return (jax.jit(value) if traced else value)(params)

    loadings, noise, mean = np.arange(8.0).reshape(4, 2) ** 0.5, np.array([0.2, 0.3, 9, 0.5]), Y[9]
    theirs = DynamicFactor(Y, 2, 2, exog=np.ones(len(Y)))
    spec = components.factors(4, count=2, order=2)
    found = ours(spec, dict(zip(spec.names, (noise, loadings, A, mean), strict=True)), Y)
    assert_allclose(
        found, exactly(theirs, np.r_[loadings.ravel(), mean, noise, np.hstack(A).ravel()]), 1e-11
    )

    root, intercept = np.array([[0.8, 0.0], [0.4, 0.5]]), (np.eye(2) - A.sum(axis=0)) @ mean[:2]
    spec = components.vector_autoregression(2, order=2)
    found = ours(spec, dict(zip(spec.names, (root @ root.T, A, mean[:2]), strict=True)), Y[:, :2])
    params = np.r_[intercept, np.hstack(A).ravel(), root[np.tril_indices(2)]]
    assert_allclose(found, exactly(VARMAX(Y[:, :2], order=(2, 0)), params), 1e-11)


@pytest.mark.thorough
def test_a_factor_fit_in_any_units_and_signs():
    spec, units = components.factors(4), np.array([-1e-3, 1.0, 1e3, 1.0])
    fit, other = jaxkf.fit(spec, Y), jaxkf.fit(spec, Y * units)
    with warnings.catch_warnings(action="ignore"):
        theirs = DynamicFactor(Y, 1, 1, exog=np.ones(len(Y))).fit(disp=False, maxiter=500)
    assert fit.ok and other.ok and fit.log_likelihood > theirs.llf - 0.01
    loadings, errors = (
        fit.params["factors_loadings"][:, 0],
        fit.std_errors["factors_loadings"][:, 0],
    )
    assert loadings[0] > 0 and np.all((errors > 0) & (errors < abs(loadings) / 3))
    assert_allclose(other.params["factors_loadings"][:, 0], -loadings * units, 1e-3)

    fit = pickle.loads(pickle.dumps(fit))
    part, states = fit.decompose(Y)["factors"], jaxkf.smooth(fit.model, Y)
    assert_allclose(
        part.mean, np.outer(states.mean[:, 0], loadings) + fit.params["factors_constant"][None]
    )
    assert_allclose(part.std, np.outer(states.std[:, 0], abs(loadings)), atol=1e-7)


@pytest.mark.thorough
def test_a_batch_of_vector_autoregressions_in_float32_far_from_zero():
    with warnings.catch_warnings(action="ignore"):
        theirs = VARMAX(Y[:, :2], order=(1, 0)).fit(disp=False, maxiter=500, cov_type="approx")
    with jax.enable_x64(False):
        spec = components.vector_autoregression(2)
        fits = jaxkf.batch(lambda y: jaxkf.fit(spec, y))(np.stack([Y[:, :2], Y[:, :2] + 1e4]))
    assert np.all(fits.ok)
    assert_allclose(fits.log_likelihood, theirs.llf, atol=0.03)
    for i in range(2):
        assert_allclose(fits.params[spec.names[1]][i].ravel(), theirs.params[2:6], atol=5e-3)
        assert_allclose(fits.std_errors[spec.names[1]][i].ravel(), theirs.bse[2:6], 0.05)


@pytest.mark.parametrize("traced", [False, True], ids=["concrete", "traced"])
@pytest.mark.slow
def test_across_is_a_mix_of_independent_series(traced):
    """If every covariance is M D Mᵀ for a diagonal D, then the columns of y M⁻ᵀ are independent."""
    rng = np.random.default_rng(0)
    x, times, z = rng.normal(size=(24, 2)), np.sort(rng.random(24)), rng.normal(size=(24, 2))
    spec = components.trend(damped=True) + components.arima((1, 0, 1), constant=True, noise=True)
    spec += components.regression(x, drifting=True) + components.matern(times, 0.5)
    spec = spec.fix(level_var=0.0)
    shared = {"slope_damping": 0.8, "arima_ar": 0.5, "arima_ma": 0.3, "matern_length": 0.2}
    names = "observation_var", "slope_var", "arima_var", "matern_var"
    D, mix = rng.uniform(0.2, 1, (6, 2)), np.array([[1.0, 0.0], [0.7, 1.0]])
    each = [
        shared
        | dict(zip(names, own, strict=False))
        | {"regression_var": own[4:], "arima_constant": mean}
        for own, mean in zip(D.T, (1.0, 2.0), strict=True)
    ]
    expected = sum(jaxkf.log_likelihood(spec.model(p), y) for p, y in zip(each, z.T, strict=True))
    covs = zip((*names, "regression_var_1", "regression_var_2"), D, strict=True)
    params = shared | {name: mix * own @ mix.T for name, own in covs}
    both = spec.across(2).fix(arima_constant=mix @ [1, 2])

    def value(params):
        return jaxkf.log_likelihood(both.model(params), z @ mix.T)

    assert_allclose((jax.jit(value) if traced else value)(params), expected, 1e-9)


@pytest.mark.thorough
def test_full_covariances_are_learned_and_features_continue_them():
    rng = np.random.default_rng(0)
    Q, R, units = np.array([[1, 0.8], [0.8, 1]]), np.array([[1, -0.5], [-0.5, 1]]), [1e-3, 1e3]
    x, noise = rng.normal(size=500), rng.multivariate_normal([0, 0], R, 500)
    y = (
        rng.multivariate_normal([0, 0], Q, 500).cumsum(axis=0) + np.outer(x, [2, -3]) + noise
    ) * units
    fit = jaxkf.fit((components.level() + components.regression(x)).across(2), y)
    assert fit.ok
    for name, truth in ("level_var", Q), ("observation_var", R):
        assert np.all(
            abs(fit.params[name] - truth * np.outer(units, units)) < 3 * fit.std_errors[name]
        )
    ahead = jaxkf.forecast(fit.model, y, 2, features=[0.0, 1.0])
    assert_allclose(np.diff(ahead.mean, axis=0)[0] / units, [2, -3], 0.1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: components.factors(3) + components.level(), "across"),
        (lambda: components.factors(3) + components.level().across(2), "different outputs"),
        (lambda: components.factors(3).across(3), "has its outputs"),
        (lambda: components.level().fix(observation_var=[1.0, 2.0]).across(2), "each step"),
        (lambda: components.factors(2, count=3), "count must be at most"),
        (lambda: jaxkf.fit(components.factors(3), Y), r"y must have shape \(T, 3\)"),
        (lambda: components.factors(2).fix(factors_coefficients=1.0), "not stationary"),
        (lambda: components.level().across(2).fix(level_var=[[1, 2], [2, 1]]), "semi-definite"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_sum_learns_one_constant_at_most():
    factors, own = components.factors(3), components.vector_autoregression(3)
    constants = lambda spec: [x for x in spec.names if x.endswith("constant")]  # noqa: E731
    assert constants(factors + own) == ["factors_constant"]
    assert constants((factors + own).fix(factors_constant=np.ones(3))) == [own.names[-1]]
    assert constants(factors + components.level().across(3)) == []


@pytest.mark.slow
def test_many_outputs_far_from_zero_keep_their_noise_in_float32():
    rng = np.random.default_rng(0)
    y = (1e4 + rng.normal(size=(150, 1)).cumsum(axis=0) + rng.normal(size=(150, 4))).astype("f4")

    def build(var):
        return jaxkf.LinearModel(1.0, 1.0, [[1.0]] * 4, var, jaxkf.Gaussian(1e4, 4.0))

    fit = jaxkf.fit(build, y, params=jaxkf.positive())
    heights = [jaxkf.log_likelihood(build(x * fit.params), y) for x in (0.95, 1.0, 1.05)]
    assert np.argmax(heights) == 1
    assert_allclose(fit.log_likelihood, heights[1], atol=0.1)


@pytest.mark.parametrize("weights", [[1.0, 1.0], [0.5, -2.0]])
@pytest.mark.slow
@pytest.mark.thorough_for("float64")
def test_an_output_that_is_a_sum_of_others(weights, dtype):
    noise = np.random.default_rng(0).normal(size=(200, 2))
    parts = lfilter([1.0], [1.0, -0.5], noise, axis=0)
    y = np.c_[parts, parts @ weights].astype(dtype)
    fit = jaxkf.fit(components.vector_autoregression(3), y)
    assert fit.status == jaxkf.Status.DEPENDENT_OUTPUTS
    ahead = jaxkf.forecast(fit.model, y, 1)
    assert_allclose(ahead.std[0], [1, 1, np.hypot(*weights)], 0.1)
    assert_allclose(ahead.mean[0], y[-1] / 2, atol=0.5)


@pytest.mark.parametrize(
    ("spec", "params"),
    [
        (components.vector_autoregression(2, 2, constant=False), [np.eye(2), A]),
        (components.factors(3, 2, 2, False).fix(observation_var=0.0), [np.tri(3, 2), A]),
        (components.level().fix(observation_var=0.0).across(2), [np.eye(2)]),
    ],
    ids=["vector_autoregression", "factors", "across"],
)
def test_a_model_without_noise_has_the_precision_of_its_parameters(spec, params):
    params = {name: x.astype(np.float32) for name, x in zip(spec.names, params, strict=True)}
    for model in spec.model(params), jax.eval_shape(spec.model, params):
        assert {x.dtype.name for x in jax.tree.leaves(model)} == {"float32"}
