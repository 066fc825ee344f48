"""What a cell or a column holds, and what a header says of its column."""

import re
from collections import Counter

import narwhals as nw

from .dates import readings
from .numbers import is_number, unflagged
from .source import Source, key

_IDS = "id series name key code sku item product store shop site station sensor symbol ticker"
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|mean|average|avg|annual", re.IGNORECASE)


def kind_of(cell: str) -> str:
    """Whether one cell is a "number", a "date" or "text". 12 b may be a name, and 1.2 b is not."""
    if is_number(cell):
        return "number"
    if readings(cell):
        return "date"
    return "number" if re.search("[.,]", cell) and is_number(unflagged(cell)) else "text"


def column_kind(source: Source, column: str) -> str:
    """What most of a column's cells are, so that a few faults do not change its role."""
    dtype = source.schema[column]
    if dtype in (nw.Date, nw.Datetime):
        return "date"
    if dtype.is_numeric():
        return "number"
    for stride in (len(source.frame) // 23 + 1, 1):
        cells = source.text(column, slice(None, None, stride))
        cells = [cell for cell in cells if cell.lower() not in source.missing][:25]
        if len(cells) >= 5:
            break
    if any(map(is_number, cells)):
        cells = [cell for cell in map(unflagged, cells) if cell.lower() not in source.missing]
    return Counter(map(kind_of, cells)).most_common(1)[0][0] if cells else "empty"


def is_summary(cell: str) -> bool:
    """Whether a label marks a total or an average of other rows."""
    return bool(_SUMMARY.fullmatch(cell))


def is_unnamed(column: str) -> bool:
    """What an index is called once it has been saved."""
    return bool(re.fullmatch(r"(unnamed\d*|indexlevel\d+|index|rownames)?", key(column)))


def says_id(column: str) -> bool:
    """Whether a header calls its column an id outright."""
    return key(column) in ("id", "series", "uniqueid") or bool(
        re.search(r"[\W_][iI][dD]$|[a-z]I[dD]$", column)
    )


def names_an_id(column: str) -> bool:
    """Whether a header is one that ids often have."""
    return key(column) in _IDS.split() or says_id(column)
