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
    log_det: Float[Array, " T"]  # That of I + J P.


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

    def forward(m: Array, now: tuple[Gains, Array, Array, Array]) -> tuple[Array, Smoothed]:
        (J, A, P, _), offset, z, is_running = now
        own_r = (z - m @ J) @ A.T * is_running
        return ((m + own_r @ P) @ F.T + offset) * is_running, Smoothed(m, own_r)

    def backward(next_r: Array, now: tuple[Gains, Smoothed]) -> tuple[Array, Smoothed]:
        (_, A, P, _), (m, own_r) = now
        r = own_r + next_r @ F @ A.T
        return r, Smoothed(m + r @ P, r)

    filtered = jax.lax.scan(forward, prior_mean, (gains, offset, z, is_running))[1]
    return jax.lax.scan(backward, jnp.zeros_like(prior_mean), (gains, filtered), reverse=True)[1]


def spread(F: Square, gains: Gains, counts: Float[Array, " T"]) -> Spread:
    """`counts` are those of the trials that have not ended."""

    def step(
        sums: tuple[Square, ...], now: tuple[Gains, Array]
    ) -> tuple[tuple[Square, ...], Square]:
        (next_N, later_N, NFP), ((J, A, P, _), count) = sums, now
        filtered, NF = P @ A, next_N @ F
        N = F.T @ NF
        V = count * filtered - filtered @ N @ filtered
        return (count * (A @ J) + A @ N @ A.T, later_N + next_N, NFP + NF @ filtered), V

    sums, V = jax.lax.scan(step, (jnp.zeros_like(F),) * 3, (gains, counts), reverse=True)
    return Spread(V, *sums)


def in_groups(function: Callable[..., Any], common: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
    """One of those passes for each group of trials, whose `own` arguments have an axis for that."""
    if len(jax.tree.leaves(own)[0]) == 1:
        found = function(*common, *jax.tree.map(lambda x: x[0], own))
        return jax.tree.map(lambda x: x[None], found)
    return jax.vmap(lambda own: running.call(_Pass(function), *common, *own))(own)


@dataclasses.dataclass(frozen=True)
class _Pass:
    """A pass as a `running.Kernel`, for the sake of the layout that the compiler gives a batch."""

    function: Callable[..., Any]

    def plain(self, *args: Any) -> Any:
        return la.full_precision(self.function)(*args)

    def planned(self, plan: running.Plan, *args: Any) -> Any:
        return self.plain(*args)

    def jvp(self, args: Any, tangents: Any) -> tuple[Any, Any]:
        return running.jvp_of(self.plain, args, tangents)

    def choose(self, setting: running.Setting, F: Any, *args: Any) -> tuple[Any, running.Layout]:
        n = len(F)
        job = running.Job("score", 1, n, n, 1, None, math.inf, n * n, True, True, False, F.dtype)
        return running.Plan(), running.choose(job, setting)[1]

    def special_case(self, setting: running.Setting, *batched: Any) -> None:
        return None
