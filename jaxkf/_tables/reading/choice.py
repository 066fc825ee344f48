"""The rule for the time: the reading that gives each series distinct and evenly spaced times."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .candidates import Candidate, Search, goes_round
from .dates import year_named
from .digits import part_hint
from .ids import guess_ids, series_numbers
from .kinds import column_kind
from .names import (
    TIME_NAMES,
    VALUE_NAMES,
    is_unnamed,
    may_name_a_month,
    names_a_time,
    names_no_time,
    part_named,
)
from .numbers import read_numbers
from .parts import PARTS, part_numbers
from .source import Source, TableError, key, listed, note, on_trial, several
from .steps import moves_in, share_even
from .times import Field, Reading, columns_of, read_times


class Rank(NamedTuple):
    """What speaks for a reading, the weightiest first. Names come in only near the end."""

    sure: bool
    """It can hardly be chance: it is stated, or is a date, or its parts fit into one another."""
    distinct: bool
    calendar: bool
    even: bool
    fineness: int
    """A year and a month beat the year alone, with the months as ids."""
    one_date_column: bool
    stated_fields: int
    hinted: bool
    runs_on: bool
    whole_cycle: bool
    fields: int
    preferred_name: int
    not_an_index: bool
    leading_count: bool
    """It is the first column, and counts up by one."""
    unit_steps: bool


@dataclass(frozen=True)
class Trial:
    """A candidate with the ids that it would leave, and how it then fares."""

    candidate: Candidate
    ids: list[str]
    series: np.ndarray
    rank: Rank


def choose_time(
    source: Source, kinds: dict[str, str], *, ids: list[str] | None, has_values: bool, timed: bool
) -> Reading:
    """The reading of the time among columns of these kinds; empty if the table has no times.

    `ids` and `has_values` are from the options. The x of a regression, which is not `timed`, may
    repeat and be uneven, and so is known by that name.
    """
    with on_trial():
        search = Search(source, kinds, given=False, ids=ids, has_values=has_values)
        dates = search.date_columns()
        if not timed and not dates and (named := [name for name in kinds if key(name) == "x"]):
            return (Field(named[0], "number"),)
        others = [n for n in search.samples if n not in dates and search.holds_years(n)]
        if len(dates) == 1 and not search.parts and not others and _varies(search, dates[0]):
            return (Field(dates[0], "date"),)  # the usual case, which needs no trial
        best = _best(search, dates)
        if best is None:
            _stop_if_like_a_time(search)
            return ()
        _stop_if_part_is_left(search, best)
    _note_guess(source, best)
    return best.candidate.reading


def given_time(source: Source, columns: list[str], ids: list[str] | None) -> Reading:
    """What each of the columns that the user named gives to the time."""
    if len(columns) < 2:
        return tuple(Field(column, "date") for column in columns)
    kinds = {column: column_kind(source, column) for column in columns}
    form, trials = source.options.get("dates") or "", []
    with on_trial():
        search = Search(source, kinds, given=True, ids=ids or [], has_values=True)
        for each in search.calendar_times():
            # A format or an order describes the columns as they stand side by side.
            described = each.reading[0].part == "year" and (
                "%" in form or form and len(columns) == 3
            )
            if len(each.reading) == len(columns) and not described:
                trials.append(_tried(search, each))
    if not trials:
        return tuple(Field(column, "text") for column in columns)
    best, *rivals = _leaders(trials)
    if any(each.candidate.columns != best.candidate.columns for each in rivals):
        best = next((t for t in (best, *rivals) if t.candidate.columns == columns), best)
    if rivals:
        cure = f"if that is wrong, say which step the rows have, as in {source.option('every', 'week')}"
        note(f"the time is read as {_described(best.candidate.reading)}; {cure}")
    return best.candidate.reading


def _varies(search: Search, column: str) -> bool:
    return len(set(search.samples.get(column, ()))) > 1 or key(column) == "ds"


def _best(search: Search, dates: list[str]) -> Trial | None:
    """The one reading that leads, or None if none will do."""
    source, dates = search.source, [name for name in dates if _varies(search, name)]
    try:
        trials = _eligible(search, list(search.calendar_times()))
    except TableError:
        if len(dates) < 2:
            raise
        raise _several_dates(source, dates) from None
    if not dates and not any(each.rank.sure and each.rank.distinct for each in trials):
        trials += _eligible(search, list(search.counted_times()))
    while trials:
        best, *rivals = _leaders(trials)
        unsettled = rivals or not (best.rank.distinct and best.rank.even)
        one_date = {each.candidate.columns[0] for each in rivals} == {best.candidate.columns[0]}
        if len(dates) > 1 and unsettled and best.candidate.columns[0] in dates and not one_date:
            raise _several_dates(source, dates)
        if rivals:
            raise _two_readings(source, best.candidate.reading, rivals[0].candidate.reading)
        signs = _signs_of_ids(search, best)
        if not signs:
            return best
        *shorter, column = best.candidate.columns
        if signs == 1:
            raise TableError(
                f"column {column!r} may number the series, or may be the "
                f"{best.candidate.reading[-1].part}; pass {source.option('id', ','.join([*best.ids, column]))} "
                f"or {source.option('time', ','.join([*shorter, column]))}"
            )
        trials = [each for each in trials if column not in each.candidate.columns]
    return None


def _leaders(trials: list[Trial]) -> list[Trial]:
    """The readings of the highest rank that differ in their times."""
    top, leaders = max(each.rank for each in trials), []  # type: ignore[var-annotated]
    for each in filter(lambda each: each.rank == top, trials):
        times = each.candidate.times
        if not any(np.array_equal(times, x.candidate.times, equal_nan=True) for x in leaders):
            leaders.append(each)
    return leaders


def _eligible(search: Search, candidates: list[Candidate]) -> list[Trial]:
    """The trials of those that are stated throughout, or else give distinct and even times."""
    trials = []
    for each in candidates:
        if all(each.stated):
            trials.append(_tried(search, each))
            continue
        alone, count = len(each.reading) == 1, len(np.unique(each.times))
        leading = _is_leading_count(search, each)
        if not search.leaves_values(each.columns) and len(search.kinds) == 1:
            continue
        if alone and not leading:
            fewest = 5 if each.reading[0].part == "number" else 3
            if count < fewest or names_no_time(each.columns[0]):
                continue
            if not search.leaves_values(each.columns):
                continue
            if share_even(moves_in(np.unique(each.times))) < 0.5:
                continue
        trial = _tried(search, each)
        if leading or (trial.rank.distinct and (trial.rank.even or not alone)):
            trials.append(trial)
    return trials


def _is_leading_count(search: Search, candidate: Candidate) -> bool:
    first, *later = candidate.reading
    if later or first.column != next(iter(search.kinds)) or key(first.column) in VALUE_NAMES:
        return False
    cells = search.source.text(first.column, slice(50))
    return all(map(str.isdecimal, cells)) and set(np.diff(list(map(int, cells)))) == {1}


def _tried(search: Search, candidate: Candidate) -> Trial:
    source, times, columns = search.source, candidate.times, candidate.columns
    ids = search.ids
    if ids is None:
        ids = guess_ids(source, search.without(*columns), columns, lambda: times)[0]
    series = series_numbers(source, ids)
    moves, (first, *later) = moves_in(times, series), candidate.reading
    last, stated = candidate.reading[-1], all(candidate.stated)
    calendar = first.part != "number"
    numbers = part_numbers(source, *last) if later else np.zeros(1)
    hint = part_hint(source, "") or ("month" if may_name_a_month(last.column) else "")
    name = key(first.column)
    rank = Rank(
        sure=stated or bool(later) or first.part == "date",
        distinct=bool(len(moves) and np.mean(moves > 0) > 0.95 and np.isnan(times).mean() < 0.5),
        calendar=calendar,
        even=share_even(moves) >= (0.5 if stated or later else 0.7),
        fineness=len(np.unique(times)) if calendar else 0,
        one_date_column=search.kinds[first.column] == "date",
        stated_fields=sum(candidate.stated[1:]) + bool(names_a_time(name) or part_named(name)),
        hinted=bool(later) and PARTS[last.part].precision == hint,
        runs_on=bool(later) and goes_round(source, candidate),
        whole_cycle=bool(later) and len(set(numbers[numbers >= 0])) == PARTS[last.part].cycle,
        fields=len(columns),
        preferred_name=-TIME_NAMES.index(name) if name in TIME_NAMES else -len(TIME_NAMES),
        not_an_index=not is_unnamed(first.column),
        leading_count=_is_leading_count(search, candidate),
        unit_steps=not calendar and bool(len(moves)) and np.median(moves) == 1,
    )
    return Trial(candidate, ids, series, rank)


def _signs_of_ids(search: Search, trial: Trial) -> int:
    """How many of two signs say that numbers which fit as quarters, months or hours are ids.

    Four shops beside years fit as well as quarters do. But they may come one after the other, and
    their values differ far more from shop to shop than from year to year.
    """
    source, candidate = search.source, trial.candidate
    column, part = candidate.reading[-1]
    if candidate.stated[-1] or part not in ("quarter", "month", "hour") or may_name_a_month(column):
        return 0
    numbers = part_numbers(source, column, part)
    distinct, counts = np.unique(numbers, return_counts=True)
    if distinct[0] == 0 or np.ptp(counts) or len(np.unique(candidate.starts)) < 2:  # type: ignore[arg-type]
        return 0
    blocks = np.count_nonzero(np.diff(numbers)) < len(distinct) * (trial.series.max() + 1)
    rest = search.without(*candidate.columns, *trial.ids)
    named = [c for name in several(source.options.get("value")) for c in source.find("value", name)]
    columns = named or [name for name, kind in rest.items() if kind == "number"]
    order, lag = np.lexsort((candidate.times, trial.series)), len(distinct)
    apart = False
    with suppress(TableError, IndexError):
        values = read_numbers(source, columns[-1:])[0][order]
        changes = (values[1:] - values[:-1], values[lag:] - values[:-lag], values)
        between, over_time, size = (
            np.sort(abs(x[~np.isnan(x)]))[np.sum(~np.isnan(x)) // 2] for x in changes
        )
        apart = between > max(4 * over_time, size / 4) and over_time > 0
    return int(blocks) + int(apart)


def _stop_if_like_a_time(search: Search) -> None:
    """With no reading, rows are steps. That would be wrong if their order is that of some column."""
    source = search.source
    for column, cells in search.samples.items():
        if names_no_time(column) or not search.leaves_values([column]) or len(set(cells)) < 3:
            continue
        what = ""
        if search.holds_years(column):
            what = "years" * all(1800 <= (year_named(cell) or 1800) <= 2100 for cell in cells)
        elif search.kinds[column] == "text" and any(search.parts.get(column, {}).values()):
            numbers = part_numbers(source, column, next(iter(search.parts[column])))
            what = "" if np.all(np.diff(numbers) > 0) else "part of a time"
        elif search.kinds[column] == "number" and _are_serial_months(source, column):
            raise TableError(
                f"column {column!r} looks like a spreadsheet's dates; pass "
                f"{source.option('dates', 'excel')} or, if it is not, {source.option('time', 'none')}"
            )
        if what:
            raise TableError(
                f"column {column!r} looks like {what}, but no reading gives each series distinct "
                f"and evenly spaced times; name the time with {source.option('time', 'COLUMN')} "
                f"or, if the rows run from the oldest to the newest, pass {source.option('time', 'none')}"
            )


def _are_serial_months(source: Source, column: str) -> bool:
    with suppress(TableError):
        days = np.unique(read_numbers(source, [column]))
        if len(days) > 3 and days[0] > 25_000 and days[-1] < 55_000:
            serials = replace(source, options={"dates": "excel"})
            times = read_times(serials, (Field(column, "date"),)).values
            return share_even(moves_in(np.unique(times))) > 0.7
    return False


def _stop_if_part_is_left(search: Search, best: Trial) -> None:
    """Refuse to make ids or series of a column that looks like a further part of the time."""
    source, candidate = search.source, best.candidate
    by_date = candidate.reading[0].part == "date"
    for column in best.ids if search.ids is None else []:
        finer = [p for p in search.parts.get(column, ()) if PARTS[p].within in candidate.precisions]
        uneven = bool(finer) and not by_date and not best.rank.even
        if uneven or _is_called_a_part(search, column, by_date=by_date):
            raise _left_over(source, candidate, column, best.ids)
        if any(_is_a_season(source, column, part) for part in finer):
            raise _left_over(source, candidate, column, best.ids)
    if not by_date and not best.rank.distinct and not search.has_values:
        for each in search.calendar_times():
            if len(each.reading) > len(candidate.reading):
                raise _left_over(source, candidate, each.columns[-1], best.ids)


def _is_called_a_part(search: Search, column: str, *, by_date: bool) -> bool:
    """Whether the header or the spelling of an id's column says that it belongs to the time."""
    part, numbered = part_named(column), search.kinds[column] == "number"
    if by_date:  # beside dates, ids may well be months of delivery, or periods such as off-peak
        return numbered and (part in ("hour", "minute") or (part is None and names_a_time(column)))
    if numbered:
        return bool(part or names_a_time(column))
    return part not in (None, "day") or any(search.parts.get(column, {}).values())


def _is_a_season(source: Source, column: str, part: str) -> bool:
    """Whether numbers are a long run within a cycle, as opening hours are. Ids start near 1."""
    numbers = np.unique(part_numbers(source, column, part))
    long = len(numbers) >= PARTS[part].cycle / 4 and len(numbers) > 2
    return bool(long and numbers[0] > 2 and np.all(np.diff(numbers) == 1))


def _left_over(source: Source, candidate: Candidate, column: str, ids: list[str]) -> TableError:
    as_id = source.option("id", ",".join(dict.fromkeys([*ids, column])))
    return TableError(
        f"column {column!r} looks like part of the time, but makes no even times with "
        f"{listed(candidate.columns)}; name the time's columns, as in "
        f"{source.option('time', ','.join([*candidate.columns, column]))}, or, if it tells the "
        f"series apart, pass {as_id}"
    )


def _several_dates(source: Source, dates: list[str]) -> TableError:
    return TableError(
        f"the columns {listed(dates)} all hold dates; name the one that gives the time, as in "
        f"{source.option('time', dates[0])}"
    )


def _two_readings(source: Source, one: Reading, other: Reading) -> TableError:
    options = [source.option("time", ",".join(columns_of(reading))) for reading in (one, other)]
    if options[0] == options[1]:
        options = [source.option("every", PARTS[r[-1].part].precision) for r in (one, other)]
    if options[0] == options[1]:
        options = [source.option("time", "COLUMN,COLUMN")]
    return TableError(
        f"the time may be {_described(one)}, or {_described(other)}; pass {' or '.join(options)}"
        f" or, for no time, {source.option('time', 'none')}"
    )


def _described(reading: Reading) -> str:
    return " with ".join(f"the {part} in {column!r}" for column, part in reading)


def _note_guess(source: Source, best: Trial) -> None:
    """Tell what was made of numbers that nothing names."""
    candidate = best.candidate
    if all(candidate.stated) or best.rank.leading_count:
        return
    cure = source.option("time", "COLUMN")
    note(f"the time is taken to be {_described(candidate.reading)}; if it is not, pass {cure}")
