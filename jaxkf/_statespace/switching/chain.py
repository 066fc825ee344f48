"""A Markov chain's probabilities, as logarithms that are always finite."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import _linalg as la

# This stands for the log of zero. Minus infinity would put NaN in differences and in gradients.
LOG_ZERO = -1e30

Regimes = Float[Array, " regimes"]
Pairs = Float[Array, "regimes regimes"]


def log_of(probabilities: Array) -> Array:
    possible = probabilities > 0
    return jnp.where(possible, jnp.log(jnp.where(possible, probabilities, 1.0)), LOG_ZERO)


def first_probabilities(switches: Pairs, initial: Regimes | None) -> Regimes:
    """The `initial` probabilities; or else the stationary ones that even odds would lead to.

    The regimes are eliminated one by one (Grassmann, Taksar and Heyman, 1985). That never
    subtracts, and never reads the chance of staying, so the rarest switches keep their digits.
    """
    if initial is not None:
        return jnp.asarray(initial)
    eye = jnp.eye(len(switches), dtype=switches.dtype)

    def eliminate(rest: tuple[Pairs, Regimes], k: Any) -> tuple[tuple[Pairs, Regimes], Any]:
        """Pass whatever would reach regime k on to where it goes next, if it ever leaves."""
        moves, mass = rest
        leaving = jnp.sum(moves[k])
        gone = (leaving > 0) & (la.indices(len(eye)) == k)
        # Dividing by a constant first keeps the square of a tiny chance out of the derivative.
        unit = jax.lax.stop_gradient(la.inverse_where(leaving > 0, leaving))
        stay = la.inverse_where(leaving > 0, leaving * unit)
        onward, visits = moves[k] * unit * stay, moves[:, k] * unit * stay
        moves = moves + jnp.outer(moves[:, k], onward)
        moves = jnp.where(gone[:, None] | gone[None] | (eye > 0), 0.0, moves)
        return (moves, jnp.where(gone, 0.0, mass + mass[k] * onward)), (visits, leaving > 0)

    first = jnp.where(eye > 0, 0.0, switches), jnp.mean(eye, axis=0)
    (_, mass), (visits, leaves) = la.over_indices(eliminate, first, len(eye))

    def restore(times: Pairs, k: Any) -> tuple[Pairs, None]:
        return times + jnp.outer(jnp.sum(times * visits[k][None], axis=1), eye[k]), None

    # One regime remains of each closed group. Its row gets the time spent in each of that group.
    times = la.over_indices(restore, jnp.where(leaves[None], 0.0, eye), len(eye), reverse=True)[0]
    shares = mass * la.inverse_where(~leaves, jnp.sum(times, axis=1))
    return jnp.sum(shares[:, None] * times, axis=0)


def weighed(log_prior: Regimes, log_likelihoods: Regimes) -> tuple[Regimes, Array]:
    """Bayes' rule: the log probabilities given an observation, and its log-likelihood."""
    joint = jnp.maximum(log_prior + jnp.maximum(log_likelihoods, LOG_ZERO), LOG_ZERO)
    return jax.nn.log_softmax(joint), jax.nn.logsumexp(joint)


def switched(log_probabilities: Regimes, log_switches: Pairs) -> tuple[Regimes, Pairs]:
    """The log probabilities a step later, and for each regime a column of where it came from."""
    joint = log_probabilities[:, None] + log_switches
    later = jnp.maximum(jax.nn.logsumexp(joint, axis=0), LOG_ZERO)
    # A regime that cannot come next still needs some belief, and gets that of all the regimes.
    joint = jnp.where(later[None] > LOG_ZERO / 2, joint, log_probabilities[:, None])
    return later, jax.nn.softmax(joint, axis=0)
