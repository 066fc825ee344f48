"""The accelerator's way of running, forced on a CPU, and chosen when a program is lowered."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import components as c
from jaxkf._switches import forcing

rng = np.random.default_rng(0)
Y = rng.normal(size=(40, 21)).cumsum(axis=1) + rng.normal(size=(40, 21))
Y[rng.random(Y.shape) < 0.15] = np.nan
Q = rng.uniform(0.1, 1, 40)


def trend(q):
    return jaxkf.LinearModel([[1, 1], [0, 1]], [q, 0.1 * q], [1, 0], 1.0)


def season(q, period=7):
    params = {"observation_var": 1.0, "level_var": q, "seasonal_var": 0.1}
    return (c.level() + c.seasonal(period)).model(params)


def swing(q):
    return jaxkf.NonlinearModel(jnp.sin, q, lambda x: x[0] * x[1], 1.0, jaxkf.Gaussian([1, 2], 1))


def moments(found):
    return found.mean, found.cov, found.status.code


def gradient(model):
    return jax.value_and_grad(lambda q, y: jaxkf.log_likelihood(model(q), y))


TASKS = {
    "likelihood": lambda q, y: jaxkf.log_likelihood(trend(q), y),
    "gradient": gradient(trend),
    "seasonal gradient": gradient(season),
    "long seasonal gradient": gradient(lambda q: season(q, 18)),
    "filter": lambda q, y: moments(jaxkf.filter(trend(q), y)),
    "smoother": lambda q, y: moments(jaxkf.smooth(trend(q), y)),
    "forecast": lambda q, y: moments(jaxkf.forecast(trend(q), y, 3)),
    "unscented gradient": gradient(swing),
    "fit": lambda q, y: jaxkf.fit(c.level(), y).log_likelihood,
    "regression": lambda q, y: jaxkf.fit_regression(np.vander(Q[:21], 2), y).noise_var,
}


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.slow
@pytest.mark.thorough_for(
    "long seasonal", "seasonal", "unscented", "filter", "forecast", "likelihood"
)
def test_its_numbers_are_the_cpus(task):
    expected = jax.jit(jax.vmap(TASKS[task]))(Q, Y)
    with forcing(accelerator=True):
        found = jax.jit(jax.vmap(TASKS[task]))(Q, Y)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6, 1e-8), found, expected)


def test_an_export_holds_the_loop_of_its_own_platform():
    function = jax.jit(jax.vmap(TASKS["gradient"]))
    cpu, cuda = (
        jax.export.export(function, platforms=[name])(Q, Y).mlir_module()
        for name in ("cpu", "cuda")
    )
    assert "optimization_barrier" in cuda and "optimization_barrier" not in cpu
    assert "stablehlo.case" in cpu and "stablehlo.case" not in cuda  # the CPU's loop branches
