"""The factorizations of `orthogonal` by LAPACK, which is quicker for large matrices on a CPU."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from .ops import diagonal, pad_zeros

BLOCK = 1024
"""The rows of a very tall matrix that LAPACK gets at a time."""


def triangularize(root: Array, size: int) -> tuple[Array, Array]:
    """`orthogonal.triangularize`, with what is left of the later rows as a triangle too."""
    lower = upper_factor(jnp.concatenate([root[:size][::-1], root[size:]]).T).T
    lower = lower * _signs(lower)[None, :]
    root = jnp.concatenate([lower[:size][::-1], lower[size:]])
    return root[:, :size][:, ::-1], root[size:, size:]


def triangularize_first(root: Array, size: int) -> tuple[Array, Array]:
    """`orthogonal.triangularize` where many rows follow, which are only turned as the first are."""
    root = pad_zeros(root, size * _needs_zeros(root.T, size), 0, axis=1)
    theta, upper = _complete_qr(root[:size][::-1].T)
    rest = root[size:] @ theta
    columns = jnp.concatenate([upper[:size].T[::-1], rest[:, :size]])
    return (columns * _signs(upper[:size])[None, :])[:, ::-1], rest[:, size:]


def _signs(triangle: Array) -> Array:
    return jnp.where(diagonal(triangle) < 0, -1.0, jnp.ones_like(triangle[0]))


def _needs_zeros(tall: Array, size: int) -> bool:
    """With zeros on top, Householder's method is as accurate as Gram-Schmidt's in small rows."""
    return tall.dtype == np.float32 or len(tall) < size


# These take one matrix at a time. Before JAX 0.12, a batched call of LAPACK blocks a thread of
# XLA's pool until the other threads have done its parts, so two at once can block it for good.
@sequential_vmap
def upper_factor(tall: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """The upper triangular R with Rᵀ R = tallᵀ tall. Many rows are taken a block at a time."""
    rows, size = tall.shape
    top = jnp.zeros((size, size), tall.dtype)
    if rows <= 2 * BLOCK:
        stacked = jnp.concatenate([top, tall]) if _needs_zeros(tall, size) else tall
        return jnp.linalg.qr(stacked, mode="r")

    numbers = tall.ravel()

    def add_block(i: Array, upper: Array) -> Array:
        start = jnp.minimum(i * BLOCK, rows - BLOCK)
        new = start + jnp.arange(BLOCK, dtype=jnp.int32) >= i * BLOCK
        # The block is cut from a vector, or XLA would copy all the rows into LAPACK's order first.
        block = lax.dynamic_slice_in_dim(numbers, start * size, BLOCK * size)
        block = jnp.where(new[:, None], block.reshape(BLOCK, size), 0.0)
        return jnp.linalg.qr(jnp.concatenate([upper, block]), mode="r")

    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-rows // BLOCK)), add_block, top)


@sequential_vmap
def _complete_qr(tall: Array) -> tuple[Array, Array]:
    theta, upper = jnp.linalg.qr(tall, mode="complete")
    return theta, upper
