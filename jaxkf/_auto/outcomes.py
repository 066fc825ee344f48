"""The forecast of a prepared series, in its own units: by the three trends, or as counts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from .. import _running as running
from .ahead import ahead_of, errors_of
from .candidates import Candidate, Layout, Series, fitted, log_likelihood
from .counts import Counts, forecast_counts
from .mixture import Mixture, Tails, moments, of_counts
from .paths import Errors
from .preparation import Prepared
from .regression import determined
from .scales import LOGS, ROOTS, VALUES, from_scale, mean_where, on_scale, quantile_where

_MIN_KNOWN_WAVES_FOR_A_SEASON = 3.0
# Each last value that was set aside adds this to the probability of a new level, up to the limit.
_DOUBT, _MAX_DOUBT = 0.1, 0.4
# This is the probability that a shift passes, and the share of it that each later value leaves.
_SHIFT_DOUBT, _SHIFT_DOUBT_LEFT, _MIN_DOUBT = 0.2, 0.8, 0.01
# Outliers are expected to go on if there have been this many, not counting long runs of them.
_MIN_RECURRING_OUTLIERS = 6
# In a comparison of likelihoods, each outlier or shift has a price.
_LOG_LIKELIHOOD_PER_BREAK = 10.0
# No season or feature takes the rate of counts below this share of the usual one.
_MIN_EXPOSURE = 0.02
# A feature is scaled so that its greatest past change from its usual value is at most 1. The fitted
# effect is trusted for future changes up to this size.
_REACH = 3.0


class Outcome(NamedTuple):
    """A forecast, before its status is known.

    Attributes:
        sums: at each row, the level; that with the seasons; and that with the features too.
        exposures: the factors by which the last two differ from the first, on average.
        log_likelihood: that of the values as they were given.
    """

    mixture: Mixture
    mean: Float[Array, "steps 1"]
    std: Float[Array, "steps 1"]
    errors: Errors
    seasonal: Array
    counts: Array
    sums: Float[Array, "3 rows"]
    exposures: Float[Array, "2 rows"]
    log_likelihood: Array


def by_trends(prepared: Prepared, layout: Layout, fixed_waves: int, steps: int) -> Outcome:
    """The mixture of the three trends. The first `fixed_waves` features are waves."""
    series, unit = prepared.series, prepared.unit
    series, candidates = _within_reach(prepared, fitted(series, layout, prepared.scales))
    each = jax.vmap(lambda x: ahead_of(series, layout, x, prepared.with_outliers, steps))(
        candidates
    )
    scale, weights = candidates.scale[0], jax.nn.softmax(each.score)
    # The paths of all three take their correlations from the one with the most weight.
    best = jax.tree.map(lambda x: x[jnp.argmax(weights)], candidates)

    # A length on the scale has the units of y, of their root, or none.
    stretch = jnp.where(scale == LOGS, 1.0, on_scale(scale, unit))
    medians = unit * from_scale(scale, series.future(each.expected.T, steps))
    doubt, jump, passes = _doubt(prepared, scale, weights @ each.expected)
    spreads = stretch * each.spread.T
    spreads *= _widening_of_roots(scale, series.future(each.expected.T, 1) / each.spread.T[:1])
    # A trend that the series cannot support has no weight, and gets the level's harmless numbers.
    medians, spreads = (jnp.where(weights[None] > 0, x, x[:, :1]) for x in (medians, spreads))
    tails = Tails(prepared.floor, unit, doubt, stretch * jump, jnp.ones_like(unit), passes)
    mixture = Mixture(medians, spreads, weights, scale, tails)

    effects, is_wave = weights @ each.effects, np.arange(len(layout.groups)) < fixed_waves
    columns = series.features + prepared.at_first[None]
    # These are what the fixed waves add, and what they and the user's features add.
    added = jnp.stack([jnp.where(is_wave, effects, 0.0), effects]) @ columns.T
    level = (weights @ each.level - prepared.at_first @ effects)[None]
    sums = jnp.concatenate([level, level + (weights @ each.season)[None] + added])
    with_season = jax.vmap(lambda x: x.is_seasonal)(candidates)
    known_waves = jnp.sum(jnp.where(is_wave, determined(best.weights), 0.0))

    count = jnp.sum(series.counted, dtype=unit.dtype)
    for_each_value = log_likelihood(series, best) / count - jnp.log(unit)
    price = _LOG_LIKELIHOOD_PER_BREAK * (prepared.outliers + prepared.shifts).astype(unit.dtype)
    return Outcome(
        mixture,
        *moments(mixture),
        errors=errors_of(series, layout, best, steps),
        seasonal=(weights @ with_season.astype(unit.dtype) > 0.5)
        | (known_waves > _MIN_KNOWN_WAVES_FOR_A_SEASON),
        counts=jnp.zeros((), bool),
        sums=unit * from_scale(scale, sums),
        exposures=_exposures(
            series, scale, level[0, series.last], (weights @ each.last_season)[None] + added
        ),
        log_likelihood=for_each_value * (count + 1) - price,
    )


def or_as_counts(prepared: Prepared, gaussian: Outcome) -> Outcome:
    """The outcome as counts if they are small, or have many zeros and are the more likely so.

    The seasons and features that the Gaussian candidates found become the counts' exposure.
    """
    series, exposures = prepared.series, gaussian.exposures
    y = jnp.where(prepared.many_zeros, prepared.original, np.nan)
    found = _if_any(prepared.many_zeros, y, exposures[1], series.start, gaussian.errors)
    mean = series.future(found.rate * exposures[1], len(found.spread))[:, None]
    spread, zero = found.spread[:, None], jnp.zeros_like(prepared.unit)
    as_counts = gaussian._replace(
        mixture=Mixture(
            medians=jnp.tile(mean, (1, 3)),
            spreads=jnp.tile(spread, (1, 3)),
            weights=jnp.array([1, 0, 0], y.dtype),
            scale=jnp.int32(VALUES),
            tails=Tails(zero, prepared.unit, zero, zero, found.dispersion, jnp.zeros((), bool)),
        ),
        mean=mean,
        std=of_counts(mean, spread, found.dispersion).moments().std,
        errors=found.errors,
        counts=jnp.ones((), bool),
        sums=found.rate[None] * jnp.concatenate([jnp.ones_like(y)[None], exposures]),
    )
    likelier = prepared.many_zeros & (found.log_likelihood > gaussian.log_likelihood)
    chosen = prepared.small_counts | likelier
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), as_counts, gaussian)


def _within_reach(prepared: Prepared, candidates: Candidate) -> tuple[Series, Candidate]:
    """Compress future features that lie far outside their past range.

    In a model of log y, a feature's effect on y grows exponentially. So its excess over `_REACH`
    is put through the same log or square root as y, and the effect then grows about in proportion.
    No observed row has such an excess, so the fit stays as it is.
    """
    series, scale = prepared.series, candidates.scale[0]
    columns = series.features + prepared.at_first[None]
    excess = jnp.maximum(abs(columns) - _REACH, 0)
    kept = on_scale(scale, 1 + excess) - on_scale(scale, jnp.ones_like(excess))
    change = jnp.where((excess > 0) & (scale != VALUES), jnp.sign(columns) * (kept - excess), 0.0)
    loadings = candidates.loadings + series.future(change, candidates.loadings.shape[1])[None]
    return (
        series._replace(features=series.features + change),
        candidates._replace(loadings=loadings),
    )


def _widening_of_roots(scale: Array, ratio: Array) -> Array:
    """The factor for the spread of roots whose centre is `ratio` standard deviations above zero.

    The mean of the values is the mean square of their roots. With many zeros, part of the Gaussian
    lies below zero and is cut off. One step of Newton's method gives that part's share back.
    """
    u = jnp.clip(jnp.where(scale == ROOTS, ratio, np.inf), 0, 10)
    cut_off = (1 + u**2) * norm.cdf(-u) - u * norm.pdf(u)
    return jnp.sqrt(1 + cut_off / norm.cdf(u))


def _doubt(prepared: Prepared, scale: Array, expected: Array) -> tuple[Array, Array, Array]:
    """`doubt`, `jump` and `passes` of `Tails`: for last outliers, a last shift, or spikes."""
    rows, seen = jnp.arange(len(expected), dtype=np.int32), ~jnp.isnan(prepared.with_outliers)
    outliers = seen & jnp.isnan(prepared.series.y)
    trailing = outliers & (rows > prepared.series.last)
    errors = on_scale(scale, jnp.where(outliers, prepared.with_outliers, 1.0)) - expected
    doubt = jnp.minimum(_DOUBT * jnp.sum(trailing, dtype=expected.dtype), _MAX_DOUBT)
    before, after = on_scale(scale, prepared.last_shift)
    undone = _SHIFT_DOUBT * _SHIFT_DOUBT_LEFT**prepared.since_shift
    jump = jnp.where(doubt > 0, mean_where(trailing, errors), before - after)
    doubt = jnp.where(doubt > 0, doubt, jnp.where(undone > _MIN_DOUBT, undone, 0.0))

    # Spikes that keep coming are part of a series' mean and of its totals. A run of three or more
    # is an episode, such as a closure, and one that dwarfs the others is likely a slip of the pen.
    brief = outliers & (sum(jnp.roll(outliers, k).astype(np.int32) for k in range(-2, 3)) < 3)
    passes = (jnp.sum(brief) >= _MIN_RECURRING_OUTLIERS) & (doubt == 0)
    largest = jnp.where(passes, 3 * quantile_where(brief, abs(errors), 0.5), 0.0)
    jump = jnp.where(passes, mean_where(brief, jnp.clip(errors, -largest, largest)), jump)
    doubt = jnp.where(passes, mean_where(seen, brief.astype(doubt.dtype)), doubt)
    return doubt, jnp.where(doubt > 0, jump, 0.0), passes


def _exposures(
    series: Series, scale: Array, last_level: Array, effects: Float[Array, "k rows"]
) -> Array:
    """The factors by which some effects on a scale change the series' usual value."""
    series, last_level, effects = jax.lax.stop_gradient((series, last_level, effects))
    seen = ~jnp.isnan(series.y)
    # Beside the mean of a series that started late, any effect would look enormous.
    usual = jnp.maximum(mean_where(seen, on_scale(scale, series.y)), last_level)
    effects -= jax.vmap(mean_where, (None, 0))(seen, effects)[:, None]
    factors = from_scale(scale, usual + effects) / from_scale(scale, usual)
    return jnp.where(jnp.isfinite(factors), jnp.maximum(factors, _MIN_EXPOSURE), 1.0)


def _if_any(needed: Array, y: Array, exposure: Array, start: Array, like: Errors) -> Counts:
    """`forecast_counts`, which is skipped if no series of a batch needs it."""
    y, like, one = *jax.lax.stop_gradient((y, like)), jnp.ones((), y.dtype)
    unused = Counts(jnp.ones_like(y), jnp.ones_like(like.observation[:, 0]), one, like, one)
    return jax.lax.cond(
        running.any_series(needed),
        lambda: forecast_counts(y, exposure, start, like),
        lambda: unused,
    )
