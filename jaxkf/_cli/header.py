"""Which of a file's first rows name its columns, and where its data start."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from .._tables.reading.dates import readings, year_named
from .._tables.reading.digits import forms_of, may_be_digit_date
from .._tables.reading.kinds import kind_of
from .._tables.reading.names import names_a_time, names_a_time_or_part
from .._tables.reading.numbers import is_number, unflagged
from .._tables.reading.source import MISSING, note
from .._tables.reading.steps import share_filled

Row = tuple[int, list[str]]
"""The number of a row's first line in the file, and its cells."""

SAMPLE_ROWS = 200
"""The rows that are looked at to tell how a file is laid out."""
_MOST_HEADER_ROWS = 12
_PROSE = re.compile(r"(the|of|by|in|on|at|from|to|and|for|per|with|is|are) ")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°=/].*|in .+|[kcm]?[mgsl]|[kMG]?Wh?|h?Pa|deg ?[CF]?|pp[mb]|EUR|USD|GBP|UTC"
)


def find_header(sample: list[Row], header_row: int | None) -> tuple[list[str], int]:
    """The names of the columns, and the position of the first row of data.

    With a `header_row`, the sample starts at that row; 0 means that there is none.
    """
    for at in range(min(len(sample) - 1, _MOST_HEADER_ROWS if header_row is None else 1)):
        if header_row != 0 and (names := _under_years(*map(_names, sample[at : at + 2]))):
            note(f"the header takes rows {sample[at][0]} to {sample[at + 1][0]}")
            return names, at + 2
    at = _header_position(sample) if header_row is None else 0
    names = _names(sample[at])
    if header_row == 0 or (header_row is None and _is_data(names, sample[at + 1 :])):
        note("found no header, so the columns are numbered; if there is one, pass --header-row")
        width = max(width_of(cells) for _, cells in sample[at:])
        return [f"column_{number + 1}" for number in range(width)], at
    end = at + 1 + _further_rows(sample[at + 1 :], len(names))
    top = _top(sample, at, end > at + 1 or _has_repeats(names))
    if top:
        note(f"the header is in row {sample[top][0]}, and what is above it was left out")
    if end > top + 1:
        note(f"the header takes rows {sample[top][0]} to {sample[end - 1][0]}")
        names = _merged([_names(row) for row in sample[top:end]])
    return names, end


def commented_header(comments: list[Row], sample: list[Row], *, spaced: bool) -> Row | None:
    """The comment that names the columns of a table with no header of its own, if one does."""
    if not sample:
        return None
    width, fitting = _usual_width(sample), []
    at = 0 if width_of(sample[0][1]) == width else _header_position(sample)
    own = _names(sample[at])
    kinds = _kinds(own, len(own))
    like_a_header = "number" not in kinds or _has_years(own)
    if like_a_header and not _is_data(own, sample[at + 1 :]):
        return None
    for line, cells in comments[-3:]:
        if spaced and not cells[0].strip("#") or width_of(cells) == width + 1 and cells[0] == "#":
            cells = cells[1:]
        names = _names((line, cells))
        timed = any(map(names_a_time_or_part, names))
        prose = (spaced or not timed) and any(_PROSE.match(name + " " * spaced) for name in names)
        named = all(map(is_label, names)) if spaced else not _is_data(names, sample[at:])
        likely = line == comments[-1][0] or timed
        wide = len(names) == width if spaced else len(names) >= width
        if wide and named and likely and not prose:
            fitting.append((line, cells))
    return max(
        fitting, key=lambda row: (sum(map(names_a_time_or_part, row[1])), row[0]), default=None
    )


def width_of(cells: list[str]) -> int:
    """How many cells a row has, up to the last that is filled."""
    return max((at + 1 for at, cell in enumerate(cells) if cell.strip()), default=0)


def _bare(cell: str) -> str:
    return re.sub(r'^="(.*)"$', r"\1", cell.strip())


def is_label(cell: str) -> bool:
    """Whether a cell holds words: no number, no date, and no sign of a missing value."""
    cell = _bare(cell)
    return unflagged(cell).lower() not in MISSING and kind_of(cell) == "text"


def _names(row: Row) -> list[str]:
    return [_bare(cell) for cell in row[1][: width_of(row[1])]]


def _usual_width(sample: list[Row]) -> int:
    return Counter(width_of(cells) for _, cells in sample[len(sample) // 2 :]).most_common(1)[0][0]


def _header_position(sample: list[Row]) -> int:
    """The first row as wide as the table, unless a row of labels alone soon follows it."""
    widths = [width_of(cells) for _, cells in sample]
    usual = _usual_width(sample)
    wide = [at for at, width in enumerate(widths) if width >= usual]

    def labels(at: int) -> int:
        cells = sample[at][1]
        return sum(map(is_label, cells)) if all(is_label(c) for c in cells if c.strip()) else 0

    # Lines such as "Exported, 3 May" may come before the header, but the data may not.
    data = 0
    candidates = []
    for at in (at for at, width in enumerate(widths) if width >= min(usual, 2)):
        if labels(at):
            candidates.append(at)
        elif (data := data + (widths[at] >= usual)) > 3 or (candidates and at > candidates[-1] + 3):
            break
    best = max(candidates, key=lambda at: (labels(at), at), default=None)
    if best is not None and labels(best) >= usual - 1:
        return next(at for at in candidates if sample[at][1] == sample[best][1])
    full = (at for at in wide if 2 * sum(bool(cell.strip()) for cell in sample[at][1]) > usual)
    at = next(full, wide[0])
    names = _names(sample[at])
    figures = any(is_number(name) and not name.isdigit() for name in names)
    if figures or _is_data(names, sample[at + 1 :]):  # a header may name only the last columns
        for above in reversed(range(at)):
            if labels(above) and widths[above] >= usual:
                at = above
            elif any(_kinds(sample[above][1], usual)):
                break
    return at


def _has_years(cells: list[str]) -> bool:
    """Whether a row holds years in even steps, in any order."""
    steps = np.diff(sorted(year for cell in cells if (year := year_named(cell))))
    return len(set(steps)) == 1 and 0 < steps[0] <= (10 if len(steps) > 1 else 1)


def _has_digit_dates(cells: list[str]) -> bool:
    """Whether the numbers of a row are a run of dates, such as 202311, 202312, 202401."""
    numbers = [cell for cell in cells if may_be_digit_date(cell)]
    if len(set(numbers)) < max(3, len(cells) / 2):
        return False
    return any(share_filled(times) > 0.5 for times in forms_of(numbers).values())


def _is_data(header: list[str], below: list[Row]) -> bool:
    """Whether a supposed header is like the rows under it, and is no run of years."""
    kinds = [kind_of(cell) for cell in header]
    if set(kinds) == {"text"}:
        return False
    counts = [int(cell) for cell in header if cell.isascii() and cell.isdigit()]
    if len(counts) >= 3 and set(np.diff(sorted(counts) if len(counts) >= 12 else counts)) == {1}:
        return False
    first = _names(below[0]) if below else []
    if _has_digit_dates(header) and not _has_digit_dates(first):
        return False
    stand_out = len(list(filter(year_named, header))) > 2 or not any(map(year_named, first))
    if _has_years(header) and not _has_years(first) and stand_out:
        return False
    return all(
        cell.strip().lower() in MISSING or name.lower() in MISSING or kind_of(_bare(cell)) == kind
        for _, cells in below[:1]
        for name, kind, cell in zip(header, kinds, cells, strict=False)
    )


def _kinds(cells: list[str], width: int) -> list[str]:
    return [_kind(_bare(cell)) for cell in cells[:width]] + [""] * (width - len(cells))


def _kind(cell: str) -> str:
    """The kind of a cell, or "" if it is missing. 000123 is a code, and so counts as text."""
    if is_label(cell) or re.fullmatch(r"00\d{4,}", cell):
        return "text"
    return "" if unflagged(cell).lower() in MISSING else kind_of(cell)


def _further_rows(below: list[Row], width: int) -> int:
    """How many rows under a header go on with it, giving units, codes or a column's name.

    They have no date where the data have one, and the last has words in place of dates or numbers.
    """
    rows = [_kinds(cells, width) for _, cells in below[: 3 * _MOST_HEADER_ROWS]]
    body = [row for row in rows if {"number", "date"} & set(row)]
    usual = [
        max(("date", "number", "text"), key=column.count) if any(column) else ""
        for column in zip(*body[len(body) // 2 :], strict=True)
    ]
    count = 0
    for at, row in enumerate(rows[:_MOST_HEADER_ROWS]):
        pairs = [pair for pair in zip(usual, row, strict=False) if pair[0] in ("date", "number")]
        found = {kind for _, kind in pairs}
        if "text" in found and "number" not in found and ("date", "date") not in pairs:
            count = at + 1
        elif ("date", "date") in pairs or ("date" not in usual and pairs[:1] == [("number",) * 2]):
            break
    return count


def _top(sample: list[Row], at: int, several: bool) -> int:
    """The header's first row. Words right above row `at` are a title, unless it needs them."""
    names = [name for name in _names(sample[at]) if name]
    timed = any(map(names_a_time, names))
    units = sum(bool(_UNIT.fullmatch(name)) for name in names)
    top = at
    while top and sample[top - 1][0] == sample[top][0] - 1:
        above = [name for name in _names(sample[top - 1]) if name]
        if not above or not all(map(is_label, above)) or above[0].startswith("#"):
            break
        if _has_repeats(names):
            belongs = len(above) > 1
        else:
            signs = several or units > (0 if any(map(names_a_time, above)) else len(names) / 2)
            belongs = signs and not timed and len(above) >= max(len(names) - 1, 2)
        if not belongs:
            break
        top -= 1
    return top


def _under_years(upper: list[str], lower: list[str]) -> list[str] | None:
    """Headers such as 2024 Jan, if one row gives the years of the months or quarters below it."""
    filled = list(filter(None, upper))
    if 2 * sum(bool(year_named(cell)) for cell in filled) < max(len(filled), 1):
        return None
    counts = {int(cell) for cell in lower if cell.isdecimal()}
    from_one = counts == set(range(1, len(counts) + 1))
    letter = {4: "Q", 12: "M"}.get(len(counts)) if from_one else None
    years = _spread(upper + [""] * len(lower))
    names, dated = [], 0
    for year, name in zip(years, lower, strict=False):
        joined = f"{year} {letter + name if letter and name.isdecimal() else name}"
        is_time = bool(year_named(year) and (letter or is_label(name)) and readings(joined))
        names.append(joined if is_time else name or year)
        dated += is_time
    # With a year for each column, the lower row is data that happen to count from 1.
    least = max(3, len(lower) / 2, 2 * len(set(filter(year_named, filled))))
    return names if dated >= least and not any(map(names_a_time_or_part, lower)) else None


def _spread(names: list[str]) -> list[str]:
    """Fill each empty name from its left, since a group's name stands in its first column."""
    filled: Iterator[str] = accumulate(names, lambda left, own: own or left)
    return list(filled)


def _has_repeats(names: list[str]) -> bool:
    filled = [name for name in names if name]
    return len(set(filled)) < len(filled)


def _merged(rows: list[list[str]]) -> list[str]:
    """One name for each column: from the first row that tells them apart, or else from several."""
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    named = [row for row in rows if any(row[1:])] or rows
    fullest = max(sum(map(bool, row[1:])) for row in named)
    whole = (row for row in named if sum(map(bool, row[1:])) == fullest and not _has_repeats(row))
    if (names := next(whole, None)) is None:
        names = [""] * width
        for row in named:
            if not all(names[1:]) or _has_repeats(names):
                spread = [row[0], *_spread(row[1:])]
                names = ["/".join(filter(None, pair)) for pair in zip(names, spread, strict=True)]
    columns = list(zip(*rows, strict=True))
    # The lowest rows may name the times, where the upper ones only say what each row holds.
    alone = "" if any(rows[-1][1:]) else rows[-1][0]
    names[0] = next(filter(names_a_time, columns[0]), alone or names[0])
    fallbacks = (next(filter(None, cells), "") for cells in columns)
    return [name or fallback for name, fallback in zip(names, fallbacks, strict=True)]
