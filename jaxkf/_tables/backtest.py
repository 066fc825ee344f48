"""Forecast each series of a grid from earlier origins, and score that against what followed.

Each origin becomes a series of its own, from which the later values have been removed. So nothing
that a forecast learns or chooses can depend on them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._inputs import as_count
from .answer import Answer
from .forecasts import MOST_ROWS, checked_steps, forecasts
from .intervals import checked_levels, with_intervals
from .models import Auto, Model, forecaster_for, periods_of
from .observations import model_steps
from .reading.grid import Grid, rows_of
from .reading.source import TableError, mention
from .scores import scores, seasonal_naive

_FEWEST_VALUES = 3
"""Before an origin."""


def backtest_grid(
    spec: Any,
    grid: Grid,
    steps: int,
    level: Any,
    *,
    origins: int = 3,
    stride: int | None = None,
    period: int,
    log: bool = False,
    family: Any = None,
    allow_negative: bool = False,
) -> tuple[Answer, Answer]:
    """A row of scores for each series; and a row for each step from each of its origins."""
    records, count = grid.records, len(grid.lengths)
    spec = forecaster_for(grid, spec, family, allow_negative)
    levels = checked_levels(records.source, level)
    steps, origins = checked_steps(steps, count), as_count("origins", origins, least=1)
    stride = steps if stride is None else as_count("stride", stride, least=1)
    if records.roles.regressors:
        mention(
            "each forecast is given the regressors of its own steps, as if they had been foreseen"
        )

    owners, lengths = _origins(grid, steps, origins, stride)
    ahead = forecasts(spec, _cut(grid, owners, lengths, steps), steps, levels, log, notes=False)
    observed, naive, spreads, scales = _outcomes(grid, owners, lengths, steps, period)

    series = owners[ahead.series]
    rows = Answer(
        records, series, ahead.times, origins=grid.times(owners, lengths - 1)[ahead.series]
    )
    rows.columns = {"observed": observed, **ahead.columns, "naive": naive}
    # Both forecasts are scored on the same values.
    scored = np.where(np.isnan(ahead.columns["mean"]), np.nan, observed)
    totals = Answer(records, np.arange(count))
    totals.columns["origins"] = np.bincount(owners[ahead.delivered], minlength=count)
    totals.columns["count"] = np.bincount(series[~np.isnan(scored)], minlength=count)
    of_naive = with_intervals(naive, spreads, levels) | {"median": naive}
    for prefix, found in ("", ahead.columns), ("naive_", of_naive):
        measures = scores(series, count, scored, found, scales, levels)
        totals.columns |= {prefix + name: values for name, values in measures.items()}
    for answer in totals, rows:
        _judge(answer, ahead, owners, steps)
    pairs = np.stack([totals.columns["mase"], totals.columns["naive_mase"]], axis=1)
    rows.extras = dict(enumerate(pairs))
    return totals, rows


def naive_period(grid: Grid, models: list[Model], period: int | None) -> int:
    """The steps that the naive forecast repeats: as given, or the times' season, or a model's."""
    if period is None:
        seasons = (season for model in models for season in periods_of(model))
        period = round(grid.step.period or min(seasons, default=1))
    return as_count("period", period, least=1)


def _origins(grid: Grid, steps: int, origins: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The series of each origin and the steps before it, in order."""
    records, longest = grid.records, int(grid.lengths.max())
    origins, stride = min(origins, longest), min(stride, longest)
    seen = np.flatnonzero(~np.isnan(records.values))
    counts = np.bincount(records.series[seen], minlength=len(grid.lengths))
    earliest, enough = grid.lengths.copy(), counts >= _FEWEST_VALUES
    firsts = (np.cumsum(counts) - counts)[enough]
    earliest[enough] = grid.positions[seen[firsts + _FEWEST_VALUES - 1]] + 1
    each = np.clip((grid.lengths - steps - earliest) // stride + 1, 0, origins)
    if not each.any():
        raise TableError(f"no series can be backtested: {_too_short(steps)}")
    if each @ grid.lengths > MOST_ROWS:
        raise TableError(
            f"a backtest may fit {MOST_ROWS:,} steps in all; got {each @ grid.lengths:,}, so "
            f"lower {records.source.option('origins', origins)}"
        )
    owners, numbers = rows_of(each)
    return owners, grid.lengths[owners] - steps - (each[owners] - 1 - numbers) * stride


def _too_short(steps: int) -> str:
    return (
        f"an origin needs {_FEWEST_VALUES} values before it and {steps:,} steps after it; add "
        "data, or forecast fewer steps"
    )


def _cut(grid: Grid, owners: np.ndarray, lengths: np.ndarray, steps: int) -> Grid:
    """A series for each origin: the values before it, and the regressors of the steps after it."""
    records = grid.records
    starts = np.searchsorted(records.series, np.arange(len(grid.lengths) + 1))
    series, at = rows_of(np.diff(starts)[owners])
    at += starts[owners][series]
    kept = grid.positions[at] < lengths[series] + steps
    series, at = series[kept], at[kept]
    values = np.where(grid.positions[at] < lengths[series], records.values[at], np.nan)
    records = replace(records.take(at), labels=records.labels[owners], series=series, values=values)
    return Grid(
        records, grid.step, grid.positions[at], lengths, grid.origins[owners], grid.rests[owners]
    )


def _outcomes(
    grid: Grid, owners: np.ndarray, lengths: np.ndarray, steps: int, period: int
) -> np.ndarray:
    """For each step from each origin: the value, and what `seasonal_naive` gives."""
    records, starts = grid.records, np.cumsum(grid.lengths) - grid.lengths
    values = np.full(grid.lengths.sum(), np.nan)
    inside = grid.positions < grid.lengths[records.series]
    values[(starts[records.series] + grid.positions)[inside]] = records.values[inside]
    values[np.isinf(values)] = np.nan
    # Like a model's season, this one keeps to the local clocks.
    clocks = model_steps(Auto((period,) if period > 1 else ()), grid, *rows_of(grid.lengths))
    found = np.full((4, len(owners), steps), np.nan)
    for at, (start, end) in enumerate(zip(starts[owners], starts[owners] + lengths, strict=True)):
        found[0, at] = values[end : end + steps]
        past = np.full(clocks[start:end].max() + 1, np.nan)
        past[clocks[start:end]] = values[start:end]
        if np.count_nonzero(~np.isnan(past)) > 1:
            ahead = np.maximum(clocks[end : end + steps] - len(past), 0)
            mean, std, found[3, at] = seasonal_naive(past, ahead.max() + 1, period)
            found[1:3, at] = mean[ahead], std[ahead]
    return found.reshape(4, -1)


def _judge(answer: Answer, ahead: Answer, owners: np.ndarray, steps: int) -> None:
    """A series has the status of its last origin that was not OK, and is delivered if any was."""
    count = len(answer.statuses)
    answer.judge(np.setdiff1d(np.arange(count), owners), "TOO_SHORT", _too_short(steps), False)
    for at in np.flatnonzero(ahead.statuses != "OK"):
        answer.statuses[owners[at]] = ahead.statuses[at]
        answer.reasons[owners[at]] = f"at one origin or more, {ahead.reasons[at]}"
    answer.delivered = np.bincount(owners[ahead.delivered], minlength=count) > 0
