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
    step: Callable[..., Any], carry: list[Any], xs: Any, batched: Any, most: int, **options: Any
) -> tuple[list[Any], list[Any]]:
    """`batched` says which results have an axis of series. Those of up to `most` rows are packed."""
    state, outputs = _Bundle(carry, batched[: len(carry)], most), []

    def packed(before: Any, x: Any) -> Any:
        after, ys = step(state.unpack(before), x)
        outputs.append(_Bundle(jax.tree.map(jnp.asarray, ys), batched[len(carry) :], most))
        return state.pack(after), outputs[-1].pack(ys)

    last, ys = lax.scan(packed, state.pack(carry), xs, **options)
    return state.unpack(last), outputs[-1].unpack(ys)
