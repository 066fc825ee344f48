"""What a cell or a column holds."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence

import narwhals as nw

from .dates import readings
from .numbers import is_number, unflagged
from .source import MISSING, Source

Kinds = dict[str, str]
"""For each of some columns, what it holds: "number", "date", "text" or "empty"."""

_TOTAL = r"(grand |sub-?)?tota+l[es]?|sum(a|me|ma)?|(ins)?gesamt|合計|合计|итого|всего"
_STATISTIC = r"mean|average|avg|annual|median|max(imum)?|min(imum)?|m13|q05"
_SUMMARY = re.compile(rf"({_TOTAL}|{_STATISTIC}):?", re.IGNORECASE)
_SUMMARY_PHRASE = re.compile(rf"({_TOTAL}|{_STATISTIC})\b.{{0,30}}|.+ total:?", re.IGNORECASE)


def kind_of(cell: str) -> str:
    """Whether one cell is a "number", a "date" or "text". 12 b may be a name, and 1.2 b is not."""
    if is_number(cell):
        return "number"
    if readings(cell):
        return "date"
    return "number" if re.search("[.,]", cell) and is_number(unflagged(cell)) else "text"


def kind_unless_missing(cell: str, missing: frozenset[str] = MISSING) -> str:
    """As `kind_of`, but "" for a cell that stands for no value."""
    return "" if unflagged(cell).lower() in missing else kind_of(cell)


def column_kind(source: Source, column: str) -> str:
    """What most of a column's cells are, so that a few faults do not change its role."""
    dtype = source.schema[column]
    if dtype in (nw.Date, nw.Datetime):
        return "date"
    if dtype.is_numeric():
        return "number"
    cells = source.sample(column)
    if any(map(is_number, cells)):
        cells = [cell for cell in map(unflagged, cells) if cell.lower() not in source.missing]
    return Counter(map(kind_of, cells)).most_common(1)[0][0] if cells else "empty"


def without(kinds: Kinds, *columns: str) -> Kinds:
    dropped = set(columns)
    return {name: kind for name, kind in kinds.items() if name not in dropped}


def is_summary(cell: str, *, alone: bool = False) -> bool:
    """Whether a label may mark a total or an average: Total or, unless `alone`, Total 2024."""
    return bool((_SUMMARY if alone else _SUMMARY_PHRASE).fullmatch(cell))


def is_date(source: Source, cell: str) -> bool:
    """Whether a cell is a date: in the format that the user gave, or else in a known form."""
    pattern = source.options.get("dates") or ""
    return bool(readings(cell, pattern)) if "%" in pattern else kind_of(cell) == "date"


def most(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    """Whether nearly all of some cells pass a test, so that the others count as faults."""
    allowed = max((len(cells) - 1) // 5, len(cells) >= 4)
    faults = itertools.filterfalse(test, cells)
    return bool(cells) and next(itertools.islice(faults, allowed, None), None) is None
