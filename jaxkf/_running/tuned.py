"""All that the equations see of how they are run: operations that follow the current plan.

To read the equations, take each for its plain meaning, which the first line of its docstring gives.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _linalg as la
from .._linalg import lapack
from .plan import current_plan
from .tracing import any_series

T = TypeVar("T")

OVER_TIME, AS_WRITTEN = "jaxkf_over_time", "jaxkf_as_written"


def over_time() -> contextlib.AbstractContextManager[Any]:
    """A label for the `lax.scan` over a series' steps, which is the loop worth rewriting."""
    return jax.named_scope(OVER_TIME)


def as_written() -> contextlib.AbstractContextManager[Any]:
    """A label for work inside that loop that is best left as it is, such as a quadrature."""
    return jax.named_scope(AS_WRITTEN)


def only_if(needed: Array, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """``work()``. If no flag is set, ``otherwise()`` gives the same and may take its place."""
    if not current_plan().branches:
        return work()
    return jax.lax.cond(any_series(jnp.any(needed)), work, otherwise)


def annihilate(corner: Array, row: Array, root: Array) -> tuple[Array, Array, la.Orthogonal]:
    """`_linalg.annihilate`, by a reflection or by rotations."""
    rewrite = current_plan().rewrite
    return (la.annihilate if rewrite is None else rewrite.annihilate)(corner, row, root)


def triangularize(root: Array, size: int, floor: Array | None = None) -> tuple[Array, Array]:
    """`_linalg.triangularize`, by LAPACK if that is quicker."""
    if not _uses_lapack(size):
        return la.triangularize(root, size, floor)
    if floor is None and len(root) > size:
        return lapack.triangularize_first(root, size)
    columns, rest = lapack.triangularize(root, size)
    if floor is None:
        return columns, rest

    def without_small_rows() -> tuple[Array, Array]:
        whole = jnp.concatenate([columns, la.pad_zeros(rest, size, 0)], axis=1)
        kept, left = la.triangularize(whole, size, floor)
        return kept, la.triangularize(left, len(left))[0]

    small = la.diagonal(columns[:size]) ** 2 <= floor
    return only_if(small, without_small_rows, lambda: (columns, rest))


def condensed(tall: Array) -> Array:
    """A matrix with the same tallᵀ tall. A very tall one is cut down, without a copy."""
    rows, size = tall.shape
    return lapack.upper_factor(tall) if rows > 2 * lapack.BLOCK and _uses_lapack(size - 1) else tall


def _uses_lapack(size: int) -> bool:
    least = current_plan().lapack_from
    return least is not None and size >= least
