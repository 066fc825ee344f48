"""Log densities of counts in pieces that do not cancel, however large the counts (Loader, 2000).

y log μ - μ - log y! is a small difference of large terms, of which float32 would keep no digit.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array


def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x."""
    is_small = abs(x) < 0.01
    s = jnp.where(is_small, x, 0.0)
    series = s * s * (1 / 2 + s * (1 / 6 + s * (1 / 24 + s * (1 / 120 + s / 720))))
    return jnp.where(is_small, series, jnp.expm1(x) - x)


def deviance(y: Array, log_mean: Array, slope: Array) -> Array:
    """μ - y - y log(μ / y), which is how far a Poisson's log density is below its peak.

    Near the peak it is taken from the `slope`, y - μ. The logarithms of huge counts do not resolve
    their noise, and a log density must at least agree with its own slope.
    """
    positive, is_near = jnp.where(y > 0, y, 1.0), abs(slope) < y / 100
    near = jnp.log1p(jnp.where(is_near, -slope, 0.0) / positive)
    log_ratio = jnp.where(is_near, near, log_mean - jnp.log(positive))
    return jnp.where(y > 0, y * exp_remainder(log_ratio), jnp.exp(log_mean))


def stirling_error(x: Array) -> Array:
    """log x! less Stirling's formula, for x above zero."""
    is_small = x < 15
    s, inverse = jnp.where(is_small, x, 1.0), 1 / jnp.where(is_small, 15.0, x)
    exact = jax.lax.lgamma(s + 1) - (s + 0.5) * jnp.log(s) + s - math.log(2 * math.pi) / 2
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return jnp.where(is_small, exact, series)


def log_peak(y: Array) -> Array:
    """The log density of y under a Poisson of mean y."""
    positive = jnp.where(y > 0, y, 1.0)
    return jnp.where(y > 0, -jnp.log(2 * math.pi * positive) / 2 - stirling_error(positive), 0.0)
