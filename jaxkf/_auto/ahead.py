"""From fitted candidates to their forecasts, their weights and the sizes of their errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._pytree import changed
from .._statespace import LinearModel
from .candidates import (
    DAMPED,
    Candidate,
    Layout,
    Series,
    drift_of,
    less_drift,
    model_at,
    standardized,
)
from .paths import Errors
from .regression import TASKS, determined, filtered_states, finite_system, observation_rows
from .scales import on_scale

MAX_STEPS_CHECKED = 48
"""A long series' trends are judged by their own past forecasts, up to this horizon."""

_CHECKS_IN_A_SERIES = 30  # That distance is the length of the series over this.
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


class Ahead(NamedTuple):
    """One candidate on its scale.

    Attributes:
        level: for each row, the filtered trend, and after the last value its forecast.
        last_season: the drifting waves at every row, with their last weights.
        effects: each feature's weight.
        expected: the sum of all its parts at each row.
        spread: the standard deviation at each step of the forecast.
        score: the logarithm of its weight, but for a constant.
    """

    level: Float[Array, " rows"]
    last_season: Float[Array, " rows"]
    effects: Float[Array, " k"]
    expected: Float[Array, " rows"]
    spread: Float[Array, " steps"]
    score: Array


def ahead_of(
    series: Series,
    layout: Layout,
    candidate: Candidate,
    with_outliers: Array,
    events: Float[Array, "rows k"],
    steps: int,
) -> Ahead:
    """The forecast of one candidate. Its past errors are measured on the series `with_outliers`.

    `events` are the features that are mostly zero, with zeros in place of the others.
    """
    z, origin, unit = standardized(series, candidate.scale)
    model = model_at(jax.lax.stop_gradient(series), layout, candidate.trend, candidate.ratios)
    weights, count = candidate.weights, jnp.sum(series.counted, dtype=z.dtype)
    effect, drift = series.features @ weights.mean, drift_of(series, candidate.trend, z)
    left = less_drift(series, candidate.trend, z) - effect
    states = filtered_states(model, jnp.where(series.counted, left, np.nan))
    line = drift * jnp.arange(len(z), dtype=z.dtype)
    states = states.at[:, 0].add(line).at[:, 1].add(drift)

    H, size = observation_rows(model, len(z)), len(series.waves.harmonics)
    wave_weights = states[:, states.shape[1] - size :]
    season = jnp.sum(series.waves.values * wave_weights, axis=1)
    unsupported = _unsupported(series, z - effect - season, states[:, 1])
    expected = jnp.sum(H * states, axis=1) + effect - unsupported

    of_weights = weights.variances_of(candidate.loadings)
    of_model = weights.scale * candidate.variances
    variance = of_model + weights.scale * of_weights
    # -2 log L / n is the log of an error variance. The damped trend has one more parameter.
    height = weights.log_likelihood - (candidate.trend == DAMPED).astype(z.dtype)
    score = _EVENNESS * (2 / count + _TRUST) * height
    # The size of the noise is uncertain too, which makes the errors Student's t, of this variance.
    widening = count / jnp.maximum(count - 2, 0.5)
    seen = ~jnp.isnan(with_outliers)
    set_aside = jnp.sum(seen & jnp.isnan(series.y), dtype=z.dtype)
    misfit = (count + _MAX_SQUARED_ERROR * set_aside) / (count + set_aside)
    of_events = jnp.zeros_like(variance)
    if layout.may_be_long:
        # One-step errors say little of a slope over many steps, or of the errors that far ahead.
        lag = jnp.clip(series.last // _CHECKS_IN_A_SERIES, 1, MAX_STEPS_CHECKED)
        actual = on_scale(candidate.scale, jnp.where(seen, with_outliers, series.y[0]))
        past = (actual - origin) / unit - effect - _forecasts(model, H, states, lag)
        rows = jnp.arange(len(z), dtype=np.int32)
        age = (series.last - rows).astype(z.dtype) / jnp.maximum(series.last, 1).astype(z.dtype)
        shares = jax.nn.softmax(jnp.where(seen & (rows >= 3 * lag), -_RECENCY * age, -1e3))
        squares = jnp.minimum(past**2 / of_model[lag - 1], _MAX_SQUARED_ERROR)
        misfit = jnp.where(series.is_long, jnp.maximum(shares @ squares, 1), misfit)
        # No two Christmases are alike. So the rows that events plainly move have a misfit of their
        # own, of which the events' weights have fitted some away.
        moved = (events @ weights.mean) ** 2
        moved /= moved + of_model[lag - 1]
        checked = jnp.where(seen & (rows >= 3 * lag), moved, 0.0)
        fitted = jnp.sum(
            determined(weights) * jnp.max(jnp.where(events != 0, checked[:, None], 0.0), axis=0)
        )
        own = (checked @ squares + misfit) / (jnp.maximum(jnp.sum(checked) - fitted, 0) + 1)
        excess = jnp.where(series.is_long, jnp.maximum(own - misfit, 0), 0.0) * of_model[lag - 1]
        of_events = excess * series.future(moved, len(variance))
        miss = shares @ abs(past) + la.rounding(z.dtype)
        score = jnp.where(series.is_long, -_CHECK_POWER * jnp.log(miss), score)
    usable = (candidate.trend == 0) | (count + 1 >= _MIN_VALUES_FOR_TRENDS)
    return Ahead(
        level=origin + unit * (states[:, 0] - unsupported),
        last_season=unit * (series.waves.values @ wave_weights[series.last]),
        effects=unit * weights.mean,
        expected=origin + unit * expected,
        spread=unit * jnp.sqrt((variance * misfit + of_events)[:steps] * widening),
        score=jnp.where(usable, score, -np.inf),
    )


def errors_of(series: Series, layout: Layout, candidate: Candidate, steps: int) -> Errors:
    """The model of a candidate's errors at the `steps` ahead."""
    series, loadings = jax.lax.stop_gradient(series), candidate.loadings[:steps]
    model = model_at(series, layout, candidate.trend, candidate.ratios)
    until_start = changed(finite_system(model), transition_count=series.start)
    zeros = jnp.where(series.counted[:, None], jnp.zeros((), loadings.dtype), np.nan)
    return Errors(
        first_cov=TASKS.in_columns(until_start, zeros, ()).final.cov,
        transition=jnp.asarray(model.transition),
        transition_var=jnp.asarray(model.transition_cov),
        observation=series.future(observation_rows(model, len(series.y)), steps),
        observation_var=jnp.reshape(model.observation_cov, ()),
        loadings=loadings @ jax.lax.stop_gradient(candidate.weights.root),
    )


def _forecasts(model: LinearModel, H: Array, states: Array, lag: Array) -> Float[Array, " rows"]:
    """What was expected of each row, `lag` rows before it."""
    F = jnp.asarray(model.transition)

    def once_more(i: Array, power: Array) -> Array:
        return jnp.where(i < lag, F @ power, power)

    power = jax.lax.fori_loop(np.int32(1), np.int32(MAX_STEPS_CHECKED), once_more, F)
    return jnp.sum(H * (jnp.roll(states, lag, axis=0) @ power.T), axis=1)


def _unsupported(series: Series, adjusted: Array, slopes: Array) -> Float[Array, " rows"]:
    """How much of the trend's rise since the last value the recent past does not support.

    The median of the last few changes, with an allowance for their roughness, is the steepest slope
    that they support. A jump does not move it, and growth that has levelled off brings it down.
    """
    rows = jnp.arange(len(slopes), dtype=np.int32)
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
