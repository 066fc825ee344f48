"""What a cell or a column holds, and its numbers: 1.234,5, 1 234,5, $1,234.50, (12), 12 %."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import narwhals as nw
import numpy as np

from .dates import readings
from .source import MISSING, Source, listed, note, several

Kinds = dict[str, str]  # What each of some columns holds: "number", "date", "text" or "empty".

_TOTAL = r"(grand |sub-?)?tota+l[es]?|sum(a|me|ma)?|(ins)?gesamt|合計|合计|итого|всего"
_STATISTIC = r"mean|average|avg|annual|median|max(imum)?|min(imum)?|m13|q05"
_SUMMARY = re.compile(rf"({_TOTAL}|{_STATISTIC}):?", re.IGNORECASE)
_SUMMARY_PHRASE = re.compile(rf"({_TOTAL}|{_STATISTIC})\b.{{0,30}}|.+ total:?", re.IGNORECASE)
_CURRENCY = re.compile(r"(?:US|[ACR])?\$|[€£¥₹₩₽₺]|\b(?:USD|EUR|GBP|CHF|JPY|kr|zł)\b")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN = str.maketrans("−–\u00a0\u202f\u2009’", "--   '") | _FULL_WIDTH
# The letters that statistical offices put after a figure, but none that may scale it, as k or m do.
_FLAG = re.compile(
    r"(?<=[\d%:.])(?:\s+(?!bn)(?:[bcdefinprsuvz]{1,3}|[EPR])|[epr]"
    r"|\s*(?:[*†‡]+|[(\[](?![kmKM][)\]])[a-zA-Z]{1,2}[)\]]))$"
)
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


def _pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{2,3}})*[{group} ']\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DIGITS = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it has none."""
    if decimal == "." or "." not in cell:
        try:
            return None if "_" in cell else float(cell.replace(decimal, "."))
        except ValueError:
            pass
    cell, amounts = _CURRENCY.subn("", cell.translate(_PLAIN), count=1)
    cell = cell.strip(" '")
    if amounts and cell.rstrip("?") in ("-", "—"):  # zero, in a spreadsheet's accounting format
        return 0.0
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    scale = 100 if cell.endswith("%") else 1
    cell = cell.removesuffix("%").strip().replace("- ", "-")
    if _PATTERNS[decimal].fullmatch(cell):
        return float(cell.translate(_DIGITS[decimal])) / scale
    return None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def unflagged(cell: str) -> str:
    """A cell without the flag after its number or its sign for none, as in 4.5 p, 4.5* or : c."""
    flag = _FLAG.search(cell)
    return cell[: flag.start()] if flag and not _CURRENCY.search(cell) else cell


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


def read_numbers(source: Source, columns: Sequence[str], peers: Sequence[str] = ()) -> np.ndarray:
    """Columns as floats, (columns, rows), NaN where missing. `peers` share their decimal mark."""
    texts = [name for name in (*columns, *peers) if not _is_typed(source, name)]
    decimal, reason = _decimal_mark(source, texts)
    values = np.empty((len(columns), len(source.frame)))
    flagged: list[str] = []
    for row, name in zip(values, columns, strict=True):
        if _is_typed(source, name):
            row[:] = source.frame.get_column(name).cast(nw.Float64).to_numpy()
        else:
            row[:] = _parsed(source, name, decimal, reason, flagged)
    if flagged:
        flags = list(dict.fromkeys(cell[len(unflagged(cell)) :].strip() for cell in flagged))
        note(f"the flags {listed(flags)} are left off the values that bear one, as {flagged[0]!r}")
    for word in several(source.options.get("missing")):
        if (sentinel := number(str(word), ".")) is not None:
            # A message gives 15 digits, and a placeholder such as 9.969209968386869e36 has more.
            values[np.isclose(values, sentinel, rtol=1e-14, atol=0)] = np.nan
    return values


def is_aggregate(line: np.ndarray, others: np.ndarray) -> bool:
    """Whether a row or column is, but for rounding, the sum, mean or the like of the `others`."""
    known = ~np.isnan(line) & ~np.isnan(others).all(axis=0)
    if not known.any():
        return False
    line, others = line[known], others[:, known]
    ways = (np.nansum, np.nanmean, np.nanmin, np.nanmax, np.nanmedian)
    with np.errstate(invalid="ignore", over="ignore"):
        return any(np.allclose(way(others, axis=0), line, rtol=0.01, atol=0) for way in ways)


def has_percent_sign(source: Source, column: str) -> np.ndarray:
    if _is_typed(source, column):
        return np.zeros(len(source.frame), bool)
    return np.array(["%" in cell for cell in source.text(column)])


def _is_typed(source: Source, column: str) -> bool:
    return source.schema[column].is_numeric() or source.schema[column] == nw.Boolean


def _parsed(source: Source, column: str, decimal: str, reason: str, flags: list[str]) -> list:
    """The values of a column of text. Its cells that bear a flag are added to `flags`."""
    cells, missing = source.text(column), source.missing
    values = [math.nan if cell.lower() in missing else number(cell, decimal) for cell in cells]
    unread = [row for row, value in enumerate(values) if value is None]
    if unread and all(cell.lower() in _TRUTHS or cell.lower() in missing for cell in cells):
        return [_TRUTHS.get(cell.lower(), math.nan) for cell in cells]
    for row in unread:
        bare = unflagged(cell := cells[row])
        values[row] = math.nan if bare.lower() in missing else number(bare, decimal)
        if values[row] is None:
            problem = f"is not written with {reason}" if is_number(bare) else "is not a number"
            cure = source.cure(cell, loses_values=False)
            raise source.error(row, column, f"{cell[:60]!r} {problem}; {cure}")
        flags.append(cell)
    whole = "\n".join(cells)
    if "%" in whole:
        note(f"column {column!r}: percentages are read as fractions, 5% as 0.05")
    if re.search(r"[^\d\s.,eE+-]", whole):
        signs = list(dict.fromkeys(_CURRENCY.findall(whole)))
        if len(signs) > 1:
            row = next(row for row, cell in enumerate(cells) if signs[1] in cell)
            complaint = f"{cells[row]!r} is among amounts in {signs[0]}; convert to one currency"
            raise source.error(row, column, complaint)
    return values


def _marked(source: Source, columns: Sequence[str]) -> Iterator[tuple[int, str, str]]:
    """The cells with a point or a comma. The first few nearly always settle the matter."""
    for rows in (slice(0, 64), slice(64, None)):
        for column in columns:
            for row, cell in enumerate(source.text(column, rows), rows.start):
                if ("." in cell or "," in cell) and cell.lower() not in source.missing:
                    yield row, column, unflagged(cell)


def _decimal_mark(source: Source, columns: Sequence[str]) -> tuple[str, str]:
    """The decimal mark of some columns, and how it is known."""
    if given := source.options.get("decimal"):
        return given, source.option("decimal", given)
    doubtful = None
    for row, column, cell in _marked(source, columns):
        marks = [mark for mark in ".," if number(cell, mark) is not None]
        if len(marks) == 1:
            return marks[0], f"the decimal mark of {cell!r} in {source.row(row)}"
        if marks and doubtful is None:
            doubtful = row, column, cell
    if doubtful is None:
        return ".", "a decimal point"
    row, column, cell = doubtful
    # Thousands would show as 987 beside 1.012, whereas decimals have their mark throughout.
    cells = source.text(column)
    hundreds = [int(each) for each in cells if len(each) == 3 and each.isdecimal()]
    # Spreadsheets separate cells by commas where the mark is a point, by semicolons elsewhere.
    if source.delimiter == "," or (source.delimiter == ";" and "," in cell):
        mark = "." if source.delimiter == "," else ","
        decimals = (number(each, mark) or 0 for each in cells if mark in each)
        if not (mark in cell and hundreds and max(decimals) < min(hundreds) / 10):
            if "," in cell:
                note(f"{cell!r} is read as {number(cell, mark):g}, with the decimal mark {mark!r}")
            return mark, f"the decimal mark {mark!r}"
    elif "." in cell and source.delimiter != ";" and not hundreds:
        return ".", "a decimal point"
    ways = (f"{source.option('decimal', mark)} for {number(cell, mark):g}" for mark in ".,")
    raise source.error(row, column, f"{cell!r} can be read in two ways; pass {' or '.join(ways)}")
