"""A Markov chain's probabilities, as logarithms that are always finite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la

# This stands for the log of zero. Minus infinity would put NaN in differences and in gradients.
LOG_ZERO = -1e30

Regimes = Float[Array, " regimes"]
Pairs = Float[Array, "regimes regimes"]


def log_of(probabilities: Array) -> Array:
    possible = probabilities > 0
    return la.where(possible, jnp.log(la.where(possible, probabilities, 1.0)), LOG_ZERO)


def first_probabilities(switches: Pairs, initial: Regimes | None) -> Regimes:
    """The `initial` ones; or else the stationary ones, and of several those reached from even odds.

    A chain that may also stay put has the same stationary distributions, and no period. Squaring
    it has no cancellation, so the smallest probabilities keep their digits.
    """
    if initial is not None:
        return jnp.asarray(initial)

    def squared(matrix: Pairs, _: None) -> tuple[Pairs, None]:
        product = jnp.sum(matrix[:, :, None] * matrix[None], axis=1)
        return product / jnp.sum(product, axis=1, keepdims=True), None

    lazy = (switches + jnp.eye(len(switches), dtype=switches.dtype)) / 2
    return jnp.mean(jax.lax.scan(squared, lazy, length=np.finfo(lazy.dtype).nmant + 8)[0], axis=0)


def weighed(log_prior: Regimes, log_likelihoods: Regimes) -> tuple[Regimes, Array]:
    """Bayes' rule: the log probabilities given an observation, and its log-likelihood."""
    joint = jnp.maximum(log_prior + jnp.maximum(log_likelihoods, LOG_ZERO), LOG_ZERO)
    return jax.nn.log_softmax(joint), jax.nn.logsumexp(joint)


class Switched(NamedTuple):
    """The log probabilities a step later, and for each regime a column of where it came from."""

    log_probabilities: Regimes
    origins: Pairs


def switched(log_probabilities: Regimes, log_switches: Pairs) -> Switched:
    joint = log_probabilities[:, None] + log_switches
    later = jnp.maximum(jax.nn.logsumexp(joint, axis=0), LOG_ZERO)
    # A regime that cannot come next still needs some belief, and gets that of all the regimes.
    joint = la.where(later[None] > LOG_ZERO / 2, joint, log_probabilities[:, None])
    return Switched(later, jax.nn.softmax(joint, axis=0))
