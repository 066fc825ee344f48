"""The parts that a time may be spread over, from the year to the second, and how they add up."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .cells import most
from .dates import full_year, month_named, time_of_day, year_named
from .source import Source, unaccented
from .steps import DAY, MONDAY


class Part(NamedTuple):
    """A count of equal lengths `within` a longer period, as months are counted within a year."""

    within: str
    precision: str  # A time that ends in this part stands for such a period.
    length: np.timedelta64
    first: int  # Its numbers run from this to the `last`.
    last: int
    cycle: int  # How many of them make the usual whole period.


_MONTH, _DAY, _SECOND = (np.timedelta64(1, unit) for unit in ("M", "D", "s"))
_NO_TIME = np.datetime64("NaT", "us")
PARTS = {
    "month": Part("year", "month", _MONTH, first=1, last=12, cycle=12),
    "quarter": Part("year", "quarter", 3 * _MONTH, first=1, last=4, cycle=4),
    "half": Part("year", "half", 6 * _MONTH, first=1, last=2, cycle=2),
    "week": Part("year", "week", 7 * _DAY, first=1, last=53, cycle=52),
    "day of the year": Part("year", "day", _DAY, first=1, last=366, cycle=365),
    "day": Part("month", "day", _DAY, first=1, last=31, cycle=31),
    "day of the week": Part("week", "day", _DAY, first=1, last=7, cycle=7),
    "time of day": Part("day", "clock", _SECOND, first=0, last=86_400, cycle=86_400),
    "hour": Part("day", "hour", 3600 * _SECOND, first=0, last=24, cycle=24),
    "minute": Part("hour", "minute", 60 * _SECOND, first=0, last=59, cycle=60),
    "second": Part("minute", "second", _SECOND, first=0, last=59, cycle=60),
}
"""Where numbers fit several of these equally well, the earlier is the more usual."""

_WORDS = {
    "month": r"m",
    "quarter": r"q|qtr|quart[a-z]*|t|trim[a-z]*|k|kv[a-z]*|kwar[a-z]*",
    "half": r"h|s|hj|half|sem[a-z]*",
    "week": r"w|wk|[kc]w|week|woche|s|sem[a-z]*",
    "hour": r"h|he|hr|hour",
}
_NUMBERED = {
    part: re.compile(rf"(?:{word})\.?[ _]?(\d\d?)|(\d\d?)(?:st|nd|rd|th|er?|o)?\.? ?(?:{word})\.?")
    for part, word in _WORDS.items()
}
_SPELLED_OUT = re.compile(r"q|\d:\d|\d ?[ap]\.?m|^m\d\d$|^h[12]$|(?!iii)[a-z]{3}")
_QUARTERS = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def part_number(cell: str, part: str) -> float | None:
    """What a cell counts as a part: 4 for Apr or 04 as a month, and seconds for a time of day."""
    if part == "year":
        # A spreadsheet may have grouped its digits like those of any number: 2,024.
        return year_named(re.sub(r"^([12])[.,'\s](?=\d{3}$)", r"\1", cell))
    number: float | None
    digits = re.fullmatch(r"([0-9]{1,4})(?:[.,]0{1,2})?", cell)
    if not digits or (part == "time of day" and cell[-3:-2] == "."):
        number = _spelled_number(unaccented(cell[:40]), part)
    elif part == "time of day":  # as 0630
        hours, minutes = divmod(int(digits[1]), 100)
        number = 3600 * hours + 60 * minutes if minutes < 60 else None
    else:
        number = int(digits[1])
    return None if number is None or not PARTS[part].first <= number <= PARTS[part].last else number


def _spelled_number(text: str, part: str) -> float | None:
    if part in _NUMBERED and (numbered := _NUMBERED[part].fullmatch(text)):
        return int(numbered[1] or numbered[2])
    if part == "quarter":
        first, _, last = (month_named(word.strip()) or 0 for word in text.partition("-"))
        return last // 3 if first % 3 == 1 and last == first + 2 else _QUARTERS.get(text)
    if part == "day of the week" and len(text) >= 3:
        return next((at for at, day in enumerate(_WEEKDAYS, 1) if day.startswith(text)), None)
    if part == "time of day":
        return time_of_day(text)
    return month_named(text) if part == "month" else None


def mostly(cells: Sequence[str], part: str) -> bool:
    """Whether nearly all of some cells could be a part."""
    return most(cells, lambda cell: part_number(cell, part) is not None)


def is_spelled_out(cell: str) -> bool:
    """Whether the cell of a part can be little else: Apr, M04, Q2 or 06:00, but not 4, T2 or II."""
    return bool(_SPELLED_OUT.search(unaccented(cell)))


def part_numbers(source: Source, column: str, part: str) -> np.ndarray:
    """The number of a part in each row of a column, and NaN where there is none."""
    cells, positions = source.cells(column)
    numbers = [part_number(cell, part) for cell in cells]
    if part == "year":  # The column is known to hold years, so two digits will do.
        short = ((cell.isdecimal() and full_year(cell)) or None for cell in cells)
        numbers = [long or own for long, own in zip(numbers, short, strict=True)]
    if part == "time of day" and "" in cells and any(":" in cell for cell in cells):
        numbers[cells.index("")] = 0  # midnight is often left blank
    return np.array(numbers, float)[positions]


def year_starts(years: np.ndarray) -> np.ndarray:
    """The first of January of each year, and NaT for NaN."""
    return (np.datetime64("1970") + (years - 1970).astype("m8[Y]")).astype("M8[us]")


def with_part(starts: np.ndarray, part: str, numbers: np.ndarray) -> np.ndarray:
    """The times that some numbers name within the periods that begin at `starts`.

    Weeks are those of ISO 8601. A time that does not exist, such as 30 February, is NaT.
    """
    rule = PARTS[part]
    counts = numbers - rule.first
    if rule.length.dtype == _MONTH.dtype:
        months = (counts * (rule.length / _MONTH)).astype("m8[M]")
        return (starts.astype("M8[M]") + months).astype("M8[us]")
    times = inside = starts + np.rint(counts * (rule.length / _SECOND) * 1e6).astype("m8[us]")
    if part == "week":  # the first holds 4 January, and each belongs to the year of its Thursday
        fourth = times + 3 * _DAY
        times = fourth - ((fourth - MONDAY).view(np.int64) % (7 * DAY)).view("m8[us]")
        inside = times + 3 * _DAY
    if period := {"year": "M8[Y]", "month": "M8[M]"}.get(rule.within):
        return np.where(inside.astype(period) == starts.astype(period), times, _NO_TIME)
    return times


def calendar_numbers(times: np.ndarray) -> dict[str, np.ndarray]:
    """The numbers that a calendar gives to each time, by the name of the part."""
    years, months, days, hours = (times.astype(f"M8[{unit}]") for unit in "YMDh")
    weekdays = (days - MONDAY).view(np.int64) % 7
    thursdays = days + (3 - weekdays) * _DAY
    counts = {
        "month": months - years,
        "quarter": (months - years) // 3,
        "week": (thursdays - thursdays.astype("M8[Y]")) // 7,
        "day of the year": days - years,
        "day": days - months,
        "day of the week": weekdays,
        "hour": hours - days,
    }
    numbers = {part: count.view(np.int64) + PARTS[part].first for part, count in counts.items()}
    return numbers | {"year": years.view(np.int64) + 1970}
