"""`components.matern` against a dense Gaussian process."""

import datetime
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import components as c
from jaxkf._pytree import assemble

rng = np.random.default_rng(0)
TIMES = np.sort(rng.integers(0, 4000, 45)).astype(float)
TIMES[[6, 7, 20, 40]] = TIMES[[5, 5, 19, 39]]
Y = 2 * np.sin(TIMES / 300) + rng.normal(0, 0.5, 45)
Y[[0, 12]] = np.nan
PARAMS = {"observation_var": 0.3, "matern_var": 2.0, "matern_length": 400.0}


def kernel(times, smoothness, params):
    r = np.sqrt(2 * smoothness) * abs(np.subtract.outer(times, times)) / params["matern_length"]
    shape = 1 + r * (smoothness > 1) + r**2 / 3 * (smoothness > 2)
    return params["matern_var"] * shape * np.exp(-r)


def dense(K, noise, y):
    """The log-likelihood, and the process's mean and variance at every row. It may be complex."""
    seen = ~np.isnan(y)
    S = K[np.ix_(seen, seen)] + noise * np.eye(seen.sum())
    weights, gain = np.linalg.solve(S, y[seen]), np.linalg.solve(S, K[seen]).T
    value = -(y[seen] @ weights + np.log(np.linalg.det(2 * np.pi * S))) / 2
    return value, gain @ y[seen], np.diag(K - gain @ K[seen])


def likelihood(params, smoothness=1.5, times=TIMES, y=Y):
    return dense(kernel(times, smoothness, params), params["observation_var"], y)[0]


def slopes(params, smoothness=1.5):
    """By a complex step, which is exact to rounding."""
    steps = {name: params | {name: x + 1e-30j} for name, x in params.items()}
    return {name: likelihood(x, smoothness).imag * 1e30 for name, x in steps.items()}


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
@pytest.mark.slow_except("1.5")
def test_likelihood_gradient_and_predictions(smoothness):
    spec = c.matern(TIMES, smoothness)
    both = jax.jit(jax.value_and_grad(lambda p: jaxkf.log_likelihood(spec.model(p), Y)))
    value, gradient = both(PARAMS)
    assert_allclose(value, likelihood(PARAMS, smoothness), 1e-12)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-10), gradient, slopes(PARAMS, smoothness))

    K = kernel(TIMES, smoothness, PARAMS)
    smoothed, (_, mean, var) = jaxkf.smooth(spec.model(PARAMS), Y), dense(K, 0.3, Y)
    assert_allclose([smoothed.mean[:, 0], smoothed.cov[:, 0, 0]], [mean, var], 1e-10)
    _, mean, var = dense(K, 0.3, np.r_[Y[:40], [np.nan] * 5])
    past = c.matern(TIMES[:40], smoothness).model(PARAMS)
    ahead = jaxkf.forecast(past, Y[:40], 5, times=TIMES[40:])
    assert_allclose([ahead.mean[:, 0], ahead.cov[:, 0, 0]], [mean[40:], var[40:] + 0.3], 1e-10)


def test_the_matrices_are_those_of_discretize():
    dt = np.array([0, 1e-9, 1e-3, 0.44, 0.45, 3, 1e9])
    model = c.matern(np.r_[0, dt].cumsum(), 2.5).model(PARAMS | {"matern_length": 1.0})
    dt, rate = np.diff(np.r_[0, dt].cumsum()), np.sqrt(5)
    F, Q = jaxkf.discretize(rate * (np.eye(3, k=1) - np.eye(3)), [0, 0, 32 / 3 * rate], dt)
    assert_allclose([model.transition, model.transition_cov], [F, Q], 1e-13)


SECONDS = (1_700_000_000 + TIMES).astype(np.int64)
STAMPS = SECONDS.astype("datetime64[s]")
NEAR_TIES = TIMES + 1e-11 * np.arange(45)


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (SECONDS, 1),
        (SECONDS + 0.25, 1),
        (STAMPS, 1),
        (STAMPS.astype("datetime64[ns]"), 1e9),
        (pd.DatetimeIndex(STAMPS, tz="UTC").tz_convert("Asia/Tokyo"), 1),
        ([x.replace(tzinfo=datetime.UTC) for x in STAMPS.tolist()], 1e6),
        (NEAR_TIES * 1e-12, 1e-12),
    ],
)
def test_time_stamps_and_any_units_in_float32(times, unit):
    _, mean, _ = dense(kernel(TIMES, 2.5, PARAMS), 0.3, np.r_[Y[:40], [np.nan] * 5])
    with jax.enable_x64(False):
        model = c.matern(times[:40], 2.5).model(PARAMS | {"matern_length": 400 * unit})
        model = jax.tree.map(jnp.asarray, model)
        ahead = jaxkf.forecast(model, Y[:40], 5, times=times[40:])
    assert ahead.status.ok and ahead.mean.dtype == np.float32
    assert_allclose(ahead.mean[:, 0], mean[40:], atol=1e-5)
    assert_allclose(ahead.log_likelihood, likelihood(PARAMS, 2.5, TIMES[:40], Y[:40]), 1e-5)


def test_new_dates_may_be_finer_than_the_old():
    days = np.datetime64("2024-02-27") + np.array([0, 1, 4], "m8[D]")
    model, y = c.matern(days).model(PARAMS | {"matern_length": 2.0}), [1.0, 2.0, 1.5]
    plain = c.matern([0, 1, 4]).model(PARAMS | {"matern_length": 2.0})
    ahead = jaxkf.forecast(model, y, 1, times=np.array(["2024-03-03T06"], "datetime64[h]"))
    assert_allclose(ahead.mean, jaxkf.forecast(plain, y, 1, times=[5.25]).mean, 1e-10)


def test_traced_times_and_those_that_go_backwards():
    def value(times):
        return jaxkf.log_likelihood(c.matern(times).model(PARAMS), Y)

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(value))(np.stack([SECONDS, SECONDS[::-1]]).astype(np.int32))
    assert_allclose(found, [likelihood(PARAMS), np.nan], 1e-5)


@pytest.mark.slow
def test_a_fit_is_at_the_dense_maximum_whatever_the_units(dtype):
    fit = jaxkf.fit(c.matern(STAMPS.astype("datetime64[ns]")), (1e3 * Y).astype(dtype))
    units = {"observation_var": 1e6, "matern_var": 1e6, "matern_length": 1e9}
    params = {name: float(x) / units[name] for name, x in fit.params.items()}
    assert fit.ok and fit.log_likelihood.dtype == dtype
    assert_allclose(fit.log_likelihood + 43 * np.log(1e3), likelihood(params), 1e-5)
    assert all(abs(x * params[name]) < 0.01 for name, x in slopes(params).items())
    assert likelihood(params) > likelihood(PARAMS)


@pytest.mark.slow
def test_a_sum_is_decomposed_stored_and_forecast_in_a_batch():
    x, later = np.cos(np.arange(45.0)), TIMES[40:] + np.array([[0], [100]])
    spec = c.regression(x) + c.matern(TIMES, 0.5) + c.autoregression()
    params = PARAMS | {"autoregression_var": 0.15, "autoregression_coefficients": 0.5}
    model = pickle.loads(pickle.dumps(spec.model(params)))  # it has future rows, to be replaced
    models, features = jax.tree.map(lambda x: np.stack([x, x]), model), np.stack([-x, x])[:, 40:]
    run = jaxkf.batch(lambda m, t, x: jaxkf.forecast(m, Y[:40], 5, times=t, features=x))
    ahead = run(models, later, features)
    lags, y = abs(np.subtract.outer(np.arange(45), np.arange(45))), np.r_[Y[:40], [np.nan] * 5]
    for i in range(2):
        own = kernel(np.r_[TIMES[:40], later[i]], 0.5, PARAMS)
        K = own + 0.2 * 0.5**lags + 1e7 * np.outer(*[np.r_[x[:40], features[i]]] * 2)
        assert_allclose(ahead.mean[i, :, 0], dense(K, 0.3, y)[1][40:], atol=1e-6)

    states = tuple((name, own.start, own.stop) for name, own in spec.states.items())
    fit = assemble(jaxkf.Fit, model=model, log_likelihood=0.0, _states=states)
    seen = ~np.isnan(y)
    weights = np.linalg.solve(K[np.ix_(seen, seen)] + 0.3 * np.eye(38), y[seen])
    assert_allclose(fit.decompose(Y[:40])["matern"].mean[:, 0], own[:40, seen] @ weights, atol=1e-6)


MODEL = c.matern([0, 1, 2]).model(PARAMS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: c.matern([0, 2, 1]), "times must not go backwards"),
        (lambda: c.matern([0, np.nan]), "times holds a NaN"),
        (lambda: c.matern(np.array(["2024", "NaT"], "datetime64[D]")), "times holds a NaT"),
        (lambda: c.matern(["a"]), "times must be a rectangular array"),
        (lambda: c.matern([[0, 1]]), "times must have shape"),
        (lambda: c.matern([0, 1], 2), "smoothness must be"),
        (lambda: c.matern([0, 1]).fix(matern_length=0), "matern_length must be above zero"),
        (lambda: c.matern([0, 1]) + c.regression([1, 2, 3]), "same rows"),
        (lambda: jaxkf.fit(c.matern([0, 1]), Y), "times must have a row for each of 45"),
        (lambda: jaxkf.forecast(MODEL, [1, 2, 3], 1), "pass times="),
        (lambda: jaxkf.forecast(MODEL, [1, 2, 3], 1, times=[1.5]), "use smooth"),
        (lambda: jaxkf.forecast(MODEL, [1, 2, 3], 2, times=[3]), "times must have shape"),
        (lambda: jaxkf.forecast(MODEL, [1, 2, 3], 1, times=STAMPS[:1]), "times must be numbers"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_a_traced_likelihood_and_what_is_refused_in_it(dtype, tolerance):
    """Such a likelihood never reads the model's tables, and so must find their faults itself."""
    y, params = np.r_[Y[:-2], np.nan, np.nan], jax.tree.map(dtype, PARAMS)

    @jax.jit
    def run(params, times):
        return jaxkf.log_likelihood(c.matern(times).model(params), y.astype(dtype))

    times = TIMES.astype(dtype)
    assert run(params, times).dtype == dtype
    assert_allclose(run(params, times), likelihood(PARAMS, y=y), tolerance)
    for last in 0, np.nan, np.inf:
        assert np.isnan(run(params, np.append(times[:-1], dtype(last))))
    for name in PARAMS:
        for bad in -1, np.nan:
            assert np.isnan(run(params | {name: dtype(bad)}, times)), name


@pytest.mark.slow
def test_a_traced_model_that_was_changed_no_longer_follows_its_times():
    def changes(model):
        doubled = jax.tree.map(lambda x: 2 * x if x is model.transition_cov else x, model)
        return doubled, model.replace(transition=model.transition / 2)

    def run(params):
        return [jaxkf.log_likelihood(x, Y) for x in changes(c.matern(TIMES).model(params))]

    assert_allclose(jax.jit(run)(PARAMS), run(PARAMS), 1e-12)
    assert not np.isclose(run(PARAMS), likelihood(PARAMS)).any()
