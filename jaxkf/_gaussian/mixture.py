"""Quantiles of a mixture of normal distributions."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running

Parts = Float[Array, "*places parts"]


@running.jit
def central_interval(weights: Parts, means: Parts, sds: Parts, tail: Array) -> tuple[Array, Array]:
    """The ends that leave this probability below and above. The last axis is summed over."""
    # The upper end is the lower one of the mirror image, which is as precise.
    return _lower(weights, means, sds, tail), -_lower(weights, -means, sds, tail)


def _lower(weights: Parts, means: Parts, sds: Parts, tail: Array) -> Array:
    varies = sds > 0
    safe_sds = la.where(varies, sds, 1.0)

    def share_up_to(x: Array) -> Array:
        gaps = x[..., None] - means
        shares = la.where(varies, ndtr(gaps / safe_sds), (gaps >= 0).astype(x.dtype))
        return jnp.sum(weights * shares, axis=-1)

    def is_wide(bounds: tuple[Array, Array]) -> Array:
        low, high = bounds
        return high - low > limits.eps * jnp.maximum(jnp.maximum(-low, high), narrowest)

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low) / 2
        below, wide = share_up_to(middle) < tail, is_wide(bounds)
        return la.where(wide & below, middle, low), la.where(wide & ~below, middle, high)

    # The mixture's quantile lies between those of its parts, which may be decades apart.
    own, limits = la.stop_gradient(means + ndtri(tail) * sds), jnp.finfo(means.dtype)
    low = jnp.min(la.where(weights > 0, own, jnp.inf), axis=-1)
    high = jnp.max(la.where(weights > 0, own, -jnp.inf), axis=-1)
    narrowest = jnp.min(la.where(varies, sds, (high - low)[..., None]), axis=-1)
    narrowest = jnp.maximum(la.stop_gradient(narrowest), la.negligible(means.dtype))
    found = jax.lax.while_loop(lambda bounds: jnp.any(is_wide(bounds)), halve, (low, high))[1]
    found = la.where(jnp.isinf(low), low, found)

    # Its derivative is that of Newton's step from there.
    share, density = jax.jvp(share_up_to, (found,), (jnp.ones_like(found),))
    step = (tail - share) * la.stop_gradient(la.inverse_where(density > 0, density))
    return la.straight_through(found, step)
