"""Fixed weights for features beside a state-space model, without making them states.

The filter's gains do not depend on y, so they whiten each feature just as they whiten y (de Jong,
1991). What is left is a Bayesian regression, whose groups of weights each learn a prior variance.
The result is that of `components.regression` with those variances as its prior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._pytree import changed
from .._statespace import LinearModel
from .._statespace.dispatch import InOrder
from .._statespace.system import Initial, System, extended

TASKS = InOrder(has_root=False)  # The candidates are well conditioned, so P needs no root.

_ROUNDS = 3
_MAX_BLOCK = 16  # The normal equations are solved for this many weights at a time.
# These limit a group's prior variance, as a multiple of the scale of the noise.
_MIN_VARIANCE, _MAX_VARIANCE = 1e-8, 1e12


class Weights(NamedTuple):
    """The posterior of the weights, whose covariance is `scale` times `root` `root`ᵀ."""

    mean: Float[Array, " k"]
    root: Float[Array, "k k"]
    prior_vars: Float[Array, " k"]  # Each weight's prior variance, over the scale.
    scale: Array  # The most likely common factor of all variances.
    log_likelihood: Array  # That at this scale.

    @property
    def determined(self) -> Float[Array, " k"]:
        """The share of each weight's prior variance that the data have removed."""
        return 1 - jnp.sum(self.root**2, axis=1) / self.prior_vars

    def variances_of(self, loadings: Float[Array, "rows k"]) -> Float[Array, " rows"]:
        """Those of some sums of the weights, over the scale."""
        return jnp.sum((loadings @ self.root) ** 2, axis=1)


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
    found = TASKS.likelihood(finite_system(model), z[:, None], "search")
    count = found.totals.ordinary
    mean_square = found.totals.squares / count
    scale = _at_least_rounding(mean_square)
    return -(found.totals.log_det + count * (jnp.log(scale) + mean_square / scale)) / 2


def _with_columns(model: LinearModel, features: Float[Array, "rows k"]) -> System:
    """That of y = h x - features β + noise, with a column of the mean for each entry of β."""
    system = finite_system(model)
    mean = la.pad_zeros(system.initial.mean[:, None], features.shape[1], 0, 1)
    offset = la.pad_zeros(-features, 0, 1, 1)[:, None]
    observation = changed(system.observation, offset=offset)
    return changed(system, initial=changed(system.initial, mean=mean), observation=observation)


def innovations_of(model: LinearModel, features: Array, y: Array) -> tuple[Array, Array]:
    """What the filter leaves of each feature and then of y, (rows, k + 1); and their variances."""
    system, count = _with_columns(model, features), features.shape[1]
    mean, cov, _ = TASKS.in_columns(system, y[:, None], ("expected",)).by_step.beliefs.expected
    values = la.pad_zeros(jnp.where(jnp.isnan(y), 0, y)[:, None], count, 0, axis=1)
    # Beside a season that repeats exactly, float32 can round a variance to less than the noise's.
    return values - mean[:, 0], jnp.maximum(cov[:, 0, 0], jnp.reshape(model.observation_cov, ()))


def smoothed_columns(model: LinearModel, features: Array, y: Array, Z: Array) -> Any:
    """Smooth each feature and y likewise: the means of Z x, (rows, m, k + 1), and covariances."""
    return TASKS.run("smooth", _smooth, (), _with_columns(model, features), y[:, None], Z)


def _smooth(passes: Any, system: System, y: Array, Z: Array) -> tuple[Array, Array]:
    rows = passes.padded_steps(len(y))
    wanted = la.Sparse(la.pad_zeros(Z, 0, rows - len(y)), la.Sparse.of(Z[0]).pattern)
    found = passes.smooth(*extended(system, y, rows), wanted)
    return found.mean[: len(y)], found.cov[: len(y)]


def observation_rows(model: LinearModel, rows: int) -> Float[Array, "rows n"]:
    """h for each row, whether or not it varies."""
    size = len(model.prior.mean)
    return jnp.broadcast_to(jnp.reshape(model.observation, (-1, size)), (rows, size))


def regressed(
    innovations: Array, variances: Array, seen: Array, groups: tuple[int, ...], prior_vars: Array
) -> Weights:
    """Regress the last column's innovations on the others', from these prior variances onward."""
    dtype = innovations.dtype
    count = jnp.maximum(jnp.sum(seen, dtype=dtype), 1)
    white = jnp.where(seen[:, None], innovations * jax.lax.rsqrt(variances)[:, None], 0.0)
    log_det = jnp.sum(jnp.where(seen, jnp.log(variances), 0.0))

    def result(mean: Array, root: Array, narrowing: Array, prior_vars: Array) -> Weights:
        errors = white @ jnp.append(-mean, 1)
        scale = _at_least_rounding((jnp.sum(errors**2) + jnp.sum(mean**2 / prior_vars)) / count)
        narrowing += jnp.sum(jnp.log(prior_vars))
        height = -(count * (jnp.log(2 * np.pi * scale) + 1) + log_det + narrowing) / 2
        return Weights(mean, root, prior_vars, scale, height)

    nothing = result(0 * prior_vars, jnp.diag(prior_vars**0.5), 0 * count, prior_vars)
    if not groups:
        return nothing
    gram, members = white.T @ white, np.eye(max(groups) + 1, dtype=dtype)[list(groups)]

    def improved(last: Weights, is_first: Array) -> tuple[Weights, None]:
        """MacKay's (1992) step towards the variances of highest evidence."""
        sizes, known = (x @ members for x in (last.mean**2 / last.scale, last.determined))
        better = members @ (sizes / jnp.maximum(known, la.rounding(dtype)))
        better = jnp.clip(better, _MIN_VARIANCE, _MAX_VARIANCE)
        better = jax.lax.stop_gradient(jnp.where(is_first, prior_vars, better))
        return result(*solve_ridge(gram, 1 / better), better), None

    return jax.lax.scan(improved, nothing, np.arange(_ROUNDS) == 0)[0]


def _at_least_rounding(scale: Array) -> Array:
    """A scale of the noise, in units of a typical change. An exact line leaves only rounding."""
    return jnp.maximum(scale, la.rounding(scale.dtype) ** 2)


def solve_ridge(gram: Float[Array, "k+1 k+1"], precisions: Array) -> tuple[Array, Array, Array]:
    """Regress the last column on the others, by the normal equations.

    This gives the weights, a root of their covariance, and their precision's log-determinant.
    """
    # Where columns repeat one another, a precision below the rounding of the sums would be lost.
    rounding = jax.lax.stop_gradient(la.rounding(gram.dtype) * 16 * abs(la.diagonal(gram)[:-1]))
    inverse = _inverse_root(gram[:-1, :-1] + jnp.diag(precisions + rounding))
    mean = inverse.T @ (inverse @ gram[:-1, -1])
    return mean, inverse.T, -2 * jnp.sum(jnp.log(la.diagonal(inverse)))


def _inverse_root(A: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """L⁻¹, where L Lᵀ = A. By blocks, most of the work is products of matrices."""
    count = -(-len(A) // _MAX_BLOCK)
    size = -(-len(A) // count)
    eye, blocks = jnp.eye(size, dtype=A.dtype), np.arange(count * size, dtype=np.int32) // size

    def of_block(block: Array) -> Array:
        return la.solve_lower(la.cholesky(block), eye)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        # The columns before block j are free by now, so they hold what has become of the identity.
        rows = jax.lax.dynamic_slice_in_dim(rest, j * size, size)
        pivot = of_block(jax.lax.dynamic_slice_in_dim(rows, j * size, size, axis=1))
        rows = pivot @ jax.lax.dynamic_update_slice_in_dim(rows, eye, j * size, axis=1)
        of_root = jnp.where((blocks > j)[None], rows, 0.0)
        return jnp.where((blocks == j)[None], 0.0, rest) - of_root.T @ rows, rows - of_root

    if count == 1:
        return of_block(A)
    padded = jnp.eye(len(blocks), dtype=A.dtype).at[: len(A), : len(A)].set(A)
    rows = jax.lax.scan(eliminate, padded, jnp.arange(count, dtype=np.int32))[1]
    return rows.reshape(padded.shape)[: len(A), : len(A)]
