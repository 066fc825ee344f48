"""The transform and the nonlinear update, against plain weighted sums and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import rules

G = jaxkf.Gaussian([2.0, 0.5], [[0.3, 0.1], [0.1, 0.2]])


def cartesian(x):
    return x[0] * jnp.stack([jnp.cos(x[1]), jnp.sin(x[1])])


def test_published_points(dtype):
    result = jaxkf.unscented_transform(jaxkf.Gaussian(7, 4), lambda x: 3 * x + 1, noise_cov=2)
    assert result.cov.dtype == result.points.dtype == dtype
    assert_allclose(result.points[:, 0], [7, 9, 5])
    assert_allclose(result.mean_weights, [0, 0.5, 0.5])
    assert_allclose([result.mean[0], result.cov[0, 0], result.cross_cov[0, 0]], [22, 38, 12])


@pytest.mark.parametrize(
    "rule", [None, rules.unscented(0.5, 2, 1), rules.cubature(), rules.gauss_hermite(4)], ids=str
)
def test_moments_are_the_weighted_sums_over_the_points(rule):
    result = jaxkf.unscented_transform(G, cartesian, [0.1, 0.2], rule=rule)
    values = np.array([cartesian(x) for x in result.points])
    w, c = np.asarray(result.mean_weights), np.asarray(result.cov_weights)
    dx, dy = np.asarray(result.points) - G.mean, values - w @ values
    assert_allclose(dx.T * w @ dx, G.cov)
    assert_allclose(result.values, values)
    assert_allclose(result.mean, w @ values)
    assert_allclose(result.cov, dy.T * c @ dy + np.diag([0.1, 0.2]))
    assert_allclose(result.cross_cov, dx.T * c @ dy)


def test_gauss_hermite_converges_and_linearisation_is_the_tangent():
    g = jaxkf.Gaussian(0.3, 0.5)
    exact = jaxkf.unscented_transform(g, jnp.exp, rule=rules.gauss_hermite(21))
    assert_allclose([exact.mean[0], exact.cov[0, 0]], [np.exp(0.55), np.expm1(0.5) * np.exp(1.1)])
    tangent = jaxkf.unscented_transform(g, jnp.exp, rule=rules.linearization())
    assert_allclose([tangent.mean[0], tangent.cov[0, 0]], [np.exp(0.3), 0.5 * np.exp(0.6)])


def test_noise_that_is_not_additive():
    result = jaxkf.unscented_transform(
        jaxkf.Gaussian(2, 0.5),
        lambda x, w: x * (1 + w),
        0.1,
        rule=rules.gauss_hermite(),
        additive=False,
    )
    assert_allclose([result.mean[0], result.cov[0, 0]], [2, 0.5 + 4.5 * 0.1])


@pytest.mark.slow
def test_a_singular_covariance_has_a_finite_gradient():
    def spread(var):
        return jaxkf.unscented_transform(jaxkf.Gaussian([2, 0.5], [var, 0]), cartesian).cov[0, 0]

    assert_allclose(jax.value_and_grad(spread)(0.0), [0, np.cos(0.5) ** 2])


@pytest.mark.parametrize("fn", [lambda x: x, lambda x: jnp.arctan2(jnp.sin(x), jnp.cos(x))])
def test_angles(fn):
    wide = jaxkf.unscented_transform(jaxkf.Gaussian(0, 1.6**2), fn, angles=0)
    assert_allclose([wide.mean[0], wide.std[0]], [0, 1.6], atol=1e-12)
    after, _ = jaxkf.unscented_condition(jaxkf.Gaussian(3.1, 0.01), fn, 0.01, -3.1, angles=0)
    assert_allclose([after.mean[0] % (2 * np.pi), after.cov[0, 0]], [np.pi, 0.005])


def test_the_update_conditions_the_joint_of_the_transform():
    z, joint = np.array([1.5, 1.2]), jaxkf.unscented_transform(G, cartesian, 0.05)
    gain = joint.cross_cov @ np.linalg.inv(joint.cov)
    after, evidence = jaxkf.unscented_condition(G, cartesian, 0.05, z)
    assert_allclose(after.mean, G.mean + gain @ (z - joint.mean))
    assert_allclose(after.cov, G.cov - gain @ joint.cov @ gain.T)
    assert_allclose(evidence, jaxkf.Gaussian(joint.mean, joint.cov).log_prob(z))


def test_iteration_finds_a_sharp_posterior():
    grid = np.linspace(1.9, 2.1, 20_001)
    density = np.exp(-((grid - 1) ** 2) / 2 - (grid**3 - 8) ** 2 / 2e-3)
    mean = np.average(grid, weights=density)
    std = np.average((grid - mean) ** 2, weights=density) ** 0.5
    after, _ = jaxkf.unscented_condition(
        jaxkf.Gaussian(1, 1), lambda x: x**3, 1e-3, 8, iterations=9
    )
    assert_allclose([after.mean[0], after.std[0]], [mean, std], 1e-3)


def test_a_tiny_alpha_is_refused_in_float32_alone():
    rule = rules.unscented(alpha=1e-3)
    assert_allclose(jaxkf.unscented_transform(jaxkf.Gaussian(1, 4), jnp.square, rule=rule).mean, 5)
    with pytest.raises(ValueError, match="rule cannot work in float32"):
        jaxkf.unscented_transform(jaxkf.Gaussian(np.float32(1), 4), jnp.square, rule=rule)


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(fn=lambda x: jnp.outer(x, x)), "fn must return a real vector"),
        (dict(fn=lambda x: np.sin(x)), "fn failed on arguments"),
        (dict(noise_cov=[1, 1, 1]), r"the result of fn must have shape \(3,\)"),
        (dict(angles=2), "angles must be distinct indices below 2"),
        (dict(rule="cubature"), "rule must come from jaxkf.rules"),
        (dict(rule=rules.unscented(1, 0, -1)), "rule can give a negative variance"),
        (dict(additive=False), "noise_cov must show how many noise terms"),
        (dict(g=jaxkf.Gaussian([0, 0], np.inf)), "g has an infinite variance"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxkf.unscented_transform(**dict(g=G, fn=cartesian) | options)
