"""Fit, smooth and forecast each series of a grid."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .. import components
from .._fitting import Fit, fit
from .._inputs import as_count
from .._pytree import changed
from .._statespace import filter
from .._status import Status
from .answer import Answer, reach_of, unique_name, with_interval
from .grid import Grid
from .padding import by_length, each, padded
from .source import TableError, note

MOST_AHEAD, MOST_ROWS = 100_000, 100_000_000
"""Steps of a forecast: for one series, and for all together."""


def _with_regressors(spec: components.Components, features: Any) -> components.Components:
    return spec + components.regression(features) if features.shape[1] else spec


# The fit is a program of its own, so that the three commands and every horizon share it.
def _fit_one(spec: Any, y: Any, features: Any) -> Fit:
    return changed(fit(_with_regressors(spec, features), y), model=None)


def _filter_one(spec: Any, y: Any, features: Any, params: Any) -> dict[str, Any]:
    filtered = filter(_with_regressors(spec, features).model(params), y)
    own = slice(filtered.mean.shape[1] - features.shape[1], None)
    weights = {"mean": filtered.mean[-1, own], "std": filtered.std[-1, own]}
    return {"innovations": filtered.standardized_innovations[:, 0], **weights}


def _smooth_one(spec: Any, y: Any, features: Any, fitted: Fit) -> dict[str, Any]:
    model = _with_regressors(spec, features).model(fitted.params)
    states = *fitted._states, ("sum", 0, fitted._states[-1][2])
    parts = changed(fitted, model=model, _states=states).decompose(y)
    return {name: (part.mean[:, 0], part.std[:, 0]) for name, part in parts.items()}


def _forecast_one(spec: Any, y: Any, features: Any, params: Any, length: Any, steps: int) -> Any:
    # Each series ends at a step of its own, and what the filter expects after that is its forecast.
    expected = filter(_with_regressors(spec, features).model(params), y).expected
    moments = expected.mean[:, 0], expected.std[:, 0]
    return [jax.lax.dynamic_slice_in_dim(x, length, steps) for x in moments]


def _fits(spec: Any, grid: Grid, answer: Answer, steps: int = 0) -> Iterator[tuple[Any, ...]]:
    """For each group of series: the members, y and the features with `steps` more, and the fits."""
    if not isinstance(spec, components.Components):
        raise TableError(
            f"spec must be a sum of jaxkf.components, such as trend(); got {type(spec).__name__}"
        )
    if "regression" in spec.states:
        raise TableError("spec may not hold a regression; name its columns in regressors instead")
    records = grid.records
    known = np.isfinite(records.regressors).all(axis=1)
    if lost := np.count_nonzero(~known & ~np.isnan(records.values)):
        note(f"{lost:,} values lack a regressor, and count as missing")
    values = np.where(known, records.values, np.nan)
    for members, size in by_length(grid.lengths):
        where = members, size + steps, records.series, grid.positions
        y, features = padded(*where, values), padded(*where, records.regressors)
        features[~np.isfinite(features)] = 0
        fits = each(_fit_one, spec, y[:, :size], features[:, :size])
        delivered = np.isfinite(fits.log_likelihood) | (fits.status == Status.CONSTANT)
        answer.judge(members, fits.status.name, fits.status.message, delivered)
        yield members, y, features, fits


def _rows(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The series and the position of each row, where the series have these numbers of rows."""
    series = np.repeat(np.arange(len(lengths)), lengths)
    return series, np.arange(len(series)) - (np.cumsum(lengths) - lengths)[series]


def fit_grid(spec: Any, grid: Grid, *, innovations: bool = False) -> Answer:
    """A row for each series. With `innovations`, those become the answer's extras."""
    records = grid.records
    answer = Answer(records, np.arange(len(grid.lengths)))
    answer.columns["count"] = np.bincount(
        records.series[~np.isnan(records.values)], None, len(grid.lengths)
    )
    for members, y, features, fits in _fits(spec, grid, answer):
        columns = {name: getattr(fits, name) for name in ("log_likelihood", "aic", "bic")}
        for name in spec.names:
            pairs = [x[name].reshape(len(y), -1).T for x in (fits.params, fits.std_errors)]
            for number, (estimate, error) in enumerate(zip(*pairs, strict=True), 1):
                label = name if fits.params[name].ndim == 1 else f"{name}_{number}"
                columns |= {label: estimate, f"{label}_std": error}
        if innovations or records.roles.regressors:
            filtered = each(_filter_one, spec, y, features, fits.params)
            for at, name in enumerate(records.roles.regressors):
                label, std = unique_name(f"{name}_weight", columns), filtered["std"][:, at]
                mean = np.where(np.isinf(std), np.nan, filtered["mean"][:, at])
                columns |= {label: mean, f"{label}_std": std}
            if innovations:
                answer.extras.update(zip(members.tolist(), filtered["innovations"], strict=True))
        answer.fill(members, columns)
    return answer


def smooth_grid(spec: Any, grid: Grid, level: float) -> Answer:
    """A row for each step of each series, gaps included."""
    records, reach = grid.records, reach_of(grid.records, level)
    series, positions = _rows(grid.lengths)
    answer = Answer(records, series, grid.times(series, positions))
    observed = answer.columns["observed"] = np.full(len(series), np.nan)
    inside = grid.positions < grid.lengths[records.series]
    rows = np.searchsorted(series, records.series) + grid.positions
    observed[rows[inside]] = records.values[inside]
    for members, y, features, fits in _fits(spec, grid, answer):
        parts = each(_smooth_one, spec, y, features, fits)
        columns = with_interval(*parts["sum"], reach=reach)
        for name, *_ in fits._states:
            part = with_interval(*parts[name], reach=reach)
            columns |= {name: part["mean"], f"{name}_std": part["std"]}
        answer.fill(members, columns)
    return answer


def forecast_grid(spec: Any, grid: Grid, steps: int, level: float) -> Answer:
    """A row for each of the `steps` steps after the last value of each series."""
    records, count = grid.records, len(grid.lengths)
    reach, steps = reach_of(records, level), as_count("steps", steps, least=1)
    if steps > MOST_AHEAD or steps * count > MOST_ROWS:
        raise TableError(
            f"a forecast may reach {MOST_AHEAD:,} steps ahead and fill {MOST_ROWS:,} rows; "
            f"got {steps:,} steps for {count:,} series"
        )
    series, ahead = _rows(np.full(count, steps))
    times = grid.times(series, grid.lengths[series] + ahead)
    if times.dtype.kind == "M" and times.max() >= np.datetime64("10000-01-01"):
        raise TableError(f"{steps:,} steps reach beyond the year 9999; forecast fewer")
    answer = Answer(records, series, times)
    lacking = _lacking_regressors(grid, steps)
    reason = (
        f"the regressors do not cover the {steps} steps to forecast; give them in rows with the "
        "future times and no value, or forecast fewer steps"
    )
    if lacking.all():
        raise TableError(reason)
    for members, y, features, fits in _fits(spec, grid, answer, steps):
        mean, std = each(
            _forecast_one, spec, y, features, fits.params, grid.lengths[members], steps=steps
        )
        unknown = members[answer.delivered[members] & np.isinf(std).any(axis=1)]
        answer.judge(unknown, "UNIDENTIFIED", Status.UNIDENTIFIED.message, True)
        broken = members[answer.delivered[members] & ~np.isfinite(mean).all(axis=1)]
        answer.judge(broken, "NOT_FINITE", Status.NOT_FINITE.message, False)
        answer.judge(
            members[answer.delivered[members] & lacking[members]], "NO_REGRESSORS", reason, False
        )
        answer.fill(members, with_interval(mean, std, reach=reach))
    return answer


def _lacking_regressors(grid: Grid, steps: int) -> np.ndarray:
    records = grid.records
    if not records.roles.regressors:
        return np.zeros(len(grid.lengths), bool)
    ahead = grid.positions - grid.lengths[records.series]
    usable = (ahead >= 0) & (ahead < steps) & np.isfinite(records.regressors).all(axis=1)
    return np.bincount(records.series[usable], minlength=len(grid.lengths)) < steps
