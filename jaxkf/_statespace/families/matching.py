"""The Gaussian observation that stands in for one of any density, by matching moments.

Given a Gaussian prediction of the signal, the posterior is replaced by the Gaussian with its mean
and variance. An ordinary update gives that for some other y and R, the *site* (Minka, 2001).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ..._gaussian.diffuse import is_diffuse, without_cancellation

# Each step towards the posterior's mode is the best of these multiples of Newton's.
_STEPS_TO_THE_MODE = 8
_MULTIPLES = np.array([0, 1, 2, 4, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 1024])

# The nodes lie at 1.5 sinh u standard deviations from it, so that they reach into a long tail.
_U = np.linspace(-3.0, 3.0, 40)
_NODES, _WIDTHS = 1.5 * np.sinh(_U), 1.5 * np.cosh(_U) * (_U[1] - _U[0])

_MAX_LOG_DENSITY_DROP = 60.0  # A node that is further below the highest counts for nothing.
_MIN_FLOATS_PER_SD = 300.0  # With fewer values of the signal, the nodes cannot be told apart.


class Site(NamedTuple):
    """exp(log_factor) N(y; signal, variance), or that factor alone unless it `informs`."""

    y: Array
    variance: Array
    log_factor: Array
    informs: Array


class Signals(NamedTuple):
    """One step's signals: a Gaussian, plus `loadings` times the flat directions, if any."""

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    loadings: Float[Array, "m k"] | None


def match_outputs(family: Any, y: Array, seen: Bool[Array, " m"], signal: Signals) -> Site:
    """The site of each output in turn, given the earlier ones. The `family` is a `Density`."""
    zero = jnp.zeros((), signal.mean.dtype)
    nothing = Site(y=zero, variance=zero + 1, log_factor=zero, informs=jnp.asarray(False))

    def one_output(signal: Signals, i: Any) -> tuple[Signals, Site]:
        is_flat = jnp.asarray(signal.loadings is not None and is_diffuse(signal.loadings[i]))
        # Whatever a missing value's stand-in gives, no derivative may come of it.
        mean, variance = (
            jnp.where(seen[i], x, jax.lax.stop_gradient(x))
            for x in (signal.mean[i], signal.cov[i, i])
        )
        own, value = family.mapped(lambda x: jnp.asarray(x)[i]).with_half_event(y[i], is_flat)
        site = _match(own, value, mean, variance, is_flat)
        site = jax.tree.map(lambda a, b: jnp.where(seen[i], a, b), site, nothing)
        return _given(signal, i, site, is_flat), site

    if len(seen) == 1:
        return la.unrolled(one_output, signal, [0])[1]
    return jax.lax.scan(one_output, signal, jnp.arange(len(seen), dtype=jnp.int32))[1]


def _given(signal: Signals, i: Any, site: Site, is_flat: Array) -> Signals:
    """Kalman's update of the signals for one site. If that is flat, the gain is the diffuse one."""
    mean, cov, loadings = signal
    S = cov[i, i] + site.variance
    gain = cov[i] * la.inverse_where(site.informs, S)
    if loadings is not None:
        cross = jnp.sum(loadings * loadings[i][None], axis=1)
        flat_gain = cross * la.inverse_where(site.informs & is_flat, cross[i])
        gain, fixed = jnp.where(is_flat, flat_gain, gain), jnp.outer(flat_gain, loadings[i])
        loadings = without_cancellation(loadings - fixed, abs(loadings) + abs(fixed))
    cov = cov - jnp.outer(gain, cov[i]) - jnp.outer(cov[i] - S * gain, gain)
    return Signals(mean + gain * (site.y - mean[i]), cov, loadings)


def _match(family: Any, y: Array, mean: Array, variance: Array, is_flat: Array) -> Site:
    """The site for a signal ~ N(mean, variance), or for one of which nothing is known."""
    dtype, start = mean.dtype, family.start(y, jnp.asarray(True))
    eps, tiny = float(np.finfo(dtype).eps), la.negligible(dtype) ** 0.5

    # A signal that is known exactly is given a width that the observation cannot resolve.
    sharpest = jnp.fmax(*(family.derivatives(y, x)[1] for x in (mean, start)))
    least = eps**0.75 * la.inverse_where(sharpest > tiny, sharpest)
    variance = jnp.maximum(variance, 0) + jax.lax.stop_gradient(jnp.maximum(least, tiny))
    precision = jnp.where(is_flat, 0.0, 1 / variance)

    def height(shift: Array) -> Array:
        """The log posterior, at a shift from the prior's mean."""
        value = family.log_kernel(y, mean + shift) - precision * shift * shift / 2
        return jnp.where(jnp.isnan(value), -np.inf, value)

    def newton(shift: Array) -> tuple[Array, Array]:
        """Newton's step, and the curvature by which it is taken."""
        slope, information = family.derivatives(y, mean + shift)
        curvature = jnp.maximum(information, 0) + precision
        return (slope - precision * shift) * la.inverse_where(curvature > 0, curvature), curvature

    def highest(shifts: Array) -> Array:
        return jnp.sum(jnp.where(la.is_largest(jax.vmap(height)(shifts)), shifts, 0.0))

    def improved(shift: Array, _: None) -> tuple[Array, None]:
        tried = shift + newton(shift)[0] * _MULTIPLES.astype(dtype)
        return jax.lax.stop_gradient(highest(tried)), None

    both = jax.lax.stop_gradient(jnp.stack([jnp.zeros_like(mean), start - mean]))
    mode, _ = jax.lax.scan(improved, highest(both), length=_STEPS_TO_THE_MODE)
    step, curvature = jax.lax.stop_gradient(newton(mode))
    # Under a flat prior the posterior may have no peak, as for a count of zero. Newton's steps then
    # stay long while the curvature vanishes, so a peak must be near in both senses.
    left = abs(step) - la.rounding(dtype) * abs(mean + mode)
    is_near = (curvature > tiny) & (left * jnp.maximum(jnp.sqrt(curvature), 1) < 0.1)
    exists = ~is_flat | is_near
    sd = jax.lax.rsqrt(jnp.where(exists, curvature, 1.0))

    # Far nodes may overflow, which would spoil derivatives even at a weight of zero.
    offsets = sd * _NODES.astype(dtype)
    heights = jax.lax.stop_gradient(jax.vmap(height)(mode + offsets))
    matters = heights > jnp.max(heights) - _MAX_LOG_DENSITY_DROP
    offsets = jnp.where(matters, offsets, 0.0)
    terms = jax.vmap(height)(mode + offsets) + jnp.log(sd * _WIDTHS.astype(dtype))
    terms = jnp.where(matters, terms, -np.inf)
    shares, log_evidence = jax.nn.softmax(terms), jax.nn.logsumexp(terms)
    centre = jnp.sum(shares * offsets)
    shift, posterior_variance = mode + centre, jnp.sum(shares * (offsets - centre) ** 2)

    # The site's slope and information follow from those moments. Where the observation says little
    # they would cancel, and the regression of the slope on the signal gives the same (Stein, 1981).
    slopes = jax.vmap(family.derivatives, (None, 0))(y, mean + mode + offsets)[0]
    mean_slope = jnp.sum(shares * slopes)
    regression = -jnp.sum(shares * (offsets - centre) * (slopes - mean_slope)) / posterior_variance
    says_much = posterior_variance * precision < 0.9
    slope = jnp.where(says_much, shift * precision, mean_slope)
    information = jnp.where(says_much, 1 / posterior_variance - precision, regression)

    # A posterior that is too narrow for the signal's digits to tell the nodes apart is Gaussian.
    is_narrow = exists & (sd < _MIN_FLOATS_PER_SD * eps * abs(mean + mode))
    at_mode = (mean + mode) - mean
    own_slope, own_information = family.derivatives(y, mean + at_mode)
    narrow_variance = 1 / jnp.where(is_narrow, own_information + precision, 1.0)
    last_step = (own_slope - precision * at_mode) * narrow_variance
    narrow_evidence = height(at_mode) + last_step / narrow_variance * last_step / 2
    narrow_evidence += jnp.log(2 * math.pi * narrow_variance) / 2
    shift = jnp.where(is_narrow, at_mode + last_step, shift)
    slope = jnp.where(is_narrow, own_slope - own_information * last_step, slope)
    information = jnp.where(is_narrow, own_information, information)
    log_evidence = jnp.where(is_narrow, narrow_evidence, log_evidence)
    information = floored(information, slope, typical=1 / posterior_variance)

    informs = exists & (information > tiny)
    noise = 1 / jnp.where(informs, information, 1.0)
    innovation = jnp.where(informs, shift + slope * noise, 0.0)
    # The Gaussian update adds its own evidence, which is taken out here. If flat, that is one.
    total = variance + noise
    own = -(jnp.log(2 * math.pi * total) + innovation / total * innovation) / 2
    taken_out = jnp.log(2 * math.pi * variance) / 2 + jnp.where(informs, own, 0.0)
    log_factor = log_evidence - jnp.where(is_flat, 0.0, taken_out)
    log_factor = jnp.where(exists, log_factor, 0.0) + family.log_constant(y)
    return Site(mean + innovation, noise, log_factor, informs)


def floored(information: Array, slope: Array, typical: Array) -> Array:
    """An information that is large enough for a Gaussian observation to have this slope.

    That observation lies slope / information from the signal, and a density that is nearly a
    straight line in logs would put it so far away that no digit of the signal was left.
    """
    eps = float(np.finfo(information.dtype).eps)
    least = eps**0.5 * jnp.minimum(slope * slope, typical)
    return jnp.maximum(information, jax.lax.stop_gradient(least))
