"""One sheet of a workbook, as the rows of text that a delimited file would hold.

Calamine keeps a sheet as one array, from its first cell to its farthest, and so one stray cell may
cost gigabytes. It also shows a formula that was never computed as an empty cell. So the XML of an
.xlsx sheet is searched for both before calamine reads it.
"""

import io
import posixpath
import re
import subprocess
import sys
import zipfile
import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date, time
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import python_calamine as calamine
from xlsxwriter.utility import xl_cell_to_rowcol, xl_rowcol_to_cell

from .._tables.reading.cells import column_kind
from .._tables.reading.dates import readings, year_named
from .._tables.reading.grid import on_grid
from .._tables.reading.names import names_a_time
from .._tables.reading.records import read_records
from .._tables.reading.source import Options, Source, TableError, key, listed, note, on_trial
from .._tables.reading.steps import moves_in, share_even
from .rows import Row, read_rows, width_of

_BASE_MEMORY, _MEMORY_PER_UNPACKED_BYTE = 200_000_000, 100
_EMPTY = "the workbook shows no sheet with anything in it"
_BASE_CELLS, _CELLS_PER_FILLED = 2_000_000, 20  # These limit the size of that array.
_CELL = rb"<(?:\w+:)?c\s[^>]*?\br=[\"']"
_FILLED = re.compile(_CELL + rb"([A-Z]{1,3})(\d{1,8})[\"'][^>]*(?<!/)>")
_ROW = re.compile(rb"(<(?:\w+:)?row\s[^>]*?\br=[\"'])(\d{1,8})")
_PLACE = re.compile(rb"(" + _CELL + rb")([A-Z]{1,3}\d{1,8})")
_FORMULA = rb"([A-Z]{1,3}\d+)[\"'](?:(?!t=\"str\")[^>])*>\s*<f\b[^>]*(?:/>|>[^<]*</f>)\s*"
_NO_RESULT = re.compile(_CELL + _FORMULA + rb"(?:<v\s*/>|<v></v>)?\s*</c>")
_ZERO_RESULT = re.compile(_CELL + _FORMULA + rb"<v>0</v>\s*</c>")


class _Sheet(NamedTuple):
    """A workbook in which one sheet is safe to read."""

    workbook: bytes
    uncomputed: Sequence[str] = ()  # The cells whose formulas have no result.
    rows: Sequence[int] = range(sys.maxsize)  # Their places before the sheet was drawn together.
    columns: Sequence[int] = range(sys.maxsize)


def read_workbook(
    data: bytes, options: Options, sheet: str | None, header_row: int | None, most_bytes: int
) -> Source:
    """The sheet that is named, or else the first visible one with evenly spaced times."""

    def read(name: str) -> Source:
        ready = _prepared(data, name)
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
            names = book.sheet_names
            found = [sheet] if sheet in names else [x for x in names if key(x) == key(sheet)]
            if len(found) != 1:
                sheets = listed(names, 20)
                raise TableError(f"--sheet {sheet!r} must name one of the sheets: {sheets}")
            return read(found[0])
        wanted = calamine.SheetVisibleEnum.Visible, calamine.SheetTypeEnum.WorkSheet
        shown = [each.name for each in book.sheets_metadata if (each.visible, each.typ) == wanted]
        return read(_first_table(shown, read))
    except calamine.PasswordError:
        raise TableError("this workbook has a password; save a copy without one") from None
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error) as error:
        cure = "save the sheet as CSV or, if this is an archive, unpack it"
        raise TableError(f"cannot read this as a workbook ({error}); {cure}") from None


def _check_compact(data: bytes, unpacked_bytes: int) -> None:
    """Refuse an .xls, .xlsb or .ods file in which a stray cell would take up all the memory.

    Only in an .xlsx file can the empty stretches be taken out, so the others are loaded on trial.
    """
    allowed = _BASE_MEMORY + _MEMORY_PER_UNPACKED_BYTE * unpacked_bytes
    trial = [sys.executable, "-P", str(Path(__file__).with_name("trial_load.py")), str(allowed)]
    if subprocess.run(trial, input=data, capture_output=True).returncode:
        raise TableError(
            "this workbook has a cell far away from its table, or is damaged; delete that cell "
            "(Ctrl+End leads to it), or save the workbook as .xlsx"
        )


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


def _check_formulas(source: Source, uncomputed: Sequence[str]) -> None:
    """Tell of formulas that have no result, and refuse the table if it needs them."""
    if not uncomputed:
        return
    fault = (
        f"{len(uncomputed):,} formulas, such as that in {uncomputed[0]}, were never computed; open "
        "the workbook in a spreadsheet and save it, so that it holds their results"
    )
    empty = False
    with on_trial(), suppress(TableError):  # The real reading will name a fault, after this note.
        empty = bool(np.isnan(read_records(source).values).all())
    if empty:
        raise TableError(fault)
    note(f"{fault}; until then they count as missing")


def _rows(cells: Any, merges: list[Any], sheet: _Sheet) -> Iterator[Row]:
    """The rows with anything in them. A label or year that is merged down rows holds for each."""
    rows, (first_row, first_column) = cells.to_python(), cells.start
    for start, end in merges:
        top, bottom = (bisect_left(sheet.rows, at) - first_row for at in (start[0], end[0] + 1))
        left = bisect_left(sheet.columns, start[1]) - first_column
        if 0 <= top < len(rows) and 0 <= left < cells.width:
            label = rows[top][left]
            if not isinstance(label, int | float) or label in range(1800, 2200):
                for row in rows[top + 1 : bottom]:
                    row[left] = row[left] or label
    for at, row in enumerate(rows, first_row):
        texts = [""] * first_column + list(map(_text, row)) if row.count("") < len(row) else []
        if width := width_of(texts):
            yield sheet.rows[at] + 1, texts[:width]


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() and abs(cell) < 1e18 else repr(cell)
        # A further zero keeps 1.234 from being read as 1234 beside text with decimal commas.
        return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    if isinstance(cell, date | time):
        return cell.isoformat()
    return str(cell).strip()


def _prepared(workbook: bytes, name: str) -> _Sheet:
    """Take the empty stretches out of a sheet if they would cost much. Only .xlsx is changed."""
    archive = zipfile.ZipFile(io.BytesIO(workbook)) if workbook.startswith(b"PK") else None
    if archive is None or (path := _path_of(archive, name)) is None:
        return _Sheet(workbook)
    xml = original = archive.read(path)
    uncomputed = _NO_RESULT.findall(xml) if b"<f" in xml else []
    if b"<f" in xml and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml"):
        # Some programs store a zero for every formula, and leave the computing to the spreadsheet.
        zeros = _ZERO_RESULT.findall(xml)
        if zeros and len(zeros) == len(re.findall(rb"<f[ >]", xml)):
            uncomputed, xml = zeros, _ZERO_RESULT.sub(lambda c: c[0].replace(b"<v>0</v>", b""), xml)
    letters, numbers, held = set(), set(), 0
    for cell in _FILLED.finditer(xml):
        letters.add(cell[1])
        numbers.add(cell[2])
        held += 1
    rows = [int(number) - 1 for number in numbers]
    columns = [xl_cell_to_rowcol(f"{each.decode()}1")[1] for each in letters]
    allowed, places = _BASE_CELLS + _CELLS_PER_FILLED * held, []
    if held and (max(rows) + 1) * (max(columns) + 1) > allowed:
        # One row or column of each empty stretch stays, which keeps blocks apart.
        places = [sorted({*used, *(at - 1 for at in used if at)}) for used in (rows, columns)]
        if len(places[0]) * len(places[1]) > allowed:
            raise TableError(
                f"the {held:,} cells of sheet {name!r} are scattered over {len(numbers):,} rows "
                f"and {len(letters):,} columns; copy the table to a sheet of its own"
            )
        xml = _drawn_together(xml, *places)
    if xml is not original:
        workbook = _with_part(archive, path, xml)
    return _Sheet(workbook, [cell.decode() for cell in uncomputed], *places)


def _path_of(archive: zipfile.ZipFile, name: str) -> str | None:
    """The file in the archive that holds a sheet."""
    try:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    except (KeyError, ElementTree.ParseError):
        return None
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in book.iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if sheet.get("name") == name and link in targets:
            path = posixpath.normpath(posixpath.join("/xl", targets[link]))[1:]
            return path if path in archive.namelist() else None
    return None


def _drawn_together(xml: bytes, rows: list[int], columns: list[int]) -> bytes:
    def row(tag: re.Match[bytes]) -> bytes:
        return tag[1] + b"%d" % (bisect_left(rows, int(tag[2]) - 1) + 1)

    def place(tag: re.Match[bytes]) -> bytes:
        moved = map(bisect_left, (rows, columns), xl_cell_to_rowcol(tag[2].decode()))
        return tag[1] + xl_rowcol_to_cell(*moved).encode()

    xml = re.sub(rb"<(?:\w+:)?dimension\b[^>]*/>", b"", xml, count=1)
    return _ROW.sub(row, _PLACE.sub(place, xml))


def _with_part(archive: zipfile.ZipFile, path: str, xml: bytes) -> bytes:
    """The workbook with one sheet replaced, and without the cells of the others."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as copy:
        copy.writestr(path, xml)
        for other in set(archive.namelist()) - {path}:
            if not other.startswith(("xl/worksheets/", "xl/media/")):
                copy.writestr(other, archive.read(other))
    return stream.getvalue()
