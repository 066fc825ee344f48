"""Derivatives against those of the dense joint Gaussian, which factors nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

from . import joint

FORMS = pytest.mark.parametrize("form", ["factored", "covariance"])
PROBLEMS = {
    "entries": dict(n=2, m=2, steps=4, flat=1, singular=True, varying="Q"),
    "dense": dict(n=8, m=4, steps=4, flat=2, singular=True, varying="H"),
}


def along_a_line(name, seed=0):
    """Parts as a function of a number, moving every entry; singular covariances move freely."""
    parts, y = joint.random_problem(seed, **PROBLEMS[name])
    direction, _ = joint.random_problem(seed + 1, **PROBLEMS[name] | {"singular": False})
    direction["flat"] *= 0
    flat = parts["flat"]
    return lambda t: {k: parts[k] + t * direction[k] for k in parts} | {"flat": flat}, y


@FORMS
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.optimised
@pytest.mark.slow_except("entries-covariance", "dense-factored")
def test_gradient_in_every_part(name, form):
    parts, y = joint.random_problem(0, **PROBLEMS[name])
    flat = {"flat": parts.pop("flat")}
    found = jax.grad(lambda p: jaxkf.log_likelihood(joint.model_of(p | flat), y, form=form))(parts)
    expected = jax.jit(jax.grad(lambda p: joint.posterior(p | flat, y, jnp)[0]))(parts)
    for key in parts:
        wanted = expected[key]
        if key in "QRP":
            wanted = (wanted + np.swapaxes(wanted, -1, -2)) / 2
        assert_allclose(found[key], wanted, rtol=1e-7, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("name, outer", [("entries", jax.grad), ("dense", jax.jacfwd)])
@pytest.mark.slow
def test_second_derivative(name, outer):
    parts, y = along_a_line(name)
    found = outer(jax.grad(lambda t: jaxkf.log_likelihood(joint.model_of(parts(t)), y)))(0.0)
    expected = jax.jit(jax.jacfwd(jax.jacfwd(lambda t: joint.posterior(parts(t), y, jnp)[0])))(0.0)
    assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("name, mode", [("entries", jax.grad), ("dense", jax.jacfwd)])
@pytest.mark.slow
@pytest.mark.thorough_for("entries-grad")
def test_moments(name, mode):
    parts, y = along_a_line(name)

    def size(mean, cov):
        return jnp.sum(jnp.sin(mean)) + jnp.sum(jnp.sin(cov))

    def found(t):
        model = joint.model_of(parts(t))
        smoothed, filtered = jaxkf.smooth(model, y), jaxkf.filter(model, y)
        return size(smoothed.mean, smoothed.cov) + size(filtered.mean[-1], filtered.cov[-1])

    def expected(t):
        _, mean, cov = joint.smoothed(parts(t), y, jnp)
        return size(mean, cov) + size(mean[-1], cov[-1])

    assert_allclose(jax.jit(mode(found))(0.0), jax.jit(jax.jacfwd(expected))(0.0), rtol=1e-7)
