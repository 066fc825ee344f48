"""Split delimited text into rows of cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from .._tables.reading.kinds import kind_of
from .._tables.reading.source import Options, Source, TableError, note
from .cells import read_rows
from .header import SAMPLE_ROWS, Row, commented_header, is_label

_LINE = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n)")
_COMMENT = re.compile(r"\s*#(?!\d|n/?[avdb]\b)", re.IGNORECASE)
# One such line alone may be a header, as in "% change"; one with a cell of a number may be data.
_OTHER_COMMENTS = re.compile(r'\A(?:(?:%|//)(?![^\r\n]*[,;|\t] *"?[-+.]?\d)[^\r\n]*[\r\n]+){2,}')


def read_delimited(
    text: str, options: Options, delimiter: str | None, header_row: int | None
) -> Source:
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    text = _OTHER_COMMENTS.sub(lambda lines: re.sub(r"(?m)^[%/]+", "#", lines[0]), text)
    data, comments = text.encode(), {} if header_row else _opening_comments(text)
    first = header_row or max(comments, default=0) + 1
    delimiter = delimiter or _delimiter(data, first)
    rows = _rows(data, delimiter, first)
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if delimiter == " " and header_row is None and (prose := _opening_prose(sample)):
        note(f"the header is in row {sample[prose][0]}, and what is above it was left out")
        del sample[:prose]
    if comments and sample and header_row is None:
        # A comment's quotation marks need not be closed, so each is split on its own.
        split = [(line, _split(comment, delimiter)) for line, comment in comments.items()]
        if header := commented_header(split, sample, spaced=delimiter == " "):
            note(f"the comment in row {header[0]} is taken for the header")
            sample, header_row = [header, *sample], header[0]
    elif header_row and sample and delimiter == " " and sample[0][1][0] == "#":
        sample[:1] = [commented_header(sample[:1], sample[1:], spaced=True) or sample[0]]
    return read_rows(itertools.chain(sample, rows), options, header_row, delimiter)


def _opening_prose(sample: list[Row]) -> int:
    """How many rows above a header are sentences, whose words would pass for names of columns."""
    widths = [len(cells) for _, cells in sample]
    usual = max(widths[len(widths) // 2 :], key=widths.count, default=0)
    for at, (_, cells) in enumerate(sample[: len(sample) // 2]):
        if len(cells) == usual and all(map(is_label, cells)) and max(widths[: at + 1]) > usual + 1:
            return at
    return 0


def _opening_comments(text: str) -> dict[int, str]:
    """The lines at the top that start with #, by number. In a table of #tags, there are none."""
    comments, end = {}, 0
    for number in itertools.count(1):
        line = _LINE.match(text, end)
        if not line or (line[1].strip() and not _COMMENT.match(line[1])):
            break
        if line[1].strip():
            comments[number] = line[1].strip()
        end = line.end()
    rest = text[end : end + 1000]
    return comments if rest.strip() and not _COMMENT.match(rest) else {}


def _split(line: str, delimiter: str) -> list[str]:
    line = line[: csv.field_size_limit()]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _rows(data: bytes, delimiter: str, first: int) -> Iterator[Row]:
    """The rows that have anything in them, from line `first` on."""
    stream: Any = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    stream = itertools.islice(stream, first - 1, None)
    stream = map(str.strip, stream) if delimiter == " " else stream
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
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
    parts = (part.strip() for line in lines for part in line.split(delimiter)[1:])
    return any(kind_of(part) != "text" for part in parts)


def _delimiter(data: bytes, first: int) -> str:
    """The one that splits most rows. Commas may be decimal marks, so the others go first."""
    for delimiter in "\t;|, ":
        rows: list[list[str]] = []
        with suppress(TableError):  # Under the right delimiter, the reading itself will report it.
            for _, cells in itertools.islice(_rows(data, delimiter, first), SAMPLE_ROWS):
                rows.append(cells)
        split = [cells for cells in rows if len(cells) > 1]
        rejoined = (kind_of(delimiter.join(cells)) for cells in split)
        if split and delimiter in ", " and len(rows[0]) == 1 and "text" not in rejoined:
            return ";" if delimiter == "," else ","  # one column, as of 1,5 or 1 234
        # In a short table, titles and footnotes may be as many as the rows.
        alike = len(split) > 1 and len(set(map(len, split))) == 1 and len(split[0]) > 2
        if 2 * len(split) + alike > len(rows):
            return delimiter
    return ","
