"""From a call's arrays to the series that the candidates see: without units, closures or breaks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .breaks import Breaks, breaks_in
from .candidates import LONG, Series
from .closures import Closures, closures_in
from .counts import are_rare_counts
from .features import without_units
from .scales import LOGS, suitable
from .seasons import MIN_PERIODS_FOR_A_SEASON, Waves

# A season must gain so much log-likelihood: one for each of its two variances. Small counts are far
# from Gaussian, and two spikes a year apart would pass that test.
_SEASON_PRICE, _SEASON_PRICE_FOR_COUNTS = 2.0, 6.0


class Given(NamedTuple):
    """A call's arrays. Only the first `length` rows of y, and `steps` more, are not padding."""

    y: Float[Array, " rows"]
    features: Float[Array, "rows k"]
    drifting: Waves
    fixed: Waves
    length: Any
    steps: Any
    on_logs: Any
    allow_negative: Any

    @property
    def values(self) -> Float[Array, " rows"]:
        """y, but missing wherever one of its features is."""
        return jnp.where(jnp.any(jnp.isnan(self.features), axis=1), np.nan, self.y)


class Prepared(NamedTuple):
    """A series that has been moved to start at row 0, and what is needed to undo that.

    Attributes:
        series: it is divided by `unit`. Its features are the fixed waves and then the user's.
        with_outliers: its values before the outliers were set aside.
        original: its values as they were given, but for the closed steps.
        first: the row of the call at which it starts.
        at_first: the features there, which have been subtracted from them.
        scales: those on which it may be modelled.
        floor: the least value that may be forecast.
        closures: those of the call's own rows.
        breaks: their rows start at row `first_seen` of the call.
        since_shift: how many values were seen since the last shift; infinite if there was none.
        is_counts: whether it is to be taken as counts.
    """

    series: Series
    with_outliers: Float[Array, " rows"]
    original: Float[Array, " rows"]
    unit: Array
    first: Array
    at_first: Float[Array, " k"]
    scales: Bool[Array, " 3"]
    floor: Array
    closures: Closures
    breaks: Breaks
    first_seen: Array
    since_shift: Array
    is_counts: Array

    @property
    def outliers(self) -> Bool[Array, " rows"]:
        """The rows of the call that were set aside as such."""
        return jnp.roll(self.breaks.outliers, self.first_seen) | self.closures.surprising


def prepared(
    given: Given, periods: tuple[float, ...], groups: tuple[int, ...], may_be_counts: bool
) -> Prepared:
    """The series of a call, whose features are in these groups."""
    y = given.values
    has_floor = (jnp.nanmin(y) >= 0) & ~given.allow_negative
    is_counts = may_be_counts & are_rare_counts(y)
    closures = closures_in(y, given.features, periods, may_be_negative=~has_floor)
    y = jnp.where(closures.closed, np.nan, y)
    seen, rows = ~jnp.isnan(y), jnp.arange(len(y), dtype=np.int32)
    first, last = jnp.argmax(seen).astype(np.int32), jnp.max(jnp.where(seen, rows, 0))
    largest = jax.lax.stop_gradient(jnp.nanmax(abs(y)))
    unit = jnp.where(largest > 0, largest, 1.0)

    def if_spanned(waves: Waves) -> Array:
        spanned = (last - first + 1).astype(y.dtype) >= MIN_PERIODS_FOR_A_SEASON * waves.periods
        return jnp.where(spanned[None], waves.values, 0.0)

    drifting, fixed = if_spanned(given.drifting), if_spanned(given.fixed)
    features = without_units(given.features, groups, seen)

    def values_from(row: Array, values: Array) -> Array:
        return jnp.where(rows < len(y) - row, jnp.roll(values, -row), np.nan)

    def columns_from(row: Array) -> Array:
        # The waves stay put, since their phase is arbitrary.
        return jnp.column_stack([fixed, jnp.roll(features, -row, axis=0)])

    values = values_from(first, y / unit)
    breaks = breaks_in(values, drifting, columns_from(first), wanted=~is_counts)
    # The series is moved once more if its first values are outliers.
    kept = jnp.where(breaks.outliers, np.nan, breaks.y)
    skipped = jnp.argmax(~jnp.isnan(kept)).astype(np.int32)
    kept, first = values_from(skipped, kept), first + skipped
    columns = columns_from(first)
    series = Series(
        y=kept,
        start=given.length - first,
        waves=given.drifting,
        spans_season=jnp.any(drifting != 0),
        features=columns - columns[:1],
        season_price=jnp.where(is_counts, _SEASON_PRICE_FOR_COUNTS, _SEASON_PRICE).astype(y.dtype),
        is_long=jnp.sum(~jnp.isnan(kept)) >= LONG,
    )
    # A square is never negative, and the roots of small counts are no nearer to Gaussian.
    scales = suitable(kept, has_zeros=jnp.any(closures.closed))
    scales &= jnp.stack([True, ~given.allow_negative & ~is_counts, True])
    after_all = ~jnp.isnan(values) & (rows >= jnp.max(jnp.where(breaks.shifts, rows, 0)))
    return Prepared(
        series=series,
        with_outliers=values_from(skipped, breaks.y),
        original=values_from(first, y),
        unit=unit,
        first=first,
        at_first=columns[0],
        scales=jnp.where(given.on_logs & (jnp.nanmin(kept) > 0), np.arange(3) == LOGS, scales),
        floor=jnp.where(has_floor, jnp.zeros_like(unit), -np.inf),
        closures=closures,
        breaks=breaks,
        first_seen=first - skipped,
        since_shift=jnp.where(jnp.any(breaks.shifts), jnp.sum(after_all, dtype=y.dtype), np.inf),
        is_counts=is_counts,
    )
