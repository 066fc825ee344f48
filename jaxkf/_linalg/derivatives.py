"""Operations that set a matrix's value and its derivatives apart."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._switches import compiler


def straight_through(value: Array, surrogate: Array) -> Array:
    """One quantity computed in two ways: the `value`, with all the derivatives of the `surrogate`.

    This serves where the accurate way has no derivative, as for a root of a singular covariance.
    """
    if tuned := compiler():  # It can leave the surrogate out where nothing is differentiated.
        return tuned.straight_through(value, surrogate)
    # A `custom_jvp` would do that too, but `lax.scan` forgets such a rule on the way to a Hessian.
    finite = jnp.where(jnp.isfinite(surrogate), surrogate, 0.0)
    return lax.stop_gradient(value) + (finite - lax.stop_gradient(finite))


def zeroed(is_rounding: ArrayLike, x: Array) -> Array:
    """Set to zero the entries that are only rounding error, without cutting their derivatives."""
    return straight_through(jnp.where(is_rounding, 0.0, x), x)


def nan_unless(valid: ArrayLike, x: ArrayLike) -> Array:
    """x where it is valid. Elsewhere NaN, as is any derivative that is not masked out."""
    x = jnp.asarray(x)
    return _nan_unless(jnp.broadcast_to(valid, x.shape), x)


@jax.custom_jvp
def _nan_unless(valid: Array, x: Array) -> Array:
    return jnp.where(valid, x, np.nan)


@_nan_unless.defjvp
def _nan_unless_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    valid, x = primals
    # Under `jax.shard_map`, what the solve closes over must vary over the devices as x does.
    valid = valid & jnp.ones_like(x, bool)

    def poisoned(_: object, change: Array) -> Array:
        # A zero stays zero, so that a series that is masked out does not spoil the sum of a batch.
        return jnp.where(valid | (change == 0), change, np.nan)

    # `poisoned` is not truly linear. This is JAX's public way to declare a transpose all the same.
    tangent = lax.custom_linear_solve(lambda x: x, tangents[1], solve=poisoned, symmetric=True)
    return _nan_unless(valid, x), tangent
