"""What every result with a mean and a covariance offers."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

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
    level = checked_level(level, std.dtype)
    half = -ndtri(jnp.asarray((1 - level) / 2, std.dtype)) * std
    return mean - half, mean + half


@record
class Moments:
    """A mean and a covariance, or one of each for every step."""

    mean: Float[Array, "*steps n"]
    cov: Float[Array, "*steps n n"]

    @property
    @in_own_precision
    def std(self) -> Float[Array, "*steps n"]:
        """The standard deviation of each entry."""
        var = jnp.diagonal(self.cov, axis1=-2, axis2=-1)
        # The root has no derivative at zero or infinity; those entries get a zero one.
        plain = (var != 0) & ~jnp.isinf(var)
        root = jnp.sqrt(jnp.where(plain, var, jnp.ones_like(var)))
        return jnp.where(
            plain, root, jnp.where(var == 0, jnp.zeros_like(var), jnp.full_like(var, jnp.inf))
        )

    @in_own_precision
    def interval(self, level: Numbers = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of each entry's central interval of probability `level`."""
        return interval(self.mean, self.std, level)
