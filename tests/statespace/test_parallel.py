"""The scan that is parallel in time, against the sequential one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

from . import joint

PROBLEMS = {
    "varying": dict(n=2, m=2, steps=47, varying="FQcHRd"),
    "flat and singular": dict(n=4, m=1, steps=150, flat=2, singular=True),
}


def assert_same(found, expected, tolerance=1e-8):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("form", ["factored", "covariance"])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow_except("varying-covariance")
@pytest.mark.thorough_for("flat and singular-factored")
def test_filter_and_smoother(name, form):
    for seed in range(3):
        parts, y = joint.random_problem(seed, **PROBLEMS[name])
        model = joint.model_of(parts)
        smoothed = jaxkf.smooth(model, y, form=form, parallel=True)
        assert_same(
            (smoothed.log_likelihood, smoothed.mean, smoothed.cov), joint.smoothed(parts, y)
        )
        if form == "factored":
            a, b = (jaxkf.filter(model, y, parallel=parallel) for parallel in (True, False))
            assert_same(vars(a) | {"last": a.last.cov}, vars(b) | {"last": b.last.cov})


@pytest.mark.thorough
def test_gradient_in_every_part():
    parts, y = joint.random_problem(0, n=2, m=1, steps=30, varying="H", flat=1, singular=True)
    flat = {"flat": parts.pop("flat")}

    def value(parts, parallel):
        return jaxkf.log_likelihood(joint.model_of(parts | flat), y, parallel=parallel)

    gradient = jax.jit(jax.value_and_grad(value), static_argnums=1)
    assert_same(gradient(parts, True), gradient(parts, False))


@pytest.mark.slow
def test_gradient_of_the_smoother():
    y = joint.random_problem(0, n=1, m=1, steps=20)[1]

    def size(F, Q, parallel):
        model = jaxkf.LinearModel(F, Q, 1.0, 0.5, jaxkf.Gaussian(1.0, 2.0))
        result = jaxkf.smooth(model, y, parallel=parallel)
        return jnp.sum(jnp.sin(result.mean)) + jnp.sum(jnp.sin(result.cov))

    gradient = jax.jit(jax.grad(size, (0, 1)), static_argnums=2)
    assert_same(gradient(0.9, 0.3, True), gradient(0.9, 0.3, False))


def test_what_spans_cannot_hold_is_still_right():
    y = np.random.default_rng(0).normal(size=(3, 40))
    y[1, :25] = np.nan  # still flat long after the first block

    def value(r, y, parallel):
        return jaxkf.log_likelihood(jaxkf.LinearModel(0.8, 1.0, 1.0, r), y, parallel=parallel)

    value = jax.jit(value, static_argnums=2)
    for r, series in zip((0.0, 1.0, 1.0), y, strict=True):
        assert_same(value(r, series, True), value(r, series, False))


@pytest.mark.slow
def test_float32_keeps_small_variances_beside_large_ones():
    F, prior = np.float32([[1, 1], [0, 1]]), jaxkf.Gaussian([0, 0], 1e6)
    model = jaxkf.LinearModel(F, 1e-8, [1, 0], 1e-4, prior)
    result = jaxkf.smooth(model, np.arange(200, dtype=np.float32) / 2, parallel=True)
    assert result.cov.dtype == np.float32
    assert_allclose(result.log_likelihood, 696.475, rtol=1e-4)
    assert_allclose(np.diag(result.cov[0]), [1.32234e-5, 1.31952e-7], rtol=1e-3)


def test_a_nonlinear_model_is_refused():
    model = jaxkf.NonlinearModel(jnp.sin, 1.0, jnp.cos, 1.0, jaxkf.Gaussian(0.0, 1.0))
    with pytest.raises(ValueError, match="parallel=True needs a linear model"):
        jaxkf.filter(model, np.ones(9), parallel=True)
