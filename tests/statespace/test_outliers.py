"""Student-t observation noise, and the disturbances that show outliers under Gaussian noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf
from benchmarks import robot
from jaxkf import components as c

from . import joint

rng = np.random.default_rng(0)
WALK = 0.3 * rng.normal(size=300).cumsum()
CLEAN = WALK + rng.normal(size=300)
BAD = np.flatnonzero(rng.random(300) < 0.05)
SPOILED = CLEAN.copy()
SPOILED[BAD] += rng.uniform(15, 50, len(BAD))
SPOILED[100:103] = np.nan
LEVEL = jaxkf.LinearModel(1.0, 0.09, 1.0, 1.0, observation_dof=4.0)


def rmse(found):
    return np.sqrt(np.mean((found.mean[:, 0] - WALK) ** 2))


@pytest.mark.parametrize(
    ("dof", "var", "z"), [(4, 1, 0.5), (4, 0.1, 2), (2, 100, 9), (30, 0.5, 4), (4, 1, 40)]
)
def test_one_update_against_quadrature(dof, var, z):
    x = np.linspace(-60, 60, 200_001)
    density = stats.norm.pdf(x, 0, var**0.5) * stats.t.pdf(z - x, dof)
    mean = np.average(x, weights=density)
    model = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, jaxkf.Gaussian(0.0, var), observation_dof=dof)
    state, evidence = jaxkf.update(model, model.prior, z)
    assert_allclose(evidence, np.log(np.trapezoid(density, x)), atol=0.01)
    assert_allclose(state.mean, mean, 0.01)
    exact = np.average((x - mean) ** 2, weights=density)
    assert state.cov > 0.99 * exact and (z > 9 or state.cov < 1.01 * exact)


@pytest.mark.slow_except("float32")
def test_outliers_count_for_little_and_the_filter_is_causal(dtype):
    y, gaussian = SPOILED.astype(dtype), LEVEL.replace(observation_dof=None)
    for task in jaxkf.filter, jaxkf.smooth:
        found = task(LEVEL, y)
        assert found.ok and found.mean.dtype == dtype
        assert rmse(found) < 1.15 * rmse(task(gaussian, CLEAN.astype(dtype)))
        weights, seen = np.asarray(found.weights[:, 0]), ~np.isnan(y)
        assert np.isin(np.flatnonzero(seen & (weights < 0.05)), BAD).all()
        assert np.median(weights[BAD]) < 0.02 and not weights[~seen].any()
    later = np.where(np.arange(300) < 200, y, y + 7)
    assert_allclose(jaxkf.filter(LEVEL, later).mean[:200], jaxkf.filter(LEVEL, y).mean[:200])


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_jump_and_a_bad_first_observation_are_overcome(noise):
    y = CLEAN - WALK + np.where(np.arange(300) < 150, 0, 1000)
    y[0] = -300
    mean = jaxkf.filter(LEVEL.replace(transition_cov=noise), y).mean[:, 0]
    assert abs(mean[10:150]).max() < 3 and abs(mean[180:] - 1000).max() < 3


SEASONAL = CLEAN[:56] + 0.2 * np.arange(56) + np.tile([3.0, -1.0, 0.5, -2.5], 14)
WITH_A_SEASON = (c.trend() + c.seasonal(4)).fix(observation_dof=4.0)
CALM = {"level_var": 0.09, "slope_var": 1e-3, "seasonal_var": 0.01, "observation_var": 1.0}


def spoiled_and_missing(step, size):
    y = SEASONAL.astype(np.float32)
    return y + np.float32(size) * (np.arange(56) == step), np.where(
        np.arange(56) == step, np.nan, y
    )


@pytest.mark.slow
def test_an_outlier_among_those_that_fix_a_flat_start_is_as_good_as_missing():
    model = WITH_A_SEASON.model(CALM)
    for step, size in (0, 15), (1, 1000), (4, -40), (6, 40):
        found, without = (jaxkf.smooth(model, y) for y in spoiled_and_missing(step, size))
        assert found.ok and found.weights[step, 0] < 0.05
        assert_allclose(found.mean[10:], without.mean[10:], atol=0.05)
        cost = found.log_likelihood - without.log_likelihood
        assert_allclose(cost, stats.t.logpdf(size, 4), atol=0.7)


@pytest.mark.thorough
def test_the_filter_judges_no_observation_by_later_ones():
    model, (y, _) = WITH_A_SEASON.model(CALM), spoiled_and_missing(1, 1000)
    whole, start = (
        jaxkf.filter(model, y),
        jaxkf.filter(model, np.where(np.arange(56) < 7, y, np.nan)),
    )
    assert_allclose(whole.mean[:7], start.mean[:7], 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["components", "model", "shared"])
def test_nor_does_it_bias_a_fit(kind):
    model = WITH_A_SEASON.model(CALM) if kind == "model" else WITH_A_SEASON
    for step, size in (0, 10), (1, 1000), (4, -40):
        spoiled, missing = spoiled_and_missing(step, size)
        found, without = (
            jaxkf.fit_shared(model, y[None]) if kind == "shared" else jaxkf.fit(model, y)
            for y in (spoiled, missing)
        )
        jax.tree.map(lambda a, b: assert_allclose(a, b, 0.02, 2e-3), found.params, without.params)
        ahead = jaxkf.forecast(found.model, spoiled, 4)
        assert_allclose(ahead.mean, jaxkf.forecast(without.model, missing, 4).mean, atol=0.02)
        assert_allclose(found.log_likelihood, ahead.log_likelihood, atol=0.01)


@pytest.mark.thorough
def test_a_bad_first_observation_does_not_bias_the_fit_of_a_level():
    found, without = (
        jaxkf.fit(c.level().fix(observation_dof=4.0), np.r_[x, CLEAN[:55]]) for x in (1e4, np.nan)
    )
    assert found.ok
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-3), found.params, without.params)


@pytest.mark.thorough
def test_the_same_under_a_wide_prior_and_the_derivative_there():
    model = WITH_A_SEASON.model(CALM).replace(prior=jaxkf.Gaussian(np.zeros(5), 1e4))
    spoiled, missing = (y.astype(float) for y in spoiled_and_missing(1, 100))
    run = jax.jit(
        jax.value_and_grad(lambda R, y: jaxkf.log_likelihood(model.replace(observation_cov=R), y))
    )
    assert_allclose(run(1.0, spoiled)[0] - run(1.0, missing)[0], stats.t.logpdf(100, 4), atol=0.2)
    difference = (run(1 + 1e-5, spoiled)[0] - run(1 - 1e-5, spoiled)[0]) / 2e-5
    assert_allclose(run(1.0, spoiled)[1], difference, 1e-5)


def test_beyond_a_point_the_size_of_an_outlier_makes_no_difference():
    huge = np.where(np.isin(np.arange(300), BAD[BAD > 5]), 1e4 * SPOILED, CLEAN)
    large = np.where(np.isin(np.arange(300), BAD[BAD > 5]), 10 * SPOILED, CLEAN)
    model = LEVEL.replace(transition_cov=0.02)
    assert_allclose(jaxkf.filter(model, huge).mean, jaxkf.filter(model, large).mean, atol=0.05)


@pytest.mark.slow
def test_one_sensor_is_outvoted_by_the_others_and_online_steps_agree():
    model = jaxkf.LinearModel(0.0, 1e4, np.ones((5, 1)), 1.0, jaxkf.Gaussian(0, 1e4))
    model, y = model.replace(observation_dof=4), np.array([[90, 10, 11, 9, 10.0]] * 2)
    found = jaxkf.filter(model, y)
    assert_allclose(found.mean, 10, atol=0.1)
    state, evidence = jaxkf.update(model, model.prior, y[0])
    assert_allclose([state.cov[0, 0], evidence], [found.cov[0, 0, 0], found.log_likelihoods[0]])


@pytest.mark.thorough
def test_many_degrees_of_freedom_give_the_gaussian_results_and_derivatives_hold():
    parts, y = joint.random_problem(3, n=3, m=2, flat=1, varying="R")
    model = joint.model_of(parts)
    value, mean, cov = joint.smoothed(parts, y)
    found = jaxkf.smooth(model.replace(observation_dof=1e9), y)
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, atol=1e-5),
        (found.log_likelihood, found.mean, found.cov),
        (value, mean, cov),
    )

    @jax.jit
    @jax.value_and_grad
    def slope(h):
        changed = model.replace(observation_dof=3 + h, observation_cov=parts["R"] * (1 + h))
        return jaxkf.log_likelihood(changed, y, form="covariance")

    assert_allclose(slope(0.0)[1], (slope(1e-6)[0] - slope(-1e-6)[0]) / 2e-6, 1e-5)


@pytest.mark.thorough
def test_components_learn_their_noise_beside_outliers():
    found = jaxkf.fit(c.level().fix(observation_dof=4.0), SPOILED)
    assert found.ok and 0.6 < found.params["observation_var"] < 1.6
    assert 0.02 < found.params["level_var"] < 0.2 and rmse(found.decompose(SPOILED)["level"]) < 0.5
    ahead = jaxkf.forecast(found.model, SPOILED, 1)
    state = jaxkf.filter(found.model, SPOILED).cov[-1, 0, 0] + found.params["level_var"]
    assert_allclose(ahead.cov, state + 2 * found.params["observation_var"])  # ν / (ν - 2) is 2


def test_simulated_noise_has_the_tails():
    model = LEVEL.replace(prior=jaxkf.Gaussian(0.0, 1.0))
    states, y = jaxkf.simulate(model, jax.random.key(0), 4000)
    assert stats.kstest((y - states)[:, 0], stats.t(4).cdf).pvalue > 0.01


@pytest.mark.thorough
def test_the_robot_with_spoiled_ranges(reference_data):
    clean, *spoiled = robot.errors(reference_data / "uwb", 1, 4.0)
    assert np.all(clean < 1.1 * np.array([0.077, 0.061]))
    assert np.all(np.mean(spoiled, axis=0) < [0.10, 0.075])


@pytest.mark.parametrize("dof", [0, -1, np.nan, [4, 4]])
def test_bad_degrees_of_freedom_are_named(dof):
    prior = jaxkf.Gaussian(0, 1)
    for make in (
        lambda: LEVEL.replace(observation_dof=dof),
        lambda: c.level().fix(observation_dof=dof),
        lambda: jaxkf.NonlinearModel(jnp.sin, 1, jnp.cos, 1, prior, observation_dof=dof),
    ):
        with pytest.raises(ValueError, match="observation_dof"):
            make()


@pytest.mark.slow
def test_disturbances_against_the_dense_gaussian():
    parts, y = joint.random_problem(1, n=2, m=2, steps=9, flat=1, gaps=0.0)
    found = jaxkf.diagnostics.disturbances(joint.model_of(parts), y)
    _, mean, cov = joint.posterior(parts, y)
    F, H = parts["F"], parts["H"]
    for t in range(8):
        noise, spread = y[t] - H @ mean[t] - parts["d"], H @ cov[t, :, t] @ H.T
        assert_allclose(found.observation[t], noise / np.diag(parts["R"] - spread) ** 0.5, 1e-7)
        move, both = np.hstack([-F, np.eye(2)]), cov[t : t + 2, :, t : t + 2].reshape(4, 4)
        noise, spread = move @ mean[t : t + 2].ravel() - parts["c"], move @ both @ move.T
        assert_allclose(found.state[t], noise / np.diag(parts["Q"] - spread) ** 0.5, 1e-7)
    assert found.status.ok and np.isnan(found.state[-1]).all()


def test_disturbances_point_to_an_outlier_and_to_a_break_in_a_fixed_level(dtype):
    y = (CLEAN - WALK + 3 * (np.arange(300) > 200) + 9 * (np.arange(300) == 50)).astype(dtype)
    y[7] = np.nan
    found = jaxkf.diagnostics.disturbances(jaxkf.LinearModel(1, 0, 1, 1), y)
    assert np.nanargmax(found.observation) == 50 and np.nanargmax(found.state) == 200
    assert np.isnan(found.observation[7])


def share_up_to(x, variance, scale, dof):
    """That of a Gaussian signal about zero plus Student-t noise."""
    z = np.linspace(-8, 8, 20_001)
    return np.average(stats.t.cdf((x - variance**0.5 * z) / scale, dof), weights=stats.norm.pdf(z))


@pytest.mark.slow_except("float32")
def test_a_forecast_s_interval_is_that_of_its_distribution(dtype):
    y = np.full(300, np.nan, dtype)
    for dof, variance, scale in (2.1, 0.0, 1.0), (2, 0.3, 1.0), (0.5, 4e6, 100.0), (1e9, 1.0, 0.1):
        prior = jaxkf.Gaussian(7.0, variance)
        model = jaxkf.LinearModel(1.0, 0.0, 1.0, scale**2, prior, observation_dof=dof)
        ahead = jaxkf.forecast(model, y, 2)
        for level in 0.8, 0.998:
            lower, upper = (float(x[1, 0]) - 7 for x in ahead.interval(level))
            tails = [share_up_to(x, variance, scale, dof) for x in (lower, -upper)]
            assert_allclose(tails, (1 - level) / 2, 1e-3)


@pytest.mark.slow
def test_heavy_tails_in_one_regime_and_the_derivative_of_their_quantile():
    def upper(dof):
        known = jaxkf.Gaussian(0.0, 0.0)
        calm = jaxkf.LinearModel(0.0, 0.5, 1.0, 1.0, known)
        wild = calm.replace(observation_cov=4.0, observation_offset=1.0, observation_dof=dof)
        model = jaxkf.SwitchingModel([calm, wild], [[0.7, 0.3], [0.7, 0.3]])
        return jaxkf.forecast(model, np.zeros(3), 1).interval(0.9)[1][0, 0]

    run = jax.jit(jax.value_and_grad(upper))
    for dof in 2.1, 2.0:
        end, slope = map(float, run(dof))
        share = 0.7 * stats.norm.cdf(end, scale=1.5**0.5) + 0.3 * share_up_to(end - 1, 0.5, 2, dof)
        assert_allclose(share, 0.95, 1e-6)
        assert_allclose(slope, (run(dof + 1e-4)[0] - run(dof - 1e-4)[0]) / 2e-4, 1e-4)
