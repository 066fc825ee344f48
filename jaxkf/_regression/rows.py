"""The rows of a regression: how they are checked, and how they are read a block at a time."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _running as running
from .._inputs import (
    Numbers,
    as_array,
    check_observations,
    is_traced,
    require,
    shape_error,
    typed_float,
)
from .._precision import Function, widening
from .kernels import in_cache

ROWS_PER_BLOCK = 1024
_ROWS_PER_PIECE = 2**14  # A stream goes to the device a piece at a time.
_PADDED_LENGTHS = (2**5, 2**8, 2**11, _ROWS_PER_PIECE)


class Rows(NamedTuple):
    """z = A ξ + noise, with a relative variance for each row or with None for all ones."""

    A: Float[Array, "rows n"]
    z: Float[Array, " rows"]
    var: Float[Array, " rows"] | None = None


def as_rows(A: Numbers, z: Numbers, dtype: Any, size: int | None = None) -> Rows:
    """Check a design and its observations; a single row may come as (n,) with a number."""
    A, z = as_array("A", A, dtype), as_array("z", z, dtype)
    if A.ndim == 1 and z.ndim == 0:
        A, z = A[None], z[None]
    check_z(z)
    if A.ndim != 2 or len(A) != len(z) or A.shape[1] == 0 or size not in (None, A.shape[1]):
        raise shape_error("A", A.shape, (len(z), size or "n"))
    check_known("A", A, z)
    return Rows(A, z)


def check_z(z: Any) -> None:
    check_observations("z", z)
    if z.ndim != 1:
        raise ValueError(f"{shape_error('z', z.shape, ('rows',))}; use jax.vmap for several")


def check_known(name: str, inputs: Any, z: Any) -> None:
    """Refuse concrete inputs that are not finite in a row that was observed."""
    if not is_traced(inputs, z) and not np.isfinite(inputs).all():
        require(
            np.isfinite(inputs[~np.isnan(z)]),
            f"{name} holds a NaN or an infinity in a row that is observed; "
            "make z NaN there to leave the row out",
        )


def as_noise(noise_var: Numbers, dtype: Any, z: Any = None) -> Any:
    """Check a noise variance: one number or, given the observations z, one for each."""
    var = as_array("noise_var", noise_var, dtype)
    shapes = [()] if z is None else [(), z.shape]
    if var.shape not in shapes:
        raise shape_error("noise_var", var.shape, *shapes)
    if not is_traced(var, z if var.ndim else None):
        used = var[~np.isnan(z) & (var != np.inf)] if var.ndim else var
        complaint = "noise_var must be a positive variance, and finite but for some rows"
        require(is_noise(used), complaint)
    return var


def with_noise(rows: Rows, var: Any) -> Rows:
    """Rows with a variance for each. One whose variance is infinite says nothing, so is missing."""
    xp: Any = jnp if is_traced(rows.z, var) else np
    left_out, number = var == np.inf, var.dtype.type
    z, var = xp.where(left_out, number(np.nan), rows.z), xp.where(left_out, number(1), var)
    return Rows(rows.A, z, var)


def is_noise(var: Any) -> Any:
    """Whether each variance can weight a row."""
    return (var > 0) & (var < np.inf)


def is_stream(A: Any, z: Any) -> bool:
    """Whether the rows are to be read a chunk at a time."""
    return z is None or (isinstance(A, np.memmap) and A.ndim == 2 and not is_traced(z))


def widening_streams(function: Function) -> Function:
    """`widening`, for a regression whose chunks may come from an iterator.

    Those cannot be read again if float32 proves too coarse. So unless the first is in float32, they
    are folded in float64 from the start.
    """
    as_needed, always = widening(function), widening(function, needs=lambda _: True)

    @functools.wraps(function)
    def call(A: Any, z: Any = None, **options: Any) -> Any:
        if z is not None or isinstance(A, list | tuple) or jax.enable_x64.value:
            return as_needed(A, z, **options)
        # The user's own code makes the chunks, and must go on seeing x64 off.
        pull = jax.enable_x64(False)(functools.partial(next, chunks_of(A, z), None))
        first = pull()
        is_wide = running.is_direct(first, options) and typed_float(first) != np.float32
        chunks = itertools.chain([first] if first else [], iter(pull, None))
        return (always if is_wide else as_needed)(chunks, **options)

    return cast(Function, call)


def chunks_of(A: Any, z: Any) -> Iterator[tuple[Any, Any]]:
    """The pairs (A, z) of an iterable, or of a memory-mapped array."""
    if z is not None:
        if np.shape(z) != A.shape[:1]:
            raise shape_error("z", np.shape(z), A.shape[:1])
        for i in range(0, len(A), _ROWS_PER_PIECE):
            yield A[i : i + _ROWS_PER_PIECE], z[i : i + _ROWS_PER_PIECE]
        return
    complaint = "z is missing: pass A and z, or in place of both an iterable of pairs (A, z)"
    require(hasattr(A, "__iter__") and not hasattr(A, "shape"), complaint)
    for chunk in A:
        require(isinstance(chunk, tuple | list) and len(chunk) == 2, complaint)
        if np.size(chunk[0]) or np.size(chunk[1]):
            yield chunk[0], chunk[1]


def with_missing_rows(rows: Rows) -> Rows:
    """Add missing rows up to one of a few lengths, so that short data sets share compilations."""
    size = next((size for size in _PADDED_LENGTHS if size >= len(rows.z)), len(rows.z))
    return rows if is_traced(rows) else jax.tree.map(lambda x: running.padded(x, size), rows)


def pieces(rows: Rows) -> Iterator[Rows]:
    """Cut a chunk of a stream into pieces of a few lengths."""
    length = len(rows.z) if is_traced(rows) else _ROWS_PER_PIECE
    for i in range(0, len(rows.z), length):
        yield with_missing_rows(Rows(rows.A[i : i + length], rows.z[i : i + length]))


def reduce_blocks(step: Callable[[Any, Rows, Any], Any], state: Any, rows: Rows, fixed: Any) -> Any:
    """Fold ``step(state, block, fixed)`` over blocks of rows. The result has no derivative."""
    length = min(len(rows.z), ROWS_PER_BLOCK)
    return in_cache(_over_blocks(step), length, state, fixed, rows.A, rows.var, rows.z)


@functools.cache
def _over_blocks(step: Callable[[Any, Rows, Any], Any]) -> Callable[..., Any]:
    def run(state: Any, fixed: Any, A: Array, var: Array | None, z: Array) -> Any:
        rows, count = Rows(A, z, var), -(-len(z) // ROWS_PER_BLOCK)
        if count == 1:
            return step(state, rows, fixed)
        size = -(-len(z) // count)

        def advance(state: Any, first: Array) -> tuple[Any, None]:
            # The last block overlaps the one before it, so that the data need no padded copy.
            start = jnp.minimum(first, len(z) - size)
            block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), rows)
            fresh = jnp.where(jnp.arange(size) < first - start, jnp.nan, block.z)
            return step(state, block._replace(z=fresh), fixed), None

        return lax.scan(advance, state, jnp.arange(count) * size)[0]

    return run
