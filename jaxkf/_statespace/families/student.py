"""Student-t observation noise, as Gaussian noise whose variance is divided by a weight.

The noise is a mixture of Gaussians: N(0, R / λ), with λ ~ Gamma(ν / 2, ν / 2). Given a Gaussian
prediction, the posterior is then a mixture too, and is replaced by the Gaussian with its mean and
variance (Masreliez, 1975). Its mean is that of an ordinary update with R / weight.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ... import _linalg as la
from ..._gaussian import diffuse, kalman
from ..._gaussian.form import Form
from ..._gaussian.kalman import Belief, Data, Observation, Update
from ..._pytree import record
from ..._running import as_written
from ..equation import Equation
from .family import Covariances, Family, GaussianSmoother, Steps, gaussian_update

_SMOOTHINGS = 8  # Each run of the smoother has the weights that the last one suggests.
_MAX_DOF = 1e12  # More are cut down to this, which is Gaussian to all the digits.
_NODES_PER_PEAK = 16  # The quadrature over λ has nodes around the two places where it may peak.
# A quantile may lie far out in the tails, so its quadrature reaches further, with more nodes.
_TAIL_NODES, _TAIL_DEPTH = 96, 18.0
# A prediction with more variance than this, in units of the noise's, rests on little evidence.
_WEAK_VARIANCE = 0.85
_PASSES = 4  # In each pass over a step's outputs, every one is judged by the others.


@record
class StudentT(Family):
    """Each output's noise has `dof` degrees of freedom, and R as its squared scale."""

    dof: Array
    is_gaussian: ClassVar[bool] = False

    def is_valid(self) -> Array:
        return self.dof > 0

    def update(
        self, form: Form[Any], prior: Belief, line: Observation, data: Data, equation: Equation
    ) -> tuple[Belief, Update]:
        dtype, H, R = form.dtype, line.matrix, equation.cov
        (mean, S), usable = kalman.expected(form, prior, line), data.observed
        with as_written():
            if prior.basis is not None:  # Nothing contradicts an output that sees a diffuse state.
                usable &= ~diffuse.is_diffuse(diffuse.exact_product(H.dense(dtype), prior.basis))
            matched = _match_outputs(data.y - mean[:, 0], S, R, self.dof, usable)

        noise, correction = _added_noise(R, matched.weight), jnp.sum(matched.log_correction)
        posterior, done = gaussian_update(form, prior, line, data, equation, noise, correction)
        done = done._replace(weights=matched.weight)
        return posterior._replace(cov=_widened(form, posterior.cov, H, matched)), done

    def smooth(
        self, smoother: GaussianSmoother, y: Steps, cov: Covariances, R: Covariances, weights: Any
    ) -> tuple[Any, Steps | None]:
        """Smooth again and again, and each time weigh every observation by all the others."""
        scales = jax.vmap(la.diagonal)(R)

        def smoothed(weights: Any) -> Any:
            return smoother(y, cov + _added_noise(R, weights))

        def again(state: Any, _: None) -> tuple[Any, None]:
            weights = state[0]
            result, signal = smoothed(weights)
            new = _reweighed(y - signal.mean, signal.variance, scales, weights, self.dof)
            return (new, result, weights), None

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(smoothed, weights)[0])
        (_, result, used), _ = jax.lax.scan(again, (weights, nothing, weights), length=_SMOOTHINGS)
        return result, used

    def extra_covariance(self, R: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """The variance is R dof / (dof - 2), and infinite unless dof is above two."""
        finite = R * la.inverse_where(self.dof > 2, self.dof / 2 - 1)
        return jnp.where((self.dof <= 2) & np.eye(len(R), dtype=bool) & (R > 0), np.inf, finite)

    def sample(self, key: PRNGKeyArray, gaussian: Steps) -> Steps:
        half = jnp.minimum(self.dof, _MAX_DOF) / 2
        precision = jax.random.gamma(key, half, gaussian.shape, gaussian.dtype)
        return gaussian * jnp.sqrt(half / precision)


class Matched(NamedTuple):
    """The Gaussian update that stands in for each of some observations."""

    weight: Array  # What its noise variance R is divided by.
    log_correction: Array  # Its log density, less that under Gaussian noise of variance R / weight.
    extra_variance: Array  # That of its signal, beyond what such noise would leave.
    is_gross: Array  # Near one if it is a gross outlier, and otherwise near zero.


def match(v: Array, s: Array, R: Array, dof: Array, usable: Array) -> Matched:
    """Judge errors v of predictions of variance s, under noise of squared scale R."""
    dof, R = jnp.minimum(dof, _MAX_DOF), jnp.where(usable, R, 1.0)
    v = jnp.where(usable, v, 0.0)
    squares, s = v / R * v, jnp.where(usable & (s > 0), s, 0.0) / R

    # The mixture peaks at the prior's log λ, or at an outlier's. Each gets the same rule, and the
    # two share the integral in proportion to their densities (Veach and Guibas, 1995).
    peak = (dof + 1) / (dof + squares)
    for _ in range(3):
        kept = 1 / (1 + s * peak)
        peak = (dof + 1) / (dof + squares * kept * kept + s * kept)
    nodes, log_prior = (x.reshape(-1, *[1] * v.ndim) for x in _rule(dof, _NODES_PER_PEAK, 10))
    shift, squares, s = (x[None] for x in (jnp.log(peak), squares, s))
    x = jnp.concatenate([jnp.broadcast_to(nodes, (_NODES_PER_PEAK, *v.shape)), nodes + shift])
    odds = -dof / 2 * (shift + jnp.exp(x) * jnp.expm1(-shift))
    noise = jnp.exp(jnp.minimum(-x, 80))  # Far below one degree of freedom, it would overflow.
    precisions = 1 / (s + noise)
    terms = (jnp.log(precisions) - squares * precisions) / 2 - jax.nn.softplus(odds)
    terms = terms + jnp.concatenate([log_prior, log_prior])

    shares = jax.nn.softmax(terms, axis=0)
    precision = jnp.sum(shares * precisions, axis=0, keepdims=True)
    weight = precision[0] / jnp.sum(shares * precisions * noise, axis=0)
    gaussian = (jnp.log(precision) - squares * precision)[0] / 2
    extra = squares[0] * jnp.sum(shares * ((precisions - precision) * s) ** 2, axis=0)

    # An error that is gross even so may be the prediction's fault, if that rests on hardly more
    # than one observation. Its variance is then raised to the square of the error, so that a jump
    # is soon believed. Well below that, the size of an outlier must make no difference.
    squares, s = squares[0], s[0]
    is_gross = (squares / (squares + dof * (1 + s))) ** 16
    power = 1 / (1 + (_WEAK_VARIANCE / jnp.maximum(s, 1e-3)) ** 8)
    extra = extra + is_gross * s * jnp.expm1(power * jnp.log1p(squares / (1 + s)))
    found = weight, jax.nn.logsumexp(terms, axis=0) - gaussian, extra * R, is_gross
    unused = 1.0, 0.0, 0.0, 0.0  # An observation that cannot be judged is left as it is.
    return Matched(*(jnp.where(usable, *pair) for pair in zip(found, unused, strict=True)))


def _rule(dof: Array, count: int, depth: float) -> tuple[Array, Array]:
    """Even steps in log λ, until its log density has fallen by `depth`, and their log shares."""
    width = jnp.sqrt(4 * depth / dof)
    low, high = -jnp.sqrt(width**2 + (2 * depth / dof) ** 2), jnp.log1p(width + depth / dof)
    x = low + (high - low) * np.linspace(0, 1, count, dtype=dof.dtype)
    return x, jax.nn.log_softmax(dof / 2 * (x - jnp.expm1(x)))


def as_gaussians(variance: Array, R: Array, dof: Array) -> tuple[Array, Array]:
    """The shares and standard deviations of Gaussians that add up to one output's distribution.

    `variance` is the one that it would have if its noise, of squared scale R, were Gaussian.
    """
    x, log_shares = _rule(jnp.minimum(dof, _MAX_DOF), _TAIL_NODES, _TAIL_DEPTH)
    # The widest are cut off where their variance would overflow.
    most = math.log(np.finfo(x.dtype).max) - 2 - jnp.log(jnp.maximum(jax.lax.stop_gradient(R), 1))
    variances = variance + R * jnp.expm1(jnp.minimum(-x, most))
    return jnp.exp(log_shares), la.safe_sqrt(jnp.maximum(variances, 0))


def _added_noise(R: Float[Array, "*steps m m"], weight: Float[Array, "*steps m"]) -> Array:
    """What the weights add to a noise covariance. Its correlations stay as they are."""
    factor = jax.lax.rsqrt(weight)
    return R * (factor[..., :, None] * factor[..., None, :] - 1)


def _match_outputs(v: Float[Array, " m"], S: Array, R: Array, dof: Array, usable: Array) -> Matched:
    """`match` for a step's innovations, of covariance S if their weights were one."""
    own, eye = la.diagonal(R), jnp.eye(len(v), dtype=v.dtype)
    usable = usable & (own > 0)
    v = jnp.where(usable, v, 0.0)
    found = match(v, la.diagonal(S) - own, own, dof, usable)

    def given_the_others(found: Matched, _: None) -> tuple[Matched, None]:
        both = usable[:, None] & usable[None, :]
        inverse = la.solve(jnp.where(both, S + _added_noise(R, found.weight), eye), eye)
        variance = 1 / la.diagonal(inverse)
        scale = jnp.minimum(own, variance * found.weight)
        s = variance - scale / found.weight
        return match(inverse @ v * variance, s, scale, dof, usable), None

    return found if len(v) == 1 else jax.lax.scan(given_the_others, found, length=_PASSES)[0]


def _reweighed(residual: Array, variance: Array, R: Array, weight: Array, dof: Array) -> Array:
    """New weights, from the smoothed residuals and signal variances that the old ones gave."""
    usable = ~jnp.isnan(residual) & (R > 0)
    # Take each observation's own share out again, to judge it by all the others.
    left = 1 - variance * weight / jnp.where(usable, R, 1.0)
    usable &= left > np.finfo(R.dtype).eps ** 0.5
    left = jnp.where(usable, left, 1.0)
    return match(jnp.where(usable, residual, 0.0) / left, variance / left, R, dof, usable).weight


def _widened(form: Form[Any], P: Any, H: la.Sparse, matched: Matched) -> Any:
    """P with more variance along each output. A gross outlier at least doubles that variance."""
    dtype, HP = form.dtype, form.rows(P, H)
    variances = jnp.sum(HP * H.dense(dtype), axis=1)
    directions = HP * la.inverse_where(variances > la.negligible(dtype), variances)[:, None]
    added = matched.extra_variance + matched.is_gross * jnp.where(variances > 0, variances, 0.0)

    def widen(P: Any, row: Any) -> tuple[Any, None]:
        return form.add_rank_one(P, *row), None

    return jax.lax.scan(widen, form.with_room(P, H.shape[0]), (directions, added))[0]
