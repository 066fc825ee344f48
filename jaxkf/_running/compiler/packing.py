"""A `lax.scan` that passes its small arrays on as one.

On a GPU each array of a loop's carry costs a kernel to copy it, and each output one to store it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


class _Bundle:
    """Which of some arrays, all with a last axis of series, go together."""

    def __init__(self, arrays: Sequence[Any], batched: Sequence[bool], most: int) -> None:
        pairs = enumerate(zip(arrays, batched, strict=True))
        floats = [i for i, (x, flag) in pairs if flag and jnp.issubdtype(x.dtype, jnp.floating)]
        floats = [i for i in floats if arrays[i].dtype == arrays[floats[0]].dtype]
        shapes = {i: arrays[i].shape for i in floats if 0 < math.prod(arrays[i].shape[:-1]) <= most}
        self.shapes, self.count = shapes if len(shapes) > 1 else {}, len(arrays)
        self.dtypes = {arrays[i].dtype for i in self.shapes}

    def pack(self, arrays: Sequence[Any]) -> tuple[Any, dict[int, Any]]:
        rows = [arrays[i].reshape(-1, shape[-1]) for i, shape in self.shapes.items()]
        rest = {i: x for i, x in enumerate(arrays) if i not in self.shapes}
        return lax.concatenate(rows, 0) if rows else None, rest

    def unpack(self, packed: tuple[Any, dict[int, Any]]) -> list[Any]:
        rows, arrays = packed[0], dict(packed[1])
        ends = np.cumsum([math.prod(shape[:-1]) for shape in self.shapes.values()]).tolist()
        for (i, shape), start, end in zip(self.shapes.items(), [0, *ends], ends, strict=False):
            arrays[i] = rows[..., start:end, :].reshape(*rows.shape[:-2], *shape)
        return [arrays[i] for i in range(self.count)]


def packed_scan(
    step: Callable[..., Any],
    carry: list[Any],
    xs: list[Any],
    ys: list[Any],
    batched: Sequence[bool],
    most: int,
    *,
    length: int,
    reverse: bool,
    unroll: int,
) -> tuple[list[Any], list[Any]]:
    """Pack the results that are `batched`, with an axis of series, and have up to `most` rows.

    `ys` has the shapes of one step's outputs.
    """
    state = _Bundle(carry, batched[: len(carry)], most)
    outputs = _Bundle(ys, batched[len(carry) :], most)
    count = max(n for n in range(1, max(unroll, 1) + 1) if length % n == 0)

    def iteration(before: Any, rows: list[Any]) -> Any:
        after, ys = state.unpack(before), [None] * count
        for i in range(count)[:: -1 if reverse else 1]:
            after, ys[i] = step(after, [x[i] for x in rows])
        # Or XLA would work each row out anew, from the start, in the kernel that joins them.
        after, ys = lax.optimization_barrier((after, ys))
        each = map(outputs.pack, ys)
        return state.pack(after), jax.tree.map(lambda *parts: jnp.stack(parts), *each)

    xs = [x.reshape(length // count, count, *x.shape[1:]) for x in xs]
    # One table saves a launch, but moves more bytes. That pays if there are few other launches.
    if count > 4 and state.dtypes & outputs.dtypes and not reverse:
        shape = count, sum(math.prod(x[:-1]) for x in outputs.shapes.values())
        last, ys = _in_one_table(iteration, state.pack(carry), xs, length // count, shape)
    else:
        last, ys = lax.scan(iteration, state.pack(carry), xs, length // count, reverse)
    ys = jax.tree.map(lambda x: x.reshape(length, *x.shape[2:]), ys)
    return state.unpack(last), outputs.unpack(ys)


def _in_one_table(iteration: Any, first: Any, xs: Any, length: int, shape: tuple[int, int]) -> Any:
    """`lax.scan`, where one kernel stores both the packed carry and the outputs of this shape."""
    (size, series), more = first[0].shape, math.prod(shape)

    def stored(before: Any, rows: Any) -> Any:
        i, table, rest = before
        carry = lax.dynamic_index_in_dim(table, i, keepdims=False, allow_negative_indices=False)
        (carry, rest), (ys, others) = iteration((carry[:size], rest), rows)
        row = lax.concatenate([carry, ys.reshape(more, series)], 0)
        table = lax.dynamic_update_index_in_dim(table, row, i + 1, 0, allow_negative_indices=False)
        return (i + 1, table, rest), others

    table = jnp.pad(first[0][None], [(0, length), (0, more), (0, 0)])
    (_, table, rest), others = lax.scan(stored, (np.int32(0), table, first[1]), xs, length)
    return (table[-1, :size], rest), (table[1:, size:].reshape(length, *shape, series), others)
