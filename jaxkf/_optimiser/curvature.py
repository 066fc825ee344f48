"""What the curvature at a maximum says about the parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .. import _linalg as la


def invert(
    curvature: Float[Array, "k k"], flat: Any
) -> tuple[Float[Array, "k k"], Bool[Array, " k"]]:
    """A generalised inverse by the sweep operator, and the coordinates that it leaves loose.

    A coordinate is passed over if the earlier ones explain all but a share `flat` of its
    curvature. It is then loose, and so are those that can make up for a change in it.
    """
    size = jnp.diagonal(jax.lax.stop_gradient(curvature))
    unit = la.where(size > 0, jax.lax.rsqrt(size), 0.0)
    index = jnp.arange(len(size), dtype=jnp.int32)

    def sweep(matrix: Array, j: Array) -> tuple[Array, Array]:
        firm, here = matrix[j, j] > flat, index == j
        column = la.where(here, -1.0, matrix[j])
        rest = la.where(here[:, None] | here[None, :], 0.0, matrix)
        swept = rest - jnp.outer(column, column) / la.where(firm, matrix[j, j], 1.0)
        return la.where(firm, swept, matrix), firm

    swept, firm = jax.lax.scan(sweep, curvature * unit[:, None] * unit[None, :], index)
    inverse = la.where(firm[:, None] & firm[None, :], -swept, 0.0) * unit[:, None] * unit[None, :]
    return inverse, ~firm | jnp.any(~firm[None, :] & (jnp.abs(swept) > 0.05), axis=1)


def standard_errors(
    decode: Callable[[Array], Any], point: Float[Array, " k"], curvature: Float[Array, "k k"]
) -> Any:
    """The standard error of each entry of ``decode(point)``, by the delta method.

    On a bound that method gives zero, so there the error is how far the entry can move before
    the objective, at its slope there, falls by a half. It is infinite for an entry that the
    objective leaves open.
    """
    cov, loose = invert(curvature, flat=jnp.finfo(point.dtype).eps ** 0.35)
    unravel = ravel_pytree(decode(point))[1]

    def along(direction: Array) -> tuple[Array, Array]:
        def slope(x: Array) -> Array:
            return jax.jvp(lambda x: ravel_pytree(decode(x))[0], (x,), (direction,))[1]

        return jax.jvp(slope, (point,), (direction,))

    slopes, bends = jax.vmap(along)(jnp.eye(len(point), dtype=point.dtype))
    size = jnp.max(jnp.abs(slopes), axis=0)  # taken out, lest its square overflow
    shares = slopes / la.where(size > 0, size, 1.0)[None, :]
    pulled = jnp.matmul(cov, shares, precision="highest")
    inside = size * jnp.sqrt(jnp.sum(shares * pulled, axis=0))
    on_bound = jnp.abs(jnp.sum(bends * jnp.diagonal(cov)[:, None], axis=0)) / 2
    turning = (size < 0.05 * jnp.max(jnp.abs(bends), axis=0)) & (inside < 0.05 * on_bound)
    errors = la.where(turning, on_bound, inside)
    undetermined = jnp.any(loose[:, None] & (jnp.abs(shares) > 1e-3), axis=0)
    return unravel(la.where(undetermined, jnp.inf, errors))
