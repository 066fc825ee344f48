"""What a forecast made of its series: the parts, the smoothed values and the one-step forecasts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._pytree import changed
from .._statespace.dispatch import Method
from .candidates import Candidate, Layout, Series, less_drift, model_at, standardized
from .counts import system_of_counts
from .mixture import Mixture, moments_if_open
from .outcomes import Outcome, exposures_of
from .preparation import Given, Prepared
from .regression import innovations_of, observation_rows, smoothed_columns
from .scales import LOGS, from_scale, on_scale


class Explanation(NamedTuple):
    """Each field has the rows of y, and then those of the steps ahead.

    Attributes:
        parts: in the units of y. They add up to the mean of `smoothed`, and then of the forecast.
        smoothed: the series less its noise, given all of it.
        one_step: each value given those before it, under a model that was fitted to them all.
        is_counts: whether `one_step` is of counts, or None if it surely is not.
    """

    parts: dict[str, Float[Array, " rows"]]
    smoothed: Mixture
    one_step: Mixture
    is_counts: Array | None
    outliers: Bool[Array, " rows"]


class _Past(NamedTuple):
    """One candidate on its scale. The last two each hold the centres and then the spreads."""

    level: Float[Array, " rows"]
    passing: Float[Array, " rows"]
    season: Float[Array, " rows"]
    smoothed: Float[Array, "2 rows"]
    one_step: Float[Array, "2 rows"]


def season_name(period: float) -> str:
    """What the part of a season is called."""
    return f"season_{period:.10g}"


def explained(
    given: Given, prepared: Prepared, layout: Layout, outcome: Outcome, names: tuple[str, ...]
) -> Explanation:
    """The explanation of an outcome. `names` are the parts of the fixed waves and the features.

    Before those comes the name of the drifting waves' part.
    """
    series, weights, each = outcome.series, outcome.weights, outcome.each
    scale, rows = outcome.candidates.scale[0], jnp.arange(len(series.y), dtype=np.int32)
    past = jax.vmap(lambda x: _past_of(series, layout, x))(outcome.candidates)
    in_call = jnp.maximum(rows - prepared.first, 0)
    later = prepared.breaks.later[jnp.maximum(rows - prepared.first_seen, 0)]

    def in_units(z: Array, later: Array) -> Array:
        """Values at the rows of the call, with the shifts of the level put back."""
        values, own_scale = from_scale(scale, z[..., in_call]), prepared.breaks.scale
        moved = from_scale(own_scale, on_scale(own_scale, values) - later[None])
        return prepared.unit * jnp.where(later[None] != 0, moved, values)

    def as_mixture(moments: Array, later: Array, chances: Array) -> Mixture:
        medians, above = (in_units(x, later).T for x in (moments[:, 0], moments.sum(axis=1)))
        spreads = on_scale(scale, above) - on_scale(scale, medians)
        tails = changed(outcome.mixture.tails, doubt=jnp.zeros_like(prepared.unit))
        return Mixture(medians, spreads, spreads, weights, scale, tails, chances[:, None])

    closures = prepared.closures
    was_open = jnp.where(
        jnp.isnan(given.values), closures.chances, jnp.where(closures.closed, 0.0, 1.0)
    )
    smoothed = as_mixture(past.smoothed, later, was_open)
    # A shift comes as a surprise at its first row.
    one_step = as_mixture(past.one_step, jnp.append(later[:1], later[:-1]), closures.chances)

    # On logs or roots, a part's size depends on the others. So they are added one after another.
    distinct, effects = tuple(dict.fromkeys(names)), weights @ each.effects
    so_far = np.less_equal.outer([*map(distinct.index, names[1:])], range(len(distinct)))
    added = (
        (series.features + prepared.at_first[None]) @ jnp.where(so_far, effects[:, None], 0.0)
    ).T
    level = weights @ jnp.where(rows[None] > series.last, each.level, past.level)
    level -= prepared.at_first @ effects
    with_passing = level + weights @ past.passing
    sums = jnp.vstack([level, with_passing, (with_passing + weights @ past.season)[None] + added])
    sums = in_units(sums, later)

    is_counts = None if outcome.counts is None else prepared.is_counts
    if outcome.counts is not None:
        exposures = exposures_of(prepared, outcome, (weights @ each.last_season)[None] + added)
        found = _of_counts(prepared, outcome.counts.setting, exposures, in_call, smoothed, one_step)
        sums, smoothed, one_step = jax.tree.map(
            lambda a, b: jnp.where(prepared.is_counts, a, b), found, (sums, smoothed, one_step)
        )

    # The sums are medians. What the mean has beyond them is shared out, or given to the level.
    ahead = jax.lax.dynamic_update_slice_in_dim
    means = moments_if_open(smoothed, None)[0], moments_if_open(outcome.mixture, is_counts)[0]
    mean = ahead(*means, given.length, axis=0).T
    chances = ahead(smoothed.chances, outcome.mixture.chances, given.length, axis=0).T
    sums = jnp.maximum(sums, prepared.floor)
    is_product = (smoothed.scale == LOGS) & (sums[-1:] > 0)
    if_open = jnp.where(is_product, sums * mean / sums[-1:], sums + mean - sums[-1:])
    # Nothing is known of the seasons and features at a step that is always closed.
    sums = jnp.vstack([jnp.where(chances > 0, if_open, sums[:1]), chances * if_open[-1:]])
    parts = jnp.diff(sums, axis=0, prepend=0)
    is_late = (rows > prepared.first)[:, None] | (one_step.chances == 0)
    return Explanation(
        dict(zip(("level", "autoregression", *distinct, "closed"), parts, strict=True)),
        smoothed,
        one_step._replace(medians=jnp.where(is_late, one_step.medians, np.nan)),
        is_counts,
        prepared.outliers,
    )


def _past_of(series: Series, layout: Layout, candidate: Candidate) -> _Past:
    z, origin, unit = standardized(series, candidate.scale)
    model, weights = model_at(series, layout, candidate.trend, candidate.ratios), candidate.weights
    y = jnp.where(series.counted, less_drift(series, candidate.trend, z), np.nan)
    line = z - less_drift(series, candidate.trend, z)
    mix = jnp.append(-weights.mean, 1)

    def moments(centre: Array, variance: Array, loadings: Array) -> Array:
        variance += weights.variances_of(loadings)
        spread = jnp.sqrt(weights.scale * jnp.maximum(variance, 0))
        return jnp.stack([origin + unit * (line + centre), unit * spread])

    H = observation_rows(model, len(z))
    states = np.arange(H.shape[1])
    is_wave = states >= len(states) - len(series.waves.harmonics)
    Z = jnp.where(np.stack([states >= 0, states == 0, is_wave])[None], H[:, None], 0.0)
    columns, cov = smoothed_columns(model, series.features, y, Z)
    signal, level, season = (columns @ mix).T
    effect, loadings = series.features @ weights.mean, series.features - columns[:, 0, :-1]
    errors, variance = innovations_of(model, series.features, y)
    return _Past(
        level=origin + unit * (line + level),
        passing=unit * (signal - level - season),
        season=unit * season,
        smoothed=moments(signal + effect, cov[:, 0, 0], loadings),
        one_step=moments(jnp.nan_to_num(y) - errors @ mix, variance, errors[:, :-1]),
    )


def _of_counts(
    prepared: Prepared,
    setting: Array,
    exposures: Float[Array, "parts rows"],
    in_call: Array,
    smoothed: Mixture,
    one_step: Mixture,
) -> tuple[Array, Mixture, Mixture]:
    """The sums of the parts and the two mixtures, as they are for counts."""
    y = jnp.where(prepared.is_counts, prepared.original, np.nan)
    system = system_of_counts(y, exposures[-1], setting)
    tasks, exposures = Method("covariance").tasks(system), exposures[:, in_call]

    def like(mixture: Mixture, states: Any, lift: float) -> Mixture:
        signal, variance = states.mean.sum(axis=1)[in_call], states.cov.sum(axis=(1, 2))[in_call]
        medians = jnp.exp(signal + lift * variance) * exposures[-1]
        medians, spreads = (jnp.tile(x[:, None], (1, 3)) for x in (medians, jnp.sqrt(variance)))
        return mixture._replace(
            medians=medians, spreads=spreads, rough_spreads=spreads, scale=jnp.int32(LOGS)
        )

    states = tasks.smooth(system, y[:, None]).marginals
    predicted = tasks.filter(system, y[:, None], "once")[1].beliefs.predicted
    rates = jnp.exp(jnp.cumsum(states.mean[in_call], axis=1)).T
    # As in the forecast, the mean of a rate is the exponential of the estimate of its log.
    sums = jnp.vstack([rates, rates[1:] * exposures])
    return sums, like(smoothed, states, -0.5), like(one_step, predicted, 0.0)
