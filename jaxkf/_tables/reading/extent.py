"""Where a table ends, which rows only sum up others, and which labels hold for the rows below."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import narwhals as nw
import numpy as np

from .candidates import EDGE_COLUMNS
from .cells import is_date, is_number, is_summary, kind_of, kind_unless_missing, most, number
from .columns import assign_roles
from .dates import year_named
from .digits import forms_of, may_be_digit_date
from .names import VALUE_NAMES, names_a_time, names_an_id
from .parts import is_spelled_out, part_number
from .source import Source, TableError, key, listed, note, on_trial, several
from .steps import share_even

_HEAD_ROWS = 40  # The first rows, which show what a row of data is like.
_MOST_NUMBERED = 4  # If more columns of whole numbers have empty cells, they hold values.

CellTest = Callable[[str], object]


def without_extras(source: Source, *, timed: bool) -> Source:
    """The table without its rows of totals, and without all that follows its last time."""
    rows = map(source.row_text, range(min(len(source.frame), _HEAD_ROWS)))
    head = dict(zip(source.schema, map(list, zip(*rows, strict=True)), strict=True))
    tests = _time_tests(source, head)
    extras = _extras(source, head, tests)
    last = dict(zip(head, source.row_text(len(extras) - 1), strict=True))
    if tests and (extras.any() or not all(test(last[name]) for name, test in tests.items())):
        # The time could not be found before those rows were gone, so check that it is as supposed.
        with on_trial(), suppress(TableError):
            body = with_labels(source.only(~extras), timed=timed)
            times = assign_roles(body, timed=timed, keys_only=True).times
            extras = _extras(source, head, {name: tests[name] for name in times if name in tests})
    return source.left_out(extras, "totals, or what follows the last time")


def _extras(source: Source, head: dict[str, list[str]], tests: dict[str, CellTest]) -> np.ndarray:
    """Which rows are footers, or are totals that have no time."""
    extras = np.zeros(len(source.frame), bool)
    end = len(extras)
    while end > 1 and len(head) > 1 and _is_footer(source, end - 1, head, tests):
        end -= 1
    extras[end:] = True
    for column in tests:
        if source.schema[column] in (nw.String, nw.Object):
            odd = source.per_row(column, lambda cell: not cell or is_summary(cell))
            for at in np.flatnonzero(odd[:end]):
                extras[at] = any(map(is_summary, source.row_text(int(at))))
    return extras & ~extras.all()


def _time_tests(source: Source, head: dict[str, list[str]]) -> dict[str, CellTest]:
    """The columns that show whether a row has a time, each with the test for its cells.

    Dates and spelled-out parts are the best sign, then years or dates in digits, and then
    a column that counts.
    """
    if [str(name).lower() for name in several(source.options.get("time"))] == ["none"]:
        return {}

    def numbered(cell: str) -> bool:
        return bool(year_named(cell)) or is_number(cell)

    dated = partial(is_date, source)
    across = sum(bool(year_named(name)) or kind_of(name) == "date" for name in head) >= 3
    late = source.row_text(len(source.frame) * 3 // 4)
    dates: dict[str, CellTest] = {}
    years: dict[str, CellTest] = {}
    counts: dict[str, CellTest] = {}
    for at, (column, cells) in enumerate(head.items()):
        cells = cells[: max(3, len(cells) // 2)]  # in a short table, the others may be footers
        if EDGE_COLUMNS <= at < len(head) - EDGE_COLUMNS and not names_a_time(column):
            continue
        if source.schema[column].is_temporal():
            dates |= {column: bool} if most(cells, bool) else {}
        elif test := next((test for test in (dated, _is_part) if most(cells, test)), None):
            dates[column] = test
        elif across or key(column) in VALUE_NAMES:
            continue
        elif most(cells, year_named) or (may_be_digit_date(cells[0]) and forms_of(cells)):
            years[column] = numbered
        # Numbers that count, but stop long before the end, are a series.
        elif (names_a_time(column) or is_number(late[at])) and _counts(column, cells):
            counts[column] = numbered
    return dates or years or counts


def _is_part(cell: str) -> bool:
    numbers = (part_number(cell, part) for part in ("month", "quarter", "time of day"))
    return not cell.isdigit() and is_spelled_out(cell) and any(n is not None for n in numbers)


def _counts(column: str, cells: list[str]) -> bool:
    if not most(cells, is_number):
        return False
    numbers = np.unique([number(cell, ".") or 0 for cell in cells])
    return names_a_time(column) or share_even(np.diff(numbers)) >= 0.5


def _is_footer(
    source: Source, at: int, head: dict[str, list[str]], tests: dict[str, CellTest]
) -> bool:
    """Whether a last row is a footer. A row of data with a fault is kept, to be reported later."""
    row = dict(zip(head, source.row_text(at), strict=True))
    if any(test(row[column]) for column, test in tests.items()):
        return any(is_summary(row[column]) for column in tests)
    first = {name: kind_unless_missing(cells[0], source.missing) for name, cells in head.items()}
    kinds = {column: kind_unless_missing(cell, source.missing) for column, cell in row.items()}
    filled = [cell for cell in row.values() if cell]
    if not filled:
        return bool(tests)
    if tests and (any(map(is_summary, filled)) or "number" not in kinds.values()):
        return True
    labels = [c for c in head if c not in tests and (first[c] == "text" or names_an_id(c))]
    known = any(row[c] and row[c] in source.text(c, slice(at)) for c in labels[:1])
    if tests:
        return not known and not any(_is_mistyped(row[c], head[c][0]) for c in tests)
    if is_summary(filled[0], alone=True):
        return len(filled) < len(row) or next(iter(first.values())) != "text"
    if known or {"number", "date"} & set(kinds.values()):
        return False
    start = next(iter(row.values()))
    ruled = len(start) > 2 and not start.strip("_-=*")
    words_for_numbers = any(first[c] == "number" and kinds[c] == "text" for c in list(head)[1:])
    return words_for_numbers or (len(filled) == 1 and (ruled or " " in start))


def _is_mistyped(cell: str, time: str) -> bool:
    """Whether a cell that is no time is enough like one, as 2024-02-30 or Okt. 2024* are."""
    own, usual = (len(re.findall(r"\d", each)) for each in (cell, time))
    as_long = own <= usual + 1 and len(cell) <= len(time) + 8 * bool(usual)
    return bool(cell) and own >= usual / 2 and (as_long or cell[0].isdigit())


def with_labels(source: Source, *, timed: bool) -> Source:
    """Carry down the labels that are written once, where they then serve as an id or a time."""
    columns = _written_once(source)
    if not columns:
        return source
    filled = _carried_down(source, columns)
    with on_trial():
        roles = assign_roles(filled, timed=timed, keys_only=True)
    keys = [*roles.ids, *roles.times]
    labels = [name for name in columns if name in keys]
    # The last of such ids may be remarks, unless it is called an id or tells rows apart.
    for name in reversed([name for name in roles.ids if name in labels]):
        others = [other for other in keys if other != name]
        named = names_an_id(name) or source.options.get("id") is not None
        if named or not others or filled.distinct(keys) > filled.distinct(others):
            break
        labels.remove(name)
        keys.remove(name)
    if labels:
        note(f"the labels in {listed(labels)} hold for the empty cells below them")
    return _carried_down(source, labels)


def _written_once(source: Source) -> list[str]:
    """The columns that may give a label only in the first row of each run that it holds for."""
    rows = len(source.frame)
    first, *below = map(source.row_text, range(min(rows, 3)))
    gappy = {
        column: first[at]
        for at, column in enumerate(source.schema)
        if first[at] and not all(row[at] for row in below)
    }
    whole = [column for column, cell in gappy.items() if re.fullmatch(r"\d+(\.0)?", cell)]
    found = []
    for column, cell in gappy.items():
        if not is_number(cell) or (column in whole and len(whole) <= _MOST_NUMBERED):
            cells, positions = source.cells(column)
            labels = positions[positions != cells.index("")] if "" in cells else positions
            # If a label is ever written twice in a row, an empty cell is just an empty cell.
            if 3 * len(labels) <= 2 * rows and np.all(np.diff(labels) != 0):
                found.append(column)
    return found


def _carried_down(source: Source, columns: list[str]) -> Source:
    """The table with each empty cell of some columns filled from above."""
    frame = nw.maybe_reset_index(source.frame)
    for column in columns:
        own = np.where(source.per_row(column, bool), np.arange(len(frame)), 0)
        above = frame.get_column(column)[np.maximum.accumulate(own)]
        frame = frame.with_columns(nw.maybe_reset_index(above))
    return replace(source, frame=frame) if columns else source
