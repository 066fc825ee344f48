"""The rule for the time: the reading that gives each series distinct and evenly spaced times.

Each guess is tried and ranked. If the best is not sure enough, the error names an option.
"""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np

from .candidates import Guess, TimeSearch, goes_round, precisions
from .cells import Kinds, column_kind, most, read_numbers, without
from .dates import year_named
from .digits import part_hint
from .ids import guess_ids, series_numbers
from .names import TIME_NAMES, is_unnamed, may_name_a_month, names_a_time, names_no_time, part_named
from .parts import PARTS, part_numbers
from .source import IF_IN_ORDER, Source, TableError, key, listed, note, on_trial, several
from .steps import moves_in, share_even
from .times import Field, Reading, columns_of, read_times

_FEWEST_YEARS, _FEWEST_COUNTS = 3, 5  # Fewer numbers are often evenly spaced by chance.
_UNIX_TIMES = 1e9  # Numbers above this may count seconds. Smaller ones must go up by one.
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


class Rank(NamedTuple):
    """What speaks for a reading. Ranks compare as tuples, so the weightiest comes first."""

    sure: bool  # it is stated, or is a date, or has parts that fit into one another
    distinct: bool  # hardly any series has a time twice
    calendar: bool  # it is more than a plain number
    even: bool  # most times are one step apart, and the others whole steps
    fineness: int  # a year and a month beat the year alone, with the months as ids
    date_column: bool
    stated_fields: int
    hinted: bool  # its last part is what `every`, or a header such as mm, suggests
    runs_on: bool  # see `goes_round`
    whole_cycle: bool  # 1 to 12 are sooner all the months than some of the weeks
    fields: int
    year_month_day: bool
    preferred_name: int
    not_an_index: bool
    leading_count: bool  # it is the first column, and counts up by one


class Trial(NamedTuple):
    """A guess, the `ids` that it leaves, the number of each row's `series`, and its rank."""

    guess: Guess
    ids: list[str]
    series: np.ndarray
    rank: Rank


def _tried(search: TimeSearch, guess: Guess) -> Trial:
    source, times, columns = search.source, guess.times, guess.columns
    ids = search.ids
    if ids is None:
        ids = guess_ids(source, without(search.kinds, *columns), columns, lambda: times)[0]
    series = series_numbers(source, ids)
    moves, (first, *later) = moves_in(times, series), guess.reading
    last, name = guess.reading[-1], key(first.column)
    plain = all(guess.stated) or first.part == "date"
    even = share_even(moves) >= (0.5 if plain or later else 0.7)
    numbers = part_numbers(source, *last) if later else np.zeros(0)
    hint = part_hint(source, "") or ("month" if may_name_a_month(last.column) else "")
    rank = Rank(
        sure=plain or (bool(later) and even),
        distinct=bool(len(moves) and np.mean(moves > 0) > 0.95 and np.isnan(times).mean() < 0.5),
        calendar=first.part != "number",
        even=even,
        fineness=0 if first.part == "number" else len(np.unique(times)),
        date_column=search.kinds[first.column] == "date",
        stated_fields=sum(guess.stated[1:]) + bool(name in TIME_NAMES or part_named(name)),
        hinted=bool(later) and PARTS[last.part].precision == hint,
        runs_on=bool(later) and goes_round(source, guess),
        whole_cycle=bool(later) and len(np.unique(numbers[numbers >= 0])) == PARTS[last.part].cycle,
        fields=len(columns),
        year_month_day=[field.part for field in later[:2]] == ["month", "day"],
        preferred_name=-TIME_NAMES.index(name) if name in TIME_NAMES else -len(TIME_NAMES),
        not_an_index=not is_unnamed(first.column),
        leading_count=search.is_leading_count(guess),
    )
    return Trial(guess, ids, series, rank)


def _passes(search: TimeSearch, guess: Guess) -> Trial | None:
    """The trial of a reading that is stated throughout, or else gives distinct and even times.

    A stated reading passes however it is spaced, so that its faults can be reported.
    """
    if all(guess.stated) or search.is_leading_count(guess):
        return _tried(search, guess)
    alone = len(guess.reading) == 1
    if alone and not _could_stand_alone(search, guess):
        return None
    trial = _tried(search, guess)
    # Days seldom fit their months by chance, and times may be uneven if the user gives the step.
    stepped = not alone and search.source.options.get("every") is not None
    may_be_uneven = stepped or trial.rank.year_month_day
    return trial if trial.rank.distinct and (trial.rank.even or may_be_uneven) else None


def _leaders(trials: list[Trial]) -> list[Trial]:
    """The readings of the highest rank that differ in their times."""
    top = max(each.rank for each in trials)
    found: list[Trial] = []
    for each in trials:
        same = (np.array_equal(each.guess.times, x.guess.times, True) for x in found)
        if each.rank == top and not any(same):
            found.append(each)
    return found


def _could_stand_alone(search: TimeSearch, guess: Guess) -> bool:
    """Whether one column of numbers that nothing names is too regular to be values."""
    (column, part), times = guess.reading[0], np.unique(guess.times)
    if names_no_time(column) or not search.leaves_values([column]):
        return False
    moves = moves_in(times)
    if part != "number":
        return len(times) >= _FEWEST_YEARS and share_even(moves) >= 0.5
    if len(times) < _FEWEST_COUNTS or np.isnan(times).any() or share_even(moves) < 0.5:
        return False
    are_dates = times.dtype.kind == "M"
    return bool(moves.min() == 1 or (not are_dates and times.min() > _UNIX_TIMES))


def choose_time(
    source: Source, kinds: Kinds, *, ids: list[str] | None, has_values: bool, timed: bool
) -> Reading:
    """The reading of the time among columns of these kinds; empty if the table has no times.

    `ids` and `has_values` are from the options. The x of a regression, which is not `timed`, may
    repeat and be uneven, and so is known by that name.
    """
    with on_trial():
        search = TimeSearch(source, kinds, given=False, ids=ids, has_values=has_values)
        dates = search.date_columns()
        if not timed and not dates and (named := [name for name in kinds if key(name) == "x"]):
            return (Field(named[0], "number"),)
        # One date throughout may be that of the export.
        dates = [name for name in dates if key(name) == "ds" or source.distinct([name]) > 1]
        if len(dates) == 1 and not search.open_parts(dates):  # the usual case, which needs no trial
            return (Field(dates[0], "date"),)
        best = _best(search, dates)
        # Numbers that merely count may be the months of some years that made no even times.
        if best is None or not (best.rank.sure or best.rank.calendar or best.rank.leading_count):
            _stop_if_like_a_time(search)
        if best is None:
            return ()
        _stop_if_part_is_left(search, best)
    reading = best.guess.reading
    if not all(best.guess.stated) and not best.rank.leading_count:
        cure = source.option("time", "COLUMN")
        note(f"the time is taken to be {_described(reading)}; if it is not, pass {cure}")
    return reading


def _best(search: TimeSearch, dates: list[str]) -> Trial | None:
    """The one reading that leads, or None if none will do."""
    source = search.source
    try:
        trials = [trial for each in search.calendar_times() if (trial := _passes(search, each))]
    except TableError:
        if len(dates) < 2:
            raise
        raise _several_dates(source, dates) from None
    if not dates and not any(each.rank.sure and each.rank.distinct for each in trials):
        trials += [trial for each in search.counted_times() if (trial := _passes(search, each))]
    while trials:
        best, *rivals = _leaders(trials)
        starts = {each.guess.columns[0] for each in (best, *rivals)}
        settled = len(starts) == 1 and best.rank.distinct and best.rank.even
        if len(dates) > 1 and starts <= set(dates) and not settled:
            raise _several_dates(source, dates)
        if rivals:
            raise _two_readings(source, best.guess.reading, rivals[0].guess.reading)
        if not _last_part_is_an_id(search, best):
            return best
        trials = [t for t in trials if best.guess.columns[-1] not in t.guess.columns]
    return None


def given_time(source: Source, columns: list[str], ids: list[str] | None) -> Reading:
    """What each of the columns that the user named gives to the time."""
    if len(columns) < 2:
        return tuple(Field(column, "date") for column in columns)
    kinds = {column: column_kind(source, column) for column in columns}
    form = source.options.get("dates") or ""
    # A format, or an order for three columns, says how they spell a date side by side.
    spelled = "%" in form or (bool(form) and len(columns) == 3)
    with on_trial():
        search = TimeSearch(source, kinds, given=True, ids=ids or [], has_values=True)
        trials = [
            _tried(search, each)
            for each in search.calendar_times()
            if len(each.reading) == len(columns)
            and not (spelled and each.reading[0].part == "year")
        ]
    if not trials:
        return tuple(Field(column, "text") for column in columns)
    readings = [each.guess.reading for each in _leaders(trials)]
    # Of readings that fit equally well, the order in which the columns were named may pick one.
    reading, *rivals = [each for each in readings if columns_of(each) == columns] or readings
    if rivals:
        raise _two_readings(source, reading, rivals[0])
    return reading


def _several_dates(source: Source, dates: list[str]) -> TableError:
    return TableError(
        f"the columns {listed(dates)} all hold dates; name the one that gives the time, as in "
        f"{source.option('time', dates[0])}"
    )


def _two_readings(source: Source, one: Reading, other: Reading) -> TableError:
    options = [source.option("time", *columns_of(reading)) for reading in (one, other)]
    if options[0] == options[1]:
        options = [source.option("every", PARTS[each[-1].part].precision) for each in (one, other)]
    return TableError(
        f"the time may be {_described(one)}, or {_described(other)}; pass {' or '.join(options)}"
    )


def _described(reading: Reading) -> str:
    return " with ".join(f"the {part} in {column!r}" for column, part in reading)


def _last_part_is_an_id(search: TimeSearch, trial: Trial) -> bool:
    """Whether numbers that fit as quarters, months or hours rather tell series apart.

    Four shops beside years fit as well as quarters do. But shops may come one after the other, and
    their values differ far more from shop to shop than from year to year. Both signs decide for
    ids, neither for the time, and one alone is an error.
    """
    source, guess = search.source, trial.guess
    column, part = guess.reading[-1]
    if guess.stated[-1] or part not in ("quarter", "month", "hour") or may_name_a_month(column):
        return False
    numbers = part_numbers(source, column, part)
    distinct, counts = np.unique(numbers, return_counts=True)
    # Ids start at 1, and are all there in the first and the last period too.
    if distinct[0] == 0 or np.ptp(counts) or len(np.unique(guess.times)) == len(distinct):
        return False
    if search.ids is not None:  # the user has named the ids, and may want the rest added up
        return source.options.get("duplicates") is not None
    in_blocks = np.count_nonzero(np.diff(numbers)) < len(distinct) * (trial.series.max() + 1)
    # Seasons can be strong too, so levels alone count only if they are far apart.
    apart = _levels_differ(search, trial, lag=len(distinct), share=0.1 if in_blocks else 0.5)
    if in_blocks != apart:
        raise TableError(
            f"column {column!r} may number the series, or may be the {part}; pass "
            f"{source.option('id', *trial.ids, column)} or {source.option('time', *guess.columns)}"
        )
    return bool(in_blocks)


def _levels_differ(search: TimeSearch, trial: Trial, *, lag: int, share: float) -> bool:
    """Whether values change by a `share` of their size at each time, and far less over `lag`."""
    source, rest = search.source, without(search.kinds, *trial.guess.columns, *trial.ids)
    named = [c for name in several(source.options.get("value")) for c in source.find("value", name)]
    columns = named or [name for name, kind in rest.items() if kind == "number"]
    if not columns:
        return False
    order = np.lexsort((trial.guess.times, trial.series))
    values = read_numbers(source, columns[-1:])[0][order]
    with np.errstate(invalid="ignore"):
        changes = np.diff(values), values[lag:] - values[:-lag]
    sizes = [abs(x[np.isfinite(x)]) for x in (*changes, values)]
    if not all(map(len, sizes)):
        return False
    between, over_time, level = map(np.median, sizes)
    return bool(between > max(4 * over_time, share * level) and over_time > 0)


def _stop_if_like_a_time(search: TimeSearch) -> None:
    """Refuse to take the rows for steps, if some column seems to give them another order."""
    option = search.source.option
    for column, cells in search.samples.items():
        if names_no_time(column) or not search.leaves_values([column]) or len(set(cells)) < 2:
            continue
        cure = f"name the time with {option('time', 'COLUMN')}"
        if search.holds_years(column):
            years = list(filter(None, map(year_named, cells)))
            like_a_time = _could_be_years(years)
        elif search.kinds[column] == "text" and column in search.stated:
            numbers = part_numbers(search.source, column, search.parts[column][0])
            like_a_time = not np.all(np.diff(numbers) > 0)
        elif search.kinds[column] == "text":  # such as dates in a language that is not known
            like_a_time = most(cells, _YEAR.search) and _years_fall(search.source, column)
            cure = f"give its format, as in {option('dates', '%d/%m/%Y')}, rewrite it,"
        else:
            like_a_time = search.kinds[column] == "number" and _are_serials(search.source, column)
            cure = f"if these are a spreadsheet's dates, pass {option('dates', 'excel')}"
        if like_a_time:
            raise TableError(
                f"column {column!r} looks like a time or part of one, but no reading gives each "
                f"series distinct and evenly spaced times; {cure} or, {IF_IN_ORDER}, "
                f"pass {option('time', 'none')}"
            )


def _could_be_years(numbers: list[int]) -> bool:
    """Numbers near 2,000 may be years, unless they are out of order and reach far ahead."""
    if not numbers or min(numbers) < 1800 or max(numbers) > 2100:
        return False
    moves = np.diff(numbers)
    in_order = max(np.mean(moves >= 0), np.mean(moves <= 0)) > 0.75 if len(moves) else True
    return bool(in_order or max(numbers) <= date.today().year + 10)


def _years_fall(source: Source, column: str) -> bool:
    """Whether the years within a column's text go back more often than they go on."""
    moves = np.diff([int(year[0]) for year in map(_YEAR.search, source.text(column)) if year])
    return bool((moves < 0).any() and np.sign(moves).sum() <= 0)


def _are_serials(source: Source, column: str) -> bool:
    """Whether numbers are weeks, months or years, as a spreadsheet counts their days."""
    with suppress(TableError):
        days = np.unique(read_numbers(source, [column]))
        if len(days) > 3 and days[0] > 25_000 and days[-1] < 55_000:
            serials = replace(source, options={"dates": "excel"})
            times = read_times(serials, (Field(column, "date"),)).values
            moves = np.diff(days)
            usual = moves.min() == 7 or (moves.min() >= 28 and np.ptp(moves) > 0)
            return bool(usual and share_even(moves_in(np.unique(times))) > 0.7)
    return False


def _stop_if_part_is_left(search: TimeSearch, best: Trial) -> None:
    """Refuse to make ids or series of a column that looks like a further part of the time."""
    source, columns = search.source, best.guess.columns
    left = [name for name in best.ids if search.ids is None and _is_like_a_part(search, best, name)]
    first_part = best.guess.reading[0].part
    if first_part == "year" and not best.rank.distinct and not search.has_values:
        longer = (each for each in search.calendar_times() if len(each.columns) > len(columns))
        left += [each.columns[-1] for each in longer]
    if first_part == "number" and _starts_again(best):
        raise TableError(
            f"column {columns[0]!r} looks like part of a time, since its count starts again; "
            f"add the rest, as in {source.option('time', 'COLUMN,COLUMN')}, or, {IF_IN_ORDER}, "
            f"pass {source.option('time', 'none')}"
        )
    if left:
        raise TableError(
            f"column {left[0]!r} looks like part of the time, but makes no even times with "
            f"{listed(columns)}; name all the columns of the time, as in "
            f"{source.option('time', *columns, left[0])}, or, if it tells the series "
            f"apart, pass {source.option('id', *dict.fromkeys([*best.ids, left[0]]))}"
        )


def _starts_again(best: Trial) -> bool:
    """Whether a count runs to the end of a cycle and on from 1, as the days 30, 31, 1 do."""
    order = np.argsort(best.series, kind="stable")
    times, within = best.guess.times[order], np.diff(best.series[order]) == 0
    if times.dtype.kind == "M" or not best.rank.distinct:
        return False
    jumps = np.flatnonzero(within & (np.diff(times) != 1))
    ends = (7, 12, 23, 24, 28, 29, 30, 31, 52, 53, 365, 366)
    wraps = np.isin(times[jumps], ends) & np.isin(times[jumps + 1], (0, 1))
    return bool(len(jumps) and wraps.all())


def _is_like_a_part(search: TimeSearch, best: Trial, column: str) -> bool:
    """Whether the header, the spelling or the numbers of an id say that it belongs to the time."""
    guess, named, numbered = best.guess, part_named(column), search.kinds[column] == "number"
    periods = precisions(guess.reading, guess.times)
    finer = [part for part in search.parts.get(column, ()) if PARTS[part].within in periods]
    if any(_is_a_season(search.source, column, part) for part in finer):
        return True
    if guess.reading[0].part == "date":
        # Beside dates, ids may well be months of delivery, or periods such as off-peak.
        return numbered and (named in ("hour", "minute") or (not named and names_a_time(column)))
    if not numbered:
        return named not in (None, "day") or column in search.stated
    if named or names_a_time(column) or (finer and not best.rank.even):
        return True
    if guess.reading[0].part != "number" or names_no_time(column):
        return False
    # A count that starts again for each of some numbers may be the days of months.
    guessed = not guess.stated[0] and not best.rank.leading_count
    return guessed or bool(part_named(guess.columns[0]) and search.holds_years(column))


def _is_a_season(source: Source, column: str, part: str) -> bool:
    """Whether numbers are a long run within a cycle, as opening hours are. Ids start near 1."""
    numbers = np.unique(part_numbers(source, column, part))
    if part == "week" and len(numbers) >= PARTS[part].cycle:  # as when they are counted from 0
        return True
    long = len(numbers) >= max(PARTS[part].cycle / 4, 3)
    return bool(long and numbers[0] > 2 and np.all(np.diff(numbers) == 1))
