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

    def merged(self, last: Array, copied: Array, axis: int = 0) -> Array:
        """Rows, or columns, for those two kinds of state, in the order of the states."""
        order = np.argsort([*self.last, *self.copied]).tolist()
        return la.take(la.concatenate([last, copied], axis), order, axis)

    def handed_back(self, new: Array, later: Array) -> Array:
        """A column for each state, and any beyond: a copied state has its copy's, a step later."""
        own = self.merged(new, la.take(later, self.copies, axis=1), axis=1)
        return la.concatenate([own, later[:, own.shape[1] :]], axis=1)

    def with_corner(self, corner: Array, rows: Array) -> Array:
        """The last lags' rows of a covariance, with these entries among themselves."""
        return self.merged(corner, la.take(rows, self.copied, axis=1), axis=1)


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
    lags: Lags,
    steps: int,
    mean: Float[Array, "T z k+1"],
    rows: Float[Array, "T z n"],
    reach: Array | None,
) -> tuple[Float[Array, "steps n"], Float[Array, "steps n n"], Array | None]:
    """The moments of all the states, from the means and the rows of covariance of the last lags.

    Those must go on for `lags.depth` more steps. The columns of a mean before its last multiply
    standard normal unknowns, whose share is added to the covariance.
    """
    if mean.shape[2] > 1:
        rows = rows + _share_of_unknowns(lags, mean[..., :-1])

    def copied(x: Array, places: np.ndarray) -> Array:
        starts = jnp.arange(steps, dtype=jnp.int32).reshape(-1, *[1] * places.ndim) * x[0].size
        index = starts + places.astype(np.int32)[None]
        return x.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    own, pairs = _places(lags)
    reach = None if reach is None else copied(reach, own)
    return copied(mean[..., -1], own), copied(rows, pairs), reach


def _places(lags: Lags) -> tuple[np.ndarray, np.ndarray]:
    """Where each mean and each covariance lies in the flattened results, from its own step on."""
    size = len(lags.last) + len(lags.copied)
    onward = np.arange(size)
    onward[list(lags.copied)] = lags.copies
    later = [np.arange(size)]  # the state that each has become, after so many steps
    for _ in range(lags.depth):
        later.append(onward[later[-1]])
    waits = np.argmax(np.equal(later, later[-1]), axis=0)
    own = waits * len(lags.last) + np.searchsorted(lags.last, later[-1])
    pairs = own[:, None] * size + np.array(later)[waits]
    # A covariance is in the row of whichever state is the first to become a last lag.
    return own, np.where(own[:, None] <= own[None, :], pairs, pairs.T)


def _share_of_unknowns(lags: Lags, slopes: Float[Array, "T z k"]) -> Float[Array, "T z n"]:
    def step(later: Array, own: Array) -> tuple[Array, Array]:
        every = lags.merged(own, la.take(later, lags.copies))
        return every, own @ every.T

    first = jnp.zeros((len(lags.last) + len(lags.copied), slopes.shape[2]), slopes.dtype)
    return jax.lax.scan(step, first, slopes, reverse=True)[1]
