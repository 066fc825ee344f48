"""Try a reading of the time: which ids it leaves, and how well it then spaces each series."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .candidates import Candidate, Search, goes_round
from .digits import part_hint
from .ids import guess_ids, series_numbers
from .names import TIME_NAMES, VALUE_NAMES, is_unnamed, may_name_a_month, names_no_time, part_named
from .parts import PARTS, part_numbers
from .source import key
from .steps import moves_in, share_even

_FEWEST_YEARS, _FEWEST_COUNTS = 3, 5
"""Fewer numbers than these are often even by chance."""
_UNIX_TIMES = 1e9
"""From here on, even numbers count seconds. Below, only those that go up by one are steps."""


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


@dataclass(frozen=True)
class Trial:
    """A candidate, the `ids` that it leaves, the number of each row's `series`, and its rank."""

    candidate: Candidate
    ids: list[str]
    series: np.ndarray
    rank: Rank


def tried(search: Search, candidate: Candidate) -> Trial:
    source, times, columns = search.source, candidate.times, candidate.columns
    ids = search.ids
    if ids is None:
        ids = guess_ids(source, search.without(*columns), columns, lambda: times)[0]
    series = series_numbers(source, ids)
    moves, (first, *later) = moves_in(times, series), candidate.reading
    last, name = candidate.reading[-1], key(first.column)
    plain = all(candidate.stated) or first.part == "date"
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
        stated_fields=sum(candidate.stated[1:]) + bool(name in TIME_NAMES or part_named(name)),
        hinted=bool(later) and PARTS[last.part].precision == hint,
        runs_on=bool(later) and goes_round(source, candidate),
        whole_cycle=bool(later) and len(np.unique(numbers[numbers >= 0])) == PARTS[last.part].cycle,
        fields=len(columns),
        year_month_day=[field.part for field in later[:2]] == ["month", "day"],
        preferred_name=-TIME_NAMES.index(name) if name in TIME_NAMES else -len(TIME_NAMES),
        not_an_index=not is_unnamed(first.column),
        leading_count=_is_leading_count(search, candidate),
    )
    return Trial(candidate, ids, series, rank)


def passes(search: Search, candidate: Candidate) -> Trial | None:
    """The trial of a reading that is stated throughout, or else gives distinct and even times.

    One that is stated stays in whatever its spacing, so that its faults can be pointed at.
    """
    if all(candidate.stated) or _is_leading_count(search, candidate):
        return tried(search, candidate)
    alone = len(candidate.reading) == 1
    if alone and not _could_stand_alone(search, candidate):
        return None
    trial = tried(search, candidate)
    # Days that fit their months are no chance, and neither are parts whose step the user knows.
    stepped = not alone and search.source.options.get("every") is not None
    may_be_uneven = stepped or trial.rank.year_month_day
    return trial if trial.rank.distinct and (trial.rank.even or may_be_uneven) else None


def leaders(trials: list[Trial]) -> list[Trial]:
    """The readings of the highest rank that differ in their times."""
    top = max(each.rank for each in trials)
    found: list[Trial] = []
    for each in trials:
        same = (np.array_equal(each.candidate.times, x.candidate.times, True) for x in found)
        if each.rank == top and not any(same):
            found.append(each)
    return found


def _could_stand_alone(search: Search, candidate: Candidate) -> bool:
    """Whether one column of numbers that nothing names is too regular to be values."""
    (column, part), times = candidate.reading[0], np.unique(candidate.times)
    if names_no_time(column) or not search.leaves_values([column]):
        return False
    moves = moves_in(times)
    if part != "number":
        return len(times) >= _FEWEST_YEARS and share_even(moves) >= 0.5
    if len(times) < _FEWEST_COUNTS or np.isnan(times).any() or share_even(moves) < 0.5:
        return False
    return bool(moves.min() == 1 or times.min() > _UNIX_TIMES)


def _is_leading_count(search: Search, candidate: Candidate) -> bool:
    column, *others = search.kinds
    if candidate.columns != [column] or key(column) in VALUE_NAMES:
        return False
    cells = search.source.text(column, slice(50))
    counts = all(map(str.isdecimal, cells)) and set(np.diff(list(map(int, cells)))) == {1}
    return counts and bool(others or search.has_values)
