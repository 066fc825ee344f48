"""Fixed weights for features beside a state-space model, without making them states.

The filter's gains do not depend on y, so they whiten each feature just as they whiten y (de Jong,
1991). What is left is a Bayesian regression, whose groups of weights each learn a prior variance.
The result is that of `components.regression` with those variances as its prior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._pytree import changed
from .._statespace import LinearModel
from .._statespace.dispatch import Method
from .._statespace.passes import tasks
from .._statespace.system import Initial, System
from .features import membership

_ROUNDS = 3
# These limit a group's prior variance, as a multiple of the scale of the noise.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-8, 1e12


class Gains(NamedTuple):
    """What a model's filter does at each row, whatever the values.

    Attributes:
        gain: K, which is zero where y is missing.
        variance: S, that of the innovation.
        final_cov: P at the first step of the forecast.
    """

    gain: Float[Array, "rows n"]
    variance: Float[Array, " rows"]
    final_cov: Float[Array, "n n"]


class Weights(NamedTuple):
    """The posterior of the weights, whose covariance is `scale` times `cov`.

    Attributes:
        prior_vars: each weight's prior variance, over the scale.
        scale: the most likely common factor of all variances.
        log_likelihood: that at this scale.
    """

    mean: Float[Array, " k"]
    cov: Float[Array, "k k"]
    prior_vars: Float[Array, " k"]
    scale: Array
    log_likelihood: Array


class Solution(NamedTuple):
    """A regression's weights, the inverse of their precision, and its log-determinant."""

    mean: Float[Array, " k"]
    cov: Float[Array, "k k"]
    log_det: Array


def finite_system(model: LinearModel) -> System:
    """That of a candidate, whose prior is finite and whose noise is never zero.

    Neither can be seen of traced values, and allowing for them would make a pass far slower.
    """
    mean, cov = jnp.asarray(model.prior.mean), jnp.asarray(model.prior.cov)
    transition, observation = model._equations()
    initial = Initial(mean, cov, None, None, None, la.Sparse.of(cov).pattern)
    observation = changed(observation, may_be_noise_free=False)
    return System(initial, transition, observation, model._family.for_loops(mean.dtype))


def profile_likelihood(model: LinearModel, z: Float[Array, " rows"]) -> Array:
    """The log-likelihood once all variances are multiplied by the most likely factor."""
    found = Method("covariance").run("search", tasks.likelihood, finite_system(model), z[:, None])
    count = found.totals.ordinary
    mean_square = found.totals.squares / count
    scale = at_least_rounding(mean_square)
    return -(found.totals.log_det + count * (jnp.log(scale) + mean_square / scale)) / 2


def gains_of(model: LinearModel, seen: Bool[Array, " rows"], start: Array) -> Gains:
    """The gains for observations at these rows, of which none is at or after `start`."""
    F, Q, r = _transition(model), jnp.diag(model.transition_cov), model.observation_cov

    def step(covs: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        (P, at_start), (h, is_seen, is_start) = covs, row
        Ph = jnp.sum(P * h[:, None], axis=0)
        S = jnp.sum(h * Ph) + jnp.reshape(r, ())
        precision = la.inverse_where(is_seen, S)
        following = la.congruence(F, P - la.weighted_outer(Ph, precision)) + Q
        return (following, jnp.where(is_start, P, at_start)), (Ph * precision, S)

    first, is_start = jnp.asarray(model.prior.cov), jnp.arange(len(seen), dtype=np.int32) == start
    rows = observation_rows(model, len(seen)), seen, is_start
    (_, final_cov), (gain, variance) = jax.lax.scan(step, (first, first), rows)
    return Gains(gain, variance, final_cov)


def _transition(model: LinearModel) -> la.Sparse:
    return la.Sparse(jnp.asarray(model.transition), model._structure.patterns["transition"])


def filtered(
    model: LinearModel,
    gains: Gains,
    features: Float[Array, "rows k"],
    y: Float[Array, " rows"],
    *,
    keep_states: bool = False,
) -> Array:
    """The innovations of each feature and then of y, (rows, k + 1), or their filtered states.

    y starts from the prior's mean, and the features start from zero.
    """
    F = _transition(model)

    def step(mean: Array, row: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
        h, K, x, value = row
        # They are joined only here, so that candidates under vmap share one copy of the features.
        innovation = jnp.append(x, value) - jnp.sum(h[:, None] * mean, axis=0)
        mean = mean + K[:, None] * innovation[None]
        return F @ mean, mean if keep_states else innovation

    first = jnp.pad(jnp.asarray(model.prior.mean)[:, None], [(0, 0), (features.shape[1], 0)])
    rows = observation_rows(model, len(y)), gains.gain, features, y
    return jax.lax.scan(step, first, rows)[1]


def observation_rows(model: LinearModel, rows: int) -> Float[Array, "rows n"]:
    """h for each row, whether or not it varies."""
    size = len(model.prior.mean)
    return jnp.broadcast_to(jnp.reshape(model.observation, (-1, size)), (rows, size))


def regressed(
    innovations: Float[Array, "rows k+1"],
    variances: Float[Array, " rows"],
    seen: Bool[Array, " rows"],
    groups: tuple[int, ...],
    prior_vars: Float[Array, " k"],
) -> Weights:
    """Regress the last column's innovations on the others', from these prior variances onward."""
    dtype = innovations.dtype
    count = jnp.maximum(jnp.sum(seen, dtype=dtype), 1)
    white = la.where(seen[:, None], innovations * jax.lax.rsqrt(variances)[:, None], 0.0)
    log_det = jnp.sum(la.where(seen, jnp.log(variances), 0.0))

    def result(solution: Solution, prior_vars: Array) -> Weights:
        mean, cov, narrowing = solution
        errors = white @ jnp.append(-mean, 1)
        scale = at_least_rounding((jnp.sum(errors**2) + jnp.sum(mean**2 / prior_vars)) / count)
        narrowing += jnp.sum(jnp.log(prior_vars))
        height = -(count * (jnp.log(2 * np.pi * scale) + 1) + log_det + narrowing) / 2
        return Weights(mean, cov, prior_vars, scale, height)

    nothing = result(Solution(0 * prior_vars, jnp.diag(prior_vars), 0 * count), prior_vars)
    if not groups:
        return nothing
    gram, members = white.T @ white, membership(groups, dtype)

    def improved(last: Weights, is_first: Array) -> tuple[Weights, None]:
        """MacKay's (1992) step towards the variances of highest evidence."""
        sizes, known = (x @ members for x in (last.mean**2 / last.scale, determined(last)))
        better = members @ (sizes / jnp.maximum(known, la.rounding(dtype)))
        better = jnp.clip(better, _LEAST_VARIANCE, _MOST_VARIANCE)
        better = la.stop_gradient(jnp.where(is_first, prior_vars, better))
        return result(solve_ridge(gram, 1 / better), better), None

    return jax.lax.scan(improved, nothing, np.arange(_ROUNDS) == 0)[0]


def determined(weights: Weights) -> Float[Array, " k"]:
    """The share of each weight's prior variance that the data have removed."""
    return 1 - jnp.diagonal(weights.cov) / weights.prior_vars


def at_least_rounding(scale: Array) -> Array:
    """A scale of the noise, in units of a typical change. An exact line leaves only rounding."""
    return jnp.maximum(scale, la.rounding(scale.dtype) ** 2)


def solve_ridge(gram: Float[Array, "k+1 k+1"], precisions: Float[Array, " k"]) -> Solution:
    """Regress the last column on the others by the sweep operator (Goodnight, 1979).

    For matrices of this size it is quicker than LAPACK's threads, and it gives all three at once.
    """
    # Where columns repeat one another, a precision below the rounding of the sums would be lost.
    rounding = la.stop_gradient(la.rounding(gram.dtype) * 16 * abs(jnp.diagonal(gram)[:-1]))
    A = gram + jnp.diag(jnp.append(precisions + rounding, 0))
    scales = jnp.append(jax.lax.rsqrt(la.stop_gradient(jnp.diagonal(A)[:-1])), 1)
    eye = jnp.eye(len(A), dtype=A.dtype)

    def sweep(A: Array, j: Array) -> tuple[Array, Array]:
        # This one outer product also divides the pivot's row and column by the pivot. It leaves 2
        # too much on the diagonal, and loses no digits since no pivot is above one.
        row, pivot = A[j] - eye[j], A[j, j]
        return A - la.outer(row, la.computed_once(row / pivot)), pivot

    swept, pivots = jax.lax.scan(sweep, A * la.outer(scales, scales), jnp.arange(len(A) - 1))
    swept = (swept - 2 * eye) * la.outer(scales, scales)
    return Solution(swept[:-1, -1], -swept[:-1, :-1], jnp.sum(jnp.log(pivots / scales[:-1] ** 2)))
