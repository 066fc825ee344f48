"""Run a task on series of unequal length, as a few rectangular batches that are padded with NaN."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .. import _running as running
from .._batch.run import batched


def by_length(lengths: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Groups of series, each with the length to pad it to."""
    distinct, which = np.unique(lengths, return_inverse=True)
    sizes = np.array([running.rounded_length(int(n)) for n in distinct])[which]
    left = np.arange(len(lengths))
    while len(left):
        size = int(sizes[left].max())
        short = 2 * sizes[left] <= size
        if not running.repays_a_length(np.sum(size - sizes[left[short]])):
            short[:] = False
        yield left[~short], size
        left = left[short]


def padded(
    members: np.ndarray, size: int, series: np.ndarray, positions: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The values of some series as an array (members, size, ...)."""
    rows = np.full(series[-1] + 1, -1)
    rows[members] = np.arange(len(members))
    inside = (rows[series] >= 0) & (positions < size)
    table = np.full((len(members), size, *values.shape[1:]), np.nan)
    table[rows[series[inside]], positions[inside]] = values[inside]
    return table


def each(
    task: Callable[..., Any],
    shared: Any,
    *arrays: Any,
    effort: running.Effort | None = None,
    **settings: Any,
) -> Any:
    """``task(shared, *rows, **settings)`` for each series, in float64, as NumPy arrays.

    `effort` is that of all the series together, if the task is far from the usual.
    """
    chunk_size, usual = running.for_table(*arrays[0].shape[:2])
    run = _batched(task, len(arrays), chunk_size, effort or usual, *settings.items())
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, run(shared, *arrays))


@functools.lru_cache(maxsize=32)
def _batched(
    task: Any, mapped: int, chunk_size: int | None, effort: running.Effort, *settings: Any
) -> Any:
    fn = functools.partial(_for_one_series, task, settings)
    return batched(fn, chunk_size, (None, *[0] * mapped), effort=effort, is_padded=True)


@running.jit(static_argnums=(0, 1))
def _for_one_series(task: Any, settings: Any, *arguments: Any) -> Any:
    """As one call of the package's own, the task is found on disk without being traced."""
    return task(*arguments, **dict(settings))
