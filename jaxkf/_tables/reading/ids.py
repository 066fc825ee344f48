"""Guess which columns tell a table's series apart."""

from collections.abc import Callable

import numpy as np

from .cells import Kinds, without
from .names import VALUE_NAMES, names_an_id
from .source import Source, key, note
from .steps import moves_in


def guess_ids(
    source: Source, free: Kinds, times: list[str], read: Callable[[], np.ndarray]
) -> tuple[list[str], list[str]]:
    """The ids among columns of these kinds, and the flags, which only mark stretches of a series.

    `read` gives the time of each row, and is called only if a column may be a flag.
    """
    flags: list[str] = []
    kept = _first_rows(source, free, times)
    source = source if kept.all() else source.only(kept)
    while True:
        ids = _candidates(source, without(free, *flags), times)
        found = (name for name in ids if _is_flag(source, name, ids, times, lambda: read()[kept]))
        if (flag := next(found, None)) is None:
            return ids, flags
        note(
            f"column {flag!r} is not taken for an id, since its parts join into one unbroken "
            f"series; if it is one, pass {source.option('id', *ids)}"
        )
        flags.append(flag)


def _first_rows(source: Source, free: Kinds, times: list[str]) -> np.ndarray:
    """Which rows do not repeat an earlier one. Only those say anything about the ids."""
    rows = len(source.frame)
    if times and source.distinct(times) < rows:
        keys = [*times, *label_columns(source, free)]
        # If a few times repeat and no label tells their rows apart, a value may have been revised.
        revised = source.distinct(keys) == source.distinct(times) > 2 * rows / 3
        # Rows that are to be added up, such as orders, may be equal without being copies.
        added = source.options.get("duplicates") in ("sum", "mean")
        whole = keys if revised else [*times, *free]
        if (revised or not added) and source.distinct(keys) < rows > source.distinct(whole):
            numbers = series_numbers(source, whole)
            return np.isin(np.arange(rows), np.unique(numbers, return_index=True)[1])
    return np.ones(rows, bool)


def label_columns(source: Source, free: Kinds) -> list[str]:
    """The columns that could be ids by their words or their name, the likeliest first."""
    if exact := [name for name in free if key(name) == "uniqueid"]:
        return exact[:1]
    named = [name for name in free if names_an_id(name) and free[name] != "empty"]
    words = [n for n in free if free[n] == "text" and n not in named and key(n) not in VALUE_NAMES]
    labels, rows = [], len(source.frame)
    for name in named + words:
        cells, positions = source.cells(name)
        blanks = np.count_nonzero(positions == cells.index("")) if "" in cells else 0
        # A column that differs in every row numbers the rows, and one mostly blank holds remarks.
        if len(cells) < max(rows, 2) and (10 * blanks < rows or name in named):
            labels.append(name)
    return labels


def series_numbers(source: Source, ids: list[str]) -> np.ndarray:
    """A number for each row, which the rows with the same ids share."""
    numbers = np.zeros(len(source.frame), np.intp)
    for cells, positions in map(source.cells, ids):
        numbers = np.unique(numbers * len(cells) + positions, return_inverse=True)[1]
    return numbers


def _candidates(source: Source, free: Kinds, times: list[str]) -> list[str]:
    candidates, rows = label_columns(source, free), len(source.frame)
    if list(map(key, candidates)) == ["uniqueid"]:
        return candidates
    if not times:
        return [name for name in candidates if names_an_id(name)] or candidates
    if source.distinct(times) == rows:
        # No id is needed to tell rows apart, so take only one whose series come in blocks.
        numbers = [key(name) for name in free if free[name] == "number" and name not in candidates]
        wide = len(numbers) > 1 and not set(numbers) & set(VALUE_NAMES)
        for name in candidates:
            cells, positions = source.cells(name)
            if len(cells) == 1 and wide and not names_an_id(name):
                continue
            blocks = 1 + np.count_nonzero(np.diff(positions))
            if blocks == len(cells) or (names_an_id(name) and free[name] == "text"):
                return [name]
        return []
    # A name for the time, such as its weekday, varies but tells no rows apart.
    most_times_repeat = 3 * source.distinct(times) <= 2 * rows
    if most_times_repeat:
        candidates = [
            name
            for name in candidates
            if names_an_id(name)
            or source.distinct([name]) == 1
            or source.distinct([*times, name]) > source.distinct(times)
        ]
    if most_times_repeat and not candidates and len(free) > 1:
        # This is a long table whose ids look like numbers.
        few = (n for n in free if key(n) not in VALUE_NAMES and 2 * source.distinct([n]) <= rows)
        found = [name for name in few if source.distinct([*times, name]) == rows]
        return sorted(found, key=lambda name: source.distinct([name]))[:1]
    chosen = candidates[:1]
    for name in candidates[1:]:  # A further id must tell more than a few rows apart.
        if source.distinct([*times, *chosen, name]) > 1.05 * source.distinct([*times, *chosen]):
            chosen.append(name)
    return chosen


def _is_flag(
    source: Source, name: str, ids: list[str], times: list[str], read: Callable[[], np.ndarray]
) -> bool:
    """Whether in each series one of a column's labels starts where another stops, with no pause."""
    others = [other for other in ids if other != name]
    if not times or (names_an_id(name) and key(name) != "code"):  # A code may mark quality.
        return False
    tells_rows_apart = source.distinct([*times, *others]) < source.distinct([*times, *ids])
    if tells_rows_apart or len(source.cells(name)[0]) < 2:
        return False
    series, labels, moments = series_numbers(source, others), source.cells(name)[1], read()
    order = np.lexsort((moments, series))
    order = order[~np.isnan(moments[order])]
    series, labels, moments = series[order], labels[order], moments[order]
    moves, seams = moves_in(moments, series), (np.diff(labels) != 0)[np.diff(series) == 0]
    if seams.all() or not seams.any():
        return False
    if moments.dtype.kind == "f" and np.median(moves) > 1.5 * moves.min():
        return False  # the scattered x of a regression, whose groups need not overlap
    in_blocks = len(set(zip(series, labels, strict=True))) == len(set(series)) + seams.sum()
    unbroken = moves[seams].max() <= 1.1 * moves[~seams].max()
    return bool(unbroken and (in_blocks or 3 * seams.sum() < len(seams)))
