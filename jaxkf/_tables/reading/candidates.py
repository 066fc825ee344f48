"""Every reading of the time that a table's values allow. `choice` picks among them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import narwhals as nw
import numpy as np

from .cells import Kinds, is_date, most, without
from .dates import readings
from .digits import digit_dates, may_be_digit_date
from .ids import label_columns
from .names import (
    VALUE_NAMES,
    may_name_a_month,
    names_a_group,
    names_a_time,
    names_a_time_or_part,
    names_no_time,
    part_named,
)
from .parts import PARTS, is_spelled_out, mostly, part_numbers, with_part, year_starts
from .source import Source, TableError, key
from .steps import moves_in, share_even, share_filled
from .times import EPOCHS, Field, Reading, columns_of, read_times

EDGE_COLUMNS = 16  # In a wide table, numbers without a telling name are tried only this far in.
_MOST_UNNAMED_PARTS = 8
_NAMED_AS = {"day of the year": "day", "day of the week": "day", "time of day": "hour"}


@dataclass(frozen=True)
class Guess:
    """A reading, with its time for each row."""

    reading: Reading
    times: np.ndarray
    stated: tuple[bool, ...]  # Whether each field's header or spelling, as Apr, says what it is.
    starts: np.ndarray | None = None  # Those of the periods within which its last part counts.

    @property
    def columns(self) -> list[str]:
        return columns_of(self.reading)


def precisions(reading: Reading, times: np.ndarray) -> tuple[str, ...]:
    """The periods that some times may stand for, within which a further part may count."""
    last = reading[-1].part
    if last != "date" or times.dtype.kind != "M":
        return (PARTS[last].precision if last in PARTS else last,)
    times, units = times[~np.isnat(times)], {"month": "M8[M]", "day": "M8[D]"}
    return tuple(name for name, unit in units.items() if np.all(times.astype(unit) == times))


def edge_columns(kinds: Kinds) -> list[str]:
    """The columns that are worth a closer look, which is all of them unless the table is wide."""
    numbers = [name for name, kind in kinds.items() if kind == "number"]
    inner = {name for name in numbers[EDGE_COLUMNS:-EDGE_COLUMNS] if not names_a_time_or_part(name)}
    return [name for name, kind in kinds.items() if kind != "empty" and name not in inner]


@dataclass
class TimeSearch:
    """The columns of these `kinds` as material for a time."""

    source: Source
    kinds: Kinds
    given: bool  # Whether the user named these columns as the time.
    ids: list[str] | None  # Those that the user named.
    has_values: bool  # Whether the user named the values.

    def __post_init__(self) -> None:
        self.samples = {name: self.source.sample(name, 60) for name in edge_columns(self.kinds)}
        self.parts: dict[str, list[str]] = {}  # Those that each column could be.
        self.stated: set[str] = set()  # The columns whose header or spelling says what they are.
        for column in self.samples:
            self._find_parts(column)

    @cached_property
    def labels(self) -> list[str]:
        """The ids, or the columns that may be ids whatever the time turns out to be."""
        rest = without(self.kinds, *self.stated)
        return label_columns(self.source, rest) if self.ids is None else self.ids

    def open_parts(self, columns: list[str]) -> list[Field]:
        """The parts that could continue a time. Once all rows are told apart, only stated ones."""
        keys = [*columns, *(name for name in self.labels if name not in self.parts)]
        rows = len(self.source.frame)
        done = not self.given and self.parts and self.source.distinct(keys) == rows
        left = [x for x in self.parts if x not in columns and (not done or x in self.stated)]
        return [Field(column, part) for column in left for part in self.parts[column]]

    def _find_parts(self, column: str) -> None:
        cells = self.samples[column]
        if self.kinds[column] == "date" or (names_no_time(column) and not self.given):
            return
        fits = [part for part in PARTS if mostly(cells, part)]
        if "time of day" in fits and "hour" in fits:  # 6 is an hour, and only 600 a time of day
            hours = part_numbers(self.source, column, "time of day") >= 3600
            fits = fits if hours.any() else [part for part in fits if part != "time of day"]
        name = "hour" if key(column) == "time" else part_named(column)
        named = [part for part in fits if _NAMED_AS.get(part, part) == name]
        if named or (fits and most(cells, is_spelled_out)):
            self.parts[column] = named or fits
            self.stated.add(column)
        elif fits and len(self.parts) - len(self.stated) < _MOST_UNNAMED_PARTS:
            self.parts[column] = fits

    def date_columns(self) -> list[str]:
        """The columns that hold dates outright. One called ds is the only one."""
        if named := [name for name in self.kinds if key(name) == "ds"]:
            return named[:1]
        patterned = "%" in (self.source.options.get("dates") or "")
        found = []
        for name, cells in self.samples.items():
            dated = most(cells, lambda cell: is_date(self.source, cell))
            # Of the years 2011/12 and 2012/13, the first passes for a month.
            looks_dated = self.kinds[name] == "date" and (dated or not self.holds_years(name))
            if looks_dated or (dated and patterned):
                found.append(name)
        return found

    def holds_years(self, column: str) -> bool:
        """Whether a column holds years. Under that name they may have two digits."""
        cells = self.samples[column]
        if part_named(column) == "year" and most(cells, lambda c: c.isdigit() and len(c) in (2, 4)):
            return True
        return mostly(cells, "year")

    def calendar_times(self) -> Iterator[Guess]:
        """The readings that start with a date or a year."""
        source, dates = self.source, self.date_columns()
        for column in dates:
            yield from self._extended(self._whole(column, "date", stated=True))
        for column, cells in self.samples.items():
            if column in dates or list(map(key, dates)) == ["ds"]:
                continue
            named = self.given or names_a_time(column)
            if self.holds_years(column) and (self.given or not names_a_group(column)):
                stated = named or part_named(column) == "year"
                years = year_starts(part_numbers(source, column, "year"))
                yield from self._extended(Guess((Field(column, "year"),), years, (stated,)))
            elif self.kinds[column] == "number" and (named or not names_a_group(column)):
                if source.options.get("dates") in EPOCHS:
                    with suppress(TableError):
                        yield from self._extended(self._whole(column, "date", stated=named))
                elif most(cells, may_be_digit_date) and self._holds_digit_dates(column):
                    leads = column == next(iter(self.kinds)) and self.leaves_values([column])
                    yield from self._extended(self._whole(column, "date", stated=named or leads))

    def _holds_digit_dates(self, column: str) -> bool:
        cells = [c for c in self.source.cells(column)[0] if c.lower() not in self.source.missing]
        return digit_dates(self.source, cells, column) is not None or most(cells, readings)

    def counted_times(self) -> Iterator[Guess]:
        """The readings of one column as plain numbers or durations."""
        for column, kind in self.kinds.items():
            stated = names_a_time(column) or self.source.schema[column] == nw.Duration
            cells = self.samples.get(column, "?")  # A column that was not sampled is no count.
            whole = all(re.fullmatch(r"-?\d+(\.0)?", cell) for cell in cells)
            if stated or (kind == "number" and whole):
                try:
                    yield self._whole(column, "number", stated=stated)
                except TableError:
                    if stated:  # if it is chosen, reading it will name the fault
                        absent = np.full(len(self.source.frame), np.nan)
                        yield Guess((Field(column, "number"),), absent, (True,))

    def _whole(self, column: str, part: str, *, stated: bool) -> Guess:
        reading = (Field(column, part),)
        peers = [name for name in self.samples if self.kinds[name] == "number"]
        return Guess(reading, read_times(self.source, reading, peers).values, (stated,))

    def _extended(self, short: Guess, *, needed: bool = True) -> Iterator[Guess]:
        """A reading, if it is `needed`, and all that continue it with further columns."""
        longer: list[Guess] = []
        outdone = False
        periods = precisions(short.reading, short.times)
        for column, part in self.open_parts(short.columns):
            if PARTS[part].within not in periods:
                continue
            times = with_part(short.times, part, part_numbers(self.source, column, part))
            reading, stated = (*short.reading, Field(column, part)), column in self.stated
            each = Guess(reading, times, (*short.stated, stated), starts=short.times)
            if self.given:
                longer += self._extended(each)
            elif stated or goes_round(self.source, each):
                refines = self._tells_rows_apart(short, column)
                outdone |= stated and refines
                if refines or (stated and self._belongs(each)):
                    longer += self._extended(each)
                elif stated or PARTS[part].within in ("year", "month"):
                    # A lone month tells no rows apart, but its days may.
                    longer += self._extended(each, needed=False)
        if needed and not outdone:
            yield short
        yield from longer

    def _belongs(self, guess: Guess) -> bool:
        """Whether a stated last part belongs to the time even if it tells no rows apart.

        A month does, and so does a time of day that is called one. An hour may be an hour worked.
        """
        first, (column, part) = guess.reading[0], guess.reading[-1]
        if part == "time of day":
            called = names_a_time_or_part(column)
            return called and self.kinds[column] == "text" and key(first.column) != "ds"
        return first.part == "year" and PARTS[part].within in ("year", "month")

    def _tells_rows_apart(self, short: Guess, column: str) -> bool:
        """Whether a column tells rows of one time and id apart, and another is left for values."""
        labels = [name for name in self.labels if name not in (*short.columns, column)]
        if not self.leaves_values([*short.columns, column, *labels]):
            return False
        before = self.source.distinct([*short.columns, *labels])
        # Any column of numbers tells a few repeated rows apart, so it must do so for many.
        least = 1 if column in self.stated and self.kinds[column] == "text" else 1.2
        return self.source.distinct([*short.columns, *labels, column]) > least * before

    def is_leading_count(self, guess: Guess) -> bool:
        """Whether a reading is the first column alone, and that counts up by one."""
        column, *others = self.kinds
        if guess.columns != [column] or key(column) in VALUE_NAMES:
            return False
        cells = self.source.text(column, slice(50))
        counts = all(map(str.isdecimal, cells)) and set(np.diff(list(map(int, cells)))) == {1}
        return counts and bool(others or self.has_values)

    def leaves_values(self, columns: list[str]) -> bool:
        """Whether there are values beside these columns."""
        others = without(self.kinds, *columns).values()
        return self.has_values or "number" in others or "empty" in others


def goes_round(source: Source, guess: Guess) -> bool:
    """Whether the last part runs evenly from each period into the next, as ids would not.

    Beside years, the numbers 1 to 4 do that as quarters but not as months, and 1 to 10 never do.
    """
    column, part = guess.reading[-1]
    assert guess.starts is not None
    rule, dated = PARTS[part], ~np.isnat(guess.starts)
    numbers = part_numbers(source, column, part)[dated]
    distinct = np.unique(numbers[~np.isnan(numbers)])
    # A week 53 that the year lacks is a fault to point at. A 30 February shows that it is no day.
    faults = np.isnan(numbers) if part == "week" else np.isnat(guess.times[dated])
    if not len(distinct) or faults.sum() > len(numbers) / len(distinct) / 2:
        return False
    if part in ("day", "day of the year") and (faults & ~np.isnan(numbers)).any():
        return False
    times, rows = np.unique(guess.times[~np.isnat(guess.times)], return_index=True)
    starts = guess.starts[~np.isnat(guess.times)][rows]
    if len(times) < 2:
        return True
    whole_cycle = np.ptp(distinct) + 1 >= rule.cycle and len(distinct) >= 0.75 * rule.cycle
    moves = moves_in(times)
    carries = moves[starts[1:] != starts[:-1]]
    if part == "half" or (part == "day of the week" and not (whole_cycle and len(carries))):
        return False
    if len(carries) == len(moves):  # one to a period, as when a few days straddle a month's end
        return True
    if len(distinct) < 3 and distinct[0] > 0 and len(carries) > 1:
        return False  # Any two ids would look like this.
    if part == "month" and may_name_a_month(column) and share_filled(times) > 0.75:
        return True
    step = np.median(moves)
    runs_on = not len(carries) or np.mean(carries <= 1.05 * step) >= 0.5
    return bool(whole_cycle or (runs_on and share_even(moves) >= 0.5))
