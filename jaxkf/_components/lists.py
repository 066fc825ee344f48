"""Matrices as lists, in which the filters can see the zeros and the ones."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from .. import _linalg as la
from .._inputs import as_array, is_traced, require

Number: TypeAlias = Any
"""One entry of a matrix: an array of shape (), traced or not, or a Python float.

The filters skip the arithmetic with an entry that is a Python 0.0 or 1.0.
"""

Rows: TypeAlias = list[list[Number]]


def companion(first_row: list[Number]) -> Rows:
    """A row, above others that move each state one place down."""
    return [first_row, *np.eye(len(first_row))[:-1].tolist()]


def rotation(cos: Number, sin: Number) -> Rows:
    """The matrix that turns a pair of states clockwise."""
    return [[cos, sin], [-sin, cos]]


def then_zeros(first: list[Number], size: int) -> list[Number]:
    """The entries, padded with zeros or cut to a size."""
    return (first + [0.0] * size)[:size]


def is_exactly(x: Number, number: float) -> bool:
    """Whether an entry is this Python number, rather than a value that may happen to equal it."""
    return type(x) is float and x == number


def block_diagonal(blocks: list[Rows]) -> Rows:
    size = sum(map(len, blocks))
    rows: Rows = []
    for block in blocks:
        before, after = len(rows), size - len(rows) - len(block)
        rows += [[0.0] * before + list(row) + [0.0] * after for row in block]
    return rows


def as_rows(cov: list[Number] | Rows) -> Rows:
    """A covariance that is given as rows, or as a list of variances."""
    return cov if isinstance(cov[0], list) else block_diagonal([[[var]] for var in cov])


def with_pattern(matrix: Any, known: np.ndarray) -> la.Sparse:
    """A whole array with the entries that are constants. `known` has NaN for the others."""
    entries = np.where(np.isnan(known), np.array(None), known.astype(float))
    return la.Sparse(matrix, la.as_pattern(entries))


def side_by_side(parts: list[Any]) -> Any:
    """Rows joined end to end. Each is a list, or an array with a row for each step.

    The result is a list, or else such an array. It covers the steps that all of them do.
    """
    tables = [part for part in parts if not isinstance(part, list)]
    if not tables:
        return [entry for part in parts for entry in part]
    xp: Any = jnp if is_traced(parts) else np
    steps, dtype = common_steps(tables), tables[0].dtype
    arrays = [as_array("features", part, dtype) for part in parts]
    wide = [x[:steps] if x.ndim == 2 else xp.broadcast_to(x, (steps, len(x))) for x in arrays]
    return xp.concatenate(wide, axis=1)


def common_steps(tables: list[Any]) -> int:
    """The steps that some per-step arrays cover. A transition may lack an entry for the last."""
    lengths = sorted({len(table) for table in tables})
    require(
        lengths[-1] - lengths[0] <= 1,
        f"the components' parts that vary with time must cover the same steps; got {lengths}",
    )
    return lengths[0]
