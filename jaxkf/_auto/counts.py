"""Counts with many zeros: a negative binomial around a log level, part of which passes.

So few events say little of any variance. So none is searched for, and a small grid of them is
averaged by likelihood.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import components, families
from .._gaussian import Gaussian
from .._statespace.dispatch import Method
from .paths import Errors
from .regression import finite_system
from .scales import mean_where

_MANY_ZEROS = 0.1
_MAX_MEAN_RUN_BETWEEN_ZEROS = 10  # With longer runs of other values, zeros are not scattered.
SMALL = 10
"""Counts that average less than this, where they are not zero, are too coarse for a Gaussian."""

_PERSISTENCE = 0.9
# Each setting has one of these variances for the level's steps; and one of these pairs, of that for
# the AR(1)'s and of the share of the series' own dispersion that is left to the family.
_LEVEL_VARS, _NOISES = (0.001, 0.02, 0.15), ((0.01, 0.02), (0.2, 0.02), (0.01, 1.0), (0.2, 0.5))
_GRID = np.array([(level_var, *noise) for level_var in _LEVEL_VARS for noise in _NOISES])
_MIN_DISPERSION = 0.5  # That of the series is taken to be no less.
# The level's variances suit a series of the usual length. A longer one wanders as far in all.
_USUAL_LENGTH = 40


class Counts(NamedTuple):
    """A forecast of counts.

    Attributes:
        rate: the filtered mean at each row, before any exposure, and after the last its forecast.
        spread: the standard deviation of its logarithm, at each step of the forecast.
        log_likelihood: that of the counts.
    """

    rate: Float[Array, " rows"]
    spread: Float[Array, " steps"]
    dispersion: Array
    errors: Errors
    log_likelihood: Array


def has_many_zeros(y: Any) -> Array:
    """Whether a series is of counts, with many zeros. It may be a NumPy array."""
    xp = np if isinstance(y, np.ndarray) else jnp
    seen = ~xp.isnan(y)
    whole = xp.all(~seen | ((y >= 0) & (y == xp.round(y)))) & xp.any(y > 0)
    return whole & (xp.sum(y == 0, dtype=y.dtype) >= _MANY_ZEROS * xp.sum(seen, dtype=y.dtype))


def zeros_are_scattered(y: Float[Array, " rows"]) -> Array:
    """Whether zeros keep interrupting the other values, as a closure or a late start does not."""
    rows = jnp.arange(len(y), dtype=np.int32)
    held = y[jax.lax.cummax(jnp.where(jnp.isnan(y), 0, rows))]  # Each gap repeats the last value.
    stops = jnp.sum((held[:-1] > 0) & (held[1:] == 0), dtype=y.dtype)
    return stops * _MAX_MEAN_RUN_BETWEEN_ZEROS >= jnp.sum(y > 0, dtype=y.dtype)


def forecast_counts(y: Array, exposure: Array, start: Array, like: Errors) -> Counts:
    """The forecast from row `start` on, with `Errors` of the same shapes as those given."""
    dtype, (steps, size) = y.dtype, like.observation.shape
    seen = ~jnp.isnan(y)
    count = jnp.maximum(jnp.sum(seen, dtype=dtype), 1)
    usual = (mean_where(seen, y) + 0.5 / count) / jnp.where(
        jnp.any(seen), mean_where(seen, exposure), 1.0
    )
    means = usual * exposure
    excess = mean_where(seen, (y - means) ** 2 - means) / jnp.where(
        jnp.any(seen), mean_where(seen, means**2), 1.0
    )
    factors: Any = [
        jnp.minimum(_USUAL_LENGTH / count, 1),
        1,
        jnp.maximum(excess, _MIN_DISPERSION),
    ]
    grid = _GRID.astype(dtype) * jnp.stack(factors)[None]

    def with_setting(setting: Array) -> tuple[Array, Array, Array]:
        level_var, passing_var, dispersion = setting
        family = families.negative_binomial(dispersion, exposure)
        spec = (components.level() + components.autoregression(1)).observed(family)
        params = {
            "level_var": level_var,
            "autoregression_var": passing_var,
            "autoregression_coefficients": np.array([_PERSISTENCE], dtype),
        }
        variances = jnp.stack([1, passing_var / (1 - _PERSISTENCE**2)])
        prior = Gaussian(jnp.stack([jnp.log(usual), 0]), jnp.diag(variances))
        system = finite_system(spec.model(params).replace(prior=prior))
        summary, found = Method("covariance").tasks(system).filter(system, y[:, None], "once")
        mean, cov, _ = found.beliefs.filtered
        return summary.log_likelihood, jnp.sum(mean, axis=1), cov[start]

    heights, *each = jax.vmap(with_setting)(grid)
    shares = jax.nn.softmax(heights)
    signal, cov, setting = (jnp.tensordot(shares, x, 1) for x in (*each, grid))
    errors = Errors(
        first_cov=jnp.pad(cov, (0, size - 2)),
        transition=jnp.diag(jnp.pad(jnp.array([1, _PERSISTENCE], dtype), (0, size - 2))),
        transition_var=jnp.pad(setting[:2], (0, size - 2)),
        observation=jnp.ones_like(like.observation),
        observation_var=jnp.zeros((), dtype),
        loadings=jnp.zeros_like(like.loadings),
    )
    since = jnp.arange(steps, dtype=dtype)
    left = _PERSISTENCE**since
    variance = cov[0, 0] + 2 * left * cov[0, 1] + left**2 * cov[1, 1] + since * setting[0]
    variance += setting[1] * (1 - left**2) / (1 - _PERSISTENCE**2)
    height = jax.nn.logsumexp(heights) - float(np.log(len(_GRID)))
    return Counts(jnp.exp(signal), jnp.sqrt(variance), setting[2], errors, height)
