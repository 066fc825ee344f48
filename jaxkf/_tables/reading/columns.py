"""Which columns hold the ids, the times, the values and the regressors."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .candidates import edge_columns, precisions
from .cells import Kinds, column_kind, is_aggregate, is_summary, most, read_numbers, without
from .choice import choose_time, given_time
from .dates import readings, year_named
from .digits import digit_dates, may_be_digit_date
from .ids import guess_ids
from .names import VALUE_NAMES, is_unnamed, names_a_time, names_an_id, names_no_time, part_named
from .parts import PARTS, calendar_numbers, is_spelled_out, mostly, part_number
from .source import Source, TableError, key, listed, mention, note, on_trial, several
from .times import Field, Reading, columns_of, crossed_times, read_times


@dataclass(frozen=True)
class Roles:
    """Names of columns."""

    ids: list[str]
    reading: Reading
    values: list[str]
    regressors: list[str]
    # If the headers of the values are times: each a whole "date", or a part such as the "month".
    across: str = ""

    @property
    def times(self) -> list[str]:
        return columns_of(self.reading)


def assign_roles(source: Source, *, timed: bool, keys_only: bool = False) -> Roles:
    """Take the roles that the options give, and find the rest where only one choice is sensible.

    A regression is not `timed`: it needs no times if it has regressors, and its x may repeat.
    With `keys_only`, the search ends once the ids and the time are known.
    """
    given = _given(source)
    taken = {name for names in given.values() for name in names}
    kinds = {name: column_kind(source, name) for name in source.schema if name not in taken}
    free = {n: kind for n, kind in kinds.items() if kind != "empty" or n not in source.twins}
    regressors, ids = given.get("regressors", []), given.get("id")
    if "value" not in given and not regressors and (roles := _across(source, free, given)):
        return roles

    if "time" in given:
        reading = given_time(source, given["time"], ids)
    elif timed or not regressors:
        reading = choose_time(source, free, ids=ids, has_values="value" in given, timed=timed)
    else:
        reading = ()
        with suppress(TableError):  # This regression does not use the time, so it may be in doubt.
            reading = choose_time(source, free, ids=ids, has_values="value" in given, timed=True)
    times = columns_of(reading)

    @cache
    def row_times() -> np.ndarray:
        with on_trial():
            return read_times(source, reading, [n for n in free if free[n] == "number"]).values

    rest = without(free, *times)
    ignored = _declined(source, rest, given)
    if reading:
        ignored += _restating(source, rest, reading, row_times)
    if "value" not in given and "number" not in without(rest, *ignored).values():
        ignored = []  # Ignoring them would leave no values.
    rest = without(rest, *ignored)
    flags: list[str] = []
    if ids is None:
        ids, flags = guess_ids(source, rest, times, row_times)
        for name in ids:
            if times and rest[name] == "number" and not names_no_time(name):
                cure = f"if they are part of the time, pass {source.option('time', *times, name)}"
                note(f"the numbers in {name!r} are taken for ids; {cure}")
    if keys_only:
        return Roles(ids, reading, [], regressors)
    rest = without(rest, *ids, *flags)
    is_long = bool(ids or regressors)  # A long table has only one column of values.
    indexes = [name for name in rest if _is_saved_index(source, rest, name, is_long)]
    by_name = is_long or bool(flags) or list(map(key, times)) == ["ds"]
    values = given.get("value") or _values(source, without(rest, *indexes), is_long, by_name)
    _note_unused(kinds, [*times, *ids, *values, *indexes], mention if "value" in given else note)
    return Roles(ids, reading, values, regressors)


def _note_unused(kinds: Kinds, used: list[str], tell: Callable = note) -> None:
    if unused := list(without(kinds, *used)):
        tell(f"columns not used: {listed(unused)}")


def _given(source: Source) -> dict[str, list[str]]:
    """The columns that the options name. The word none says that there is no id, or no time."""
    given = {}
    for role in ("id", "time", "value", "regressors"):
        if (option := source.options.get(role)) is not None:
            names = several(option)
            nothing = [str(name).lower() for name in names] == ["none"]
            if nothing and role in ("id", "time") and names[0] not in source.schema:
                names = []
            given[role] = [column for name in names for column in source.find(role, name)]
    taken = Counter(name for names in given.values() for name in names)
    if twice := [name for name, count in taken.items() if count > 1]:
        raise TableError(f"column {twice[0]!r} is named twice in the options; give it one role")
    return given


def _declined(source: Source, free: Kinds, given: dict[str, list[str]]) -> list[str]:
    """The columns that would have been the id or the time, had the user not said there is none."""
    declined = list(filter(names_an_id, free)) if given.get("id") == [] else []
    if given.get("time") == []:
        declined += [name for name in free if names_a_time(name)][:1]
        with on_trial(), suppress(TableError):
            reading = choose_time(source, free, ids=None, has_values=False, timed=True)
            # Numbers that merely happen to count may be what the user wants as a series.
            declined += [c for c, part in reading if part != "number" or c == next(iter(free))]
    return declined


def _restating(
    source: Source, free: Kinds, reading: Reading, row_times: Callable[[], np.ndarray]
) -> list[str]:
    """The columns of numbers that give the time again: its year, its month, or 2020.042.

    A series may by chance count as the hours do. So a part is taken for one only if its header
    names it, or if the year is restated too.
    """
    numeric = [n for n in edge_columns(free) if free[n] == "number" and not names_no_time(n)]
    years = [n for n in numeric if most(source.sample(n), lambda cell: year_named(cell[:4]))]
    if not (years or any(map(part_named, numeric))) or row_times().dtype.kind != "M":
        return []
    found: list[str] = []
    dated = ~np.isnat(row_times())
    own = calendar_numbers(row_times()[dated])
    for name in years + [name for name in numeric if name not in years]:
        if name not in years and not (part_named(name) or set(years) & set(found)):
            continue
        with on_trial(), suppress(TableError):
            values = read_numbers(source, [name], numeric)[0][dated]
            as_year = np.all((own["year"] <= values) & (values <= own["year"] + 1))
            fixed_clock = part_named(name) in ("hour", "minute", "second") and len(reading) > 1
            as_part = any(np.array_equal(values, numbers) for numbers in own.values())
            if as_year or as_part or (fixed_clock and np.ptp(values) == 0):
                found.append(name)
    return found


def _is_saved_index(source: Source, free: Kinds, column: str, is_long: bool) -> bool:
    """Whether a column numbers the rows. One called Index may as well be an index of prices."""
    if key(column) != "index":
        return is_unnamed(column)
    if not any(kind == "number" and not is_unnamed(name) for name, kind in free.items()):
        return False
    cells = source.text(column, slice(50))
    counts = all(map(str.isdigit, cells)) and (column == next(iter(source.schema)) or "1" in cells)
    return is_long or counts or free[column] != "number"


def _values(source: Source, free: Kinds, is_long: bool, by_name: bool) -> list[str]:
    named = [name for word in VALUE_NAMES for name in free if key(name) == word]
    if named and by_name:
        return named[:1]
    numbers = [n for n in free if free[n] == "number" or (free[n] == "empty" and not is_long)]
    numbers = [name for name in numbers if key(name) != "id"] or numbers
    if not numbers and len(free) == 1:
        return list(free)  # reading it will point at the first cell that is no number
    if not numbers:
        columns, option = listed(list(source.schema)), source.option("value", "COLUMN")
        raise TableError(f"found no column of values among {columns}; name it with {option}")
    if is_long and len(numbers) > 1:
        raise TableError(
            f"the columns {listed(numbers)} all hold numbers; name the values, as in "
            f"{source.option('value', numbers[-1])}, and the times, if they are among them, with "
            f"{source.option('time', 'COLUMN')}"
        )
    return numbers


def _across(source: Source, free: Kinds, given: dict[str, list[str]]) -> Roles | None:
    """The roles in a table whose headers are times, or parts of times."""
    ids = given.get("id")
    if crossed := _crossing(source, free, given.get("time")):
        roles, rest = crossed, without(free, *crossed.times, *crossed.values)
        if ids is None:
            ids = guess_ids(source, rest, roles.times, lambda: _row_order(source, crossed))[0]
        note(
            f"the time of a value is its header together with its row's {listed(roles.times)}; for "
            f"a series in each column, name them with {source.option('value', 'COLUMN')}"
        )
    elif "time" not in given and (dated := _dated_headers(source, free)):
        roles = Roles([], (), dated, [], across="date")
        rest = {name: kind for name, kind in without(free, *dated).items() if kind != "empty"}
        if ids is None:
            ids = [n for n in rest if rest[n] != "number" or not _sums_up(source, n, dated, rest)]
    else:
        return None
    _note_unused(rest, ids)
    return replace(roles, ids=ids)


def _row_order(source: Source, roles: Roles) -> np.ndarray:
    """Times that put the rows of a crossed table in order: those of their first cells."""
    nothing = np.zeros((len(roles.values), len(source.frame)), bool)
    with on_trial():
        return crossed_times(source, roles.reading, roles.values, roles.across, nothing).values[0]


def _crossing(source: Source, kinds: Kinds, given: list[str] | None) -> Roles | None:
    """Find a layout such as years by months, or days by hours. `given` is the option `time`."""
    if given == []:
        return None
    numeric = [name for name, kind in kinds.items() if kind in ("number", "empty")]
    dated = "date" in kinds.values()
    for part in ("month", "quarter", "week", "day", "time of day", "hour"):
        headers = [name for name in numeric if part_number(name, part) is not None]
        if part == "time of day":
            headers = [name for name in headers if ":" in name]
        if not _fill_a_cycle(headers, part):
            continue
        rest = without(kinds, *headers)
        if _shape(headers[0]) in map(_shape, rest) and not is_spelled_out(headers[0]):
            continue  # 1 to 12 are no months if 13 follows
        if PARTS[part].within != "year":
            reading = _reading_within(source, rest, given, PARTS[part].within)
        else:
            named = [name for name in rest if part_named(name) == "year"]
            labels = [] if dated else given or named or edge_columns(rest)
            found = (name for name in labels if most(source.sample(name), year_named))
            reading = tuple(Field(name, "year") for name in found)[:1]
        if reading:
            return Roles([], reading, headers, [], across=part)
    years = [name for name in numeric if year_named(name)]
    if len(years) < 2 or (given and len(given) > 1):
        return None
    for label in given or [name for name in kinds if name not in years and not names_no_time(name)]:
        for part in ("month", "quarter", "week", "day of the year"):
            if mostly(source.sample(label), part) and _labels_a_cycle(source, label, part):
                return Roles([], (Field(label, part),), years, [], across="year")
    return None


def _labels_a_cycle(source: Source, column: str, part: str) -> bool:
    """Whether a column runs through a year's months, say, and its header says nothing else."""
    cells = [cell for cell in source.cells(column)[0] if part_number(cell, part)]
    others = set(source.cells(column)[0]) - set(cells)
    alone = _shape(cells[0]) not in map(_shape, others)
    numbered = alone and part_named(column) in (None, part.split()[0])
    return _fill_a_cycle(cells, part) and (numbered or is_spelled_out(cells[0]))


def _shape(label: str) -> str:
    """What the labels W1 and W13 have in common."""
    return re.sub(r"\d{1,3}", "0", label)


def _fill_a_cycle(cells: list[str], part: str) -> bool:
    """Whether labels are each of a part's numbers once, or are spelled out and form a run.

    So Jan, Juli and Mari are no months, and the columns 1, 2 and 3 are no quarters.
    """
    numbers = sorted({part_number(cell, part) or 0 for cell in cells})
    if len(numbers) < max(len(cells), 2 if part == "time of day" else 3):
        return False
    cycle = PARTS[part].cycle
    if not all(map(is_spelled_out, cells)):
        return len(numbers) >= cycle and np.ptp(numbers) + 1 == len(numbers) and numbers[0] <= 1
    moves = np.diff([*numbers, numbers[0] + cycle])
    steps = np.sort(moves)[:-1]
    return part == "time of day" or bool(np.all(steps == 1) or np.all(moves == 3))


def _reading_within(source: Source, kinds: Kinds, given: list[str] | None, period: str) -> Reading:
    """The reading of the rows' times, if they are whole months or whole days."""
    with on_trial():
        if given:
            reading = given_time(source, given, None)
        else:
            reading = choose_time(source, kinds, ids=None, has_values=True, timed=True)
        fits = reading and precisions(reading, read_times(source, reading).values)[:1] == (period,)
    return reading if fits else ()


def _dated_headers(source: Source, kinds: Kinds) -> list[str]:
    """Headers that are whole times: dates, years, or rising whole numbers beside a name."""
    if "date" in kinds.values() or any(map(names_a_time, kinds)):
        return []
    digits = [name for name in kinds if name.isascii() and name.isdigit()]
    shaped = list(filter(may_be_digit_date, kinds))
    with on_trial():
        if len(shaped) >= max(3, len(digits)) and digit_dates(source, shaped) is not None:
            return shaped
    dates = [name for name in kinds if readings(name)]
    years = [name for name in kinds if year_named(name)]
    if len(dates) >= max(3, len(years)):
        return dates
    if "text" in kinds.values():
        rising = digits == sorted(digits, key=int) and len(digits) > len(years)
        found = digits if rising else years
        return found if len(found) >= (3 if rising else 2) else []
    others = [name for name in kinds if name not in years]
    if len(years) < 3 or np.ptp(np.diff(sorted(year_named(name) or 0 for name in years))):
        return []
    if not all(names_no_time(name) or is_unnamed(name) or is_summary(name) for name in others):
        raise TableError(
            f"the headers look like years, and column {others[0]!r} may number the series or the "
            f"steps; pass {source.option('id', others[0])} or {source.option('time', others[0])}"
        )
    return years


def _sums_up(source: Source, column: str, dated: list[str], rest: Kinds) -> bool:
    """Whether a column of numbers beside times across is a figure about its row, and no id."""
    if is_summary(column):
        return True
    if names_no_time(column):
        return False
    names = list(source.schema)
    if "text" in rest.values() and names.index(column) > names.index(dated[-1]):
        return True
    with on_trial(), suppress(TableError):
        own, *values = read_numbers(source, [column, *dated])
        return is_aggregate(own, np.array(values))
    return False
