"""Which columns hold the ids, the times, the values and the regressors."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .crossed import crossed_columns, row_months
from .dates import readings, year_named
from .kinds import column_kind, is_unnamed, names_an_id, says_id
from .source import Source, TableError, factorize, key, listed, note, several
from .steps import natural_unit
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
    ids = given["id"] if "id" in given else _ids(source, free, times)
    if times and "id" not in given:
        peers = [name for name in free if free[name] == "number"]
        ids, flags = _without_flags(
            source, ids, times, lambda: read_times(source, times, peers).values
        )
        ignored += flags
    free = {n: kind for n, kind in free.items() if n not in (*ids, *ignored)}
    one = bool(ids or regressors)
    free = {n: kind for n, kind in free.items() if not _is_saved_index(source, free, n, one)}
    values = given.get("value") or _values(
        source, free, one, one or list(map(key, times)) == ["ds"]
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
            ids = _ids(source, rest, [label])
            ids = _without_flags(source, ids, [label], lambda: row_months(source, label))[0]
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


def _ids(source: Source, free: dict[str, str], times: list[str]) -> list[str]:
    if exact := [name for name in free if key(name) == "uniqueid"]:
        return exact[:1]

    rows = len(source.frame)
    candidates = [name for name in free if names_an_id(name) and free[name] != "empty"]
    candidates += [
        n for n in free if free[n] == "text" and not names_an_id(n) and key(n) not in VALUE_NAMES
    ]
    texts = {name: source.text(name) for name in candidates}
    # A column that differs in every row numbers the rows, and one mostly blank holds remarks.
    candidates = [n for n in candidates if len(set(texts[n])) < max(rows, 2)]
    candidates = [n for n in candidates if 10 * texts[n].count("") < rows or names_an_id(n)]
    if not times:
        return [name for name in candidates if names_an_id(name)] or candidates
    if source.distinct(times) == rows:
        # No id is needed to tell rows apart, so take only one whose series come in blocks.
        numbers = [key(name) for name in free if free[name] == "number" and name not in candidates]
        wide = len(numbers) > 1 and not set(numbers) & set(VALUE_NAMES)
        for name in candidates:
            cells = texts[name]
            if len(set(cells)) == 1 and wide and not names_an_id(name):
                continue
            blocks = 1 + sum(a != b for a, b in zip(cells, cells[1:], strict=False))
            if blocks == len(set(cells)) or (names_an_id(name) and free[name] == "text"):
                return [name]
        return []
    if not candidates and len(free) > 1 and 3 * source.distinct(times) <= 2 * rows:
        # Most times repeat, so this is a long table, and its ids look like numbers.
        parting = (
            n for n in free if key(n) not in VALUE_NAMES and 2 * source.distinct([n]) <= rows
        )
        return [name for name in parting if source.distinct([*times, name]) == rows][:1]
    chosen: list[str] = []
    for name in candidates:  # add columns while they part rows of one time, and not just a few
        if not chosen or source.distinct([*times, *chosen, name]) > 1.05 * source.distinct(
            [*times, *chosen]
        ):
            chosen.append(name)
    return chosen


def _without_flags(
    source: Source, ids: list[str], times: list[str], read: Callable[[], np.ndarray]
) -> tuple[list[str], list[str]]:
    """Guessed ids, and apart from them those that only mark stretches of a series."""
    flags: list[str] = []
    for name in ids:
        others = [other for other in ids if other not in (name, *flags)]
        if says_id(name) or source.distinct([*times, *others]) < len(source.frame):
            continue
        keys = list(zip(*map(source.text, others), strict=True)) or [()] * len(source.frame)
        labels, parts = factorize(source.text(name))
        if len(labels) > 1 and _parts_join(factorize(keys)[1], parts, read()):
            note(
                f"column {name!r} is not taken for an id, since its parts join into one unbroken "
                f"series; if it is one, pass {source.option('id', ','.join([*others, name]))}"
            )
            flags.append(name)
    return [name for name in ids if name not in flags], flags


def _parts_join(series: np.ndarray, parts: np.ndarray, times: np.ndarray) -> bool:
    """Whether in each series one part starts where another stops, with no pause between."""
    order = np.lexsort((times, series))
    order = order[~np.isnan(times[order])]
    series, parts, times = series[order], parts[order], times[order]
    within = np.diff(series) == 0
    moves = np.diff(natural_unit(times, series).count(times))[within]
    seams = (np.diff(parts) != 0)[within]
    if seams.all() or not seams.any():
        return False
    in_blocks = len(set(zip(series, parts, strict=True))) == len(set(series)) + seams.sum()
    unbroken = moves[seams].max() <= 1.1 * moves[~seams].max()
    return bool(unbroken and (in_blocks or 3 * seams.sum() < len(seams)))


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
