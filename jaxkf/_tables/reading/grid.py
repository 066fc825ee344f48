"""Put records on a regular grid of times, where a skipped time is a gap."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .periods import found_step, on_given_step
from .records import Records
from .source import TableError, key
from .steps import TimeStep
from .suspects import counts_without_zeros, jumps_without_zeros

MOST_STEPS = 10_000_000  # The limit is for one series, gaps included.
MOST_GAPS = 100_000_000  # The limit is for all the series together.
_SPARSE_STEPS, _SPARSE_SHARE = 100_000, 100
_STRAY_TIMES, _STRAY_STEPS, _STRAY_SPANS = 3, 100, 3


@dataclass(frozen=True)
class Grid:
    """Records at whole steps from the first value of their series."""

    records: Records
    step: TimeStep
    positions: np.ndarray  # That of each record. Those beyond `lengths` hold regressors to come.
    lengths: np.ndarray  # The steps of each series, up to its last value.
    origins: np.ndarray  # With `rests`, each series' first time, as `TimeStep` counts it.
    rests: np.ndarray

    def times(self, series: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The times at any positions, past or future."""
        counts = self.origins[series] + positions * self.step.size
        if counts.dtype.kind == "f":  # so that three steps of 0.1 make 0.3
            return np.round(counts, 9 - int(np.log10(self.step.size)))
        return self.step.time(counts, self.rests[series])

    def rows_ahead(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The series and the position of each of the steps that follow each series."""
        series, ahead = rows_of(np.full(len(self.lengths), steps))
        return series, self.lengths[series] + ahead

    def values(self) -> np.ndarray:
        """The value at every step of one series after another, with NaN in the gaps."""
        series, starts = self.records.series, np.cumsum(self.lengths) - self.lengths
        values, inside = np.full(self.lengths.sum(), np.nan), self.positions < self.lengths[series]
        values[(starts[series] + self.positions)[inside]] = self.records.values[inside]
        return values

    def steps_behind(self) -> np.ndarray:
        """How far each series' last value lies before the last of the whole table."""
        records, size = self.records, self.step.size
        seen = ~np.isnan(records.values)
        if not seen.any():
            return np.zeros_like(self.lengths)
        span = self.step.count(records.times[seen]).max() - self.origins
        last = np.floor(span / size + 0.15) if isinstance(size, float) else span // size
        behind = np.minimum(last, 2 * MOST_STEPS).astype(np.int64) + 1 - self.lengths
        return np.where(np.bincount(records.series[seen], minlength=len(behind)), behind, 0)

    def to_latest(self) -> "Grid":
        """The grid on which every series runs on to the last value of the whole table."""
        behind = self.steps_behind()
        lengths = self.lengths + behind
        if lengths.max() > MOST_STEPS or lengths.sum() - len(self.positions) > MOST_GAPS:
            raise TableError(
                f"series {self.records.name(behind.argmax())!r} ends {behind.max():,} steps before "
                f"the table does, but a series may span at most {MOST_STEPS:,} steps and a table "
                f"skip {MOST_GAPS:,}; leave it out, or take longer steps"
            )
        return replace(self, lengths=lengths)


def on_grid(records: Records) -> Grid:
    """Find the step, settle repeated times, and refuse a grid that only a mistake would make."""
    source = records.source
    if source.options.get("every") is None:
        _stop_at_serial_dates(records)
        step = found_step(records)
    else:
        step, records = on_given_step(records)
    records = _without_duplicates(records)
    if step is None:
        raise TableError(
            f"no series has two times, so the step is unknown; pass "
            f"{source.option('every', 'STEP')} or, if the rows were split up wrongly, "
            f"{source.option('id', 'COLUMN')} or {source.option('id', 'none')}"
        )
    series, counts = records.series, step.count(records.times)
    starts = np.flatnonzero(np.diff(series, prepend=-1))
    ends = np.append(starts[1:], len(series)) - 1
    index, seen = np.arange(len(series)), ~np.isnan(records.values)
    first = np.minimum.reduceat(np.where(seen, index, ends[series]), starts)
    last = np.maximum.reduceat(np.where(seen, index, first[series]), starts)
    positions = np.rint((counts - counts[first][series]) / step.size)
    _check_size(records, step, positions, seen)
    positions = np.clip(positions, -1, 2 * MOST_STEPS).astype(np.int64)
    rests, kept = step.rests(records.times, series), positions >= 0
    origins = counts[first] + 0 * step.size  # They become floats if the step is one.
    grid = Grid(records.take(kept), step, positions[kept], positions[last] + 1, origins, rests)
    return _with_absent_steps_settled(grid)


def _stop_at_serial_dates(records: Records) -> None:
    """Refuse plain numbers that may be dates from 1968 to 2050, as a spreadsheet counts them."""
    source, times, name = records.source, records.times, records.clock.name
    if times.dtype.kind == "M" or key(name) in ("t", "step"):
        return
    if times.min() > 25_000 and times.max() < 55_000:
        fault = f"{records.time(0)} may be a spreadsheet's number for a date"
        dates, plain = source.option("dates", "excel"), source.option("every", 1)
        cure = f"if so, pass {dates}, and if not, give the step, as in {plain}"
        raise records.error(0, f"{fault}; {cure}")


def _with_absent_steps_settled(grid: Grid) -> Grid:
    """Take steps with no row as zeros or as gaps, and ask where the data could mean either."""
    records, source = grid.records, grid.records.source
    if (zero_fill := source.options.get("zero_fill")) is not None and not zero_fill:
        return grid
    count, lengths = len(grid.lengths), grid.lengths
    seen = np.isfinite(records.values)
    series, values = records.series[seen], records.values[seen]
    rows = np.bincount(records.series[grid.positions < lengths[records.series]], minlength=count)
    filled = np.bincount(series, minlength=count)
    # A pivot table has an empty cell where the long table that it was made from has no row.
    pivot = len(records.roles.values) > 1 and source.options.get("missing") is None
    rows_or_cells = np.where(filled > 0, filled, lengths) if pivot else rows
    counted = counts_without_zeros(series, values, count) & (lengths - rows_or_cells > 1)
    if zero_fill:
        grid = grid.to_latest()
        if pivot and counted.any():
            empty = np.isnan(records.values) & (grid.positions < grid.lengths[records.series])
            empty &= filled[records.series] > 0
            values = np.where(empty, 0, records.values)
            grid = replace(grid, records=replace(records, values=values))
        return _with_zeros(grid)
    # Amounts, such as takings, are in doubt if they jump about and have many separate gaps.
    gaps = np.bincount(records.series[1:][np.diff(grid.positions) > 1], minlength=count)
    absent, jumps = 1 - rows / lengths, jumps_without_zeros(series, values, count)
    sparse = (gaps > 2) & ((absent > 1 / 4) & (jumps > 0.4) | (absent > 1 / 2) & (jumps > 0.1))
    if len(doubtful := np.flatnonzero(counted | sparse)):
        at = doubtful[0]
        raise TableError(
            f"series {records.name(at)!r} has nothing for {lengths[at] - rows_or_cells[at]:,} of "
            f"its {lengths[at]:,} steps, and the table seems to leave out its zeros; "
            + source.zero_or_missing
        )
    return grid


def _with_zeros(grid: Grid) -> Grid:
    """Give each step that has no row the value zero. A row with no value stays missing."""
    records, (series, positions) = grid.records, rows_of(grid.lengths)
    span = 2 * MOST_STEPS + 1
    keys, wanted = records.series * span + grid.positions, series * span + positions
    before = np.searchsorted(keys, wanted, "right") - 1
    new = keys[before] != wanted
    if new.any() and records.roles.regressors:
        raise TableError(
            f"{np.count_nonzero(new):,} steps have no row, and so no regressors, without which "
            "their zeros would be left out; give them rows or, if their values are unknown, pass "
            + records.source.option("zero_fill", False)
        )
    order = np.argsort(np.concatenate([keys, wanted[new]]), kind="stable")
    filled = records.take(np.concatenate([np.arange(len(keys)), before[new]]))
    filled.values[len(keys) :] = 0
    times = np.concatenate([records.times, grid.times(series[new], positions[new])])
    positions = np.concatenate([grid.positions, positions[new]])
    records = replace(filled, times=times).take(order)
    return replace(grid, records=records, positions=positions[order])


def rows_of(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The series and the position of each row, where the series have these numbers of rows."""
    series = np.repeat(np.arange(len(lengths)), lengths)
    return series, np.arange(len(series)) - (np.cumsum(lengths) - lengths)[series]


def _without_duplicates(records: Records) -> Records:
    repeats = (np.diff(records.series) == 0) & (records.times[1:] == records.times[:-1])
    if not repeats.any():
        return records
    option, how = records.source.option, records.source.options.get("duplicates")
    if how is None:
        record = np.argmax(repeats) + 1
        earlier, later = records.values[:-1][repeats], records.values[1:][repeats]
        cure = f"combine such rows with {option('duplicates', 'sum')} or mean"
        if np.array_equal(earlier, later, equal_nan=True):
            cure = f"if such rows are copies, keep one with {option('duplicates', 'first')}"
            cure += f", and if not, add them with {option('duplicates', 'sum')}"
        raise records.error(
            record,
            f"{records.owner(record)} has the time {records.time(record)} twice, here and in "
            f"{records.source.row(records.row(record - 1))}; {cure}; but if they belong to "
            f"different series, pass {option('id', 'COLUMN')}, and if a further column is part of "
            f"the time, {option('time', 'COLUMN,COLUMN')}",
        )
    starts = np.flatnonzero(np.append(True, ~repeats))

    def combined(values: np.ndarray, how: str) -> np.ndarray:
        seen = ~np.isnan(values)
        if how in ("first", "last"):
            pick, blank = (np.minimum, len(values)) if how == "first" else (np.maximum, -1)
            at = pick.reduceat(np.where(seen, np.arange(len(values)), blank), starts)
            return np.append(values, np.nan)[at]
        count = np.add.reduceat(seen, starts, dtype=float)
        count[count == 0] = np.nan
        with np.errstate(invalid="ignore", over="ignore"):
            total = np.add.reduceat(np.where(seen, values, 0), starts)
        return total / count if how == "mean" else total + 0 * count  # With no values it is NaN.

    merged = records.take(starts)
    for column, values in zip(merged.regressors.T, records.regressors.T, strict=True):
        column[:] = combined(values, "mean" if how == "sum" else how)
    return replace(merged, values=combined(records.values, how))


def _check_size(records: Records, step: TimeStep, positions: np.ndarray, seen: np.ndarray) -> None:
    """Refuse at the longest gap, if it looks like a mistyped time or the grid is too large."""
    at = np.flatnonzero(seen)
    series = records.series[at]
    gaps = np.where(np.diff(series) == 0, np.diff(positions[at]) - 1, 0)
    if not len(gaps):
        return
    option, allowed = records.source.option, records.source.options.get("max_gap")

    def refuse(gap: Any, cure: str) -> TableError:
        before, after = at[gap], at[gap + 1]
        own = at[series == series[gap]]
        stray, other = (before, after) if 2 * np.sum(own <= before) < len(own) else (after, before)
        fault = f"{records.time(stray)} lies {gaps[gap] + 1:,.0f} steps (one every {step})"
        neighbour = f"{records.time(other)}, its neighbour in {records.owner(stray)}"
        return records.error(stray, f"{fault} from {neighbour}; {cure}")

    longest, end = np.argmax(gaps), at[np.argmax(positions[at])]
    coarser = f"correct it, or take longer steps with {option('every', 'STEP')}"
    if positions[end] >= MOST_STEPS:
        widest = np.argmax(gaps * (series[1:] == records.series[end]))
        raise refuse(widest, f"a series may span at most {MOST_STEPS:,} steps, so {coarser}")
    if gaps.sum() > MOST_GAPS:
        raise refuse(longest, f"a table may skip at most {MOST_GAPS:,} steps, so {coarser}")
    if allowed is not None:
        suspects = gaps > allowed
    else:
        most_steps = np.maximum(_SPARSE_STEPS, _SPARSE_SHARE * np.bincount(series)[series[1:]])
        sparse = positions[at[1:]] > most_steps
        suspects = np.isin(series[1:], series[1:][sparse])
        if gaps[longest] > _STRAY_STEPS:
            stray = _strays(step.count(records.times[at]))
            suspects |= (gaps > _STRAY_STEPS) & (stray[1:] != stray[:-1])
    if suspects.any():
        cure = f"correct it or, if it is right, pass {option('max_gap', int(gaps[longest]))}"
        raise refuse(np.argmax(gaps * suspects), cure)


def _strays(counts: np.ndarray) -> np.ndarray:
    """Which times are among the first or last few of the table, and far from all the rest."""
    distinct = np.unique(counts)
    if len(distinct) < 3 * _STRAY_TIMES:
        return np.zeros(len(counts), bool)
    low, high = distinct[_STRAY_TIMES], distinct[-1 - _STRAY_TIMES]
    reach = _STRAY_SPANS * float(high - low)
    return (counts < low - reach) | (counts > high + reach)
