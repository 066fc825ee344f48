"""Read the times from a column, from several that hold their parts, or from the headers."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np

from .clock import Times, datetimes
from .date_order import Blame, read_moments
from .dates import month_named, readings
from .numbers import is_number, read_numbers
from .source import Source, TableError, factorize, note
from .steps import DAY, MONDAY
from .time_columns import CLOCK_PARTS, part_named

_EPOCHS = {"excel": ("1899-12-30", DAY // 10**6), "unix": ("1970-01-01", 1)}
_HOUR = DAY // 24


def read_times(source: Source, columns: Sequence[str], peers: Sequence[str]) -> Times:
    """The times in one column, or spread over several such as year and month, or date and hour."""
    day = list(columns)
    while len(day) > 1 and _counts_on_a_clock(source, day):
        day.pop()
    times = _in_one(source, day[0], peers) if len(day) == 1 else _in_parts(source, day)
    if clock := columns[len(day) :]:
        times = _at_hours(source, times, day[0], clock)
    return replace(times, name=day[0] if len(day) == 1 else "")


def _counts_on_a_clock(source: Source, columns: list[str]) -> bool:
    """Whether the last of the parts is a number of hours, minutes or seconds."""
    named = len(columns) > 3 or part_named(columns[-1]) in CLOCK_PARTS
    return named and all(map(is_number, _sample(source, columns[-1])))


def _at_hours(source: Source, days: Times, day: str, columns: Sequence[str]) -> Times:
    if days.values.dtype.kind != "M" or len(columns) > len(CLOCK_PARTS):
        raise TableError(
            f"{source.option('time', ','.join([day, *columns]))} must name a date and then its "
            "hour, minute and second"
        )
    values, parts = days.values, zip(columns, CLOCK_PARTS.items(), (3600, 60, 1), strict=False)
    for column, (part, most), seconds in parts:
        counts = read_numbers(source, [column])[0]
        if len(odd := np.flatnonzero((counts < 0) | (counts > most))):
            complaint = f"{counts[odd[0]]:g} is no {part}, which runs from 0 to {most}; correct it"
            raise source.error(odd[0], column, complaint)
        values = values + np.rint(counts * seconds).astype("m8[s]")
    return replace(days, values=values, dtype=None if days.dtype == nw.Date else days.dtype)


def _in_one(source: Source, name: str, peers: Sequence[str]) -> Times:
    column, dtype = source.frame.get_column(name), source.schema[name]
    if dtype == nw.Duration:
        return Times(MONDAY + column.to_numpy().astype("m8[us]"), dtype)
    if dtype in (nw.Date, nw.Datetime):
        return _typed(column)
    if _spell_dates(source, _sample(source, name)):
        return parse_dates(source, source.text(name), lambda row, x: source.error(row, name, x))
    if dtype.is_integer() and not column.null_count():
        return _counted(source, column.to_numpy().astype(np.int64))
    if not dtype.is_numeric():
        cells = source.text(name)
        if all(re.fullmatch("-?[0-8]?[0-9]{1,18}", cell) for cell in cells):
            return _counted(source, np.array(cells, np.int64))
    return _counted(source, read_numbers(source, [name], peers)[0])


def _in_parts(source: Source, columns: list[str]) -> Times:
    def spelled(column: str) -> list[str]:
        mark = {"quarter": "Q", "week": "W"}.get(part_named(column) or "", "")
        cells, positions = factorize(source.text(column))
        for at, cell in enumerate(cells):
            if cell.lower() in source.missing:
                cells[at] = ""
            elif re.match(r"(?i)q", cell) and (month := month_named(cell)):
                cells[at] = f"Q{month // 3 + 1}"
            else:
                cells[at] = mark + re.sub(rf"^{mark}|\.0$| 00:00:00$", "", cell)
        return [cells[at] for at in positions]

    rows = zip(*map(spelled, columns), strict=True)
    # A time of day is often left blank at midnight. No other part can be done without.
    needed = len(columns) - any(":" in cell for cell in _sample(source, columns[-1]))
    cells = [" ".join(row).strip() if all(row[:needed]) else "" for row in rows]
    return parse_dates(source, cells, lambda row, text: source.error(row, columns[0], text))


def header_times(source: Source, headers: Sequence[str]) -> Times:
    """The times of a table that has one column for each."""
    if _spell_dates(source, headers):
        return parse_dates(source, headers, lambda at, text: source.error(None, headers[at], text))
    return _counted(source, np.array([float(header) for header in headers]))


def _sample(source: Source, column: str) -> list[str]:
    cells = source.text(column, slice(None, None, len(source.frame) // 199 + 1))
    return [cell for cell in cells if cell.lower() not in source.missing]


def _spell_dates(source: Source, cells: Sequence[str]) -> bool:
    """Whether cells are dates and not plain numbers. 20240131 is a date; 2024 is a number."""
    if source.options.get("dates") in _EPOCHS:
        return False
    if "%" in (source.options.get("dates") or "") or 2 * sum(map(is_number, cells)) < len(cells):
        return True
    return sum(bool(readings(cell)) for cell in cells) > 0.9 * len(cells)


def _counted(source: Source, values: np.ndarray) -> Times:
    if (form := source.options.get("dates") or "") in _EPOCHS:
        epoch, seconds = _EPOCHS[form]
        if np.any(np.abs(values) > 2e11 / seconds):
            option = source.option("dates", form)
            raise TableError(f"the time {np.nanmax(np.abs(values)):g} is too large for {option}")
        ticks = np.round(values * seconds, 0 if seconds > 1 else 6) * 10**6
        return Times(np.datetime64(epoch, "us") + np.round(ticks).astype("m8[us]"))
    if np.all((values > 25_000) & (values < 55_000)):
        option = source.option("dates", "excel")
        note(
            f"the times are read as plain numbers; if they are a spreadsheet's dates, pass {option}"
        )
    if values.dtype.kind == "f":
        values = np.where(np.isinf(values), np.nan, values)
    return Times(values)


def _typed(column: nw.Series[Any]) -> Times:
    zone = getattr(column.dtype, "time_zone", None)
    if zone is None:
        return Times(datetimes(column), column.dtype)
    clocks = datetimes(column.dt.replace_time_zone(None))
    utc = datetimes(column.dt.convert_time_zone("UTC").dt.replace_time_zone(None))
    local = _follow_the_clocks(clocks, utc)
    return Times(clocks if local else utc, column.dtype, zone, local)


def _follow_the_clocks(clocks: np.ndarray, utc: np.ndarray) -> bool:
    """Whether times are even on the local clocks, so that a day may have 23 or 25 hours."""
    local, universal = (np.diff(x[~np.isnat(clocks)].view(np.int64)) for x in (clocks, utc))
    step = np.gcd.reduce(local)
    coarser = len(local) > 1 and step > max(np.gcd.reduce(universal), _HOUR)
    return bool(step % DAY == 0 or coarser)


def parse_dates(source: Source, cells: Sequence[str], blame: Blame) -> Times:
    """Read all cells with one order of day, month and year, and refuse if two would do."""
    distinct, positions = factorize(cells)
    kept = [cell for cell in distinct if cell.lower() not in source.missing]

    def blame_cell(cell: str, complaint: str) -> TableError:
        return blame(cells.index(cell), f"{cell[:60]!r} {complaint}")

    moments = dict(zip(kept, read_moments(source, kept, blame_cell), strict=True))
    zoned = [cell for cell, moment in moments.items() if moment.tzinfo]
    naive = [moments[cell].replace(tzinfo=None) if cell in moments else None for cell in distinct]
    clocks = np.array(naive, "M8[us]")
    if not zoned:
        return Times(clocks[positions])
    shifts = [(moments[cell].utcoffset() if cell in moments else 0) or 0 for cell in distinct]
    offsets = np.array(shifts, "m8[us]")
    if _follow_the_clocks(clocks, clocks - offsets):
        return Times(clocks[positions])
    if len(zoned) < len(kept):
        bare = next(cell for cell in kept if not moments[cell].tzinfo)
        raise blame_cell(bare, f"has no time zone, but {zoned[0]!r} has; give all or none one")
    return Times((clocks - offsets)[positions], zone="UTC", offsets=offsets[positions])
