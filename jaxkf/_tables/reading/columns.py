"""Which columns hold the ids, the times, the values and the regressors."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from .across import Crossing, dated_headers, find_crossing, row_order
from .candidates import edge_columns
from .choice import choose_time, given_time
from .dates import year_named
from .ids import guess_ids
from .kinds import Kinds, column_kind, is_summary, most, without
from .names import VALUE_NAMES, is_unnamed, names_a_time, names_an_id, names_no_time, part_named
from .numbers import is_aggregate, read_numbers
from .parts import calendar_numbers
from .source import Source, TableError, key, listed, mention, note, on_trial, several
from .times import Reading, columns_of, read_times


@dataclass(frozen=True)
class Roles:
    """Names of columns. If `across`, the headers of `values` are times, and name no series.

    With a `crossing`, a header is only part of a time, such as the month of its row's year.
    """

    ids: list[str]
    reading: Reading
    values: list[str]
    regressors: list[str]
    across: bool = False
    crossing: Crossing | None = None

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
                cure = f"if they are part of the time, pass {source.naming('time', *times, name)}"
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


def _across(source: Source, free: Kinds, given: dict[str, list[str]]) -> Roles | None:
    """The roles in a table whose headers are times, or parts of times."""
    ids = given.get("id")
    if crossing := find_crossing(source, free, given.get("time")):
        labels = columns_of(crossing.reading)
        rest = without(free, *labels, *crossing.headers)
        if ids is None:
            ids = guess_ids(source, rest, labels, lambda: row_order(source, crossing))[0]
        note(
            f"the time of a value is its header together with its row's {listed(labels)}; for a "
            f"series in each column, name them with {source.option('value', 'COLUMN')}"
        )
        _note_unused(rest, ids)
        return Roles(ids, crossing.reading, crossing.headers, [], across=True, crossing=crossing)
    if "time" in given or not (dated := dated_headers(source, free)):
        return None
    rest = {name: kind for name, kind in without(free, *dated).items() if kind != "empty"}
    if ids is None:
        ids = [n for n in rest if rest[n] != "number" or not _sums_up(source, n, dated, rest)]
    _note_unused(rest, ids)
    return Roles(ids, (), dated, [], across=True)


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


def _values(source: Source, free: Kinds, is_long: bool, by_name: bool) -> list[str]:
    named = [name for word in VALUE_NAMES for name in free if key(name) == word]
    if named and by_name:
        return named[:1]
    numbers = [n for n in free if free[n] == "number" or (free[n] == "empty" and not is_long)]
    numbers = [name for name in numbers if key(name) != "id"] or numbers
    if not numbers and len(free) == 1:
        return list(free)  # reading it will point at the first cell that is no number
    if not numbers:
        raise TableError(
            f"found no column of values among {listed(list(source.schema))}; name it with "
            f"{source.option('value', 'COLUMN')}"
        )
    if is_long and len(numbers) > 1:
        raise TableError(
            f"the columns {listed(numbers)} all hold numbers; name the values, as in "
            f"{source.option('value', numbers[-1])}, and the times, if they are among them, with "
            f"{source.option('time', 'COLUMN')}"
        )
    return numbers
