"""Counts with many zeros: a negative binomial around a log level, part of which passes.

So few events say little of any variance. So none is searched for, and a small grid of them is
averaged by likelihood. The seasons and features that the trends found become the exposure.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .. import _running as running
from .. import components, families
from .._gaussian import Gaussian
from .._statespace.dispatch import Method
from .._statespace.system import System
from .mixture import Errors, Mixture, Tails
from .regression import finite_system
from .rows import mean_where
from .scales import VALUES, from_scale, on_scale
from .trends import Outcome

_PERSISTENCE = 0.9
# Each setting has one of these variances for the level's steps; and one of these pairs, of that for
# the AR(1)'s and of the share of the series' own dispersion that is left to the family.
_LEVEL_VARS, _NOISES = (0.001, 0.02, 0.15), ((0.01, 0.02), (0.2, 0.02), (0.01, 1.0), (0.2, 0.5))
_GRID = np.array([(level_var, *noise) for level_var in _LEVEL_VARS for noise in _NOISES])
_MIN_DISPERSION = 0.5  # That of the series is taken to be no less.
# The level's variances suit a series of the usual length. A longer one wanders as far in all.
_USUAL_LENGTH = 40
_MIN_EXPOSURE = 0.02  # No season or feature takes the rate below this share of the usual one.


def or_as_counts(gaussian: Outcome) -> Outcome:
    """The outcome as counts, if they are rare. That is skipped if no series of a batch needs it."""
    is_counts, fixed = gaussian.series.is_counts, jax.lax.stop_gradient(gaussian)
    is_needed = running.any_series(is_counts)
    as_counts = jax.lax.cond(is_needed, _forecast, lambda x: (x.mixture, x.errors), fixed)
    mixture, errors = optax.tree.where(is_counts, as_counts, (gaussian.mixture, gaussian.errors))
    return gaussian._replace(mixture=mixture._replace(is_counts=is_counts), errors=errors)


def exposures_of(outcome: Outcome, effects: Float[Array, "k rows"]) -> Float[Array, "k rows"]:
    """The factors by which the season and some effects of features change the usual value."""
    series, scale, parts = outcome.series, outcome.candidates.scale[0], outcome.parts
    seen, effects = ~jnp.isnan(series.y), parts.last_season[None] + effects
    # Beside the mean of a series that started late, any effect would look enormous.
    last_level = parts.level[series.last] - parts.effects @ series.features[0]
    usual = jnp.maximum(mean_where(seen, on_scale(scale, series.y)), last_level)
    effects -= jax.vmap(mean_where, (None, 0))(seen, effects)[:, None]
    factors = from_scale(scale, usual + effects) / from_scale(scale, usual)
    return jnp.where(jnp.isfinite(factors), jnp.maximum(factors, _MIN_EXPOSURE), 1.0)


def _usual_rate(y: Array, exposure: Array) -> Array:
    seen = ~jnp.isnan(y)
    exposed = jnp.where(jnp.any(seen), jnp.sum(jnp.where(seen, exposure, 0.0)), 1.0)
    return (jnp.nansum(y) + 0.5) / exposed


def system_of_counts(y: Array, exposure: Array, variances: Array, dispersion: Array) -> System:
    """The model with these variances for its two states, which add up to the log of the rate."""
    family = families.negative_binomial(dispersion, exposure)
    spec = (components.level() + components.autoregression(1)).observed(family)
    params = {
        "level_var": variances[0],
        "autoregression_var": variances[1],
        "autoregression_coefficients": np.array([_PERSISTENCE], y.dtype),
    }
    cov = jnp.diag(jnp.stack([1, variances[1] / (1 - _PERSISTENCE**2)]))
    prior = Gaussian(jnp.stack([jnp.log(_usual_rate(y, exposure)), 0]), cov)
    return finite_system(spec.model(params).replace(prior=prior))


def _forecast(gaussian: Outcome) -> tuple[Mixture, Errors]:
    """The mixture and the errors of counts, in the shapes of the trends' own."""
    series, like = gaussian.series, gaussian.errors
    y = jnp.where(series.is_counts, series.original, np.nan)
    exposure = exposures_of(gaussian, (series.features @ gaussian.parts.effects)[None])[0]
    seen, means = ~jnp.isnan(y), _usual_rate(y, exposure) * exposure
    count = jnp.maximum(jnp.sum(seen, dtype=y.dtype), 1)
    mean_square = jnp.where(jnp.any(seen), mean_where(seen, means**2), 1.0)
    excess = mean_where(seen, (y - means) ** 2 - means) / mean_square
    factors: Any = [jnp.minimum(_USUAL_LENGTH / count, 1), 1, jnp.maximum(excess, _MIN_DISPERSION)]
    grid = _GRID.astype(y.dtype) * jnp.stack(factors)[None]

    def with_setting(setting: Array) -> tuple[Array, Array, Array]:
        system = system_of_counts(y, exposure, setting[:2], setting[2])
        summary, found = Method("covariance").tasks(system).filter(system, y[:, None], "once")
        mean, cov, _ = found.beliefs.filtered
        return summary.log_likelihood, jnp.sum(mean, axis=1), cov[series.start]

    heights, *each = jax.vmap(with_setting)(grid)
    signal, cov, setting = (jnp.tensordot(jax.nn.softmax(heights), x, 1) for x in (*each, grid))
    unused_states = 0, len(like.transition) - 2
    errors = Errors(
        first_cov=jnp.pad(cov, unused_states),
        transition=jnp.diag(jnp.pad(jnp.array([1, _PERSISTENCE], y.dtype), unused_states)),
        transition_var=jnp.pad(setting[:2], unused_states),
        observation=jnp.ones_like(like.observation),
        observation_var=jnp.zeros((), y.dtype),
        loadings=jnp.zeros_like(like.loadings),
    )
    since = jnp.arange(series.settings.steps, dtype=y.dtype)
    left = _PERSISTENCE**since
    variance = cov[0, 0] + 2 * left * cov[0, 1] + left**2 * cov[1, 1] + since * setting[0]
    variance += setting[1] * (1 - left**2) / (1 - _PERSISTENCE**2)
    zero, no = jnp.zeros_like(series.unit), jnp.zeros((), bool)
    mixture = gaussian.mixture._replace(
        medians=jnp.tile(series.future(jnp.exp(signal) * exposure)[:, None], (1, 3)),
        spreads=jnp.tile(jnp.sqrt(variance)[:, None], (1, 3)),
        weights=jnp.array([1, 0, 0], y.dtype),
        scale=jnp.int32(VALUES),
        tails=Tails(zero, series.unit, zero, zero, setting[2], no, zero),
    )
    return mixture, errors
