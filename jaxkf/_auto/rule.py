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
    check_size,
    float_type,
    require,
    shape_error,
)
from .._precision import IMPRECISE_REGRESSION, rounding_share, widening
from .._pytree import changed
from .._status import Status, first_status
from .ahead import MAX_STEPS_CHECKED
from .candidates import LONG, Layout, window_for
from .counts import has_many_zeros
from .features import Features, checked_features
from .mixture import Tails, median_of
from .outcomes import by_trends, or_as_counts
from .preparation import Given, prepared
from .result import AutoForecast
from .scales import LOGS, ROOTS
from .seasons import (
    MAX_DRIFTING_HARMONICS,
    MIN_PERIODS_FOR_A_SEASON,
    bands_of,
    checked_periods,
    waves_for,
)

_MIN_VALUES = 3
_MIN_ROWS = 8  # The stages look back over a few rows, which must exist.
_PASSES_PER_SEARCH = 240
_NUMBERS_FOR_A_STEP = 1000  # Each step ahead takes about this much memory.
_EXPECTED_CALLS = 10  # Those that a direct call's program will serve.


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


@widening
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
    check_size("steps", steps, _NUMBERS_FOR_A_STEP)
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

    size = running.shared_length(len(y), y, features) or len(y)
    horizon = running.padded_length(steps, y, features)
    may_be_long = size >= LONG
    rows = max(size + max(horizon, MAX_STEPS_CHECKED * may_be_long), _MIN_ROWS)
    # A period that is too long for the series would be given no part, so it is left out.
    periods = tuple(x for x in periods if size >= MIN_PERIODS_FOR_A_SEASON * x)
    drifting, fixed = waves_for(periods, rows, y.dtype)
    may_be_counts = may_be_counts and not (on_logs or allow_negative)
    settings = _Settings(horizon, periods, groups, bands_of(fixed), may_be_long, may_be_counts)
    given = Given(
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
    by_step = {x: getattr(found, x) for x in ("mean", "median", "std", "_medians", "_spreads")}
    found = changed(found, _errors=found._errors.trimmed(steps), **running.trimmed(by_step, steps))
    return found, running.trimmed(parts, len(y) + steps)


def effort(rows: int, periods: Sequence[float], series: int = 1) -> running.Effort:
    """The work for a number of `series`, which decides how long is spent on compiling for them."""
    states = min(int(min(periods, default=1)), 2 * MAX_DRIFTING_HARMONICS) + 1
    return running.effort_for("fit", rows, 1, states, passes=_PASSES_PER_SEARCH * series)


@running.jit(
    static_argnums=0,
    effort=lambda settings, given: effort(len(given.y), settings.periods, _EXPECTED_CALLS),
)
@la.full_precision
def _auto_forecast(settings: _Settings, given: Given) -> tuple[AutoForecast, Parts]:
    series = prepared(given, settings.groups, settings.may_be_counts)
    bands = len(set(settings.bands))
    layout = Layout(
        groups=(*settings.bands, *(bands + group for group in settings.groups)),
        may_be_long=settings.may_be_long,
        window=window_for(settings.periods),
        horizon=max(settings.steps, MAX_STEPS_CHECKED * settings.may_be_long),
    )
    outcome = by_trends(series, layout, len(settings.bands), settings.steps)
    if settings.may_be_counts:
        outcome = or_as_counts(series, outcome)

    y, mixture = given.values, outcome.mixture
    seen, rows = ~jnp.isnan(y), jnp.arange(len(y), dtype=np.int32)
    wanted = (jnp.arange(settings.steps, dtype=np.int32) < given.steps)[:, None]
    sound = jnp.isfinite(outcome.mean) & jnp.isfinite(outcome.std) & (mixture.spreads > 0)
    lacking = (rows >= given.length)[:, None] & jnp.isnan(given.features)
    status = first_status(
        (jnp.any(jnp.isinf(y)), Status.INVALID_DATA),
        (jnp.any(jnp.isinf(given.features) | lacking), Status.INVALID_MODEL),
        (~jnp.any(seen), Status.NO_DATA),
        (jnp.sum(seen) < _MIN_VALUES, Status.TOO_SHORT),
        (jnp.nanmax(y) == jnp.nanmin(y), Status.CONSTANT),
        (jnp.any(wanted & ~sound), Status.NOT_FINITE),
    )
    is_rounded = rounding_share(y[:, None], outcome.std[0]) > IMPRECISE_REGRESSION
    found = AutoForecast(
        mean=outcome.mean,
        median=median_of(mixture, outcome.counts if settings.may_be_counts else None),
        std=outcome.std,
        weights=mixture.weights,
        seasonal=outcome.seasonal,
        log=mixture.scale == LOGS,
        status=status,
        _medians=mixture.medians,
        _spreads=mixture.spreads,
        root=mixture.scale == ROOTS,
        counts=outcome.counts,
        outliers=jnp.where(outcome.counts, 0, series.outliers),
        shifts=jnp.where(outcome.counts, 0, series.shifts),
        _tails=mixture.tails,
        _errors=outcome.errors,
    )
    parts = jnp.diff(jnp.maximum(outcome.sums, series.floor), axis=0, prepend=0)
    parts = jnp.roll(parts, series.first, axis=1)
    parts = jnp.where(status.ok & (rows >= series.first)[None], parts, np.nan)
    found = _unless_ok(found, last_value=y[jnp.max(jnp.where(seen, rows, 0))])
    status = first_status((status.ok & is_rounded, Status.IMPRECISE), otherwise=status)
    return changed(found, status=status), Parts(*parts)


def _unless_ok(found: AutoForecast, last_value: Array) -> AutoForecast:
    """A forecast whose status is not OK holds the last value or NaN, and no choices."""
    short, constant = found.status == Status.TOO_SHORT, found.status == Status.CONSTANT
    value = jnp.where(short | constant, last_value, np.nan)
    std = jnp.where(short, np.inf, jnp.where(constant, jnp.zeros_like(value), np.nan))
    plain = changed(
        jax.tree.map(jnp.zeros_like, found),
        mean=value,
        median=value,
        std=std,
        weights=1 / 3,
        status=found.status,
        _medians=value,
        _spreads=std,
        _tails=changed(Tails.plain(np.zeros((), value.dtype)), floor=found._tails.floor),
        _errors=changed(jax.tree.map(jnp.zeros_like, found._errors), observation_var=1.0),
    )
    return jax.tree.map(lambda a, b: jnp.where(found.ok, a, b), found, plain)
