"""Which candidates make the forecast, and with what weights."""

import math
import numbers
from functools import partial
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
from .candidates import ahead, fitted, model_at
from .result import TRENDS, AutoForecast, moments
from .seasons import season_for

_FEWEST_VALUES, _FEWEST_FOR_TRENDS, _FEWEST_FOR_LOGS = 3, 6, 10
_FEWEST_PERIODS = 1.5
_CALLS = 10  # A direct call's program is expected to serve so many calls.
_TREND_PARAMETERS = (0, 0, 1)  # Each trend has so many parameters beyond those that all have.


def auto_forecast(y: Numbers, steps: int, period: float | None = 12) -> AutoForecast:
    """Forecast the `steps` steps after the last row of y, with no model to choose.

    It fits twelve structural models: a level, a level with a fixed drift, and a trend damped by
    0.9; each with and without a season, on the values and on their logarithms. The likelihood,
    less one for each parameter, chooses between values and logs and whether there is a season.
    The forecasts of the three trends are averaged, with weights inverse to the variances of their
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
    [37. 34. 32. 39.] True False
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
    size = running.padded_length(len(y), y)
    if period is not None and size < _FEWEST_PERIODS * period:
        period = None
    rows, horizon = running.padded(y.reshape(-1), size), running.padded_length(steps, y)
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


def effort(rows: int, period: float | None, series: int = 1) -> running.Effort:
    """The work for so many series, which decides how long is spent on compiling for them."""
    return running.effort_for("fit", rows, 1, min(int(period or 1), 52) + 1, passes=60 * series)


@running.jit(
    static_argnums=(0, 1), effort=lambda _, period, y, *more: effort(len(y), period, _CALLS)
)
def _auto_forecast(
    steps: int, period: float | None, y: Array, length: Array, wanted: Array, on_logs: Array
) -> AutoForecast:
    """Only the first `length` rows of y, and the `wanted` steps, are not padding."""
    seen = ~jnp.isnan(y)
    first, last = jnp.argmax(seen), len(y) - 1 - jnp.argmax(seen[::-1])
    # The first value only places the level, and so does not count.
    count = jnp.sum(seen).astype(y.dtype) - 1
    z, units, jacobians = _scales(jnp.roll(jnp.pad(y, (0, steps), constant_values=np.nan), -first))
    has_trends = count + 1 >= _FEWEST_FOR_TRENDS
    points, scores = _candidates(la.stop_gradient(z[:, : len(y)]), period)

    positive = jnp.nanmin(y) > 0
    spanned = last - first + 1 >= math.ceil(_FEWEST_PERIODS * (period or 0))
    seasons = jnp.array([True, spanned])[: len(scores)]
    logs = positive & (on_logs | (count + 1 >= _FEWEST_FOR_LOGS))
    allowed = seasons[:, None] & jnp.array([~(on_logs & positive), logs])[None]
    scores = jnp.where(has_trends, jnp.mean(scores, axis=-1), scores[..., 0]) + jacobians[None]
    season, scale = jnp.divmod(jnp.argmax(la.where(allowed, scores, -np.inf)), 2)
    z, unit = z[scale], units[scale]

    def forecast_of(trend: Array, point: Array) -> Any:
        model = model_at(z, trend, point, season_for(z, period), season > 0)
        return ahead(model, z, length - first.astype(length.dtype), steps)

    each = jax.vmap(forecast_of, out_axes=-1)
    means, variances, heights = each(jnp.arange(len(TRENDS)), points[season, scale])
    # A trend that the series cannot support gets no weight, and the level's harmless numbers.
    steep = _is_too_steep(z, means[0], length - last.astype(length.dtype))
    usable = jnp.array([True, has_trends, has_trends & ~steep])
    means, variances = (jnp.where(usable[None], x, x[:, :1]) for x in (means, variances))
    growth = jnp.exp(la.where(scale > 0, unit * means, 0.0))
    medians = jnp.where(scale > 0, y[first] * growth, y[first] + unit * means)
    # The size of the noise is uncertain too, which makes the errors Student's t, of this variance.
    spreads = unit * jnp.sqrt(variances * count / jnp.maximum(count - 2, 0.5))
    scores = heights - np.array(_TREND_PARAMETERS, y.dtype)
    # -2 log L / n is the log of an error variance.
    weights = jax.nn.softmax(la.where(usable, 2 * scores / count, -np.inf))

    broken = wanted[:, None] & ~(jnp.isfinite(medians) & (spreads > 0) & (spreads < np.inf))
    status = first_status(
        (jnp.any(jnp.isinf(y)), Status.INVALID_DATA),
        (~jnp.any(seen), Status.NO_DATA),
        (count + 1 < _FEWEST_VALUES, Status.TOO_SHORT),
        (jnp.nanmax(y) == jnp.nanmin(y), Status.CONSTANT),
        (jnp.any(broken) | ~jnp.all(jnp.isfinite(weights)), Status.NOT_FINITE),
    )
    ok, short, constant = status.ok, status == Status.TOO_SHORT, status == Status.CONSTANT
    medians = jnp.where(ok, medians, la.where(short | constant, y[last], np.nan))
    unknown = la.where(short, np.inf, la.where(constant, jnp.zeros_like(unit), np.nan))
    spreads, weights = jnp.where(ok, spreads, unknown), la.where(ok, weights, 1 / len(TRENDS))
    seasonal, log = ok & (season > 0), ok & (scale > 0)
    mean, std = moments(medians, spreads, weights, log)
    return AutoForecast(mean, std, weights, seasonal, log, status, medians, spreads)


def _is_too_steep(z: Float[Array, " rows"], means: Float[Array, " 3"], distance: Array) -> Array:
    """Whether the damped trend leaves the others faster than all but one of the series' changes.

    A jump at the last value can pass for a new slope, which on logs would grow beyond all reason.
    """
    changes = jnp.nan_to_num(jnp.diff(z.at[0].set(0)))

    def outruns(sign: int) -> Array:
        others = jnp.arange(len(changes)) != jnp.argmax(sign * changes)
        second = jnp.max(la.where(others, sign * changes, 0.0))
        lead = sign * means[2] - jnp.max(sign * means[:2])
        # The distance is measured in typical changes.
        return lead > distance.astype(z.dtype) * jnp.maximum(second, 2)

    return outruns(1) | outruns(-1)


def _candidates(z: Float[Array, "2 rows"], period: float | None) -> tuple[Array, Array]:
    """The best ratios and their scores, by season, scale and trend."""

    def of(period: float | None, z: Array) -> tuple[Array, Array]:
        season = season_for(z, period)
        fits = jax.vmap(lambda trend: fitted(z, trend, season))(jnp.arange(len(TRENDS)))
        penalties = season.parameters + np.array(_TREND_PARAMETERS, z.dtype)
        return fits.point, fits.log_likelihood - penalties

    # Apart, since the candidates with no season need only two states.
    each = [jax.vmap(partial(of, x))(z) for x in ([None, period] if period else [None])]
    return jax.tree.map(lambda *x: jnp.stack(x), *each)


def _scales(y: Float[Array, " rows"]) -> tuple[Float[Array, "2 rows"], Array, Array]:
    """The values and their logs, from the first and in units of a typical change.

    With them come those units, and what turns a log-likelihood of each into one of y.
    """
    seen, positive = ~jnp.isnan(y), jnp.nanmin(y) > 0
    y = jnp.where(seen, y, y[0])  # A gap would otherwise put NaN in the derivatives.
    above = la.where(positive, y, 1.0)
    change = (above - above[0]) / above[0]
    near = abs(change) < 0.5
    logs = jnp.where(near, jnp.log1p(la.where(near, change, 0.0)), jnp.log(above / above[0]))
    z = jnp.stack([y - y[0], jnp.where(positive, logs, y - y[0])])

    def mean_size(x: Array, known: Array) -> Array:
        total = jnp.sum(la.where(known[None], abs(x), 0.0), axis=1)
        return total / jnp.maximum(jnp.sum(known, dtype=y.dtype), 1)

    units = mean_size(jnp.diff(z), seen[1:] & seen[:-1])
    units = jnp.where(units > 0, units, mean_size(z, seen))
    units = la.where(units > 0, units, 1.0)
    z = la.where(seen.at[0].set(False)[None], z / units[:, None], np.nan)
    # Only the difference between the two matters, and it has no units.
    slopes = la.where(seen[1:], jnp.log(units[0] / above[0] / units[1]) - logs[1:], 0.0)
    return z, units, jnp.stack([jnp.zeros_like(y[0]), jnp.sum(slopes)])
