"""`Fit.forecast`, against exact predictive distributions and against simulations."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkf
import jaxkf.tables
from jaxkf import components, families

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
WALK = RNG.normal(size=30).cumsum() + RNG.normal(size=30)


def level(params):
    return jaxkf.LinearModel(1.0, params["level_var"], 1.0, params["observation_var"])


@pytest.mark.slow
def test_the_forecast_of_a_failed_fit_has_its_status():
    y = np.r_[np.full(28, np.nan), WALK[:2]]
    fit = jaxkf.fit(components.level(), y)
    assert jaxkf.forecast(fit.model, y, 3).ok  # The starting values make a legal model.
    assert fit.status == fit.forecast(y, 3).status == "TOO_SHORT"
    assert jax.jit(lambda fit: fit.forecast(y, 3).status)(fit) == "TOO_SHORT"
    with pytest.raises(ValueError, match="no status is named 'SHORT'"):
        assert fit.status != "SHORT"


def test_it_has_the_centre_of_the_fitted_model_and_is_wider_the_shorter_the_series(compilations):
    widenings = []
    for length in 18, 30:
        compilations.clear()
        y = WALK[:length]
        fit = jaxkf.fit(components.level(), y)
        ahead, plain = fit.forecast(y, 5), jaxkf.forecast(fit.model, y, 5)
        assert type(ahead) is type(plain) and ahead.ok
        assert_allclose(ahead.mean, plain.mean)
        widenings.append(np.asarray(ahead.std) / np.asarray(plain.std))
    assert not compilations
    assert (widenings[1] > 1).all() and (widenings[1] < widenings[0]).all()

    paths = np.asarray(ahead.sample(KEY, 20_000))
    assert_allclose(paths.mean(axis=0), ahead.mean, atol=0.03 * np.max(ahead.std))
    assert_allclose(paths.std(axis=0), ahead.std, 0.03)
    assert_allclose(pickle.loads(pickle.dumps(fit)).forecast(y, 5).cov, ahead.cov)


@pytest.mark.slow
def test_an_uncertain_constant_adds_its_variance():
    """Noise about a mean has the predictive variance s² (1 + 1 / n), and s² is uncertain too."""
    y = 1e3 + RNG.normal(size=30)

    def build(params):
        prior = jaxkf.Gaussian(0.0, 0.0)
        return jaxkf.LinearModel(0, 0, 1, 1.0, prior, observation_offset=params[None])

    ahead = jaxkf.fit(build, y, params=990.0).forecast(y, 2)
    assert_allclose(ahead.mean, y.mean())
    assert_allclose(ahead.cov, 1 + 1 / len(y), 1e-5)


@pytest.mark.slow
@pytest.mark.thorough_for("float64")
def test_a_function_gives_what_components_do_in_any_units_and_when_stored(dtype):
    y = WALK.astype(dtype)
    expected = jaxkf.fit(components.level(), y).forecast(y, 5).std
    starts = dict.fromkeys(["level_var", "observation_var"], jaxkf.positive(1e-12))
    run = jaxkf.batch(lambda y: jaxkf.fit(lambda x: level(x), y, params=starts), progress=False)
    Y = np.stack([1e-6 * y, y * np.nan])
    fits = pickle.loads(pickle.dumps(run(Y)))
    ahead = jaxkf.batch(lambda fit, y: fit.forecast(y, 5), progress=False)(fits, Y)
    assert ahead.std.dtype == dtype and ahead.status.name == ["OK", "NO_DATA"]
    assert_allclose(ahead.std[0], 1e-6 * np.asarray(expected), 0.01)
    with pytest.raises(ValueError, match="batch of fits"):
        fits.forecast(y, 5)


def regimes(params):
    calm, wild = (level({"level_var": x, "observation_var": 1.0}) for x in params["variances"])
    return jaxkf.SwitchingModel([calm, wild], params["switches"])


def passing(params):
    return jaxkf.LinearModel(0.5, params, 1.0, 0.0, jaxkf.Gaussian(0.0, params / 0.75))


X, TIMES = RNG.normal(size=33), (20_000 + RNG.integers(1, 4, 33).cumsum()).astype("M8[D]")
COUNTS = RNG.poisson(np.exp(1.5 + WALK / 4)).astype(float)
SWITCHES = jaxkf.probabilities([[0.9, 0.1], [0.2, 0.8]])
KINDS = {
    "features": (components.level() + components.regression(X[:30]), WALK, {"features": X[30:]}),
    "times": (components.matern(TIMES[:30]), WALK, {"times": TIMES[30:]}),
    "custom": (components.level() + components.custom("own", passing, jaxkf.positive()), WALK, {}),
    "arima": (components.arima((1, 0, 1), constant=True), WALK, {}),
    "several": (components.level().across(2), np.stack([WALK, WALK[::-1]], axis=1), {}),
    "student": (components.level().fix(observation_dof=4.0), WALK, {}),
    "counts": (components.level().observed(families.negative_binomial()), COUNTS, {}),
    "regimes": (regimes, WALK * np.repeat([1, 5], 15), {}),
    "nonlinear": (
        jaxkf.NonlinearModel(jnp.sin, 1.0, jnp.sinh, 1.0, jaxkf.Gaussian(0, 1)),
        X[:30],
        {},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
@pytest.mark.thorough_for(
    "times", "counts", "custom", "arima", "several", "student", "regimes", "nonlinear"
)
def test_every_kind_of_model(kind):
    model, y, future = KINDS[kind]
    params = {"variances": jaxkf.positive([1.0, 20.0]), "switches": SWITCHES}
    fit = jaxkf.fit(model, y, params=params if kind == "regimes" else None)
    ahead, plain = fit.forecast(y, 3, **future), jaxkf.forecast(fit.model, y, 3, **future)
    assert type(ahead) is type(plain) and ahead.ok
    # Under a log link the parameters may add 0.2 to the variance that the mean is taken with.
    assert_allclose(ahead.mean, plain.mean, np.expm1(0.2 / 2) + 1e-7 if kind == "counts" else 1e-7)
    lower, upper = np.asarray(ahead.interval(0.9))
    ratios = (upper - lower) / np.diff(plain.interval(0.9), axis=0)[0]
    assert ratios.min() >= 1 and 1.005 < ratios.max() < 1.6, ratios
    paths = np.asarray(ahead.sample(KEY, 4000))
    # Whole numbers hold more than is asked.
    assert 0.87 < np.mean((lower[None] <= paths) & (paths <= upper[None])) < 0.97


@pytest.mark.slow
def test_the_intervals_of_short_trends_hold_in_a_table():
    rng, lengths = np.random.default_rng(1), np.repeat([24, 48], 1000)[:, None]
    slopes = rng.normal(0, 0.1, (2000, 60)).cumsum(axis=1)
    Y = (slopes + rng.normal(0, 0.3, slopes.shape)).cumsum(axis=1) + rng.normal(size=slopes.shape)
    frame = pd.DataFrame(np.where(np.arange(60)[None] < lengths, Y, np.nan).T).add_prefix("s")
    ahead = jaxkf.tables.forecast("trend", frame, 12, time="none")[11::12]
    truth = np.take_along_axis(Y, lengths + 11, axis=1)[:, 0]
    inside = np.reshape((ahead.lower <= truth) & (truth <= ahead.upper), (2, -1)).mean(axis=1)
    assert np.all((inside > 0.9) & (inside < 0.98)), inside
