"""A model for a grid, and what it sees: the values or their logarithms, each at one of its steps.

A model's steps are the grid's, except that a season keeps to the local clocks. The hour that they
skip in spring is then a gap, and the one that they repeat in autumn holds the mean of both.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .answer import Answer, Levels
from .models import Auto, has_season
from .reading.grid import Grid
from .reading.source import TableError, note


class Observations(NamedTuple):
    """Flat arrays in order of `series` and `steps`, and the series' `lengths` in such steps."""

    series: np.ndarray
    steps: np.ndarray
    values: np.ndarray
    regressors: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True)
class Job:
    """A model to run on every series of a grid, and what is wanted of it."""

    spec: Any  # It is `Components` or `Auto`.
    grid: Grid
    levels: Levels
    log: bool = False
    total: bool = False
    parts: bool = False
    drawing: bool = False  # Whether the answer is to have the extras for a picture.
    notes: bool = True  # Whether to tell what the fits have shown.

    @property
    def holidays(self) -> Any:
        return self.grid.records.source.options.get("holidays")

    @property
    def level_array(self) -> np.ndarray:
        return np.array(list(self.levels.values()))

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
        records.source.check_flag("log", self.log)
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


def group_means(groups: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    """The mean of the values that are not NaN, in each of at least `count` groups."""
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        sums = np.bincount(groups, np.where(seen, values, 0), count)
        return sums / np.bincount(groups, seen, count)
