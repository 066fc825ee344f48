"""The seasonal naive forecast, and the measures of a forecast's errors."""

import numpy as np

from .intervals import suffixes


def seasonal_naive(
    past: np.ndarray, steps: int, period: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The last value seen in each step's season, its standard deviation, and the scale of MASE.

    That scale is the mean absolute change over a period or, if no two values lie a period apart,
    from one value to the next. The last value of all serves a season that has none, and every
    season of a series that is shorter than a period.
    """
    times = np.flatnonzero(~np.isnan(past))
    lag = period = period if period <= len(past) else 1
    changes = past[period:] - past[:-period]
    changes = changes[~np.isnan(changes)]
    if not len(changes):
        lag, changes = 1, np.diff(past[times])
    latest = np.full(period, -1)
    np.maximum.at(latest, times % period, times)
    ahead = len(past) + np.arange(steps)
    source = np.where(latest < 0, times[-1], latest)[ahead % period]
    std = np.hypot.reduce(abs(changes)) * np.sqrt(np.ceil((ahead - source) / lag) / len(changes))
    return past[source], std, float(np.mean(abs(changes)))


def scores(
    series: np.ndarray,
    count: int,
    observed: np.ndarray,
    forecast: dict[str, np.ndarray],
    scales: np.ndarray,
    levels: list[float],
) -> dict[str, np.ndarray]:
    """The means over the rows of each of `count` series, but for those with no `observed`.

    The errors are those of the median, which is the forecast with the least absolute error.
    """

    def means(values: np.ndarray) -> np.ndarray:
        known = ~np.isnan(values) & ~np.isnan(observed)
        return np.bincount(series, np.where(known, values, 0), count) / np.bincount(
            series, known, count
        )

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        errors = abs(observed - forecast["median"])
        relative = np.where(errors == 0, 0, errors / (abs(observed) + abs(forecast["median"])))
        found = {"mae": errors, "mase": errors / np.where(scales > 0, scales, np.nan)}
        found["smape"] = 200 * relative
        for suffix in suffixes(levels):
            lower, upper = forecast[f"lower{suffix}"], forecast[f"upper{suffix}"]
            inside = (lower <= observed) & (observed <= upper)
            found[f"coverage{suffix}"] = np.where(np.isnan(lower), np.nan, inside)
        return {name: means(values) for name, values in found.items()}
