"""Orthogonal transformations of the columns of a root, which leave root rootᵀ as it is."""

import functools
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .ops import diagonal, indices, inverse_where, negligible, over_indices, recognizable


class Orthogonal(Protocol):
    """An orthogonal matrix without its first row, as [first, rest]."""

    @property
    def first(self) -> Float[Array, " k"]: ...

    def times(self, x: Float[Array, "k columns"]) -> Float[Array, "k columns"]:
        """The product rest x."""


class Reflection(NamedTuple):
    """An `Orthogonal` whose rest is diag(kept) - left rightᵀ."""

    first: Array
    kept: Array
    left: Array
    right: Array

    def times(self, x: Array) -> Array:
        return jnp.where(self.kept[:, None], x, 0.0) - jnp.outer(self.left, self.right @ x)


def annihilate(
    corner: Float[Array, ""], row: Float[Array, " k"], root: Float[Array, "n k"]
) -> tuple[Float[Array, " n"], Float[Array, "n k"], Reflection]:
    """Find an orthogonal Θ with [[corner, row], [0, root]] Θ = [[length, 0], [column, rest]].

    Returns that column, that rest, and Θ without its first row. The corner is zero or more.

    Θ is one Householder reflection. Aimed at the corner it would be Potter's update. Aiming at the
    largest entry of the first row keeps small columns accurate beside huge ones (Powell and Reid,
    1969), and the corner's column then takes that one's place.
    """
    sizes, order = jnp.abs(row), jnp.arange(len(row), dtype=root.dtype)
    largest, squares = jnp.max(sizes), corner * corner + row @ row
    scale = 1 / jnp.sqrt(jnp.where(squares > negligible(root.dtype), squares, np.inf))
    first = jnp.min(jnp.where(sizes >= 0.9 * largest, order, np.inf))
    aimed = (order == first) & (largest * scale > corner * scale)
    unit = row * scale
    lead = jnp.sum(jnp.where(aimed, jnp.abs(unit), 0.0))
    left = (unit + jnp.where(aimed, jnp.sign(row), 0.0)) / (
        1 + jnp.where(lead > 0, lead, corner * scale)
    )
    right = jnp.where(aimed, corner * scale, unit)
    rest = jnp.where(aimed[None, :], 0.0, root) - jnp.outer(root @ left, right)
    return root @ unit, rest, Reflection(unit, ~aimed, left, right)


def _gram_schmidt_step(rows: Array, i: Any, floor: Any) -> tuple[Array, Array]:
    """Take the direction of row i out of every row. Also returns how much of it each row had.

    A row whose squares add up to no more than the `floor` has no direction, and changes nothing.

    Repeating this is modified Gram-Schmidt, which is Householder's method with zeros put before
    the rows (Björck and Paige, 1992). It needs no pivoting to keep small columns accurate beside
    huge ones.
    """
    products = rows @ rows[i]
    present = ~(products[i] <= negligible(rows.dtype) + floor)
    amounts = jnp.where(present, products / jnp.sqrt(jnp.where(present, products[i], 1.0)), 0.0)
    return rows - jnp.outer(products * inverse_where(present, products[i]), rows[i]), amounts


@functools.partial(recognizable, static_argnums=1)
def triangularize(root: Array, size: int, floor: Array | None = None) -> tuple[Array, Array]:
    """Mix a wide root's columns so that its first `size` rows need only `size` of them.

    Returns those columns, upper triangular in the first rows, and what is left of later rows.
    Upper, because models in companion form put their noise at the top, where it then stays.
    A row whose remaining squares are at most its `floor` gets a column of zeros.
    """
    rows = indices(len(root))

    def project(rest: Array, i: Any) -> tuple[Array, Array]:
        rest, column = _gram_schmidt_step(rest, i, 0.0 if floor is None else floor[i])
        return jnp.where((rows == i)[:, None], 0.0, rest), column

    rest, columns = over_indices(project, root, size, reverse=True)
    return columns.T, rest[size:]


class Subspace(NamedTuple):
    """The space that some directions span."""

    basis: Float[Array, "n k"]  # The columns are orthonormal, or zero.
    complement: Float[Array, "n n"]  # This projection takes the space out of a vector.
    log_det: Float[Array, ""]  # The log determinant of the directions' Gram matrix.


def spanned_by(directions: Float[Array, "n k"]) -> Subspace:
    """The span of a matrix's columns, which are independent but for any that are zero.

    Projecting it out of a least-squares solution gives the one of least norm.
    """
    size, count = directions.shape
    eye = jnp.eye(size, dtype=directions.dtype)
    columns, complement = triangularize(jnp.concatenate([directions.T, eye]), count)
    lengths = diagonal(columns[:count])
    return Subspace(
        columns[count:], complement, 2 * jnp.sum(jnp.log(jnp.where(lengths > 0, lengths, 1.0)))
    )
