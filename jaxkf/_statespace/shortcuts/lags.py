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

from ... import _linalg as la
from ..._gaussian.kalman import Transition
from ..._linalg import Pattern
from ..._pytree import changed
from ..diffuse.augment import augmented
from ..diffuse.estimate import estimate, integrated, summary_of
from ..diffuse.hold import backcast
from ..passes import backward, tasks
from ..passes.sequential import Sequential, Smoothing
from ..summary import Marginals
from ..system import System, extended


class Lags(NamedTuple):
    """Each of the `copied` states becomes one of the `copies` at the next step."""

    last: tuple[int, ...]  # These are the other states, the *last lags*.
    copied: tuple[int, ...]
    copies: tuple[int, ...]
    depth: int  # The most steps for which a value is handed on.

    def merged(self, last: Array, copied: Array, axis: int = 0) -> Array:
        """Rows, or columns, for those two kinds of state, in the order of the states."""
        order = np.argsort([*self.last, *self.copied]).tolist()
        return la.take(jnp.concatenate([last, copied], axis), order, axis)

    def handed_back(self, new: Array, later: Array) -> Array:
        """A column for each state, and any beyond: a copied state has its copy's, a step later."""
        own = self.merged(new, la.take(later, self.copies, axis=1), axis=1)
        return jnp.concatenate([own, later[:, own.shape[1] :]], axis=1)

    def with_corner(self, corner: Array, rows: Array) -> Array:
        """The last lags' rows of a covariance, with these entries among themselves."""
        return self.merged(corner, la.take(rows, self.copied, axis=1), axis=1)


def smooth(
    passes: Sequential, given: System, y: Array, Z: la.Sparse | None
) -> tasks.SmootherResult:
    """`tasks.smooth_linear`, by way of the last lags if the system has enough of them."""
    transition, lags = given.transition, None
    if Z is None and transition.offset is None:
        lags = _lags(transition.matrix_pattern, transition.cov_pattern)
    if lags is None:
        return tasks.smooth_linear(passes, given, y, Z)
    # The series runs on past its end, until the last step's values have all become last lags.
    steps = len(y)
    transition_count = np.int32(steps) if given.transition_count is None else given.transition_count
    given, y = extended(given, y, passes.padded_steps(steps + lags.depth))
    system = augmented(changed(given, transition_count=transition_count + lags.depth), y)
    Z = la.Sparse.of(np.eye(system.states)[list(lags.last)])

    totals, errors, mean, rows = _smooth_last_lags(passes, system, y, Z, lags)
    delta, unknown = estimate(system, errors), None
    if delta is not None:
        mean, lost = backcast(system, mean, Z)
        own = Marginals(mean, la.take(rows, lags.last, axis=2), None)
        undetermined = integrated(delta, own).unknown
        assert undetermined is not None
        unknown = lost | undetermined
        mean = mean @ delta.transform
    marginals = _completed(lags, steps, mean, rows, unknown)
    return tasks.SmootherResult(summary_of(totals, delta, marginals.unknown), marginals)


def _smooth_last_lags(
    passes: Sequential, system: System, y: Array, Z: la.Sparse, lags: Lags
) -> Smoothing:
    """The smoothed means of the last lags, Z x, and their covariances with all the states.

    The smoother's mean gets a further column for each state, in which it finds the covariance with
    that state. A copied state takes over the column that its copy had a step later.
    """
    form, extra = passes.form, system.states

    class Tracking(backward.Backward):
        def undo_predict(self, later: Any, transition: Transition, row: backward.Row) -> Any:
            later = super().undo_predict(later, transition, row)
            return form.tracking(row.kept[1], later, Z, lags.handed_back)

        def step(self, of_next: Any, row: backward.Row) -> tuple[Any, backward.Step]:
            innovation = la.pad_zeros(row.innovation, extra, 0, axis=1)
            return super().step(of_next, row._replace(innovation=innovation))

    def report(step: backward.Step) -> tuple[backward.Sums, Any]:
        mean, kept = step.row.kept
        shift, corner = form.smoothed(kept, step.of_filtered)
        return {}, (mean + shift[:, extra:], lags.with_corner(corner, shift[:, :extra]))

    recording = passes.record(system, y, Z)
    final = recording.final._replace(mean=la.pad_zeros(recording.final.mean, extra, 0, axis=1))
    return passes.replay(Tracking(form, system), recording._replace(final=final), report)


@functools.lru_cache(maxsize=256)
def _lags(matrix_pattern: Pattern, cov_pattern: Pattern) -> Lags | None:
    """The lags of a linear transition, if at least half of its states are copied."""
    F, Q = la.known_entries(matrix_pattern), la.known_entries(cov_pattern)
    exact = ((F != 0).sum(axis=1) == 1) & (F == 1).any(axis=1) & (np.diagonal(Q) == 0)
    onward = {int(np.argmax(F[i] == 1)): int(i) for i in np.flatnonzero(exact)}
    # Only copies to a later place count, so that no value goes round in a circle.
    onward = {source: i for source, i in sorted(onward.items()) if i > source}
    if 2 * len(onward) < len(F):
        return None
    depths = [0] * len(F)
    for source in reversed(onward):
        depths[source] = depths[onward[source]] + 1
    last = tuple(i for i in range(len(F)) if i not in onward)
    return Lags(last, tuple(onward), tuple(onward.values()), max(depths))


def _completed(
    lags: Lags,
    steps: int,
    mean: Float[Array, "T z k+1"],
    rows: Float[Array, "T z n"],
    unknown: Array | None,
) -> Marginals:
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
    unknown = None if unknown is None else copied(unknown, own)
    return Marginals(copied(mean[..., -1], own), copied(rows, pairs), unknown)


def _places(lags: Lags) -> tuple[np.ndarray, np.ndarray]:
    """Where each mean and each covariance lies in the flattened results, from its own step on."""
    size = len(lags.last) + len(lags.copied)
    onward = np.arange(size)
    onward[list(lags.copied)] = lags.copies
    later = [np.arange(size)]  # Entry k is the state that each has become after k steps.
    for _ in range(lags.depth):
        later.append(onward[later[-1]])
    delays = np.argmax(np.equal(later, later[-1]), axis=0)
    own = delays * len(lags.last) + np.searchsorted(lags.last, later[-1])
    pairs = own[:, None] * size + np.array(later)[delays]
    # A covariance is in the row of whichever state is the first to become a last lag.
    return own, np.where(own[:, None] <= own[None, :], pairs, pairs.T)


def _share_of_unknowns(lags: Lags, slopes: Float[Array, "T z k"]) -> Float[Array, "T z n"]:
    def step(later: Array, own: Array) -> tuple[Array, Array]:
        every = lags.merged(own, la.take(later, lags.copies))
        return every, own @ every.T

    first = jnp.zeros((len(lags.last) + len(lags.copied), slopes.shape[2]), slopes.dtype)
    return jax.lax.scan(step, first, slopes, reverse=True)[1]
