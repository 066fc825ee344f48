"""A prior in terms of independent unknowns, and its posterior and evidence given a fold."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, is_valid, valid_or_nan
from .._gaussian.diffuse import exact_product
from .._gaussian.gaussian import Parts, differentiable_root, parts_of
from .._pytree import changed, record, static
from .fold import Fold, Reduction, change_of, mixed


@record
class Prior:
    """ξ = mean + basis u with u ~ N(0, diag(var)). None stands for zero, or for the identity."""

    var: Float[Array, " k"]
    mean: Float[Array, " n"] | None = None
    basis: Float[Array, "n k"] | None = None
    may_be_flat: bool = static(default=False)  # Whether the data could leave a direction unknown.

    @property
    def is_valid(self) -> Array:
        mean = 0.0 if self.mean is None else self.mean
        return jnp.all(self.var >= 0) & jnp.all(jnp.isfinite(mean))

    def scaled(self, scale: Array) -> "Prior":
        """The prior with its finite variances multiplied."""
        flat = jnp.isinf(self.var)
        return changed(self, var=jnp.where(flat, jnp.inf, jnp.where(flat, 0, self.var) * scale))


@running.jit(static_argnums=1)
@la.full_precision
def factored(g: Gaussian, may_be_flat: bool) -> Prior:
    """Any Gaussian as a `Prior`, whose basis is a root of the covariance."""
    mean, cov, _, flat, _ = parts = parts_of(g)
    assert flat is not None
    root = differentiable_root(parts)
    # Where the root lacks a column, an unknown of zero variance keeps the derivative alive.
    lacking = jnp.all(root == 0, axis=0)
    var = jnp.where(lacking, change_of(la.diagonal(cov - root @ root.T)), 1)
    basis = root + jnp.diag(lacking.astype(mean.dtype))
    if may_be_flat:
        unknown = jnp.where(jnp.any(flat != 0, axis=0), np.inf, jnp.zeros_like(mean))
        var, basis = jnp.concatenate([var, unknown]), jnp.concatenate([basis, flat], axis=1)
    return Prior(valid_or_nan(var, is_valid(g)), mean, basis, may_be_flat)


def in_terms_of(prior: Prior, fold: Fold) -> tuple[Fold, Float[Array, " k"]]:
    """The fold of a regression on the prior's own unknowns, and the error in its columns."""
    if prior.basis is None:
        return fold, fold.error[:-1]
    mix = block_diag(prior.basis, jnp.ones((1, 1), prior.basis.dtype))
    return mixed(fold, mix), fold.error[:-1] @ jnp.abs(lax.stop_gradient(prior.basis))


def residual_squares(fold: Fold, prior: Prior, mean: Array) -> Array:
    """The sum of the squares of z - A mean, in the units of the fold."""
    weights = jnp.append(mean if prior.mean is None else mean - prior.mean, -jnp.ones_like(mean[0]))
    return jnp.sum((fold.root @ weights) ** 2) + weights @ fold.gram_change @ weights


def solve(fold: Fold, prior: Prior, noise_var: Array) -> tuple[Parts, Float[Array, ""]]:
    """The posterior and the log evidence. The posterior's `cov` has derivatives; its root none."""
    fold, error = in_terms_of(prior, fold)
    fixed, finite = prior.var == 0, (prior.var > 0) & (prior.var < jnp.inf)
    var, unit = jnp.where(finite, prior.var, 1), lax.stop_gradient(noise_var)
    penalty = jnp.where(finite, unit / lax.stop_gradient(var), 0)

    rest, mix, pivots, rounding_error = sweep(fold.root, penalty, ~fixed, error)
    mean, used = -mix[:, -1], pivots > 0
    root = mix[:, :-1] * jnp.where(used, lax.rsqrt(pivots), 0)[None, :]
    misfit = jnp.sum(rest[:, -1] ** 2) + jnp.sum(penalty * mean**2)
    log_det = jnp.sum(jnp.log(jnp.where(used, pivots, 1)))

    # What is left of a column that depends on earlier ones is a direction that no row sees.
    spread = jnp.sqrt(jnp.sum(root * root, axis=1))
    unseen = (~fixed & ~used)[None, :] & (jnp.abs(mix[:, :-1]) > jnp.outer(spread, rounding_error))
    flat = jnp.where(unseen, mix[:, :-1], 0)

    if prior.may_be_flat:
        mean, root, flat, volume = lax.cond(
            running.any_series(jnp.any(unseen)),
            _least_norm,
            lambda *same: (*same, jnp.zeros_like(log_det)),
            *(mean, root, flat),
        )
        log_det += volume

    # In value, `noise` and `tightness` are ones and `freedom` is zero. They carry the derivatives.
    noise = _relative(noise_var)
    tightness = jnp.where(finite, noise / _relative(var), 1)
    ridge = Ridge(mean, root @ root.T, log_det, misfit)
    freedom = jnp.where(fixed, prior.var, 0) / unit / noise
    ridge = _with_derivatives(ridge, root, fold.gram, penalty * tightness, freedom)
    mean, cov, log_det, misfit = ridge
    count, absorbed = fold.observed.astype(mean.dtype), jnp.sum(used & ~finite, dtype=mean.dtype)
    log_penalty = jnp.log(jnp.where(finite, penalty, 1)) + jnp.log(tightness)
    log_det += fold.log_vars - jnp.sum(log_penalty) + count * math.log(2 * math.pi)
    log_det += (count - absorbed) * (jnp.log(unit) + jnp.log(noise))
    cov, root = cov * noise_var, root * jnp.sqrt(unit)

    if prior.basis is not None:
        basis, size = lax.stop_gradient(prior.basis), len(prior.basis)
        mean, cov = prior.basis @ mean, prior.basis @ cov @ prior.basis.T
        root, flat = la.triangularize(basis @ root, size)[0], exact_product(basis, flat[:, -size:])
        cov = la.straight_through(root @ root.T, cov)
    mean = mean if prior.mean is None else prior.mean + mean
    return Parts(mean, cov, root, flat, untouched=False), -(log_det + misfit / unit / noise) / 2


def row_times(vector: Array, matrix: Array) -> Array:
    """``vector @ matrix``. In these loops XLA runs a sum of terms more quickly than a product."""
    return jnp.sum(vector[:, None] * matrix, axis=0)


@Reduction
def sweep(
    root: Float[Array, "rows k+1"], penalty: Float[Array, " k"], chosen: Array, error: Array
) -> tuple[Float[Array, "rows k+1"], Float[Array, "k k+1"], Float[Array, " k"], Float[Array, " k"]]:
    """Take each chosen column of [A | z] out of the others, by Gram-Schmidt under a ridge penalty.

    A column without a penalty is passed over if it is no longer than the `error` of the columns
    that were mixed into it: it then depends on them.

    The results are what is left of each column; the combination of A's columns in it; the squared
    length of each pivot with its penalty, or zero if it was none; and each column's rounding error.
    """
    rows, size = len(root), len(penalty)
    weights = jnp.concatenate([jnp.ones_like(root[:, 0]), penalty])
    never_pivots = jnp.append(~chosen, True)

    # Below each column stands the combination of A's columns that it has become.
    def eliminate(stack: Array, j: Any) -> tuple[Array, Array]:
        column = stack[:, j]
        products = row_times(weights * column, stack)
        rounding_error = jnp.abs(column[rows:]) @ error
        usable = chosen[j] & ((penalty[j] > 0) | ~(products[j] <= rounding_error * rounding_error))
        pivot = jnp.where(usable, products[j], 0)
        shares = jnp.where(never_pivots | (la.indices(size + 1) > j), products, 0)
        return stack - jnp.outer(column, shares / jnp.where(pivot > 0, pivot, jnp.inf)), pivot

    stack = jnp.concatenate([root, jnp.eye(size, size + 1, dtype=root.dtype)])
    stack, pivots = lax.scan(eliminate, stack, la.indices(size))
    return stack[:rows], stack[rows:], pivots, error @ jnp.abs(stack[rows:, :size])


def _least_norm(mean: Array, root: Array, flat: Array) -> tuple[Array, Array, Array, Array]:
    """Take the flat directions out of the mean and the root, as a very wide prior would.

    Also returns an orthonormal basis of them, and the log determinant of flatᵀ flat.
    """
    space = la.spanned_by(flat)
    projected = la.triangularize(space.complement @ root, len(mean))[0]
    root = jnp.where(jnp.any(flat != 0), projected, root)
    return space.complement @ mean, root, space.basis, space.log_det


class Ridge(NamedTuple):
    """The minimum `misfit` of |z - A ξ|² + Σ penalty ξ², at ξ = `mean`."""

    mean: Float[Array, " k"]
    cov: Float[Array, "k k"]  # The inverse of Aᵀ A + diag(penalty).
    log_det: Float[Array, ""]  # The log determinant of Aᵀ A + diag(penalty).
    misfit: Float[Array, ""]


def _with_derivatives(
    ridge: Ridge, root: Array, gram: Array, penalty: Array, freedom: Array
) -> Ridge:
    """A solution that follows [A | z]ᵀ [A | z], the penalty, and any prior variance of zero.

    No factorisation is differentiated. Each formula below updates a solution exactly for a change
    in the problem. The change is zero but has derivatives, to any order, so the solution keeps its
    accurate value and acquires them.
    """
    tilted = _tilted(ridge, root, change_of(gram + jnp.diag(jnp.pad(penalty, (0, 1)))))
    return Ridge(*map(la.straight_through, ridge, _released(tilted, gram, change_of(freedom))))


def _relative(x: Array) -> Array:
    """x over its own value: a one whose higher derivatives stay in range, whatever x's units."""
    return 1 + change_of(x) / lax.stop_gradient(x)


def _tilted(ridge: Ridge, root: Array, change: Array) -> Ridge:
    """The solution once wᵀ change w is added to the misfit, where w = (ξ, -1).

    It goes through the root of the covariance, so that the condition number is not squared.
    """
    pull = change[:, :-1] @ ridge.mean - change[:, -1]
    shrink, growth = _near_identity(root.T @ change[:-1, :-1] @ root)
    step = root @ (shrink @ (pull[:-1] @ root))
    misfit = ridge.misfit + (ridge.mean - step) @ pull[:-1] - pull[-1]
    return Ridge(ridge.mean - step, root @ shrink @ root.T, ridge.log_det + growth, misfit)


def _released(ridge: Ridge, gram: Array, var: Array) -> Ridge:
    """The solution once coefficients that were fixed at zero are given a variance."""
    information = gram[:-1, :-1]
    score = gram[:-1, -1] - information @ ridge.mean
    response = jnp.eye(len(var), dtype=var.dtype) - ridge.cov @ information
    shrink, growth = _near_identity(information @ response * var[None, :])
    cov = var[:, None] * shrink
    return Ridge(
        ridge.mean + response @ (cov @ score),
        ridge.cov + response @ cov @ response.T,
        ridge.log_det + growth,
        ridge.misfit - score @ cov @ score,
    )


@jax.custom_jvp
@la.full_precision
def _near_identity(E: Array) -> tuple[Array, Array]:
    """The inverse and the log determinant of I + E, at E = 0."""
    # The second-order terms serve a Hessian through `lax.scan`, which can forget the rule below.
    square = E @ E
    return jnp.eye(len(E), dtype=E.dtype) - E + square, jnp.trace(E - square / 2)


@_near_identity.defjvp
@la.full_precision
def _near_identity_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, log_det = _near_identity(*primals)
    relative_change = inverse @ tangents[0]
    return (inverse, log_det), (-relative_change @ inverse, jnp.trace(relative_change))
