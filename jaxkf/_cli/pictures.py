"""A picture of the first few series of an answer."""

import warnings
from types import SimpleNamespace
from typing import Any, BinaryIO

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from .. import plots
from .._tables.answer import Answer, percent
from .._tables.auto import MAX_SERIES_DRAWN_IN_PARTS
from .._tables.models import squeezed
from .._tables.reading.grid import Grid
from .._tables.reading.source import note
from .._tables.reading.steps import MONDAY

_MOST_ORIGINS = 200
_MIN_PART_DRAWN = 0.01  # A part's range must be this share of the widest one's.
_STYLE: Any = {"text.parse_math": False, "date.converter": "concise"}


def draw(command: str, answer: Answer, grid: Any, own: dict, suffix: str, stream: BinaryIO) -> None:
    """Draw what suits the command and its `own` options. The figure belongs to no window."""
    level = own.get("level", [0.95])[-1]
    pictures = dict(fit=_innovations, smooth=_components, forecast=_forecasts, backtest=_backtests)
    picture: Any = pictures.get(command, _regressions)
    most = 6 if command in ("forecast", "backtest") else 4
    if answer.chosen is not None:
        picture, most = _in_parts, MAX_SERIES_DRAWN_IN_PARTS
    chosen = np.flatnonzero(answer.delivered)[:most].tolist()
    if len(chosen) < answer.delivered.sum():
        note(f"the picture shows the first {len(chosen)} series")
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(layout="constrained")
        picture(figure, answer, grid, chosen, level)
        figure.suptitle(_caption(command, answer, own, level), wrap=True)
        figure.savefig(stream, format=suffix[1:].lower(), dpi=120)


def _caption(command: str, answer: Answer, own: dict[str, Any], level: float) -> str:
    """The model, and what the shading holds."""
    regressors = _printable(", ".join(answer.records.roles.regressors))
    if command == "regress":
        model = f"regression on {regressors}" if regressors else "polynomial of the best order"
    else:
        model = squeezed(own["model"]) + " on logs" * own["log"]
        model += f", {squeezed(own['family'])}" if own["family"] else ""
        model += f", with {regressors}" if regressors else ""
    return f"{model}; {percent(level)}% {'bands' if command == 'fit' else 'intervals'}"


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))[:60]


def _shown(answer: Answer, times: np.ndarray) -> np.ndarray:
    """Times for an axis: on the local clocks, and durations in hours."""
    if answer.records.clock.elapsed:
        return (times - MONDAY) / np.timedelta64(1, "h")
    return answer.records.on_clocks(times)


def _panels(figure: Figure, rows: int, columns: int, **options: Any) -> Any:
    figure.set_size_inches(max(4.2 * columns + 1.5, 9), 2.5 * rows + 1)
    return figure.subplots(rows, columns, squeeze=False, **options)


def _one_panel_each(figure: Figure, count: int) -> Any:
    columns = 1 + (count > 3)
    axes = _panels(figure, -(-count // columns), columns).ravel()
    for ax in axes[count:]:
        ax.remove()
    return axes[:count]


def _title(ax: Any, answer: Answer, series: int) -> None:
    name = _printable(answer.records.name(series))
    ax.set_title(name if answer.statuses[series] == "OK" else f"{name} ({answer.statuses[series]})")


def _estimate(answer: Answer, rows: Any) -> Any:
    mean, std, *ends = (answer.columns[name][rows] for name in ("mean", "std", "lower", "upper"))
    return SimpleNamespace(mean=mean, std=std, interval=lambda _: ends)


def _past(grid: Grid, series: int) -> tuple[np.ndarray, np.ndarray]:
    positions = np.arange(grid.lengths[series])
    own = (grid.records.series == series) & (grid.positions < len(positions))
    values = np.full(len(positions), np.nan)
    values[grid.positions[own]] = grid.records.values[own]
    return grid.times(np.full_like(positions, series), positions), values


def _forecast(
    ax: Any, answer: Any, grid: Grid, series: int, level: float, least_history: int
) -> tuple[np.ndarray, int]:
    """Draw the end of a series and its forecast. Give their times, and how many are past."""
    rows = answer.series == series
    times, values = (x[-max(10 * rows.sum(), least_history) :] for x in _past(grid, series))
    times = _shown(answer, np.concatenate([times, answer.times[rows]]))
    plots.forecast(_estimate(answer, rows), values, times, level=level, ax=ax)
    _title(ax, answer, series)
    return times, len(values)


def _forecasts(figure: Figure, answer: Any, grid: Grid, chosen: list[int], level: float) -> None:
    for ax, series in zip(_one_panel_each(figure, len(chosen)), chosen, strict=True):
        _forecast(ax, answer, grid, series, level, least_history=200)


def _in_parts(figure: Figure, answer: Any, grid: Grid, chosen: list[int], level: float) -> None:
    """Draw auto's forecast or smoothed past of each series, and under it the parts that matter."""
    parts = {series: answer.extras[series] for series in chosen}
    sizes = [{name: np.ptp(x) for name, x in own.items()} for own in parts.values()]
    names = [
        name
        for name in sizes[0]
        if name == "level" or any(x[name] > _MIN_PART_DRAWN * max(x.values()) for x in sizes)
    ]
    heights = [2] + [1] * len(names)
    panels = _panels(figure, len(heights), len(chosen), sharex="col", height_ratios=heights)
    figure.set_figheight(4 + 1.5 * len(names))
    for (top, *below), series in zip(panels.T, chosen, strict=True):
        if "outlier" in answer.columns:  # The series was smoothed, and its outliers get a ring.
            rows = answer.series == series
            times, observed = _shown(answer, answer.times[rows]), answer.columns["observed"][rows]
            plots.bands(_estimate(answer, rows), times, data=observed, level=level, ax=top)
            odd, past = answer.columns["outlier"][rows], len(times)
            top.plot(times[odd], observed[odd], "o", color="C3", fillstyle="none")
            _title(top, answer, series)
        else:
            times, past = _forecast(top, answer, grid, series, level, least_history=400)
        top.set_xlabel(answer.chosen[series].replace("; ", "\n", 1), fontsize="small")
        for ax, name in zip(below, names, strict=True):
            part = parts[series][name][-len(times) :]
            ax.plot(times[:past], part[:past], color="0.25", linewidth=0.8)
            ax.plot(times[past - 1 :], part[past - 1 :], color="C0", linewidth=1)
            ax.set_ylabel(_printable(name)[:20])


def _backtests(figure: Figure, answer: Any, grid: Grid, chosen: list[int], level: float) -> None:
    axes = _one_panel_each(figure, len(chosen))
    for ax, series in zip(axes, chosen, strict=True):
        own = answer.series == series
        times, values = _past(grid, series)
        scored = np.sum(times > answer.origins[own].min())
        times, values = (x[-max(2 * scored, 60) :] for x in (times, values))
        ax.plot(_shown(answer, times), values, ".-", color="0.25", linewidth=0.8, markersize=3)
        origins = np.unique(answer.origins[own])
        for origin in origins[-_MOST_ORIGINS:]:
            rows = own & (answer.origins == origin)
            x, marker = _shown(answer, answer.times[rows]), "." if rows.sum() == 1 else ""
            ax.plot(x, answer.columns["naive"][rows], "--", color="C1", linewidth=1, marker=marker)
            plots.bands(_estimate(answer, rows), x, level=level, ax=ax, color="C0", marker=marker)
        # One wide interval from an early origin must not flatten the rest.
        lines = np.concatenate([values, answer.columns["mean"][own]])
        low, high = np.nanmin(lines), np.nanmax(lines)
        if (span := high - low) > 0:
            ax.set_ylim(np.clip(ax.get_ylim(), low - span / 2, high + span / 2))
        _title(ax, answer, series)
        mase = [answer.summary.columns[name][series] for name in ("mase", "naive_mase")]
        if np.isfinite(mase).all():
            ax.set_title(f"{ax.get_title()}: MASE {mase[0]:.2f}, naive {mase[1]:.2f}")
    names = ["observed", "seasonal naive", "forecast"]
    figure.legend(axes[0].lines[:3], names, loc="outside lower center", ncols=3, frameon=False)


def _components(figure: Figure, answer: Any, _: Grid, chosen: list[int], level: float) -> None:
    names = [name for name in answer.columns if f"{name}_std" in answer.columns]
    panels = _panels(figure, len(names), len(chosen), sharex="col")
    for axes, series in zip(panels.T, chosen, strict=True):
        rows = answer.series == series
        own = {name: column[rows] for name, column in answer.columns.items()}
        parts = {name: SimpleNamespace(mean=own[name], std=own[f"{name}_std"]) for name in names}
        data = None if answer.parts_are_signals else own["observed"]
        times = _shown(answer, answer.times[rows])
        plots.components(parts, times, data=data, level=level, axes=axes)
        _title(axes[0], answer, series)


def _innovations(figure: Figure, answer: Any, grid: Grid, chosen: list[int], level: float) -> None:
    for axes, series in zip(_panels(figure, len(chosen), 3), chosen, strict=True):
        times, errors = _shown(answer, _past(grid, series)[0]), answer.extras[series]
        if np.isfinite(errors).sum() > 1:
            plots.innovations(errors, times, level=level, axes=axes)
        _title(axes[0], answer, series)


def _regressions(figure: Figure, answer: Any, _: None, chosen: list[int], level: float) -> None:
    panels = _panels(figure, len(chosen), 1 + bool(answer.extras))
    for (ax, *beside), series in zip(panels, chosen, strict=True):
        rows, names = answer.series == series, answer.records.roles.regressors
        estimate = _estimate(answer, rows)
        if len(names) == 1:
            x, label = answer.records.regressors[rows, 0], names[0]
        elif names:
            x, label = estimate.mean, "prediction"
        else:
            x, label = _shown(answer, answer.times[rows]), " ".join(answer.records.roles.times)
        plots.bands(estimate, x, data=answer.columns["observed"][rows], level=level, ax=ax)
        ax.set_xlabel(label)
        _title(ax, answer, series)
        if beside:
            plots.evidence(answer.extras[series], ax=beside[0])
