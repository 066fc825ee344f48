"""Square roots of covariances, and systems of equations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .loops import indices, over_indices
from .ops import (
    DType,
    Matrix,
    diagonal,
    greater,
    inverse_where,
    outer,
    reciprocal,
    rounding,
    sqrt,
    where,
)


def _from(index: Any, column: Matrix) -> Matrix:
    """A column with the entries before an index set to zero."""
    return where(indices(len(column)) >= index, column, 0.0)


def cholesky(cov: Matrix, dtype: DType) -> Matrix:
    """The lower triangular L with L Lᵀ = cov, whose column is zero where cov is singular."""
    smallest_pivots = rounding(dtype) / 4 * diagonal(cov)

    def eliminate(rest: Matrix, j: Any) -> tuple[Matrix, Matrix]:
        pivot = rest[j, j]
        singular = greater(smallest_pivots[j], pivot) | greater(float(np.finfo(dtype).tiny), pivot)
        column = _from(j, rest[:, j]) * where(
            singular, 0.0, reciprocal(sqrt(where(singular, 1.0, pivot)))
        )
        return rest - outer(column, column), column

    return over_indices(eliminate, cov, len(cov), cov)[1].T


def solve_lower(lower: Matrix, right: Matrix) -> Matrix:
    """X with X L = right, for L from `cholesky`. X ignores the directions that L lacks."""

    def substitute(rest: Matrix, j: Any) -> tuple[Matrix, Matrix]:
        column = rest[:, j] * inverse_where(greater(lower[j, j], 0.0), lower[j, j])
        return rest - outer(column, lower[j]), column

    return over_indices(substitute, right, len(lower), lower, reverse=True)[1].T


def variances_given_others(cov: Float[Array, "n n"]) -> Float[Array, " n"]:
    """One over the diagonal of a covariance's inverse; zero where it is singular. Dense only."""
    root = cholesky(cov, cov.dtype)
    inverse = solve_lower(root, jnp.eye(len(cov), dtype=cov.dtype))
    return inverse_where(diagonal(root) != 0, jnp.sum(inverse * inverse, axis=0))


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """X with matrix X = right, by Gauss-Jordan elimination with pivoting. Dense only.

    Under `vmap` this is vector arithmetic, where LAPACK would be a call for each matrix.
    """
    rows = indices(len(matrix))

    def eliminate(both: Array, j: Any) -> tuple[Array, None]:
        size = where(rows >= j, jnp.abs(both[:, j]), -1.0)
        best = (rows == jnp.argmax(size).astype(rows.dtype))[:, None]
        pivot = where(best, both, 0.0).sum(axis=0)
        both, pivot = where(best, both[j][None], both), pivot * reciprocal(pivot[j])
        return where((rows == j)[:, None], pivot[None], both - outer(both[:, j], pivot)), None

    both = jnp.concatenate([matrix, right], axis=1)
    return over_indices(eliminate, both, len(matrix), matrix)[0][:, len(matrix) :]
