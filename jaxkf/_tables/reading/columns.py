"""Which columns hold the ids, the times, the values and the regressors."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from .crossed import crossed_columns, row_months
from .dates import readings, year_named
from .ids import guess_ids
from .kinds import column_kind, is_unnamed, names_an_id
from .source import Source, TableError, key, listed, note, several
from .time_columns import VALUE_NAMES, names_a_time, restates_time, time_columns
from .times import read_times


@dataclass(frozen=True)
class Roles:
    """Names of columns. If `across`, the headers of `values` are times, and name no series.

    With `times` as well, a header is part of a time, such as the month of its row's year.
    """

    ids: list[str]
    times: list[str]
    values: list[str]
    regressors: list[str]
    across: bool = False


def assign_roles(source: Source, *, timed: bool = True) -> Roles:
    """Take the roles that the options give, and find the rest where only one choice is sensible.

    A regression is not `timed`: it needs no times if it has regressors, and its x may repeat.
    """
    given = _given(source)
    taken = {name for names in given.values() for name in names}
    free = {name: column_kind(source, name) for name in source.schema if name not in taken}
    regressors = given.get("regressors", [])
    if "value" not in given and not regressors and (roles := _across(source, free, given)):
        return roles

    times = (
        given["time"] if "time" in given else time_columns(source, free, timed or bool(regressors))
    )
    ignored = _ignored(source, free, given, times)
    free = {name: kind for name, kind in free.items() if name not in (*times, *ignored)}
    flags: list[str] = []
    if (ids := given.get("id")) is None:
        peers = [name for name in free if free[name] == "number"]
        ids, flags = guess_ids(source, free, times, lambda: read_times(source, times, peers).values)
        ignored += flags
    free = {n: kind for n, kind in free.items() if n not in (*ids, *ignored)}
    one = bool(ids or regressors)
    free = {n: kind for n, kind in free.items() if not _is_saved_index(source, free, n, one)}
    values = given.get("value") or _values(
        source, free, one, one or bool(flags) or list(map(key, times)) == ["ds"]
    )
    if unused := ignored + [name for name in free if name not in values]:
        note(f"columns not used: {listed(unused)}")
    return Roles(ids, times, values, regressors)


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


def _ignored(
    source: Source, free: dict[str, str], given: dict[str, list[str]], times: list[str]
) -> list[str]:
    """Columns that are no values: ids and times that were declined, and the time over again."""
    ignored = [name for name in free if name not in times and restates_time(source, name, times)]
    if given.get("id") == []:
        ignored += filter(names_an_id, free)
    if given.get("time") == []:
        with suppress(TableError):  # several columns of dates, none of which could be a value
            ignored += time_columns(source, free, True)
    left = (kind for name, kind in free.items() if name not in (*times, *ignored))
    return ignored if "value" in given or "number" in left else []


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
    if crossed := crossed_columns(source, free, given.get("time")):
        label, values = crossed
        rest = {name: kind for name, kind in free.items() if name not in (label, *values)}
        if (ids := given.get("id")) is None:
            ids = guess_ids(source, rest, [label], lambda: row_months(source, label))[0]
        note(
            f"the time of a value is its header together with its row's {label!r}; for a series "
            f"in each column, name them with {source.option('value', 'COLUMN')}"
        )
        if unused := [name for name in rest if name not in ids]:
            note(f"columns not used: {listed(unused)}")
        return Roles(ids, [label], values, [], True)
    if "time" in given or not (dated := _dated(free)):
        return None
    ids = given.get("id", [name for name in free if name not in dated])
    return Roles([name for name in ids if free.get(name) != "empty"], [], dated, [], True)


def _dated(free: dict[str, str]) -> list[str]:
    """Headers that are times: dates, or else years or rising whole numbers beside a name."""
    if "date" in free.values() or any(map(names_a_time, free)):
        return []
    dated = [name for name in free if readings(name)]
    if len(dated) < 3 and "text" in free.values():
        dated = [name for name in free if name.isascii() and name.isdigit()]
        rising = sorted(dated, key=int)
        falling_years = dated == rising[::-1] and all(map(year_named, dated))
        dated = dated if dated == rising or falling_years else []
    return dated if len(dated) >= 3 else []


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
