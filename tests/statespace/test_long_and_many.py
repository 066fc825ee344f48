"""Precision, memory and compilation on long series and on batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf._switches import forcing

from . import joint

F = np.array([[1, 1], [0, 1]])


@pytest.mark.parametrize("q", [[1e-2, 1e-8], [0, 1e-12], [0, 0]])
def test_a_million_steps_in_float32(q):
    y = np.random.default_rng(0).normal(size=1_000_000)

    @jax.jit
    def run(q, y):
        result = jaxkf.filter(jaxkf.LinearModel(F, q, [1, 0], 1, jaxkf.Gaussian([0, 0], 1e6)), y)
        return jnp.diagonal(result.cov, 0, 1, 2), result.log_likelihood

    single, double = (run(np.array(q, t), y.astype(t)) for t in (np.float32, np.float64))
    assert single[0].dtype == np.float32 and np.all(single[0] > 0)
    assert_allclose(single[0], double[0], rtol=0.01)
    assert_allclose(single[1], double[1], rtol=1e-5)


@pytest.mark.slow
def test_no_stack_of_covariances():
    states, steps = 97, 34_751

    def value(q, y):
        model = jaxkf.LinearModel(np.roll(np.eye(states), 1, 0), q, np.eye(states)[0], 1.0)
        return jaxkf.log_likelihood(model, y)

    for function, most in ((value, 1 / 50), (jax.grad(value), 1 / 20)):
        program = jax.jit(function).lower(1.0, np.zeros(steps)).compile()
        assert program.memory_analysis().temp_size_in_bytes < most * 8 * steps * states**2


@pytest.mark.slow
def test_a_long_gradient_is_recomputed_in_blocks_and_still_right():
    # Only a nonlinear model's gradient is by reverse mode. This length leaves a part block.
    y = np.random.default_rng(0).normal(size=1_100_003)

    def value(a, y):
        prior, rule = jaxkf.Gaussian(0, 1), jaxkf.rules.linearization()
        model = jaxkf.NonlinearModel(lambda x: a * jnp.sin(x), 0.3, jnp.tanh, 1, prior, rule=rule)
        return jaxkf.log_likelihood(model, y)

    def memory_and_program(**choices):
        with forcing(**choices):
            program = jax.jit(jax.value_and_grad(value)).lower(0.5, y).compile()
        return program.memory_analysis().temp_size_in_bytes, program

    (memory, program), (whole, _) = memory_and_program(), memory_and_program(checkpoint=False)
    assert memory < whole / 2
    slope = (program(0.5 + 1e-5, y)[0] - program(0.5 - 1e-5, y)[0]) / 2e-5
    assert_allclose(program(0.5, y)[1], slope, 1e-6)


def test_a_wide_prior_that_no_output_sees_does_not_pass_for_settling():
    n, rng = 6, np.random.default_rng(0)
    F, H = 0.98 * np.eye(n) + 0.02 / n, np.eye(n)[:-1] - np.eye(n)[1:]
    x, Y = rng.normal(size=n) * 1e7**0.5, np.empty((2, 200, n - 1))
    for t in range(200):
        Y[:, t] = H @ x + rng.normal(size=n - 1) * 1e-7**0.5
        x = F @ x + rng.normal(size=n) * 1e-5

    def model(log_q):
        return jaxkf.LinearModel(F, jnp.exp(log_q), H, 1e-7, jaxkf.Gaussian(np.zeros(n), 1e7))

    at = np.log(1e-10)
    below, middle, above = (
        jaxkf.filter(model(at + h), Y[0]).log_likelihood for h in (-0.01, 0, 0.01)
    )
    gradient = jax.value_and_grad(lambda log_q, y: jaxkf.log_likelihood(model(log_q), y))
    of_batch, with_gaps = jax.jit(jax.vmap(gradient, (None, 0))), Y.copy()
    with_gaps[1, ::3] = np.nan
    for batch in Y, with_gaps:
        with forcing(settled_gains=True):
            values, slopes = of_batch(at, batch)
        assert_allclose(values[0], middle, atol=1e-4)
        assert_allclose(slopes[0], (above - below) / 0.02, 1e-2)
    assert_allclose(jaxkf.log_likelihood(model(at), Y[0]), middle, atol=1e-4)


def test_the_program_grows_neither_with_the_steps_nor_with_new_values(compilations):
    def value(q, y):
        return jaxkf.log_likelihood(jaxkf.LinearModel(F, [q, 0.1 * q], [1, 0], q), y)

    short, long = (
        jax.jit(value).lower(1.0, np.zeros(steps)).as_text() for steps in (1000, 100_000)
    )
    assert long.count("\n") < 1.05 * short.count("\n")  # a short sum may be spelled otherwise
    value(1.0, np.zeros(9))
    compilations.clear()
    value(2.0, np.ones(9))
    assert not compilations


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.optimised
def test_a_batch_of_awkward_size_with_one_model(gaps):
    parts, _ = joint.random_problem(0, n=2, m=1)
    rng, model = np.random.default_rng(0), joint.model_of(parts)
    Y = np.where(rng.random((301, 7, 1)) < gaps, np.nan, rng.normal(size=(301, 7, 1)))
    found = jax.vmap(jaxkf.log_likelihood, (None, 0))(model, Y)
    assert_allclose(found, [joint.posterior(parts, y)[0] for y in Y], 1e-10)


@pytest.mark.optimised
def test_nested_batches_of_gradients():
    parts, y = joint.random_problem(0, n=2, m=1)
    scales, Y = np.linspace(0.5, 2, 5), y * np.arange(9.0)[:, None, None]

    def value(s, y):
        return jaxkf.log_likelihood(joint.model_of(parts | {"Q": s * parts["Q"]}), y)

    def reference(s, y):
        return joint.posterior(parts | {"Q": s * parts["Q"]}, y)[0]

    found = jax.vmap(jax.vmap(jax.grad(value), (None, 0)), (0, None))(scales, Y)
    slopes = [[(reference(s + 1e-6, y) - reference(s - 1e-6, y)) / 2e-6 for y in Y] for s in scales]
    assert_allclose(found, slopes, 1e-6, 1e-7)


@pytest.mark.optimised
@pytest.mark.parametrize("form", ["factored", "covariance"])
@pytest.mark.slow
def test_a_batch_that_settles_and_is_disturbed_by_gaps(form):
    """Gains are reused once the covariance has settled, both forwards and on the way back."""
    parts, _ = joint.random_problem(2, n=7, m=2)
    parts["F"], parts["R"] = 0.3 * parts["F"], np.diag([1.0, 2.0])
    Y = np.random.default_rng(0).normal(size=(9, 70, 2))
    Y[0, 40, 1] = Y[1, :3] = np.nan

    def changed(h):
        return parts | {key: parts[key] * (1 + h) for key in "FQH"}

    def value(h, y):
        return jaxkf.log_likelihood(joint.model_of(changed(h)), y, form=form)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.zeros(9), Y)
    for y, found, slope in zip(Y[:3], values, slopes, strict=False):
        below, middle, above = (joint.posterior(changed(h), y)[0] for h in (-1e-5, 0, 1e-5))
        assert_allclose([found, slope], [middle, (above - below) / 2e-5], 1e-7)


@pytest.mark.parametrize("form", ["factored", "covariance"])
@pytest.mark.slow_except("covariance")
def test_the_smoother_of_two_chains_of_lags_with_correlated_outputs(form):
    parts, y = joint.random_problem(4, n=10, m=2, steps=21, flat=2)
    heads, sources, copies = [0, 1, 9], [0, 2, 4, 5, 6, 1, 3], [2, 4, 5, 6, 8, 3, 7]
    noisy = np.isin(np.arange(10), heads)
    parts["F"][~noisy], parts["F"][copies, sources] = 0, 1
    parts["Q"], parts["c"] = parts["Q"] * np.outer(noisy, noisy), np.zeros(10)
    found = jaxkf.smooth(joint.model_of(parts).replace(transition_offset=None), y, form=form)
    _, mean, cov = joint.smoothed(parts, y)
    assert_allclose(found.mean, mean, atol=1e-9)
    assert_allclose(found.cov, cov, atol=1e-9)
    np.testing.assert_array_equal(found.cov, found.cov.mT)
