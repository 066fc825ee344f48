"""The candidates as one sum of components, and the search for its variances.

The sum is a trend, an AR(1) for what passes, and waves whose weights drift. Its variances are
ratios to a common scale, whose best value has a closed form. Only the level has a flat prior. So
all candidates give a density to the same observations, gaps leave no state undetermined, and a
weak season is shrunk towards none.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import components
from .._gaussian import Gaussian
from .._pytree import changed
from .._statespace import LinearModel
from .preparation import Series
from .regression import Weights, innovations_of, profile_likelihood, regressed
from .rows import last_row, mean_where, row_numbers
from .scales import log_slopes, on_scale

LEVEL, DRIFT, DAMPED = range(3)
_DAMPING = 0.9
# The log-likelihood that a season must gain: one for each of its two variances. Small counts are
# far from Gaussian, and two spikes a year apart would pass that test.
_SEASON_PRICE, _SEASON_PRICE_FOR_COUNTS = 2.0, 6.0
# The variance that the slope's prior gives to the first change. More would cost float32 its digits.
_VAGUE = 1e4


class Ratios(NamedTuple):
    """The coordinates of the search. Those that are variances are logarithms."""

    season: Any  # The variance of the season at the start.
    noise: Any
    level: Any
    persistence: Any  # The log odds of the AR(1)'s coefficient.
    passing: Any  # The variance of the AR(1)'s noise.
    season_noise: Any
    smoothness: Any  # The noise of a wave falls with its harmonic to this power.
    slope: Any


_SHORT_START = Ratios(2.0, 0.0, -1.0, 1.5, 0.0, -4.0, 1.5, -5.0)
# In a long series the AR(1) takes most of each change, and a slope has to earn its place.
_LONG_START = _SHORT_START._replace(level=-5.0, slope=-10.0)
_REACH = Ratios(6.0, 4.0, 6.0, 2.0, 3.0, 5.0, 1.5, 6.0)  # The longest move of each.
_ONLY_IF_LONG = ("persistence", "passing", "smoothness")
_ONLY_IF_SEASONAL = ("season", "season_noise", "smoothness")
_OFFSETS = np.array([-1.0, -0.5, 0.5, 1.0])
_FIRST_OFFSETS = np.array([0.0, -0.75, 0.5, 1.0])  # The starting point itself must be tried once.
_NARROWING = 0.4  # The moves of the last round are this share of the first ones.
_WINDOW, _PERIODS_IN_A_WINDOW = 448, 32  # The search reads this many rows or periods.
_NONE = -1e3  # The exponential of this is zero.
_MIN_GAIN = 0.01  # A gain within rounding is none, so that a change of units takes the same path.


class Candidate(NamedTuple):
    """One trend on one scale, and how far its fit has come."""

    scale: Array
    trend: Array
    ratios: Float[Array, " 8"]
    weights: Weights
    variances: Float[Array, " horizon"]  # That of the innovation at each step ahead.
    loadings: Float[Array, "horizon k"]  # The features' innovations at each step ahead.


def has_season(point: Float[Array, " 8"]) -> Array:
    return Ratios(*point).season > _NONE / 2


def standardized(series: Series, scale: Array, trend: Array) -> tuple[Array, Array, Array, Array]:
    """z, drift, origin and unit, where the series on a scale is origin + unit (z + drift t).

    z is NaN where it is not counted. The drift is that from the first value to the last, if the
    trend has one. With that taken out, the slope has a prior mean of zero, as the model's has.
    """
    seen = ~jnp.isnan(series.y)
    z = on_scale(scale, jnp.where(seen, series.y, series.y[0]))
    unit = mean_where(seen[1:] & seen[:-1], abs(jnp.diff(z)))
    unit = jnp.where(unit > 0, unit, mean_where(seen, abs(z - z[0])))
    unit = jax.lax.stop_gradient(jnp.where(unit > 0, unit, 1.0))
    z, origin, last = (z - z[0]) / unit, z[0], series.last
    drift = jnp.where(trend == DRIFT, z[last] / jnp.maximum(last, 1).astype(z.dtype), 0.0)
    z -= drift * jnp.arange(len(z), dtype=z.dtype)
    return jnp.where(series.counted, z, np.nan), drift, origin, unit


def model_at(series: Series, trend: Array, point: Array) -> LinearModel:
    """The model of a series whose first row was observed to be zero, and is not given again."""
    at, zero = Ratios(*point), jnp.zeros((), point.dtype)
    spec = components.trend(damped=True)
    params = {
        "observation_var": jnp.exp(at.noise),
        "level_var": jnp.exp(at.level),
        "slope_var": jnp.where(trend == DAMPED, jnp.exp(at.slope), 0.0),
        "slope_damping": jnp.where(trend == DAMPED, _DAMPING, zero + 1),
    }
    first_gap = jnp.maximum(jnp.argmax(series.counted), 1).astype(point.dtype)
    variances = [jnp.stack([zero, jnp.where(trend == LEVEL, 0.0, _VAGUE / first_gap**2)])]
    if series.settings.may_be_long:
        var = jnp.where(series.is_long, jnp.exp(at.passing), 0.0)
        coefficient = jax.nn.sigmoid(at.persistence)[None]
        spec += components.autoregression(1)
        params |= {"autoregression_var": var, "autoregression_coefficients": coefficient}
        variances.append(var / (1 - coefficient**2))
    if size := len(harmonics := series.waves.harmonics):
        noise, prior = harmonics**-at.smoothness, 1 / harmonics
        spec += components.regression(series.waves.values, drifting=True)
        params["regression_var"] = jnp.exp(at.season_noise) * noise / jnp.sum(noise) * 2 / size
        variances.append(jnp.exp(at.season) * prior / jnp.sum(prior) * 2)
    model = spec.model(params)

    # The level is what the other states and the noise leave of the first observation.
    variance = jnp.concatenate(variances)
    h = jnp.reshape(model.observation, (-1, len(variance)))[0]
    is_level = np.eye(len(variance), dtype=point.dtype)[0]
    cross = jnp.outer(is_level, h * variance)
    own = jnp.sum(h * h * variance) + params["observation_var"]
    cov = jnp.diag(variance + own * is_level) - cross - cross.T
    return model.replace(prior=Gaussian(jnp.zeros_like(variance), cov))


def fitted(series: Series) -> Candidate:
    """The three trends, on the most likely of the scales that the series allows.

    Three candidates are fitted side by side, in rounds of a search and then a regression. They are
    first the damped trend on each scale, and in the last round each trend on the best one. Every
    series takes the same steps, so none waits for another, and none fails to converge.
    """
    dtype, three = series.y.dtype, jnp.arange(3, dtype=np.int32)
    groups, horizon, moves = series.settings.groups, series.settings.horizon, _moves(series)
    start = jnp.where(series.is_long, np.array(_LONG_START, dtype), np.array(_SHORT_START, dtype))
    start = jnp.where(series.spans_season, start, start + moves[-1, 0])

    def improved(old: Candidate, moves: Array, count: Array) -> Candidate:
        z = standardized(series, old.scale, old.trend)[0]
        left = z - series.regressors @ old.weights.mean
        old, known = jax.lax.stop_gradient((old, changed(series, y=left.at[0].set(0))))
        point = _searched(_recent(known), old, moves, count)
        found = innovations_of(model_at(series, old.trend, point), series.regressors, z)
        weights = regressed(*found, series.counted, groups, old.weights.prior_vars)
        errors, variances = (series.future(x, horizon) for x in found)
        return Candidate(old.scale, old.trend, point, weights, variances, errors[:, :-1])

    def log_likelihood(candidate: Candidate) -> Array:
        """That of the values themselves, which compares one scale with another."""
        unit, counted = standardized(series, candidate.scale, candidate.trend)[3], series.counted
        height = candidate.weights.log_likelihood + log_slopes(candidate.scale, series.y, counted)
        return height - jnp.sum(counted, dtype=dtype) * jnp.log(unit)

    def one_round(so_far: Candidate, plan: tuple[Array, Array, Array]) -> tuple[Candidate, None]:
        moves, count, is_last = plan
        heights, allowed = jax.vmap(log_likelihood)(so_far), series.scales
        best = jnp.argmax(jnp.where(allowed & ~jnp.isnan(heights), heights, -np.inf))
        best = jnp.where(allowed[best], best, jnp.argmax(allowed)).astype(np.int32)
        each = jax.tree.map(lambda x: x[jnp.where(is_last, best, three)], so_far)
        each = each._replace(trend=jnp.where(is_last, three, DAMPED))
        return jax.vmap(improved, (0, None, None))(each, moves, count), None

    def blank(scale: Array) -> Candidate:
        """Only its scale, its ratios and its weights' means and prior variances are ever read."""
        ones, variances, one = (jnp.ones(shape, dtype) for shape in (len(groups), horizon, ()))
        weights = Weights(0 * ones, jnp.diag(ones), ones, one, one)
        return Candidate(scale, scale, start, weights, variances, jnp.outer(variances, ones))

    # A first round without a search takes the features out. Only the last may drop the season.
    # In a long series the slope, which is the last coordinate, also waits for the last round.
    coarse = len(moves) - 1 - series.is_long.astype(np.int32)
    counts = jnp.stack([0 * coarse, coarse, 0 * coarse + len(moves)])
    fine = (_NARROWING * moves).at[-1].set(moves[-1])
    plans = jnp.stack([moves, moves, fine]), counts, np.array([False, False, True])
    plans = jax.tree.map(lambda x: x[0 if groups else 1 :], plans)
    return jax.lax.scan(one_round, jax.vmap(blank)(three), plans)[0]


def _moves(series: Series) -> Float[Array, "moves 4 8"]:
    """The changes to try, four at a time: one coordinate's after another, and last no season."""
    names, dtype = np.array(Ratios._fields), series.y.dtype
    if_long, if_seasonal = np.isin(names, _ONLY_IF_LONG), np.isin(names, _ONLY_IF_SEASONAL)
    has_waves = len(series.waves.harmonics) > 0
    searched = (series.settings.may_be_long | ~if_long) & (has_waves | ~if_seasonal)
    offsets = np.tile(_OFFSETS, (int(searched.sum()), 1))
    offsets[0] = _FIRST_OFFSETS
    moves = np.diag(_REACH)[searched][:, None, :] * offsets[:, :, None]
    drop = np.zeros_like(moves[:1]) + _NONE * np.isin(names, ["season", "season_noise"])
    moves = np.concatenate([moves, drop]).astype(dtype)
    return jnp.where((if_long & ~series.is_long)[None, None], 0, moves)


def _recent(series: Series) -> Series:
    """The latest well observed stretch that is enough to tell the variances. It starts at zero."""
    z, shortest = series.y, min(series.settings.periods, default=1)
    window = max(_WINDOW, math.ceil(_PERIODS_IN_A_WINDOW * shortest))
    if len(z) <= window:
        return series
    sums = jnp.cumsum(jnp.pad(~jnp.isnan(z), (1, window)), dtype=z.dtype)
    counts = (sums[window:] - sums[:-window])[: len(z)]
    starts = ~jnp.isnan(z) & (row_numbers(z) <= series.last + 1 - window)
    first = last_row(starts & (counts >= 0.8 * jnp.max(counts)))
    z = jax.lax.dynamic_slice_in_dim(z, first, window)
    waves = series.waves._replace(values=series.waves.values[:window])  # Their phase is arbitrary.
    return changed(series, y=z - z[0], waves=waves)


def _searched(series: Series, old: Candidate, moves: Array, count: Array) -> Float[Array, " 8"]:
    """The most likely ratios, after taking the best of each of the first `count` moves in turn."""
    z = series.y.at[0].set(np.nan)
    price = jnp.where(series.is_counts, _SEASON_PRICE_FOR_COUNTS, _SEASON_PRICE).astype(z.dtype)

    def height(point: Array) -> Array:
        value = profile_likelihood(model_at(series, old.trend, point), z)
        value -= jnp.where(has_season(point), price, 0.0)
        return jnp.where(jnp.isfinite(value), value, -np.inf)

    def move(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        points = best[0][None] + moves[i]
        heights = jax.vmap(height)(points)
        top = jnp.argmax(heights)
        gains = heights[top] > best[1] + _MIN_GAIN
        return jnp.where(gains, points[top], best[0]), jnp.where(gains, heights[top], best[1])

    return jax.lax.fori_loop(0, count, move, (old.ratios, jnp.full((), -np.inf, z.dtype)))[0]
