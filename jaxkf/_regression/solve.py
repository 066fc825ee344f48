"""From a fold and a prior to the posterior and the evidence."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian.diffuse import exact_product
from .derivatives import Ridge, relative, with_derivatives
from .fold import Fold
from .kernels import sweep
from .priors import Prior, in_terms_of


class Solution(NamedTuple):
    """ξ = mean + root w + flat δ, with w standard normal and nothing known of δ."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    """root rootᵀ, which unlike the root has derivatives."""
    root: Float[Array, "n n"]
    flat: Float[Array, "n n"]
    log_likelihood: Float[Array, ""]


def solve(fold: Fold, prior: Prior, noise_var: Array) -> Solution:
    """The posterior."""
    fold, error = in_terms_of(prior, fold)
    fixed, finite = prior.var == 0, (prior.var > 0) & (prior.var < jnp.inf)
    var, unit = jnp.where(finite, prior.var, 1), la.stop_gradient(noise_var)
    penalty = jnp.where(finite, unit / la.stop_gradient(var), 0)

    rest, mix, pivots, rounding_error = sweep(fold.root, penalty, ~fixed, error)
    mean, used = -mix[:, -1], pivots > 0
    root = mix[:, :-1] * jnp.where(used, lax.rsqrt(pivots), 0)[None, :]
    misfit = jnp.sum(rest[:, -1] ** 2) + jnp.sum(penalty * mean**2)
    log_det = jnp.sum(jnp.log(jnp.where(used, pivots, 1)))

    # What is left of a column that depends on earlier ones is a direction that no row sees.
    spread = jnp.sqrt(jnp.sum(root * root, axis=1))
    unseen = (~fixed & ~used)[None, :] & (jnp.abs(mix[:, :-1]) > la.outer(spread, rounding_error))
    flat = jnp.where(unseen, mix[:, :-1], 0)

    if prior.may_be_flat:
        mean, root, flat, volume = lax.cond(
            running.any_series(jnp.any(unseen)),
            _least_norm,
            lambda *same: (*same, jnp.zeros_like(log_det)),
            *(mean, root, flat),
        )
        log_det += volume

    noise = relative(noise_var)
    tightness = jnp.where(finite, noise / relative(var), 1)
    mean, cov, log_det, misfit = with_derivatives(
        Ridge(mean, root @ root.T, log_det, misfit),
        root,
        fold.gram,
        penalty * tightness,
        jnp.where(fixed, prior.var, 0) / unit / noise,
    )
    count, absorbed = fold.observed.astype(mean.dtype), jnp.sum(used & ~finite, dtype=mean.dtype)
    log_penalty = jnp.log(jnp.where(finite, penalty, 1)) + jnp.log(tightness)
    log_det += fold.log_vars - jnp.sum(log_penalty) + count * math.log(2 * math.pi)
    log_det += (count - absorbed) * (jnp.log(unit) + jnp.log(noise))
    cov, root = cov * noise_var, root * jnp.sqrt(unit)

    if prior.basis is not None:
        basis, size = la.stop_gradient(prior.basis), len(prior.basis)
        mean, cov = prior.basis @ mean, prior.basis @ cov @ prior.basis.T
        root, flat = la.triangularize(basis @ root, size)[0], exact_product(basis, flat[:, -size:])
        cov = la.straight_through(root @ root.T, cov)
    mean = mean if prior.mean is None else prior.mean + mean
    return Solution(mean, cov, root, flat, -(log_det + misfit / unit / noise) / 2)


def _least_norm(mean: Array, root: Array, flat: Array) -> tuple[Array, Array, Array, Array]:
    """Take the flat directions out of the mean and the root, as a very wide prior would.

    Also returns an orthonormal basis of them, and the log determinant of flatᵀ flat.
    """
    space = la.spanned_by(flat)
    projected = la.triangularize(space.complement @ root, len(mean))[0]
    root = jnp.where(jnp.any(flat != 0), projected, root)
    return space.complement @ mean, root, space.basis, space.log_det
