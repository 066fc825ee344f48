"""One sheet of a workbook, as the rows of text that a delimited file would hold."""

import io
import re
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date, time
from pathlib import Path
from typing import Any

import numpy as np
import python_calamine as calamine

from .._tables.reading.dates import readings, year_named
from .._tables.reading.grid import on_grid
from .._tables.reading.kinds import column_kind
from .._tables.reading.names import names_a_time
from .._tables.reading.records import read_records
from .._tables.reading.source import Options, Source, TableError, key, listed, note, on_trial
from .._tables.reading.steps import moves_in, share_even
from .cells import read_rows
from .header import Row, width_of
from .sheet_xml import Sheet, prepared

_BASE_MEMORY, _MEMORY_PER_UNPACKED_BYTE = 200_000_000, 100
_EMPTY = "the workbook shows no sheet with anything in it"


def read_workbook(
    data: bytes, options: Options, sheet: str | None, header_row: int | None, most_bytes: int
) -> Source:
    """The sheet that is named, or else the first visible one with evenly spaced times."""

    def read(name: str) -> Source:
        ready = prepared(data, name)
        book = calamine.load_workbook(io.BytesIO(ready.workbook))
        cells = book.get_sheet_by_name(name, load_merged_cells=tells_merges)
        if not cells.height:
            raise TableError(_EMPTY if sheet is None else f"sheet {name!r} is empty")
        merges = cells.merged_cell_ranges if tells_merges else []
        rows = (row for row in _rows(cells, merges, ready) if row[0] >= (header_row or 1))
        source = read_rows(rows, options, header_row)
        _check_formulas(source, ready.uncomputed)
        return source

    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist() if data.startswith(b"PK") else []
        if (unpacked := sum(part.file_size for part in parts)) > most_bytes:
            raise TableError(f"a workbook may unpack to at most {most_bytes / 2**30:g} GiB")
        # Calamine knows the merged cells of every kind of workbook but OpenDocument.
        tells_merges = all(part.filename != "content.xml" for part in parts)
        if all(part.filename != "xl/workbook.xml" for part in parts):
            _check_compact(data, unpacked or len(data))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None:
            return read(_named(book.sheet_names, sheet))
        shown = [
            each.name
            for each in book.sheets_metadata
            if each.visible == calamine.SheetVisibleEnum.Visible
            and each.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        return read(_first_table(shown, read))
    except calamine.PasswordError:
        raise TableError("this workbook has a password; save a copy without one") from None
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise TableError(
            f"cannot read this as a workbook ({error}); save the sheet as CSV or, if this is an "
            "archive, unpack it"
        ) from None


def _check_compact(data: bytes, unpacked_bytes: int) -> None:
    """Refuse an .xls, .xlsb or .ods file in which a stray cell would take up all the memory.

    Calamine keeps a sheet as one array up to its farthest cell. Only in an .xlsx file can the empty
    stretches be taken out beforehand, so the others are first loaded on trial.
    """
    allowed = _BASE_MEMORY + _MEMORY_PER_UNPACKED_BYTE * unpacked_bytes
    trial = [sys.executable, "-P", str(Path(__file__).with_name("trial_load.py")), str(allowed)]
    if subprocess.run(trial, input=data, capture_output=True).returncode:
        raise TableError(
            "this workbook has a cell far away from its table, or is damaged; delete that cell "
            "(Ctrl+End leads to it), or save the workbook as .xlsx"
        )


def _named(names: list[str], name: str) -> str:
    found = [name] if name in names else [each for each in names if key(each) == key(name)]
    if len(found) != 1:
        raise TableError(f"--sheet {name!r} must name one of the sheets: {listed(names, 20)}")
    return found[0]


def _first_table(names: list[str], read: Callable[[str], Source]) -> str:
    """The first sheet with evenly spaced times or, failing that, the first with numbers."""
    if not names:
        raise TableError(_EMPTY)
    promise = dict.fromkeys(names, 0)
    for name in names if len(names) > 1 else ():
        with on_trial(), suppress(TableError):
            source = read(name)
            promise[name] = 1
            kinds = {column: column_kind(source, column) for column in source.schema}
            promise[name] += "number" in kinds.values() and len(source.frame) > 1
            if _has_even_times(source, kinds):
                promise[name] += 2
                break
    chosen = max(names, key=promise.__getitem__)
    if others := [name for name in names if name != chosen]:
        note(f"read the sheet {chosen!r}; for another of {listed(others)}, pass --sheet")
    return chosen


def _has_even_times(source: Source, kinds: dict[str, str]) -> bool:
    """Whether a sheet has real times, and not just numbered lines as a list of contents may."""
    try:
        grid = on_grid(read_records(source))
    except TableError:
        # A sheet of data with a fault in it is still the one that was meant.
        columns = [name for name, kind in kinds.items() if kind == "date" or names_a_time(name)]
        return any(_are_times(source.cells(name)[0]) for name in columns)
    roles = grid.records.roles
    timed = roles.across or any(part != "number" or names_a_time(c) for c, part in roles.reading)
    return timed and grid.lengths.max() > 1 and grid.lengths.sum() <= 2 * len(grid.positions)


def _are_times(cells: list[str]) -> bool:
    """Whether some distinct cells are years or dates, and either even or too many for a list."""
    moments = (next(iter(ways.values())) for ways in map(readings, cells) if ways)
    dates = [moment.replace(tzinfo=None) for moment in moments]
    if len(dates) > 3 and share_even(moves_in(np.array(dates, "M8[us]"))) >= 0.5:
        return True
    return len(dates) > 50 or sum(bool(year_named(cell)) for cell in cells) > 3


def _check_formulas(source: Source, uncomputed: list[str]) -> None:
    """Tell of formulas that have no result, and refuse the table if it needs them."""
    if not uncomputed:
        return
    fault = (
        f"{len(uncomputed):,} formulas, such as that in {uncomputed[0]}, were never computed; open "
        "the workbook in a spreadsheet and save it, so that it holds their results"
    )
    try:
        with on_trial():
            empty = bool(np.isnan(read_records(source).values).all())
    except TableError:
        empty = False  # the reading itself will name the fault, after this note
    if empty:
        raise TableError(fault)
    note(f"{fault}; until then they count as missing")


def _rows(cells: Any, merges: list[Any], sheet: Sheet) -> Iterator[Row]:
    """The rows with anything in them. A label that is merged down several rows holds for each."""
    rows, (first_row, first_column) = cells.to_python(), cells.start
    for start, end in merges:
        top, left = np.subtract(sheet.moved(*start), (first_row, first_column))
        bottom = sheet.moved(end[0] + 1, 0)[0] - first_row
        if 0 <= top < len(rows) and 0 <= left < cells.width and _is_label_or_year(rows[top][left]):
            for row in rows[top + 1 : bottom]:
                row[left] = row[left] or rows[top][left]
    for at, row in enumerate(rows, first_row):
        texts = [""] * first_column + list(map(_text, row)) if row.count("") < len(row) else []
        if width := width_of(texts):
            yield (at if sheet.rows is None else sheet.rows[at]) + 1, texts[:width]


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
