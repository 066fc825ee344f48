"""Square roots of covariances, and the orthogonal transformations that update them."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .entries import Entry, is_constant, is_entries
from .loops import fold
from .ops import (
    Matrix,
    constant,
    diagonal,
    divide,
    greater,
    maximum,
    minimum,
    negligible,
    outer,
    reciprocal,
    rounding,
    sqrt,
    stored,
    where,
)


def _from(index: Any, column: Matrix) -> Matrix:
    """A column with the entries before an index set to zero."""
    return where(np.arange(len(column), dtype=np.int32) >= index, column, 0.0)


def cholesky(cov: Matrix, dtype: Any) -> Matrix:
    """The lower triangular L with L Lᵀ = cov, whose column is zero where cov is singular."""
    noise = rounding(dtype) / 4 * diagonal(cov)

    def eliminate(rest: Matrix, j: Any) -> tuple[Matrix, Matrix]:
        pivot = rest[j, j]
        lost = greater(noise[j], pivot) | greater(float(np.finfo(dtype).tiny), pivot)
        column = _from(j, rest[:, j]) * where(lost, 0.0, reciprocal(sqrt(where(lost, 1.0, pivot))))
        return rest - outer(column, column), column

    return fold(eliminate, cov, len(cov), cov)[1].T


def solve_lower(lower: Matrix, right: Matrix) -> Matrix:
    """X with X L = right, for L from `cholesky`. X ignores the directions that L lacks."""
    last = len(lower) - 1

    def substitute(rest: Matrix, k: Any) -> tuple[Matrix, Matrix]:
        j = last - k
        present = greater(lower[j, j], 0.0)
        column = rest[:, j] * where(present, reciprocal(where(present, lower[j, j], 1.0)), 0.0)
        return rest - outer(column, lower[j]), column

    return fold(substitute, right, len(lower), lower)[1][::-1].T


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """X with matrix X = right, by Gauss-Jordan elimination with pivoting. Dense only.

    Under `vmap` this is vector arithmetic, where LAPACK would be a call for each matrix.
    """
    rows = np.arange(len(matrix), dtype=np.int32)

    def eliminate(both: Array, j: Any) -> tuple[Array, None]:
        size = where(rows >= j, jnp.abs(both[:, j]), -1.0)
        best = (rows == jnp.argmax(size).astype(jnp.int32))[:, None]
        pivot = where(best, both, 0.0).sum(axis=0)
        both, pivot = where(best, both[j][None], both), pivot * reciprocal(pivot[j])
        return where((rows == j)[:, None], pivot[None], both - outer(both[:, j], pivot)), None

    both = jnp.concatenate([matrix, right], axis=1)
    return fold(eliminate, both, len(matrix), matrix)[0][:, len(matrix) :]


def concentrate(root: Matrix, row: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Mix the columns of a root so that a row's loadings on them fall into one column.

    Returns that column p, the root without it, and an indicator of the place left free, so
    that root rootᵀ = p pᵀ + rest restᵀ. If the row is zero, p is a column that the row could
    have loaded on, or zero.
    """
    return _rotate(root, row) if is_entries(root) else reflect(root, row)


def reflect(
    root: Float[Array, "rows columns"], row: Float[Array, " columns"], inline: bool = False
) -> tuple[Array, Array, Array]:
    """`concentrate` by one Householder reflection.

    Aiming at the row's largest entry keeps small columns accurate beside huge ones (Powell and
    Reid, 1969). `inline` spells the sums out, for loops that must hold no library call.
    """

    def reduce(combine: Any, x: Array) -> Array:
        if inline:
            return functools.reduce(combine, jnp.unstack(x, axis=-1))
        whole: Any = {jnp.add: jnp.sum, jnp.maximum: jnp.max, jnp.minimum: jnp.min}[combine]
        return whole(x, axis=-1)

    size, order = jnp.abs(row), jnp.arange(len(row), dtype=jnp.int32)
    place = order == reduce(
        jnp.minimum, jnp.where(size == reduce(jnp.maximum, size), order, len(row))
    )
    squares = reduce(jnp.add, row * row)
    present = ~(squares <= negligible(row.dtype))
    place &= present
    norm = sqrt(where(present, squares, 1.0))
    if row.dtype == np.float32:
        others = reduce(jnp.add, where(place, 0.0, row * row))
        norm = where(present, _refined(norm, reduce(jnp.add, where(place, size, 0.0)), others), 1.0)
    unit = where(present, row / norm, 0.0)
    lead = reduce(jnp.add, where(place, unit, 0.0))
    column = reduce(jnp.add, root * unit[None, :])
    aimed = reduce(jnp.add, where(place[None, :], root, 0.0))
    shift = (column + where(lead < 0, -aimed, aimed)) / (1 + jnp.abs(lead))
    rest = where(place[None, :], 0.0, root - outer(shift, unit))
    return column, rest, place.astype(root.dtype)


def _refined(norm: Matrix, largest: Matrix, others: Matrix) -> Matrix:
    """A norm again, from its largest term and the sum of squares of the others.

    The root of a number just above a square rounds down more often than up. Over a million
    steps in float32, that bias would add up to some per cent.
    """
    return largest + divide(others, where(greater(norm, 0.0), largest + norm, 1.0))


def _rotate(root: Matrix, row: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """`concentrate` by Givens rotations, shortest column first so that zeros survive."""
    filled = np.vectorize(lambda x: not is_constant(x, 0), otypes=[bool])(root)
    loaded = [j for j, x in enumerate(row) if not is_constant(x, 0)]
    loaded.sort(key=lambda j: (max(np.flatnonzero(filled[:, j]), default=-1), filled[:, j].sum()))
    rest, place = root.copy(), constant(np.zeros(len(row)), root)
    if not loaded:
        return constant(np.zeros(len(root)), root), rest, place
    column, length = root[:, loaded[0]], row[loaded[0]]
    rest[:, loaded[0]], place[loaded[0]] = 0.0, 1.0
    dtype = next((x.dtype for x in row if isinstance(x, Entry)), np.dtype(float))
    # A row of the root itself ends as (length, 0, ..., 0): say so rather than compute it.
    own = [i for i, other in enumerate(root) if all(other[j] is row[j] for j in loaded)]
    for j in loaded[1:]:
        column = column if j == loaded[1] else stored(column)
        longer = sqrt(length * length + row[j] * row[j])
        if dtype == np.float32:
            a, b = abs(length), abs(row[j])
            longer = stored(_refined(longer, maximum(a, b), minimum(a, b) * minimum(a, b)))
        absent = greater(negligible(dtype) ** 0.5, longer)
        divisor = where(absent, 1.0, longer)
        cos, sin = divide(where(absent, 1.0, length), divisor), divide(row[j], divisor)
        column, rest[:, j] = column * cos + root[:, j] * sin, root[:, j] * cos - column * sin
        length = longer
        column[own], rest[own, j] = length, 0.0
    if len(loaded) > 1:
        rest[:, loaded[-1]] = stored(rest[:, loaded[-1]])
    return column, rest, place


def triangularize(root: Matrix, size: int) -> tuple[Matrix, Matrix]:
    """Mix a wide root's columns so that its first `size` rows need only `size` of them.

    Returns those columns, upper triangular in the first rows, and what is left of later rows.
    Upper, because models in companion form put their noise at the top, where it then stays.
    """
    rows = np.arange(len(root), dtype=np.int32)

    def eliminate(rest: Matrix, k: Any) -> tuple[Matrix, Matrix]:
        i = size - 1 - k
        column, rest, _ = concentrate(rest, rest[i])
        return where((rows == i)[:, None], 0.0, rest), column

    rest, columns = fold(eliminate, root, size, root)
    rest = rest[size:]
    if is_entries(rest):
        rest = rest[:, [not all(is_constant(x, 0) for x in column) for column in rest.T]]
    return columns[::-1].T, rest
