"""From fitted candidates to a forecast: their steps ahead, their weights and their errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._pytree import changed
from .candidates import DAMPED, LEVEL, Candidate, fitted, has_season, model_at, standardized
from .features import FAR, is_mostly_zero
from .mixture import Errors, Mixture, Tails
from .preparation import Series
from .regression import TASKS, finite_system, observation_rows
from .rows import mean_where, quantile_where, row_numbers
from .scales import LOGS, ROOTS, VALUES, from_scale, on_scale

MAX_STEPS_CHECKED = 48
"""A long series' trends are judged by their own past forecasts, up to this horizon."""

_CHECKS_IN_A_SERIES = 30  # That horizon is the length of the series over this.
_RECENCY = 3.0  # The last of those errors counts e to this power times as much as the first.
_CHECK_POWER = 8  # Their weights are inverse to their mean absolute errors, to this power.
_MAX_SQUARED_ERROR = 16.0  # An error counts towards the intervals as at most four sd.
_RECENT_CHANGES, _LATEST_CHANGES = 5, 3  # The recent past, and the end of it.
_FADING_STEPS = 4.0  # A slope that those support only in part shrinks again at this interval.
# Weights inverse to the error variances would leave a share to a trend that is plainly wrong. They
# are multiplied by the likelihood to this power, which matters only when it is decisive.
_TRUST = 0.1
# One-step errors say little of later steps, so the weights are evened out by taking this power.
_EVENNESS = 0.6
_MIN_VALUES_FOR_TRENDS = 6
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
# A feature is scaled so that its greatest past change from its usual value is at most 1. The fitted
# effect is trusted for future changes up to this size.
_REACH = 3.0
# Beyond `FAR` it is trusted only if the weight is this many standard deviations from zero.
_MIN_WEIGHT_IN_SD = 4.0


class Parts(NamedTuple):
    """What a candidate makes of a series, on its scale."""

    level: Float[Array, " rows"]  # The filtered trend, and after the last value its forecast.
    last_season: Float[Array, " rows"]  # The drifting waves at every row, with their last weights.
    effects: Float[Array, " k"]  # Each feature's weight.
    expected: Float[Array, " rows"]  # The sum of all the parts at each row.


class Outcome(NamedTuple):
    """A forecast, before its status is known."""

    mixture: Mixture
    errors: Errors
    seasonal: Array
    unknown: Bool[Array, "steps 1"]  # Where a feature of unknown effect was held as usual.
    series: Series  # Its features are as they were used.
    candidates: Candidate
    parts: Parts  # The candidates' weighted average.


def by_trends(series: Series) -> Outcome:
    """The mixture of the three trends, in the series' own units."""
    series, candidates, unknown = _within_reach(series, fitted(series))
    each, spreads, scores = jax.vmap(_ahead, (None, 0))(series, candidates)
    unit, scale, weights = series.unit, candidates.scale[0], jax.nn.softmax(scores)
    parts = Parts(*(weights @ x for x in each))

    # A length on the scale has the units of y, of their root, or none.
    stretch = jnp.where(scale == LOGS, 1.0, on_scale(scale, unit))
    both = unit * from_scale(scale, series.future(each.expected.T)), stretch * spreads.T
    # A trend that the series cannot support has no weight, and gets the level's harmless numbers.
    medians, spreads = (jnp.where(weights[None] > 0, x, x[:, :1]) for x in both)
    calm, rough = _calm_and_rough(series, scale, medians, spreads)
    doubt, jump, passes = _doubt(series, scale, parts.expected)
    one, largest = jnp.ones_like(unit), jnp.nanmax(abs(series.original))
    tails = Tails(
        series.floor, largest, doubt, stretch * jump, one, passes, series.closures.lasting
    )
    chances = series.future(jnp.roll(series.closures.chances, -series.first))[:, None]
    mixture = Mixture(medians, calm, rough, chances, weights, scale, tails)

    # The paths of all three take their correlations from the one with the most weight.
    best = jax.tree.map(lambda x: x[jnp.argmax(weights)], candidates)
    with_season = weights @ jax.vmap(has_season)(candidates.ratios).astype(unit.dtype)
    known_waves = jnp.sum(best.weights.determined[: series.fixed_waves])
    seasonal = (with_season > 0.5) | (known_waves > _MIN_KNOWN_WAVES_FOR_A_SEASON)
    seasonal |= series.closures.seasonal
    return Outcome(mixture, _errors_of(series, best), seasonal, unknown, series, candidates, parts)


def _within_reach(series: Series, candidates: Candidate) -> tuple[Series, Candidate, Array]:
    """Draw in the features where they lie far outside their past range; and `Outcome.unknown`.

    In a model of log y, a feature's effect on y grows exponentially. So its excess over `_REACH`
    is put through the same log or square root as y, and the effect then grows about in proportion.
    No observed row has such an excess, so the fit stays as it is.
    """
    features, scale, weights = series.features, candidates.scale[0], candidates.weights
    excess = jnp.maximum(abs(features) - _REACH, 0)
    kept = on_scale(scale, 1 + excess) - on_scale(scale, jnp.ones_like(excess))
    change = jnp.where((excess > 0) & (scale != VALUES), jnp.sign(features) * (kept - excess), 0.0)

    variances = weights.scale[:, None] * jnp.sum(weights.root**2, axis=2)
    is_known = jnp.any(weights.mean**2 > _MIN_WEIGHT_IN_SD**2 * variances, axis=0)
    unknown = (abs(features) > FAR) & ~is_known[None]
    change = jnp.where(unknown, -features, change)
    # The groups of a calendar overlap, so the others stand in for one that was never met.
    groups = series.settings.groups
    is_alone = np.array([groups.count(x) == 1 for x in groups], bool)
    unknown = series.future(jnp.any(unknown & is_alone[None], axis=1, keepdims=True))
    loadings = candidates.loadings + series.future(change, series.settings.horizon)[None]
    return (
        changed(series, features=features + change),
        candidates._replace(loadings=loadings),
        unknown,
    )


def _ahead(series: Series, candidate: Candidate) -> tuple[Parts, Float[Array, " steps"], Array]:
    """A candidate's parts; its standard deviations ahead; and the log of its relative weight."""
    z, drift, origin, unit = standardized(series, candidate.scale, candidate.trend)
    model, weights = model_at(series, candidate.trend, candidate.ratios), candidate.weights
    rows, count = row_numbers(z), jnp.sum(series.counted, dtype=z.dtype)
    effect, line = series.regressors @ weights.mean, drift * rows.astype(z.dtype)
    filtered = TASKS.in_columns(finite_system(model), (z - effect)[:, None], ("filtered",))
    states = filtered.by_step.beliefs.filtered.mean[..., 0].at[:, 0].add(line).at[:, 1].add(drift)

    H = observation_rows(model, len(z))
    wave_weights = states[:, states.shape[1] - len(series.waves.harmonics) :]
    season = jnp.sum(series.waves.values * wave_weights, axis=1)
    adjusted = jnp.where(series.counted, z, 0.0) + line - effect - season
    unsupported = _unsupported(series, adjusted, states[:, 1])
    parts = Parts(
        level=origin + unit * (states[:, 0] - unsupported),
        last_season=unit * (series.waves.values @ wave_weights[series.last]),
        effects=unit * weights.mean,
        expected=origin + unit * (jnp.sum(H * states, axis=1) + effect - unsupported),
    )

    of_model = weights.scale * candidate.variances
    variance = of_model + weights.scale * weights.variances_of(candidate.loadings)
    # -2 log L / n is the log of an error variance. The damped trend has one more parameter.
    height = weights.log_likelihood - (candidate.trend == DAMPED).astype(z.dtype)
    score = _EVENNESS * (2 / count + _TRUST) * height
    seen = ~jnp.isnan(series.with_outliers)
    set_aside = jnp.sum(seen & jnp.isnan(series.y), dtype=z.dtype)
    misfit = (count + _MAX_SQUARED_ERROR * set_aside) / (count + set_aside)
    of_events = jnp.zeros_like(variance)
    if series.settings.may_be_long:
        # One-step errors say little of a slope over many steps, or of the errors that far ahead.
        lag = jnp.clip(series.last // _CHECKS_IN_A_SERIES, 1, MAX_STEPS_CHECKED)
        actual = on_scale(candidate.scale, jnp.where(seen, series.with_outliers, series.y[0]))
        forecasts = jnp.roll(states, lag, axis=0) @ _power(jnp.asarray(model.transition), lag).T
        errors = (actual - origin) / unit - effect - jnp.sum(H * forecasts, axis=1)
        checked = seen & (rows >= 3 * lag)
        age = (series.last - rows).astype(z.dtype) / jnp.maximum(series.last, 1).astype(z.dtype)
        shares = jax.nn.softmax(jnp.where(checked, -_RECENCY * age, -1e3))
        squares = jnp.minimum(errors**2 / of_model[lag - 1], _MAX_SQUARED_ERROR)
        misfit = jnp.where(series.is_long, jnp.maximum(shares @ squares, 1), misfit)
        miss = shares @ abs(errors) + la.rounding(z.dtype)
        score = jnp.where(series.is_long, -_CHECK_POWER * jnp.log(miss), score)

        # No two Christmases are alike. So the rows that events plainly move have a misfit of their
        # own, of which the events' weights have fitted some away.
        is_event = is_mostly_zero(series.features, ~jnp.isnan(series.y))
        events = jnp.where(is_event[None], series.features, 0.0)
        moved = (events @ weights.mean) ** 2
        moved /= moved + of_model[lag - 1]
        counts = jnp.where(checked, moved, 0.0)
        used_up = weights.determined @ jnp.max(jnp.where(events != 0, counts[:, None], 0.0), axis=0)
        own = (counts @ squares + misfit) / (jnp.maximum(jnp.sum(counts) - used_up, 0) + 1)
        excess = jnp.where(series.is_long, jnp.maximum(own - misfit, 0), 0.0) * of_model[lag - 1]
        of_events = excess * series.future(moved, len(variance))
    # The size of the noise is uncertain too, which makes the errors Student's t, of this variance.
    variance = (variance * misfit + of_events) * (count / jnp.maximum(count - 2, 0.5))
    usable = (candidate.trend == LEVEL) | (count + 1 >= _MIN_VALUES_FOR_TRENDS)
    spreads = unit * jnp.sqrt(variance[: series.settings.steps])
    return parts, spreads, jnp.where(usable, score, -np.inf)


def _power(F: Array, exponent: Array) -> Array:
    def once_more(i: Array, power: Array) -> Array:
        return jnp.where(i < exponent, F @ power, power)

    return jax.lax.fori_loop(np.int32(1), np.int32(MAX_STEPS_CHECKED), once_more, F)


def _unsupported(series: Series, adjusted: Array, slopes: Array) -> Float[Array, " rows"]:
    """How much of the trend's rise since the last value the recent past does not support.

    The median of the last few changes, with an allowance for their roughness, is the steepest slope
    that they support. A jump does not move it, and growth that has levelled off brings it down.
    """
    rows = row_numbers(slopes)
    recent = jax.lax.top_k(jnp.where(jnp.isnan(series.y), 0, rows), _RECENT_CHANGES + 2)[0]
    gaps = jnp.minimum(jnp.diff(recent), -1).astype(slopes.dtype)
    changes = jnp.diff(adjusted[recent]) / gaps
    slope = slopes[series.last]
    along = jnp.sign(slope) * changes
    support = jnp.minimum(jnp.median(along[:_RECENT_CHANGES]), jnp.median(along[:_LATEST_CHANGES]))
    support += jnp.median(abs(jnp.diff(changes)))
    share = support * la.inverse_where(slope != 0, abs(slope))
    share = jnp.clip(share, la.rounding(slopes.dtype), 1)
    since = jnp.maximum(rows - series.last, 0).astype(slopes.dtype)
    lost = jnp.where(rows >= series.last, slopes * (1 - share ** (1 + since / _FADING_STEPS)), 0.0)
    return jnp.cumsum(lost) - lost


def _errors_of(series: Series, candidate: Candidate) -> Errors:
    """The model of a candidate's errors at the steps ahead."""
    model = model_at(series, candidate.trend, candidate.ratios)
    loadings = candidate.loadings[: series.settings.steps]
    until_start = changed(finite_system(model), transition_count=series.start)
    zeros = jnp.where(series.counted[:, None], jnp.zeros((), loadings.dtype), np.nan)
    return Errors(
        first_cov=TASKS.in_columns(until_start, zeros, ()).final.cov,
        transition=jnp.asarray(model.transition),
        transition_var=jnp.asarray(model.transition_cov),
        observation=series.future(observation_rows(model, len(series.y))),
        observation_var=jnp.reshape(model.observation_cov, ()),
        loadings=loadings @ jax.lax.stop_gradient(candidate.weights.root),
    )


def _calm_and_rough(series: Series, scale: Array, medians: Array, spreads: Array) -> Any:
    """The spreads in either future. Those of a long series were checked against its own past."""
    seen, since = ~jnp.isnan(series.y), series.start - series.last + row_numbers(spreads)[:, None]
    growth = _ROUGH_AT_ONCE + _ROUGH_FOR_EACH_STEP * since.astype(spreads.dtype)
    growth /= jnp.sum(seen, dtype=spreads.dtype)
    added = spreads * jnp.sqrt(jnp.minimum(growth, _MAX_ROUGHNESS))
    size = on_scale(scale, jnp.maximum(medians, series.unit * mean_where(seen, series.y)))
    size = jnp.where(scale == LOGS, 1.0, size * jnp.where(scale == ROOTS, 0.5, 1.0))
    is_bounded = (scale == LOGS) | (series.floor == 0)
    added = jnp.where(is_bounded, jnp.minimum(added, _MAX_ROUGHNESS_OF_SIZE * size), added)
    calm, rough = _CALM * spreads, jnp.hypot(spreads, added)
    return jnp.where(series.is_long, spreads, calm), jnp.where(series.is_long, spreads, rough)


def _doubt(series: Series, scale: Array, expected: Array) -> tuple[Array, Array, Array]:
    """`doubt`, `jump` and `passes` of `Tails`: for last outliers, a last shift, or spikes."""
    seen = ~jnp.isnan(series.with_outliers)
    outliers = seen & jnp.isnan(series.y)
    trailing = outliers & (row_numbers(seen) > series.last)
    errors = on_scale(scale, jnp.where(outliers, series.with_outliers, 1.0)) - expected
    doubt = jnp.minimum(_DOUBT * jnp.sum(trailing, dtype=expected.dtype), _MAX_DOUBT)
    before, after = on_scale(scale, series.breaks.last_shift)
    undone = _SHIFT_DOUBT * _SHIFT_DOUBT_LEFT**series.breaks.since_shift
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
