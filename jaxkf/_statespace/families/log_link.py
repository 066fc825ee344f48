"""The families whose mean is a multiple of exp(signal): Poisson, negative binomial and gamma."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ... import _linalg as la
from ..._gaussian.moments import Moments
from ..._optimiser.constraints import Constraint, Positive, Reciprocal
from ..._pytree import record
from .density import Density, Derivatives

# JAX's Poisson sampler works in float32, and above this mean a normal is the more accurate.
_LARGEST_POISSON = 1e5


@record
class LogLink(Density):
    """The mean is μ = exp(signal), times any exposure. The variance is μ for a count, plus b μ²."""

    has_threshold: ClassVar[bool] = True

    def excess(self) -> ArrayLike:
        """The b in the variance."""
        return 0.0

    def log_mean(self, signal: Array) -> Array:
        return signal + jnp.log(getattr(self, self.size_name)) if self.size_name else signal

    def peak(self, y: Array) -> Array:
        return jnp.log(y) - self.log_mean(jnp.zeros_like(y))

    def mean_and_variance(self, signal: Array) -> tuple[Array, Array]:
        mean = jnp.exp(self.log_mean(signal))
        return mean, mean * (float(self.is_discrete) + self.excess() * mean)

    def predicted(self, signal: Moments) -> Moments:
        variance = la.diagonal(signal.cov)
        mean = jnp.exp(self.log_mean(signal.mean) + variance / 2)  # μ is lognormal.
        noise = mean * (float(self.is_discrete) + self.excess() * mean * jnp.exp(variance))
        return Moments(mean, jnp.outer(mean, mean) * jnp.expm1(signal.cov) + jnp.diag(noise))


@record
class Poisson(LogLink):
    exposure: Array

    size_name: ClassVar[str] = "exposure"

    def log_kernel(self, y: Array, signal: Array) -> Array:
        return -deviance(y, self.log_mean(signal), self.derivatives(y, signal).slope)

    def log_constant(self, y: Array) -> Array:
        return log_peak(y)

    def derivatives(self, y: Array, signal: Array) -> Derivatives:
        mean = self.exposure * jnp.exp(signal)
        return Derivatives(y - mean, mean)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return _poisson(key, jnp.exp(self.log_mean(signal)))


@record
class NegativeBinomial(LogLink):
    """With α as the dispersion, it is a Poisson whose mean has a gamma factor of variance α."""

    dispersion: Array
    exposure: Array

    size_name: ClassVar[str] = "exposure"
    noise_name: ClassVar[str] = "dispersion"

    def excess(self) -> Array:
        # The formulas divide by α, and this is as near to a Poisson as the precision can tell.
        return jnp.asarray(self.dispersion) + np.finfo(self.dispersion.dtype).eps

    def log_kernel(self, y: Array, signal: Array) -> Array:
        alpha, log_mean = self.excess(), self.log_mean(signal)
        log_factor = jnp.log1p(alpha * y) - jax.nn.softplus(jnp.log(alpha) + log_mean)
        events = deviance(y, log_mean + log_factor, self.derivatives(y, signal).slope)
        return -events - _exp_remainder(log_factor) / alpha

    def log_constant(self, y: Array) -> Array:
        alpha = self.excess()
        corrections = _stirling_error(y + 1 / alpha) - _stirling_error(1 / alpha)
        return log_peak(y) - jnp.log1p(alpha * y) / 2 + corrections

    def derivatives(self, y: Array, signal: Array) -> Derivatives:
        alpha = self.excess()
        log_odds = jnp.log(alpha) + self.log_mean(signal)
        shrinkage = jax.nn.sigmoid(-log_odds)  # This is 1 / (1 + α μ).
        shrunk_mean = jnp.exp(self.log_mean(signal) - jax.nn.softplus(log_odds))
        return Derivatives(y * shrinkage - shrunk_mean, (1 + alpha * y) * shrinkage * shrunk_mean)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        first, second = jax.random.split(key)
        factor = _gamma_of_mean_one(first, jax.lax.stop_gradient(1 / self.excess()))
        return _poisson(second, factor * jnp.exp(self.log_mean(signal)))


@record
class Gamma(LogLink):
    shape: Array

    values: ClassVar[str] = "numbers above zero"
    noise_name: ClassVar[str] = "shape"
    is_discrete: ClassVar[bool] = False

    def excess(self) -> Array:
        return 1 / jnp.asarray(self.shape)

    def log_kernel(self, y: Array, signal: Array) -> Array:
        return -self.shape * _exp_remainder(jnp.log(y) - signal)

    def log_constant(self, y: Array) -> Array:
        return log_peak(jnp.asarray(self.shape)) + jnp.log(self.shape) - jnp.log(y)

    def derivatives(self, y: Array, signal: Array) -> Derivatives:
        log_ratio = jnp.log(y) - signal
        return Derivatives(self.shape * jnp.expm1(log_ratio), self.shape * jnp.exp(log_ratio))

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        y = jnp.exp(signal) * _gamma_of_mean_one(key, jnp.asarray(self.shape))
        return jnp.maximum(y, np.finfo(y.dtype).tiny)  # A small shape makes draws that underflow.

    def can_produce(self, y: Any) -> Any:
        return y > 0

    def is_valid(self) -> Array:
        return jnp.all(jnp.isfinite(self.shape) & (self.shape > 0))

    def noise_constraint(self, variance: Positive) -> Constraint:
        return Reciprocal(1 / variance.start, variance.knee)


def _gamma_of_mean_one(key: PRNGKeyArray, shape: Array) -> Array:
    return jax.random.gamma(key, shape, dtype=shape.dtype) / shape


def _poisson(key: PRNGKeyArray, mean: Array) -> Array:
    mean, (first, second) = jax.lax.stop_gradient(mean), jax.random.split(key)
    is_small = mean < _LARGEST_POISSON
    small = jax.random.poisson(first, jnp.where(is_small, mean, 1.0)).astype(mean.dtype)
    large = jnp.round(mean * (1 + jax.random.normal(second, mean.shape, mean.dtype) / mean**0.5))
    return jnp.where(is_small, small, large)


# y log μ - μ - log y! is a small difference of large terms, of which float32 would keep no digit.
# These pieces of it do not cancel, however large the count (Loader, 2000).


def _exp_remainder(x: Array) -> Array:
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
    return jnp.where(y > 0, y * _exp_remainder(log_ratio), jnp.exp(log_mean))


def _stirling_error(x: Array) -> Array:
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
    return jnp.where(y > 0, -jnp.log(2 * math.pi * positive) / 2 - _stirling_error(positive), 0.0)
