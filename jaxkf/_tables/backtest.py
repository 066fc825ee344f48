"""Forecast each series of a grid from earlier origins, and score that against what followed.

Each origin becomes a series of its own, from which the later values have been removed. So nothing
that a forecast learns or chooses can depend on them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._inputs import as_count
from .answer import Answer, Levels, percent, with_intervals
from .forecasts import MAX_ROWS, checked_steps, forecasts
from .job import Job, group_means, job_for
from .models import Auto, periods_of, squeezed
from .reading.grid import Grid, rows_of
from .reading.source import TableError, mention, note, unique_name

_FEWEST_VALUES = 3  # An origin needs this many before it.
_TOO_SHORT = (
    f"an origin needs {_FEWEST_VALUES} values before it and {{:,}} steps after it; add data, or "
    "forecast fewer steps"
)
_SCORES = ("mase", "smape", "coverage")


def backtest_grid(
    specs: Any, grid: Grid, steps: int, origins: int, stride: Any, period: Any, **options: Any
) -> tuple[dict[str, Answer], str]:
    """Each model's forecasts, with the scores as their summary; and the name of the best."""
    jobs: dict[str, Job] = {}
    for spec in specs if isinstance(specs, list | tuple) else [specs]:
        job = job_for(spec, grid, notes=False, **options)
        name = squeezed(spec) if isinstance(spec, str) else "+".join(spec.states)
        jobs[unique_name(name, jobs)] = job
    if not jobs:
        raise TableError("spec is an empty list; give at least one model")
    if period is None:  # The naive forecast then repeats the times' season, or a model's.
        seasons = (season for each in jobs.values() for season in periods_of(each.spec))
        period = round(grid.step.period or min(seasons, default=1))
    period, levels = as_count("period", period, least=1), job.levels
    steps, origins = checked_steps(steps, len(grid.lengths)), as_count("origins", origins, least=1)
    stride = steps if stride is None else as_count("stride", stride, least=1)
    if grid.records.roles.regressors:
        mention("each forecast is given the regressors of its own steps, as if foreseen")

    owners, lengths = _origins(grid, steps, origins, stride)
    cut = _cut(grid, owners, lengths, steps)
    observed, naive, spreads, scales = _outcomes(grid, owners, lengths, steps, period)
    of_naive = with_intervals(naive, spreads, levels) | {"median": naive}
    records, count, series = grid.records, len(grid.lengths), np.repeat(owners, steps)
    origin_times = np.repeat(grid.times(owners, lengths - 1), steps)
    answers = {}
    for name, job in jobs.items():
        ahead = forecasts(replace(job, grid=cut, steps=steps))
        # Both forecasts are scored on the same values.
        scored = np.where(np.isnan(ahead.columns["mean"]), np.nan, observed)
        scores = {"origins": np.bincount(owners[ahead.delivered], minlength=count)}
        scores["count"] = np.bincount(series[~np.isnan(scored)], minlength=count)
        for prefix, found in ("", ahead.columns), ("naive_", of_naive):
            for measure, values in _errors(scored, found, scales, levels).items():
                scores[prefix + measure] = group_means(series, values, count)
        columns = {"observed": observed, **ahead.columns, "naive": naive}
        answers[name] = Answer(records, series, ahead.times, columns, origin_times)
        answers[name].add_summary(columns=scores)
        _judge(answers[name], ahead, owners, steps)
    return answers, _best(answers, levels[""], period)


def _origins(grid: Grid, steps: int, origins: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """For each origin, in order: the series that it belongs to, and how many steps precede it."""
    records, longest = grid.records, int(grid.lengths.max())
    origins, stride = min(origins, longest), min(stride, longest)
    seen = np.flatnonzero(~np.isnan(records.values))
    counts = np.bincount(records.series[seen], minlength=len(grid.lengths))
    earliest, enough = grid.lengths.copy(), counts >= _FEWEST_VALUES
    firsts = (np.cumsum(counts) - counts)[enough]
    earliest[enough] = grid.positions[seen[firsts + _FEWEST_VALUES - 1]] + 1
    each = np.clip((grid.lengths - steps - earliest) // stride + 1, 0, origins)
    if not each.any():
        raise TableError(f"no series can be backtested: {_TOO_SHORT.format(steps)}")
    if each @ grid.lengths > MAX_ROWS:
        raise TableError(
            f"a backtest may fit {MAX_ROWS:,} steps in all; got {each @ grid.lengths:,}, so "
            f"lower {records.source.option('origins', origins)}"
        )
    owners, numbers = rows_of(each)
    return owners, grid.lengths[owners] - steps - (each[owners] - 1 - numbers) * stride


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
    origins, rests = grid.origins[owners], grid.rests[owners]
    return Grid(records, grid.step, grid.positions[at], lengths, origins, rests)


def _outcomes(
    grid: Grid, owners: np.ndarray, lengths: np.ndarray, steps: int, period: int
) -> np.ndarray:
    """Four rows, over all origins' steps: the value, the naive forecast, its std, MASE's scale."""
    values, starts = grid.values(), np.cumsum(grid.lengths) - grid.lengths
    values[np.isinf(values)] = np.nan
    # Like a model's season, this one keeps to the local clocks.
    clocks = Job(Auto((period,) if period > 1 else ()), grid, {}).past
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
    no_origin = np.bincount(owners, minlength=count) == 0
    answer.judge(no_origin, "TOO_SHORT", _TOO_SHORT.format(steps), False)
    for at in np.flatnonzero(ahead.statuses != "OK"):
        answer.statuses[owners[at]] = ahead.statuses[at]
        answer.reasons[owners[at]] = f"at one origin or more, {ahead.reasons[at]}"
    answer.delivered[:] = np.bincount(owners[ahead.delivered], minlength=count) > 0


def seasonal_naive(past: np.ndarray, steps: int, period: int) -> tuple[Any, Any, float]:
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


def _errors(observed: Any, forecast: dict[str, Any], scales: Any, levels: Levels) -> dict[str, Any]:
    """Each score's term in each row. The errors are those of the median, which makes them least."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        errors = abs(observed - forecast["median"])
        relative = np.where(errors == 0, 0, errors / (abs(observed) + abs(forecast["median"])))
        found = {"mae": errors, "mase": errors / np.where(scales > 0, scales, np.nan)}
        found["smape"] = 200 * relative
        for suffix in levels:
            lower, upper = forecast[f"lower{suffix}"], forecast[f"upper{suffix}"]
            inside = (lower <= observed) & (observed <= upper)
            unknown = np.isnan(lower) | np.isnan(observed)
            found[f"coverage{suffix}"] = np.where(unknown, np.nan, inside)
    return found


def _best(answers: dict[str, Any], level: float, period: int) -> str:
    """Tell how each forecast did, and name the best model."""
    working = {name: x.summary.columns for name, x in answers.items() if x.delivered.any()}
    called = {name: name if len(answers) > 1 else "the model" for name in answers}
    # The means are over the series that every model could score.
    shared = np.isfinite([each[score] for each in working.values() for score in _SCORES]).all(0)

    def means(name: str, prefix: str = "") -> str:
        mase, smape, coverage = (working[name][prefix + s][shared].mean() for s in _SCORES)
        covered = f"{coverage:.1%} in the {percent(level)}% interval"
        return f"MASE {mase:.3f}, sMAPE {smape:.2f}, {covered}"

    ranked = list(working or answers)
    if working and shared.any():
        ranked.sort(key=lambda name: working[name]["mase"][shared].mean())
        for name in ranked:
            mention(f"over {shared.sum():,} series, {called[name]} has {means(name)}")
        seasonal = f"the seasonal naive forecast, of period {period},"
        mention(f"{seasonal if period > 1 else 'the last value'} has {means(ranked[0], 'naive_')}")
        if len(ranked) > 1:
            mention(f"of these models, {ranked[0]} has the lowest MASE")
    for name, columns in working.items():
        # The errors of a constant series are those of rounding, which its sMAPE shows.
        worse = (columns["mae"] > columns["naive_mae"] * (1 + 1e-9)) & (columns["smape"] > 1e-9)
        if worse.any():
            on_average = np.nansum(columns["mase"] - columns["naive_mase"]) > 0
            overall = "on average, and " if on_average else ""
            which = answers[name].records.names(np.flatnonzero(worse))
            note(f"{called[name]} does worse than the naive forecast {overall}for {which}")
    return ranked[0]
