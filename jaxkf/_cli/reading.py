"""From a file, or standard input, to a table."""

import csv
import gzip
import io
import itertools
import re
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import charset_normalizer
import narwhals as nw
import numpy as np
import polars as pl

from .._tables.reading.cells import kind_of
from .._tables.reading.source import Options, Source, TableError, note
from .rows import SAMPLE_ROWS, Row, commented_header, is_label, read_rows

MOST_BYTES = 2**32
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Given every code page to choose from, the library misreads many a Western table. By default it
# also allows too little mess for one, with all its signs such as € between digits.
_OTHER_ENCODINGS, _MAX_MESS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"], 0.75
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
_WIDE = r"\0[^\0]\0"  # In UTF-16 and UTF-32, the digits and the line ends have NULs between them.
_LINE = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n)")
_COMMENT = re.compile(r"\s*#(?!\d|n/?[avdb]\b)", re.IGNORECASE)
# One such line alone may be a header, as in "% change"; one with a cell of a number may be data.
_OTHER_COMMENTS = re.compile(r'\A(?:(?:%|//)(?![^\r\n]*[,;|\t] *"?[-+.]?\d)[^\r\n]*[\r\n]+){2,}')


def read_file(
    path: Path,
    options: Options,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    outputs: Sequence[Path] = (),
) -> Source:
    """Read delimited text, a workbook or Parquet, going by the content and not by the name.

    `outputs` are the files that this run will write, and the input must be none of them.
    """
    if delimiter is not None:
        delimiter = _DELIMITERS.get(delimiter, delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise TableError(f"--delimiter must be one character, or tab; got {delimiter!r}")
    data = _content(path, outputs)
    if data.startswith(_WORKBOOK_SIGNATURES):
        from .workbook import read_workbook  # Its libraries are slow to load.

        return read_workbook(data, options, sheet, header_row, MOST_BYTES)
    if sheet is not None:
        raise TableError("--sheet is for a workbook, and this is none; leave it out")
    if data.startswith(b"PAR1") and b"\0" in data:
        try:
            frame = pl.read_parquet(io.BytesIO(data))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise TableError(f"this Parquet file is damaged or incomplete: {error}") from None
        return Source(nw.from_native(frame), options, np.arange(1, len(frame) + 1))
    return _read_delimited(_text(data, encoding), options, delimiter, header_row)


def _text(data: bytes, encoding: str | None) -> str:
    try:
        text = data.decode(encoding) if encoding else _guessed_text(data)
    except LookupError:
        raise TableError(f"--encoding {encoding} is unknown; try utf-8, cp1252 or cp1251") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise TableError(f"row {row} is not {encoding} text; pass another --encoding") from None
    if (at := text.rstrip("\0").find("\0")) >= 0:
        if re.search(rf"{_WIDE}|[\x01-\x07]", text[:1000]):  # No text has those control codes.
            raise TableError("this is neither text nor Parquet; if it is text, pass --encoding")
        row = len(_LINE.findall(text[:at] + "\n"))
        raise TableError(f"row {row} holds a NUL character, as a damaged file may; delete it")
    return text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")


def _guessed_text(data: bytes) -> str:
    with suppress(UnicodeDecodeError):
        if not re.search(_WIDE.encode(), data[:1000]):  # UTF-16 may pass for UTF-8.
            return data.decode()
    found = charset_normalizer.from_bytes(data, cp_isolation=_OTHER_ENCODINGS, threshold=_MAX_MESS)
    if (best := found.best()) is None:
        raise TableError(
            "this is neither UTF-8 nor plainly Western text; name its code page, as in --encoding "
            "cp1252 (Western), cp1250 (Central European), cp1251 (Cyrillic), cp932 or gbk"
        )
    if best.encoding != "cp1252":
        return str(best)
    # A file that was joined from others may have rows in UTF-8 too.
    text = data.decode("utf-8", "surrogateescape").translate(_WESTERN)
    if sample := re.search(r"[^,;\t\r\n]{0,12}[^\0-\x7f]", text):
        note(f"read as Windows-1252; if {sample[0]!r} looks wrong, pass --encoding")
    return text


def _content(path: Path, outputs: Sequence[Path]) -> bytes:
    try:
        if str(path) != "-":
            with path.open("rb") as stream:
                data = _bounded(stream, path.stat().st_size)
        elif sys.stdin is None or sys.stdin.isatty():
            raise TableError("name a file, or pipe a table in; `jaxkf example` prints one")
        else:
            data = _bounded(sys.stdin.buffer)
        if lost := [output for output in outputs if _is_the_input(output, path, data)]:
            raise TableError(f"writing to {lost[0]} would overwrite the input; name another file")
        if data.startswith(b"\x1f\x8b"):
            return _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)))
        return data
    except (OSError, EOFError, zlib.error) as error:
        raise TableError(f"cannot read {path}: {getattr(error, 'strerror', 0) or error}") from None


def _is_the_input(output: Path, path: Path, data: bytes) -> bool:
    """Standard input and pipes do not say which file they come from, so their bytes must tell."""
    if not data or not output.is_file() or output.stat().st_size != len(data):
        return False
    named = str(path) != "-" and path.is_file()
    return output.samefile(path) if named else output.read_bytes() == data


def _bounded(stream: Any, announced: int = 0) -> bytes:
    content = io.BytesIO()
    while max(announced, content.tell()) <= MOST_BYTES:
        if not content.write(stream.read(2**24)):
            return content.getvalue()
    raise TableError(f"a table may take at most {MOST_BYTES / 2**30:g} GiB; split it by series")


def _read_delimited(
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
    comments, end, number = {}, 0, 1
    while (line := _LINE.match(text, end)) and (not line[1].strip() or _COMMENT.match(line[1])):
        if line[1].strip():
            comments[number] = line[1].strip()
        end, number = line.end(), number + 1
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
            if end - line > 1:  # A cell of several lines may be a remark, but may hold no rows.
                below = (text for cell in cells for text in cell.splitlines()[1:])
                parts = (part.strip() for text in below for part in text.split(delimiter)[1:])
                if any(kind_of(part) != "text" for part in parts):
                    raise csv.Error
            if "".join(cells).strip():
                yield line, cells
            line = end
    except csv.Error:
        raise TableError(
            f"row {line} opens a quotation mark that it does not close; close it, or double it"
        ) from None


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
