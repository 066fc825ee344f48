"""Variances that outputs without noise bring to zero, and that rounding leaves below it.

The covariance form's update clears those of the states that it fixes. But a later state may be a
sum that was observed, as ARIMA's past values are, and its variance then comes of cancellation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._gaussian.noise import is_diagonal
from .system import System


def usual_variances(system: System, cov: Float[Array, "T n n"]) -> Float[Array, " n"]:
    """What to judge each state's rounding by: its largest variance, or the noise that reaches it.

    Zeros if every output has noise, since a variance below zero then shows a real failure.
    """
    motion, sensor = jax.lax.stop_gradient(system.stages)

    def largest(covariances: Array) -> Array:
        variances = jnp.diagonal(covariances, 0, -2, -1)
        return variances.reshape(-1, variances.shape[-1]).max(axis=0)

    noise = largest(motion.full_cov())
    if motion.matrix is not None:
        squares = jnp.square(motion.matrix).reshape(-1, *motion.shape).max(axis=0)

        def spread(noise: Array, _: None) -> tuple[Array, None]:
            return la.where(noise > 0, noise, jnp.sum(squares * noise[None, :], axis=1)), None

        noise = jax.lax.scan(spread, noise, length=len(noise) - 1)[0]
    exact = jnp.any(jnp.diagonal(sensor.full_cov(), 0, -2, -1) == 0)
    exact |= not is_diagonal(sensor.cov_pattern)
    return la.where(exact, jnp.maximum(noise, largest(la.frozen(cov))), 0.0)


def cleared(moments: Any, usual: Float[Array, " n"]) -> Any:
    """Each step's moments, with zero for a variance that only rounding has put below it."""
    mean, cov, reach = moments
    least = -16 * la.rounding(cov.dtype) * usual[None, None, :]
    lost = np.eye(len(usual), dtype=bool)[None] & (cov < 0) & (cov > least)
    return mean, la.zeroed(lost, cov), reach
