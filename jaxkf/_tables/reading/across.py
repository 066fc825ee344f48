"""Tables whose headers are times, or are one part of a time whose rest is in each row."""

import re
from dataclasses import dataclass

import numpy as np

from .candidates import Guess, edge_columns
from .choice import choose_time, given_time
from .dates import readings, year_named
from .digits import digit_dates, may_be_digit_date
from .kinds import Kinds, is_summary, most, without
from .names import is_unnamed, names_a_time, names_no_time, part_named
from .parts import PARTS, is_spelled_out, mostly, part_number, part_numbers, with_part, year_starts
from .source import Source, TableError, note, on_trial
from .steps import share_filled
from .times import Field, Reading, Times, checked_numbers, read_times, years_in


@dataclass(frozen=True)
class Crossing:
    """The `headers` that give one `part` of each value's time, and the `reading` of the rest."""

    headers: list[str]
    part: str
    reading: Reading


def find_crossing(source: Source, kinds: Kinds, given: list[str] | None) -> Crossing | None:
    """Find a layout such as years by months, or days by hours. `given` is the option `time`."""
    if given == []:
        return None
    numeric = [name for name, kind in kinds.items() if kind in ("number", "empty")]
    dated = "date" in kinds.values()
    for part in ("month", "quarter", "week", "day", "time of day", "hour"):
        headers = [name for name in numeric if part_number(name, part) is not None]
        if part == "time of day":
            headers = [name for name in headers if ":" in name]
        if not _fill_a_cycle(headers, part):
            continue
        rest = without(kinds, *headers)
        if _shape(headers[0]) in map(_shape, rest) and not is_spelled_out(headers[0]):
            continue  # 1 to 12 are no months if 13 follows
        if PARTS[part].within != "year":
            reading = _reading_within(source, rest, given, PARTS[part].within)
        else:
            named = [name for name in rest if part_named(name) == "year"]
            labels = [] if dated else given or named or edge_columns(rest)
            found = (name for name in labels if most(source.sample(name), year_named))
            reading = tuple(Field(name, "year") for name in found)[:1]
        if reading:
            return Crossing(headers, part, reading)
    years = [name for name in numeric if year_named(name)]
    if len(years) < 2 or (given and len(given) > 1):
        return None
    for label in given or [name for name in kinds if name not in years and not names_no_time(name)]:
        for part in ("month", "quarter", "week", "day of the year"):
            if mostly(source.sample(label), part) and _labels_a_cycle(source, label, part):
                return Crossing(years, "year", (Field(label, part),))
    return None


def _labels_a_cycle(source: Source, column: str, part: str) -> bool:
    """Whether a column runs through a year's months, say, and its header says nothing else."""
    cells = [cell for cell in source.cells(column)[0] if part_number(cell, part)]
    others = set(source.cells(column)[0]) - set(cells)
    alone = _shape(cells[0]) not in map(_shape, others)
    numbered = alone and part_named(column) in (None, part.split()[0])
    return _fill_a_cycle(cells, part) and (numbered or is_spelled_out(cells[0]))


def _shape(label: str) -> str:
    """What the labels W1 and W13 have in common."""
    return re.sub(r"\d{1,3}", "0", label)


def _fill_a_cycle(cells: list[str], part: str) -> bool:
    """Whether labels are each of a part's numbers once, or are spelled out and form a run.

    So Jan, Juli and Mari are no months, and the columns 1, 2 and 3 are no quarters.
    """
    numbers = sorted({part_number(cell, part) or 0 for cell in cells})
    if len(numbers) < max(len(cells), 2 if part == "time of day" else 3):
        return False
    cycle = PARTS[part].cycle
    if not all(map(is_spelled_out, cells)):
        return len(numbers) >= cycle and np.ptp(numbers) + 1 == len(numbers) and numbers[0] <= 1
    moves = np.diff([*numbers, numbers[0] + cycle])
    steps = np.sort(moves)[:-1]
    return part == "time of day" or bool(np.all(steps == 1) or np.all(moves == 3))


def _reading_within(source: Source, kinds: Kinds, given: list[str] | None, period: str) -> Reading:
    """The reading of the rows' times, if they are whole months or whole days."""
    with on_trial():
        if given:
            reading = given_time(source, given, None)
        else:
            reading = choose_time(source, kinds, ids=None, has_values=True, timed=True)
        if reading:
            times = read_times(source, reading).values
            if Guess(reading, times, stated=()).precisions[:1] == (period,):
                return reading
    return ()


def crossed_times(source: Source, crossing: Crossing, filled: np.ndarray) -> Times:
    """The time of each cell, (headers, rows). Only a cell that is not `filled` may have none."""
    headers, label = crossing.headers, crossing.reading[0]
    in_headers = np.array([[part_number(header, crossing.part)] for header in headers], float)
    if crossing.part == "year":
        part, labels = label.part, source.cells(label.column)[0]
        starts = year_starts(in_headers)
        numbers = checked_numbers(source, label, part_numbers(source, *label))
        dated = ~np.isnan(numbers)
    else:
        part, labels, numbers = crossing.part, headers, in_headers
        if len(crossing.reading) == 1 and label.part == "year":
            starts = year_starts(checked_numbers(source, label, years_in(source, label.column)))
        else:
            starts = read_times(source, crossing.reading).values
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
        if source.text(label.column, [row])[0].lower() not in source.declared_missing:
            raise source.error(row, label.column, "a value has no time; fill it in")
    return Times(times)


def row_order(source: Source, crossing: Crossing) -> np.ndarray:
    """Times that put the rows in order: those of their first cells."""
    nothing = np.zeros((len(crossing.headers), len(source.frame)), bool)
    with on_trial():
        return crossed_times(source, crossing, filled=nothing).values[0]


def _first_of_the_year(labels: list[str], part: str) -> str | None:
    """The first of some months or quarters, if they run on past December in this order."""
    labels = [label for label in labels if part_number(label, part)]
    if part != "month" and not (part == "quarter" and is_spelled_out(labels[0])):
        return None
    cycle, moves = PARTS[part].cycle, np.diff([part_number(label, part) or 0 for label in labels])
    in_order = len(set(moves % cycle)) == 1 and moves[0] % cycle <= cycle / 4
    return labels[0] if in_order and moves.min() < 0 else None


def dated_headers(source: Source, kinds: Kinds) -> list[str]:
    """Headers that are whole times: dates, years, or rising whole numbers beside a name."""
    if "date" in kinds.values() or any(map(names_a_time, kinds)):
        return []
    digits = [name for name in kinds if name.isascii() and name.isdigit()]
    shaped = list(filter(may_be_digit_date, kinds))
    with on_trial():
        if len(shaped) >= max(3, len(digits)) and digit_dates(source, shaped) is not None:
            return shaped
    dates = [name for name in kinds if readings(name)]
    years = [name for name in kinds if year_named(name)]
    if len(dates) >= max(3, len(years)):
        return dates
    if "text" in kinds.values():
        rising = digits == sorted(digits, key=int) and len(digits) > len(years)
        found = digits if rising else years
        return found if len(found) >= (3 if rising else 2) else []
    others = [name for name in kinds if name not in years]
    if len(years) < 3 or np.ptp(np.diff(sorted(year_named(name) or 0 for name in years))):
        return []
    if not all(names_no_time(name) or is_unnamed(name) or is_summary(name) for name in others):
        raise TableError(
            f"the headers look like years, and column {others[0]!r} may number the series or the "
            f"steps; pass {source.option('id', others[0])} or {source.option('time', others[0])}"
        )
    return years
