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
from .._statespace.system import System
from .paths import Errors
from .regression import finite_system
from .scales import mean_where

MANY_ZEROS = 0.1
# Counts that average less than this, where they are not zero, are too coarse for a Gaussian.
_SMALL = 10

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
        setting: the average of the grid's settings, of which the last is the dispersion.
    """

    rate: Float[Array, " rows"]
    spread: Float[Array, " steps"]
    setting: Float[Array, " 3"]
    errors: Errors


def are_small_counts(y: Any) -> Array:
    """Whether a series is of small whole numbers. It may be a NumPy array."""
    xp = np if isinstance(y, np.ndarray) else jnp
    whole = xp.all(xp.isnan(y) | ((y >= 0) & (y == xp.round(y))))
    return whole & (xp.nansum(y) < _SMALL * xp.sum(y > 0, dtype=y.dtype))


def are_rare_counts(y: Any) -> Array:
    """Whether it is of small counts with many zeros, and so gets the negative binomial."""
    zeros, count = (x.sum(dtype=y.dtype) for x in (y == 0, y >= 0))
    return are_small_counts(y) & (zeros >= MANY_ZEROS * count)


def _usual_rate(y: Array, exposure: Array) -> Array:
    seen = ~jnp.isnan(y)
    exposed = jnp.where(jnp.any(seen), jnp.sum(jnp.where(seen, exposure, 0.0)), 1.0)
    return (jnp.nansum(y) + 0.5) / exposed


def system_of_counts(y: Array, exposure: Array, setting: Float[Array, " 3"]) -> System:
    """The model at one setting. Its two states add up to the log of the rate."""
    level_var, passing_var, dispersion = setting
    family = families.negative_binomial(dispersion, exposure)
    spec = (components.level() + components.autoregression(1)).observed(family)
    params = {
        "level_var": level_var,
        "autoregression_var": passing_var,
        "autoregression_coefficients": np.array([_PERSISTENCE], y.dtype),
    }
    variances = jnp.stack([1, passing_var / (1 - _PERSISTENCE**2)])
    prior = Gaussian(jnp.stack([jnp.log(_usual_rate(y, exposure)), 0]), jnp.diag(variances))
    return finite_system(spec.model(params).replace(prior=prior))


def forecast_counts(y: Array, exposure: Array, start: Array, like: Errors) -> Counts:
    """The forecast from row `start` on, with `Errors` of the same shapes as those given."""
    dtype, (steps, size) = y.dtype, like.observation.shape
    seen, means = ~jnp.isnan(y), _usual_rate(y, exposure) * exposure
    count = jnp.maximum(jnp.sum(seen, dtype=dtype), 1)
    excess = mean_where(seen, (y - means) ** 2 - means) / jnp.where(
        jnp.any(seen), mean_where(seen, means**2), 1.0
    )
    factors: Any = [jnp.minimum(_USUAL_LENGTH / count, 1), 1, jnp.maximum(excess, _MIN_DISPERSION)]
    grid = _GRID.astype(dtype) * jnp.stack(factors)[None]

    def with_setting(setting: Array) -> tuple[Array, Array, Array]:
        system = system_of_counts(y, exposure, setting)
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
    return Counts(jnp.exp(signal), jnp.sqrt(variance), setting, errors)
