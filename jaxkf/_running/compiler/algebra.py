"""The `recognizable` functions of `_linalg`, as they are best done on entries.

Only one triangle of a symmetric matrix is computed. Roots are mixed by Givens rotations, under
which their zeros survive, where whole arrays have reflections and projections.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ... import _linalg as la
from .entries import Entry, entry, is_constant, select


class Rotation(NamedTuple):
    """An `Orthogonal` that is written out."""

    first: Array
    rest: Array

    def times(self, x: Array) -> Array:
        return self.rest @ x


@la.recognizable
def annihilate(corner: Array, row: Array, root: Array) -> tuple[Array, Array, Rotation]:
    """`_linalg.annihilate`, with a Θ that rotations could give too."""
    column, rest, theta = la.annihilate(corner, row, root)
    return column, rest, Rotation(theta.first, theta.times(jnp.eye(len(row), dtype=row.dtype)))


def _annihilate(results: Any, corner: np.ndarray, row: np.ndarray, root: np.ndarray) -> list[Any]:
    (size, width), dtype = root.shape, results[0].dtype
    array = np.eye(1 + size + width, 1 + width, -size).astype(object)
    # Even a corner of zero needs a column, or one of the root's would go if the row were zero.
    array[0, 0] = x if isinstance(x := corner.item(), Entry) else entry(dtype, jnp.asarray, x)
    array[0, 1:], array[1 : 1 + size, 0], array[1 : 1 + size, 1:] = row, 0.0, root
    column, rest = (x[1:] for x in _rotate(array, 0, 1 + size, dtype))
    return [column[:size], rest[:size, 1:], column[size:], rest[size:, 1:]]


def _triangularize(results: Any, root: np.ndarray, *floor: np.ndarray) -> list[Any] | None:
    if floor:
        return None
    columns = np.empty(results[0].shape, object)
    size = columns.shape[1]
    for i in reversed(range(size)):
        columns[:, i], root = _rotate(root, i, size, results[0].dtype)
    return [columns, root[size:]]


def _rotate(root: np.ndarray, i: int, size: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Gather row i into one column: that column, and the root without it.

    The column that is shortest within the first `size` rows goes first, so that zeros survive.
    """
    row, of = root[i], functools.partial(entry, dtype)
    filled = np.vectorize(lambda x: not is_constant(x, 0), otypes=[bool])(root[:size])
    loaded = [j for j, x in enumerate(row) if not is_constant(x, 0)]
    loaded.sort(key=lambda j: (max(np.flatnonzero(filled[:, j])), filled[:, j].sum()))
    if not loaded:
        return np.full(len(root), 0.0, object), root
    rest, column, length = root.copy(), root[:, loaded[0]], row[loaded[0]]
    rest[:, loaded[0]] = 0.0
    squares = length * length
    for j in loaded[1:]:
        # The squares are added up apart from the rotations, so that no root waits for another.
        squares = squares + row[j] * row[j]
        longer = _length(length, row[j]) if dtype == np.float32 else of(lax.sqrt, squares)
        absent = _is_below(longer, dtype.type(la.negligible(dtype) ** 0.5))
        divisor = select(dtype, absent, 1.0, longer)
        cos = of(lax.div, select(dtype, absent, 1.0, length), divisor)
        sin = of(lax.div, row[j], divisor)
        column, rest[:, j] = column * cos + root[:, j] * sin, root[:, j] * cos - column * sin
        length = column[i] = longer
        rest[i, j] = 0.0
    return column, rest


def _length(a: Any, b: Any) -> Entry:
    """The length of (a, b) in float32, without a bias.

    The root of a number just above a square rounds down more often than up. Over a million steps
    that would add up to some per cent.
    """
    dtype = np.dtype(np.float32)
    of = functools.partial(entry, dtype)
    length, sizes = of(lax.sqrt, a * a + b * b), (of(lax.abs, a), of(lax.abs, b))
    long, short = of(lax.max, *sizes), of(lax.min, *sizes)
    divisor = select(dtype, _is_below(dtype.type(0), length), long + length, 1.0)
    return long + of(lax.div, short * short, divisor)


def _is_below(a: Any, b: Any) -> Entry:
    return entry(np.dtype(bool), lax.lt, a, b)


def _lower_triangle(x: np.ndarray) -> np.ndarray:
    return np.where(np.tri(len(x), dtype=bool), x, x.T)


def _inverse_where(results: Any, conditions: np.ndarray, xs: np.ndarray) -> list[Any]:
    dtype = results[0].dtype

    def scalar(condition: Any, x: Any) -> Any:
        x = select(dtype, condition, x, 1.0)
        inverse = (
            entry(dtype, la.reciprocal, x) if isinstance(x, Entry) else np.divide(1.0, x).item()
        )
        return select(dtype, condition, inverse, 0.0)

    return [np.frompyfunc(scalar, 2, 1)(conditions, xs)]


# Each is given the shapes of its results, and then its operands.
RULES: dict[str, Callable[..., list[Any] | None]] = {
    "jaxkf_annihilate": _annihilate,
    "jaxkf_inverse_where": _inverse_where,
    "jaxkf_symmetrized": lambda _, x: [_lower_triangle(x)],
    "jaxkf_triangularize": _triangularize,
    "jaxkf_weighted_outer": lambda _, x, weight: [_lower_triangle(np.outer(x * weight, x))],
}
