"""Which candidates make the forecast, and with what weights."""

import math
import numbers
from typing import Any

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
from .candidates import Fitted, ahead, fitted, model_at
from .result import TRENDS, AutoForecast, moments
from .seasons import Season, no_season, season_for

_FEWEST_VALUES = 3
_FEWEST_PERIODS = 1.5
_TREND_PARAMETERS = (0, 0, 1)  # beyond those that all have


def auto_forecast(y: Numbers, steps: int, period: float | None = 12) -> AutoForecast:
    """Forecast the `steps` steps after the last row of y, with no model to choose.

    It fits twelve structural models: a level, a level with a fixed drift, and a trend damped by
    0.9; each with and without a season, on the values and on their logarithms. The likelihood,
    less one for each parameter, chooses between values and logs, and for each of the three whether
    it has a season. Their forecasts are averaged, with weights inverse to the variances of their
    one-step errors. It is pure, so it works under `jax.jit`, `jax.vmap` and `batch`.

    Args:
        y: the observations, (T,) or (T, 1). NaN means missing. NaN at the end is time that has
            passed, so pad a shorter series at its start. Logs need every value above zero.
        steps: how many to forecast.
        period: the steps in a season, whole or not; 1 or None if there is none. A season is
            tried on a series that spans one and a half periods.

    >>> y = 10.0 + np.arange(24) + np.tile([3.0, -1.0, -4.0, 2.0], 6)
    >>> ahead = jaxkf.auto_forecast(y, steps=4, period=4)
    >>> print(ahead.mean[:, 0].round(), ahead.seasonal, ahead.log)
    [37. 34. 32. 39.] [ True  True  True] False
    """
    return forecast(y, steps, period, on_logs=False)


def forecast(y: Numbers, steps: int, period: float | None, on_logs: bool) -> AutoForecast:
    """`auto_forecast`; with `on_logs`, on the logarithms whatever the likelihood says."""
    steps, period = as_count("steps", steps, least=1), checked_period(period)
    y = as_array("y", y, float_type(y))
    if y.ndim == 0 or y.shape[1:] not in ((), (1,)):
        error = shape_error("y", y.shape, ("T",), ("T", 1))
        raise ValueError(f"{error}. For many series use jaxkf.batch")
    check_observations("y", y)
    size = running.padded_length(len(y))
    if period is not None and size < _FEWEST_PERIODS * period:
        period = None
    rows, horizon = running.padded(y.reshape(-1), size), running.padded_length(steps)
    wanted = np.arange(horizon) < steps
    found = _auto_forecast(horizon, period, rows, np.int32(len(y)), wanted, np.bool_(on_logs))
    by_step = {name: getattr(found, name) for name in ("mean", "std", "_medians", "_spreads")}
    return changed(found, **running.trimmed(by_step, steps))


def checked_period(period: Any) -> float | None:
    """The steps in a season, or None if there is none."""
    if isinstance(period, np.ndarray) and period.ndim == 0:
        period = period.item()
    number = isinstance(period, numbers.Real) and not isinstance(period, bool)
    require(
        period is None or (number and (period == 1 or 2 <= period < math.inf)),
        "period must be a number of at least 2 steps, not traced, or 1 or None for no season; "
        f"got {period!r}",
    )
    return None if period in (None, 1) else float(period)


def _effort(steps: int, period: float | None, y: Array, *_: Any) -> running.Effort:
    return running.Effort("fit", len(y), 1, min(int(period or 1), 52) + 1, passes=200)


@running.jit(static_argnums=(0, 1), effort=_effort)
def _auto_forecast(
    steps: int, period: float | None, y: Array, length: Array, wanted: Array, on_logs: Array
) -> AutoForecast:
    """Only the first `length` rows of y, and the `wanted` steps, are not padding."""
    rows, seen = len(y), ~jnp.isnan(y)
    first, last = jnp.argmax(seen), rows - 1 - jnp.argmax(seen[::-1])
    count = jnp.sum(seen).astype(y.dtype) - 1  # the first value only places the level
    z, units, jacobians = _scales(jnp.roll(jnp.pad(y, (0, steps), constant_values=np.nan), -first))

    def season_of(z: Array, wanted: bool = True) -> Season:
        return season_for(z, period) if wanted and period else no_season(z.dtype)

    def candidates(z: Array, seasonal: bool) -> tuple[Fitted, Array]:
        season = season_of(z, seasonal)
        fits = jax.vmap(lambda trend: fitted(z[:rows], trend, season))(jnp.arange(len(TRENDS)))
        return fits, fits.log_likelihood - season.parameters - np.array(_TREND_PARAMETERS, z.dtype)

    # The axes of these are values or logs, and the trend.
    fits, scores = jax.vmap(lambda z: candidates(z, False))(z)
    seasonal = jnp.zeros(scores.shape, bool)
    if period:
        others, their_scores = jax.vmap(lambda z: candidates(z, True))(z)
        seasonal = (their_scores > scores) & (
            last - first + 1 >= math.ceil(_FEWEST_PERIODS * period)
        )
        scores = jnp.where(seasonal, their_scores, scores)
        points = jnp.where(seasonal[..., None], others.point, fits.point)
        fits = fits._replace(point=points, scale=jnp.where(seasonal, others.scale, fits.scale))
    totals = jnp.mean(scores, axis=1) + jacobians
    varies = jnp.nanmax(y) > jnp.nanmin(y)
    usable = varies & (count + 1 >= _FEWEST_VALUES)
    log = usable & (jnp.nanmin(y) > 0) & (on_logs | (totals[1] > totals[0]))
    z, unit, fits, scores, seasonal = jax.tree.map(
        lambda x: jnp.where(log, x[1], x[0]), (z, units, fits, scores, seasonal)
    )

    def forecast_of(trend: Array, point: Array, seasonal: Array) -> Any:
        model = model_at(trend, point, season_of(z), seasonal)
        return ahead(model, z, length - first.astype(length.dtype), steps)

    means, ratios = jax.vmap(forecast_of, out_axes=1)(jnp.arange(len(TRENDS)), fits.point, seasonal)
    # The scale is uncertain too, which makes the errors Student's t. This is its variance.
    scales = fits.scale * count / jnp.maximum(count - 2, 0.5)
    spreads = unit * jnp.sqrt(ratios * scales[None])
    medians = jnp.where(log, y[first] * jnp.exp(unit * means), y[first] + unit * means)
    weights = jax.nn.softmax(2 * scores / count)  # as -2 log L / n is a log variance

    short, infinite = count + 1 < _FEWEST_VALUES, jnp.any(jnp.isinf(y))
    medians = la.where(infinite, np.nan, jnp.where(usable, medians, y[last]))
    spreads = jnp.where(usable, spreads, la.where(short, np.inf, jnp.zeros_like(unit)))
    spreads = la.where(jnp.isnan(medians), np.nan, spreads)
    weights = jnp.where(usable, weights, jnp.full_like(weights, 1 / len(TRENDS)))
    mean, std = moments(medians, spreads, weights, log)
    status = first_status(
        (infinite, Status.INVALID_DATA),
        (~jnp.any(seen), Status.NO_DATA),
        (short, Status.TOO_SHORT),
        (~varies, Status.CONSTANT),
        (jnp.any(wanted[:, None] & ~jnp.isfinite(mean + spreads)), Status.NOT_FINITE),
    )
    return AutoForecast(mean, std, weights, seasonal & usable, log, status, medians, spreads)


def _scales(y: Float[Array, " rows"]) -> tuple[Float[Array, "2 rows"], Array, Array]:
    """The values and their logs, from the first and in units of a typical change.

    With them come those units, and what turns a log-likelihood of each into one of y.
    """
    change = (y - y[0]) / y[0]
    logs = jnp.where(abs(change) < 0.5, jnp.log1p(change), jnp.log(y / y[0]))
    z = jnp.stack([y - y[0], jnp.where(jnp.nanmin(y) > 0, logs, y - y[0])])
    units = jnp.nanmean(abs(jnp.diff(z)), axis=1)
    units = jnp.where(units > 0, units, jnp.nanmean(abs(z), axis=1))
    units = la.where(units > 0, units, 1.0)
    z = (z / units[:, None]).at[:, 0].set(np.nan)
    # Only the difference between the two matters, and it has no units.
    slopes = jnp.log(units[0] / y[0] / units[1]) - logs[1:]
    return z, units, jnp.stack([jnp.zeros_like(y[0]), jnp.nansum(slopes)])
