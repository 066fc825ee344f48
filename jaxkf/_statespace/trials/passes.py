"""Many trials, and their filter and smoother in terms of each step's information, J = Hᵀ R⁻¹ H.

The outputs enter only through J and z = Hᵀ R⁻¹ (y - d), so a step costs the same however many they
are. Several trials may share the covariances, and their means are then the rows of one matrix.
With A = (I + J P)⁻¹, the update is

    m + P A (z - J m)    and    P A,

and Durbin and Koopman's r and N go back over it as A (z - J m + r) and A J + A N Aᵀ.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ... import _running as running
from ..._gaussian.noise import is_diagonal, noisy_entries
from ..families import Density
from ..system import System

Square = Float[Array, "n n"]
Squares = Float[Array, "T n n"]
Means = Float[Array, "T trials n"]
Outputs = Float[Array, "groups T trials m"]
States = Float[Array, "groups T trials n"]


class Trials(NamedTuple):
    """A panel in groups that share their covariances: one group in all, or one for each trial.

    Gaussian trials share them if they have the same gaps, though they may end at different steps.
    """

    y: Outputs  # It may hold NaN.
    seen: Float[Array, "groups T 1 m"]  # Ones where some trial of a group has an observation.
    is_running: Float[Array, "groups T trials 1"]  # Ones up to each trial's last observation.

    @staticmethod
    def of(panel: Float[Array, "series T m"], is_one_group: bool) -> "Trials":
        y = panel.swapaxes(0, 1)[None] if is_one_group else panel[:, :, None]
        seen, steps = ~jnp.isnan(y), jnp.arange(y.shape[1], dtype=jnp.int32)[None, :, None, None]
        last = jnp.max(jnp.where(seen, steps, -1), axis=(1, 3), keepdims=True)
        in_any = seen.any(axis=2, keepdims=True)
        return Trials(y, in_any.astype(y.dtype), (steps <= last).astype(y.dtype))

    @staticmethod
    def have_same_gaps(is_missing: np.ndarray) -> bool:
        seen = ~is_missing
        is_running = np.logical_or.accumulate(seen[:, ::-1].sum(axis=2) > 0, axis=1)[:, ::-1]
        return np.array_equal(seen, is_running[:, :, None] & seen.any(axis=0))

    @property
    def steps(self) -> int:
        return self.y.shape[1]

    @property
    def running(self) -> Float[Array, "groups T 1 1"]:
        """How many trials have not yet ended."""
        return self.is_running.sum(axis=2, keepdims=True)

    @property
    def counts(self) -> Float[Array, " m"]:
        """How often each output is observed."""
        return jnp.sum(self.seen * self.running, axis=(0, 1, 2))

    def grouped(self, x: Array) -> Array:
        """An array by series and by step, with the axes of y. Either may have a length of one."""
        return x.swapaxes(0, 1)[None] if len(self.y) == 1 else x[:, :, None]


class Parts(NamedTuple):
    """A model's arrays. In a panel, c, d and the mean get a first axis of series, or of one."""

    F: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    c: Float[Array, "*series steps n"]
    H: Float[Array, "m n"]
    R: Float[Array, "m *m"]
    d: Float[Array, "*series steps m"]
    mean: Float[Array, "*series 1 n"]
    P: Float[Array, "n n"]
    family: Any


def is_possible(system: System, has_partial_rows: bool) -> bool:
    """Whether only the offsets of a system vary with time, and its noise has an information."""
    family, pattern = system.family, system.observation.cov_pattern
    if not system.has_matrices or system.switching is not None or system.initial.diffuse_states:
        return False
    if any(x.per_step().keys() - {"offset"} for x in system.equations):
        return False
    if isinstance(family, Density):
        return family.is_log_concave
    all_are_noisy = len(noisy_entries(pattern)) == system.outputs
    return family.is_gaussian and all_are_noisy and (is_diagonal(pattern) or not has_partial_rows)


def parts_of(system: System) -> Parts:
    """The arrays of one series' system."""
    transition, observation = system.equations
    c, d = (
        jnp.zeros((1, x.shape[0]), x.cov.dtype) if x.offset is None else jnp.atleast_2d(x.offset)
        for x in system.equations
    )
    R = jnp.asarray(observation.cov)
    if is_diagonal(observation.cov_pattern):
        R = jnp.diagonal(R) if R.ndim == 2 else jnp.broadcast_to(R, system.outputs)
    F, H, P = map(jnp.asarray, (transition.matrix, observation.matrix, system.initial.cov))
    if not system.initial.is_finite:  # A prior that is learned may yet turn out to be flat.
        P = jnp.where(jnp.any(system.initial.basis != 0), np.nan, P)
    mean = jnp.asarray(system.initial.mean)[None]
    return Parts(F, transition.full_cov(), c, H, R, d, mean, P, system.family)


class Gains(NamedTuple):
    """The half of the filter that does not depend on the observations."""

    J: Squares
    A: Squares
    P: Squares  # The predicted covariance.
    log_det: Float[Array, " T"]  # The log determinant of I + J P.


def gains(F: Square, Q: Square, prior_cov: Square, J: Squares) -> Gains:
    eye = jnp.eye(len(F), dtype=F.dtype)

    def step(P: Square, J: Square) -> tuple[Square, Gains]:
        A, log_det = la.solve_with_log_det(eye + J @ P, eye)
        return la.symmetrized(F @ (P @ A) @ F.T + Q), Gains(J, A, P, log_det)

    return jax.lax.scan(step, prior_cov, J)[1]


def means(
    F: Square, prior_mean: Array, gains: Gains, offset: Means, z: Means, is_running: Means
) -> tuple[Means, Means]:
    """The smoothed states x = m + P r, and r. The steps after a trial's end count for nothing."""
    (J, A, P, _), L = gains, F[None] @ gains.A.mT  # L is Durbin and Koopman's F (I - K H).

    def forward(m: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        L, pushed, is_running = now
        return (m @ L.T + pushed) * is_running, m

    def backward(next_r: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        L, own_r = now
        return (r := own_r + next_r @ L), r

    pushed = z @ (P @ L.mT) + offset
    m = jax.lax.scan(forward, prior_mean, (L, pushed, is_running))[1]
    own_r = (z - m @ J) @ A.mT * is_running
    r = jax.lax.scan(backward, jnp.zeros_like(prior_mean), (L, own_r), reverse=True)[1]
    return m + r @ P, r


def spread(F: Square, gains: Gains, counts: Float[Array, " T"]) -> tuple[Array, ...]:
    """The smoother's covariances, summed over the `counts` of trials that have not ended.

    They are each step's smoothed covariance V and the first step's N; and, summed over the
    transitions, N and N F P, where P is the filtered covariance before the transition.
    """
    (J, A, P, _), counts = gains, counts[:, None, None]

    def step(next_N: Square, now: tuple[Square, Square]) -> tuple[Square, Square]:
        L, own_N = now
        return own_N + L.T @ next_N @ L, next_N

    each = F[None] @ A.mT, counts * (A @ J)
    first_N, next_N = jax.lax.scan(step, jnp.zeros_like(F), each, reverse=True)
    filtered = P @ A
    NFP = next_N @ (FP := F[None] @ filtered)
    return counts * filtered - FP.mT @ NFP, first_N, next_N.sum(axis=0), NFP.sum(axis=0)


def in_groups(function: Callable[..., Any], common: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
    """One of those passes for each group of trials, whose `own` arguments have an axis for that."""
    if len(jax.tree.leaves(own)[0]) == 1:
        found = function(*common, *jax.tree.map(lambda x: x[0], own))
        return jax.tree.map(lambda x: x[None], found)
    return jax.vmap(lambda own: running.call(_Pass(function), *common, *own))(own)


@dataclasses.dataclass(frozen=True)
class _Pass(running.Kernel):
    """A pass as a `running.Kernel`, for the sake of the layout that the compiler gives a batch."""

    function: Callable[..., Any]

    def plain(self, *args: Any) -> Any:
        return la.full_precision(self.function)(*args)

    def choose(self, setting: running.Setting, F: Any, *args: Any) -> tuple[Any, running.Layout]:
        n = len(F)
        job = running.Job("score", 1, n, n, 1, None, math.inf, n * n, True, True, False, F.dtype)
        return running.Plan(), running.choose(job, setting)[1]
