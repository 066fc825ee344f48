"""From a call's arrays to the series that the candidates see: without units, closures or breaks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._pytree import record, static
from .breaks import LONG, Breaks, breaks_in
from .closures import Closures, closures_in
from .features import MIN_PERIODS_FOR_A_SEASON, Waves, without_units
from .rows import last_row, row_numbers
from .scales import LOGS, are_rare_counts, suitable


class Settings(NamedTuple):
    """What decides the shape of the program."""

    steps: int  # The steps ahead, with any padding.
    horizon: int  # The steps ahead for which forecast variances are needed.
    periods: tuple[float, ...]
    groups: tuple[int, ...]  # That of each fixed wave, and then of each of the user's features.
    may_be_long: bool
    may_be_counts: bool
    parts: tuple[str, ...] | None  # The names that `explained` takes, if that is wanted.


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


@record
class Series:
    """A series that has been moved to have its first value at row 0, and what is known of it."""

    settings: Settings = static()
    y: Float[Array, " rows"]  # In its `unit`; NaN where closed, set aside or still to come.
    with_outliers: Float[Array, " rows"]  # y before the outliers were set aside.
    original: Float[Array, " rows"]  # The values as they were given, but for the closed steps.
    unit: Array
    first: Array  # The row of the call that has become row 0.
    start: Array  # The row at which the forecast begins.
    waves: Waves  # Those whose weights drift.
    spans_season: Array  # Whether the series is long enough for those to be tried.
    features: Float[Array, "rows k"]  # The fixed waves, and then the user's features.
    fixed_waves: int = static()
    is_long: Array
    is_counts: Array
    scales: Bool[Array, " 3"]  # Those on which it may be modelled.
    floor: Array  # The least value that may be forecast.
    closures: Closures  # These have the rows of the call.
    breaks: Breaks  # Their rows start at row `first_seen` of the call.
    first_seen: Array

    @property
    def counted(self) -> Bool[Array, " rows"]:
        """The rows that count towards a likelihood. The first only places the level."""
        return ~jnp.isnan(self.y).at[0].set(True)

    @property
    def last(self) -> Array:
        return last_row(self.counted)

    @property
    def regressors(self) -> Float[Array, "rows k"]:
        """The features' changes since row 0, since the level takes in their effect there."""
        return self.features - self.features[:1]

    @property
    def outliers(self) -> Bool[Array, " rows"]:
        """The rows of the call that were set aside as such."""
        return jnp.roll(self.breaks.outliers, self.first_seen) | self.closures.surprising

    def future(self, x: Array, steps: int | None = None) -> Array:
        """The rows of x for the steps of the forecast, or for another number of steps."""
        return jax.lax.dynamic_slice_in_dim(x, self.start, steps or self.settings.steps)


def prepared(settings: Settings, given: Given) -> Series:
    has_floor = (jnp.nanmin(given.y) >= 0) & ~given.allow_negative
    is_counts = settings.may_be_counts & are_rare_counts(given.y)
    closures = closures_in(given.y, given.features, settings.periods, may_be_negative=~has_floor)
    y = jnp.where(closures.closed, np.nan, given.y)
    seen = ~jnp.isnan(y)
    first_seen = jnp.argmax(seen).astype(np.int32)
    span = (last_row(seen) - first_seen + 1).astype(y.dtype)
    largest = jax.lax.stop_gradient(jnp.nanmax(abs(y)))
    unit = jnp.where(largest > 0, largest, 1.0)
    drifting, fixed = (
        jnp.where((span >= MIN_PERIODS_FOR_A_SEASON * waves.periods)[None], waves.values, 0.0)
        for waves in (given.drifting, given.fixed)
    )
    features = without_units(given.features, settings.groups[fixed.shape[1] :], seen)

    def values_from(row: Array, values: Array) -> Array:
        return jnp.where(row_numbers(y) < len(y) - row, jnp.roll(values, -row), np.nan)

    def columns_from(row: Array) -> Array:
        # The waves stay put, since their phase is arbitrary.
        return jnp.column_stack([fixed, jnp.roll(features, -row, axis=0)])

    values = values_from(first_seen, y / unit)
    breaks = breaks_in(values, drifting, columns_from(first_seen), wanted=~is_counts)
    # The series is moved once more if its first values are outliers.
    kept = jnp.where(breaks.outliers, np.nan, breaks.y)
    skipped = jnp.argmax(~jnp.isnan(kept)).astype(np.int32)
    kept, first = values_from(skipped, kept), first_seen + skipped
    # A square is never negative, and the roots of small counts are no nearer to Gaussian.
    scales = suitable(kept, has_zeros=jnp.any(closures.closed))
    scales &= jnp.stack([True, ~given.allow_negative & ~is_counts, True])
    return Series(
        settings=settings,
        y=kept,
        with_outliers=values_from(skipped, breaks.y),
        original=values_from(first, y),
        unit=unit,
        first=first,
        start=given.length - first,
        waves=jax.lax.stop_gradient(given.drifting),
        spans_season=jnp.any(drifting != 0),
        features=columns_from(first),
        fixed_waves=fixed.shape[1],
        is_long=jnp.sum(~jnp.isnan(kept)) >= LONG,
        is_counts=is_counts,
        scales=jnp.where(given.on_logs & (jnp.nanmin(kept) > 0), np.arange(3) == LOGS, scales),
        floor=jnp.where(has_floor, jnp.zeros_like(unit), -np.inf),
        closures=closures,
        breaks=breaks,
        first_seen=first_seen,
    )
