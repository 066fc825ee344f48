"""The stages of `auto_forecast` in order, and the checks of what goes in and comes out."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from .. import _linalg as la
from .. import _running as running
from .._inputs import Numbers, as_count, check_size, require
from .._precision import IMPRECISE_REGRESSION, rounding_share, widening
from .._pytree import changed
from .._status import Status, first_status
from .breaks import LONG
from .counts import or_as_counts
from .explanation import Explanation, explained, season_name
from .features import (
    MAX_DRIFTING_HARMONICS,
    MIN_PERIODS_FOR_A_SEASON,
    Features,
    checked_data,
    checked_periods,
    numbered_groups,
    waves_for,
)
from .mixture import Tails
from .preparation import Given, Settings, prepared
from .result import AutoForecast, has_choices
from .rows import last_row, row_numbers
from .scales import LOGS, ROOTS, are_rare_counts
from .trends import MAX_STEPS_CHECKED, Outcome, by_trends

_MIN_VALUES = 3
_MIN_ROWS = 8  # The stages look back over a few rows, which must exist.
_PASSES_PER_SEARCH = 240
_NUMBERS_FOR_A_STEP = 1000  # Each step ahead takes about this much memory.
_EXPECTED_CALLS = 10  # Those that a direct call's program will serve.
# A series lies far from zero if it does so by this many times its range.
_FAR_FROM_ZERO = 100
_BY_STEP = ("mean", "median", "std", "_medians", "_spreads", "_rough_spreads", "_chances")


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
    0.9. Small counts with many zeros get a negative binomial. Zeros before a launch or in a closure
    are no history, and a step that a season or a feature always closes is forecast as zero. It is
    pure, so it works under `jax.jit`, `jax.vmap` and `batch`.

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
    parts: tuple[str, ...] | None = None,
) -> tuple[AutoForecast, Explanation | None]:
    """`auto_forecast`; with `on_logs`, on logs whatever the likelihood says.

    A caller who knows that the values are not rare counts can spare compiling for those. With
    `parts`, which names the part that each feature belongs to, there is an explanation too.
    """
    steps, periods = as_count("steps", steps, least=1), checked_periods(period)
    check_size("steps", steps, _NUMBERS_FOR_A_STEP)
    require(isinstance(allow_negative, bool | np.bool_), "allow_negative must be True or False")
    y, features, groups = checked_data(y, features, steps)
    if running.is_direct(y, features):
        may_be_counts = bool(are_rare_counts(y[~np.isnan(features[: len(y)]).any(axis=1)]))

    size = running.shared_length(len(y), y, features) or len(y)
    padded_steps = running.padded_length(steps, y, features)
    horizon = max(padded_steps, MAX_STEPS_CHECKED * (size >= LONG))
    rows = max(size + horizon, _MIN_ROWS)
    # A period that is too long for the series would be given no part, so it is left out.
    periods = tuple(x for x in periods if size >= MIN_PERIODS_FOR_A_SEASON * x)
    drifting, fixed = waves_for(periods, rows, y.dtype)
    if parts is not None:
        seasons = [min(periods, key=lambda x: abs(x - own)) for own in fixed.periods.tolist()]
        parts = *map(season_name, (min(periods, default=1), *seasons)), *parts
    settings = Settings(
        steps=padded_steps,
        horizon=horizon,
        periods=periods,
        groups=numbered_groups(fixed, groups),
        may_be_long=size >= LONG,
        may_be_counts=may_be_counts and not (on_logs or allow_negative),
        parts=parts,
    )
    arrays = running.padded(y, rows), running.padded(features, rows, fill=None), drifting, fixed
    scalars = np.int32(len(y)), np.int32(steps), np.bool_(on_logs), np.bool_(allow_negative)
    found, explanation = _auto_forecast(settings, Given(*arrays, *scalars))
    errors = _trimmed(found._errors, steps, "observation", "loadings")
    return _trimmed(changed(found, _errors=errors), steps, *_BY_STEP), explanation


def _trimmed(record: Any, steps: int, *names: str) -> Any:
    by_step = {name: getattr(record, name) for name in names}
    return changed(record, **running.trimmed(by_step, steps))


def effort(rows: int, periods: Sequence[float], series: int = 1) -> running.Effort:
    """The work for a number of `series`, which decides how long is spent on compiling for them."""
    states = min(int(min(periods, default=1)), 2 * MAX_DRIFTING_HARMONICS) + 1
    return running.effort_for("fit", rows, 1, states, passes=_PASSES_PER_SEARCH * series)


@running.jit(
    static_argnums=0,
    effort=lambda settings, given: effort(len(given.y), settings.periods, _EXPECTED_CALLS),
)
@la.full_precision
def _auto_forecast(settings: Settings, given: Given) -> tuple[AutoForecast, Explanation | None]:
    # A value is missing wherever one of its features is.
    given = given._replace(y=jnp.where(jnp.any(jnp.isnan(given.features), axis=1), np.nan, given.y))
    outcome = by_trends(prepared(settings, given))
    outcome = or_as_counts(outcome) if settings.may_be_counts else outcome
    explanation = None if settings.parts is None else explained(given, outcome, settings.parts)
    return _result(given, outcome), explanation


def _result(given: Given, outcome: Outcome) -> AutoForecast:
    y, seen, series, mixture = given.y, ~jnp.isnan(given.y), outcome.series, outcome.mixture
    mean, std = mixture.moments()
    wanted = (row_numbers(mean) < given.steps)[:, None]
    sound = jnp.isfinite(mean) & jnp.isfinite(std) & (mixture.spreads > 0)
    lacking = (row_numbers(y) >= given.length)[:, None] & jnp.isnan(given.features)
    status = first_status(
        (jnp.any(jnp.isinf(y)), Status.INVALID_DATA),
        (jnp.any(jnp.isinf(given.features) | lacking), Status.INVALID_MODEL),
        (~jnp.any(seen), Status.NO_DATA),
        (jnp.sum(seen) < _MIN_VALUES, Status.TOO_SHORT),
        (jnp.nanmax(y) == jnp.nanmin(y), Status.CONSTANT),
        (jnp.any(wanted & ~sound), Status.NOT_FINITE),
        (jnp.any(wanted & outcome.unknown & (mixture.chances > 0)), Status.UNKNOWN_EFFECT),
    )
    # Far from zero, the changes that a season or a feature explains do not excuse rounding.
    noise = mixture.moments_if_open()[1][0, 0]
    is_far = jnp.nanmin(abs(y)) > _FAR_FROM_ZERO * (jnp.nanmax(y) - jnp.nanmin(y))
    share = rounding_share(y[:, None], noise, typical_error=jnp.where(is_far, noise, np.inf))
    is_rounded = status.ok & (share > IMPRECISE_REGRESSION)
    found = AutoForecast(
        mean=mean,
        median=mixture.median(),
        std=std,
        weights=mixture.weights,
        seasonal=outcome.seasonal,
        log=mixture.scale == LOGS,
        status=first_status((is_rounded, Status.IMPRECISE), otherwise=status),
        _medians=mixture.medians,
        _spreads=mixture.spreads,
        _rough_spreads=mixture.rough_spreads,
        _chances=mixture.chances,
        root=mixture.scale == ROOTS,
        counts=series.is_counts,
        outliers=jnp.sum(series.outliers, dtype=np.int32),
        shifts=jnp.sum(series.breaks.shifts, dtype=np.int32),
        _tails=mixture.tails,
        _errors=outcome.errors,
    )

    # A forecast that comes from no model holds the last value or NaN, and no choices.
    short, constant = status == Status.TOO_SHORT, status == Status.CONSTANT
    value = jnp.where(short | constant, y[last_row(seen)], np.nan)
    std = jnp.where(short, np.inf, jnp.where(constant, jnp.zeros_like(value), np.nan))
    zeros = optax.tree.zeros_like(found)
    plain = changed(
        zeros,
        **dict.fromkeys(("mean", "median", "_medians"), value),
        **dict.fromkeys(("std", "_spreads", "_rough_spreads"), std),
        weights=1 / 3,
        status=status,
        _chances=1.0,
        _tails=changed(Tails.plain(np.zeros((), value.dtype)), floor=mixture.tails.floor),
        _errors=changed(zeros._errors, observation_var=1.0),
    )
    return optax.tree.where(has_choices(status), found, plain)
