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
    batched: Sequence[bool],
    most: int,
    *,
    length: int,
    reverse: bool,
    unroll: int,
) -> tuple[list[Any], list[Any]]:
    """`batched` marks the results with an axis of series. Those of up to `most` rows are packed."""
    state, outputs = _Bundle(carry, batched[: len(carry)], most), []
    count = max(n for n in range(1, max(unroll, 1) + 1) if length % n == 0)

    def turn(before: Any, rows: list[Any]) -> Any:
        after, ys = state.unpack(before), [None] * count
        for i in range(count)[:: -1 if reverse else 1]:
            after, ys[i] = step(after, [x[i] for x in rows])
        # Or XLA would work each row out anew, from the start, in the kernel that joins them.
        after, ys = lax.optimization_barrier((after, ys))
        outputs.append(_Bundle(ys[0], batched[len(carry) :], most))
        each = map(outputs[-1].pack, ys)
        return state.pack(after), jax.tree.map(lambda *parts: jnp.stack(parts), *each)

    xs = [x.reshape(length // count, count, *x.shape[1:]) for x in xs]
    last, ys = lax.scan(turn, state.pack(carry), xs, length // count, reverse)
    ys = jax.tree.map(lambda x: x.reshape(length, *x.shape[2:]), ys)
    return state.unpack(last), outputs[-1].unpack(ys)
