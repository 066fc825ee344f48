"""A loop that is split into entries gives what the loop on arrays does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkf import _linalg as la
from jaxkf import _running as running
from jaxkf._running.compiler.splitting import Splitting
from jaxkf._running.jaxprs import operations, scan_arity

AT = np.array([2, 7, 0])  # one of them out of bounds

# Each takes a vector of three and a constant, which may be infinite or NaN.
STEPS = [
    lambda x, c: jnp.minimum(jnp.sin(x), jnp.array([x[1] + 1, c, x[0]])),
    lambda x, c: x.at[AT].get(mode="fill", fill_value=c),
    lambda x, c: x.at[AT].get(mode="clip"),
    lambda x, c: jnp.take(x, AT),
    lambda x, c: x.at[AT].set(c, mode="drop"),
    lambda x, c: x.at[AT].add(jnp.array([c, x[0], x[1]])),
    lambda x, c: x.at[1].apply(jnp.cos),
    lambda x, c: jnp.pad(x, 1, constant_values=c)[:3],
    lambda x, c: jnp.cumsum(x.at[2].set(c)),
    lambda x, c: jnp.stack([x, jnp.full(3, c, x.dtype)]).T[::-1, 0],
    lambda x, c: jnp.sum(jnp.stack([x, x.at[0].set(c)]), axis=0),
    lambda x, c: jax.lax.dynamic_update_slice(x, jnp.full(1, c, x.dtype), (5,)),
    lambda x, c: jnp.where(x > 0, x, c),
    lambda x, c: jnp.where(jnp.isfinite(x), x, 0.5),
    lambda x, c: jnp.clip(x, -1.0, jnp.array([c, 2.0, x[0]])),
    lambda x, c: x.at[0].set(0.0) / jnp.array([c, 2.0, x[0] ** 2 + 1]).at[2].set(3.0),
    lambda x, c: jnp.where((x > 0) @ (x < 1), x, -x),
    lambda x, c: jnp.roll(x, 1) - jnp.tanh(x) * 1.5,
    lambda x, c: jnp.tri(3, dtype=x.dtype) @ jnp.sqrt(x) + (x - x) * c,
    lambda x, c: jax.lax.pad(x, jnp.asarray(c, x.dtype), [(-1, -1, 1)]),
    lambda x, c: jax.lax.fori_loop(0, 7, lambda i, x: x.at[i % 3].add(jnp.sin(x[0])), x),
    lambda x, c: jax.lax.scan(lambda a, b: (a * b + c, a), x[0], x, reverse=True)[1],
    lambda x, c: jnp.einsum("bi,bi->b", jnp.outer(x, x), jnp.eye(3, dtype=x.dtype)[::-1]),
    lambda x, c: jax.lax.cond(x[0] > 0, jax.nn.softplus, lambda x: x[jnp.argsort(x)], x),
    lambda x, c: jnp.arctan2(jnp.zeros_like(x) - jnp.floor(abs(x) / 9), x),
    lambda x, c: jax.lax.broadcast_in_dim(jnp.outer(x, x + 1), (3, 3), (1, 0))[0],
    lambda x, c: x + jnp.full(3, c, x.dtype).astype(np.int32).astype(x.dtype) / 1e9,
]


def looped(step, first, length=3):
    with running.over_time():
        return jax.lax.scan(step, first, length=length)


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(len(STEPS)))
@pytest.mark.slow
def test_random_functions(seed, dtype):
    rng = np.random.default_rng(seed)
    for c in np.inf, -np.inf, np.nan, 0.0, 1.0:
        first, second = STEPS[seed], STEPS[rng.integers(len(STEPS))]
        x = rng.normal(size=3).astype(dtype)

        def f(x, first=first, second=second, c=c):
            @la.recognizable
            def users_function(x):
                return second(first(x, c), c)

            return looped(lambda x, _: (x + 1, users_function(x[0])), x[None], length=2)

        found, expected = jax.jit(lambda x, f=f: (Splitting(max_unrolled_loop=4)(f, x), f(x)))(x)
        for pair in zip(found, expected, strict=True):
            np.testing.assert_allclose(*pair, 200 * np.finfo(dtype).eps, 1e-5)


def test_a_loop_carries_one_triangle_and_none_of_the_constants():
    F, rng = np.eye(3) + np.eye(3, k=1), np.random.default_rng(0)

    def both(q):
        def step(carry, _):
            P, L = carry
            L = la.triangularize(jnp.concatenate([jnp.diag(jnp.sqrt(q)), F @ L], axis=1), 3)[0]
            return (la.symmetrized(F @ P @ F.T + jnp.diag(q)), L), None

        P, L = looped(step, (jnp.eye(3), jnp.eye(3)))[0]
        return P, L @ L.T

    q, split = rng.uniform(size=3), jax.jit(lambda q: Splitting()(both, q))
    expected = both(q)[0]
    for found in split(q):
        np.testing.assert_allclose(found, expected, 1e-12)
    (loop,) = (x for x in operations(split.trace(q).jaxpr.jaxpr) if x.primitive.name == "scan")
    assert [x.aval.shape for x in loop.outvars[: scan_arity(loop)[1]]] == [()] * 12


def test_a_function_applied_in_place_is_not_affine():
    def is_affine(f):
        return running.is_affine(jax.make_jaxpr(f)(np.ones(3)).jaxpr, 0)

    assert is_affine(lambda x: x.at[0].set(x[1])) and not is_affine(
        lambda x: x.at[0].apply(jnp.sin)
    )
