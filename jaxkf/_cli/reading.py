"""From a file, or standard input, to a table."""

import gzip
import io
import re
import sys
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, cast

import charset_normalizer
import narwhals as nw
import numpy as np
import polars as pl

from .._tables.reading.source import Options, Source, TableError, note
from .delimited import read_delimited

MOST_BYTES = 2**32
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Given every code page to choose from, the library misreads many a Western table. By default it
# also allows too little mess for one, with all its signs such as € between digits.
_OTHER_ENCODINGS, _MAX_MESS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"], 0.75
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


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
    return read_delimited(_text(data, encoding), options, delimiter, header_row)


def _text(data: bytes, encoding: str | None) -> str:
    try:
        text = data.decode(encoding) if encoding else _guessed_text(data)
    except LookupError:
        raise TableError(f"--encoding {encoding} is unknown; try utf-8, cp1252 or cp1251") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise TableError(f"row {row} is not {encoding} text; pass another --encoding") from None
    if "\0" in text.rstrip("\0"):
        raise TableError("this is neither text nor Parquet; if it is text, pass --encoding")
    return text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")


def _guessed_text(data: bytes) -> str:
    with suppress(UnicodeDecodeError):
        if b"\0" not in data[:8]:  # Otherwise it may be UTF-16 that passes for UTF-8.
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
            return _bounded(cast(BinaryIO, gzip.GzipFile(fileobj=io.BytesIO(data))))
        return data
    except (OSError, EOFError, zlib.error) as error:
        raise TableError(f"cannot read {path}: {getattr(error, 'strerror', 0) or error}") from None


def _is_the_input(output: Path, path: Path, data: bytes) -> bool:
    """Standard input and pipes do not say which file they come from, so their bytes must tell."""
    if not data or not output.is_file() or output.stat().st_size != len(data):
        return False
    named = str(path) != "-" and path.is_file()
    return output.samefile(path) if named else output.read_bytes() == data


def _bounded(stream: BinaryIO, announced: int = 0) -> bytes:
    content = io.BytesIO()
    while max(announced, content.tell()) <= MOST_BYTES:
        if not content.write(stream.read(2**24)):
            return content.getvalue()
    raise TableError(f"a table may take at most {MOST_BYTES / 2**30:g} GiB; split it by series")
