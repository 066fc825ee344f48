"""Square roots of covariances, and systems of equations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .ops import diagonal, indices, inverse_where, over_indices, reciprocal, rounding


def cholesky(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular L with L Lᵀ = cov, whose column is zero where cov is singular."""
    smallest_pivots = rounding(cov.dtype) / 4 * diagonal(cov)

    def eliminate(rest: Array, j: Any) -> tuple[Array, Array]:
        pivot = rest[j, j]
        singular = (pivot < smallest_pivots[j]) | (pivot < np.finfo(cov.dtype).tiny)
        scale = inverse_where(~singular, jnp.sqrt(jnp.where(singular, 1.0, pivot)))
        column = jnp.where(indices(len(cov)) >= j, rest[:, j], 0.0) * scale
        return rest - jnp.outer(column, column), column

    return over_indices(eliminate, cov, len(cov))[1].T


def solve_lower(lower: Float[Array, "n n"], right: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """X with X L = right, for L from `cholesky`. X ignores the directions that L lacks."""

    def substitute(rest: Array, j: Any) -> tuple[Array, Array]:
        column = rest[:, j] * inverse_where(lower[j, j] > 0, lower[j, j])
        return rest - jnp.outer(column, lower[j]), column

    return over_indices(substitute, right, len(lower), reverse=True)[1].T


def variances_given_others(cov: Float[Array, "n n"]) -> Float[Array, " n"]:
    """One over the diagonal of a covariance's inverse; zero where it is singular."""
    root = cholesky(cov)
    inverse = solve_lower(root, jnp.eye(len(cov), dtype=cov.dtype))
    return inverse_where(diagonal(root) != 0, jnp.sum(inverse * inverse, axis=0))


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """X with matrix X = right."""
    return solve_with_log_det(matrix, right)[0]


def solve_with_log_det(
    matrix: Float[Array, "n n"], right: Float[Array, "n k"]
) -> tuple[Float[Array, "n k"], Float[Array, ""]]:
    """`solve` and the log of the determinant's size, by Gauss-Jordan elimination with pivoting.

    Under `vmap` this is vector arithmetic, where LAPACK would be a call for each matrix.
    """
    rows = indices(len(matrix))

    def eliminate(both: Array, j: Any) -> tuple[Array, Array]:
        size = jnp.where(rows >= j, jnp.abs(both[:, j]), -1.0)
        best = (rows == jnp.argmax(size).astype(rows.dtype))[:, None]
        row = jnp.where(best, both, 0.0).sum(axis=0)
        both, scaled = jnp.where(best, both[j][None], both), row * reciprocal(row[j])
        others = both - jnp.outer(both[:, j], scaled)
        return jnp.where((rows == j)[:, None], scaled[None], others), row[j]

    both, pivots = over_indices(eliminate, jnp.concatenate([matrix, right], axis=1), len(matrix))
    return both[:, len(matrix) :], jnp.sum(jnp.log(abs(pivots)))
