"""What `auto_forecast` returns, and the quantiles of its mixture."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .. import _running as running
from .._inputs import Numbers, as_array, is_traced, require
from .._pytree import record
from .._status import Status

TRENDS = ("level", "drift", "damped")


@record
class AutoForecast:
    """A forecast from `auto_forecast`: a mixture of three, and what was chosen for them.

    The three have a wandering level, a level with a fixed drift, and a damped trend, in that order.

    Attributes:
        mean: the weighted average of their forecasts, (steps, 1). With logs each is a median,
            since a lognormal's own mean is pulled far up by its tail.
        std: the standard deviation of the mixture, (steps, 1).
        weights: the share of each of the three.
        seasonal: whether they have a season.
        log: whether they describe the logarithm of the series.
        status: what went wrong, if anything. With `Status.CONSTANT` or `Status.TOO_SHORT`, `mean`
            is the last value, and `std` is zero or infinite.
    """

    mean: Float[Array, "steps 1"]
    std: Float[Array, "steps 1"]
    weights: Float[Array, " 3"]
    seasonal: Bool[Array, ""]
    log: Bool[Array, ""]
    status: Status
    _medians: Float[Array, "steps 3"]
    _spreads: Float[Array, "steps 3"]  # These are standard deviations, of the logarithms if `log`.

    @property
    def ok(self) -> Array:
        """Whether all is well."""
        return self.status.ok

    def interval(self, level: Numbers = 0.95) -> tuple[Array, Array]:
        """The mixture's central interval of probability `level`; with logs it is above zero."""
        level = as_array("level", level, self.std.dtype)
        require(level.ndim == 0, f"level must be one number, such as 0.95; got shape {level.shape}")
        require((level > 0) & (level < 1), "level must lie between 0 and 1, such as 0.95")
        axis = self.mean.ndim - 2
        steps = self.mean.shape[axis]
        size = running.padded_length(steps, self, level)
        parts = (running.padded(x, size, None, axis) for x in (self._medians, self._spreads))
        ends = _interval(*parts, self.weights, self.log, (1 - level) / 2)
        return running.trimmed(ends, steps, axis=axis)

    def __str__(self) -> str:
        if is_traced(self) or np.shape(self.weights) != (len(TRENDS),):
            return repr(self)
        if not self.ok:
            return str(self.status)
        parts = zip(np.asarray(self.weights), TRENDS, strict=True)
        trends = ", ".join(f"{weight:.0%} {trend}" for weight, trend in parts)
        season, scale = "a" if self.seasonal else "no", "logs" if self.log else "the values"
        return f"{self.status}\n{trends}; with {season} season, on {scale}"


def moments(medians: Array, spreads: Array, weights: Array, log: Array) -> tuple[Array, Array]:
    """The `mean` and the `std` of a mixture, with no square of a number that has units."""

    def average(x: Array) -> Array:
        # As differences from one of the three, so that equal ones are their own average.
        return x[:, :1] + jnp.sum(weights[None] * (x - x[:, :1]), axis=1, keepdims=True)

    squares = la.where(log, spreads, 1.0) ** 2
    means = jnp.where(log, medians * jnp.exp(squares / 2), medians)
    stds = jnp.where(log, means * jnp.sqrt(jnp.expm1(squares)), spreads)
    each = la.safe_sqrt(weights)[None] * jnp.hypot(stds, means - average(means))
    std = jnp.hypot(jnp.hypot(each[:, :1], each[:, 1:2]), each[:, 2:])
    return average(medians), la.where(jnp.isinf(stds).any(axis=1, keepdims=True), np.inf, std)


@running.jit
def _interval(medians: Array, spreads: Array, weights: Array, log: Array, tail: Array) -> Any:
    weights, log, origin = weights[..., None, :], log[..., None, None], medians[..., :1]
    ratios = la.where(log, medians, 1.0) / la.where(log, origin, 1.0)
    centres = jnp.where(log, jnp.log(ratios), medians - origin)

    def end(sign: int) -> Array:
        """By bisection. The upper end is the lower one of the mirror image, which is as precise."""
        own = sign * centres + ndtri(tail) * spreads

        def share_below(x: Array) -> Array:
            return jnp.sum(weights * ndtr((x - sign * centres) / spreads), axis=-1, keepdims=True)

        def halve(_: Any, bounds: Any) -> Any:
            low, high = bounds
            middle = low + (high - low) / 2
            below = share_below(middle) < tail
            return jnp.where(below, middle, low), jnp.where(below, high, middle)

        low, high = own.min(axis=-1, keepdims=True), own.max(axis=-1, keepdims=True)
        found = jax.lax.fori_loop(0, jnp.finfo(own.dtype).nmant + 4, halve, (low, high))[0]
        found = la.stop_gradient(jnp.where(low == high, low, found))
        # Its derivative is that of Newton's step from there.
        densities = weights * norm.pdf((found - sign * centres) / spreads) / spreads
        step = (share_below(found) - tail) / la.stop_gradient(
            jnp.sum(densities, axis=-1, keepdims=True)
        )
        found = sign * la.straight_through(found, -step)
        return jnp.where(log, origin * jnp.exp(la.where(log, found, 0.0)), origin + found)

    return end(1), end(-1)
