"""Forecast each series of a grid as `auto_forecast` does, or tell what that made of its past."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _running as running
from .._auto.explanation import season_name
from .._auto.features import Features
from .._auto.mixture import Mixture
from .._auto.result import CHOICES, has_choices, in_words
from .._auto.rule import effort, forecast
from .._auto.scales import are_rare_counts
from .._status import Status
from .answer import Answer, forecast_columns
from .holidays import has_days, holidays_at, month_days_at, note_holidays
from .job import Job
from .padding import by_length, each, summed
from .reading.source import mention, unique_name

MAX_SERIES_DRAWN_IN_PARTS = 3
_OTHER_CHOICES = {
    "root": "square roots for",
    "counts": "counts for",
    "outliers": "it set outliers aside in",
    "shifts": "it found level shifts in",
}


def _one_series(
    shared: Any, y: Any, own: Any, groups: tuple[str, ...], total: bool, past: bool, **options: Any
) -> dict[str, Any]:
    (levels, calendars), (regressors, calendar_rows, ahead) = shared, own
    dated = (table[rows] for table, rows in zip(calendars, calendar_rows, strict=True))
    features = Features(jnp.concatenate([regressors, *dated], axis=1), groups, groups)
    found, explanation = forecast(y, len(regressors) - len(y), features=features, **options)
    results = {"status": found.status, "choices": {x: getattr(found, x) for x in CHOICES}}
    if explanation is not None:
        results |= {"parts": explanation.parts, "first_mean": found.mean[0]}
        if past:
            return results | {
                "smoothed": _by_row(explanation.smoothed, levels),
                "one_step": _by_row(explanation.one_step, levels),
                "outlier": explanation.outliers,
            }
    lower, upper = (end[:, ahead, 0] for end in jax.vmap(found.interval)(levels))
    results |= {name: getattr(found, name)[ahead, 0] for name in ("mean", "median", "std")}
    summary = summed(found.sample, ahead, levels) if total else None
    return results | {"lower": lower, "upper": upper, "total": summary}


def _by_row(mixture: Mixture, levels: Any) -> dict[str, Any]:
    mean, std = mixture.moments()
    lower, upper = jax.vmap(mixture.ends, out_axes=1)((1 - levels) / 2)
    found = {"mean": mean, "median": mixture.median(), "std": std, "lower": lower, "upper": upper}
    return {name: x[..., 0] for name, x in found.items()}


def _run(job: Job, answer: Answer) -> Iterator[tuple[Any, ...]]:
    """For each group of series: the members, their results, and every series' first row in those.

    The answer gets the statuses and, if the job asks for them, the choices and the parts to draw.
    """
    spec, seen, is_past = job.spec, job.observe(answer), not job.steps
    after_end = np.maximum(job.ahead - seen.lengths[:, None], 0)
    steps, tally = int(after_end.max(initial=0)) + 1, Counter[str]()
    answer.chosen = np.full(len(seen.lengths), "", object)
    for number, (members, size) in enumerate(by_length(seen.lengths)):
        # Every series ends at the last row of y, where its forecast begins.
        padding = size - seen.lengths
        moved = seen._replace(steps=seen.steps + padding[seen.series])
        y, regressors = moved.padded(members, size + steps)
        # A missing regressor takes a value that it has had. Steps that need it are refused later.
        is_known = np.isfinite(regressors)
        known = np.take_along_axis(regressors, is_known.argmax(axis=1, keepdims=True), axis=1)
        regressors = np.where(is_known, regressors, np.where(np.isfinite(known), known, 0))
        own_steps = np.maximum(np.arange(size + steps) - padding[members, None], 0)
        if is_past:  # The step ahead is not used, and may lie in a year that has no calendar.
            own_steps[:, size:] = own_steps[:, size - 1 : size]
        months, month_rows = month_days_at(job, members[:, None], own_steps)
        holidays, holiday_rows = holidays_at(job, members[:, None], own_steps)
        if job.notes and not number:
            note_holidays(job, holidays)
        # These have a row for each day, and so grow every night.
        calendars = [x.values for x in (months, holidays)]
        calendars = [running.padded(x, running.rounded_length(len(x)), 0) for x in calendars]
        numbers = tuple(map(str, range(regressors.shape[2])))
        dated = ("day_of_month",) * len(months.names) + ("holidays",) * len(holidays.names)
        found = each(
            _one_series,
            (job.level_array, calendars),
            y[:, :size],
            (regressors, (month_rows, holiday_rows), after_end[members]),
            effort=effort(size, spec.periods, len(members)),
            period=spec.periods,
            allow_negative=bool(job.allow_negative),
            groups=(*numbers, *months.groups, *holidays.groups),
            parts=(*numbers, *dated) if job.parts or job.drawing else None,
            past=is_past,
            total=bool(job.total),
            on_logs=bool(job.log),
            may_be_counts=any(map(are_rare_counts, y)),
        )
        status = found["status"]
        is_plain = (status == Status.CONSTANT) | (status == Status.TOO_SHORT)
        job.judge(answer, members, status, has_choices(status) | is_plain)
        if job.parts or job.drawing:
            found["parts"] = _named_parts(job, found, is_plain)
        yield members, found, padding
        drawn = np.flatnonzero(answer.delivered[members] & job.drawing)
        for at in drawn[:MAX_SERIES_DRAWN_IN_PARTS]:
            series = int(members[at])
            rows = np.append(job.steps_of(series), job.ahead[series]) + padding[series]
            answer.extras[series] = {name: x[at, rows] for name, x in found["parts"].items()}
        for at in np.flatnonzero(has_choices(status) & job.notes):
            choices = {name: x[at] for name, x in found["choices"].items()}
            answer.chosen[members[at]] = in_words(**choices)
            tally.update(name for name in CHOICES[1:] if choices[name])
    if count := np.count_nonzero(answer.chosen != ""):
        season = f"a season for {tally['seasonal']:,} and " if spec.periods else ""
        text = f"of {count:,} series, auto chose {season}logs for {tally['log']:,}"
        more = (f"{words} {tally[x]:,}" for x, words in _OTHER_CHOICES.items() if tally[x])
        mention("; ".join([text, *more]))


def _named_parts(job: Job, found: dict[str, Any], is_plain: np.ndarray) -> dict[str, np.ndarray]:
    """The parts under the names of their columns. A series that needs no model is all level."""
    names = ["level", "autoregression", *map(season_name, job.spec.periods)]
    names += ["day_of_month"] * has_days(job) + ["holidays"] * (job.holidays is not None)
    zeros = np.zeros_like(found["parts"]["level"])
    parts = {name: found["parts"].get(name, zeros) for name in names}
    # The program knows a regressor by its number, so that it serves whatever its name.
    for number, name in enumerate(job.grid.records.roles.regressors):
        parts[unique_name(f"{name}_effect", parts)] = found["parts"][str(number)]
    parts["closed"] = found["parts"]["closed"]
    return {
        name: np.where(is_plain[:, None], found["first_mean"] * (name == "level"), part)
        for name, part in parts.items()
    }


def forecast_auto(job: Job, answer: Answer) -> None:
    """Fill in the forecasts, and perhaps their parts."""
    for members, found, padding in _run(job, answer):
        columns = forecast_columns(found, job.levels)
        if job.parts:
            rows = padding[members, None] + job.ahead[members]
            columns |= {k: np.take_along_axis(x, rows, axis=1) for k, x in found["parts"].items()}
        answer.fill(members, {k: np.where(np.isinf(x), np.nan, x) for k, x in columns.items()})
        if answer.summary:
            answer.summary.fill(members, forecast_columns(found["total"], job.levels))


def smooth_auto(job: Job, answer: Answer) -> None:
    """Fill in every step of the past: its smoothed value, its parts and its one-step forecast."""
    for members, found, padding in _run(job, answer):
        columns = forecast_columns(found["smoothed"], job.levels)
        one_step = forecast_columns(found["one_step"], job.levels)
        ends = [name for name in one_step if name.startswith(("lower", "upper"))]
        columns |= found["parts"] | {"forecast": one_step["median"]}
        columns |= {f"forecast_{name}": one_step[name] for name in ends}
        del columns["median"]
        # A constant series is its level, and of one or two values nothing more is known.
        status, level = found["status"][:, None], found["parts"]["level"]
        for name in columns.keys() - found["parts"].keys():
            is_known = (status == Status.CONSTANT) | (name == "mean")
            plain = np.where(is_known, level * (name != "std"), np.nan)
            columns[name] = np.where(has_choices(status), columns[name], plain)
        columns["outlier"] = found["outlier"] & has_choices(status)
        answer.fill(members, columns, job.past + padding[answer.series])
    answer.columns["outlier"] = answer.columns["outlier"] == 1
