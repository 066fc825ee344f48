"""From the rows of a file or a sheet to a frame of text: its header, and the data below that."""

import itertools
import re
import statistics
from collections.abc import Iterator
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from .._tables.reading.cells import is_number, kind_of, kind_unless_missing
from .._tables.reading.dates import readings, year_named
from .._tables.reading.digits import forms_of, may_be_digit_date
from .._tables.reading.names import names_a_time, names_a_time_or_part
from .._tables.reading.source import MISSING, Options, Source, TableError, listed, note, told_apart
from .._tables.reading.steps import share_filled

Row = tuple[int, list[str]]  # The number of a row's first line in the file, and its cells.
Rows = Iterator[Row]

SAMPLE_ROWS = 200  # The rows that are looked at to tell how a file is laid out.
_CELLS_PER_BLOCK = 2**18
_MOST_HEADER_ROWS = 12
_PROSE = re.compile(r"(the|of|by|in|on|at|from|to|and|for|per|with|is|are) ")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°=/].*|in .+|[kcm]?[mgsl]|[kMG]?Wh?|h?Pa|deg ?[CF]?|pp[mb]|EUR|USD|GBP|UTC"
)


def read_rows(
    rows: Rows, options: Options, header_row: int | None, delimiter: str | None = None
) -> Source:
    """A table of trimmed text. Rows from a workbook have no `delimiter`."""
    beside: list[int] = []
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    rows = _without_columns(itertools.chain(sample, rows), _boxes(sample), beside)
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if not sample:
        raise TableError("the table has no rows of data")
    header, start = _find_header(sample, header_row)
    fitted = _as_wide_as(len(header), sample[start:], rows, options, delimiter, beside)
    frame, lines = _framed(fitted, len(header))
    if beside:
        note(f"cells beside the table were left out, in rows: {listed(sorted(set(beside)))}")
    first, *others = (pl.col(name) for name in frame.columns[:4])
    again = pl.all_horizontal(c == name for c, name in zip([first, *others], header, strict=False))
    extra = frame.select(again | first.str.contains(r"^#(\s|#|$)|^```")).to_series().to_numpy()
    # A column with no name and no data is dropped.
    columns = frame.get_columns()
    kept = [at for at, name in enumerate(header) if name or columns[at].filter(~extra).ne("").any()]
    headers = [name or f"column_{at + 1}" for at, name in enumerate(header)]
    if kept:  # The first column may go without a name, as a saved index does.
        headers[kept[0]] = header[kept[0]]
    names, twins = told_apart(headers)
    named = pl.DataFrame({names[at]: columns[at] for at in kept})
    source = Source(nw.from_native(named), options, lines, delimiter, twins)
    return source.left_out(extra, "headers or comments")


def _boxes(sample: list[Row]) -> list[slice]:
    """The blocks of columns that an empty column parts from the table, and that are no series."""
    used = sorted({at for _, cells in sample for at, cell in enumerate(cells) if cell.strip()})
    runs = np.split(used, np.flatnonzero(np.diff(used) > 1) + 1)
    if len(runs) < 2:
        return []
    spans = [slice(run[0], run[-1] + 1) for run in runs]
    blocks = [[row for _, cells in sample if width_of(row := cells[span])] for span in spans]
    tallest = max(map(len, blocks))
    table = next(block for block in blocks if 2 * len(block) > tallest)
    start = spans[blocks.index(table)].start
    boxes = []
    for span, block in zip(spans, blocks, strict=True):
        # Words alone may head a series that starts below the sample, or be labels on the left.
        words = all(is_label(cell) for row in block for cell in row if cell.strip())
        right_of_a_whole_table = span.start > start and len(sample) < SAMPLE_ROWS
        stray = words and len(block) <= 2 < len(table) and right_of_a_whole_table
        if block is not table and (stray or _is_box(block, table)):
            boxes.append(span)
    return boxes


def _is_box(block: list[list[str]], table: list[list[str]]) -> bool:
    """Whether a block has dates of its own, or is short and holds labelled or lone figures."""
    own, main = (
        [{kind_of(c.strip()) for c in row if c.strip()} for row in b] for b in (block, table)
    )
    if all(2 * sum("date" in row for row in kinds) > len(kinds) for kinds in (own, main)):
        return "number" in set().union(*own) and "number" in set().union(*main)
    numbered = [at for at, row in enumerate(own) if "number" in row]
    if 2 * len(block) > len(table) or not numbered:
        return False
    labelled = any(is_label(cell) for row in block[numbered[0] :] for cell in row)
    by_year = all(year_named(row[0].strip()) for row in block[numbered[0] :])
    return labelled or by_year or len(block) <= 2


def _without_columns(rows: Rows, spans: list[slice], beside: list[int]) -> Rows:
    """Empty some columns. The rows that lose anything are added to `beside`."""
    for line, cells in rows:
        for span in spans:
            if width_of(cells[span]):
                cells[span] = [""] * len(cells[span])
                beside.append(line)
        if not spans or width_of(cells):
            yield line, cells


def _as_wide_as(
    width: int, sample: list[Row], rest: Rows, options: Options, delimiter: Any, beside: list[int]
) -> Rows:
    """Pad or cut each row. Those that lose a remark are added to `beside`."""
    usual = next((cells[width - 1] for _, cells in sample if width_of(cells) == width), None)
    ends_in_words = usual is None or is_label(usual)
    # A workbook splits no cells, but a whole column of figures may have lost its name.
    figures = sum(len(cells) > width and is_number(cells[width]) for _, cells in sample)
    unnamed = 2 * figures > len(sample) and options.get("value") is None
    for line, cells in itertools.chain(sample, rest):
        if len(cells) < width:
            cells += [""] * (width - len(cells))
        elif len(cells) > width and width_of(cells) > width and not cells[0].startswith("#"):
            fault = f"row {line} has {width_of(cells)} cells, but the header has {width}"
            if not delimiter and unnamed:
                raise TableError(
                    f"{fault}; name the further columns, or pass --value or --header-row"
                )
            if delimiter and _has_a_split_cell(cells, width, ends_in_words):
                cure = f"put quotation marks round a cell that holds {delimiter!r}"
                raise TableError(f"{fault}; {cure}, or pass --delimiter or --header-row")
            beside.append(line)
        del cells[width:]
        if any(cells):
            yield line, cells


def _has_a_split_cell(cells: list[str], width: int, ends_in_words: bool) -> bool:
    """Whether a long row is out of line with the header, rather than having a remark beside it."""
    last, extra = cells[width - 1].strip(), cells[width].strip()
    # Nothing spills over an empty cell, and a footnote may well have commas in it.
    if not extra or all(kind_of(cell.strip()) == "text" for cell in cells):
        return False
    # Where the other rows end in words, a number has been pushed into their place.
    return not is_label(extra) or (ends_in_words and bool(last) and not is_label(last))


def _framed(rows: Rows, width: int) -> tuple[pl.DataFrame, np.ndarray]:
    blocks, lines = [], [np.empty(0, int)]
    schema = {str(at): pl.String for at in range(width)}
    while block := list(itertools.islice(rows, _CELLS_PER_BLOCK // width + 1)):
        columns = zip(*(cells for _, cells in block), strict=True)
        blocks.append(pl.DataFrame(dict(zip(schema, columns, strict=True)), schema))
        lines.append(np.array([line for line, _ in block]))
    frame = pl.concat([pl.DataFrame(schema=schema), *blocks], rechunk=True)
    trimmed = pl.all().str.strip_chars()
    if frame.select(pl.any_horizontal(trimmed.str.starts_with('="')).any()).item():
        trimmed = trimmed.str.replace(r'^="(.*)"$', "$1")
    return frame.select(trimmed), np.concatenate(lines)


def _find_header(sample: list[Row], header_row: int | None) -> tuple[list[str], int]:
    """The names of the columns, and the position of the first row of data.

    With a `header_row`, the sample starts at that row; 0 means that there is none.
    """
    lines, rows = [line for line, _ in sample], [_trimmed(cells) for _, cells in sample]
    for at in range(min(len(rows) - 1, _MOST_HEADER_ROWS if header_row is None else 1)):
        if header_row != 0 and (names := _under_years(rows[at], rows[at + 1])):
            note(f"the header takes rows {lines[at]} to {lines[at + 1]}")
            return names, at + 2
    top = at = _header_position(rows) if header_row is None else 0
    names = rows[at]
    if header_row == 0 or (header_row is None and _is_data(names, rows[at + 1 :])):
        note("found no header, so the columns are numbered; if there is one, pass --header-row")
        return [f"column_{number + 1}" for number in range(max(map(len, rows[at:])))], at
    end = at + 1 + _further_rows(rows[at + 1 :], len(names))
    while top and lines[top - 1] == lines[top] - 1 and _belongs(rows[top - 1], names, end > at + 1):
        top -= 1
    if top:
        note(f"the header is in row {lines[top]}, and what is above it was left out")
    if end > top + 1:
        note(f"the header takes rows {lines[top]} to {lines[end - 1]}")
        names = _merged(rows[top:end])
    return names, end


def commented_header(comments: list[Row], sample: list[Row], *, spaced: bool) -> Row | None:
    """The comment that names the columns of a table with no header of its own, if one does."""
    if not (rows := [_trimmed(cells) for _, cells in sample]):
        return None
    width, fitting = _usual_width(rows), {}
    at = 0 if len(rows[0]) == width else _header_position(rows)
    like_a_header = "number" not in _kinds(rows[at], len(rows[at])) or _has_years(rows[at])
    if like_a_header and not _is_data(rows[at], rows[at + 1 :]):
        return None
    for line, cells in comments[-3:]:
        if spaced and not cells[0].strip("#") or width_of(cells) == width + 1 and cells[0] == "#":
            cells = cells[1:]
        names, times = _trimmed(cells), sum(map(names_a_time_or_part, cells))
        prose = (spaced or not times) and any(_PROSE.match(name + " " * spaced) for name in names)
        named = all(map(is_label, names)) if spaced else not _is_data(names, rows[at:])
        wide = len(names) == width if spaced else len(names) >= width
        if wide and named and not prose and (times or line == comments[-1][0]):
            fitting[times, line] = line, cells
    return fitting[max(fitting)] if fitting else None


def width_of(cells: list[str]) -> int:
    """How many cells a row has, up to the last that is filled."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)


def _bare(cell: str) -> str:
    """A cell without its spaces, and without the formula that keeps ="007" text."""
    return re.sub(r'^="(.*)"$', r"\1", cell.strip()) if "=" in cell else cell.strip()


def _trimmed(cells: list[str]) -> list[str]:
    return list(map(_bare, cells[: width_of(cells)]))


def is_label(cell: str) -> bool:
    """Whether a cell holds words: no number, no date, and no sign of a missing value."""
    return kind_unless_missing(_bare(cell)) == "text"


def _usual_width(rows: list[list[str]]) -> int:
    return statistics.mode(map(len, rows[len(rows) // 2 :]))


def _header_position(rows: list[list[str]]) -> int:
    """The first row as wide as the table, unless a row of labels alone soon follows it."""
    usual = _usual_width(rows)

    def labels(at: int) -> int:
        filled = list(filter(None, rows[at]))
        return len(filled) if all(map(is_label, filled)) else 0

    # Lines such as "Exported, 3 May" may come before the header, but the data may not.
    data, candidates = 0, []
    for at in (at for at, row in enumerate(rows) if len(row) >= min(usual, 2)):
        if labels(at):
            candidates.append(at)
            continue
        data += len(rows[at]) >= usual
        if data > 3 or (candidates and at > candidates[-1] + 3):
            break
    best = max(reversed(candidates), key=labels, default=None)
    if best is not None and labels(best) >= usual - 1:
        return rows.index(rows[best])
    wide = [at for at, row in enumerate(rows) if len(row) >= usual]
    at = next((at for at in wide if 2 * sum(map(bool, rows[at])) > usual), wide[0])
    figures = any(is_number(name) and not name.isdigit() for name in rows[at])
    if figures or _is_data(rows[at], rows[at + 1 :]):  # A header may name only the last columns.
        for above in reversed(range(at)):
            if labels(above) and above in wide:
                at = above
            elif any(_kinds(rows[above], usual)):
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


def _is_data(header: list[str], below: list[list[str]]) -> bool:
    """Whether a supposed header is like the rows under it, and is no run of years."""
    kinds = [kind_of(cell) for cell in header]
    if set(kinds) == {"text"}:
        return False
    counts = [int(cell) for cell in header if cell.isascii() and cell.isdigit()]
    if len(counts) >= 3 and set(np.diff(sorted(counts) if len(counts) >= 12 else counts)) == {1}:
        return False
    first = below[0] if below else []
    if _has_digit_dates(header) and not _has_digit_dates(first):
        return False
    stand_out = len(list(filter(year_named, header))) > 2 or not any(map(year_named, first))
    if _has_years(header) and not _has_years(first) and stand_out:
        return False
    pairs = zip(header, kinds, first, strict=False)
    return all(MISSING & {a.lower(), b.lower()} or kind == kind_of(b) for a, kind, b in pairs)


def _kinds(cells: list[str], width: int) -> list[str]:
    """The kinds of `width` cells, with "" for missing. 000123 is a code, and so counts as text."""
    cells = (cells + [""] * width)[:width]
    return ["text" if re.fullmatch(r"00\d{4,}", x) else kind_unless_missing(x) for x in cells]


def _further_rows(below: list[list[str]], width: int) -> int:
    """How many rows under a header go on with it, giving units, codes or a column's name.

    They have no date where the data have one, and the last has words in place of dates or numbers.
    """
    rows = [_kinds(cells, width) for cells in below[: 3 * _MOST_HEADER_ROWS]]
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


def _belongs(above: list[str], header: list[str], goes_on_below: bool) -> bool:
    """Whether a row above a header is part of it. It is a title, unless the header needs it."""
    above, names = list(filter(None, above)), list(filter(None, header))
    if len(above) < 2 or not all(map(is_label, above)) or above[0].startswith("#"):
        return False
    if _has_repeats(names):
        return True
    units = sum(bool(_UNIT.fullmatch(name)) for name in names)
    signs = goes_on_below or units > (0 if any(map(names_a_time, above)) else len(names) / 2)
    return signs and not any(map(names_a_time, names)) and len(above) >= len(names) - 1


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
    filled: Iterator[str] = itertools.accumulate(names, lambda left, own: own or left)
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
    columns = [list(filter(None, cells)) or [""] for cells in zip(*rows, strict=True)]
    # The lowest rows may name the times, where the upper ones only say what each row holds.
    alone = "" if any(rows[-1][1:]) else rows[-1][0]
    names[0] = next(filter(names_a_time, columns[0]), alone or names[0])
    return [name or cells[0] for name, cells in zip(names, columns, strict=True)]
