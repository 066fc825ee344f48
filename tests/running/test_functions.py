"""A function's program and values stand for it exactly, and programs are shared only then."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkf import _running as running

X = np.array([0.3, -0.7, 1.1])


def with_jvp(slope, inner=jnp.cos):
    f = jax.custom_jvp(lambda x: jnp.sin(x))
    f.defjvp(lambda xs, ts: (f(xs[0]), slope * inner(xs[0]) * ts[0]))
    return f


def with_vjp(slope):
    f = jax.custom_vjp(lambda x: jnp.sin(x))
    f.defvjp(lambda x: (f(x), x), lambda x, bar: (slope * jnp.cos(x) * bar,))
    return f


PLACES = {
    "plain": lambda a: lambda x: a * x**2,
    "array": lambda a: lambda x: x**2 * np.full(3, a),
    "jit": lambda a: jax.jit(lambda x: jnp.sin(a * x) * np.full(3, a)),
    "library": lambda a: lambda x: jax.nn.softplus(a * x) + jnp.where(x > 0, a, x),
    "scan": lambda a: lambda x: jax.lax.scan(lambda c, u: (a * c + u, c * u), 0.5, x)[1],
    "cond": lambda a: lambda x: jax.lax.cond(x[0] > 0, lambda: a * x**2, lambda: x + a),
    "checkpoint": lambda a: jax.checkpoint(lambda x: jnp.sin(a * x)),
    "random": lambda a: lambda x: a * x**2 * jax.random.normal(jax.random.key(7), (3,)),
    "solve": lambda a: lambda x: jnp.linalg.solve(a * jnp.eye(3) + jnp.outer(x, x), x),
}


def derivatives(f, order):
    found, total = [], lambda x: jnp.sum(f(x))
    for _ in range(order):
        found.append(total(X))
        total = (lambda g: lambda x: jnp.sum(jax.grad(g)(x)))(total)
    return jnp.array([*found, total(X)])


@pytest.mark.parametrize("place", PLACES)
def test_numbers_are_values_wherever_they_are_written(place):
    first, second = (running.traced(PLACES[place](a), X) for a in (0.25, 1.75))
    assert first.program == second.program
    assert_allclose(
        jax.jit(lambda f: derivatives(f, 1))(second), derivatives(PLACES[place](1.75), 1)
    )


def test_numbers_in_a_while_loop_are_values():
    def grow(rate, limit):
        return lambda x: jax.lax.while_loop(lambda c: c[0] < limit, lambda c: rate * c, x)

    first, second = running.traced(grow(2.0, 5.0), X), running.traced(grow(3.0, 2.0), X)
    assert first.program == second.program
    assert_allclose([first(X), second(X)], [32 * X, 9 * X])


@pytest.mark.parametrize(
    "make", [with_jvp, with_vjp, lambda a: with_jvp(2.0, with_jvp(3.0, with_jvp(a)))]
)
def test_functions_with_different_rules_never_share_a_program(make):
    first, other = (running.traced(make(a), X) for a in (2.0, 5.0))
    assert first.program != other.program
    assert_allclose(derivatives(other, 3), derivatives(make(5.0), 3))


@pytest.mark.parametrize("make", [PLACES["plain"], PLACES["jit"]])
def test_a_later_change_in_place_does_not_reach_a_function(make):
    slope = np.array([1.5, 2.5, 3.5])
    expected, function = derivatives(make(slope.copy()), 2), running.traced(make(slope), X)
    slope[:] = 0
    assert_allclose(derivatives(function, 2), expected)


def test_a_callback_equals_nothing():
    def f(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    assert running.traced(f, X).program != running.traced(f, X).program
    assert_allclose(running.traced(f, X)(X), np.sin(X))
