"""Forecast or smooth each series of a grid, with a model that was named or one that is chosen."""

from typing import Any

import numpy as np

from .._inputs import as_count
from .answer import Answer, checked_levels
from .auto import forecast_auto, smooth_auto
from .models import Auto, Model, forecaster_for, model_option
from .observations import model_steps
from .reading.grid import Grid, rows_of
from .reading.source import TableError, note
from .statespace import forecast_components, note_autocorrelation, smooth_components

MAX_STEPS_AHEAD, MAX_ROWS = 100_000, 100_000_000


def smooth_grid(
    spec: Any, grid: Grid, level: Any, *, log: bool = False, family: Any = None
) -> Answer:
    """A row for each step of each series, gaps included."""
    spec, levels = forecaster_for(grid, spec, family), checked_levels(grid.records.source, level)
    series, positions = rows_of(grid.lengths)
    answer = Answer(grid.records, series, grid.times(series, positions))
    answer.columns["observed"] = grid.values()
    if isinstance(spec, Auto):
        smooth_auto(spec, grid, answer, levels, log)
    else:
        smooth_components(spec, grid, answer, levels, log)
    return answer


def forecast_grid(
    spec: Any,
    grid: Grid,
    steps: int,
    level: Any,
    *,
    log: bool = False,
    family: Any = None,
    from_latest: bool = False,
    total: bool = False,
    parts: bool = False,
    allow_negative: bool = False,
    drawing: bool = False,
) -> Answer:
    """A row for each of the `steps` steps after the last value of each series, or of the table."""
    source = grid.records.source
    spec, levels = forecaster_for(grid, spec, family, allow_negative), checked_levels(source, level)
    steps = checked_steps(steps, len(grid.lengths))
    source.check_flag("from_latest", from_latest)
    source.check_flag("total", total)
    source.check_flag("parts", parts)
    if parts and not isinstance(spec, Auto):
        raise TableError(
            f"{source.option('parts', True)} needs {model_option(source, 'auto')}; smooth gives "
            "the components of a named model"
        )
    grid = grid.to_latest() if from_latest else grid
    _note_early_ends(grid)
    if _lacking_regressors(grid, steps).all():
        raise TableError(_no_regressors(steps))
    return forecasts(
        spec, grid, steps, levels, log, notes=True, total=total, parts=parts, drawing=drawing
    )


def checked_steps(steps: Any, count: int) -> int:
    """The steps to forecast for each of `count` series."""
    steps = as_count("steps", steps, least=1)
    if steps > MAX_STEPS_AHEAD or steps * count > MAX_ROWS:
        raise TableError(
            f"a forecast may reach {MAX_STEPS_AHEAD:,} steps ahead and fill {MAX_ROWS:,} rows; "
            f"got {steps:,} steps for {count:,} series"
        )
    return steps


def forecasts(
    spec: Model,
    grid: Grid,
    steps: int,
    levels: list[float],
    log: bool,
    *,
    notes: bool,
    total: bool = False,
    parts: bool = False,
    drawing: bool = False,
) -> Answer:
    """The forecasts from the end of each series; with `notes`, what the fits have shown is told."""
    count = len(grid.lengths)
    series, positions = rows_of(np.full(count, steps))
    positions += grid.lengths[series]
    times = grid.times(series, positions)
    if times.dtype.kind == "M" and times.max() >= np.datetime64("10000-01-01"):
        raise TableError(f"{steps:,} steps reach beyond the year 9999; forecast fewer")
    answer = Answer(grid.records, series, times)
    ahead = model_steps(spec, grid, series, positions).reshape(count, steps)
    if total:  # A series' one row stands at the last time of its forecast.
        origins = grid.times(each := np.arange(count), grid.lengths - 1)
        answer.totals = Answer(grid.records, each, times[steps - 1 :: steps], origins=origins)
    if isinstance(spec, Auto):
        forecast_auto(
            spec, grid, answer, ahead, levels, log, notes=notes, parts=parts, drawing=drawing
        )
    else:
        patterned = forecast_components(spec, grid, answer, ahead, levels, log)
    lacking = answer.delivered & _lacking_regressors(grid, steps)
    answer.judge(np.flatnonzero(lacking), "NO_REGRESSORS", _no_regressors(steps), False)
    for column in answer.columns.values():
        column[lacking[series]] = np.nan
    if answer.totals is not None:
        _finish_totals(answer, answer.totals, steps)
    if notes and not isinstance(spec, Auto):
        note_autocorrelation(spec, grid, answer, patterned, log)
    return answer


def _no_regressors(steps: int) -> str:
    return (
        f"the regressors do not cover the {steps} steps to forecast; give them in rows with the "
        "future times and no value, or forecast fewer steps"
    )


def _lacking_regressors(grid: Grid, steps: int) -> np.ndarray:
    records = grid.records
    if not records.roles.regressors:
        return np.zeros(len(grid.lengths), bool)
    ahead = grid.positions - grid.lengths[records.series]
    usable = (ahead >= 0) & (ahead < steps) & np.isfinite(records.regressors).all(axis=1)
    return np.bincount(records.series[usable], minlength=len(grid.lengths)) < steps


def _note_early_ends(grid: Grid) -> None:
    """Name the series whose forecasts start before the table ends."""
    records, behind = grid.records, grid.steps_behind()
    if not behind.any() or not (records.roles.times or records.roles.across):
        return
    early = np.argsort(-behind, kind="stable")[: np.count_nonzero(behind)]
    end = records.clock.text(grid.times(early[:1], grid.lengths[early[:1]] - 1)[0])
    latest = records.clock.text(records.times[~np.isnan(records.values)].max())
    note(
        f"the table runs to {latest}, but the values of {records.names(early)} end earlier, as far "
        f"back as {end}, and are forecast from there; to forecast all from the table's last time, "
        f"pass {records.source.option('from_latest', True)}"
    )


def _finish_totals(answer: Answer, totals: Answer, steps: int) -> None:
    """Give the totals the sums of the steps' means, and the statuses of their series.

    Any parts of the means add up too.
    """
    totals.statuses, totals.reasons = answer.statuses, answer.reasons
    totals.delivered, totals.chosen = answer.delivered, answer.chosen
    for name in "mean", *(x for x in answer.columns if x not in totals.columns):
        totals.columns[name] = answer.columns[name].reshape(-1, steps).sum(axis=1)
    mean = totals.columns["mean"]
    for column in totals.columns.values():
        column[np.isnan(mean) | np.isinf(column)] = np.nan
