"""Outliers and level shifts, which would otherwise pass for noise, for a trend or for no season.

A wandering level and fixed weights for all the waves and features are smoothed with Cauchy tails on
both the noise and the level's steps, by reweighted least squares. A gross error or step then stays
in one piece, where a Gaussian smoother would spread it over its neighbours.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .regression import solve_ridge
from .rows import last_row, mean_where, quantile_where, row_numbers
from .scales import LOGS, ROOTS, VALUES, from_scale, log_slopes, on_scale

LONG = 150  # A series of this length can tell what passes from what lasts.

_MIN_VALUES = 8
# The columns are fitted less often in a long series, where one value moves them little. The level
# is reweighted after each fit.
_FITS, _FITS_IF_LONG, _REWEIGHTINGS = 6, 2, 3
# A larger error or step is a break. The standard deviation is a robust one.
_BREAK_SIZE_IN_SD = 4.0
# The level's steps have half the variance of the noise, so a last value alone is no shift.
_STEP_PRECISION = 2.0
_RIDGE = 1e-3  # This prior only settles columns that repeat one another.
# The scale comes from a quantile of the sizes of changes, divided by that of a standard normal.
_QUANTILE, _QUANTILE_OF_NORMAL, _MEDIAN_OF_NORMAL = 0.6, 0.84, 0.67
# A shift must still show, by this share of its size, between the means of a window on either side.
_LASTING, _WINDOWS_IN_A_SERIES = 0.6, 30
# It must be followed by some witnesses: more of them in a longer series, within these limits.
_VALUES_FOR_EACH_WITNESS, _WITNESSES = 40, (2, 8)
# The fewest witnesses will do if a gross change is this likely to last. The ordinary changes count
# as some gross ones: the first number if they are mere noise, and the second if a random walk.
_LIKELY_TO_LAST, _WEIGHTS_OF_ORDINARY_CHANGES = 0.55, (2.0, 8.0)
# A last value then needs none, unless its change is this many times the greatest that has lasted.
_MAX_LONE_CHANGE = 2.0
# Too many breaks are no breaks, but the way in which the series behaves.
_MAX_SHARE_OF_BREAKS, _BREAKS_ALWAYS_ALLOWED = 1 / 6, 3
_MAX_SHIFTS = 8
# In a long series the standard deviation is no less than the mean size of the changes nearby.
_MIN_NEARBY_ROWS, _MAX_NEARBY_CHANGE_IN_SD = 12, 8.0
# Its baseline is the median of the level at these distances, in windows.
_BASELINE = np.linspace(-1.5, 1.5, 9)
_CLOSED = 0.25  # A value below this share of the baseline's is a closure.


class Breaks(NamedTuple):
    y: Float[Array, " rows"]  # The series as if it had always been at its latest level.
    later: Float[Array, " rows"]  # How far each row was moved to that end, on the `scale`.
    scale: Array
    outliers: Bool[Array, " rows"]  # The values to set aside.
    shifts: Bool[Array, " rows"]  # The rows at which a new level begins.
    last_shift: Float[Array, " 2"]  # The values before and after the last, as at the same season.
    since_shift: Array  # How many values were seen since then; infinite if there was no shift.


class _Smoothed(NamedTuple):
    errors: Float[Array, " rows"]
    level: Float[Array, " rows"]
    weights: Float[Array, " k"]
    sd: Array
    changes: Float[Array, " rows"]  # Those of the series less its columns' effects.


def breaks_in(y: Float[Array, " rows"], seasons: Array, features: Array, wanted: Array) -> Breaks:
    """The breaks of a series that starts at row 0, if they are `wanted`."""
    seen = ~jnp.isnan(y)
    filled, count = jnp.where(seen, y, y[0]), jnp.sum(seen, dtype=y.dtype)
    known, seasons, features = jax.lax.stop_gradient((filled, seasons, features))
    # With a line among the columns, steady growth is not a run of shifts.
    line = jnp.arange(len(y), dtype=y.dtype)[:, None] / jnp.sqrt(count)
    columns = jnp.concatenate([features, seasons, line], axis=1)
    # A value that repeats the last says nothing of how large a change is when there is one.
    moves = seen & jnp.roll(seen, 1).at[0].set(False) & (known != jnp.roll(known, 1))

    def on(scale: Array) -> tuple[_Smoothed, Array]:
        found = _smoothed(on_scale(scale, known), seen, moves, columns)
        # This is the log density of the changes, as Student's t with three degrees of freedom.
        heights = -jnp.log(found.sd) - 2 * jnp.log1p((found.changes / found.sd) ** 2 / 3)
        return found, jnp.sum(jnp.where(moves, heights, 0.0)) + log_slopes(scale, known, moves)

    least = jnp.min(known)
    scales = jnp.stack([VALUES, jnp.where(least > 0, LOGS, jnp.where(least == 0, ROOTS, VALUES))])
    both, heights = jax.vmap(on)(scales)
    scale, found = jax.tree.map(lambda x: x[jnp.argmax(heights)], (scales, both))

    steps = _changes(found.level)
    slow = found.level + features @ found.weights[: features.shape[1]]
    witnesses = jnp.cumsum(seen[::-1], dtype=y.dtype)[::-1]
    is_late = witnesses < witnesses_needed(count)
    windows, is_long = _Windows(seen), count >= LONG
    # A long series has rough stretches, and seasons that have drifted from their fixed weights.
    sizes = jnp.minimum(abs(found.changes), _MAX_NEARBY_CHANGE_IN_SD * found.sd)
    # A ragged dip at the end must not excuse itself.
    sizes = jnp.where(is_late, found.sd, jnp.where(seen, sizes, 0.0))
    reach = jnp.maximum(windows.width, _MIN_NEARBY_ROWS)
    nearby = jnp.where(is_long, windows.means(sizes, -reach, reach + 1), 0.0)
    gross = _BREAK_SIZE_IN_SD * jnp.maximum(found.sd, nearby)

    # Where past moves have lasted, as those of a price do, a late one is believed sooner.
    is_past = moves & (witnesses >= 2 * witnesses_needed(count))
    do_last, greatest = _past_moves(found.changes, is_past, gross, slow, windows)
    is_late &= ~do_last | (witnesses < _WITNESSES[0])
    is_lone_move = do_last & seen & is_late
    is_lone_move &= abs(found.errors + steps) < _MAX_LONE_CHANGE * greatest
    errors, is_late = jnp.where(is_lone_move, 0.0, found.errors), is_late & ~is_lone_move
    is_gross, baseline = abs(steps) > gross, windows.medians(slow)

    # Taking out only the sharp side of each dip would turn a steady series into a staircase.
    rises = windows.at(baseline, 2) - windows.at(baseline, -3)
    in_baseline = rises * jnp.sign(steps) > _LASTING * abs(steps)
    shifts = is_gross & ~is_late & _lasts(steps, slow, windows) & (in_baseline | ~is_long)
    shifts &= jnp.sum(shifts) <= _MAX_SHIFTS
    # What follows a step that is too recent to be believed is set aside for now.
    unconfirmed = jnp.cumsum(jnp.where(is_gross & is_late, steps, 0.0))
    outliers = seen & (abs(errors + unconfirmed) > gross)
    if_open = from_scale(scale, on_scale(scale, known) + baseline - slow)
    is_closed = (baseline - slow > gross) & (known < _CLOSED * if_open)
    outliers |= seen & is_long & (least >= 0) & is_closed

    most = jnp.maximum(_MAX_SHARE_OF_BREAKS * count, _BREAKS_ALWAYS_ALLOWED)
    few = jnp.sum(outliers | shifts, dtype=y.dtype) <= most
    wanted &= few & (count >= _MIN_VALUES)
    outliers, shifts = outliers & wanted, shifts & wanted
    taken = jnp.where(shifts, steps, 0.0)
    later = jnp.cumsum(taken[::-1])[::-1] - taken
    y = jnp.where(seen & (later != 0), from_scale(scale, on_scale(scale, filled) + later), y)
    row = last_row(shifts)
    last_shift = from_scale(scale, on_scale(scale, known[row]) - jnp.stack([taken[row], 0]))
    since_shift = jnp.where(jnp.any(shifts), witnesses[row], np.inf)
    return Breaks(y, later, scale, outliers, shifts, last_shift, since_shift)


def witnesses_needed(count: Array) -> Array:
    """How many values must bear out a break at the end of a series of `count` values."""
    return jnp.clip(jnp.floor(count / _VALUES_FOR_EACH_WITNESS), *_WITNESSES)


def _past_moves(
    changes: Array, counted: Array, gross: Array, level: Array, windows: "_Windows"
) -> tuple[Array, Array]:
    """Whether a gross change is likely to last, and the size of the greatest that has."""
    lasted = counted & (windows.rises(level) * jnp.sign(changes) > _LASTING * abs(changes))
    is_gross = counted & (abs(changes) > gross)
    # Three changes of a random walk add up to three times the variance of one. Those of mere noise
    # add up to no more than one.
    ordinary = jnp.where(counted, jnp.clip(changes, -gross, gross), 0.0)
    of_three = ordinary + jnp.roll(ordinary, 1) + jnp.roll(ordinary, 2)
    one, three = (mean_where(counted, x**2) for x in (ordinary, of_three))
    walk, (least, most) = jnp.clip((three / one - 1) / 2, 0, 1), _WEIGHTS_OF_ORDINARY_CHANGES
    weight = least + (most - least) * walk
    lasting, in_all = (jnp.sum(x, dtype=walk.dtype) for x in (is_gross & lasted, is_gross))
    chance = (weight * walk + lasting) / (weight + in_all)
    return chance > _LIKELY_TO_LAST, jnp.max(jnp.where(lasted, abs(changes), 0.0))


def _changes(x: Array) -> Array:
    return jnp.diff(x, prepend=x[:1])


def _smoothed(z: Array, seen: Array, moves: Array, columns: Array) -> _Smoothed:
    both = jnp.concatenate([columns, (z - z[0])[:, None]], axis=1)
    # Each column can make one change vanish, so as many of the smallest are passed over.
    in_use = jnp.sum(jnp.any(seen[:, None] & (columns != 0), axis=0), dtype=z.dtype)
    fitted = jnp.minimum(in_use / jnp.maximum(jnp.sum(moves, dtype=z.dtype), 1), _QUANTILE)
    share = fitted + (1 - fitted) * _QUANTILE
    # A series that the columns reproduce leaves only the errors of the ridge and of rounding.
    least_sd = 1e-2 * quantile_where(moves, abs(_changes(z)), _QUANTILE)

    def levels_of(last: _Smoothed, columns: Array) -> tuple[Array, Array]:
        """Each column's smoothed level under the last round's weights; and the noise's weights."""
        noise = 1 / (1 + (last.errors / last.sd) ** 2)
        step = 1 / (1 / _STEP_PRECISION + (_changes(last.level) / last.sd) ** 2)
        # Too great a range of precisions would leave a gross error's neighbours to rounding.
        least = 100 * np.finfo(z.dtype).eps
        noise = jnp.where(seen, noise + least, 0.0)
        to_next = jnp.append(step[1:] + least, jnp.zeros(1, z.dtype))
        return _smoothed_levels(columns, noise, to_next), noise[:, None]

    def refitted(_: Array, last: _Smoothed) -> _Smoothed:
        # Smoothing each column too takes the level out of the regression.
        levels, noise = levels_of(last, both)
        ridge = jnp.full(columns.shape[1], _RIDGE, z.dtype)
        weights = solve_ridge((noise * both).T @ (both - levels), ridge)[0]
        left, level = (x @ jnp.append(-weights, 1) for x in (both, levels))
        changes = _changes(left)
        sd = jnp.maximum(quantile_where(moves, abs(changes), share) / _QUANTILE_OF_NORMAL, least_sd)

        def reweighted(_: Array, last: _Smoothed) -> _Smoothed:
            level = levels_of(last, left[:, None])[0][:, 0]
            return last._replace(errors=left - level, level=level)

        first = _Smoothed(left - level, level, weights, sd, changes)
        return jax.lax.fori_loop(0, _REWEIGHTINGS, reweighted, first)

    zeros = jnp.zeros_like(z)
    first = _Smoothed(zeros, zeros, jnp.zeros_like(columns[0]), jnp.ones_like(z[0]), zeros)
    fits = jnp.where(jnp.sum(seen) >= LONG, _FITS_IF_LONG, _FITS)
    return jax.lax.fori_loop(0, fits, refitted, first)


def _smoothed_levels(columns: Array, noise_precision: Array, step_precision: Array) -> Array:
    """Smooth each column as a local level, in information form. Step t leads on from row t.

    This solves a tridiagonal system. With several columns, JAX's own solver would call cuSPARSE
    once for each series.
    """

    def forward(predicted: tuple[Array, Array], row: tuple[Array, Array, Array]) -> Any:
        values, noise, step = row
        precision, information = predicted[0] + noise, predicted[1] + noise * values
        var_given_next = 1 / (precision + step)
        gain = step * var_given_next
        return (gain * precision, gain * information), (var_given_next * information, gain)

    def backward(next_level: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        offset, gain = row
        level = offset + gain * next_level
        return level, level

    zeros = jnp.zeros_like(columns[0])
    rows = columns, noise_precision, step_precision
    _, given_next = jax.lax.scan(forward, (zeros[0], zeros), rows)
    return jax.lax.scan(backward, zeros, given_next, reverse=True)[1]


class _Windows:
    """Stretches around each row of a series, which go no further than its last value."""

    def __init__(self, seen: Bool[Array, " rows"]) -> None:
        self.rows, self.end = row_numbers(seen), last_row(seen) + 1
        self.width = jnp.maximum(self.end // _WINDOWS_IN_A_SERIES, 1)

    def at(self, x: Array, offset: Array | int) -> Array:
        return x[jnp.clip(self.rows + offset, 0, self.end - 1)]

    def means(self, x: Array, start: Array | int, stop: Array | int) -> Array:
        start, stop = (jnp.clip(self.rows + offset, 0, self.end) for offset in (start, stop))
        sums = jnp.cumsum(jnp.pad(x, (1, 0)))
        return (sums[stop] - sums[start]) / jnp.maximum(stop - start, 1).astype(x.dtype)

    def rises(self, x: Array) -> Array:
        """The mean of a window from each row on, less that of the window before it."""
        return self.means(x, 0, self.width) - self.means(x, -self.width, 0)

    def medians(self, x: Array) -> Array:
        offsets = jnp.round(self.width.astype(x.dtype) * _BASELINE.astype(x.dtype))
        around = jax.vmap(self.at, (None, 0), 1)(x, offsets.astype(np.int32))
        return jnp.sort(around, axis=1)[:, len(_BASELINE) // 2]


def _lasts(steps: Array, level: Array, windows: _Windows) -> Bool[Array, " rows"]:
    """Whether each step parts the mean levels on its two sides, and by far more than is usual."""
    rises = windows.rises(level)
    inside = (windows.rows > 0) & (windows.rows < windows.end)
    usual = quantile_where(inside, abs(rises), 0.5) / _MEDIAN_OF_NORMAL
    needed = jnp.maximum(_LASTING * abs(steps), _BREAK_SIZE_IN_SD * usual)
    return inside & (rises * jnp.sign(steps) > needed)
