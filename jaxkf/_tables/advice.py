"""Notes on results that hold as computed, but may not be what was wanted."""

from typing import Any

import numpy as np

from ..components import Components
from .answer import Answer
from .models import has_season, model_option
from .reading.grid import Grid
from .reading.source import note
from .reading.steps import Step

LAGS = 24
"""The autocorrelations that are tested: two years of months, or a day of hours."""
_P_VALUE = 1e-4
"""For one series. Tiny p-values are too common in short series, so many need a far smaller one."""
_LEAST_SHARE = 0.05
"""The sum of squared autocorrelations that matters, however long the series."""


def plainly_autocorrelated(test: Any, counts: np.ndarray, among: int) -> np.ndarray:
    """Which Ljung-Box tests, on so many values each, are beyond doubt `among` so many series."""
    return (test.p_value < _P_VALUE / among**2) & (test.statistic > _LEAST_SHARE * counts)


def note_autocorrelation(
    spec: Components, grid: Grid, answer: Answer, found: np.ndarray, log: bool
) -> None:
    """Name the series whose errors the model leaves a pattern in, and what it lacks."""
    records, series = grid.records, np.flatnonzero(found & (answer.statuses == "OK"))
    if not len(series):
        return
    cures = []
    if not has_season(spec):
        cures.append(f"adding {_season(grid.step)} to the model, if a pattern repeats")
    if not (log or spec._observed) and not np.any(
        records.values[np.isin(records.series, series)] <= 0
    ):
        cures.append(f"{records.source.option('log', True)}, if the swings grow with the level")
    if any(name.startswith("autoregression") for name in spec.states):
        cures.append("a further season, or an autoregression of higher order")
    else:
        cures.append("adding autoregression:1 to the model")
    cures.append(f"{model_option(records.source, 'auto')}, to forecast")
    note(
        f"the errors of {records.names(series)} are autocorrelated, so the model misses a pattern "
        f"and its forecasts and intervals may be far off; try {'; or '.join(cures)}"
    )


def _season(step: Step) -> str:
    """The component for the pattern that data of this step most often have."""
    if (period := step.period) is None:
        return "seasonal:PERIOD or cycle"
    if period % 1:
        return f"fourier:{period:.10g}:{min(int(period / 2), 3)}"
    return f"seasonal:{period:.0f}" if period <= 24 else f"fourier:{period:.0f}:4"


def note_early_ends(grid: Grid) -> None:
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
