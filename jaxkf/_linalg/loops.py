"""Loops that carry matrices of entries."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .entries import Entry, is_constant, is_entries, value_of
from .ops import DType, Matrix

# A loop over the rows of a dense matrix is written out if it has no more than these.
_LONGEST_UNROLLED = 3


def over_indices(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    count: int,
    example: Matrix,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """Scan over the rows or columns 0, 1, ... of a matrix of the same kind as the example."""
    if not is_entries(example) and count > _LONGEST_UNROLLED:
        return lax.scan(step, carry, indices(count), reverse=reverse)
    return unrolled(step, carry, range(count), reverse)


def indices(count: int) -> np.ndarray:
    """0, 1, ... as unsigned integers, so that JAX compiles no check for a negative index."""
    return np.arange(count, dtype=np.uint32)


def unrolled(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, xs: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan` over a sequence, with every step written out."""
    outputs = [None] * len(xs)
    for index in range(len(xs))[:: -1 if reverse else 1]:
        carry, outputs[index] = step(carry, xs[index])

    def stacked(*rows: Any) -> Any:
        return jnp.stack(rows) if isinstance(rows[0], jax.Array) else np.array(rows, object)

    return carry, jax.tree.map(stacked, *outputs)


class _Slots:
    """Which scalars of a pytree vary. A loop passes these on and keeps the rest as constants."""

    def __init__(self, tree: Any, dtype: DType) -> None:
        self.structure: Any
        leaves, self.structure = jax.tree.flatten(tree)
        self.dtype = dtype
        self.slots = [None if isinstance(x, jax.Array) else self._slots(x) for x in leaves]

    @staticmethod
    def _slots(leaf: Any) -> np.ndarray:
        """Constants as floats, and each distinct entry as a name for its first position."""
        entries = np.asarray(leaf, object)
        slots, first = entries.copy(), {}  # type: ignore[var-annotated]
        for index, entry in np.ndenumerate(entries):
            if isinstance(entry, Entry):
                slots[index] = first.setdefault(id(entry), str(index))
        return slots

    def widen(self, other: "_Slots") -> bool:
        """Make room for the values of another set of slots too, and say if anything changed."""
        changed = False
        for slots, others in zip(self.slots, other.slots, strict=True):
            if slots is None or others is None:
                continue
            first: dict[Any, str] = {}
            for index, slot in np.ndenumerate(slots):
                if isinstance(slot, str) or not is_constant(others[index], slot):
                    slots[index] = first.setdefault((slot, others[index]), str(index))
                    changed |= slots[index] != slot
        return changed

    def pack(self, tree: Any) -> list[Any]:
        packed: list[Any] = []
        for slots, leaf in zip(self.slots, self.structure.flatten_up_to(tree), strict=True):
            if slots is None:
                packed.append(leaf)
                continue
            entries = np.asarray(leaf, object)
            own = [index for index, slot in np.ndenumerate(slots) if slot == str(index)]
            packed.append({str(index): value_of(entries[index], self.dtype) for index in own})
        return packed

    def unpack(self, packed: list[Any]) -> Any:
        def leaf(slots: np.ndarray | None, values: Any) -> Any:
            if slots is None:
                return values
            entries = {name: Entry.of(value, self.dtype) for name, value in values.items()}
            return np.frompyfunc(lambda slot: entries.get(slot, slot), 1, 1)(slots)

        return self.structure.unflatten(map(leaf, self.slots, packed))


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    xs: Any,
    *,
    dtype: DType,
    loop: Callable[..., Any] = lax.scan,
) -> tuple[Any, Any]:
    """`lax.scan` over pytrees of either kind of matrix.

    Constants and repeated entries of the carry stay so if every step leaves them so. An entry
    of `xs` or of the outputs is a series, with a leading axis of steps.
    """
    carried, inputs = _Slots(carry, dtype), _Slots(xs, dtype)
    packed_xs = inputs.pack(xs)
    outputs: list[_Slots] = []

    def rehearse(packed: Any, x: Any) -> None:
        after, _ = step(carried.unpack(packed), inputs.unpack(x))
        outputs.append(_Slots(after, dtype))

    def body(packed: Any, x: Any) -> tuple[Any, Any]:
        after, output = step(carried.unpack(packed), inputs.unpack(x))
        outputs.append(_Slots(output, dtype))
        return carried.pack(after), outputs[-1].pack(output)

    if any(slots is not None for slots in carried.slots):
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), packed_xs)
        changed = True
        while changed:
            jax.eval_shape(lambda *args: rehearse(*args), carried.pack(carry), one)
            changed = carried.widen(outputs.pop())

    last, ys = loop(body, carried.pack(carry), packed_xs)
    return carried.unpack(last), outputs[-1].unpack(ys)
