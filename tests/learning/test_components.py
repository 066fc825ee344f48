"""Components against statsmodels' UnobservedComponents."""

import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxkf
from jaxkf import components as c

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 2))
Y = rng.normal(size=60).cumsum() + X @ [2.0, -1.0] + np.tile([3.0, 0.0, -1.0, -2.0], 15)
Y[[1, 20, 21]] = np.nan

# Each with statsmodels' options, our parameters, and theirs if they are not the same.
CASES = {
    "trend and seasonal": (
        c.trend() + c.seasonal(4),
        {"level": "lltrend", "seasonal": 4},
        [1.0, 0.5, 0.01, 0.2],
        None,
    ),
    "two fouriers": (
        c.level() + c.fourier(7.5, 2) + c.fourier(4),
        {"level": "llevel", "freq_seasonal": [{"period": 7.5, "harmonics": 2}, {"period": 4}]},
        [1.0, 0.5, 0.1, 0.2],
        None,
    ),
    "cycle, autoregression and regression": (
        c.cycle() + c.autoregression(3) + c.regression(X),
        {"irregular": True, "autoregressive": 3, "exog": X, "mle_regression": False}
        | dict.fromkeys(["cycle", "stochastic_cycle", "damped_cycle"], True),
        [1.0, 0.3, 9.0, 0.8, 0.7, [0.9, -0.4, 0.2]],
        [1.0, 0.3, 0.7, 2 * np.pi / 9, 0.8, 0.9, -0.4, 0.2],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_that_of_statsmodels(case):
    spec, options, ours, theirs = CASES[case]
    expected = UnobservedComponents(Y, use_exact_diffuse=True, **options).loglike(theirs or ours)
    model = spec.model(dict(zip(spec.names, ours, strict=True)))
    np.testing.assert_allclose(jaxkf.log_likelihood(model, Y, form="covariance"), expected, 1e-9)


def test_a_damped_trend_and_drifting_weights_have_their_matrices():
    spec = c.trend(damped=True) + c.regression(X, drifting=True)
    values = [1.0, 2.0, 3.0, 0.9, [4.0, 5.0]]
    model = spec.model(dict(zip(spec.names, values, strict=True)))
    transition = np.diag([1, 0.9, 1, 1]) + np.diag([1, 0, 0], 1)
    np.testing.assert_array_equal(model.transition, transition)
    np.testing.assert_array_equal(model.transition_cov, [2, 3, 4, 5])
    np.testing.assert_array_equal(model.observation[:, 0], np.c_[np.ones(60), np.zeros(60), X])


@pytest.mark.slow
def test_a_fit_reaches_statsmodels_maximum_and_splits_the_series_as_it_does():
    spec = c.level() + c.seasonal(2) + c.regression(X)
    past = Y[:55]
    fit = jaxkf.fit(spec, past)
    peer = UnobservedComponents(
        past, "llevel", seasonal=2, exog=X[:55], mle_regression=False, use_exact_diffuse=True
    )
    assert fit.ok and fit.log_likelihood > peer.fit(disp=False).llf - 1e-6
    same = peer.smooth([float(fit.params[name]) for name in spec.names])
    np.testing.assert_allclose(fit.log_likelihood, same.llf, 1e-9)

    parts = fit.decompose(past)
    for name, expected in ("level", same.level), ("seasonal", same.seasonal):
        np.testing.assert_allclose(parts[name].mean[:, 0], expected.smoothed, atol=1e-7)
        np.testing.assert_allclose(parts[name].std[6:, 0] ** 2, expected.smoothed_cov[6:], 1e-6)
    total = sum(part.mean for part in parts.values())
    np.testing.assert_allclose(total, same.smoother_results.smoothed_forecasts.T, atol=1e-7)
    ahead = jaxkf.forecast(fit.model, past, 5).mean[:, 0]
    np.testing.assert_allclose(ahead, same.forecast(5, exog=X[55:]), 1e-7)


@pytest.mark.slow
def test_slow_waves_are_fitted_in_either_precision(dtype):
    """Eight days barely determine a trend and a yearly season; statsmodels is off here too."""
    rng, t = np.random.default_rng(2), np.arange(800)
    y = 5 * np.sin(2 * np.pi * t / 365.25) + rng.normal(0, 0.3, 800).cumsum() + rng.normal(size=800)
    spec = (c.trend() + c.fourier(365.25, 3)).fix(slope_var=0.0, fourier_var=0.0)
    fit = jaxkf.fit(spec, y.astype(dtype))

    angles = np.outer(t, 2 * np.pi * np.arange(1, 4) / 365.25)
    columns = np.c_[np.ones(800), t, np.cos(angles), np.sin(angles), y]

    def dense(r, q):
        root = np.linalg.cholesky(r * np.eye(800) + q * np.minimum.outer(t, t))
        *pivots, residual = np.abs(np.diag(np.linalg.qr(np.linalg.solve(root, columns), "r")))
        log_det = np.log([*np.diag(root), *pivots]).sum()
        return -log_det - residual**2 / 2 - 400 * np.log(2 * np.pi)

    found, errors = (
        np.array([x[n] for n in spec.names], float) for x in (fit.params, fit.std_errors)
    )
    top = dense(*found)
    assert fit.ok and np.all((errors > 0.03 * found) & (errors < 0.3 * found))
    np.testing.assert_allclose(fit.log_likelihood, top, 1e-5 if dtype is np.float32 else 1e-11)
    assert all(
        dense(*(found + step)) < top for step in np.r_[np.diag(errors), -np.diag(errors)] / 10
    )


@pytest.mark.slow
def test_features_that_repeat_or_explain_everything_are_reported():
    features = np.stack([X, X[:, [0, 0]], X, X * np.nan])
    series = np.stack([Y, Y, 3 + X @ [1.0, 2.0], Y])
    fits = jax.jit(jax.vmap(lambda x, y: jaxkf.fit(c.level() + c.regression(x), y)))(
        features, series
    )
    assert fits.status.name == ["OK", "UNIDENTIFIED", "CONSTANT", "INVALID_MODEL"]


@pytest.mark.thorough
def test_a_cycle_is_found_wherever_its_period_lies():
    periods = np.array([3.3, 7.0, 12.5, 31.0, 60.0])
    noise = np.random.default_rng(1).normal(size=(5, 200))
    waves = 2 * np.sin(2 * np.pi * np.arange(200) / periods[:, None] + 1) + noise
    fits = jax.jit(jax.vmap(lambda y: jaxkf.fit(c.cycle(), y)))(waves)
    assert fits.ok.all()
    np.testing.assert_allclose(fits.params["cycle_period"], periods, 0.03)


@pytest.mark.slow
def test_an_autoregression_without_noise_is_an_arima_fit(nile):
    from statsmodels.tsa.arima.model import ARIMA

    y = (nile - nile.mean()) / 100
    fit = jaxkf.fit(c.autoregression(2).fix(observation_var=0.0), y)
    peer = ARIMA(y, order=(2, 0, 0), trend="n").fit()
    np.testing.assert_allclose(fit.log_likelihood, peer.llf, atol=1e-5)
    np.testing.assert_allclose(fit.params["autoregression_coefficients"], peer.arparams, 1e-3)


def test_fixed_values_follow_their_component_into_a_sum():
    spec = c.fourier(7, 1) + c.fourier(30, 1).fix(fourier_var=2.0) + c.level().fix(level_var=0)
    assert spec.names == ("observation_var", "fourier_var")
    model = spec.model({"observation_var": 1.0, "fourier_var": 3.0})
    np.testing.assert_array_equal(model.transition_cov, [3, 3, 2, 2, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: c.level() + c.trend(), "one level or one trend"),
        (lambda: c.seasonal(1), "period must be at least 2"),
        (lambda: c.seasonal(52.18), "use fourier"),
        (lambda: c.fourier(12, 7), "harmonics must be at most"),
        (lambda: c.fourier(np.nan), "period must be a finite number"),
        (lambda: c.cycle(10, 5), "shortest must be less"),
        (lambda: c.trend(damped=0.9), "damped must be True or False"),
        (lambda: c.autoregression(0), "order must be at least 1"),
        (lambda: c.regression([1.0, np.nan]), "features holds a NaN"),
        (lambda: c.regression(X) + c.regression(X[1:]), "same rows"),
        (lambda: c.level().fix(slope_var=0.0), "no parameter slope_var"),
        (lambda: c.level().fix(level_var=-1.0), "level_var holds a negative variance"),
        (lambda: c.autoregression().fix(autoregression_coefficients=1.0), "not stationary"),
        (lambda: c.level().model({"level_var": 1.0}), "params must be a dict of observation_var"),
        (lambda: jaxkf.fit(c.regression(X[:9]), Y), "a row for each of 60 steps"),
        (lambda: jaxkf.fit(c.level(), Y, params={"q": 1.0}), "any of observation_var, level_var"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
