"""Forecast each series of a grid as `auto_forecast` does."""

from typing import Any

import jax
import numpy as np

from .._auto.rule import effort, forecast
from .._status import Status
from .answer import Answer
from .intervals import suffixes
from .models import Auto
from .observations import observe
from .padding import by_length, each, padded
from .reading.grid import Grid
from .reading.source import note


def _forecast_one(levels: Any, y: Any, steps: int, period: Any, log: bool) -> dict[str, Any]:
    found = forecast(y, steps, period, on_logs=log)
    lower, upper = jax.vmap(found.interval)(levels)
    chosen = {"status": found.status, "log": found.log, "seasonal": found.seasonal}
    return {"mean": found.mean, "std": found.std, "lower": lower, "upper": upper, **chosen}


def forecast_auto(
    spec: Auto,
    grid: Grid,
    answer: Answer,
    ahead: np.ndarray,
    levels: list[float],
    log: bool,
    *,
    notes: bool,
) -> None:
    """Fill in the forecasts at the steps `ahead`; with `notes`, tell what was chosen."""
    seen, named = observe(spec, grid, log), suffixes(levels)
    ahead = np.maximum(ahead - seen.lengths[:, None], 0)
    settings: Any = {"steps": int(ahead.max()) + 1, "period": spec.period, "log": bool(log)}
    seasonal, logs = np.zeros((2, len(ahead)), bool)
    for members, size in by_length(seen.lengths):
        # Every series ends at the last row, where its forecast begins.
        rows = seen.steps + size - seen.lengths[seen.series]
        y = padded(members, size, seen.series, rows, seen.values)
        work = effort(size, spec.period, len(members))
        found = each(_forecast_one, np.array(list(named.values())), y, effort=work, **settings)
        status, seasonal[members], logs[members] = found["status"], found["seasonal"], found["log"]
        delivered = status.ok | (status == Status.CONSTANT) | (status == Status.TOO_SHORT)
        answer.judge(members, status.name, status.message, delivered)
        refused = members[np.isin(members, list(seen.refused))]
        answer.judge(refused, "NOT_POSITIVE", [seen.refused[one] for one in refused], False)
        columns = {"mean": found["mean"], "std": found["std"]}
        for at, suffix in enumerate(named):
            columns |= {end + suffix: found[end][:, at] for end in ("lower", "upper")}
        for name, values in columns.items():
            values = np.take_along_axis(values[..., 0], ahead[members], axis=1)
            columns[name] = np.where(np.isinf(values), np.nan, values)
        answer.fill(members, columns)
    if notes and (good := answer.statuses == "OK").any():
        season = f"a season for {seasonal[good].sum():,} and " if spec.period else ""
        note(f"of {good.sum():,} series, auto chose {season}logs for {logs[good].sum():,}")
