"""Write results whole or not at all, and so that no spreadsheet runs them."""

import io
import math
import os
import re
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, BinaryIO

import polars as pl

from .._tables.reading.source import TableError, note

TABLES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx", "")
PICTURES = (".png", ".svg", ".pdf")
_STOP_SIGNALS = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")]
_FORMULA = r"^[\s\u3000]*[=+\-@＝＋－＠]|^[\t\r]"
_NUMBER = r"^[+-]?[0-9]+(\.[0-9]*)?$"

MAX_ROWS_PER_SHEET = 1_048_575
_FIRST_DAY_IN_A_SHEET = date(1900, 3, 1)
"""Spreadsheets have no dates before 1900, and disagree about its first two months."""


def destination(option: str, name: str, suffixes: tuple[str, ...]) -> Path:
    """Check a path before any work is done."""
    path = Path(name).expanduser()
    try:
        if path.is_dir() or name.endswith(("/", os.sep)):
            raise TableError(f"{option} {name} is a folder; name a file")
        if path.suffix.lower() not in suffixes:
            raise TableError(f"{option} {name} must end in {', '.join(filter(None, suffixes))}")
        if not _is_stream(path):
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
        if path.exists() and not os.access(path, os.W_OK):
            raise TableError(f"{option} {name} is read-only")
    except OSError as error:
        raise TableError(f"{option} {name} cannot be written: {error.strerror}") from None
    return path


def _is_stream(path: Path) -> bool:
    """Whether a path is a pipe or a device, which must be written to and not replaced."""
    return path.exists() and (not path.is_file() or path.parent in (Path("/dev"), Path("/dev/fd")))


def write_all(writers: dict[Path, Callable[[BinaryIO], object]]) -> None:
    """Write each file beside its place, and move them in only once all are complete."""
    with ExitStack() as cleanup:
        # These signals would end the process on the spot, and leave the drafts behind.
        for number in _STOP_SIGNALS:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda number, _: sys.exit(128 + number))
                cleanup.callback(signal.signal, number, signal.SIG_DFL)
        drafts = {}
        for path, write in writers.items():
            with failures_named(path):
                if not _is_stream(path):
                    folder = tempfile.TemporaryDirectory("", ".jaxkf-", path.resolve().parent)
                    drafts[path] = Path(cleanup.enter_context(folder), "draft")
                with drafts.get(path, path).open("ab") as stream:
                    write(stream)
                    if path in drafts:
                        stream.flush()
                        os.fsync(stream.fileno())
        for path, draft in drafts.items():
            with failures_named(path):
                if path.exists():
                    shutil.copymode(path, draft)
                draft.replace(path.resolve())


@contextmanager
def failures_named(place: Path | str) -> Iterator[None]:
    """Turn an error of the system, such as a full disk, into a message that names the place."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise TableError(f"cannot write {place}: {error.strerror or error}") from None


def write_table(frame: pl.DataFrame, suffix: str, stream: BinaryIO) -> None:
    if suffix.lower() == ".parquet":
        # Polars would report a full disk as an error of its own, so it writes to memory.
        frame.write_parquet(packed := io.BytesIO())
        stream.write(packed.getbuffer())
    elif suffix.lower() == ".xlsx":
        _write_workbook(frame, stream)
    else:
        _write_delimited(frame, "\t" if suffix.lower() == ".tsv" else ",", stream)


def _write_delimited(frame: pl.DataFrame, separator: str, stream: BinaryIO) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    frame = frame.with_columns(pl.selectors.duration().dt.to_string("iso"))
    text = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
    runs = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    guarded = pl.when(runs).then(text.str.replace("^", "'")).otherwise(text).replace("", None)
    frame = frame.with_columns(guarded.name.keep())
    frame = frame.rename({name: "'" + name for name in frame.columns if re.match(_FORMULA, name)})
    zoned = any(getattr(dtype, "time_zone", None) for dtype in frame.dtypes)
    clock = "%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if zoned else "")
    for at, block in enumerate(frame.iter_slices(100_000)):
        rows = block.write_csv(separator=separator, include_header=at == 0, datetime_format=clock)
        stream.write(rows.encode())
    stream.flush()


class _Archive(io.BytesIO):
    def close(self) -> None:
        """Stay open, since a ZIP file that failed halfway still writes here when it is freed."""


def _write_workbook(frame: pl.DataFrame, stream: BinaryIO) -> None:
    """Dates and numbers are real ones. Rows that one sheet cannot hold go on in the next."""
    import xlsxwriter

    for name, dtype in frame.schema.items():
        if zone := getattr(dtype, "time_zone", None):
            note(f"a workbook has no time zones, so {name!r} is written on the clocks of {zone}")
            frame = frame.with_columns(frame[name].dt.replace_time_zone(None))
    if len(frame) > MAX_ROWS_PER_SHEET:
        note(f"a sheet holds {MAX_ROWS_PER_SHEET:,} rows, so the results go on in further sheets")
    # The rows wait in temporary files, since in memory they would take far more room.
    with tempfile.TemporaryDirectory(prefix="jaxkf-") as folder:
        settings = {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
        book = xlsxwriter.Workbook(packed := _Archive(), settings)
        try:
            for block in frame.iter_slices(MAX_ROWS_PER_SHEET):
                _add_sheet(book, block)
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None  # the system's own error, which XlsxWriter has wrapped
        finally:
            # After a failure XlsxWriter leaves its files open, and they would fail again at exit.
            for sheet in book.worksheets():
                for file in (sheet.fh, sheet.row_data_fh):
                    with suppress(OSError):
                        file.close()
    stream.write(packed.getbuffer())


def _add_sheet(book: Any, frame: pl.DataFrame) -> None:
    formats = [book.add_format({"num_format": _format(column)}) for column in frame]
    sheet = book.add_worksheet()
    sheet.freeze_panes(1, 0)
    for at, column in enumerate(frame):
        sheet.set_column(at, at, 20 if column.dtype == pl.Datetime else 14)
        _write_text(sheet, 0, at, column.name)
    for row, cells in enumerate(frame.iter_rows(), 1):
        for at, cell in enumerate(cells):
            _write_cell(sheet, row, at, cell, formats[at])


def _format(column: pl.Series) -> str:
    if column.dtype == pl.Datetime:
        return "yyyy-mm-dd hh:mm:ss" + ".000" * bool((column.dt.microsecond() > 0).any())
    if column.dtype == pl.Duration:
        return "[h]:mm:ss"
    return "yyyy-mm-dd" if column.dtype == pl.Date else "General"


def _write_cell(sheet: Any, row: int, column: int, cell: Any, style: Any) -> None:
    day = cell.date() if isinstance(cell, datetime) else cell
    if isinstance(cell, timedelta):
        sheet.write_number(row, column, cell / timedelta(days=1), style)
    elif isinstance(cell, date) and day >= _FIRST_DAY_IN_A_SHEET:
        sheet.write_datetime(row, column, cell, style)
    elif (type(cell) is float and math.isfinite(cell)) or (type(cell) is int and abs(cell) < 1e15):
        # A spreadsheet has no infinity, and would round an id of more than 15 digits.
        sheet.write_number(row, column, cell)
    elif cell is not None and cell != "":
        _write_text(sheet, row, column, str(cell))


def _write_text(sheet: Any, row: int, column: int, text: str) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for markup
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, column, text)
