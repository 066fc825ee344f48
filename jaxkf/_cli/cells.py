"""From the rows of a file or a sheet to a frame of text, without what surrounds the data."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from .._tables.reading.kinds import is_summary, kind_of
from .._tables.reading.source import TableError, note
from .header import SAMPLE, Row, find_header, is_label, width_of

_BLOCK = 2**18


def read_rows(
    rows: Iterator[Row], header_row: int | None, delimiter: str | None = None
) -> tuple[pl.DataFrame, np.ndarray]:
    """A frame of trimmed text, and the line of each of its rows."""
    sample = list(itertools.islice(rows, SAMPLE))
    if not sample:
        raise TableError("the table has no rows of data")
    header, start = find_header(sample, header_row)
    frame, lines = _framed(itertools.chain(sample[start:], rows), header, delimiter)
    return _without_extras(frame, lines, header)


def _framed(
    rows: Iterator[Row], header: list[str], delimiter: str | None
) -> tuple[pl.DataFrame, Any]:
    width, blocks, lines = len(header), [], [np.empty(0, int)]
    schema = {str(at): pl.String for at in range(width)}
    while block := list(itertools.islice(rows, _BLOCK // width + 1)):
        for line, cells in block:
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            elif len(cells) > width:
                if width_of(cells) > width and not cells[0].startswith("#"):
                    cure = (
                        f"put quotation marks round a cell that holds {delimiter!r}, or pass "
                        "--delimiter or --header-row"
                        if delimiter
                        else "name the further columns, or pass --header-row"
                    )
                    counts = f"{width_of(cells)} cells, but the header has {width}"
                    raise TableError(f"row {line} has {counts}; {cure}")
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
    """Whether a last row is a footnote, a line above one, or a total that has no date."""
    filled = [cell for cell in cells if cell]
    if len(cells) == 1 or not filled:
        return False
    if is_summary(filled[0]):
        dated = [any(kind_of(cell) == "date" for cell in row[:4]) for row in (cells, data)]
        return not dated[0] and (dated[1] or len(filled) < len(cells) or not is_label(data[0]))
    ruled = len(cells[0]) > 2 and not cells[0].strip("_-=*")
    return len(filled) == 1 and (ruled or " " in cells[0] and is_label(cells[0]))
