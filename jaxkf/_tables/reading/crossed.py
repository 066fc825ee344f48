"""Tables with a row for each year and a column for each month or quarter, or the other way."""

import numpy as np

from .dates import month_named, year_named
from .kinds import is_summary
from .source import Source, listed, note
from .time_columns import holds, part_named

_NUMBERED = [str(month) for month in range(1, 13)]


def crossed_columns(
    source: Source, free: dict[str, str], times: list[str] | None
) -> tuple[str, list[str]] | None:
    """In such a table, the column that labels the rows, and the columns of values."""
    if times is not None and len(times) != 1:
        return None
    headers = [name for name, kind in free.items() if kind in ("number", "empty")]
    months = [name for name in headers if month_named(name)]
    if [name.lstrip("0") for name in headers if name.isdigit()] == _NUMBERED:
        months = [name for name in headers if name.isdigit()]
    if _fill_a_season(list(map(_month, months))):
        before = list(free)[: list(free).index(months[0])]
        for label in times or [name for name in free if part_named(name) == "year"] or before:
            dated = any(kind == "date" and name != label for name, kind in free.items())
            if holds(source, label, year_named) and not dated:
                return label, months
    years = [name for name in headers if year_named(name)]
    if len(years) >= 2:
        for label in times or [name for name in free if name not in years]:
            numbered = part_named(label) == "month" and holds(source, label, _month)
            if numbered or holds(source, label, month_named):
                cells = set(source.text(label))
                if _fill_a_season(list(set(filter(None, map(_month, cells))))):
                    return label, years
    return None


def _month(cell: str) -> int:
    """From 1 to 12, or 0 if the cell names none."""
    return int(cell) if cell.lstrip("0") in _NUMBERED else month_named(cell) or 0


def _fill_a_season(months: list[int]) -> bool:
    """Whether these are the four quarters or a run of months, and so no names of people."""
    ends = [month for month in months if month % 12 + 1 not in months]
    distinct = len(set(months)) == len(months) >= 3
    return distinct and (len(ends) <= 1 or sorted(np.diff(sorted(months))) == [3, 3, 3])


def row_months(source: Source, label: str) -> np.ndarray:
    """What each row's label adds to a count of months; NaN if it names no time."""
    cells = source.text(label)
    return _years(cells) if holds(source, label, year_named) else _months(cells)


def crossed_times(source: Source, label: str, headers: list[str], filled: np.ndarray) -> np.ndarray:
    """The time of each cell, (headers, rows); NaT in a row of totals or one not `filled`."""
    rows, years_across = row_months(source, label), bool(year_named(headers[0]))
    left = np.flatnonzero(np.isnan(rows) & filled)
    cells = source.text(label, left)
    for row, cell in zip(left, cells, strict=True):
        if not is_summary(cell) and cell.lower() not in source.declared_missing:
            cure = f"correct it, or leave its row out with {source.option('missing', cell[:60])}"
            wanted = "month" if years_across else "year"
            raise source.error(row, label, f"{cell[:60]!r} is not a {wanted}; {cure}")
    if cells:
        note(f"rows left out, since they name no time: {listed(cells)}")
    months = (_years(headers) if years_across else _months(headers))[:, None] + rows
    return (np.datetime64("1970-01") + months.astype("m8[M]")).astype("M8[us]")


def _years(cells: list[str]) -> np.ndarray:
    return 12 * (np.array(list(map(year_named, cells)), float) - 1970)


def _months(cells: list[str]) -> np.ndarray:
    """Months since January. If they run on past December, the later ones are of the next year."""
    months = np.array([_month(cell) or np.nan for cell in cells]) - 1
    order = list(dict.fromkeys(months[~np.isnan(months)]))
    moves = np.diff(order)
    if len(set(moves % 12)) == 1 and moves[0] % 12 <= 3 and moves.min() < 0:
        first = next(cell for cell in cells if _month(cell))
        note(f"each year is taken to start in {first!r}, and to run on into the next")
        return np.where(months < order[0], months + 12, months)
    return months
