"""Which column holds the times, or which columns hold their parts."""

import re
from collections.abc import Callable

import narwhals as nw
import numpy as np

from .dates import month_named, readings, unaccented, year_named
from .kinds import is_summary, is_unnamed, names_an_id
from .numbers import number
from .source import Source, TableError, key, listed, several

VALUE_NAMES = ("y", "value", "target")
_TIMES = (
    "ds date datetime timestamp time datum fecha period day week month quarter year jahr t step"
)
_PART_NAMES = {
    "year": "year yr yyyy jahr annee ano anno jaar",
    "quarter": "quarter qtr",
    "month": "month monat mois mes mese maand",
    "week": "week",
    "day": "day dy dd tag jour dia giorno dag",
    "hour": "hour hr hh hourending hourofday stunde heure hora ora uur",
    "minute": "minute",
    "second": "second",
}
_PARTS = {name: part for part, names in _PART_NAMES.items() for name in names.split()}
_CALENDARS = (("year", "month", "day"), ("year", "month"), ("year", "quarter"), ("year", "week"))
CLOCK_PARTS = {"hour": 24, "minute": 59, "second": 59}
"""The greatest number that each may be. Hours may run from 1 to 24."""


def names_a_time(header: str) -> bool:
    """Whether a header is one that times often have."""
    return key(header) in _TIMES.split()


def part_named(header: str) -> str | None:
    """The part of a time that a header names, such as "year" or "hour"."""
    return _PARTS.get(unaccented(key(header)))


def time_columns(source: Source, free: dict[str, str], timed: bool) -> list[str]:
    """The columns that make the time, longest part first, among those of these kinds."""
    keys = {key(name): name for name in free}
    dates = [keys["ds"]] if "ds" in keys else [name for name in free if free[name] == "date"]
    if len(dates) == 1:
        return dates + _clock(source, free, dates)
    if dates:
        raise TableError(
            f"the columns {listed(dates)} all hold dates; name the one that gives the time, as in "
            f"{source.option('time', dates[0])}"
        )
    if not timed and "x" in keys:
        return [keys["x"]]
    if parts := _named_calendar(source, free) or _unnamed_calendar(source, free):
        return parts + _clock(source, free, parts) if len(parts) == 3 else parts
    found = [keys[name] for name in _TIMES.split() if name in keys][:1] or _first(source, free)
    if found and free[found[0]] == "number":  # such as 20240131
        cells = source.text(found[0], slice(50))
        if source.options.get("dates") or all(len(cell) == 8 and readings(cell) for cell in cells):
            return found + _clock(source, free, found)
    return found


def _first(source: Source, free: dict[str, str]) -> list[str]:
    """A column of durations, or the first column if it counts steps or spells dates in digits."""
    if elapsed := [name for name in free if source.schema[name] == nw.Duration]:
        return elapsed[:1]
    first = next(iter(free), None)
    if first is None or free[first] != "number" or len(free) == 1:
        return []
    cells = source.text(first, slice(50))
    if all(cell.isdigit() for cell in cells):
        steps = {int(b) - int(a) for a, b in zip(cells, cells[1:], strict=False)}
        if all(map(readings, cells)) or (steps == {1} and key(first) not in VALUE_NAMES):
            return [first]
    return []


def _named_calendar(source: Source, free: dict[str, str]) -> list[str]:
    named = {part_named(name): name for name in reversed(free)}
    if "day" in named and not _counts_days(source, named["day"]):  # days of the week, or tags
        del named["day"]
    found = next((parts for parts in _CALENDARS if named.keys() >= set(parts)), ())
    return [named[part] for part in found]


def _unnamed_calendar(source: Source, free: dict[str, str]) -> list[str]:
    """A year and a month, and perhaps a day, that are known by their cells."""
    names = list(free)
    year = next((n for n in names if free[n] == "number" and holds(source, n, year_named)), None)
    if year is None:
        return []
    later = names[names.index(year) + 1 :]
    month = next((n for n in names if free[n] == "text" and holds(source, n, month_named)), None)
    if month is None and later and _may_be(later[0], "mm mo mon period"):
        month = later[0] if _counts_months(source, year, later[0]) else None
    if month is None or names_an_id(month):
        return []
    for day in names[names.index(month) + 1 :][:1]:
        likely = part_named(day) == "day" or _may_be(day, "")
        if likely and _counts_days(source, day) and _parts_rows(source, free, [year, month], day):
            return [year, month, day]
    return [year, month]


def holds(source: Source, column: str, named: Callable[[str], int | None]) -> bool:
    """Whether nearly all of a column's first cells are years, or months."""
    cells = [cell for cell in source.text(column, slice(60)) if cell and not is_summary(cell)]
    return sum(named(cell) is not None for cell in cells) > 0.8 * len(cells)


def _may_be(header: str, names: str) -> bool:
    """Whether a header is one of some that could mean other things too, or says nothing."""
    return key(header) in names.split() or is_unnamed(re.sub(r"^column_\d+$", "", header))


def _whole_numbers(source: Source, column: str, most: int) -> np.ndarray:
    """The filled cells of a column if all are whole numbers from 0 to `most`, and else none."""
    cells = [cell for cell in source.text(column) if cell.lower() not in source.missing]
    known = {cell: number(cell, ".") for cell in set(cells)}
    whole = all(value in range(most + 1) for value in known.values())
    return np.array([known[cell] for cell in cells] if whole else [], int)


def _counts_months(source: Source, year: str, column: str) -> bool:
    """Whether numbers beside years fill the months from the first to the last."""
    years, months = _whole_numbers(source, year, 2200), _whole_numbers(source, column, 12)
    if len(years) != len(months) or not len(months) or not months.min():
        return False
    counts = np.unique(12 * years + months)
    if len(counts) == 1:
        return not _may_be(column, "")
    return len(set(years)) < len(counts) and len(counts) > 0.75 * np.ptp(counts)


def _counts_days(source: Source, column: str) -> bool:
    """Whether a column holds days of the month: a run of them, if it has no such name."""
    if key(column) == "day":
        return any(cell[:1].isdigit() for cell in source.text(column, slice(60)))
    days = np.unique(_whole_numbers(source, column, 31))
    if not len(days) or not days[0]:
        return False
    return bool(part_named(column)) or len(days) > max(0.75 * np.ptp(days), 1)


def _clock(source: Source, free: dict[str, str], day: list[str]) -> list[str]:
    """The columns that give the time of day: 08:30, or an hour and perhaps a minute and second."""
    for name in free:
        if free[name] == "text" and (key(name) == "time" or part_named(name) == "hour"):
            dated = key(day[0]) != "ds" or _parts_rows(source, free, day, name)
            if dated and ":" in source.text(name, slice(1))[0]:
                return [name]
    names, found = list(free), list(day)
    for part, most in CLOCK_PARTS.items():
        beside = names[names.index(found[-1]) + 1 :][:1] if len(found) > 1 else []
        vague = {"minute": "min mm mn", "second": "sec ss"}.get(part, "")
        candidates = [n for n in names if part_named(n) == part]
        candidates += [n for n in beside if _may_be(n, vague)]
        if not candidates or not _parts_rows(source, free, found, candidates[0]):
            break
        if not len(_whole_numbers(source, candidates[0], most)):
            break
        found.append(candidates[0])
    return found[len(day) :]


def _parts_rows(source: Source, free: dict[str, str], times: list[str], column: str) -> bool:
    """Whether a column tells apart rows of one time and id, and leaves another for the values."""
    others = [name for name in source.schema if name not in (*times, column)]
    named = several(source.options.get("id"))
    given = [n for name in named if str(name).lower() != "none" for n in source.find("id", name)]
    ids = [n for n in others if n in given or (n in free and (free[n] == "text" or names_an_id(n)))]
    if all(name in ids for name in others):
        return False
    return source.distinct([*times, *ids, column]) > 1.2 * source.distinct([*times, *ids])


def restates_time(source: Source, column: str, times: list[str]) -> bool:
    """Whether a column gives again a time that is in parts, as 2020.042 does for 2020 and 1."""
    if len(times) < 2:
        return False
    if part_named(column) in CLOCK_PARTS and source.distinct([column]) == 1:
        return True
    years, cells = (source.text(name, slice(200)) for name in (times[0], column))
    pairs = (
        (year_named(y), number(c.replace(",", "."), ".")) for y, c in zip(years, cells, strict=True)
    )
    return all(year and value and 0 <= value - year <= 1 for year, value in pairs)
