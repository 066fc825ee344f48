"""Which rows belong to a table, and which labels hold for the rows below them."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import narwhals as nw
import numpy as np

from .columns import assign_roles
from .dates import month_named, time_of_day, year_named
from .digits import may_be_digit_date
from .kinds import column_kind, is_date, is_summary, kind_of, most
from .names import VALUE_NAMES, names_a_time, names_an_id
from .numbers import is_number, number, unflagged
from .source import Source, TableError, key, listed, note, on_trial, several
from .steps import share_even

_HEAD = 40
"""The first rows, which show what a row of data is like."""
_MOST_NUMBER_LABELS = 4

CellTest = Callable[[str], object]


def _row(source: Source, at: int) -> list[str]:
    cells = ("" if cell is None else str(cell).strip() for cell in source.frame.row(at))
    return ["" if cell in ("nan", "NaT", "<NA>") else cell for cell in cells]


def _head(source: Source) -> dict[str, list[str]]:
    rows = [_row(source, at) for at in range(min(len(source.frame), _HEAD))]
    return dict(zip(source.schema, map(list, zip(*rows, strict=True)), strict=True))


def without_extras(source: Source, *, timed: bool) -> Source:
    """The table without its rows of totals, and without all that follows its last time."""
    head = _head(source)
    tests = _time_tests(source, head)
    extras = _extras(source, head, tests)
    if tests and extras.any():
        # The time could not be found before those rows were gone, so check that it is as supposed.
        with on_trial(), suppress(TableError):
            body = with_labels(source.only(~extras), timed=timed)
            times = assign_roles(body, timed=timed).times
            extras = _extras(source, head, {name: tests[name] for name in times if name in tests})
    return left_out(source, extras, "totals, or what follows the last time")


def _extras(source: Source, head: dict[str, list[str]], tests: dict[str, CellTest]) -> np.ndarray:
    """Which rows are footers, or are totals that have no time."""
    extras = np.zeros(len(source.frame), bool)
    end = len(extras)
    while end > 1 and len(head) > 1 and _is_footer(source, end - 1, head, tests):
        end -= 1
    extras[end:] = True
    for column in tests:
        if source.schema[column] in (nw.String, nw.Object):
            cells, positions = source.cells(column)
            odd = np.array([not cell or is_summary(cell) for cell in cells])[positions]
            for at in np.flatnonzero(odd[:end]):
                extras[at] = any(map(is_summary, _row(source, int(at))))
    return extras & ~extras.all()


def left_out(source: Source, rows: np.ndarray, reason: str) -> Source:
    """The table without the rows that are marked, which a note lists."""
    if not rows.any():
        return source
    numbers = [source.row(at).removeprefix("row ") for at in np.flatnonzero(rows)[:8]]
    more = f" and {rows.sum() - 8:,} more" if rows.sum() > 8 else ""
    note(f"rows left out as {reason}: {', '.join(numbers)}{more}")
    return source.only(~rows)


def _time_tests(source: Source, head: dict[str, list[str]]) -> dict[str, CellTest]:
    """The columns that show whether a row has a time, each with the test for its cells.

    Dates and names of months are the best sign, then years, and then any column that counts.
    """
    if [str(name).lower() for name in several(source.options.get("time"))] == ["none"]:
        return {}
    across = sum(bool(year_named(name)) or kind_of(name) == "date" for name in head) >= 3
    spelled: list[CellTest] = [lambda cell: is_date(source, cell), month_named]
    if not across:
        spelled.append(may_be_digit_date)
    spelled.append(lambda cell: time_of_day(cell.lower()) is not None)
    found: list[dict[str, CellTest]] = [{}, {}, {}]
    for column, cells in head.items():
        # A short table's first rows include what follows it.
        cells = cells[: max(3, len(cells) // 2)] if len(source.frame) <= _HEAD else cells[:20]
        if test := next((test for test in spelled if most(cells, test)), None):
            test = is_number if test is may_be_digit_date else test
            found[0][column] = test
        elif across or key(column) in VALUE_NAMES:
            continue
        elif most(cells, year_named) and _counts(column, cells):
            found[1][column] = lambda cell: year_named(cell) or is_number(cell)
        elif not found[2] and most(cells, is_number) and _counts(column, cells):
            leads = names_a_time(column) or column == next(iter(head))
            found[2] |= {column: is_number} if leads else {}
    return next(filter(None, found), {})


def _counts(column: str, cells: list[str]) -> bool:
    numbers = np.unique([year_named(cell) or number(cell, ".") or 0 for cell in cells])
    return names_a_time(column) or len(numbers) == 1 or share_even(np.diff(numbers)) >= 0.5


def _is_footer(
    source: Source, at: int, head: dict[str, list[str]], tests: dict[str, CellTest]
) -> bool:
    """Whether a last row is no row of data, nor one with a fault that must be pointed at."""
    row = dict(zip(head, _row(source, at), strict=True))
    if any(test(row[column]) for column, test in tests.items()):
        return False
    first = {column: _kind(source, cells[0]) for column, cells in head.items()}
    kinds = {column: _kind(source, cell) for column, cell in row.items()}
    filled = [cell for cell in row.values() if cell]
    if not filled:
        return bool(tests)
    if tests and (any(map(is_summary, filled)) or "number" not in kinds.values()):
        return True
    labels = [
        column
        for column in head
        if column not in tests and (first[column] == "text" or names_an_id(column))
    ]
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


def _kind(source: Source, cell: str) -> str:
    return "empty" if unflagged(cell).lower() in source.missing else kind_of(cell)


def _is_mistyped(cell: str, time: str) -> bool:
    """Whether a cell that is no time is enough like one, as 2024-02-30 or Okt. 2024* are."""
    digits = [len(re.findall(r"\d", each)) for each in (cell, time)]
    return (
        bool(cell) and 2 * digits[0] >= digits[1] and len(cell) <= len(time) + 8 * bool(digits[1])
    )


def with_labels(source: Source, *, timed: bool) -> Source:
    """Carry down the labels that are written once, where they then serve as an id or a time."""
    columns = _written_once(source)
    if not columns:
        return source
    # If the table has another fault, that one should be reported, and not these empty cells.
    labels = [name for name in columns if column_kind(source, name) != "number"][:1]
    with on_trial(), suppress(TableError):
        filled = _carried_down(source, columns)
        roles = assign_roles(filled, timed=timed)
        keys = [*roles.ids, *roles.times]
        labels = [name for name in columns if name in keys]
        if roles.ids and (last := roles.ids[-1]) in labels and len(keys) > 1:
            others = [name for name in keys if name != last]
            named = names_an_id(last) or source.options.get("id") is not None
            if not named and filled.distinct(keys) == filled.distinct(others):
                labels.remove(last)  # a remark, since it tells no rows apart
    if labels:
        note(f"the labels in {listed(labels)} hold for the empty cells below them")
    return _carried_down(source, labels)


def _written_once(source: Source) -> list[str]:
    """The columns that may give a label only in the first row of each run that it holds for."""
    words, numbers = [], []
    first, rows = _row(source, 0), len(source.frame)
    below = [_row(source, at) for at in range(1, min(rows, 3))]
    for at, column in enumerate(source.schema):
        if first[at] and any(not row[at] for row in below):
            whole = re.fullmatch(r"\d+(\.0)?", first[at])
            if whole or not is_number(first[at]):
                (numbers if whole else words).append(column)
    found = []
    for column in words + (numbers if len(numbers) <= _MOST_NUMBER_LABELS else []):
        cells, positions = source.cells(column)
        labels = positions[positions != cells.index("")] if "" in cells else positions
        if 3 * len(labels) <= 2 * rows and np.all(np.diff(labels) != 0):
            found.append(column)
    return found


def _carried_down(source: Source, columns: list[str]) -> Source:
    """The table with each empty cell of some columns filled from above."""
    frame = nw.maybe_reset_index(source.frame)
    for column in columns:
        cells, positions = source.cells(column)
        own = np.where(positions == cells.index(""), 0, np.arange(len(positions)))
        above = frame.get_column(column)[np.maximum.accumulate(own)]
        frame = frame.with_columns(nw.maybe_reset_index(above))
    return replace(source, frame=frame) if columns else source
