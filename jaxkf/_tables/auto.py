"""Forecast each series of a grid as `auto_forecast` does."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _running as running
from .._auto.counts import has_many_zeros
from .._auto.features import Features
from .._auto.result import CHOICES, in_words
from .._auto.rule import effort, forecast
from .._status import Status
from .answer import Answer, distinct_levels, forecast_columns
from .holidays import holidays_at, note_holidays
from .models import Auto
from .observations import model_steps, observe
from .padding import by_length, each, padded
from .reading.grid import Grid
from .reading.source import mention
from .statespace import summed

MAX_SERIES_DRAWN_IN_PARTS = 3


def _forecast_one(
    shared: Any,
    y: Any,
    regressors: Any,
    holiday_rows: Any,
    ahead: Any,
    *,
    spec: Auto,
    groups: tuple[str, ...],
    total: bool,
    **options: bool,
) -> dict[str, Any]:
    levels, holidays = shared
    values = jnp.concatenate([regressors, holidays[holiday_rows]], axis=1)
    found, parts = forecast(
        y,
        len(values) - len(y),
        spec.periods,
        features=Features(values, groups, groups),
        allow_negative=spec.allow_negative,
        **options,
    )
    lower, upper = (end[:, ahead, 0] for end in jax.vmap(found.interval)(levels))
    return {
        "mean": found.mean[ahead, 0],
        "median": found.median[ahead, 0],
        "std": found.std[ahead, 0],
        "lower": lower,
        "upper": upper,
        "status": found.status,
        "choices": {name: getattr(found, name) for name in CHOICES},
        "parts": jnp.stack(parts),
        "total": summed(found.sample, ahead, levels) if total else None,
    }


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
    seen = observe(spec, grid, log)
    ahead = np.maximum(ahead - seen.lengths[:, None], 0)
    steps, tally = int(ahead.max()) + 1, dict.fromkeys(CHOICES[1:], 0)
    answer.chosen = np.full(len(ahead), "", object)
    for number, (members, size) in enumerate(by_length(seen.lengths)):
        # Every series ends at the last row of y, where its forecast begins.
        padding = size - seen.lengths
        rows = seen.steps + padding[seen.series]
        y = padded(members, size, seen.series, rows, seen.values)
        regressors = padded(members, size + steps, seen.series, rows, seen.regressors)
        regressors[~np.isfinite(regressors)] = 0  # The steps that need them are refused later.
        own_steps = np.maximum(np.arange(size + steps) - padding[members, None], 0)
        holidays = holidays_at(spec, grid, members[:, None], own_steps)
        if notes and not number:
            note_holidays(grid, holidays.features)
        table = holidays.features.values  # It has a row for each day, and so grows every night.
        found = each(
            _forecast_one,
            (distinct_levels(levels), running.padded(table, running.rounded_length(len(table)), 0)),
            y,
            regressors,
            holidays.rows,
            ahead[members],
            effort=effort(size, spec.periods, len(members)),
            spec=spec,
            groups=(*map(str, range(regressors.shape[2])), *holidays.features.groups),
            total=answer.totals is not None,
            on_logs=bool(log),
            may_be_counts=any(map(has_many_zeros, y)),
        )
        status = found["status"]
        delivered = status.ok | (status == Status.CONSTANT) | (status == Status.TOO_SHORT)
        answer.judge(members, status.name, status.message, delivered)
        refused = members[np.isin(members, list(seen.refused))]
        answer.judge(refused, "NOT_POSITIVE", [seen.refused[one] for one in refused], False)
        columns = forecast_columns(found, levels)
        answer.fill(members, {k: np.where(np.isinf(x), np.nan, x) for k, x in columns.items()})
        answer.fill_totals(members, found["total"], levels)
        if not notes:
            continue
        for name in tally:
            tally[name] += int(np.count_nonzero(found["choices"][name]))
        for at in np.flatnonzero(status.ok).tolist():
            answer.chosen[members[at]] = in_words(**{k: x[at] for k, x in found["choices"].items()})
        for at in np.flatnonzero(delivered)[:MAX_SERIES_DRAWN_IN_PARTS].tolist():
            series = members[at]
            positions = np.arange(grid.lengths[series])
            past = model_steps(spec, grid, np.full_like(positions, series), positions)
            own_rows = np.append(past + padding[series], size + ahead[series])
            answer.extras[series] = found["parts"][at][:, own_rows]
    if notes and (good := answer.statuses == "OK").any():
        _note_choices(spec, int(good.sum()), tally)


def _note_choices(spec: Auto, count: int, tally: dict[str, int]) -> None:
    season = f"a season for {tally['seasonal']:,} and " if spec.periods else ""
    text = f"of {count:,} series, auto chose {season}logs for {tally['log']:,}"
    more = {
        "root": "square roots for",
        "counts": "counts for",
        "outliers": "it set outliers aside in",
        "shifts": "it found level shifts in",
    }
    mention("; ".join([text, *(f"{words} {tally[x]:,}" for x, words in more.items() if tally[x])]))
