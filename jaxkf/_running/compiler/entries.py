"""Operations that are traced only if something needs them, and scalars that simplify themselves.

A matrix of *entries* is a NumPy array of objects, each a Python number or an `Entry`. NumPy then
supplies slices and broadcasting, products with zeros and ones vanish, and in a batch each scalar
operation that remains becomes a vector one across the series.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

_serials = itertools.count()


class Node:
    """``operation(*operands)``. One without an operation is an argument of a loop's body."""

    __slots__ = ("operands", "operation", "readers", "serial")

    def __init__(self, operation: Any = None, *operands: Any) -> None:
        self.operation, self.operands, self.serial = operation, operands, next(_serials)
        self.readers: dict[Any, Entry] = {}


def traced(targets: Sequence[Any], given: dict[Node, Any]) -> list[Any]:
    """Trace some nodes, and whatever they need beyond the values that are given."""
    needed, pending, values = set(), list(targets), dict(given)
    while pending:
        node = pending.pop()
        if isinstance(node, Node) and node not in needed and node not in given:
            needed.add(node)
            pending.extend(node.operands)

    def read(xs: Sequence[Any]) -> list[Any]:
        return [values[x] if isinstance(x, Node) else x for x in xs]

    for node in sorted(needed, key=operator.attrgetter("serial")):
        values[node] = node.operation(*read(node.operands))
    return read(targets)


class Entry(Node):
    """A node whose result is one number."""

    __slots__ = ("dtype",)

    def __init__(self, dtype: Any, operation: Any = None, *operands: Any) -> None:
        super().__init__(operation, *operands)
        self.dtype = dtype

    def _commuting(self, operation: Callable[..., Any], other: Any) -> Any:
        """The operands go in a fixed order, so that a symmetric matrix is seen to be one."""
        if isinstance(other, np.ndarray):
            return NotImplemented
        swap = isinstance(other, Entry) and other.serial < self.serial
        return entry(self.dtype, operation, *((other, self) if swap else (self, other)))

    def __add__(self, other: Any) -> Any:
        if _is_negation(other):
            return self - -other
        if _is_negation(self) and isinstance(other, Entry):
            return other - -self
        return self if is_constant(other, 0) else self._commuting(lax.add, other)

    def __sub__(self, other: Any) -> Any:
        if _is_negation(other):
            return self + -other
        if _is_negation(self) and isinstance(other, Entry):
            return -(-self + other)
        return self if is_constant(other, 0) else entry(self.dtype, lax.sub, self, other)

    def __rsub__(self, other: Any) -> Any:
        return -self if is_constant(other, 0) else entry(self.dtype, lax.sub, other, self)

    def __mul__(self, other: Any) -> Any:
        if is_constant(other, 0):
            return 0.0
        if is_constant(other, 1):
            return self
        return -self if is_constant(other, -1) else self._commuting(lax.mul, other)

    def __and__(self, other: Any) -> Any:
        if not isinstance(other, Entry) or other is self:
            return self if other is self or other else False
        return self._commuting(lax.bitwise_and, other)

    def __or__(self, other: Any) -> Any:
        if not isinstance(other, Entry) or other is self:
            return self if other is self or not other else True
        return self._commuting(lax.bitwise_or, other)

    def __neg__(self) -> "Entry":
        return self.operands[0] if _is_negation(self) else entry(self.dtype, lax.neg, self)

    __radd__, __rmul__, __rand__, __ror__ = __add__, __mul__, __and__, __or__


def entry(dtype: Any, operation: Any, *operands: Any) -> Entry:
    """The one `Entry` for an operation on these operands. Python numbers get the result's type."""
    typed = [x if isinstance(x, Node | np.generic) else dtype.type(x) for x in operands]
    readers = next((x.readers for x in typed if isinstance(x, Node)), {})
    key = dtype, operation, *(x if isinstance(x, Node) else x.tobytes() for x in typed)
    if key not in readers:
        readers[key] = Entry(dtype, operation, *typed)
    return readers[key]


def _is_negation(x: Any) -> bool:
    return isinstance(x, Entry) and x.operation is lax.neg


def is_constant(x: Any, value: float) -> bool:
    return isinstance(x, int | float) and x == value


def are_constants(entries: np.ndarray) -> bool:
    return not any(isinstance(x, Node) for x in entries.flat)


def select(dtype: Any, condition: Any, a: Any, b: Any) -> Any:
    """``a if condition else b``, for scalars."""
    if not isinstance(condition, Entry):
        return a if condition else b
    return a if a is b or is_constant(a, b) else entry(dtype, lax.select, condition, a, b)


class _Element(NamedTuple):
    index: Any  # type: ignore[assignment]

    def __call__(self, x: Any) -> Any:
        return lax.squeeze(lax.slice(x, self.index, [i + 1 for i in self.index]), range(x.ndim))


def split(whole: Node, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """The entries of an array."""
    entries = np.empty(shape, object)
    for index in np.ndindex(shape):
        entries[index] = entry(dtype, _Element(index), whole)
    return entries


def gathered(entries: np.ndarray, dtype: Any, leading: tuple[int, ...] = ()) -> Any:
    """The array that holds some entries, each of which has the shape `leading`."""
    if are_constants(entries) and not leading:
        return entries.astype(dtype)
    values = [x if isinstance(x, Node) else dtype.type(x) for x in entries.flat]
    if not entries.ndim and isinstance(values[0], Node):
        return values[0]

    def stack(*values: Any) -> Any:
        if are_constants(entries):
            return lax.broadcast(entries.astype(dtype), leading)
        columns = [jnp.broadcast_to(x, leading) for x in values]
        return jnp.stack(columns, axis=-1).reshape(leading + entries.shape)

    return Node(stack, *values)
