"""A model for a grid, and what it sees: the values or their logarithms, each at one of its steps.

A model's steps are the grid's, except that a season keeps to the local clocks. The hour that they
skip in spring is then a gap, and the one that they repeat in autumn holds the mean of both.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .answer import Answer, Levels, checked_levels
from .models import Auto, forecaster_for, has_season
from .padding import Observations
from .reading.grid import Grid, rows_of
from .reading.source import TableError, note

NO_REGRESSORS = (
    "the regressors do not cover the {} steps to forecast; give them in rows with the future times "
    "and no value, or forecast fewer steps"
)


@dataclass(frozen=True)
class Job:
    """A model to run on every series of a grid, and what is wanted of it."""

    spec: Any  # It is `Components` or `Auto`.
    grid: Grid
    levels: Levels
    steps: int = 0  # How many to forecast.
    log: bool = False
    allow_negative: bool = False
    total: bool = False
    parts: bool = False
    drawing: bool = False  # Whether the answer is to have the extras for a picture.
    notes: bool = True  # Whether to tell what the fits have shown.

    def __post_init__(self) -> None:
        for name in "log", "allow_negative", "total", "parts":
            self.grid.records.source.check_flag(name, getattr(self, name))

    @property
    def holidays(self) -> Any:
        return self.grid.records.source.options.get("holidays")

    @property
    def level_array(self) -> np.ndarray:
        return np.array(list(self.levels.values()))

    @cached_property
    def past(self) -> np.ndarray:
        """The model's step for each position of one series after another."""
        return self.model_steps(*rows_of(self.grid.lengths))

    @cached_property
    def ahead(self) -> np.ndarray:
        """The model's steps that are to be forecast, (series, steps)."""
        count = len(self.grid.lengths)
        return self.model_steps(*self.grid.rows_ahead(self.steps)).reshape(count, self.steps)

    @cached_property
    def lacks_regressors(self) -> np.ndarray:
        """Whether each series lacks them at a step that is to be forecast."""
        records, lengths = self.grid.records, self.grid.lengths
        ahead = self.grid.positions - lengths[records.series]
        usable = (ahead >= 0) & (ahead < self.steps) & np.isfinite(records.regressors).all(axis=1)
        counts = np.bincount(records.series[usable], minlength=len(lengths))
        return (counts < self.steps) & bool(records.roles.regressors)

    def judge(self, answer: Answer, members: np.ndarray, status: Any, delivered: Any) -> None:
        """Enter the statuses of some fits. A series that cannot be forecast fails in any case."""
        answer.judge(members, status.name, status.message, delivered)
        lacking = members[self.lacks_regressors[members]]
        answer.judge(lacking, "NO_REGRESSORS", NO_REGRESSORS.format(self.steps), False)

    def model_steps(self, series: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The model's step for any positions on the grid, past or future."""
        if not self._keeps_to_clocks():
            return positions
        change = self._offsets(series, positions) - self._offsets(series, 0 * positions)
        change = change.view(np.int64) / self.grid.step.size
        return np.maximum(positions + change.astype(np.int64), 0)

    def steps_of(self, series: int) -> np.ndarray:
        """The model's step for each position in the past of one series."""
        positions = np.arange(self.grid.lengths[series])
        return self.model_steps(np.full_like(positions, series), positions)

    def clock_times(self, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """What the local clocks show at any of the model's steps."""
        times = self.grid.times(series, steps)
        if not self._keeps_to_clocks():
            return self.grid.records.on_clocks(times)
        return times + self._offsets(series, 0 * steps)

    def _keeps_to_clocks(self) -> bool:
        clock = self.grid.records.clock
        may_change = bool(clock.zone) and not clock.local and self.grid.step.unit == "microsecond"
        return may_change and has_season(self.spec)

    def _offsets(self, series: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """How far the local clocks are ahead of UTC."""
        times = self.grid.times(series, positions)
        return self.grid.records.on_clocks(times) - times

    def observe(self, answer: Answer) -> Observations:
        """The observations of every series. A value counts only if its regressors are known.

        The answer refuses a series that has no logarithm, or that its family cannot produce.
        """
        grid, records = self.grid, self.grid.records
        series, regressors = records.series, records.regressors
        option = records.source.option("log", True)
        values = np.where(np.isfinite(regressors).all(axis=1), records.values, np.nan)

        def refuse(wrong: np.ndarray, status: str, need: str, cure: str) -> None:
            refused, first = np.unique(series[wrong], return_index=True)
            found = (
                f"{records.name(series[at])!r} has {values[at]:g} at {records.time(at)}"
                for at in np.flatnonzero(wrong)[first]
            )
            answer.judge(refused, status, [f"{need}, but {x}; {cure}" for x in found], False)

        if (family := getattr(self.spec, "_observed", None)) is not None:
            if self.log:
                raise TableError(f"a family has a link of its own, so leave out {option}")
            with np.errstate(invalid="ignore"):
                wrong = np.isfinite(values) & family.is_impossible(values)
            refuse(wrong, "INVALID_DATA", f"the family needs {family.values}", "choose another")
        elif self.log:
            need = f"{option} needs values above zero"
            refuse(values <= 0, "NOT_POSITIVE", need, "leave the option out")
            values = np.where(answer.delivered[series], values, np.nan)
            if not isinstance(self.spec, Auto):  # Auto takes logs itself.
                values = np.log(values)
        steps, lengths = self.model_steps(series, grid.positions), grid.lengths
        if np.any(steps != grid.positions):
            cure = "if they should not, give times in UTC"
            note(f"the clocks change, and the seasons keep to them; {cure}")
            inside, lengths = grid.positions < lengths[series], lengths.copy()
            np.maximum.at(lengths, series[inside], steps[inside] + 1)
            span = steps.max() + 1
            keys, shared = np.unique(series * span + steps, return_inverse=True)
            series, steps = np.divmod(keys, span)
            means = np.stack([group_means(shared, x) for x in (values, *regressors.T)], axis=1)
            values, regressors = means[:, 0], means[:, 1:]
            if family is not None and family.is_discrete:
                values = np.round(values)  # The mean of two counts may not be whole.
        return Observations(series, steps, values, regressors, lengths)


def job_for(spec: Any, grid: Grid, level: Any, family: Any, **wanted: Any) -> Job:
    """The job that a user's options ask for."""
    spec, levels = forecaster_for(grid, spec, family), checked_levels(grid.records.source, level)
    return Job(spec, grid, levels, **wanted)


def group_means(groups: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    """The mean of the values that are not NaN, in each of at least `count` groups."""
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        sums = np.bincount(groups, np.where(seen, values, 0), count)
        return sums / np.bincount(groups, seen, count)
