"""Scalars that simplify themselves, and become JAX operations only when needed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._pytree import is_traced

Pattern = tuple[Any, ...]
"""What is known of an array while tracing: nested tuples of constants, None for the rest."""


class Entry:
    """One scalar: ``operation(*operands)``, traced the first time that its value is asked for.

    Laziness lets the equations compute whole matrices while only the triangle that is kept
    reaches the compiler. An entry made outside a loop must be evaluated before the loop.
    """

    __slots__ = ("dtype", "operands", "operation", "value")

    def __init__(self, operation: Callable[..., Any], *operands: Any, dtype: Any = None) -> None:
        self.operation, self.operands = operation, operands
        self.value: Any = None
        self.dtype: Any = dtype or next(x.dtype for x in operands if isinstance(x, Entry))

    @staticmethod
    def of(value: Any, dtype: Any = None) -> "Entry":
        """An entry whose value is at hand."""
        entry = Entry(lambda: value, dtype=dtype or value.dtype)
        entry.value = value
        return entry

    def _binary(self, operation: Callable[..., Any], a: Any, b: Any) -> Any:
        if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
            return NotImplemented
        return Entry(operation, a, b)

    def __add__(self, other: Any) -> Any:
        if _is_negation(other):
            return self - -other
        return self if is_constant(other, 0) else self._binary(lax.add, self, other)

    def __sub__(self, other: Any) -> Any:
        if _is_negation(self) and isinstance(other, Entry):
            return -(-self + other)
        return self if is_constant(other, 0) else self._binary(lax.sub, self, other)

    def __rsub__(self, other: Any) -> Any:
        return -self if is_constant(other, 0) else self._binary(lax.sub, other, self)

    def __mul__(self, other: Any) -> Any:
        if is_constant(other, 0):
            return 0.0
        if is_constant(other, 1):
            return self
        return -self if is_constant(other, -1) else self._binary(lax.mul, self, other)

    def __and__(self, other: Any) -> Any:
        if isinstance(other, bool):
            return self if other else False
        return self._binary(lax.bitwise_and, self, other)

    def __or__(self, other: Any) -> Any:
        if isinstance(other, bool):
            return True if other else self
        return self if other is self else self._binary(lax.bitwise_or, self, other)

    def __neg__(self) -> "Entry":
        return self.operands[0] if _is_negation(self) else Entry(lax.neg, self)

    def __abs__(self) -> "Entry":
        return Entry(lax.abs, self)

    def __bool__(self) -> bool:
        raise TypeError("an entry has no truth value while tracing")

    __radd__, __rmul__, __rand__, __ror__ = __add__, __mul__, __and__, __or__


def _is_negation(x: Any) -> bool:
    return isinstance(x, Entry) and x.operation is lax.neg and x.value is None


def is_constant(x: Any, value: float) -> bool:
    """Whether a scalar is known, while tracing, to have a value."""
    return isinstance(x, int | float) and x == value


def is_entries(x: Any) -> bool:
    """Whether a matrix, vector or scalar is held entry by entry."""
    return isinstance(x, Entry) or (isinstance(x, np.ndarray) and x.dtype == object)


def value_of(entry: Any, dtype: Any) -> Any:
    """Trace an entry, and whatever it needs that has not been traced yet."""
    if not isinstance(entry, Entry):
        return np.asarray(entry, bool if isinstance(entry, bool) else dtype)
    pending = [entry]
    while pending:
        top = pending[-1]
        if top.value is not None:
            pending.pop()
        elif needed := [x for x in top.operands if isinstance(x, Entry) and x.value is None]:
            pending.extend(reversed(needed))
        else:
            top.value = top.operation(*(value_of(x, top.dtype) for x in top.operands))
    return entry.value


def pattern_of(value: Any, keep: tuple[float, ...]) -> Pattern:
    """Where a matrix is constant and one of `keep`: at every step, if there is one a step.

    The value may be an array or nested lists that mix numbers with traced scalars.
    """

    def known(x: Any) -> np.ndarray:
        if not is_traced(x):
            return np.asarray(x, float)
        if isinstance(x, list | tuple):
            return np.stack([known(item) for item in x])
        return np.full(x.shape, np.nan)

    values = known(value)
    if values.ndim == 3:
        first = values[0] if len(values) else np.zeros(values.shape[1:])
        values = np.where(np.all(values == first[None], axis=0), first, np.nan)
    return as_pattern(np.where(np.isin(values, keep), values.astype(object), np.array(None)))


def as_pattern(known: np.ndarray) -> Pattern:
    """An object array of constants and None, as nested tuples."""
    return tuple(map(tuple, known.tolist())) if known.ndim == 2 else _tuple(known.tolist())


def _tuple(x: Any) -> Any:
    return tuple(x) if isinstance(x, list) else x


def to_entries(x: Any, pattern: Any = None) -> Any:
    """Split an array into entries. Those that a pattern knows become constants."""
    entries = np.empty(x.shape, object)
    entries[...] = np.array(pattern, object)
    whole = Entry.of(jnp.asarray(x))
    for index in np.ndindex(x.shape):
        if entries[index] is None:
            entries[index] = Entry(functools.partial(_element, index), whole)
    return entries[()]


def _element(index: tuple[int, ...], x: Any) -> Any:
    return lax.squeeze(lax.slice(x, index, [i + 1 for i in index]), range(x.ndim)) if index else x


def to_dense(x: Any, dtype: Any, leading: tuple[int, ...] = ()) -> Any:
    """Gather entries, each of shape `leading`, into one array. Arrays pass through."""
    if isinstance(x, jax.Array) or x is None:
        return x
    entries = np.asarray(x, object)
    if not any(isinstance(entry, Entry) for entry in entries.flat):
        flags = entries.size and isinstance(entries.flat[0], bool)
        return lax.broadcast(jnp.asarray(entries.astype(bool if flags else dtype)), leading)
    values = [jnp.broadcast_to(value_of(entry, dtype), leading) for entry in entries.flat]
    return jnp.stack(values, axis=-1).reshape(leading + entries.shape)


def all_dense(tree: Any, dtype: Any, leading: tuple[int, ...] = ()) -> Any:
    """`to_dense` for every matrix of a pytree."""
    return jax.tree.map(lambda x: to_dense(x, dtype, leading), tree)


def difference(a: Any, b: Any) -> Any:
    """a - b, which is known to be zero where two entries are computed in the same way."""
    if not is_entries(a):
        return a - b
    return np.frompyfunc(lambda x, y: 0.0 if _identical(x, y, {}) else x - y, 2, 1)(a, b)


def _identical(a: Any, b: Any, known: dict[tuple[int, int], bool]) -> bool:
    """Whether two scalars are the same operations on the same operands."""
    if a is b or not (isinstance(a, Entry) and isinstance(b, Entry)):
        return a is b or (not isinstance(a, Entry) and not isinstance(b, Entry) and a == b)
    if (id(a), id(b)) not in known:
        known[id(a), id(b)] = a.operation == b.operation and all(
            _identical(x, y, known) for x, y in zip(a.operands, b.operands, strict=True)
        )
    return known[id(a), id(b)]
