"""Running a function entry by entry gives what running it on arrays does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkf import _linalg as la
from jaxkf import _running as running
from jaxkf._running.compiler import run_on_entries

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
]


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(len(STEPS)))
@pytest.mark.slow
def test_random_functions(seed, dtype):
    rng = np.random.default_rng(seed)
    for c in np.inf, -np.inf, np.nan, 0.0, 1.0:
        first, second = STEPS[seed], STEPS[rng.integers(len(STEPS))]
        x = rng.normal(size=3).astype(dtype)

        def f(x, first=first, second=second, c=c):
            return first(x, c), second(first(x, c), c)

        def both(x, f=f):
            found = run_on_entries(jax.make_jaxpr(f)(x), [la.to_entries(x)], np.dtype(dtype))
            return [la.to_dense(entries, dtype) for entries in found], f(x)

        np.testing.assert_allclose(*jax.jit(both)(x), 20 * np.finfo(dtype).eps, 1e-6)


def test_a_function_applied_in_place_is_not_affine():
    def is_affine(f):
        return running.is_affine(jax.make_jaxpr(f)(np.ones(3)).jaxpr, 0)

    assert is_affine(lambda x: x.at[0].set(x[1])) and not is_affine(
        lambda x: x.at[0].apply(jnp.sin)
    )
