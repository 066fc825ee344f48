"""Matrices whose zeros and ones are known while tracing, and products that skip them.

A season, an autoregression or a set of waves is a few diagonals, plus a few full rows or columns.
Its product with a whole array is then some slices and sums: n² work, in a program whose size does
not depend on n.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._pytree import is_traced, record, static
from .ops import DType, pad_zeros, symmetrized, take, unrolled

Pattern = tuple[Any, ...]
"""What is known of an array while tracing: nested tuples of constants, None for the rest."""

# A row or column with more entries is full, and a run of rows has no more terms.
_MAX_SPARSE_ENTRIES = 3
_MAX_RUNS = 12  # A matrix that takes more has no structure worth using.
_MAX_UNROLLED_ROWS = 2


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
    return as_pattern(np.where(np.isin(values, keep), values, np.nan))


def as_pattern(known: np.ndarray) -> Pattern:
    """An array of constants, with None or NaN for the other entries, as nested tuples."""
    values = np.array(known, float)
    rows = np.where(np.isnan(values), np.array(None), values).tolist()
    return tuple(map(tuple, rows)) if values.ndim == 2 else tuple(rows) if values.ndim else rows


@functools.lru_cache(maxsize=256)
def known_entries(pattern: Pattern) -> np.ndarray:
    """A pattern as an array of floats, with NaN for what is not known. Do not change it."""
    return np.array(pattern, float)


@record
class Sparse:
    """A matrix or a row, with the pattern of what is known of it.

    `value` may be None if the pattern knows every entry, or have a leading axis of steps.
    """

    value: Any
    pattern: Pattern = static()

    @staticmethod
    def of(value: Array | np.ndarray) -> "Sparse":
        """A NumPy matrix, all of which is known, or a JAX one, of which nothing is."""
        if isinstance(value, np.ndarray):
            return Sparse(None, as_pattern(value))
        return Sparse(value, as_pattern(np.full(value.shape, np.nan)))

    @property
    def known(self) -> np.ndarray:
        """The pattern as an array of floats, with NaN for what is not known."""
        return known_entries(self.pattern)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.known.shape

    @property
    def T(self) -> "Sparse":
        value = None if self.value is None else self.value.T
        return Sparse(value, tuple(zip(*self.pattern, strict=True)))

    def rows(self, indices: Sequence[int]) -> "Sparse":
        value = None if self.value is None else take(self.value, indices)
        return Sparse(value, tuple(self.pattern[i] for i in indices))

    def columns(self, indices: Sequence[int]) -> "Sparse":
        value = None if self.value is None or not indices else take(self.value, indices, axis=1)
        return Sparse(value, tuple(tuple(row[j] for j in indices) for row in self.pattern))

    def pad_zeros(self, before: int, after: int, axis: int = 0) -> "Sparse":
        """The matrix with zeros before and after its rows, or its columns."""
        value = None if self.value is None else pad_zeros(self.value, before, after, axis)
        widths = [(before, after) if i == axis else (0, 0) for i in range(2)]
        return Sparse(value, as_pattern(np.pad(self.known, widths)))

    def after_identity(self, dtype: DType) -> "Sparse":
        """The matrix [I, A]."""
        eye = np.eye(self.shape[0], dtype=dtype)
        value = jnp.concatenate([eye, self.dense(dtype)], axis=1)
        return Sparse(value, as_pattern(np.concatenate([eye, self.known], axis=1)))

    def squared(self) -> "Sparse":
        """The square of each entry, without a derivative."""
        value = None if self.value is None else lax.stop_gradient(self.value) ** 2
        return Sparse(value, as_pattern(self.known**2))

    def __getitem__(self, i: int) -> "Sparse":
        return Sparse(None if self.value is None else self.value[i], self.pattern[i])

    def dense(self, dtype: DType) -> Array:
        """The matrix as an array, in which the known entries are constants of the program."""
        is_free = np.isnan(self.known)
        constants = np.where(is_free, 0, self.known).astype(dtype)
        if self.value is None:
            return jnp.asarray(constants)
        if not is_free.any():
            return jnp.broadcast_to(constants, self.value.shape)
        return self.value if is_free.all() else jnp.where(is_free, self.value, constants)

    def __matmul__(self, x: Array) -> Array:
        if x.ndim == 1:
            return (self @ x[:, None])[..., 0]
        A, is_row = self.dense(x.dtype), len(self.shape) == 1
        runs = _runs((self.pattern,) if is_row else self.pattern)
        if runs is None:
            return A @ x
        product = jnp.concatenate([_product(A[None] if is_row else A, x, run) for run in runs])
        return product[0] if is_row else product


def over_rows(
    step: Callable[[Any, Sparse, Any], tuple[Any, Any]],
    carry: Any,
    A: Sparse,
    xs: Any,
    dtype: DType,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan`, in which `step` gets a row of A and that row of `xs`.

    A very short loop is written out, so that each row keeps all of its own pattern.
    """
    count = A.shape[0]

    def body(carry: Any, row: tuple[Sparse, Any]) -> tuple[Any, Any]:
        return step(carry, *row)

    if count <= _MAX_UNROLLED_ROWS:
        rows = [(A[i], jax.tree.map(operator.itemgetter(i), xs)) for i in range(count)]
        return unrolled(body, carry, rows, reverse)
    common = as_pattern(np.where(np.all(A.known == A.known[:1], axis=0), A.known[0], np.nan))
    return lax.scan(body, carry, (Sparse(A.dense(dtype), common), xs), reverse=reverse)


class _Term(NamedTuple):
    """A "diagonal" or a "column" at a place, or a "block" of columns from there to `stop`."""

    kind: str
    place: int
    stop: int = 0
    constant: float | None = None  # This is the value of all its entries, if that is known.


class _Run(NamedTuple):
    """Neighbouring rows, and the terms that hold all their entries."""

    start: int
    stop: int
    terms: tuple[_Term, ...]


@functools.lru_cache(maxsize=256)
def _runs(pattern: Pattern) -> tuple[_Run, ...] | None:
    """A matrix as runs of rows; None if an ordinary product serves as well."""
    known = known_entries(pattern)
    filled = known != 0
    full_rows = filled.sum(axis=1) > _MAX_SPARSE_ENTRIES
    full_columns = filled[~full_rows].sum(axis=0) > _MAX_SPARSE_ENTRIES
    if filled.all() or full_rows.sum() > max(len(known) // 2, 1):
        return None

    def terms_of(i: int) -> frozenset[_Term]:
        places = np.flatnonzero(filled[i]).tolist()
        if full_rows[i]:
            return frozenset([_Term("block", places[0], places[-1] + 1)])
        return frozenset(
            _Term("column", j) if full_columns[j] else _Term("diagonal", j - i) for j in places
        )

    runs: list[tuple[list[int], frozenset[_Term], bool]] = []
    for terms, group in itertools.groupby(range(len(known)), terms_of):
        rows = list(group)
        short = len(rows) <= _MAX_SPARSE_ENTRIES and not full_rows[rows[0]]
        if short and runs and runs[-1][2] and len(terms | runs[-1][1]) <= _MAX_SPARSE_ENTRIES:
            earlier, others, _ = runs.pop()
            rows, terms = earlier + rows, terms | others
        runs.append((rows, terms, short))

    def with_constant(term: _Term, rows: list[int]) -> _Term:
        values = known[rows, term.place : max(term.stop, term.place + 1)]
        if term.kind == "diagonal":
            inside = [i for i in rows if 0 <= i + term.place < known.shape[1]]
            values = known[inside, np.add(inside, term.place)]
        same = np.all(values == values.flat[0])
        return term._replace(constant=float(values.flat[0])) if same else term

    found = []
    for rows, terms, _ in runs:
        if _overlap(terms, rows):  # An entry may lie in one term only.
            return None
        valued = tuple(with_constant(term, rows) for term in sorted(terms))
        found.append(_Run(rows[0], rows[-1] + 1, valued))
    return tuple(found) if len(found) <= _MAX_RUNS else None


def _overlap(terms: frozenset[_Term], rows: list[int]) -> bool:
    columns, diagonals = ([t.place for t in terms if t.kind == k] for k in ("column", "diagonal"))
    return any(j - offset in rows for j in columns for offset in diagonals)


def _product(A: Array, x: Array, run: _Run) -> Array:
    """The rows of A x that lie in a run."""
    start, stop, terms = run

    def of(term: _Term) -> Array:
        kind, place, end, constant = term
        if kind == "block":
            if constant is None:
                return A[start:stop, place:end] @ x[place:end]
            return scaled(x[place:end].sum(axis=0, keepdims=True), constant, None)
        if kind == "column":
            return scaled(x[place : place + 1], constant, lambda: A[start:stop, place])
        first, last, stride = max(start, -place), min(stop, len(x) - place), len(x) + 1

        def entries() -> Array:
            span = first * stride + place, (last - 1) * stride + place + 1
            return lax.slice(A.reshape(-1), span[:1], span[1:], (stride,))

        rows = scaled(x[first + place : last + place], constant, entries)
        return pad_zeros(rows, first - start, stop - last)

    def scaled(rows: Array, constant: float | None, entries: Any) -> Array:
        if constant is None:
            return entries()[:, None] * rows
        return rows if constant == 1 else rows * constant

    shape = stop - start, x.shape[1]
    parts = [jnp.broadcast_to(of(term), shape) for term in terms]
    return functools.reduce(operator.add, parts) if parts else jnp.zeros(shape, x.dtype)


def congruence(A: Sparse, P: Array, Q: Sparse | None = None) -> Array:
    """A P Aᵀ + Q, exactly symmetric. States that A only moves along keep their block of P."""
    pieces = _pieces(A.pattern, Q and Q.pattern)
    mixed = [i for rows, source in pieces if source is None for i in rows]
    if mixed:
        edge = A @ (A.rows(mixed) @ P).T
        edge = edge if Q is None else edge + take(Q.dense(P.dtype), mixed, axis=1)
        corner = symmetrized(take(edge, mixed))

    def within(rows: range) -> slice:
        return slice(mixed.index(rows.start), mixed.index(rows.start) + len(rows))

    def block(rows: range, above: slice | None, columns: range, beside: slice | None) -> Array:
        if above is None and beside is None:
            return corner[within(rows), within(columns)]
        if above is None:
            return block(columns, beside, rows, above).T
        return edge[rows.start : rows.stop, within(columns)] if beside is None else P[above, beside]

    return jnp.block([[block(*a, *b) for b in pieces] for a in pieces])


@functools.lru_cache(maxsize=256)
def _pieces(pattern: Pattern, noise: Pattern | None) -> list[tuple[range, slice | None]]:
    """Runs of rows, each with the states that it copies, or None if it mixes them."""
    known = known_entries(pattern)
    copies = ((known != 0).sum(axis=1) == 1) & (known == 1).any(axis=1)
    if noise is not None:
        copies &= (known_entries(noise) == 0).all(axis=1)
    shifts = [int(np.argmax(row == 1)) - i if copies[i] else None for i, row in enumerate(known)]
    lengths = [len(list(group)) for _, group in itertools.groupby(shifts)]
    shifts = [
        x if n > _MAX_SPARSE_ENTRIES else None
        for x, n in zip(shifts, np.repeat(lengths, lengths), strict=True)
    ]
    pieces = []
    for shift, group in itertools.groupby(range(len(known)), shifts.__getitem__):
        rows = list(group)
        source = None if shift is None else slice(rows[0] + shift, rows[-1] + shift + 1)
        pieces.append((range(rows[0], rows[-1] + 1), source))
    return pieces if len(pieces) <= 2 * _MAX_SPARSE_ENTRIES else [(range(len(known)), None)]
