"""The three orthogonal reductions behind regression. None of them is ever differentiated."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .. import _running as running
from .lanes import series_last


def triangle(columns: Float[Array, "k rows"]) -> Float[Array, "k k"]:
    """The upper triangular R with Rᵀ R = Xᵀ X, given the columns of X, of at least k rows.

    Modified Gram-Schmidt is Householder's method on X with zeros stacked above it (Björck and
    Paige, 1992), so R is as accurate, whatever the order of the rows.
    """
    if not running.spells_regression(len(columns)):
        return jnp.linalg.qr(columns.T, mode="r")
    size = len(columns)

    def eliminate(columns: Array, j: Array) -> tuple[Array, Array]:
        products = jnp.where(jnp.arange(size) < j, 0, columns @ columns[j])
        return columns - la.outer(products * inverse(products[j]), columns[j]), products

    if not running.spells_regression(*columns.shape):
        _, products = lax.scan(eliminate, columns, jnp.arange(size))
    else:
        rows = []
        for j in range(size):
            row = columns @ columns[0]
            rows.append(jnp.pad(row, (j, 0)))
            columns = columns[1:] - la.outer(row[1:] * inverse(row[0]), columns[0])
        products = jnp.concatenate(rows).reshape(size, size)
    return products * jnp.sqrt(inverse(la.diagonal(products)))[:, None]


def inverse(squares: Array) -> Array:
    """One over a sum of squares, or zero if there is nothing in it."""
    return jnp.where(squares > la.negligible(squares.dtype), 1 / squares, 0)


def _dot(a: Array, b: Array, axis: int = 0) -> Array:
    """The sum of a b along an axis, spelled out so that it vectorises across series."""
    if not running.spells_regression(-(-a.shape[axis] // 2)):  # a triangle, with another below it
        return jnp.sum(a * b, axis)
    terms = map(jnp.multiply, jnp.unstack(a, axis=axis), jnp.unstack(b, axis=axis))
    return la.stored(functools.reduce(jnp.add, terms))


def _positions(x: Array) -> Array:
    return lax.broadcasted_iota(np.int32, x.shape, 0)


class Swept(NamedTuple):
    """The columns of [A | z], each less its regression on the pivots before it."""

    rest: Float[Array, "rows k+1"]
    mix: Float[Array, "k k+1"]
    """The combination of A's columns in each of them."""
    pivots: Float[Array, " k"]
    """The squared length of each pivot, penalty included; zero for a column that was none."""
    doubt: Float[Array, " k"]
    """The length that rounding alone could have left in each column."""


@series_last
def sweep(
    root: Float[Array, "rows k+1"],
    penalty: Float[Array, " k"],
    chosen: Bool[Array, " k"],
    error: Float[Array, " k"],
) -> Swept:
    """Take each chosen column out of the others, by Gram-Schmidt under a ridge penalty.

    A column without a penalty is passed over if it is no longer than the `error` of the columns
    that were mixed into it: it then depends on them.
    """
    rows, size, series = len(root), len(penalty), penalty.shape[1:]
    shape = (size, size + 1, *series)
    eye = lax.broadcasted_iota(np.int32, shape, 0) == lax.broadcasted_iota(np.int32, shape, 1)
    weights = jnp.concatenate([jnp.ones_like(root[:, 0]), penalty])
    bystanders = jnp.concatenate([~chosen, jnp.ones_like(chosen[:1])])

    def eliminate(stack: Array, j: Array) -> tuple[Array, Array]:
        column = stack[:, j]
        products = _dot((weights * column)[:, None], stack)
        doubt = _dot(jnp.abs(column[rows:]), error)
        usable = chosen[j] & ((penalty[j] > 0) | ~(products[j] <= doubt * doubt))
        pivot = jnp.where(usable, products[j], 0)
        shares = jnp.where(bystanders | (_positions(products) > j), products, 0)
        shares /= jnp.where(pivot > 0, pivot, jnp.inf)[None]
        return stack - column[:, None] * shares[None], pivot

    stack = jnp.concatenate([root, eye.astype(root.dtype)])
    stack, pivots = lax.scan(eliminate, stack, jnp.arange(size, dtype=np.int32))
    doubt = jnp.sum(jnp.abs(stack[rows:, :size]) * error[:, None], axis=0)
    return Swept(stack[:rows], stack[rows:], pivots, doubt)


@series_last
def bidiagonal(
    A: Float[Array, "rows k"], z: Float[Array, " rows"]
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The squares on and below the diagonal of the bidiagonal Uᵀ A V, where U starts with z.

    This is Golub and Kahan's reduction. Each reflection of the columns aims at the largest
    loading, which keeps small columns accurate beside huge ones.
    """

    def reduce(state: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        A, left, unused = state
        left = la.stored(left * jnp.sqrt(inverse(_dot(left, left)))[None])
        loadings = _dot(left[:, None], A)
        on = _dot(loadings, loadings)
        size = jnp.where(unused, jnp.abs(loadings), -1)
        aim = _positions(size) == lax.argmax(size, 0, np.int32)[None]
        scale = jnp.sqrt(inverse(on))[None]
        right = la.stored(jnp.where(scale > 0, loadings * scale, aim.astype(A.dtype)))
        lead = _dot(aim.astype(A.dtype), right)
        mirror = la.stored(jnp.where(aim, right + jnp.sign(lead)[None], right))

        A = la.stored(A - left[:, None] * loadings[None])
        left = _dot(A, right[None], axis=1)
        shift = _dot(A, mirror[None], axis=1) / (1 + jnp.abs(lead))[None]
        A = jnp.where(aim[None], 0, A - shift[:, None] * mirror[None])
        return (A, left, unused & ~aim), (on, _dot(left, left))

    return lax.scan(reduce, (A, z, jnp.ones(A.shape[1:], bool)), length=A.shape[1])[1]
