"""Forecast or smooth each series of a grid, with a model that was named or one that is chosen."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._inputs import as_count
from .answer import Answer
from .auto import forecast_auto, smooth_auto
from .job import NO_REGRESSORS, Job, job_for
from .models import Auto, model_option
from .reading.grid import Grid, rows_of
from .reading.source import TableError, note
from .statespace import forecast_components, smooth_components

MAX_STEPS_AHEAD, MAX_ROWS = 100_000, 100_000_000


def smooth_grid(spec: Any, grid: Grid, **options: Any) -> Answer:
    """A row for each step of each series, gaps included."""
    job, (series, positions) = job_for(spec, grid, parts=True, **options), rows_of(grid.lengths)
    answer = Answer(grid.records, series, grid.times(series, positions))
    answer.columns["observed"] = grid.values()
    run = smooth_auto if isinstance(job.spec, Auto) else smooth_components
    run(job, answer)
    return answer


def forecast_grid(spec: Any, grid: Grid, steps: int, from_latest: bool, **options: Any) -> Answer:
    """A row for each of the `steps` steps after the last value of each series, or of the table."""
    source, job = grid.records.source, job_for(spec, grid, **options)
    steps = checked_steps(steps, len(grid.lengths))
    source.check_flag("from_latest", from_latest)
    if job.parts and not isinstance(job.spec, Auto):
        raise TableError(
            f"{source.option('parts', True)} needs {model_option(source, 'auto')}; smooth gives "
            "the components of a named model"
        )
    job = replace(job, grid=grid.to_latest() if from_latest else grid, steps=steps)
    _note_early_ends(job.grid)
    if job.lacks_regressors.all():
        raise TableError(NO_REGRESSORS.format(steps))
    return forecasts(job)


def checked_steps(steps: Any, count: int) -> int:
    """The steps to forecast for each of `count` series."""
    steps = as_count("steps", steps, least=1)
    if steps > MAX_STEPS_AHEAD or steps * count > MAX_ROWS:
        raise TableError(
            f"a forecast may reach {MAX_STEPS_AHEAD:,} steps ahead and fill {MAX_ROWS:,} rows; "
            f"got {steps:,} steps for {count:,} series"
        )
    return steps


def forecasts(job: Job) -> Answer:
    """The forecasts from the end of each series, and any totals as their summary."""
    grid, steps = job.grid, job.steps
    series, positions = grid.rows_ahead(steps)
    times = grid.times(series, positions)
    if times.dtype.kind == "M" and times.max() >= np.datetime64("10000-01-01"):
        raise TableError(f"{steps:,} steps reach beyond the year 9999; forecast fewer")
    answer = Answer(grid.records, series, times)
    if job.total:  # A series' one row stands at the last time of its forecast.
        origins = grid.times(series[::steps], grid.lengths - 1)
        answer.add_summary(times=times[steps - 1 :: steps], origins=origins)
    run = forecast_auto if isinstance(job.spec, Auto) else forecast_components
    run(job, answer)
    if totals := answer.summary:
        totals.chosen = answer.chosen
        # The means and any parts add up exactly. Only the other columns need simulated paths.
        for name in "mean", *(x for x in answer.columns if x not in totals.columns):
            totals.columns[name] = answer.columns[name].reshape(-1, steps).sum(axis=1)
        for column in totals.columns.values():
            column[np.isnan(totals.columns["mean"]) | np.isinf(column)] = np.nan
    return answer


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
