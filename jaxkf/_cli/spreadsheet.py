"""Write results as an .xlsx workbook, with real dates and numbers, and with text as text."""

import io
import math
import tempfile
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any, BinaryIO

import polars as pl

from .._tables.reading.source import note

MOST_ROWS = 1_048_575
"""Under the header of one sheet."""
_FIRST_DAY = date(1900, 3, 1)
"""Spreadsheets have no dates before 1900, and disagree about its first two months."""


class _Archive(io.BytesIO):
    def close(self) -> None:
        """Stay open, since a ZIP file that failed halfway still writes here when it is freed."""


def write_workbook(frame: pl.DataFrame, stream: BinaryIO) -> None:
    """Rows that one sheet cannot hold go on in the next."""
    import xlsxwriter

    for name, dtype in frame.schema.items():
        if zone := getattr(dtype, "time_zone", None):
            note(f"a workbook has no time zones, so {name!r} is written on the clocks of {zone}")
            frame = frame.with_columns(frame[name].dt.replace_time_zone(None))
    if len(frame) > MOST_ROWS:
        note(f"a sheet holds {MOST_ROWS:,} rows, so the results go on in further sheets")
    # The rows wait in temporary files, since in memory they would take far more room.
    with tempfile.TemporaryDirectory(prefix="jaxkf-") as folder:
        settings = {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
        book = xlsxwriter.Workbook(packed := _Archive(), settings)
        try:
            for block in frame.iter_slices(MOST_ROWS):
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
    elif isinstance(cell, date) and day >= _FIRST_DAY:
        sheet.write_datetime(row, column, cell, style)
    elif _fits_a_number(cell):
        sheet.write_number(row, column, cell)
    elif cell is not None and cell != "":
        _write_text(sheet, row, column, str(cell))


def _fits_a_number(cell: Any) -> bool:
    """A spreadsheet has no infinity, and would round an id of more than 15 digits."""
    return math.isfinite(cell) if type(cell) is float else type(cell) is int and abs(cell) < 1e15


def _write_text(sheet: Any, row: int, column: int, text: str) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for markup
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, column, text)
