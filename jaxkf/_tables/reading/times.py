"""Read the times from a column, from several that hold their parts, or from the headers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import narwhals as nw
import numpy as np

from .cells import is_number, number, read_numbers
from .dates import read_moments, readings, year_named
from .digits import digit_dates, may_be_digit_date
from .parts import PARTS, is_spelled_out, part_number, part_numbers, with_part, year_starts
from .source import Source, TableError, factorize, note
from .steps import DAY, MONDAY, share_filled

EPOCHS = {"excel": ("1899-12-30", DAY // 10**6), "unix": ("1970-01-01", 1)}
_HOUR, _SECOND = DAY // 24, 10**6


@dataclass(frozen=True)
class Times:
    """Integers, floats or datetimes, NaN or NaT where absent, and the type to give them back in."""

    values: np.ndarray  # Durations count from `MONDAY`.
    dtype: Any = None
    zone: str | None = None
    local: bool = False  # Whether the values are on the clocks of the zone, rather than in UTC.
    offsets: np.ndarray | None = None  # Those that were written, as +01:00, and name no zone.
    name: str = ""

    @property
    def elapsed(self) -> bool:
        """Whether these are durations, which follow no calendar."""
        return bool(self.dtype == nw.Duration)

    def text(self, time: Any) -> str:
        """One time, for a message."""
        if self.elapsed:
            return str((time - MONDAY).item())
        if time.dtype.kind == "M":
            return str(np.datetime_as_string(time, "auto"))
        return f"{time:.15g}"

    def on_clocks(self, times: np.ndarray, backend: Any) -> np.ndarray:
        """What the local clocks show at other times of this kind."""
        if self.offsets is not None:
            order = np.argsort(self.values)[: np.count_nonzero(~np.isnat(self.values))]
            before = np.searchsorted(self.values[order], times, "right") - 1
            return times + self.offsets[order[np.maximum(before, 0)]]
        if not self.zone or self.local:
            return times
        return _datetimes(self.column("time", times, backend))

    def column(self, name: str, values: np.ndarray, backend: Any) -> nw.Series[Any]:
        """Other times of this kind, as a column."""
        if self.elapsed:
            return nw.new_series(name, values - MONDAY, backend=backend).cast(self.dtype)
        column = nw.new_series(name, values, backend=backend)
        if values.dtype.kind != "M":
            return column
        if self.local:
            return _in_zone(column, values, str(self.zone), backend).cast(self.dtype)
        if self.zone:
            column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)
        if self.dtype == nw.Datetime:
            far = len(values) and values.max() > np.datetime64("2262-01-01")
            return column if far else column.cast(self.dtype)
        whole_days = not self.zone and not np.any(values.view(np.int64) % DAY)
        as_dates = self.dtype == nw.Date or not backend.is_pandas_like()
        return column.cast(nw.Date) if whole_days and as_dates else column


def _in_zone(like: Any, values: np.ndarray, zone: str, backend: Any) -> nw.Series[Any]:
    """Wall-clock times in a zone, even those that a change of the clocks skips or repeats."""
    distinct, positions = np.unique(values, return_inverse=True)
    try:
        clocks = ZoneInfo(zone)
    except (KeyError, ValueError):  # a fixed offset, whose clocks never change
        return like.dt.replace_time_zone(zone)
    utc = [t.replace(tzinfo=clocks).astimezone(UTC).replace(tzinfo=None) for t in distinct.tolist()]
    column = nw.new_series(like.name, np.array(utc, "M8[us]")[positions], backend=backend)
    return column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)


def _datetimes(column: nw.Series[Any]) -> np.ndarray:
    """What the clocks of a column of dates or times show, in microseconds."""
    if getattr(column.dtype, "time_zone", None):
        column = column.dt.replace_time_zone(None)
    return column.cast(nw.Datetime("us")).to_numpy().astype("M8[us]")


class Field(NamedTuple):
    """A column, and what it gives to the time. Columns of "text" are joined to make one date."""

    column: str
    part: str  # It is "date", "year", "number", "text" or one of `PARTS`.


Reading = tuple[Field, ...]  # One way to make a time of a row's cells, the longest part first.


def columns_of(reading: Reading) -> list[str]:
    return [field.column for field in reading]


def read_times(source: Source, reading: Reading, peers: Sequence[str] = ()) -> Times:
    """The time of each row. `peers` are columns that share the decimal mark of the times."""
    first, *later = reading
    if first.part == "text" or _has_zone(source, reading[-1]):
        return _joined(source, columns_of(reading))
    if not later:
        return replace(_in_one(source, first.column, peers), name=first.column)
    if first.part == "year":
        times = Times(year_starts(_checked_numbers(source, first)))
    else:
        times = _in_one(source, first.column, peers)
        times = replace(times, dtype=None if times.dtype == nw.Date else times.dtype)
    values = times.values
    for field in later:
        numbers = _checked_numbers(source, field)
        if field.part in ("month", "quarter"):
            numbers = _in_financial_years(source, field, values, numbers)
        starts, values = values, with_part(values, field.part, numbers)
        for row in np.flatnonzero(np.isnat(values) & ~np.isnat(starts) & ~np.isnan(numbers))[:1]:
            period = starts[row].astype("M8[Y]" if PARTS[field.part].within == "year" else "M8[M]")
            complaint = f"{period} has no {field.part} {numbers[row]:g}; correct it, or give dates"
            raise source.error(row, field.column, complaint)
    if later[0].part == "time of day":
        return replace(times, values=_without_drift(values))
    return replace(times, values=values, name=first.column if later[0].part == "hour" else "")


def _checked_numbers(source: Source, field: Field) -> np.ndarray:
    """The number of a part in each row. A cell that is filled and gives no number is refused."""
    numbers, (column, part) = part_numbers(source, *field), field
    filled = source.per_row(column, lambda cell: cell.lower() not in source.missing)
    for row in np.flatnonzero(np.isnan(numbers) & filled)[:1]:
        cell, what = source.cell(row, column), "an hour" if part == "hour" else f"a {part}"
        cure = source.cure(cell, rows=source.text(column).count(cell))
        raise source.error(row, column, f"{cell[:60]!r} is not {what}; {cure}")
    return numbers


def _in_financial_years(
    source: Source, field: Field, years: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """Count months on past December, if rows in unbroken order change their year elsewhere."""
    cycle = PARTS[field.part].cycle
    follows, new_year = np.diff(numbers) % cycle == 1, years[1:] > years[:-1]
    firsts = np.unique(numbers[1:][follows & new_year])
    if len(firsts) != 1 or firsts[0] == 1 or follows.mean() < 0.9:
        return numbers
    if not np.any(follows & (numbers[1:] == 1) & (years[1:] == years[:-1])):
        return numbers
    note(f"each year is taken to start in {field.part} {firsts[0]:g}, and to run on into the next")
    return np.where(numbers < firsts[0], numbers + cycle, numbers)


def _has_zone(source: Source, field: Field) -> bool:
    """Whether times of day name a zone. In 06:00-07:00, what looks like an offset is an end."""
    cells = source.cells(field.column)[0] if field.part == "time of day" else []
    zones = (re.search(r"(?i)(z|utc|gmt|[+-][\d:]+)$", cell) for cell in cells)
    return len({zone[0] for zone in zones if zone}) in (1, 2)


def _in_one(source: Source, name: str, peers: Sequence[str]) -> Times:
    column, dtype = source.frame.get_column(name), source.schema[name]
    if dtype == nw.Duration:
        return Times(MONDAY + column.to_numpy().astype("m8[us]"), dtype)
    if dtype in (nw.Date, nw.Datetime):
        if (zone := getattr(dtype, "time_zone", None)) is None:
            return Times(_without_drift(_datetimes(column)), dtype)
        clocks, utc = _datetimes(column), _datetimes(column.dt.convert_time_zone("UTC"))
        local = _follow_the_clocks(clocks, utc)
        return Times(clocks if local else utc, dtype, zone, local)
    sample = source.sample(name, 200)
    if any(map(may_be_digit_date, sample[:5])):
        cells, positions = source.cells(name)
        filled = [at for at, cell in enumerate(cells) if cell.lower() not in source.missing]
        if (dates := digit_dates(source, [cells[at] for at in filled], name)) is not None:
            values = np.full(len(cells), "NaT", "M8[us]")
            values[filled] = dates
            return Times(values[positions])
    if not all(map(is_number, sample)) and _spell_years(source, sample):  # as FY2024 or 2024/25
        return Times(_checked_numbers(source, Field(name, "year")))
    if _spell_dates(source, sample):
        return _parsed(source, *source.cells(name), name)
    if dtype.is_integer() and not column.null_count():
        return _counted(source, column.to_numpy().astype(np.int64))
    cells = [] if dtype.is_numeric() else source.text(name)
    if cells and all(re.fullmatch("-?[0-8]?[0-9]{1,18}", cell) for cell in cells):
        return _counted(source, np.array(cells, np.int64))
    return _counted(source, read_numbers(source, [name], peers)[0])


def _joined(source: Source, columns: list[str]) -> Times:
    """The dates that several columns spell when they are written side by side."""
    texts = ([re.sub(r"\.0$| 00:00:00$", "", cell) for cell in source.text(c)] for c in columns)
    rows = zip(*texts, strict=True)
    cells = ["" if any(c.lower() in source.missing for c in row) else " ".join(row) for row in rows]
    return _parsed(source, *factorize(cells), columns[0])


def header_times(source: Source, headers: Sequence[str]) -> Times:
    """The times of a table that has one column for each."""
    if (dates := digit_dates(source, headers)) is not None:
        return Times(dates)
    if _spell_years(source, headers):
        return Times(np.array(list(map(year_named, headers)), float))
    if _spell_dates(source, headers):
        return _parsed(source, *factorize(headers), column=None)
    if odd := [header for header in headers if number(header, ".") is None]:
        option = source.option("dates", source.options.get("dates"))
        raise source.error(None, odd[0], f"this is no time under {option}; leave that option out")
    return _counted(source, np.array([number(header, ".") for header in headers]))


def crossed_times(
    source: Source, reading: Reading, headers: list[str], part: str, filled: np.ndarray
) -> Times:
    """The time of each cell, (headers, rows), if a header gives one `part` and a row the rest.

    Only a cell that is not `filled` may have none.
    """
    label, labels = reading[0], headers
    numbers = np.array([[part_number(header, part)] for header in headers], float)
    if part == "year":
        starts, numbers = year_starts(numbers), _checked_numbers(source, label)
        part, labels, dated = label.part, source.cells(label.column)[0], ~np.isnan(numbers)
    else:
        if len(reading) == 1 and label.part == "year":
            starts = year_starts(_checked_numbers(source, label))
        else:
            starts = read_times(source, reading).values
        dated = ~np.isnat(starts)
    times, order = with_part(starts, part, numbers), list(source.schema)
    # Quarters may look like a financial year by chance, so they must also follow the year's column.
    tidy = part == "month" or order.index(label.column) < order.index(headers[0])
    if tidy and (first := _first_of_the_year(labels, part)):
        early = numbers < part_number(first, part)
        later = with_part(starts, part, numbers + early * PARTS[part].cycle)
        if share_filled(later[filled]) >= share_filled(times[filled]):
            note(f"each year is taken to start in {first!r}, and to run on into the next")
            times = later
    for column, row in np.argwhere(np.isnat(times) & filled):
        if dated[row]:
            complaint = "the calendar has no such time for it; correct it"
            raise source.error(row, headers[column], complaint)
        if source.cell(row, label.column).lower() not in source.declared_missing:
            raise source.error(row, label.column, "a value has no time; fill it in")
    return Times(times)


def _first_of_the_year(labels: list[str], part: str) -> str | None:
    """The first of some months or quarters, if they run on past December in this order."""
    labels = [label for label in labels if part_number(label, part)]
    if part != "month" and not (part == "quarter" and is_spelled_out(labels[0])):
        return None
    cycle, moves = PARTS[part].cycle, np.diff([part_number(label, part) or 0 for label in labels])
    in_order = len(set(moves % cycle)) == 1 and moves[0] % cycle <= cycle / 4
    return labels[0] if in_order and moves.min() < 0 else None


def _spell_years(source: Source, cells: Sequence[str]) -> bool:
    """Whether cells are years. 2011-12 may be one, but alone it is a month."""
    dated = source.options.get("dates") or all(map(readings, cells))
    return not dated and all(map(year_named, cells))


def _spell_dates(source: Source, cells: Sequence[str]) -> bool:
    """Whether cells are dates and not plain numbers. 20240131 is a date; 2024 is a number."""
    if (form := source.options.get("dates") or "") in EPOCHS:
        return False
    if "%" in form or 2 * sum(map(is_number, cells)) < len(cells):
        return True
    return sum(bool(readings(cell)) for cell in cells) > 0.9 * len(cells)


def _counted(source: Source, values: np.ndarray) -> Times:
    if (form := source.options.get("dates") or "") in EPOCHS:
        epoch, seconds = EPOCHS[form]
        if np.any(np.abs(values) > 2e11 / seconds):
            option = source.option("dates", form)
            raise TableError(f"the time {np.nanmax(np.abs(values)):g} is too large for {option}")
        ticks = np.round(values * seconds, 0 if seconds > 1 else 6) * 10**6
        return Times(np.datetime64(epoch, "us") + np.round(ticks).astype("m8[us]"))
    if values.dtype.kind == "f":
        values = np.where(np.isinf(values), np.nan, values)
    return Times(values)


def _without_drift(times: np.ndarray) -> np.ndarray:
    """Round to whole seconds the times that a spreadsheet made by adding a step over and over."""
    ticks = times[~np.isnat(times)].view(np.int64)
    drift = (ticks + _SECOND // 2) % _SECOND - _SECOND // 2
    if not drift.any() or np.ptp(drift) == 0 or len(seconds := np.unique(ticks - drift)) < 2:
        return times
    if np.abs(drift).max() > min(np.gcd.reduce(np.diff(seconds)) / 1000, _SECOND / 4):
        return times
    note("times that are a few milliseconds off whole seconds were rounded")
    return (times + np.timedelta64(500, "ms")).astype("M8[s]").astype("M8[us]")


def _follow_the_clocks(clocks: np.ndarray, utc: np.ndarray) -> bool:
    """Whether times are even on the local clocks, so that a day may have 23 or 25 hours."""
    local, universal = (np.diff(x[~np.isnat(clocks)].view(np.int64)) for x in (clocks, utc))
    step = np.gcd.reduce(local)
    coarser = len(local) > 1 and step > max(np.gcd.reduce(universal), _HOUR)
    return bool(step % DAY == 0 or coarser)


def _parsed(
    source: Source, distinct: list[str], positions: np.ndarray, column: str | None
) -> Times:
    """Read the cells of a column, or else the headers, with one order of day, month and year."""

    def blame(cell: str, complaint: str) -> TableError:
        row = None if column is None else np.argmax(positions == distinct.index(cell))
        return source.error(row, cell if column is None else column, f"{cell[:60]!r} {complaint}")

    counts = zip(distinct, np.bincount(positions).tolist(), strict=True)
    kept = {cell: count for cell, count in counts if cell.lower() not in source.missing}
    moments = read_moments(source, kept, blame)
    zoned = [cell for cell, moment in moments.items() if moment.tzinfo]
    naive = [moments[cell].replace(tzinfo=None) if cell in moments else None for cell in distinct]
    clocks = np.array(naive, "M8[us]")
    if not zoned:
        return Times(_without_drift(clocks)[positions])
    shifts = [(moments[cell].utcoffset() if cell in moments else 0) or 0 for cell in distinct]
    offsets = np.array(shifts, "m8[us]")
    if _follow_the_clocks(clocks, clocks - offsets):
        return Times(clocks[positions])
    if len(zoned) < len(kept):
        bare = next(cell for cell in kept if not moments[cell].tzinfo)
        raise blame(bare, f"has no time zone, but {zoned[0]!r} has; give all or none one")
    return Times((clocks - offsets)[positions], zone="UTC", offsets=offsets[positions])
