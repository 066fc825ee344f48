"""A fit that says OK is at the maximum, and its figures do not depend on units or on the start."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import Status
from jaxkf import components as c

STEPS = 120


def autoregression(rng, phi, steps=STEPS):
    x = rng.normal(size=steps)
    for t in range(1, steps):
        x[t] += phi * x[t - 1]
    return x


@pytest.mark.slow
def test_loadings_that_start_on_a_saddle_leave_it_in_any_units():
    rng, loadings = np.random.default_rng(0), np.array([1.0, -0.7, 0.5])
    y = np.outer(autoregression(rng, 0.8), loadings) + 0.5 * rng.normal(size=(STEPS, 3))

    def build(p):
        return jaxkf.LinearModel(0.8, 1.0, p["h"][:, None], p["r"], jaxkf.Gaussian(0.0, 1 / 0.36))

    def fit(scale, start):
        return jaxkf.fit(build, scale * y, params={"h": start, "r": jaxkf.positive(np.ones(3))})

    best = fit(1.0, loadings)
    assert best.log_likelihood > jaxkf.log_likelihood(build({"h": loadings, "r": 0.25}), y)
    for scale in 1.0, 1e6, 1e-6:
        found = fit(scale, np.zeros(3))
        assert found.ok
        assert_allclose(found.log_likelihood + y.size * np.log(scale), best.log_likelihood, 1e-6)
        assert_allclose(found.std_errors["h"], scale * best.std_errors["h"], 1e-2)


@pytest.mark.slow
def test_a_time_constant_is_found_from_a_plateau_or_said_to_be_open():
    rng = np.random.default_rng(0)
    dt = rng.uniform(4e4, 2e5, STEPS - 1)
    x, decay = rng.normal(size=STEPS), np.exp(-dt / 5e5)
    for t in range(1, STEPS):
        x[t] = decay[t - 1] * x[t - 1] + np.sqrt(1 - decay[t - 1] ** 2) * x[t]

    def build(p):
        F = jnp.exp(-dt / p["time"])[:, None, None]
        return jaxkf.LinearModel(F, p["v"] * (1 - F**2), 1.0, 0.01, jaxkf.Gaussian(0.0, p["v"]))

    def fit(y, start):
        return jaxkf.fit(build, y, params={"time": jaxkf.positive(start), "v": jaxkf.positive()})

    near, far = fit(x, 5e5), fit(x, 1.0)
    assert near.ok and far.ok
    assert_allclose(far.params["time"], near.params["time"], 1e-4)
    flickering = fit(abs(x) * (-1) ** np.arange(STEPS), 1.0)  # no time is short enough
    assert flickering.status == Status.PLATEAU and np.isinf(flickering.std_errors["time"])
    assert np.isfinite(flickering.std_errors["v"])


@pytest.mark.thorough
def test_a_ridge_is_named_and_the_other_errors_do_not_depend_on_the_start(nile):
    def build(p):
        return jaxkf.LinearModel(1.0, p[0] + p[1], 1.0, p[2])

    level = jaxkf.fit(c.level(), nile)
    for starts in (1e3, 1e3, 1e4), (1e3, 30.0, 1e5):
        found = jaxkf.fit(build, nile, params=tuple(map(jaxkf.positive, starts)))
        assert found.status == Status.RIDGE
        assert_allclose(found.log_likelihood, level.log_likelihood)
        errors = np.inf, np.inf, level.std_errors["observation_var"]
        assert_allclose(found.std_errors, errors, 1e-3)


@pytest.mark.thorough
def test_a_short_series_that_peaks_at_a_corner():
    y = np.array([2.7, 3.1, 3.4, 3.8, 3.5, 3.7, 4.0, 4.2, 4.4, 4.6, 4.8, 4.7, 5.0, 5.4, 5.6])
    residuals = y - np.polyval(np.polyfit(np.arange(15), y, 1), np.arange(15))
    by_hand = jaxkf.LinearModel([[1, 1], [0, 1]], [1.0, 1.0], [1, 0], 1.0)
    for model in c.trend(), by_hand:
        found = jaxkf.fit(model, y)
        assert found.ok
        assert_allclose(found.log_likelihood, -0.093, atol=1e-3)
        assert_allclose(found.model.observation_cov, residuals @ residuals / 13, 1e-5)


@pytest.mark.thorough
def test_the_criteria_rank_models_alike_in_any_units():
    rng = np.random.default_rng(0)
    useful, useless = rng.normal(size=(2, STEPS))
    y = 0.3 * rng.normal(size=STEPS).cumsum() + 0.7 * useful + rng.normal(size=STEPS)

    def criteria(unit, first, second):
        sums = [c.level() + c.regression(x) for x in (useful * first, useless * second)]
        fits = [jaxkf.fit(spec, y * unit) for spec in (c.level(), *sums)]
        return np.array([[x.aic, x.bic] for x in fits]) - 2 * STEPS * np.log(unit)

    plain = criteria(1.0, 1.0, 1.0)
    assert plain[:, 0].argmin() == 1 and plain[2, 1] > plain[0, 1]
    assert_allclose(criteria(1e6, 1e9, 1e-4), plain, atol=1e-5)

    # For a plain regression the likelihood in them is the usual one, at the fit's own variance.
    design = np.stack([np.ones(STEPS), useful], axis=1)
    squares = np.linalg.lstsq(design, y)[1][0]
    variance = squares / (STEPS - 2)
    expected = STEPS * np.log(2 * np.pi * variance) + squares / variance + 2 * 3
    fixed = (c.level() + c.regression(useful)).fix(level_var=0.0)
    assert_allclose(jaxkf.fit(fixed, y).aic, expected, 1e-8)


@pytest.mark.parametrize("case", ["far feature", "near a unit root"])
@pytest.mark.slow
@pytest.mark.thorough_for("far feature")
def test_standard_errors_in_float32_are_those_of_float64(case):
    rng = np.random.default_rng(1)
    walk = rng.normal(size=400).cumsum()
    feature = (8e7 + 1e3 * walk).astype(np.float32)
    y = 0.3 * rng.normal(size=400).cumsum() + walk + rng.normal(size=400)
    if case == "near a unit root":
        y = autoregression(rng, 0.999, 400) + rng.normal(size=400)

    def errors(dtype):
        regression = c.level() + c.regression(feature.astype(dtype))
        spec = regression if case == "far feature" else c.autoregression()
        found = jaxkf.fit(spec, y.astype(np.float32).astype(dtype))
        assert found.ok
        return np.hstack(list(found.std_errors.values()))

    assert_allclose(errors(np.float32), errors(np.float64), 0.05)


@pytest.mark.thorough
def test_float32_stops_short_of_a_bound_and_still_gives_the_errors_there():
    noise = np.random.default_rng(5).normal(size=(2, 32, 60))
    Y, spec = (0.3 * noise[0].cumsum(axis=1) + noise[1]).astype(np.float32), c.trend(damped=True)
    fit = jaxkf.batch(lambda y: jaxkf.fit(spec, y))
    single, double = fit(Y), fit(Y.astype(float))
    ratios = np.divide(*(np.array([*x.std_errors.values()]) for x in (single, double)))
    # The others lie near the ridge between the two variances of the trend.
    assert np.mean(single.ok & np.all(abs(ratios - 1) < 0.2, axis=0)) > 0.75
    assert (np.nan_to_num(ratios, nan=1) > 0).all()
