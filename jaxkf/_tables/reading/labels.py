"""Labels that are written once, and hold for the rows below them."""

import re
from dataclasses import replace

import narwhals as nw
import numpy as np

from .columns import assign_roles
from .names import names_an_id
from .numbers import is_number
from .source import Source, listed, note, on_trial

_MOST_NUMBERED = 4
"""More columns of whole numbers with such gaps are values."""


def with_labels(source: Source, *, timed: bool) -> Source:
    """Carry down the labels that are written once, where they then serve as an id or a time."""
    columns = _written_once(source)
    if not columns:
        return source
    filled = _carried_down(source, columns)
    with on_trial():
        roles = assign_roles(filled, timed=timed, keys_only=True)
    keys = [*roles.ids, *roles.times]
    labels = [name for name in columns if name in keys]
    # The last of such ids may be remarks, unless it is called an id or tells rows apart.
    for name in reversed([name for name in roles.ids if name in labels]):
        others = [other for other in keys if other != name]
        named = names_an_id(name) or source.options.get("id") is not None
        if named or not others or filled.distinct(keys) > filled.distinct(others):
            break
        labels.remove(name)
        keys.remove(name)
    if labels:
        note(f"the labels in {listed(labels)} hold for the empty cells below them")
    return _carried_down(source, labels)


def _written_once(source: Source) -> list[str]:
    """The columns that may give a label only in the first row of each run that it holds for."""
    rows = len(source.frame)
    first, *below = map(source.row_text, range(min(rows, 3)))
    gappy = {
        column: first[at]
        for at, column in enumerate(source.schema)
        if first[at] and not all(row[at] for row in below)
    }
    whole = [column for column, cell in gappy.items() if re.fullmatch(r"\d+(\.0)?", cell)]
    found = []
    for column, cell in gappy.items():
        if not is_number(cell) or (column in whole and len(whole) <= _MOST_NUMBERED):
            cells, positions = source.cells(column)
            labels = positions[positions != cells.index("")] if "" in cells else positions
            # If a label is ever written twice in a row, an empty cell is just an empty cell.
            if 3 * len(labels) <= 2 * rows and np.all(np.diff(labels) != 0):
                found.append(column)
    return found


def _carried_down(source: Source, columns: list[str]) -> Source:
    """The table with each empty cell of some columns filled from above."""
    frame = nw.maybe_reset_index(source.frame)
    for column in columns:
        cells, positions = source.cells(column)
        own = np.where(positions == cells.index(""), 0, np.arange(len(positions)))
        above = frame.get_column(column)[np.maximum.accumulate(own)]
        frame = frame.with_columns(nw.maybe_reset_index(above))
    return replace(source, frame=frame) if columns else source
