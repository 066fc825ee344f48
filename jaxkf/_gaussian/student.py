"""Student-t observation noise, as Gaussian noise whose variance is divided by a weight.

The noise is a mixture of Gaussians: N(0, R / λ), with λ ~ Gamma(ν / 2, ν / 2). Given a Gaussian
prediction, the posterior is then a mixture too, and is replaced by the Gaussian with its mean and
variance (Masreliez, 1975). Its mean is that of an ordinary update with R / weight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la

_NODES = 16  # of the quadrature over λ, around each of the two places where it may peak
_WEAK = 0.85  # a prediction's variance, in units of the noise's, from which it is doubted
_PASSES = 4  # over the outputs of one step, each of which is judged by the others


class Weighed(NamedTuple):
    """What each of some observations amounts to."""

    weight: Array
    correction: Array  # its log density, less that under Gaussian noise of variance R / weight
    spread: Array  # the variance of its signal, beyond that which such noise would leave
    doubt: Array  # near one if it is a gross outlier, and otherwise near zero


def weighed(v: Array, s: Array, R: Array, dof: Array, usable: Array) -> Weighed:
    """Judge errors v of predictions of variance s, under noise of squared scale R."""
    dof, R = jnp.minimum(dof, 1e12), la.where(usable, R, 1.0)
    v = la.where(usable, v, 0.0)
    squares, s = v / R * v, la.where(usable & (s > 0), s, 0.0) / R

    # The mixture peaks at the prior's log λ, or at an outlier's. Each gets the same rule, and the
    # two share the integral in proportion to their densities (Veach and Guibas, 1995).
    peak = (dof + 1) / (dof + squares)
    for _ in range(3):
        kept = 1 / (1 + s * peak)
        peak = (dof + 1) / (dof + squares * kept * kept + s * kept)
    nodes, log_prior = (jnp.expand_dims(x, range(1, 1 + v.ndim)) for x in _rule(dof))
    shift, squares, s = (x[None] for x in (jnp.log(peak), squares, s))
    x = jnp.concatenate([jnp.broadcast_to(nodes, (_NODES, *v.shape)), nodes + shift])
    odds = -dof / 2 * (shift + jnp.exp(x) * jnp.expm1(-shift))
    noise = jnp.exp(-x)
    precisions = 1 / (s + noise)
    terms = (jnp.log(precisions) - squares * precisions) / 2 - jax.nn.softplus(odds)
    terms = terms + jnp.concatenate([log_prior, log_prior])

    shares = jax.nn.softmax(terms, axis=0)
    precision = jnp.sum(shares * precisions, axis=0, keepdims=True)
    weight = precision[0] / jnp.sum(shares * precisions * noise, axis=0)
    gaussian = (jnp.log(precision) - squares * precision)[0] / 2
    spread = squares[0] * jnp.sum(shares * ((precisions - precision) * s) ** 2, axis=0)

    # An error that is gross even so may be the prediction's fault, if that rests on hardly more
    # than one observation. Its variance is then raised to the square of the error, so that a jump
    # is soon believed. Well below that, the size of an outlier must make no difference.
    squares, s = squares[0], s[0]
    doubt = (squares / (squares + dof * (1 + s))) ** 16
    power = 1 / (1 + (_WEAK / jnp.maximum(s, 1e-3)) ** 8)
    spread = spread + doubt * s * jnp.expm1(power * jnp.log1p(squares / (1 + s)))
    found = weight, jax.nn.logsumexp(terms, axis=0) - gaussian, spread * R, doubt
    return Weighed(*(la.where(usable, x, idle) for x, idle in zip(found, _IDLE, strict=True)))


_IDLE = Weighed(1.0, 0.0, 0.0, 0.0)  # type: ignore[arg-type]


def _rule(dof: Array) -> tuple[Array, Array]:
    """Even steps in log λ, until its density has fallen by about e¹⁰, and their log shares."""
    reach = jnp.sqrt(40 / dof)
    low, high = -jnp.sqrt(reach**2 + (20 / dof) ** 2), jnp.log1p(reach + 10 / dof)
    x = low + (high - low) * np.linspace(0, 1, _NODES, dtype=dof.dtype)
    return x, jax.nn.log_softmax(dof / 2 * (x - jnp.expm1(x)))


def added_noise(R: Float[Array, "*steps m m"], weight: Float[Array, "*steps m"]) -> Array:
    """What the weights add to a noise covariance. Its correlations stay as they are."""
    factor = jax.lax.rsqrt(weight)
    return R * (factor[..., :, None] * factor[..., None, :] - 1)


def weighed_together(
    v: Float[Array, " m"], S: Array, R: Array, dof: Array, usable: Bool[Array, " m"]
) -> Weighed:
    """`weighed` for a step's innovations, of covariance S if their weights were one."""
    own, eye = la.diagonal(R), jnp.eye(len(v), dtype=v.dtype)
    usable = usable & (own > 0)
    v = la.where(usable, v, 0.0)
    found = weighed(v, la.diagonal(S) - own, own, dof, usable)

    def given_the_others(found: Weighed, _: None) -> tuple[Weighed, None]:
        both = usable[:, None] & usable[None, :]
        inverse = la.solve(la.where(both, S + added_noise(R, found.weight), eye), eye)
        variance = 1 / la.diagonal(inverse)
        scale = jnp.minimum(own, variance * found.weight)
        s = variance - scale / found.weight
        return weighed(inverse @ v * variance, s, scale, dof, usable), None

    return found if len(v) == 1 else jax.lax.scan(given_the_others, found, length=_PASSES)[0]


def reweighed(residual: Array, variance: Array, R: Array, weight: Array, dof: Any) -> Array:
    """New weights, from the smoothed residuals and signal variances that the old ones gave."""
    usable = ~jnp.isnan(residual) & (R > 0)
    # Take each observation's own share out again, to judge it by all the others.
    left = 1 - variance * weight / la.where(usable, R, 1.0)
    usable &= left > np.finfo(R.dtype).eps ** 0.5
    left = la.where(usable, left, 1.0)
    return weighed(la.where(usable, residual, 0.0) / left, variance / left, R, dof, usable).weight
