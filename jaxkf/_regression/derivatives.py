"""Derivatives of a ridge regression, to any order, without differentiating a factorisation.

Each formula here updates a solution exactly for a change in the problem. The change is zero
but has derivatives, so the solution keeps its accurate value and acquires them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _linalg as la
from .fold import change_of


class Ridge(NamedTuple):
    """The minimum `misfit` of |z - A ξ|² + Σ penalty ξ², at ξ = `mean`."""

    mean: Float[Array, " k"]
    cov: Float[Array, "k k"]
    """The inverse of Aᵀ A + diag(penalty)."""
    log_det: Float[Array, ""]
    """The log determinant of Aᵀ A + diag(penalty)."""
    misfit: Float[Array, ""]


def with_derivatives(
    ridge: Ridge, root: Array, gram: Array, penalty: Array, freedom: Array
) -> Ridge:
    """A solution that follows [A | z]ᵀ [A | z], the penalty, and any prior variance of zero."""
    tilted = _tilted(ridge, root, change_of(gram + jnp.diag(jnp.pad(penalty, (0, 1)))))
    return Ridge(*map(la.straight_through, ridge, _released(tilted, gram, change_of(freedom))))


def relative(x: Array) -> Array:
    """x over its own value: a one whose higher derivatives stay in range, whatever x's units."""
    return 1 + change_of(x) / la.stop_gradient(x)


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
