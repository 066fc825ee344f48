"""What a model sees of a grid: the values or their logarithms, each at a step of the model.

A model's steps are the grid's, except that a season keeps to the local clocks. The hour that they
skip in spring is then a gap, and the one that they repeat in autumn holds the mean of both.
"""

from dataclasses import dataclass

import numpy as np

from .models import Auto, Model, has_season
from .reading.grid import Grid
from .reading.source import TableError, note


@dataclass(frozen=True)
class Observations:
    """Flat arrays in order of `series` and `steps`, and the `lengths` of the series in such steps.

    `refused` gives the reason for each series that has no logarithm, or that holds a value which
    its family cannot produce.
    """

    series: np.ndarray
    steps: np.ndarray
    values: np.ndarray
    regressors: np.ndarray
    lengths: np.ndarray
    refused: dict[int, str]


def model_steps(spec: Model, grid: Grid, series: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The model's step for any positions on the grid, past or future."""
    if not _keeps_to_clocks(spec, grid):
        return positions
    now, first = (grid.times(series, at) for at in (positions, np.zeros_like(positions)))
    change = (grid.records.on_clocks(now) - now) - (grid.records.on_clocks(first) - first)
    return np.maximum(positions + (change.view(np.int64) / grid.step.size).astype(np.int64), 0)


def clock_times(spec: Model, grid: Grid, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """What the local clocks show at any of the model's steps."""
    times = grid.times(series, steps)
    if not _keeps_to_clocks(spec, grid):
        return grid.records.on_clocks(times)
    first = grid.times(series, np.zeros_like(steps))
    return times + (grid.records.on_clocks(first) - first)


def _keeps_to_clocks(spec: Model, grid: Grid) -> bool:
    clock = grid.records.clock
    may_change = bool(clock.zone) and not clock.local and grid.step.unit == "microsecond"
    return may_change and has_season(spec)


def observe(spec: Model, grid: Grid, log: bool) -> Observations:
    """The observations of every series. A value counts only if its regressors are known."""
    records = grid.records
    records.source.check_flag("log", log)
    series, regressors = records.series, records.regressors
    known = np.isfinite(regressors).all(axis=1)
    values = np.where(known, records.values, np.nan)
    refused = {}
    if (family := getattr(spec, "_observed", None)) is not None:
        if log:
            option = records.source.option("log", True)
            raise TableError(f"a family has a link of its own, so leave out {option}")
        with np.errstate(invalid="ignore"):
            wrong = np.isfinite(values) & family.is_impossible(values)
        need = f"the family needs {family.values}"
        refused = _refused(grid, values, wrong, need, "choose another")
    elif log:
        need = f"{records.source.option('log', True)} needs values above zero"
        refused = _refused(grid, values, values <= 0, need, "leave the option out")
        values = np.where(np.isin(series, list(refused)), np.nan, values)
        values = values if isinstance(spec, Auto) else np.log(values)  # Auto takes logs itself.
    steps, lengths = model_steps(spec, grid, series, grid.positions), grid.lengths
    if np.any(steps != grid.positions):
        note(
            "the clocks change, and the seasons keep to them; if they should not, give times in UTC"
        )
        inside, lengths = grid.positions < lengths[series], lengths.copy()
        np.maximum.at(lengths, series[inside], steps[inside] + 1)
        span = steps.max() + 1
        keys, shared = np.unique(series * span + steps, return_inverse=True)
        series, steps = np.divmod(keys, span)
        means = np.stack([group_means(shared, x) for x in (values, *regressors.T)], axis=1)
        values, regressors = means[:, 0], means[:, 1:]
        if family is not None and family.is_discrete:  # The mean of two counts may not be whole.
            values = np.round(values)
    return Observations(series, steps, values, regressors, lengths, refused)


def _refused(
    grid: Grid, values: np.ndarray, wrong: np.ndarray, need: str, cure: str
) -> dict[int, str]:
    """For each series with a value that is `wrong`, a reason that names the first."""
    records, bad = grid.records, np.flatnonzero(wrong)
    series, first = np.unique(records.series[bad], return_index=True)
    return {
        int(each): f"{need}, but {records.name(each)!r} has {values[at]:g} at "
        f"{records.time(at)}; {cure}"
        for each, at in zip(series, bad[first], strict=True)
    }


def group_means(groups: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    """The mean of the values that are not NaN, in each of at least `count` groups."""
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        sums = np.bincount(groups, np.where(seen, values, 0), count)
        return sums / np.bincount(groups, seen, count)
