"""The filter and the smoother in terms of each step's information, J = Hᵀ R⁻¹ H.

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
from jaxtyping import Array, Float

from ... import _linalg as la
from ... import _running as running

Square = Float[Array, "n n"]
Squares = Float[Array, "T n n"]
Means = Float[Array, "T trials n"]


class Gains(NamedTuple):
    """The half of the filter that does not depend on the observations."""

    J: Squares
    A: Squares
    P: Squares  # The predicted covariance.
    log_det: Float[Array, " T"]  # The log determinant of I + J P.


class Smoothed(NamedTuple):
    """The smoothed states are x = m + P r, where m is the predicted mean."""

    x: Means
    r: Means


class Spread(NamedTuple):
    """The smoother's covariances, summed over the trials."""

    V: Squares  # The smoothed covariance.
    first_N: Square
    later_N: Square  # This and the next are summed over the transitions too.
    NFP: Square  # The P here is the filtered one, before the transition.


def gains(F: Square, Q: Square, prior_cov: Square, J: Squares) -> Gains:
    eye = jnp.eye(len(F), dtype=F.dtype)

    def step(P: Square, J: Square) -> tuple[Square, Gains]:
        A, log_det = la.solve_with_log_det(eye + J @ P, eye)
        return la.symmetrized(F @ (P @ A) @ F.T + Q), Gains(J, A, P, log_det)

    return jax.lax.scan(step, prior_cov, J)[1]


def means(
    F: Square,
    prior_mean: Float[Array, "trials n"],
    gains: Gains,
    offset: Means,
    z: Means,
    is_running: Float[Array, "T trials 1"],
) -> Smoothed:
    """A trial that is no longer running has ended, and its later steps count for nothing."""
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
    return Smoothed(m + r @ P, r)


def spread(F: Square, gains: Gains, counts: Float[Array, " T"]) -> Spread:
    """`counts` are those of the trials that have not ended."""
    (J, A, P, _), counts = gains, counts[:, None, None]

    def step(next_N: Square, now: tuple[Square, Square]) -> tuple[Square, Square]:
        L, own_N = now
        return own_N + L.T @ next_N @ L, next_N

    each = F[None] @ A.mT, counts * (A @ J)
    first_N, next_N = jax.lax.scan(step, jnp.zeros_like(F), each, reverse=True)
    filtered = P @ A
    NFP = next_N @ (FP := F[None] @ filtered)
    return Spread(counts * filtered - FP.mT @ NFP, first_N, next_N.sum(axis=0), NFP.sum(axis=0))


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
