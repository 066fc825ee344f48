"""The forecast of a prepared series, in its own units: by the three trends, or as counts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _running as running
from .ahead import Ahead, ahead_of, errors_of
from .candidates import Candidate, Layout, Series, fitted
from .counts import Counts, forecast_counts
from .features import FAR
from .mixture import Mixture, Tails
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
# A short history cannot show how the series changes its ways. So a rough future has a variance
# that is greater by (a + b h) / n of itself, h steps after n values, and a calm one a little less.
_ROUGH_AT_ONCE, _ROUGH_FOR_EACH_STEP, _CALM = 200.0, 10.0, 0.95
_MAX_ROUGHNESS = 7.0  # That ratio goes no higher.
# In a series that has a floor, no more than this share of its size is added as a standard
# deviation. More would all go upwards, and raise the mean.
_MAX_ROUGHNESS_OF_SIZE = 0.5
# No season or feature takes the rate of counts below this share of the usual one.
_MIN_EXPOSURE = 0.02
# A feature is scaled so that its greatest past change from its usual value is at most 1. The fitted
# effect is trusted for future changes up to this size.
_REACH = 3.0
# Beyond `FAR` it is trusted only if the weight is this many standard deviations from zero.
_MIN_WEIGHT_IN_SD = 4.0


class Outcome(NamedTuple):
    """A forecast, before its status is known.

    Attributes:
        unknown: the rows at which a feature of unknown effect was held at its usual value.
        series: that of the `candidates`, with its features as they were used.
        each: the forecast of each candidate.
        weights: their shares.
        counts: the forecast as counts, if that was tried.
    """

    mixture: Mixture
    errors: Errors
    seasonal: Array
    unknown: Bool[Array, " rows"]
    series: Series
    candidates: Candidate
    each: Ahead
    weights: Float[Array, " 3"]
    counts: Counts | None = None


def by_trends(prepared: Prepared, layout: Layout, fixed_waves: int, steps: int) -> Outcome:
    """The mixture of the three trends. The first `fixed_waves` features are waves."""
    unit, closures = prepared.unit, prepared.closures
    candidates = fitted(prepared.series, layout, prepared.scales)
    series, candidates, unknown = _within_reach(prepared, layout, candidates)
    # The features of events, such as holidays, are those that are mostly zero.
    columns, seen = series.features + prepared.at_first[None], ~jnp.isnan(series.y)
    is_event = jax.vmap(mean_where, (None, 1))(seen, (columns == 0).astype(unit.dtype)) > 0.5
    events = jnp.where(is_event[None], columns, 0.0)
    each = jax.vmap(lambda x: ahead_of(series, layout, x, prepared.with_outliers, events, steps))(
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
    # A trend that the series cannot support has no weight, and gets the level's harmless numbers.
    medians, spreads = (jnp.where(weights[None] > 0, x, x[:, :1]) for x in (medians, spreads))
    one, largest = jnp.ones_like(unit), jnp.nanmax(abs(prepared.original))
    tails = Tails(prepared.floor, largest, doubt, stretch * jump, one, passes, closures.lasting)
    chances = series.future(jnp.roll(closures.chances, -prepared.first), steps)
    mixture = Mixture(
        medians,
        *_calm_and_rough(prepared, scale, medians, spreads),
        weights,
        scale,
        tails,
        chances[:, None],
    )

    with_season = weights @ jax.vmap(lambda x: x.is_seasonal)(candidates).astype(unit.dtype)
    known_waves = jnp.sum(determined(best.weights)[:fixed_waves])
    seasonal = (
        (with_season > 0.5) | (known_waves > _MIN_KNOWN_WAVES_FOR_A_SEASON) | closures.seasonal
    )
    errors = errors_of(series, layout, best, steps)
    return Outcome(mixture, errors, seasonal, unknown, series, candidates, each, weights)


def or_as_counts(prepared: Prepared, gaussian: Outcome) -> Outcome:
    """The outcome as counts, if they are small and have many zeros.

    The seasons and features that the Gaussian candidates found become the counts' exposure.
    """
    series, each, weights = gaussian.series, gaussian.each, gaussian.weights
    effects = weights @ each.last_season + series.features @ (weights @ each.effects)
    exposure = exposures_of(prepared, gaussian, effects[None])[0]
    y = jnp.where(prepared.is_counts, prepared.original, np.nan)
    found = _if_any(prepared.is_counts, y, exposure, series.start, gaussian.errors)
    mean = series.future(found.rate * exposure, len(found.spread))
    zero, no = jnp.zeros_like(prepared.unit), jnp.zeros((), bool)
    as_counts = gaussian.mixture._replace(
        medians=jnp.tile(mean[:, None], (1, 3)),
        spreads=jnp.tile(found.spread[:, None], (1, 3)),
        weights=jnp.array([1, 0, 0], y.dtype),
        scale=jnp.int32(VALUES),
        tails=Tails(zero, prepared.unit, zero, zero, found.setting[2], no, zero),
    )
    mixture, errors = jax.tree.map(
        lambda a, b: jnp.where(prepared.is_counts, a, b),
        (as_counts, found.errors),
        (gaussian.mixture, gaussian.errors),
    )
    return gaussian._replace(mixture=mixture, errors=errors, counts=found)


def _within_reach(
    prepared: Prepared, layout: Layout, candidates: Candidate
) -> tuple[Series, Candidate, Bool[Array, " rows"]]:
    """Draw in the features where they lie far outside their past range; and `Outcome.unknown`.

    In a model of log y, a feature's effect on y grows exponentially. So its excess over `_REACH`
    is put through the same log or square root as y, and the effect then grows about in proportion.
    No observed row has such an excess, so the fit stays as it is.
    """
    series, scale, weights = prepared.series, candidates.scale[0], candidates.weights
    columns = series.features + prepared.at_first[None]
    excess = jnp.maximum(abs(columns) - _REACH, 0)
    kept = on_scale(scale, 1 + excess) - on_scale(scale, jnp.ones_like(excess))
    change = jnp.where((excess > 0) & (scale != VALUES), jnp.sign(columns) * (kept - excess), 0.0)

    variances = weights.scale[:, None] * jnp.sum(weights.root**2, axis=2)
    is_known = jnp.any(weights.mean**2 > _MIN_WEIGHT_IN_SD**2 * variances, axis=0)
    unknown = (abs(columns) > FAR) & ~is_known[None]
    change = jnp.where(unknown, -columns, change)
    # The groups of a calendar overlap, so the others stand in for one that was never met.
    is_alone = np.array([layout.groups.count(x) == 1 for x in layout.groups], bool)
    loadings = candidates.loadings + series.future(change, candidates.loadings.shape[1])[None]
    return (
        series._replace(features=series.features + change),
        candidates._replace(loadings=loadings),
        jnp.any(unknown & is_alone[None], axis=1),
    )


def _calm_and_rough(
    prepared: Prepared, scale: Array, medians: Array, spreads: Array
) -> tuple[Array, Array]:
    """The spreads in either future. Those of a long series were checked against its own past."""
    series = prepared.series
    since = series.start - series.last + jnp.arange(len(spreads), dtype=np.int32)[:, None]
    growth = _ROUGH_AT_ONCE + _ROUGH_FOR_EACH_STEP * since.astype(spreads.dtype)
    growth /= jnp.sum(~jnp.isnan(series.y), dtype=spreads.dtype)
    added = spreads * jnp.sqrt(jnp.minimum(growth, _MAX_ROUGHNESS))
    size = jnp.maximum(medians, prepared.unit * mean_where(~jnp.isnan(series.y), series.y))
    size = jnp.where(
        scale == LOGS, 1.0, on_scale(scale, size) * jnp.where(scale == ROOTS, 0.5, 1.0)
    )
    is_bounded = (scale == LOGS) | (prepared.floor == 0)
    added = jnp.where(is_bounded, jnp.minimum(added, _MAX_ROUGHNESS_OF_SIZE * size), added)
    both = _CALM * spreads, jnp.hypot(spreads, added)
    return jax.tree.map(lambda x: jnp.where(series.is_long, spreads, x), both)


def _doubt(prepared: Prepared, scale: Array, expected: Array) -> tuple[Array, Array, Array]:
    """`doubt`, `jump` and `passes` of `Tails`: for last outliers, a last shift, or spikes."""
    rows, seen = jnp.arange(len(expected), dtype=np.int32), ~jnp.isnan(prepared.with_outliers)
    outliers = seen & jnp.isnan(prepared.series.y)
    trailing = outliers & (rows > prepared.series.last)
    errors = on_scale(scale, jnp.where(outliers, prepared.with_outliers, 1.0)) - expected
    doubt = jnp.minimum(_DOUBT * jnp.sum(trailing, dtype=expected.dtype), _MAX_DOUBT)
    before, after = on_scale(scale, prepared.breaks.last_shift)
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


def exposures_of(prepared: Prepared, outcome: Outcome, effects: Float[Array, "k rows"]) -> Array:
    """The factors by which some effects, on the candidates' scale, change the usual value."""
    series, scale, each = outcome.series, outcome.candidates.scale[0], outcome.each
    last_level = outcome.weights @ (each.level[:, series.last] - each.effects @ prepared.at_first)
    series, last_level, effects = jax.lax.stop_gradient((series, last_level, effects))
    seen = ~jnp.isnan(series.y)
    # Beside the mean of a series that started late, any effect would look enormous.
    usual = jnp.maximum(mean_where(seen, on_scale(scale, series.y)), last_level)
    effects -= jax.vmap(mean_where, (None, 0))(seen, effects)[:, None]
    factors = from_scale(scale, usual + effects) / from_scale(scale, usual)
    return jnp.where(jnp.isfinite(factors), jnp.maximum(factors, _MIN_EXPOSURE), 1.0)


def _if_any(needed: Array, y: Array, exposure: Array, start: Array, like: Errors) -> Counts:
    """`forecast_counts`, which is skipped if no series of a batch needs it."""
    y, like, ones = *jax.lax.stop_gradient((y, like)), jnp.ones(3, y.dtype)
    unused = Counts(jnp.ones_like(y), jnp.ones_like(like.observation[:, 0]), ones, like)
    return jax.lax.cond(
        running.any_series(needed),
        lambda: forecast_counts(y, exposure, start, like),
        lambda: unused,
    )
