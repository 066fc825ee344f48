"""What has to be known of a sheet in an .xlsx file before calamine reads it.

Calamine keeps a sheet as one array, from its first cell to its farthest, and so one stray cell may
cost gigabytes. It also shows a formula that was never computed as an empty cell.
"""

import io
import posixpath
import re
import zipfile
from bisect import bisect_left
from dataclasses import dataclass, field
from xml.etree import ElementTree

from xlsxwriter.utility import xl_cell_to_rowcol, xl_rowcol_to_cell

from .._tables.reading.source import TableError

_BASE_CELLS, _CELLS_PER_FILLED = 2_000_000, 20  # These limit the size of that array.
_CELL = rb"<(?:\w+:)?c\s[^>]*?\br=[\"']"
_FILLED = re.compile(_CELL + rb"([A-Z]{1,3})(\d{1,8})[\"'][^>]*(?<!/)>")
_ROW = re.compile(rb"(<(?:\w+:)?row\s[^>]*?\br=[\"'])(\d{1,8})")
_PLACE = re.compile(rb"(" + _CELL + rb")([A-Z]{1,3}\d{1,8})")
_FORMULA = rb"([A-Z]{1,3}\d+)[\"'](?:(?!t=\"str\")[^>])*>\s*<f\b[^>]*(?:/>|>[^<]*</f>)\s*"
_NO_RESULT = re.compile(_CELL + _FORMULA + rb"(?:<v\s*/>|<v></v>)?\s*</c>")
_ZERO_RESULT = re.compile(_CELL + _FORMULA + rb"<v>0</v>\s*</c>")


@dataclass(frozen=True)
class Sheet:
    """A workbook in which one sheet is safe to read, and the cells whose formulas have no result.

    If the sheet was drawn together, `rows` and `columns` give the place that each one had, from 0.
    """

    workbook: bytes
    uncomputed: list[str] = field(default_factory=list)
    rows: list[int] | None = None
    columns: list[int] | None = None

    def moved(self, row: int, column: int) -> tuple[int, int]:
        """Where a cell of the original sheet now lies."""
        if self.rows is None or self.columns is None:
            return row, column
        return bisect_left(self.rows, row), bisect_left(self.columns, column)


def prepared(workbook: bytes, name: str) -> Sheet:
    """Take the empty stretches out of a sheet if they would cost much. Only .xlsx is changed."""
    if not workbook.startswith(b"PK"):
        return Sheet(workbook)
    archive = zipfile.ZipFile(io.BytesIO(workbook))
    if (path := _path_of(archive, name)) is None:
        return Sheet(workbook)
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
    used_rows = [int(number) - 1 for number in numbers]
    used_columns = [xl_cell_to_rowcol(f"{each.decode()}1")[1] for each in letters]
    allowed, rows, columns = _BASE_CELLS + _CELLS_PER_FILLED * held, None, None
    if held and (max(used_rows) + 1) * (max(used_columns) + 1) > allowed:
        rows, columns = _with_one_gap(used_rows), _with_one_gap(used_columns)
        if len(rows) * len(columns) > allowed:
            raise TableError(
                f"the {held:,} cells of sheet {name!r} are scattered over {len(numbers):,} rows "
                f"and {len(letters):,} columns; copy the table to a sheet of its own"
            )
        xml = _drawn_together(xml, rows, columns)
    if xml is not original:
        workbook = _with_part(archive, path, xml)
    return Sheet(workbook, [cell.decode() for cell in uncomputed], rows, columns)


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


def _with_one_gap(used: list[int]) -> list[int]:
    """The rows or columns in use, and one of each empty stretch, which keeps blocks apart."""
    return sorted({*used, *(at - 1 for at in used if at)})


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
