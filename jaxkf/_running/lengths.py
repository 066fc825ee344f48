"""Pad series to a few lengths, so that nearby ones share a program; and batches to whole chunks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._pytree import is_traced
from .sketch import current_sketch
from .tracing import is_direct

_SHORTEST = 16
# Beyond this many steps the padding costs more, and a series takes longer to outgrow it.
_LONG = 4096


def rounded_length(n: int) -> int:
    """The next of 16, 32, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512 and so on."""
    unit = max(1 << max(n.bit_length() - (3 if n <= _LONG else 4), 0), _SHORTEST)
    units = max(-(-n // unit), 1)
    return unit * (8 if units == 7 and n <= _LONG else units)


def finely_rounded(n: int, shortest: int = 1) -> int:
    """A length that is at most an eighth longer, or else the next multiple of the `shortest`."""
    unit = max(1 << max(n.bit_length() - 4, 0), shortest)
    return max(-(-n // unit), 1) * unit


def padded_length(n: int, *arguments: Any) -> int:
    """The length to which a call with these arguments pads its n steps.

    Under a transformation that is n itself, since the caller's program has its own length anyway.
    """
    return rounded_length(n) if isinstance(n, int) and is_direct(*arguments) else n


def shared_length(n: int, *arguments: Any) -> int | None:
    """`padded_length` for a call that is slow to compile, or None if it is not to be padded.

    It pads in a batch too, but to a finer grid, since there the padding is run many times over.
    """
    if not isinstance(n, int):
        return None
    if (sketch := current_sketch(*arguments)) and sketch.may_pad:
        sketch.has_padded = True
        return finely_rounded(n, _SHORTEST)
    return rounded_length(n) if is_direct(*arguments) else None


def padded(x: Any, length: int, fill: float | None = np.nan, axis: int = 0) -> Any:
    """An array made up to a length with `fill` or, if that is None, with copies of its last row.

    A concrete array is padded by NumPy, since JAX would compile a program for each length.
    """
    if x.shape[axis] == length:
        return x
    has_keys = jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)  # NumPy cannot hold these.
    xp: Any = jnp if is_traced(x) or has_keys else np
    x = xp.asarray(x)
    shape = (*x.shape[:axis], length - x.shape[axis], *x.shape[axis + 1 :])
    if fill is None and x.shape[axis]:
        more = xp.broadcast_to(x[(*[slice(None)] * axis, slice(-1, None))], shape)
    else:
        more = xp.full(shape, fill or 0, x.dtype)
    return xp.concatenate([x, more], axis)


def trimmed(tree: Any, stop: int, start: int = 0, axis: int = 0) -> Any:
    """Rows `start` to `stop` of every leaf, where it lies, and without compiling anything."""
    rows = (*[slice(None)] * axis, slice(start, stop))

    def trim(x: Any) -> Any:
        if start == 0 and x.shape[axis] == stop:
            return x
        if is_traced(x) or not isinstance(x, jax.Array) or len(x.devices()) > 1:
            return x[rows]
        return jax.device_put(np.asarray(x)[rows], x.sharding if x.committed else None)

    return jax.tree.map(trim, tree)


def in_blocks(tree: Any, rows: int) -> Any:
    """Every leaf with its first axis split in two, so that each block has this many rows."""
    return jax.tree.map(lambda x: x.reshape(len(x) // rows, rows, *x.shape[1:]), tree)


def without_blocks(tree: Any) -> Any:
    """Undo `in_blocks`."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)


def in_chunks(
    function: Callable[[Any], Any],
    batch: Any,
    size: int | None,
    *,
    checkpoint: bool = False,
    multiple_of: int = 1,
) -> Any:
    """``function(batch)``, for pytrees with a leading axis whose rows are independent.

    Args:
        size: the most rows to take at a time, so that they stay in the cache; None for all.
        checkpoint: whether reverse mode computes each chunk again, which bounds its memory too.
        multiple_of: the chunks are as equal as they can be, with a multiple of this many rows.
    """
    rows = jax.tree.leaves(batch)[0].shape[0]
    if size is None or rows <= size:
        return function(batch)
    count = -(-rows // size)
    size = min(size, -(-rows // (count * multiple_of)) * multiple_of)

    def split(x: Any) -> Any:
        # Copies of the last row fill the last chunk, since they are sure to be valid input.
        return padded(x, count * size, fill=None).reshape(count, size, *x.shape[1:])

    step = jax.checkpoint(function, prevent_cse=False) if checkpoint else function
    results = jax.lax.map(step, jax.tree.map(split, batch))
    return jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:])[:rows], results)
