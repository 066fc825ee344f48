"""The filters go wherever a plain `lax.scan` goes."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxkf

Y = np.array([0.1, 0.3, 0.2, 0.5, 0.4])


def linear(q, y=Y):
    return jaxkf.log_likelihood(jaxkf.LinearModel([[1, 1], [0, 1]], q, [1, 0], 1.0), y)


def through(f):
    def value(q):
        model = jaxkf.NonlinearModel(lambda x: f(q * x), q, jnp.tanh, 1.0, jaxkf.Gaussian(0.3, 1))
        return jaxkf.log_likelihood(model, Y)

    return value


@jax.custom_vjp
def own_rule(x):
    return jnp.sin(x)


own_rule.defvjp(lambda x: (jnp.sin(x), x), lambda x, slope: (slope * jnp.cos(x),))


def looped(x):
    return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, jnp.sin(s[1])), (0, x))[1]


@jax.custom_vjp
def solver(x):
    return looped(x)


solver.defvjp(lambda x: (looped(x), x), lambda x, slope: (slope * jnp.cos(x),))


def printed(x):
    jax.debug.print("{}", x[0], ordered=True)
    return jnp.sin(x)


def by_expm(x):
    return jax.scipy.linalg.expm(np.array([[0.0, 1], [-1, 0]]) * x[0])[0, 1:]


def by_table(x):
    grid = np.linspace(-9, 9, 20_001)
    return jnp.interp(x, grid, np.sin(grid))


@pytest.mark.parametrize("sine", [own_rule, looped, solver, printed, by_expm, by_table])
@pytest.mark.slow_except("looped", "printed")
def test_functions_with_rules_loops_and_effects(sine, lenient):
    found, expected = (jax.value_and_grad(through(f))(0.7) for f in (sine, jnp.sin))
    assert_allclose(found, expected, 2e-3 if sine is by_table else 1e-9)


def test_a_function_that_no_mode_can_differentiate_is_named():
    with pytest.raises(ValueError, match="transition.*custom_vjp.*while_loop"):
        jax.grad(through(lambda x: own_rule(looped(x))))(0.7)


def test_checks_inside_a_function():
    def guarded(x):
        checkify.check(x[0] < 5, "too far")
        return jnp.sin(x)

    run = jax.jit(checkify.checkify(through(guarded)))
    error, value = run(0.7)
    assert error.get() is None and "too far" in run(50.0)[0].get()
    assert_allclose(value, through(jnp.sin)(0.7))


@pytest.mark.parametrize("option", ["jax_remat3", "jax_custom_jvp3", "jax_debug_nans"])
@pytest.mark.slow
def test_under_jaxs_options(option):
    if option not in jax.config.values:
        pytest.skip("this release of JAX does not have the option")
    expected = jax.value_and_grad(linear)(0.5)
    jax.config.update(option, True)
    try:
        assert_allclose(jax.value_and_grad(linear)(0.5), expected)
        assert jaxkf.smooth(jaxkf.LinearModel(1.0, 0.5, 1.0, 1.0), Y).ok
        assert jaxkf.fit(jaxkf.components.level(), Y).ok
    finally:
        jax.config.update(option, False)


@pytest.mark.slow
def test_a_reverse_rule_in_jaxs_newer_form():
    if "jax_custom_vjp3" not in jax.config.values:
        pytest.skip("this release of JAX does not have the option")
    expected = jax.value_and_grad(through(jnp.sin))(0.7)
    jax.config.update("jax_custom_vjp3", True)
    try:
        sine = jax.custom_vjp(lambda x: jnp.sin(x))
        sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, slope: (slope * jnp.cos(x),))
        assert_allclose(jax.value_and_grad(through(sine))(0.7), expected)
    finally:
        jax.config.update("jax_custom_vjp3", False)


@pytest.mark.slow
def test_zero_times_nan_is_nan_in_a_batch_of_any_size():
    def observation(x):
        return np.array([1.0, 0, 0]) @ jnp.log(x)

    model = jaxkf.NonlinearModel(
        lambda x: x, 0.01, observation, 1, jaxkf.Gaussian([5, -1, -1], 0.01)
    )
    for size in 63, 64:
        found = jax.jit(jax.vmap(jaxkf.log_likelihood, (None, 0)))(model, np.tile(Y, (size, 1)))
        assert np.isnan(found).all()


def test_float64_switched_on_inside_a_float32_program():
    @jax.jit
    def precise(q):
        with jax.enable_x64(True):
            return linear(q.astype(np.float64)).astype(np.float32)

    expected = linear(0.5)
    with jax.enable_x64(False):
        assert precise(np.float32(0.5)) == np.float32(expected)


@pytest.mark.slow
def test_a_symbolic_number_of_series():
    function = jax.jit(jax.vmap(jax.value_and_grad(linear)))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float)
    qs = np.array([0.5, 1, 2])
    assert_allclose(jax.export.export(function)(shape).call(qs), function(qs))


@pytest.mark.parametrize("compiler", ["on", "off"])
@pytest.mark.slow
@pytest.mark.thorough_for("off")
def test_on_meshes(compiler, monkeypatch):
    monkeypatch.setenv("JAXKF_COMPILER", compiler)
    script = """
import os, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
import jaxkf
Y = np.random.default_rng(0).normal(size=(256, 6)).astype(np.float32)
each = jax.vmap(jax.grad(lambda y: jaxkf.log_likelihood(jaxkf.LinearModel(1, 1, 1, 1), y)))
expected = jax.jit(each)(Y)
auto = jax.make_mesh((2, 2), ("a", "b"), (jax.sharding.AxisType.Auto,) * 2)
spread = jax.device_put(Y, jax.NamedSharding(auto, jax.P(("a", "b"))))
specs = {"in_specs": jax.P("a"), "out_specs": jax.P("a")}
specs["check_vma"] = os.environ["JAXKF_COMPILER"] == "on"
found = [jax.jit(jax.shard_map(each, mesh=auto, axis_names={"a"}, **specs))(spread)]
found.append(jax.jit(jax.export.export(jax.jit(each))(Y).call)(spread))
with jax.set_mesh(jax.make_mesh((4,), ("a",), (jax.sharding.AxisType.Explicit,))):
    found.append(jax.jit(each)(jax.device_put(Y, jax.P("a"))))
def value(q, y):
    return jaxkf.log_likelihood(jaxkf.LinearModel(1, q, 1, 1), y)
grid, nested = np.float32([0.5, 1, 2]), jax.vmap(jax.vmap(value, (0, None)), (None, 0))
sharded = jax.device_put(Y, jax.NamedSharding(jax.make_mesh((4,), ("a",)), jax.P("a")))
np.testing.assert_allclose(jax.jit(nested)(grid, sharded), jax.jit(nested)(grid, Y), 1e-5)
for result in found:
    np.testing.assert_allclose(result, expected, atol=1e-5)
"""
    root = Path(jaxkf.__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", script], cwd=root, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
