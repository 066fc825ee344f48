"""A table as it was given, how to read it, and how to point at a cell of it."""

import logging
import re
import shlex
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any, TypedDict

import narwhals as nw
import numpy as np

_TRYING = ContextVar("trying", default=False)
_CHOICES = {"duplicates": ("sum", "mean", "first", "last"), "decimal": (".", ",")}
IF_IN_ORDER = "if the rows run from the oldest to the newest"
_MISSING_WORDS = r"na n/a n.a. n.a nan -nan nat null (null) none nil missing <na> \n n/d n.d. k.a."
_MISSING_SIGNS = "#n/a #na #nv #n/d #n/b - -- --- – — ? . .. ... … : *** ****"
MISSING = frozenset(["", *_MISSING_WORDS.split(), *_MISSING_SIGNS.split()])


class TableError(ValueError):
    """A fault in a table or in the options for it, worded for the person who has to mend it."""


class Options(TypedDict, total=False):
    """What the user has settled about a table. `jaxkf.tables` describes each."""

    id: str | Sequence[str] | None
    time: str | Sequence[str] | None
    value: str | Sequence[str] | None
    regressors: str | Sequence[str] | None
    holidays: Any
    every: str | float | timedelta | None
    duplicates: str | None
    zero_fill: bool | None
    max_gap: int | None
    dates: str | None
    decimal: str | None
    missing: str | float | Sequence[str | float] | None


def note(text: str, level: int = logging.WARNING) -> None:
    """Tell of a guess, of data left out, or of a doubtful result. Python shows this by default."""
    if not _TRYING.get():
        logging.getLogger("jaxkf.tables").log(level, text)


def mention(text: str) -> None:
    """Tell what was done, where nothing is in doubt. Only the command shows this by default."""
    note(text, logging.INFO)


@contextmanager
def on_trial() -> Iterator[None]:
    """Keep back the notes of a reading that is only being tried."""
    before = _TRYING.set(True)
    try:
        yield
    finally:
        _TRYING.reset(before)


def unaccented(text: str) -> str:
    """In lower case, and without accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.lower())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def key(name: str) -> str:
    """A header without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def several(value: Any) -> list[Any]:
    """An option that takes one thing or many, as a list."""
    return [] if value is None else [value] if np.isscalar(value) else list(value)


def listed(names: Any, most: int = 8, text: Callable[[Any], str] = repr) -> str:
    """The first few names, quoted or else as their `text`, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(text, names[:most])) + more


def factorize(cells: Sequence[Any]) -> tuple[list[Any], np.ndarray]:
    """The distinct cells in order of appearance, and each cell's position among them."""
    positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
    return list(positions), np.fromiter(map(positions.__getitem__, cells), np.intp, len(cells))


def unique_name(name: str, taken: Any) -> str:
    """A user's name for a column, with underscores added until it is free."""
    while name in taken:
        name += "_"
    return name


def told_apart(headers: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Names for columns whose headers may repeat, and what is wrong with each that does."""
    names, twins = list(headers), {}
    first: dict[str, int] = {}
    for at, header in enumerate(headers):
        if first.setdefault(header, at) != at:
            names[at] = unique_name(f"{header} ({at + 1})", headers)
            complaint = f"columns {first[header] + 1} and {at + 1} are both named {header!r}"
            twins[header] = twins[names[at]] = complaint
    return names, twins


@dataclass(frozen=True)
class Source:
    """A data frame with its options."""

    frame: nw.DataFrame[Any]
    options: Options
    row_numbers: np.ndarray  # Each row's line in the file, or its place in the user's frame.
    delimiter: str | None = None
    # A complaint for each column whose header repeats. It is raised if that column is used.
    twins: dict[str, str] = field(default_factory=dict)
    is_file: bool = True
    _cells: dict[str, tuple[list[str], np.ndarray]] = field(default_factory=dict, init=False)
    _counts: dict[frozenset[str], int] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if unknown := sorted(self.options.keys() - Options.__annotations__.keys()):
            known = ", ".join(Options.__annotations__)
            raise TypeError(f"there is no option {unknown[0]!r}; choose from {known}")
        if not isinstance(gap := self.options.get("max_gap") or 0, int | np.integer) or gap < 0:
            raise TableError(f"{self.option('max_gap', gap)} must be a whole number of steps")
        for name, allowed in _CHOICES.items():
            if (given := self.options.get(name)) not in (None, *allowed):
                raise TableError(f"{self.option(name, given)} must be one of {listed(allowed)}")
        if (zero_fill := self.options.get("zero_fill")) is not None:
            self.check_flag("zero_fill", zero_fill)
        dates = self.options.get("dates")
        if dates and dates not in ("dmy", "mdy", "ymd", "excel", "unix") and "%" not in dates:
            forms = "dmy, mdy, ymd, excel, unix, or a format such as '%d/%m/%Y'"
            raise TableError(f"{self.option('dates', dates)} must be {forms}")
        if not len(self.frame) or not self.frame.columns:
            raise TableError("the table has no rows of data")

    @cached_property
    def schema(self) -> dict[str, Any]:
        return dict(self.frame.schema)

    @property
    def backend(self) -> Any:
        return self.frame.implementation

    @cached_property
    def declared_missing(self) -> frozenset[str]:
        """The spellings of a missing value that the user gave, in lower case."""
        return frozenset(str(word).strip().lower() for word in several(self.options.get("missing")))

    @cached_property
    def missing(self) -> frozenset[str]:
        return MISSING | self.declared_missing

    def text(self, column: str, rows: Any = slice(None)) -> list[str]:
        """The cells of a column as trimmed text, empty where null."""
        cells = self.frame.get_column(column)[rows]
        if cells.implementation.is_polars():  # whose nulls, unlike those of pandas, are all None
            return ["" if cell is None else str(cell).strip() for cell in cells.to_list()]
        pairs = zip(cells.to_list(), cells.is_null().to_list(), strict=True)
        return ["" if null else str(cell).strip() for cell, null in pairs]

    def cell(self, row: Any, column: str) -> str:
        return self.text(column, [int(row)])[0]

    def cells(self, column: str) -> tuple[list[str], np.ndarray]:
        """The distinct texts of a column, and each row's position among them."""
        if column not in self._cells:
            self._cells[column] = factorize(self.text(column))
        return self._cells[column]

    def per_row(self, column: str, read: Callable[[str], Any], dtype: type = bool) -> np.ndarray:
        """What a function makes of each row's text. It sees each distinct text only once."""
        cells, positions = self.cells(column)
        return np.array(list(map(read, cells)), dtype)[positions]

    def row_text(self, row: int) -> list[str]:
        """The cells of a row as trimmed text, empty where null."""
        cells = ("" if cell is None else str(cell).strip() for cell in self.frame.row(row))
        return ["" if cell in ("nan", "NaT", "<NA>") else cell for cell in cells]

    def sample(self, column: str, size: int = 25) -> list[str]:
        """Some filled cells from all over a column."""
        for stride in (len(self.frame) // max(size - 2, 1) + 1, 1):
            cells = self.text(column, slice(None, None, stride))
            cells = [cell for cell in cells if cell.lower() not in self.missing][:size]
            if len(cells) >= 5:
                break
        return cells

    def only(self, kept: np.ndarray) -> "Source":
        """The table with some of its rows, which keep their numbers."""
        rows = np.flatnonzero(kept)
        frame = nw.maybe_reset_index(self.frame[rows])
        return replace(self, frame=frame, row_numbers=self.row_numbers[rows])

    def left_out(self, rows: np.ndarray, reason: str) -> "Source":
        """The table without the rows that are marked, which a note lists."""
        if not rows.any():
            return self
        note(f"rows left out as {reason}: {listed(self.row_numbers[rows], text=str)}")
        return self.only(~rows)

    def distinct(self, columns: Sequence[str]) -> int:
        """How many different rows some columns have."""
        if (known := frozenset(columns)) not in self._counts:
            chosen = self.frame.select(*map(self.frame.get_column, known))
            self._counts[known] = len(chosen.unique())
        return self._counts[known]

    def find(self, option: str, name: Any) -> list[str]:
        """The column that an option names, whatever its case and spaces; or several, as in a,b."""
        if (name := str(name)) in self.schema:
            return [name]
        found = [column for column in self.schema if key(column) == key(name)]
        if len(found) == 1:
            return found
        if "," in name:
            return [column for part in name.split(",") for column in self.find(option, part)]
        columns = listed(list(self.schema), 20)
        raise TableError(f"{self.option(option, name)} must name one of the columns: {columns}")

    def heading(self, column: str) -> str:
        """The name for a column in the results. A file's case and spaces make no difference."""
        return "_".join(column.lower().split()) if self.is_file else column

    def option(self, name: str, *values: Any) -> str:
        """An option as this user would type it. Capitals stand for something to fill in."""
        value = values[0] if len(values) == 1 else ",".join(values)
        if not self.is_file:
            return f"{name}={value if value in ('COLUMN', 'STEP') else repr(value)}"
        flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
        return flag if isinstance(value, bool) else f"{flag} {shlex.quote(str(value))}"

    @property
    def zero_or_missing(self) -> str:
        """The choice that settles what absent rows mean."""
        zero, missing = (self.option("zero_fill", each) for each in (True, False))
        return f"if what is absent is zero, pass {zero}, and if it is unknown, {missing}"

    def check_flag(self, name: str, value: Any) -> None:
        if not isinstance(value, bool | np.bool_):
            raise TableError(f"{self.option(name, value)} must be True or False")

    def row(self, row: Any) -> str:
        return f"row {self.row_numbers[row]}"

    def cure(self, cell: str, *, rows: int = 1, loses_values: bool = True) -> str:
        """What to do about a cell that cannot be read, given the `rows` that have it.

        To call it missing is advised only where that cannot throw away much that is good.
        """
        many = loses_values and rows > max(1, len(self.frame) // 20)
        if many or re.match(r"[^#]*\d", cell):  # #DIV/0! holds no figure
            return "correct it" if rows == 1 else f"correct it in all {rows:,} rows"
        what = "it" if not loses_values else "its row" if rows == 1 else f"these {rows} rows"
        return f"correct it, or leave {what} out with {self.option('missing', cell[:60])}"

    def error(self, row: Any, column: str, complaint: str) -> TableError:
        """The error for one cell or, with no row, for a header."""
        place = "the header" if row is None else self.row(row)
        return TableError(f"{place}, column {column!r}: {complaint}")


def from_frame(frame: Any, options: Options) -> Source:
    """A user's own frame. What pandas keeps in an index becomes columns."""
    twins: dict[str, str] = {}
    pandas = nw.dependencies.get_pandas()
    if pandas and isinstance(frame, pandas.DataFrame | pandas.Series):
        frame, twins = _plain_pandas(frame, pandas)
    frame = nw.from_native(frame, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise TableError(f"frame must be a pandas or polars data frame; got {type(frame).__name__}")
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return Source(frame, options, np.arange(len(frame)), twins=twins, is_file=False)


def _plain_pandas(frame: Any, pandas: Any) -> tuple[Any, dict[str, str]]:
    if isinstance(frame, pandas.Series):
        frame = frame.to_frame("y" if frame.name is None else frame.name)
    names = ["/".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    names, twins = told_apart(names)
    frame, index = frame.set_axis(names, axis=1), frame.index
    levels = {}
    for depth, name in enumerate(index.names):
        level = index.get_level_values(depth)
        # Unnamed integers only count rows, unless they are years.
        whole = level.dtype.kind in "iu" and len(level) > 0
        if name is None and (not whole or 1800 <= level.min() <= level.max() <= 2100):
            name = "series" if level.inferred_type == "string" and depth < index.nlevels - 1 else ""
        if name is not None and str(name) not in names:
            levels[str(name)] = level
    frame = pandas.concat([pandas.DataFrame(levels), frame.reset_index(drop=True)], axis=1)
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pandas.PeriodDtype):
            frame[name] = frame[name].dt.to_timestamp()
    return frame, twins
