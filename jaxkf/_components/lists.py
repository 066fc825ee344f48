"""Matrices as lists, in which the filters can see the zeros and the ones."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .. import _linalg as la

Number: TypeAlias = Any
"""One entry of a matrix: an array of shape (), traced or not, or a Python float.

The filters skip the arithmetic with an entry that is a Python 0.0 or 1.0.
"""

Rows: TypeAlias = list[list[Number]]


def companion(first_row: list[Number]) -> Rows:
    """A row, above others that move each state one place down."""
    return [first_row, *np.eye(len(first_row))[:-1].tolist()] if first_row else []


def then_zeros(first: list[Number], size: int) -> list[Number]:
    """The entries, padded with zeros or cut to a size."""
    return (first + [0.0] * size)[:size]


def is_exactly(x: Number, number: float) -> bool:
    """Whether an entry is this Python number, rather than a value that may happen to equal it."""
    return type(x) is float and x == number


def block_diagonal(blocks: Sequence[Rows]) -> Rows:
    size = sum(map(len, blocks))
    rows: Rows = []
    for block in blocks:
        before, after = len(rows), size - len(rows) - len(block)
        rows += [[0.0] * before + list(row) + [0.0] * after for row in block]
    return rows


def diagonal(entries: list[Number]) -> Rows:
    return block_diagonal([[[entry]] for entry in entries])


def with_pattern(matrix: Any, known: np.ndarray) -> la.Sparse:
    """A whole array with the entries that are constants. `known` has NaN for the others."""
    return la.Sparse(matrix, la.as_pattern(known))
