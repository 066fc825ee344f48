"""Covariances that are indefinite only by rounding, and how they are mended.

A model's Q may be so, as Q = P - F P Fᵀ is for a tiny step. So may the covariance form's results,
where outputs without noise bring a variance to zero. Its update clears the variances of the states
that it fixes, but a later state may be a sum that was observed, as ARIMA's past values are.

Each entry is judged against the largest variance that its own state has anywhere: at another step,
or in the prior. The verdict then does not depend on any state's units.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian.noise import is_diagonal
from .._inputs import Diagonal, Numbers, as_array, is_covariance, is_traced
from .system import System


def as_noise(name: str, given: Numbers, dtype: Any, prior: Any = None) -> Any:
    """A model's Q or R as an array, less what is rounding. One that is really invalid stays so."""
    cov = as_array(name, given, dtype)
    square = cov.size and (cov.ndim < 2 or (cov.ndim < 4 and cov.shape[-1] == cov.shape[-2]))
    if isinstance(given, Diagonal) or not square:
        return cov
    if not is_traced(cov) and is_covariance(cov, flat=True):
        return cov
    size = cov.shape[-1] if cov.ndim else 1
    beside: Any = np.zeros(size, cov.dtype)
    if prior is not None and (not cov.ndim or len(prior) == size):
        xp: Any = jnp if is_traced(prior) else np
        beside = xp.where(xp.isinf(xp.diagonal(prior)), cov.dtype.type(0), xp.diagonal(prior))
    if cov.ndim < 3 and not is_traced(beside) and not beside.any():
        return cov
    traced = is_traced(cov, beside)
    with running.eagerly(cov, beside):
        rows = cov
        if cov.ndim == 3:
            rows = running.padded(cov, running.padded_length(len(cov), cov, beside), fill=None)
        found = mended(rows, beside)
    found = found if traced else np.asarray(found)
    return found[: len(cov)] if cov.ndim == 3 else found


@running.jit
def mended(cov: Array, beside: Float[Array, " n"]) -> Array:
    """A covariance made semi-definite, if the change is only rounding beside these variances."""
    given, beside = jax.lax.stop_gradient((cov, beside))
    margin = 4 * len(beside) * la.rounding(cov.dtype)
    if cov.ndim < 2:
        least = -margin * (beside if cov.ndim else jnp.min(beside))
        return la.zeroed((least <= given) & (given < 0), cov)
    steps = given.reshape(-1, len(beside), len(beside))
    variances = jax.vmap(la.diagonal)(steps)
    largest = jnp.max(variances, axis=0, where=variances < np.inf, initial=0)
    sd = jnp.sqrt(jnp.maximum(beside, largest))
    units = jnp.where(sd > 0, sd, 1.0)
    unit = jnp.outer(units, units)[None]
    kept, left = jax.vmap(_semidefinite_part)(steps / unit)
    small = (left == 0) | ((abs(left) <= margin) & (jnp.outer(sd, sd) > 0)[None])
    mend = jnp.all(small, axis=(1, 2), keepdims=True) & jnp.any(left != 0, (1, 2), keepdims=True)
    return la.straight_through(jnp.where(mend, kept * unit, steps).reshape(cov.shape), cov)


def _semidefinite_part(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """What Cholesky's method with pivoting can take out of a matrix, and what it leaves."""

    def eliminate(state: Any, _: None) -> tuple[Any, None]:
        kept, rest = state
        here = la.is_largest(la.diagonal(rest))
        column, pivot = jnp.where(here[:, None], rest, 0.0).sum(axis=0), jnp.max(la.diagonal(rest))
        usable = (pivot > 0) & jnp.all(abs(column) <= 2 * pivot)
        part = la.weighted_outer(column, la.inverse_where(usable, pivot))
        done = usable & (here[:, None] | here[None, :])
        return (kept + part, jnp.where(done, 0.0, rest - part)), None

    even = la.symmetrized(matrix)
    (kept, rest), _ = jax.lax.scan(eliminate, (jnp.zeros_like(even), even), length=len(even))
    return kept, abs(rest) + abs(matrix - even)


def typical_variances(system: System, cov: Float[Array, "T n n"]) -> Float[Array, " n"]:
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


def cleared(cov: Float[Array, "T n n"], typical: Float[Array, " n"]) -> Array:
    """Covariances with zero for each variance that only rounding has put below it."""
    least = -16 * la.rounding(cov.dtype) * typical[None, None, :]
    return la.zeroed(np.eye(len(typical), dtype=bool)[None] & (cov < 0) & (cov > least), cov)
