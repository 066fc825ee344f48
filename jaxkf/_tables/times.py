"""A column of times, as numbers or as NumPy datetimes, and back again."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import narwhals as nw
import numpy as np

from .dates import ORDERS, readings
from .numbers import is_number, read_numbers
from .source import Source, TableError, factorize, key, note

DAY = 86_400_000_000
"""Microseconds, the unit of every datetime here."""
_EPOCHS = {"excel": ("1899-12-30", DAY // 10**6), "unix": ("1970-01-01", 1)}

Blame = Callable[[Any, str], TableError]
"""The error for a position among the times, given the complaint."""


@dataclass(frozen=True)
class Times:
    """Integers, floats or datetimes, NaN or NaT where absent, and the type to give them back in.

    With a `zone`, they are on its clocks if `local`, and otherwise in UTC.
    """

    values: np.ndarray
    dtype: Any = None
    zone: str | None = None
    local: bool = False

    def column(self, name: str, values: np.ndarray, backend: Any) -> nw.Series[Any]:
        """Other times of this kind, as a column."""
        column = nw.new_series(name, values, backend=backend)
        if values.dtype.kind != "M":
            return column
        if self.local:
            return _on_clocks(column, values, str(self.zone), backend).cast(self.dtype)
        if self.zone:
            column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)
        if self.dtype == nw.Datetime:
            far = len(values) and values.max() > np.datetime64("2262-01-01")
            return column if far else column.cast(self.dtype)
        whole_days = not self.zone and not np.any(values.view(np.int64) % DAY)
        if self.dtype == nw.Date or (whole_days and not backend.is_pandas_like()):
            return column.cast(nw.Date) if whole_days else column
        return column


def _on_clocks(like: Any, values: np.ndarray, zone: str, backend: Any) -> nw.Series[Any]:
    """Wall-clock times in a zone, even those that a change of the clocks skips or repeats."""
    from zoneinfo import ZoneInfo

    distinct, positions = np.unique(values, return_inverse=True)
    try:
        clocks = ZoneInfo(zone)
    except (KeyError, ValueError):  # a fixed offset, whose clocks never change
        return like.dt.replace_time_zone(zone)
    utc = [t.replace(tzinfo=clocks).astimezone(UTC).replace(tzinfo=None) for t in distinct.tolist()]
    column = nw.new_series(like.name, np.array(utc, "M8[us]")[positions], backend=backend)
    return column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)


def read_times(source: Source, columns: Sequence[str], peers: Sequence[str]) -> Times:
    """The times in one column, or spread over several such as year and month."""
    name, dtype = columns[0], source.schema[columns[0]]
    if len(columns) == 1 and dtype in (nw.Date, nw.Datetime):
        return _typed(source.frame.get_column(name))
    if len(columns) == 1 and dtype.is_numeric() and not _spell_dates(source, _sample(source, name)):
        column = source.frame.get_column(name)
        if dtype.is_integer() and not column.null_count():
            return _counted(source, column.to_numpy().astype(np.int64))
        return _counted(source, read_numbers(source, columns)[0])
    cells = source.text(name)
    if len(columns) > 1:
        marks = [{"quarter": "Q", "week": "W"}.get(key(column), "") for column in columns]
        parts = [
            [mark + re.sub(rf"^{mark}|\.0$", "", cell) for cell in source.text(column)]
            for mark, column in zip(marks, columns, strict=True)
        ]
        cells = [" ".join(row).strip() for row in zip(*parts, strict=True)]
    elif not _spell_dates(source, _sample(source, name)):
        if all(re.fullmatch("-?[0-8]?[0-9]{1,18}", cell) for cell in cells):
            return _counted(source, np.array(cells, np.int64))
        return _counted(source, read_numbers(source, columns, peers)[0])
    return parse_dates(source, cells, lambda row, text: source.error(row, name, text))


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
    def plain(series: nw.Series[Any]) -> np.ndarray:
        return series.cast(nw.Datetime("us")).to_numpy().astype("M8[us]")

    zone = getattr(column.dtype, "time_zone", None)
    if zone is None:
        return Times(plain(column), column.dtype)
    clocks = plain(column.dt.replace_time_zone(None))
    if _same_time_of_day(clocks):
        return Times(clocks, column.dtype, zone, local=True)
    utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return Times(plain(utc), column.dtype, zone)


def _same_time_of_day(clocks: np.ndarray) -> bool:
    """Such times follow the calendar, so that a day may have 23 or 25 hours."""
    within = clocks[~np.isnat(clocks)].view(np.int64) % DAY
    return bool(np.all(within == within[:1]))


def parse_dates(source: Source, cells: Sequence[str], blame: Blame) -> Times:
    """Read all cells with one order of day, month and year, and refuse if two would do."""
    distinct, positions = factorize(cells)
    kept = [cell for cell in distinct if cell.lower() not in source.missing]

    def blame_cell(cell: str, complaint: str) -> TableError:
        return blame(cells.index(cell), f"{cell[:60]!r} {complaint}")

    moments = dict(zip(kept, _moments(source, kept, blame_cell), strict=True))
    zoned = [cell for cell, moment in moments.items() if moment.tzinfo]
    naive = [moments[cell].replace(tzinfo=None) if cell in moments else None for cell in distinct]
    clocks = np.array(naive, "M8[us]")
    if not zoned or _same_time_of_day(clocks):
        return Times(clocks[positions])
    if len(zoned) < len(kept):
        bare = next(cell for cell in kept if not moments[cell].tzinfo)
        raise blame_cell(bare, f"has no time zone, but {zoned[0]!r} has; give all or none one")
    offsets = [moments[cell].utcoffset() if cell in moments else None for cell in distinct]
    return Times((clocks - np.array(offsets, "m8[us]"))[positions], zone="UTC")


def _moments(source: Source, cells: list[str], blame: Blame) -> list[datetime]:
    given = source.options.get("dates")
    if given and given not in ORDERS and "%" not in given:
        raise TableError(
            f"{source.option('dates', given)} must be dmy, mdy, ymd, excel, unix, or a format "
            "such as '%d/%m/%Y'"
        )
    found = [_formatted(c, given) if given and "%" in given else readings(c) for c in cells]
    for cell, ways in zip(cells, found, strict=True):
        if not ways or (given and given not in ways):
            how = f"under {source.option('dates', given)}" if given else "in any known form"
            raise blame(
                cell,
                f"is not a date {how}; correct it, give its format as in "
                f"{source.option('dates', '%d/%m/%Y')}, or leave its row out with "
                f"{source.option('missing', cell[:60])}",
            )
    order = given or _order(source, cells, found, blame)
    return [ways[order] for ways in found]


def _formatted(cell: str, pattern: str) -> dict[str, datetime]:
    with suppress(ValueError, re.error):
        return {pattern: datetime.strptime(cell, pattern)}
    return {}


def _order(source: Source, cells: list[str], found: list[dict[str, datetime]], blame: Blame) -> str:
    fitting = [order for order in ORDERS if all(order in ways for ways in found)]
    if not fitting:
        best = max(ORDERS, key=lambda order: sum(order in ways for ways in found))
        odd = next(cell for cell, ways in zip(cells, found, strict=True) if best not in ways)
        raise blame(odd, f"is not in the order of the other dates, {best}; write them all alike")

    def span(order: str) -> int:
        days = [ways[order].toordinal() for ways in found]
        return max(days, default=0) - min(days, default=0)

    # 25/03/24 seldom starts with its year. That stays in question only if it is the closer fit.
    if "ymd" in fitting[1:] and span("ymd") >= min(map(span, fitting[:-1])):
        fitting.remove("ymd")
    pairs = zip(cells, found, strict=True)
    doubtful = [(cell, ways) for cell, ways in pairs if len({ways[o] for o in fitting}) > 1]
    if not doubtful:
        return fitting[0]
    cell, ways = doubtful[0]
    if "dmy" in fitting and all(re.match(r"\d+\. ?\d+\.", cell) for cell, _ in doubtful):
        other = source.option("dates", fitting[1])
        note(f"dates with dots, as {cell!r}, are read day first; if that is wrong, pass {other}")
        return "dmy"
    choices = (f"{source.option('dates', o)} for {ways[o].day} {ways[o]:%B %Y}" for o in fitting)
    raise blame(cell, f"is ambiguous, and no other date settles it; pass {' or '.join(choices)}")
