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
from jaxtyping import Array, Bool, Float

from .. import components
from .._gaussian import Gaussian
from .._statespace import LinearModel
from .regression import Weights, innovations_of, profile_likelihood, regressed
from .scales import log_slopes, mean_where, on_scale
from .seasons import Waves

LEVEL, DRIFT, DAMPED = range(3)
DAMPING = 0.9
LONG = 150
"""A series of this length can tell what passes from what lasts, and so gets the AR(1)."""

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
_REACH = Ratios(6.0, 4.0, 6.0, 2.0, 3.0, 5.0, 1.5, 6.0)
_ONLY_IF_LONG = ("persistence", "passing", "smoothness")
_ONLY_IF_SEASONAL = ("season", "season_noise", "smoothness")
_OFFSETS = np.array([-1.0, -0.5, 0.5, 1.0])
_FIRST_OFFSETS = np.array([0.0, -0.75, 0.5, 1.0])  # The starting point itself must be tried once.
_NARROWING = 0.4
_WINDOW, _PERIODS_IN_A_WINDOW = 448, 32
_NONE = -1e3  # The exponential of this is zero.
_MIN_GAIN = 0.01


class Series(NamedTuple):
    """A series whose first row is observed, and what is known beside it.

    Attributes:
        y: the values, without units, and NaN from `start` on.
        start: the row at which the forecast begins.
        waves: those whose weights drift.
        features: the columns with fixed weights, which are zero at the first row.
        season_price: how much log-likelihood the drifting waves must gain.
        is_long: whether it has `LONG` values.
        spans_season: whether it is long enough for the drifting waves to be tried.
    """

    y: Float[Array, " rows"]
    start: Array
    waves: Waves
    features: Float[Array, "rows k"]
    season_price: Array
    is_long: Array
    spans_season: Array

    @property
    def counted(self) -> Bool[Array, " rows"]:
        """The rows that count towards a likelihood. The first only places the level."""
        return ~jnp.isnan(self.y).at[0].set(True)

    @property
    def last(self) -> Array:
        """The last observed row."""
        return jnp.max(jnp.where(self.counted, jnp.arange(len(self.y), dtype=np.int32), 0))

    def future(self, x: Array, steps: int) -> Array:
        """The rows of x for the first steps of the forecast."""
        return jax.lax.dynamic_slice_in_dim(x, self.start, steps)


class Layout(NamedTuple):
    """What decides the shape of the program."""

    groups: tuple[int, ...]  # That of each of the features.
    may_be_long: bool
    window: int  # The number of rows that the search looks at.
    horizon: int  # The number of steps ahead for which forecast variances are needed.


class Candidate(NamedTuple):
    """One trend on one scale, and how far its fit has come."""

    scale: Array
    trend: Array
    ratios: Float[Array, " 8"]
    weights: Weights
    variances: Float[Array, " horizon"]  # That of the innovation at each step ahead.
    loadings: Float[Array, "horizon k"]  # The features' innovations at each step ahead.

    @property
    def is_seasonal(self) -> Array:
        return Ratios(*self.ratios).season > _NONE / 2


def standardized(series: Series, scale: Array) -> tuple[Float[Array, " rows"], Array, Array]:
    """The series on a scale as (z - origin) / unit, and zero in its gaps; the origin; the unit."""
    seen = ~jnp.isnan(series.y)
    z = on_scale(scale, jnp.where(seen, series.y, series.y[0]))
    unit = mean_where(seen[1:] & seen[:-1], abs(jnp.diff(z)))
    unit = jnp.where(unit > 0, unit, mean_where(seen, abs(z - z[0])))
    unit = jax.lax.stop_gradient(jnp.where(unit > 0, unit, 1.0))
    return (z - z[0]) / unit, z[0], unit


def model_at(series: Series, layout: Layout, trend: Array, point: Array) -> LinearModel:
    """The model of a series whose first row was observed to be zero, and is not given again."""
    at, zero = Ratios(*point), jnp.zeros((), point.dtype)
    spec = components.trend(damped=True)
    params = {
        "observation_var": jnp.exp(at.noise),
        "level_var": jnp.exp(at.level),
        "slope_var": jnp.where(trend == DAMPED, jnp.exp(at.slope), 0.0),
        "slope_damping": jnp.where(trend == DAMPED, DAMPING, zero + 1),
    }
    first_gap = jnp.maximum(jnp.argmax(series.counted), 1).astype(point.dtype)
    variances = [jnp.stack([zero, jnp.where(trend == LEVEL, 0.0, _VAGUE / first_gap**2)])]
    if layout.may_be_long:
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


def drift_of(series: Series, trend: Array, z: Float[Array, " rows"]) -> Array:
    """The slope of the drifting trend's prior, which runs from the first value to the last."""
    slope = z[series.last] / jnp.maximum(series.last, 1).astype(z.dtype)
    return jnp.where(trend == DRIFT, slope, 0.0)


def less_drift(series: Series, trend: Array, z: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """A series whose slope has a prior mean of zero, as the model's has."""
    return z - drift_of(series, trend, z) * jnp.arange(len(z), dtype=z.dtype)


def fitted(series: Series, layout: Layout, allowed: Bool[Array, " 3"]) -> Candidate:
    """The three trends, on the most likely of the `allowed` scales.

    Three candidates are fitted side by side, in rounds of a search and then a regression. They are
    first the damped trend on each scale, and in the last round each trend on the best one. Every
    series takes the same steps, so none waits for another, and none fails to converge.
    """
    dtype, three = series.y.dtype, jnp.arange(3, dtype=np.int32)
    moves = _moves(series, layout)
    start = jnp.where(series.is_long, np.array(_LONG_START, dtype), np.array(_SHORT_START, dtype))
    start = jnp.where(series.spans_season, start, start + moves[-1, 0])

    def regress(scale: Array, trend: Array, point: Array, prior_vars: Array) -> Candidate:
        model = model_at(jax.lax.stop_gradient(series), layout, trend, point)
        z = less_drift(series, trend, standardized(series, scale)[0])
        found = innovations_of(model, series.features, jnp.where(series.counted, z, np.nan))
        weights = regressed(found, series.counted, layout.groups, prior_vars)
        errors, variances = (series.future(x, layout.horizon) for x in found)
        return Candidate(scale, trend, point, weights, variances, errors[:, :-1])

    def improved(old: Candidate, moves: Array, count: Array) -> Candidate:
        old, known = jax.lax.stop_gradient((old, series))
        z = less_drift(known, old.trend, standardized(known, old.scale)[0])
        z = jnp.where(known.counted, z - known.features @ old.weights.mean, np.nan)
        point = _searched(*_recent(known, z, layout.window), layout, old, moves, count)
        return regress(old.scale, old.trend, point, old.weights.prior_vars)

    def one_round(three_so_far: Candidate, plan: tuple[Array, Array, Array]) -> tuple[Any, None]:
        moves, count, is_last = plan
        heights = jax.vmap(log_likelihood, (None, 0))(series, three_so_far)
        best = jnp.argmax(jnp.where(allowed & ~jnp.isnan(heights), heights, -np.inf))
        best = jnp.where(allowed[best], best, jnp.argmax(allowed)).astype(np.int32)
        each = jax.tree.map(lambda x: x[jnp.where(is_last, best, three)], three_so_far)
        each = each._replace(trend=jnp.where(is_last, three, DAMPED))
        return jax.vmap(improved, (0, None, None))(each, moves, count), None

    def blank(scale: Array) -> Candidate:
        ones = jnp.ones(len(layout.groups), dtype)
        shapes = jax.eval_shape(regress, scale, scale, start, ones)
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        weights = zeros.weights._replace(prior_vars=ones)
        return zeros._replace(scale=scale, ratios=start, weights=weights)

    # A first round without a search takes the features out. Only the last may drop the season.
    # In a long series the slope, which is the last coordinate, also waits for the last round.
    coarse = len(moves) - 1 - series.is_long.astype(np.int32)
    counts = jnp.stack([0 * coarse, coarse, 0 * coarse + len(moves)])
    fine = (_NARROWING * moves).at[-1].set(moves[-1])
    plans = jnp.stack([moves, moves, fine]), counts, np.array([False, False, True])
    plans = jax.tree.map(lambda x: x[0 if layout.groups else 1 :], plans)
    return jax.lax.scan(one_round, jax.vmap(blank)(three), plans)[0]


def log_likelihood(series: Series, candidate: Candidate) -> Array:
    """That of the values themselves, which compares one scale with another."""
    unit, counted = standardized(series, candidate.scale)[2], series.counted
    slopes = log_slopes(candidate.scale, series.y, counted)
    return (
        candidate.weights.log_likelihood
        + slopes
        - jnp.sum(counted, dtype=unit.dtype) * jnp.log(unit)
    )


def _moves(series: Series, layout: Layout) -> Float[Array, "moves 4 8"]:
    """The changes to try, four at a time: one coordinate's after another, and last no season."""
    names, dtype = np.array(Ratios._fields), series.y.dtype
    if_long, if_seasonal = np.isin(names, _ONLY_IF_LONG), np.isin(names, _ONLY_IF_SEASONAL)
    has_waves = len(series.waves.harmonics) > 0
    searched = (layout.may_be_long | ~if_long) & (has_waves | ~if_seasonal)
    offsets = np.tile(_OFFSETS, (int(searched.sum()), 1))
    offsets[0] = _FIRST_OFFSETS
    moves = np.diag(_REACH)[searched][:, None, :] * offsets[:, :, None]
    drop = np.zeros_like(moves[:1]) + _NONE * np.isin(names, ["season", "season_noise"])
    moves = np.concatenate([moves, drop]).astype(dtype)
    return jnp.where((if_long & ~series.is_long)[None, None], 0, moves)


def window_for(periods: tuple[float, ...]) -> int:
    """How many rows are enough to tell the variances."""
    return max(_WINDOW, math.ceil(_PERIODS_IN_A_WINDOW * min(periods, default=1)))


def _recent(series: Series, z: Array, window: int) -> tuple[Series, Float[Array, " window"]]:
    """The latest well observed stretch of `window` rows, as a series that starts at zero."""
    if len(z) <= window:
        return series, z
    z, rows = z.at[0].set(0), jnp.arange(len(z), dtype=np.int32)
    sums = jnp.cumsum(jnp.pad(~jnp.isnan(z), (1, window)), dtype=z.dtype)
    counts = (sums[window:] - sums[:-window])[: len(z)]
    suits = ~jnp.isnan(z) & (rows <= series.last + 1 - window) & (counts >= 0.8 * jnp.max(counts))
    first = jnp.max(jnp.where(suits, rows, 0))
    z = jax.lax.dynamic_slice_in_dim(z, first, window)
    waves = series.waves._replace(values=series.waves.values[:window])  # Their phase is arbitrary.
    return series._replace(y=z, waves=waves), (z - z[0]).at[0].set(np.nan)


def _searched(
    series: Series, z: Array, layout: Layout, old: Candidate, moves: Array, count: Array
) -> Float[Array, " 8"]:
    """The most likely ratios, after taking the best of each of the first `count` moves in turn."""

    def height(point: Array) -> Array:
        value = profile_likelihood(model_at(series, layout, old.trend, point), z)
        value -= jnp.where(Ratios(*point).season > _NONE / 2, series.season_price, 0.0)
        return jnp.where(jnp.isfinite(value), value, -np.inf)

    def move(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        points = best[0][None] + moves[i]
        heights = jax.vmap(height)(points)
        top = jnp.argmax(heights)
        # A gain within rounding is none, so that a change of units takes the same path.
        gains = heights[top] > best[1] + _MIN_GAIN
        return jnp.where(gains, points[top], best[0]), jnp.where(gains, heights[top], best[1])

    return jax.lax.fori_loop(0, count, move, (old.ratios, jnp.full((), -np.inf, z.dtype)))[0]
