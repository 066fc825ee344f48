"""Forecast or smooth each series of a grid, with a model that was named or one that is chosen."""

from typing import Any

import numpy as np

from .._inputs import as_count
from .answer import Answer, checked_levels
from .auto import forecast_auto, smooth_auto
from .job import Job
from .models import Auto, forecaster_for, model_option
from .reading.grid import Grid, rows_of
from .reading.source import TableError, note
from .statespace import forecast_components, note_autocorrelation, smooth_components

MAX_STEPS_AHEAD, MAX_ROWS = 100_000, 100_000_000
_NO_REGRESSORS = (
    "the regressors do not cover the {} steps to forecast; give them in rows with the future times "
    "and no value, or forecast fewer steps"
)


def smooth_grid(spec: Any, grid: Grid, level: Any, log: bool = False, family: Any = None) -> Answer:
    """A row for each step of each series, gaps included."""
    spec, levels = forecaster_for(grid, spec, family), checked_levels(grid.records.source, level)
    series, positions = rows_of(grid.lengths)
    answer = Answer(grid.records, series, grid.times(series, positions))
    answer.columns["observed"] = grid.values()
    run = smooth_auto if isinstance(spec, Auto) else smooth_components
    run(Job(spec, grid, levels, log, drawing=True), answer)
    return answer


def forecast_grid(
    spec: Any,
    grid: Grid,
    steps: int,
    level: Any,
    family: Any = None,
    from_latest: bool = False,
    allow_negative: bool = False,
    **wanted: bool,
) -> Answer:
    """A row for each of the `steps` steps after the last value of each series, or of the table."""
    source = grid.records.source
    spec, levels = forecaster_for(grid, spec, family, allow_negative), checked_levels(source, level)
    steps = checked_steps(steps, len(grid.lengths))
    for name, flag in {"from_latest": from_latest, **wanted}.items():
        source.check_flag(name, flag)
    if wanted.get("parts") and not isinstance(spec, Auto):
        raise TableError(
            f"{source.option('parts', True)} needs {model_option(source, 'auto')}; smooth gives "
            "the components of a named model"
        )
    grid = grid.to_latest() if from_latest else grid
    _note_early_ends(grid)
    if _lacking_regressors(grid, steps).all():
        raise TableError(_NO_REGRESSORS.format(steps))
    return forecasts(Job(spec, grid, levels, **wanted), steps)


def checked_steps(steps: Any, count: int) -> int:
    """The steps to forecast for each of `count` series."""
    steps = as_count("steps", steps, least=1)
    if steps > MAX_STEPS_AHEAD or steps * count > MAX_ROWS:
        raise TableError(
            f"a forecast may reach {MAX_STEPS_AHEAD:,} steps ahead and fill {MAX_ROWS:,} rows; "
            f"got {steps:,} steps for {count:,} series"
        )
    return steps


def forecasts(job: Job, steps: int) -> Answer:
    """The forecasts from the end of each series."""
    grid, count = job.grid, len(job.grid.lengths)
    series, positions = rows_of(np.full(count, steps))
    positions += grid.lengths[series]
    times = grid.times(series, positions)
    if times.dtype.kind == "M" and times.max() >= np.datetime64("10000-01-01"):
        raise TableError(f"{steps:,} steps reach beyond the year 9999; forecast fewer")
    answer = Answer(grid.records, series, times)
    if job.total:  # A series' one row stands at the last time of its forecast.
        origins = grid.times(each := np.arange(count), grid.lengths - 1)
        answer.totals = Answer(grid.records, each, times[steps - 1 :: steps], origins=origins)
    run = forecast_auto if isinstance(job.spec, Auto) else forecast_components
    run(job, answer, job.model_steps(series, positions).reshape(count, steps))
    lacking = _lacking_regressors(grid, steps)
    answer.judge(lacking, "NO_REGRESSORS", _NO_REGRESSORS.format(steps), False)
    for column in answer.columns.values():
        column[lacking[series]] = np.nan
    if answer.totals is not None:
        _finish_totals(answer, answer.totals, steps)
    if job.notes:
        note_autocorrelation(job, answer)
    return answer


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
    """Give the totals their series' statuses, and the sums of the means and of any parts."""
    totals.statuses, totals.reasons = answer.statuses, answer.reasons
    totals.delivered, totals.chosen = answer.delivered, answer.chosen
    for name in "mean", *(x for x in answer.columns if x not in totals.columns):
        totals.columns[name] = answer.columns[name].reshape(-1, steps).sum(axis=1)
    mean = totals.columns["mean"]
    for column in totals.columns.values():
        column[np.isnan(mean) | np.isinf(column)] = np.nan
