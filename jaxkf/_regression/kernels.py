"""The three orthogonal reductions behind regression, and how they run on a batch of series.

None of them is ever differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .. import _running as running

# On a CPU, a chunk of series has this many rows in all, which then stay in the cache.
_CHUNK_ROWS, _MAX_CHUNK_SERIES = 2048, 64
# This is not a power of two, whose strides would all compete for the same lines of the cache.
_CHUNK_TRIANGLES = 88
# Within these limits, code that is written out beats loops and library calls.
_MAX_UNROLLED_COLUMNS, _MIN_UNROLLED_ROWS = 16, 64


def in_cache(function: Callable[..., Any], rows: int | None, *arguments: Any) -> Any:
    """Call a function whose result has no derivative; on a CPU, a few series at a time.

    `rows` is how many of a series it works on at once, or None if it works on triangles alone.
    """
    return running.call(_OnePlanKernel(function, rows), *lax.stop_gradient(arguments))


def series_last(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Let `jax.vmap` append its axis to a kernel's arrays, where it fills the vector units."""
    mappable = custom_vmap(kernel)

    @mappable.def_vmap
    def mapped(size: int, batched: list[bool], *arrays: Array) -> Any:
        def last(x: Array, has_axis: bool) -> Array:
            return jnp.moveaxis(x if has_axis else jnp.broadcast_to(x, (size, *x.shape)), 0, -1)

        results = mappable(*map(last, arrays, batched))
        results = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    return functools.wraps(kernel)(functools.partial(in_cache, mappable, None))


@dataclasses.dataclass(frozen=True)
class _OnePlanKernel:
    """A `running.Kernel` with only one plan."""

    function: Callable[..., Any]
    rows: int | None

    def choose(self, setting: running.Setting, *_: Any) -> tuple[running.Plan, running.Layout]:
        chunk = min(_CHUNK_ROWS // self.rows, _MAX_CHUNK_SERIES) if self.rows else _CHUNK_TRIANGLES
        in_chunks = setting.platform == "cpu" and not setting.sharded
        return running.Plan(), running.Layout(chunk if in_chunks else None)

    def planned(self, plan: running.Plan, *arguments: Any) -> Any:
        return self.plain(*arguments)

    @la.full_precision
    def plain(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def special_case(self, setting: running.Setting, *batched: Any) -> None:
        return None

    def jvp(self, arguments: Any, tangents: Any) -> tuple[Any, Any]:
        raise NotImplementedError("`in_cache` stops every derivative before it gets here")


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


def _dot(a: Array, b: Array, axis: int = 0) -> Array:
    """The sum of a b along an axis, written out so that it vectorises across series."""
    # The sums run over a triangle with another below it, so over twice the columns.
    if a.shape[axis] > 2 * _MAX_UNROLLED_COLUMNS:
        return jnp.sum(a * b, axis)
    terms = map(jnp.multiply, jnp.unstack(a, axis=axis), jnp.unstack(b, axis=axis))
    return la.computed_once(functools.reduce(jnp.add, terms))


def _positions(x: Array) -> Array:
    return lax.broadcasted_iota(np.int32, x.shape, 0)


@series_last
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
    rows, size, series = len(root), len(penalty), penalty.shape[1:]
    shape = (size, size + 1, *series)
    eye = lax.broadcasted_iota(np.int32, shape, 0) == lax.broadcasted_iota(np.int32, shape, 1)
    weights = jnp.concatenate([jnp.ones_like(root[:, 0]), penalty])
    bystanders = jnp.concatenate([~chosen, jnp.ones_like(chosen[:1])])

    def eliminate(stack: Array, j: Array) -> tuple[Array, Array]:
        column = stack[:, j]
        products = _dot((weights * column)[:, None], stack)
        rounding_error = _dot(jnp.abs(column[rows:]), error)
        usable = chosen[j] & ((penalty[j] > 0) | ~(products[j] <= rounding_error * rounding_error))
        pivot = jnp.where(usable, products[j], 0)
        shares = jnp.where(bystanders | (_positions(products) > j), products, 0)
        shares /= jnp.where(pivot > 0, pivot, jnp.inf)[None]
        return stack - column[:, None] * shares[None], pivot

    stack = jnp.concatenate([root, eye.astype(root.dtype)])
    stack, pivots = lax.scan(eliminate, stack, jnp.arange(size, dtype=np.int32))
    rounding_error = jnp.sum(jnp.abs(stack[rows:, :size]) * error[:, None], axis=0)
    return stack[:rows], stack[rows:], pivots, rounding_error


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
        left = la.computed_once(left * jnp.sqrt(inverse(_dot(left, left)))[None])
        loadings = _dot(left[:, None], A)
        on = _dot(loadings, loadings)
        size = jnp.where(unused, jnp.abs(loadings), -1)
        aim = _positions(size) == lax.argmax(size, 0, np.int32)[None]
        scale = jnp.sqrt(inverse(on))[None]
        right = la.computed_once(jnp.where(scale > 0, loadings * scale, aim.astype(A.dtype)))
        lead = _dot(aim.astype(A.dtype), right)
        mirror = la.computed_once(jnp.where(aim, right + jnp.sign(lead)[None], right))

        A = la.computed_once(A - left[:, None] * loadings[None])
        left = _dot(A, right[None], axis=1)
        shift = _dot(A, mirror[None], axis=1) / (1 + jnp.abs(lead))[None]
        A = jnp.where(aim[None], 0, A - shift[:, None] * mirror[None])
        return (A, left, unused & ~aim), (on, _dot(left, left))

    return lax.scan(reduce, (A, z, jnp.ones(A.shape[1:], bool)), length=A.shape[1])[1]
