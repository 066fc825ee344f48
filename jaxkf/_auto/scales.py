"""How a series may be modelled: by its values, their square roots or their logs, or as counts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .rows import mean_where, quantile_where

VALUES, ROOTS, LOGS = range(3)

# The slope of the square root is infinite at zero, where a series of zeros would have an infinite
# likelihood. So it is taken no nearer to zero than a share of the mean.
_MIN_SHARE_OF_MEAN = 0.05
# A value that is tiny beside its neighbour is a zero in all but name, unless the noise is
# lognormal. Then no change of the logs is far above the median one, and their
# distances from their neighbours' mean are hardly skewed.
_ZERO_SHARE_OF_NEIGHBOUR, _MAX_CHANGE_OVER_MEDIAN, _MIN_SKEWNESS = 0.02, 7.0, -0.2
_MIN_VALUES_FOR_LOGS = 10
MANY_ZEROS = 0.1
# Counts that average less than this, where they are not zero, are too coarse for a Gaussian.
_SMALL = 10


def on_scale(scale: Array, y: Array) -> Array:
    """Values on a scale. The root of a negative one is negative; its log is that of a tiny one."""
    root = jnp.sign(y) * la.safe_sqrt(abs(y))
    log = jnp.log(jnp.maximum(jnp.where(scale == LOGS, y, 1.0), np.finfo(y.dtype).tiny))
    return jnp.where(scale == LOGS, log, jnp.where(scale == ROOTS, root, y))


def from_scale(scale: Array, z: Array) -> Array:
    """The inverse of `on_scale`."""
    exp = jnp.exp(jnp.where(scale == LOGS, z, 0.0))
    return jnp.where(scale == LOGS, exp, z * jnp.where(scale == ROOTS, abs(z), 1.0))


def log_slopes(scale: Array, y: Float[Array, " rows"], counted: Bool[Array, " rows"]) -> Array:
    """What turns a log-likelihood of the counted rows on a scale into one of their values."""
    least = jnp.where(scale == ROOTS, _MIN_SHARE_OF_MEAN * mean_where(counted, y), 0.0)
    logs = jnp.log(jnp.where(counted & (scale != VALUES), jnp.maximum(y, least), 1.0))
    slopes = jnp.where(scale == ROOTS, -logs / 2 - float(np.log(2)), -logs)
    return jnp.sum(jnp.where(counted, slopes, 0.0))


def suitable(y: Float[Array, " rows"], has_zeros: Array) -> Bool[Array, " 3"]:
    """Which of the scales a series may be modelled on, if it `has_zeros` that were taken out."""
    least, enough = jnp.nanmin(y), jnp.sum(~jnp.isnan(y)) >= _MIN_VALUES_FOR_LOGS
    changes = jnp.diff(jnp.log(jax.lax.stop_gradient(y)))
    largest, distances = jnp.nanmax(abs(changes)), -jnp.diff(changes)
    skewness = jnp.nanmean(distances**3) / jnp.nanmean(distances**2) ** 1.5
    usual = quantile_where(~jnp.isnan(changes), abs(changes), 0.5)
    lognormal = (largest < _MAX_CHANGE_OVER_MEDIAN * usual) & (skewness > _MIN_SKEWNESS)
    dives = (largest > -float(np.log(_ZERO_SHARE_OF_NEIGHBOUR))) & ~lognormal
    # Values that fade into those zeros, as sunlight does, would have logs without a bound.
    dives |= has_zeros & (least < _ZERO_SHARE_OF_NEIGHBOUR * jnp.nanmean(y))
    return jnp.stack([True, enough & (least >= 0), enough & (least > 0) & ~dives])


def are_small_counts(y: Any) -> Array:
    """Whether a series is of small whole numbers. It may be a NumPy array."""
    xp = np if isinstance(y, np.ndarray) else jnp
    whole = xp.all(xp.isnan(y) | ((y >= 0) & (y == xp.round(y))))
    return whole & (xp.nansum(y) < _SMALL * xp.sum(y > 0, dtype=y.dtype))


def are_rare_counts(y: Any) -> Array:
    """Whether it is of small counts with many zeros, and so gets the negative binomial."""
    zeros, count = (x.sum(dtype=y.dtype) for x in (y == 0, y >= 0))
    return are_small_counts(y) & (zeros >= MANY_ZEROS * count)
