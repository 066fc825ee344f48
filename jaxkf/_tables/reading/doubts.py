"""When the best reading of the time is not sure enough: stop, and name the option that decides."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import date

import numpy as np

from .candidates import Search
from .dates import year_named
from .kinds import most
from .names import may_name_a_month, names_a_time, names_no_time, part_named
from .numbers import read_numbers
from .parts import PARTS, part_numbers
from .source import Source, TableError, listed, several
from .steps import moves_in, share_even
from .times import Field, read_times
from .trials import Trial

_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


def last_part_is_an_id(search: Search, trial: Trial) -> bool:
    """Whether numbers that fit as quarters, months or hours rather tell series apart.

    Four shops beside years fit as well as quarters do. But shops may come one after the other, and
    their values differ far more from shop to shop than from year to year. Both signs decide for
    ids, neither for the time, and one alone is an error.
    """
    source, candidate = search.source, trial.candidate
    column, part = candidate.reading[-1]
    if candidate.stated[-1] or part not in ("quarter", "month", "hour") or may_name_a_month(column):
        return False
    numbers = part_numbers(source, column, part)
    distinct, counts = np.unique(numbers, return_counts=True)
    # Ids start at 1, and are all there in the first and the last period too.
    if distinct[0] == 0 or np.ptp(counts) or len(np.unique(candidate.times)) == len(distinct):
        return False
    if search.ids is not None:  # the user has named the ids, and may want the rest added up
        return source.options.get("duplicates") is not None
    in_blocks = np.count_nonzero(np.diff(numbers)) < len(distinct) * (trial.series.max() + 1)
    # Seasons can be strong too, so levels alone count only if they are far apart.
    apart = _levels_differ(search, trial, lag=len(distinct), share=0.1 if in_blocks else 0.5)
    if in_blocks != apart:
        raise TableError(
            f"column {column!r} may number the series, or may be the {part}; pass "
            f"{source.option('id', ','.join([*trial.ids, column]))} or "
            f"{source.option('time', ','.join(candidate.columns))}"
        )
    return bool(in_blocks)


def _levels_differ(search: Search, trial: Trial, *, lag: int, share: float) -> bool:
    """Whether values change by a `share` of their size at each time, and far less over `lag`."""
    source, rest = search.source, search.without(*trial.candidate.columns, *trial.ids)
    named = [c for name in several(source.options.get("value")) for c in source.find("value", name)]
    columns = named or [name for name, kind in rest.items() if kind == "number"]
    if not columns:
        return False
    values = read_numbers(source, columns[-1:])[0][
        np.lexsort((trial.candidate.times, trial.series))
    ]
    with np.errstate(invalid="ignore"):
        sizes = [
            abs(x[np.isfinite(x)]) for x in (np.diff(values), values[lag:] - values[:-lag], values)
        ]
    if not all(map(len, sizes)):
        return False
    between, over_time, level = map(np.median, sizes)
    return bool(between > max(4 * over_time, share * level) and over_time > 0)


def stop_if_like_a_time(search: Search) -> None:
    """With no reading, rows are steps. That would be wrong if some column gives their order."""
    option = search.source.option
    for column, cells in search.samples.items():
        if names_no_time(column) or not search.leaves_values([column]) or len(set(cells)) < 2:
            continue
        cure = f"name the time with {option('time', 'COLUMN')}"
        if search.holds_years(column):
            years = list(filter(None, map(year_named, cells)))
            like_a_time = _could_be_years(years)
        elif search.kinds[column] == "text" and any(search.parts.get(column, {}).values()):
            numbers = part_numbers(search.source, column, next(iter(search.parts[column])))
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
                f"series distinct and evenly spaced times; {cure} or, if the rows run from the "
                f"oldest to the newest, pass {option('time', 'none')}"
            )


def _could_be_years(numbers: list[int]) -> bool:
    """Values near 2,000 are no years if they go up and down, and reach far into the future."""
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
            usual = (
                np.diff(days).min() == 7 or np.diff(days).min() >= 28 and np.ptp(np.diff(days)) > 0
            )
            return bool(usual and share_even(moves_in(np.unique(times))) > 0.7)
    return False


def stop_if_part_is_left(search: Search, best: Trial) -> None:
    """Refuse to make ids or series of a column that looks like a further part of the time."""
    source, columns = search.source, best.candidate.columns
    left = [name for name in best.ids if search.ids is None and _is_like_a_part(search, best, name)]
    if (
        best.candidate.reading[0].part == "year"
        and not best.rank.distinct
        and not search.has_values
    ):
        longer = (each for each in search.calendar_times() if len(each.columns) > len(columns))
        left += [each.columns[-1] for each in longer]
    if best.candidate.reading[0].part == "number" and _starts_again(best):
        raise TableError(
            f"column {columns[0]!r} looks like part of a time, since its count starts again; "
            f"add the rest, as in {source.option('time', 'COLUMN,COLUMN')}, or, if the rows run "
            f"from the oldest to the newest, pass {source.option('time', 'none')}"
        )
    if left:
        raise TableError(
            f"column {left[0]!r} looks like part of the time, but makes no even times with "
            f"{listed(columns)}; name all the columns of the time, as in "
            f"{source.option('time', ','.join([*columns, left[0]]))}, or, if it tells the series "
            f"apart, pass {source.option('id', ','.join(dict.fromkeys([*best.ids, left[0]])))}"
        )


def _starts_again(best: Trial) -> bool:
    """Whether a count runs to the end of a cycle and on from 1, as the days 30, 31, 1 do."""
    order = np.argsort(best.series, kind="stable")
    times, within = best.candidate.times[order], np.diff(best.series[order]) == 0
    if times.dtype.kind == "M" or not best.rank.distinct:
        return False
    jumps = np.flatnonzero(within & (np.diff(times) != 1))
    ends = (7, 12, 23, 24, 28, 29, 30, 31, 52, 53, 365, 366)
    wraps = np.isin(times[jumps], ends) & np.isin(times[jumps + 1], (0, 1))
    return bool(len(jumps) and wraps.all())


def _is_like_a_part(search: Search, best: Trial, column: str) -> bool:
    """Whether the header, the spelling or the numbers of an id say that it belongs to the time."""
    candidate, possible = best.candidate, search.parts.get(column, {})
    named, numbered = part_named(column), search.kinds[column] == "number"
    finer = [part for part in possible if PARTS[part].within in candidate.precisions]
    if any(_is_a_season(search.source, column, part) for part in finer):
        return True
    if candidate.reading[0].part == "date":
        # Beside dates, ids may well be months of delivery, or periods such as off-peak.
        return numbered and (named in ("hour", "minute") or (not named and names_a_time(column)))
    if not numbered:
        return named not in (None, "day") or any(possible.values())
    if named or names_a_time(column) or (finer and not best.rank.even):
        return True
    if candidate.reading[0].part != "number" or names_no_time(column):
        return False
    # A count that starts again for each of some numbers may be the days of months.
    guessed = not candidate.stated[0] and not best.rank.leading_count
    return guessed or bool(part_named(candidate.columns[0]) and search.holds_years(column))


def _is_a_season(source: Source, column: str, part: str) -> bool:
    """Whether numbers are a long run within a cycle, as opening hours are. Ids start near 1."""
    numbers = np.unique(part_numbers(source, column, part))
    if part == "week" and len(numbers) >= PARTS[part].cycle:  # as when they are counted from 0
        return True
    long = len(numbers) >= max(PARTS[part].cycle / 4, 3)
    return bool(long and numbers[0] > 2 and np.all(np.diff(numbers) == 1))
