"""The stages of `auto_forecast` in order, and the checks of what goes in and comes out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._inputs import (
    Numbers,
    as_array,
    as_count,
    check_observations,
    float_type,
    require,
    shape_error,
)
from .._pytree import changed
from .._status import Status, first_status
from .ahead import FURTHEST_CHECK, Ahead, ahead_of, with_loadings
from .breaks import breaks_in
from .candidates import LONG, Layout, Series, fitted, log_likelihood, window_for
from .counts import SMALL, Counts, forecast_counts, has_many_zeros
from .features import Features, checked_features, without_units
from .mixture import Mixture, Tails, moments, of_counts
from .regression import determined
from .result import AutoForecast
from .scales import LOGS, ROOTS, VALUES, from_scale, mean_where, on_scale, suitable
from .seasons import FEWEST_PERIODS, MOST_DRIFTING, Waves, bands_of, checked_periods, waves_for

_FEWEST_VALUES = 3
_PASSES = 240  # The search makes about so many passes over a series.
_CALLS = 10  # A direct call's program is expected to serve so many calls.
# A season must gain so much log-likelihood: one for each of its two variances. Small counts are far
# from Gaussian, and two spikes a year apart would pass that test.
_SEASON_PRICE, _SEASON_PRICE_FOR_COUNTS = 2.0, 6.0
# Fixed waves are called a season once the data determine so many of their weights.
_FEWEST_WAVES = 4.0
# Each last value that was set aside adds this to the probability of a new level, up to the limit.
_DOUBT, _MOST_DOUBT = 0.1, 0.4
# In a comparison of likelihoods, each outlier or shift costs so much.
_BREAK_PRICE = 10.0
# No season or feature takes the rate of counts below this share of the usual one.
_LEAST_EXPOSURE = 0.02


class Parts(NamedTuple):
    """What makes up the series at each row of y and each step ahead, given the rows up to it.

    Attributes:
        level: in the units of y.
        seasons: what all the seasons add to that.
        effects: what the features add to both.
    """

    level: Float[Array, " rows"]
    seasons: Float[Array, " rows"]
    effects: Float[Array, " rows"]


class _Settings(NamedTuple):
    """What decides the shape of the program."""

    steps: int
    periods: tuple[float, ...]
    groups: tuple[int, ...]  # Those of the features.
    bands: tuple[int, ...]  # Those of the fixed waves.
    may_be_long: bool
    may_be_counts: bool


class _Given(NamedTuple):
    """A call's arrays. Only the first `length` rows of y, and `steps` more, are not padding."""

    y: Float[Array, " rows"]
    features: Float[Array, "rows k"]
    drifting: Waves
    fixed: Waves
    length: Array
    steps: Array
    on_logs: Array
    allow_negative: Array


def auto_forecast(
    y: Numbers,
    steps: int,
    period: float | Sequence[float] | None = 12,
    *,
    features: Numbers | Features | None = None,
    allow_negative: bool = False,
) -> AutoForecast:
    """Forecast the `steps` steps after the last row of y, with no model to choose.

    It sets outliers aside and takes level shifts out of the history. The likelihood then chooses
    among the values, their square roots and their logs, and whether there is a season. Three trends
    are averaged by their past errors: a level, a level with a fixed drift, and a trend damped by
    0.9. Counts with many zeros get a negative binomial. It is pure, so it works under `jax.jit`,
    `jax.vmap` and `batch`.

    Args:
        y: the observations, (T,) or (T, 1). NaN means missing. NaN at the end is time that has
            passed, so pad a shorter series at its start.
        steps: how many to forecast.
        period: the steps in a season, whole or not; several, such as (7, 365.25); or 1 or None if
            there is none. Each is tried on a series that spans one and a half of it.
        features: what else explains y, with a row for each row of y and each step ahead:
            (T + steps,), (T + steps, k), or the result of `holiday_features`. Weights that the data
            do not support are shrunk. A value whose features hold a NaN counts as missing.
        allow_negative: whether a series that was never negative may be forecast to become so.

    >>> y = 10.0 + np.arange(24) + np.tile([3.0, -1.0, -4.0, 2.0], 6)
    >>> ahead = jaxkf.auto_forecast(y, steps=4, period=4)
    >>> print(ahead.mean[:, 0].round(), ahead.seasonal, ahead.log)
    [37. 34. 32. 39.] True False
    """
    return forecast(y, steps, period, features=features, allow_negative=allow_negative)[0]


def forecast(
    y: Numbers,
    steps: int,
    period: Any,
    *,
    features: Any = None,
    allow_negative: bool = False,
    on_logs: bool = False,
    may_be_counts: bool = True,
) -> tuple[AutoForecast, Parts]:
    """`auto_forecast` and its parts; with `on_logs`, on logs whatever the likelihood says.

    A caller who knows that the series has not `has_many_zeros` can spare compiling for that.
    """
    steps, periods = as_count("steps", steps, least=1), checked_periods(period)
    require(isinstance(allow_negative, bool | np.bool_), "allow_negative must be True or False")
    y = as_array("y", y, float_type(y))
    if y.ndim == 0 or y.shape[1:] not in ((), (1,)):
        error = shape_error("y", y.shape, ("T",), ("T", 1))
        raise ValueError(f"{error}. For many series use jaxkf.batch")
    check_observations("y", y)
    y = y.reshape(-1)
    features, groups = checked_features(features, y, steps, y.dtype)
    if running.is_direct(y, features):
        may_be_counts = bool(
            has_many_zeros(np.where(np.isnan(features[: len(y)]).any(1), np.nan, y))
        )

    size, horizon = (running.padded_length(x, y, features) for x in (len(y), steps))
    may_be_long = size >= LONG
    rows = size + max(horizon, FURTHEST_CHECK * may_be_long)
    # A period that is too long for the series would be given no part, so it is left out.
    periods = tuple(x for x in periods if size >= FEWEST_PERIODS * x)
    drifting, fixed = waves_for(periods, rows, y.dtype)
    may_be_counts = may_be_counts and not (on_logs or allow_negative)
    settings = _Settings(horizon, periods, groups, bands_of(fixed), may_be_long, may_be_counts)
    given = _Given(
        running.padded(y, rows),
        running.padded(features, rows, fill=None),
        drifting,
        fixed,
        length=np.int32(len(y)),
        steps=np.int32(steps),
        on_logs=np.bool_(on_logs),
        allow_negative=np.bool_(allow_negative),
    )
    found, parts = _auto_forecast(settings, given)
    by_step = {name: getattr(found, name) for name in ("mean", "std", "_medians", "_spreads")}
    found = changed(found, _errors=found._errors.trimmed(steps), **running.trimmed(by_step, steps))
    return found, running.trimmed(parts, len(y) + steps)


def effort(rows: int, periods: Sequence[float], series: int = 1) -> running.Effort:
    """The work for so many series, which decides how long is spent on compiling for them."""
    states = min(int(min(periods, default=1)), 2 * MOST_DRIFTING) + 1
    return running.effort_for("fit", rows, 1, states, passes=_PASSES * series)


@running.jit(
    static_argnums=0,
    effort=lambda settings, given: effort(len(given.y), settings.periods, _CALLS),
)
@la.full_precision
def _auto_forecast(settings: _Settings, given: _Given) -> tuple[AutoForecast, Parts]:
    y = la.where(jnp.any(jnp.isnan(given.features), axis=1), np.nan, given.y)
    seen, dtype = ~jnp.isnan(y), y.dtype
    rows = jnp.arange(len(y), dtype=np.int32)
    first, last = jnp.argmax(seen).astype(np.int32), jnp.max(jnp.where(seen, rows, 0))
    largest = la.stop_gradient(jnp.nanmax(abs(y)))
    unit = la.where(largest > 0, largest, 1.0)
    many_zeros = settings.may_be_counts & has_many_zeros(y)
    is_small = many_zeros & (mean_where(y > 0, y) < SMALL)

    def if_spanned(waves: Waves) -> Array:
        spanned = (last - first + 1).astype(dtype) >= FEWEST_PERIODS * waves.periods
        return la.where(spanned[None], waves.values, 0.0)

    # The series is moved to start at row 0. The waves stay put, since their phase is arbitrary.
    drifting, fixed = (
        given.drifting._replace(values=if_spanned(given.drifting)),
        if_spanned(given.fixed),
    )
    features = without_units(given.features, settings.groups, seen)
    values = la.where(seen, la.where(seen, y, 0.0) / unit, np.nan)
    columns = jnp.column_stack([fixed, jnp.roll(features, -first, axis=0)])
    breaks = breaks_in(jnp.roll(values, -first), drifting.values, columns, wanted=~is_small)

    # It is moved again if its first values are outliers.
    kept = la.where(breaks.outliers, np.nan, breaks.y)
    skipped = jnp.argmax(~jnp.isnan(kept)).astype(np.int32)
    kept, with_outliers = (
        la.where(rows < len(y) - skipped, jnp.roll(x, -skipped), np.nan) for x in (kept, breaks.y)
    )
    first += skipped
    columns = jnp.column_stack([fixed, jnp.roll(features, -first, axis=0)])
    price = la.where(is_small, _SEASON_PRICE_FOR_COUNTS, jnp.full((), _SEASON_PRICE, dtype))
    series = Series(
        kept,
        given.length - first,
        drifting,
        columns - columns[:1],
        price,
        jnp.sum(~jnp.isnan(kept)) >= LONG,
    )
    count = len(set(settings.bands))
    layout = Layout(
        (*settings.bands, *(count + x for x in settings.groups)),
        settings.may_be_long,
        window_for(settings.periods),
    )

    allowed = suitable(kept) & jnp.stack([True, ~is_small & ~given.allow_negative, True])
    allowed = jnp.where(given.on_logs & (jnp.nanmin(kept) > 0), np.arange(3) == LOGS, allowed)
    candidates = fitted(series, layout, allowed)
    each = jax.vmap(lambda x: ahead_of(series, layout, x, with_outliers, settings.steps))(
        candidates
    )
    scale, weights = candidates.scale[0], jax.nn.softmax(each.score)
    best, errors = jax.tree.map(lambda x: x[jnp.argmax(weights)], (candidates, each.errors))
    errors = with_loadings(errors, best.weights.cov)
    average: Ahead = jax.tree.map(
        lambda x: jnp.tensordot(weights, x, 1), each._replace(errors=None, score=None)
    )
    is_wave = np.arange(columns.shape[1]) < fixed.shape[1]
    of_waves, of_features = (
        columns @ la.where(x, average.effects, 0.0) for x in (is_wave, ~is_wave)
    )
    level = average.level - columns[0] @ average.effects
    seasonal = jnp.any(drifting.values != 0) & (
        jnp.sum(la.where(jax.vmap(lambda x: x.is_seasonal)(candidates), weights, 0.0)) > 0.5
    )
    seasonal |= jnp.sum(la.where(is_wave, determined(best.weights), 0.0)) > _FEWEST_WAVES

    def future(x: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(x, series.start, settings.steps)

    # A length on the scale has the units of y, of their root, or none.
    stretch = la.where(scale == LOGS, 1.0, on_scale(scale, unit))
    doubt, jump = _doubt(series, with_outliers, scale, average.expected)
    floor = la.where(
        (jnp.nanmin(y) >= 0) & ~given.allow_negative, 0.0, jnp.full_like(unit, -np.inf)
    )
    mixture = Mixture(
        # A trend that the series cannot support gets no weight, and the level's harmless numbers.
        *(
            jnp.where(weights[None] > 0, x, x[:, :1])
            for x in (unit * from_scale(scale, future(each.expected.T)), stretch * each.spread.T)
        ),
        weights,
        scale,
        Tails(floor, largest, doubt, stretch * jump, jnp.ones_like(unit)),
    )
    mean, std = moments(mixture)
    sums = jnp.stack([level, level + average.season + of_waves])
    sums = unit * from_scale(scale, jnp.concatenate([sums, (sums[1] + of_features)[None]]))
    outliers, shifts = (jnp.sum(x, dtype=np.int32) for x in (breaks.outliers, breaks.shifts))

    counts = jnp.zeros((), bool)
    if settings.may_be_counts:
        # The seasons and features of the Gaussian candidates become the exposure of the counts.
        effects = jnp.stack(
            [average.last_season + of_waves, average.last_season + of_waves + of_features]
        )
        exposures = _exposures(series, scale, effects)
        own = la.where(many_zeros, jnp.roll(y, -first), np.nan)
        own = la.where(rows < series.start, own, np.nan)
        found = _if_any(many_zeros, own, exposures[1], series.start, errors)
        counted = jnp.sum(~jnp.isnan(kept), dtype=dtype)
        gaussian = (log_likelihood(series, best) / (counted - 1) - jnp.log(unit)) * counted
        gaussian -= _BREAK_PRICE * (outliers + shifts).astype(dtype)
        counts = is_small | (many_zeros & (found.log_likelihood > gaussian))
        rate, spread = future(found.rate * exposures[1])[:, None], found.spread[:, None]
        zero = jnp.zeros_like(unit)
        as_counts = Mixture(
            jnp.tile(rate, (1, 3)),
            jnp.tile(spread, (1, 3)),
            jnp.array([1, 0, 0], dtype),
            np.int32(VALUES),
            Tails(zero, largest, zero, zero, found.dispersion),
        )
        std_of_counts = of_counts(rate, spread, found.dispersion).moments().std
        sums_of_counts = found.rate[None] * jnp.concatenate([jnp.ones_like(y)[None], exposures])
        mixture, mean, std, errors, sums, outliers, shifts = jax.tree.map(
            lambda a, b: jnp.where(counts, a, b),
            (as_counts, rate, std_of_counts, found.errors, sums_of_counts, 0, 0),
            (mixture, mean, std, errors, sums, outliers, shifts),
        )

    wanted = (jnp.arange(settings.steps, dtype=np.int32) < given.steps)[:, None]
    sound = jnp.isfinite(mean) & jnp.isfinite(std) & (mixture.spreads > 0)
    lacking = (rows >= given.length) & jnp.any(jnp.isnan(given.features), axis=1)
    status = first_status(
        (jnp.any(jnp.isinf(y)), Status.INVALID_DATA),
        (jnp.any(jnp.isinf(given.features)) | jnp.any(lacking), Status.INVALID_MODEL),
        (~jnp.any(seen), Status.NO_DATA),
        (jnp.sum(seen) < _FEWEST_VALUES, Status.TOO_SHORT),
        (jnp.nanmax(y) == jnp.nanmin(y), Status.CONSTANT),
        (jnp.any(wanted & ~sound), Status.NOT_FINITE),
    )
    found = AutoForecast(
        mean=mean,
        std=std,
        weights=mixture.weights,
        seasonal=seasonal,
        log=mixture.scale == LOGS,
        status=status,
        _medians=mixture.medians,
        _spreads=mixture.spreads,
        root=mixture.scale == ROOTS,
        counts=counts,
        outliers=outliers,
        shifts=shifts,
        _tails=mixture.tails,
        _errors=errors,
    )
    parts = jnp.diff(jnp.maximum(sums, floor), axis=0, prepend=0)
    parts = la.where(status.ok & (rows >= first)[None], jnp.roll(parts, first, axis=1), np.nan)
    return _unless_ok(found, y[last]), Parts(*parts)


def _doubt(
    series: Series, with_outliers: Array, scale: Array, expected: Array
) -> tuple[Array, Array]:
    """How likely the outliers that end a series are to be a new level, and how far away that is."""
    rows = jnp.arange(len(series.y), dtype=np.int32)
    trailing = ~jnp.isnan(with_outliers) & (rows > series.last)
    errors = on_scale(scale, la.where(trailing, with_outliers, 1.0)) - expected
    doubt = jnp.minimum(_DOUBT * jnp.sum(trailing, dtype=expected.dtype), _MOST_DOUBT)
    return doubt, mean_where(trailing, errors)


def _exposures(series: Series, scale: Array, effects: Float[Array, "k rows"]) -> Array:
    """The factors by which some effects on a scale change the series' usual value."""
    seen = ~jnp.isnan(series.y)
    usual = mean_where(seen, on_scale(scale, series.y))
    effects -= jax.vmap(mean_where, (None, 0))(seen, effects)[:, None]
    factors = from_scale(scale, usual + effects) / from_scale(scale, usual)
    return la.stop_gradient(
        la.where(jnp.isfinite(factors), jnp.maximum(factors, _LEAST_EXPOSURE), 1.0)
    )


def _if_any(needed: Array, *arguments: Any) -> Counts:
    """`forecast_counts`, which is skipped if no series of a batch needs it."""
    arguments = jax.lax.stop_gradient(arguments)
    shapes = jax.eval_shape(forecast_counts, *arguments)
    return jax.lax.cond(
        running.any_series(needed),
        lambda: forecast_counts(*arguments),
        lambda: jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes),
    )


def _unless_ok(found: AutoForecast, last_value: Array) -> AutoForecast:
    """A forecast whose status is not OK holds the last value or NaN, and no choices."""
    short, constant = found.status == Status.TOO_SHORT, found.status == Status.CONSTANT
    value = la.where(short | constant, last_value, np.nan)
    std = la.where(short, np.inf, la.where(constant, jnp.zeros_like(value), np.nan))
    plain = changed(
        jax.tree.map(jnp.zeros_like, found),
        mean=value,
        std=std,
        weights=1 / 3,
        status=found.status,
        _medians=value,
        _spreads=std,
        _tails=changed(Tails.plain(np.zeros((), value.dtype)), floor=found._tails.floor),
        _errors=changed(jax.tree.map(jnp.zeros_like, found._errors), observation_var=1.0),
    )
    return jax.tree.map(lambda a, b: jnp.where(found.ok, a, b), found, plain)
