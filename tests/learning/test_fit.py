"""Fits against published values, closed forms and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxkf
from jaxkf import Status
from jaxkf import components as c

NILE = np.array([15099.0, 1469.1])


def variances(fit):
    return np.stack([fit.params["observation_var"], fit.params["level_var"]], axis=-1)


def test_the_nile_from_one_line(nile):
    fit = jaxkf.fit(c.level(), nile)
    assert fit.ok
    np.testing.assert_allclose(variances(fit), NILE, 1e-4)
    np.testing.assert_allclose(fit.log_likelihood, -633.464563649, atol=1e-6)
    level = fit.decompose(nile)["level"]
    np.testing.assert_allclose(level.mean[::99, 0], [1111.668319, 798.370293], 1e-5)
    np.testing.assert_allclose(level.std[::99, 0] ** 2, 4032.157942, 1e-4)

    peer = UnobservedComponents(nile, "llevel", use_exact_diffuse=True)
    peer = peer.smooth(variances(fit), cov_type="approx", cov_kwds={"approx_complex_step": True})
    errors = [fit.std_errors["observation_var"], fit.std_errors["level_var"]]
    np.testing.assert_allclose(errors, peer.bse, 1e-3)
    np.testing.assert_allclose(fit.params_cov[::-1, ::-1], peer.cov_params(), 2e-3)
    np.testing.assert_allclose(fit.bic - fit.aic, peer.bic - peer.aic)
    assert "OK" in str(fit) and "level_var" in str(fit) and "1469.1" in str(fit)


@pytest.mark.slow
def test_a_batch_in_any_units_with_degenerate_series(nile, dtype):
    short, broken, gaps = np.full(100, np.nan), nile.copy(), np.full(100, np.nan)
    short[:2], broken[5] = (1.0, 3.0), np.inf
    scales = np.array([1.0, 1e-5, 1e5, 1.0])
    good = nile * scales[:, None] + np.array([0, 0, 0, 1e6])[:, None]
    Y = np.stack([*good, np.full(100, 7.0), np.zeros(100), gaps, short, broken]).astype(dtype)

    def run(y):
        fit = jaxkf.fit(c.level(), y)
        return fit, jaxkf.forecast(fit.model, y, 1, form="covariance").mean[0, 0]

    fits, ahead = jax.jit(jax.vmap(run))(Y)
    failures = ["CONSTANT", "CONSTANT", "NO_DATA", "TOO_SHORT", "INVALID_DATA"]
    assert fits.status.name == ["OK"] * 4 + failures
    assert fits.log_likelihood.dtype == variances(fits).dtype == dtype
    tolerance = 5e-3 if dtype is np.float32 else 1e-4
    np.testing.assert_allclose(variances(fits)[:4], NILE * scales[:, None] ** 2, tolerance)
    np.testing.assert_allclose(fits.log_likelihood[:4], -633.464564 - 99 * np.log(scales), 1e-5)
    assert ahead[4:6].tolist() == [7, 0]
    assert not fits.steps[4:].any() and np.isnan(fits.log_likelihood[4:]).all()
    assert np.isfinite(variances(fits)).all() and "2 CONSTANT" in fits.summary()


@pytest.mark.optimised
@pytest.mark.slow_except("float64")
def test_a_model_learns_its_covariances_from_any_start(nile, dtype):
    scales = np.array([1.0, 1e-5, 1e5])
    Y = np.stack([*(nile * scales[:, None]), np.full(100, 7.0)]).astype(dtype)
    fits = jax.jit(jax.vmap(lambda y: jaxkf.fit(jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0), y)))(Y)
    assert fits.status.name == ["OK", "OK", "OK", "CONSTANT"]
    found = np.stack([fits.model.observation_cov, fits.model.transition_cov], axis=1)
    np.testing.assert_allclose(found[:3], NILE * scales[:, None] ** 2, 5e-3)


@pytest.mark.optimised
@pytest.mark.slow
def test_variances_of_zero_count_as_converged_and_an_exact_line_is_reported(dtype):
    t = np.arange(40.0)
    Y = np.stack([0.3 * t + (-1) ** t, 5 + 0.1 * t]).astype(dtype)
    fits = jax.jit(jax.vmap(lambda y: jaxkf.fit(c.trend(), y)))(Y)
    assert fits.status.name == ["OK", "CONSTANT"]
    residuals = Y[0] - np.polyval(np.polyfit(t, Y[0], 1), t)
    np.testing.assert_allclose(fits.params["observation_var"][0], residuals @ residuals / 38, 1e-3)
    for name in "level_var", "slope_var":
        assert fits.params[name][0] < 1e-3 * fits.std_errors[name][0] < np.inf


@pytest.mark.optimised
def test_free_and_bounded_parameters_with_a_log_prior_have_their_closed_form():
    y = np.random.default_rng(0).normal(3000.0, 20.0, 50)

    def build(p):
        mean, var = p
        return jaxkf.LinearModel(
            0.0, 0.0, 0.0, var, jaxkf.Gaussian(0.0, 1.0), observation_offset=mean
        )

    def inverse_gamma(p):
        return -4 * jnp.log(p[1]) - 500 / p[1]

    fit = jaxkf.fit(build, y, params=(0.0, jaxkf.positive(1.0)), log_prior=inverse_gamma)
    var = (50 * y.var() + 1000) / 58
    np.testing.assert_allclose(fit.params, [y.mean(), var], 1e-6)
    np.testing.assert_allclose(fit.std_errors, [(var / 50) ** 0.5, var / 29**0.5], 1e-3)
    np.testing.assert_allclose(fit.log_likelihood, -25 * (np.log(2 * np.pi * var) + y.var() / var))


@pytest.mark.slow
def test_fixed_values_starts_and_constraints_of_components(nile):
    bounded = {"level_var": jaxkf.bounded(500.0, 100.0, 1000.0)}
    fit = jaxkf.fit(c.level().fix(observation_var=15099.0), nile, params=bounded)
    assert fit.ok and list(fit.params) == ["level_var"]
    np.testing.assert_allclose([fit.params["level_var"], fit.model.observation_cov], [1000, 15099])


@pytest.mark.slow
def test_an_optimiser_of_the_users_and_a_limit_on_its_steps(nile):
    fit = jaxkf.fit(c.level(), nile, optimizer=optax.adam(0.05), params={"level_var": 0.0})
    assert fit.ok
    np.testing.assert_allclose(variances(fit), NILE, 1e-3)
    assert jaxkf.fit(c.level(), nile, max_steps=2).status == Status.NOT_CONVERGED


@pytest.mark.slow
def test_an_optimiser_of_the_users_serves_components_with_full_covariances():
    rng, spec = np.random.default_rng(0), c.level().across(2)
    y = rng.normal(size=(30, 2)).cumsum(axis=0) + rng.normal(size=(30, 2))
    fit = jaxkf.fit(spec, y, optimizer=optax.adam(0.05))
    np.testing.assert_allclose(fit.log_likelihood, jaxkf.fit(spec, y).log_likelihood, atol=1e-4)


@pytest.mark.thorough
def test_full_covariances_are_recovered_and_standard_errors_match_their_spread():
    # Two outputs determine all of a 3 × 3 Q only if they look at the state from changing sides.
    rng, count, steps = np.random.default_rng(0), 128, 400
    F = np.array([[0.9, 0.3, 0.0], [0.0, -0.7, 0.0], [0.2, 0.0, 0.3]])
    H = rng.normal(size=(steps, 2, 3))
    Q = np.array([[1.0, 0.4, -0.3], [0.4, 0.8, 0.2], [-0.3, 0.2, 1.2]])
    R = np.array([[1.5, 0.4], [0.4, 2.0]])
    x, Y = np.zeros((count, 3)), np.zeros((count, steps, 2))
    for t in range(steps):
        Y[:, t] = x @ H[t].T + rng.multivariate_normal([0, 0], R, count)
        x = x @ F.T + rng.multivariate_normal([0, 0, 0], Q, count)

    model = jaxkf.LinearModel(F, np.eye(3), H, np.eye(2), jaxkf.Gaussian(np.zeros(3), 0.0))
    fits = jax.jit(jax.vmap(lambda y: jaxkf.fit(model, y, form="covariance")))(Y)
    assert fits.ok.all()
    for name, true in ("transition_cov", Q), ("observation_cov", R):
        found, errors = np.asarray(fits.params[name]), np.asarray(fits.std_errors[name])
        spread = found.std(axis=0)
        assert spread.max() < 0.3
        assert np.all(np.abs(found.mean(axis=0) - true) < 3.5 * spread / count**0.5)
        # The spread of 128 estimates is itself known only to 6%.
        np.testing.assert_allclose(errors.mean(axis=0), spread, 0.2)


@pytest.mark.slow
def test_a_second_fit_compiles_nothing_yet_sees_a_changed_variable(nile, compilations):
    held = {"r": 15099.0}

    def build(q):
        return jaxkf.LinearModel(1.0, q, 1.0, held["r"])

    def level_var(y, start):
        return jaxkf.fit(build, y, params=jaxkf.positive(start), form="covariance").params

    np.testing.assert_allclose(level_var(nile, 1.0), 1469.1, 1e-3)
    compilations.clear()
    np.testing.assert_allclose(level_var(nile[::-1], 5.0), 1469.1, 1e-3)
    assert not compilations
    held["r"] = 0.0
    np.testing.assert_allclose(level_var(nile, 1.0), np.mean(np.diff(nile) ** 2), 1e-6)


LEVEL = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0)
Y = [1.0, 3.0, 2.0, 5.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxkf.fit("level", Y), "model must be a sum of jaxkf.components"),
        (lambda: jaxkf.fit(c.level, Y), "call it"),
        (lambda: jaxkf.fit(lambda p: LEVEL, Y), "params holds nothing to learn"),
        (lambda: jaxkf.fit(lambda p: p, Y, params=1.0), "must return a LinearModel"),
        (lambda: jaxkf.fit(c.level(), np.ones((3, 4))), "For many series"),
        (lambda: jaxkf.fit(c.level(), []), "y has no rows"),
        (lambda: jaxkf.fit(c.level(), [1.0, np.inf]), "y holds an infinite value"),
        (lambda: jaxkf.fit(c.level(), Y, form="fast"), "form must be"),
        (lambda: jaxkf.fit(c.level(), Y, optimizer="adam"), "optimizer must be"),
        (lambda: jaxkf.fit(c.level(), Y, log_prior=1.0), "log_prior must be a function"),
        (lambda: jaxkf.fit(c.level(), Y, log_prior=lambda p: np.ones(2)), "return one number"),
        (lambda: jaxkf.fit(LEVEL, Y, params={"q": 1.0}), "parts of the model"),
        (lambda: jaxkf.fit(LEVEL.replace(transition_cov=np.ones((4, 1, 1))), Y), "varies with"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
