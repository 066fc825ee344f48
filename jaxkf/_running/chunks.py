"""A traced loop over a batch, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax

from .lengths import padded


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
        multiple_of: the chunks are as equal as they can be, given that they have a multiple of so
            many rows.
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
