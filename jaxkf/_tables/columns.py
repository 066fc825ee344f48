"""Which columns hold the ids, the times, the values and the regressors."""

import re
from collections import Counter
from dataclasses import dataclass

import narwhals as nw

from .dates import readings
from .numbers import is_number
from .source import Source, TableError, key, listed, note, several

_IDS = "id series name key code sku item product store shop site station sensor symbol ticker"
_TIMES = (
    "ds date datetime timestamp time datum fecha period day week month quarter year jahr t step"
)
_VALUES = ("y", "value", "target")
_SPLIT_TIMES = (
    ("year", "month", "day"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "week"),
)


@dataclass(frozen=True)
class Roles:
    """Names of columns. If `across`, a row is a series and the headers of `values` are times."""

    ids: list[str]
    times: list[str]
    values: list[str]
    regressors: list[str]
    across: bool = False


def kind_of(cell: str) -> str:
    """Whether one cell is a "number", a "date" or "text"."""
    return "number" if is_number(cell) else "date" if readings(cell) else "text"


def _kind(source: Source, column: str) -> str:
    """What most of a column's cells are, so that a few faults do not change its role."""
    dtype = source.schema[column]
    if dtype in (nw.Date, nw.Datetime):
        return "date"
    if dtype.is_numeric():
        return "number"
    for stride in (len(source.frame) // 23 + 1, 1):
        cells = source.text(column, slice(None, None, stride))
        cells = [cell for cell in cells if cell.lower() not in source.missing][:25]
        if len(cells) >= 5:
            break
    return Counter(map(kind_of, cells)).most_common(1)[0][0] if cells else "empty"


def _is_unnamed(column: str) -> bool:
    """What an index is called once it has been saved."""
    return bool(re.fullmatch(r"(unnamed\d*|indexlevel\d+|index|rownames)?", key(column)))


def _names_an_id(column: str) -> bool:
    return key(column) in _IDS.split() or bool(re.search(r"[\W_][iI][dD]$|[a-z]I[dD]$", column))


def assign_roles(source: Source, *, timed: bool = True) -> Roles:
    """Take the roles that the options give, and find the rest where only one choice is sensible.

    A regression is not `timed`: it needs no times if it has regressors, and its x may repeat.
    """
    given = {
        role: [column for name in several(names) for column in source.find(role, name)]
        for role in ("id", "time", "value", "regressors")
        if (names := source.options.get(role)) is not None
    }
    taken = Counter(name for names in given.values() for name in names)
    if twice := [name for name, count in taken.items() if count > 1]:
        raise TableError(f"column {twice[0]!r} is named twice in the options; give it one role")
    free = {name: _kind(source, name) for name in source.schema if name not in taken}
    regressors = given.get("regressors", [])

    if not given.keys() & {"time", "value"} and not regressors and (dated := _dated(free)):
        ids = given.get("id") or [name for name in free if name not in dated]
        return Roles([name for name in ids if free.get(name) != "empty"], [], dated, [], True)
    times = given["time"] if "time" in given else _times(source, free, timed or bool(regressors))
    free = {name: kind for name, kind in free.items() if name not in times}
    ids = given["id"] if "id" in given else _ids(source, free, times)
    free = {name: kind for name, kind in free.items() if name not in ids and not _is_unnamed(name)}
    one = bool(ids or regressors)
    values = given.get("value") or _values(
        source, free, one, one or list(map(key, times)) == ["ds"]
    )
    if unused := [name for name in free if name not in values]:
        note(f"columns not used: {listed(unused)}")
    return Roles(ids, times, values, regressors)


def _dated(free: dict[str, str]) -> list[str]:
    """Headers that are times: dates, or rising whole numbers such as years beside a name."""
    if "date" in free.values() or any(key(name) in _TIMES.split() for name in free):
        return []
    dated = [name for name in free if readings(name)]
    if len(dated) < 3 and "text" in free.values():
        dated = [name for name in free if name.isascii() and name.isdigit()]
        dated = dated if dated == sorted(dated, key=int) else []
    return dated if len(dated) >= 3 else []


def _times(source: Source, free: dict[str, str], timed: bool) -> list[str]:
    keys = {key(name): name for name in free}
    if "ds" in keys:
        return [keys["ds"]]
    dates = [name for name, kind in free.items() if kind == "date"]
    if len(dates) == 1:
        clock = keys.get("time", keys.get("hour", ""))
        has_clock = free.get(clock) == "text" and ":" in source.text(clock, slice(1))[0]
        return [*dates, clock] if has_clock else dates
    if dates:
        raise TableError(
            f"the columns {listed(dates)} all hold dates; name the one that gives the time, as in "
            f"{source.option('time', dates[0])}"
        )
    if not timed and "x" in keys:
        return [keys["x"]]
    for parts in _SPLIT_TIMES:
        if keys.keys() >= set(parts):
            return [keys[part] for part in parts]
    if named := [keys[name] for name in _TIMES.split() if name in keys]:
        return named[:1]
    first = next(iter(free), None)
    if first is None or free[first] != "number" or len(free) == 1:
        return []
    cells = source.text(first, slice(50))
    if all(cell.isdigit() for cell in cells):
        steps = {int(b) - int(a) for a, b in zip(cells, cells[1:], strict=False)}
        if all(map(readings, cells)) or (steps == {1} and key(first) not in _VALUES):
            return [first]
    return []


def _ids(source: Source, free: dict[str, str], times: list[str]) -> list[str]:
    if exact := [name for name in free if key(name) == "uniqueid"]:
        return exact[:1]

    def distinct(names: list[str]) -> int:
        return len(source.frame.select(*map(source.frame.get_column, names)).unique())

    rows = len(source.frame)
    candidates = [name for name in free if _names_an_id(name) and free[name] != "empty"]
    candidates += [
        n for n in free if free[n] == "text" and not _names_an_id(n) and key(n) not in _VALUES
    ]
    texts = {name: source.text(name) for name in candidates}
    # A column that differs in every row numbers the rows, and one mostly blank holds remarks.
    candidates = [n for n in candidates if len(set(texts[n])) < max(rows, 2)]
    candidates = [n for n in candidates if 10 * texts[n].count("") < rows or _names_an_id(n)]
    if not times:
        return [name for name in candidates if _names_an_id(name)] or candidates
    if distinct(times) == rows:
        # No id is needed to tell rows apart, so take only one whose series come in blocks.
        numbers = [key(name) for name in free if free[name] == "number" and name not in candidates]
        wide = len(numbers) > 1 and not set(numbers) & set(_VALUES)
        for name in candidates:
            cells = texts[name]
            if len(set(cells)) == 1 and wide and not _names_an_id(name):
                continue
            blocks = 1 + sum(a != b for a, b in zip(cells, cells[1:], strict=False))
            if blocks == len(set(cells)) or (_names_an_id(name) and free[name] == "text"):
                return [name]
        return []
    if not candidates and len(free) > 1 and 3 * distinct(times) <= 2 * rows:
        # Most times repeat, so this is a long table, and its ids look like numbers.
        parting = (n for n in free if key(n) not in _VALUES and 2 * distinct([n]) <= rows)
        return [name for name in parting if distinct([*times, name]) == rows][:1]
    chosen: list[str] = []
    for name in candidates:  # add columns while they part rows of one time, and not just a few
        if not chosen or distinct([*times, *chosen, name]) > 1.05 * distinct([*times, *chosen]):
            chosen.append(name)
    return chosen


def _values(source: Source, free: dict[str, str], one: bool, prefer_named: bool) -> list[str]:
    named = [name for word in _VALUES for name in free if key(name) == word]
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
