"""Variances that outputs without noise bring to zero, and that rounding leaves below it.

The covariance form's update clears those of the states that it fixes. But a later state may be a
sum that was observed, as ARIMA's past values are, and its variance then comes of cancellation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._gaussian.noise import is_diagonal
from .passes.tasks import FilterResult
from .rounding import mended
from .summary import Marginals
from .system import System


def cleared_filter(system: System, found: FilterResult) -> FilterResult:
    """The filter's results, with zero for each variance that only rounding has put below it."""
    predicted, _, filtered = found.beliefs
    typical = _typical_variances(system, predicted.cov)
    beliefs = found.beliefs._replace(
        predicted=_cleared(predicted, typical), filtered=_cleared(filtered, typical)
    )
    last = found.last._replace(cov=mended(found.last.cov, typical))
    return found._replace(beliefs=beliefs, last=last)


def cleared_smoother(system: System, found: Marginals) -> Marginals:
    """The smoother's results, cleared in the same way as the filter's."""
    return _cleared(found, _typical_variances(system, found.cov))


def _typical_variances(system: System, cov: Float[Array, "T n n"]) -> Float[Array, " n"]:
    """What to judge each state's rounding by: its largest variance, or the noise that reaches it.

    Zeros if every output has noise, since a variance below zero then shows a real failure.
    """
    transition, observation = jax.lax.stop_gradient(system.equations)

    def largest(covariances: Array) -> Array:
        variances = jnp.diagonal(covariances, 0, -2, -1)
        return variances.reshape(-1, variances.shape[-1]).max(axis=0)

    noise = largest(transition.full_cov())
    if transition.matrix is not None:
        squares = jnp.square(transition.matrix).reshape(-1, *transition.shape).max(axis=0)

        def pass_on(noise: Array, _: None) -> tuple[Array, None]:
            return jnp.where(noise > 0, noise, jnp.sum(squares * noise[None, :], axis=1)), None

        noise = jax.lax.scan(pass_on, noise, length=len(noise) - 1)[0]
    noise_free = jnp.any(jnp.diagonal(observation.full_cov(), 0, -2, -1) == 0)
    noise_free |= not is_diagonal(observation.cov_pattern)
    return jnp.where(noise_free, jnp.maximum(noise, largest(jax.lax.stop_gradient(cov))), 0.0)


def _cleared(marginals: Marginals, typical: Float[Array, " n"]) -> Marginals:
    cov = marginals.cov
    least = -16 * la.rounding(cov.dtype) * typical[None, None, :]
    is_rounding = np.eye(len(typical), dtype=bool)[None] & (cov < 0) & (cov > least)
    return marginals._replace(cov=la.zeroed(is_rounding, cov))
