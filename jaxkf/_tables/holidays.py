"""A table's calendar: its holidays and the days of its months, as features at a model's steps."""

import re
from typing import Any

import narwhals as nw
import numpy as np

from .._auto.events import Calendar, Columns, as_features, calendar_of, columns_at, possible_starts
from .._auto.features import Features
from .job import Job
from .models import Auto
from .reading.cells import is_number
from .reading.dates import readings
from .reading.source import Options, Source, TableError, from_frame, key, listed, mention, note
from .reading.times import Field, read_times

_DAY = np.timedelta64(1, "D")
# A named model's weights have a flat prior, so it gets only a few features that cannot coincide.
_FOR_NAMED_MODELS = {
    "holiday": ["holiday"],
    "weekend_holiday": ["holiday early in a weekend", "holiday late in a weekend"],
    "working_weekend": ["working weekend"],
    "day_before": ["day before"],
    "day_after": ["day after"],
}
_MOST_EVENTS_FOR_NAMED_MODELS = 40
# Steps are taken to be dated in an unusual way if that lowers Akaike's criterion by this much.
_LEAST_EVIDENCE = 4.0
# With fewer months than this, a day of the month cannot be told from an outlier.
_MIN_MONTHS = 2.8
_LONGEST_EVENT = 366  # In days.
_NAMES_OF_NAMES = ("name", "event", "holiday", "eventname", "holidayname", "title")
_NAMES_AN_END = re.compile("end|last|until|stop|^to|to$")


def has_days(job: Job) -> bool:
    """Whether the steps are days of the calendar, and a season is wanted."""
    return bool(_is_dated(job) and job.spec.periods and job.grid.step.duration == _DAY)


def _is_dated(job: Job) -> bool:
    return job.grid.step.unit != "number" and not job.grid.records.clock.elapsed


def _distinct_times(job: Job, series: Any, steps: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times that the clocks show at some steps, and each step's place among them."""
    series, steps = np.broadcast_arrays(series, steps)
    times, rows = np.unique(job.clock_times(series.ravel(), steps.ravel()), return_inverse=True)
    return times, rows.reshape(steps.shape)


def month_days_at(job: Job, series: Any, steps: np.ndarray) -> tuple[Features, np.ndarray]:
    """Any days of the month, with a row for each distinct time; and the row of each step."""
    if not has_days(job):
        return as_features({}, 1), np.zeros(steps.shape, np.int32)
    times, rows = _distinct_times(job, series, steps)
    days, month = times.astype("M8[D]"), times.astype("M8[M]")
    first, last = month.astype("M8[D]"), (month + np.timedelta64(1, "M")).astype("M8[D]") - _DAY
    dates = {("day of the month", f"day {x + 1}"): first + x * _DAY for x in range(31)}
    ends = {  # Accounts are settled on these.
        "last day": last,
        "last day but one": last - _DAY,
        "first weekday": np.busday_offset(first, 0, "forward"),
        "last weekday": np.busday_offset(last, 0, "backward"),
    }
    dates |= {("end of the month", name): x for name, x in ends.items()}
    # The first row is one of zeros, for the series that are too short.
    columns = {label: np.append(0, days == x) for label, x in dates.items()}
    is_long = job.grid.lengths[series] >= _MIN_MONTHS * job.grid.step.periods[1] / 12
    return as_features(columns, 1 + len(times)), ((1 + rows) * is_long).astype(np.int32)


def holidays_at(job: Job, series: Any, steps: np.ndarray) -> tuple[Features, np.ndarray]:
    """The same for the holidays."""
    source, given = job.grid.records.source, job.holidays
    if given is None:
        return as_features({}, 1), np.zeros(steps.shape, np.int32)
    option = source.option("holidays", given if isinstance(given, str) else "...")
    if not _is_dated(job):
        raise TableError(
            f"{option} needs dates, and this table's times are none; name the column of dates with "
            f"{source.option('time', 'COLUMN')}, or leave the option out"
        )
    (times, rows), step = _distinct_times(job, series, steps), job.grid.step.duration
    if nw.dependencies.is_into_dataframe(given):
        given = events_in(from_frame(given, Options()))
    try:
        calendar = calendar_of(given, times)
    except (ValueError, ModuleNotFoundError) as error:
        raise TableError(f"{option}: {error}") from None
    if len(starts := possible_starts(times, step)) > 1:
        chosen = _datings(job, np.unique(series), starts, calendar)
        times, places = np.unique(np.stack(starts)[chosen[series], rows], return_inverse=True)
        rows = places.reshape(rows.shape)
    columns = columns_at(times, step, calendar)
    # A table that grows every night keeps its program if it has columns for the holidays to come.
    # Shorter steps than days mostly span so few holidays that such columns would double the work.
    if not isinstance(job.spec, Auto) or step < _DAY:
        columns = {label: x for label, x in columns.items() if x.any()}
    if not isinstance(job.spec, Auto):
        columns = _for_named_model(columns, calendar, option)
    return as_features(columns, len(times)), rows.astype(np.int32)


def _datings(job: Job, members: np.ndarray, starts: list[Any], calendar: Calendar) -> np.ndarray:
    """For each series, which of the `possible_starts` of the steps its values bear out.

    That is the one whose holidays explain the most of the changes from one value to the next.
    """
    grid, records, times = job.grid, job.grid.records, starts[0]
    tables = (columns_at(x, grid.step.duration, calendar).items() for x in starts)
    named = (
        {label: x for label, x in table if label[0] == "named" and x.any()} for table in tables
    )
    columns = [as_features(x, len(times)).values for x in named]
    # Without evidence, a week starts on Monday, and any other date is the last of its week.
    is_monday = (times[0].astype("M8[D]").astype(int) + 3) % 7 == 0
    usual = int(not is_monday and grid.step.unit != "month")
    prices = _LEAST_EVIDENCE * (np.arange(len(starts)) != usual)
    given = np.column_stack([records.regressors, records.values])
    used = np.flatnonzero(np.isfinite(given).all(axis=1) & np.isin(records.series, members))
    series = records.series[used]
    rows = np.searchsorted(times, job.clock_times(series, grid.positions[used]))
    chosen = np.zeros(len(grid.lengths), int)
    for member in members:
        own = slice(*np.searchsorted(series, [member, member + 1]))
        changes = np.diff(given[used[own]], axis=0)
        misfits = [_misfit(np.diff(x[rows[own]], axis=0), changes) for x in columns]
        chosen[member] = np.argmin(misfits + prices)
    return chosen


def _misfit(holidays: np.ndarray, given: np.ndarray) -> float:
    """Akaike's criterion for the last column of `given`, on its others and on the holidays."""
    sizes = np.max(abs(given), axis=0, initial=0)
    given = given / np.where(sizes > 0, sizes, 1)
    A = np.column_stack([holidays, given[:, :-1], np.ones(len(given))])
    weights, _, rank, _ = np.linalg.lstsq(A, given[:, -1])
    squares = np.sum((given[:, -1] - A @ weights) ** 2)
    return float(len(A) * np.log(squares + np.finfo(float).eps) + 2 * rank)


def note_holidays(job: Job, features: Features) -> None:
    """Tell which of the holidays fall within the table."""
    if job.holidays is None:
        return
    columns = zip(features.names, features.groups, map(np.any, features.values.T), strict=True)
    met = {name: group for name, group, is_met in columns if is_met}
    if met:
        named = [name for name, group in met.items() if group == "named"]
        mention(f"the holidays are {listed(named or list(met), 4)}")
    else:
        note("none of the holidays falls within the table's times, so they change nothing")


def _for_named_model(columns: Columns, calendar: Calendar, option: str) -> Columns:
    if calendar.code is None:  # One's own events may have nothing in common.
        wanted = {name: [x] for (group, name), x in columns.items() if group == "named"}
    else:
        wanted = {
            name: [x for label, x in columns.items() if label[1] in own]
            for name, own in _FOR_NAMED_MODELS.items()
        }
    columns = {(name, name): np.sum(each, axis=0) for name, each in wanted.items() if each}
    if len(columns) > _MOST_EVENTS_FOR_NAMED_MODELS:
        raise TableError(
            f"{option} names {len(columns)} events, and a named model takes "
            f"{_MOST_EVENTS_FOR_NAMED_MODELS}; give events of one kind the same name, or use auto"
        )
    return columns


def events_in(source: Source) -> Calendar:
    """The events of a table with a column of dates, and perhaps one of last days and of names."""
    samples = {column: source.sample(column) for column in source.schema}
    dated = [x for x, cells in samples.items() if 2 * sum(map(_is_date, cells)) > len(cells)]
    texts = [x for x, cells in samples.items() if x not in dated and not all(map(is_number, cells))]
    texts = [x for x in texts if key(x) in _NAMES_OF_NAMES] or texts
    if not 1 <= len(dated) <= 2 or len(texts) > 1:
        raise TableError(
            "the events need a column of dates such as 2024-12-25, and may have one of their last "
            f"days and one of their names, headed name; got the columns {listed(list(samples))}"
        )
    if unused := [x for x, cells in samples.items() if cells and x not in dated + texts]:
        note(f"the events' columns {listed(unused)} are not used")
    first, last = (_days_in(source, column) for column in (dated[0], dated[-1]))
    if _NAMES_AN_END.search(key(dated[0])) and np.any(last < first) and not np.any(last > first):
        first, last, dated = last, first, dated[::-1]
    last = np.where(np.isnat(last), first, last)
    names = source.text(texts[0]) if texts else [""] * len(first)
    events: dict[str, list[np.ndarray]] = {}
    first_spellings: dict[str, str] = {}
    for row, (name, start, end) in enumerate(zip(names, first, last, strict=True)):
        if np.isnat(start) and not name:
            continue
        if np.isnat(start):
            raise source.error(row, dated[0], "an event has no date; fill it in, or drop the row")
        if not 0 <= (end - start).astype(int) < _LONGEST_EVENT:
            complaint = "an event must end on or after its first day, and within a year; correct it"
            raise source.error(row, dated[-1], complaint)
        days = np.arange(start, end + _DAY)
        name = " ".join(name.split()) or "event"
        events.setdefault(first_spellings.setdefault(name.casefold(), name), []).append(days)
    try:
        return calendar_of({name: np.concatenate(x) for name, x in events.items()}, first)
    except ValueError as error:
        raise TableError(str(error)) from None


def _is_date(cell: str) -> bool:
    return bool(readings(cell)) or (cell.isdecimal() and len(cell) == 8)


def _days_in(source: Source, column: str) -> np.ndarray:
    clock = read_times(source, (Field(column, "date"),))
    if clock.values.dtype.kind != "M":
        raise source.error(None, column, "these are no dates; write them as 2024-12-25")
    return clock.on_clocks(clock.values, source.backend).astype("M8[D]")
