"""Backtest one model or several on the same origins, and tell how they compare."""

from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np

from .answer import Answer, unique_name
from .backtest import backtest_grid, naive_period
from .intervals import checked_levels, percent
from .models import forecaster_for, model_name
from .reading.grid import Grid
from .reading.source import TableError, mention, note, on_trial

_SCORES = ("mase", "smape", "coverage")


@dataclass(frozen=True)
class Comparison:
    """For each model by its name, the scores and the forecasts; and the name of the best."""

    scores: dict[str, Answer]
    forecasts: dict[str, Answer]
    best: str


def compare(
    specs: Any, grid: Grid, steps: int, level: Any, *, period: int | None = None, **settings: Any
) -> Comparison:
    """Backtest a model, or each of a list. The `settings` are those of `backtest_grid`."""
    specs = list(specs) if isinstance(specs, list | tuple) else [specs]
    if not specs:
        raise TableError("spec is an empty list; give at least one model")
    with on_trial():  # a mistake in the last model should not wait for the fits of the others
        models = [forecaster_for(grid, spec, settings.get("family")) for spec in specs]
    period, levels = naive_period(grid, models, period), checked_levels(grid.records.source, level)
    scores: dict[str, Answer] = {}
    forecasts: dict[str, Answer] = {}
    for spec in specs:
        name = unique_name(model_name(spec), scores)
        scores[name], forecasts[name] = backtest_grid(
            spec, grid, steps, levels, period=period, **settings
        )
    return Comparison(scores, forecasts, _judged(scores, levels[-1], period))


def stacked(answers: dict[str, Answer]) -> nw.DataFrame[Any]:
    """The frame of one model's answer; or those of several, with a column that names the model."""
    if len(answers) == 1:
        return next(iter(answers.values())).frame()
    frames = nw.concat([answer.frame(model=name) for name, answer in answers.items()])
    series = np.concatenate([answer.series for answer in answers.values()])
    return nw.maybe_reset_index(frames[np.argsort(series, kind="stable")])


def _judged(scores: dict[str, Answer], level: float, period: int) -> str:
    """Tell how each forecast did, and name the best model."""
    working = {name: answer for name, answer in scores.items() if answer.delivered.any()}
    called = {name: name if len(scores) > 1 else "the model" for name in scores}
    ranked = _note_means(working, called, level, period) or list(working or scores)
    for name, answer in working.items():
        columns = answer.columns
        # The errors of a constant series are those of rounding, which its sMAPE shows.
        worse = (columns["mae"] > columns["naive_mae"] * (1 + 1e-9)) & (columns["smape"] > 1e-9)
        if worse.any():
            overall = "on average, and " * bool(
                np.nansum(columns["mase"] - columns["naive_mase"]) > 0
            )
            which = answer.records.names(np.flatnonzero(worse))
            note(f"{called[name]} does worse than the naive forecast {overall}for {which}")
    return ranked[0]


def _note_means(
    scores: dict[str, Answer], called: dict[str, str], level: float, period: int
) -> list[str]:
    """Tell the means over the series that every model could score; give the models, best first."""
    columns = {name: answer.columns for name, answer in scores.items()}
    shared = np.isfinite([each[score] for each in columns.values() for score in _SCORES]).all(0)
    if not scores or not shared.any():
        return []

    def means(name: str, prefix: str = "") -> str:
        mase, smape, coverage = (columns[name][prefix + s][shared].mean() for s in _SCORES)
        return (
            f"MASE {mase:.3f}, sMAPE {smape:.2f}, {coverage:.1%} in the {percent(level)}% interval"
        )

    ranked = sorted(columns, key=lambda name: columns[name]["mase"][shared].mean())
    naive = f"the seasonal naive forecast, of period {period}," if period > 1 else "the last value"
    for name in ranked:
        mention(f"over {shared.sum():,} series, {called[name]} has {means(name)}")
    mention(f"{naive} has {means(ranked[0], 'naive_')}")
    if len(ranked) > 1:
        mention(f"of these models, {ranked[0]} has the lowest MASE")
    return ranked
