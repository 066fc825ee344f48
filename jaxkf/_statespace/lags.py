"""Smoothing when most states are lags of others, as in a season.

If F only copies a state into another, their smoothed moments a step apart are the same. So each
step needs only the rows of the states that are not copied onward: n² work, rather than n³.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .stage import Stage


class Lags(NamedTuple):
    """Each of the `copied` states becomes one of the `copies` at the next step."""

    last: tuple[int, ...]  # the other states
    copied: tuple[int, ...]
    copies: tuple[int, ...]
    depth: int  # the most steps for which a value is handed on


def lags_of(transition: Stage) -> Lags | None:
    """Those of a linear transition, if at least half of its states are copied."""
    if transition.offset is not None:
        return None
    return _lags(transition.matrix_pattern, transition.cov_pattern)


@functools.lru_cache(maxsize=256)
def _lags(matrix_pattern: Any, cov_pattern: Any) -> Lags | None:
    F, Q = (la.Sparse(None, x).known for x in (matrix_pattern, cov_pattern))
    exact = ((F != 0).sum(axis=1) == 1) & (F == 1).any(axis=1) & (np.diagonal(Q) == 0)
    onward = {int(np.argmax(F[i] == 1)): int(i) for i in np.flatnonzero(exact)}
    onward = {source: i for source, i in sorted(onward.items()) if i > source}  # so no circles
    if 2 * len(onward) < len(F):
        return None
    depths = [0] * len(F)
    for source in reversed(onward):
        depths[source] = depths[onward[source]] + 1
    last = tuple(i for i in range(len(F)) if i not in onward)
    return Lags(last, tuple(onward), tuple(onward.values()), max(depths))


def completed(
    lags: Lags, mean: Float[Array, "T z k+1"], rows: Float[Array, "T z n"], reach: Array | None
) -> tuple[Float[Array, "T n"], Float[Array, "T n n"], Array | None]:
    """The moments of all the states, from the means and the rows of covariance of the last lags.

    The columns of a mean before its last multiply standard normal unknowns, whose share is added
    to the covariance. The last `lags.depth` steps come out incomplete.
    """
    order = np.argsort([*lags.last, *lags.copied]).tolist()

    def merged(last: Array, later: Array) -> Array:
        return la.take(la.concatenate([last, la.take(later, lags.copies)]), order)

    def step(later: Any, now: Any) -> tuple[Any, Any]:
        own, rows, reach = now
        mean = merged(own, later[0])
        if own.shape[1] > 1:
            rows = rows + own[:, :-1] @ mean[:, :-1].T
        corner, edge = (la.take(rows, x, axis=1) for x in (lags.last, lags.copied))
        inner = la.take(la.take(later[1], lags.copies), lags.copies, axis=1)
        blocks = [[la.symmetric(corner), edge], [edge.T, inner]]
        cov = la.concatenate([la.take(la.concatenate(x, axis=1), order, axis=1) for x in blocks])
        cov, reach = la.take(cov, order), None if reach is None else merged(reach, later[2])
        return (mean, cov, reach), (mean[:, -1], cov, reach)

    size, dtype = len(order), mean.dtype
    flags = None if reach is None else jnp.zeros(size, bool)
    first = jnp.zeros((size, mean.shape[2]), dtype), jnp.zeros((size, size), dtype), flags
    return jax.lax.scan(step, first, (mean, rows, reach), reverse=True)[1]
