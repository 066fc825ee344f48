"""The filters inside other JAX programs, and lowered for accelerators."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

Y = np.array([1, 3, np.nan, 5, 4, 6, 5, 8, 7], np.float32)


def linear(q, n=2):
    F = (0.5 * np.eye(n) + 0.4 / n).astype(np.float32)
    return jaxkf.LinearModel(F, q, [1] * n, 1, jaxkf.Gaussian(0, [np.inf] + [1] * (n - 1)))


def nonlinear(q, n=2):
    mixing = np.eye(n, dtype=np.float32)[::-1]
    prior = jaxkf.Gaussian([0.3] * n, 1)
    return jaxkf.NonlinearModel(lambda x: jnp.sin(q * mixing @ x), q, lambda x: x[0] ** 3, 1, prior)


def two_by_two(q):
    return jaxkf.Gaussian([1, 2], [q, 1])


LOWERED = {
    "filter": lambda q: jaxkf.filter(linear(q), Y),
    "dense filter": lambda q: jaxkf.filter(linear(q, 12), Y, form="covariance"),
    "smoother": lambda q: jaxkf.smooth(linear(q, 12), Y),
    "gradient": jax.grad(lambda q: jaxkf.log_likelihood(linear(q, 12), Y)),
    "parallel": lambda q: jaxkf.smooth(linear(q), Y, parallel=True),
    "unscented filter": lambda q: jaxkf.filter(nonlinear(q), Y),
    "dense unscented smoother": lambda q: jaxkf.smooth(nonlinear(q, 9), Y),
}


@pytest.mark.parametrize("name", LOWERED)
def test_lowering_for_accelerators(name):
    """With float64 switched on, which a float32 program must not be tempted by."""
    function = jax.jit(jax.vmap(LOWERED[name]))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(
        np.ones(3, np.float32)
    ).mlir_module()
    assert "callback" not in text and "custom_call" not in text and "xf64>" not in text
    # A Python number comes into `jnp.where` as a float64 constant, and is converted at once.
    with_float64 = set(re.findall(r"stablehlo\.(\w+).*<f64>", text))
    assert with_float64 <= {"constant", "convert"} and not re.search(r"-> tensor<f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST, HIGHEST" in product for product in products)
    assert products or "dense" not in name


KEY = jax.random.key(0)
SCALARS = {
    "condition": lambda q: jaxkf.condition(two_by_two(q), [1, 1], q, 2)[0].mean,
    "sample": lambda q: two_by_two(q).sample(KEY),
    "forecast": lambda q: jaxkf.forecast(jaxkf.LinearModel(1, q, 1, 1), Y.tolist(), 2).std,
    "predict": lambda q: jaxkf.predict(jaxkf.LinearModel(q, [q, q], 1, 1), two_by_two(q)).cov,
    "simulate": lambda q: jaxkf.simulate(nonlinear_level(q), KEY, 3)[1],
    "sample_paths": lambda q: jaxkf.sample_paths(jaxkf.LinearModel(1, q, 1, 1), Y.tolist(), KEY, 2),
    "stationary_prior": lambda q: jaxkf.stationary_prior(q / 2, 1).cov,
    "unscented_condition": lambda q: (
        jaxkf.unscented_condition(two_by_two(q), jnp.prod, q, 1)[0].mean
    ),
}


def nonlinear_level(q):
    return jaxkf.NonlinearModel(lambda x: jnp.sin(q * x), q, jnp.tanh, 1, jaxkf.Gaussian(0, 1))


@pytest.mark.parametrize("name", SCALARS)
@pytest.mark.slow_except("update", "predict")
def test_gradients_in_a_batch_in_a_scan(name):
    def step(_, qs):
        return None, jax.vmap(jax.value_and_grad(lambda q: SCALARS[name](q).sum()))(qs)

    qs = np.array([[0.5], [1.2]]) + np.array([[-1e-6, 0, 1e-6]])
    _, (values, slopes) = jax.jit(lambda qs: jax.lax.scan(step, None, qs))(qs)
    assert_allclose(slopes[:, 1], (values[:, 2] - values[:, 0]) / 2e-6, 1e-6)


def test_inside_shard_map():
    def value(y):
        return jaxkf.log_likelihood(jaxkf.LinearModel(1, 1, 1, 1), y)

    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "series"), jax.P("series")
    both = jax.vmap(jax.value_and_grad(value))
    sharded = jax.shard_map(both, mesh=mesh, in_specs=spec, out_specs=spec)
    jax.tree.map(assert_allclose, jax.jit(sharded)(np.stack([Y, -Y])), both(np.stack([Y, -Y])))
