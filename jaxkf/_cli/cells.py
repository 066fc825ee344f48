"""From the rows of a file or a sheet to a frame of text, without what lies beside the data."""

import itertools
from collections.abc import Iterator

import narwhals as nw
import numpy as np
import polars as pl

from .._tables.reading.dates import year_named
from .._tables.reading.kinds import kind_of
from .._tables.reading.numbers import is_number
from .._tables.reading.source import Options, Source, TableError, listed, note, told_apart
from .header import SAMPLE_ROWS, Row, find_header, is_label, width_of

_CELLS_PER_BLOCK = 2**18


def read_rows(
    rows: Iterator[Row], options: Options, header_row: int | None, delimiter: str | None = None
) -> Source:
    """A table of trimmed text. Rows from a workbook have no `delimiter`."""
    beside: list[int] = []
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    rows = _without_columns(itertools.chain(sample, rows), _boxes(sample), beside)
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if not sample:
        raise TableError("the table has no rows of data")
    header, start = find_header(sample, header_row)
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


def _without_columns(rows: Iterator[Row], spans: list[slice], beside: list[int]) -> Iterator[Row]:
    """Empty some columns. The rows that lose anything are added to `beside`."""
    for line, cells in rows:
        for span in spans:
            if width_of(cells[span]):
                cells[span] = [""] * len(cells[span])
                beside.append(line)
        if not spans or width_of(cells):
            yield line, cells


def _as_wide_as(
    width: int,
    sample: list[Row],
    rest: Iterator[Row],
    options: Options,
    delimiter: str | None,
    beside: list[int],
) -> Iterator[Row]:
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


def _framed(rows: Iterator[Row], width: int) -> tuple[pl.DataFrame, np.ndarray]:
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
