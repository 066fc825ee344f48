"""What every result with a mean and a covariance offers, and the intervals of mixtures."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._inputs import Numbers, as_array, require
from .._linalg import DType
from .._precision import in_own_precision
from .._pytree import record


def checked_level(level: Numbers, dtype: DType) -> Array:
    """The probability of an interval."""
    level = as_array("level", level, dtype)
    require(level.ndim == 0, f"level must be one number, such as 0.95; got shape {level.shape}")
    require((level > 0) & (level < 1), "level must lie between 0 and 1, such as 0.95")
    return level


def interval(mean: Array, std: Array, level: Numbers) -> tuple[Array, Array]:
    """The central interval that holds a share `level` of a normal distribution."""
    return _normal_interval(mean, std, checked_level(level, std.dtype))


@running.jit
def _normal_interval(mean: Array, std: Array, level: Array) -> tuple[Array, Array]:
    half = -ndtri((1 - level) / 2) * std
    return mean - half, mean + half


@running.jit
def _standard_deviations(cov: Array) -> Array:
    var = jnp.diagonal(cov, axis1=-2, axis2=-1)
    # The root has no derivative at zero or infinity; those entries get a zero one.
    plain = (var != 0) & ~jnp.isinf(var)
    root = jnp.sqrt(jnp.where(plain, var, 1))
    return jnp.where(plain, root, jnp.where(var == 0, jnp.zeros_like(var), jnp.inf))


@record
class Moments:
    """A mean and a covariance, or one of each for every step."""

    mean: Float[Array, "*steps n"]
    cov: Float[Array, "*steps n n"]

    @property
    @in_own_precision
    def std(self) -> Float[Array, "*steps n"]:
        """The standard deviation of each entry."""
        return _standard_deviations(self.cov)

    @in_own_precision
    def interval(self, level: Numbers = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of each entry's central interval of probability `level`."""
        return interval(self.mean, self.std, level)


Parts = Float[Array, "*places parts"]


@running.jit
def central_interval(weights: Parts, means: Parts, sds: Parts, tail: Array) -> tuple[Array, Array]:
    """For a mixture of normal parts, the ends that leave this probability below and above."""
    # The upper end is the lower one of the mirror image, which is as precise.
    return _lower(weights, means, sds, tail), -_lower(weights, -means, sds, tail)


def _lower(weights: Parts, means: Parts, sds: Parts, tail: Array) -> Array:
    varies = sds > 0
    safe_sds = jnp.where(varies, sds, 1.0)

    def share_up_to(x: Array) -> Array:
        gaps = x[..., None] - means
        shares = jnp.where(varies, ndtr(gaps / safe_sds), (gaps >= 0).astype(x.dtype))
        return jnp.sum(weights * shares, axis=-1)

    def is_wide(bounds: tuple[Array, Array]) -> Array:
        low, high = bounds
        return high - low > limits.eps * jnp.maximum(jnp.maximum(-low, high), narrowest)

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low) / 2
        below, wide = share_up_to(middle) < tail, is_wide(bounds)
        return jnp.where(wide & below, middle, low), jnp.where(wide & ~below, middle, high)

    # The mixture's quantile lies between those of its parts, which may be decades apart.
    own, limits = jax.lax.stop_gradient(means + ndtri(tail) * sds), jnp.finfo(means.dtype)
    low = jnp.min(jnp.where(weights > 0, own, jnp.inf), axis=-1)
    high = jnp.max(jnp.where(weights > 0, own, -jnp.inf), axis=-1)
    narrowest = jnp.min(jnp.where(varies, sds, (high - low)[..., None]), axis=-1)
    narrowest = jnp.maximum(jax.lax.stop_gradient(narrowest), la.negligible(means.dtype))
    found = jax.lax.while_loop(lambda bounds: jnp.any(is_wide(bounds)), halve, (low, high))[1]
    found = jnp.where(jnp.isinf(low), low, found)

    # Its derivative is that of Newton's step from there.
    share, density = jax.jvp(share_up_to, (found,), (jnp.ones_like(found),))
    step = (tail - share) * jax.lax.stop_gradient(la.inverse_where(density > 0, density))
    return la.straight_through(found, step)
