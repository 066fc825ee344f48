"""Find the table in delimited text: its delimiter, its header, and the rows that are data."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from .._tables.columns import kind_of
from .._tables.source import MISSING, TableError, note

Row = tuple[int, list[str]]
"""The number of a row's first line in the file, and its cells."""

_SAMPLE, _BLOCK = 200, 2**18
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


def read_delimited(
    text: str, delimiter: str | None, header_row: int | None
) -> tuple[pl.DataFrame, np.ndarray, str]:
    """A frame of trimmed text, the line of each of its rows, and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    data = text.encode()
    delimiter = delimiter or _delimiter(data, header_row or 1)
    rows = _rows(data, delimiter, header_row or 1)
    sample = list(itertools.islice(rows, _SAMPLE))
    if not sample:
        raise TableError("the table has no rows of data")
    at = _header_position(sample) if header_row is None else 0
    header = [_bare(cell) for cell in sample[at][1][: _width(sample[at][1])]]
    if header_row == 0 or (header_row is None and _is_data(header, sample[at + 1 :])):
        note("found no header, so the columns are numbered; if there is one, pass --header-row")
        width = max(_width(cells) for _, cells in sample[at:])
        header = [f"column_{number + 1}" for number in range(width)]
    else:
        if at:
            note(f"the header is in row {sample[at][0]}, and what is above it was left out")
        at += 1
    frame, lines = _framed(itertools.chain(sample[at:], rows), header, delimiter)
    return *_without_extras(frame, lines, header), delimiter


def _rows(data: bytes, delimiter: str, first: int) -> Iterator[Row]:
    """The rows that have anything in them, from line `first` on."""
    stream: Any = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    stream = itertools.islice(stream, first - 1, None)
    reader = csv.reader(
        map(str.strip, stream) if delimiter == " " else stream,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    line = first
    try:
        for cells in reader:
            end = first + reader.line_num
            if end - line > 1 and _swallows_rows(cells, delimiter):
                raise csv.Error
            if "".join(cells).strip():
                yield line, cells
            line = end
    except csv.Error:
        raise TableError(
            f"row {line} opens a quotation mark that it does not close; close it, or double it"
        ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds further rows rather than a remark."""
    lines = [line for cell in cells for line in cell.splitlines()[1:]]
    return any(
        kind_of(part.strip()) != "text" for line in lines for part in line.split(delimiter)[1:]
    )


def _width(cells: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(cells) if cell.strip()), default=0)


def _bare(cell: str) -> str:
    return re.sub(r'^="(.*)"$', r"\1", cell.strip())


def _delimiter(data: bytes, first: int) -> str:
    """The one that splits most rows. Commas may be decimal marks, so the others go first."""
    for delimiter in "\t;|, ":
        rows: list[list[str]] = []
        try:
            for _, cells in itertools.islice(_rows(data, delimiter, first), _SAMPLE):
                rows.append(cells)
        except TableError:
            pass  # under the right delimiter, the reading itself will report it
        split = [cells for cells in rows if len(cells) > 1]
        rejoined = (kind_of(delimiter.join(cells)) for cells in split)
        if split and delimiter in ", " and len(rows[0]) == 1 and "text" not in rejoined:
            return ";" if delimiter == "," else ","  # one column, as of 1,5 or 1 234
        if 2 * len(split) > len(rows):
            return delimiter
    return ","


def _is_label(cell: str) -> bool:
    return cell.strip().lower() not in MISSING and kind_of(_bare(cell)) == "text"


def _header_position(sample: list[Row]) -> int:
    """The first row as wide as the table, unless a row of labels alone soon follows it."""
    widths = [_width(cells) for _, cells in sample]
    usual = Counter(widths[len(widths) // 2 :]).most_common(1)[0][0]
    wide = [at for at, width in enumerate(widths) if width >= usual]

    def labels(at: int) -> int:
        cells = sample[at][1]
        return sum(map(_is_label, cells)) if all(_is_label(c) for c in cells if c.strip()) else 0

    # Lines such as "Exported, 3 May" may come before the header, but the data may not.
    data = 0
    candidates = []
    for at in (at for at, width in enumerate(widths) if width >= min(usual, 2)):
        if labels(at):
            candidates.append(at)
        elif (data := data + (widths[at] >= usual)) > 3 or (candidates and at > candidates[-1] + 3):
            break
    best = max(
        candidates, key=lambda at: (min(labels(at), usual - 1), labels(at), at), default=None
    )
    if best is not None and labels(best) >= usual - 1 and widths[best] >= usual - 1:
        same = (at for at in candidates if sample[at][1] == sample[best][1])
        return next(same)
    full = (at for at in wide if 2 * sum(bool(cell.strip()) for cell in sample[at][1]) > usual)
    return next(full, wide[0])


def _is_data(header: list[str], below: list[Row]) -> bool:
    """Whether a supposed header is like the rows under it, and is no run of years."""
    kinds = [kind_of(cell) for cell in header]
    if set(kinds) == {"text"}:
        return False
    counts = [int(cell) for cell in header if cell.isascii() and cell.isdigit()]
    if len(counts) >= 3 and set(np.diff(counts)) == {1}:
        return False
    return all(
        cell.strip().lower() in MISSING or name.lower() in MISSING or kind_of(_bare(cell)) == kind
        for _, cells in below[:1]
        for name, kind, cell in zip(header, kinds, cells, strict=False)
    )


def _framed(rows: Iterator[Row], header: list[str], delimiter: str) -> tuple[pl.DataFrame, Any]:
    width, blocks, lines = len(header), [], [np.empty(0, int)]
    schema = {str(at): pl.String for at in range(width)}
    while block := list(itertools.islice(rows, _BLOCK // width + 1)):
        for line, cells in block:
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            elif len(cells) > width:
                if _width(cells) > width and not cells[0].startswith("#"):
                    raise TableError(
                        f"row {line} has {_width(cells)} cells, but the header has {width}; put "
                        f"quotation marks round a cell that holds {delimiter!r}, or pass "
                        "--delimiter or --header-row"
                    )
                del cells[width:]
        columns = zip(*(cells for _, cells in block), strict=True)
        blocks.append(pl.DataFrame(dict(zip(schema, columns, strict=True)), schema))
        lines.append(np.array([line for line, _ in block]))
    frame = pl.concat([pl.DataFrame(schema=schema), *blocks], rechunk=True)
    trimmed = pl.all().str.strip_chars()
    if frame.select(pl.any_horizontal(trimmed.str.starts_with('="')).any()).item():
        trimmed = trimmed.str.replace(r'^="(.*)"$', "$1")
    return frame.select(trimmed), np.concatenate(lines)


def _without_extras(
    frame: pl.DataFrame, lines: np.ndarray, header: list[str]
) -> tuple[pl.DataFrame, np.ndarray]:
    """Drop repeated headers, comments, footers and blank columns, and name the rest."""
    first, *others = (pl.col(name) for name in frame.columns[:4])
    repeated = pl.all_horizontal(
        c == name for c, name in zip([first, *others], header, strict=False)
    )
    comment = first.str.contains(r"^#(\s|#|$)|^```")
    kept = ~frame.select(repeated | comment).to_series().to_numpy()
    end = len(frame)
    while end > 1 and (not kept[end - 1] or _is_footer(frame.row(end - 1), frame.row(0))):
        end -= 1
    kept[end:] = False
    if not kept.all():
        left = ", ".join(map(str, lines[~kept][:8]))
        note(f"rows left out as headers, comments, totals or footnotes: {left}")
    frame = frame.filter(kept)
    names: dict[str, str] = {}
    for at, (column, name) in enumerate(zip(frame.columns, header, strict=True)):
        if not name and (frame[column] == "").all():
            continue
        name = name or (f"column_{at + 1}" if names else "")
        if name in names:
            raise TableError(
                f"columns {int(names[name]) + 1} and {at + 1} are both named {name!r}; rename one, "
                "or pass --header-row if the header is elsewhere"
            )
        names[name] = column
    return pl.DataFrame({name: frame[column] for name, column in names.items()}), lines[kept]


def _is_footer(cells: tuple[str, ...], data: tuple[str, ...]) -> bool:
    """Whether a last row is a footnote, or a total that has no date."""
    filled = [cell for cell in cells if cell]
    if len(cells) == 1 or not filled:
        return False
    if _TOTAL.fullmatch(filled[0]):
        dated = [any(kind_of(cell) == "date" for cell in row[:4]) for row in (cells, data)]
        return not dated[0] and (dated[1] or len(filled) < len(cells) or not _is_label(data[0]))
    return len(filled) == 1 and " " in cells[0] and _is_label(cells[0])
