"""One sheet of a workbook, as the rows of text that a delimited file would hold."""

import io
import re
import zipfile
from datetime import date, time
from typing import Any

import numpy as np
import polars as pl

from .._tables.reading.kinds import kind_of
from .._tables.reading.source import TableError, key, listed, note
from .cells import read_rows
from .header import SAMPLE

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_workbook(
    data: bytes, sheet: str | None, header_row: int | None, most_bytes: int
) -> tuple[pl.DataFrame, np.ndarray]:
    """A frame of trimmed text, and the sheet's number for each of its rows."""
    try:
        import python_calamine as calamine
    except ImportError:
        raise TableError("workbooks need python-calamine: pip install 'jaxkf[cli]'") from None
    try:
        if data.startswith(b"PK"):
            parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
            if sum(part.file_size for part in parts) > most_bytes:
                raise TableError(f"a workbook may unpack to at most {most_bytes / 2**30:g} GiB")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = [
            each.name
            for each in book.sheets_metadata
            if each.visible == calamine.SheetVisibleEnum.Visible
            and each.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        cells = _cells(_first_table(book, shown) if sheet is None else _named(book, sheet))
    except calamine.PasswordError:
        raise TableError("this workbook has a password; save a copy without one") from None
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise TableError(
            f"cannot read this as a workbook ({error}); save the sheet as CSV or, if this is an "
            "archive, unpack it"
        ) from None
    rows = ((line, list(map(_text, row))) for line, row in enumerate(cells, 1))
    first = header_row or 1
    return read_rows((row for row in rows if row[0] >= first and any(row[1])), header_row)


def _named(book: Any, name: str) -> Any:
    names = book.sheet_names
    found = [name] if name in names else [each for each in names if key(each) == key(name)]
    if len(found) != 1:
        raise TableError(f"--sheet {name!r} must name one of the sheets: {listed(names, 20)}")
    return book.get_sheet_by_name(found[0])


def _first_table(book: Any, names: list[str]) -> Any:
    """The first sheet with numbers in most of its rows, which a cover or a page of notes lacks."""
    for name in names:
        sheet = book.get_sheet_by_name(name)
        rows = [list(map(_text, row)) for row in sheet.to_python(nrows=SAMPLE)]
        numbered = sum("number" in map(kind_of, row) for row in rows)
        if numbered >= 2 and 3 * numbered >= sum(map(any, rows)):
            break
    else:
        filled = (sheet for sheet in map(book.get_sheet_by_name, names) if sheet.height)
        if (sheet := next(filled, None)) is None:
            raise TableError("the workbook shows no sheet with anything in it")
    if others := [name for name in names if name != sheet.name]:
        note(f"read the sheet {sheet.name!r}; for another of {listed(others)}, pass --sheet")
    return sheet


def _cells(sheet: Any) -> list[list[Any]]:
    """From A1 on. A label that is merged down several rows holds for each of them."""
    cells = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < len(cells) and left < len(cells[top]) and _is_label_or_year(cells[top][left]):
            for row in cells[top + 1 : bottom + 1]:
                row[left] = cells[top][left]
    return cells


def _is_label_or_year(cell: Any) -> bool:
    return not isinstance(cell, int | float) or cell in range(1800, 2200)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() and abs(cell) < 1e18 else repr(cell)
        # A further zero keeps 1.234 from being read as 1234 beside text with decimal commas.
        return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    if isinstance(cell, date | time):
        return cell.isoformat()
    return str(cell).strip()
