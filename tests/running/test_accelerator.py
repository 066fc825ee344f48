"""The accelerator's way of running, forced on a CPU, and chosen when a program is lowered."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from benchmarks.h100 import library_calls, read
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
    "seasonal smoother": lambda q, y: moments(jaxkf.smooth(season(q, 12), y)),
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


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.slow
def test_one_long_series_gets_the_cpus_numbers(parallel):
    y, task = np.resize(Y, 1103), lambda q, y: jaxkf.smooth(trend(q), y, parallel=parallel)
    expected = moments(jaxkf.smooth(trend(0.5), y))
    with forcing(accelerator=True):
        found = moments(jax.jit(task)(0.5, y))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6, 1e-8), found, expected)


def test_an_export_holds_the_loop_of_its_own_platform():
    function = jax.jit(jax.vmap(TASKS["gradient"]))
    cpu, cuda = (
        jax.export.export(function, platforms=[name])(Q, Y).mlir_module()
        for name in ("cpu", "cuda")
    )
    assert "optimization_barrier" in cuda and "optimization_barrier" not in cpu
    assert "stablehlo.case" in cpu and "stablehlo.case" not in cuda  # the CPU's loop branches


def factors(y):
    return jaxkf.fit(c.factors(3, count=2), y.reshape(-1, 3)).params


def regimes(y):
    model = jaxkf.SwitchingModel([trend(0.1), trend(2.0)], [[0.9, 0.1], [0.2, 0.8]])
    return jaxkf.smooth(model, y).mean


def stable_transition(y):
    model = jaxkf.LinearModel(0.5, 1.0, [1.0, 0.0], 1.0, jaxkf.Gaussian([0.0, 0.0], 1.0))
    return jaxkf.fit(model, y, params={"transition": jaxkf.stationary(np.eye(2) / 2)}).params


# Between them these reach every use of `jax.numpy.linalg` that a GPU's program can hold.
WITH_LINEAR_ALGEBRA = {
    "wide regression": lambda y: jaxkf.regress(np.vander(Q[:21], 18), y).mean,
    "nees": lambda y: jaxkf.diagnostics.nees(y.reshape(7, 3), y[0] * np.ones((7, 3, 3))),
    "auto_forecast": lambda y: jaxkf.auto_forecast(y, 3, period=4).interval(),
    "factors": factors,
    "regimes": regimes,
    "stable transition": stable_transition,
}


@pytest.mark.parametrize("task", WITH_LINEAR_ALGEBRA)
@pytest.mark.slow_except("regression", "nees")
def test_no_library_is_called_once_for_each_series(task):
    function = jax.jit(jax.vmap(WITH_LINEAR_ALGEBRA[task]))
    text = jax.export.export(function, platforms=["cuda"])(Y).mlir_module()
    calls = re.findall(r"custom_call @(\w+)\(.* -> \(?tensor<((?:\d+x)*)", text)
    assert len(calls) == text.count("custom_call @")
    for target, shape in calls:
        assert library_calls(target, list(map(int, re.findall(r"\d+", shape)))) == 1, target


def test_the_counts_tell_a_batched_library_call_from_a_loop():
    text = """ENTRY %main (b: f32[64,100,9]) -> f32[64,100,9] {
      %b = f32[64,100,9]{2,1,0} parameter(0)
      %one = f32[64,100,1]{2,1,0} custom-call(%b), custom_call_target="cusparse_gtsv2_ffi"
      ROOT %many = f32[64,100,9]{2,1,0} custom-call(%b), custom_call_target="cusparse_gtsv2_ffi"
    }"""
    assert read(text)[0] == 1 + 64
