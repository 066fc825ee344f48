"""A fit inside larger programs: differentiated, scanned, and lowered for accelerators."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf
from jaxkf import components as c

rng = np.random.default_rng(0)
PANEL = rng.normal(size=(3, 40)).cumsum(axis=1) + rng.normal(size=(3, 40))
PANEL[:, 7] = np.nan
DIRECTION = rng.normal(size=PANEL.shape)


def slope(function, step=1e-3):
    """By central differences of fourth order."""
    values = [np.asarray(function(k * step)) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)


@pytest.mark.slow
def test_reverse_derivatives_in_the_data_beside_a_hopeless_series():
    panel = np.concatenate([PANEL[:2], np.full((1, 40), np.nan)])

    def loss(y):
        fit = jaxkf.fit(c.level(), y)
        return jnp.where(fit.ok, 10 * fit.params["level_var"] + fit.log_likelihood, 0.0)

    run = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    gradient = np.asarray(run(panel)[1])
    expected = slope(lambda h: run(panel + h * DIRECTION)[0], 1e-2)
    np.testing.assert_allclose(np.sum(gradient * DIRECTION, axis=1), expected, 1e-4)
    assert not gradient[:, 7].any() and not gradient[2].any()


@pytest.mark.slow
def test_forward_derivatives_of_a_shared_fit_in_values_that_it_closes_over():
    def estimates(h):
        def build(p):
            return jaxkf.LinearModel(0.9 + h, p["q"], 1.0, 1.0 - h, jaxkf.Gaussian(0.0, 4.0))

        params, log_prior = {"q": jaxkf.positive(1.0)}, lambda p: -(2 + 10 * h) * p["q"]
        fit = jaxkf.fit_shared(build, PANEL, params=params, log_prior=log_prior, form="covariance")
        return jnp.stack([fit.params["q"], fit.log_likelihood])

    run = jax.jit(lambda h: jax.jvp(estimates, (h,), (1.0,)))
    np.testing.assert_allclose(run(0.0)[1], slope(lambda h: run(h)[0]), 1e-3)


@pytest.mark.slow
def test_a_fit_in_a_scan_is_traced_once_and_agrees_with_batch():
    def level_var(y):
        return jaxkf.fit(c.level(), y).params["level_var"]

    once = chex.assert_max_traces(level_var, n=1)
    scanned = jax.jit(lambda panel: jax.lax.map(once, panel))
    first, second = scanned(PANEL), scanned(2 * PANEL)
    np.testing.assert_allclose(second, 4 * first, 1e-9)
    np.testing.assert_allclose(jaxkf.batch(level_var)(PANEL), first, 1e-6)


def components(Y):
    return jax.vmap(lambda y: jaxkf.fit(c.level() + c.autoregression(), y))(Y)


def shared(Y):
    def build(p):
        return jaxkf.LinearModel(p["F"], p["Q"], [1.0, 1.0], 1.0, jaxkf.Gaussian([0.0, 0.0], 1.0))

    params = {"F": jaxkf.stationary(np.eye(2) / 2), "Q": jaxkf.covariance(np.eye(2))}
    return jaxkf.fit_shared(build, Y, params=params, batch_size=8, key=jax.random.key(0))


@pytest.mark.parametrize("function", [components, shared])
@pytest.mark.slow_except("components")
def test_a_float32_fit_lowers_for_accelerators(function):
    def numbers(Y):
        return jax.tree.leaves(function(Y))

    panel = jax.ShapeDtypeStruct((100, 40), np.float32)
    text = jax.export.export(jax.jit(numbers), platforms=["cuda", "tpu"])(panel).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text
    # A Python number comes into `jnp.where` as a float64 constant, and is converted at once.
    assert set(re.findall(r"stablehlo\.(\w+).*<f64>", text)) <= {"constant", "convert"}
    assert not re.search(r"xf64>|-> tensor<f64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
