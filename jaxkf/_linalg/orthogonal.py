"""Orthogonal transformations of the columns of a root, which leave root rootᵀ as it is.

Entries are mixed by Givens rotations, under which their zeros survive. Whole arrays are mixed by
reflections, which take a few operations whatever their size.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .entries import Entry, is_constant, is_entries, to_entries
from .loops import indices, over_indices
from .ops import (
    DType,
    Matrix,
    constant,
    diagonal,
    divide,
    greater,
    inverse_where,
    like,
    log,
    maximum,
    minimum,
    negligible,
    outer,
    sqrt,
    where,
)


class Rotation(NamedTuple):
    """The last rows of an orthogonal matrix, as (first, rest)."""

    first: Matrix
    rest: Matrix

    def times(self, x: Matrix) -> Matrix:
        """The product rest x."""
        return like(self.rest, x) @ x


class Reflection(NamedTuple):
    """A `Rotation` whose rest is diag(kept) - left rightᵀ."""

    first: Array
    kept: Array
    left: Array
    right: Array

    def times(self, x: Array) -> Array:
        return where(self.kept[:, None], x, 0.0) - outer(self.left, self.right @ x)


Orthogonal = Rotation | Reflection


def annihilate(
    corner: Matrix, row: Matrix, root: Matrix, dtype: DType
) -> tuple[Matrix, Matrix, Orthogonal]:
    """Find an orthogonal Θ with [[corner, row], [0, root]] Θ = [[length, 0], [column, rest]].

    Returns that column, that rest, and Θ without its first row, as a `Rotation` or a
    `Reflection`. The corner is zero or more.
    """
    if not is_entries(root):
        return _reflect(corner, row, root)
    size, width = root.shape
    array = constant(np.eye(1 + size + width, 1 + width, -size), root)
    array[: 1 + size] = 0.0
    # Even a corner of zero needs a column, or one of the root's would go if the row were zero.
    array[0, 0] = corner if isinstance(corner, Entry) else to_entries(np.asarray(corner, dtype))
    array[0, 1:], array[1 : 1 + size, 1:] = row, root
    column, rest = (x[1:] for x in _rotate(array, 0, 1 + size))
    return column[:size], rest[:size, 1:], Rotation(column[size:], rest[size:, 1:])


def _reflect(corner: Array, row: Array, root: Array) -> tuple[Array, Array, Reflection]:
    """`annihilate` by one Householder reflection, aimed at the largest entry of the first row.

    Aimed at the corner it is Potter's update. Aiming at the largest keeps small columns accurate
    beside huge ones (Powell and Reid, 1969); the corner's column then takes that one's place.
    """
    sizes, order = jnp.abs(row), jnp.arange(len(row), dtype=root.dtype)
    largest, squares = jnp.max(sizes), corner * corner + row @ row
    scale = 1 / sqrt(where(squares > negligible(root.dtype), squares, np.inf))
    first = jnp.min(where(sizes >= 0.9 * largest, order, np.inf))
    aimed = (order == first) & (largest * scale > corner * scale)
    unit = row * scale
    lead = jnp.sum(where(aimed, jnp.abs(unit), 0.0))
    left = (unit + where(aimed, jnp.sign(row), 0.0)) / (1 + where(lead > 0, lead, corner * scale))
    right = where(aimed, corner * scale, unit)
    rest = where(aimed[None, :], 0.0, root) - outer(root @ left, right)
    return root @ unit, rest, Reflection(unit, ~aimed, left, right)


def _rotate(root: Matrix, i: int, size: int) -> tuple[Matrix, Matrix]:
    """Gather row i into one column: that column, and the root without it.

    The column that is shortest within the first `size` rows goes first, so that zeros survive.
    """
    row = root[i]
    filled = np.vectorize(lambda x: not is_constant(x, 0), otypes=[bool])(root[:size])
    loaded = [j for j, x in enumerate(row) if not is_constant(x, 0)]
    loaded.sort(key=lambda j: (max(np.flatnonzero(filled[:, j])), filled[:, j].sum()))
    if not loaded:
        return constant(np.zeros(len(root)), root), root
    rest, column, length = root.copy(), root[:, loaded[0]], row[loaded[0]]
    rest[:, loaded[0]] = 0.0
    dtype = next((x.dtype for x in row if isinstance(x, Entry)), np.dtype(float))
    squares = length * length
    for j in loaded[1:]:
        # The squares are added up apart from the rotations, so that no root waits for another.
        squares = squares + row[j] * row[j]
        longer = _unbiased_length(length, row[j]) if dtype == np.float32 else sqrt(squares)
        absent = greater(negligible(dtype) ** 0.5, longer)
        divisor = where(absent, 1.0, longer)
        cos, sin = divide(where(absent, 1.0, length), divisor), divide(row[j], divisor)
        column, rest[:, j] = column * cos + root[:, j] * sin, root[:, j] * cos - column * sin
        length = column[i] = longer
        rest[i, j] = 0.0
    return column, rest


def _unbiased_length(a: Matrix, b: Matrix) -> Matrix:
    length = sqrt(a * a + b * b)
    # The root of a number just above a square rounds down more often than up. Over a million
    # steps in float32, that bias would add up to some per cent.
    long, short = maximum(abs(a), abs(b)), minimum(abs(a), abs(b))
    return long + divide(short * short, where(greater(length, 0.0), long + length, 1.0))


def gram_schmidt_step(rows: Array, i: Any, floor: Any = 0.0) -> tuple[Array, Array]:
    """Take the direction of row i out of every row. Also returns how much of it each row had.

    A row whose squares add up to no more than the `floor` has no direction, and changes nothing.

    Repeating this is modified Gram-Schmidt, which is Householder's method with zeros put before
    the rows (Björck and Paige, 1992). It needs no pivoting to keep small columns accurate beside
    huge ones.
    """
    products = rows @ rows[i]
    present = ~(products[i] <= negligible(rows.dtype) + floor)
    amounts = where(present, products / sqrt(where(present, products[i], 1.0)), 0.0)
    return rows - outer(products * inverse_where(present, products[i]), rows[i]), amounts


def triangularize(root: Matrix, size: int, floor: Matrix = None) -> tuple[Matrix, Matrix]:
    """Mix a wide root's columns so that its first `size` rows need only `size` of them.

    Returns those columns, upper triangular in the first rows, and what is left of later rows.
    Upper, because models in companion form put their noise at the top, where it then stays.
    A dense row whose remaining squares are at most its `floor` gets a column of zeros.
    """
    rows = indices(len(root))

    def rotate(rest: Matrix, i: int) -> tuple[Matrix, Matrix]:
        return _rotate(rest, i, size)[::-1]

    def project(rest: Array, i: Any) -> tuple[Array, Array]:
        rest, column = gram_schmidt_step(rest, i, 0.0 if floor is None else floor[i])
        return where((rows == i)[:, None], 0.0, rest), column

    step = rotate if is_entries(root) else project
    rest, columns = over_indices(step, root, size, root, reverse=True)
    rest = rest[size:]
    if is_entries(rest):
        rest = rest[:, [not all(is_constant(x, 0) for x in column) for column in rest.T]]
    return columns.T, rest


class Subspace(NamedTuple):
    """The space that some directions span."""

    basis: Float[Array, "n k"]  # The columns are orthonormal, or zero.
    complement: Float[Array, "n n"]  # This projection takes the space out of a vector.
    log_det: Float[Array, ""]  # It is that of the Gram matrix of the directions.


def spanned_by(directions: Float[Array, "n k"]) -> Subspace:
    """The span of a matrix's columns, which are independent but for any that are zero.

    Projecting it out of a least-squares solution gives the one of least norm.
    """
    size, count = directions.shape
    eye = jnp.eye(size, dtype=directions.dtype)
    columns, complement = triangularize(jnp.concatenate([directions.T, eye]), count)
    lengths = diagonal(columns[:count])
    return Subspace(columns[count:], complement, 2 * jnp.sum(log(where(lengths > 0, lengths, 1.0))))
