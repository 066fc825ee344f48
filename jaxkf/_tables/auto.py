"""Forecast each series of a grid as `auto_forecast` does, or tell what that made of its past."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _running as running
from .._auto.counts import are_rare_counts
from .._auto.events import days_of_the_month
from .._auto.explanation import season_name
from .._auto.features import Features
from .._auto.mixture import Mixture, ends_of, median_of, moments
from .._auto.result import CHOICES, has_choices, in_words
from .._auto.rule import effort, forecast
from .._status import Status
from .answer import Answer, distinct_levels, forecast_columns, suffixes, unique_name
from .holidays import holidays_at, note_holidays
from .models import Auto
from .observations import clock_times, model_steps, observe
from .padding import by_length, each, padded
from .reading.grid import Grid, rows_of
from .reading.source import mention
from .statespace import summed

MAX_SERIES_DRAWN_IN_PARTS = 3
# With fewer months than this, a day of the month cannot be told from an outlier.
_MIN_MONTHS = 2.8


def _one_series(
    shared: Any,
    y: Any,
    regressors: Any,
    calendar_rows: Any,
    ahead: Any,
    *,
    spec: Auto,
    groups: tuple[str, ...],
    total: bool,
    past: bool,
    **options: Any,
) -> dict[str, Any]:
    levels, calendars = shared
    dated = (table[rows] for table, rows in zip(calendars, calendar_rows, strict=True))
    values = jnp.concatenate([regressors, *dated], axis=1)
    found, explanation = forecast(
        y,
        len(values) - len(y),
        spec.periods,
        features=Features(values, groups, groups),
        allow_negative=spec.allow_negative,
        **options,
    )
    results = {"status": found.status, "choices": {x: getattr(found, x) for x in CHOICES}}
    if explanation is not None:
        results["parts"] = explanation.parts
        if past:
            return results | {
                "smoothed": _by_row(explanation.smoothed, None, levels),
                "one_step": _by_row(explanation.one_step, explanation.is_counts, levels),
                "outlier": explanation.outliers,
            }
    lower, upper = (end[:, ahead, 0] for end in jax.vmap(found.interval)(levels))
    results |= {name: getattr(found, name)[ahead, 0] for name in ("mean", "median", "std")}
    summary = summed(found.sample, ahead, levels) if total else None
    return results | {"lower": lower, "upper": upper, "total": summary}


def _by_row(mixture: Mixture, is_counts: Any, levels: Any) -> dict[str, Any]:
    mean, std = moments(mixture, is_counts)
    lower, upper = jax.vmap(lambda x: ends_of(mixture, is_counts, (1 - x) / 2), out_axes=1)(levels)
    found = {"mean": mean, "median": median_of(mixture, is_counts), "std": std}
    return {name: x[..., 0] for name, x in (found | {"lower": lower, "upper": upper}).items()}


def _has_days(spec: Auto, grid: Grid) -> bool:
    """Whether the steps are days of the calendar, and a season is wanted."""
    is_dated = grid.step.unit != "number" and not grid.records.clock.elapsed
    return bool(is_dated and spec.periods and grid.step.duration == np.timedelta64(1, "D"))


def _part_names(spec: Auto, grid: Grid) -> dict[str, str]:
    """The column for each part of an explanation. A regressor's part is known by its number."""
    records = grid.records
    names = ["level", "autoregression", *map(season_name, spec.periods)]
    names += ["day_of_month"] * _has_days(spec, grid)
    names += ["holidays"] * (records.source.options.get("holidays") is not None)
    columns = {name: name for name in names}
    for at, name in enumerate(records.roles.regressors):
        columns[str(at)] = unique_name(f"{name}_effect", columns.values())
    return columns | {"closed": "closed"}


def _month_days(
    spec: Auto, grid: Grid, members: np.ndarray, steps: np.ndarray
) -> tuple[Features, np.ndarray]:
    """The features of the days of the month, and the row of each of the members' `steps`."""
    if not _has_days(spec, grid):
        return Features(np.zeros((1, 0)), (), ()), np.zeros(steps.shape, np.int32)
    times = clock_times(spec, grid, np.repeat(members, steps.shape[1]), steps.ravel())
    times, rows = np.unique(times, return_inverse=True)
    features = days_of_the_month(times)
    # The first row is one of zeros, for the series that are too short.
    values = np.pad(features.values, ((1, 0), (0, 0)))
    is_long = grid.lengths[members] >= _MIN_MONTHS * grid.step.periods[1] / 12
    rows = (1 + rows.reshape(steps.shape)) * is_long[:, None]
    return Features(values, features.names, features.groups), rows.astype(np.int32)


def _run(
    spec: Auto,
    grid: Grid,
    answer: Answer,
    ahead: np.ndarray,
    levels: list[float],
    log: bool,
    *,
    notes: bool,
    parts: bool,
    past: bool = False,
) -> Iterator[tuple[np.ndarray, dict[str, Any], np.ndarray]]:
    """For each group of series: the members, their results, and every series' first row in those.

    The answer gets the statuses and, with `notes`, what was chosen.
    """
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
        # A missing regressor takes a value that it has had. Steps that need it are refused later.
        is_known = np.isfinite(regressors)
        known = np.take_along_axis(regressors, is_known.argmax(axis=1, keepdims=True), axis=1)
        regressors = np.where(is_known, regressors, np.where(np.isfinite(known), known, 0))
        own_steps = np.maximum(np.arange(size + steps) - padding[members, None], 0)
        if past:  # The step ahead is not used, and may lie in a year that has no calendar.
            own_steps[:, size:] = own_steps[:, size - 1 : size]
        months, month_rows = _month_days(spec, grid, members, own_steps)
        holidays, holiday_rows = holidays_at(spec, grid, members[:, None], own_steps)
        if notes and not number:
            note_holidays(grid, holidays)
        # These have a row for each day, and so grow every night.
        calendars = [x.values for x in (months, holidays)]
        calendars = [running.padded(x, running.rounded_length(len(x)), 0) for x in calendars]
        numbers = tuple(map(str, range(regressors.shape[2])))
        dated = ("day_of_month",) * len(months.names) + ("holidays",) * len(holidays.names)
        found = each(
            _one_series,
            (distinct_levels(levels), calendars),
            y,
            regressors,
            (month_rows, holiday_rows),
            ahead[members],
            effort=effort(size, spec.periods, len(members)),
            spec=spec,
            groups=(*numbers, *months.groups, *holidays.groups),
            parts=(*numbers, *dated) if parts else None,
            past=past,
            total=answer.totals is not None,
            on_logs=bool(log),
            may_be_counts=any(map(are_rare_counts, y)),
        )
        status = found["status"]
        is_plain = (status == Status.CONSTANT) | (status == Status.TOO_SHORT)
        answer.judge(members, status.name, status.message, has_choices(status) | is_plain)
        refused = members[np.isin(members, list(seen.refused))]
        answer.judge(refused, "NOT_POSITIVE", [seen.refused[one] for one in refused], False)
        if parts:  # A series that needs no model is all level.
            found["parts"] = {
                column: np.where(
                    is_plain[:, None],
                    _last_values(y) * (name == "level"),
                    found["parts"].get(name, np.zeros_like(found["parts"]["level"])),
                )
                for name, column in _part_names(spec, grid).items()
            }
        yield members, found, padding
        if notes:
            for name in tally:
                tally[name] += int(np.count_nonzero(found["choices"][name]))
            for at in np.flatnonzero(has_choices(status)).tolist():
                choices = {name: x[at] for name, x in found["choices"].items()}
                answer.chosen[members[at]] = in_words(**choices)
    if count := np.count_nonzero(answer.chosen != ""):
        _note_choices(spec, int(count), tally)


def _last_values(y: np.ndarray) -> np.ndarray:
    return np.take_along_axis(y[:, ::-1], np.isnan(y[:, ::-1]).argmin(1, keepdims=True), axis=1)


def forecast_auto(
    spec: Auto,
    grid: Grid,
    answer: Answer,
    ahead: np.ndarray,
    levels: list[float],
    log: bool,
    *,
    notes: bool,
    parts: bool,
    drawing: bool,
) -> None:
    """Fill in the forecasts at the steps `ahead`, and perhaps their `parts`."""
    found_by_group = _run(
        spec, grid, answer, ahead, levels, log, notes=notes, parts=parts or drawing
    )
    for members, found, padding in found_by_group:
        columns = forecast_columns(found, levels)
        if parts:
            rows = padding[members, None] + ahead[members]
            columns |= {k: np.take_along_axis(x, rows, axis=1) for k, x in found["parts"].items()}
        answer.fill(members, {k: np.where(np.isinf(x), np.nan, x) for k, x in columns.items()})
        answer.fill_totals(members, found["total"], levels)
        if drawing:
            _keep_parts(spec, grid, answer, members, found["parts"], padding, ahead)


def _keep_parts(
    spec: Auto,
    grid: Grid,
    answer: Answer,
    members: np.ndarray,
    parts: dict[str, np.ndarray],
    padding: np.ndarray,
    ahead: np.ndarray,
) -> None:
    """Give the answer's extras the parts of the first few series, for a picture."""
    drawn = np.flatnonzero(answer.delivered[members])[:MAX_SERIES_DRAWN_IN_PARTS]
    for at, series in zip(drawn, members[drawn].tolist(), strict=True):
        positions = np.arange(grid.lengths[series])
        past = model_steps(spec, grid, np.full_like(positions, series), positions)
        rows = np.append(past, ahead[series]) + padding[series]
        answer.extras[series] = {name: x[at, rows] for name, x in parts.items()}


def smooth_auto(spec: Auto, grid: Grid, answer: Answer, levels: list[float], log: bool) -> None:
    """Fill in every step of the past: its smoothed value, its parts and its one-step forecast."""
    steps = model_steps(spec, grid, *rows_of(grid.lengths))
    ahead = np.zeros((len(grid.lengths), 1), int)
    found_by_group = _run(spec, grid, answer, ahead, levels, log, notes=True, parts=True, past=True)
    for members, found, padding in found_by_group:
        columns = forecast_columns(found["smoothed"], levels)
        one_step = forecast_columns(found["one_step"], levels)
        columns |= found["parts"] | {"forecast": one_step["median"]}
        ends = [end + suffix for suffix in suffixes(levels) for end in ("lower", "upper")]
        columns |= {f"forecast_{name}": one_step[name] for name in ends}
        del columns["median"]
        # A constant series is its level, and of one or two values nothing more is known.
        status, level = found["status"], found["parts"]["level"]
        for name in columns.keys() - found["parts"].keys():
            plain = np.where((status == Status.CONSTANT)[:, None], level * (name != "std"), np.nan)
            columns[name] = np.where(has_choices(status)[:, None], columns[name], plain)
        columns["mean"] = np.where(has_choices(status)[:, None], columns["mean"], level)
        columns["outlier"] = found["outlier"] & has_choices(status)[:, None]
        answer.fill(members, columns, steps + padding[answer.series])
        _keep_parts(spec, grid, answer, members, found["parts"], padding, ahead[:, :0])
    answer.columns["outlier"] = answer.columns["outlier"] == 1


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
