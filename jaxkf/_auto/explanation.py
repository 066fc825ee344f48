"""What a forecast made of its series: the parts, the smoothed values and the one-step forecasts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from .._pytree import changed
from .._statespace.dispatch import Method
from .candidates import Candidate, model_at, standardized
from .counts import exposures_of, system_of_counts
from .mixture import Mixture
from .preparation import Given, Series
from .regression import innovations_of, observation_rows, smoothed_columns
from .rows import row_numbers
from .scales import LOGS, from_scale, on_scale
from .trends import Outcome


class Explanation(NamedTuple):
    """Each field has the rows of y, and then those of the steps ahead."""

    # In the units of y. They add up to the mean of `smoothed`, and then of the forecast.
    parts: dict[str, Float[Array, " rows"]]
    smoothed: Mixture  # The series less its noise, given all of it.
    one_step: Mixture  # Each value given those before, under a model that was fitted to them all.
    outliers: Bool[Array, " rows"]


def season_name(period: float) -> str:
    return f"season_{period:.10g}"


def explained(given: Given, outcome: Outcome, names: tuple[str, ...]) -> Explanation:
    """`names` are the parts of the drifting waves, of each fixed wave and of each feature."""
    series, mixture, scale = outcome.series, outcome.mixture, outcome.candidates.scale[0]
    each, smoothed, one_step = jax.vmap(_past_of, (None, 0))(series, outcome.candidates)
    rows, closures = row_numbers(series.y), series.closures
    in_call = jnp.maximum(rows - series.first, 0)
    later = series.breaks.later[jnp.maximum(rows - series.first_seen, 0)]

    def in_units(z: Array, later: Array) -> Array:
        """Values at the rows of the call, with the shifts of the level put back."""
        values, own_scale = from_scale(scale, z[..., in_call]), series.breaks.scale
        moved = from_scale(own_scale, on_scale(own_scale, values) - later[None])
        return series.unit * jnp.where(later[None] != 0, moved, values)

    def as_mixture(moments: tuple[Array, Array], later: Array, chances: Array) -> Mixture:
        medians, above = (in_units(x, later).T for x in (moments[0], moments[0] + moments[1]))
        spreads = on_scale(scale, above) - on_scale(scale, medians)
        tails = changed(mixture.tails, doubt=jnp.zeros_like(series.unit))
        return Mixture(medians, spreads, spreads, chances[:, None], mixture.weights, scale, tails)

    was_open = jnp.where(jnp.isnan(given.y), closures.chances, jnp.where(closures.closed, 0.0, 1.0))
    smoothed = as_mixture(smoothed, later, was_open)
    # A shift comes as a surprise at its first row.
    one_step = as_mixture(one_step, jnp.append(later[:1], later[:-1]), closures.chances)

    # On logs or roots, a part's size depends on the others. So they are added one after another.
    distinct, effects = tuple(dict.fromkeys(names)), outcome.parts.effects
    so_far = np.less_equal.outer([*map(distinct.index, names[1:])], range(len(distinct)))
    added = (series.features @ jnp.where(so_far, effects[:, None], 0.0)).T
    level, passing, season = (mixture.weights @ x for x in each)
    level = jnp.where(rows > series.last, outcome.parts.level, level) - series.features[0] @ effects
    sums = jnp.vstack([level, level + passing, (level + passing + season)[None] + added])
    sums = in_units(sums, later)
    if mixture.is_counts is not None:
        gaussian = sums, smoothed, one_step
        as_counts = _of_counts(outcome, added, in_call, smoothed, one_step)
        sums, smoothed, one_step = optax.tree.where(mixture.is_counts, as_counts, gaussian)

    # The sums are medians. What the mean has beyond them is shared out, or given to the level.
    ahead = jax.lax.dynamic_update_slice_in_dim
    mean = ahead(smoothed.moments_if_open()[0], mixture.moments_if_open()[0], given.length, 0).T
    chances = ahead(smoothed.chances, mixture.chances, given.length, 0).T
    sums = jnp.maximum(sums, series.floor)
    is_product = (smoothed.scale == LOGS) & (sums[-1:] > 0)
    if_open = jnp.where(is_product, sums * mean / sums[-1:], sums + mean - sums[-1:])
    # Nothing is known of the seasons and features at a step that is always closed.
    sums = jnp.vstack([jnp.where(chances > 0, if_open, sums[:1]), chances * if_open[-1:]])
    names = "level", "autoregression", *distinct, "closed"
    parts = dict(zip(names, jnp.diff(sums, axis=0, prepend=0), strict=True))
    has_forecast = (rows > series.first)[:, None] | (one_step.chances == 0)
    medians = jnp.where(has_forecast, one_step.medians, np.nan)
    one_step = one_step._replace(medians=medians, is_counts=mixture.is_counts)
    return Explanation(parts, smoothed, one_step, series.outliers)


def _past_of(series: Series, candidate: Candidate) -> Any:
    """A candidate's level, AR(1) and season; its smoothed moments; and its one-step moments."""
    z, drift, origin, unit = standardized(series, candidate.scale, candidate.trend)
    model, weights = model_at(series, candidate.trend, candidate.ratios), candidate.weights
    line, regressors = drift * jnp.arange(len(z), dtype=z.dtype), series.regressors
    mix = jnp.append(-weights.mean, 1)

    def moments(centre: Array, variance: Array, loadings: Array) -> tuple[Array, Array]:
        variance = weights.scale * jnp.maximum(variance + weights.variances_of(loadings), 0)
        return origin + unit * (line + centre), unit * jnp.sqrt(variance)

    H = observation_rows(model, len(z))
    states = np.arange(H.shape[1])
    is_wave = states >= len(states) - len(series.waves.harmonics)
    Z = jnp.where(np.stack([states >= 0, states == 0, is_wave])[None], H[:, None], 0.0)
    columns, cov = smoothed_columns(model, regressors, z, Z)
    signal, level, season = (columns @ mix).T
    errors, variance = innovations_of(model, regressors, z)
    return (
        (origin + unit * (line + level), unit * (signal - level - season), unit * season),
        moments(signal + regressors @ weights.mean, cov[:, 0, 0], regressors - columns[:, 0, :-1]),
        moments(jnp.nan_to_num(z) - errors @ mix, variance, errors[:, :-1]),
    )


def _of_counts(
    outcome: Outcome, added: Array, in_call: Array, smoothed: Mixture, one_step: Mixture
) -> tuple[Array, Mixture, Mixture]:
    """The sums of the parts and the two mixtures, as they are for counts."""
    series, exposures = outcome.series, exposures_of(outcome, added)
    y = jnp.where(series.is_counts, series.original, np.nan)
    variances, dispersion = outcome.errors.transition_var[:2], outcome.mixture.tails.dispersion
    system = system_of_counts(y, exposures[-1], variances, dispersion)
    tasks, exposures = Method("covariance").tasks(system), exposures[:, in_call]

    def like(mixture: Mixture, states: Any, lift: float) -> Mixture:
        signal, variance = states.mean.sum(axis=1)[in_call], states.cov.sum(axis=(1, 2))[in_call]
        medians = jnp.exp(signal + lift * variance) * exposures[-1]
        medians, spreads = (jnp.tile(x[:, None], (1, 3)) for x in (medians, jnp.sqrt(variance)))
        mixture = mixture._replace(medians=medians, spreads=spreads, rough_spreads=spreads)
        return mixture._replace(scale=jnp.int32(LOGS))

    states = tasks.smooth(system, y[:, None]).marginals
    predicted = tasks.filter(system, y[:, None], "once")[1].beliefs.predicted
    rates = jnp.exp(jnp.cumsum(states.mean[in_call], axis=1)).T
    # As in the forecast, the mean of a rate is the exponential of the estimate of its log.
    sums = jnp.vstack([rates, rates[1:] * exposures])
    return sums, like(smoothed, states, -0.5), like(one_step, predicted, 0.0)
