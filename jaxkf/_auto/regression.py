"""Fixed weights for features beside a state-space model, without making them states.

The filter's gains do not depend on y, so they whiten each feature just as they whiten y (de Jong,
1991). What is left is a Bayesian regression, whose groups of weights each learn a prior variance.
The result is that of `components.regression` with those variances as its prior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._pytree import changed
from .._statespace import LinearModel
from .._statespace.dispatch import Method
from .._statespace.system import System, system_of
from .features import membership

_ROUNDS = 5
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
    """The posterior of the weights, whose covariance is `scale` root rootᵀ.

    Attributes:
        prior_vars: each weight's prior variance, over the scale.
        scale: the most likely common factor of all variances.
        log_likelihood: that at this scale.
    """

    mean: Float[Array, " k"]
    root: Float[Array, "k k"]
    prior_vars: Float[Array, " k"]
    scale: Array
    log_likelihood: Array


def gains_of(model: LinearModel, seen: Bool[Array, " rows"], start: Array) -> Gains:
    """The gains for observations at these rows, of which none is at or after `start`."""
    system = changed(system_of(model)[0], transition_count=start)
    y = jnp.where(seen, jnp.zeros((), model.prior.mean.dtype), np.nan)
    return Method("covariance").run("once", _gains, jax.lax.stop_gradient(system), y[:, None])


def _gains(passes: Any, system: System, y: Array) -> Gains:
    found = passes.forward_loop(system).run(y, lambda x: (x.update.gain.K, x.update.gain.S))
    gain, variance = la.all_dense(found.reports, y.dtype, (len(y),))
    return Gains(gain[:, 0], variance[:, 0], passes.final(found).cov)


def filtered(
    model: LinearModel, gains: Gains, columns: Float[Array, "rows k"], *, keep_states: bool = False
) -> Array:
    """Each column's innovations or, with `keep_states`, its filtered states (rows, n, k).

    The last column is y, and starts from the prior's mean. The others start from zero.
    """
    F = la.Sparse(jnp.asarray(model.transition), model._structure.patterns["transition"])

    def step(mean: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        h, K, y = row
        innovation = y - jnp.sum(h[:, None] * mean, axis=0)
        mean = mean + K[:, None] * innovation[None]
        return F @ mean, mean if keep_states else innovation

    first = jnp.pad(jnp.asarray(model.prior.mean)[:, None], [(0, 0), (columns.shape[1] - 1, 0)])
    return jax.lax.scan(step, first, (observation_rows(model, len(columns)), gains.gain, columns))[
        1
    ]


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

    def result(mean: Array, root: Array, prior_vars: Array) -> Weights:
        errors = white @ jnp.append(-mean, 1)
        squares = jnp.sum(errors**2) + jnp.sum(mean**2 / prior_vars)
        scale = at_least_rounding(squares / count)
        narrowing = jnp.sum(jnp.log(prior_vars / jnp.diagonal(root) ** 2))
        height = -(count * (jnp.log(2 * np.pi * scale) + 1) + log_det + narrowing) / 2
        return Weights(mean, root, prior_vars, scale, height)

    nothing = result(jnp.zeros_like(prior_vars), jnp.diag(jnp.sqrt(prior_vars)), prior_vars)
    if not groups:
        return nothing
    gram, members = white.T @ white, membership(groups, dtype)

    def improved(carry: tuple[Array, Weights], _: None) -> tuple[tuple[Array, Weights], None]:
        """MacKay's (1992) step towards the variances of highest evidence."""
        prior_vars = carry[0]
        mean, lower = solve_ridge(gram, 1 / prior_vars)
        root = solve_triangular(lower, jnp.eye(len(lower), dtype=dtype), lower=True).T
        found = result(mean, root, prior_vars)
        sizes, known = (x @ members for x in (mean**2 / found.scale, determined(found)))
        better = members @ (sizes / jnp.maximum(known, la.rounding(dtype)))
        better = jnp.clip(better, _LEAST_VARIANCE, _MOST_VARIANCE)
        return (la.stop_gradient(better), found), None

    return jax.lax.scan(improved, (prior_vars, nothing), length=_ROUNDS)[0][1]


def determined(weights: Weights) -> Float[Array, " k"]:
    """The share of each weight's prior variance that the data have removed."""
    return 1 - jnp.sum(weights.root**2, axis=1) / weights.prior_vars


def at_least_rounding(scale: Array) -> Array:
    """A scale of the noise, in units of a typical change. An exact line leaves only rounding."""
    return jnp.maximum(scale, la.rounding(scale.dtype) ** 2)


def solve_ridge(gram: Float[Array, "k+1 k+1"], precisions: Array) -> tuple[Array, Array]:
    """The weights of the last column on the others, and the Cholesky factor of their precision."""
    # Where columns repeat one another, a precision below the rounding of the sums would be lost.
    rounding = la.stop_gradient(la.rounding(gram.dtype) * 16 * abs(jnp.diagonal(gram)[:-1]))
    lower = jnp.linalg.cholesky(gram[:-1, :-1] + jnp.diag(precisions + rounding))
    return cho_solve((lower, True), gram[:-1, -1]), lower
