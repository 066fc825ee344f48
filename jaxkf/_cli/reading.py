"""From a file, or standard input, to a table."""

import gzip
import io
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO, cast

import narwhals as nw
import numpy as np
import polars as pl

from .._tables.reading.source import Options, Source, TableError
from .decoding import decode
from .delimited import read_delimited
from .workbook import SIGNATURES, read_workbook

MOST_BYTES = 2**32
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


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
    if data.startswith(SIGNATURES):
        return read_workbook(
            data, options, sheet=sheet, header_row=header_row, most_bytes=MOST_BYTES
        )
    if sheet is not None:
        raise TableError("--sheet is for a workbook, and this is none; leave it out")
    if data.startswith(b"PAR1") and b"\0" in data:
        try:
            frame = pl.read_parquet(io.BytesIO(data))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise TableError(f"this Parquet file is damaged or incomplete: {error}") from None
        return Source(nw.from_native(frame), options, np.arange(1, len(frame) + 1))
    return read_delimited(
        decode(data, encoding), options, delimiter=delimiter, header_row=header_row
    )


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
