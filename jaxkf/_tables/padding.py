"""Run a task on series of unequal length, as a few rectangular batches that are padded with NaN."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _running as running
from .._batch.run import batched

# Drawing in rounds bounds the memory. The key is fixed, so that a run can be repeated.
_ROUNDS, _PATHS_PER_ROUND = 8, 250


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


class Observations(NamedTuple):
    """Flat arrays in order of `series` and `steps`, and the series' `lengths` in such steps."""

    series: np.ndarray
    steps: np.ndarray
    values: np.ndarray
    regressors: np.ndarray
    lengths: np.ndarray

    def padded(self, members: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The values (members, size) and the regressors (members, size, k) of some series."""
        inside = np.isin(self.series, members) & (self.steps < size)
        at = np.searchsorted(members, self.series[inside]), self.steps[inside]
        y = np.full((len(members), size), np.nan)
        regressors = np.full((*y.shape, self.regressors.shape[1]), np.nan)
        y[at], regressors[at] = self.values[inside], self.regressors[inside]
        return y, regressors


def each(task: Any, shared: Any, *arrays: Any, effort: Any = None, **settings: Any) -> Any:
    """``task(shared, *rows, **settings)`` for each series, in float64, as NumPy arrays.

    `effort` is that of all the series together, if the task is far from the usual.
    """
    chunk_size, usual = running.for_table(*arrays[0].shape[:2])
    run = _batched(task, len(arrays), chunk_size, effort or usual, *settings.items())
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, run(shared, *arrays))


@functools.lru_cache(maxsize=32)
def _batched(task: Any, mapped: int, chunk_size: int | None, effort: Any, *settings: Any) -> Any:
    fn = functools.partial(_for_one_series, task, settings)
    return batched(fn, chunk_size, (None, *[0] * mapped), effort=effort, is_padded=True)


@running.jit(static_argnums=(0, 1))
def _for_one_series(task: Any, settings: Any, *arguments: Any) -> Any:
    """As one call of the package's own, the task is found on disk without being traced."""
    return task(*arguments, **dict(settings))


def summed(draw: Callable[[Any, int], Any], ahead: Any, levels: Any) -> dict[str, Any]:
    """The spread of the sum over the steps `ahead`, given how to draw paths (count, steps, 1).

    The errors of the steps go together, so it cannot be had from their own spreads.
    """
    keys = jax.random.split(jax.random.key(0), _ROUNDS)
    rounds = jax.lax.map(lambda key: draw(key, _PATHS_PER_ROUND)[:, ahead, 0].sum(axis=1), keys)
    sums = rounds.ravel()
    shares = jnp.concatenate([1 - levels, 1 + levels]) / 2
    quantiles = jnp.quantile(sums, jnp.append(shares, 0.5), method="nearest")
    lower, upper = quantiles[:-1].reshape(2, -1)
    size = jnp.max(abs(sums))
    std = size * jnp.std(sums / jnp.where(size > 0, size, 1))
    return {
        "mean": sums.mean(),
        "median": quantiles[-1],
        "std": std,
        "lower": lower,
        "upper": upper,
    }
