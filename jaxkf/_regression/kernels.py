"""The three orthogonal reductions behind regression. None of them is ever differentiated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .. import _running as running

# Within these limits, code that is written out beats loops and library calls.
_MAX_UNROLLED_COLUMNS, _MIN_UNROLLED_ROWS = 16, 64
# Triangles are small, so the series lie along the last axis and fill the vector units. The chunk is
# not a power of two, whose strides would all compete for the same lines of the cache.
_FOR_TRIANGLES = running.Layout(
    chunk=88, series_last=True, max_unrolled_sum=2 * _MAX_UNROLLED_COLUMNS, store_above=8
)


@dataclasses.dataclass(frozen=True)
class Reduction(running.Kernel):
    """A function of one series that has no derivative, and the layout in which a batch runs it."""

    function: Callable[..., Any]
    layout: running.Layout = _FOR_TRIANGLES

    def __call__(self, *arguments: Any) -> Any:
        return running.call(self, *lax.stop_gradient(arguments))

    @la.full_precision
    def plain(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def choose(self, setting: running.Setting, *_: Any) -> tuple[running.Plan, running.Layout]:
        # Chunks keep the work in the cache of one CPU, and would be in the way elsewhere.
        chunk = self.layout.chunk if setting.platform == "cpu" and not setting.sharded else None
        layout = dataclasses.replace(self.layout, chunk=chunk)
        return running.Plan(), running.Layout() if setting.series is None else layout


def triangle(columns: Float[Array, "k rows"]) -> Float[Array, "k k"]:
    """The upper triangular R with Rᵀ R = Xᵀ X, given the columns of X, of at least k rows.

    By Gram-Schmidt, R is as accurate as by Householder's method, whatever the order of the rows.
    """
    size = len(columns)
    if size > _MAX_UNROLLED_COLUMNS:
        return jnp.linalg.qr(columns.T, mode="r")

    # Unlike `la.triangularize`, this scales the rows only at the end, which is twice as quick.
    def eliminate(columns: Array, j: Array) -> tuple[Array, Array]:
        products = jnp.where(jnp.arange(size) < j, 0, columns @ columns[j])
        return columns - jnp.outer(products * inverse(products[j]), columns[j]), products

    if columns.shape[1] < _MIN_UNROLLED_ROWS:
        _, products = lax.scan(eliminate, columns, jnp.arange(size))
    else:
        rows = []
        for j in range(size):  # Each column is dropped once it is done, which halves the work.
            row = columns @ columns[0]
            rows.append(jnp.pad(row, (j, 0)))
            columns = columns[1:] - jnp.outer(row[1:] * inverse(row[0]), columns[0])
        products = jnp.concatenate(rows).reshape(size, size)
    return products * jnp.sqrt(inverse(la.diagonal(products)))[:, None]


def inverse(squares: Array) -> Array:
    """One over a sum of squares, or zero if there is nothing in it."""
    return jnp.where(squares > la.negligible(squares.dtype), 1 / squares, 0)


def _times(vector: Array, matrix: Array) -> Array:
    """``vector @ matrix``. In these loops XLA runs a sum of terms more quickly than a product."""
    return jnp.sum(vector[:, None] * matrix, axis=0)


@Reduction
def sweep(
    root: Float[Array, "rows k+1"],
    penalty: Float[Array, " k"],
    chosen: Bool[Array, " k"],
    error: Float[Array, " k"],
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
        products = _times(weights * column, stack)
        rounding_error = jnp.abs(column[rows:]) @ error
        usable = chosen[j] & ((penalty[j] > 0) | ~(products[j] <= rounding_error * rounding_error))
        pivot = jnp.where(usable, products[j], 0)
        shares = jnp.where(never_pivots | (la.indices(size + 1) > j), products, 0)
        return stack - jnp.outer(column, shares / jnp.where(pivot > 0, pivot, jnp.inf)), pivot

    stack = jnp.concatenate([root, jnp.eye(size, size + 1, dtype=root.dtype)])
    stack, pivots = lax.scan(eliminate, stack, la.indices(size))
    return stack[:rows], stack[rows:], pivots, error @ jnp.abs(stack[rows:, :size])


@Reduction
def bidiagonal(
    A: Float[Array, "rows k"], z: Float[Array, " rows"]
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The squares on and below the diagonal of the bidiagonal Uᵀ A V, where U starts with z.

    This is Golub and Kahan's reduction. Each reflection of the columns aims at the largest
    loading, which keeps small columns accurate beside huge ones.
    """

    def reduce(state: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        A, left, unused = state
        left = left * jnp.sqrt(inverse(left @ left))
        loadings = _times(left, A)
        aim = la.is_largest(jnp.where(unused, jnp.abs(loadings), -1))
        on_diagonal, axis = loadings @ loadings, aim.astype(A.dtype)
        scale = jnp.sqrt(inverse(on_diagonal))
        right = jnp.where(scale > 0, loadings * scale, axis)
        lead = axis @ right
        mirror = jnp.where(aim, right + jnp.sign(lead), right)

        A = A - jnp.outer(left, loadings)
        left, shift = _times(right, A.T), _times(mirror, A.T) / (1 + jnp.abs(lead))
        A = jnp.where(aim[None], 0, A - jnp.outer(shift, mirror))
        return (A, left, unused & ~aim), (on_diagonal, left @ left)

    return lax.scan(reduce, (A, z, jnp.ones(A.shape[1], bool)), length=A.shape[1])[1]
