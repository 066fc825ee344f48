"""All that a regression keeps of its rows: the triangular factor of [A | z].

The factor depends on neither the noise variance nor the prior, so learning them never reads
the rows again. It has no derivative where it is singular, but the Gram matrix [A | z]ᵀ [A | z]
always has one. Values therefore come from the factor and derivatives from the Gram matrix,
which is never computed unless it is differentiated.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from .. import _linalg as la
from .. import _running as running
from .._status import Status, first_status
from .._stored import stored_by_name

_ROWS_PER_BLOCK = 1024
# On a CPU, a chunk of series has this many rows in all, which then stay in the cache.
_CHUNK_ROWS, _MAX_CHUNK_SERIES = 2048, 64
# Within these limits, code that is written out beats loops and library calls.
_MAX_UNROLLED_COLUMNS, _MIN_UNROLLED_ROWS = 16, 64
# Triangles are small, so the series lie along the last axis and fill the vector units. The chunk is
# not a power of two, whose strides would all compete for the same lines of the cache.
_FOR_TRIANGLES = running.Layout(
    chunk=88, series_last=True, max_unrolled_sum=2 * _MAX_UNROLLED_COLUMNS, store_above=8
)


class Rows(NamedTuple):
    """z = A ξ + noise, with a relative variance for each row or with None for all ones."""

    A: Float[Array, "rows n"]
    z: Float[Array, " rows"]
    var: Float[Array, " rows"] | None = None


@stored_by_name
class Fold(NamedTuple):
    """The rows so far, each divided by its relative standard deviation."""

    root: Float[Array, "rows n+1"]
    # This is zero, but has the part of the Gram matrix's derivative that `root` does not carry.
    gram_change: Float[Array, "n+1 n+1"]
    observed: Int[Array, ""]
    log_vars: Float[Array, ""]  # The sum of the logarithms of the relative variances.
    passes: Float[Array, ""]  # How often the root has been rounded.
    fault: Int[Array, ""]  # The code of a status.

    @property
    def gram(self) -> Float[Array, "n+1 n+1"]:
        return self.root.T @ self.root + self.gram_change

    @property
    def lengths(self) -> Float[Array, " n+1"]:
        """The length of each column of [A | z]."""
        return jnp.sqrt(jnp.sum(lax.stop_gradient(self.root) ** 2, axis=0))

    @property
    def error(self) -> Float[Array, " n+1"]:
        """The rounding error that each column may hold."""
        # The errors in a sum of equal terms, as of a constant column, add up rather than cancel.
        summed = jnp.minimum(self.observed, _ROWS_PER_BLOCK).astype(self.passes.dtype)
        roundings = 8 + summed / 16 + jnp.sqrt(self.passes)
        return self.lengths * jnp.finfo(self.root.dtype).eps * roundings


def empty(size: int, dtype: Any) -> Fold:
    """The fold of no rows."""
    nothing, zero = np.zeros((size + 1, size + 1), dtype), np.zeros((), dtype)
    return Fold(nothing, nothing, np.zeros((), int), zero, zero, np.zeros((), np.int32))  # type: ignore[arg-type]


def change_of(x: Array) -> Array:
    """Zero, with all the derivatives of x."""
    return la.straight_through(jnp.zeros_like(x), x)


def is_noise(var: Any) -> Any:
    """Whether each variance can weight a row."""
    return (var > 0) & (var < np.inf)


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


def reduce_blocks(step: Callable[[Any, Any, Rows], Any], fixed: Any, state: Any, rows: Rows) -> Any:
    """Fold ``step(fixed, state, block)`` over blocks of rows. The result has no derivative."""
    chunk = min(_CHUNK_ROWS // min(len(rows.z), _ROWS_PER_BLOCK), _MAX_CHUNK_SERIES)
    return Reduction(_over_blocks, running.Layout(chunk))(Partial(step, fixed), state, rows)


def _over_blocks(step: Callable[[Any, Rows], Any], state: Any, rows: Rows) -> Any:
    length = len(rows.z)
    blocks = math.ceil(length / _ROWS_PER_BLOCK)
    size = math.ceil(length / blocks)

    def advance(state: Any, first: Array) -> tuple[Any, None]:
        # The last block overlaps the one before it, so that the data need no padded copy.
        start = jnp.minimum(first, length - size)
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), rows)
        fresh = jnp.where(jnp.arange(size) < first - start, jnp.nan, block.z)
        return step(state, block._replace(z=fresh)), None

    if blocks == 1:
        return step(state, rows)
    return lax.scan(advance, state, jnp.arange(blocks) * size)[0]


def _whitened(rows: Rows, origin: Array | None) -> Float[Array, "rows n+1"]:
    """[A | z - A origin] in units of each row's noise, and zero where z is missing."""
    A, z, var = rows
    seen = ~jnp.isnan(z)
    if origin is not None:
        z = z - jnp.where(seen[:, None], A, 0) @ origin
    table = jnp.where(seen[:, None], jnp.concatenate([A, z[:, None]], axis=1), 0)
    return table if var is None else table * lax.rsqrt(jnp.where(seen, var, 1))[:, None]


def _absorb_block(origin: Array | None, state: Any, block: Rows) -> Any:
    root, count, log_vars, passes = state
    seen = ~jnp.isnan(block.z)
    if block.var is not None:
        log_vars += jnp.sum(jnp.log(jnp.where(seen, block.var, 1)))
    # The root goes last, so that sums meet its large entries only once the small are added up.
    root = triangle(jnp.concatenate([_whitened(block, origin), root]).T)
    return root, count + jnp.sum(seen, dtype=count.dtype), log_vars, passes + 1


@running.jit
@la.full_precision
def absorb(fold: Fold, rows: Rows, origin: Array | None = None) -> Fold:
    """Fold in more rows, with the coefficients measured from an origin."""
    state = (fold.root, fold.observed, jnp.zeros_like(fold.log_vars), fold.passes)
    root, count, log_vars, passes = reduce_blocks(_absorb_block, origin, state, rows)
    seen = ~jnp.isnan(rows.z)

    def diagnose() -> Array:
        known = jnp.all(jnp.isfinite(rows.A), axis=1) & jnp.isfinite(rows.z)
        noisy = True if rows.var is None else is_noise(rows.var)
        return first_status(
            (jnp.any(seen & ~known), Status.INVALID_DATA),
            (~jnp.all(noisy | ~seen), Status.INVALID_MODEL),
        ).code

    # Bad input shows in the factor, so good input is spared a second reading.
    suspect = ~(jnp.all(jnp.isfinite(root)) & jnp.isfinite(log_vars))
    fault = lax.cond(running.any_series(suspect), diagnose, lambda: jnp.zeros_like(fold.fault))

    table = _whitened(rows, origin)
    if rows.var is not None:
        log_vars = la.straight_through(log_vars, jnp.sum(jnp.log(jnp.where(seen, rows.var, 1))))
    gram_change, fault = change_of(fold.gram + table.T @ table), jnp.maximum(fold.fault, fault)
    return Fold(root, gram_change, count, fold.log_vars + log_vars, passes, fault)


@running.jit
@la.full_precision
def merged(first: Fold, second: Fold, units: tuple[Array, Array], same_prior: Array) -> Fold:
    """The fold of the rows of both, whose variances are relative to these units, in the first's."""
    ratio = units[1] / units[0]
    second = second._replace(
        root=second.root * lax.rsqrt(ratio),
        gram_change=second.gram_change / ratio,
        log_vars=second.log_vars + second.observed.astype(ratio.dtype) * jnp.log(ratio),
    )
    fault = first_status(
        (~(same_prior & is_noise(units[1])), Status.INVALID_MODEL),
        otherwise=Status(jnp.maximum(first.fault, second.fault)),
    )
    return Fold(
        triangle(lax.stop_gradient(jnp.concatenate([first.root, second.root]).T)),
        change_of(first.gram + second.gram),
        first.observed + second.observed,
        first.log_vars + second.log_vars,
        jnp.maximum(first.passes, second.passes) + 1,
        fault.code,
    )


def mixed(fold: Fold, mix: Float[Array, "n+1 k+1"]) -> Fold:
    """The fold of [A | z] mix."""
    return fold._replace(root=fold.root @ mix, gram_change=mix.T @ fold.gram_change @ mix)
