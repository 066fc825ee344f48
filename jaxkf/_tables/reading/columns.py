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
from .kinds import column_kind, is_summary, most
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
        with suppress(TableError):  # the result is the same whatever the time, so no doubt stops it
            reading = choose_time(source, free, ids=ids, has_values="value" in given, timed=True)
    times = columns_of(reading)

    @cache
    def row_times() -> np.ndarray:
        with on_trial():
            return read_times(source, reading, [n for n in free if free[n] == "number"]).values

    rest = {name: kind for name, kind in free.items() if name not in times}
    ignored = _declined(source, rest, given)
    if reading:
        ignored += _restating(source, rest, reading, row_times)
    if "value" not in given and all(rest[n] != "number" for n in rest if n not in ignored):
        ignored = []  # they would have left no values
    flags: list[str] = []
    if ids is None:
        wanted = {name: kind for name, kind in rest.items() if name not in ignored}
        ids, flags = guess_ids(source, wanted, times, row_times)
        _note_numbered_ids(source, [n for n in ids if rest[n] == "number"], times)
    if keys_only:
        return Roles(ids, reading, [], regressors)
    rest = {n: kind for n, kind in rest.items() if n not in (*ids, *ignored, *flags)}
    one = bool(ids or regressors)
    indexes = [name for name in rest if _is_saved_index(source, rest, name, one)]
    rest = {name: kind for name, kind in rest.items() if name not in indexes}
    values = given.get("value") or _values(
        source, rest, one, one or bool(flags) or list(map(key, times)) == ["ds"]
    )
    _note_unused(kinds, [*times, *ids, *values, *indexes], mention if "value" in given else note)
    return Roles(ids, reading, values, regressors)


def _note_unused(kinds: dict[str, str], used: list[str], tell: Callable = note) -> None:
    taken = set(used)
    if unused := [name for name in kinds if name not in taken]:
        tell(f"columns not used: {listed(unused)}")


def _note_numbered_ids(source: Source, ids: list[str], times: list[str]) -> None:
    for name in ids:
        if times and not names_no_time(name):
            option = source.option("time", ",".join([*times, name]))
            note(
                f"the numbers in {name!r} are taken for ids; "
                f"if they are part of the time, pass {option}"
            )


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


def _declined(source: Source, free: dict[str, str], given: dict[str, list[str]]) -> list[str]:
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
    source: Source, free: dict[str, str], reading: Reading, row_times: Callable[[], np.ndarray]
) -> list[str]:
    """The columns of numbers that give the time again: its year, its month, or 2020.042.

    A series may by chance count as the hours do, so it takes a name, or a year beside it.
    """
    numeric = [name for name in edge_columns(free) if free[name] == "number"]
    numeric = [name for name in numeric if not names_no_time(name)]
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
            if (
                as_year
                or any(np.array_equal(values, x) for x in own.values())
                or (fixed_clock and np.ptp(values) == 0)
            ):
                found.append(name)
    return found


def _is_saved_index(source: Source, free: dict[str, str], column: str, one: bool) -> bool:
    """Whether a column numbers the rows. One called Index may as well be an index of prices."""
    if key(column) != "index":
        return is_unnamed(column)
    if not any(kind == "number" and not is_unnamed(name) for name, kind in free.items()):
        return False
    cells = source.text(column, slice(50))
    counts = all(map(str.isdigit, cells)) and (column == next(iter(source.schema)) or "1" in cells)
    return one or counts or free[column] != "number"


def _across(source: Source, free: dict[str, str], given: dict[str, list[str]]) -> Roles | None:
    """The roles in a table whose headers are times, or parts of times."""
    ids = given.get("id")
    if crossing := find_crossing(source, free, given.get("time")):
        labels = columns_of(crossing.reading)
        rest = {
            name: kind for name, kind in free.items() if name not in (*labels, *crossing.headers)
        }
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
    rest = {name: kind for name, kind in free.items() if name not in dated and kind != "empty"}
    if ids is None:
        ids = [n for n in rest if rest[n] != "number" or not _sums_up(source, n, dated, rest)]
    _note_unused(rest, ids)
    return Roles(ids, (), dated, [], across=True)


def _sums_up(source: Source, column: str, dated: list[str], rest: dict[str, str]) -> bool:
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


def _values(source: Source, free: dict[str, str], one: bool, prefer_named: bool) -> list[str]:
    named = [name for word in VALUE_NAMES for name in free if key(name) == word]
    if named and prefer_named:
        return named[:1]
    numbers = [n for n, kind in free.items() if kind == "number" or (kind == "empty" and not one)]
    numbers = [name for name in numbers if key(name) != "id"] or numbers
    if not numbers and len(free) == 1:
        return list(free)  # reading it will point at the first cell that is no number
    if not numbers:
        raise TableError(
            f"found no column of values among {listed(list(source.schema))}; name it with "
            f"{source.option('value', 'COLUMN')}"
        )
    if one and len(numbers) > 1:
        raise TableError(
            f"the columns {listed(numbers)} all hold numbers; name the values, as in "
            f"{source.option('value', numbers[-1])}, and the times, if they are among them, with "
            f"{source.option('time', 'COLUMN')}"
        )
    return numbers
