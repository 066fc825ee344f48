"""The optax loop, on objectives whose maxima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxkf import Status
from jaxkf._optimiser import maximize

SAMPLE = np.random.default_rng(0).normal(3.0, 2.0, 50)


def fit_normal(sample, **options):
    """The parameters are the log of the standard deviation, and the mean."""

    def objective(p):
        log_std, mean = p
        return -jnp.sum(log_std + (sample - mean) ** 2 * jnp.exp(-2 * log_std) / 2)

    return maximize(objective, jnp.zeros((1, 2), sample.dtype), **options)


def excess_variance(sample):
    """The variance beyond one: max(mean square - 1, 0)."""

    def objective(root):
        return -jnp.sum(jnp.log1p(root**2) + sample**2 / (1 + root**2)) / 2

    found = maximize(objective, jnp.ones(1))
    return found.params**2, found.value


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.1)])
def test_any_optimiser_finds_the_sample_moments(dtype, optimizer):
    found = jax.jit(lambda s: fit_normal(s, optimizer=optimizer))(SAMPLE.astype(dtype))
    assert found.status.ok and found.value.dtype == dtype
    tolerance = 2e-3 if dtype is np.float32 else 1e-6
    np.testing.assert_allclose(found.params[1], SAMPLE.mean(), tolerance)
    np.testing.assert_allclose(np.exp(found.params[0]), SAMPLE.std(), tolerance)


def test_a_curved_valley_is_followed(dtype):
    def valley(x):
        return -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    found = maximize(valley, jnp.zeros((1, 6), dtype))
    assert found.status.ok and found.steps < 100
    np.testing.assert_allclose(found.params, 1, atol=1e-2 if dtype is np.float32 else 1e-5)


def test_the_highest_maximum_wins_in_any_order_and_bad_starts_are_passed_over():
    run = jax.jit(lambda starts: maximize(lambda x: x - 5 * (x**2 - 1) ** 2, starts))
    highest = np.roots([-20, 0, 20, 1]).max()
    for starts in ([-1.1, np.nan, 1.1], [1.1, -1.1, np.nan], [np.nan, 1.1, -1.1]):
        found = run(np.array(starts))
        assert found.status.ok
        np.testing.assert_allclose(found.params, highest, 1e-6)


def test_hopeless_lanes_stop_at_once_and_alone():
    samples = np.stack([SAMPLE, SAMPLE * np.nan, SAMPLE])
    found = jax.vmap(lambda s, skip: fit_normal(s, skip=skip))(samples, np.arange(3) == 2)
    assert found.status.name == ["OK", "NOT_FINITE", "NOT_FINITE"]
    assert found.steps[1:].tolist() == [1, 0]
    np.testing.assert_allclose(found.params[0, 1], SAMPLE.mean(), 1e-6)


@pytest.mark.parametrize("options", [{"max_steps": 3}, {"optimizer": optax.sgd(0.0)}])
def test_stopping_short_is_reported(options):
    assert fit_normal(SAMPLE, **options).status == Status.NOT_CONVERGED


def test_an_unbounded_objective_does_not_count_as_converged():
    assert not maximize(lambda x: x, jnp.zeros(1)).status.ok


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="optimizer must be an optax"):
        fit_normal(SAMPLE, optimizer="adam")
    with pytest.raises(ValueError, match="max_steps must be at least 1"):
        fit_normal(SAMPLE, max_steps=0)


def test_derivatives_of_the_maximum_inside_and_on_the_boundary():
    jacobian = jax.jit(jax.jacrev(excess_variance))
    inside, value = jacobian(SAMPLE)
    np.testing.assert_allclose(inside, 2 * SAMPLE / 50, 1e-5)
    np.testing.assert_allclose(value, -SAMPLE / np.mean(SAMPLE**2), 1e-5)
    boundary, value = jacobian(SAMPLE / 10)
    np.testing.assert_allclose(boundary, 0, atol=1e-10)
    np.testing.assert_allclose(value, -SAMPLE / 10, 1e-6)


def test_second_derivatives_of_the_maximum():
    curvature = jax.jit(jax.hessian(lambda scale: excess_variance(scale * SAMPLE)))(1.0)
    np.testing.assert_allclose(curvature, [2 * np.mean(SAMPLE**2), 50], 1e-5)


@pytest.mark.slow
def test_a_broken_lane_leaves_a_shared_gradient_finite():
    def guarded(shift):
        def one(sample):
            return maximize(lambda x: -jnp.sum((sample * shift - x) ** 2), jnp.zeros(1))

        return jnp.sum(jax.vmap(one)(np.stack([SAMPLE, SAMPLE * np.nan])).params)

    np.testing.assert_allclose(jax.grad(guarded)(1.0), SAMPLE.mean(), 1e-6)


def test_curvature_is_the_information_of_a_normal_sample(dtype):
    found = jax.jit(lambda s: fit_normal(s, curvature=True))(SAMPLE.astype(dtype))
    expected = np.diag([100, 50 / SAMPLE.var()])
    np.testing.assert_allclose(found.curvature, expected, atol=0.5 if dtype is np.float32 else 1e-3)


@pytest.mark.slow
def test_a_large_batch_gives_each_series_its_own_answer_and_derivative():
    rng = np.random.default_rng(1)
    samples = rng.normal(size=(2, 75, 50)) * 10 ** rng.uniform(-2, 2, (2, 75, 1))
    samples[0, ::7] = np.nan

    def spread(sample):
        found = fit_normal(sample, skip=sample[0] > 1)
        return jnp.exp(2 * found.params[0]), found.status.ok

    (var, ok), slope = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(spread, has_aux=True))))(
        samples
    )
    np.testing.assert_array_equal(ok, samples[..., 0] <= 1)
    np.testing.assert_allclose(var[ok], samples.var(-1)[ok], 1e-5)
    deviations = samples - samples.mean(-1, keepdims=True)
    np.testing.assert_allclose(slope[ok], deviations[ok] / 25, rtol=1e-3, atol=1e-5)
    outer = jax.grad(lambda s: jnp.sum(jax.jit(jax.vmap(spread))(s)[0]))(samples[1])
    np.testing.assert_allclose(outer, slope[1], atol=1e-8)
