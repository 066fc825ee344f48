"""The seasonal states of the candidates: an effect for each season, or waves."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._components.seasonal import Seasonal

_MOST_EFFECTS = 24
_MOST_WAVES = 26  # These are all the waves of a year of weeks.
_HIGHEST_HARMONIC = 2048


class Season(NamedTuple):
    """A block of states. Its prior is multiplied by a variance that is learned."""

    transition: list[list[float]]
    noise: Callable[[Array], list[Any]]  # This gives each state's variance from the season's.
    observation: Any  # (n,), or (rows, n)
    prior: Float[Array, "n n"]
    parameters: Any  # So many count against its likelihood.


def season_for(z: Float[Array, " rows"], period: float | None) -> Season:
    """The block for a series that starts at row 0. NaN after its end changes nothing."""
    if period is None:
        return Season([], lambda _: [], np.zeros(0, z.dtype), jnp.zeros((0, 0), z.dtype), 0)
    if period > _MOST_EFFECTS or period % 1:
        return _waves(z, period)
    size = int(period) - 1
    block = Seasonal(size + 1).matrices({"seasonal_var": 1.0})
    F, H = block.transition, block.observation
    # Independent effects, given that they sum to zero.
    prior = jnp.asarray(np.eye(size) - 1 / period, z.dtype)
    return Season(F, lambda var: [var] + [0.0] * (size - 1), np.asarray(H, z.dtype), prior, 2)


def _waves(z: Array, period: float) -> Season:
    """The strongest harmonics, with drifting weights whose variances follow their power in z."""
    times, left = jnp.arange(len(z), dtype=z.dtype), _less_a_line(z)

    def wave(harmonic: Array) -> Array:
        angle = 2 * math.pi * (harmonic * (times % period) / period % 1)
        return jnp.stack([jnp.cos(angle), jnp.sin(angle)])

    def power_of(harmonic: Array) -> Array:
        return jnp.sum(jnp.sum(wave(harmonic) * left[None], axis=1) ** 2)

    harmonics = jnp.arange(1, min(int(period / 2), _HIGHEST_HARMONIC) + 1, dtype=z.dtype)
    power, strongest = jax.lax.top_k(
        jax.lax.map(power_of, harmonics), min(len(harmonics), _MOST_WAVES)
    )
    power = la.where(power[0] > 0, power / power[0], 1.0)
    shares = power / jnp.sum(power)
    variances = jnp.repeat(shares, 2)
    features = jax.vmap(wave)(harmonics[strongest]).reshape(len(variances), -1).T
    # The shares were taken from the data, so each wave that matters counts as a parameter.
    parameters = 2 + 1 / jnp.sum(shares**2)
    F = np.eye(len(variances)).tolist()
    prior = jnp.diag(variances)
    return Season(F, lambda var: list(var * variances / period), features, prior, parameters)


def _less_a_line(z: Array) -> Array:
    """The residuals of least squares on time, and zero where z is missing."""
    seen = ~jnp.isnan(z)
    times, z = (la.where(seen, x, 0.0) for x in (jnp.arange(len(z), dtype=z.dtype), z))
    count = jnp.maximum(jnp.sum(seen, dtype=z.dtype), 1)
    times, z = (la.where(seen, x - jnp.sum(x) / count, 0.0) for x in (times, z))
    squares = jnp.sum(times**2)
    return z - times * jnp.sum(times * z) * la.inverse_where(squares > 0, squares)
