"""The distribution of an observation whose signal is Gaussian, and its quantiles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from ... import _linalg as la
from ... import _running as running
from ..._gaussian.moments import Moments
from ..._pytree import changed, record
from .density import Density

_NODES, _REACH_IN_SD = 96, 60.0  # These are for the integral in `share_up_to`.


@record
class Predictive:
    """For each of some steps: the `signal`, and the `family` with its parameters `spread`.

    A signal of which nothing is known has an infinite variance.
    """

    family: Density
    signal: Moments

    def moments(self) -> Moments:
        """The mean and the covariance of the observations."""

        def of_step(family: Density, signal: Moments) -> Moments:
            empty = jnp.zeros_like(signal.mean, bool) | family.is_empty()
            found = family.without_empties().predicted(_finite(signal))
            cov = jnp.where(jnp.diag(jnp.isinf(la.diagonal(signal.cov))), np.inf, found.cov)
            cov = jnp.where(empty[:, None] | empty[None], 0.0, cov)
            return Moments(jnp.where(empty, 0.0, found.mean), cov)

        return self._for_each_step(of_step)

    def quantile(self, share: Array) -> Float[Array, "*series steps m"]:
        """For each output, the least value at or below which it lies with this probability."""
        return _quantile(self, share)

    def trimmed(self, steps: int) -> "Predictive":
        """The distribution of the first `steps` alone."""
        family = self.family.mapped(lambda x: running.trimmed(x, steps))
        return Predictive(family, running.trimmed(self.signal, steps))

    def _for_each_step(self, function: Callable[[Density, Moments], Any]) -> Any:
        def of_step(arrays: dict[str, Array], signal: Moments) -> Any:
            return function(changed(self.family, **arrays), signal)

        return jax.vmap(of_step)(self.family.arrays(), self.signal)


def _finite(signal: Moments) -> Moments:
    return Moments(signal.mean, jnp.where(jnp.isinf(signal.cov), 0.0, signal.cov))


@running.jit
def _quantile(predictive: Predictive, share: Array) -> Array:
    if predictive.signal.mean.ndim > 2:  # It is a batch.
        return jax.vmap(_quantile, (0, None))(predictive, share)

    def of_step(family: Density, signal: Moments) -> Array:
        own, finite = family.without_empties(), _finite(signal)
        if family.has_threshold:
            found = jax.vmap(_one_quantile, (0, 0, 0, None))(own, finite.mean, finite.std, share)
        else:
            draws = jnp.sort(own.draws(finite), axis=0)
            found = draws[(share * len(draws)).astype(np.int32).clip(0, len(draws) - 1)]
        least = 0.0 if family.has_threshold else -np.inf
        most = jnp.broadcast_to(jnp.asarray(family.most(), found.dtype), found.shape)
        found = jnp.where(jnp.isinf(signal.std), jnp.where(share < 0.5, least, most), found)
        return jnp.where(family.is_empty(), 0.0, found)

    return predictive._for_each_step(of_step)


def share_up_to(family: Density, y: Array, mean: Array, sd: Array) -> Array:
    """The probability of a value of y or less, for one output whose signal is N(mean, sd²).

    Given the signal, that probability falls from one to zero as the signal grows. Minus its slope
    is a density, of a *threshold*. For the built-in families, that is proportional to the
    likelihood of a count with one more event, or of a gamma's y itself. So the answer is the chance
    that the signal lies below the threshold, which needs no special function.
    """
    family, y = family.with_more(y, 1.0)
    peak = family.peak(y)
    width = jax.lax.rsqrt(family.derivatives(y, peak).information)
    # The nodes crowd around whichever is the narrower: the threshold, or the signal.
    centre, scale = jnp.where(sd < width, mean, peak), jnp.clip(sd, width / 100, width)
    centre = jnp.clip(centre, peak - _REACH_IN_SD / 2 * width, peak + _REACH_IN_SD / 2 * width)
    u = jnp.arcsinh(_REACH_IN_SD * width / scale) * np.linspace(-1, 1, _NODES, dtype=y.dtype)
    centre, offsets, widths = jax.lax.stop_gradient((centre, scale * jnp.sinh(u), jnp.cosh(u)))
    heights = jax.vmap(family.log_kernel, (None, 0))(y, centre + offsets)
    shares = jax.nn.softmax(jnp.where(jnp.isnan(heights), -np.inf, heights) + jnp.log(widths))
    return jnp.sum(shares * ndtr((centre - mean + offsets) / jnp.maximum(sd, width / 1e4)))


def _one_quantile(family: Density, mean: Array, sd: Array, share: Array) -> Array:
    constants = jax.lax.stop_gradient((family, mean, sd, share))
    found = _bisected(*constants)
    if family.is_discrete:
        return found
    # The derivative is that of Newton's step from there.
    slope = jax.grad(share_up_to, 1)(constants[0], found, *constants[1:3])
    return la.straight_through(found, (share - share_up_to(family, found, mean, sd)) / slope)


def _bisected(family: Density, mean: Array, sd: Array, share: Array) -> Array:
    # Half of the upper tail is allowed to the signal, and Cantelli's inequality bounds the other.
    tail, limits = (1 - share) / 2, np.finfo(mean.dtype)
    centre, variance = family.mean_and_variance(mean - ndtri(tail) * sd)
    high = jnp.minimum(centre + jnp.sqrt(variance / tail), family.most())
    low, high = (-1.0, jnp.ceil(high)) if family.is_discrete else (limits.tiny, high)

    def unfinished(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        least = jnp.maximum(limits.eps**0.5 / 100 * high, float(family.is_discrete))
        return high - low > least

    def halved(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        (low, high), shift = bracket, 2.0 * family.is_discrete
        middle = jnp.sqrt(low + shift) * jnp.sqrt(high + shift) - shift
        if family.is_discrete:
            middle = jnp.clip(jnp.round(middle), low + 1, high - 1)
        enough = share_up_to(family, middle, mean, sd) >= share
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    return jax.lax.while_loop(unfinished, halved, (jnp.full_like(high, low), high))[1]
