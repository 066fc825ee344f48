"""Put records on a regular grid of times, where a skipped time is a gap."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .records import Records
from .source import TableError, note
from .steps import Step, given_step
from .times import DAY

MOST_STEPS = 10_000_000
"""In one series, gaps included."""
MOST_GAPS = 100_000_000
"""In all the series together."""
_SPARSE_STEPS, _SPARSE_SHARE = 100_000, 100
_STRAY_TIMES, _STRAY_STEPS, _STRAY_SPANS = 3, 100, 3


@dataclass(frozen=True)
class Grid:
    """Each record's `position` in its series, which starts at its first value.

    `lengths` runs to the last value of each series. Later records hold regressors to come.
    """

    records: Records
    step: Step
    positions: np.ndarray
    lengths: np.ndarray
    origins: np.ndarray
    rests: np.ndarray

    def times(self, series: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The times at any positions, past or future."""
        counts = self.origins[series] + positions * self.step.size
        if counts.dtype.kind == "f":  # so that three steps of 0.1 make 0.3
            return np.round(counts, 9 - int(np.log10(self.step.size)))
        return self.step.time(counts, self.rests[series])


def on_grid(records: Records) -> Grid:
    """Find the step, settle repeated times, and refuse a grid that only a mistake would make."""
    options = records.source.options
    if options.get("every") is None:
        step = _found_step(records)
    else:
        step = given_step(records.source, records.times)
        if not _lies_on(step, records):
            note(f"times between the steps were moved onto a grid of one every {step}")
            times = step.snap(records.times, nearest=options.get("duplicates") is None)
            records = replace(records, times=times)
    records = _without_duplicates(records)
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
    origins = counts[first] + 0 * step.size
    return Grid(records.take(kept), step, positions[kept], positions[last] + 1, origins, rests)


def _moves(step: Step, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """The records that are later than the one before in their series, and by how many units."""
    moves = np.diff(step.count(records.times))
    later = np.flatnonzero((np.diff(records.series) == 0) & (moves > 0))
    return later + 1, moves[later]


def _lies_on(step: Step, records: Records) -> bool:
    moves = _moves(step, records)[1]
    if isinstance(step.size, float):
        return bool(
            np.all(np.abs(moves / step.size - np.maximum(np.rint(moves / step.size), 1)) < 0.15)
        )
    return bool(step.fits(records.times, records.series).all() and not np.any(moves % step.size))


def _found_step(records: Records) -> Step:
    times, series = records.times, records.series
    plain = Step("microsecond" if times.dtype.kind == "M" else "number", 1)
    later, moves = _moves(plain, records)
    if not len(moves):
        _without_duplicates(records)
        if plain.unit == "number":
            return plain
        option = records.source.option
        raise TableError(
            f"no series has two times, so the step is unknown; pass {option('every', 'STEP')} or, "
            f"if the rows were split up wrongly, {option('id', 'COLUMN')}"
        )
    if times.dtype.kind == "f":
        return _real_step(records, later, moves)
    months, weekdays = Step("month", 1), Step("weekday", 1)
    if plain.unit == "microsecond" and moves.min() >= 28 * DAY and months.fits(times, series).all():
        plain, (later, moves) = months, _moves(months, records)
    step = replace(plain, size=int(np.gcd.reduce(moves)))
    sizes, shares = np.unique(moves, return_counts=True)
    usual, typical = int(sizes[shares.argmax()]), np.median(moves)
    rare = np.mean(moves == step.size) < 0.05 and typical > 3 * step.size
    if rare or (usual > step.size and shares.max() >= 0.75 * len(moves)):
        raise _uneven(records, replace(plain, size=usual), later, moves)
    skips_weekends = step == Step("microsecond", DAY) and len(np.unique(times[later])) >= 10
    return weekdays if skips_weekends and weekdays.fits(times, series).all() else step


def _real_step(records: Records, later: np.ndarray, moves: np.ndarray) -> Step:
    """Times such as 0.1, 0.2 or 1990.083, 1990.167, which were rounded when they were saved."""
    short = moves[moves < 1.5 * moves.min()]
    size = float(moves.sum() / np.rint(moves / short.mean()).sum())
    step = Step("number", float(f"{size:.12g}"))
    if len(short) < 0.05 * len(moves) or not _lies_on(step, records):
        raise _uneven(records, Step("number", float(np.median(moves))), later, moves)
    return step


def _uneven(records: Records, usual: Step, later: np.ndarray, moves: np.ndarray) -> TableError:
    option, typical = records.source.option, float(np.median(moves))
    misfit = np.abs(moves / usual.size - np.rint(moves / usual.size))
    odd = np.argmax(misfit > min(misfit.max() / 2, 0.01))
    if usual.unit == "microsecond" and typical > 27 * DAY and usual.size % (7 * DAY):
        usual = Step("month", max(round(typical / (30.44 * DAY)), 1))
        days = records.times.astype("M8[D]") - records.times.astype("M8[M]")
        if len(strays := np.flatnonzero(days[later] != np.sort(days)[len(days) // 2])):
            odd = strays[0]
    cure = f"correct it, or set the step, as in {option('every', str(usual))}"
    if usual.unit == "number":
        cure += f"; for numbers that stand for dates, pass {option('dates', 'excel')} or unix"
    record = later[odd]
    return records.error(
        record,
        f"the times are not evenly spaced: {records.time(record)} follows "
        f"{records.time(record - 1)} in series {records.name(records.series[record])!r}; {cure}",
    )


def _without_duplicates(records: Records) -> Records:
    repeats = (np.diff(records.series) == 0) & (records.times[1:] == records.times[:-1])
    if not repeats.any():
        return records
    source, how = records.source, records.source.options.get("duplicates")
    if how is None:
        record = np.argmax(repeats) + 1
        raise records.error(
            record,
            f"series {records.name(records.series[record])!r} has the time {records.time(record)} "
            f"twice, here and in {source.row(records.row(record - 1))}; combine such rows with "
            f"{source.option('duplicates', 'sum')} (or mean, first, last) or, if they belong to "
            f"different series, pass {source.option('id', 'COLUMN')}",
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
        return total / count if how == "mean" else total + 0 * count

    merged = records.take(starts)
    for column, values in zip(merged.regressors.T, records.regressors.T, strict=True):
        column[:] = combined(values, "mean" if how == "sum" else how)
    return replace(merged, values=combined(records.values, how))


def _check_size(records: Records, step: Step, positions: np.ndarray, seen: np.ndarray) -> None:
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
        return records.error(
            stray,
            f"{records.time(stray)} lies {gaps[gap] + 1:,.0f} steps (one every {step}) from "
            f"{records.time(other)}, its neighbour in series {records.name(series[gap])!r}; {cure}",
        )

    longest, end = np.argmax(gaps), at[np.argmax(positions[at])]
    coarser = f"correct it, or take longer steps with {option('every', 'STEP')}"
    if positions[end] >= MOST_STEPS:
        limit = f"a series may span at most {MOST_STEPS:,} steps"
        raise refuse(
            np.argmax(gaps * (series[1:] == records.series[end])), f"{limit}, so {coarser}"
        )
    if gaps.sum() > MOST_GAPS:
        raise refuse(longest, f"a table may skip at most {MOST_GAPS:,} steps, so {coarser}")
    if allowed is not None:
        suspects = gaps > allowed
    else:
        sparse = positions[at[1:]] > np.maximum(
            _SPARSE_STEPS, _SPARSE_SHARE * np.bincount(series)[series[1:]]
        )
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
